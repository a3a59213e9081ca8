"""Turnbull's (1976) nonparametric estimate of survival from interval-censored times."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg, optimize, sparse
from scipy.sparse.linalg import LinearOperator, cg

from sm_cure._types import Array
from sm_cure.design.response import Outcome

_TOLERANCE, _MOST_ITERATIONS, _NO_MASS = 1e-9, 10_000, 1e-10


@dataclass(frozen=True)
class Turnbull:
    """The `masses` of the innermost intervals, which close at `ends`. The last end can be infinite.

    The rows of total weight `weights[i]` had their event in the intervals `first[i]` to `stop[i] - 1`.
    With F the running sum of the masses from F[0] = 0, their likelihood is F[stop[i]] - F[first[i]].
    """

    ends: Array
    masses: Array
    first: Array
    stop: Array
    weights: Array
    converged: bool

    @classmethod
    def of(cls, outcome: Outcome) -> Turnbull:
        assert outcome.upper is not None
        # Closing the intervals on the left lets an exact time be one of them.
        lower = np.where(outcome.event, outcome.time, np.nextafter(outcome.time, np.inf))
        upper = np.where(outcome.event, outcome.time, outcome.upper)
        uppers = np.unique(upper)
        ends = uppers[np.unique(np.searchsorted(uppers, lower))]
        first, stop = np.searchsorted(ends, lower), np.searchsorted(ends, upper, "right")
        _, rows, where = np.unique(first * (len(ends) + 1) + stop, return_index=True, return_inverse=True)
        first, stop, weights = first[rows], stop[rows], np.bincount(where, outcome.weights)
        masses, converged = _maximise(first, stop, weights / weights.sum(), len(ends))
        return cls(ends, masses, first, stop, weights, converged)

    @property
    def plateau(self) -> float:
        """The mass beyond every finite interval."""
        return float(self.masses[-1]) if np.isinf(self.ends[-1]) else 0.0

    @property
    def drops(self) -> Array:
        """The ends of the finite intervals that have any mass."""
        return self.ends[(self.masses > _NO_MASS) & np.isfinite(self.ends)]

    def plateau_variance(self) -> float:
        """From the observed information in the curve's steps. For exact times this is Greenwood's variance."""
        step = np.append(0, np.cumsum(self.masses > _NO_MASS))
        size = step[-1] - 1  # F is 0 before the first step and 1 after the last
        if size == 0:
            return 0.0
        cumulative = np.append(0, np.cumsum(self.masses))
        root = np.sqrt(self.weights) / (cumulative[self.stop] - cumulative[self.first])
        rows, columns = np.tile(np.arange(len(root)), 2), np.append(step[self.stop], step[self.first])
        scores = sparse.csc_array((np.append(root, -root), (rows, columns)))[:, 1 : size + 1]
        information = scores.T @ scores
        if size == 1:
            return float(1 / information[0, 0])
        # Exact times fill the three middle diagonals, which therefore make a good preconditioner.
        band = linalg.cholesky_banded([np.append(0, information.diagonal(1)), information.diagonal()])
        guess = LinearOperator((size, size), lambda vector: linalg.cho_solve_banded((band, False), vector))
        return float(cg(information, np.append(np.zeros(size - 1), 1), rtol=1e-10, M=guess)[0][-1])


def _maximise(first: Array, stop: Array, weights: Array, size: int) -> tuple[Array, bool]:
    """Wellner and Zhan's (1997) alternation of EM and convex-minorant steps. The weights add up to 1."""

    def at_ends(values: Array, sign: int) -> Array:
        return np.bincount(stop, values, size + 1) + sign * np.bincount(first, values, size + 1)

    def loglike(cumulative: Array) -> float:
        chances = cumulative[stop] - cumulative[first]
        return float(weights @ np.log(chances)) if chances.min() > 0 else -np.inf

    masses = np.full(size, 1 / size)
    for _ in range(_MOST_ITERATIONS):
        cumulative = np.append(0, np.cumsum(masses))
        # The slope in each mass. At the maximum none exceeds 1.
        slopes = -np.cumsum(at_ends(weights / (cumulative[stop] - cumulative[first]), -1))[:-1]
        if slopes.max() < 1 + _TOLERANCE * max(1, size / 100):
            return masses, True
        masses = masses * slopes
        cumulative = np.append(0, np.cumsum(masses / masses.sum()))

        chances = cumulative[stop] - cumulative[first]
        score, curvature = at_ends(weights / chances, -1)[1:-1], at_ends(weights / chances**2, 1)[1:-1]
        target = optimize.isotonic_regression(cumulative[1:-1] + score / curvature, weights=curvature).x
        move = np.concatenate([[0], np.clip(target, 0, 1), [1]]) - cumulative
        least = loglike(cumulative) - 1e-14
        share = next(
            (share for share in 0.5 ** np.arange(20) if loglike(cumulative + share * move) >= least), 0
        )
        masses = np.maximum(np.diff(cumulative + share * move), 0)
    return masses, False
