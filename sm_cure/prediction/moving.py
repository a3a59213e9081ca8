"""Patients of a joint model whose predictor changes over time."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from sm_cure._types import Array, Arrays
from sm_cure.design.timeline import Timeline
from sm_cure.integration.leaves import take
from sm_cure.integration.objective import Point
from sm_cure.integration.parts import Term
from sm_cure.integration.paths import Path, lay_path
from sm_cure.integration.posterior import EffectNodes, in_cumulative_values
from sm_cure.likelihood.jet import Jet
from sm_cure.likelihood.rows import RowModel
from sm_cure.likelihood.structures import Transformed
from sm_cure.likelihood.tape import Tape, column
from sm_cure.likelihood.transforms import transformed
from sm_cure.prediction.averaging import Block, Kind
from sm_cure.prediction.chain_rule import Groups
from sm_cure.prediction.effects import Effects
from sm_cure.prediction.linearised import Gradient, finite
from sm_cure.prediction.patients import Patients

_FOR_EVER = 1e12
_SO_FAR, _IN_ALL, _NOW = range(3)
"""The channels: the intensity accumulated by each time, and for ever; and the log intensity at each time."""


@dataclass
class PathChannels:
    """One patient's channels, the first two of which are sums of increments along their path.

    Attributes
    ----------
    increments : Term or None
        With a record for each moment of the path; None if it has none.
    reached : dict
        For those two channels, the number of moments that count at each time.
    now : Term or None
        The log intensity, with a record for each time.
    """

    tape: Tape
    increments: Term | None
    reached: dict[int, Array]
    now: Term | None = None

    def gradient(self, jet: Jet, share: Array, groups: Groups) -> Gradient:
        times = share.shape[2]
        params = np.zeros((times, len(self.tape.x)))
        in_jumps = None if self.tape.steps is None else np.zeros((times, len(self.tape.steps) - 1))
        for channel, slope in jet.first.items():
            weighted = finite(share * slope)[0].T  # (times, nodes)
            if channel == _NOW and self.now is not None:
                params += np.sum(weighted[..., None] * finite(self.now.scores().dense[:, :, 0]), axis=1)
            elif self.increments is not None:
                reached, moments = (
                    np.broadcast_to(self.reached[channel], times),
                    np.arange(len(self.increments.value)),
                )
                marks, which = np.unique(reached, return_inverse=True)
                scores = self.increments.grouped_scores(
                    np.searchsorted(marks, moments, "right"), len(marks) + 1, 1.0
                )
                params += np.sum(
                    weighted[..., None] * finite(np.cumsum(scores.dense[:, :, 0], axis=0))[which], axis=1
                )
                if in_jumps is not None:  # a moment is an event time, in order
                    in_jumps[:, moments] += (weighted @ scores.entries()[0][:, :, 0].T) * (
                        moments < reached[:, None]
                    )
        return Gradient(
            params[None], None if in_jumps is None else in_cumulative_values(sparse.csr_array(in_jumps))
        )


class MovingPatients(Patients):
    """After `end`, the end of the study's follow-up, terms in time itself keep their last value."""

    def __init__(self, model: RowModel, timeline: Timeline, effects: Effects, end: float) -> None:
        assert isinstance(model.structure, Transformed)
        self.model, self.structure, self.timeline, self.end = model, model.structure, timeline, end
        self.size, self.effects, self.has_nodes = len(timeline.subjects), effects, effects.has_nodes
        if len(timeline.changes):
            # Among many patients, each change bends the average too little to need a panel of its own.
            changes = np.unique(timeline.changes[timeline.time])
            self.breaks = changes if len(changes) <= 60 else np.zeros(0)

    def refine(self) -> bool:
        return self.effects.refine()

    def moving_until(self, end: float) -> Patients:
        return MovingPatients(self.model, self.timeline, self.effects, end)

    def cells(self, point: Point) -> int:
        return self.effects.count(point) * (12 if self.model.baseline.has_density else 1)

    def blocks(self, point: Point, kind: Kind, times: Array, gradient: bool) -> Iterator[Block]:
        ends = np.broadcast_to(np.minimum(times, self.end * _FOR_EVER), (self.size, times.shape[1]))
        marks = ends
        if kind in ("cured", "waiting") and self.model.has_cure:
            marks = np.column_stack([ends, np.full(self.size, self.end * _FOR_EVER)])
        level = 2 if marks.shape[1] < 12 else 1  # many times cut the path into short stretches
        path = lay_path(self.model, self.timeline, marks, level, self.end)
        edges, nodes = np.searchsorted(path.owner, np.arange(self.size + 1)), None
        now = None
        if kind == "hazard":
            now = self.timeline.arrays(np.repeat(np.arange(self.size), ends.shape[1]), ends.ravel(), self.end)
        for patient in range(self.size):
            if patient % 50 == 0:
                nodes = self.effects.nodes(point, slice(patient, min(patient + 50, self.size)), gradient)
            assert nodes is not None
            own_times = slice(patient * ends.shape[1], (patient + 1) * ends.shape[1])
            yield self._block(
                Tape(point.x, None if point.jumps is None else np.append(0, point.jumps), int(gradient)),
                patient=patient,
                nodes=nodes.take(slice(patient % 50, patient % 50 + 1)),
                path=path.take(slice(edges[patient], edges[patient + 1]), patient),
                kind=kind,
                times=ends[patient],
                now=None if now is None else take(now, own_times),
            )

    def _block(
        self,
        tape: Tape,
        *,
        patient: int,
        nodes: EffectNodes,
        path: Path,
        kind: Kind,
        times: Array,
        now: Arrays | None,
    ) -> Block:
        model, structure, moments, width = self.model, self.structure, len(path.owner), len(nodes.edge)
        reached = {
            _SO_FAR: np.searchsorted(path.time, times * (1 + 1e-12), "right"),
            _IN_ALL: np.array([moments]),
        }
        channels, running = PathChannels(tape, None, reached), np.zeros((moments + 1, width))
        if moments:
            channels.increments = Term(path.increments(model, tape, _for_each(nodes, moments)), tape, moments)
            running[1:] = np.cumsum(channels.increments.value[:, :, 0], axis=0)
        so_far, in_all = (
            _variable(running[reached[channel]], channel, tape) for channel in (_SO_FAR, _IN_ALL)
        )
        log, log_hazard = structure.given_total(so_far, np.False_), None
        if kind == "cured":
            log = structure.given_total(in_all, np.False_) if model.has_cure else Jet(-np.inf)
        elif kind == "waiting" and model.has_cure:
            log = structure.log_waiting_given(so_far, (in_all - so_far).log())
        elif now is not None:
            own = Tape(tape.x, order=tape.order)
            xi, eta = model.predictors(own, now, _for_each(nodes, len(times)))
            intensity = structure.intensity(
                xi, *model.baseline.for_records(now).curves(own, column(times), eta)
            )[1]
            channels.now = Term(intensity, own, len(times))
            log_hazard = (
                _variable(channels.now.value[:, :, 0], _NOW, tape)
                + transformed(structure.transform, so_far)[1]
            )
        return Block(
            patients=slice(patient, patient + 1),
            owner=np.zeros(1, int),
            times=len(times),
            log=log,
            log_hazard=log_hazard,
            channels=channels,
            unseen=nodes.weights,
            grid=np.zeros(1),
            edge=nodes.edge,
        )


def _for_each(nodes: EffectNodes, records: int) -> Arrays:
    """One patient's nodes, for each of several records."""
    return {
        axis: np.broadcast_to(values, (records, *values.shape[1:])) for axis, values in nodes.values.items()
    }


def _variable(values: Array, channel: int, tape: Tape) -> Jet:
    """A jet of the shape (1, nodes, times), from values by time and node."""
    return Jet(values.T[None], {channel: 1.0} if tape.order else None)
