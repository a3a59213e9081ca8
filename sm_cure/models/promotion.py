"""The promotion-time cure model."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Never, Self, Unpack

from sm_cure._types import (
    BaselineName,
    Column,
    Data,
    Design,
    EvalEnv,
    MissingRule,
    TiesName,
    TransformName,
)
from sm_cure.combinations import Feature
from sm_cure.design import formula as formulas
from sm_cure.design.covariates import CovariateModels, MissingnessModels
from sm_cure.design.life.matching import LifeTableMatch
from sm_cure.design.study import Study, Submodel
from sm_cure.design.table import Table
from sm_cure.estimation.problem import Problem
from sm_cure.likelihood.piecewise import Piecewise
from sm_cure.likelihood.spline import Spline
from sm_cure.likelihood.structures import PromotionTime, Transformed
from sm_cure.likelihood.transforms import HAZARDS, BoxCox, Logarithmic, as_transform
from sm_cure.models.assembly import assemble
from sm_cure.models.options import PromotionOptions
from sm_cure.models.regularized import RegularizableModel
from sm_cure.models.specification import (
    Source,
    Specification,
    WithCovariateModels,
    caller_scope,
    random_features,
)
from sm_cure.results.fitted import CureResults
from sm_cure.results.posterior import BayesResults


@dataclass(frozen=True, kw_only=True)
class PromotionPart(Specification):
    """The survival part that `CurePromotionTime` and `CureJoint` share."""

    cure: str | bool | None = None
    transform: TransformName | Logarithmic | BoxCox = "hazards"
    ties: TiesName = "breslow"

    def survival_submodels(self) -> dict[str, Submodel]:
        if self.cure is False:
            latency = self.side("latency", self.latency)
            self.refuse_unused_side({"latency": self.latency}, [latency])
            return {"latency": self.latency_submodel(latency)}
        incidence, latency = self.side("cure", self.cure), self.side("latency", self.latency, "1")
        self.refuse_unused_side({"cure": self.cure}, [incidence, latency])
        # A Cox baseline's F has no predictor, so there the hazard that a frailty multiplies is theta's.
        in_latency = self.baseline_class.has_density
        frailties = (self.specials("cure") if in_latency else self.specials()).frailties
        incidence = replace(incidence, random=incidence.random + frailties)
        return {"incidence": Submodel(incidence), "latency": self.latency_submodel(latency, in_latency)}

    def features(self) -> set[Feature]:
        submodels = self.survival_submodels()
        found = super().features() | random_features([each.side for each in submodels.values()])
        latency = submodels["latency"].side
        if self.cure is False:
            found.add(Feature.NO_CURE)
        elif replace(latency, strata=()).expressions() or not formulas.terms(latency.fixed):
            found.add(Feature.LATENCY)
        return found

    def assemble_on(self, study: Study) -> Problem:
        transform = as_transform(self.transform)
        if self.cure is False:
            return assemble(self, study, Transformed(transform))
        # A step function is itself F, and any other baseline gives F its hazard.
        return assemble(self, study, PromotionTime(transform, normalised=not self.baseline_class.has_density))

    def facts(self, problem: Problem) -> dict[str, str]:
        facts = super().facts(problem) | {"Transform": str(self.transform)}
        if self.cure is False:
            facts["Cure"] = "none"
        return facts


@dataclass(frozen=True, kw_only=True)
class PromotionSpecification(PromotionPart, WithCovariateModels):
    """The fields are the arguments of `CurePromotionTime.from_formula`."""

    model_name = "CurePromotionTime"

    def submodels(self) -> dict[str, Submodel]:
        return self.survival_submodels()

    def features(self) -> set[Feature]:
        # With neither a cure fraction nor a transform, the two classes fit one and the same model.
        plain = self.cure is False and as_transform(self.transform) == HAZARDS
        return super().features() | {Feature.MIXTURE if plain else Feature.PROMOTION}

    def assemble(self, table: Table) -> Problem:
        return self.assemble_on(self.study(table))


class CurePromotionTime(RegularizableModel):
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

    _specification_class = PromotionSpecification
    _results_class, _posterior_class = CureResults, BayesResults

    def __init__(
        self,
        endog: Design,
        exog: Design | None = None,
        status: Design | None = None,
        exog_latency: Design | None = None,
        **options: Unpack[PromotionOptions],
    ) -> None:
        self._from_arrays(endog, status, {"exog": exog, "latency": exog_latency}, options)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Data,
        subset: Column | None = None,
        *,
        cure: str | bool | None = None,
        latency: str | None = None,
        baseline: BaselineName | Piecewise | Spline = "cox",
        shape: str | None = None,
        transform: TransformName | Logarithmic | BoxCox = "hazards",
        ties: TiesName = "breslow",
        id: str | None = None,
        covariates: CovariateModels | None = None,
        missingness: MissingnessModels | None = None,
        weights: Column | None = None,
        background_hazard: Column | LifeTableMatch | None = None,
        missing: MissingRule = "drop",
        eval_env: EvalEnv = 0,
        **unknown: Never,
    ) -> Self:
        """Build the model from a formula.

        Parameters
        ----------
        formula, data, subset, baseline, shape, weights, background_hazard, missing, eval_env : optional
            As in `CureMixture.from_formula`.
        ties, id : optional
            As in `CureMixture.from_formula`. "efron" needs `transform="hazards"`. With `id`, the covariates of
            either theta or F may change from row to row.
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
        cls._refuse_unknown(unknown)
        specification = PromotionSpecification(
            formula=formula,
            cure=cure,
            latency=latency,
            baseline=baseline,
            shape=shape,
            transform=transform,
            ties=ties,
            id=id,
            covariates=covariates,
            missingness=missingness,
        )
        source = Source(
            data=data,
            scope=caller_scope(eval_env, 1),
            subset=subset,
            missing=missing,
            weights=weights,
            background_hazard=background_hazard,
        )
        return cls._from_source(specification, source)
