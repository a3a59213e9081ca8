"""A fit's internals, whose Wald intervals use Student's t when the fit has `use_t`."""

from __future__ import annotations

from dataclasses import replace

from sm_cure._types import Array
from sm_cure.inference.intervals import normal_alpha
from sm_cure.prediction.fitted_estimate import FittedEstimate
from sm_cure.prediction.fitted_joint import FittedJoint
from sm_cure.prediction.intervals import Estimates
from sm_cure.prediction.tasks import Task


class StudentEstimate(FittedEstimate):
    def widened(self, found: Estimates) -> Estimates:
        degrees = self.t_degrees
        return replace(found, bounds=lambda alpha: found.bounds(normal_alpha(alpha, degrees)))

    def estimates(self, tasks: list[Task], warn: bool = True) -> Estimates:
        return self.widened(super().estimates(tasks, warn))

    def differences(self, tasks: list[Task]) -> Estimates:
        return self.widened(super().differences(tasks))

    def effects(self, alpha: float, add_fixed: bool) -> tuple[Array, Array, tuple[Array, Array]]:
        return super().effects(normal_alpha(alpha, self.t_degrees), add_fixed)


class StudentJoint(StudentEstimate, FittedJoint):
    """The same for a joint model."""
