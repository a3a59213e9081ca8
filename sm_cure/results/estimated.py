"""Uncertainty at a point estimate: the covariance, and the delta method for everything derived from it."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import stats

from sm_cure._types import Array
from sm_cure.estimation.newton import Constraint, Local
from sm_cure.estimation.reml.iterate import knots_for
from sm_cure.estimation.reml.penalised import Inference, Penalised
from sm_cure.inference import derived
from sm_cure.inference.covariance import Covariance, Observed, Sandwich, ThroughParameters
from sm_cure.inference.state import State, unit_clusters
from sm_cure.integration.likelihood import Likelihood
from sm_cure.integration.objective import Point
from sm_cure.prediction import at_estimate
from sm_cure.prediction.delta import standard_errors
from sm_cure.prediction.effect_table import effect_posteriors, matching_fixed
from sm_cure.prediction.effects import FittedLikelihood
from sm_cure.prediction.intervals import Estimates
from sm_cure.prediction.linearised import Gradient, Linearised, finite
from sm_cure.prediction.requests import Requests
from sm_cure.prediction.tasks import Task
from sm_cure.results import intervals
from sm_cure.results.base import FittedModel

_STEP = 1e-5
"""For the central differences of a few plain functions of the parameters, on the internal scale."""


class Estimated(FittedModel):
    """All of this is derived from the saved state, so that a loaded fit gives the same numbers."""

    _state: State

    @cached_property
    def _point(self) -> Point:  # type: ignore[override]
        return Point(self._problem.model.layout.to_internal(self._state.params), self._state.jumps)

    @cached_property
    def _fixed(self) -> dict[int, float]:
        return {self._problem.model.layout.position(name): value for name, value in self._state.fixed.items()}

    @cached_property
    def _likelihood(self) -> Likelihood:
        likelihood = self._problem.likelihood(self._state.levels, self._state.seed)
        likelihood.adapt(self._point, 1e-4)
        return likelihood

    @cached_property
    def _local(self) -> Local:
        out, constraint = (
            self._likelihood.evaluate(self._point, 2),
            Constraint(self._problem.model.layout, self._fixed),
        )
        return Local(self._likelihood, self._point, out, constraint, exact=True)

    @cached_property
    def _reml(self) -> Inference:
        model, point = self._problem.model, self._point
        assert point.jumps is not None
        state = Penalised(
            model, self._problem.sample, point, knots_for(self._state.details["trace"], len(point.jumps))
        )
        state.set_effects(
            [values / effect.scale for values, effect in zip(self._state.effects, model.effects)]
        )
        return state.inference()

    @cached_property
    def _parameter_covariance(self) -> Covariance:
        covariance, inverse = Covariance(), self._problem.model.layout.inverse_jacobian(self._point.x)
        covariance.params = inverse @ self._state.covariance @ inverse.T
        return covariance

    @cached_property
    def _covariance(self) -> Covariance:
        state = self._state
        if state.jumps is None:
            return self._parameter_covariance
        if state.method == "reml":
            return self._reml.covariance
        if state.cov_type in ("HC0", "cluster"):
            return Sandwich(
                self._local,
                self._likelihood,
                unit_clusters(self._problem, state.clusters, state.cluster_factor),
            )
        return Observed(self._local, self._parameter_covariance.params)

    @cached_property
    def _requests(self) -> Requests:
        likelihood = FittedLikelihood(lambda: self._likelihood, self._point)
        return Requests(
            self._problem, likelihood, (lambda: self._reml.state) if self._state.method == "reml" else None
        )

    def _values(self, task: Task) -> Array:
        return at_estimate.values(task, self._problem.model, self._point)

    def _estimates(self, task: Task) -> Estimates:
        covariance = self._reml.with_effects if task.plugs_in_effects else self._covariance
        return at_estimate.estimates(task, self._problem.model, self._point, covariance)

    def _differences(self, tasks: list[Task]) -> Estimates:
        return at_estimate.differences(tasks, self._problem.model, self._point, self._covariance)

    def _natural(self, function: Callable[[Array], derived.Named], alpha: float = 0.05) -> pd.DataFrame:
        x, named = self._point.x, function(self._point.x)

        def values(at: Array) -> Array:
            return np.array([value for value, _ in function(at).values()], float)

        estimate = values(x)
        slopes = np.array([values(x + step) - values(x - step) for step in _STEP * np.eye(len(x))]).T / (
            2 * _STEP
        )
        std_err = np.where(
            np.isfinite(estimate), np.sqrt(self._parameter_covariance.variance(finite(slopes))), np.nan
        )
        limits = [
            self._variance_interval(value, error, alpha)
            if scale == "variance"
            else (-1, 1)
            if scale == "correlation" and abs(value) > 1 - 1e-5
            else intervals.wald(value, error, scale, alpha)
            for value, error, (_, scale) in zip(estimate, std_err, named.values())
        ]
        lower, upper = np.array(limits, float).reshape(-1, 2).T
        return intervals.table(estimate, std_err, (lower, upper), list(named))

    def _variance_interval(self, variance: float, std_err: float, alpha: float) -> tuple[float, float]:
        """Satterthwaite's interval. Near 0 its upper end explodes, and a Wald interval from 0 takes over."""
        if not std_err:
            return variance, variance
        degrees, reach = 2 * (variance / std_err) ** 2, intervals.critical(alpha) * std_err
        if degrees >= 2:
            return tuple(degrees * variance / stats.chi2.ppf([1 - alpha / 2, alpha / 2], degrees))
        if self._state.method == "reml":
            return 0.0, variance + reach
        return 0.0, (np.sqrt(variance) + reach / (2 * np.sqrt(variance))) ** 2

    @cached_property
    def _effect_posteriors(self) -> list[tuple[Linearised, Array]]:
        """For each term, by group and effect: the estimates, and their variances given the other estimates."""
        if self._state.method != "reml":
            with np.errstate(all="ignore"):
                return effect_posteriors(self._likelihood, self._point)
        return [
            (Linearised(each.mean, Gradient(each.jacobian)), np.einsum("gjj->gj", each.covariance))
            for each in self._reml.predicted()
        ]

    def _effect_table(self, alpha: float, add_fixed: bool) -> tuple[Array, Array, tuple[Array, Array]]:
        """Kass and Steffey's approximation: the posterior variance, plus the effect of estimating the rest."""
        problem, estimates, errors = self._problem, [], []
        jacobian, covariance = problem.model.layout.jacobian(self._point.x), self._covariance
        if problem.model.baseline.normalised:
            # The effects trade off against the baseline's level, which here is the intercept. Its shape adds
            # a few percent at most, and is left out, so that saved fits keep the errors that they reported.
            covariance = ThroughParameters(covariance)
        for effect, (mean, variance) in zip(problem.model.effects, self._effect_posteriors):
            picked = matching_fixed(problem, effect) * add_fixed
            fixed = Linearised((picked @ self._state.params)[None], Gradient((picked @ jacobian)[None]))
            found = mean.map(mean.value * effect.scale, effect.scale) + fixed
            variance = variance * effect.scale**2 + standard_errors(found, covariance) ** 2
            estimates.append(found.value.T.ravel())
            errors.append(np.sqrt(variance.clip(0)).T.ravel())
        estimate, std_err = np.concatenate(estimates), np.concatenate(errors)
        return estimate, std_err, intervals.wald(estimate, std_err, "real", alpha)

    def _cured(self) -> Array:
        if self._state.method == "reml":
            return self._problem.in_table_order(1 - self._reml.state.uncured)
        return self._problem.in_table_order(self._likelihood.cured_chances(self._point))
