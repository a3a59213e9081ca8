"""Limits that cover the value at a cluster's true effects, as well as the error of the estimates.

`own` is the value at each posterior node, with the shape (patients, nodes, times); `chances` are the nodes' weights.
`value` is their mean, and `std_err` its error by the delta method. Limits are worked out on the interval's `scale`.
"""

from __future__ import annotations

import numpy as np
from scipy import interpolate, special

from sm_cure._types import Array
from sm_cure.inference.intervals import SCALES, critical, wald
from sm_cure.prediction.intervals import Bounds, Estimates

_SLACK = 1.4
"""A limit from three moments stands if the chance beyond it is within this factor of what it should be."""
_LEAST_BLUR = 0.3
"""The share of the posterior's spread that is needed to smooth over the steps from node to node."""


def _central_moments(values: Array, chances: Array) -> tuple[Array, Array, Array, Array]:
    """The mean, and the next three central moments, along the middle axis."""
    values = np.where(chances > 0, values, 0)
    mean = np.sum(chances * values, axis=1)
    departure = values - mean[:, None]
    square = chances * departure**2
    return mean, square.sum(axis=1), np.sum(square * departure, axis=1), np.sum(square * departure**2, axis=1)


def _finer(values: Array) -> Array:
    """Values that are smooth from node to node, at four times as many."""
    nodes = np.arange(values.shape[1])
    return interpolate.pchip_interpolate(
        nodes, np.nan_to_num(values), np.arange(4 * nodes[-1] + 1) / 4, axis=1
    )


def _by_moments(mean: Array, sd: Array, skewness: Array) -> Bounds:
    """The limits of the shifted log-normal distribution with these moments."""
    # A log-normal with the coefficient of variation v has the skewness v**3 + 3 v.
    variation = 2 * np.sinh(np.arcsinh(skewness / 2) / 3)
    variation = np.where(abs(variation) > 1e-6, variation, 1e-6)
    sigma = np.sign(variation) * np.sqrt(np.log1p(variation**2))

    def limit(z: float) -> Array:
        return mean + sd * np.expm1(sigma * z - sigma**2 / 2) / variation

    return lambda alpha: (limit(-critical(alpha)), limit(critical(alpha)))


def _by_quantiles(own: Array, chances: Array, error: Array) -> Bounds:
    """Limits from the posterior's own quantiles, whatever its shape.

    The cluster's value and the `error` of the estimates each have a normal score. A limit is the furthest sum on the
    circle of those two whose radius is the critical value (Hasofer and Lind 1974), which is exact if both are normal.
    """
    order = np.argsort(own, axis=1)
    own, shares = np.take_along_axis(own, order, 1), np.take_along_axis(chances[..., None], order, 1)
    # A node stands for the stretch around it. On the scale of normal scores, quantiles are nearly linear.
    scores = special.ndtri(np.clip(np.cumsum(shares, axis=1), 1e-15, 1 - 1e-15))[:, :-1]
    edges = (own[:, 1:] + own[:, :-1]) / 2

    def quantile(score: float) -> Array:
        below = np.clip(np.sum(scores < score, axis=1, keepdims=True) - 1, 0, edges.shape[1] - 2)
        low, high, start, end = (
            np.take_along_axis(values, below + step, 1)[:, 0] for values in (scores, edges) for step in (0, 1)
        )
        return start + (end - start) * (score - low) / (high - low)

    def bounds(alpha: float) -> tuple[Array, Array]:
        angles = np.linspace(0, np.pi / 2, 17)
        lows, highs = (
            [quantile(z * np.cos(angle)) + z * np.sin(angle) * error for angle in angles]
            for z in (-critical(alpha), critical(alpha))
        )
        return np.min(lows, axis=0), np.max(highs, axis=0)

    return bounds


def _low_spread(own: Array, chances: Array) -> Array:
    """Each row's mean absolute deviation; or, if they are closer together, that of its low values."""

    def spread(weights: Array) -> Array:
        return np.sum(weights * abs(own - np.sum(weights * own, axis=1, keepdims=True)), axis=1)

    overall = spread(chances)
    tilted = special.softmax(np.log(chances) - 2 * own / overall[:, None], axis=1)
    return np.fmin(overall, spread(tilted)).clip(1e-12)


def _within_slack(lower: Array, own: Array, chances: Array, blur: Array, tail: float) -> Array:
    """Lower limits, each moved until the chance below it is within `_SLACK` of `tail`. Each has a row of `own`."""

    def below(limits: Array, rows: Array | slice) -> Array:
        return np.sum(chances[rows] * special.ndtr((limits[:, None] - own[rows]) / blur[rows, None]), axis=1)

    found = below(lower, slice(None))
    wanted = np.clip(found, tail / _SLACK, tail * _SLACK)
    rows = np.flatnonzero(wanted != found)
    counted = chances[rows] > 0
    low = np.min(own[rows], axis=1, where=counted, initial=np.inf) + special.ndtri(tail / _SLACK) * blur[rows]
    high = np.max(own[rows], axis=1, where=counted, initial=-np.inf) + blur[rows]
    for _ in range(32 if len(rows) else 0):
        middle = (low + high) / 2
        short = below(middle, rows) < wanted[rows]
        low, high = np.where(short, middle, low), np.where(short, high, middle)
    moved = lower.copy()
    moved[rows] = (low + high) / 2
    return moved


def _for_normal_effects(own: Array, chances: Array, error: Array) -> Bounds:
    """Three moments need the fewest nodes, and are right for a posterior that is near normal.

    A long, thin tail misleads them, as a late hazard's does. So does a pile against a bound, as survival's against the
    cure rate. So where its skewness or excess kurtosis is over 0.3, each limit is checked against the nodes.
    """
    mean, variance, third, fourth = _central_moments(own, chances[..., None])
    sd = np.where(variance < 1e-16, np.nan, np.sqrt(variance + error**2))
    by_moments = _by_moments(mean, sd, third / sd**3)
    # The check sets in by degrees, so that the limits stay continuous in time.
    departure = np.maximum(abs(third) / variance**1.5, abs(fourth / variance**2 - 3))
    share = np.clip(departure / 0.3 - 1, 0, 1)
    odd = (share > 0) & np.isfinite(sd)
    weights = chances[np.nonzero(odd)[0]]
    values = np.where(weights > 0, own.swapaxes(1, 2)[odd], 0)
    blurs = {
        sign: np.maximum(error[odd], _LEAST_BLUR * _low_spread(sign * values, weights)) for sign in (1, -1)
    }

    def bounds(alpha: float) -> tuple[Array, Array]:
        lower, upper = by_moments(alpha)
        for limit, sign in ((lower, 1), (upper, -1)):
            checked = sign * _within_slack(sign * limit[odd], sign * values, weights, blurs[sign], alpha / 2)
            limit[odd] += share[odd] * (checked - limit[odd])
        return lower, upper

    return bounds


def covering(value: Array, std_err: Array, own: Array, chances: Array, scale: str, gamma: bool) -> Estimates:
    """A cluster's estimates. A `gamma` frailty is one effect, with its nodes in order, and is often very skewed."""
    forward, back, slope = SCALES[scale]
    total = np.sqrt(std_err**2 + _central_moments(own, chances[..., None])[1])
    # Values at an end of their range must stay finite.
    scaled = forward(np.clip(own, 1e-300, 1e300 if scale == "positive" else 1 - 1e-16))
    error = std_err * slope(value)
    if gamma:
        finer_chances = special.softmax(_finer(np.log(np.maximum(chances, 1e-30))), axis=1)
        on_scale = _by_quantiles(_finer(scaled), finer_chances, error)
    else:
        on_scale = _for_normal_effects(scaled, chances, error)

    def bounds(alpha: float) -> tuple[Array, Array]:
        with np.errstate(all="ignore"):
            lower, upper = (
                np.where(np.isfinite(end + forward(value)), back(end), plain)
                for end, plain in zip(on_scale(alpha), wald(value, total, scale, alpha))
            )
        return np.minimum(lower, value), np.maximum(upper, value)

    return Estimates(value, total, bounds)
