"""Which quadrature rules a climb uses: rough ones while it is far from the maximum, and checked ones at the end."""

from __future__ import annotations

import itertools

import numpy as np

from sm_cure._types import Array
from sm_cure.estimation.ml import runaway
from sm_cure.estimation.ml.unbounded import out_of_range
from sm_cure.estimation.newton import Constraint, Local, Newton, Stop, Tick
from sm_cure.integration.integrals.factor import GammaIntegral
from sm_cure.integration.likelihood import Likelihood
from sm_cure.integration.objective import Point

QUADRATURE_TOLERANCE = 2e-4
"""The error allowed in the log-likelihood, per 1,000 rows or part of that."""
QUASI_RANDOM_TOLERANCE = 2e-2
LARGE_ERROR = 0.05
"""An error over this, per 1,000 rows, is warned of."""
_CHEAP = 100_000


def error_scale(likelihood: Likelihood) -> float:
    """The thousands of rows, or 1: what errors in the log-likelihood are measured against."""
    return max(1.0, float(likelihood.sample.outcome.weights.sum()) / 1000)


def _strictness(likelihood: Likelihood) -> int:
    """How many times smaller the tolerance is where a finer rule is cheap."""
    if not (likelihood.split and likelihood.surrounding()):
        return 50
    if likelihood.points < _CHEAP / 20:  # institutions this small are far from normal
        return 200
    return 10  # predictions from a split likelihood pay for the product of all its rules


def _frailty_score_change(likelihood: Likelihood, finer: Likelihood, axis: str, point: Point) -> float:
    """A gamma frailty's nodes can give the exact value and yet a poor score. This is that error, over 2% of its SD."""
    integral = likelihood.integral(axis)
    if not isinstance(integral, GammaIntegral):
        return 0.0
    coarse, fine = (own.evaluate(point, 1).score[integral.sd] for own in (likelihood, finer))
    return float(abs((fine - coarse) * 0.02 * point.x[integral.sd]))


def _change(units: Array, better: Array) -> float:
    """The units' errors can cancel in the log-likelihood, and yet not in its derivatives."""
    return float(max(abs(np.sum(better - units)), np.linalg.norm(better - units)))


def refine(likelihood: Likelihood, point: Point, loosen: float = 1.0) -> tuple[Likelihood, float]:
    """Add nodes, one integral at a time, until more would not matter. Also returns the remaining error."""
    error, units = 0.0, None
    # The errors of the patients' rules would hide that of a rule around them, so that comes last.
    surrounding = likelihood.surrounding()
    strictness = 1 if loosen > 1 else _strictness(likelihood)
    for axis in sorted(reversed(likelihood.levels), key=surrounding.__contains__):
        rough = likelihood.integral(axis).quasi_random
        tolerance = (
            (QUASI_RANDOM_TOLERANCE if rough else QUADRATURE_TOLERANCE) * error_scale(likelihood) * loosen
        )
        # A rule need not be much better than the worst so far, whose noise it would only chase.
        tolerance, change = float(np.fmax(tolerance, error / 2 if axis in surrounding else 0)), None
        while finer := likelihood.refined(axis):
            units = likelihood.evaluate(point, 0).units if units is None else units
            placed = finer.integral(axis).inherits_nodes and axis not in surrounding
            if not placed:
                finer.adapt(point, 0.5)
            better = finer.evaluate(point, 0).units
            change = max(_change(units, better), _frailty_score_change(likelihood, finer, axis, point))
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
            change = _change(coarser.evaluate(point, 0).units, likelihood.evaluate(point, 0).units)
        unchecked = np.nan if likelihood.integral(axis).n_levels > 1 else 0.0
        error += unchecked if change is None else change
    return likelihood, float(error)


def first_steps(
    likelihood: Likelihood, point: Point, constraint: Constraint, maxiter: int, tick: Tick
) -> tuple[Likelihood, Point, int]:
    """Climb on a rough rule while the maximum is far. Gives `likelihood` with its nodes moved, and the steps used."""
    model = likelihood.model
    if (
        likelihood.points < _CHEAP
        or not model.effects
        or model.missingness
        or any(likelihood.levels.values())
    ):
        return likelihood, point, 0
    rough = likelihood.rough()
    if rough.points > 0.7 * likelihood.points:
        return likelihood, point, 0

    def stop(local: Local) -> bool:
        x = local.point.x
        return out_of_range(model, x) or runaway.largest_sd(model, x)[1] > runaway.TRUSTED

    newton = Newton(rough, constraint, adapting=True)
    end = newton.run(point, min(maxiter, 15), 0.2 * error_scale(rough), tick, stop)
    # A start that is already near a maximum must not be led away from it by the rough rule's errors.
    if end.gain < 2 * error_scale(rough) or runaway.largest_sd(model, end.point.x)[1] > runaway.STEEP:
        return likelihood, point, end.iterations
    moved = Likelihood(model, rough.sample, likelihood.levels, rough.seed, rough)
    return moved, newton.one_more_step(end) if end.iterations < maxiter else end.point, end.iterations


def coarse_guide(likelihood: Likelihood, point: Point) -> Likelihood | None:
    """A coarser rule, whose second derivatives can steer the climb on a costly one."""
    if likelihood.points < _CHEAP or not any(likelihood.levels.values()):
        return None
    levels = {axis: max(level - 2, 0) for axis, level in likelihood.levels.items()}
    coarse = Likelihood(likelihood.model, likelihood.sample, levels, likelihood.seed, likelihood)
    if 2 * coarse.points > likelihood.points:
        return None
    coarse.adapt(point, 0.5)
    return coarse


def or_slowing(stop: Stop) -> Stop:
    """Also stop once three steps have failed to halve the decrement."""
    decrements: list[float] = []

    def either(local: Local) -> bool:
        decrements.append(local.decrement)
        return stop(local) or sum(new > old / 2 for old, new in itertools.pairwise(decrements)) >= 3

    return either


def small_gain(likelihood: Likelihood, before: Array, after: Array, error: float) -> float:
    """After a climb that gains less, moving the nodes again would change far less than the rule's own `error`."""
    kinds = likelihood.model.layout.kinds
    if likelihood.points * max(1, len(kinds) / 25) < _CHEAP:
        return 1e-6
    spreads = np.isin(kinds, ("sd", "loading", "rho"))
    steady = np.allclose(after[spreads], before[spreads], rtol=0.03, atol=1e-3)
    return float(np.fmax(0.01 if steady else 1e-4, error / 10))
