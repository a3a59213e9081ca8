"""Maximum likelihood: Newton's method, with the quadrature checked and refined at the optimum."""

from __future__ import annotations

import itertools
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from sm_cure._types import Array
from sm_cure.estimation.ml import runaway
from sm_cure.estimation.ml.unbounded import out_of_range
from sm_cure.estimation.newton import TOLERANCE, Constraint, Local, Newton, Optimum, Stop, Tick
from sm_cure.integration.integrals.chain import SteepChainIntegral
from sm_cure.integration.likelihood import Likelihood
from sm_cure.integration.objective import Point
from sm_cure.likelihood.rows import RowModel

QUADRATURE_TOLERANCE = 2e-4
"""The error allowed in the log-likelihood, per 1,000 rows or part of that."""
QUASI_RANDOM_TOLERANCE = 2e-2
LARGE_ERROR = 0.05
"""An error over this, per 1,000 rows, is warned of."""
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
    # The errors of the patients' rules would hide that of a rule around them, so that comes last.
    surrounding = likelihood.surrounding()
    # Predictions from a split likelihood pay for the product of all its rules.
    strictness = 1 if loosen > 1 else 10 if likelihood.split and surrounding else 50
    for axis in sorted(reversed(likelihood.levels), key=surrounding.__contains__):
        rough = likelihood.integrals[axis].quasi_random
        tolerance = (QUASI_RANDOM_TOLERANCE if rough else QUADRATURE_TOLERANCE) * _scale(likelihood) * loosen
        # A rule need not be much better than the worst so far, whose noise it would only chase.
        tolerance, change = float(np.fmax(tolerance, error / 2 if axis in surrounding else 0)), None
        while finer := likelihood.refined(axis):
            units = likelihood.evaluate(point, 0).units if units is None else units
            placed = finer.integrals[axis].inherits_nodes and axis not in surrounding
            if not placed:
                finer.adapt(point, 0.5)
            better = finer.evaluate(point, 0).units
            change = float(max(abs(np.sum(better - units)), np.linalg.norm(better - units)))
            # The estimates can still move when the value no longer does, so be stricter where that is cheap.
            if change < tolerance / (strictness if finer.points < _CHEAP and not rough else 1):
                break
            if placed and change > 100 * tolerance:  # then the coarser rule's moments were poor too
                finer.adapt(point, 0.5)
                better = finer.evaluate(point, 0).units
            likelihood, units = finer, better
        if change is None and likelihood.levels[axis]:  # no finer rule: the one below bounds the error
            coarser = likelihood.with_level(axis, likelihood.levels[axis] - 1)
            if axis in surrounding:
                coarser.adapt(point, 0.5)
            change = abs(coarser.evaluate(point, 0).value - likelihood.evaluate(point, 0).value)
        unchecked = np.nan if likelihood.integrals[axis].n_levels > 1 else 0.0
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
    """Climb to a maximum, or to the verdict that a standard deviation runs off, which `details` then has."""
    model, used = likelihood.model, 0

    def climb(own: Likelihood, start: Point, steep: float, held: Constraint = constraint) -> Fit:
        nonlocal used
        fit = _settle(own, start, held, max(maxiter - used, 0), tolerance, tick, steep)
        fit.iterations = used = used + fit.iterations
        return fit

    if likelihood.points > _CHEAP and model.effects and not any(likelihood.levels.values()):
        likelihood, point, used = _first_steps(likelihood, point, constraint, maxiter, tick)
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
        if moved := runaway.as_intercept(likelihood, point, at, constraint):
            likelihood, point = fit.likelihood.fresh(), moved
            continue
        fit.likelihood.adapt(point, 0.1)
        likelihood, error = refine(fit.likelihood, point, loosen=50)
        accurate = error < LARGE_ERROR * _scale(likelihood) and not likelihood.first(SteepChainIntegral)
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


def _first_steps(
    likelihood: Likelihood, point: Point, constraint: Constraint, maxiter: int, tick: Tick
) -> tuple[Likelihood, Point, int]:
    """Climb on a rough rule while the maximum is far. Gives `likelihood` with its nodes moved, and the steps used."""
    rough, model = likelihood.rough(), likelihood.model
    if rough.points > 0.7 * likelihood.points or model.missingness:
        return likelihood, point, 0

    def stop(local: Local) -> bool:
        x = local.point.x
        return out_of_range(model, x) or runaway.largest_sd(model, x)[1] > runaway.TRUSTED

    end = Newton(rough, constraint, adapting=True).run(point, min(maxiter, 15), _scale(rough), tick, stop)
    if runaway.largest_sd(model, end.point.x)[1] > runaway.STEEP:
        return likelihood, point, end.iterations
    return Likelihood(model, rough.sample, likelihood.levels, rough.seed, rough), end.point, end.iterations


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
        return out_of_range(model, local.point.x) or steep(local)

    optimum, guided = None, False
    if likelihood.adaptive or model.missingness:
        optimum = _explore(likelihood, point, constraint, maxiter, tick, too_far)
        point, used = optimum.point, optimum.iterations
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
        guide = _guide(likelihood, point) if turn == 0 or (guided and optimum and optimum.converged) else None
        if guided := guide is not None:
            newton = Newton(likelihood.guided_by(guide), constraint)
            optimum = newton.run(point, maxiter - used, tolerance, tick, _or_slowing(too_far))
        else:
            optimum = Newton(likelihood, constraint).run(point, maxiter - used, tolerance, tick, too_far)
        point, used = optimum.point, used + optimum.iterations
        if too_far(optimum.local):
            settled = False
            break
        if used < maxiter and (revived := _revive_chain(likelihood, point, constraint)):
            point, settled = revived, False
            continue
        enough = max(_small_gain(likelihood, x, point.x, error), tolerance)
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


def _small_gain(likelihood: Likelihood, before: Array, after: Array, error: float) -> float:
    """After a climb that gains less, moving the nodes again would change far less than the rule's own `error`."""
    kinds = likelihood.model.layout.kinds
    if likelihood.points * max(1, len(kinds) / 25) < _CHEAP:
        return 1e-6
    spreads = np.isin(kinds, ("sd", "loading", "rho"))
    steady = np.allclose(after[spreads], before[spreads], rtol=0.03, atol=1e-3)
    return float(np.fmax(0.01 if steady else 1e-4, error / 10))


def _guide(likelihood: Likelihood, point: Point) -> Likelihood | None:
    """A coarser rule, whose second derivatives can steer the climb on a costly one."""
    if likelihood.points < _CHEAP or not any(likelihood.levels.values()):
        return None
    levels = {axis: max(level - 2, 0) for axis, level in likelihood.levels.items()}
    coarse = Likelihood(likelihood.model, likelihood.sample, levels, likelihood.seed, likelihood)
    if 2 * coarse.points > likelihood.points:
        return None
    coarse.adapt(point, 0.5)
    return coarse


def _or_slowing(stop: Stop) -> Stop:
    """Also stop once three steps have failed to halve the decrement."""
    decrements: list[float] = []

    def either(local: Local) -> bool:
        decrements.append(local.decrement)
        return stop(local) or sum(new > old / 2 for old, new in itertools.pairwise(decrements)) >= 3

    return either


def _to_zero(model: RowModel, x: Array, before: Array, zeroed: Array) -> Array:
    """`x`, with a 0 for any small SD whose sign has just changed. Each is tried once, and marked in `zeroed`.

    Nodes that were placed for one sign favour the other, so such an SD would otherwise swing for many turns.
    """
    x = x.copy()
    for column in (column[column >= 0] for effect in model.effects for column in effect.index.T):
        if before[column[0]] < 0 and abs(x[column]).max() < 0.15 and not zeroed[column].any():
            x[column], zeroed[column] = 0, True
    return x


def _revive_chain(likelihood: Likelihood, point: Point, constraint: Constraint) -> Point | None:
    """An AR(1) variance of 0 is stationary whatever rho is, so see whether it would grow at another rho."""
    chain = next((effect for effect in likelihood.model.effects if effect.angle is not None), None)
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
