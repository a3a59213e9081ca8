"""The joint model of a longitudinal marker and cure."""

from __future__ import annotations

from typing import Never, Self, Unpack

from sm_cure._types import (
    AssociationName,
    BaselineName,
    Column,
    Data,
    EvalEnv,
    MissingRule,
    TiesName,
    TransformName,
)
from sm_cure.likelihood.piecewise import Piecewise
from sm_cure.likelihood.spline import Spline
from sm_cure.likelihood.transforms import BoxCox, Logarithmic
from sm_cure.models.base import CureModel
from sm_cure.models.joint_specification import JointSpecification
from sm_cure.models.options import JointOptions
from sm_cure.models.specification import (
    Source,
    caller_scope,
)
from sm_cure.results.joint import JointResults
from sm_cure.results.posterior import BayesResults


class CureJoint(CureModel[JointResults, BayesResults]):
    """A linear mixed model for a marker, sharing its random effects with a promotion-time model.

    The marker is y(t) = x(t)'alpha + z(t)'b + error, and survival is S(t) = exp(-G(A(t))), where A(t) is the
    integral of exp(w(u)'beta + psi'b) dF(u) up to t (Kim, Zeng, Li and Spiegelman, 2013). A nonparametric F
    reaches 1 at the last event; `- 1` in the formula gives the paper's model without an intercept.

    The model needs two tables, so the constructor takes the arguments of `from_formula`.
    """

    _specification_class = JointSpecification
    _results_class, _posterior_class = JointResults, BayesResults

    def __init__(self, formula: str, data: Data, **options: Unpack[JointOptions]) -> None:
        model = self.from_formula(formula, data, **{"eval_env": 1, **options})  # type: ignore[arg-type]
        self._set_up(model.internals.specification, model.internals.table)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Data,
        subset: Column | None = None,
        *,
        longitudinal: str | None = None,
        visits: Data | None = None,
        time: str | None = None,
        association: AssociationName = "effects",
        time_varying: Data | None = None,
        cure: str | bool | None = None,
        latency: str | None = None,
        baseline: BaselineName | Piecewise | Spline = "cox",
        shape: str | None = None,
        transform: TransformName | Logarithmic | BoxCox = "hazards",
        ties: TiesName = "breslow",
        weights: Column | None = None,
        missing: MissingRule = "drop",
        eval_env: EvalEnv = 0,
        **unknown: Never,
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
        subset, cure, latency, baseline, shape, transform, ties, weights, missing, eval_env : optional
            As in `CurePromotionTime.from_formula`. `cure=False` gives the ordinary joint model.

        Returns
        -------
        CureJoint
        """
        cls._refuse_unknown(unknown)
        if longitudinal is None and visits is None and time_varying is not None:
            raise ValueError(
                "CureJoint needs a marker. For covariates that change without one, give CureMixture or "
                "CurePromotionTime a row for each stretch of time, as Surv(start, stop, event), and pass id=."
            )
        if longitudinal is None or visits is None or time is None:
            absent = "longitudinal" if longitudinal is None else "visits" if visits is None else "time"
            raise ValueError(f"CureJoint needs {absent}=.")
        specification = JointSpecification(
            formula=formula,
            longitudinal=longitudinal,
            time=time,
            association=association,
            cure=cure,
            latency=latency,
            baseline=baseline,
            shape=shape,
            transform=transform,
            ties=ties,
        )
        source = Source(
            data=data,
            scope=caller_scope(eval_env, 1),
            subset=subset,
            missing=missing,
            weights=weights,
            visits=visits,
            time_varying=time_varying,
        )
        return cls._from_source(specification, source)
