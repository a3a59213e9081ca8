"""A mixture of multivariate t distributions that imitates a posterior, and its fit to draws."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special
from scipy.spatial import distance

from sm_cure._types import Array

DEGREES = 14
_MOST_PARTS, _DRAWS_PER_DIMENSION, _EM_STEPS = 14, 5, 7


@dataclass(frozen=True)
class Mixture:
    """`centres` has a row for each part, and `roots` a square root of each one's shape."""

    centres: Array
    roots: Array
    shares: Array

    @cached_property
    def _inverses(self) -> Array:
        return np.linalg.inv(self.roots)

    @cached_property
    def _log_scales(self) -> Array:
        size = self.centres.shape[1]
        constant = special.gammaln((DEGREES + size) / 2) - special.gammaln(DEGREES / 2)
        constant -= size / 2 * np.log(DEGREES * np.pi)
        return constant + np.log(self.shares) - np.linalg.slogdet(self.roots)[1]

    def _white(self, z: Array) -> Array:
        return (z - self.centres[:, None]) @ np.swapaxes(self._inverses, 1, 2)

    def log_densities(self, z: Array) -> Array:
        """The log of each part's share times its density, with a row for each part and a column for each z."""
        white = self._white(z)
        squares = np.einsum("knd,knd->kn", white, white)
        return self._log_scales[:, None] - (DEGREES + z.shape[1]) / 2 * np.log1p(squares / DEGREES)

    def log_density(self, z: Array) -> Array:
        return np.logaddexp.reduce(self.log_densities(z), axis=0)

    def slopes(self, z: Array) -> Array:
        """The gradient of each part's log density, with the shape (parts, points, dimensions)."""
        white = self._white(z)
        return (
            -(DEGREES + z.shape[1]) / (DEGREES + np.sum(white**2, axis=2))[..., None] * white @ self._inverses
        )

    def draw(self, number: int, rng: np.random.Generator) -> Array:
        white = rng.standard_normal((number, self.centres.shape[1]))
        white *= np.sqrt(DEGREES / rng.chisquare(DEGREES, (number, 1)))
        z = self.centres[0] + white @ self.roots[0].T
        if len(self.shares) > 1:
            part = rng.choice(len(self.shares), number, p=self.shares)
            for k in range(1, len(self.shares)):
                z[part == k] = self.centres[k] + white[part == k] @ self.roots[k].T
        return z


def matrix_power(matrix: Array, power: float) -> Array:
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.maximum(values, 1e-14 * values.max()) ** power @ vectors.T


def _geometric_mean(spread: Array, curvature: Array) -> Array:
    """The S with S @ curvature @ S = spread.

    Given the covariances of some draws and of their gradients, it is exactly a normal's covariance, however few
    the draws. Elsewhere it lies between the posterior's overall and its local width.
    """
    root, inverse = matrix_power(curvature, 0.5), matrix_power(curvature, -0.5)
    return inverse @ matrix_power(root @ spread @ root, 0.5) @ inverse


def _first_parts(z: Array, number: int, rng: np.random.Generator) -> Array:
    """Each draw's part, by k-means from centres that are chosen far apart (k-means++)."""
    z = (z - z.mean(axis=0)) / (z.std(axis=0) + 1e-12)
    centres = z[rng.integers(len(z), size=1)]
    for _ in range(min(number, len(np.unique(z[:, 0]))) - 1):
        far = distance.cdist(z, centres, "sqeuclidean").min(axis=1)
        centres = np.vstack([centres, z[rng.choice(len(z), p=far / far.sum())]])
    for _ in range(10):
        inside = distance.cdist(z, centres).argmin(axis=1) == np.arange(len(centres))[:, None]
        inside = inside[inside.any(axis=1)]
        centres = inside @ z / inside.sum(axis=1, keepdims=True)
    return 1.0 * inside


def _scatter(values: Array, weights: Array) -> Array:
    """The weighted sums of squares and products about the mean."""
    centred = values - weights @ values / weights.sum()
    return (centred.T * weights) @ centred


def overall_shape(z: Array, slopes: Array) -> Array:
    """One covariance for all the draws `z`, at which the log density has the gradients `slopes`."""
    ones, faint = np.ones(len(z)), 0.01 * np.eye(z.shape[1])  # there may be fewer draws than dimensions
    return _geometric_mean(_scatter(z, ones) + faint, _scatter(slopes, ones) + faint)


def fit_mixture(z: Array, slopes: Array, rng: np.random.Generator) -> Mixture:
    """By the EM algorithm. A part has few draws for its many covariances, so these lean on the gradients too."""
    size, overall = z.shape[1], overall_shape(z, slopes)
    weights = _first_parts(z, int(np.clip(len(z) // (_DRAWS_PER_DIMENSION * size), 1, _MOST_PARTS)), rng)
    own_slopes = np.broadcast_to(slopes, (len(weights), *z.shape))
    for _ in range(_EM_STEPS):
        counts = weights.sum(axis=1)
        kept, roots = counts >= min(5, counts.max()), []
        for weight, slope, count in zip(weights[kept], own_slopes[kept], counts[kept]):
            spread = _scatter(z, weight)
            guess = _geometric_mean(
                spread + 3 * overall, _scatter(slope, weight) + 3 * np.linalg.inv(overall)
            )
            covariance = (spread + 10 * size * guess) / (count + 10 * size)
            roots.append(matrix_power(covariance * (1 - 1 / DEGREES), 0.5))
        counts = counts[kept]
        mixture = Mixture(weights[kept] @ z / counts[:, None], np.array(roots), counts / counts.sum())
        weights, parts = special.softmax(mixture.log_densities(z), axis=0), mixture.slopes(z)
        # A part's draws have the posterior's density times that part's weight.
        own_slopes = slopes + parts - np.einsum("kn,knd->nd", weights, parts)
    # A light part gets more than its share, so that a chain cannot stick there.
    return replace(mixture, shares=0.8 * mixture.shares + 0.2 / len(mixture.shares))


def fit_t(values: Array, weights: Array) -> Mixture:
    """One t, with the weighted mean and a little more than the weighted covariance."""
    weights = weights / weights.sum()
    # If a few values have all the weight, lean on the spread of them all.
    doubt = 1 / (1 + 1 / (weights @ weights) / values.shape[1])
    wide = np.diag(values.var(axis=0) + 1e-6)
    root = matrix_power((1 - doubt) * _scatter(values, weights) + doubt * wide, 0.5)
    return Mixture((weights @ values)[None], root[None], np.ones(1))
