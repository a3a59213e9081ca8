"""What a penalised estimate says of patients and populations. It has no standard errors, so those are NaN."""

from __future__ import annotations

from functools import cached_property
from typing import NoReturn

import numpy as np
import pandas as pd

from sm_cure._types import Array
from sm_cure.estimation.problem import Problem
from sm_cure.exceptions import NotAvailableError
from sm_cure.inference import intervals
from sm_cure.inference.derived import Derived
from sm_cure.inference.regularized import RegularizedState
from sm_cure.integration.objective import Point
from sm_cure.prediction import at_estimate
from sm_cure.prediction.effects import FittedLikelihood
from sm_cure.prediction.fitted import Fitted
from sm_cure.prediction.intervals import Estimates
from sm_cure.prediction.requests import Requests
from sm_cure.prediction.tasks import Task

NO_ERRORS = (
    "a penalised estimate is biased on purpose, so ordinary standard errors, intervals and p-values do not hold. "
    "refit() fits the chosen terms without a penalty."
)


def _without_errors(values: Array) -> Estimates:
    unknown = np.full(values.shape, np.nan)
    return Estimates(values, unknown, lambda alpha: (unknown, unknown))


class FittedRegularized(Fitted):
    state: RegularizedState

    def __init__(self, problem: Problem, state: RegularizedState) -> None:
        self.problem, self.state = problem, state
        self.point = Point(problem.model.layout.to_internal(state.params), state.jumps)

    @cached_property
    def requests(self) -> Requests:
        return Requests(self.problem, FittedLikelihood(self.problem.likelihood, self.point))

    def _values(self, task: Task) -> Array:
        return at_estimate.values(task, self.problem.model, self.point)

    def _require_room(self, tasks: list[Task], errors: bool) -> None:
        super()._require_room(tasks, errors=False)

    def _estimates(self, task: Task) -> Estimates:
        return _without_errors(self._values(task))

    def _differences(self, tasks: list[Task]) -> Estimates:
        first, *others = map(self._values, tasks)
        return _without_errors(np.vstack(others) - first)

    def derived(self, function: Derived, alpha: float = 0.05) -> pd.DataFrame:
        named = function(self.point.x)
        found = _without_errors(np.array([value for value, _ in named.values()], float))
        return intervals.table(found.value, found.std_err, found.bounds(alpha), list(named))

    def cured_chances(self) -> Array:
        return self.problem.in_people_order(self.problem.likelihood().cured_chances(self.point))

    def sample(self, number: int, rng: np.random.Generator) -> NoReturn:
        raise NotAvailableError(f"sample_params is not available: {NO_ERRORS}")

    def effects(self, alpha: float, add_fixed: bool) -> NoReturn:
        raise NotAvailableError("A penalised fit has no random effects.")

    def class_chances(self) -> NoReturn:
        raise NotAvailableError("A penalised fit has no latent classes.")
