"""The reference distribution of a likelihood-ratio statistic: on a boundary, and under a robust covariance."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg, stats

from sm_cure._types import Array
from sm_cure.estimation.covariance import Clusters, Sandwich
from sm_cure.estimation.newton import Constraint, Local
from sm_cure.estimation.problem import Problem
from sm_cure.integration.derivatives import sum_by
from sm_cure.integration.likelihood import Likelihood
from sm_cure.integration.objective import Point
from sm_cure.results.fitted import CureResults
from sm_cure.results.state import unit_clusters
from sm_cure.studies.aligned import held_values

ROBUST = "HC0", "cluster"
_LEAST_DESIGN_EFFECT, _LEAST_CLUSTERS = 1e-3, 2.0
NO_GAIN = 1e-6
"""A rise in the log-likelihood of no more than this is none."""


@dataclass(frozen=True)
class LikelihoodRatioTest:
    """The result of a likelihood-ratio test.

    Attributes
    ----------
    statistic : float
        Twice the difference in log-likelihood.
    pvalue : float
    df : int
        The difference in the number of parameters.
    n_boundary : int
        How many of those are on their boundary under the null. The reference distribution mixes
        chi-squared(df - j) for j from 0 to `n_boundary`, with binomial weights.
    design_effects : tuple of float
        For fits with a robust covariance, the ratios of robust to model-based variance along the tested
        directions. Each multiplies one chi-squared(1) of the reference distribution. Otherwise empty.
    """

    statistic: float
    pvalue: float
    df: int
    n_boundary: int
    design_effects: tuple[float, ...] = ()


def ratio_test(gain: float, df: int, n_boundary: int, effects: tuple[float, ...] = ()) -> LikelihoodRatioTest:
    """The test of a `gain` in log-likelihood. On a boundary there can be only one design effect."""
    statistic = 2 * float(gain) if gain > NO_GAIN else 0.0
    # Satterthwaite: sum(effect * chi-squared(1)) has the mean and variance of scale * chi-squared(share * df).
    scale = np.sum(np.square(effects)) / np.sum(effects) if effects else 1.0
    share = np.mean(effects) / scale if effects else 1.0
    lost = np.arange(n_boundary + 1)
    tails = [
        stats.chi2.sf(statistic / scale, share * (df - j)) if j < df else float(statistic == 0) for j in lost
    ]
    pvalue = float(stats.binom.pmf(lost, n_boundary, 0.5) @ tails)
    return LikelihoodRatioTest(statistic, pvalue, df, n_boundary, effects)


def estimate_of(fit: CureResults) -> Point:
    return Point(fit._problem.model.layout.to_internal(fit._state.params), fit._state.jumps)


def likelihood_of(fit: CureResults) -> Likelihood:
    """A fit's likelihood, with its nodes at the estimate."""
    likelihood = fit._problem.likelihood(fit._state.levels, fit._state.seed)
    likelihood.adapt(estimate_of(fit), 1e-4)
    return likelihood


def _require_whole_units(problem: Problem, clusters: Array) -> None:
    units = problem.study.units()[0]
    if len(np.unique(np.column_stack([units, clusters]), axis=0)) > units.max() + 1:
        raise ValueError(
            "The clusters of the robust covariance split a level of the alternative's random factor."
        )


def _effective_clusters(influence: Array, clusters: Clusters) -> float:
    """In effect, how many clusters inform the worst-informed direction (Carter, Schnepel and Steigerwald 2017).

    `influence` is (units, directions). With h each cluster's share of its squares, the number is 1 / sum(h**2).
    """
    assert clusters.codes is not None
    shares = sum_by(clusters.codes, clusters.codes.max() + 1, influence**2) / np.sum(influence**2, axis=0)
    return float(1 / np.max(np.sum(shares**2, axis=0)))


def design_effects(
    fit: CureResults, restrictions: Array, clusters: Array | None, factor: float
) -> tuple[float, ...]:
    """The eigenvalues of (C V C')^-1 (C R C'), largest first (Rao and Scott).

    V and R are the model-based and the sandwich covariance of `fit`, and C, the `restrictions`, has a row for
    each tested function of its `params`. `clusters` labels its rows; with None, each unit is a cluster.
    """
    problem, likelihood, point = fit._problem, likelihood_of(fit), estimate_of(fit)
    if clusters is not None:
        _require_whole_units(problem, clusters)
    number = likelihood.unit_weights().sum() if clusters is None else clusters.max() + 1
    if number <= len(restrictions):
        raise ValueError(
            f"A robust test of {len(restrictions)} parameters needs more than {number:g} clusters."
        )
    constraint = Constraint(problem.model.layout, held_values(fit))
    local = Local(likelihood, point, likelihood.evaluate(point, 2), constraint, exact=True)
    tested = linalg.orth((restrictions @ problem.model.layout.jacobian(point.x)).T).T
    if np.max(abs(tested @ local.flat_directions()), initial=0) > 0.01:
        raise ValueError(
            "A robust test has no answer here: a tested parameter runs to infinity or is undetermined in the "
            "alternative, so it has no sandwich variance."
        )
    robust = Sandwich(local, likelihood, unit_clusters(problem, clusters, factor)).params
    ratios, directions = linalg.eigh(tested @ robust @ tested.T, tested @ local.covariance() @ tested.T)
    bearing = np.inf
    if clusters is not None:
        influence = Sandwich(local, likelihood, Clusters()).influence @ tested.T @ directions
        bearing = _effective_clusters(influence, unit_clusters(problem, clusters, factor))
    if ratios[0] < _LEAST_DESIGN_EFFECT or bearing < _LEAST_CLUSTERS:
        raise ValueError(
            "A robust test has no answer here: a tested parameter rests on one or two clusters, whose residuals "
            "cannot show its variance. Make the clusters a random term, or use cov_type='nonrobust'."
        )
    return tuple(ratios[::-1].tolist())
