"""Errors and intervals for the time at which a curve reaches a level."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from sm_cure._types import Array
from sm_cure.inference.covariance import Covariance
from sm_cure.inference.intervals import critical
from sm_cure.integration.objective import Point
from sm_cure.prediction.delta import curve_estimates
from sm_cure.prediction.intervals import Bounds, Estimates, wald_estimates
from sm_cure.prediction.linearised import Linearised
from sm_cure.prediction.patients import Patients
from sm_cure.prediction.quantities import Curves, just_after
from sm_cure.prediction.questions import CROSSINGS, Question

_STEP, _AT_END = 1e-5, 1e-8


def _curve_of(question: Question, times: Array) -> Question:
    return replace(question, which=CROSSINGS[question.which], times=times)


def _crossing_and_slope(patients: Patients, question: Question, point: Point) -> tuple[Array, Array, Array]:
    """The crossing time; the same with a stand-in where it is infinite; and how it moves with the curve there."""
    time = Curves(patients, question, point).answer().value
    moves = np.isfinite(time) & (time > question.start)
    at = np.where(moves, time, patients.model.baseline.unit)
    # The curve drops at once at a cure threshold, and can do nearly so at a flat tail's last knot. The step must not
    # straddle such an end, and a small change in the curve does not move a crossing that is on it.
    ends = [patients.model.threshold, *(part.end for part in patients.model.baseline.parts)]
    distance = np.min([abs(at / end - 1) for end in ends], axis=0)
    step = np.clip(distance / 100, _AT_END / 100, _STEP)
    around = Curves(patients, _curve_of(question, at * (1 + step * [-1, 1])), point).answer().value
    return time, at, np.where(moves & (distance > _AT_END), -2 * step * at / np.diff(around, axis=1), 0)


def smooth_crossing(patients: Patients, question: Question, point: Point) -> Linearised:
    """A crossing time with its gradient, by implicit differentiation of the curve."""
    time, at, slope = _crossing_and_slope(patients, question, point)
    return Curves(patients, _curve_of(question, at), point, True).answer().map(time, slope)


def crossing_estimates(
    patients: Patients, question: Question, point: Point, covariance: Covariance
) -> Estimates:
    model = patients.model
    if not model.baseline.has_density:
        return _step_crossings(patients, question, point, covariance)
    time, at, slope = _crossing_and_slope(patients, question, point)
    curve = curve_estimates(patients, _curve_of(question, at), point, covariance)
    std_err = np.where(np.isfinite(time), np.nan_to_num(curve.std_err * abs(slope), posinf=0), np.nan)
    always_comes = not model.has_cure or "uncured" in question.which
    if always_comes and not np.isfinite(model.threshold) and not patients.effects.uncertain:
        return wald_estimates(time, std_err, "positive")
    return Estimates(time, std_err, _smooth_bounds(patients, question, point, covariance, time))


def _band(
    patients: Patients, question: Question, point: Point, covariance: Covariance, times: Array
) -> Bounds:
    """The pointwise band of the curve whose crossing is asked for, signed so that it falls."""
    band = curve_estimates(patients, _curve_of(question, times), point, covariance).bounds

    def signed(alpha: float) -> tuple[Array, Array]:
        low, high = band(alpha)
        return (-high, -low) if question.which == "time_to_cure" else (low, high)

    return signed


def _step_crossings(
    patients: Patients, question: Question, point: Point, covariance: Covariance
) -> Estimates:
    """Where a step function crosses a level. It has no slope, so its pointwise band is inverted instead.

    This is Brookmeyer and Crowley's interval; the standard error is the 95% interval's width over 3.92.
    """
    baseline, threshold = patients.model.baseline, patients.model.threshold
    tail = baseline.jump_times[-1] * (
        1.02 ** np.arange(400) if baseline.steps.exponential_tail else np.ones(1)
    )
    if np.isfinite(threshold):
        tail = np.unique(np.append(tail[tail < threshold], threshold))
    estimate = Curves(patients, question, point).answer().value
    band = _band(
        patients,
        question,
        point,
        covariance,
        just_after(np.concatenate([[0], baseline.jump_times, tail]))[None],
    )
    times = np.concatenate([[0], baseline.jump_times, tail, [np.inf]])

    def bounds(alpha: float) -> tuple[Array, Array]:
        first, last = (
            times[np.argmax(np.column_stack([side <= question.level, estimate >= 0]), axis=1), None]
            for side in band(alpha)
        )
        return np.minimum(np.maximum(first, question.start), estimate), np.maximum(last, estimate)

    lower, upper = bounds(0.05)
    return Estimates(
        estimate, np.where(np.isfinite(estimate), (upper - lower) / (2 * critical(0.05)), np.nan), bounds
    )


def _smooth_bounds(
    patients: Patients, question: Question, point: Point, covariance: Covariance, estimate: Array
) -> Bounds:
    """The first and last times at which a smooth curve's band holds the level.

    Near a plateau the crossing is far from normal, and may never come, so a Wald interval covers too rarely.
    """

    def band(times: Array) -> Bounds:
        return _band(patients, question, point, covariance, times)

    rows, start = (
        np.arange(patients.size),
        np.log(patients.model.baseline.unit) + np.linspace(-24, 24, 49)[None],
    )
    coarse, earliest = band(np.exp(start)), question.start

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


def difference_bounds(own: Estimates, reference: Estimates, std_err: Array) -> Bounds:
    """Zou and Donner's interval for a difference, which keeps the skewness of the two separate ones."""
    first, second = own.value, reference.value
    correlation = (own.std_err**2 + reference.std_err**2 - std_err**2) / (2 * own.std_err * reference.std_err)
    correlation = np.clip(np.nan_to_num(correlation), -1, 1)

    def limit(one: Array, other: Array, sign: int) -> Array:
        a, b = abs(one - first), abs(other - second)
        joined = first - second + sign * np.sqrt(np.maximum(a**2 + b**2 - 2 * correlation * a * b, 0))
        found = np.where(np.isfinite(joined) & np.isfinite(a + b), joined, one - other)
        return np.where(np.isnan(found), sign * np.inf, found)

    def bounds(alpha: float) -> tuple[Array, Array]:
        (low, high), (other_low, other_high) = own.bounds(alpha), reference.bounds(alpha)
        with np.errstate(all="ignore"):
            return limit(low, other_high, -1), limit(high, other_low, 1)

    return bounds
