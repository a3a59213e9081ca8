"""A study: the learnt designs of all submodels, and the arrays that they give on a set of rows."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from sm_cure._types import Array, Arrays, Data
from sm_cure.design import covariates as chains
from sm_cure.design import formula, frames, grouping
from sm_cure.design.covariates import CovariateModels, MissingnessModels
from sm_cure.design.incomplete import Gaps, Incomplete
from sm_cure.design.language import names
from sm_cure.design.language.expressions import ROW, Expression, evaluate, numbered, same
from sm_cure.design.life.backgrounds import Ageing
from sm_cure.design.matrices import Matrix
from sm_cure.design.new_rows import read_new
from sm_cure.design.people import People, follow_one_another, read_people, whole_follow_up
from sm_cure.design.predictors import Predictor, build, gaps_handled, warn_of_extrapolation
from sm_cure.design.response import Outcome, read_outcome
from sm_cure.design.strata import Strata
from sm_cure.design.table import Table
from sm_cure.design.timeline import Timeline


@dataclass(frozen=True)
class Submodel:
    """A right side, and whether a baseline plays its intercept. If `anchored`, it is 0 at the events' means."""

    side: formula.RightSide
    absorbed: bool = False
    anchored: bool = False


@dataclass(frozen=True)
class RandomPart:
    """A random term of one submodel, with the design of its effects."""

    submodel: str
    term: formula.RandomTerm
    predictor: Predictor
    factor: grouping.Factor


@dataclass(frozen=True)
class Sample:
    """Arrays for one fit, sorted so that each group's rows are adjacent.

    Attributes
    ----------
    order : ndarray
        The position in the study's table of each row.
    groups, levels : dict
        For each grouping factor, outermost first: each row's group, numbered from 0 in row order, and
        each group's position among the factor's levels.
    visits, visit_owner
        The joint model's marker arrays, and the row that each visit belongs to.
    """

    outcome: Outcome
    arrays: Arrays
    order: Array
    groups: dict[str, Array] = field(default_factory=dict)
    levels: dict[str, Array] = field(default_factory=dict)
    gaps: Gaps | None = None
    visits: Arrays | None = None
    visit_owner: Array | None = None
    timeline: Timeline | None = None

    def people(self) -> Array:
        """Each row's person, numbered from 0. A person's start-stop rows are adjacent, and in order of time."""
        continues = self.outcome.continues
        return np.arange(len(self.outcome)) if continues is None else np.cumsum(~continues) - 1

    def units(self) -> Array:
        """Each row's independent unit, numbered from 0."""
        return next(iter(self.groups.values())) if self.groups else self.people()

    def by_person(self) -> tuple[Outcome, Array | slice]:
        """The outcome with one row for each person, and their last rows."""
        if self.outcome.continues is None:
            return self.outcome, slice(None)
        opens = ~self.outcome.continues
        last = np.flatnonzero(np.roll(opens, -1))
        return whole_follow_up(self.outcome, np.flatnonzero(opens), last), last


def expressions(
    submodels: Mapping[str, Submodel],
    covariates: CovariateModels | None,
    missingness: MissingnessModels | None,
) -> tuple[list[str], list[str]]:
    """All the right-side expressions of a model, and the columns that have a covariate model."""
    chain = chains.covariate_chain(covariates)
    modelled = [link.column for link in chain]
    sides = [submodel.side for submodel in submodels.values()] + [link.side for link in chain]
    if any(map(chains.indicators_in, sides)):
        raise ValueError("observed(...) may appear only in missingness= formulas.")
    sides += [link.side for link in chains.missingness_chain(missingness, modelled)]
    return [
        *(code for side in sides for code in side.expressions()),
        *map(names.quoted, modelled),
    ], modelled


class Study:
    """The outcome, predictors, random terms and covariate models of one table.

    `person` is the expression that says whose each start-stop row is, and `cluster` that of `cluster(...)`.
    """

    def __init__(
        self,
        table: Table,
        left: str,
        submodels: Mapping[str, Submodel],
        covariates: CovariateModels | None = None,
        missingness: MissingnessModels | None = None,
        supports: Mapping[str, str] | None = None,
        *,
        person: str | None = None,
        cluster: str | None = None,
    ) -> None:
        self.table, self.frame = table, numbered(table.frame)
        self.namespace = table.for_expressions([link.column for link in chains.covariate_chain(covariates)])
        self.response = formula.response_call(left)
        self.outcome = read_outcome(*self.response, self.frame, self.namespace, table.one_two)
        self._matrices: dict[Hashable, Matrix] = {}
        self.incomplete = self._incomplete(submodels, covariates, missingness, supports or {})
        stratifying = submodels["latency"].side.strata
        self.strata = Strata(stratifying, self.frame, self.namespace) if stratifying else None
        self.cluster = (
            None if cluster is None else grouping.read_factor((cluster,), self.frame, self.namespace)
        )
        self.predictors = {
            key: self._predictor(
                key,
                submodel.side.fixed,
                submodel.side.offsets,
                absorbed=submodel.absorbed,
                may_be_wide=True,
                any_rank=table.any_rank,
            )
            for key, submodel in submodels.items()
        }
        self.predictors["latency"] = self._with_baseline_terms(
            self.predictors["latency"], submodels["latency"]
        )
        terms = [(key, term) for key, submodel in submodels.items() for term in submodel.side.random]
        self.factors = grouping.nested_factors([term for _, term in terms], self.frame, self.namespace)
        factors = {factor.name: factor for factor in self.factors}
        self.random = [
            RandomPart(
                key, term, self._predictor(f"{key}|{at}", term.effects, centred=False), factors[term.label]
            )
            for at, (key, term) in enumerate(terms)
        ]
        self.position = self._chain_position()
        self.people = self._people(person)
        self.outcome = replace(
            self.outcome,
            stratum=None if self.strata is None else self.strata.codes,
            continues=None if self.people is None else self.people.continues,
        )
        self.ageing = self._ageing()
        if table.life_table is not None and self.ageing is not None:
            rates = table.life_table.at_exit(self.ageing, self.outcome.time, self.frame.index)
            self.outcome = replace(self.outcome, background=rates)

    def _ageing(self) -> Ageing | None:
        """Each row's place in the life table, if there is one."""
        match, index = self.table.life_table, self.frame.index
        if match is None:
            return None
        found = match.patients(lambda code: evaluate(code, self.frame, self.namespace), index)
        if self.people is not None:
            self.people.require(
                self.people.changes(found.places),
                index,
                "The match to the life table changes",
                "Give each of a person's rows the age and the date at time 0, not at its own start.",
            )
        return found

    def _people(self, person: str | None) -> People | None:
        """Without `person`, rows that follow one another within a random factor are one person's, as in coxph."""
        if person is not None:
            if self.response[0] != "Surv" or len(self.response[1]) != 3:
                raise ValueError(
                    "id= needs start-stop rows, Surv(start, stop, event). For a robust covariance, add "
                    f"cluster({person}) to the formula; for a shared effect, (1 | {person}) or frailty({person})."
                )
            factor = grouping.read_factor((person,), self.frame, self.namespace)
        elif self.factors and self.outcome.entry is not None:
            factor = self.factors[-1]
            if not follow_one_another(factor, self.outcome):
                return None
        else:
            return None
        return read_people(factor, self.outcome, self.frame.index)

    @property
    def person_index(self) -> pd.Index:
        """The people's labels: their rows', or with start-stop rows their ids."""
        return self.frame.index if self.people is None else self.people.levels.rename(self.people.name)

    @property
    def outcome_by_person(self) -> Outcome:
        """The outcome, with a person's start-stop rows made one. It ends with their first event, if those recur."""
        people, outcome = self.people, self.outcome
        if people is None:
            return outcome
        events = np.flatnonzero(outcome.event)[np.argsort(outcome.time[outcome.event])]
        (who, earliest), last = np.unique(people.codes[events], return_index=True), people.last.copy()
        last[who] = events[earliest]
        return whole_follow_up(outcome, people.first, last)

    def _learning_frame(self, key: str) -> pd.DataFrame:
        return self.frame

    def _predictor(self, key: str, fixed: str, offsets: tuple[str, ...] = (), **options: bool) -> Predictor:
        frame = self._learning_frame(key)
        title, absorbed = (
            key.split("|")[0] + (" random-effects" if "|" in key else ""),
            options.pop("absorbed", False),
        )
        signature = (fixed, id(frame), *options.items())
        matrix = self._matrices.get(signature)
        if absorbed and matrix is not None and matrix.intercept:
            matrix = matrix.without_intercept(title)
        elif absorbed:
            matrix = Matrix(title, fixed, frame, self.namespace, absorbed=True, **options)
        elif matrix is None:
            matrix = self._matrices[signature] = Matrix(title, fixed, frame, self.namespace, **options)
        return Predictor(key, matrix, offsets)

    def _with_baseline_terms(self, latency: Predictor, submodel: Submodel) -> Predictor:
        side, matrix, frame = submodel.side, latency.matrix, self._learning_frame("latency")

        def slopes(title: str, fixed: str) -> Matrix:
            return Matrix(title, fixed, frame, self.namespace, absorbed=True)

        if submodel.anchored:  # a joint model's frame begins with its subjects, at their exits
            weights = np.zeros(len(frame))
            weights[: len(self.outcome)] = self.outcome.weights * self.outcome.exact()[1]
            matrix = matrix.anchored_at(weights)
        shape = slopes("shape", side.shape) if formula.factors(side.shape) else None
        tvc = [(term, slopes("tvc", term.code)) for term in side.tvc]
        return Predictor(latency.key, matrix, side.offsets, self.strata, shape, tvc)

    def _incomplete(
        self,
        submodels: Mapping[str, Submodel],
        covariates: CovariateModels | None,
        missingness: MissingnessModels | None,
        supports: Mapping[str, str],
    ) -> Incomplete | None:
        chain = chains.covariate_chain(covariates)
        if not chain:
            return None
        codes, modelled = expressions(submodels, covariates, missingness)
        outcome = {name for code in self.response[1] for name in names.columns_in(code, self.frame.columns)}
        grouped = [code for each in submodels.values() for term in each.side.random for code in term.grouping]
        for code in [*self.response[1], *grouped, *submodels["latency"].side.strata]:
            for name in {*names.columns_in(code, self.frame.columns)} & {*modelled}:
                raise ValueError(
                    f"{name!r} is part of the outcome, of a grouping or of the strata, so covariates= cannot model it."
                )
        for link in chain:
            used = {
                name
                for code in link.side.expressions()
                for name in names.columns_in(code, self.frame.columns)
            }
            for name in used & outcome:
                raise ValueError(
                    f"The model for {link.column!r} is circular: it uses {name!r}, which is part of the outcome. "
                    "The likelihood already lets the outcome inform the missing values."
                )
        links = chains.missingness_chain(missingness, modelled)
        return Incomplete(covariates, chain, links, self.frame, self.namespace, codes, supports)

    def _chain_position(self) -> Array | None:
        chained = {(part.term.order, part.factor.name): part for part in self.random if part.term.order}
        if len(chained) > 1:
            raise ValueError("All ar1(...) terms must have the same order and the same grouping factor.")
        for (order, _), part in chained.items():
            if part.factor is not self.factors[-1]:
                raise ValueError(f"ar1(...) must be on the innermost factor, {self.factors[-1].name!r}.")
            return grouping.chain_positions(order or "", part.factor, self.frame, self.namespace)
        return None

    def all_predictors(self) -> list[Predictor]:
        return [*self.predictors.values(), *(part.predictor for part in self.random)]

    @property
    def n_columns(self) -> int:
        """The number of columns in the submodels' fixed designs."""
        return sum(len(predictor.matrix.names) for predictor in self.predictors.values())

    def settable(self) -> list[str]:
        """The columns of the table that the survival submodels use."""
        return [name for predictor in self.all_predictors() for name in predictor.variables]

    def sample(
        self, rows: Array | None = None, copy: Array | None = None, weights: Array | None = None
    ) -> Sample:
        """Arrays for the given rows. Rows of one group count as separate groups if their `copy` differs."""
        rows = np.arange(len(self.frame)) if rows is None else rows
        codes = [factor.codes[rows] for factor in self.factors]
        keys = [*([] if copy is None else [copy]), *codes]
        if self.position is not None:
            keys.append(self.position[rows])
        if self.people is not None:
            person = self.people.codes[rows]
            if not codes:  # people in order of their exits, for the same reason as rows below
                keys.append(self.outcome.time[self.people.last][person])
            keys += [person, self.outcome.starts()[rows], self.outcome.time[rows]]
        if codes or self.people is not None:
            sort = np.lexsort(keys[::-1])
        else:  # sorting by time keeps each block of rows within a short stretch of a Cox baseline
            sort = np.argsort(self.outcome.time[rows])
            if self.strata is not None:
                sort = sort[np.argsort(self.strata.codes[rows][sort], kind="stable")]
        order = rows[sort]
        outcome = self.outcome.take(order)
        if weights is not None:
            outcome = replace(outcome, weights=weights[sort])
        groups, levels = {}, {}
        for factor, code in zip(self.factors, codes):
            fresh = np.diff(code[sort], prepend=-1) != 0
            if copy is not None:
                fresh |= np.diff(copy[sort], prepend=-1) != 0
            groups[factor.name], levels[factor.name] = np.cumsum(fresh) - 1, code[sort][fresh]
        return self._with_arrays(Sample(outcome, {}, order, groups, levels))

    def _with_arrays(self, sample: Sample) -> Sample:
        frame = self.frame.iloc[sample.order]
        if self.incomplete is None:
            return replace(sample, arrays=build(self.all_predictors(), frame))
        return replace(sample, gaps=self.incomplete.gaps(frame, self.all_predictors()))

    def units(self) -> tuple[Array, pd.Index]:
        """Each row's independent unit, and the units' labels."""
        if self.factors:
            return self.factors[0].codes, self.factors[0].levels
        if self.people is not None:
            return self.people.codes, self.people.levels
        return np.arange(len(self.frame)), self.frame.index

    def on_new_rows(self, code: str, new: pd.DataFrame) -> pd.Series:
        """An expression that is no term, such as a grouping factor or the entry, on rows that have its columns."""
        expression = Expression(code, self.frame, self.namespace)
        if expression.column is not None:
            return frames.select(new, expression.variables)[expression.column]
        used = expression.variables
        return pd.Series(expression(read_new(new, used, self.frame, self.namespace, may_lack=used)))

    def read_new(self, new: Data | None, predictors: list[Predictor]) -> pd.DataFrame:
        """Checked rows to predict for; the fitted rows if `new` is None."""
        if new is None:
            return self.frame
        variables = [name for predictor in predictors for name in predictor.variables]
        may_lack = gaps_handled(predictors)
        modelled = [] if self.incomplete is None else [column.name for column in self.incomplete.columns]
        may_lack |= {*modelled}
        frame = read_new(new, list(dict.fromkeys(variables)), self.frame, self.namespace, may_lack)
        warn_of_extrapolation(predictors, frame)
        if self.incomplete is not None and frame[frame.columns.intersection(modelled)].isna().any(axis=None):
            variables += [
                *modelled,
                *(n for part in self.incomplete.covariates for n in part.predictor.variables),
            ]
            frame = read_new(new, list(dict.fromkeys(variables)), self.frame, self.namespace, may_lack)
        return self.with_stored_parts(frame, new)

    def needs_whole_table(self) -> bool:
        """Whether two rows with the same values may differ in a term."""
        return any(each.needs_whole_table for part in self.all_predictors() for each in part.expressions)

    def with_stored_parts(self, frame: pd.DataFrame, source: Data) -> pd.DataFrame:
        """If `source` is some of the fitted rows, add their stored parts of terms whose columns have not been set."""
        if not isinstance(source, pd.DataFrame) or ROW not in source or not self.needs_whole_table():
            return frame
        fitted = self.frame.iloc[source[ROW].to_numpy()]
        for expression in (each for part in self.all_predictors() for each in part.expressions):
            stored = [name for name in expression.stored if name in fitted]
            if stored and all(
                name in frame and same(frame[name], fitted[name]) for name in expression.variables
            ):
                frame = frame.assign(**{name: fitted[name].array for name in stored})
        return frame
