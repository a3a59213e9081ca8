"""The pages under docs/validation, which are the only store of the results.

A page has text of its own, and generated sections between two marks:

    <!-- mixture_coverage: from code 1a2b3c4d -->
    <!-- end of mixture_coverage -->

The first mark says which state of the package gave the section, so that a stale one can be told.
"""

from __future__ import annotations

import ast
import functools
import hashlib
import re
from pathlib import Path

from validation.report import ROOT

FOLDER = ROOT / "docs" / "validation"
SECTION = re.compile(
    r"^<!-- (?P<name>\w+): from code (?P<code>\w+) -->\n(?P<text>.*?)^<!-- end of (?P=name) -->$", re.S | re.M
)


@functools.cache
def present_code() -> str:
    """A fingerprint of the package's source, without its comments, docstrings and layout."""
    digest = hashlib.sha256()
    for file in sorted((ROOT / "sm_cure").rglob("*.py")):
        tree = ast.parse(file.read_text(encoding="utf-8"))
        for node in ast.walk(tree):
            if isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant):
                node.value.value = ""
        digest.update(ast.unparse(tree).encode())
    return digest.hexdigest()[:8]


def stored() -> list[tuple[Path, re.Match[str]]]:
    """Every generated section, with its page."""
    pages = sorted(FOLDER.glob("*.md"))
    return [(page, found) for page in pages for found in SECTION.finditer(page.read_text(encoding="utf-8"))]


def find(name: str) -> tuple[Path, re.Match[str]]:
    for page, found in stored():
        if found["name"] == name:
            return page, found
    raise LookupError(f"No page under docs/validation has the marks for {name}.")


def is_stale(name: str) -> bool:
    return find(name)[1]["code"] != present_code()


def store(name: str, text: str, code: str) -> None:
    """Replace a section. `code` is the fingerprint from when its run began."""
    page, old = find(name)
    new = f"<!-- {name}: from code {code} -->\n\n{text}\n<!-- end of {name} -->"
    page.write_text(old.string[: old.start()] + new + old.string[old.end() :], encoding="utf-8")


def figure(name: str, row: str, column: str = "Measured") -> str:
    """One cell of a stored table. `row` is how the row's first cell begins."""
    header: list[str] = []
    for line in find(name)[1]["text"].splitlines():
        cells = [cell.strip() for cell in re.split(r"(?<!\\)\|", line)[1:-1]]
        header = (header or cells) if cells else []
        if column in header and cells[0].startswith(row):
            return cells[header.index(column)]
    raise LookupError(f"{name} has no table with a row {row!r} and a column {column!r}.")
