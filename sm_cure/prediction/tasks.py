"""A request in the form that is answered: a question, and the means to make its patients."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from sm_cure._types import Array
from sm_cure.exceptions import issue
from sm_cure.integration.objective import Point
from sm_cure.likelihood.rows import RowModel
from sm_cure.prediction.averaging import Kind
from sm_cure.prediction.delta import at_each_node, node_chances
from sm_cure.prediction.lifetimes import far_times
from sm_cure.prediction.patients import Patients
from sm_cure.prediction.quantities import Curves
from sm_cure.prediction.questions import AREAS, CROSSINGS, Question

_MOST_VALUES = 3_000_000
_ON_A_GRID = (*AREAS, "hazard", "all_cause_hazard", *CROSSINGS)
"""The quantities that need the baseline at other times than those asked for."""
_UNSETTLED = (
    "The average over the random effects has not settled at so late a time: those who are still event-free "
    "have effects beyond the reach of the finest rule. Hazards and conditional chances there are approximate."
)

_UNSETTLED_MEAN = (
    "The mean has not settled: it rests on patients whose random effects are beyond the reach of the finest rule. It "
    "is too low, and may be infinite. Report 'rmst', or 'all_cause_mean'."
)


@dataclass(frozen=True)
class Task:
    """What to predict for whom.

    Attributes
    ----------
    build : callable
        Makes the patients at the given positions of `index`.
    order : ndarray, optional
        An order of the rows in which neighbours share work, as those of one cluster do.
    most_rows, nodes : int
        The most rows to take at once, and the number of posterior nodes that each has.
    plugs_in_effects : bool
        The gradient has columns for effects that REML predicted.
    posterior_mean : bool
        Give the mean of the answers at each node of the effects, not the answer for their mean curve.
    averaged : int
        The number of patients whose curves make up each row.
    strata : ndarray, optional
        Each row's stratum; for an average, those of its patients.
    """

    question: Question
    index: pd.Index
    build: Callable[[Array], Patients]
    order: Array | None = None
    most_rows: int = 10**9
    nodes: int = 1
    plugs_in_effects: bool = False
    posterior_mean: bool = False
    averaged: int = 1
    strata: Array | None = None

    @property
    def times(self) -> Array | None:
        """The times that label the answer's columns, if it has any."""
        question = self.question
        return None if question.times is None or question.has_horizons else question.times[0]

    @property
    def width(self) -> int:
        """The number of values in each row of the answer."""
        return 1 if self.times is None else len(self.times)

    def chunks(self, model: RowModel, gradient: bool) -> list[Array]:
        """Sets of rows small enough for their curves, and any gradients, to fit in memory."""
        question, width = self.question, self.width
        if question.which in _ON_A_GRID and not model.baseline.has_density:
            width = (
                len(model.baseline.jump_times) * (1 + width // 4)
                + 400 * model.baseline.steps.exponential_tail
            )
        elif question.is_lifelong:
            width = 200
        elif question.which in (*AREAS, *CROSSINGS):
            width = 60 + 10 * width
        size = _MOST_VALUES // (width * max(len(model.layout) * gradient, self.nodes, 4))
        size = min(max(size, 1), self.most_rows)
        rows = np.arange(len(self.index)) if self.order is None else self.order
        runs = [rows]
        if question.has_horizons and question.times is not None and len(question.times) > 1:
            for_ever = np.isinf(question.times[rows, 0])  # a chunk's times are all finite, or all infinite
            runs = [rows[~for_ever], rows[for_ever]]
        elif question.which == "rmst" and len(question.start) > 1:  # a chunk shares the start of its integral
            rows = rows[np.argsort(question.start[rows, 0], kind="stable")]
            runs = np.split(rows, np.flatnonzero(np.diff(question.start[rows, 0])) + 1)
        if self.strata is not None and len(rows) > 1 and question.which in _ON_A_GRID:
            runs = [own for run in runs for own in _by_stratum(run, self.strata)]
        return [run[at : at + size] for run in runs for at in range(0, len(run), size)]

    def pieces(self, chunks: list[Array], centre: Point) -> Iterator[tuple[Patients, Question]]:
        """The patients of each chunk, with nodes that suffice at `centre`, and their part of the question."""
        settled = True
        for rows in chunks:
            patients, question = self.build(rows), self.question.take(rows)
            settled &= self.posterior_mean or _settle(patients, question, centre)
            yield patients, question
        if not settled:
            issue([("ConvergenceWarning", _UNSETTLED_MEAN if self.question.which == "mean" else _UNSETTLED)])

    def value(self, patients: Patients, question: Question, point: Point) -> Array:
        if not self.posterior_mean:
            return Curves(patients, question, point).answer().value
        chances = node_chances(patients, point, None)[..., None]
        return np.sum(chances * np.where(chances > 0, at_each_node(patients, question, point), 0), axis=1)


def _by_stratum(rows: Array, strata: Array) -> list[Array]:
    rows = rows[np.argsort(strata[rows], kind="stable")]
    return np.split(rows, np.flatnonzero(np.diff(strata[rows])) + 1)


def _outruns_nodes(patients: Patients, kind: Kind, times: Array, point: Point) -> bool:
    """Whether the outermost nodes have a share of the curve at `times` that they lack at the start."""
    both = np.hstack([0 * times, times])
    share = np.exp(
        patients.curve(point, kind, both, edge_only=True).value - patients.curve(point, kind, both).value
    )
    return bool(np.any(share[:, 1] > np.maximum(1e-5, 30 * share[:, 0])))


def _mean_outruns_nodes(patients: Patients, question: Question, point: Point) -> bool:
    """Whether the outermost nodes have a share of the area under the whole curve."""
    times = far_times(patients, question)
    edge, whole = (
        np.nansum(np.exp(patients.curve(point, "survival", times, edge_only=only).value) * times, axis=1)
        for only in (True, False)
    )
    return bool(np.any(edge > 1e-5 * whole))


def _settle(patients: Patients, question: Question, point: Point) -> bool:
    """Refine the nodes while the survivors to the latest time lie beyond them. False if that still matters."""
    if question.which == "mean" and patients.has_nodes and not (question.discount or patients.model.has_cure):
        while _mean_outruns_nodes(patients, question, point):
            if not patients.refine():
                return False
    conditional = "hazard" in question.which or question.given is not None
    if not (conditional and patients.has_nodes):
        return True
    kind: Kind = "survival"
    if patients.model.has_cure and (
        question.which in ("hazard", "all_cause_hazard") or "uncured" in question.which
    ):
        kind = "waiting"
    times = question.latest() if "hazard" in question.which else question.start
    while _outruns_nodes(patients, kind, times, point):
        if not patients.refine():
            # Beside a cure fraction, such a hazard is 0 for every purpose.
            return kind == "waiting" and "hazard" in question.which
    return True
