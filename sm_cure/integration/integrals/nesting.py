"""Which integrals a model needs, and in what order. A new kind of integral is added here."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TypeVar

from sm_cure.design.study import Sample
from sm_cure.integration.candidates import Candidates
from sm_cure.integration.integrals.base import Integral
from sm_cure.integration.integrals.chain import ChainIntegral
from sm_cure.integration.integrals.factor import FactorIntegral
from sm_cure.integration.integrals.gaps import GAPS, GapIntegral
from sm_cure.integration.integrals.path import TIME, PathIntegral
from sm_cure.integration.integrals.visits import VisitProduct
from sm_cure.likelihood.effects import CHAIN
from sm_cure.likelihood.rows import RowModel

Kind = TypeVar("Kind", bound=Integral)


def _earlier(previous: Mapping[str, Integral], axis: str, kind: type[Kind]) -> Kind | None:
    found = previous.get(axis)
    return found if isinstance(found, kind) else None


def over_clusters(
    model: RowModel, sample: Sample, levels: Mapping[str, int], previous: Mapping[str, Integral]
) -> list[Integral]:
    """The integrals that tie rows together, outermost first. Their nodes start where the `previous` ones are."""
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
        ChainIntegral(sample.groups[effect.factor.name], effect.angle, levels.get(CHAIN, 0))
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
        earlier, level = _earlier(previous, GAPS, GapIntegral), levels.get(GAPS, 0)
        candidates = Candidates(sample.gaps, level, seed, None if earlier is None else earlier.candidates)
        found.append(GapIntegral(model, candidates, level))
    if sample.timeline is not None:
        found.append(PathIntegral(model, sample, levels.get(TIME, 0)))
    return found
