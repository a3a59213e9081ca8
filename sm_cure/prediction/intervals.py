"""Predicted values with their errors and limits."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import interpolate, special

from sm_cure._types import Array
from sm_cure.inference.intervals import SCALES, critical, wald

Bounds = Callable[[float], tuple[Array, Array]]
"""Gives the lower and upper limits of level 1 - alpha."""


@dataclass(frozen=True)
class Estimates:
    """Values with their standard errors and limits; each has a row per patient and a column per time."""

    value: Array
    std_err: Array
    bounds: Bounds

    def scaled(self, factor: Array) -> Estimates:
        def bounds(alpha: float) -> tuple[Array, Array]:
            lower, upper = self.bounds(alpha)
            return lower * factor, upper * factor

        return Estimates(self.value * factor, self.std_err * factor, bounds)


def gathered(parts: list[Estimates], rows: Array | slice = slice(None)) -> Estimates:
    """Several sets of patients as one, and then the given `rows` of that."""

    def bounds(alpha: float) -> tuple[Array, Array]:
        lower, upper = zip(*(part.bounds(alpha) for part in parts))
        return np.vstack(lower)[rows], np.vstack(upper)[rows]

    value, std_err = np.vstack([part.value for part in parts]), np.vstack([part.std_err for part in parts])
    return Estimates(value[rows], std_err[rows], bounds)


def wald_estimates(value: Array, std_err: Array, scale: str) -> Estimates:
    return Estimates(value, std_err, lambda alpha: wald(value, std_err, scale, alpha))


def _central_moments(values: Array, chances: Array) -> tuple[Array, Array, Array]:
    """The mean, and the second and third central moments, along the middle axis."""
    values = np.where(chances > 0, values, 0)
    mean = np.sum(chances * values, axis=1)
    departure = values - mean[:, None]
    square = chances * departure**2
    return mean, square.sum(axis=1), np.sum(square * departure, axis=1)


def _on_scale(own: Array, scale: str) -> Array:
    """Values on the scale of their interval, where those at an end of their range stay finite."""
    return SCALES[scale][0](np.clip(own, 1e-300, 1e300 if scale == "positive" else 1 - 1e-16))


def covering(value: Array, std_err: Array, own: Array, chances: Array, scale: str) -> Estimates:
    """Widen delta-method errors, so that they cover the value at a cluster's true effects.

    `own` is the value at each posterior node, with the shape (patients, nodes, times), and `chances` are the
    nodes' weights. On the interval's scale, the limits are those of the shifted log-normal distribution with the
    mean and third moment of `own`, and with its variance plus the delta method's.
    """
    forward, back, slope = SCALES[scale]
    chances = chances[..., None]
    total = np.sqrt(std_err**2 + _central_moments(own, chances)[1])
    mean, variance, third = _central_moments(_on_scale(own, scale), chances)
    sd = np.sqrt(variance + (std_err * slope(value)) ** 2)
    # A log-normal with the coefficient of variation v has the skewness v**3 + 3 v.
    variation = 2 * np.sinh(np.arcsinh(third / sd**3 / 2) / 3)
    variation = np.where(abs(variation) > 1e-6, variation, 1e-6)
    sigma = np.sign(variation) * np.sqrt(np.log1p(variation**2))
    plain = ~np.isfinite(sd + sigma + forward(value)) | (variance < 1e-16)

    def bounds(alpha: float) -> tuple[Array, Array]:
        with np.errstate(all="ignore"):
            lower, upper = (
                np.where(plain, end, back(mean + sd * np.expm1(sigma * z - sigma**2 / 2) / variation))
                for z, end in zip((-critical(alpha), critical(alpha)), wald(value, total, scale, alpha))
            )
        return np.minimum(lower, value), np.maximum(upper, value)

    return Estimates(value, total, bounds)


def _finer(values: Array) -> Array:
    """Values that are smooth from node to node, at four times as many."""
    nodes = np.arange(values.shape[1])
    return interpolate.pchip_interpolate(
        nodes, np.nan_to_num(values), np.arange(4 * nodes[-1] + 1) / 4, axis=1
    )


def covering_quantiles(value: Array, std_err: Array, own: Array, chances: Array, scale: str) -> Estimates:
    """As `covering`, for one effect, whose posterior may be too skewed for three moments.

    The effect and the error of the estimates each have a normal score. A limit is the furthest value on the circle of
    those two whose radius is the critical value (Hasofer and Lind 1974), which is exact if both are normal.
    """
    _, back, slope = SCALES[scale]
    total = np.sqrt(std_err**2 + _central_moments(own, chances[..., None])[1])
    scaled = _finer(_on_scale(own, scale))
    chances = special.softmax(_finer(np.log(np.maximum(chances, 1e-30))), axis=1)
    order = np.argsort(scaled, axis=1)
    scaled, shares = np.take_along_axis(scaled, order, 1), np.take_along_axis(chances[..., None], order, 1)
    # A node stands for the stretch around it. On the scale of normal scores, quantiles are nearly linear.
    scores = special.ndtri(np.clip(np.cumsum(shares, axis=1), 1e-15, 1 - 1e-15))[:, :-1]
    edges = (scaled[:, 1:] + scaled[:, :-1]) / 2

    def quantile(score: float) -> Array:
        below = np.clip(np.sum(scores < score, axis=1, keepdims=True) - 1, 0, edges.shape[1] - 2)
        low, high, start, end = (
            np.take_along_axis(values, below + step, 1)[:, 0] for values in (scores, edges) for step in (0, 1)
        )
        return start + (end - start) * (score - low) / (high - low)

    def furthest(z: float) -> Array:
        sd, angles = std_err * slope(value), np.linspace(0, np.pi / 2, 17)
        reached = [quantile(z * np.cos(angle)) + z * np.sin(angle) * sd for angle in angles]
        return np.max(reached, axis=0) if z > 0 else np.min(reached, axis=0)

    def bounds(alpha: float) -> tuple[Array, Array]:
        with np.errstate(all="ignore"):
            ends = (back(furthest(side * critical(alpha))) for side in (-1, 1))
            lower, upper = (
                np.where(np.isfinite(end), end, plain)
                for end, plain in zip(ends, wald(value, total, scale, alpha))
            )
        return np.minimum(lower, value), np.maximum(upper, value)

    return Estimates(value, total, bounds)
