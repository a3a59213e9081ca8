"""Who is under observation when. With delayed entry the risk set can start late, be thin, or empty."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from sm_cure._types import Array
from sm_cure.design.response import Outcome
from sm_cure.likelihood.piecewise import ROUNDING


def observed(outcome: Outcome) -> Outcome:
    """The rows without those that leave as they enter, and so were never at risk."""
    if outcome.entry is None:
        return outcome
    return outcome.take(outcome.event | (outcome.time > outcome.entry * ROUNDING))


def after(outcome: Outcome, start: float) -> Outcome:
    """The follow-up after `start` of those who are event-free then, for exact or right-censored times."""
    later = outcome.take(outcome.time > start)
    return replace(later, entry=np.maximum(later.starts(), start))


def person_time(outcome: Outcome, start: float, end: float = np.inf) -> Array:
    """Each row's weighted time at risk between `start` and `end`."""
    entry = start if outcome.entry is None else np.clip(outcome.entry, start, end)
    return outcome.weights * (np.clip(outcome.time, start, end) - entry)


def cell_of(time: Array, edges: Array) -> Array:
    """Which of a few cells, closed on the right, each time is in. The outer two are unbounded."""
    # For so few edges, counting is several times as fast as a binary search.
    return (time > edges[1:-1, None]).sum(axis=0, dtype=np.uint8).astype(int)


def cell_exposure(time: Array, weights: Array, edges: Array) -> Array:
    """The person-time between each pair of `edges`, of rows followed from the first edge to `time`."""
    cell, cells = cell_of(time, edges), len(edges) - 1
    leaving = np.bincount(cell, weights, cells)
    inside = np.bincount(cell, weights * (np.minimum(time, edges[-1]) - edges[cell]), cells)
    return inside + (leaving.sum() - np.cumsum(leaving)) * np.diff(edges)


@dataclass(frozen=True)
class RiskSet:
    """`sizes[k]` patients are at risk between `times[k]` and `times[k + 1]`."""

    times: Array
    sizes: Array

    @classmethod
    def of(cls, outcome: Outcome) -> RiskSet:
        times, where = np.unique(np.append(outcome.starts(), outcome.time), return_inverse=True)
        sizes = np.cumsum(np.bincount(where, np.append(outcome.weights, -outcome.weights)))[:-1]
        return cls(times, np.where(sizes < outcome.weights.min() / 2, 0, sizes))

    def reaches(self, size: float) -> tuple[float, float]:
        """The first and last times at which at least `size` are at risk."""
        enough = np.flatnonzero(self.sizes >= size * (1 - 1e-9))
        return float(self.times[enough[0]]), float(self.times[enough[-1] + 1])

    def gaps(self) -> list[tuple[float, float]]:
        """The stretches within follow-up in which nobody is at risk."""
        empty = np.flatnonzero((self.sizes == 0) & (self.times[1:] > self.times[:-1] * ROUNDING))
        return [(float(self.times[at]), float(self.times[at + 1])) for at in empty]
