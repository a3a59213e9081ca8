"""Design matrices. Patsy decides the coding; this module builds, checks and standardises the columns."""

from __future__ import annotations

import copy
import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import patsy
import patsy.builtins

from sm_cure import limits
from sm_cure._types import Array, Vector
from sm_cure.design import columns, formula, frames, text
from sm_cure.design.language.expressions import Expression
from sm_cure.design.language.namespace import Namespace
from sm_cure.design.language.terms import MAX_COLUMNS, MAX_PENALISED_COLUMNS, Term
from sm_cure.exceptions import listing

Contrasts: TypeAlias = patsy.ContrastMatrix
"""A factor's coding: a `matrix` with a row per level, and the `column_suffixes` that name its columns."""


@dataclass(frozen=True)
class _Factor:
    """One factor of a term, as patsy's factor protocol wants it. It has `levels`, or else `width` numeric columns."""

    code: str
    levels: tuple[object, ...] | None = field(default=None, compare=False)
    contrast: object = field(default=None, compare=False)
    width: int = field(default=1, compare=False)
    origin = None

    def name(self) -> str:
        return self.code

    def memorize_passes_needed(self, state: object, eval_env: object) -> int:
        return 0

    def eval(self, state: object, data: object) -> object:
        """Patsy needs only the factor's type and size."""
        return (
            np.zeros((1, self.width))
            if self.levels is None
            else patsy.builtins.C([], self.contrast, self.levels)
        )


def _factor(expression: Expression) -> _Factor:
    code, values = expression.code, expression.fitted
    if values.ndim > 1:
        return _Factor(code, width=values.shape[1])
    if expression.column is not None:
        if values.dtype.kind in "mM":
            raise ValueError(
                f"Column {expression.column!r} holds dates or durations. Convert it to a number first."
            )
        text.refuse_numbers(expression.column, values, factor=True)
    if expression.levels is not None:
        return _Factor(code, tuple(expression.levels), expression.contrast)
    if values.dtype.kind in "fim" and not expression.is_coded:
        return _Factor(code)
    if values.dtype == bool and not expression.is_coded:
        return _Factor(code, (False, True))
    levels = columns.categorical(values)
    if not expression.is_coded:
        text.refuse_twin_levels(expression.column or code, levels, expression.frame.index, spaces=False)
    return _Factor(code, tuple(levels.categories), expression.contrast)


def _constant_within(matrix: Array) -> Array:
    """The combination of the columns that is 1 in every row, or zeros if there is none."""
    combination = np.linalg.lstsq(matrix, np.ones(len(matrix)), rcond=None)[0]
    if not np.allclose(matrix @ combination, 1, rtol=0, atol=1e-8):
        return np.zeros(len(combination))
    return np.where(abs(combination) > 1e-8, combination, 0.0)


class Matrix:
    """A right side whose levels and stateful transforms have been learnt from the data.

    `absorbed` means that something else, such as a Cox baseline, plays the intercept: the design is then
    built with one, so that factors keep a reference level, and that column is dropped. A design that
    `may_be_wide` can have more columns than an unpenalised fit can take. Those may be constant or collinear, as may
    any with `any_rank`.

    Attributes
    ----------
    needs_penalty : str or None
        Why only a penalised fit can use it, if that is so.
    frame : DataFrame
        The table that it was learnt from.
    terms, term_codes : dict
        Each term's columns, and the expressions that it multiplies.
    constant : ndarray
        The coefficients, on the user's scale, that add 1 to every row: the intercept's, or in `0 + C(x)` a 1 for
        each level. All are 0 if the columns cannot form a constant.
    """

    def __init__(
        self,
        title: str,
        fixed: str,
        frame: pd.DataFrame,
        namespace: Namespace,
        *,
        absorbed: bool = False,
        centred: bool = True,
        may_be_wide: bool = False,
        any_rank: bool = False,
    ) -> None:
        self.title, self.absorbed, self.frame, self.namespace = title, absorbed, frame, namespace
        self.whole: Matrix = self
        self.anchored, self._any_rank = False, any_rank
        self.codes = codes = formula.factors(fixed)
        self.expressions: dict[str, Expression] = {}
        for code in codes:
            self.expressions[code] = Expression(code, frame, namespace, term=True)
            if self.expressions[code].fitted.ndim > 1:  # before further bases take the memory
                bases = (each.fitted for each in self.expressions.values() if each.fitted.ndim > 1)
                self._check_width(sum(basis.shape[1] for basis in bases), "The terms")
        self.variables = list(
            dict.fromkeys(name for each in self.expressions.values() for name in each.variables)
        )
        terms = formula.terms(fixed)
        if absorbed and () not in terms:
            terms = ((), *terms)
        self._info = self._coding(terms)
        self.names: list[str] = list(self._info.column_names[absorbed:])
        self.needs_penalty = self._too_wide() if may_be_wide else None
        self._check_width(
            len(self.names), "The formula", MAX_PENALISED_COLUMNS if may_be_wide else MAX_COLUMNS
        )
        limits.DESIGN.require(len(frame), len(self.names), bytes_each=40)
        self.intercept = () in terms and not absorbed
        self.centred = centred and () in terms
        self.terms = {
            name: np.arange(span.start, span.stop) - absorbed
            for name, span in self._info.term_name_slices.items()
            if not (absorbed and name == "Intercept")
        }
        self.term_codes = {term.name(): [factor.code for factor in term.factors] for term in self._info.terms}
        self.centre, self.scale = np.zeros(len(self.names)), np.ones(len(self.names))
        self.constant = 1.0 * (np.arange(len(self.names)) < self.intercept)
        # Among the rows that have x, observed(x) is constant.
        rows = self.filled(frame) if any("observed(" in code for code in codes) else self.complete_rows(frame)
        self._standardise(self.build(rows), () in terms)

    def without_intercept(self, title: str) -> Matrix:
        """This matrix as it would be if `absorbed`. Its columns can be cut from this one's."""
        matrix = copy.copy(self)
        matrix.title, matrix.absorbed, matrix.intercept, matrix.whole = title, True, False, self
        matrix.names, matrix.centre, matrix.scale = self.names[1:], self.centre[1:], self.scale[1:]
        matrix.constant = self.constant[1:]
        matrix.terms = {name: own - 1 for name, own in self.terms.items() if name != "Intercept"}
        return matrix

    def anchored_at(self, weights: Array) -> Matrix:
        """This matrix, centred at its mean under the rows' `weights`. That centre is then part of the model."""
        modelled = list(self.namespace.modelled_in(self.codes, self.frame))
        weights = weights * self.frame[modelled].notna().all(axis=1).to_numpy()
        matrix = copy.copy(self)
        matrix.whole, matrix.anchored = matrix, True
        matrix.centre = (
            self.centre + self.scale * (weights @ matrix.build(self.filled(self.frame))) / weights.sum()
        )
        return matrix

    def levels(self, code: str) -> list[object] | None:
        """Those of one of its expressions, or None if that is numeric."""
        levels = next(factor.levels for factor in self._info.factor_infos if factor.code == code)
        return None if levels is None else list(levels)

    def codings(self, term: str) -> list[dict[str, Contrasts | None]]:
        """For each run of a term's columns: the expressions that it multiplies, with each factor's contrasts."""
        subterms = next(own for each, own in self._info.term_codings.items() if each.name() == term)
        return [{each.code: part.contrast_matrices.get(each) for each in part.factors} for part in subterms]

    def complete_rows(self, frame: pd.DataFrame) -> pd.DataFrame:
        """The rows that have every modelled column which this design reads."""
        return self.namespace.complete_rows(frame, self.codes)

    def filled(self, frame: pd.DataFrame) -> pd.DataFrame:
        """The table with an observed value in each gap of those columns."""
        modelled = self.namespace.modelled_in(self.codes, frame)
        return frame.assign(**{name: frame[name].fillna(frame[name].dropna().iloc[0]) for name in modelled})

    def _coding(self, terms: Sequence[Term]) -> patsy.DesignInfo:
        factors = {code: _factor(expression) for code, expression in self.expressions.items()}
        for code, factor in factors.items():
            if factor.levels is not None and len(factor.levels) < 2:
                raise ValueError(f"{code!r} is constant in the {self.title} design: it has only one level.")
        # Count first: patsy's work grows with the square of the levels, and doubles with each factor of a term.
        for term in terms:
            own = [factors[code] for code in term]
            fewest = math.prod(each.width if each.levels is None else len(each.levels) - 1 for each in own)
            cells = math.prod(each.width if each.levels is None else len(each.levels) for each in own)
            self._check_width(fewest, ":".join(term))
            self._check_width(cells - 1, ":".join(term))
        termlist = [patsy.Term([factors[code] for code in term]) for term in terms]
        try:
            return patsy.design_matrix_builders([termlist], lambda: iter([None]), patsy.EvalEnvironment([]))[
                0
            ]
        except (patsy.PatsyError, TypeError, ValueError) as error:
            levels = "; ".join(
                f"{code} has {listing(each.levels, 10)}"
                for code, each in factors.items()
                if each.contrast and each.levels
            )
            raise ValueError(
                f"Cannot build the {self.title} design: {error}. Of levels, {levels}."
            ) from error

    def _too_wide(self) -> str | None:
        width, rows = len(self.names), len(self.frame)
        if width > MAX_COLUMNS:
            return f"The {self.title} design has {width:,} columns, and without a penalty the limit is {MAX_COLUMNS}."
        if width + self.absorbed > rows > 1:
            return f"The {self.title} design has collinear columns: there are {width}, and only {rows} rows."
        return None

    def _check_width(self, width: int, what: str, most: int = MAX_COLUMNS) -> None:
        if width <= most:
            return
        if what in self.expressions and (name := self.expressions[what].column):
            text.refuse_as_number(name, self.frame[name])
        raise ValueError(
            f"{what} would make {width} columns in the {self.title} design, and the limit is {most}. "
            "Merge levels, or use a random term such as (1 | id) for an identifier."
        )

    def _standardise(self, matrix: Array, has_constant: bool) -> None:
        """Choose each column's centre and scale, and refuse columns that carry no information of their own."""
        if not self.names:
            return
        if not len(matrix):
            raise ValueError(
                f"No row has all of {listing(self.variables)}, which the {self.title} design needs."
            )
        low, high, mean = matrix.min(axis=0), matrix.max(axis=0), matrix.mean(axis=0)
        size = np.maximum(abs(low), abs(high))
        constant = high - low <= 1e-13 * size
        constant[: self.intercept] = False
        idle = constant & (has_constant | (size == 0))
        if idle.any():
            name = self.names[idle.argmax()]
            self._lacks_rank(f"{name!r} is constant in the {self.title} design, so it has no coefficient.")
        if self.centred:
            self.centre = np.where(np.arange(len(mean)) < self.intercept, 0.0, mean)
        # A dummy keeps its own unit, so that a step of 1 means the same for a rare level as for a common one.
        two_valued = (
            ((matrix == low) | (matrix == high)).all(axis=0) & (high > low) & (self.centred | (low == 0))
        )
        matrix -= self.centre
        self.scale = np.where(
            two_valued, high - low, np.sqrt(np.einsum("ij,ij->j", matrix, matrix) / len(matrix))
        )
        self.scale[idle] = np.maximum(size[idle], 1)
        if self.needs_penalty is None:
            self._refuse_collinear(matrix.T @ matrix)
        if not has_constant:
            self.constant = _constant_within(matrix / self.scale) / self.scale

    def _lacks_rank(self, reason: str) -> None:
        if not (self.needs_penalty or self._any_rank):
            raise ValueError(reason)
        self.needs_penalty = self.needs_penalty or reason

    def _refuse_collinear(self, gram: Array) -> None:
        length = np.sqrt(np.diag(gram))
        values, vectors = np.linalg.eigh(gram / np.outer(length, length))
        if values[0] < 1e-12 * values[-1]:
            involved = [name for name, load in zip(self.names, vectors[:, 0]) if abs(load) > 1e-4]
            self._lacks_rank(
                f"The {self.title} design has collinear columns: {listing(involved, 8)}. Drop one of them; "
                "for powers or products of a large number, such as a year, centre it first."
            )

    def build(self, frame: pd.DataFrame, strict: bool = True) -> Array:
        """The standardised matrix. Unless `strict`, a term that cannot be evaluated is NaN there."""
        values = {factor: self._values(factor, frame) for factor in self._info.factor_infos}
        products: list[Any] = []
        for subterms in self._info.term_codings.values():
            for subterm in subterms:
                parts = [
                    subterm.contrast_matrices[factor].matrix[values[factor]]
                    if factor in subterm.contrast_matrices
                    else values[factor]
                    for factor in subterm.factors
                ]
                # In patsy's order, the leftmost factor varies fastest.
                products += functools.reduce(
                    lambda left, right: [a * b for b in right.T for a in left], parts, [1.0]
                )
        matrix = np.empty((len(frame), len(self.names)), order="F")
        for at, column in enumerate(products[self.absorbed :]):
            matrix[:, at] = (column - self.centre[at]) / self.scale[at]
            if strict:
                frames.require(
                    ~np.isfinite(matrix[:, at]), frame.index, f"{self.names[at]} is not a finite number"
                )
        return matrix

    def _values(self, factor: _Factor, frame: pd.DataFrame) -> Array:
        """A numeric factor's columns, or a categorical one's codes."""
        values = self.expressions[factor.code](frame)
        if factor.levels is not None:
            return level_codes(values, factor.levels, factor.code, frame.index)
        return values if values.ndim > 1 else frames.numbers(values, factor.code, frame.index)[:, None]


def level_codes(values: Vector, levels: Sequence[object] | pd.Index, name: str, index: pd.Index) -> Array:
    """The position of each value among the fitted `levels`."""
    seen = columns.categorical(values)
    known = {level: at for at, level in enumerate(levels)}
    codes = np.array([*(known.get(level, -1) for level in seen.categories), -1])[seen.codes]
    frames.require(seen.codes < 0, index, f"{name} is missing")
    if (codes < 0).any():
        unseen = listing(map(repr, seen[codes < 0].unique().tolist()))
        frames.require(
            codes < 0,
            index,
            f"{name} has the unseen level {unseen}",
            f"The fitted levels are {listing(levels, 10)}.",
        )
    return codes
