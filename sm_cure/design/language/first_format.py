"""Formulas that were saved in format 1, which patsy alone had read.

Inside an expression, `Namespace.first_format` keeps Python's meaning. Outside, `a ^ b` and a nested `(1 | id)` were
expressions too. Braces say so: what stands in them is one factor, and is named without them.
"""

from __future__ import annotations

from collections.abc import Iterator

from sm_cure.design.language import syntax, tokens
from sm_cure.design.language.terms import OPERATORS
from sm_cure.design.language.tokens import Items


def _read_otherwise_today(items: Items) -> Iterator[Items]:
    for _, run in tokens.split(items, OPERATORS - {"^"}):
        if (group := tokens.inside(run)) is not None:
            yield from _read_otherwise_today(group)
        elif tokens.has(run, {"^", "|"}) or (
            tokens.has(run, syntax.COMPARISONS) and not tokens.has_name(run)
        ):
            yield run


def with_its_meaning(formula: str) -> str:
    runs: list[Items] = []
    _, right = tokens.split(tokens.read(formula), {"~"})[-1]
    for _, piece in tokens.split(right, {"+", "-"}):
        group = tokens.inside(piece) or []
        is_random = tokens.has(group, {"|"})
        runs += _read_otherwise_today(tokens.split(group, {"|"})[0][1] if is_random else piece)
    for run in reversed(runs):
        formula = f"{formula[: run[0].start]}{{{tokens.source(formula, run)}}}{formula[run[-1].stop :]}"
    return formula
