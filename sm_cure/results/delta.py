"""The delta method for predictions."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from sm_cure._types import Array
from sm_cure.estimation.covariance import Covariance
from sm_cure.integration.objective import Point
from sm_cure.results import intervals
from sm_cure.results.linearised import Linearised
from sm_cure.results.patients import STEP, Patients, difference
from sm_cure.results.quantities import CROSSINGS, CURVES, Curves, Question, just_after

Function = Callable[[Point, bool], Linearised]
"""Gives values at a point and, if asked, their sparse gradient."""


def standard_errors(
    function: Function, point: Point, covariance: Covariance, moving: Array
) -> tuple[Array, Array]:
    """The values and their standard errors. Only the parameters at `moving` can affect them."""
    centre = function(point, True)
    gradient = np.zeros((centre.value.size, len(point.x)))
    for at in moving:
        step = STEP * np.eye(len(point.x))[at]
        up, down = (function(Point(point.x + sign * step, point.jumps), False).value for sign in (1, -1))
        gradient[:, at] = difference(up, down).ravel()
    steps = 0 if point.jumps is None else len(point.jumps)
    if centre.gradient is None:
        variance = covariance.variance(gradient)
    else:
        variance = covariance.variance(gradient, centre.gradient[:, :steps] if steps else None)
        variance = variance + centre.gradient[:, steps:].power(2).sum(axis=1)
    return centre.value, np.where(
        np.isfinite(centre.value), np.sqrt(variance).reshape(centre.value.shape), np.nan
    )


def wald_bounds(
    estimate: Array, std_err: Array, question: Question, scale: str | None = None
) -> intervals.Bounds:
    scale = scale or CURVES.get(question.which, "positive" if question.which in CROSSINGS else "chance")
    if scale != "restricted" or question.times is None:
        return lambda alpha: intervals.wald(estimate, std_err, scale, alpha)
    span = np.maximum(question.times - (0 if question.given is None else question.given), 1e-300)

    def bounds(alpha: float) -> tuple[Array, Array]:
        lower, upper = intervals.wald(np.minimum(estimate / span, 1), std_err / span, "chance", alpha)
        return np.minimum(lower * span, estimate), np.maximum(upper * span, estimate)

    return bounds


def smooth_crossing(patients: Patients, question: Question) -> Function:
    """A crossing time with its sparse gradient, by implicit differentiation of the curve."""

    def function(point: Point, gradient: bool) -> Linearised:
        time = Curves(patients, question, point).answer().value
        if not gradient:
            return Linearised(time)
        at = np.where(np.isfinite(time), time, 1.0)
        curve = getattr(Curves(patients, question, point, True), CROSSINGS[question.which])
        return curve(at).map(
            time, -at / difference(curve(at * (1 + STEP)).value, curve(at * (1 - STEP)).value)
        )

    return function


def step_crossings(
    patients: Patients, question: Question, point: Point, covariance: Covariance, moving: Array
) -> tuple[Array, Array, intervals.Bounds]:
    """Where a step function crosses a level. It has no slope, so its pointwise band is inverted instead.

    This is Brookmeyer and Crowley's interval; the standard error is the 95% interval's width over 3.92.
    """
    cox = patients.model.cox
    assert cox is not None
    tail = just_after(cox.times[-1]) * (1.02 ** np.arange(400) if cox.exponential_tail else np.ones(1))
    grid = np.concatenate([[0], cox.times, tail])
    curve = replace(question, which=CROSSINGS[question.which], times=grid[None])
    estimate = Curves(patients, question, point).answer().value
    values = standard_errors(
        lambda at, both: Curves(patients, curve, at, both).answer(), point, covariance, moving
    )
    band, times = (
        wald_bounds(*values, curve),
        np.concatenate([[0], cox.times, tail / just_after(1), [np.inf]]),
    )

    def bounds(alpha: float) -> tuple[Array, Array]:
        low, high = band(alpha)
        low, high = (-high, -low) if question.which == "time_to_cure" else (low, high)
        first, last = (
            np.argmax(np.column_stack([side <= question.level, estimate >= 0]), axis=1)
            for side in (low, high)
        )
        earliest = 0 if question.given is None else question.given
        return np.minimum(np.maximum(times[first, None], earliest), estimate), np.maximum(
            times[last, None], estimate
        )

    lower, upper = bounds(0.05)
    return (
        estimate,
        np.where(np.isfinite(estimate), (upper - lower) / (2 * intervals.critical(0.05)), np.nan),
        bounds,
    )
