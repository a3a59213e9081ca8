"""Maximum likelihood: Newton's method, with the quadrature checked and refined at the optimum."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sm_cure._types import Array
from sm_cure.estimation.newton import TOLERANCE, Constraint, Local, Newton, Optimum, Stop, Tick
from sm_cure.estimation.unbounded import out_of_range
from sm_cure.integration.likelihood import GAPS, Likelihood
from sm_cure.integration.objective import Point

QUADRATURE_TOLERANCE = 2e-4
"""The error allowed in the log-likelihood, per 1,000 rows or part of that."""
QUASI_RANDOM_TOLERANCE = 2e-2
_CHEAP = 100_000


@dataclass
class Fit:
    """What an estimator found. `flat` has a column for each direction in which the likelihood is level."""

    likelihood: Likelihood
    point: Point
    converged: bool
    iterations: int
    method: str
    flat: Array
    local: Local | None = None
    integration_error: float = 0.0
    details: dict[str, Any] = field(default_factory=dict)

    @property
    def value(self) -> float:
        """The log-likelihood, which REML lacks."""
        assert self.local is not None
        return float(self.local.value)

    def distances(self, x: Array) -> Array:
        """How far `x` is from the estimate, in standard errors."""
        assert self.local is not None
        errors = np.sqrt(np.diag(self.local.covariance()).clip(0))
        return abs(x - self.point.x) / np.where(errors > 0, errors, np.inf)

    def shift_to(self, other: Fit) -> float:
        """The furthest that `other` moves a coefficient of the outcome, in standard errors."""
        model = self.likelihood.model
        index = [*model.coefficients.values()]
        if model.classes:
            index += [*model.classes.membership, model.classes.log_theta]
        return float(self.distances(other.point.x)[np.concatenate(index).astype(int)].max(initial=0))


def _scale(likelihood: Likelihood) -> float:
    return max(1.0, float(likelihood.sample.outcome.weights.sum()) / 1000)


def refine(likelihood: Likelihood, point: Point, loosen: float = 1.0) -> tuple[Likelihood, float]:
    """Add nodes, one integral at a time, until more would not matter. Also returns the remaining error."""
    error, units = 0.0, None
    for axis in reversed(list(likelihood.levels)):
        rough = axis == GAPS and likelihood.candidates is not None and likelihood.candidates.quasi_random
        tolerance = (QUASI_RANDOM_TOLERANCE if rough else QUADRATURE_TOLERANCE) * _scale(likelihood) * loosen
        change = None
        while finer := likelihood.refined(axis):
            units = likelihood.evaluate(point, 0).units if units is None else units
            finer.adapt(point, 0.5)
            better = finer.evaluate(point, 0).units
            change = float(max(abs(np.sum(better - units)), np.linalg.norm(better - units)))
            # The estimates can still move when the value no longer does, so be stricter where that is cheap.
            if change < tolerance / (50 if finer.points < _CHEAP and loosen == 1 and not rough else 1):
                break
            likelihood, units = finer, better
        if change is None and likelihood.levels[axis]:  # no finer rule: the one below bounds the error
            coarser = likelihood.with_level(axis, likelihood.levels[axis] - 1)
            change = abs(coarser.evaluate(point, 0).value - likelihood.evaluate(point, 0).value)
        unchecked = np.nan if likelihood.most_levels[axis] > 1 else 0.0
        error += unchecked if change is None else change
    return likelihood, float(error)


def _explore(
    likelihood: Likelihood, point: Point, constraint: Constraint, maxiter: int, tick: Tick, stop: Stop
) -> Optimum:
    """Get near the maximum. A missingness model starts from the fit that is missing at random."""
    model, loose, used = likelihood.model, 0.05 * _scale(likelihood), 0
    slopes = [at for family in model.missingness for at in family.index[family.matrix.intercept :]]
    if slopes and not point.x[slopes].any():
        at_random = Constraint(model.layout, {**dict.fromkeys(slopes, 0.0), **constraint.values})
        first = Newton(likelihood, at_random, adapting=True).run(point, maxiter, 10 * loose, tick, stop)
        point, used = first.point, first.iterations
    optimum = Newton(likelihood, constraint, adapting=True).run(point, maxiter - used, loose, tick, stop)
    optimum.iterations += used
    return optimum


def maximise(
    likelihood: Likelihood,
    point: Point,
    constraint: Constraint,
    maxiter: int = 200,
    tolerance: float = TOLERANCE,
    tick: Tick = int,
) -> Fit:
    model, used, error, checked = likelihood.model, 0, 0.0, None

    def too_far(local: Local) -> bool:
        return out_of_range(model, local.point.x)

    if likelihood.adaptive or model.missingness:
        optimum = _explore(likelihood, point, constraint, maxiter, tick, too_far)
        point, used = optimum.point, optimum.iterations
    for _ in range(30):
        x = _canonical(likelihood, point, constraint)
        if not np.array_equal(x, point.x):
            likelihood, point = likelihood.fresh(), Point(x, point.jumps)
        likelihood.adapt(point, 0.02)
        shaping = [kind in ("sd", "loading", "rho") or not model.effects for kind in model.layout.kinds]
        if checked is None or np.max(abs(x - checked)[shaping], initial=0) > 0.15:
            (likelihood, error), checked = refine(likelihood, point), x
        optimum = Newton(likelihood, constraint).run(point, maxiter - used, tolerance, tick, too_far)
        point, used = optimum.point, used + optimum.iterations
        if too_far(optimum.local):
            settled = False
            break
        if used < maxiter and (revived := _revive_chain(likelihood, point, constraint)):
            point, settled = revived, False
            continue
        settled = optimum.gain < max(1e-6, tolerance) or not (likelihood.adaptive or likelihood.levels)
        if used >= maxiter or (
            settled and np.allclose(_canonical(likelihood, point, constraint), point.x, 0, 0)
        ):
            break
    converged = optimum.converged and settled
    return Fit(
        likelihood, point, converged, used, "newton", optimum.local.flat_directions(), optimum.local, error
    )


def _revive_chain(likelihood: Likelihood, point: Point, constraint: Constraint) -> Point | None:
    """An AR(1) variance of 0 is stationary whatever rho is, so see whether it would grow at another rho."""
    chain = likelihood.chain
    if (
        chain is None
        or abs(point.x[chain.index[0, 0]]) > 1e-3
        or {chain.angle, chain.index[0, 0]} & {*constraint.held}
    ):
        return None
    trials = [point]
    for rho in (-0.98, -0.7, -0.35, 0, 0.35, 0.7, 0.98):
        x = point.x.copy()
        x[chain.index[0, 0]], x[chain.angle] = 0.05, np.arcsin(rho)
        trials.append(Point(x, point.jumps))
    values = np.array([likelihood.evaluate(trial, 0).value for trial in trials])
    return trials[int(np.argmax(values))] if values.max() > values[0] + 1e-5 else None


def _canonical(likelihood: Likelihood, point: Point, constraint: Constraint) -> Array:
    x = likelihood.model.canonical(point.x)
    return x if np.allclose(constraint.restore(x), x, 1e-9, 1e-12) else point.x
