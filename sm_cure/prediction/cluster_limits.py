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


def _central_moments(values: Array, chances: Array) -> tuple[Array, Array, Array]:
    """The mean, and the second and third central moments, along the middle axis."""
    values = np.where(chances > 0, values, 0)
    mean = np.sum(chances * values, axis=1)
    departure = values - mean[:, None]
    square = chances * departure**2
    return mean, square.sum(axis=1), np.sum(square * departure, axis=1)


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

    def sums(z: float) -> list[Array]:
        return [
            quantile(z * np.cos(angle)) + z * np.sin(angle) * error for angle in np.linspace(0, np.pi / 2, 17)
        ]

    return lambda alpha: (np.min(sums(-critical(alpha)), axis=0), np.max(sums(critical(alpha)), axis=0))


def _for_normal_effects(own: Array, chances: Array, error: Array) -> Bounds:
    """Three moments need the fewest nodes, but a long, thin tail misleads them. Late hazards have one.

    So between a skewness of 1 and 2, the limits pass over to those from the quantiles.
    """
    mean, variance, third = _central_moments(own, chances[..., None])
    sd = np.where(variance < 1e-16, np.nan, np.sqrt(variance + error**2))
    by_moments = _by_moments(mean, sd, third / sd**3)
    share = np.clip(np.nan_to_num(abs(third) / sd**3) - 1, 0, 1)
    rows = share.any(axis=1)
    if not rows.any():
        return by_moments
    by_quantiles = _by_quantiles(own[rows], chances[rows], error[rows])

    def bounds(alpha: float) -> tuple[Array, Array]:
        lower, upper = by_moments(alpha)
        for limit, other in zip((lower, upper), by_quantiles(alpha)):
            limit[rows] += np.nan_to_num(share[rows] * (other - limit[rows]), posinf=0, neginf=0)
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
