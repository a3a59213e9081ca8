"""The Kaplan-Meier and Nelson-Aalen estimates, with weights and delayed entry."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sm_cure._types import Array
from sm_cure.design.response import Outcome
from sm_cure.likelihood.steps import ROUNDING


@dataclass(frozen=True)
class KaplanMeier:
    """The weighted events and the number at risk at each event time. Intervals count at their midpoints."""

    times: Array
    events: Array
    at_risk: Array

    @classmethod
    def of(cls, outcome: Outcome) -> KaplanMeier:
        time, event = outcome.exact()
        times, where = np.unique(time[event], return_inverse=True)

        def not_before(values: Array) -> Array:
            passed = np.bincount(np.searchsorted(times, values, "right"), outcome.weights, len(times) + 1)
            return np.cumsum(passed[::-1])[-2::-1]

        events = np.bincount(where, outcome.weights[event], len(times))
        at_risk = not_before(time)
        if outcome.entry is not None:
            # Whoever enters at an event time, give or take rounding error, is not yet at risk.
            at_risk = at_risk - not_before(np.where(outcome.entry > 0, outcome.entry * ROUNDING, -1))
        return cls(times, events, np.maximum(at_risk, events))

    def _at(self, first: float, values: Array, time: Array) -> Array:
        return np.append(first, values)[np.searchsorted(self.times, time, "right")]

    def survival(self, time: Array) -> Array:
        return self._at(1, np.cumprod(1 - self.events / self.at_risk), time)

    def cumulative_hazard(self, time: Array) -> Array:
        return self._at(0, np.cumsum(self.events / self.at_risk), time)

    def log_variance(self, time: Array) -> Array:
        """Greenwood's variance of log survival."""
        with np.errstate(divide="ignore"):
            return self._at(0, np.cumsum(self.events / self.at_risk / (self.at_risk - self.events)), time)
