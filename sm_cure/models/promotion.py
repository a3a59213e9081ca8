"""The promotion-time cure model."""

from __future__ import annotations

from typing import Any, Self

from sm_cure.design import formula as formulas
from sm_cure.design.study import Study, Submodel
from sm_cure.estimation.problem import Problem
from sm_cure.likelihood.steps import Piecewise
from sm_cure.likelihood.structures import PromotionTime, Transformed
from sm_cure.likelihood.transforms import BoxCox, Logarithmic, as_transform
from sm_cure.models.assembly import assemble, baseline_class
from sm_cure.models.base import CureModel
from sm_cure.models.options import Options, refuse_unused_side, side


class PromotionModel(CureModel):
    """The survival part that `CurePromotionTime` and `CureJoint` share."""

    @classmethod
    def _submodels(cls, options: Options) -> dict[str, Submodel]:
        absorbed = not baseline_class(options["baseline"]).has_intercept
        if options["cure"] is False:
            latency = side(options, "latency")
            refuse_unused_side(options, ["latency"], [latency])
            return {"latency": Submodel(latency, absorbed)}
        incidence, latency = side(options, "cure"), side(options, "latency", "1")
        refuse_unused_side(options, ["cure"], [incidence, latency])
        if options["baseline"] == "cox" and (latency.expressions() or not formulas.terms(latency.fixed)):
            raise ValueError(
                "latency= (the PHPH model) is not supported with baseline='cox'. Use Piecewise or a parametric one."
            )
        return {"incidence": Submodel(incidence), "latency": Submodel(latency, absorbed)}

    def _assemble_on(self, study: Study) -> Problem:
        transform, baseline = as_transform(self._options["transform"]), self._options["baseline"]
        cured = self._options["cure"] is not False
        return assemble(
            study, PromotionTime(transform, baseline == "cox") if cured else Transformed(transform), baseline
        )

    def _facts(self) -> dict[str, Any]:
        cure = {"Cure": "none"} if self._options["cure"] is False else {}
        return super()._facts() | {"Transform": self._options["transform"]} | cure


class CurePromotionTime(PromotionModel):
    """The promotion-time cure model, S(t) = exp(-G(theta * F(t))), with log theta linear in the covariates.

    The cure rate is exp(-G(theta)), so a positive coefficient means fewer cures. F is a distribution
    function. With `baseline="cox"` it is nonparametric and reaches 1 at the last event; the intercept is then
    the log of the total mass, and without an intercept that constraint binds.

    Most users want `CurePromotionTime.from_formula`. This constructor takes arrays, and adds intercepts itself.

    Parameters
    ----------
    endog : array_like
        The times, or two columns: times and event flags.
    exog : array_like, optional
        The covariates of log theta.
    status : array_like, optional
        The event flags.
    exog_latency : array_like, optional
        The covariates of F.
    **options
        As in `from_formula`.
    """

    def __init__(
        self, endog: Any, exog: Any = None, status: Any = None, exog_latency: Any = None, **options: Any
    ) -> None:
        self._from_arrays(endog, status, {"exog": exog, "latency": exog_latency}, options)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        subset: Any = None,
        *,
        cure: str | bool | None = None,
        latency: str | None = None,
        baseline: str | Piecewise = "cox",
        transform: str | Logarithmic | BoxCox = "hazards",
        covariates: Any = None,
        missingness: Any = None,
        weights: Any = None,
        background_hazard: Any = None,
        missing: str = "drop",
        eval_env: Any = 0,
        **unknown: Any,
    ) -> Self:
        """Build the model from a formula.

        Parameters
        ----------
        formula, data, subset, baseline, weights, background_hazard, missing, eval_env : optional
            As in `CureMixture.from_formula`.
        covariates, missingness : optional
            Likewise.
        cure : str or False, optional
            The right side for log theta; by default the formula's. `cure=False` fits S = exp(-G(H(t))) with
            the formula's right side in the latency.
        latency : str, optional
            Covariates of F, which give the PHPH model; by default none. Not for a Cox baseline.
        transform : {"hazards", "odds"}, Logarithmic or BoxCox
            The function G.

        Returns
        -------
        CurePromotionTime
        """
        return cls._from_call(locals())

    def _assemble(self) -> Problem:
        return self._assemble_on(self._study())
