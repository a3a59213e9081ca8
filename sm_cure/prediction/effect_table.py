"""Each cluster's random effects: their labels, posterior means and errors."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np
import pandas as pd

from sm_cure._types import Array
from sm_cure.estimation.problem import Problem
from sm_cure.inference.empirical_bayes import posterior_moments
from sm_cure.integration.likelihood import Likelihood
from sm_cure.integration.objective import Point
from sm_cure.integration.posterior import node_count, posterior_effects
from sm_cure.likelihood.effects import CHAIN, Effect
from sm_cure.prediction.chain_rule import Groups
from sm_cure.prediction.clusters import chain_orders
from sm_cure.prediction.linearised import Gradient, Linearised, stacked

_GROUPS_AT_ONCE, _NODES_AT_ONCE = 500, 1_000_000


def effect_index(problem: Problem) -> pd.MultiIndex:
    """Labels for all terms' effects, each term's in the order (effect, group)."""
    labels: list[tuple[Hashable, ...]] = []
    for effect in problem.model.effects:
        factor, sample = effect.factor, problem.sample
        if effect.kind == "ar1":
            names = [f"ar1[{order}]" for order in chain_orders(problem, problem.study.frame)[sample.order]]
            pairs = list(zip(names, factor.levels[factor.codes[sample.order]]))
        else:
            pairs = [
                (name, level) for name in effect.names for level in factor.levels[sample.levels[factor.name]]
            ]
        labels += [(effect.submodel, factor.name, *pair) for pair in pairs]
    # Levels in order of appearance keep the index sorted, which pandas wants for look-ups.
    codes, levels = zip(*(pd.factorize(pd.Series(column, dtype=object)) for column in zip(*labels)))
    return pd.MultiIndex(
        [level.infer_objects() for level in levels], codes, names=["submodel", "factor", "term", "level"]
    )


def matching_fixed(problem: Problem, effect: Effect) -> Array:
    """A matrix that picks, from the parameters, the fixed coefficient of each of a term's effects."""
    names = problem.model.layout.names
    return np.array([[name == f"{effect.submodel}_{own}" for name in names] for own in effect.names], float)


def _axes_to(likelihood: Likelihood, effect: Effect) -> list[str]:
    """A term's axis, after those around it."""
    used = {other.axis for other in likelihood.model.effects}
    axes = [axis for axis in [*likelihood.sample.groups, CHAIN] if axis in used]
    return axes[: axes.index(effect.axis) + 1]


def _mean_with_gradient(likelihood: Likelihood, point: Point, effect: Effect, rows: Array) -> Linearised:
    """E[L u] for the groups of some rows. It moves with L, and with the nodes' weights."""
    axes, lag = _axes_to(likelihood, effect), np.zeros(len(rows), int)
    nodes = posterior_effects(likelihood, point, rows, axes, lag, gradient=True, submodel=effect.submodel)
    u = nodes.values[effect.axis][:, :, 0, effect.first : effect.first + effect.size]
    chances, b = np.exp(nodes.weights.log)[..., None], u @ effect.root(point.x).T
    mean, cells = np.sum(chances * b, axis=1), np.arange(chances.size).reshape(chances.shape)
    mix = Groups(np.arange(len(rows))).matrix(chances * (b - mean[:, None]), cells, cells.size)
    params, steps = nodes.weights.gradient(mix)
    params = params.reshape(*mean.shape, -1)
    for j, d in zip(*np.nonzero(effect.index >= 0)):
        params[:, j, effect.index[j, d]] += np.sum(chances[..., 0] * u[..., d], axis=1)
    return Linearised(mean, Gradient(params, steps))


def effect_posteriors(likelihood: Likelihood, point: Point) -> list[tuple[Linearised, Array]]:
    """For each term, on the internal scale and by (group, effect): the posterior means, and variances."""
    found = []
    for effect, (_, covariance) in zip(likelihood.model.effects, posterior_moments(likelihood, point)):
        groups = likelihood.sample.groups[effect.factor.name]
        rows = np.arange(len(groups)) if effect.axis == CHAIN else np.unique(groups, return_index=True)[1]
        nodes = node_count(likelihood, _axes_to(likelihood, effect), effect.submodel)
        pieces = np.array_split(rows, -(-len(rows) // np.clip(_NODES_AT_ONCE // nodes, 1, _GROUPS_AT_ONCE)))
        means = stacked([_mean_with_gradient(likelihood, point, effect, piece) for piece in pieces])
        found.append((means, np.einsum("gjj->gj", covariance)))
    return found
