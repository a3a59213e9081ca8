"""Nodes for the log of a gamma frailty, whose posterior has a long left tail.

After d events, a gamma frailty of variance s**2 is again gamma, of shape 1 / s**2 + d; beside a cure fraction, it is a
mixture of such. So the Gauss-Hermite nodes are moved to the same quantiles of the log of that gamma.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from sm_cure._types import Array
from sm_cure.integration.nodes import AdaptiveNodes, Nodes, gauss_hermite

_NEARLY_NORMAL = 1e6


def _log_gamma_quantiles(shape: Array, z: Array) -> Array:
    lower = special.gammaincinv(shape, special.ndtr(np.minimum(z, 0)))
    value = np.where(z < 0, lower, special.gammainccinv(shape, special.ndtr(-np.maximum(z, 0))))
    far_left = (special.log_ndtr(z) + special.gammaln(shape + 1)) / shape
    return np.where(value > 1e-200, np.log(np.maximum(value, 1e-200)), far_left)


class SkewedNodes(AdaptiveNodes):
    """One rule for each number of `events` that a group has."""

    def __init__(self, size: int, events: Array) -> None:
        super().__init__(gauss_hermite(size), events.shape)
        self._counts, self._kind = np.unique(events, return_inverse=True)
        self._sd = np.nan
        self.skew(0.0)

    def skew(self, sd: float) -> None:
        """Take the shapes that go with the frailty's standard deviation."""
        if sd == self._sd:
            return
        shape = np.minimum(1 / max(sd**2, 1 / _NEARLY_NORMAL) + self._counts, _NEARLY_NORMAL)[:, None]
        y, spread = _log_gamma_quantiles(shape, self.standard[:, 0]), np.sqrt(special.polygamma(1, shape))
        self._sd, self._places = sd, (y - special.digamma(shape)) / np.copysign(spread, sd)
        log_density = shape * y - np.exp(y) - special.gammaln(shape) + np.log(spread)
        self._log_volumes = np.log(self.weights) - log_density

    def copy_from(self, other: Nodes) -> None:
        assert isinstance(other, SkewedNodes)
        super().copy_from(other)
        self.skew(other._sd)

    def points(self, which: slice | Array = slice(None)) -> tuple[Array, Array]:
        kind, root = self._kind[which], self.root[which][:, 0]
        return (self.mean[which] + root * self._places[kind])[..., None], self._log_volumes[kind] + np.log(
            root
        )

    def moments(self, posterior: Array) -> tuple[Array, Array]:
        places = self._places[self._kind]
        mean = np.sum(posterior * places, axis=1, keepdims=True)
        return mean, np.sum(posterior * (places - mean) ** 2, axis=1)[:, None, None]
