"""Answers at a point estimate, with errors by the delta method."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from sm_cure._types import Array
from sm_cure.inference.covariance import Covariance
from sm_cure.integration.objective import Point
from sm_cure.likelihood.rows import RowModel
from sm_cure.prediction.crossings import crossing_estimates, difference_bounds, smooth_crossing
from sm_cure.prediction.delta import curve_estimates, standard_errors
from sm_cure.prediction.intervals import Estimates, gathered, wald_estimates
from sm_cure.prediction.linearised import Linearised
from sm_cure.prediction.quantities import Curves
from sm_cure.prediction.questions import CROSSINGS
from sm_cure.prediction.tasks import Task


def values(task: Task, model: RowModel, point: Point) -> Array:
    chunks = task.chunks(model, gradient=False)
    found = np.empty((len(task.index), task.width))
    for (patients, question), rows in zip(task.pieces(chunks, point), chunks):
        found[rows] = task.value(patients, question, point)
    return found


def estimates(task: Task, model: RowModel, point: Point, covariance: Covariance) -> Estimates:
    chunks = task.chunks(model, gradient=True)
    method = crossing_estimates if task.question.which in CROSSINGS else curve_estimates
    found = [
        method(patients, question, point, covariance) for patients, question in task.pieces(chunks, point)
    ]
    return gathered(found, np.argsort(np.concatenate(chunks)))


def _of_population(task: Task, point: Point) -> Linearised:
    ((patients, question),) = task.pieces([np.zeros(1, int)], point)
    if question.which in CROSSINGS:
        return smooth_crossing(patients, question, point)
    return Curves(patients, question, point, True).answer()


def differences(tasks: list[Task], model: RowModel, point: Point, covariance: Covariance) -> Estimates:
    """Each later population's answer, less the first's."""
    first, *others = (_of_population(task, point) for task in tasks)
    found = [other - first for other in others]
    parts = [wald_estimates(each.value, standard_errors(each, covariance), "real") for each in found]
    if tasks[0].question.which in CROSSINGS:
        reference, *alone = (estimates(task, model, point, covariance) for task in tasks)
        parts = [
            replace(part, bounds=difference_bounds(own, reference, part.std_err))
            for part, own in zip(parts, alone)
        ]
    return gathered(parts)
