"""Independence Metropolis, for a posterior that a multivariate t fits well.

Its proposals do not depend on the chain, so many are evaluated in one pass and without gradients. On such
posteriors that gives about ten times the effective draws per second of NUTS; see the benchmarks.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from sm_cure._types import Array
from sm_cure.estimation.bayes.posterior import Plan, Posterior

_DEGREES, _BURN_IN = 14, 20
LEAST_EFFICIENCY = 0.25
"""The share of the proposals that must be effective as an importance sample."""


@dataclass(frozen=True)
class Proposal:
    """A multivariate t, and the `efficiency` that it had in a pilot run."""

    centre: Array
    root: Array
    efficiency: float = 0.0

    def batches(
        self, posterior: Posterior, number: int, rng: np.random.Generator
    ) -> Iterator[tuple[Array, Array, Array]]:
        """Draws of z, the logs of their importance weights, and a column of unit log-likelihoods for each."""
        white = rng.standard_normal((number, len(self.centre)))
        white *= np.sqrt(_DEGREES / rng.chisquare(_DEGREES, (number, 1)))
        z = self.centre + white @ self.root.T
        rest = (_DEGREES + len(self.centre)) / 2 * np.log1p(np.sum(white**2, axis=1) / _DEGREES)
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


def fit_proposal(posterior: Posterior, plan: Plan, rng: np.random.Generator) -> Proposal:
    """Start from the Laplace approximation, and move to the importance-weighted moments if they can be had."""
    proposal, size = Proposal(plan.mode, plan.root), len(plan.mode)
    for number, last in ((40 * size + 200, False), (40 * size + 200, True)):
        z, log_weights = map(
            np.concatenate, zip(*(batch[:2] for batch in proposal.batches(posterior, number, rng)))
        )
        share = efficiency(log_weights)
        if not share > LEAST_EFFICIENCY / 5:
            break
        weights = np.exp(log_weights - log_weights.max())
        # The estimate is noisy, so lean on the present shape by the worth of a few draws per dimension.
        trust = share * number / (share * number + 8 * size)
        spread = np.atleast_2d(np.cov(z, rowvar=False, aweights=weights)) * (1 - 1 / _DEGREES)
        shape = trust * spread + (1 - trust) * proposal.root @ proposal.root.T
        proposal = Proposal(weights @ z / weights.sum(), np.linalg.cholesky(shape), share * last)
    return proposal


def sample_chain(
    posterior: Posterior,
    proposal: Proposal,
    draws: int,
    seed: np.random.SeedSequence,
    tally: Callable[[Array], None],
) -> tuple[Array, float]:
    """Draws of x, thinned to be nearly independent, and the efficiency of all the chain's proposals.

    `tally` is given the kept draws' unit log-likelihoods, a few columns at a time.
    """
    rng, thin = np.random.default_rng(seed), int(np.ceil(2 / max(proposal.efficiency, 0.1)))
    kept, seen, current, step = [], [], (-np.inf, proposal.centre, np.zeros(0)), -_BURN_IN * thin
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
    return posterior.to_x(np.array(kept)), efficiency(np.concatenate(seen))
