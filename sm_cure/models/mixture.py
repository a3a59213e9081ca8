"""The mixture cure model."""

from __future__ import annotations

from numbers import Real
from typing import Any, Self

import numpy as np

from sm_cure.design.study import Submodel
from sm_cure.estimation.problem import Problem
from sm_cure.exceptions import choose
from sm_cure.likelihood.steps import Piecewise
from sm_cure.likelihood.structures import LINKS, Mixture, Transformed
from sm_cure.models.assembly import assemble, baseline_class
from sm_cure.models.base import CureModel
from sm_cure.models.options import Options, refuse_unused_side, side


class CureMixture(CureModel):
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
        and so on (z1, z2 in `exog_cure`), which is what `predict` then wants them called.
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

    def __init__(
        self, endog: Any, exog: Any = None, status: Any = None, exog_cure: Any = None, **options: Any
    ) -> None:
        self._from_arrays(endog, status, {"exog": exog, "cure": exog_cure}, options)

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
        link: str = "logit",
        tail: str | None = None,
        cure_threshold: float | None = None,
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
        formula : str
            `Surv(time, event) ~ terms`, `Surv(entry, time, event) ~ terms` or `Interval(lower, upper) ~ terms`.
            The terms are patsy's, plus `offset(x)` and the random terms `(1 | id)`, `(1 + x | id)`,
            `(1 + x || id)` and `ar1(order | id)`. With an entry time, each row is a separate person who
            entered late. Start-stop rows of one person are not independent people, and must not be
            passed that way; see `gap_times`.
        data : DataFrame, polars DataFrame or dict of arrays
            It is never changed.
        subset : array_like or str, optional
            A boolean mask, index labels, or a query such as `"age > 60"`.
        cure, latency : str, optional
            A submodel's own right side, such as `"~ trt + age"`; both default to the formula's.
            `cure=False` fits the latency model alone, with nobody cured.
        baseline : str or Piecewise
            "cox", `Piecewise(...)`, "exponential", "weibull" or "gompertz" (hazard ratios); or "weibull_aft",
            "lognormal", "loglogistic", "gamma" or "gengamma" (time ratios).
        link : {"logit", "probit", "cloglog"}
            The link for the chance of being uncured.
        tail : {"zero", "exponential"}, optional
            What a Cox baseline's survival does after the last event: fall to 0 (the default), or decay
            at its average rate.
        cure_threshold : float, optional
            Anyone event-free at this time is cured. A later event is an error.
        covariates : list or GeneralLocation, optional
            Models for covariates with gaps, such as `["depth ~ age", Covariate("nodes ~ age", "poisson")]`.
            Rows with those gaps are kept.
        missingness : list of str, optional
            Logistic models such as `"observed(depth) ~ depth + np.log(time)"`. A modelled covariate without
            one is missing at random.
        weights : str or array_like, optional
            Frequency weights: a row of weight 2 counts as two rows.
        background_hazard : str or array_like, optional
            Each row's hazard from other causes at its exit time. The model is then for the excess hazard.
        missing : {"drop", "raise"}
            What to do with rows that lack a value which no model covers.
        eval_env : int or dict
            Where to look up other names in the formulas: that many frames above the caller, or in a dict.

        Returns
        -------
        CureMixture
        """
        return cls._from_call(locals())

    @classmethod
    def _submodels(cls, options: Options) -> dict[str, Submodel]:
        latency = Submodel(side(options, "latency"), not baseline_class(options["baseline"]).has_intercept)
        if options["cure"] is False:
            refuse_unused_side(options, ["latency"], [latency.side])
            return {"latency": latency}
        incidence = Submodel(side(options, "cure"))
        refuse_unused_side(options, ["cure", "latency"], [incidence.side, latency.side])
        return {"incidence": incidence, "latency": latency}

    def _assemble(self) -> Problem:
        options, threshold = self._options, self._options["cure_threshold"]
        link, tail = (
            choose("link", options["link"], LINKS),
            choose("tail", options["tail"] or "zero", ["zero", "exponential"]),
        )
        if options["tail"] is not None and options["baseline"] != "cox":
            raise ValueError("tail applies only to baseline='cox'; other baselines have tails of their own.")
        if threshold is not None and not (isinstance(threshold, Real) and 0 < float(threshold) < np.inf):
            raise ValueError(f"cure_threshold must be a positive time, not {threshold!r}.")
        if options["cure"] is not False:
            return assemble(
                self._study(),
                Mixture(link),
                options["baseline"],
                tail=tail,
                threshold=float(threshold or np.inf),
            )
        for name, given in {
            "link": link != "logit",
            "tail": tail != "zero",
            "cure_threshold": threshold,
        }.items():
            if given:
                raise ValueError(f"{name} has no meaning with cure=False, where nobody is cured.")
        return assemble(self._study(), Transformed(), options["baseline"])

    def _facts(self) -> dict[str, Any]:
        options, facts = self._options, super()._facts()
        if options["cure"] is False:
            return facts | {"Cure": "none"}
        facts |= {"Link": options["link"]} | (
            {"Tail": options["tail"] or "zero"} if self._problem.model.cox else {}
        )
        return facts | (
            {"Cure threshold": f"{options['cure_threshold']:g}"} if options["cure_threshold"] else {}
        )
