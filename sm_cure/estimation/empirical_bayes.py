"""Each cluster's random effects: posterior means and variances under the exact likelihood."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sm_cure._types import Array
from sm_cure.estimation.newton import Local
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


def predict_effects(likelihood: Likelihood, local: Local) -> list[Predicted]:
    """Kass and Steffey's approximation: the posterior variance, plus the effect of estimating the rest."""
    point, size = local.point, 1e-6
    centre, slopes = posterior_moments(likelihood, point), []
    for step in size * np.eye(len(point.x)):
        jumps = point.jumps
        if jumps is not None:
            jumps = jumps * np.exp(local.reduced.log_jump_step(step, jumps, drift=0))
        moved = posterior_moments(likelihood, Point(point.x + step, jumps))
        slopes.append([(after[0] - before[0]) / size for after, before in zip(moved, centre)])
    return [Predicted(*moments, np.stack(slope, axis=-1)) for moments, slope in zip(centre, zip(*slopes))]
