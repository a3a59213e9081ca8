"""The mixture cure model."""

from __future__ import annotations

from dataclasses import dataclass, replace
from numbers import Real
from typing import Never, Self, Unpack

import numpy as np

from sm_cure._types import (
    BaselineName,
    Column,
    Data,
    Design,
    EvalEnv,
    LinkName,
    MissingRule,
    TailName,
    TiesName,
)
from sm_cure.combinations import Feature
from sm_cure.design.covariates import CovariateModels, MissingnessModels
from sm_cure.design.life.matching import LifeTableMatch
from sm_cure.design.study import Submodel
from sm_cure.design.table import Table
from sm_cure.estimation.problem import Problem
from sm_cure.exceptions import choose
from sm_cure.likelihood.piecewise import Piecewise
from sm_cure.likelihood.spline import Spline
from sm_cure.likelihood.structures import LINKS, Mixture, Transformed
from sm_cure.models.assembly import assemble
from sm_cure.models.options import MixtureOptions
from sm_cure.models.regularized import RegularizableModel
from sm_cure.models.specification import (
    Source,
    WithCovariateModels,
    caller_scope,
    random_features,
)
from sm_cure.results.fitted import CureResults
from sm_cure.results.posterior import BayesResults


@dataclass(frozen=True, kw_only=True)
class MixtureSpecification(WithCovariateModels):
    """The fields are the arguments of `CureMixture.from_formula`."""

    model_name = "CureMixture"

    cure: str | bool | None = None
    link: LinkName = "logit"
    tail: TailName | None = None
    cure_threshold: float | None = None
    ties: TiesName = "breslow"

    def submodels(self) -> dict[str, Submodel]:
        latency = self.latency_submodel(self.side("latency", self.latency))
        if self.cure is False:
            self.refuse_unused_side({"latency": self.latency}, [latency.side])
            return {"latency": latency}
        incidence = Submodel(self.side("cure", self.cure))
        if self.specials("cure").frailties:
            raise ValueError(
                "frailty(...) multiplies a hazard, so cure= cannot have it. Write (1 | id) there."
            )
        self.refuse_unused_side({"cure": self.cure, "latency": self.latency}, [incidence.side, latency.side])
        return {"incidence": incidence, "latency": latency}

    def features(self) -> set[Feature]:
        submodels = self.submodels()
        found = {
            Feature.MIXTURE,
            *super().features(),
            *random_features([each.side for each in submodels.values()]),
        }
        if self.cure is False:
            found.add(Feature.NO_CURE)
        elif replace(submodels["latency"].side, strata=()).expressions():
            found.add(Feature.LATENCY)
        if self.cure_threshold is not None:
            found.add(Feature.THRESHOLD)
        return found

    def assemble(self, table: Table) -> Problem:
        link, threshold = choose("link", self.link, LINKS), self.cure_threshold
        tail = choose("tail", self.tail or "zero", ["zero", "exponential"])
        if self.tail is not None and self.baseline_class.has_density:
            raise ValueError("tail applies only to baseline='cox'; other baselines have tails of their own.")
        if threshold is not None and not (isinstance(threshold, Real) and 0 < float(threshold) < np.inf):
            raise ValueError(f"cure_threshold must be a positive time, not {threshold!r}.")
        if self.cure is not False:
            return assemble(
                self,
                self.study(table),
                Mixture(link),
                exponential_tail=tail == "exponential",
                threshold=float(threshold or np.inf),
            )
        for name, given in {"link": link != "logit", "tail": tail != "zero"}.items():
            if given:
                raise ValueError(f"{name} has no meaning with cure=False, where nobody is cured.")
        return assemble(self, self.study(table), Transformed())

    def facts(self, problem: Problem) -> dict[str, str]:
        facts = super().facts(problem)
        if self.cure is False:
            return facts | {"Cure": "none"}
        facts["Link"] = self.link
        if not self.baseline_class.has_density:
            facts["Tail"] = self.tail or "zero"
        if self.cure_threshold:
            facts["Cure threshold"] = f"{self.cure_threshold:g}"
        return facts


class CureMixture(RegularizableModel):
    """The mixture cure model, S(t) = 1 - pi + pi * Su(t).

    `pi`, the chance of being **uncured**, follows a binary regression (the incidence), and `Su`, the survival
    of the uncured, a proportional-hazards or accelerated-failure-time model (the latency). Under a Cox
    baseline it is the tail that identifies the two apart: by default, anyone event-free after the last event is cured.

    Most users want `CureMixture.from_formula`. This constructor takes arrays, and adds intercepts itself.

    Parameters
    ----------
    endog : array_like
        The times, or two columns: times and event flags.
    exog : array_like, optional
        The covariates of the latency, and by default of the incidence too. Unnamed columns become x1, x2
        and so on (z1, z2 in `exog_cure`). `predict` takes arrays like these, or a table with those names.
    status : array_like, optional
        The event flags.
    exog_cure : array_like, optional
        The covariates of the incidence.
    **options
        As in `from_formula`.

    Examples
    --------
    >>> from sm_cure import CureMixture, datasets
    >>> results = CureMixture.from_formula("Surv(time, status) ~ rx", datasets.load_colon()).fit()
    >>> results.converged
    True
    """

    _specification_class = MixtureSpecification
    _results_class, _posterior_class = CureResults, BayesResults

    def __init__(
        self,
        endog: Design,
        exog: Design | None = None,
        status: Design | None = None,
        exog_cure: Design | None = None,
        **options: Unpack[MixtureOptions],
    ) -> None:
        self._from_arrays(endog, status, {"exog": exog, "cure": exog_cure}, options)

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
        link: LinkName = "logit",
        tail: TailName | None = None,
        cure_threshold: float | None = None,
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
        formula : str
            `Surv(time, event) ~ terms`, `Surv(entry, time, event) ~ terms` or `Interval(lower, upper) ~ terms`.
            The terms are patsy's or R's, plus `offset(x)`, `strata(x)`, `cluster(id)`, the gamma `frailty(id)`,
            and the random terms `(1 | id)`, `(1 + x | id)`, `(1 + x || id)` and `ar1(order | id)`. With an entry
            time and no `id`, each row is a separate person who entered late.
        data : DataFrame, polars DataFrame or dict of arrays
            It is never changed.
        subset : array_like or str, optional
            A boolean mask, index labels, or a query such as `"age > 60"`.
        cure, latency : str, optional
            A submodel's own right side, such as `"~ trt + age"`; both default to the formula's.
            `cure=False` fits the latency model alone, with nobody cured.
        baseline : str, Piecewise or Spline
            `Spline(...)`, which takes `tvc(x, knots)` terms for effects that change with time; or
            "cox", `Piecewise(...)`, "exponential", "weibull" or "gompertz" (hazard ratios); or "weibull_aft",
            "lognormal", "loglogistic", "gamma" or "gengamma" (time ratios).
        shape : str, optional
            A regression for a parametric baseline's first shape parameter, such as `"~ trt"`, on the scale that
            `params` has it.
        link : {"logit", "probit", "cloglog"}
            The link for the chance of being uncured.
        tail : {"zero", "exponential"}, optional
            What a Cox baseline's survival does after the last event: fall to 0 (the default), or decay
            at its average rate.
        cure_threshold : float, optional
            Anyone event-free at this time is cured. A later event is an error.
        ties : {"breslow", "efron", "grouped"}
            What a Cox baseline makes of tied times. "grouped" is the exact likelihood of an event since the event
            time before. "efron" needs Cox's own model, and so `cure=False`.
        id : str, optional
            The column that says whose each row of `Surv(start, stop, event)` is. A person has one cure status,
            and latency covariates that may change from row to row. A first start above 0 is delayed entry.
        covariates : list or GeneralLocation, optional
            Models for covariates with gaps, such as `["depth ~ age", Covariate("nodes ~ age", "poisson")]`.
            Rows with those gaps are kept.
        missingness : list of str, optional
            Logistic models such as `"observed(depth) ~ depth + np.log(time)"`. A modelled covariate without
            one is missing at random.
        weights : str or array_like, optional
            Frequency weights: a row of weight 2 counts as two rows.
        background_hazard : str, array_like or LifeTableMatch, optional
            Each row's hazard from other causes at its exit time, or `LifeTable.match(...)`, which the fit keeps
            for its predictions. The model is then for the excess hazard.
        missing : {"drop", "raise"}
            What to do with rows that lack a value which no model covers.
        eval_env : int or dict
            Where to look up other names in the formulas: that many frames above the caller, or in a dict.

        Returns
        -------
        CureMixture
        """
        cls._refuse_unknown(unknown)
        specification = MixtureSpecification(
            formula=formula,
            cure=cure,
            latency=latency,
            baseline=baseline,
            shape=shape,
            link=link,
            tail=tail,
            cure_threshold=cure_threshold,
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
