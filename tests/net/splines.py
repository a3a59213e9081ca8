"""The splines of docs/likelihoods.md, from SciPy's B-splines. Arrays have the axes (set, patient, time)."""

import functools
import re

import numpy as np
from scipy import interpolate, special

FAR = 1e6
"""It stands for the log of an infinite time."""


def tvc_terms(formula):
    """Each `tvc` term's variable, and its knots."""
    return {name: eval(knots) for name, knots in re.findall(r"tvc\((\w+), ([^)]*)\)", formula)}


def place_knots(request, knots, event_times, end, threshold):
    """All the knots, as times. `event_times` are repeated as their weights say, and follow-up stops at `end`."""
    first, last = event_times.min(), event_times.max()
    if request.flat_tail:
        last = threshold if np.isfinite(threshold) else max(end, 1.1 * last)
    first, last = request.boundary or (first, last)
    if isinstance(knots, int):
        knots = np.exp(np.quantile(np.log(event_times), np.arange(1, knots + 1) / (knots + 1)))
    return np.array([first, *knots, last])


@functools.cache
def _basis(knots):
    """What each slope adds to s'; to s since the first knot; and, as a function of -x, to s until the last.

    The outer slopes count twice, so s is natural. The third keeps its digits where a flat tail nears 0.
    """
    size = len(knots) - 1
    slope = interpolate.BSpline(np.pad(knots, 2, "edge"), np.eye(size)[[0, *range(size), -1]], 2)
    return (
        slope,
        slope.antiderivative(),
        interpolate.BSpline(-slope.t[::-1], slope.c[::-1], 2).antiderivative(),
    )


class Sum:
    """A sum of splines in log time. Each term is its knots, and its slopes as arrays (set, patient or 1, 1)."""

    def __init__(self, terms, flat_tail):
        self.terms = [(tuple(np.log(knots)), slopes + [0.0] * flat_tail) for knots, slopes in terms]
        self.knots, self.flat_tail = np.unique(np.hstack([own for own, _ in self.terms])), flat_tail

    def plain(self, x):
        """s and its slope. Before the first knot s is slope_0 times x; with a flat tail, it is 0 at the last."""
        value = slope = 0.0
        inside = np.clip(x, self.knots[0], self.knots[-1])
        for knots, slopes in self.terms:
            rate, since, until = _basis(knots)
            rates = rate(inside)
            totals = -until(-inside) if self.flat_tail else since(inside) + knots[0] * rate(knots[0])
            totals = totals + rates * (x - inside)[..., None]
            for j, own in enumerate(slopes):
                value, slope = value + own * totals[..., j], slope + own * rates[..., j]
        return value, slope

    @functools.cached_property
    def _falls(self):
        """The stretches between the knots in which s falls for anyone: their ends, and s at those."""
        if np.all(sum(functools.reduce(np.minimum, slopes) for _, slopes in self.terms) >= 0):
            return []
        found = []
        for low, high in zip(self.knots, self.knots[1:]):
            three = self.plain(np.linspace(low, high, 3)[None, None])[1]
            a, b, c = np.moveaxis(three @ np.linalg.inv(np.vander([-1.0, 0, 1])).T, -1, 0)
            roots = (-b[..., None] + np.sqrt(np.fmax(b**2 - 4 * a * c, 0))[..., None] * [-1, 1]) / 2
            roots = np.sort(np.clip(np.nan_to_num(roots / a[..., None]), -1, 1))
            marks = np.pad(roots, [(0, 0), (0, 0), (1, 1)], constant_values=(-1, 1))
            marks = (low + high) / 2 + marks * (high - low) / 2
            values = self.plain(marks)[0]
            for j in np.flatnonzero((np.diff(values) < -1e-14).any(axis=(0, 1))):
                found.append((marks[..., [j]], marks[..., [j + 1]], values[..., [j]], values[..., [j + 1]]))
        return found

    def rising(self, x):
        """s, with what it has lost in falling put back; and its slope."""
        inside = np.clip(x, self.knots[0], self.knots[-1])
        value, slope = self.plain(inside)
        slope = np.maximum(slope, 0)
        held = value + slope * (x - inside)
        for start, stop, top, bottom in self._falls:
            held = held + np.maximum(top - np.where(inside < stop, value, bottom), 0) * (inside > start)
            held = held - np.maximum(top - bottom, 0) * self.flat_tail
        return held, slope


def curves(t, eta, spline, scale, level=0.0):
    """The cumulative hazard and the hazard."""
    x = np.clip(np.log(t), -FAR, FAR)
    s, slope = spline.rising(x - eta if scale == "time" else x)
    z = s + (level if scale == "time" else eta)
    if spline.flat_tail:
        ended = x >= spline.knots[-1]
        cumulative = np.where(ended, np.inf, -np.exp(eta) * np.log(-np.expm1(s)))
        log_rate = np.where(ended, -np.inf, z - np.log(-np.expm1(s)))
    elif scale == "odds":
        cumulative, log_rate = np.logaddexp(0, z), special.log_expit(z)
    elif scale == "normal":
        cumulative = -special.log_ndtr(-z)
        log_rate = cumulative - z**2 / 2 - np.log(2 * np.pi) / 2
    else:
        cumulative, log_rate = np.exp(z), z
    return np.where(t > 0, cumulative, 0), np.where(slope > 0, slope * np.exp(log_rate - x), 0)
