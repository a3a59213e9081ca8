"""The joint model of a longitudinal marker and cure."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import pandas as pd

from sm_cure.design import formula as formulas
from sm_cure.design import frames
from sm_cure.design.study import Submodel
from sm_cure.design.table import Table, needed_columns, read_table
from sm_cure.design.visits import MARKER, JointStudy, add_long_tables, refuse_duplicates
from sm_cure.estimation.problem import Problem
from sm_cure.exceptions import choose
from sm_cure.likelihood.steps import Piecewise
from sm_cure.likelihood.transforms import BoxCox, Logarithmic
from sm_cure.models.assembly import baseline_class
from sm_cure.models.options import Options
from sm_cure.models.promotion import PromotionModel
from sm_cure.results.joint import JointResults
from sm_cure.results.posterior import BayesResults


class CureJoint(PromotionModel):
    """A linear mixed model for a marker, sharing its random effects with a promotion-time model.

    The marker is y(t) = x(t)'alpha + z(t)'b + error, and survival is S(t) = exp(-G(A(t))), where A(t) is the
    integral of exp(w(u)'beta + psi'b) dF(u) up to t (Kim, Zeng, Li and Spiegelman, 2013). A nonparametric F
    reaches 1 at the last event; `- 1` in the formula gives the paper's model without an intercept.

    The model needs two tables, so the constructor takes the arguments of `from_formula`.
    """

    _result_classes = JointResults, BayesResults

    def __init__(self, formula: str, data: Any, **options: Any) -> None:
        model = self.from_formula(formula, data, **{"eval_env": 1, **options})
        self._set_up(model._options, model._table)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        subset: Any = None,
        *,
        longitudinal: str | None = None,
        visits: Any = None,
        time: str | None = None,
        association: str = "effects",
        time_varying: Any = None,
        cure: str | bool | None = None,
        latency: str | None = None,
        baseline: str | Piecewise = "cox",
        transform: str | Logarithmic | BoxCox = "hazards",
        weights: Any = None,
        missing: str = "drop",
        eval_env: Any = 0,
        **unknown: Any,
    ) -> Self:
        """Build the model from a survival formula and a marker formula.

        Parameters
        ----------
        formula : str
            `Surv(time, event) ~ terms`, without random terms.
        data : DataFrame
            One row per subject. Subjects without visits still count.
        longitudinal : str
            The marker's model, such as `"y ~ t + trt + (1 + t | id)"`, with up to three random effects.
            Its grouping column links the tables. Columns that `visits` lacks are taken from `data`.
        visits : DataFrame
            One row per measurement, none after the subject's follow-up ends.
        time : str
            The column of `visits`, and of `time_varying`, that holds the time.
        association : {"effects", "trajectory"}
            The cure predictor gains the sum of psi_j * b_j, or of psi_j * b_j * z_j(t).
        time_varying : DataFrame, optional
            External covariates: the subject, the time, and the values that hold from just after that time
            until the next row. Each subject needs a row at time 0.
        subset, cure, latency, baseline, transform, weights, missing, eval_env : optional
            As in `CurePromotionTime.from_formula`. `cure=False` gives the ordinary joint model.

        Returns
        -------
        CureJoint
        """
        return cls._from_call(locals())

    @classmethod
    def _submodels(cls, options: Options) -> dict[str, Submodel]:
        submodels = super()._submodels(options)
        if any(submodel.side.random for submodel in submodels.values()):
            raise ValueError(
                "CureJoint takes random terms only in longitudinal=; the survival part shares those."
            )
        marker, right = formulas.sides(options["longitudinal"], "longitudinal")
        side = formulas.right_side(right)
        factors = {term.factor for term in side.random}
        if (
            not marker
            or len(factors) != 1
            or len(min(factors)) != 1
            or any(term.order for term in side.random)
        ):
            raise ValueError(
                "longitudinal= needs the marker on the left and random terms on one grouping column, without "
                f"ar1(...), as in 'y ~ t + (1 + t | id)'; not {options['longitudinal']!r}."
            )
        return {**submodels, MARKER: Submodel(side)}

    @classmethod
    def _read(cls, options: Options, arguments: dict[str, Any], scope: Mapping[str, Any]) -> Table:
        for name in ("longitudinal", "visits", "time"):
            if arguments[name] is None:
                raise ValueError(f"CureJoint needs {name}=.")
        submodels, subjects = cls._submodels(options), frames.as_frame(arguments["data"])
        long = {
            name: frames.as_frame(arguments[name], name)
            for name in ("visits", "time_varying")
            if arguments[name] is not None
        }
        marker = submodels.pop(MARKER).side
        group = marker.random[0].factor[0]
        key = next(iter(formulas.columns_in(group, subjects)), group)
        if group.replace('"', "'") not in (key, f"Q({key!r})"):
            raise ValueError(f"The grouping factor must be a plain column of both tables, not {group!r}.")
        refuse_duplicates(subjects, key)
        survival = [code for submodel in submodels.values() for code in submodel.side.expressions()]
        own = [formulas.sides(options["longitudinal"])[0], *marker.expressions()]
        changing = {*long.get("time_varying", ()), *({options["time"]} - {*subjects})} - {key}
        namespace = formulas.capture(survival, [*subjects, *changing], scope)
        namespace |= formulas.capture(own, [*subjects, *changing, *long["visits"]], scope)
        lengths = [(len(frame),) for frame in (subjects, *long.values())]
        for name, value in namespace.items():
            if isinstance(value, pd.Series | pd.DataFrame | np.ndarray) and np.shape(value)[:1] in lengths:
                raise ValueError(
                    f"The formulas use {name!r}, which is in none of the tables. Add it to one as a column."
                )
        left = formulas.sides(options["formula"])[0]
        outcome = {
            name for code in formulas.response_call(left)[1] for name in formulas.columns_in(code, subjects)
        }
        # A column is read from the first that has it of: the visits (for the marker), the changes, the subjects.
        names = [
            name for code in survival for name in formulas.columns_in(code, subjects) if name not in changing
        ]
        names += [
            n
            for code in own
            for n in formulas.columns_in(code, subjects)
            if n not in (*changing, *long["visits"])
        ]
        if options["time"] in outcome and options["time"] in names:
            raise ValueError(
                f"{options['time']!r} is both the event time and the visit time, so a formula cannot use it."
            )
        selection = {name: arguments[name] for name in ("subset", "missing", "weights")}
        filled = {*names} - {key, *outcome, *needed_columns([*survival, *own], subjects)[1]}
        columns = list(map(formulas.quoted, [key, *names]))
        table = read_table(subjects, left, columns, scope, modelled=filled, **selection)
        table.namespace |= namespace
        codes = {"visits": own, "time_varying": [*survival, *own]}
        add_long_tables(
            table,
            key,
            options["time"],
            {name: (long[name], codes[name]) for name in long},
            arguments["missing"],
        )
        return table

    def _assemble(self) -> Problem:
        options = self._options
        trajectory = choose("association", options["association"], ["effects", "trajectory"]) == "trajectory"
        left, marker = formulas.sides(options["formula"])[0], formulas.sides(options["longitudinal"])[0]
        study = JointStudy(self._table, left, self._submodels(options), marker, options["time"], trajectory)
        effects = sum(len(part.predictor.matrix.names) for part in study.random)
        if effects > 3:
            raise ValueError(f"longitudinal= has {effects} random effects, and the limit is 3.")
        if (
            options["cure"] is False
            and study.time_varying
            and baseline_class(options["baseline"]).effect == "time"
        ):
            raise ValueError(
                f"With cure=False, a time-varying predictor needs proportional hazards, not {options['baseline']!r}."
            )
        if options["cure"] is not False and set(study.predictors["latency"].variables) & study.moving_columns:
            raise ValueError("latency= cannot use a time-varying covariate; put it in the cure predictor.")
        return self._assemble_on(study)

    def _facts(self) -> dict[str, Any]:
        marker = formulas.sides(self._options["longitudinal"])[0]
        return super()._facts() | {"Marker": marker, "Association": self._options["association"]}
