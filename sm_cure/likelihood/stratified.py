"""A piecewise or parametric baseline with parameters of its own in each stratum."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from typing import Self

import numpy as np

from sm_cure._types import Array
from sm_cure.design.matrices import Matrix
from sm_cure.design.response import Outcome
from sm_cure.likelihood.baselines import Baseline
from sm_cure.likelihood.jet import Jet, compose
from sm_cure.likelihood.layout import Layout
from sm_cure.likelihood.tape import Slot, Tape


class Stratified(Baseline):
    """One baseline of the same kind for each stratum.

    The latency has no intercept. Where the kind needs one, each stratum has its own, at `intercepts`.
    """

    has_intercept, batches = False, False

    def __init__(self, outcome: Outcome, parts: Sequence[Baseline], labels: Sequence[str]) -> None:
        super().__init__(outcome)
        self._parts, self.labels, self.intercepts = list(parts), list(labels), np.zeros(0, int)
        for name in ("effect", "anchored", "event_at_zero", "shapes", "feature", "may_level_off", "beyond"):
            setattr(self, name, getattr(parts[0], name))
        self.cuts = np.unique(np.concatenate([part.cuts for part in parts]))

    @property
    def parts(self) -> list[Baseline]:
        return self._parts if self.present is None else [self._parts[at] for at in self.present]

    @property
    def label(self) -> str:
        return self._parts[0].label.partition(" (")[0]

    def among(self, strata: Array) -> Self:
        own = copy.copy(self)
        own.present = strata
        own.cuts = np.unique(np.concatenate([part.cuts for part in own.parts]))
        return own

    def declare(self, layout: Layout, latency: Array, matrix: Matrix) -> None:
        first = len(layout)
        for part, label in zip(self._parts, self.labels):
            part.suffix = f"[{label}]"
            if not part.has_intercept:
                part.declare(layout, latency, matrix)
                continue
            intercept = layout.add("baseline", [f"Intercept{part.suffix}"], "intercept")
            layout.absorb(intercept, latency, matrix.centre)
            part.declare_shapes(layout)
            part.count_time_in(part.unit, layout, {intercept[0]: 1.0})
            self.intercepts = np.append(self.intercepts, intercept)
        self.index = np.arange(first, len(layout))
        self.level_index = np.concatenate([self.intercepts, *(part.level_index for part in self._parts)])

    def count_time_in(self, unit: float, layout: Layout, constant: Mapping[int, float]) -> None:
        for at, part in enumerate(self._parts):
            part.count_time_in(unit, layout, {self.intercepts[at]: 1.0} if part.has_intercept else {})

    def levels_of(self, stratum: int) -> Array:
        """The positions of the parameters that play one stratum's intercept."""
        return self.intercepts[[stratum]] if len(self.intercepts) else self._parts[stratum].level_index

    def levels_off(self, x: Array) -> bool:
        return any(part.levels_off(x) for part in self.parts)

    def steepness(self, x: Array) -> float:
        return max(part.steepness(x) for part in self.parts)

    def log_hazard_at_zero(self, x: Array) -> float | None:
        limits = [part.log_hazard_at_zero(x) for part in self.parts]
        return np.inf if np.inf in limits else None if None in limits else -np.inf

    def curves(self, tape: Tape, time: Array, eta: Jet) -> tuple[Jet, Jet]:
        """Each stratum is evaluated on a tape of its own. The k-th variables of all those then become one."""
        assert self.stratum is not None
        shape = np.broadcast_shapes(self.stratum.shape, time.shape, np.shape(eta.value))
        times = np.broadcast_to(time, (shape[0], *time.shape[1:]))
        predictor = np.broadcast_to(eta.value, (shape[0], *(np.shape(eta.value)[1:] or (1, 1))))
        pieces = []
        for at in np.unique(self.stratum).tolist():
            rows, own = np.flatnonzero(self.stratum == at), Tape(tape.x, order=tape.order)
            own_eta = own.variable(predictor[rows], [])
            if len(self.intercepts):
                own_eta = own_eta + own.scalar(self.intercepts[at])
            pieces.append((rows, own, self._parts[at].curves(own, times[rows], own_eta)))
        inputs = [eta]
        for channel in range(1, max(len(own.slots) for _, own, _ in pieces)):
            slots = [(rows, own.slots[channel][0]) for rows, own, _ in pieces if channel < len(own.slots)]
            inputs.append(tape.variable(0.0, [_joined_slot(slots, times.shape)]))
        cumulative, log_hazard = (
            _joined_jet([(rows, jets[which]) for rows, _, jets in pieces], inputs, shape) for which in (0, 1)
        )
        return cumulative, log_hazard


def _joined_slot(slots: list[tuple[Array, Slot]], shape: tuple[int, ...]) -> Slot:
    """A design with a row for each entry of the times, and a block of columns for each stratum."""
    index = np.concatenate([slot.index for _, slot in slots])
    design, start = np.zeros((shape[0], int(np.prod(shape[1:])), len(index))), 0
    for rows, slot in slots:
        size = len(slot.index)
        design[rows, :, start : start + size] = (
            1 if slot.design is None else slot.design.reshape(len(rows), -1, size)
        )
        start += size
    return Slot(index, design.reshape(-1, len(index)), curved=slots[0][1].curved)


def _joined_jet(jets: list[tuple[Array, Jet]], inputs: list[Jet], shape: tuple[int, ...]) -> Jet:
    """The strata's jets as one, whose k-th channel is the k-th of `inputs`."""

    def joined(parts: list[Array | float]) -> Array:
        whole = np.empty(shape)
        for (rows, _), part in zip(jets, parts):
            whole[rows] = part
        return whole

    channels = sorted({channel for _, jet in jets for channel in jet.first})
    pairs = {pair for _, jet in jets for pair in jet.second or {}}
    return compose(
        joined([jet.value for _, jet in jets]),
        [inputs[channel] for channel in channels],
        [joined([jet.first.get(channel, 0.0) for _, jet in jets]) for channel in channels],
        {
            (channels.index(i), channels.index(j)): joined(
                [(jet.second or {}).get((i, j), 0.0) for _, jet in jets]
            )
            for i, j in pairs
        },
    )
