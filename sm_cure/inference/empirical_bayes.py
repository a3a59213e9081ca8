"""Each cluster's random effects: posterior means and variances under the exact likelihood."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sm_cure._types import Array
from sm_cure.integration.derivatives import sum_by
from sm_cure.integration.integrals.base import EffectsIntegral
from sm_cure.integration.likelihood import Likelihood
from sm_cure.integration.objective import Point


@dataclass(frozen=True)
class Predicted:
    """One random term's effects, on the internal scale, for each group (each row, for an AR(1) term).

    `covariance` is conditional on the parameters, and `jacobian` says how `mean` moves with them.
    """

    mean: Array
    covariance: Array
    jacobian: Array


def posterior_moments(likelihood: Likelihood, point: Point) -> list[tuple[Array, Array]]:
    """For each random term: its groups' posterior means, (groups, effects), and covariance matrices."""
    posteriors, found = likelihood.posteriors(point), []
    integrals = {integral.axis: integral for integral in likelihood.every(EffectsIntegral)}
    for effect in likelihood.model.effects:
        own, owner = likelihood.split.locate(effect) if likelihood.split else (effect, None)
        weights, u = integrals[own.axis].marginal(posteriors[own.axis][1])
        owner = np.arange(len(weights)) if owner is None else owner
        b, size = u[..., own.first : own.first + own.size] @ effect.root(point.x).T, owner.max() + 1
        mean = sum_by(owner, size, np.einsum("gq,gqj->gj", weights, b))
        b = b - mean[owner, None]
        found.append((mean, sum_by(owner, size, np.einsum("gq,gqi,gqj->gij", weights, b, b))))
    return found
