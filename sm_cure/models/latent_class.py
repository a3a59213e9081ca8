"""The latent cure rate marker model."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Never, Self, Unpack, cast

import numpy as np

from sm_cure import limits
from sm_cure._types import (
    BaselineName,
    Column,
    Data,
    Design,
    EvalEnv,
    MissingRule,
    SamplerName,
    Seed,
)
from sm_cure.combinations import Feature
from sm_cure.design.life.matching import LifeTableMatch
from sm_cure.design.study import Submodel
from sm_cure.design.table import Table
from sm_cure.estimation.bayes.sampling import DRAWS, Sampling
from sm_cure.estimation.problem import Problem
from sm_cure.exceptions import UnknownArgumentError, count, issue, refuse_unknown
from sm_cure.inference.class_counts import Jumps, sample_class_counts
from sm_cure.likelihood.piecewise import Piecewise
from sm_cure.likelihood.spline import Spline
from sm_cure.likelihood.structures import PromotionTime
from sm_cure.models.assembly import assemble
from sm_cure.models.base import CureModel
from sm_cure.models.options import LatentClassOptions
from sm_cure.models.specification import (
    Source,
    Specification,
    caller_scope,
    random_features,
)
from sm_cure.priors import Priors
from sm_cure.results.base import FittedModel
from sm_cure.results.class_counts import ClassCountResults
from sm_cure.results.classes import LatentClassBayesResults, LatentClassResults
from sm_cure.results.interface import Found

MAX_CLASSES = limits.CLASS_COUNTS.most
_FIVE_INTERVALS = Piecewise(5)


@dataclass(frozen=True, kw_only=True)
class LatentClassSpecification(Specification):
    """The fields are the arguments of `CureLatentClass.from_formula`."""

    model_name = "CureLatentClass"

    membership: str | None = None
    n_classes: int | Sequence[int] = 2

    def submodels(self) -> dict[str, Submodel]:
        membership, latency = self.side("membership", self.membership), self.side("latency", self.latency)
        self.refuse_unused_side(
            {"membership": self.membership, "latency": self.latency}, [membership, latency]
        )
        if self.specials("membership").frailties:
            raise ValueError("frailty(...) is not supported by CureLatentClass.")
        if membership.offsets:
            raise ValueError("The membership model takes no offset. Put it in latency= alone.")
        return {"membership": Submodel(membership), "latency": self.latency_submodel(latency)}

    def features(self) -> set[Feature]:
        submodels = self.submodels()
        found = {
            Feature.CLASSES,
            *super().features(),
            *random_features([each.side for each in submodels.values()]),
        }
        if submodels["latency"].side.expressions():
            found.add(Feature.LATENCY)
        return found

    def counts(self) -> list[int]:
        """The numbers of classes that are allowed."""
        given = self.n_classes
        limits.CLASS_COUNTS.require(limits.length(given))
        numbers = cast(Sequence[int], given if np.ndim(given) else [given])
        counts = [count("n_classes", number) for number in numbers]
        if not counts or max(counts) > MAX_CLASSES or (np.diff(counts) != 1).any():
            raise ValueError(
                f"n_classes must be one number or a run of consecutive ones, up to {MAX_CLASSES}, not {given!r}."
            )
        return counts

    def assemble(self, table: Table) -> Problem:
        return assemble(self, self.study(table), PromotionTime(), n_classes=self.counts()[-1])

    def facts(self, problem: Problem) -> dict[str, str]:
        counts = self.counts()
        classes = f"{counts[0]} to {counts[-1]}" if len(counts) > 1 else str(counts[0])
        return super().facts(problem) | {"Classes": classes}


class CureLatentClass(CureModel[LatentClassResults, LatentClassBayesResults]):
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

    _specification_class = LatentClassSpecification
    _results_class, _posterior_class = LatentClassResults, LatentClassBayesResults

    def __init__(
        self,
        endog: Design,
        exog: Design | None = None,
        status: Design | None = None,
        exog_membership: Design | None = None,
        **options: Unpack[LatentClassOptions],
    ) -> None:
        self._from_arrays(endog, status, {"exog": exog, "membership": exog_membership}, options)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Data,
        subset: Column | None = None,
        *,
        membership: str | None = None,
        latency: str | None = None,
        n_classes: int | Sequence[int] = 2,
        baseline: BaselineName | Piecewise | Spline = _FIVE_INTERVALS,
        shape: str | None = None,
        weights: Column | None = None,
        background_hazard: Column | LifeTableMatch | None = None,
        missing: MissingRule = "drop",
        eval_env: EvalEnv = 0,
        **unknown: Never,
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
        baseline, shape : optional
            As in `CureMixture.from_formula`, but not Cox.

        Returns
        -------
        CureLatentClass
        """
        cls._refuse_unknown(unknown)
        specification = LatentClassSpecification(
            formula=formula,
            membership=membership,
            latency=latency,
            n_classes=n_classes,
            baseline=baseline,
            shape=shape,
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

    def _counts(self) -> list[int]:
        return cast(LatentClassSpecification, self.internals.specification).counts()

    def _results(self, found: Found) -> FittedModel:
        return ClassCountResults(self, found) if isinstance(found, Jumps) else super()._results(found)

    def _require_one_model(self) -> None:
        if len(self._counts()) > 1:
            raise ValueError(
                "A range of n_classes needs fit_bayes. Or fit each number, and use compare_models."
            )

    def fit_bayes(
        self,
        priors: Priors | None = None,
        draws: int = DRAWS,
        chains: int = 4,
        seed: Seed = None,
        *,
        sampler: SamplerName = "auto",
        tune: int | None = None,
        target_accept: float | None = None,
        prior_only: bool = False,
        n_jobs: int | None = None,
        progress: bool | None = None,
        jumps: int | None = None,
        **unknown: Never,
    ) -> LatentClassBayesResults:
        """Sample the posterior; see `CureMixture.fit_bayes` for the arguments.

        With a range of `n_classes`, each number is sampled, and reversible jumps between them give its
        posterior probability. If `draws` is not given, the fit goes on until the Monte Carlo error of those
        probabilities is under 0.0125, for up to eight more rounds.

        Parameters
        ----------
        priors : dict, optional
            May also hold `"n_classes": priors.TruncatedPoisson(mean)`; the default mean is 3.
        jumps : int, optional
            The jumps of each kind that each chain proposes from each number: 5,000, or up to 80,000 if `draws`
            is not given either.

        Returns
        -------
        LatentClassBayesResults or ClassCountResults
        """
        how = Sampling(
            draws=draws,
            chains=chains,
            sampler=sampler,
            tune=tune,
            target_accept=target_accept,
            prior_only=prior_only,
            n_jobs=n_jobs,
            progress=progress,
        )
        refuse_unknown(unknown, ["priors", "seed", "jumps", *vars(how)], "fit_bayes")
        if len(self._counts()) == 1:
            if jumps is not None:
                raise UnknownArgumentError("fit_bayes takes no argument 'jumps' unless n_classes is a range.")
            return super().fit_bayes(priors, seed=seed, **vars(how))
        models = [self.internals.changed(n_classes=number).internals for number in self._counts()]
        found = sample_class_counts(models, priors, how, seed, jumps)
        issue(found.notes)
        return ClassCountResults(self, found)
