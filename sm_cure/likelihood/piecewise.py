"""A baseline hazard that is constant on intervals."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from sm_cure import limits
from sm_cure._types import Array
from sm_cure.combinations import Feature
from sm_cure.design.columns import decimals
from sm_cure.design.matrices import Matrix
from sm_cure.design.quantiles import quantiles
from sm_cure.design.response import Outcome
from sm_cure.exceptions import count
from sm_cure.likelihood.baselines import Baseline, StepRules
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
        event times. Tied times can leave fewer: a cut that would close an interval without events is left out.

    Examples
    --------
    >>> Piecewise([0.5, 1, 2.5])
    Piecewise(cuts=(0.5, 1.0, 2.5))
    """

    cuts: int | tuple[float, ...]

    def __init__(self, cuts: int | Sequence[float]) -> None:
        is_count = not isinstance(cuts, range) and np.ndim(cuts) == 0
        intervals = count("The number of Piecewise intervals", cuts) if is_count else limits.length(cuts) + 1
        if intervals > MAX_INTERVALS:
            raise ValueError(
                f"Piecewise has {intervals} intervals; the limit is {MAX_INTERVALS}. Use baseline='cox'."
            )
        if is_count:
            object.__setattr__(self, "cuts", intervals)
            return
        checked = tuple(decimals(np.asarray(cuts)).tolist())
        if not (np.isfinite(checked).all() and (np.diff([0, *checked]) > 0).all()):
            raise ValueError(f"Piecewise cuts must be positive, finite and increasing, not {list(checked)}.")
        object.__setattr__(self, "cuts", checked)


class _Events:
    """Says which intervals hold an event. The exact times are sorted once, as there may be hundreds of intervals."""

    def __init__(self, outcome: Outcome) -> None:
        self.outcome, self.exact = outcome, np.sort(outcome.time[outcome.event])

    def any_in(self, low: float, high: float) -> bool:
        """Whether (low, high] has one, or may have an interval-censored one. The first interval includes 0."""
        time, upper = self.outcome.time, self.outcome.upper
        before, through = np.searchsorted(self.exact, [low * ROUNDING, high * ROUNDING], "right")
        exact = through > (before if low else 0)
        possible = upper is not None and np.any(np.isfinite(upper) & (upper > low) & (time < high))
        return bool(high > low and (exact or possible))

    def cuts_between(self, cuts: Array) -> Array:
        """The cuts that leave an event in every interval."""
        edges = [0.0]
        for cut in cuts:
            if self.any_in(edges[-1], cut) and self.any_in(cut, np.inf):
                edges.append(cut)
        return np.array(edges[1:])


class PiecewiseBaseline(Baseline):
    """h = exp(eta) * hazard[j] on the j-th interval."""

    has_intercept, event_at_zero = False, True
    feature, beyond = Feature.PIECEWISE, "last"

    @classmethod
    def build(cls, outcome: Outcome, request: object, rules: StepRules) -> Self:
        assert isinstance(request, Piecewise)
        return cls(outcome, request)

    @property
    def label(self) -> str:
        return f"piecewise ({len(self.cuts) + 1})"

    def __init__(self, outcome: Outcome, request: Piecewise) -> None:
        super().__init__(outcome)
        time, event = outcome.exact()
        events = _Events(outcome)
        if isinstance(request.cuts, int):
            self.cuts = events.cuts_between(quantiles(time[event], outcome.weights[event], request.cuts))
        else:
            self.cuts = np.array(request.cuts)
        self.edges = np.concatenate([[0], self.cuts, [np.inf]])
        for low, high in zip(self.edges, self.edges[1:]):
            if not events.any_in(low, high):
                raise ValueError(
                    f"The Piecewise interval ({low:g}, {high:g}] holds no event, so its hazard cannot be "
                    "estimated. Use fewer intervals or other cuts."
                )

    def interval(self, time: Array) -> Array:
        return np.searchsorted(self.cuts * ROUNDING, time)

    def declare(self, layout: Layout, latency: Array, matrix: Matrix) -> None:
        names = [f"log_hazard_{at + 1}{self.suffix}" for at in range(len(self.cuts) + 1)]
        self.index = self.level_index = layout.add("baseline", names, "log")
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
