"""Reversible jumps between numbers of latent classes.

Within one number of classes, the update is a fresh draw from that model's own NUTS run, which is a Gibbs
step (Barker and Link, 2013). Between numbers there are two moves: the birth or death of one class, which
suits classes that the data barely define, and a wholly new vector from a multivariate t fitted to the target
model (Lopes and West, 2004), which suits well-defined ones.
"""

from __future__ import annotations

from functools import cache

import numpy as np
from scipy import stats

from sm_cure._types import Array
from sm_cure.estimation.bayes.posterior import Posterior

MOVES = ("birth or death", "fresh draw")
_NEWBORN_THETA = stats.t(3, scale=2)


class Rung:
    """One number of classes. Half of each chain shapes the proposal, and the other half is drawn from."""

    def __init__(self, posterior: Posterior, chains: Array, log_prior: float) -> None:
        self.posterior, self.log_prior, size = posterior, log_prior, chains.shape[2]
        assert posterior.problem.model.classes is not None
        self.classes, half = posterior.problem.model.classes, chains.shape[1] // 2
        pilot, self.pool = (
            posterior.to_z(chains[:, :half].reshape(-1, size)),
            chains[:, half:].reshape(-1, size),
        )
        shape = np.cov(pilot, rowvar=False) + 1e-3 * np.diag(pilot.var(axis=0) + 1e-9)
        self.proposal = stats.multivariate_t(pilot.mean(axis=0), 0.85 * shape, df=10)
        self.membership = np.array(self.classes.membership, int).reshape(
            -1, posterior.problem.sample.arrays["membership"].shape[1]
        )
        self.shared = np.setdiff1d(np.arange(size), [*self.membership.ravel(), *self.classes.log_theta])
        self.pooled_density = cache(lambda at: self.density(self.pool[at]))

    def density(self, x: Array) -> float:
        return self.log_prior + self.posterior.log_density(x)

    def log_proposal(self, x: Array) -> float:
        z = self.posterior.to_z(x)
        return float(self.proposal.logpdf(z) - self.posterior.log_jacobian(z))

    def split(self, x: Array) -> tuple[Array, Array, Array]:
        """The shared parameters, each class's log theta, and its membership coefficients."""
        return (
            x[self.shared],
            x[self.classes.log_theta],
            np.vstack([x[self.membership], np.zeros(self.membership.shape[1])]),
        )

    def join(self, shared: Array, log_theta: Array, logits: Array) -> Array:
        """The inverse of `split`, for classes in any order. Changing the reference class has Jacobian 1."""
        order, x = np.argsort(log_theta), np.empty(self.pool.shape[1])
        x[self.shared], x[self.classes.log_theta] = shared, log_theta[order]
        x[self.membership] = logits[order[:-1]] - logits[order[-1]]
        return x


def _birth_or_death(
    here: Rung, there: Rung, x: Array, spread: Array, rng: np.random.Generator
) -> tuple[Array, float]:
    """The proposed vector, and the log of the reverse proposal's density over the forward one's."""
    shared, log_theta, logits = here.split(x)

    def birth_over_death(theta: float, offsets: Array, classes: int) -> float:
        normal = -np.sum((offsets / spread) ** 2 / 2 + np.log(spread * np.sqrt(2 * np.pi)))
        return float(_NEWBORN_THETA.logpdf(theta) + normal + np.log(classes))

    if len(there.classes.log_theta) > len(log_theta):
        theta, offsets = 2 * rng.standard_t(3), rng.normal(0, spread)
        born = there.join(shared, np.append(log_theta, theta), np.vstack([logits, offsets]))
        return born, -birth_over_death(theta, offsets, len(log_theta) + 1)
    gone = rng.integers(len(log_theta))
    rest = np.delete(logits, gone, axis=0)
    left = there.join(shared, np.delete(log_theta, gone), rest)
    return left, birth_over_death(log_theta[gone], logits[gone] - rest[-1], len(log_theta))


def jump_chain(rungs: list[Rung], start: int, length: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """The rungs visited, and the moves (proposed, accepted) by starting rung, direction and kind."""
    spread = np.sqrt(np.mean(rungs[-1].pool[:, rungs[-1].membership] ** 2, axis=(0, 1)))
    visited, tally, at = np.empty(length, int), np.zeros((2, len(rungs), 2, len(MOVES)), int), start
    for step in range(length):
        up, kind, drawn = rng.integers([2, len(MOVES), len(rungs[at].pool)])
        target = at + 2 * up - 1
        if 0 <= target < len(rungs):
            here, there, x = rungs[at], rungs[target], rungs[at].pool[drawn]
            if kind == 0:
                new, correction = _birth_or_death(here, there, x, spread, rng)
            else:
                new = there.posterior.to_x(there.proposal.rvs(random_state=rng))
                correction = here.log_proposal(x) - there.log_proposal(new)
            accepted = -rng.exponential() < there.density(new) - here.pooled_density(drawn) + correction
            tally[:, at, up, kind] += 1, accepted
            at = target if accepted else at
        visited[step] = at
    return visited, tally
