"""A log-likelihood as a tree of sums and weighted-node integrals.

Every part has a `value` of shape (records, outer nodes, inner nodes). `accumulate(weight, out)` adds the
weighted sum of the derivatives of that value to `out`, and `scores()` gives them record by record.
For an integral, with posterior weights, score = E[s] (Fisher) and Hessian = E[H] + Var[s] (Louis).
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from sm_cure._types import Array, Numbers
from sm_cure.integration.derivatives import Derivatives, Scores, sum_by
from sm_cure.likelihood.jet import Jet
from sm_cure.likelihood.tape import Slot, Tape, column


class Part:
    value: Array

    def accumulate(self, weight: Array, out: Derivatives) -> None:
        raise NotImplementedError

    def scores(self) -> Scores:
        raise NotImplementedError

    def grouped_scores(self, group: Array, size: int, weight: Numbers) -> Scores:
        """Weighted sums of the scores within groups of records."""
        scores = self.scores()
        total = Scores(sum_by(group, size, scores.dense * np.reshape(weight, (-1, 1, 1, 1))))
        if scores.steps is not None:
            steps, owner, total.index = scores.entries()
            total.steps, total.owner = (
                steps * np.broadcast_to(weight, (len(group), 1, 1))[owner],
                group[owner],
            )
        return total

    def _fitted(self, weight: Array) -> Array:
        """The weight summed over the node axes on which this part does not depend."""
        for axis in (1, 2):
            if weight.shape[axis] > self.value.shape[axis]:
                weight = weight.sum(axis=axis, keepdims=True)
        return weight


def _times(values: Any, slot: Slot) -> Any:
    return values if slot.multiplier is None else values * slot.multiplier


def _over_nodes(values: Array, slot: Slot | None = None) -> Array:
    """The sum over nodes, after multiplying by the slot's multiplier."""
    multiplier = None if slot is None else slot.multiplier
    if multiplier is None:
        return values[:, 0, 0] if values.size == len(values) else np.einsum("rab->r", values)
    if multiplier.shape == (1, *values.shape[1:]):
        return values.reshape(len(values), multiplier.size) @ multiplier.ravel()
    return np.einsum("rab,rab->r", values, multiplier)


def _project(values: Array, slot: Slot) -> Array:
    """design' values, for `values` with the records on the last axis."""
    return values.sum(axis=-1, keepdims=True) if slot.design is None else values @ slot.design


def _weighted(values: Array, slot: Slot) -> Array:
    return values[None] if slot.design is None else slot.design.T * values


class Term(Part):
    """A leaf: one jet, whose channels `tape` ties to the parameters."""

    def __init__(self, jet: Jet, tape: Tape, records: int) -> None:
        self.jet, self.tape = jet, tape
        shape = np.shape(jet.value)
        self.value = (
            jet.value
            if shape[:1] == (records,)
            else np.broadcast_to(jet.value, (records, *(shape[1:] or (1, 1))))
        )

    def accumulate(self, weight: Array, out: Derivatives) -> None:
        weight, tape = self._fitted(weight), self.tape
        for channel, slope in self.jet.first.items():
            weighted = weight * slope
            if channel in tape.step_indices:
                out.scatter(out.step_score, tape.step_indices[channel], _over_nodes(weighted))
            for slot in tape.slots[channel]:
                by_record = _over_nodes(weighted, slot)
                part = _project(by_record, slot)
                out.score[slot.index] += part
                if slot.curved and out.order == 2:
                    out.hessian[slot.index, slot.index] += part
                if slot.partners and out.order == 2:
                    out.add_block(
                        slot.index, slot.partners[0], np.diag(by_record @ slot.partners[1]), mirror=True
                    )
        for (first, second), curvature in (self.jet.second or {}).items():
            self._add_curvature(first, second, weight * curvature, out)

    def _add_curvature(self, first: int, second: int, weighted: Array, out: Derivatives) -> None:
        slots, steps = self.tape.slots, self.tape.step_indices
        if first == second and first in steps:
            out.scatter(out.step_diagonal, steps[first], _over_nodes(weighted))
        elif first in steps and second in steps:
            out.add_neighbours(steps[first], steps[second], _over_nodes(weighted))
        elif first in steps or second in steps:
            step, other = (first, second) if first in steps else (second, first)
            for slot in slots[other]:
                out.add_cross(steps[step], slot.index, _weighted(_over_nodes(weighted, slot), slot).T)
        for at, left in enumerate(slots[first]):
            half = _times(weighted, left)
            for right in slots[second][at if first == second else 0 :]:
                block = _project(_weighted(_over_nodes(half, right), left), right)
                out.add_block(left.index, right.index, block, mirror=first != second or left is not right)

    def scores(self) -> Scores:
        return self.grouped_scores(None, len(self.value), 1.0)

    def grouped_scores(self, group: Array | None, size: int, weight: Numbers) -> Scores:
        # Stored parameter by parameter: NumPy is slow along a short innermost axis.
        dense = np.zeros((self.tape.size, size, *self.value.shape[1:]))
        layers = []
        for channel, slope in self.jet.first.items():
            slope = np.broadcast_to(slope * weight, self.value.shape)
            if channel in self.tape.step_indices:
                layers.append(
                    (slope, np.arange(size) if group is None else group, self.tape.step_indices[channel])
                )
            for slot in self.tape.slots[channel]:
                if not len(slot.index):
                    continue
                values = _times(slope, slot)
                if group is not None:
                    values = sum_by(group, size, values, slot.design)
                    values = values if slot.design is None else values.transpose(3, 0, 1, 2)
                elif slot.design is not None:
                    values = np.multiply(slot.design.T[:, :, None, None], values, order="C")
                run = slice(slot.index[0], slot.index[-1] + 1)
                dense[run if run.stop - run.start == len(slot.index) else slot.index] += values
        return Scores.joined(dense.transpose(1, 2, 3, 0), layers)


class Sum(Part):
    """Weighted sums of records. Each item is (part, its records' groups or None for one each, weights)."""

    def __init__(self, size: int, items: Sequence[tuple[Part, Array | None, Numbers]]) -> None:
        self.size = size
        self.items = [(part, group, column(w) if np.ndim(w) else w) for part, group, w in items]
        self.value = np.zeros((size, 1, 1))
        for part, group, weight in self.items:
            values = part.value * weight
            self.value = self.value + (values if group is None else sum_by(group, size, values))

    def accumulate(self, weight: Array, out: Derivatives) -> None:
        for part, group, own in self.items:
            fitted = part._fitted(weight)
            part.accumulate((fitted if group is None else fitted[group]) * own, out)

    def scores(self) -> Scores:
        total, entries = None, []
        for part, group, weight in self.items:
            if group is None and np.ndim(weight) == 0 and weight == 1:
                scores = part.scores()
            else:
                scores = part.grouped_scores(
                    np.arange(self.size) if group is None else group, self.size, weight
                )
            total = scores.dense if total is None else total + scores.dense
            if scores.steps is not None:
                steps, owner, index = scores.entries()
                entries.append((np.broadcast_to(steps, (len(owner), *self.value.shape[1:])), owner, index))
        assert total is not None
        return Scores.joined(total, entries)


class NodeSum(Part):
    """log of the weighted sum of exp(part) over nodes. `posterior` holds the nodes' normalised weights."""

    part: Part
    posterior: Array
    weight: Array

    def _spread(self, values: Array) -> Array:
        """Give each node the value of its integral."""
        return values

    def _spread_steps(self, steps: Array) -> Array:
        return self._spread(steps)

    def _collect(self, values: Array) -> Array:
        raise NotImplementedError

    def _collect_steps(self, scores: Scores) -> tuple[Array, Array, Array]:
        raise NotImplementedError

    @cached_property
    def _scores(self) -> tuple[Scores, Scores]:
        inner = self.part.scores()
        mean = Scores(self._collect(inner.dense))
        if inner.steps is not None:
            mean.steps, mean.owner, mean.index = self._collect_steps(inner)
        return inner, mean

    def scores(self) -> Scores:
        return self._scores[1]

    def joint_posterior(self) -> Array:
        """The nodes' weights given the data alone, once `accumulate` has passed the outer weights down."""
        return self.weight

    def posterior_scores(self) -> Scores:
        """The gradient of the log of `posterior`: each node's score, less the mean score."""
        inner, mean = self._scores
        centred = Scores(inner.dense - self._spread(mean.dense), None, inner.owner, inner.index)
        if inner.steps is not None:
            centred.steps = inner.steps - self._spread_steps(mean.entries()[0])
        return centred

    def accumulate(self, weight: Array, out: Derivatives) -> None:
        self.weight = self._spread(self._fitted(weight)) * self.posterior
        self.part.accumulate(self.weight, out)
        if out.order == 2:
            out.add_square(self.weight, self.posterior_scores())


class OverNodes(NodeSum):
    """Integrates out one node axis: a random effect or a latent class."""

    def __init__(self, part: Part, log_weight: Numbers, axis: int) -> None:
        self.part, self.axis = part, axis
        joint = part.value + log_weight
        top = joint.max(axis=axis, keepdims=True)
        self.posterior = np.exp(joint - top)
        total = self.posterior.sum(axis=axis, keepdims=True)
        self.posterior /= total
        self.value = top + np.log(total)

    def _collect(self, values: Array) -> Array:
        pattern = "rab,rabp->rbp" if self.axis == 1 else "rab,rabp->rap"
        return np.expand_dims(np.einsum(pattern, self.posterior, values), self.axis)

    def _collect_steps(self, scores: Scores) -> tuple[Array, Array, Array]:
        steps, owner, index = scores.entries()
        pattern = "rab,rab->rb" if self.axis == 1 else "rab,rab->ra"
        return np.expand_dims(np.einsum(pattern, steps, self.posterior[owner]), self.axis), owner, index


class OverRecords(NodeSum):
    """Integrates over runs of records: the candidates for a row's missing covariates. `row` is sorted."""

    def __init__(self, part: Part, log_weight: Array, row: Array) -> None:
        self.part, self.row = part, row
        self.starts = np.flatnonzero(np.diff(row, prepend=-1))
        joint = part.value + column(log_weight)
        top = np.maximum.reduceat(joint, self.starts)
        self._relative = np.exp(joint - top[row])
        self._total = np.add.reduceat(self._relative, self.starts)
        self.value = top + np.log(self._total)

    @cached_property
    def posterior(self) -> Array:  # type: ignore[override]
        return self._relative / self._total[self.row]

    def joint_posterior(self) -> Array:
        """One weight for each record, summed over the outer nodes."""
        joint = self.weight.sum(axis=(1, 2))
        return joint / np.bincount(self.row, joint)[self.row]  # a row's frequency came down with the weights

    def _spread(self, values: Array) -> Array:
        if values.ndim == 4 and len(self.row) > 8 * len(self.starts):  # keep each parameter's scores adjacent
            return values.transpose(3, 0, 1, 2).take(self.row, axis=1).transpose(1, 2, 3, 0)
        return values[self.row]

    def _collect(self, values: Array) -> Array:
        weighted = values * self.posterior[..., None]
        if len(self.row) > 8 * len(self.starts) and weighted.strides[0] == weighted.itemsize:
            return np.add.reduceat(weighted, self.starts)  # quicker for long runs that are adjacent in memory
        return sum_by(self.row, len(self.starts), weighted)

    def _collect_steps(self, scores: Scores) -> tuple[Array, Array, Array]:
        steps, index = scores.layers()
        total = np.add.reduceat(steps * self.posterior, self.starts, axis=1)
        owner = np.tile(np.arange(len(self.starts)), len(steps))
        return total.reshape(-1, *total.shape[2:]), owner, index[:, self.starts].ravel()

    def _spread_steps(self, steps: Array) -> Array:
        layers = steps.reshape(-1, len(self.starts), *steps.shape[1:])
        return layers[:, self.row].reshape(-1, *steps.shape[1:])


class Either(Part):
    """log(exp(a) + exp(b)): the chance of one of two alternatives. One of them may be impossible."""

    def __init__(self, a: Part, b: Part) -> None:
        self.a, self.b, self.value = a, b, np.logaddexp(a.value, b.value)
        self.shares = np.exp(a.value - self.value), np.exp(b.value - self.value)

    @cached_property
    def _scores(self) -> tuple[Scores, Scores]:
        return self.a.scores(), self.b.scores()

    def _combined(self, *factors: Numbers) -> Scores:
        parts = [
            own.times(np.broadcast_to(factor, self.value.shape)) for own, factor in zip(self._scores, factors)
        ]
        return Scores.joined(
            parts[0].dense + parts[1].dense, [p.entries() for p in parts if p.steps is not None]
        )

    def accumulate(self, weight: Array, out: Derivatives) -> None:
        weight = self._fitted(weight)
        for part, share in zip((self.a, self.b), self.shares):
            part.accumulate(weight * share, out)
        if out.order == 2:
            out.add_square(weight * self.shares[0] * self.shares[1], self._combined(1.0, -1.0))

    def scores(self) -> Scores:
        return self._combined(*self.shares)


def as_variable(part: Part) -> Jet:
    """A jet whose one channel is the part's value, for `Function`."""
    return Jet(part.value, {0: 1.0}, {})


class Function(Part):
    """f(part), where `jet` is f applied to a variable with the part's value."""

    def __init__(self, part: Part, jet: Jet) -> None:
        self.part, self.value = part, jet.value
        self.slope, self.curvature = jet.first[0], (jet.second or {}).get((0, 0))

    @cached_property
    def _inner(self) -> Scores:
        return self.part.scores()

    def accumulate(self, weight: Array, out: Derivatives) -> None:
        weight = self._fitted(weight)
        self.part.accumulate(weight * self.slope, out)
        if out.order == 2 and self.curvature is not None:
            out.add_square(weight * self.curvature, self._inner)

    def scores(self) -> Scores:
        return self._inner.times(np.broadcast_to(self.slope, self.value.shape))
