"""Each cluster's random effects: posterior means and variances under the exact likelihood."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sm_cure._types import Array
from sm_cure.integration.likelihood import CHAIN, Likelihood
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
    posteriors, found = likelihood.posteriors(point), []
    for effect in likelihood.model.effects:
        weights = posteriors[effect.axis][1]
        if effect.axis == CHAIN:
            weights = weights.sum(axis=1)
            u = np.broadcast_to(likelihood.grid[:, None], (*weights.shape, 1))
        else:
            weights, u = weights.reshape(len(weights), -1), likelihood.axes[effect.axis].points()[0]
            u = u.reshape(*weights.shape, -1)[..., effect.first : effect.first + effect.size]
        b = u @ effect.root(point.x).T
        mean = np.einsum("gq,gqj->gj", weights, b)
        found.append((mean, np.einsum("gq,gqi,gqj->gij", weights, b - mean[:, None], b - mean[:, None])))
    return found
