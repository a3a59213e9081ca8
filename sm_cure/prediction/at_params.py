"""Answers at parameter values of the caller's, for many vectors at once."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from sm_cure._types import Array
from sm_cure.integration.objective import Point
from sm_cure.likelihood.jet import full_range
from sm_cure.likelihood.rows import RowModel
from sm_cure.prediction.averaging import Kind
from sm_cure.prediction.linearised import Linearised
from sm_cure.prediction.patients import Patients
from sm_cure.prediction.population import Population
from sm_cure.prediction.quantities import Curves
from sm_cure.prediction.questions import Question
from sm_cure.prediction.rows import RowPatients
from sm_cure.prediction.tasks import Task

_VALUES_AT_ONCE = 100_000
"""Draws times patients times times: few enough for the processor's cache."""


class AtDraws(Patients):
    """Each of some patients once for every row of `x`, draw by draw.

    A tape takes a parameter vector for each time, so the draws are laid along the time axis.
    """

    def __init__(self, patients: Patients, x: Array) -> None:
        self.patients, self.x, self.model, self.breaks = patients, x, patients.model, patients.breaks
        self.size = len(x) * patients.size

    def _by_draw(self, times: Array, evaluate: Callable[[Point, Array], Linearised]) -> Linearised:
        rows, width = self.patients.size, times.shape[1]
        step, parts = max(1, _VALUES_AT_ONCE // (rows * width)), []
        for at in range(0, len(self.x), step):
            x = self.x[at : at + step]
            if len(times) == 1:
                own = np.tile(times, len(x))
            else:
                own = times.reshape(-1, rows, width)[at : at + step].swapaxes(0, 1).reshape(rows, -1)
            with full_range():
                values = evaluate(Point(np.repeat(x.T, width, axis=1)), own).value
            parts.append(values.reshape(rows, len(x), width).swapaxes(0, 1).reshape(-1, width))
        return Linearised(np.vstack(parts))

    def _finite_curve(
        self, point: Point, kind: Kind, times: Array, gradient: bool, edge_only: bool
    ) -> Linearised:
        return self._by_draw(times, lambda at, own: self.patients._finite_curve(at, kind, own, False, False))

    def summed(
        self, point: Point, kind: Kind, times: Array, factors: Callable[[slice], Array], gradient: bool
    ) -> Linearised:
        def evaluate(at: Point, own: Array) -> Linearised:
            draws = own.shape[1] // times.shape[1]
            return self.patients.summed(at, kind, own, lambda rows: np.tile(factors(rows), draws), False)

        return self._by_draw(times, evaluate)


def _takes_many(patients: Patients, question: Question) -> bool:
    """Whether only the curves depend on the draws, and no node or weight does."""
    if isinstance(patients, Population):
        return patients.shares.entrants is None and _takes_many(patients.patients, question)
    if "hazard" in question.which and question.times is not None and (question.times == 0).any():
        return False  # its limit there depends on each draw's shape
    if not all(part.batches for part in patients.model.baseline.parts):
        return False
    return type(patients) is RowPatients and patients.completion is None and not patients.has_nodes


def values(task: Task, model: RowModel, centre: Point, x: Array) -> Array:
    """The answer at each row of `x`: (draws, patients, times)."""
    chunks, found = task.chunks(model, gradient=False), np.empty((len(x), len(task.index), task.width))
    for (patients, question), rows in zip(task.pieces(chunks, centre), chunks):
        if not _takes_many(patients, question):
            found[:, rows] = [task.value(patients, question, Point(own)) for own in x]
            continue
        step = max(1, 10 * _VALUES_AT_ONCE // (len(rows) * (100 + 10 * task.width)))
        for at in range(0, len(x), step):
            drawn = AtDraws(patients, x[at : at + step])
            own = question if len(rows) == 1 else question.take(np.arange(drawn.size) % len(rows))
            found[at : at + step, rows] = (
                Curves(drawn, own, centre).answer().value.reshape(len(drawn.x), len(rows), -1)
            )
    return found
