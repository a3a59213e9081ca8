"""The times at which a step baseline jumps.

Efron's rule takes d tied events as d jumps, one after another, in an unknown order. Each of those patients is then
at risk for a share 1 - j / d of jump j = 0 ... d - 1. So their cumulative hazard is the mean of the d running sums,
and their log hazard the mean of the d log jumps. Profiling the jumps out gives his partial likelihood.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import sparse

from sm_cure import limits
from sm_cure._types import Array
from sm_cure.design.response import Outcome

INFINITE = 1e60
"""A jump that nobody survives. Its square times that of a relative risk is still finite."""


class Steps:
    """The jumps of each stratum in turn, in order of time.

    A position counts them from 1, and 0 stands for any time before a stratum's first. If `normalised`, each stratum's
    add up to 1. With an `exponential_tail`, the cumulative hazard goes on after the last one in proportion to time.

    Attributes
    ----------
    times, counts, stratum : ndarray
        For each jump: when it is, its weighted number of events, and whose it is.
    first, last : ndarray
        Which jumps begin and end a stratum.
    closed : ndarray
        Which are infinite; see `close`.
    ends : ndarray
        Each stratum's last event time; NaN if it has no events.
    """

    def __init__(
        self,
        outcome: Outcome,
        normalised: bool,
        exponential_tail: bool,
        efron: bool = False,
        n_strata: int = 1,
    ) -> None:
        self.normalised, self.exponential_tail, self.n_strata = normalised, exponential_tail, n_strata
        self._distinct, rank = np.unique(outcome.time[outcome.event], return_inverse=True)
        self._reached, self._stride = self._distinct / (1 + 1e-12), len(self._distinct) + 1
        self._keys, tie = np.arange(1, self._stride), rank
        if outcome.stratum is not None:
            keys = outcome.stratum[outcome.event] * self._stride + rank + 1
            self._keys, tie = np.unique(keys, return_inverse=True)
        weights = outcome.weights[outcome.event]
        counts = np.bincount(tie, weights)
        sizes = _tie_sizes(tie, weights, counts) if efron else np.ones(len(counts), int)
        self._tie = np.repeat(np.arange(len(sizes)), sizes)
        self._positions, self._sizes = np.append(0, np.cumsum(sizes)), sizes
        self.stratum, rank = np.divmod(self._keys[self._tie], self._stride)
        self.times, self.counts = self._distinct[rank - 1], (counts / sizes)[self._tie]
        self.first = np.diff(self.stratum, prepend=-1) != 0
        self.last, self.closed = np.roll(self.first, -1), np.zeros(len(self), bool)
        self.ends = np.full(n_strata, np.nan)
        self.ends[self.stratum[self.last]] = self.times[self.last]

    def __len__(self) -> int:
        return len(self.times)

    def close(self, which: Array) -> None:
        """Make the last jump infinite in each stratum for which `which` is true of that jump."""
        self.closed = self.last & which

    @property
    def pinned(self) -> Array:
        """Which running sums are not estimated."""
        return self.last if self.normalised else self.closed

    def _ties_reached(self, time: Array, stratum: Array | None) -> Array:
        rank = np.searchsorted(self._reached, time, "right")
        if self.n_strata == 1:
            return rank
        assert stratum is not None
        found = np.searchsorted(self._keys, stratum * self._stride + rank, "right")
        return found * (self._keys[found - 1] // self._stride == stratum)

    def position(self, time: Array, stratum: Array | None = None) -> Array:
        """That of the last jump up to and including `time`."""
        ties = self._ties_reached(time, stratum)
        return ties if self.means is None else self._positions[ties]

    def before(self, position: Array) -> Array:
        """The position of the jump before, in the same stratum."""
        return np.where(np.append(True, self.first)[position], 0, position - 1)

    def exit_position(self, time: Array, event: Array, stratum: Array | None) -> Array:
        """Where each row finds its cumulative hazard among the `values`."""
        ties = self._ties_reached(time, stratum)
        return (
            ties
            if self.means is None
            else np.where(event, self._event_positions[ties], self._positions[ties])
        )

    @cached_property
    def _event_positions(self) -> Array:
        tied = np.append(False, self._sizes > 1)
        return np.where(tied, len(self) + np.cumsum(tied), self._positions)

    @cached_property
    def means(self) -> sparse.csr_array | None:
        """Under Efron's rule, the matrix that keeps a value for each position, and adds their mean over each tie."""
        jumps = np.flatnonzero(self._sizes[self._tie] > 1)
        if not len(jumps):
            return None
        ties, own = self._tie[jumps], np.arange(len(self) + 1)
        places = np.append(own, self._event_positions[ties + 1]), np.append(own, jumps + 1)
        return sparse.csr_array((np.append(np.ones(len(own)), 1 / self._sizes[ties]), places))

    def with_means(self, by_jump: Array) -> Array:
        """A 0, a value for each jump, and then their `means`."""
        values = np.append(0, by_jump)
        return values if self.means is None else self.means @ values

    def running(self, values: Array, backward: bool = False) -> Array:
        """Running sums within each stratum."""
        turn = slice(None, None, -1 if backward else 1)
        if self.n_strata == 1:
            return np.cumsum(values[turn], axis=0)[turn]
        sums, padded = np.empty(values.shape), np.concatenate([values, np.zeros_like(values[:1])])
        for table in self._tables:
            used = table < len(self)
            sums[table[used]] = np.cumsum(padded[table[:, turn]], axis=1)[:, turn][used]
        return sums

    @cached_property
    def _tables(self) -> list[Array]:
        """The jumps of strata of about the same size, in a row each. A short row is filled with `len(self)`."""
        starts = np.flatnonzero(self.first)
        sizes = np.diff(starts, append=len(self))
        kinds, tables = np.log2(sizes).astype(int), []
        for own in (kinds == kind for kind in np.unique(kinds)):
            places = np.arange(sizes[own].max())
            tables.append(np.where(places < sizes[own, None], starts[own, None] + places, len(self)))
        return tables

    def rises(self, sums: Array) -> Array:
        """The inverse of `running`."""
        return sums - np.where(self.first, 0, np.roll(sums, 1))

    def rise_matrix(self) -> sparse.csr_array:
        """`rises`, as a matrix. A gradient in the jumps, times this, is one in their running sums."""
        return sparse.csr_array(
            sparse.diags_array(
                [np.ones(len(self)), -1.0 * ~self.first[1:]], offsets=[0, -1], shape=(len(self),) * 2
            )
        )

    def totals(self, values: Array) -> Array:
        """For each jump, the sum of `values` over its stratum."""
        return (
            values.sum(keepdims=True)
            if self.n_strata == 1
            else np.bincount(self.stratum, values)[self.stratum]
        )

    def stretch(self, time: Array, stratum: Array | None = None) -> Array | float:
        """What the tail multiplies the last cumulative hazard by."""
        if not self.exponential_tail:
            return 1.0
        return np.maximum(time / self.ends[0 if stratum is None else stratum], 1)

    def at_risk(self, outcome: Outcome, values: Array) -> Array:
        """The sum of `values` over the rows at risk at each jump."""
        size = len(self) + 1 if self.means is None else self.means.shape[0]
        leaving = np.bincount(self.exit_position(outcome.time, outcome.event, outcome.stratum), values, size)
        leaving = leaving if self.means is None else self.means.T @ leaving
        at_least = leaving[1:]
        if outcome.entry is not None:
            entering = self.position(entry_times(outcome.entry), outcome.stratum)
            leaving = leaving - np.bincount(entering, values, len(leaving))
        # Rounding error in the difference must not empty a risk set.
        return np.maximum(self.running(leaving[1:], backward=True), at_least)

    def leave_nobody(self, outcome: Outcome) -> Array:
        """Which jumps are at a time when everyone at risk has the event."""
        return self.at_risk(outcome, outcome.weights) <= self.counts * (1 + 1e-9)

    def allowed(self, jumps: Array) -> Array:
        """The jumps, scaled to add up to 1 or made infinite where they must be."""
        if self.normalised:
            return jumps / self.totals(jumps)
        return np.where(self.closed, INFINITE, jumps)


def entry_times(entry: Array) -> Array:
    """An entry at 0 comes before any event at time 0."""
    return np.where(entry > 0, entry, -1.0)


def _tie_sizes(tie: Array, weights: Array, counts: Array) -> Array:
    """How many events each tie has. Weights that are no whole numbers count as one each, as in coxph."""
    if (weights % 1).any():
        return np.bincount(tie)
    limits.EFRON_EVENTS.require(int(counts.sum()), bytes_each=200)
    return counts.astype(int)
