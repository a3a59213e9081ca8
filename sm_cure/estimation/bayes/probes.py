"""Points across a posterior at which its quadrature is checked."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from sm_cure._types import Array
from sm_cure.estimation.bayes.posterior import Plan, Posterior, moved_to
from sm_cure.integration.objective import Point

_DEEPEST = 13.0
"""How far the log density falls before a tail is left. A variance's moments depend on draws nearly that rare."""
_LONGEST_STEP, _MOST_STEPS = 0.25, 28
_FEW_NODES = 20_000


@dataclass(frozen=True)
class Station:
    """A few points `z` where the SD in position `at` is high, and the posterior's `share` beyond them."""

    at: int
    z: Array
    share: float


@dataclass(frozen=True)
class Probes:
    """Values of z. The `bulk` begins with the mode; each of the `tails` follows one SD outward."""

    bulk: Array
    tails: list[list[Station]]

    def __add__(self, other: Probes) -> Probes:
        return Probes(np.vstack([self.bulk, other.bulk[1:]]), self.tails + other.tails)


def _tail(posterior: Posterior, plan: Plan, at: int, rng: np.random.Generator) -> list[Station]:
    """Follow one log SD upward for as long as there is mass, which can be far beyond where a normal has any."""
    sd, likelihood = float(np.linalg.norm(plan.root[at])), posterior.likelihood
    tangent, step = plan.root @ plan.root[at] / sd**2, min(sd, _LONGEST_STEP)
    top, stations = posterior(plan.mode)[0], []
    for offset in [step * number for number in range(1, _MOST_STEPS + 1)]:
        centre = plan.mode + offset * tangent
        x = posterior.to_x(centre)
        likelihood = moved_to(likelihood, x)
        loglike = likelihood.evaluate(Point(x), 0).value
        depth = top - (loglike + posterior.prior.log_density(x)[0] + posterior.log_jacobian(centre))
        if not depth < _DEEPEST:
            break
        scatter = rng.standard_normal((4 if likelihood.points < _FEW_NODES else 2, len(x))) @ plan.root
        scatter -= np.outer(scatter[:, at], tangent)
        # The coefficients are less certain where the SD is larger.
        z = centre + scatter * np.minimum(np.exp(offset / 2), 2)
        stations.append(Station(at, z, float(special.ndtr(-np.sqrt(2 * np.maximum(depth, 0))))))
    return stations


def around_the_mode(posterior: Posterior, plan: Plan) -> Probes:
    """Probes for a posterior that has no draws yet. They do not depend on the fit's seed."""
    rng = np.random.default_rng(0)
    scatter = 1.3 * rng.standard_normal((6, len(plan.mode))) @ plan.root
    low = [-2 * plan.root @ plan.root[at] / np.linalg.norm(plan.root[at]) for at in posterior.sds]
    bulk = plan.mode + np.vstack([np.zeros(len(plan.mode)), scatter, -scatter, *low])
    with np.errstate(all="ignore"):
        return Probes(bulk, [_tail(posterior, plan, at, rng) for at in posterior.sds.tolist()])


def among_draws(z: Array, plan: Plan, sds: Array) -> Probes:
    """Some evenly spaced draws, and those at high quantiles of each SD, up to the very highest."""
    tails = []
    for at in sds:
        falling = z[np.argsort(-z[:, at], kind="stable")]
        ranks = [0, *(4**power for power in range(1, 12) if 4**power < len(z) / 10)]
        tails.append([Station(at, falling[rank : rank + 3], (rank + 3) / len(z)) for rank in ranks[::-1]])
    return Probes(np.vstack([plan.mode, z[:: max(len(z) // 16, 1)]]), tails)
