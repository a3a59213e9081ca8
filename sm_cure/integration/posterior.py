"""The distribution of what is unobserved, given all the data, read off the likelihood's own trees.

The joint weight of a node is a product of conditional weights, one for each integral above it: the outer
factor's, the inner factor's given that, and so on. Its log has the sum of their centred scores as its gradient.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from sm_cure._types import Array, Arrays
from sm_cure.integration.derivatives import Scores
from sm_cure.integration.likelihood import CHAIN, GAPS, Likelihood, Tree
from sm_cure.integration.nodes import outermost
from sm_cure.integration.objective import Point
from sm_cure.integration.weights import Weights, joined


@dataclass(frozen=True)
class EffectNodes:
    """Some patients' standardised random effects, as weighted nodes.

    Attributes
    ----------
    values : dict
        By axis, arrays of shape (patients, nodes, 1, dimensions).
    edge : ndarray
        Which nodes are the outermost of their rule. If they carry weight, the rule is too short.
    """

    values: Arrays
    weights: Weights
    edge: Array

    def take(self, patients: Array | slice) -> EffectNodes:
        values = {axis: nodes[patients] for axis, nodes in self.values.items()}
        return EffectNodes(values, self.weights.take(patients), self.edge)


def in_cumulative_values(in_jumps: sparse.csr_array) -> sparse.csr_array:
    """Turn gradients in a Cox baseline's jumps, one per row, into gradients in their running sums."""
    size = in_jumps.shape[1]
    return in_jumps @ (sparse.eye_array(size, format="csr") - sparse.eye_array(size, k=-1, format="csr"))


def _flattened(likelihood: Likelihood, scores: Scores) -> tuple[Array, sparse.csr_array | None]:
    """Scores with a row for each record and node."""
    dense, cox = scores.dense.reshape(-1, scores.dense.shape[3]), likelihood.model.cox
    if cox is None:
        return dense, None
    steps = scores.step_matrix(len(cox.times) + 1)[:, 1:]
    return dense, in_cumulative_values(steps) if likelihood.in_jumps else steps


def _weights(likelihood: Likelihood, joint: Array, terms: list[tuple[Scores, Array, Array]]) -> Weights:
    """Weights whose log has the gradient: the sum over `terms` of `loading * scores[chosen]`.

    A term is (scores, chosen, loading). The last two have a row for each entry of `joint`, and are summed
    along it; `chosen` numbers the scores by record and node.
    """
    log = np.log(joint)
    if not terms:
        return Weights(log)
    dense, steps = zip(*(_flattened(likelihood, scores) for scores, _, _ in terms))
    first = np.cumsum([0, *map(len, dense)])
    columns = np.hstack([chosen + offset for (_, chosen, _), offset in zip(terms, first)])
    values = np.hstack([np.broadcast_to(loading, chosen.shape) for _, chosen, loading in terms])
    pointers = np.arange(joint.size + 1) * columns.shape[1]
    loadings = sparse.csr_array((values.ravel(), columns.ravel(), pointers), (joint.size, first[-1]))
    step_scores = None if steps[0] is None else sparse.csr_array(sparse.vstack(steps))
    return Weights(log, np.nan_to_num(np.concatenate(dense), posinf=0, neginf=0), step_scores, loadings)


def _ratio(top: Array, bottom: Array) -> Array:
    return top / np.where(bottom > 1e-300, bottom, np.inf)


def _effects_in_tree(
    likelihood: Likelihood, tree: Tree, rows: Array, axes: list[str], lag: Array, gradient: bool
) -> tuple[Arrays, Weights]:
    """The arrays here have the shape (patients, outer nodes, inner nodes) until they are flattened."""
    values, joint, found = {}, np.ones((len(rows), 1, 1)), []
    for axis in axes:
        integral = tree.integrals[axis]
        if axis == CHAIN:
            records = np.arange(len(rows))
            # The chain's truncated expansion can leave a negative trace where there is no weight.
            given = np.maximum(integral.state_posterior(rows - tree.rows.start, lag), 0)
            values[axis] = likelihood.grid[None, None, :, None]
            if gradient:
                slopes = integral.state_posterior_slopes(rows - tree.rows.start, lag)
                found.append((slopes, records, _ratio(np.ones(1), given)))
            given = given / np.maximum(given.sum(axis=2, keepdims=True), 1e-300)
        else:
            groups = likelihood.sample.groups[axis]
            records = groups[rows] - groups[tree.rows.start]
            given = integral.posterior[records]
            points = likelihood.axes[axis].points(groups[rows])[0]
            values[axis] = points[:, :, None] if points.ndim == 3 else points
            if gradient:
                found.append((integral.posterior_scores(), records, np.ones(1)))
        joint = joint * given
    terms = []
    for scores, records, loading in found:
        numbers = np.arange(np.prod(scores.dense.shape[:3])).reshape(scores.dense.shape[:3])[records]
        chosen, loading = (np.broadcast_to(part, joint.shape).reshape(-1, 1) for part in (numbers, loading))
        terms.append((scores, chosen, loading))
    for axis, nodes in values.items():
        values[axis] = np.broadcast_to(nodes, (*joint.shape, nodes.shape[3])).reshape(
            len(rows), -1, 1, nodes.shape[3]
        )
    return values, _weights(likelihood, joint.reshape(len(rows), -1), terms)


def posterior_effects(
    likelihood: Likelihood, point: Point, rows: Array, axes: list[str], lag: Array, gradient: bool
) -> EffectNodes:
    """The joint posterior of the random effects that act on some fitted rows.

    Parameters
    ----------
    rows : ndarray
        Positions in the likelihood's sample, in any order and with any repeats.
    axes : list of str
        The integrals of interest, from the outermost inward.
    lag : ndarray
        For an AR(1) term, how many steps after each row its frailty is wanted.
    """
    parts, places = [], []
    for tree in likelihood.trees(point, int(gradient), holding=rows):
        inside = np.flatnonzero((rows >= tree.rows.start) & (rows < tree.rows.stop))
        parts.append(_effects_in_tree(likelihood, tree, rows[inside], axes, lag[inside], gradient))
        places.append(inside)
    edge = np.zeros(1, bool)
    for axis in axes:
        rule = likelihood.grid[:, None] if axis == CHAIN else likelihood.axes[axis].standard
        edge = np.logical_or.outer(edge, outermost(rule)).ravel()
    values = {axis: np.concatenate([own[axis] for own, _ in parts]) for axis in axes}
    found = EffectNodes(values, joined([weights for _, weights in parts]), edge)
    return found.take(np.argsort(np.concatenate(places)))


def posterior_gaps(likelihood: Likelihood, point: Point, gradient: bool) -> Weights:
    """The weight of each candidate for a row's missing covariates, averaged over any random effects."""
    parts = []
    for tree in likelihood.trees(point, int(gradient)):
        gaps = tree.integrals[GAPS]
        joint = gaps.posterior[:, :, 0]  # (candidates, the cluster's nodes)
        numbers = np.arange(joint.size).reshape(joint.shape)
        found = [(gaps, numbers)]
        for axis in likelihood.axes:  # there is at most one
            groups = likelihood.sample.groups[axis][tree.rows]
            cluster, effects = (groups - groups[0])[gaps.row], tree.integrals[axis]
            joint = joint * effects.posterior[cluster, :, 0]
            found.append((effects, numbers[cluster]))
        total = joint.sum(axis=1, keepdims=True)
        terms = []
        if gradient:
            terms = [
                (integral.posterior_scores(), chosen, _ratio(joint, total)) for integral, chosen in found
            ]
        parts.append(_weights(likelihood, total, terms))
    return joined(parts)
