"""Which integrals a model needs, and in what order. A new kind of integral is added here."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TypeVar

import numpy as np

from sm_cure.design.study import Sample
from sm_cure.integration.candidates import Candidates, has_sparse_rule
from sm_cure.integration.integrals.base import Integral
from sm_cure.integration.integrals.chain import ChainIntegral
from sm_cure.integration.integrals.factor import FactorIntegral, GammaIntegral
from sm_cure.integration.integrals.gaps import GAPS, SPARSE_GAPS, GapIntegral
from sm_cure.integration.integrals.path import TIME, PathIntegral
from sm_cure.integration.integrals.person import PersonIntegral
from sm_cure.integration.integrals.split import SplitIntegral, side_axis, splits
from sm_cure.integration.integrals.visits import VisitProduct
from sm_cure.likelihood.effects import CHAIN
from sm_cure.likelihood.rows import RowModel

Kind = TypeVar("Kind", bound=Integral)


def _earlier(previous: Mapping[str, Integral], axis: str, kind: type[Kind]) -> Kind | None:
    found = previous.get(axis)
    return found if isinstance(found, kind) else None


def first_levels(model: RowModel, sample: Sample) -> dict[str, int]:
    """The levels from which a fit starts, where those are not simply 0 for each factor."""
    if sample.gaps is not None and has_sparse_rule(sample.gaps):
        return {SPARSE_GAPS: 0}
    return {side_axis(effect): 0 for effect in model.effects} if splits(model, sample) else {}


def over_clusters(
    model: RowModel, sample: Sample, levels: Mapping[str, int], previous: Mapping[str, Integral]
) -> list[Integral]:
    """The integrals that tie rows together, outermost first. Their nodes start where the `previous` ones are.

    The axes named in `levels` say whether the two submodels' effects are integrated separately.
    """
    if any(side_axis(effect) in levels for effect in model.effects):
        return [SplitIntegral(model, sample, levels, previous)]
    for effect in (
        effect for effect in model.effects if effect.kind == "gamma"
    ):  # it has no other term beside it
        name, outcome = effect.axis, sample.outcome
        events = np.bincount(sample.groups[name], outcome.weights * outcome.exact()[1]).round()
        earlier = _earlier(previous, name, GammaIntegral)
        return [
            GammaIntegral(name, sample.groups[name], effect.index[0, 0], events, levels.get(name, 0), earlier)
        ]
    factors: list[FactorIntegral] = []
    for name, groups in sample.groups.items():
        if dimensions := sum(effect.size for effect in model.effects if effect.axis == name):
            factor = FactorIntegral(
                name,
                groups,
                dimensions=dimensions,
                level=levels.get(name, 0),
                outer=factors[-1] if factors else None,
                rows_are_groups=model.marker is not None,
                previous=_earlier(previous, name, FactorIntegral),
            )
            factors.append(factor)
    chains = [
        ChainIntegral(
            sample.groups[effect.factor.name], effect.angle, levels.get(CHAIN, 0), nested=bool(factors)
        )
        for effect in model.effects
        if effect.angle is not None
    ]
    return [*factors, *chains]


def within_rows(
    model: RowModel, sample: Sample, levels: Mapping[str, int], previous: Mapping[str, Integral], seed: int
) -> list[Integral]:
    """The integrals that each row has to itself, outermost first."""
    found: list[Integral] = []
    if sample.visits is not None and sample.visit_owner is not None:
        found.append(VisitProduct(model, sample.visits, sample.visit_owner))
    if sample.gaps is not None:
        axis = SPARSE_GAPS if SPARSE_GAPS in levels else GAPS
        earlier, level = _earlier(previous, axis, GapIntegral), levels.get(axis, 0)
        settled = None if earlier is None else earlier.candidates
        candidates = Candidates(sample.gaps, level, seed, settled, sparse=axis == SPARSE_GAPS)
        found.append(GapIntegral(model, candidates, level))
    if sample.timeline is not None:
        found.append(PathIntegral(model, sample, levels.get(TIME, 0)))
    if sample.outcome.continues is not None:
        found.append(PersonIntegral(model))
    return found
