"""The summaries of a fit, in both of statsmodels' styles."""

from __future__ import annotations

import textwrap
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.iolib import summary2
from statsmodels.iolib.summary import Summary

from sm_cure._types import Array
from sm_cure.estimation.problem import Problem
from sm_cure.exceptions import Note
from sm_cure.likelihood.effects import BLOCK
from sm_cure.results import meanings
from sm_cure.results.exports import Block, TextTable, csv_text, html_page, latex_text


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


def opening(title: str, facts: dict[str, object]) -> Block:
    cells = [[f"{name}:", str(value)] for name, value in facts.items()]
    half = -(-len(cells) // 2)
    return Block(
        title, [left + right for left, right in zip(cells[:half], [*cells[half:], ["", ""]])], header=False
    )


def data_facts(problem: Problem) -> dict[str, object]:
    study, outcome = problem.study, problem.study.outcome
    facts = {
        "No. rows": len(outcome),
        "No. events": f"{outcome.n_events:.10g}",
        "Dropped rows": study.table.dropped["rows"],
    }
    if (outcome.weights != 1).any():
        facts["Sum of weights"] = f"{study.outcome_by_person.weights.sum():.10g}"
    if study.people is not None:
        facts["No. people"] = len(study.people.levels)
    if study.strata is not None:
        facts[f"Levels of {study.strata.name}"] = len(study.strata.levels)
    facts |= {f"Levels of {factor.name}": len(factor.levels) for factor in study.factors}
    if problem.sample.visit_owner is not None:
        facts |= {
            "No. visits": len(problem.sample.visit_owner),
            "Dropped visits": study.table.dropped["visits"],
        }
    return facts


def data_remarks(problem: Problem) -> list[str]:
    if problem.study.outcome.background is None:
        return []
    remarks = [
        "Effects are on the excess hazard. The log-likelihood leaves out the background survival.",
        "Cure rates, survival, hazards, means and quantiles leave other deaths out; which='all_cause_...' counts them.",
    ]
    match = problem.study.table.life_table
    return remarks if match is None else [*remarks, f"The life table is matched by {match.description}."]


def test_columns(use_t: bool, alpha: float) -> list[str]:
    """The headings of a statistic, its p-value and its interval."""
    letter = "t" if use_t else "z"
    return [letter, f"P>|{letter}|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]


def row_names(names: list[str], xname: Sequence[str] | None) -> list[str]:
    """The caller's own names for the parameters, if there are any."""
    if xname is None:
        return names
    if isinstance(xname, str) or len(xname) != len(names):
        raise ValueError(f"xname must list one name for each of the {len(names)} parameters.")
    return [str(name) for name in xname]


def coefficient_blocks(
    problem: Problem, table: pd.DataFrame, xname: Sequence[str] | None, shown: Array | None = None
) -> list[Block]:
    """One block per submodel, from a table with a row per parameter, or only those `shown`.

    Variances get a block of their own.
    """
    layout, headings, blocks = problem.model.layout, meanings.headings(problem), []
    short = [label.removeprefix(name).removeprefix("_") for label, name in zip(layout.names, layout.blocks)]
    for at in layout.block("theta"):
        short[at] = short[at].replace("log_", "class ")
    table = table.set_axis(row_names(short, xname))
    for name in dict.fromkeys(layout.blocks):
        index = layout.block(name) if shown is None else layout.block(name)[shown[layout.block(name)]]
        if name not in (BLOCK, "residual") and len(index):
            blocks.append(block(headings[name], table.iloc[index]))
    return blocks


def prior_block(priors: pd.Series, xname: Sequence[str] | None) -> Block:
    return block("Priors", priors.set_axis(row_names(list(priors.index), xname)).to_frame("prior"))


def prior_remarks(priors: pd.Series) -> list[str]:
    text = (
        "Standardised: for columns centred and scaled to unit SD (or range, if two-valued), with time in median "
        "event times."
    )
    return [text] if any("standardised" in prior for prior in priors) else []


def missing_patterns(problem: Problem) -> pd.DataFrame:
    assert problem.study.incomplete is not None
    names = [column.name for column in problem.study.incomplete.columns]
    masks, counts = np.unique(problem.study.frame[names].isna().to_numpy(), axis=0, return_counts=True)
    labels = [", ".join(np.array(names)[mask]) or "(none)" for mask in masks]
    patterns = pd.DataFrame(
        {"rows": counts, "share": counts / counts.sum()}, pd.Index(labels, name="missing")
    )
    return patterns.sort_values("rows", ascending=False, kind="stable")


def worded(notes: list[Note]) -> list[str]:
    return [f"{category}: {text}" for category, text in notes]


def _widths(part: Block) -> list[int]:
    return [max(map(len, column)) + 2 for column in zip(*part.rows)]


def _lines(part: Block, total: int) -> list[str]:
    """A block as plain text, `total` characters wide."""
    own = _widths(part)
    if part.header or len(own) != 4:
        roomy = [max(width, 11) for width in own[1:]]
        own = [0, *(roomy if own[0] + sum(roomy) <= total else own[1:])]
        own[0] = total - sum(own)
        body = [row[0].ljust(own[0]) + "".join(map(str.rjust, row[1:], own[1:])) for row in part.rows]
        return [*textwrap.wrap(part.title, total), "-" * total, *body, "=" * total]
    left = own[0] + own[1] + (total - sum(own)) // 2 - 2
    body = [
        a + b.rjust(left - len(a)) + "   " + c + d.rjust(total - left - 3 - len(c))
        for a, b, c, d in part.rows
    ]
    return [part.title.center(total), "=" * total, *body, "=" * total]


class CureSummary(Summary):
    """A statsmodels `Summary`: print it, or call `as_text`, `as_html`, `as_latex` or `as_csv`.

    Each of those shows `tables` and `extra_txt` as they then stand.
    """

    def __init__(self, blocks: list[Block], remarks: list[str], notes: list[Note]) -> None:
        super().__init__()
        self.tables = [part.table() for part in blocks]
        self.extra_txt = "\n".join([*remarks, *worded(notes)]) or None

    def add_extra_txt(self, etext: str | Iterable[str]) -> None:
        """Add lines below the tables. Those already there, which repeat the fit's warnings, stay."""
        self.extra_txt = "\n".join([*self._remarks(), *([etext] if isinstance(etext, str) else etext)])

    def add_table_2cols(self, *args: object, **kwargs: object) -> None:
        """As in statsmodels."""
        super().add_table_2cols(*args, **kwargs)
        self.tables[-1] = TextTable.like(self.tables[-1])

    def add_table_params(self, *args: object, **kwargs: object) -> None:
        """As in statsmodels."""
        super().add_table_params(*args, **kwargs)
        self.tables[-1] = TextTable.like(self.tables[-1])

    def _blocks(self) -> list[Block]:
        return [Block.of(table) for table in self.tables]

    def _remarks(self) -> list[str]:
        return self.extra_txt.split("\n") if self.extra_txt else []

    def as_text(self) -> str:
        blocks = self._blocks()
        total = max([84, *(sum(_widths(part)) for part in blocks)])
        lines = [line for part in blocks for line in _lines(part, total)]
        for remark in self._remarks():
            lines += textwrap.wrap(remark, total, break_long_words=False, break_on_hyphens=False)
        return "\n".join(line.rstrip() for line in lines)

    def as_html(self) -> str:
        return html_page(self._blocks(), self._remarks())

    def as_latex(self) -> str:
        return "\n\n".join([*(part.as_latex() for part in self._blocks()), *map(latex_text, self._remarks())])

    def as_csv(self) -> str:
        rows = [row for part in self._blocks() for row in part.csv_rows()]
        return csv_text([*rows, *([remark] for remark in self._remarks())])


class FrameSummary(summary2.Summary):
    """A statsmodels `summary2.Summary`, whose `tables` are DataFrames. Its exports keep every name as text."""

    def _blocks(self) -> list[Block]:
        blocks = []
        for frame, settings in zip(self.tables, self.settings):
            rows = [
                [str(name), *(settings["float_format"] % v if isinstance(v, float) else str(v) for v in row)]
                for name, *row in frame.itertuples()
            ]
            if settings["header"]:
                rows.insert(0, ["", *map(str, frame.columns)])
            blocks.append(
                Block("", rows if settings["index"] else [row[1:] for row in rows], settings["header"])
            )
        return blocks

    def as_html(self) -> str:
        blocks = self._blocks()
        return html_page(
            [*(replace(first, title=self.title or "") for first in blocks[:1]), *blocks[1:]], self.extra_txt
        )

    def as_latex(self, label: str = "") -> str:
        opening = [r"\begin{table}", rf"\caption{{{latex_text(self.title or '')}}}", rf"\label{{{label}}}"]
        table = "\n".join([*opening, *(part.as_latex() for part in self._blocks()), r"\end{table}"])
        return "\n\n".join([table, *map(latex_text, self.extra_txt)])
