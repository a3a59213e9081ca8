"""Maximum likelihood: Newton's method, with the quadrature checked and refined at the optimum."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from sm_cure._types import Array
from sm_cure.estimation.ml import chain_edges, runaway
from sm_cure.estimation.ml.rules import (
    LARGE_ERROR,
    coarse_guide,
    error_scale,
    first_steps,
    or_slowing,
    refine,
    small_gain,
)
from sm_cure.estimation.ml.unbounded import out_of_range
from sm_cure.estimation.newton import TOLERANCE, Constraint, Local, Newton, Optimum, Stop, Tick
from sm_cure.integration.integrals.chain import SteepChainIntegral
from sm_cure.integration.likelihood import Likelihood
from sm_cure.integration.objective import Point
from sm_cure.likelihood.rows import RowModel

_LAST_STEP = 20
"""A guided step divides the decrement by more than this, so the last one is left for the fine rule to check."""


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


def _explore(
    likelihood: Likelihood, point: Point, constraint: Constraint, maxiter: int, tick: Tick, stop: Stop
) -> Optimum:
    """Get near the maximum. A missingness model starts from the fit that is missing at random."""
    model, loose, used = likelihood.model, 0.05 * error_scale(likelihood), 0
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
    """Climb to a maximum, or to the verdict that a standard deviation runs off, which `details` then has."""
    model, point = likelihood.model, Point(constraint.restore(point.x), point.jumps)
    likelihood, point, used = first_steps(likelihood, point, constraint, maxiter, tick)

    def climb(own: Likelihood, start: Point, steep: float, held: Constraint = constraint) -> Fit:
        nonlocal used
        fit = _settle(own, start, held, max(maxiter - used, 0), tolerance, tick, steep)
        fit.iterations = used = used + fit.iterations
        return fit

    # A rule that is too coarse for a large SD has errors that lure a climb on, so check it as the SD grows.
    steep = runaway.TRUSTED
    while True:
        fit = climb(likelihood, point, steep)
        if (at := runaway.steep_sd(fit.likelihood, fit.point.x, constraint, steep)) is None:
            return fit
        if used >= maxiter or out_of_range(model, fit.point.x):
            return climb(fit.likelihood, fit.point, np.inf)
        if runaway.reaches_limit(likelihood, at):
            break
        point, steep = fit.point, runaway.next_check(abs(fit.point.x[at]))
        if moved := chain_edges.as_intercept(model, point, constraint):
            likelihood, point = fit.likelihood.fresh(), moved
            continue
        fit.likelihood.adapt(point, 0.1)
        likelihood, error = refine(fit.likelihood, point, loosen=50)
        accurate = error < LARGE_ERROR * error_scale(likelihood) and not likelihood.first(SteepChainIntegral)
        if abs(point.x[at]) > runaway.STEEP and not accurate:
            point = Point(_canonical(likelihood, point, constraint), point.jumps)
            likelihood = likelihood.fresh()
            likelihood.adapt(point, 0.1)
            local = Local(likelihood, point, likelihood.evaluate(point, 2), constraint)
            verdict = {"runaway": {"at": at, "rest": None}}
            return replace(
                fit, likelihood=likelihood, point=point, local=local, integration_error=error, details=verdict
            )
    far, likelihood = runaway.along_ridge(model, fit.point, at, runaway.LIMIT), fit.likelihood.fresh()
    likelihood.adapt(far, 0.1)
    limit = climb(refine(likelihood, far, loosen=50)[0], far, np.inf, runaway.holding(constraint, far, at))
    limit.local = Local(limit.likelihood, limit.point, limit.likelihood.evaluate(limit.point, 2), constraint)
    # If the likelihood nears its limit like 1 / SD, this is how much it has still to rise.
    rest = float(limit.local.reduced.score[at] * limit.point.x[at])
    if limit.converged and rest > -1e-3 and limit.value > fit.value - 0.1:
        limit.details["runaway"] = {"at": at, "rest": max(rest, 0.0)}
        return limit
    return climb(fit.likelihood, fit.point, np.inf)


def _settle(
    likelihood: Likelihood,
    point: Point,
    constraint: Constraint,
    maxiter: int,
    tolerance: float,
    tick: Tick,
    steep_sd: float,
) -> Fit:
    """Explore on the given rules; then refine them and climb, in turn, until neither changes the other.

    It stops where a standard deviation of the incidence passes `steep_sd`.
    """
    model, used, error, checked, settled = likelihood.model, 0, 0.0, None, False
    zeroed = np.isin(np.arange(len(point.x)), constraint.held)

    def steep(local: Local) -> bool:
        return runaway.steep_sd(likelihood, local.point.x, constraint, steep_sd) is not None

    def too_far(local: Local) -> bool:
        wide = chain_edges.wider_than(model, local.point.x, constraint.values) is not None
        return out_of_range(model, local.point.x) or steep(local) or wide

    def outgrown(local: Local) -> bool:
        """Whether a chain's SD has left behind the one at which its rule was checked."""
        at = chain_edges.wider_than(model, local.point.x, constraint.values, runaway.TRUSTED)
        return too_far(local) or (at is not None and abs(local.point.x[at]) > 1.4 * abs(point.x[at]))

    optimum, guided, grown, explored = None, False, False, None
    if likelihood.adaptive or model.missingness:
        optimum = _explore(likelihood, point, constraint, maxiter, tick, too_far)
        point, used, explored = optimum.point, optimum.iterations, likelihood.levels
        # Only the sum of the two variances counts then, and a climb would creep round that circle.
        if not model.penalty and (moved := chain_edges.as_intercept(model, point, constraint)):
            likelihood, point = likelihood.fresh(), moved
    for turn in range(0 if optimum and steep(optimum.local) else 30):
        x = _canonical(likelihood, point, constraint)
        if not np.array_equal(x, point.x):
            if turn:
                x = _to_zero(model, x, point.x, zeroed)
            likelihood, point = likelihood.fresh(), Point(x, point.jumps)
        likelihood.adapt(point, 0.02)
        shaping = [kind in ("sd", "loading", "rho") or not model.effects for kind in model.layout.kinds]
        if checked is None or np.max((abs(x - checked) / np.maximum(abs(x), 1))[shaping], initial=0) > 0.15:
            (likelihood, error), checked = refine(likelihood, point), x
        guide = (
            coarse_guide(likelihood, point)
            if turn == 0 or grown or (guided and optimum and optimum.converged)
            else None
        )
        guided = guide is not None
        if guide is not None:
            known = None
            if optimum and turn == 0 and guide.levels == explored:
                known = optimum.point, optimum.local.derivatives
            newton = Newton(likelihood.guided_by(guide, known), constraint)
            optimum = newton.run(point, maxiter - used, _LAST_STEP * tolerance, tick, or_slowing(outgrown))
        else:
            optimum = Newton(likelihood, constraint).run(point, maxiter - used, tolerance, tick, outgrown)
        grown = outgrown(optimum.local)
        point, used = optimum.point, used + optimum.iterations
        if too_far(optimum.local):
            settled = False
            break
        if used < maxiter and (revived := chain_edges.revived(likelihood, point, constraint)):
            point, settled = revived, False
            continue
        enough = max(small_gain(likelihood, x, point.x, error), tolerance)
        settled = optimum.gain < enough or not (likelihood.adaptive or likelihood.levels)
        x = _canonical(likelihood, point, constraint)
        if np.allclose(x, point.x, 0, 1e-7):  # at most the sign of a 0 differs
            point = Point(x, point.jumps)
            if settled and (optimum.converged or not guided):
                break
        if used >= maxiter:
            break
    assert optimum is not None
    if guided:  # the standard errors come from the fine rule alone
        if settled and used < maxiter:
            point = newton.one_more_step(optimum)
            point = Point(_canonical(likelihood, point, constraint), point.jumps)
        optimum = Newton(likelihood, constraint).run(point, maxiter - used, tolerance, tick, too_far)
        point, used = optimum.point, used + optimum.iterations
    return Fit(
        likelihood,
        point,
        converged=optimum.converged and settled,
        iterations=used,
        method="newton",
        flat=optimum.local.flat_directions(),
        local=optimum.local,
        integration_error=error,
    )


def _to_zero(model: RowModel, x: Array, before: Array, zeroed: Array) -> Array:
    """`x`, with a 0 for any small SD whose sign has just changed. Each is tried once, and marked in `zeroed`.

    Nodes that were placed for one sign favour the other, so such an SD would otherwise swing for many turns.
    """
    x = x.copy()
    for column in (column[column >= 0] for effect in model.effects for column in effect.index.T):
        if before[column[0]] < 0 and abs(x[column]).max() < 0.15 and not zeroed[column].any():
            x[column], zeroed[column] = 0, True
    return x


def _canonical(likelihood: Likelihood, point: Point, constraint: Constraint) -> Array:
    x = likelihood.model.canonical(point.x)
    return x if np.allclose(constraint.restore(x), x, 1e-9, 1e-12) else point.x
