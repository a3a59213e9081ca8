"""Columns with gaps: the values they can take, their regressions, and tables with the gaps filled."""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from sm_cure._types import Array, Arrays
from sm_cure.design import formula, frames, text
from sm_cure.design.columns import categorical
from sm_cure.design.covariates import CovariateModels, GeneralLocation, Link
from sm_cure.design.language import names
from sm_cure.design.language.namespace import Namespace, indicator
from sm_cure.design.matrices import Matrix, level_codes
from sm_cure.design.predictors import Predictor, build
from sm_cure.exceptions import choose, listing

MAX_CELLS = 200
CELL = "(cell)"


@dataclass(frozen=True)
class Column:
    """A modelled column. `support` is "real", "positive", "count", "binary" or "levels".

    Its values are handled as numbers on a working scale: standardised (after a log, if positive), as they
    are (counts), or as positions among `levels`.
    """

    name: str
    support: str
    levels: Any = ()
    location: float = 0.0
    spread: float = 1.0
    largest: float = 0.0

    @property
    def continuous(self) -> bool:
        return self.support in ("real", "positive")

    def working(self, frame: pd.DataFrame) -> Array:
        if len(self.levels):
            return level_codes(frame[self.name], self.levels, self.name, frame.index)
        values = frames.numbers(frame[self.name], self.name, frame.index)
        if self.support == "positive":
            frames.require(
                values <= 0, frame.index, f"{self.name} has a log-normal model but is not positive"
            )
            values = np.log(values)
        if self.support == "count":
            bad = (values < 0) | (values != np.round(values))
            frames.require(bad, frame.index, f"{self.name} has a Poisson model but is not a count")
        frames.require(np.isinf(values), frame.index, f"{self.name} is infinite")
        return (values - self.location) / self.spread

    def natural(self, working: Array) -> Array | pd.Categorical:
        if len(self.levels):
            return np.asarray(self.levels)[working.astype(int)]
        values = self.location + self.spread * working
        return np.exp(np.minimum(values, 100)) if self.support == "positive" else values


def describe(name: str, support: str, frame: pd.DataFrame) -> Column:
    """Learn a column's levels, or its centre and spread, from its observed values."""
    seen = frame.loc[frame[name].notna().to_numpy(), [name]]
    if seen[name].nunique() < 2:
        raise ValueError(
            f"The modelled covariate {name!r} is {'constant' if len(seen) else 'never observed'}."
        )
    if support in ("binary", "levels"):
        values = categorical(seen[name])
        text.refuse_numbers(name, seen[name], factor=True)
        text.refuse_twin_levels(name, values, seen.index, spaces=False)
        limit = 2 if support == "binary" else MAX_CELLS
        if len(values.categories) > limit:
            raise ValueError(
                f"{name!r} has {len(values.categories)} levels, and its model's limit is {limit}."
            )
        return Column(name, support, values.categories)
    values = Column(name, support).working(seen)
    if support == "count":
        return Column(name, support, largest=values.max())
    return Column(name, support, location=values.mean(), spread=values.std())


@dataclass(frozen=True)
class Regression:
    """The model of one covariate, indicator or cell label. Its response is `arrays[key + ".y"]`.

    With `spreads`, a normal model has a standard deviation for each of those cells.
    """

    predictor: Predictor
    family: str
    response: Column
    spreads: tuple[str, ...] = ()

    def arrays(self, frame: pd.DataFrame, strict: bool, built: dict[int, Array]) -> Arrays:
        key = self.predictor.key
        arrays = {**self.predictor.arrays(frame, strict, built), f"{key}.y": self.response.working(frame)}
        if self.spreads:
            arrays[f"{key}.cell"] = np.eye(len(self.spreads))[frame[CELL].cat.codes]
        return arrays


def _default_family(link: Link, frame: pd.DataFrame, codes: list[str]) -> str:
    values = frame[link.column]
    if values.nunique() == 2:
        return "logistic"
    if values.dtype == "category":
        return "cumulative_logit" if values.cat.ordered else "multinomial"
    is_factor = any(link.column in names.factors_in(code, frame.columns) for code in codes)
    return "multinomial" if is_factor else "normal"


class Incomplete:
    """The covariate and missingness models of a study.

    `supports` gives the support of each family. A general location model is held as a multinomial for the
    cell and a chain of normal regressions within it, which is the same distribution.
    """

    def __init__(
        self,
        covariates: CovariateModels | None,
        chain: list[Link],
        missingness: list[Link],
        frame: pd.DataFrame,
        namespace: Namespace,
        codes: list[str],
        supports: Mapping[str, str],
    ) -> None:
        self.namespace, self.location = (
            namespace,
            covariates if isinstance(covariates, GeneralLocation) else None,
        )
        self.columns: list[Column] = []
        self.covariates: list[Regression] = []
        self.missingness: list[Regression] = []
        families = []
        for link in chain:
            if self.location:
                family = "multinomial" if link.column in self.location.categorical else "normal"
            else:
                named = link.family and re.sub("[- ]", "_", link.family).replace("log_normal", "lognormal")
                family = choose("family", named or _default_family(link, frame, codes), supports)
            families.append(family)
            self.columns.append(describe(link.column, supports[family], frame))
        if self.location:
            self._locate(self.location, chain[0].side, frame)
        else:
            for link, family, column in zip(chain, families, self.columns):
                self.covariates.append(
                    self._regression(f"covariate_{link.column}", link.side, family, column, frame)
                )
        marked = self.marked(frame)
        for link in missingness:
            if not frame[link.column].isna().any():
                raise ValueError(
                    f"{link.column!r} is never missing, so observed({link.column}) cannot be modelled."
                )
            response = Column(indicator(link.column), "binary", pd.Index([0.0, 1.0]))
            self.missingness.append(
                self._regression(f"missingness_{link.column}", link.side, "logistic", response, marked)
            )

    def _regression(
        self,
        key: str,
        side: formula.RightSide,
        family: str,
        response: Column,
        frame: pd.DataFrame,
        **extra: Any,
    ) -> Regression:
        matrix = Matrix(key, side.fixed, frame, self.namespace, absorbed=family == "cumulative_logit")
        matrix.names = [name.replace(names.quoted(CELL), "cell") for name in matrix.names]
        matrix.variables = [name for name in matrix.variables if name != CELL]
        return Regression(Predictor(key, matrix, side.offsets), family, response, **extra)

    def _locate(self, model: GeneralLocation, means: formula.RightSide, frame: pd.DataFrame) -> None:
        factors, continuous = self.columns[: len(model.categorical)], self.columns[len(model.categorical) :]
        self.cells = self._possible_cells(model, factors)
        known = frame[frame[list(model.categorical)].notna().all(axis=1).to_numpy()]
        known, allowed = self.with_cells(known)
        frames.require(~allowed, known.index, "A cell listed in structural_zeros occurs")
        self._refuse_thin(model, known)
        labels = tuple(self.cells.index)
        if len(labels) > 1:
            cell = Column(CELL, "levels", self.cells.index)
            self.covariates.append(
                self._regression("covariate_cell", formula.RightSide("1"), "multinomial", cell, known)
            )
        outside = {n for code in means.expressions() for n in names.columns_in(code, frame)} - {
            *model.categorical
        }
        if outside:
            raise ValueError(
                f"GeneralLocation(means=...) may use only its categorical columns, not {listing(outside)}."
            )
        by_cell = names.quoted(CELL) if len(labels) > 1 else "1"
        separate = model.covariance == "separate" and len(labels) > 1
        for at, column in enumerate(continuous):
            earlier = [
                (f"{by_cell}:" if separate else "") + names.quoted(other.name) for other in continuous[:at]
            ]
            side = formula.RightSide(
                " + ".join([means.fixed if model.means else by_cell, *earlier]), means.offsets
            )
            self.covariates.append(
                self._regression(
                    f"covariate_{column.name}", side, "normal", column, known, spreads=labels * separate
                )
            )

    def _possible_cells(self, model: GeneralLocation, factors: list[Column]) -> pd.DataFrame:
        size = math.prod(len(factor.levels) for factor in factors)
        if size > MAX_CELLS:
            raise ValueError(
                f"{listing(model.categorical)} form a table of {size} cells, and the limit is {MAX_CELLS}. "
                "Merge levels, or give covariates= a chain of formulas."
            )
        cells = pd.DataFrame(
            itertools.product(*(factor.levels for factor in factors)), columns=model.categorical
        )
        allowed = np.ones(size, bool)
        for zero in model.structural_zeros:
            match = np.all([cells[name] == level for name, level in zero.items()], axis=0)
            if not match.any():
                raise ValueError(f"The structural zero {dict(zero)} matches no cell of the table.")
            allowed &= ~match
        self._cell_codes = np.where(allowed, np.cumsum(allowed) - 1, -1)
        cells.index = pd.Index(
            ["&".join(f"{name}={_level(cells[name][at])}" for name in cells) or "all" for at in range(size)]
        )
        return cells[allowed]

    def _refuse_thin(self, model: GeneralLocation, known: pd.DataFrame) -> None:
        free_means = bool(model.continuous) and not model.means
        rows = known[known[list(model.continuous)].notna().all(axis=1).to_numpy()] if free_means else known
        least = len(model.continuous) + 1 if model.covariance == "separate" else 1
        counts = rows[CELL].value_counts(sort=False)
        if free_means and model.covariance == "separate":  # tied or collinear rows count once
            values = np.column_stack([column.working(rows) for column in self.columns if column.continuous])
            for cell in counts.index[counts >= least]:
                own = values[(rows[CELL] == cell).to_numpy()]
                counts[cell] = 1 + np.linalg.matrix_rank(own - own[0], 1e-9)
        thin = counts[counts < least]
        if len(thin):
            raise ValueError(
                f"The general location model has thin cells: {listing(f'{k} ({n} rows)' for k, n in thin.items())}; "
                f"each needs {least} fully observed rows that are not tied or collinear. Remedies: "
                "covariance='common'; a formula for the means, "
                "means='~ ...'; structural_zeros=[...] for a cell that cannot occur; or merging levels."
            )

    def with_cells(self, frame: pd.DataFrame) -> tuple[pd.DataFrame, Array]:
        """The table with each row's cell label, and whether that cell can occur."""
        if self.location is None:
            return frame, np.ones(len(frame), bool)
        flat = np.zeros(len(frame), int)
        for factor in self.columns[: len(self.location.categorical)]:
            flat = flat * len(factor.levels) + factor.working(frame)
        codes = self._cell_codes[flat]
        return frame.assign(
            **{CELL: pd.Categorical.from_codes(np.maximum(codes, 0), self.cells.index)}
        ), codes >= 0

    def marked(self, frame: pd.DataFrame) -> pd.DataFrame:
        """The table with an `observed(x)` column for each modelled x."""
        return frame.assign(
            **{indicator(column.name): frame[column.name].notna() * 1.0 for column in self.columns}
        )

    def gaps(self, frame: pd.DataFrame, predictors: list[Predictor], with_missingness: bool = True) -> Gaps:
        regressions = [*self.covariates, *(self.missingness if with_missingness else [])]

        def arrays(filled: pd.DataFrame, strict: bool) -> tuple[Arrays, Array]:
            filled, allowed = self.with_cells(filled)
            return build([*predictors, *regressions], filled, strict), allowed

        return Gaps(self.columns, self.marked(frame), arrays)


def _level(level: object) -> str:
    return f"{level:g}" if isinstance(level, float) else str(level)


@dataclass(frozen=True)
class Gaps:
    """A table with gaps, and the means to evaluate every design at candidate values for them."""

    columns: list[Column]
    frame: pd.DataFrame
    build: Callable[[pd.DataFrame, bool], tuple[Arrays, Array]]

    @property
    def missing(self) -> Array:
        return self.frame[[column.name for column in self.columns]].isna().to_numpy()

    def filled(self, rows: Array, working: Array) -> pd.DataFrame:
        """The given rows, with each gap taken from `working`, which has one column per modelled column."""
        frame = self.frame.iloc[rows].copy()
        for at, column in enumerate(self.columns):
            values, gaps = frame[column.name].array.copy(), frame[column.name].isna().to_numpy()
            if gaps.any():
                values[gaps] = column.natural(working[gaps, at])
                frame[column.name] = values
        return frame

    def arrays(self, rows: Array, working: Array) -> tuple[Arrays, Array]:
        """Every design at the candidates, and whether each candidate is possible."""
        arrays, possible = self.build(self.filled(rows, working), False)
        for values in arrays.values():
            undefined = ~np.isfinite(values)
            if undefined.any():
                possible = possible & ~undefined.reshape(len(rows), -1).any(axis=1)
                values[undefined] = 0
        return arrays, possible
