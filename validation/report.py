"""What a study or benchmark reports: a section of one of the manual's validation pages."""

from __future__ import annotations

from dataclasses import dataclass, field
from pathlib import Path

import pandas as pd

ROOT = Path(__file__).resolve().parent.parent
REFERENCE = ROOT.parent / "shared" / "reference"


class Unavailable(Exception):
    """The data or the software that a study needs is not here."""


@dataclass(frozen=True)
class Check:
    """The page shows `what` was `measured`, so those two must make sense alone. The `target` is for the tests."""

    what: str
    target: str
    measured: str
    met: bool


@dataclass
class Section:
    """`parts` are paragraphs of Markdown and tables. The first gives the method, and the findings follow it."""

    title: str
    parts: list[str | pd.DataFrame] = field(default_factory=list)
    checks: list[Check] = field(default_factory=list)
    shows_checks: bool = True

    def markdown(self) -> str:
        parts = list(self.parts)
        if self.checks and self.shows_checks:
            findings = pd.DataFrame(
                [(c.what, c.measured) for c in self.checks], columns=["Finding", "Measured"]
            )
            parts.insert(1, findings.set_index("Finding"))
        blocks = [part if isinstance(part, str) else markdown_table(part) for part in parts]
        return "\n\n".join([f"## {self.title}", *blocks]) + "\n"

    def misses(self) -> str:
        """For whoever ran it. The page's own text must explain each of these to its reader."""
        return "".join(
            f"MISSED {c.what}: {c.measured}, against {c.target}\n" for c in self.checks if not c.met
        )


def markdown_table(table: pd.DataFrame) -> str:
    def cell(value: object) -> str:
        if isinstance(value, float):
            return (
                ""
                if value != value
                else f"{value:.3f}"
                if value == 0 or 1e-3 <= abs(value) < 1e6
                else f"{value:.1e}"
            )
        return str(value).replace("|", "\\|")

    flat = table.reset_index()
    header = ["" if str(name).startswith(("index", "level_")) else name for name in flat.columns]
    rows = [header, ["---"] * len(header), *flat.astype(object).itertuples(index=False)]
    return "\n".join("| " + " | ".join(map(cell, row)) + " |" for row in rows)
