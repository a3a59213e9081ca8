"""The distribution of what is unobserved, given all the data, read off the likelihood's own trees.

The joint weight of a node is a product of conditional weights, one for each integral above it: the outer
factor's, the inner factor's given that, and so on. Its log has the sum of their centred scores as its gradient.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from sm_cure._types import Array, Arrays
from sm_cure.integration import split_posterior
from sm_cure.integration.derivatives import Scores
from sm_cure.integration.integrals.base import EffectsIntegral, Tree
from sm_cure.integration.integrals.factor import FactorIntegral
from sm_cure.integration.integrals.gaps import GAPS
from sm_cure.integration.integrals.split import SplitTree, side_axis
from sm_cure.integration.likelihood import Likelihood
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
    dense = scores.dense.reshape(-1, scores.dense.shape[3])
    if scores.steps is None:
        return dense, None
    baseline = likelihood.model.baseline
    if likelihood.in_jumps:
        return dense, in_cumulative_values(scores.step_matrix(baseline.n_jumps + 1)[:, 1:])
    steps, means = scores.step_matrix(baseline.n_values + 1), baseline.steps.means
    return dense, (steps if means is None else steps @ means)[:, 1:]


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
    step_scores, size = None, likelihood.model.baseline.n_jumps
    if any(own is not None for own in steps):  # the incidence's own terms have no score in the baseline
        blocks = [
            sparse.csr_array((len(rows), size)) if own is None else own for rows, own in zip(dense, steps)
        ]
        step_scores = sparse.csr_array(sparse.vstack(blocks))
    return Weights(log, np.nan_to_num(np.concatenate(dense), posinf=0, neginf=0), step_scores, loadings)


def _ratio(top: Array, bottom: Array) -> Array:
    return top / np.where(bottom > 1e-300, bottom, np.inf)


def _effects_in_tree(
    likelihood: Likelihood,
    tree: Tree,
    rows: Array,
    integrals: list[EffectsIntegral],
    lag: Array,
    gradient: bool,
) -> tuple[Arrays, Weights]:
    """The arrays here have the shape (patients, outer nodes, inner nodes) until they are flattened."""
    found = {integral.axis: integral.conditional(tree, rows, lag, gradient) for integral in integrals}
    joint = math.prod([each.chances for each in found.values()], start=np.ones((len(rows), 1, 1)))
    values, terms = {}, []
    for axis, each in found.items():
        dimensions = each.values.shape[3]
        values[axis] = np.broadcast_to(each.values, (*joint.shape, dimensions)).reshape(
            len(rows), -1, 1, dimensions
        )
        if each.scores is not None:
            shape = each.scores.dense.shape[:3]
            numbers = np.arange(math.prod(shape)).reshape(shape)[each.records]
            chosen, loading = (
                np.broadcast_to(part, joint.shape).reshape(-1, 1) for part in (numbers, each.loading)
            )
            terms.append((each.scores, chosen, loading))
    return values, _weights(likelihood, joint.reshape(len(rows), -1), terms)


def _effects_in_split_tree(
    likelihood: Likelihood,
    tree: Tree,
    rows: Array,
    integrals: list[EffectsIntegral],
    lag: Array,
    gradient: bool,
) -> tuple[Arrays, Weights]:
    assert likelihood.split and isinstance(tree, SplitTree)
    values, factors = split_posterior.conditionals(likelihood.split, tree, rows, integrals, lag, gradient)
    joint = math.prod([factor.chances for factor in factors], start=np.ones((len(rows), 1, 1, 1, 1, 1)))
    terms = [
        (factor.scores, *(np.broadcast_to(part, joint.shape).reshape(-1, 1) for part in factor.places))
        for factor in factors
        if factor.scores is not None
    ]
    by_axis: Arrays = {}
    for axis in dict.fromkeys(own.axis for own in likelihood.model.effects if side_axis(own) in values):
        effects = [effect for effect in likelihood.model.effects if effect.axis == axis]
        nodes = np.zeros((*joint.shape, sum(effect.size for effect in effects)))
        for side in values.keys() & set(map(side_axis, effects)):
            places = [e.first + np.arange(e.size) for e in effects if side_axis(e) == side]
            nodes[..., np.concatenate(places)] = values[side]
        by_axis[axis] = nodes.reshape(len(rows), -1, 1, nodes.shape[-1])
    return by_axis, _weights(likelihood, joint.reshape(len(rows), -1), terms)  # type: ignore[arg-type]


def _integrals(likelihood: Likelihood, axes: list[str], submodel: str | None) -> list[EffectsIntegral]:
    """The integrals that carry the effects on `axes`; of the patients' own, only those that `submodel` needs."""
    if likelihood.split:
        effects, shared = likelihood.model.effects, likelihood.surrounding()
        axes = [
            side_axis(effect)
            for effect in effects
            if effect.axis in axes and (submodel in (None, effect.submodel) or side_axis(effect) in shared)
        ]
    return [integral for integral in likelihood.every(EffectsIntegral) if integral.axis in axes]


def _edges(likelihood: Likelihood, integrals: list[EffectsIntegral]) -> list[Array]:
    """For each factor of the joint rule, in order: which of its nodes are the outermost."""
    edges = [outermost(integral.rule) for integral in integrals]
    if likelihood.split and split_posterior.needs_scenarios(integrals):
        edges.insert(0, np.zeros(likelihood.split.scenarios.most, bool))
    return edges


def node_count(likelihood: Likelihood, axes: list[str], submodel: str | None = None) -> int:
    """The number of nodes that `posterior_effects` gives each row."""
    return math.prod(map(len, _edges(likelihood, _integrals(likelihood, axes, submodel))))


def posterior_effects(
    likelihood: Likelihood,
    point: Point,
    rows: Array,
    axes: list[str],
    lag: Array,
    gradient: bool,
    submodel: str | None = None,
) -> EffectNodes:
    """The joint posterior of the random effects that act on some fitted rows.

    Parameters
    ----------
    rows : ndarray
        Positions in the likelihood's sample, in any order and with any repeats.
    axes : list of str
        The random terms' axes that are of interest, from the outermost inward.
    lag : ndarray
        For an AR(1) term, how many steps after each row its frailty is wanted.
    submodel : str, optional
        Only its effects are of interest, and the other's may be left at 0.
    """
    integrals = _integrals(likelihood, axes, submodel)
    in_tree = _effects_in_split_tree if likelihood.split else _effects_in_tree
    parts, places = [], []
    for tree in likelihood.trees(point, int(gradient), holding=rows):
        inside = np.flatnonzero((rows >= tree.rows.start) & (rows < tree.rows.stop))
        parts.append(in_tree(likelihood, tree, rows[inside], integrals, lag[inside], gradient))
        places.append(inside)
    edge = np.zeros(1, bool)
    for own_edge in _edges(likelihood, integrals):
        edge = np.logical_or.outer(edge, own_edge).ravel()
    values = {axis: np.concatenate([own[axis] for own, _ in parts]) for axis in parts[0][0]}
    found = EffectNodes(values, joined([weights for _, weights in parts]), edge)
    return found.take(np.argsort(np.concatenate(places)))


def posterior_gaps(likelihood: Likelihood, point: Point, gradient: bool) -> Weights:
    """The weight of each candidate for a row's missing covariates, averaged over any random effects."""
    parts = []
    for tree in likelihood.trees(point, int(gradient)):
        gaps = tree.sums[GAPS]
        joint = gaps.posterior[:, :, 0]  # (candidates, the cluster's nodes)
        numbers = np.arange(joint.size).reshape(joint.shape)
        found = [(gaps, numbers)]
        for factor in likelihood.every(FactorIntegral):  # there is at most one
            groups = factor.groups[tree.rows]
            cluster, effects = (groups - groups[0])[tree.leaf_row], tree.sums[factor.axis]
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
