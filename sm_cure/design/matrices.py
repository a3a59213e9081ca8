"""Design matrices. Patsy decides the coding; this module builds, checks and standardises the columns."""

from __future__ import annotations

import copy
import functools
import unicodedata
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins
from patsy.splines import BS

from sm_cure._types import Array
from sm_cure.design import formula, frames
from sm_cure.design.rowwise import Expression
from sm_cure.exceptions import listing

MAX_COLUMNS = 500


class _ExtendedSpline(BS):
    """Patsy's `bs`, continued as a straight line past its outer knots, where candidate values may lie."""

    def transform(self, x: Any, *args: Any, **kwargs: Any) -> Any:
        x, low, high = np.asarray(x, float), self._all_knots.min(), self._all_knots.max()
        inner = np.clip(x, low, high)
        basis = super().transform(inner, *args, **kwargs)
        outside = np.flatnonzero(x != inner)
        if len(outside):
            step = np.sign(x - inner)[outside] * (high - low) * 1e-7
            slope = (basis[outside] - super().transform(inner[outside] - step, *args, **kwargs)) / step[
                :, None
            ]
            basis[outside] += slope * (x - inner)[outside, None]
        return basis


def _factor(data: Any, contrast: Any = None, levels: Any = None) -> Any:
    """Patsy's `C`, without its loop over the rows."""
    return patsy.builtins.C(frames.categorical(data), contrast, levels)


_BUILT_IN = {"np": np, "C": _factor, "bs": patsy.stateful_transform(_ExtendedSpline)}


def _visible(code: str, frame: pd.DataFrame) -> dict[str, Any]:
    """What an expression sees of a table: the columns that it names, on a plain index, and `observed`."""
    index = pd.RangeIndex(len(frame))

    def column(name: str) -> pd.Series:
        return pd.Series(frame[name].array, index, name=name, copy=False)

    columns = {name: column(name) for name in formula.columns_in(code, frame.columns)}
    columns |= {unicodedata.normalize("NFKC", name): values for name, values in columns.items()}
    return {**columns, "observed": lambda values: column(indicator(values.name))}


class _Factor(patsy.EvalFactor):
    """Patsy's data is here the table itself. A stateful transform learns from the rows that it has values for."""

    def memorize_passes_needed(self, state: Any, eval_env: Any) -> int:
        return (
            0
            if self.code.isidentifier() and self.code.isascii()
            else super().memorize_passes_needed(state, eval_env)
        )

    def memorize_chunk(self, state: Any, which_pass: int, data: Any) -> None:
        super().memorize_chunk(state, which_pass, _visible(self.code, complete_rows(data, [self.code])))

    def eval(self, memorize_state: Any, data: Any) -> Any:
        """Patsy calls this only to find the factor's type and levels."""
        return self.values(memorize_state, filled(data, formula.columns_in(self.code, data.columns)))

    def values(self, state: Any, data: pd.DataFrame) -> Any:
        if self.code in data.columns:
            return data[self.code]
        if not state:
            raise patsy.PatsyError(f"{self.code!r} is neither a column nor a vector with one value per row")
        with np.errstate(all="ignore"):
            return super().eval(state, _visible(self.code, data))


def indicator(column: str) -> str:
    """The name of the hidden column that says where `column` was observed."""
    return f"observed({column})"


def _environment(namespace: Mapping[str, Any]) -> patsy.EvalEnvironment:
    own = {name: value for name, value in namespace.items() if value is not getattr(patsy, name, None)}
    return patsy.EvalEnvironment([own, _BUILT_IN, vars(patsy.builtins)])


def evaluate(code: str, frame: pd.DataFrame, namespace: Mapping[str, Any]) -> Any:
    """The value of one expression."""
    if code in frame.columns:
        return frame[code]
    try:
        with np.errstate(all="ignore"):
            return _environment(namespace).eval(code.strip(), inner_namespace=_visible(code, frame))
    except Exception as error:
        _blame_text([code], frame)
        raise ValueError(f"Cannot evaluate {code!r}: {error}") from error


def _blame_text(codes: list[str], frame: pd.DataFrame) -> None:
    """An expression has failed; say so if a column of numbers stored as text is the likely cause."""
    for name in {name for code in codes for name in formula.columns_in(code, frame.columns)}:
        if isinstance(frame[name].dtype, pd.CategoricalDtype):
            frames.refuse_numbers_as_text(name, frame[name].array, frame.index, factor=False)


def filled(frame: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    """The table with an observed value in each gap of the named columns."""
    gaps = [name for name in names if frame[name].hasnans and frame[name].notna().any()]
    return (
        frame.assign(**{name: frame[name].fillna(frame[name].dropna().iloc[0]) for name in gaps})
        if gaps
        else frame
    )


def complete_rows(frame: pd.DataFrame, codes: list[str]) -> pd.DataFrame:
    """The rows that have what the expressions need."""
    gaps = np.zeros(len(frame), bool)
    for name in {name for code in codes for name in formula.required_in(code, frame)}:
        gaps |= pd.isna(frame[name].array)
    return frame[~gaps] if gaps.any() else frame


def _constant_within(columns: Array) -> Array:
    """The combination of `columns` that is 1 in every row, or zeros if there is none."""
    combination = np.linalg.lstsq(columns, np.ones(len(columns)), rcond=None)[0]
    if not np.allclose(columns @ combination, 1, rtol=0, atol=1e-8):
        return np.zeros(len(combination))
    return np.where(abs(combination) > 1e-8, combination, 0.0)


class Matrix:
    """A right side whose levels and stateful transforms have been learnt from the data.

    `absorbed` means that something else, such as a Cox baseline, plays the intercept: the design is then
    built with one, so that factors keep a reference level, and that column is dropped.

    Attributes
    ----------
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
        namespace: Mapping[str, Any],
        *,
        absorbed: bool = False,
        centred: bool = True,
    ) -> None:
        self.title, self.absorbed, self.frame = title, absorbed, frame
        self.whole: Matrix = self
        self.codes = codes = formula.factors(fixed)
        self.variables = list(
            dict.fromkeys(n for code in codes for n in formula.columns_in(code, frame.columns))
        )
        terms = formula.terms(fixed)
        if absorbed and () not in terms:
            terms = ((), *terms)
        self._info = self._learn(terms, frame, namespace)
        self.names: list[str] = list(self._info.column_names[absorbed:])
        self._check_width(len(self.names), "The formula")
        for factor, info in self._info.factor_infos.items():
            if info.type == "categorical" and len(info.categories) < 2:
                raise ValueError(f"{factor.code!r} is constant in the {title} design: it has only one level.")
        self._expressions = {
            factor: Expression(
                factor.code, functools.partial(self._values, factor), complete_rows(frame, [factor.code])
            )
            for factor in self._info.factor_infos
        }
        self.intercept = () in terms and not absorbed
        self.centred = centred and () in terms
        self.terms = {
            name: np.arange(columns.start, columns.stop) - absorbed
            for name, columns in self._info.term_name_slices.items()
            if not (absorbed and name == "Intercept")
        }
        self.term_codes = {term.name(): [factor.code for factor in term.factors] for term in self._info.terms}
        self.centre, self.scale = np.zeros(len(self.names)), np.ones(len(self.names))
        self.constant = 1.0 * (np.arange(len(self.names)) < self.intercept)
        # Among the rows that have x, observed(x) is constant.
        rows = (
            filled(frame, self.variables)
            if any("observed(" in code for code in codes)
            else complete_rows(frame, codes)
        )
        self._standardise(self.build(rows), () in terms)

    def without_intercept(self, title: str) -> Matrix:
        """This matrix as it would be if `absorbed`. Its columns can be cut from this one's."""
        matrix = copy.copy(self)
        matrix.title, matrix.absorbed, matrix.intercept, matrix.whole = title, True, False, self
        matrix.names, matrix.centre, matrix.scale = self.names[1:], self.centre[1:], self.scale[1:]
        matrix.constant = self.constant[1:]
        matrix.terms = {name: columns - 1 for name, columns in self.terms.items() if name != "Intercept"}
        return matrix

    def _learn(self, terms: Any, frame: pd.DataFrame, namespace: Mapping[str, Any]) -> patsy.DesignInfo:
        codes = list(dict.fromkeys(code for term in terms for code in term))
        for name in self.variables:
            column = frame[name]
            bare = any(code.replace('"', "'") in (name, f"Q({name!r})") for code in codes)
            if bare and isinstance(column.dtype, pd.CategoricalDtype):
                frames.refuse_numbers_as_text(name, column.array, frame.index)
            if bare and column.dtype.kind in "mM":
                raise ValueError(f"Column {name!r} holds dates or durations. Convert it to a number first.")
        self._refuse_wide(terms, frame)
        termlist = [patsy.Term([_Factor(code) for code in term]) for term in terms]
        try:
            return patsy.design_matrix_builders([termlist], lambda: iter([frame]), _environment(namespace))[0]
        except (patsy.PatsyError, TypeError, ValueError) as error:
            _blame_text(codes, frame)
            raise ValueError(f"Cannot build the {self.title} design: {error}") from error

    def _refuse_wide(self, terms: Any, frame: pd.DataFrame) -> None:
        """Count the dummies before patsy allocates their contrast matrix."""
        for term in terms:
            width = 1
            for code in term:
                names = formula.columns_in(code, frame.columns)
                call = code.replace(" ", "")
                if len(names) == 1 and (
                    call.startswith((f"C({names[0]})", f"C({names[0]},", "C(Q("))
                    or (frame[names[0]].dtype == "category" and (code == names[0] or call.startswith("Q(")))
                ):
                    width *= max(frame[names[0]].nunique() - 1, 1)
            self._check_width(width, ":".join(term))

    def _check_width(self, width: int, what: str) -> None:
        if width > MAX_COLUMNS:
            raise ValueError(
                f"{what} would make {width} columns in the {self.title} design, and the limit is {MAX_COLUMNS}. "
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
        for name, bad in zip(self.names, constant & (has_constant | (size == 0))):
            if bad:
                raise ValueError(
                    f"{name!r} is constant in the {self.title} design, so it has no coefficient."
                )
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
        self._refuse_collinear(matrix.T @ matrix)
        if not has_constant:
            self.constant = _constant_within(matrix / self.scale) / self.scale

    def _refuse_collinear(self, gram: Array) -> None:
        length = np.sqrt(np.diag(gram))
        values, vectors = np.linalg.eigh(gram / np.outer(length, length))
        if values[0] < 1e-12 * values[-1]:
            involved = [name for name, load in zip(self.names, vectors[:, 0]) if abs(load) > 1e-4]
            raise ValueError(
                f"The {self.title} design has collinear columns: {listing(involved, 8)}. Drop one of them; "
                "for powers or products of a large number, such as a year, centre it first."
            )

    def build(self, frame: pd.DataFrame, strict: bool = True) -> Array:
        """The standardised matrix. Unless `strict`, a term that cannot be evaluated is NaN there."""
        values = {factor: expression(frame) for factor, expression in self._expressions.items()}
        columns: list[Any] = []
        for subterms in self._info.term_codings.values():
            for subterm in subterms:
                parts = [
                    subterm.contrast_matrices[factor].matrix[values[factor]]
                    if factor in subterm.contrast_matrices
                    else values[factor]
                    for factor in subterm.factors
                ]
                # In patsy's order, the leftmost factor varies fastest.
                columns += functools.reduce(
                    lambda left, right: [a * b for b in right.T for a in left], parts, [1.0]
                )
        matrix = np.empty((len(frame), len(self.names)), order="F")
        for at, column in enumerate(columns[self.absorbed :]):
            matrix[:, at] = (column - self.centre[at]) / self.scale[at]
            if strict:
                frames.require(
                    ~np.isfinite(matrix[:, at]), frame.index, f"{self.names[at]} is not a finite number"
                )
        return matrix

    def _values(self, factor: Any, frame: pd.DataFrame) -> Array:
        """A numeric factor's columns, or a categorical one's codes."""
        info = self._info.factor_infos[factor]
        try:
            value = factor.values(info.state, frame)
        except patsy.PatsyError as error:
            _blame_text([factor.code], frame)
            raise ValueError(f"Cannot evaluate {factor.code!r}: {error}") from error
        if not isinstance(value, pd.Series | pd.DataFrame) and hasattr(value, "contrast"):
            value = value.data
        if np.ndim(value) == 0 or len(value) != len(frame):
            raise ValueError(f"{factor.code!r} does not give one value for each of the {len(frame)} rows.")
        if info.type == "numerical":
            if np.ndim(value) == 1:
                return frames.numbers(value, factor.code, frame.index)[:, None]
            return np.asarray(value, float)
        return level_codes(value, info.categories, factor.code, frame.index)


def level_codes(values: Any, levels: Any, name: str, index: pd.Index) -> Array:
    """The position of each value among the fitted `levels`."""
    seen = frames.categorical(values)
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
