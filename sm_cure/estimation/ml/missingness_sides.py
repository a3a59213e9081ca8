"""A nonignorable likelihood often has two maxima: the missing values are high, or they are low."""

from __future__ import annotations

import numpy as np

from sm_cure.estimation.ml.maximum import Fit, Tick, maximise
from sm_cure.estimation.newton import Constraint, Newton
from sm_cure.integration.likelihood import Likelihood
from sm_cure.integration.objective import Point
from sm_cure.integration.row_values import candidates_of

_DISTINCT = 0.5
"""Maxima count as two when a parameter differs by this many standard errors."""


def _unseen_slopes(likelihood: Likelihood, constraint: Constraint) -> list[list[int]]:
    """For each missingness model, its free coefficients of terms that use a missing value."""
    candidates, found = candidates_of(likelihood), []
    assert candidates is not None
    row = candidates.row[candidates.possible]
    for family in likelihood.model.missingness:
        design = candidates.arrays[family.key][candidates.possible]
        varies = np.diff(design, axis=0)[np.diff(row) == 0].any(axis=0)
        found.append([int(at) for at in family.index[varies] if at not in constraint.held])
    return [slopes for slopes in found if slopes]


def best_side(fit: Fit, constraint: Constraint, maxiter: int, tolerance: float, tick: Tick) -> Fit:
    """Restart with each model's dependence on the unseen values reversed, and keep the highest maximum.

    `details["other_maxima"]` holds each other one's log-likelihood less the best, and the furthest that it
    moves a coefficient of the outcome, in standard errors.
    """
    model, sample, others = fit.likelihood.model, fit.likelihood.sample, []
    for slopes in _unseen_slopes(fit.likelihood, constraint) if fit.converged else []:
        x = fit.point.x.copy()
        x[slopes] *= -1
        rough = Likelihood(
            model, sample, dict.fromkeys(fit.likelihood.levels, 0), fit.likelihood.seed, fit.likelihood
        )
        trial = Newton(rough, constraint, adapting=True).run(Point(x, fit.point.jumps), maxiter, 0.01, tick)
        if not fit.distances(trial.point.x).max() > _DISTINCT:
            continue
        other = maximise(rough, trial.point, constraint, maxiter, tolerance, tick)
        other.iterations += trial.iterations
        if other.converged and fit.distances(other.point.x).max() > _DISTINCT:
            fit, other = (other, fit) if other.value > fit.value + 1e-3 else (fit, other)
            others.append(other)
    if others:
        fit.details["other_maxima"] = [[other.value - fit.value, fit.shift_to(other)] for other in others]
    return fit
