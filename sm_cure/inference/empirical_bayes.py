"""Each cluster's random effects: posterior means and variances under the exact likelihood."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sm_cure._types import Array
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
        weights, u = integrals[effect.axis].marginal(posteriors[effect.axis][1])
        b = u[..., effect.first : effect.first + effect.size] @ effect.root(point.x).T
        mean = np.einsum("gq,gqj->gj", weights, b)
        found.append((mean, np.einsum("gq,gqi,gqj->gij", weights, b - mean[:, None], b - mean[:, None])))
    return found
