"""How each channel of a `Jet` depends on the parameters.

Every array here has three axes: records, outer nodes and inner nodes.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sm_cure._types import Array, Numbers
from sm_cure.likelihood.jet import Jet


def column(values: Any) -> Array:
    """One value per record, shaped to broadcast over the nodes."""
    return values.reshape(-1, 1, 1)


@dataclass(frozen=True)
class Slot:
    """A channel's derivative in `x[index]` is `design` times `multiplier`; None stands for ones.

    `curved` marks a sum of exponentials, whose second derivative is diagonal and equals its first. If the
    design's columns are themselves parameters times `partners[1]`, then `partners[0]` has their positions. In a
    prediction, a baseline's design has a row for each time, unless it is `by_record`.
    """

    index: Array
    design: Array | None = None
    multiplier: Array | None = None
    curved: bool = False
    partners: tuple[Array, Array] | None = None
    by_record: bool = False


class Tape:
    """Hands out the variables of one evaluation, and remembers what each stands for.

    Parameters
    ----------
    x : ndarray
        The parameters, on the internal scale. At order 0 there may be a column for each of several
        vectors, which then take the inner node axis.
    steps : ndarray or None
        Values of a nonparametric baseline at its event times, after a leading zero.
    order : int
        How many derivatives to carry.
    """

    def __init__(self, x: Array, steps: Array | None = None, order: int = 0) -> None:
        self.x, self.steps, self.order = x, steps, order
        self.width = 1 if x.ndim == 1 else x.shape[1]
        self.slots: list[Sequence[Slot]] = []
        self.step_indices: dict[int, Array] = {}
        self.size = len(x)
        self._places: Array | None = None

    def narrowed(self, index: Array) -> Tape:
        """A fresh tape whose derivatives are in the parameters at `index` alone, numbered from 0."""
        tape = Tape(self.x, self.steps, self.order)
        tape.size, tape._places = len(index), np.full(len(self.x), len(self.x))
        tape._places[index] = np.arange(len(index))
        return tape

    def place(self, index: int) -> int:
        """Where a parameter is among the derivatives."""
        return index if self._places is None else int(self._places[index])

    def variable(self, value: Numbers, slots: Sequence[Slot]) -> Jet:
        if self.order == 0:
            return Jet(value)
        if self._places is not None:
            slots = [replace(slot, index=self._places[slot.index]) for slot in slots]
        self.slots.append(slots)
        return Jet(value, {len(self.slots) - 1: 1.0}, {} if self.order == 2 else None)

    def scalar(self, index: int) -> Jet:
        """One parameter by itself."""
        return self.variable(self.x[index], [Slot(np.array([index]))])

    def linear(self, slots: Sequence[Slot], offset: Any = None, partners: Sequence[Slot] = ()) -> Jet:
        """The sum of the slots' terms. `partners` are the slots of any parameters within their designs."""
        slots = [slot for slot in slots if len(slot.index)]
        value = offset
        for slot in slots:
            part = (
                self.x[slot.index[0]]
                if slot.design is None
                else (slot.design @ self.x[slot.index]).reshape(len(slot.design), 1, self.width)
            )
            part = part if slot.multiplier is None else part * slot.multiplier
            value = part if value is None else value + part
        value = 0.0 if value is None else value
        return self.variable(value, [*slots, *partners]) if slots else Jet(value)

    def step(self, index: Array) -> Jet:
        """The nonparametric baseline's value at `index`. `step_indices` keeps that, by channel."""
        assert self.steps is not None
        if self.order:
            self.step_indices[len(self.slots)] = index.ravel()
        return self.variable(self.steps[index], [])
