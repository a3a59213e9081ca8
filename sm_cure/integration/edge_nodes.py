"""Nodes for an effect on the chance of being uncured, which stay accurate however large its variance is.

As a function of the standardised effect u, that chance climbs from 0 to 1 at an edge, whose width is about 1 / SD.
Gauss-Hermite nodes need to number SD**2 or more to resolve it. These are the trapezoid rule in t, where

    u = edge + a asinh(k sinh t),    k = width / a <= 1.

Far from the edge they are evenly spaced, and toward it they crowd geometrically, so their number grows only with
log SD. The trapezoid rule's error falls exponentially for such an integrand (Trefethen and Weideman 2014).
"""

from __future__ import annotations

import numpy as np

from sm_cure._types import Array
from sm_cure.integration.nodes import Nodes

EDGE_LADDER = (18, 24, 34, 48, 68, 96)
_REACHES = (5.2, 5.8, 6.4, 7.0, 7.6, 8.2)
"""How far each rule goes from the posterior mean. The integrand is log-concave, so it is narrower than the prior."""
_A = 1.8


class EdgeNodes(Nodes):
    """The rule of `size` nodes, for each of many integrals. `mean`, `edge` and `width` have the given `shape`."""

    def __init__(self, size: int, shape: tuple[int, ...]) -> None:
        self.standard, self.reach = np.linspace(-1, 1, size)[:, None], _REACHES[EDGE_LADDER.index(size)]
        self.mean, self.edge, self.width = np.zeros(shape), np.zeros(shape), np.full(shape, np.inf)

    def copy_from(self, other: Nodes) -> None:
        assert isinstance(other, EdgeNodes)
        own = self.mean.shape
        nearest = np.linspace(0, other.mean.shape[-1] - 1, own[-1]).round().astype(int)
        self.mean, self.edge, self.width = (
            values[..., nearest] for values in (other.mean, other.edge, other.width)
        )

    def points(self, which: slice | Array = slice(None)) -> tuple[Array, Array]:
        mean, k = self.mean[which][..., None], np.clip(self.width[which] / _A, 1e-8, 1)[..., None]
        edge = np.clip(self.edge[which][..., None], mean - 20, mean + 20)
        first, last = (np.arcsinh(np.sinh((mean + end - edge) / _A) / k) for end in (-self.reach, self.reach))
        inner = k * np.sinh(first + (last - first) * ((self.standard[:, 0] + 1) / 2))
        square, spacing = inner**2, (last - first) / (len(self) - 1)
        log_volume = np.log((k**2 + square) / (1 + square)) / 2 + np.log(_A * spacing)
        return (edge + _A * np.arcsinh(inner))[..., None], log_volume

    def recentre(self, posterior: Array, importance: Array | float = 1.0) -> float:
        mean = np.sum(posterior * self.points()[0][..., 0], axis=-1)
        mean = np.where(np.isfinite(mean), mean, self.mean)
        moves, self.mean = abs(mean - self.mean), mean
        return float(np.max(importance * moves)) / 2  # the reach leaves room for a shift

    def follow(self, predictor: Array, slope: Array, uncured: Array, cured: Array, starts: Array) -> None:
        """Find each integral's edge.

        Parameters
        ----------
        predictor, slope : ndarray
            Each record's incidence predictor is `predictor + slope * u`. They are (records, outer nodes).
        uncured, cured : ndarray
            Whether a record's chance of being so is a factor of the integrand; (records, 1).
        starts : ndarray
            Each integral's first record.
        """
        with np.errstate(all="ignore"):
            half_way = -predictor / slope
            rises = (uncured & (slope > 0)) | (cured & (slope < 0))
            falls = (uncured & (slope < 0)) | (cured & (slope > 0))
            # A product of steps starts at the last that rises, and ends at the first that falls.
            start = np.maximum.reduceat(np.where(rises, half_way, -np.inf), starts)
            end = np.minimum.reduceat(np.where(falls, half_way, np.inf), starts)
            start, end = np.where(np.isfinite(start), start, end), np.where(np.isfinite(end), end, start)
            width = np.hypot(np.pi / np.maximum.reduceat(abs(slope), starts), (end - start) / 2)
            self.edge = np.nan_to_num((start + end) / 2).reshape(self.mean.shape)
            self.width = np.nan_to_num(width, nan=np.inf).reshape(self.mean.shape)
