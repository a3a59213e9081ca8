"""Data and formulas that can be fitted, but probably do not mean what their user thinks."""

from __future__ import annotations

import ast
import contextlib
from collections.abc import Collection, Iterable, Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from sm_cure.design import formula, text
from sm_cure.design.language import names, syntax, terms
from sm_cure.design.language.expressions import evaluate, same
from sm_cure.design.language.namespace import Namespace
from sm_cure.design.language.operators import within
from sm_cure.design.language.program import Program, converted
from sm_cure.exceptions import Note, listing

_MOST_LEVELS_UNASKED, _MOST_TWINS_TRIED = 10, 20
_GIVE_POSITIONS = {"as.numeric", "as.double", "as.integer"}


def _shown(levels: Iterable[object]) -> str:
    return listing(map(repr, levels), 6)


def _pairs_of_operands(code: str) -> Iterator[tuple[ast.AST, ast.expr, ast.expr]]:
    for node in ast.walk(syntax.tree(code)):
        if isinstance(node, ast.BinOp | ast.Compare):
            operator, right = (
                (node.op, node.right) if isinstance(node, ast.BinOp) else (node.ops[0], node.comparators[0])
            )
            yield from ((operator, node.left, right), (operator, right, node.left))


def refuse_text_as_numbers(code: str, frame: pd.DataFrame) -> None:
    """Python repeats text that is multiplied, and sorts "10" before "9"; neither is meant."""
    for operator, one, other in _pairs_of_operands(code):
        if (name := names.bare_column(one, frame.columns)) is None:
            continue
        column, constant = frame[name], other.value if isinstance(other, ast.Constant) else None
        if isinstance(operator, ast.Eq | ast.NotEq):
            is_text = column.dtype == "category" and column.cat.categories.inferred_type == "string"
            mismatched = type(constant) in (int, float) if is_text else isinstance(constant, str)
            if mismatched and (is_text or column.dtype.kind in "fi") and not within(column, [constant]).any():
                raise ValueError(
                    f"{code} compares text with a number, and no row of {name!r} matches. Its values are "
                    f"{_shown(column.dropna().unique().tolist())}."
                )
        elif text.words(column) and not column.cat.ordered:
            sorts_rightly = isinstance(operator, ast.cmpop) and text.holds_dates(column, iso=True)
            if not sorts_rightly and not (isinstance(operator, ast.Add) and isinstance(constant, str)):
                text.refuse_as_number(name, column)


class _Reading:
    """One expression's reading of one column of text.

    A value is doubted only if mending it would change the result, and if the expression does not name it.
    """

    def __init__(self, code: str, name: str, frame: pd.DataFrame, namespace: Namespace) -> None:
        self.code, self.name, self.frame, self.namespace = code, name, frame, namespace
        self.column, self.levels = frame[name], text.words(frame[name])
        self.literals = sorted(each for each in names.literals_in(code) if isinstance(each, str))
        variables = text.values_in(Program(code, frame.columns, namespace).binding.values.values())
        self.named = {*self.literals, *(each for each in variables if isinstance(each, str))}

    def _changes_with(self, mended: pd.Series, namespace: Namespace) -> bool:
        tables = self.frame, self.frame.assign(**{self.name: mended.array})
        with contextlib.suppress(ValueError):
            before, after = (converted(evaluate(self.code, rows, namespace), len(rows)) for rows in tables)
            return before is None or after is None or not same(before, after)
        return True

    def _rows_with(self, values: list[str]) -> str:
        return text.rows_named(self.frame.index, self.column.isin(values))

    def marks(self) -> Iterator[str]:
        marks = [mark for mark in text.missing_marks(self.levels) if not {mark, mark.strip()} & self.named]
        if not marks:
            return
        drops_gaps = self.name in names.required_in(self.code, self.frame.columns)
        if drops_gaps or self._changes_with(self.column.mask(self.column.isin(marks)), self.namespace):
            yield (
                f"Column {self.name!r} has values that look like marks for missing values, but count as real ones: "
                f"{_shown(marks)} in {self._rows_with(marks)}. If they are gaps, replace them with NaN, or give them "
                "as na_values when reading the file."
            )

    def twins(self) -> Iterator[str]:
        groups = [group for group in text.twins(self.levels) if not {*group} <= self.named][
            :_MOST_TWINS_TRIED
        ]
        groups = [
            group
            for group in groups
            if self._changes_with(self.column.mask(self.column.isin(group), group[0]), self.namespace)
        ]
        if groups:
            counts = self.column.value_counts()
            yield (
                f"Column {self.name!r} has values that differ only by case or spaces, but count as different: "
                f"{listing((' and '.join(map(repr, group)) for group in groups), 3)}, as in "
                f"{self._rows_with([counts[group].idxmin() for group in groups])}. If they are the same, mend "
                "them, as with .str.strip().str.lower()."
            )

    def near_misses(self) -> Iterator[str]:
        """The expression looks for a value that the column has, but spelt otherwise."""
        own = self.namespace.types.get(self.name)
        if own is None or own.levels is None or not names.compared_in(self.code, [self.name]):
            return
        absent = [each for each in self.literals if each not in own.levels]
        for wanted, *_, found in text.twins([*absent, *self.levels]):
            if wanted in absent and found in self.levels and found not in self.named:
                respelt = self.column.cat.rename_categories({found: wanted})
                if self._changes_with(respelt, replace(self.namespace, types={})):
                    yield f"{self.code} looks for {wanted!r}, which column {self.name!r} spells {found!r}."


def _numbers_as_levels(code: str, frame: pd.DataFrame, namespace: Namespace) -> Iterator[str]:
    """pandas makes a categorical of a measurement from SPSS or Stata if even one of its values has a label."""
    root = syntax.tree(code)
    counted = [
        node.args[0]
        for node in ast.walk(root)
        if isinstance(node, ast.Call) and node.args and syntax.function_of(node) in _GIVE_POSITIONS
    ]
    for node in [root, *counted]:
        name = names.bare_column(node, frame.columns)
        own = namespace.types.get(name or "")
        if own is None or own.kind != "category" or (levels := pd.Index(own.levels)).dtype.kind not in "fi":
            continue
        codes = levels[0] in (0, 1) and (np.diff(levels) == 1).all()
        column = f"Column {name!r} is a categorical of the numbers {listing(levels, 4)}"
        if node is not root and (levels != np.arange(1, len(levels) + 1)).any():
            yield (
                f"{column}, so {code} takes their positions 1, 2, ..., as R does for a factor. For the numbers, "
                "convert it with astype(float); for the positions, write as.numeric(factor(...))."
            )
        elif node is root and levels.dtype.kind == "f" and len(levels) > _MOST_LEVELS_UNASKED and not codes:
            yield (
                f"{column}, so each gets a coefficient. If it is a measurement, convert it with astype(float); if "
                "it is a factor, wrap it in C()."
            )


def text_notes(codes: Iterable[str], frame: pd.DataFrame, namespace: Namespace) -> list[Note]:
    """The doubts about the text and the categoricals that some expressions read."""
    doubts: list[str] = []
    for code in dict.fromkeys(codes):
        refuse_text_as_numbers(code, frame)
        doubts += _numbers_as_levels(code, frame, namespace)
        for name in names.columns_in(code, frame.columns):
            if text.words(frame[name]):
                reading = _Reading(code, name, frame, namespace)
                doubts += [*reading.marks(), *reading.twins(), *reading.near_misses()]
    return [("DataWarning", doubt) for doubt in dict.fromkeys(doubts)]


def factor_notes(codes: Iterable[str], frame: pd.DataFrame, namespace: Namespace) -> list[Note]:
    """Terms that have become a factor with a level for each date or number, without being asked to."""
    notes = []
    for code in dict.fromkeys(codes):
        variables = names.columns_in(code, frame.columns)
        if len(variables) != 1 or not text.words(frame[variables[0]]):
            continue
        if syntax.function_of(syntax.tree(code)) in names.FACTOR_FUNCTIONS:
            continue
        with contextlib.suppress(ValueError):
            values = converted(evaluate(code, frame, namespace), len(frame))
            if not isinstance(values, pd.Series) or len(text.words(values)) <= _MOST_LEVELS_UNASKED:
                continue
            try:
                text.refuse_as_number(variables[0], values.set_axis(frame.index))
            except ValueError as error:
                notes.append(
                    ("DataWarning", f"{code} is fitted as a factor, with a level for each value. {error}")
                )
    return notes


def censoring_flag(code: str, columns: Collection[str]) -> str | None:
    """ADaM's CNSR, which is 0 for an event, if the expression reads it."""
    return next((name for name in names.columns_in(code, columns) if name.upper() == "CNSR"), None)


def event_notes(code: str, frame: pd.DataFrame, namespace: Namespace) -> list[Note]:
    name = censoring_flag(code, frame.columns)
    if name is None or frame[name].dtype.kind not in "biuf":
        return []
    events, censored = np.broadcast_to(evaluate(code, frame, namespace), len(frame)) != 0, frame[name] != 0
    if not events.any() or (events & ~censored).any():
        return []
    doubt = (
        f"The event is {code!r}, but in ADaM data {name} is 0 for an event and positive for censoring, so the "
        f"censored rows are being fitted as events. Write {name} == 0."
    )
    return [("DataWarning", doubt)]


def _outcome_columns(left: str, columns: Collection[str]) -> list[str]:
    """The columns of the outcome that are not known at the start: not the entry, nor an origin that is subtracted."""
    function, codes = formula.response_call(left)
    known = set(names.columns_in(codes[0], columns)) if len(codes) == 3 else set()
    for code in codes[-2:]:
        differences = [
            node
            for node in ast.walk(syntax.tree(code))
            if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Sub)
        ]
        origins = [node.right for node in differences if names.columns_under([node.left], code, columns)]
        known.update(names.columns_under(origins, code, columns))
    return [name for code in codes[-2:] for name in names.columns_in(code, columns) if name not in known]


def formula_notes(left: str, sides: Iterable[formula.RightSide], columns: Collection[str]) -> list[Note]:
    """The doubts about the right sides of the survival submodels."""
    doubts, outcome = [], _outcome_columns(left, columns)
    for side in sides:
        for code in side.expressions():
            doubts += [
                f"{name!r} is part of the outcome, and also of the term {code}. That predicts the outcome from "
                "itself, so the estimates are biased. It does not make an effect change with time."
                for name in names.columns_in(code, columns)
                if name in outcome
            ]
        for fixed in [side.fixed, *(term.effects for term in side.random)]:
            doubts += [
                f"Outside I(...), {power} crosses a term with itself, as in R, which leaves it as it is. For a "
                f"power, write I({power})."
                for power in terms.expand(fixed).idle_powers
            ]
    return [("FormulaWarning", doubt) for doubt in dict.fromkeys(doubts)]
