"""The rows that are scored: whose status is known at a time, and the weights that make up for the others."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sm_cure._types import Array
from sm_cure.design.response import merge_ties
from sm_cure.likelihood.piecewise import ROUNDING


def tail_sums(values: Array) -> Array:
    """The sum from each position on, and a last 0."""
    return np.append(np.cumsum(values[::-1])[::-1], 0.0)


@dataclass(frozen=True)
class Status:
    """What is known at one time. Cases have had the event by then, and controls are known not to have had it.

    Attributes
    ----------
    case, control : ndarray
        Each row's inverse chance of having been seen as such, or 0.
    passed : int
        How many distinct times a control has stayed uncensored through.
    """

    case: Array
    control: Array
    passed: int


class FollowUp:
    """Right-censored rows in order of time, with G, the Kaplan-Meier curve of their censoring.

    At a tie, events come before censoring. Rows of weight 0 are left out.

    Attributes
    ----------
    order : ndarray
        Each row's position in what was given.
    step : ndarray
        Each row's position among the distinct `times`.
    inverse_chance : ndarray
        1 / G just before each of those.
    """

    def __init__(self, time: Array, event: Array, weights: Array) -> None:
        counted = np.flatnonzero(weights)
        self.order = counted[np.argsort(time[counted])]
        self.time = merge_ties(time[self.order])
        self.event, self.weights = event[self.order], weights[self.order]
        self.total = float(self.weights.sum())
        fresh = np.diff(self.time, prepend=-1) > 0
        self.times, self.step = self.time[fresh], np.cumsum(fresh) - 1
        self._censored = np.bincount(self.step, self.weights * ~self.event)
        self._later = tail_sums(np.bincount(self.step, self.weights))[1:]
        self.inverse_chance = np.append(1, np.cumprod(1 + self._censored[:-1] / self._later[:-1]))

    def steps_to(self, time: float) -> int:
        """The number of distinct times up to this one, which must lie within follow-up and after some event."""
        if time > self.times[-1] * ROUNDING:
            raise ValueError(f"The time {time:g} is beyond follow-up, which ends at {self.times[-1]:g}.")
        steps, first = int(np.searchsorted(self.times, time * ROUNDING, "right")), self.event.argmax()
        if self.step[first] >= steps:
            raise ValueError(
                f"There are no cases by time {time:g}: the first event is at {self.time[first]:g}."
            )
        return steps

    def status(self, time: float) -> Status:
        passed = self.steps_to(time)
        is_case, is_control = self.event & (self.step < passed), self.step >= passed
        if passed == len(
            self.times
        ):  # a study that closes at this very time has seen its survivors through it
            passed -= 1
            is_control = ~self.event & (self.step == passed)
        if not is_control.any():
            raise ValueError(
                f"There are no controls at time {time:g}: nobody is still event-free and followed."
            )
        return Status(
            is_case * self.inverse_chance[self.step], is_control * self.inverse_chance[passed], passed
        )

    def influence(self, status: Status, terms: Array) -> Array:
        """The derivative of `weights @ terms` in each row's weight, where the terms hold the status's 1 / G.

        With c(s) censored at s and Y(s) left after it, -log G(t) is the sum up to t of log(1 + c / Y). So a row adds
        1 / Y at its own censoring, and takes off c / (Y (Y + c)) wherever it could have been censored.
        """
        passed = status.passed
        censored, later = self._censored[:passed], self._later[:passed]
        # The terms whose 1 / G includes the censoring at each time are those of the rows that outlast it.
        affected = tail_sums(np.bincount(self.step, self.weights * terms))[1 : passed + 1] / later
        taken = np.append(0, np.cumsum(affected * censored / (later + censored)))
        own = np.append(affected, 0)[np.minimum(self.step, passed)] * ~self.event
        return terms + own - taken[np.minimum(self.step + ~self.event, passed)]
