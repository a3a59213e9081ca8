"""Marginal likelihoods by bridge sampling, and the chances of each number of classes with their errors."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import optimize, special

from sm_cure._types import Array

_BATCHES = 8
_DRAW_WORTH = 0.4
"""About what a posterior draw is worth, in independent ones. It affects only the bridge's efficiency."""


@dataclass(frozen=True)
class Ratios:
    """Logs of a target's unnormalised density over a proposal's, with a row for each chain.

    `drawn` has them at draws from the target, and `proposed` at draws from the proposal.
    """

    drawn: Array
    proposed: Array


def bridge(ratios: Ratios) -> tuple[float, Array, Array]:
    """The log of the target's normalising constant, c, and each batch's share of its error, from either side.

    With n effective draws, m proposals and s = log(m / n), c solves
    m mean(expit(proposed - c - s)) = n mean(expit(c + s - drawn)).
    """
    s = np.log(ratios.proposed.size / (_DRAW_WORTH * ratios.drawn.size))
    drawn, proposed = np.clip(ratios.drawn, -1e12, 1e12), np.clip(ratios.proposed, -1e12, 1e12)

    def terms(c: float) -> tuple[Array, Array]:
        return special.log_expit(c + s - drawn), special.log_expit(proposed - c - s)

    def imbalance(c: float) -> float:
        first, second = (special.logsumexp(logs) - np.log(logs.size) for logs in terms(c))
        return second + s - first

    ends = drawn.min(), proposed.max()
    c = optimize.brentq(imbalance, min(ends) - 50, max(ends) + 50, xtol=1e-6, maxiter=500)

    def deviations(logs: Array) -> Array:
        relative = special.softmax(logs) * logs.size
        means = np.concatenate([batch.mean(axis=1) for batch in np.array_split(relative, _BATCHES, axis=1)])
        return (means - means.mean()) / np.sqrt(len(means) * (len(means) - 1))

    first, second = map(deviations, terms(c))
    return c, -first, second


@dataclass(frozen=True)
class Evidence:
    """What all the bridges say together.

    Attributes
    ----------
    logs, chances, errors : ndarray, (rungs,)
        The log marginal likelihoods, the posterior probabilities, and the latter's Monte Carlo errors.
    from_draws, from_proposals : ndarray
        The variance that each rung's draws, and each bridge's proposals, add to the least certain chance.
    conflict : float
        By how much a precise bridge differs from `logs`, beyond four standard errors.
    """

    logs: Array
    chances: Array
    errors: Array
    from_draws: Array
    from_proposals: Array
    conflict: float


def combine(fresh: list[Ratios], births: list[Ratios], prior: Array) -> Evidence:
    """Fresh draws give each log marginal likelihood, and births each difference. Pool them by least squares."""
    size = len(fresh)
    design = np.vstack([np.eye(size), np.diff(np.eye(size), axis=0)])
    estimates, of_draws, of_proposals = map(np.array, zip(*map(bridge, [*fresh, *births])))
    variances = np.sum(of_draws**2 + of_proposals**2, axis=1) + 1e-8
    # A bridge that rests on a few terms understates its own error.
    root_weights = (variances + 100 * variances**2) ** -0.5
    pooling = np.linalg.pinv(design * root_weights[:, None]) * root_weights
    logs = pooling @ estimates
    chances = special.softmax(logs + np.log(prior))
    slopes = (np.diag(chances) - np.outer(chances, chances)) @ pooling

    # Bridges that use one rung's draws err together, so their batches are added before they are squared.
    target = np.append(np.arange(size), np.arange(1, size))
    by_rung = np.einsum("cb,rb,bn->crn", slopes, target == np.arange(size)[:, None], of_draws)
    # A birth starts from a draw of the rung below.
    by_rung[:, :-1] += slopes[:, size:, None] * of_proposals[size:]
    total = np.sum(by_rung**2, axis=2).sum(axis=1) + slopes[:, :size] ** 2 @ np.sum(
        of_proposals[:size] ** 2, axis=1
    )
    worst = slopes[np.argmax(total)] ** 2
    excess = abs(estimates - design @ logs) - 4 * np.sqrt(variances)
    return Evidence(
        logs=logs,
        chances=chances,
        errors=np.sqrt(total),
        from_draws=np.bincount(target, worst * np.sum(of_draws**2, axis=1)),
        from_proposals=worst * np.sum(of_proposals**2, axis=1),
        conflict=float(np.max(excess[variances < 0.03], initial=0)),
    )
