"""Intervals for the time at which a curve reaches a level."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from sm_cure._types import Array
from sm_cure.estimation.covariance import Covariance
from sm_cure.integration.objective import Point
from sm_cure.results import intervals
from sm_cure.results.delta import Function, standard_errors, wald_bounds
from sm_cure.results.intervals import Bounds
from sm_cure.results.linearised import Linearised
from sm_cure.results.patients import STEP, Patients, difference
from sm_cure.results.quantities import CROSSINGS, Curves, Question, just_after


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


def _band(
    patients: Patients, question: Question, point: Point, covariance: Covariance, times: Array
) -> Bounds:
    """The pointwise band of the curve whose crossing is asked for, signed so that it falls."""
    curve = replace(question, which=CROSSINGS[question.which], times=times)
    values = standard_errors(lambda at, both: Curves(patients, curve, at, both).answer(), point, covariance)
    band = wald_bounds(*values, curve)

    def signed(alpha: float) -> tuple[Array, Array]:
        low, high = band(alpha)
        return (-high, -low) if question.which == "time_to_cure" else (low, high)

    return signed


def step_crossings(
    patients: Patients, question: Question, point: Point, covariance: Covariance
) -> tuple[Array, Array, Bounds]:
    """Where a step function crosses a level. It has no slope, so its pointwise band is inverted instead.

    This is Brookmeyer and Crowley's interval; the standard error is the 95% interval's width over 3.92.
    """
    cox = patients.model.cox
    assert cox is not None
    tail = just_after(cox.times[-1]) * (1.02 ** np.arange(400) if cox.exponential_tail else np.ones(1))
    estimate = Curves(patients, question, point).answer().value
    band = _band(patients, question, point, covariance, np.concatenate([[0], cox.times, tail])[None])
    times = np.concatenate([[0], cox.times, tail / just_after(1), [np.inf]])

    def bounds(alpha: float) -> tuple[Array, Array]:
        first, last = (
            times[np.argmax(np.column_stack([side <= question.level, estimate >= 0]), axis=1), None]
            for side in band(alpha)
        )
        earliest = 0 if question.given is None else question.given
        return np.minimum(np.maximum(first, earliest), estimate), np.maximum(last, estimate)

    lower, upper = bounds(0.05)
    width = (upper - lower) / (2 * intervals.critical(0.05))
    return estimate, np.where(np.isfinite(estimate), width, np.nan), bounds


def smooth_bounds(
    patients: Patients, question: Question, point: Point, covariance: Covariance, estimate: Array
) -> Bounds:
    """The first and last times at which a smooth curve's band holds the level.

    Near a plateau the crossing is far from normal, and may never come, so a Wald interval covers too rarely.
    """
    band, rows = partial(_band, patients, question, point, covariance), np.arange(patients.size)
    start = np.log(patients.model.baseline.unit) + np.linspace(-24, 24, 49)[None]
    coarse, earliest = band(np.exp(start)), 0 if question.given is None else question.given

    def end(side: int, alpha: float) -> Array:
        grid, excess = np.broadcast_to(start, (len(rows), start.size)), coarse(alpha)[side] - question.level
        for depth in range(4):
            above, size = excess > 0, grid.shape[1]
            if side:
                last = np.where(above.any(axis=1), size - 1 - np.argmax(above[:, ::-1], axis=1), -1)
            else:
                last = np.where(above.all(axis=1), size, np.argmin(above, axis=1)) - 1
            if depth == 0:
                at_once, never = last < 0, last == size - 1
            last = np.clip(last, 0, size - 2)
            left, right = grid[rows, last], grid[rows, last + 1]
            if depth < 3:
                grid = np.linspace(left, right, 13, axis=1)
                excess = band(np.exp(grid))(alpha)[side] - question.level
        before, after = excess[rows, last], excess[rows, last + 1]
        time = np.exp(left + (right - left) * np.clip(np.nan_to_num(before / (before - after)), 0, 1))
        return np.maximum(np.where(never, np.inf, np.where(at_once, 0, time))[:, None], earliest)

    def bounds(alpha: float) -> tuple[Array, Array]:
        with np.errstate(all="ignore"):
            return np.minimum(end(0, alpha), estimate), np.maximum(end(1, alpha), estimate)

    return bounds


def difference_bounds(
    own: tuple[Array, Array, Bounds], reference: tuple[Array, Array, Bounds], std_err: Array
) -> Bounds:
    """Zou and Donner's interval for a difference, which keeps the skewness of the two separate ones."""
    (first, first_error, first_bounds), (second, second_error, second_bounds) = own, reference
    correlation = (first_error**2 + second_error**2 - std_err**2) / (2 * first_error * second_error)
    correlation = np.clip(np.nan_to_num(correlation), -1, 1)

    def limit(one: Array, other: Array, sign: int) -> Array:
        a, b = abs(one - first), abs(other - second)
        joined = first - second + sign * np.sqrt(np.maximum(a**2 + b**2 - 2 * correlation * a * b, 0))
        found = np.where(np.isfinite(joined) & np.isfinite(a + b), joined, one - other)
        return np.where(np.isnan(found), sign * np.inf, found)

    def bounds(alpha: float) -> tuple[Array, Array]:
        (low, high), (other_low, other_high) = first_bounds(alpha), second_bounds(alpha)
        with np.errstate(all="ignore"):
            return limit(low, other_high, -1), limit(high, other_low, 1)

    return bounds
