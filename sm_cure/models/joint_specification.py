"""The specification of a joint model, and the reading of its three tables."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import pandas as pd

from sm_cure import combinations
from sm_cure._types import (
    AssociationName,
    Scope,
)
from sm_cure.combinations import Feature
from sm_cure.design import formula as formulas
from sm_cure.design import frames
from sm_cure.design.formula import RightSide
from sm_cure.design.joint_study import MARKER, JointStudy
from sm_cure.design.language.names import column_named, columns_in, quoted
from sm_cure.design.language.scope import capture
from sm_cure.design.response import read_outcome
from sm_cure.design.study import Submodel
from sm_cure.design.table import Table, needed_columns, read_table
from sm_cure.design.visits import add_long_tables, codes_within, refuse_duplicates
from sm_cure.estimation.problem import Problem
from sm_cure.exceptions import choose
from sm_cure.models.assembly import data_features
from sm_cure.models.promotion import PromotionPart
from sm_cure.models.specification import (
    Source,
)


@dataclass(frozen=True, kw_only=True)
class JointSpecification(PromotionPart):
    """The fields are the arguments of `CureJoint.from_formula`."""

    model_name = "CureJoint"

    longitudinal: str
    time: str
    association: AssociationName = "effects"

    @property
    def marker(self) -> str:
        """The left side of the marker's formula."""
        return formulas.sides(self.longitudinal, "longitudinal")[0]

    def _marker_side(self) -> RightSide:
        side = formulas.right_side(formulas.sides(self.longitudinal, "longitudinal")[1])
        factors = {term.factor for term in side.random}
        one_column = len(factors) == 1 and len(min(factors)) == 1
        if not self.marker or not one_column or any(term.order for term in side.random):
            raise ValueError(
                "longitudinal= needs the marker on the left and random terms on one grouping column, without "
                f"ar1(...), as in 'y ~ t + (1 + t | id)'; not {self.longitudinal!r}."
            )
        return side

    def submodels(self) -> dict[str, Submodel]:
        return {**self.survival_submodels(), MARKER: Submodel(self._marker_side())}

    def features(self) -> set[Feature]:
        return super().features() | {Feature.JOINT}

    def _not_covariates(self) -> list[str]:
        return [*super()._not_covariates(), *self._marker_side().random[0].grouping]

    def _key(self, subjects: pd.DataFrame) -> str:
        """The column that links the tables."""
        group = self._marker_side().random[0].factor[0]
        key = column_named(group, subjects) or group
        if key not in subjects and columns_in(group, subjects):
            raise ValueError(f"The grouping factor must be a plain column of both tables, not {group!r}.")
        refuse_duplicates(subjects, key)
        return key

    def read(self, source: Source) -> Table:
        """A column is read from the first that has it of: the visits (for the marker), the changes, the subjects."""
        combinations.require(self.features())
        survival = [
            code for submodel in self.survival_submodels().values() for code in submodel.side.expressions()
        ]
        own, subjects = [self.marker, *self._marker_side().expressions()], frames.as_frame(source.data)
        given = {"visits": source.visits, "time_varying": source.time_varying}
        long = {name: frames.as_frame(data, name) for name, data in given.items() if data is not None}
        key = self._key(subjects)
        changing = {*long.get("time_varying", ()), *({self.time} - {*subjects})} - {key}
        at_baseline = [subjects, pd.DataFrame(columns=list(changing))]
        namespace = capture(survival, at_baseline, source.scope)
        namespace |= capture(own, [*at_baseline, long["visits"]], source.scope)
        _refuse_loose_columns(namespace, [subjects, *long.values()])
        outcome = _columns(formulas.response_call(self.outcome)[1], subjects, ())
        names = _columns(survival, subjects, changing) + _columns(own, subjects, {*changing, *long["visits"]})
        if self.time in outcome and self.time in names:
            raise ValueError(
                f"{self.time!r} is both the event time and the visit time, so a formula cannot use it."
            )
        everything = {*subjects, *changing, *long["visits"]}
        fixed_in_time = codes_within(survival, {*subjects} - changing, everything)
        required = needed_columns([*survival, *own], subjects)[1]
        table = read_table(
            subjects,
            self.outcome,
            [
                quoted(key),
                *fixed_in_time,
                *self._keys(),
                *codes_within(own, {*subjects} - changing - {*long["visits"]}, everything),
            ],
            source.scope,
            further={name: name in required for name in names},
            subset=source.subset,
            missing=source.missing,
            weights=source.weights,
        )
        table.namespace |= namespace
        table.notes += self.doubts(table, self.survival_submodels().values())
        codes = {"visits": own, "time_varying": [*survival, *own]}
        add_long_tables(
            table, key, self.time, {name: (long[name], codes[name]) for name in long}, source.missing
        )
        return table

    def assemble(self, table: Table) -> Problem:
        trajectory = choose("association", self.association, ["effects", "trajectory"]) == "trajectory"
        # First, because the visits are checked against exit times that only right-censored data have.
        outcome = read_outcome(
            *formulas.response_call(self.outcome), table.frame, table.for_expressions(), table.one_two
        )
        combinations.require(self.features() | data_features(table, outcome))
        study = JointStudy(
            table, self.outcome, self.submodels(), self.marker, self.time, trajectory, self.cluster
        )
        effects = sum(len(part.predictor.matrix.names) for part in study.random)
        if effects > 3:
            raise ValueError(f"longitudinal= has {effects} random effects, and the limit is 3.")
        if self.cure is False and study.time_varying and self.baseline_class.effect == "time":
            raise ValueError(
                f"With cure=False, a time-varying predictor needs proportional hazards, not {self.baseline!r}."
            )
        if self.cure is not False and set(study.predictors["latency"].variables) & study.moving_columns:
            raise ValueError("latency= cannot use a time-varying covariate; put it in the cure predictor.")
        return self.assemble_on(study)

    def facts(self, problem: Problem) -> dict[str, str]:
        return super().facts(problem) | {"Marker": self.marker, "Association": self.association}


def _columns(codes: list[str], table: pd.DataFrame, elsewhere: Collection[str]) -> list[str]:
    """The columns of `table` that the expressions read, unless they are found `elsewhere` first."""
    return [name for code in codes for name in columns_in(code, table) if name not in elsewhere]


def _refuse_loose_columns(namespace: Scope, tables: list[pd.DataFrame]) -> None:
    """With several tables, a vector of the caller's could belong to any of them."""
    lengths = [(len(table),) for table in tables]
    for name, value in namespace.items():
        if isinstance(value, pd.Series | pd.DataFrame | np.ndarray) and np.shape(value)[:1] in lengths:
            raise ValueError(
                f"The formulas use {name!r}, which is in none of the tables. Add it to one as a column."
            )
