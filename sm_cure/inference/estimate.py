"""A point estimate with its uncertainty."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import stats

from sm_cure._types import Array, Numbers
from sm_cure.estimation.bayes.log_prior import with_priors
from sm_cure.estimation.fitting import Request
from sm_cure.estimation.newton import Constraint, Local
from sm_cure.estimation.problem import Problem
from sm_cure.estimation.reml.iterate import knots_for
from sm_cure.estimation.reml.penalised import Penalised
from sm_cure.inference import intervals
from sm_cure.inference.covariance import Covariance, Observed, Sandwich
from sm_cure.inference.derived import Derived, largest_variances
from sm_cure.inference.profile_interval import profile_limit
from sm_cure.inference.reml import RemlCovariance
from sm_cure.inference.state import State, on_working_scale, residual_degrees, unit_clusters
from sm_cure.integration.likelihood import Likelihood
from sm_cure.integration.objective import Point

_STEP = 1e-5
"""For the central differences of a few plain functions of the parameters, on the internal scale."""


class Estimate:
    """Everything here is derived from the saved `state`, so a loaded fit gives the same numbers.

    Attributes
    ----------
    point : Point
        The estimate on the internal scale.
    fixed : dict
        The values that were held, by position.
    """

    def __init__(self, problem: Problem, state: State) -> None:
        self.problem, self.state = on_working_scale(problem, state)
        layout = self.problem.model.layout
        self.point = Point(layout.to_internal(state.params), self.state.jumps)
        self.fixed = {layout.position(name): value for name, value in state.fixed.items()}

    @property
    def df_resid(self) -> float:
        return residual_degrees(self.problem, self.state)

    @property
    def df_clusters(self) -> int | None:
        """One less than the number of clusters, where statsmodels would use that in place of `df_resid`."""
        clusters = self.state.clusters
        return int(clusters.max()) if clusters is not None and self.state.df_correction else None

    @property
    def df_inference(self) -> float:
        """The degrees of freedom of t and F tests."""
        return self.df_clusters or self.df_resid

    @property
    def t_degrees(self) -> float | None:
        """Those of the fit's intervals; None if they are normal."""
        return self.df_inference if self.state.use_t else None

    def new_likelihood(self) -> Likelihood:
        """The likelihood with the fit's own rules of integration, whose nodes the caller is free to move."""
        return self.problem.likelihood(self.state.levels, self.state.seed)

    @cached_property
    def likelihood(self) -> Likelihood:
        likelihood = self.new_likelihood()
        likelihood.adapt(self.point, 1e-4)
        return likelihood

    @cached_property
    def local(self) -> Local:
        constraint = Constraint(self.problem.model.layout, self.fixed)
        return Local(
            self.likelihood, self.point, self.likelihood.evaluate(self.point, 2), constraint, exact=True
        )

    @cached_property
    def reml(self) -> RemlCovariance:
        model, point = self.problem.model, self.point
        assert point.jumps is not None
        knots = knots_for(self.state.details["trace"], len(point.jumps))
        penalised = Penalised(model, self.problem.sample, point, knots)
        penalised.set_effects(
            [values / effect.scale for values, effect in zip(self.state.effects, model.effects)]
        )
        return RemlCovariance(penalised.observed_information())

    @cached_property
    def parameter_covariance(self) -> Covariance:
        covariance, inverse = Covariance(), self.problem.model.layout.inverse_jacobian(self.point.x)
        covariance.params = inverse @ self.state.covariance @ inverse.T
        return covariance

    @cached_property
    def covariance(self) -> Covariance:
        """That of the parameters, together with a Cox baseline's jumps if there are any."""
        state = self.state
        if state.jumps is None:
            return self.parameter_covariance
        if state.method == "reml":
            return self.reml.covariance
        if state.cov_type in ("HC0", "cluster"):
            clusters = unit_clusters(self.problem, state.clusters, state.cluster_factor)
            return Sandwich(self.local, self.likelihood, clusters)
        return Observed(self.local, self.parameter_covariance.params)

    def derived(self, function: Derived, alpha: float = 0.05) -> pd.DataFrame:
        """Functions of the parameters, with errors and intervals by the delta method."""
        x, named = self.point.x, function(self.point.x)
        alpha = intervals.normal_alpha(alpha, self.t_degrees)

        def values(at: Array) -> Array:
            return np.array([value for value, _ in function(at).values()], float)

        estimate = values(x)
        changes = np.array([values(x + step) - values(x - step) for step in _STEP * np.eye(len(x))])
        slopes = np.where(np.isfinite(changes), changes / (2 * _STEP), 0).T
        std_err = np.where(np.isfinite(estimate), np.sqrt(self.parameter_covariance.variance(slopes)), np.nan)
        limits = [
            self._interval(value, error, scale, alpha)
            for value, error, (_, scale) in zip(estimate, std_err, named.values())
        ]
        lower, upper = np.array(limits, float).reshape(-1, 2).T
        if self.state.method != "reml":
            covariance, radius = self.parameter_covariance.params, intervals.critical(alpha)
            largest = largest_variances(self.problem.model, x, covariance, radius)
            upper = np.fmax(upper, [largest.get(name, np.nan) for name in named])
        return intervals.table(estimate, std_err, (lower, upper), list(named))

    def _interval(self, value: Array, std_err: Array, scale: str, alpha: float) -> tuple[Numbers, Numbers]:
        if scale == "variance":
            return self._variance_interval(value, std_err, alpha)
        if scale == "correlation" and abs(value) > 1 - 1e-5:
            return -1, 1
        return intervals.wald(value, std_err, scale, alpha)

    def _variance_interval(self, variance: Array, std_err: Array, alpha: float) -> tuple[Numbers, Numbers]:
        """Satterthwaite's interval. Near 0 its upper end explodes, and a Wald interval from 0 takes over."""
        if not std_err:
            return variance, variance
        degrees, reach = 2 * (variance / std_err) ** 2, intervals.critical(alpha) * std_err
        if degrees >= 2:
            ends = np.array([stats.chi2.isf(alpha / 2, degrees), stats.chi2.ppf(alpha / 2, degrees)])
            return tuple(degrees * variance / ends)
        if self.state.method == "reml":
            return 0.0, variance + reach
        sd = np.sqrt(variance)
        return 0.0, (sd + reach / (2 * np.maximum(sd, 1e-10))) ** 2

    def profile_interval(self, at: int, alpha: float) -> list[float]:
        """The profile limits of the parameter in position `at`. For a mode, they are the posterior density's."""
        state, critical = self.state, intervals.critical(alpha)
        likelihood = with_priors(self.problem, state.priors).likelihood(state.levels, state.seed)
        reach = critical * np.sqrt(max(self.state.covariance[at, at], 0))
        return [
            profile_limit(
                likelihood,
                self.point,
                top=state.details.get("log_posterior", state.llf),
                fixed=self.fixed,
                at=at,
                reach=side * reach,
                critical=critical,
            )
            for side in (-1, 1)
        ]

    def refit_request(self) -> Request:
        """How to fit the same model to other rows."""
        if self.state.method == "reml":
            options = {"trace": self.state.details["trace"]}
            return Request("reml", fixed=self.fixed, seed=self.state.seed, options=options)
        return Request("ml", fixed=self.fixed, seed=self.state.seed, priors=self.state.priors)

    def draws(self, number: int, rng: np.random.Generator) -> Iterator[Point]:
        """Points from the estimate's asymptotic normal distribution."""
        baseline, x, jumps = self.problem.model.baseline, self.point.x, self.point.jumps
        covariance = self.parameter_covariance.params
        for step in rng.multivariate_normal(
            np.zeros(len(x)), covariance, number, check_valid="ignore", method="eigh"
        ):
            drawn = None
            if jumps is not None:  # follow the parameters, then add each jump's own noise
                drawn = jumps * np.exp(self.local.reduced.log_jump_step(step, jumps, drift=0))
                drawn = baseline.steps.allowed(
                    drawn * rng.gamma(baseline.steps.counts) / baseline.steps.counts
                )
            yield Point(x + step, drawn)
