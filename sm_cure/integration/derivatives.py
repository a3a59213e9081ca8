"""Containers for scores and Hessians, split between the parameters and a Cox baseline's steps."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import sparse

from sm_cure._types import Array

_NODES_AT_ONCE = 512


def sum_by(group: Array, size: int, values: Array, design: Array | None = None) -> Array:
    """out[g, ..., j] = the sum over records i of group g of values[i, ...] * design[i, j]."""
    records = len(group)
    width = 1 if design is None else design.shape[1]
    flat = values.reshape(records, -1) if records else np.zeros((0, int(np.prod(values.shape[1:]))))
    if flat.shape[1] == 1:
        weights = [flat[:, 0]] if design is None else design.T * flat[:, 0]
        total = np.stack([np.bincount(group, row, size) for row in weights], axis=1)
    elif size * width <= 32:  # too few sums to repay building a sparse matrix
        chosen = 1.0 * (group == np.arange(size)[:, None])
        total = (
            chosen if design is None else (chosen[:, None] * design.T).reshape(size * width, records)
        ) @ flat
    else:
        data = np.ones(records) if design is None else design.ravel()
        rows = (group[:, None] * width + np.arange(width)).ravel()
        total = sparse.csc_array((data, rows, np.arange(records + 1) * width), (size * width, records)) @ flat
    total = total.reshape(size, width, *values.shape[1:])
    return total[:, 0] if design is None else np.moveaxis(total, 1, -1)


@dataclass
class Scores:
    """The score of each record at each node.

    `dense` has shape (records, outer, inner, parameters). Scores in a Cox baseline are sparse: entry e
    says that record `owner[e]` has the score `steps[e]` in the baseline's value number `index[e]`.
    """

    dense: Array
    steps: Array | None = None
    owner: Array | None = None
    index: Array | None = None

    @classmethod
    def joined(cls, dense: Array, entries: list[tuple[Array, Array, Array]]) -> Scores:
        """Scores with several sets of `entries`, one after another."""
        return cls(
            dense, *(parts[0] if len(parts) == 1 else np.concatenate(parts) for parts in zip(*entries))
        )

    def times(self, factor: Array) -> Scores:
        """Each record's scores times its `factor`, which has the shape of its values."""
        steps = None if self.steps is None else self.steps * factor[self.owner]
        return Scores(self.dense * factor[..., None], steps, self.owner, self.index)

    def layers(self) -> tuple[Array, Array]:
        """If the entries go through all the records once or more: `steps` and `index`, with an axis for that first."""
        steps, _, index = self.entries()
        return steps.reshape(-1, len(self.dense), *steps.shape[1:]), index.reshape(-1, len(self.dense))

    def entries(self) -> tuple[Array, Array, Array]:
        assert self.steps is not None and self.owner is not None and self.index is not None
        return self.steps, self.owner, self.index

    def widened(self, index: Array, size: int) -> Scores:
        """These scores in the parameters at `index`, as scores in all `size`."""
        dense = np.zeros((*self.dense.shape[:3], size))
        dense[..., index] = self.dense
        return Scores(dense, self.steps, self.owner, self.index)

    def step_matrix(self, size: int) -> sparse.csr_array:
        """The baseline scores, with a row for each record and node."""
        steps, owner, index = self.entries()
        nodes = self.dense.shape[1] * self.dense.shape[2]
        data = np.broadcast_to(steps, (len(owner), *self.dense.shape[1:3])).ravel()
        rows = (owner[:, None] * nodes + np.arange(nodes)).ravel()
        return sparse.csr_array((data, (rows, np.repeat(index, nodes))), (len(self.dense) * nodes, size))


class Derivatives:
    """A log-likelihood with its derivatives up to `order`, as they are accumulated.

    The `step_` arrays are in a Cox baseline's cumulative values, with a dummy first entry for the time before
    the first event. The Hessian in those values is diag(step_diagonal), with `step_beside` between each value and
    the one before; plus the sparse or dense `coupling`; plus A' diag(w) A for each (A, w) in `factors`. The events'
    own log jumps are not included.
    """

    def __init__(self, size: int, steps: int, order: int) -> None:
        self.order, self.value = order, 0.0
        self.units = np.zeros(0)
        self.score, self.step_score = np.zeros(size), np.zeros(steps + 1)
        if order == 2:
            self.hessian, self.step_cross = np.zeros((size, size)), np.zeros((steps + 1, size), order="F")
            self.step_diagonal, self.step_beside = np.zeros((2, steps + 1))
        self.coupling: list[sparse.sparray | Array] = []
        self.factors: list[tuple[sparse.csr_array, Array]] = []

    @contextmanager
    def narrowed(self, index: Array) -> Iterator[Derivatives]:
        """A place to add derivatives in the parameters at `index` alone, numbered from 0."""
        narrow, size = copy.copy(self), len(index)
        narrow.score = np.zeros(size)
        if self.order == 2:
            narrow.hessian = np.zeros((size, size))
            narrow.step_cross = np.zeros((len(self.step_score), size), order="F")
        yield narrow
        self.score[index] += narrow.score
        if self.order == 2:
            self.add_block(index, index, narrow.hessian, mirror=False)
            self.step_cross[:, index] += narrow.step_cross

    def add_block(self, rows: Array, columns: Array, block: Array, mirror: bool) -> None:
        self.hessian[rows[:, None], columns] += block
        if mirror:
            self.hessian[columns[:, None], rows] += block.T

    @staticmethod
    def scatter(target: Array, index: Array, values: Array) -> None:
        """target[index] += values, at a cost that does not follow the size of `target`."""
        if len(index):
            low = index.min()
            if index.max() - low > 4 * len(index):
                np.add.at(target, index, values)
            else:
                total = np.bincount(index - low, values)
                target[low : low + len(total)] += total

    def add_cross(self, index: Array, columns: Array, values: Array) -> None:
        runs = np.flatnonzero(np.diff(index, prepend=-1))
        if 0 < 4 * len(runs) < len(index):  # a row's candidates share its step
            index, values = index[runs], np.add.reduceat(values, runs)
        if not len(index):
            return
        low = index.min()
        close, offset = index.max() - low <= 4 * len(index), index - low
        for column, part in zip(columns, values.T):
            if close:
                total = np.bincount(offset, part)
                self.step_cross[low : low + len(total), column] += total
            else:
                np.add.at(self.step_cross[:, column], index, part)

    def add_neighbours(self, first: Array, second: Array, values: Array) -> None:
        """Add mixed second derivatives in two values that are the same or adjacent, unless one is the dummy."""
        real, later = (first > 0) & (second > 0) & (values != 0), np.maximum(first, second)
        assert (abs(first - second)[real] <= 1).all()
        self.scatter(self.step_diagonal, later, 2 * values * (first == second))
        self.scatter(self.step_beside, later, values * (real & (first != second)))

    def first_steps(self, size: int) -> Derivatives:
        """A copy of these second derivatives, in only the first `size` of the steps."""
        own = copy.copy(self)
        for name in ("step_score", "step_cross", "step_diagonal", "step_beside"):
            setattr(own, name, getattr(self, name)[:size].copy())
        own.coupling = [
            part[:size, :size] if isinstance(part, np.ndarray) else part.tocsr()[:size, :size].tocoo()
            for part in self.coupling
        ]
        own.factors = [(matrix[:, :size], weight) for matrix, weight in self.factors]
        return own

    def subtract(self, other: Derivatives) -> None:
        self.units = self.units - other.units
        curvatures = ["hessian", "step_cross", "step_diagonal", "step_beside"] if self.order == 2 else []
        for name in ["score", "step_score", *curvatures]:
            setattr(self, name, getattr(self, name) - getattr(other, name))
        for part in other.coupling:
            if isinstance(part, np.ndarray):
                self._add_dense(-part)
            else:
                self.coupling.append(-part)
        self.factors += [(matrix, -weight) for matrix, weight in other.factors]

    def add_square(self, weight: Array, scores: Scores) -> None:
        """Add the weighted sum of the scores' outer products to the Hessian."""
        weight = np.broadcast_to(weight, scores.dense.shape[:3])
        size = len(self.score)
        flat = scores.dense.reshape(weight.size, size)
        weighted = flat * weight.reshape(-1, 1)
        self.hessian += weighted.T @ flat
        if scores.steps is None:
            return
        steps, owner, index = scores.entries()
        if np.array_equal(owner, np.arange(len(weight))):
            steps = np.broadcast_to(steps, weight.shape)
            cross = np.einsum("rab,rabp->rp", steps, weighted.reshape(scores.dense.shape))
            self.add_cross(index, np.arange(size), cross)
            self.scatter(self.step_diagonal, index, np.einsum("rab,rab,rab->r", weight, steps, steps))
            return
        columns = len(self.step_score)
        crowded = len(owner) > 0.05 * len(weight) * columns and columns <= 3001
        if crowded and (np.diff(owner * columns + index) > 0).all():  # no entry is repeated, as along a path
            self._add_crowded_square(weight, scores, weighted.reshape(len(weight), -1, size))
            return
        # A record without weight, such as someone who is known to be uncured, adds nothing.
        kept = (np.count_nonzero(weight, axis=(1, 2)) > 0)[owner]
        if not kept.all():
            scores = Scores(scores.dense, steps[kept], owner[kept], index[kept])
        self._add_sparse_square(scores.step_matrix(columns), weight.ravel(), weighted)

    def _add_crowded_square(self, weight: Array, scores: Scores, weighted: Array) -> None:
        """Records that score in many steps are laid out in full, as few at a time as fit in the processor's cache."""
        steps, owner, index = scores.entries()
        square, signed = np.zeros((len(self.step_score),) * 2), (weight < 0).any()
        firsts = np.append(np.arange(0, len(weight), max(1, _NODES_AT_ONCE // weight[0].size)), len(weight))
        for (first, last), (start, stop) in zip(pairwise(firsts), pairwise(np.searchsorted(owner, firsts))):
            used, own = index[start:stop].max(initial=0) + 1, weight[first:last]
            full = np.zeros((used, *own.shape))
            full[index[start:stop], owner[start:stop] - first] = steps[start:stop]
            full = full.reshape(used, -1)
            self.step_cross[:used] += full @ weighted[first:last].reshape(own.size, -1)
            if signed:
                square[:used, :used] += (full * own.ravel()) @ full.T
            else:  # a matrix times its own transpose is half the work
                full *= np.sqrt(own.ravel())
                square[:used, :used] += full @ full.T
        self._add_dense(square)

    def _add_sparse_square(self, matrix: sparse.csr_array, weight: Array, weighted: Array) -> None:
        """`matrix` has the scores in the steps, and `weighted` those in the parameters times `weight`."""
        rows, columns = matrix.shape
        # Work in only the steps that this block touches, or each block would cost as much as the whole baseline.
        touched = np.zeros(columns, bool)
        touched[matrix.indices] = True
        used, places = np.flatnonzero(touched), np.empty(columns, matrix.indices.dtype)
        places[used] = np.arange(len(used))
        narrow = sparse.csr_array((matrix.data, places[matrix.indices], matrix.indptr), (rows, len(used)))
        self.step_cross[used] += narrow.T @ weighted
        lengths = np.diff(matrix.indptr)
        if matrix.nnz > 0.05 * rows * columns and columns <= 3001:
            full = matrix.toarray()
            self._add_dense((full.T * weight) @ full)
        elif np.sum(lengths.astype(float) ** 2) <= 40 * matrix.nnz:
            scaled = narrow.copy()
            scaled.data *= np.repeat(weight, lengths)
            square = (narrow.T @ scaled).tocoo()
            self.coupling.append(
                sparse.coo_array((square.data, (used[square.row], used[square.col])), (columns, columns))
            )
        else:  # large clusters: the product would be far larger than its factor
            self.factors.append((matrix, weight))

    def _add_dense(self, matrix: Array) -> None:
        if self.coupling and isinstance(self.coupling[0], np.ndarray):
            self.coupling[0] += matrix
        else:
            self.coupling.insert(0, matrix)

    def summed_coupling(self) -> sparse.csr_array | Array | None:
        """The explicit couplings as one matrix."""
        dense = [part for part in self.coupling if isinstance(part, np.ndarray)]
        pieces = [part for part in self.coupling if not isinstance(part, np.ndarray)]
        if not pieces:
            return dense[0] if dense else None
        data, rows, columns = (
            np.concatenate([getattr(p, name) for p in pieces]) for name in ("data", "row", "col")
        )
        total = sparse.csr_array((data, (rows, columns)), pieces[0].shape)
        return total.toarray() + dense[0] if dense else total

    def from_jumps(self) -> None:
        """Convert derivatives taken in the baseline's jumps to derivatives in their running sums."""

        def difference(values: Array) -> Array:
            return values - np.concatenate([values[1:], np.zeros_like(values[:1])])

        self.step_score = difference(self.step_score)
        if self.order == 2:
            total, coupling = np.diag(self.step_diagonal), self.summed_coupling()
            total = total if coupling is None else total + coupling
            for matrix, weight in self.factors:
                total = total + (matrix.T @ (matrix * weight[:, None])).toarray()
            self.coupling, self.factors = [difference(difference(np.asarray(total)).T)], []
            self.step_cross, self.step_diagonal = difference(self.step_cross), np.zeros(len(total))
