"""The integral over time of an intensity whose predictor moves, as in the joint model."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from sm_cure._types import Array, Arrays
from sm_cure.design.response import Outcome
from sm_cure.design.timeline import Timeline
from sm_cure.integration.candidates import TooManyNodesError
from sm_cure.likelihood.baselines import Baseline
from sm_cure.likelihood.jet import Jet, where
from sm_cure.likelihood.rows import Nodes, RowModel
from sm_cure.likelihood.structures import Transformed
from sm_cure.likelihood.tape import Tape, column

LADDER = (6, 12, 24, 48)
MAX_MOMENTS = 5_000_000
MAX_EVENT_TIMES = 3000


@dataclass(frozen=True)
class Path:
    """Moments in time, sorted by subject and time, with the designs there.

    Under a Cox baseline a moment is an event time, `start` holds its number, and any `weight` is the share of it
    for which the subject is at risk. Otherwise it stands for the
    stretch from `start` to `time` if nothing moves within it, or is a quadrature node of positive `weight`.
    """

    owner: Array
    time: Array
    start: Array | None
    weight: Array | None
    arrays: Arrays

    def take(self, records: slice | Array, first_owner: int) -> Path:
        start, weight = (None if part is None else part[records] for part in (self.start, self.weight))
        arrays = {key: values[records] for key, values in self.arrays.items()}
        return Path(self.owner[records] - first_owner, self.time[records], start, weight, arrays)

    def _shares(self) -> Array | float:
        return 1.0 if self.weight is None else column(self.weight)

    def with_ties(self, baseline: Baseline, outcome: Outcome) -> Path:
        """The path of the likelihood. A grouped event's own moment is left out, and Efron's rule takes shares."""
        if baseline.ties == "breslow":
            return self
        assert self.start is not None
        tied = outcome.event[self.owner] & (self.time == outcome.time[self.owner])
        if baseline.ties == "grouped":
            return self.take(~tied, 0)
        times = baseline.steps.times
        first, last = np.searchsorted(times, self.time), np.searchsorted(times, self.time, "right")
        return replace(self, weight=np.where(tied, (last - self.start + 1) / (last - first), 1.0))

    def increments(self, model: RowModel, tape: Tape, nodes: Nodes) -> Jet:
        """What each moment adds to the accumulated intensity. The tape's steps are jumps, not their sums."""
        model = model.for_records(self.arrays)
        structure, time = model.structure, column(self.time)
        assert isinstance(structure, Transformed)
        xi, eta = model.predictors(tape, self.arrays, nodes)
        if not model.baseline.has_density:
            return (xi + eta).exp() * tape.step(column(self.start)) * self._shares()
        total, log_intensity = structure.intensity(xi, *model.baseline.curves(tape, time, eta))
        moving = None if self.weight is None else log_intensity.exp() * column(self.weight)
        if moving is not None and self.start is None:
            return moving
        still = total - structure.intensity(xi, *model.baseline.curves(tape, column(self.start), eta))[0]
        return still if moving is None else where(column(self.weight) > 0, moving, still)

    def is_log_linear(self, model: RowModel) -> bool:
        """Whether the log of each increment is linear in the subject's random effects."""
        if model.marker is None or not model.baseline.has_density:
            return model.marker is not None
        proportional = model.marker.target == "incidence" or (
            model.baseline.effect == "hazard" and not model.has_cure
        )
        return proportional and self.start is None

    def log_increments(self, model: RowModel, tape: Tape) -> Jet:
        """The logs of `increments` at effects of 0, if `is_log_linear`."""
        assert isinstance(model.structure, Transformed)
        xi, eta = model.predictors(tape, self.arrays, {})
        if not model.baseline.has_density:
            return xi + eta + (tape.step(column(self.start)).log() + np.log(self._shares()))
        curves = model.baseline.for_records(self.arrays).curves(tape, column(self.time), eta)
        return model.structure.intensity(xi, *curves)[1] + np.log(column(self.weight))


def _refuse_many(moments: int) -> None:
    if moments > MAX_MOMENTS:
        raise TooManyNodesError(
            f"The time-varying predictor is needed at {moments:,} subject-times, and the limit is {MAX_MOMENTS:,}. "
            "Use a Piecewise or parametric baseline, or round the event times."
        )


def lay_path(model: RowModel, timeline: Timeline, ends: Array, level: int, freeze: float = np.inf) -> Path:
    """The moments up to each subject's last time in `ends`, which has a column per time of interest.

    After `freeze`, terms in time itself keep the value that they had then.
    """
    subjects, last = np.arange(len(ends)), ends.max(axis=1)
    if not model.baseline.has_density:
        if model.baseline.n_jumps > MAX_EVENT_TIMES:
            raise TooManyNodesError(
                f"A time-varying predictor allows a Cox baseline {MAX_EVENT_TIMES} distinct event times, and there "
                f"are {model.baseline.n_jumps}. Use a Piecewise baseline, or round the event times."
            )
        counts = model.baseline.steps.position(last)
        _refuse_many(int(counts.sum()))
        owner = np.repeat(subjects, counts)
        number = np.arange(len(owner)) - (np.cumsum(counts) - counts)[owner]
        time = model.baseline.steps.times[number]
        return Path(owner, time, number + 1, None, timeline.arrays(owner, time))
    shared = np.append(model.baseline.cuts, freeze)
    marks = np.column_stack([ends, np.tile(shared, (len(ends), 1))])
    owner, time = np.repeat(subjects, marks.shape[1]), marks.ravel()
    if len(timeline.changes):
        owner, time = np.append(owner, timeline.owner), np.append(time, timeline.changes[timeline.time])
    inside = (time > 0) & (time <= last[owner])
    owner, time = np.unique(np.stack([owner[inside], time[inside]]), axis=1)
    owner = owner.astype(int)
    start = np.where(np.diff(owner, prepend=-1) != 0, 0.0, np.roll(time, 1))
    if not timeline.moving:
        return Path(owner, time, start, None, timeline.arrays(owner, time, freeze))
    late = start >= freeze
    owners, times, weight = _quadrature(owner[~late], start[~late], time[~late], LADDER[level])
    starts = np.append(times, start[late])
    owner, time, weight = (
        np.append(owners, owner[late]),
        np.append(times, time[late]),
        np.append(weight, 0 * time[late]),
    )
    order = np.lexsort([time, owner])
    arrays = timeline.arrays(owner[order], time[order], freeze)
    return Path(owner[order], time[order], starts[order] if late.any() else None, weight[order], arrays)


def _quadrature(owner: Array, start: Array, stop: Array, size: int) -> tuple[Array, Array, Array]:
    """Gauss-Legendre in log time on each stretch, except that one from 0 gets the tanh-sinh rule.

    A hazard may be infinite at time 0, and that rule does not mind.
    """
    first = start == 0
    _refuse_many(len(owner) * size + int(first.sum()) * 2 * size)
    nodes, weights = np.polynomial.legendre.leggauss(size)
    span = np.log(stop[~first] / start[~first])[:, None]
    later = start[~first, None] * np.exp(span * (nodes + 1) / 2)
    grid, step = np.linspace(-4, 2.8, 3 * size, retstep=True)
    share = special.expit(np.pi * np.sinh(grid))
    early = stop[first, None] * share
    early_weight = early * special.expit(-np.pi * np.sinh(grid)) * np.pi * np.cosh(grid) * step
    owners = np.append(np.repeat(owner[first], len(grid)), np.repeat(owner[~first], size))
    return owners, np.append(early, later), np.append(early_weight, later * span * weights / 2)
