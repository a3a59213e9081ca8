"""What a point estimate says of patients, clusters and populations."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from sm_cure._types import Array
from sm_cure.inference import intervals
from sm_cure.inference.covariance import ThroughParameters
from sm_cure.inference.estimate import Estimate
from sm_cure.inference.state import State
from sm_cure.prediction import at_estimate
from sm_cure.prediction.delta import standard_errors
from sm_cure.prediction.effect_table import effect_posteriors, matching_fixed
from sm_cure.prediction.effects import FittedLikelihood
from sm_cure.prediction.fitted import Fitted
from sm_cure.prediction.intervals import Estimates
from sm_cure.prediction.linearised import Gradient, Linearised
from sm_cure.prediction.requests import Requests
from sm_cure.prediction.tasks import Task


class FittedEstimate(Estimate, Fitted):
    state: State

    @cached_property
    def requests(self) -> Requests:
        likelihood = FittedLikelihood(lambda: self.likelihood, self.point)
        if self.state.method == "reml":
            return Requests(self.problem, likelihood, reml=lambda: self.reml.state)
        return Requests(self.problem, likelihood)

    def _values(self, task: Task) -> Array:
        return at_estimate.values(task, self.problem.model, self.point)

    def _estimates(self, task: Task) -> Estimates:
        covariance = self.reml.with_effects if task.plugs_in_effects else self.covariance
        return at_estimate.estimates(task, self.problem.model, self.point, covariance)

    def _differences(self, tasks: list[Task]) -> Estimates:
        return at_estimate.differences(tasks, self.problem.model, self.point, self.covariance)

    def sample(self, number: int, rng: np.random.Generator) -> Array:
        """Normal on the internal scale, so that the predictions do not depend on the unit of time."""
        model, covariance = self.problem.model, self.parameter_covariance.params
        if not np.isfinite(covariance).all():
            raise ValueError("This fit has no finite covariance to draw from. See its warnings.")
        x = rng.multivariate_normal(self.point.x, covariance, number, check_valid="ignore", method="eigh")
        for effect in model.effects:
            for own in x:
                effect.make_canonical(own)
        params = model.layout.to_user(x)
        params[:, list(self.fixed)] = list(self.fixed.values())
        return params

    @cached_property
    def _effect_posteriors(self) -> list[tuple[Linearised, Array]]:
        """For each term, by group and effect: the estimates, and their variances given the other estimates."""
        if self.state.method != "reml":
            with np.errstate(all="ignore"):
                return effect_posteriors(self.likelihood, self.point)
        return [
            (Linearised(each.mean, Gradient(each.jacobian)), np.einsum("gjj->gj", each.covariance))
            for each in self.reml.predicted()
        ]

    def effects(self, alpha: float, add_fixed: bool) -> tuple[Array, Array, tuple[Array, Array]]:
        """Kass and Steffey's approximation: the posterior variance, plus the effect of estimating the rest."""
        problem, estimates, errors = self.problem, [], []
        jacobian, covariance = problem.model.layout.jacobian(self.point.x), self.covariance
        if problem.model.baseline.normalised and problem.model.effects[0].kind != "gamma":
            # The effects trade off against the baseline's level, which here is the intercept. Its shape adds
            # a few percent at most, and is left out, so that saved fits of normal effects keep their errors.
            covariance = ThroughParameters(covariance)
        for effect, (mean, variance) in zip(problem.model.effects, self._effect_posteriors):
            found = mean.map(mean.value * effect.scale, effect.scale)
            if add_fixed:
                picked = matching_fixed(problem, effect)
                found = found + Linearised(
                    (picked @ self.state.params)[None], Gradient((picked @ jacobian)[None])
                )
            variance = variance * effect.scale**2 + standard_errors(found, covariance) ** 2
            estimates.append(found.value.T.ravel())
            errors.append(np.sqrt(variance.clip(0)).T.ravel())
        estimate, std_err = np.concatenate(estimates), np.concatenate(errors)
        return estimate, std_err, intervals.wald(estimate, std_err, "real", alpha)

    def cured_chances(self) -> Array:
        if self.state.method == "reml":
            return self.problem.in_table_order(1 - self.reml.state.uncured)
        return self.problem.in_people_order(self.likelihood.cured_chances(self.point))

    def class_chances(self) -> Array:
        return self._class_chances_over([self.point])
