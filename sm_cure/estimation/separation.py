"""Planes that split the rows into the surely uncured and the surely cured.

As a mixture's incidence coefficients run to infinity in one direction, the rows on one side of a plane become
uncured for certain, and the rest cured. Every event must be on the first side, so the planes that matter touch
the convex hull of the events' covariates. Each such limit is a local supremum, which Newton's method cannot see
from afar, but whose height is cheap to estimate.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sm_cure._types import Array

_DIRECTIONS, _KEPT, _TRIALS, _ROUNDS = 400, 6, 30, 6
_TOUCHING = 1e-4


@dataclass(frozen=True)
class Plane:
    """`distance` is each row's signed distance, negative for the cured; `gain` is the sum of their gains."""

    distance: Array
    gain: float

    @property
    def cured(self) -> bytes:
        return (self.distance < 0).tobytes()


def best_planes(
    columns: Array, gains: Array, uncured: Array, shifts: bool, hint: Array, rng: np.random.Generator
) -> list[Plane]:
    """The planes that gain most, best first, by a random search that narrows around its best directions.

    Parameters
    ----------
    columns : ndarray
        Whitened covariates, (rows, dimensions).
    gains : ndarray
        What the log-likelihood gains if each row is cured, and not uncured.
    uncured : ndarray
        Marks the rows that must stay uncured.
    shifts : bool
        Whether the incidence has a free intercept. If not, the planes pass through the origin.
    hint : ndarray
        A direction to try beside the random ones.
    """
    size = columns.shape[1]
    anchors, others, other_gains = columns[uncured], columns[~uncured], gains[~uncured]

    def gained(directions: Array) -> Array:
        edge = (anchors @ directions.T).min(axis=0)
        if shifts:
            return other_gains @ (others @ directions.T < edge - _TOUCHING)
        return np.where(edge > -1e-9, other_gains @ (others @ directions.T < -_TOUCHING), -np.inf)

    def unit(vectors: Array) -> Array:
        return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)

    if size == 1:
        kept = np.array([[1.0], [-1.0]])
    else:
        directions = unit(rng.standard_normal((_DIRECTIONS, size)))
        if hint.any():
            directions[0] = unit(hint)
        scores = gained(directions)
        chosen: list[int] = []
        while len(chosen) < _KEPT and np.isfinite(scores.max()):
            chosen.append(int(np.argmax(scores)))
            scores[directions @ directions[chosen[-1]] > 0.9] = -np.inf  # the next must point elsewhere
        kept = directions[chosen]
        for width in 0.4 * 0.6 ** np.arange(_ROUNDS if chosen else 0):
            trials = unit(kept[:, None] + width * rng.standard_normal((len(kept), _TRIALS, size)))
            trials[:, 0] = kept
            best = gained(trials.reshape(-1, size)).reshape(len(kept), -1).argmax(axis=1)
            kept = trials[np.arange(len(kept)), best]

    planes = {}
    for direction, gain in zip(kept, gained(kept)):
        if gain > 0:
            distance = columns @ direction
            if shifts:  # halfway between the last row that is cured and the first that is not
                cured = distance < distance[uncured].min() - _TOUCHING
                distance = distance - (distance[cured].max() + distance[uncured].min()) / 2
            plane = Plane(distance, float(gain))
            planes[plane.cured] = plane
    return sorted(planes.values(), key=lambda plane: -plane.gain)
