"""Posterior mass far from the mode, which a sampler that is centred there can miss.

A cure model's likelihood levels off as an incidence coefficient grows, because the latency's tail takes over from
the cure fraction. That leaves a long, low, curved ridge. It is found by holding each incidence coefficient at
values ever further out, maximising over the rest, and applying Laplace's approximation to each slice.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg, optimize

from sm_cure._types import Array
from sm_cure.estimation.bayes.posterior import Plan, Posterior

_START = 3.5
"""A ridge begins this many standard deviations from the mode; a normal has a share of 0.0002 beyond."""
_LEAST_MASS = 0.005
_LOST = 7.0
"""A fall in the log density after which a walk ends. A normal has fallen by 8 at the first step."""
_REACH, _PRIOR_SD = 8.0, 2.5
"""How far from its mode a standardised coefficient is followed, and about how wide it can be."""


@dataclass(frozen=True)
class Slice:
    """A normal approximation to part of the posterior of z. Its `mass` is relative to that around the mode."""

    centre: Array
    root: Array
    mass: float


@dataclass(frozen=True)
class Ridge:
    """The posterior where `sign * (z[at] - start)` is positive."""

    at: int
    sign: int
    start: float
    slices: list[Slice]

    @property
    def mass(self) -> float:
        return sum(part.mass for part in self.slices)

    def share_of(self, z: Array) -> float:
        return float(np.mean(self.sign * (z[:, self.at] - self.start) > 0))


def _summit(posterior: Posterior, start: Array, across: Array) -> tuple[Array, float]:
    """The highest point that moves along the columns of `across` can reach, and its log density."""

    def downhill(move: Array) -> tuple[float, Array]:
        value, slope = posterior(start + across @ move)
        return min(-value, 1e100), -slope @ across

    if not across.size:
        return start, posterior(start)[0]
    options = {"gtol": 0.02, "ftol": 0, "maxiter": 60, "maxcor": 30}
    found = optimize.minimize(
        downhill, np.zeros(across.shape[1]), jac=True, method="L-BFGS-B", options=options
    )
    return start + across @ found.x, -found.fun


def _widths(posterior: Posterior, z: Array, across: Array) -> tuple[Array, float]:
    """A root of the covariance within a slice, and the log of its volume in units of `across`."""
    slope = posterior(z)[1]
    curvature = np.array([slope - posterior(z + 1e-4 * move)[1] for move in across.T]).reshape(-1, len(z))
    curvature = curvature @ across / 1e-4
    values, vectors = np.linalg.eigh((curvature + curvature.T) / 2)
    # No direction is wider than the prior allows.
    widths = np.minimum(
        np.maximum(abs(values), 1e-12) ** -0.5, _PRIOR_SD / np.linalg.norm(across @ vectors, axis=0)
    )
    return across @ vectors * widths, float(np.log(widths).sum())


def _walk(posterior: Posterior, plan: Plan, at: int, sign: int, deepest: float, to_the_end: bool) -> Ridge:
    """Follow one coefficient outward. A slice more than `deepest` below the mode is given no mass."""
    sd, top = float(np.linalg.norm(plan.root[at])), posterior(plan.mode)[0]
    across = plan.root @ linalg.null_space(plan.root[at : at + 1])
    z, tangent = plan.mode, plan.root @ plan.root[at] / sd**2
    edge, slices = _START * sd, []
    while edge < _REACH:
        width = max(sd, min(0.4 * edge, 1.0))
        step = plan.mode[at] + sign * (edge + width / 2) - z[at]
        reached, height = _summit(posterior, z + step * tangent, across)
        z, tangent, edge = reached, (reached - z) / step, edge + width
        if height > top - deepest:
            root, log_volume = _widths(posterior, z, across)
            mass = np.exp(min(height - top + log_volume, 50)) * width / (sd * np.sqrt(2 * np.pi))
            slices.append(Slice(z, np.column_stack([root, 0.6 * width * tangent]), float(mass)))
        elif not to_the_end or not np.isfinite(height):
            break
    return Ridge(at, sign, plan.mode[at] + sign * _START * sd, slices)


def find_ridges(posterior: Posterior, plan: Plan) -> list[Ridge]:
    """The ridges that hold enough of the posterior to matter."""
    incidence, found = posterior.problem.model.layout.block("incidence").tolist(), []
    # Where nobody is cured, every incidence coefficient is as wide as its prior, so a low ridge can be heavy.
    widening = np.log(np.maximum(_PRIOR_SD / np.linalg.norm(plan.root[incidence], axis=1), 1)).sum()
    for at in [] if posterior.prior_only else incidence:
        found.append(_walk(posterior, plan, at, -1, _LOST, to_the_end=False))
        # Fewer cures may come as a second mode, beyond a deep valley.
        level = at in posterior.prior.standard.levels
        found.append(_walk(posterior, plan, at, 1, _LOST + (widening if level else 0), to_the_end=level))
    return [ridge for ridge in found if ridge.mass > _LEAST_MASS]
