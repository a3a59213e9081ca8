"""Uncertainty at a point estimate: the covariance, and the delta method for everything derived from it."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse, stats

from sm_cure._types import Array
from sm_cure.estimation.covariance import Covariance, Observed, Sandwich
from sm_cure.estimation.empirical_bayes import Predicted, predict_effects
from sm_cure.estimation.newton import Constraint, Local
from sm_cure.estimation.reml.iterate import knots_for
from sm_cure.estimation.reml.penalised import Inference, Penalised
from sm_cure.integration.likelihood import Likelihood
from sm_cure.integration.objective import Point
from sm_cure.likelihood.structures import Mixture
from sm_cure.likelihood.transforms import HAZARDS
from sm_cure.results import clusters, crossings, delta, intervals, natural
from sm_cure.results.common import FittedModel
from sm_cure.results.intervals import Bounds
from sm_cure.results.linearised import Linearised
from sm_cure.results.predictive import Task, stacked
from sm_cure.results.quantities import CROSSINGS
from sm_cure.results.state import State, unit_clusters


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
    def _likelihood(self) -> Likelihood:  # type: ignore[override]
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
    def _predicted(self) -> list[Predicted]:
        return (
            self._reml.predicted()
            if self._state.method == "reml"
            else predict_effects(self._likelihood, self._local)
        )

    def _chunks(self, task: Task) -> Iterator[slice]:
        """Sets of rows small enough for their curves and gradients to fit in memory."""
        question, cox = task.question, self._problem.model.cox
        width = 1 if question.times is None else question.times.shape[1]
        if question.which in ("rmst", "hazard", "all_cause_hazard", *CROSSINGS):
            width = (len(cox.times) if cox else 20) * width + 500 * (question.which == "rmst")
        size = max(1, 200_000 // width)
        size = min(size, 50) if self._problem.sample.timeline is not None else size
        size = min(size, 2000) if self._problem.model.covariates or self._problem.model.effects else size
        return (slice(start, start + size) for start in range(0, len(task.index), size))

    def _estimate(self, task: Task) -> Array:
        effects = self._predicted if task.needs_effects else None
        return np.vstack(
            [task.function(rows, effects)(self._point, False).value for rows in self._chunks(task)]
        )

    def _uncertain(self, task: Task) -> tuple[Array, Array, Bounds]:
        return stacked([self._uncertain_rows(task, rows) for rows in self._chunks(task)])

    def _uncertain_rows(self, task: Task, rows: slice) -> tuple[Array, Array, Bounds]:
        effects, question = self._predicted if task.needs_effects else None, task.question.take(rows)
        model, common = self._problem.model, (self._point, self._covariance)
        if question.which not in CROSSINGS:
            estimate, std_err = delta.standard_errors(task.function(rows, effects), *common)
            scale = "real" if task.reference else self._cure_scale() if question.which == "cure" else None
            return estimate, std_err, delta.wald_bounds(estimate, std_err, question, scale)
        if task.reference is not None:
            estimate, std_err = delta.standard_errors(task.function(rows, effects), *common)
            own, other = (
                self._uncertain_rows(replace(t, reference=None), rows) for t in (task, task.reference)
            )
            return estimate, std_err, crossings.difference_bounds(own, other, std_err)
        patients = task.build(rows, effects)[0]
        if model.cox:
            return crossings.step_crossings(patients, question, *common)
        estimate, std_err = delta.standard_errors(crossings.smooth_crossing(patients, question), *common)
        if not np.isfinite(model.threshold) and (not model.has_cure or "uncured" in question.which):
            return estimate, std_err, delta.wald_bounds(estimate, std_err, question)
        return estimate, std_err, crossings.smooth_bounds(patients, question, *common, estimate)

    def _cure_scale(self) -> str:
        """The scale on which the cure rate is linear in the coefficients, where there is one."""
        structure = self._problem.model.structure
        if isinstance(structure, Mixture):
            return {"probit": "probit", "cloglog": "survival"}.get(structure.link, "chance")
        return "survival" if getattr(structure, "transform", None) == HAZARDS else "chance"

    def _natural(self, function: Callable[[Array], natural.Named], alpha: float = 0.05) -> pd.DataFrame:
        named = function(self._point.x)

        def values(point: Point, gradient: bool) -> Linearised:
            return Linearised(np.array([[value for value, _ in function(point.x).values()]], float))

        (estimate,), (std_err,) = delta.standard_errors(values, self._point, self._parameter_covariance)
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

    def _effect_table(self, alpha: float, add_fixed: bool) -> tuple[Array, Array, tuple[Array, Array]]:
        problem, estimates, errors = self._problem, [], []
        jacobian = problem.model.layout.jacobian(self._point.x)
        for effect, predicted in zip(problem.model.effects, self._predicted):
            picked = clusters.matching_fixed(problem, effect) * add_fixed
            slope = predicted.jacobian * effect.scale[:, None] + picked @ jacobian
            variance = np.einsum("gjj->gj", predicted.covariance) * effect.scale**2
            variance = variance + np.sum((slope @ self._parameter_covariance.params) * slope, axis=2)
            estimates.append((predicted.mean * effect.scale + picked @ self._state.params).T.ravel())
            errors.append(np.sqrt(variance.clip(0)).T.ravel())
        estimate, std_err = np.concatenate(estimates), np.concatenate(errors)
        return estimate, std_err, intervals.wald(estimate, std_err, "real", alpha)

    def _cox_table(self) -> pd.DataFrame:
        model, (x, jumps) = self._problem.model, (self._point.x, self._point.jumps)
        assert model.cox is not None and jumps is not None
        matrix, origin = self._problem.study.predictors["latency"].matrix, np.zeros(len(x))
        origin[model.coefficients["latency"]] = -matrix.centre / matrix.scale
        total = np.cumsum(jumps)
        relative = self._covariance.variance(
            np.tile(origin, (len(total), 1)), sparse.diags_array(1 / total, format="csr")
        )
        with np.errstate(over="ignore", invalid="ignore"):
            factor = np.exp(origin @ x)
            total = np.append(total[:-1], 1) if model.cox.normalised else total * factor
            std_err = total * np.sqrt(relative)
        bounds = intervals.wald(total, std_err, "chance" if model.cox.normalised else "positive", 0.05)
        table = intervals.table(total, std_err, bounds, None)
        table.insert(0, "time", model.cox.times)
        table.insert(1, "jump", jumps * factor)
        if model.cox.normalised:
            return table.rename(columns={"estimate": "F"})
        return table.rename(columns={"estimate": "cumulative_hazard"}).assign(survival=np.exp(-total))

    def _cured(self) -> Array:
        if self._state.method == "reml":
            return self._problem.in_table_order(1 - self._reml.state.uncured)
        return self._problem.in_table_order(self._likelihood.cured_chances(self._point))
