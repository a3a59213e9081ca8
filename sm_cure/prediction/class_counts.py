"""Requests made of a posterior over the number of latent classes."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from sm_cure._types import Array, Data, Settings, Times, Weights
from sm_cure.estimation.problem import Problem
from sm_cure.exceptions import NotAvailableError, Note
from sm_cure.inference.posterior_sample import PREDICTION_DRAWS
from sm_cure.integration.objective import Point
from sm_cure.prediction.averaging import Kind
from sm_cure.prediction.effects import FittedLikelihood
from sm_cure.prediction.fitted_posterior import FittedPosterior
from sm_cure.prediction.linearised import Linearised
from sm_cure.prediction.patients import Patients
from sm_cure.prediction.requests import Requests
from sm_cure.prediction.row_requests import Options
from sm_cure.prediction.tasks import Task

_OWN_PARAMETERS = "Each number of classes has parameters of its own. Use by_n_classes[G].{}."


class _ByCount(Patients):
    """The same patients under each number of classes, told apart by the length of the parameter vector."""

    def __init__(self, each: dict[int, Patients]) -> None:
        self.each, largest = each, each[max(each)]
        self.model, self.size = largest.model, largest.size
        shares = {size: own.class_share for size, own in each.items() if own.class_share is not None}
        self.class_share = _ByCount(shares) if shares else None

    def _finite_curve(
        self, point: Point, kind: Kind, times: Array, gradient: bool, edge_only: bool
    ) -> Linearised:
        if len(point.x) not in self.each:  # the class asked for does not exist in this draw
            return Linearised(np.full((self.size, times.shape[1]), -np.inf))
        return self.each[len(point.x)].curve(point, kind, times)

    def summed(
        self, point: Point, kind: Kind, times: Array, factors: Callable[[slice], Array], gradient: bool
    ) -> Linearised:
        return self.each[len(point.x)].summed(point, kind, times, factors, False)


class ClassCountRequests(Requests):
    """Passes each request on to the fit of every number of classes; `problem` is the most probable one's."""

    def __init__(self, problem: Problem, likelihood: FittedLikelihood, each: dict[int, Requests]) -> None:
        super().__init__(problem, likelihood)
        self.each = each

    def _joined(self, tasks: list[Task]) -> Task:
        sizes = [len(own.model.layout) for own in self.each.values()]
        return replace(
            tasks[-1], build=lambda rows: _ByCount({n: task.build(rows) for n, task in zip(sizes, tasks)})
        )

    def each_row(
        self,
        new: Data | None,
        which: str,
        times: Times | None,
        options: Options,
        with_missingness: bool = False,
    ) -> Task:
        _refuse_one_class(which, options)
        *fewer, most = self.each
        last, tasks = self.each[most].each_row(new, which, times, options), []
        for number in fewer:
            has_class = number >= options.get("risk_class", 0)
            own = self.each[number]
            tasks.append(
                own.each_row(new, which, times, options) if has_class else own.each_row(new, "cure", None, {})
            )
        return self._joined([*tasks, last])

    def populations(
        self,
        new: Data | None,
        which: str,
        times: Times | None,
        at: Settings,
        weights: Weights | None,
        options: Options,
        within: Array | None = None,
    ) -> list[Task]:
        _refuse_one_class(which, options)
        found = [
            own.populations(new, which, times, at, weights, options, within) for own in self.each.values()
        ]
        return [self._joined(list(tasks)) for tasks in zip(*found)]


def _refuse_one_class(which: str, options: Options) -> None:
    if "risk_class" in options and which != "class_probability":
        raise ValueError(
            "A class means something else under each number of classes. Use by_n_classes[G].predict."
        )


class FittedClassCounts(FittedPosterior):
    """Averages over the number of classes. The parameters and the problem are the most probable number's.

    Parameters
    ----------
    each : dict
        The fit for each number of classes.
    shares : ndarray
        Their posterior probabilities.
    notes : list
        The warnings of the whole run.
    """

    def __init__(self, each: dict[int, FittedPosterior], shares: Array, notes: list[Note]) -> None:
        best = list(each.values())[int(np.argmax(shares))]
        super().__init__(best.problem, replace(best.state, notes=notes))
        self.each, self.shares = each, shares

    @property
    def n_classes(self) -> int:
        return max(self.each)

    @cached_property
    def requests(self) -> ClassCountRequests:
        each = {number: fit.requests for number, fit in self.each.items()}
        return ClassCountRequests(self.problem, self.likelihood, each)

    def sample(self, number: int, rng: np.random.Generator) -> Array:
        raise NotAvailableError(_OWN_PARAMETERS.format("sample_params"))

    def values_at(self, tasks: list[Task], x: Array) -> Array:
        raise NotAvailableError(_OWN_PARAMETERS.format("predict"))

    def _visited(self) -> list[tuple[FittedPosterior, float]]:
        return [(fit, share) for fit, share in zip(self.each.values(), self.shares) if share]

    def _points_for(self, task: Task) -> list[Point]:
        if task.question.which == "distribution":
            return self.points()
        total = min(PREDICTION_DRAWS, len(self.x))
        numbers = np.diff(np.round(np.cumsum(self.shares) * total), prepend=0).astype(int)
        return [
            point
            for fit, number in zip(self.each.values(), numbers)
            if number
            for point in fit.points(number)
        ]

    def class_chances(self) -> Array:
        total = np.zeros((len(self.problem.study.outcome), self.n_classes))
        for fit, share in self._visited():
            total[:, : fit.n_classes] += share * fit.class_chances()
        return total

    def cured_chances(self) -> Array:
        return np.sum([share * fit.cured_chances() for fit, share in self._visited()], axis=0)
