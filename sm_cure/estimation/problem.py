"""A model on its data."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np

from sm_cure import combinations, limits
from sm_cure._types import Array
from sm_cure.combinations import Feature
from sm_cure.design.study import Sample, Study
from sm_cure.integration.integrals.nesting import first_levels
from sm_cure.integration.integrals.split import splits
from sm_cure.integration.likelihood import Likelihood
from sm_cure.integration.scenarios import MOST_OPEN
from sm_cure.likelihood.effects import CHAIN
from sm_cure.likelihood.rows import RowModel


@dataclass(frozen=True)
class Problem:
    """A model, with the rows that it is fitted to.

    Attributes
    ----------
    features : frozenset
        What the model and its data have, for the table of combinations.
    outlying : dict
        By design, the columns that `outliers.rescaled` has standardised by their bulk.
    """

    study: Study
    model: RowModel
    sample: Sample
    features: frozenset[Feature]
    outlying: dict[str, list[int]] = field(default_factory=dict)

    def resampled(self, sample: Sample) -> Problem:
        return replace(self, model=self.model.bound_to(sample.outcome), sample=sample)

    def require(self, *more: Feature, spelt: dict[Feature, str] | None = None) -> None:
        """Refuse `more` features, such as a way to fit, unless they go with this problem's."""
        combinations.require(self.features | set(more), spelt)

    def require_room(self) -> None:
        """Refuse to fit if the scores or the Hessian would be too large."""
        for predictor in self.study.predictors.values():
            if reason := predictor.matrix.needs_penalty:
                raise ValueError(f"{reason} Use fewer terms, or fit_regularized.")
        size = len(self.model.layout)
        limits.PARAMETERS.require(size, size, bytes_each=32)
        limits.SCORES.require(len(self.sample.outcome), size)

    def require_sampler(self, what: str) -> None:
        """Refuse `what`, which draws the unseen parts, unless the Gibbs sampler covers them."""
        self.require(Feature.SAMPLER, spelt={Feature.SAMPLER: what})
        if not (self.model.covariates or self.model.effects):
            raise ValueError(f"{what} needs covariates= or a random term: this model has nothing to sample.")

    def _dimensions(self) -> tuple[int, int, int]:
        """The number of shared effects, of factors that carry them, and of AR(1) terms."""
        shared = [effect for effect in self.model.effects if effect.axis != CHAIN]
        return (
            sum(e.size for e in shared),
            len({e.axis for e in shared}),
            len(self.model.effects) - len(shared),
        )

    def exact_applies(self) -> bool:
        effects, factors, chains = self._dimensions()
        nestable = effects <= 2 and factors <= 1 and chains == 1 if chains else effects <= 4 and factors <= 2
        return nestable or splits(self.model, self.sample)

    def reml_applies(self) -> bool:
        return bool(self.model.effects) and combinations.refusal(self.features | {Feature.REML}) is None

    def default_method(self) -> str:
        """Exact maximum likelihood, unless its integral is large and REML is at hand."""
        effects, factors, chains = self._dimensions()
        if chains:
            small = chains == 1 and effects <= 1 and len(self.sample.groups) == 1
        else:
            small = effects <= (3 if factors == 1 else 2) and len(self.sample.groups) <= 2
        return "ml" if small or not self.reml_applies() else "reml"

    def likelihood(self, levels: Mapping[str, int] | None = None, seed: int = 0) -> Likelihood:
        """The likelihood with the rules that `levels` names; by default, the plainest that are practical."""
        if not self.exact_applies():
            raise ValueError(
                "The exact likelihood covers up to four random effects on one or two nested factors, or one "
                "ar1(...) term with two other effects on one factor. A mixture whose patients have at most "
                f"{MOST_OPEN} censored rows each may have, in each submodel, two effects of the institution, and "
                "either two of the patient or an ar1(...) term. This model has more. "
                + (
                    "Use method='reml'."
                    if self.reml_applies()
                    else "method='reml' has no such limit, but needs "
                    "CureMixture with baseline='cox' and no covariates=."
                )
            )
        if not levels and self.features & {Feature.NESTED, Feature.AR1}:
            levels = first_levels(self.model, self.sample)
        return Likelihood(self.model, self.sample, levels, seed)

    def coarsest_likelihood(self, seed: int = 0) -> Likelihood:
        """The likelihood from which a maximisation starts."""
        return self.likelihood(first_levels(self.model, self.sample), seed)

    def in_table_order(self, values: Array) -> Array:
        """Per-row values of the sorted sample, in the order of the table."""
        return values[np.argsort(self.sample.order)]

    def in_people_order(self, values: Array) -> Array:
        """Per-person values of the sorted sample, in the order of `study.person_index`."""
        people, last = self.study.people, self.sample.by_person()[1]
        return (
            self.in_table_order(values)
            if people is None
            else values[np.argsort(people.codes[self.sample.order][last])]
        )

    def unit_positions(self) -> Array:
        """Where each of the sample's units stands among `study.units()`."""
        if self.model.marker is None and self.sample.levels:
            return next(iter(self.sample.levels.values()))
        people = self.study.people
        return (
            self.sample.order
            if people is None
            else people.codes[self.sample.order][self.sample.by_person()[1]]
        )


class HasProblem(Protocol):
    """Something that can be sent to a worker, which a `Problem` itself cannot."""

    problem: Problem
