"""From the arguments of `get_margeff` to pairs of designs, between which the cure rate is compared.

A column that can change while the others stay, as in statsmodels, is moved by itself. The columns of
`x + I(x**2)`, of `trt * x` or of a spline cannot, so there the variable is moved, and the design built again.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from numbers import Real

import numpy as np
import pandas as pd

from sm_cure._types import Array, Arrays, Numbers
from sm_cure.design.columns import categorical
from sm_cure.design.joint_study import JointStudy
from sm_cure.design.language.names import columns_in
from sm_cure.design.language.program import whole_table_error
from sm_cure.design.new_rows import read_new
from sm_cure.design.predictors import Predictor, build
from sm_cure.estimation.problem import Problem
from sm_cure.exceptions import NotAvailableError, choose, listing, suggestion
from sm_cure.prediction.effects import FittedLikelihood
from sm_cure.prediction.margin_rows import MarginRows

_STEP = 1e-5
"""For central differences, as a share of the spread of what is moved."""
_MOST_LEVELS = 20


@dataclass(frozen=True, kw_only=True)
class MarginRequest:
    """The arguments of `get_margeff`."""

    at: str
    method: str
    atexog: Mapping[str | int, object] | Array | None
    dummy: bool
    count: bool


@dataclass(frozen=True)
class Move:
    """A row's effect is `factor` times the change in its cure rate, or in its log, from `low` to `high`."""

    name: str
    low: Arrays
    high: Arrays
    factor: Numbers


def _is_binary(values: Array) -> bool:
    return set(np.unique(values.round(9))) == {0, 1}


def _is_count(values: Array) -> bool:
    whole = values.round(9)
    return bool((whole >= 0).all() and (whole % 1 == 0).all()) and not _is_binary(values)


def _median(values: Array, weights: Array) -> float:
    """That of the rows repeated by their weights."""
    order = np.argsort(values)
    share = np.cumsum(weights[order]) / weights.sum()
    return float(values[order][np.searchsorted(share, [0.5 - 1e-12, 0.5 + 1e-12])].mean())


def _cure_predictors(problem: Problem) -> list[Predictor]:
    """Those that the cure rate depends on; first the one with its coefficients."""
    study = problem.study
    if not problem.model.has_cure:
        raise NotAvailableError("get_margeff is for the cure rate, and cure=False has none.")
    main = study.predictors["membership" if problem.model.classes else "incidence"]
    if not isinstance(study, JointStudy):
        return [main, *(part.predictor for part in study.random if part.submodel == "incidence")]
    if study.time_varying:
        raise NotAvailableError(
            "get_margeff is not available where the predictor changes in time. Use contrast."
        )
    return [main, *(part.predictor for part in study.random if study.trajectory)]


class Moves:
    """The moves of one request.

    Attributes
    ----------
    rows : MarginRows or None
        The fitted rows, if the designs are theirs; otherwise the designs' rows count equally.
    """

    def __init__(self, problem: Problem, likelihood: FittedLikelihood, request: MarginRequest) -> None:
        self.request = request
        self.at = choose("at", str(request.at).lower(), ["overall", "mean", "median", "zero", "all"])
        self.method = choose("method", str(request.method).lower(), ["dydx", "eyex", "dyex", "eydx"])
        if self.method.endswith("ex") and (request.dummy or request.count):
            raise ValueError(
                f"method={self.method!r} has no meaning for the steps of dummy=True or count=True."
            )
        self._predictors = _cure_predictors(problem)
        self._key, self._matrix = self._predictors[0].key, self._predictors[0].matrix
        self._variables = list(dict.fromkeys(name for part in self._predictors for name in part.variables))
        rows = MarginRows(problem, likelihood, self._variables)
        self._fitted, self._row_weights = rows.frame, rows.shares(likelihood.centre)
        self._observed = self._in_users_units(build(self._predictors, self._fitted))
        self._reads = {term: self._columns_in(self._matrix.term_codes[term]) for term in self._matrix.terms}
        self._terms = self._separate_terms()
        self._tied = [
            name for term, names in self._reads.items() if term not in self._terms for name in names
        ]
        self._require_settable(self._tied)
        self._smooth = {name for name in set(self._tied) if self._is_smooth(name)}
        self._frame, self._columns, self._given = self._read_atexog(request.atexog)
        if self._given is not None:
            self._frame, self._row_weights = (
                self._frame.iloc[[0] * len(self._given)],
                np.ones(len(self._given)),
            )
        self.rows = rows if self._given is None and not self._at_centre else None

    @property
    def _at_centre(self) -> bool:
        return self.at not in ("overall", "all")

    def _columns_in(self, codes: list[str]) -> list[str]:
        return list(dict.fromkeys(name for code in codes for name in columns_in(code, self._variables)))

    def _in_users_units(self, arrays: Arrays) -> Array:
        return arrays[self._key] * self._matrix.scale + self._matrix.centre

    def _separate_terms(self) -> list[str]:
        """The terms with variables of their own, and with either one column or a factor's dummies."""
        matrix, (main, *random) = self._matrix, self._predictors
        readers = [name for names in self._reads.values() for name in names]
        readers += self._columns_in([offset.code for offset in main.offsets])
        readers += [name for part in random for name in part.variables]
        found = []
        for term, columns in matrix.terms.items():
            values = self._observed[:, columns]
            dummies = _is_binary(values) and _is_binary(values.sum(axis=1))
            if all(readers.count(name) == 1 for name in self._reads[term]) and (len(columns) == 1 or dummies):
                found.append(term)
        return found

    def _either_side(self, name: str, values: Array, step: float) -> tuple[Array, Array]:
        """A variable a little lower and a little higher; but no further out than the data, where a term may end."""
        fitted = self._fitted[name].to_numpy(float)
        least, lower, upper, most = np.quantile(fitted, [0, 0.25, 0.75, 1])
        step *= (upper - lower) or fitted.std()  # an outlying value must not set the step
        low, high = values - step, values + step
        return np.where((low < least) & (values >= least), values, low), np.where(
            (high > most) & (values <= most), values, high
        )

    def _is_smooth(self, name: str) -> bool:
        """Whether every column that reads a variable has a slope in it. Those of C(x) or I(x > 60) have not."""
        if self._fitted[name].dtype.kind not in "fiu" or self._fitted[name].hasnans:
            return False
        slopes = []
        for step in (_STEP, _STEP / 2):
            sides = self._either_side(name, self._fitted[name].to_numpy(float), step)
            try:
                low, high = (self._matrix.build(self._fitted.assign(**{name: side})) for side in sides)
            except ValueError:  # a level that the factor does not have
                return False
            slopes.append((high - low) / (sides[1] - sides[0])[:, None])
        columns = np.concatenate(
            [self._matrix.terms[term] for term in self._reads if name in self._reads[term]]
        )
        size = abs(slopes[0]).max(axis=0)
        return bool(size[columns].all() and (abs(slopes[0] - slopes[1]) <= 0.05 * size).all())

    def _read_atexog(
        self, atexog: Mapping[str | int, object] | Array | None
    ) -> tuple[pd.DataFrame, dict[int, float], Array | None]:
        """The rows, with any variables set; the values of any columns that are set; and any design given whole."""
        frame, names = self._fitted, self._matrix.names
        if self._at_centre:
            weights = self._row_weights
            frame = frame.assign(
                **{name: self._centre(frame[name].to_numpy(float), weights) for name in self._smooth}
            )
        self._set_variables: set[str] = set()
        if atexog is None:
            return frame, {}, None
        if not isinstance(atexog, Mapping):
            return frame, {}, self._whole_design(atexog)
        separate = {int(at) for term in self._terms if term != "Intercept" for at in self._matrix.terms[term]}
        settings: dict[str, object] = {}
        columns: dict[int, float] = {}
        for key, value in atexog.items():
            at = names.index(key) if key in names else key
            if not np.isscalar(value):
                raise ValueError(f"atexog gives everyone one value, but has {value!r} for {key!r}.")
            if isinstance(key, str) and key in self._variables:
                settings[key] = value
            elif at not in separate:
                known = list(dict.fromkeys([*self._variables, *(names[at] for at in sorted(separate))]))
                raise ValueError(
                    f"atexog cannot set {key!r}. It can set {listing(known, 10)}.{suggestion(key, known)}"
                )
            elif isinstance(value, Real) and np.isfinite(float(value)):
                columns[int(at)] = float(value)
            else:
                raise ValueError(f"atexog needs a finite number for {key!r}, not {value!r}.")
        self._require_settable(settings)
        self._set_variables = set(settings)
        checked = read_new(frame.assign(**settings), list(settings), self._fitted, self._matrix.namespace)
        return frame.assign(**{name: checked[name].array for name in settings}), columns, None

    def _whole_design(self, atexog: Array) -> Array:
        names, (main, *random) = self._matrix.names, self._predictors
        if self._tied or main.offsets or any(part.variables for part in random):
            raise ValueError(
                "atexog must be a dict of the data's columns here: with a variable in several terms, a spline, an "
                "offset or a random slope, the design alone does not give the effects."
            )
        rows = np.atleast_2d(np.asarray(atexog, float))
        if rows.shape[1:] != (len(names),) or not rows.size or not np.isfinite(rows).all():
            raise ValueError(f"atexog needs rows of finite numbers, for {listing(names, 10)}.")
        return rows

    def _centre(self, values: Array, weights: Array) -> float:
        if self.at == "mean":
            return float(np.average(values, weights=weights))
        return _median(values, weights) if self.at == "median" else 0.0

    def _with_columns(self, arrays: Arrays, values: Mapping[int, Numbers]) -> Arrays:
        design = arrays[self._key].copy()
        for at, value in values.items():
            design[:, at] = (value - self._matrix.centre[at]) / self._matrix.scale[at]
        return arrays | {self._key: design}

    def _require_settable(self, variables: Iterable[str]) -> None:
        for expression in (each for part in self._predictors for each in part.expressions):
            if expression.needs_whole_table and {*variables} & {*expression.variables}:
                raise whole_table_error(expression.code, "at other values")

    def _design(self, **settings: object) -> Arrays:
        """The arrays at which effects are taken, once some variables have been set."""
        arrays = build(self._predictors, self._frame.assign(**settings))
        if self._given is not None:
            arrays = self._with_columns(arrays, dict(enumerate(self._given.T)))
        if self._at_centre:
            columns, weights = self._in_users_units(arrays), self._row_weights
            free = [
                t
                for t in self._terms
                if t != "Intercept" and not self._set_variables.intersection(self._reads[t])
            ]
            centres = {
                at: self._centre(columns[:, at], weights) for t in free for at in self._matrix.terms[t]
            }
            means = {key: np.average(values, 0, weights)[None] for key, values in arrays.items()}
            arrays = self._with_columns(means, centres)
        return self._with_columns(arrays, self._columns)

    def _column_moves(self, term: str, base: Arrays) -> Iterator[Move]:
        columns = self._matrix.terms[term]
        for at in columns:
            name, values = self._matrix.names[at], self._in_users_units(base)[:, at]
            if self.request.dummy and _is_binary(self._observed[:, at]):
                reference = self._with_columns(base, dict.fromkeys(columns, 0.0))
                yield Move(name, reference, self._with_columns(reference, {at: 1.0}), 1.0)
                continue
            counted = self.request.count and _is_count(self._observed[:, at])
            step = 1.0 if counted else _STEP * self._matrix.scale[at]
            low, high = (self._with_columns(base, {at: values + side * step}) for side in (-1, 1))
            yield Move(name, low, high, (values if self.method.endswith("ex") else 1.0) / (2 * step))

    def _level_moves(self, name: str) -> Iterator[Move]:
        """From a variable's first level to each of the others."""
        column = self._fitted[name]
        seen = categorical(column).remove_unused_categories()
        if len(seen.categories) > _MOST_LEVELS and column.dtype.kind in "fiumM":
            raise NotAvailableError(
                f"The cure rate has no slope in {name!r}, for a term jumps. Use contrast."
            )
        if self.method.endswith("ex"):
            raise ValueError(f"method={self.method!r} has no meaning for the levels of {name!r}.")
        first, *others = seen.categories

        def at_level(level: object) -> Arrays:
            return self._design(**{name: column.array[[np.argmax(seen == level)] * len(self._frame)]})

        reference = at_level(first)
        for level in others:
            yield Move(f"{name}[{level} - {first}]", reference, at_level(level), 1.0)

    def _variable_moves(self, name: str) -> Iterator[Move]:
        if name not in self._smooth:
            yield from self._level_moves(name)
            return
        fitted, values = self._fitted[name].to_numpy(float), self._frame[name].to_numpy(float)
        if self.request.dummy and _is_binary(fitted):
            yield Move(name, self._design(**{name: 0.0}), self._design(**{name: 1.0}), 1.0)
            return
        counted = self.request.count and _is_count(fitted)
        low, high = (values - 1, values + 1) if counted else self._either_side(name, values, _STEP)
        factor = (values if self.method.endswith("ex") else 1.0) / (high - low)
        yield Move(
            name,
            self._design(**{name: low}),
            self._design(**{name: high}),
            factor[:1] if self._at_centre else factor,
        )

    def __iter__(self) -> Iterator[Move]:
        terms = [term for term in self._matrix.terms if term != "Intercept"]
        if not terms:
            raise NotAvailableError(
                "get_margeff is not available: no covariate has a coefficient in the cure rate."
            )
        base, done = self._design(), set()
        for term in terms:
            if term in self._terms:
                yield from self._column_moves(term, base)
                continue
            for name in self._reads[term]:
                if name not in done:
                    done.add(name)
                    yield from self._variable_moves(name)
