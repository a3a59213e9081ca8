"""Summaries as text, HTML and LaTeX, in which every name stays text."""

from __future__ import annotations

import html
import re
import textwrap
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

from sm_cure.estimation.problem import Problem
from sm_cure.exceptions import Note
from sm_cure.likelihood.effects import BLOCK
from sm_cure.results import meanings

_LATEX = {char: "\\" + char for char in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "]": "{]}",
}


@dataclass(frozen=True)
class Block:
    """A titled table of text, whose first row is a header unless it is the summary's opening block."""

    title: str
    rows: list[list[str]]
    header: bool = True


def number(value: Any, column: str = "") -> str:
    if isinstance(value, str | bool | np.bool_ | int | np.integer):
        return str(value)
    if np.isnan(value):
        return ""
    if column.startswith(("P", "R-hat")):
        return f"{value:.3f}"
    if column == "ESS":
        return f"{value:.0f}"
    return f"{value:.4f}" if value == 0 or 1e-3 <= abs(value) < 1e5 else f"{value:.3e}"


def block(title: str, frame: pd.DataFrame) -> Block:
    rows = [[str(name), *map(number, row, frame.columns)] for name, *row in frame.astype(object).itertuples()]
    return Block(title, [["", *frame.columns], *rows])


def opening(title: str, facts: dict[str, Any]) -> Block:
    cells = [[f"{name}:", str(value)] for name, value in facts.items()]
    half = -(-len(cells) // 2)
    return Block(
        title, [left + right for left, right in zip(cells[:half], [*cells[half:], ["", ""]])], header=False
    )


def data_facts(problem: Problem) -> dict[str, Any]:
    study, outcome = problem.study, problem.study.outcome
    facts = {
        "No. rows": len(outcome),
        "No. events": f"{outcome.n_events:.10g}",
        "Dropped rows": study.table.dropped["rows"],
    }
    if (outcome.weights != 1).any():
        facts["Sum of weights"] = f"{outcome.weights.sum():.10g}"
    facts |= {f"Levels of {factor.name}": len(factor.levels) for factor in study.factors}
    if problem.sample.visit_owner is not None:
        facts |= {
            "No. visits": len(problem.sample.visit_owner),
            "Dropped visits": study.table.dropped["visits"],
        }
    return facts


def coefficient_blocks(problem: Problem, table: pd.DataFrame) -> list[Block]:
    """One block per submodel, from a table with a row per parameter. Variances get a block of their own."""
    layout, headings, blocks = problem.model.layout, meanings.headings(problem), []
    for name in dict.fromkeys(layout.blocks):
        if name not in (BLOCK, "residual"):
            rows = table.iloc[layout.block(name)]
            labels = [label.removeprefix(name).removeprefix("_") for label in rows.index]
            labels = [label.replace("log_", "class ") for label in labels] if name == "theta" else labels
            blocks.append(block(headings[name], rows.set_axis(labels)))
    return blocks


def missing_patterns(problem: Problem) -> pd.DataFrame:
    assert problem.study.incomplete is not None
    names = [column.name for column in problem.study.incomplete.columns]
    masks, counts = np.unique(problem.study.frame[names].isna().to_numpy(), axis=0, return_counts=True)
    labels = [", ".join(np.array(names)[mask]) or "(none)" for mask in masks]
    patterns = pd.DataFrame(
        {"rows": counts, "share": counts / counts.sum()}, pd.Index(labels, name="missing")
    )
    return patterns.sort_values("rows", ascending=False, kind="stable")


class CureSummary(Summary):
    """A statsmodels `Summary`: print it, or call `as_text`, `as_html`, `as_latex` or `as_csv`."""

    def __init__(self, blocks: list[Block], remarks: list[str], notes: list[Note]) -> None:
        super().__init__()
        self._blocks, self._remarks = blocks, [*remarks, *(f"{category}: {text}" for category, text in notes)]
        self.tables = [
            SimpleTable(part.rows[part.header :], part.rows[0] if part.header else None, title=part.title)
            for part in blocks
        ]
        self.extra_txt = "\n".join(self._remarks) or None

    def as_text(self) -> str:
        widths = [[max(map(len, column)) + 2 for column in zip(*part.rows)] for part in self._blocks]
        total, lines = max(84, *map(sum, widths)), []
        for part, own in zip(self._blocks, widths):
            if part.header:
                roomy = [max(width, 11) for width in own[1:]]
                own = [0, *(roomy if own[0] + sum(roomy) <= total else own[1:])]
                own[0] = total - sum(own)
                body = [row[0].ljust(own[0]) + "".join(map(str.rjust, row[1:], own[1:])) for row in part.rows]
                lines += [*textwrap.wrap(part.title, total), "-" * total, *body, "=" * total]
            else:
                left = own[0] + own[1] + (total - sum(own)) // 2 - 2
                body = [
                    a + b.rjust(left - len(a)) + "   " + c + d.rjust(total - left - 3 - len(c))
                    for a, b, c, d in part.rows
                ]
                lines += [part.title.center(total), "=" * total, *body, "=" * total]
        for remark in self._remarks:
            lines += textwrap.wrap(remark, total, break_long_words=False, break_on_hyphens=False)
        return "\n".join(line.rstrip() for line in lines)

    def _rows(self, part: Block, row: Callable[[list[str], bool], str]) -> str:
        return "\n".join(row(cells, part.header and at == 0) for at, cells in enumerate(part.rows))

    def as_html(self) -> str:
        def row(cells: list[str], header: bool) -> str:
            tags = ["th" if header or at == 0 else "td" for at in range(len(cells))]
            return (
                "<tr>"
                + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for tag, cell in zip(tags, cells))
                + "</tr>"
            )

        tables = [
            f'<table class="simpletable">\n<caption>{html.escape(part.title)}</caption>\n'
            f"{self._rows(part, row)}\n</table>"
            for part in self._blocks
        ]
        return "\n".join([*tables, *(f"<p>{html.escape(remark)}</p>" for remark in self._remarks)])

    def as_latex(self) -> str:
        def text(words: str) -> str:
            return re.sub(".", lambda match: _LATEX.get(match.group(), match.group()), words)

        def row(cells: list[str], header: bool) -> str:
            return " & ".join(map(text, cells)) + r" \\" + "\n\\midrule" * header

        tables = [
            f"\\begin{{center}}\n\\textbf{{{text(part.title)}}}\\par\\smallskip\n"
            f"\\begin{{tabular}}{{{'l' + 'r' * (len(part.rows[0]) - 1) if part.header else 'lrlr'}}}\n\\toprule\n"
            f"{self._rows(part, row)}\n\\bottomrule\n\\end{{tabular}}\n\\end{{center}}"
            for part in self._blocks
        ]
        return "\n\n".join([*tables, *map(text, self._remarks)])
