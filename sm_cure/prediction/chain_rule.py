"""From a curve's jet to its gradient in the parameters, summed over nodes and over groups of records.

Every array of curves here has three axes: records, nodes and times.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Protocol

import numpy as np
from scipy import sparse

from sm_cure._types import Array
from sm_cure.likelihood.jet import Jet
from sm_cure.likelihood.tape import Slot, Tape
from sm_cure.prediction.linearised import Gradient, finite


class Groups:
    """The records whose curves are averaged together: runs of the sorted `owner`, which counts from 0."""

    def __init__(self, owner: Array) -> None:
        self.owner, self.size = owner, int(owner[-1]) + 1
        self.single = self.size == len(owner)

    def reduce(self, operation: np.ufunc, values: Array) -> Array:
        """`operation`, such as `np.add`, over each group's records."""
        if self.single:
            return values
        if self.size == 1:
            return operation.reduce(values, axis=0, keepdims=True)
        return operation.reduceat(values, np.searchsorted(self.owner, np.arange(self.size)))

    def spread(self, values: Array) -> Array:
        """Give each record its group's value, in a form that broadcasts."""
        return values if self.single or self.size == 1 else values[self.owner]

    def project(self, values: Array, design: Array) -> Array:
        """out[g, t, j] = the sum over the records r of group g of values[r, t] * design[r, j]."""
        if self.size == 1:
            return (values.T @ design)[None]
        return self.reduce(np.add, values[:, :, None] * design[:, None])

    def matrix(self, values: Array, columns: Array, width: int) -> sparse.csr_array:
        """A row for each group and time, which adds up `values[r, q, t]` in the column `columns[r, q, t]`."""
        times = values.shape[2]
        rows = self.owner[:, None, None] * times + np.arange(times)
        rows, columns = (np.broadcast_to(part, values.shape).ravel() for part in (rows, columns))
        return sparse.csr_array((values.ravel(), (rows, columns)), (self.size * times, width))


class Channels(Protocol):
    """Says how the channels of some jets depend on the parameters and on a Cox baseline."""

    def gradient(self, jet: Jet, share: Array, groups: Groups) -> Gradient:
        """The gradient of the sum of `share * jet`, over the nodes and each group's records, at fixed `share`."""


@dataclass
class TapeChannels:
    """The channels of one tape, on which the predictors were written first and the baseline after them.

    Attributes
    ----------
    first_timed : int
        The baseline's first channel. From there on, a design has a row per time and not per record.
    effects : dict
        After REML: for a channel that stands for predicted random effects, its design in them, by record.
    """

    tape: Tape
    first_timed: int
    effects: dict[int, sparse.csr_array] = field(default_factory=dict)

    def gradient(self, jet: Jet, share: Array, groups: Groups) -> Gradient:
        tape, times = self.tape, share.shape[2]
        params, by_channel = np.zeros((groups.size, times, len(tape.x))), {}
        for channel, slope in jet.first.items():
            weighted = finite(share * slope)
            by_channel[channel] = weighted[:, 0] if weighted.shape[1] == 1 else weighted.sum(axis=1)
            for slot in tape.slots[channel]:
                if slot.multiplier is None:
                    values = by_channel[channel]
                else:
                    multiplier = np.broadcast_to(slot.multiplier[..., 0], weighted.shape[:2])
                    values = (multiplier[:, None] @ weighted)[:, 0]
                params[..., slot.index] += self._through(slot, channel >= self.first_timed, values, groups)
        if tape.steps is None:
            return Gradient(finite(params))
        steps = self._in_steps(by_channel, times, groups)
        if self.effects:
            steps = sparse.csr_array(sparse.hstack([steps, self._in_effects(by_channel, times, groups)]))
        return Gradient(finite(params), steps)

    @staticmethod
    def _through(slot: Slot, timed: bool, values: Array, groups: Groups) -> Array:
        if slot.design is None:
            return groups.reduce(np.add, values)[..., None]
        if slot.by_record or not timed:
            return groups.project(values, slot.design)
        design = slot.design.reshape(-1, values.shape[1], len(slot.index))
        if len(design) == 1:  # the records share their times
            return groups.reduce(np.add, values)[..., None] * design
        return groups.reduce(np.add, values[..., None] * design)

    def _in_steps(self, by_channel: dict[int, Array], times: int, groups: Groups) -> sparse.csr_array:
        tape = self.tape
        assert tape.steps is not None
        total = sparse.csr_array((groups.size * times, len(tape.steps) - 1))
        for channel in tape.step_indices.keys() & by_channel.keys():
            slope, position = by_channel[channel], tape.step_indices[channel].reshape(-1, times)
            # Before the first event the baseline is 0, whatever its jumps.
            slope, columns = slope * (position > 0), np.maximum(position - 1, 0)
            if len(position) > 1 and not groups.single:
                own = groups.matrix(slope[:, None], columns[:, None], total.shape[1])
            else:  # all of a group's records touch the same step
                slope = groups.reduce(np.add, slope)
                entries = (
                    slope.ravel(),
                    np.broadcast_to(columns, slope.shape).ravel(),
                    np.arange(slope.size + 1),
                )
                own = sparse.csr_array(entries, total.shape)
            total = total + own if total.nnz else own
        return total

    def _in_effects(self, by_channel: dict[int, Array], times: int, groups: Groups) -> sparse.csr_array:
        records = len(groups.owner)
        total = sparse.csr_array((groups.size * times, next(iter(self.effects.values())).shape[1]))
        for channel, design in self.effects.items():
            if channel in by_channel:
                total += (
                    groups.matrix(by_channel[channel][:, None], np.arange(records)[:, None, None], records)
                    @ design
                )
        return total
