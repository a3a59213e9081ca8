"""Covariances of the parameters, and of any function of them and of a Cox baseline."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from sm_cure._types import Array
from sm_cure.estimation.information import StepInformation
from sm_cure.estimation.newton import Local
from sm_cure.integration.likelihood import Likelihood

MANY_ROWS = 600


def _knots(size: int) -> tuple[Array, sparse.csr_array]:
    """Some of the positions up to `size`, and the matrix that interpolates between them.

    The distance to the next is 2% of the distance to the nearer end.
    """
    half = np.geomspace(1, (size + 1) / 2, int(np.log(size) / 0.02) + 1).round().astype(int)
    knots = np.unique(np.append(half - 1, size - half))
    place = np.interp(np.arange(size), knots, np.arange(len(knots)))
    left = np.minimum(place.astype(int), len(knots) - 2)
    entries = (
        np.append(left + 1 - place, place - left),
        (np.tile(np.arange(size), 2), np.append(left, left + 1)),
    )
    return knots, sparse.csr_array(entries, (size, len(knots)))


def _knots_by_stratum(first: Array) -> tuple[Array, sparse.csr_array]:
    starts = np.flatnonzero(first)
    parts = [
        _knots(size) if size > 1 else (np.zeros(1, int), sparse.csr_array(np.ones((1, 1))))
        for size in np.diff(starts, append=len(first))
    ]
    knots = np.concatenate([start + own for start, (own, _) in zip(starts, parts)])
    return knots, sparse.csr_array(sparse.block_diag([basis for _, basis in parts]))


class Covariance:
    """`params` is on the internal scale. A Cox baseline's cumulative values err by -response @ (the
    parameters' error), plus an error of their own, whose moments `_own` gives.
    """

    params: Array
    response: Array | None = None
    steps: StepInformation | None = None

    def _own(self, rows: sparse.csr_array) -> tuple[Array, Array | None]:
        """The variance of `rows @ error`, and its covariance with the parameters if there is any."""
        raise NotImplementedError

    def _joint(self, columns: Array) -> tuple[Array, Array | None]:
        """The covariance matrix of some values' own errors, and their covariance with the parameters."""
        raise NotImplementedError

    @cached_property
    def _at_knots(self) -> tuple[sparse.csr_array, Array, Array | None]:
        assert self.steps is not None
        knots, basis = _knots_by_stratum(self.steps.jumps.first)
        return basis, *self._joint(knots)

    def _general(self, rows: sparse.csr_array) -> tuple[Array, Array | None]:
        """As `_own`. Where each of very many rows would need an iterative solve, it goes through knots."""
        if self.steps is None or not self.steps.iterative or rows.shape[0] <= MANY_ROWS:
            return self._in_pieces(rows)
        basis, covariance, cross = self._at_knots
        loadings = sparse.csr_array(rows @ basis)
        return loadings.multiply(loadings @ covariance).sum(
            axis=1
        ), None if cross is None else loadings @ cross

    def _single(self, columns: Array) -> tuple[Array, Array | None]:
        assert self.response is not None
        return self._in_pieces(sparse.eye_array(len(self.response), format="csr")[columns])

    def _in_pieces(self, rows: sparse.csr_array) -> tuple[Array, Array | None]:
        size = max(1, 2_000_000 // rows.shape[1])
        variances, crosses = zip(*(self._own(rows[at : at + size]) for at in range(0, rows.shape[0], size)))
        return np.concatenate(variances), None if crosses[0] is None else np.concatenate(crosses)  # type: ignore[arg-type]

    def variance(self, gradient: Array, step_gradient: sparse.csr_array | None = None) -> Array:
        """The delta-method variance of each row's function, given its two gradients."""
        extra: Array | float = 0.0
        if step_gradient is not None and self.response is not None:
            rows = sparse.csr_array(step_gradient[:, : len(self.response)])
            rows.eliminate_zeros()
            gradient = gradient - rows @ self.response
            if np.diff(rows.indptr).max() > 1:
                extra, cross = self._general(rows)
            elif rows.nnz:
                columns = np.unique(rows.indices)
                own, cross = self._single(columns)
                rows = rows[:, columns]
                extra, cross = rows.power(2) @ own, None if cross is None else rows @ cross
            else:
                cross = None
            if cross is not None:
                extra = extra + 2 * np.sum(cross * gradient, axis=1)
        return np.maximum(np.sum((gradient @ self.params) * gradient, axis=1) + extra, 0)


class Observed(Covariance):
    """The inverse of the observed information, unless `params` replaces its parameter block."""

    def __init__(self, local: Local, params: Array | None = None) -> None:
        self.params = local.covariance() if params is None else params
        self.steps, self.response = local.reduced.steps, local.reduced.response

    def _own(self, rows: sparse.csr_array) -> tuple[Array, Array | None]:
        assert self.steps is not None
        dense = rows.toarray().T
        return np.sum(dense * self.steps.solve(dense), axis=0), None

    def _joint(self, columns: Array) -> tuple[Array, Array | None]:
        assert self.steps is not None
        return self.steps.inverse_columns(columns)[columns], None

    def _single(self, columns: Array) -> tuple[Array, Array | None]:
        if self.steps is not None and self.steps.banded:
            return self.steps.tridiagonal.inverse_diagonal()[columns], None
        return super()._single(columns)


@dataclass(frozen=True)
class Clusters:
    """Each unit's cluster, or None if each is its own; `factor` multiplies the covariance."""

    codes: Array | None = None
    factor: float = 1.0


def cluster_totals(likelihood: Likelihood, clusters: Clusters) -> sparse.csr_array:
    """The matrix that turns the units' unweighted scores into independent ones."""
    weights = likelihood.unit_weights()
    units = np.arange(len(weights))
    # A unit of weight w is w independent copies, but a cluster holds all of those copies together.
    entries = (
        (np.sqrt(weights), (units, units)) if clusters.codes is None else (weights, (clusters.codes, units))
    )
    return sparse.csr_array(entries) * np.sqrt(clusters.factor)


class Sandwich(Covariance):
    """The robust covariance, from each cluster's influence on the estimates."""

    def __init__(self, local: Local, likelihood: Likelihood, clusters: Clusters) -> None:
        self.steps, self.response = local.reduced.steps, local.reduced.response
        scores, step_scores = likelihood.unit_scores(local.point)
        totals = cluster_totals(likelihood, clusters)
        scores = totals @ scores
        if step_scores is not None and self.response is not None:
            self.step_scores = step_scores.summed(totals)
            scores = scores - self.step_scores @ self.response
        self.influence = scores @ local.covariance()
        self.params = self.influence.T @ self.influence

    def _own(self, rows: sparse.csr_array) -> tuple[Array, Array | None]:
        assert self.steps is not None
        influence = self.step_scores @ self.steps.solve(rows.toarray().T)
        return np.sum(influence**2, axis=0), influence.T @ self.influence

    def _joint(self, columns: Array) -> tuple[Array, Array | None]:
        assert self.steps is not None
        influence = self.step_scores @ self.steps.inverse_columns(columns)
        return influence.T @ influence, influence.T @ self.influence


class Explicit(Covariance):
    """A given covariance of the parameters and of a few knots, between which `basis` interpolates the baseline."""

    def __init__(self, params: Array, response: Array, knots: Array, basis: sparse.csr_array) -> None:
        self.params, self.response, self.knots, self.basis = params, basis @ response, knots, basis

    def _own(self, rows: sparse.csr_array) -> tuple[Array, Array | None]:
        loadings = (rows @ self.basis).toarray()
        return np.sum((loadings @ self.knots) * loadings, axis=1), None


class ThroughParameters(Covariance):
    """Another covariance, in which a Cox baseline errs only as far as it follows the parameters."""

    def __init__(self, whole: Covariance) -> None:
        self.params, self.response = whole.params, whole.response

    def _own(self, rows: sparse.csr_array) -> tuple[Array, Array | None]:
        return np.zeros(rows.shape[0]), None
