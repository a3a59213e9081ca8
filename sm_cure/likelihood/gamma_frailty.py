"""The log of a gamma frailty of mean 1 and variance s**2, written as b = s u.

With k = 1 / s**2, the density of u is that of a standard normal times exp(r), where

    r = -(the error of Stirling's formula for log Gamma(k)) - u**2 ((exp(b) - 1 - b) / b**2 - 1 / 2).

Both parts are smooth through s = 0, where r = 0. So a gamma frailty is a normal effect with one more term, and a
variance of 0 is an ordinary point of the parameter space (Prentice 1974).
"""

from __future__ import annotations

import numpy as np
from numpy.polynomial import Polynomial
from scipy import special

from sm_cure._types import Array
from sm_cure.likelihood.jet import EXP_LIMIT, Jet

_STIRLING = Polynomial([0, 1 / 12, 0, -1 / 360, 0, 1 / 1260, 0, -1 / 1680, 0, 1 / 1188])
_BEND = Polynomial([0, *(1 / special.factorial(np.arange(3, 14)))])
_SERIES = [_BEND, _BEND.deriv(), _BEND.deriv(2)]


def _stirling_error(variance: Jet) -> Jet:
    v = float(variance.value)
    if v < 0.06:
        return variance.apply(_STIRLING(v), _STIRLING.deriv()(v), _STIRLING.deriv(2)(v))
    k = 1 / v
    value = special.gammaln(k) - (k - 0.5) * np.log(k) + k - np.log(2 * np.pi) / 2
    slope = special.digamma(k) - np.log(k) + v / 2
    curvature = special.polygamma(1, k) - v - v * v / 2
    return variance.apply(value, -slope * k**2, curvature * k**4 + 2 * slope * k**3)


def _bend(b: Jet) -> Jet:
    """(exp(b) - 1 - b) / b**2 - 1 / 2."""
    small = abs(b.value) < 0.2
    y = np.where(small, 1.0, np.minimum(b.value, EXP_LIMIT))
    grown, inverse = np.expm1(y), 1 / y
    value = (grown - y) * inverse**2
    parts = [value - 0.5]
    if b.first:
        slope = (grown * inverse - 2 * value) * inverse
        parts += [slope, ((grown + 1 - 2 * value) * inverse - 4 * slope) * inverse]
    for part, series in zip(parts, _SERIES):
        part[small] = series(b.value[small])
    return b.apply(*parts) if b.first else Jet(parts[0])


def log_ratio_to_normal(sd: Jet, u: Array) -> Jet:
    """r, at the nodes `u`."""
    return -_stirling_error(sd * sd) - _bend(sd * u) * u**2


def prior_rule(sd: float, effort: int) -> Array:
    """Evenly spaced values of u, close enough for a survival curve's average to be good to about 1e-8.

    They leave out a chance of exp(-18) on each side. Each `effort` doubles that exponent.
    """
    size, depth = max(abs(sd), 1e-8), 18.0 * 2**effort
    # The log density has fallen by (exp(b) - 1 - b) / s**2, and these bound where that is `depth`.
    reach = np.sqrt(2 * depth) * size
    low, high = (
        -reach - depth * size**2 * 2 / 3 - max(depth * size**2 / 3 - reach, 0),
        np.log1p(reach + reach**2 / 2),
    )
    low = max(low, -600.0)
    step = min(0.4, 0.7 * size / np.sqrt(1 + 2 * size**2))
    return np.arange(high, low - step, -step) / np.copysign(size, sd)
