"""The gamma and generalised gamma laws of a standardised log time, accurate far into the tails.

Each law returns four rows: log survival, log density, and the log density's two derivatives in z.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import special

from sm_cure._types import Array, Numbers
from sm_cure.likelihood.jet import EXP_LIMIT, Jet, compose, where

_NEAR_LOGNORMAL = 0.01
_STEP = 4e-3
_FAR = 1e5


def _log_upper(shapes: Numbers, log_y: Array) -> Array:
    y, shape = np.exp(log_y), np.broadcast_to(shapes, log_y.shape)
    upper = special.gammaincc(shape, y)
    result = np.log(np.maximum(upper, 1e-300))
    near, far = upper > 0.9, upper < 1e-250
    result[near] = np.log1p(-special.gammainc(shape[near], y[near]))
    tiny = log_y < -40  # y may underflow, although y**shape is far from 0 when the shape is small
    result[tiny] = np.log1p(-np.exp(shape[tiny] * log_y[tiny] - special.gammaln(shape[tiny] + 1)))
    fraction, shape = y[far], shape[far]
    for depth in range(40, 0, -1):  # Legendre's continued fraction
        fraction = y[far] + 2 * depth - 1 - shape - depth * (depth - shape) / fraction
    result[far] = shape * log_y[far] - y[far] - special.gammaln(shape) - np.log(fraction)
    return result


def _log_lower(shape: Array, log_y: Array) -> Array:
    y = np.exp(log_y)
    lower = special.gammainc(shape, y)
    result = np.log(np.maximum(lower, 1e-300))
    far = (lower < 1e-250) | (log_y < -40)
    series = special.hyp1f1(1, shape[far] + 1, y[far])
    result[far] = shape[far] * log_y[far] - y[far] - special.gammaln(shape[far] + 1) + np.log(series)
    return result


def log_gamma_law(z: Array, log_shape: float) -> Array:
    """The law of the log of a unit-scale gamma variable."""
    shape, z = np.exp(log_shape), np.minimum(z, EXP_LIMIT)
    y = np.exp(z)
    return np.stack([_log_upper(shape, z), shape * z - y - special.gammaln(shape), shape - y, -y])


def _lognormal(z: Array) -> Array:
    return np.stack([special.log_ndtr(-z), -(z * z + np.log(2 * np.pi)) / 2, -z, -np.ones_like(z)])


def _prentice(z: Array, q: Numbers) -> Array:
    shape, qz = np.asarray(q) ** -2, np.minimum(q * z, EXP_LIMIT)
    constant = np.where(
        shape > 50,  # Stirling's series, in place of a difference of large numbers
        -np.log(2 * np.pi) / 2 - 1 / (12 * shape) + 1 / (360 * shape**3) - 1 / (1260 * shape**5),
        (shape - 0.5) * np.log(shape) - shape - special.gammaln(shape),
    )
    log_y, shapes, rising = np.broadcast_arrays(qz + np.log(shape), shape, np.greater(q, 0))
    log_survival = np.empty(qz.shape)
    for tail, own in ((_log_upper, rising), (_log_lower, ~rising)):
        log_survival[own] = tail(shapes[own], log_y[own])
    return np.stack([log_survival, constant - shape * (np.expm1(qz) - qz), -np.expm1(qz) / q, -np.exp(qz)])


def _near_lognormal(z: Array, q: Array) -> Array:
    """The incomplete gamma function loses digits at huge shapes, so interpolate across q = 0."""
    knots, total = _NEAR_LOGNORMAL * np.arange(-2, 3), np.zeros((4, len(z)))
    for knot in knots:
        weight = np.prod([(q - other) / (knot - other) for other in knots if other != knot], axis=0)
        total += weight * (_prentice(z, knot) if knot else _lognormal(z))
    # Far in the tails the knots differ so much that a polynomial through them could give any value.
    return np.where(abs(z) < 100, total, _lognormal(z))


def generalised_gamma_law(z: Array, q: Numbers) -> Array:
    """Prentice's family: log-normal at q = 0 and Weibull at q = 1."""
    near = np.abs(q) < _NEAR_LOGNORMAL
    if not near.any():
        return _prentice(z, q)
    if not np.any(q):
        return _lognormal(z)
    q, near, law = np.broadcast_to(q, z.shape), np.broadcast_to(near, z.shape), np.empty((4, *z.shape))
    law[:, near], law[:, ~near] = _near_lognormal(z[near], q[near]), _prentice(z[~near], q[~near])
    return law


def _law_jets(law: Callable[[Array, float], Array], z: Jet, shape: Jet) -> tuple[Jet, Jet]:
    """Log survival and log density. Only the shape argument is differentiated numerically."""
    points = np.broadcast_arrays(np.asarray(z.value, float), shape.value)[0]
    centre = law(points, shape.value)
    log_survival, log_density, slope, curvature = centre
    if not (z.first or shape.first):
        return Jet(log_survival), Jet(log_density)
    far_left, left, right, far_right = (law(points, shape.value + k * _STEP)[:3] for k in (-2, -1, 1, 2))
    first = (8 * (right - left) - (far_right - far_left)) / (12 * _STEP)
    second = (16 * (right + left) - (far_right + far_left) - 30 * centre[:3]) / (12 * _STEP**2)
    hazard = np.exp(np.minimum(log_density - log_survival, EXP_LIMIT))
    tail = {(0, 0): -hazard * (slope + hazard), (0, 1): -hazard * (first[1] - first[0]), (1, 1): second[0]}
    body = {(0, 0): curvature, (0, 1): first[2], (1, 1): second[1]}
    return (
        compose(log_survival, (z, shape), (-hazard, first[0]), tail),
        compose(log_density, (z, shape), (slope, first[1]), body),
    )


def _curves(log_survival: Jet, log_density: Jet) -> tuple[Jet, Jet]:
    return -log_survival, log_density - log_survival


def _with_far_tail(curves: tuple[Jet, Jet], log_y: Jet, shape: Jet, log_slope: Jet) -> tuple[Jet, Jet]:
    """Replace the curves where the gamma variable y is so large that density over survival has no digits.

    There the hazard of log y is y + 1 - shape + O(1 / y). `log_slope` is the log of d log y / dz.
    """
    far = log_y.value > np.log(_FAR * (1 + shape.value))
    log_y = where(far, log_y, Jet(np.log(_FAR * (1 + shape.value))))
    log_hazard = log_y + ((1 - shape) * (-log_y).exp()).log1p()
    digamma, trigamma = special.digamma(shape.value), special.polygamma(1, shape.value)
    log_density = shape * log_y - log_y.exp() - shape.apply(special.gammaln(shape.value), digamma, trigamma)
    return where(far, log_hazard - log_density, curves[0]), where(far, log_hazard + log_slope, curves[1])


def gamma_curves(z: Jet, log_shape: Jet) -> tuple[Jet, Jet]:
    """The cumulative hazard and the log hazard of the log of a unit-scale gamma variable."""
    curves = _curves(*_law_jets(log_gamma_law, z, log_shape))
    if not np.max(z.value) > np.log(_FAR):
        return curves
    return _with_far_tail(curves, z, log_shape.exp(), Jet(0.0))


def generalised_gamma_curves(z: Jet, q: Jet) -> tuple[Jet, Jet]:
    """The same for Prentice's family, in which exp(q z) / q**2 is gamma with shape 1 / q**2."""
    curves = _curves(*_law_jets(generalised_gamma_law, z, q))
    rising = q.value > 0
    if not np.any(rising & (z.value * q.value > np.log(_FAR))):
        return curves
    log_q = where(rising, q, Jet(1.0)).log()
    log_shape = log_q * -2.0
    return _with_far_tail(curves, (q * z + log_shape) * (rising * 1.0), log_shape.exp(), log_q)
