"""A fit as the rest of the package sees it: the `internals` of a results object."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from sm_cure import limits
from sm_cure._types import Array
from sm_cure.estimation.problem import Problem
from sm_cure.exceptions import NotAvailableError, Note, issue
from sm_cure.inference.chains import Chains
from sm_cure.inference.derived import Derived
from sm_cure.inference.follow_up.notes import NO_PLATEAU
from sm_cure.inference.regularized import RegularizedState
from sm_cure.inference.state import State
from sm_cure.integration.objective import Point
from sm_cure.prediction import at_params
from sm_cure.prediction.extrapolation import extrapolation_notes
from sm_cure.prediction.intervals import Estimates, gathered
from sm_cure.prediction.questions import CROSSINGS
from sm_cure.prediction.requests import Requests
from sm_cure.prediction.sizes import require_room
from sm_cure.prediction.tasks import Task


class Fitted(ABC):
    """A subclass says how a task is answered: at the estimate, or over posterior draws.

    Attributes
    ----------
    problem : Problem
    state : State, Chains or RegularizedState
        The saved record.
    point : Point
        The estimate, or the middle of the posterior.
    """

    problem: Problem
    state: State | Chains | RegularizedState
    point: Point

    @cached_property
    @abstractmethod
    def requests(self) -> Requests:
        """Turns a user's arguments into tasks."""

    @abstractmethod
    def _values(self, task: Task) -> Array: ...

    @abstractmethod
    def _estimates(self, task: Task) -> Estimates: ...

    @abstractmethod
    def _differences(self, tasks: list[Task]) -> Estimates: ...

    @abstractmethod
    def derived(self, function: Derived, alpha: float = 0.05) -> pd.DataFrame:
        """Functions of the parameters, with their errors and intervals."""

    @abstractmethod
    def effects(self, alpha: float, add_fixed: bool) -> tuple[Array, Array, tuple[Array, Array]]:
        """The random effects, their errors and their limits, in the order of `effect_index`."""

    @abstractmethod
    def cured_chances(self) -> Array:
        """Each fitted row's chance of being cured given all the data, in the order of the table."""

    @abstractmethod
    def class_chances(self) -> Array:
        """The same for each latent class: (rows, classes)."""

    def _draws(self, task: Task) -> int | None:
        """The number of posterior draws that the task is answered over, if there are any."""
        return None

    def _require_room(self, tasks: list[Task], errors: bool) -> None:
        require_room(tasks, self.problem.model, errors, self._draws(tasks[0]))

    def _class_chances_over(self, points: list[Point]) -> Array:
        likelihood = self.problem.likelihood()
        chances = [likelihood.posteriors(point)["class"][0][..., 0] for point in points]
        return self.problem.in_table_order(np.mean(chances, axis=0))

    @property
    def n_classes(self) -> int:
        assert self.problem.model.classes is not None
        return len(self.problem.model.classes.log_theta)

    @property
    def notes(self) -> list[Note]:
        return [(category, text) for category, text in [*self.problem.study.table.notes, *self.state.notes]]

    def values(self, task: Task) -> Array:
        """The answer alone: (patients, times)."""
        self._require_room([task], errors=False)
        with np.errstate(all="ignore"):
            values = self._values(task)
            self._warn_of_extrapolation([task], [values])
        return values

    def values_at(self, tasks: list[Task], x: Array) -> Array:
        """The tasks' answers, one below another, at each row of `x`: (draws, patients, times)."""
        model, rows = self.problem.model, sum(len(task.index) for task in tasks)
        if not model.baseline.has_density:
            raise ValueError(
                "params= needs a parametric or Piecewise baseline: a Cox baseline's jumps are not among the parameters."
            )
        if model.marker is not None:
            raise ValueError("params= is not available for CureJoint. Use get_prediction.")
        require_room(tasks, model, errors=False, draws=len(x))
        limits.POSTERIOR_VALUES.require(len(x), rows, tasks[0].width, bytes_each=48)
        with np.errstate(all="ignore"):
            parts = [at_params.values(task, model, self.point, x) for task in tasks]
            self._warn_of_extrapolation(tasks, [part.max(axis=0) for part in parts])
        return np.concatenate(parts, axis=1)

    @abstractmethod
    def sample(self, number: int, rng: np.random.Generator) -> Array:
        """Draws of the parameters, on the user's scale."""

    def estimates(self, tasks: list[Task], warn: bool = True) -> Estimates:
        """The tasks' answers, one below another, with their errors and limits."""
        self._require_room(tasks, errors=True)
        with np.errstate(all="ignore"):
            parts = [self._estimates(task) for task in tasks]
            if warn:
                self._warn_of_extrapolation(tasks, [part.value for part in parts])
        return gathered(parts)

    def differences(self, tasks: list[Task]) -> Estimates:
        """Each later task's answer, less the first's."""
        which = tasks[0].question.which
        if which in CROSSINGS and not self.problem.model.baseline.has_density:
            raise ValueError(
                f"A Cox baseline gives no interval for a difference in {which!r}. Compare 'rmst'."
            )
        self._require_room(tasks, errors=True)
        with np.errstate(all="ignore"):
            found = self._differences(tasks)
            self._warn_of_extrapolation(tasks, None)
        return found

    def _warn_of_extrapolation(self, tasks: list[Task], answers: list[Array] | None) -> None:
        has_plateau = not any(text.startswith(NO_PLATEAU) for _, text in self.notes)
        for at, task in enumerate(tasks):
            answer = None if answers is None else answers[at]
            if notes := extrapolation_notes(self.problem, task, answer, self.point, has_plateau):
                issue(notes)
                return

    def _expected_in_ties(self, task: Task, whole: Array) -> Array:
        """An event's cumulative hazard when it takes only a part of the jump at its own time."""
        outcome, steps = self.problem.study.outcome, self.problem.model.baseline.steps
        assert task.question.times is not None and self.point.jumps is not None
        earlier = np.maximum(
            task.question.times * (1 - 1e-10) - 1e-300,
            -1 if task.question.given is None else task.question.given,
        )
        before = self._values(replace(task, question=replace(task.question, times=earlier)))[:, 0]
        jump = whole - before
        if (
            self.problem.model.baseline.ties == "grouped"
        ):  # the mean of a unit exponential that is below `jump`
            return before + 1 - np.nan_to_num(jump / np.expm1(jump))
        values = self.problem.model.baseline.values(self.point.jumps)
        assert values is not None
        low, high = (values[steps.position(time, outcome.stratum)] for time in (earlier[:, 0], outcome.time))
        return before + jump * (
            values[steps.exit_position(outcome.time, outcome.event, outcome.stratum)] - low
        ) / (high - low)

    def residuals(self, kind: str, effects: str | None) -> Array:
        """With d the event and H the cumulative hazard: Cox-Snell's is H, and the martingale's is m = d - H."""
        outcome = self.problem.study.outcome
        if outcome.upper is not None or outcome.background is not None:
            raise NotAvailableError("Residuals need exact or right-censored times, and no background_hazard.")
        with np.errstate(all="ignore"):
            task = self.requests.expected_events(effects)
            expected = self._values(task)[:, 0]
            if self.problem.model.baseline.ties != "breslow":
                expected = np.where(outcome.event, self._expected_in_ties(task, expected), expected)
        if kind == "cox_snell":
            return expected
        martingale = outcome.event - expected
        if kind == "martingale":
            return martingale
        with np.errstate(divide="ignore"):
            deviance = -2 * (martingale + np.log(np.where(outcome.event, expected, 1)))  # -2 (m + d log H)
        return np.sign(martingale) * np.sqrt(np.maximum(deviance, 0))
