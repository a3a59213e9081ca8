"""Quadrature nodes that follow each unit's posterior mean and covariance (Naylor and Smith, 1982)."""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from scipy import special, stats

from sm_cure._types import Array

LADDERS = {1: (9, 15, 25, 41, 71, 121), 2: (7, 11, 17, 27, 43), 3: (5, 7, 11, 15, 21), 4: (5, 7, 9, 13)}
"""Gauss-Hermite nodes per dimension at each level of refinement, by the number of dimensions."""
STEEP_LADDER = (*LADDERS[2], 101, 201)
"""The same for two marker effects. A slope acts on the log hazard times the time, so a posterior can have a cliff."""
_FARTHEST = 9
ROUGH = {1: 5, 2: 4, 3: 3, 4: 3}
"""The same for the first steps of a climb, where the nodes are many."""
SOBOL_LADDER = (256, 1024, 4096)
SYMMETRIC_DIMENSIONS = range(4, 8)
_WIDE = 12.5


@lru_cache(maxsize=64)
def gauss_hermite(size: int, dimensions: int = 1) -> tuple[Array, Array]:
    """Nodes, one per row, and log weights for the standard normal distribution."""
    nodes, weights = special.roots_hermitenorm(size)
    grid = np.indices((size,) * dimensions).reshape(dimensions, size**dimensions).T
    return nodes[grid], np.log(weights / weights.sum())[grid].sum(axis=1)


def normal_rule(spread: float, effort: int = 0) -> tuple[Array, Array]:
    """Nodes z and log weights that average a survival curve over a normal shift, spread * z, of its log hazard.

    The error is about 1e-7. Nodes too far out to matter are left off; each `effort` doubles their reach.
    """
    reach = (6 + min(spread, 3)) * 2**effort
    if spread > _WIDE:  # the curve is nearly a step, beyond the largest Gauss-Hermite rule
        reach = min(reach, 36)
        nodes = np.linspace(-reach, reach, min(int(2.5 * reach * spread), 20_000))
        return nodes, special.log_softmax(-(nodes**2) / 2)
    # Without any spread, three nodes are exact for the low moments, which is all that still depends on z.
    size = 3 if spread < 1e-8 else min(int(5 + 10 * spread + 24 * spread**2) * 4**effort, 4000)
    nodes, log_weight = _hermite_rule(size)
    kept = (abs(nodes) < reach) & np.isfinite(log_weight)
    return nodes[kept], log_weight[kept] - np.log(np.exp(log_weight[kept]).sum())


@lru_cache(maxsize=256)
def _hermite_rule(size: int) -> tuple[Array, Array]:
    nodes, weights = special.roots_hermitenorm(size)
    with np.errstate(divide="ignore"):
        return nodes, np.log(weights)


def product_rule(rules: list[tuple[Array, Array]]) -> tuple[Array, Array]:
    """All combinations of the nodes of some one-dimensional rules, one per row, and their log weights."""
    nodes, log_weight = np.zeros((1, 0)), np.zeros(1)
    for own_nodes, own_weight in rules:
        nodes = np.column_stack([np.repeat(nodes, len(own_nodes), axis=0), np.tile(own_nodes, len(nodes))])
        log_weight = np.add.outer(log_weight, own_weight).ravel()
    return nodes, log_weight


def outermost(nodes: Array) -> Array:
    """Which nodes of a product rule are at either end of a dimension that has more than three."""
    ends = np.zeros(len(nodes), bool)
    for values in nodes.T:
        if len(np.unique(values)) > 3:
            ends |= abs(values) >= abs(values).max() * (1 - 1e-9)
    return ends


@lru_cache(maxsize=16)
def sobol(size: int, dimensions: int, seed: int) -> tuple[Array, Array]:
    """Scrambled quasi-random nodes for the standard normal, with its first three moments exactly."""
    half = special.ndtri(stats.qmc.Sobol(dimensions, seed=seed).random(size // 2).clip(1e-9, 1 - 1e-9))
    half = np.linalg.solve(np.linalg.cholesky(half.T @ half / len(half)), half.T).T
    return np.vstack([half, -half]), np.full(size, -np.log(size))


@lru_cache(maxsize=16)
def symmetric_rule(degree: int, dimensions: int) -> tuple[Array, Array]:
    """A sparse rule for the standard normal that is exact to degree 5 or 7, in `SYMMETRIC_DIMENSIONS`.

    These are Stroud's (1971) rules with 2**n + 2 n and 2**(n + 1) + 4 n**2 nodes, whose weights are positive there.
    """
    n = dimensions
    axes, corners = np.vstack([np.eye(n), -np.eye(n)]), 2.0 * np.indices((2,) * n).reshape(n, -1).T - 1
    if degree == 5:
        shells = [
            (axes * np.sqrt((n + 2) / 2), 4.0),
            (corners * np.sqrt((n + 2) / (n - 2)), (n - 2) ** 2 / 2**n),
        ]
    else:  # a rule on the sphere, at each of two radii
        first, second = np.triu_indices(2 * n, 1)
        pairs = (axes[first] + axes[second])[second != first + n]
        sphere = [(axes, 8.0 - n), (pairs / np.sqrt(2), 4.0), (corners / np.sqrt(n), n**3 / 2**n)]
        half_squares, shares = special.roots_genlaguerre(2, n / 2 - 1)
        shells = [
            (points * np.sqrt(2 * half_square), weight * share)
            for points, weight in sphere
            for half_square, share in zip(half_squares, shares)
        ]
    weights = np.concatenate([np.full(len(points), weight) for points, weight in shells])
    return np.vstack([points for points, _ in shells]), np.log(weights / weights.sum())


class Nodes:
    """A rule for each of many integrals. `standard` has a row for each node, and a column for each dimension."""

    standard: Array

    def __len__(self) -> int:
        return len(self.standard)

    def copy_from(self, other: Nodes) -> None:
        """Start from where another rule for the same integrals has settled."""
        raise NotImplementedError

    def points(self, which: slice | Array = slice(None)) -> tuple[Array, Array]:
        """The nodes, and the log of the volume that each stands for."""
        raise NotImplementedError

    def normal_points(self, which: slice) -> tuple[Array, Array]:
        """The nodes, and their log weights for a standard normal prior."""
        points, log_volume = self.points(which)
        squares = np.einsum("...i,...i->...", points, points)
        return points, log_volume - (squares + points.shape[-1] * np.log(2 * np.pi)) / 2

    def recentre(self, posterior: Array, importance: Array | float = 1.0) -> float:
        """Move to the posterior, and return the largest move in posterior standard deviations."""
        raise NotImplementedError


class AdaptiveNodes(Nodes):
    """A standard rule moved to `mean` and stretched by the triangular `root`, for each of many integrals."""

    def __init__(self, rule: tuple[Array, Array], shape: tuple[int, ...]) -> None:
        self.standard, log_weight = rule
        self.dimensions, self.weights = self.standard.shape[1], np.exp(log_weight)
        self._log_volume = (
            log_weight + (np.sum(self.standard**2, axis=1) + self.dimensions * np.log(2 * np.pi)) / 2
        )
        self.mean = np.zeros((*shape, self.dimensions))
        self.root = np.tile(np.eye(self.dimensions), (*shape, 1, 1))

    def copy_from(self, other: Nodes) -> None:
        assert isinstance(other, AdaptiveNodes)
        if other.mean.shape == self.mean.shape:
            self.mean, self.root = other.mean.copy(), other.root.copy()
        elif other.mean.ndim == 3:  # the outer rule has changed size: use the nearest of its old nodes
            nearest = np.linspace(0, other.mean.shape[1] - 1, self.mean.shape[1]).round().astype(int)
            self.mean, self.root = other.mean[:, nearest], other.root[:, nearest]

    def points(self, which: slice | Array = slice(None)) -> tuple[Array, Array]:
        root = self.root[which]
        moves = (root.reshape(-1, self.dimensions) @ self.standard.T).reshape(*root.shape[:-1], len(self))
        points = (self.mean[which][..., None] + moves).swapaxes(-1, -2)
        return points, self._log_volume + np.log(np.einsum("...ii->...i", root)).sum(axis=-1, keepdims=True)

    def moments(self, posterior: Array) -> tuple[Array, Array]:
        """The posterior mean and covariance, in the standard rule's coordinates."""
        products = self.standard[:, :, None] * self.standard[:, None, :]
        mean = posterior @ self.standard
        return mean, np.tensordot(posterior, products, 1) - mean[..., :, None] * mean[..., None, :]

    def recentre(self, posterior: Array, importance: Array | float = 1.0) -> float:
        return self._move(*self._target(posterior), importance)

    def _target(self, posterior: Array) -> tuple[Array, Array]:
        """The mean and covariance to move to, in the standard rule's coordinates."""
        mean, covariance = self.moments(posterior)
        lost = ~np.isfinite(mean).all(axis=-1)
        identity = np.eye(self.dimensions)
        mean[lost], covariance[lost] = 0, identity
        # A posterior that falls between the nodes, or beyond them, shows no spread: shrink by degrees.
        distance = np.abs(mean).max(axis=-1)
        floor = np.clip(distance / 3, 0.3, 1.2) ** 2
        smallest = covariance[..., 0, 0] if self.dimensions == 1 else np.linalg.eigvalsh(covariance)[..., 0]
        covariance += np.maximum(floor - smallest, 0)[..., None, None] * identity
        return mean, covariance

    def _move(self, mean: Array, covariance: Array, importance: Array | float) -> float:
        distance, identity = np.abs(mean).max(axis=-1), np.eye(self.dimensions)
        stretch = np.sqrt(covariance) if self.dimensions == 1 else np.linalg.cholesky(covariance)
        self.mean = self.mean + np.einsum("...ij,...j->...i", self.root, mean)
        self.root = np.einsum("...ij,...jk->...ik", self.root, stretch)
        return float(np.max(importance * np.maximum(distance, np.abs(stretch - identity).max(axis=(-2, -1)))))


class FewNodes(AdaptiveNodes):
    """Three or four nodes a dimension, whose moments are too crude to follow: they would swing from side to side.

    As in Laplace's method, these move to the normal density whose log best fits the posterior's.
    """

    def _target(self, posterior: Array) -> tuple[Array, Array]:
        mean, covariance = super()._target(posterior)
        size, z = self.dimensions, self.standard
        seen = (posterior > 1e-300).all(axis=-1)
        squares = -(z[:, :, None] * z[:, None, :]).reshape(len(z), -1) / 2
        root = np.sqrt(self.weights)
        solve = np.linalg.pinv(np.column_stack([z, squares, np.ones(len(z))]) * root[:, None]) * root
        fitted = (np.log(posterior[seen]) - self._log_volume) @ solve.T
        precisions, axes = np.linalg.eigh(fitted[:, size:-1].reshape(-1, size, size))
        covariance[seen] = own = (axes / precisions.clip(1 / 4, 400)[:, None]) @ axes.swapaxes(1, 2)
        step = np.einsum("gij,gj->gi", own, fitted[:, :size])
        mean[seen] = step / np.maximum(abs(step).max(axis=1, keepdims=True) / 6, 1)
        return mean, covariance


def hermite_nodes(size: int, dimensions: int, shape: tuple[int, ...]) -> AdaptiveNodes:
    """Adaptive Gauss-Hermite nodes, `size` in each dimension, for integrals of the given `shape`."""
    nodes, log_weight = gauss_hermite(size, dimensions)
    if dimensions > 1 and size > 100:  # most of so large a rule lies where no posterior reaches
        near = abs(nodes).max(axis=1) < _FARTHEST
        nodes, log_weight = nodes[near], log_weight[near]
    return (FewNodes if size <= 4 else AdaptiveNodes)((nodes, log_weight), shape)
