"""The AR(1) frailty, integrated out by a forward-backward pass.

The chain lives on Gauss-Hermite nodes, and its transition is Mehler's expansion: the n-th Hermite function
is multiplied by rho**n. That stays exact as rho reaches 1 or -1, where a gridded normal kernel would fail.

A chain's likelihood is that of a hidden Markov model (Rabiner 1989, section III):

    L = r' E_1 K E_2 K ... K E_m r

Here E_j is the diagonal matrix of row j's likelihood at each node, r holds the square roots of the quadrature
weights, and K = B' diag(rho**n) B, where B is the orthogonal matrix of `hermite_basis` and rho = sin(angle).
The forward message to row j is a_j = K E_(j-1) a_(j-1), from a_1 = r. The backward one is b_j = K E_(j+1) b_(j+1),
from b_m = r. The posterior of row j's node is the product a_j E_j b_j / L.

The gradient of log L is the posterior mean of the rows' scores, plus the terms in dK. Its Hessian follows from
Louis's (1982) identity, E[H] + E[s s'] - E[s] E[s]', where s is the chain's total score.

Arrays have the shape (rows, outer nodes, nodes) unless they say otherwise. The outer nodes are those of any other
effect, which the chain is conditional on.
"""

from __future__ import annotations

import itertools
from functools import cached_property, lru_cache

import numpy as np
from scipy import linalg, sparse

from sm_cure._types import Array
from sm_cure.integration.derivatives import Derivatives, Scores, sum_by
from sm_cure.integration.parts import NodeSum, Part


@lru_cache
def hermite_basis(size: int, reach: float = np.inf) -> tuple[Array, Array]:
    """The nodes within `reach` of 0, and the orthogonal matrix of Hermite functions (by row) at them."""
    beside = np.sqrt(np.arange(1.0, size))
    if np.isinf(reach):
        return linalg.eigh_tridiagonal(np.zeros(size), beside)
    return linalg.eigh_tridiagonal(np.zeros(size), beside, select="v", select_range=(-reach, reach))


@lru_cache(maxsize=8)
def _transitions(rule: tuple[int, float], angle: float, steps: int = 1) -> Array:
    """The transition matrix over some steps, and its two derivatives in the angle."""
    rho, cosine, power = np.sin(angle), np.cos(angle), np.arange(rule[0]) * steps
    slope = power * rho ** np.maximum(power - 1, 0)
    bend = power * (power - 1) * rho ** np.maximum(power - 2, 0)
    basis = hermite_basis(*rule)[1]
    return np.array(
        [(basis.T * f) @ basis for f in (rho**power, slope * cosine, bend * cosine**2 - slope * rho)]
    )


class OverChain(NodeSum):
    """Integrates the inner node axis along each group's rows, which are in order.

    `rule` has the arguments of `hermite_basis`.

    Attributes
    ----------
    emission : ndarray
        The diagonal of E_j, scaled so that L = 1 and no message underflows. `value` has the logs of the scales.
    before : ndarray
        The forward message a_j.
    root : ndarray, (nodes,)
        The vector r.
    kernels : ndarray, (3, nodes, nodes)
        K, and its first two derivatives in the angle.
    """

    def __init__(
        self, part: Part, group: Array, angle: float, angle_index: int, rule: tuple[int, float]
    ) -> None:
        self.part, self.group, self.angle, self.angle_index = part, group, angle, angle_index
        self.rule, self.root = rule, hermite_basis(*rule)[1][0]
        length = np.bincount(group)
        self.size, longest_first = len(length), np.argsort(-length, kind="stable")
        starts = (np.cumsum(length) - length)[longest_first]
        # The rows at each place in the chains; each set's chains are the first of the set before.
        self.places = [starts[: np.count_nonzero(length > k)] + k for k in range(length.max())]
        self.kernels = _transitions(rule, angle)
        top = part.value.max(axis=2, keepdims=True)
        self.emission = np.exp(part.value - top)
        self.before = np.empty_like(self.emission)
        for k, rows in enumerate(self.places):
            self.before[rows] = self._move(self._after(rows - 1), 0) if k else self.root
            # Truncation can leave a negative trace where an outer node has no weight anyway.
            scale = np.maximum(abs(self._after(rows) @ self.root), 1e-100)[..., None]
            self.emission[rows] /= scale
            top[rows] += np.log(scale)
        self.value = sum_by(group, self.size, top)

    def _after(self, rows: Array) -> Array:
        return self.emission[rows] * self.before[rows]

    def _move(self, values: Array, derivative: int) -> Array:
        """Apply the transition, or one of its derivatives, to the last axis of `values`."""
        return (values.reshape(-1, len(self.root)) @ self.kernels[derivative]).reshape(values.shape)

    @cached_property
    def _backward(self) -> Array:
        """The message to each row from the later rows of its chain."""
        message = np.broadcast_to(self.root, self.emission.shape).copy()
        for rows in self.places[:0:-1]:
            message[rows - 1] = self._move(self.emission[rows] * message[rows], 0)
        return message

    @cached_property
    def _ahead(self) -> Array:
        """Each row's emission times the backward message."""
        return self.emission * self._backward

    @cached_property
    def posterior(self) -> Array:  # type: ignore[override]
        return self._ahead * self.before

    def state_posterior(self, rows: Array, lag: Array) -> Array:
        """The chances of the frailty's nodes `lag` steps after each of `rows`, given the outer node.

        The shape is (rows, outer nodes, nodes). Only a chain's last row may have a lag above 0.
        """
        return self._lagged(self._after(rows), lag, 0) * self._backward[rows]

    def state_posterior_slopes(self, rows: Array, lag: Array) -> Scores:
        """The gradient of `state_posterior` itself, not of its log; `rows` are the records."""
        forward, backward = (tangent[rows] for tangent in self._tangents())
        after, message = self._after(rows), self._backward[rows]
        slopes = self._lagged(forward, lag, 0) * message[:, None]
        slopes += self._lagged(after, lag, 0)[:, None] * backward
        slopes[:, self.angle_index] += self._lagged(after, lag, 1) * message
        slopes -= self.state_posterior(rows, lag)[:, None] * slopes.sum(axis=3, keepdims=True)
        inner = self._scores[0]
        size = inner.dense.shape[3]
        found = Scores(np.moveaxis(slopes[:, :size], 1, 3))
        if inner.steps is not None:
            length, group = np.bincount(self.group), self.group[rows]
            index = inner.layers()[1]
            places = np.repeat(np.arange(len(self.places)), len(index))
            found.owner, direction = np.nonzero(places < length[group, None])
            found.steps = slopes[found.owner, size + direction]
            row = (np.cumsum(length) - length)[group[found.owner]] + places[direction]
            found.index = index[direction % len(index), row]
        return found

    def _lagged(self, values: Array, lag: Array, derivative: int) -> Array:
        """Apply each record's own number of transitions, or the derivative of that, to the last axis."""
        moved = np.zeros_like(values) if derivative else values.copy()
        for steps in np.unique(lag[lag > 0]):
            kernel = _transitions(self.rule, self.angle, int(steps))[derivative]
            moved[lag == steps] = values[lag == steps] @ kernel
        return moved

    def _tangents(self) -> tuple[Array, Array]:
        """The derivatives of the forward message (with the row's emission) and of the backward one.

        Each has the shape (rows, directions, outer nodes, nodes). The directions are the parameters and
        then, under a Cox baseline, the steps of the row at each place in the chain.
        """
        inner, angle = self._scores[0], self.angle_index
        size, layers = inner.dense.shape[3], [] if inner.steps is None else list(inner.layers()[0])
        own = np.zeros(
            (len(self.group), size + len(layers) * len(self.places), *self.emission.shape[1:])
        )  # of the log emissions
        own[:, :size] = np.moveaxis(inner.dense, 3, 1)
        for direction, (rows, layer) in enumerate(itertools.product(self.places, layers)):
            own[rows, size + direction] = layer[rows]
        forward, backward = own * (self.emission * self.before)[:, None], np.zeros_like(own)
        for rows in self.places[1:]:
            arriving = self._move(forward[rows - 1], 0)
            arriving[:, angle] += self._move(self._after(rows - 1), 1)
            forward[rows] += arriving * self.emission[rows, None]
        for rows in self.places[:0:-1]:
            leaving = own[rows] * self._ahead[rows, None] + self.emission[rows, None] * backward[rows]
            backward[rows - 1] = self._move(leaving, 0)
            backward[rows - 1, angle] += self._move(self._ahead[rows], 1)
        return forward, backward

    @cached_property
    def _angle_scores(self) -> Array:
        scores = np.zeros(self.emission.shape[:2])
        for rows in self.places[1:]:
            scores[rows] = np.sum(self._ahead[rows] * self._move(self._after(rows - 1), 1), axis=2)
        return sum_by(self.group, self.size, scores)

    @cached_property
    def _scores(self) -> tuple[Scores, Scores]:
        inner = self.part.scores()
        by_row = np.einsum("rag,ragp->rap", self.posterior, inner.dense)
        mean = Scores(sum_by(self.group, self.size, by_row)[:, :, None])
        mean.dense[:, :, 0, self.angle_index] += self._angle_scores
        if inner.steps is not None:
            mean.steps = np.sum(self.posterior[inner.owner] * inner.steps, axis=2, keepdims=True)
            mean.owner, mean.index = self.group[inner.owner], inner.index
        return inner, mean

    def scores(self) -> Scores:
        return self._scores[1]

    def accumulate(self, weight: Array, out: Derivatives) -> None:
        self.weight = weight[self.group] * self.posterior
        self.part.accumulate(self.weight, out)
        if out.order:
            out.score[self.angle_index] += np.sum(weight[..., 0] * self._angle_scores)
        if out.order == 2:
            self._add_score_products(weight[self.group], out)
            out.add_square(-weight, self.scores())

    def _add_score_products(self, weight: Array, out: Derivatives) -> None:
        """Add E[s s'] for each chain's total score s, by carrying the forward message's derivative along.

        With s_j the score of row j, s s' = M + M', where M = sum over j of s_j (s_j / 2 + the earlier rows' s)'.
        `carried` is the forward message weighted by those earlier scores: (directions, chains, outer nodes, nodes).
        With a Cox baseline, each place so far adds a direction for each of its row's own steps.
        """
        inner, angle, size = self._scores[0], self.angle_index, len(out.score)
        cox, by_parameter = inner.steps is not None, inner.dense.transpose(3, 0, 1, 2)
        half, pairs = np.zeros((size, size)), []
        carried: Array = np.zeros(0)
        for k, rows in enumerate(self.places):
            own, ahead = by_parameter.take(rows, axis=1), self._ahead[rows] * weight[rows]
            fresh = own * (self.before[rows] / 2)
            tangent, moved_ahead = fresh, self._move(ahead, 1) if k else ahead
            if k:
                after, moved = self._after(rows - 1), self._move(carried, 0)
                tangent = moved[:size]
                tangent += fresh
                tangent[angle] += self._move(after, 1)
                half[angle] += carried[:size].reshape(size, -1) @ moved_ahead.ravel()
                half[angle, angle] += np.sum(ahead * self._move(after, 2)) / 2
            own *= ahead
            half += own.reshape(size, -1) @ tangent.reshape(size, -1).T
            if cox:
                layers, index = inner.layers()
                step, so_far = layers[:, rows], rows + np.arange(-k, 1)[:, None]
                steps = index[:, so_far].swapaxes(0, 1).reshape(-1, len(rows))
                fresh_step = step * self.before[rows] / 2
                in_steps = np.concatenate([moved[size:], fresh_step]) if k else fresh_step.copy()
                earlier = np.einsum("prag,crag->crp", own, in_steps)
                if k:
                    earlier[: -len(step), :, angle] += np.einsum("crag,rag->cr", carried[size:], moved_ahead)
                out.add_cross(steps.ravel(), np.arange(size), earlier.reshape(-1, size))
                for slope, at in zip(step * ahead, index[:, rows]):
                    out.add_cross(at, np.arange(size), np.einsum("rag,prag->rp", slope, tangent))
                    products = np.einsum("rag,crag->cr", slope, in_steps)
                    pairs.append((products.ravel(), np.tile(at, len(steps)), steps.ravel()))
                in_steps[-len(step) :] += fresh_step
            going_on = len(self.places[k + 1]) if k + 1 < len(self.places) else 0
            carried = tangent[:, :going_on] + fresh[:, :going_on]
            if cox:
                carried = np.concatenate([carried, in_steps[:, :going_on]])
            carried *= self.emission[rows[:going_on]]
        out.hessian += half + half.T
        if cox:
            data, first, second = map(np.concatenate, zip(*pairs))
            places = (np.append(first, second), np.append(second, first))
            out.coupling.append(sparse.coo_array((np.tile(data, 2), places), (len(out.step_score),) * 2))
