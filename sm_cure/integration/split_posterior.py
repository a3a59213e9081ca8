"""The posterior of a patient's effects when the two submodels are integrated separately (`integrals/split.py`).

A node's weight is the product of the institution's, the scenario's given that, and each side's given both. Arrays here
have six axes: rows, scenarios, the incidence's outer and inner nodes, and the latency's outer and inner nodes.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from sm_cure._types import Array, Arrays
from sm_cure.integration.derivatives import Scores
from sm_cure.integration.integrals.base import EffectsIntegral
from sm_cure.integration.integrals.split import SCENARIOS, OuterIntegral, SplitIntegral, SplitTree
from sm_cure.integration.parts import NodeSum


@dataclass(frozen=True)
class Factor:
    """A factor of the weights. With `places` = (chosen, loading), its log's gradient is loading * scores[chosen]."""

    chances: Array
    scores: Scores | None
    places: tuple[Array, Array]


def needs_scenarios(integrals: list[EffectsIntegral]) -> bool:
    return not all(isinstance(integral, OuterIntegral) for integral in integrals)


def _numbers(shape: tuple[int, ...]) -> Array:
    return np.arange(math.prod(shape)).reshape(shape)


def _across_sides(total: NodeSum, records: Array, gradient: bool) -> Factor:
    """The factor of a sum whose node axes are the two sides' outer ones. `records` is (rows, scenarios)."""
    chances, chosen = (
        part[records][:, :, :, None, :, None] for part in (total.posterior, _numbers(total.posterior.shape))
    )
    return Factor(chances, total.posterior_scores() if gradient else None, (chosen, np.ones(1)))


def _on_side(values: Array, side: int, shape: tuple[int, ...]) -> Array:
    """From (rows * scenarios, outer nodes, inner nodes, ...) to the six axes, where `shape` is the first two."""
    values = values.reshape(*(shape if len(values) > 1 else (1, 1)), *values.shape[1:])
    return np.expand_dims(values, (2, 3) if side else (4, 5))


def _institutions(
    split: SplitIntegral, tree: SplitTree, rows: Array, gradient: bool
) -> Iterator[tuple[str, Array, Factor]]:
    for at, side in enumerate(split.sides):
        if side.outer:
            groups = side.outer.groups[rows]
            points = _on_side(side.outer.nodes.points(groups)[0][:, :, None], at, (len(rows), 1))
            records = (groups - side.outer.groups[tree.rows.start])[:, None]
            yield side.outer.axis, points, _across_sides(tree.sums[side.outer.axis], records, gradient)


def conditionals(
    split: SplitIntegral,
    tree: SplitTree,
    rows: Array,
    integrals: list[EffectsIntegral],
    lag: Array,
    gradient: bool,
) -> tuple[Arrays, list[Factor]]:
    """The nodes of `integrals` by axis, with their dimensions last, and the factors of their joint weights."""
    values, factors = {}, []
    for axis, points, factor in _institutions(split, tree, rows, gradient):
        values[axis] = points
        factors.append(factor)
    if not needs_scenarios(integrals):
        return values, factors
    scenarios, patients = split.scenarios, split.patients[rows]
    first, stop = (np.searchsorted(scenarios.patient, patients, end)[:, None] for end in ("left", "right"))
    # A patient with fewer scenarios than the most repeats the last, and its copies share its weight.
    wanted = first + np.arange(scenarios.most)
    own = np.minimum(wanted, stop - 1)
    copies = np.where(own == stop - 1, first + scenarios.most - own, 1)
    factor = _across_sides(tree.sums[SCENARIOS], own - tree.scenarios.start, gradient)
    factors.append(Factor(factor.chances / copies[..., None, None, None, None], factor.scores, factor.places))
    records = (scenarios.starts[own] + (rows - np.searchsorted(split.patients, patients))[:, None]).ravel()
    for at, side in enumerate(split.sides):
        for integral in (integral for integral in side.inner if integral in integrals):
            found = integral.conditional(tree.sides[at], records, np.repeat(lag, scenarios.most), gradient)
            values[integral.axis] = _on_side(found.values, at, own.shape)
            chosen = loading = np.ones((1, 1, 1))
            size = len(side.model.layout)
            scores = found.scores and found.scores.widened(side.index(size), size)
            if found.scores is not None:
                chosen = _numbers(found.scores.dense.shape[:3])[found.records]
                loading = np.broadcast_to(found.loading, found.chances.shape)
            places = _on_side(chosen, at, own.shape), _on_side(loading, at, own.shape)
            factors.append(Factor(_on_side(found.chances, at, own.shape), scores, places))
    return values, factors
