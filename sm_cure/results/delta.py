"""The delta method for predictions."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from sm_cure._types import Array
from sm_cure.estimation.covariance import Covariance
from sm_cure.integration.objective import Point
from sm_cure.results import intervals
from sm_cure.results.linearised import Linearised
from sm_cure.results.patients import STEP, difference
from sm_cure.results.quantities import CROSSINGS, CURVES, Question

Function = Callable[[Point, bool], Linearised]
"""Gives values at a point and, if asked, their sparse gradient."""


def standard_errors(function: Function, point: Point, covariance: Covariance) -> tuple[Array, Array]:
    centre = function(point, True)
    gradient = np.zeros((centre.value.size, len(point.x)))
    for at in range(len(point.x)):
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
