"""The two baselines that follow the data: piecewise constant hazards, and Cox's step function."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sm_cure._types import Array
from sm_cure.design.matrices import Matrix
from sm_cure.design.response import Outcome
from sm_cure.exceptions import count
from sm_cure.likelihood.baselines import Baseline
from sm_cure.likelihood.jet import EXP_LIMIT, Jet
from sm_cure.likelihood.layout import Layout
from sm_cure.likelihood.tape import Slot, Tape

MAX_INTERVALS = 200
ROUNDING = 1 + 1e-11
"""A time within this factor of an event time or a cut is at it."""


@dataclass(frozen=True, init=False)
class Piecewise:
    """A baseline hazard that is constant on intervals.

    The intervals are closed on the right, and the last is unbounded. Each must hold an event.

    Parameters
    ----------
    cuts : int or sequence of float
        The interior cut points, or the number of intervals, which are then cut at quantiles of the
        event times.

    Examples
    --------
    >>> Piecewise([0.5, 1, 2.5])
    Piecewise(cuts=(0.5, 1.0, 2.5))
    """

    cuts: int | tuple[float, ...]

    def __init__(self, cuts: int | Sequence[float]) -> None:
        checked: Any
        if np.ndim(cuts) == 0:
            checked = intervals = count("The number of Piecewise intervals", cuts)
        else:
            checked = tuple(np.asarray(cuts, float).tolist())
            intervals = len(checked) + 1
            if not (np.isfinite(checked).all() and (np.diff([0, *checked]) > 0).all()):
                raise ValueError(
                    f"Piecewise cuts must be positive, finite and increasing, not {list(checked)}."
                )
        if intervals > MAX_INTERVALS:
            raise ValueError(
                f"Piecewise has {intervals} intervals; the limit is {MAX_INTERVALS}. Use baseline='cox'."
            )
        object.__setattr__(self, "cuts", checked)


def quantiles(values: Array, weights: Array, pieces: int) -> Array:
    """Interior quantiles, equal to NumPy's on rows repeated `weights` times."""
    order = np.argsort(values)
    values, reach = values[order], np.cumsum(weights[order] / min(weights.min(), 1))
    position = (reach[-1] - 1) * np.arange(1, pieces) / pieces
    below, above = (
        values[np.minimum(np.searchsorted(reach, np.floor(position) + k, "right"), len(values) - 1)]
        for k in (0, 1)
    )
    return below + (above - below) * (position % 1)


class PiecewiseBaseline(Baseline):
    """h = exp(eta) * hazard[j] on the j-th interval."""

    has_intercept, event_at_zero = False, True

    def __init__(self, outcome: Outcome, request: Piecewise) -> None:
        super().__init__(outcome)
        time, event = outcome.exact()
        if isinstance(request.cuts, int):
            self.cuts = quantiles(time[event], outcome.weights[event], request.cuts)
        else:
            self.cuts = np.array(request.cuts)
        self.edges = np.concatenate([[0], self.cuts, [np.inf]])
        events = np.bincount(self.interval(outcome.time[outcome.event]), minlength=len(self.cuts) + 1)
        for at, (low, high) in enumerate(zip(self.edges, self.edges[1:])):
            possible = outcome.upper is not None and np.any(
                np.isfinite(outcome.upper) & (outcome.upper > low) & (outcome.time < high)
            )
            if high == low or not (events[at] or possible):
                raise ValueError(
                    f"The Piecewise interval ({low:g}, {high:g}] holds no event, so its hazard cannot be "
                    "estimated. Use fewer intervals or other cuts."
                )

    def interval(self, time: Array) -> Array:
        return np.searchsorted(self.cuts * ROUNDING, time)

    def declare(self, layout: Layout, latency: Array, matrix: Matrix) -> None:
        names = [f"log_hazard_{at + 1}" for at in range(len(self.cuts) + 1)]
        self.index = layout.add("baseline", names, "log")
        layout.absorb(self.index, latency, matrix.centre)
        self.count_time_in(self.unit, layout, {})

    def count_time_in(self, unit: float, layout: Layout, constant: Mapping[int, float]) -> None:
        layout.shift[self.index] = -np.log(unit)

    def curves(self, tape: Tape, time: Array, eta: Jet) -> tuple[Jet, Jet]:
        log_rate = np.minimum(tape.x[self.index], EXP_LIMIT).reshape(len(self.index), -1) - np.log(self.unit)
        rate, interval, widths = np.exp(log_rate), self.interval(time), np.diff(self.edges)[:, None]
        before = np.cumsum(np.vstack([np.zeros(tape.width), rate[:-1] * widths[:-1]]), axis=0)
        exposure = inside = None
        if tape.order:
            exposure = (np.minimum(np.maximum(time.ravel() - self.edges[:-1, None], 0), widths) * rate).T
            inside = (interval.ravel() == np.arange(len(rate))[:, None]).astype(float).T
        own = interval * tape.width + np.arange(tape.width)
        value = before.take(own) + rate.take(own) * (time - self.edges[interval])
        cumulative = tape.variable(value, [Slot(self.index, exposure, curved=True)])
        log_hazard = tape.variable(log_rate.take(own), [Slot(self.index, inside)])
        return cumulative * eta.exp(), log_hazard + eta


class CoxBaseline(Baseline):
    """A cumulative hazard with a jump at each event time.

    The jumps are not among the parameters: the tape carries their running sums, and the log hazard
    returned here leaves out the jump itself. If `normalised`, they sum to 1 and form a distribution.
    """

    name, has_intercept, event_at_zero = "cox", False, True

    def __init__(self, outcome: Outcome, normalised: bool = False, exponential_tail: bool = False) -> None:
        super().__init__(outcome)
        self.times, where = np.unique(outcome.time[outcome.event], return_inverse=True)
        self.counts = np.bincount(where, outcome.weights[outcome.event])
        self.normalised, self.exponential_tail = normalised, exponential_tail
        self._reached = self.times / (1 + 1e-12)

    def declare(self, layout: Layout, latency: Array, matrix: Matrix) -> None:
        pass

    def position(self, time: Array) -> Array:
        """The number of event times up to and including `time`."""
        return np.searchsorted(self._reached, time, "right")

    def stretch(self, time: Array) -> Array | float:
        """What the tail multiplies the last cumulative hazard by."""
        return np.maximum(time / self.times[-1], 1) if self.exponential_tail else 1.0

    def curves(self, tape: Tape, time: Array, eta: Jet) -> tuple[Jet, Jet]:
        cumulative, eta = tape.step(self.position(time)), eta.capped()
        if self.exponential_tail:
            cumulative = cumulative * self.stretch(time)
        return cumulative * eta.exp(), eta

    def at_risk(self, time: Array, values: Array) -> Array:
        """The sum of `values` over the rows still followed at each event time."""
        return np.cumsum(np.bincount(self.position(time), values, len(self.times) + 1)[::-1])[-2::-1]
