"""What defines a model, apart from its data; and which rows of the data it is for."""

from __future__ import annotations

import sys
from collections import ChainMap
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, fields, replace
from typing import ClassVar, Self, get_args

import numpy as np

from sm_cure import combinations
from sm_cure._types import Column, Data, EvalEnv, MissingRule, Scope, TiesName
from sm_cure.combinations import Feature
from sm_cure.design import doubts, formula, frames, specials, study
from sm_cure.design.covariates import CovariateModels, MissingnessModels
from sm_cure.design.formula import RightSide
from sm_cure.design.language import names, scope, terms
from sm_cure.design.life.matching import LifeTableMatch
from sm_cure.design.specials import Specials
from sm_cure.design.study import Study, Submodel
from sm_cure.design.table import Table, column, read_table
from sm_cure.estimation.problem import Problem
from sm_cure.exceptions import Note, choose, listing
from sm_cure.likelihood.baselines import BASELINES, Baseline
from sm_cure.likelihood.cox import CoxBaseline
from sm_cure.likelihood.families import FAMILIES
from sm_cure.likelihood.piecewise import Piecewise, PiecewiseBaseline
from sm_cure.likelihood.spline import Spline


def caller_scope(eval_env: EvalEnv, depth: int) -> Scope:
    """The variables that `eval_env` stands for, where 0 means those `depth` frames above this one's caller."""
    if not isinstance(eval_env, int):
        return eval_env.namespace if hasattr(eval_env, "namespace") else eval_env
    if eval_env < 0:
        return {}
    frame = sys._getframe(depth + eval_env + 1)
    return ChainMap(dict(frame.f_locals), frame.f_globals)


def _ordinary_side(right: str) -> RightSide:
    return formula.right_side(specials.separate(right)[0])


def baseline_class(baseline: str | Piecewise | Spline) -> type[Baseline]:
    if isinstance(baseline, Piecewise):
        return PiecewiseBaseline
    if isinstance(baseline, Spline):
        return baseline.kind
    if isinstance(baseline, str) and baseline.lower() == "spline":
        raise ValueError("Write a spline baseline as Spline(3), imported from sm_cure.")
    if isinstance(baseline, str) and baseline.lower() == "piecewise":
        raise ValueError(
            "Write a piecewise baseline as Piecewise(5) or Piecewise([cuts]), imported from sm_cure."
        )
    # Importing a baseline's class registers its name.
    names: dict[str, type[Baseline]] = {CoxBaseline.name: CoxBaseline, **BASELINES}
    return names[choose("baseline", baseline, names)]


@dataclass(frozen=True, kw_only=True)
class Source:
    """The arguments of `from_formula` that bring data. They are read once, into a `Table`."""

    data: Data
    scope: Scope
    subset: Column | None = None
    missing: MissingRule = "drop"
    weights: Column | None = None
    background_hazard: Column | LifeTableMatch | None = None
    visits: Data | None = None
    time_varying: Data | None = None
    any_rank: bool = False


@dataclass(frozen=True, kw_only=True)
class Specification:
    """The other arguments of `from_formula`. A subclass's fields are the saved format.

    `model_name` is the class that it belongs to.
    """

    model_name: ClassVar[str]

    formula: str
    latency: str | None = None
    baseline: str | Piecewise | Spline
    shape: str | None = None

    def __post_init__(self) -> None:
        # The caller may go on to edit a list that was passed.
        for field in fields(self):
            value = getattr(self, field.name)
            if isinstance(value, list) or (isinstance(value, np.ndarray) and value.ndim == 1):
                object.__setattr__(self, field.name, tuple(value))

    def submodels(self) -> dict[str, Submodel]:
        """Each linear predictor's right side, by the name of its block of parameters."""
        raise NotImplementedError

    def features(self) -> set[Feature]:
        """The features that show without the data."""
        found, asked = {self.baseline_class.feature}, self.specials()
        present = {
            Feature.STRATA: asked.strata,
            Feature.CLUSTER: asked.clusters,
            Feature.SHAPE: self.shape is not None,
            Feature.TVC: asked.tvc,
            Feature.EFRON: self.tie_rule == "efron",
            Feature.GROUPED: self.tie_rule == "grouped",
        }
        return found | {feature for feature, is_present in present.items() if is_present}

    def assemble(self, table: Table) -> Problem:
        raise NotImplementedError

    def covariate_models(self) -> tuple[CovariateModels | None, MissingnessModels | None]:
        return None, None

    def facts(self, problem: Problem) -> dict[str, str]:
        """What the header of a summary says of the model."""
        facts = {"Outcome": self.outcome, "Baseline": problem.model.baseline.label}
        return facts if self.tie_rule == "breslow" else facts | {"Ties": self.tie_rule}

    @property
    def tie_rule(self) -> str:
        return choose("ties", getattr(self, "ties", "breslow"), get_args(TiesName))

    @property
    def cluster(self) -> str | None:
        """The expression in `cluster(...)`."""
        found = self.specials().clusters
        if len(found) > 1:
            raise ValueError(f"A model takes one cluster(...), not those of {listing(found)}.")
        return found[0] if found else None

    def specials(self, *arguments: str) -> Specials:
        """The strata, clusters and frailties in the formulas of some `arguments`; by default, in them all."""
        found = Specials()
        for name, text in self._right_sides().items():
            if name in arguments or not arguments:
                found |= specials.separate(formula.sides(text, name)[1])[1]
        return found

    @property
    def outcome(self) -> str:
        """The left side of the formula."""
        return formula.sides(self.formula)[0]

    @property
    def baseline_class(self) -> type[Baseline]:
        return baseline_class(self.baseline)

    def side(self, name: str, own: str | bool | None, default: str | None = None) -> RightSide:
        """The submodel's `own` formula if it has one, else `default`, else the main formula's right side.

        The `specials` are left out.
        """
        if own is None or own is True:
            return _ordinary_side(default or formula.sides(self.formula)[1])
        left, right = formula.sides(own, name)
        if left:
            raise ValueError(f"{name}={own!r} must have no left side; write '~ {right}'.")
        if name != "latency" and specials.separate(right)[1].strata:
            raise ValueError(
                f"strata(...) gives each level a baseline, and {name}= has none. Put it in the main formula; for a "
                "cure rate in each level too, make the column a factor here."
            )
        if name != "latency" and specials.separate(right)[1].tvc:
            raise ValueError(
                f"tvc(...) changes the baseline, and {name}= has none. Put it in the main formula."
            )
        return _ordinary_side(right)

    def latency_submodel(self, side: RightSide, with_frailties: bool = True) -> Submodel:
        """The latency, which takes the strata and frailties of the main formula as well as its own."""
        own, kind = self.specials("formula", "latency"), self.baseline_class
        random = side.random + (own.frailties if with_frailties else ())
        side = replace(side, strata=own.strata, random=random, tvc=own.tvc, shape=self._shape_terms())
        return Submodel(side, absorbed=bool(own.strata) or not kind.has_intercept, anchored=kind.anchored)

    def _shape_terms(self) -> str:
        if self.shape is None:
            return "1"
        left, right = formula.sides(self.shape, "shape")
        side = formula.right_side(right)
        if left or side.offsets or side.random or () not in formula.terms(side.fixed):
            raise ValueError(f"shape= takes fixed terms and an intercept, as in '~ trt', not {self.shape!r}.")
        return side.fixed

    def refuse_unused_side(self, users: dict[str, str | bool | None], used: list[RightSide]) -> None:
        """If every one of its `users` has a formula of its own, a term that only the main formula has would be lost."""
        if all(isinstance(own, str) for own in users.values()):
            main = _ordinary_side(formula.sides(self.formula)[1])
            lost = set(main.expressions()) - {code for own in used for code in own.expressions()}
            if lost:
                raise ValueError(
                    f"The formula's {listing(sorted(lost))} would be ignored, because {' and '.join(users)} "
                    "replace its right side. Add it to a submodel, or write '~ 1' there."
                )

    def _right_sides(self) -> dict[str, str]:
        """The formulas of the survival submodels, by their arguments."""
        given = {name: getattr(self, name, None) for name in ("formula", "cure", "latency", "membership")}
        return {name: text for name, text in given.items() if isinstance(text, str)}

    def _not_covariates(self) -> list[str]:
        """The expressions whose columns a dot leaves out."""
        sides = [_ordinary_side(formula.sides(text, name)[1]) for name, text in self._right_sides().items()]
        grouping = [code for side in sides for term in side.random for code in term.grouping]
        return [
            *formula.response_call(self.outcome)[1],
            *grouping,
            *self.specials().expressions(),
            *self._keys(),
        ]

    @property
    def person(self) -> str | None:
        """`id=`, as an expression."""
        column = getattr(self, "id", None)
        if column is not None and not isinstance(column, str):
            raise ValueError(f"id must be the name of a column, not a {type(column).__name__}.")
        return None if column is None else names.quoted(column)

    def _keys(self) -> list[str]:
        """The expressions that tie rows together without being in a submodel."""
        return [code for code in (self.person, self.cluster) if code is not None]

    def with_callers_functions(self, source: Source) -> Self:
        """The specification in which a function of the caller's that is named `strata`, say, makes a covariate."""
        own = [name for name in specials.NAMES if name in source.scope and callable(source.scope[name])]
        if not own:
            return self
        changes = {name: specials.as_ordinary_terms(text, own) for name, text in self._right_sides().items()}
        return replace(self, **changes)  # type: ignore[arg-type]

    def spelt_out(self, source: Source) -> Self:
        """The specification with the other columns of the data in place of each dot."""
        dotted = {name: text for name, text in self._right_sides().items() if formula.dots_in(text)}
        if not dotted:
            return self
        data = frames.as_frame(source.data)
        taken = {name for code in self._not_covariates() for name in names.columns_in(code, data.columns)}
        taken |= {name for name in (source.weights, source.background_hazard) if isinstance(name, str)}
        if isinstance(source.background_hazard, LifeTableMatch):  # age and sex are covariates too
            taken |= set(names.columns_in(source.background_hazard.date or "0", data.columns))
        others = [name for name in data.columns if name not in taken]
        changes = {name: formula.with_dots_replaced(text, others) for name, text in dotted.items()}
        for text in changes.values():  # subtracting a misspelt column would quietly leave it in
            expansion = terms.expand(_ordinary_side(formula.sides(text)[1]).fixed)
            used = {code for term in expansion.terms for code in term}
            scope.capture([code for code in expansion.mentioned if code not in used], [data], source.scope)
        return replace(self, **changes)  # type: ignore[arg-type]

    def doubts(self, table: Table, submodels: Iterable[Submodel]) -> list[Note]:
        """Warnings of terms that can be fitted, but were probably not meant."""
        sides, columns = [submodel.side for submodel in submodels], table.frame.columns
        fixed = [code for side in sides for code in formula.factors(side.fixed)]
        notes = doubts.factor_notes(fixed, table.frame, table.for_expressions())
        return doubts.formula_notes(self.outcome, sides, columns) + notes

    def read(self, source: Source) -> Table:
        """The rows and columns that the model uses."""
        combinations.require(self.features())
        if self.person is not None:
            column(frames.as_frame(source.data), self.id, "id")  # type: ignore[attr-defined]
        codes, modelled = study.expressions(self.submodels(), *self.covariate_models())
        table = read_table(
            source.data,
            self.outcome,
            [*codes, *self._keys()],
            source.scope,
            modelled=modelled,
            subset=source.subset,
            missing=source.missing,
            weights=source.weights,
            background_hazard=source.background_hazard,
        )
        table.any_rank = source.any_rank
        table.notes += self.doubts(table, self.submodels().values())
        return table

    def study(self, table: Table) -> Study:
        covariates, missingness = self.covariate_models()
        supports = {name: family.support for name, family in FAMILIES.items()}
        return Study(
            table,
            self.outcome,
            self.submodels(),
            covariates,
            missingness,
            supports,
            person=self.person,
            cluster=self.cluster,
        )


def random_features(sides: Sequence[RightSide]) -> set[Feature]:
    """The features that some submodels' random terms bring."""
    terms = [term for side in sides for term in side.random]
    present = {
        Feature.RANDOM: bool(terms),
        Feature.NESTED: len({term.factor for term in terms}) > 1,
        Feature.AR1: any(term.order for term in terms),
        Feature.GAMMA: any(term.kind == "gamma" for term in terms),
    }
    if present[Feature.GAMMA] and len(terms) > 1:
        raise ValueError(
            "frailty(...) cannot go with another random term. Beside others, write it as (1 | id)."
        )
    return {feature for feature, is_present in present.items() if is_present}


@dataclass(frozen=True, kw_only=True)
class WithCovariateModels(Specification):
    """A specification whose covariates may have gaps, or change from one of a person's rows to the next."""

    covariates: CovariateModels | None = None
    missingness: MissingnessModels | None = None
    id: str | None = None

    def covariate_models(self) -> tuple[CovariateModels | None, MissingnessModels | None]:
        return self.covariates, self.missingness
