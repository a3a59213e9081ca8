"""The times at which a step baseline jumps."""

from __future__ import annotations

import numpy as np

from sm_cure._types import Array
from sm_cure.design.response import Outcome


class Steps:
    """One jump at each distinct event time, where there are `counts` events.

    If `normalised`, the jumps add up to 1. With an `exponential_tail`, the cumulative hazard goes on after the last
    one in proportion to time.
    """

    def __init__(self, outcome: Outcome, normalised: bool, exponential_tail: bool) -> None:
        self.times, where = np.unique(outcome.time[outcome.event], return_inverse=True)
        self.counts = np.bincount(where, outcome.weights[outcome.event])
        self.normalised, self.exponential_tail = normalised, exponential_tail
        self._reached = self.times / (1 + 1e-12)

    def position(self, time: Array) -> Array:
        """The number of event times up to and including `time`."""
        return np.searchsorted(self._reached, time, "right")

    def stretch(self, time: Array) -> Array | float:
        """What the tail multiplies the last cumulative hazard by."""
        return np.maximum(time / self.times[-1], 1) if self.exponential_tail else 1.0

    def at_risk(self, time: Array, values: Array) -> Array:
        """The sum of `values` over the rows still followed at each event time."""
        return np.cumsum(np.bincount(self.position(time), values, len(self.times) + 1)[::-1])[-2::-1]

    def allowed(self, jumps: Array) -> Array:
        """The jumps, scaled to add up to 1 if they must."""
        return jumps / jumps.sum() if self.normalised else jumps
