"""Requests made of a posterior over the number of latent classes."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from sm_cure._types import Array
from sm_cure.estimation.problem import Problem
from sm_cure.integration.objective import Point
from sm_cure.prediction.averaging import Kind
from sm_cure.prediction.effects import FittedLikelihood
from sm_cure.prediction.linearised import Linearised
from sm_cure.prediction.patients import Patients
from sm_cure.prediction.requests import Options, Requests
from sm_cure.prediction.tasks import Task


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
        self, new: Any, which: str, times: Any, options: Options, with_missingness: bool = False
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
        new: Any,
        which: str,
        times: Any,
        at: Any,
        weights: Any,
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
