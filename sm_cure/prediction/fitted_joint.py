"""What a joint model's estimate says of patients and of their markers."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import pandas as pd

from sm_cure._types import Array, Data, PerRow
from sm_cure.design.joint_study import MARKER, JointStudy
from sm_cure.inference.empirical_bayes import posterior_moments
from sm_cure.prediction.delta import standard_errors
from sm_cure.prediction.effects import FittedLikelihood
from sm_cure.prediction.fitted_estimate import FittedEstimate
from sm_cure.prediction.intervals import Estimates, wald_estimates
from sm_cure.prediction.joint_requests import JointRequests


class FittedJoint(FittedEstimate):
    @property
    def study(self) -> JointStudy:
        assert isinstance(self.problem.study, JointStudy)
        return self.problem.study

    @cached_property
    def requests(self) -> JointRequests:
        return JointRequests(self.problem, FittedLikelihood(lambda: self.likelihood, self.point))

    def cured_chances(self) -> Array:
        outcome = self.study.outcome
        task = self.requests.each_row(None, "cure", None, {"effects": "cluster", "given": outcome.time})
        return np.where(outcome.event, 0, self.values(task)[:, 0])

    def marker_at_visits(self) -> tuple[Array, Array, Array]:
        """The marker as observed, its mean from the fixed effects, and its mean with the subject's own effects."""
        study, model = self.study, self.problem.model
        arrays, observed = study.marker_arrays(study.visits), study.marker_values(study.visits)
        group = np.argsort(self.problem.sample.order)[study.owner]
        standardised_residual = (
            arrays[f"{MARKER}.y"] - arrays[MARKER] @ self.point.x[model.coefficients[MARKER]]
        )
        marginal = observed - study.spread * standardised_residual
        moments = posterior_moments(self.likelihood, self.point)
        own = sum(np.sum(arrays[e.key] * mean[group], axis=1) for e, (mean, _) in zip(model.effects, moments))
        return observed, marginal, marginal + study.spread * own

    def marker_trajectory(
        self,
        new: Data | None,
        times: Array,
        visits: Data | None,
        given: PerRow | None,
        time_varying: Data | None,
    ) -> tuple[pd.Index, Estimates]:
        with np.errstate(all="ignore"):
            index, level, variance = self.requests.marker_trajectory(new, times, visits, given, time_varying)
            std_err = np.sqrt(standard_errors(level, self.covariance) ** 2 + variance)
        return index, wald_estimates(level.value, std_err, "real")
