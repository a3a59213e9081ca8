"""The latent cure rate marker model."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from sm_cure.design.study import Submodel
from sm_cure.estimation.problem import Problem
from sm_cure.exceptions import count, issue, refuse_unknown
from sm_cure.likelihood.steps import Piecewise
from sm_cure.likelihood.structures import PromotionTime
from sm_cure.models import record
from sm_cure.models.assembly import assemble, baseline_class
from sm_cure.models.base import CureModel
from sm_cure.models.options import Options, refuse_unused_side, side
from sm_cure.results.class_counts import ClassCountResults, Jumps, sample_class_counts
from sm_cure.results.classes import LatentClassBayesResults, LatentClassResults
from sm_cure.results.sampling import Sampling

record.register(Jumps)
MAX_CLASSES = 20
_FIVE_INTERVALS = Piecewise(5)


class CureLatentClass(CureModel):
    """Latent risk classes (Kim, Xi and Chen, 2009): S(t) = sum over k of p_k * exp(-theta_k * F(t)).

    Membership p_k is a multinomial logistic regression, and F has proportional hazards. The classes are
    identified by their order: class 1 has the highest cure rate, exp(-theta_1), and the last is the reference.

    Most users want `CureLatentClass.from_formula`. This constructor takes arrays, and adds intercepts itself.

    Parameters
    ----------
    endog : array_like
        The times, or two columns: times and event flags.
    exog : array_like, optional
        The covariates of the latency, and by default of the membership too.
    status : array_like, optional
        The event flags.
    exog_membership : array_like, optional
        The covariates of the membership.
    **options
        As in `from_formula`.
    """

    _result_classes = LatentClassResults, LatentClassBayesResults

    def __init__(
        self, endog: Any, exog: Any = None, status: Any = None, exog_membership: Any = None, **options: Any
    ) -> None:
        self._from_arrays(endog, status, {"exog": exog, "membership": exog_membership}, options)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        subset: Any = None,
        *,
        membership: str | None = None,
        latency: str | None = None,
        n_classes: int | Sequence[int] = 2,
        baseline: str | Piecewise = _FIVE_INTERVALS,
        weights: Any = None,
        background_hazard: Any = None,
        missing: str = "drop",
        eval_env: Any = 0,
        **unknown: Any,
    ) -> Self:
        """Build the model from a formula.

        Parameters
        ----------
        formula, data, subset, weights, background_hazard, missing, eval_env : optional
            As in `CureMixture.from_formula`, but without random terms.
        membership, latency : str, optional
            A submodel's own right side; both default to the formula's.
        n_classes : int or range
            The number of classes. A range, such as `range(1, 6)`, leaves it to `fit_bayes`.
        baseline : str or Piecewise
            Piecewise or parametric.

        Returns
        -------
        CureLatentClass
        """
        return cls._from_call(locals())

    @classmethod
    def _submodels(cls, options: Options) -> dict[str, Submodel]:
        if options["baseline"] == "cox":
            raise ValueError(
                "CureLatentClass does not support baseline='cox'. Use Piecewise(...) or a parametric one."
            )
        membership, latency = side(options, "membership"), side(options, "latency")
        refuse_unused_side(options, ["membership", "latency"], [membership, latency])
        if membership.random or latency.random:
            raise ValueError("CureLatentClass does not support random terms.")
        if membership.offsets:
            raise ValueError("The membership model takes no offset. Put it in latency= alone.")
        absorbed = not baseline_class(options["baseline"]).has_intercept
        return {"membership": Submodel(membership), "latency": Submodel(latency, absorbed)}

    def _counts(self) -> list[int]:
        given = self._options["n_classes"]
        counts = [count("n_classes", number) for number in (given if np.ndim(given) else [given])]
        if not counts or max(counts) > MAX_CLASSES or (np.diff(counts) != 1).any():
            raise ValueError(
                f"n_classes must be one number or a run of consecutive ones, up to {MAX_CLASSES}, not {given!r}."
            )
        return counts

    def _assemble(self) -> Problem:
        return assemble(
            self._study(), PromotionTime(), self._options["baseline"], n_classes=self._counts()[-1]
        )

    def _facts(self) -> dict[str, Any]:
        counts = self._counts()
        return super()._facts() | {
            "Classes": f"{counts[0]} to {counts[-1]}" if len(counts) > 1 else counts[0]
        }

    def _results(self, state: Any) -> Any:
        return ClassCountResults(self, state) if isinstance(state, Jumps) else super()._results(state)

    def _require_one_count(self) -> None:
        if len(self._counts()) > 1:
            raise ValueError(
                "A range of n_classes needs fit_bayes. Or fit each number, and use compare_models."
            )

    def _internal(self, params: Any, argument: str = "params") -> Any:
        self._require_one_count()
        return super()._internal(params, argument)

    def fit(self, *args: Any, **kwargs: Any) -> LatentClassResults:
        """Estimate the model from several seeded starts; see `CureMixture.fit` for the arguments."""
        self._require_one_count()
        return super().fit(*args, **kwargs)

    def fit_bayes(
        self, priors: Any = None, draws: int = 1000, chains: int = 4, seed: Any = None, **options: Any
    ) -> Any:
        """Sample the posterior; see `CureMixture.fit_bayes` for the arguments.

        With a range of `n_classes`, the number of classes is sampled too, by reversible jumps.

        Parameters
        ----------
        priors : dict, optional
            May also hold `"n_classes": priors.TruncatedPoisson(mean)`; the default mean is 3.
        jumps : int, optional
            The number of jumps proposed per chain (5,000).

        Returns
        -------
        LatentClassBayesResults or ClassCountResults
        """
        if len(self._counts()) == 1:
            return super().fit_bayes(priors, draws, chains, seed, **options)
        known = [field.name for field in dataclasses.fields(Sampling)]
        refuse_unknown(options, ["priors", "seed", "jumps", *known], "fit_bayes")
        models, jumps = (
            [self._with(n_classes=number) for number in self._counts()],
            options.pop("jumps", 5000),
        )
        state = sample_class_counts(models, priors, Sampling(draws, chains, **options), seed, jumps)
        issue(state.notes)
        return self._results(state)
