"""Independence Metropolis, for a posterior that a multivariate t, or a few of them, fit well.

Its proposals do not depend on the chain, so many are evaluated in one pass and without gradients. On such
posteriors that gives about ten times the effective draws per second of NUTS; see the benchmarks.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from sm_cure._types import Array
from sm_cure.estimation.bayes.mixture import DEGREES, Mixture
from sm_cure.estimation.bayes.posterior import Plan, Posterior
from sm_cure.estimation.bayes.ridges import Ridge, Slice

_BURN_IN = 20
LEAST_EFFICIENCY = 0.25
"""The share of the proposals that must be effective as an importance sample."""


@dataclass(frozen=True)
class Proposal(Mixture):
    """A mixture of multivariate t distributions, and the `efficiency` that it had in a pilot run.

    The first is at the mode, and any others lie along ridges.
    """

    efficiency: float = 0.0

    def batches(
        self, posterior: Posterior, number: int, rng: np.random.Generator
    ) -> Iterator[tuple[Array, Array, Array]]:
        """Draws of z, the logs of their importance weights, and a column of unit log-likelihoods for each."""
        z = self.draw(number, rng)
        rest = -self.log_density(z)
        with np.errstate(all="ignore"):
            x, done = posterior.to_x(z), 0
            rest += posterior.prior.log_density(x)[0] + posterior.log_jacobian(z)
        for units in posterior.unit_batches(x):
            rows, done = slice(done, done + units.shape[1]), done + units.shape[1]
            log_weights = rest[rows] + units.sum(axis=0)
            yield z[rows], np.where(np.isfinite(log_weights), log_weights, -np.inf), units


def efficiency(log_weights: Array) -> float:
    weights = np.exp(log_weights - log_weights.max())
    return float(weights.mean() ** 2 / np.mean(weights**2))


def _updated(proposal: Proposal, z: Array, log_weights: Array) -> Proposal:
    """Move each part to the importance-weighted moments of the draws that it accounts for."""
    weights = special.softmax(proposal.log_densities(z), axis=0) * np.exp(log_weights - log_weights.max())
    centres, roots = proposal.centres.copy(), proposal.roots.copy()
    for k, own in enumerate(weights):
        worth = own.sum() ** 2 / (own @ own) if own @ own > 0 else 0.0
        if worth < 5:
            continue
        # The estimate is noisy, so lean on the present shape by the worth of a few draws per dimension.
        trust = worth / (worth + 8 * z.shape[1])
        spread = np.atleast_2d(np.cov(z, rowvar=False, aweights=own)) * (1 - 1 / DEGREES)
        roots[k] = np.linalg.cholesky(trust * spread + (1 - trust) * roots[k] @ roots[k].T)
        centres[k] = own @ z / own.sum()
    return Proposal(centres, roots, 0.7 * weights.sum(axis=1) / weights.sum() + 0.3 * proposal.shares)


def fit_proposal(posterior: Posterior, plan: Plan, ridges: list[Ridge], rng: np.random.Generator) -> Proposal:
    """Start from the Laplace approximations, and move to the importance-weighted moments if they can be had."""
    parts = [Slice(plan.mode, plan.root, 1.0), *(part for ridge in ridges for part in ridge.slices)]
    masses = np.array([part.mass for part in parts])
    # A light part gets more than its mass, so that the chain cannot stick there.
    shares = masses / masses.sum() + 0.2 / len(parts)
    proposal = Proposal(
        np.array([part.centre for part in parts]),
        np.array([part.root for part in parts]),
        shares / shares.sum(),
    )
    number = (40 * len(plan.mode) + 200) * min(len(parts), 6)
    for last in (False, True):
        z, log_weights = map(
            np.concatenate, zip(*(batch[:2] for batch in proposal.batches(posterior, number, rng)))
        )
        share = efficiency(log_weights)
        if not share > LEAST_EFFICIENCY / 5:
            break
        proposal = replace(_updated(proposal, z, log_weights), efficiency=share if last else 0.0)
    return proposal


def sample_chain(
    posterior: Posterior,
    proposal: Proposal,
    draws: int,
    seed: np.random.SeedSequence,
    tally: Callable[[Array], None],
) -> tuple[Array, float]:
    """Draws of z, thinned to be nearly independent, and the efficiency of all the chain's proposals.

    `tally` is given the kept draws' unit log-likelihoods, a few columns at a time.
    """
    rng, thin = np.random.default_rng(seed), int(np.ceil(2 / max(proposal.efficiency, 0.1)))
    kept, seen, current, step = [], [], (-np.inf, proposal.centres[0], np.zeros(0)), -_BURN_IN * thin
    for z, log_weights, units in proposal.batches(posterior, (draws + _BURN_IN) * thin, rng):
        columns = []
        for at, hurdle in enumerate((log_weights + rng.exponential(size=len(z))).tolist()):
            if hurdle > current[0]:
                current = log_weights[at], z[at], units[:, at]
            step += 1
            if step > 0 and step % thin == 0:
                kept.append(current[1])
                columns.append(current[2])
        seen.append(log_weights)
        if columns:
            tally(np.array(columns).T)
    return np.array(kept), efficiency(np.concatenate(seen))
