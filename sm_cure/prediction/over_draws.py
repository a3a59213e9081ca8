"""Answers over draws from a posterior."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Literal

import numpy as np
from scipy import special, stats

from sm_cure import limits
from sm_cure._types import Array
from sm_cure.integration.objective import Point
from sm_cure.prediction.delta import node_chances
from sm_cure.prediction.effects import KnownEffects
from sm_cure.prediction.intervals import Estimates, gathered
from sm_cure.prediction.patients import Patients
from sm_cure.prediction.quantities import Curves
from sm_cure.prediction.questions import CROSSINGS, Question
from sm_cure.prediction.tasks import Task

_EFFECTS_PER_DRAW = 4
_KEPT = 0.9
"""A drawn node keeps this share of its distance from the mean; normal noise restores the variance."""


def _drawn_effects(
    patients: Patients, question: Question, point: Point, uniforms: Array
) -> Iterator[KnownEffects]:
    """Draws of the patients' effects: a node, blurred as Liu and West (2001) do, which keeps two moments exact.

    Each row of `uniforms` gives one draw, and serves every patient, so that their order does not matter.
    """
    values = patients.effects.nodes(point, slice(0, patients.size), False).values
    u, chances = (
        np.concatenate(list(values.values()), axis=3)[:, :, 0],
        node_chances(patients, point, question.given),
    )
    mean = np.einsum("gq,gqi->gi", chances, u)
    departure = u - mean[:, None]
    covariance = np.einsum("gq,gqi,gqj->gij", chances, departure, departure)
    root = np.linalg.cholesky(covariance + 1e-12 * np.eye(u.shape[2])) * np.sqrt(1 - _KEPT**2)
    ends = np.cumsum([nodes.shape[3] for nodes in values.values()])[:-1]
    for uniform in uniforms:
        node = np.sum(np.cumsum(chances, axis=1)[:, :-1] < uniform[0], axis=1)
        drawn = (
            mean
            + _KEPT * departure[np.arange(len(u)), node]
            + root @ special.ndtri(uniform[1 : 1 + u.shape[2]])
        )
        yield KnownEffects(dict(zip(values, np.split(drawn[:, None, None], ends, axis=3))))


def _sample(task: Task, patients: Patients, question: Question, points: list[Point]) -> tuple[Array, Array]:
    """The answer under each draw; and draws of the true value, which for a cluster depends on its effects too."""
    answers, true = [], []
    if patients.effects.uncertain:
        uniforms = stats.qmc.Halton(6, seed=0).random(len(points) * _EFFECTS_PER_DRAW)
    for at, point in enumerate(points):
        answers.append(task.value(patients, question, point))
        if patients.effects.uncertain:
            for effects in _drawn_effects(patients, question, point, np.split(uniforms, len(points))[at]):
                true.append(Curves(patients.with_effects(effects), question, point).answer().value)
    found = np.array(answers)
    return found, np.array(true) if true else found


def _summary(question: Question, answers: Array, true: Array) -> Estimates:
    """The mean; or the median, for a time that can be infinite.

    A difference of two times that never come could be anything, so such a draw counts against both limits.
    """

    def quantile(values: Array, level: float, undefined: float, method: Literal["lower", "higher"]) -> Array:
        return np.quantile(np.where(np.isnan(values), undefined, values), level, axis=0, method=method)

    def bounds(alpha: float) -> tuple[Array, Array]:
        return quantile(true, alpha / 2, -np.inf, "lower"), quantile(true, 1 - alpha / 2, np.inf, "higher")

    if question.which not in CROSSINGS:
        return Estimates(answers.mean(0), true.std(0, ddof=1), bounds)
    medians = [np.median(np.where(np.isnan(answers), end, answers), axis=0) for end in (-np.inf, np.inf)]
    return Estimates(np.mean(medians, axis=0), true.std(0, ddof=1), bounds)


def values(task: Task, chunks: list[Array], centre: Point, points: list[Point]) -> Array:
    found = np.empty((len(task.index), task.width))
    for (patients, question), rows in zip(task.pieces(chunks, centre), chunks):
        answers = (task.value(patients, question, point) for point in points)
        found[rows] = (
            np.median(list(answers), 0) if question.which in CROSSINGS else sum(answers) / len(points)
        )
    return found


def estimates(task: Task, chunks: list[Array], centre: Point, points: list[Point]) -> Estimates:
    draws = len(points) * (_EFFECTS_PER_DRAW if task.nodes > 1 else 1)
    limits.POSTERIOR_VALUES.require(draws, len(task.index), task.width, bytes_each=16)
    found = [
        _summary(question, *_sample(task, patients, question, points))
        for patients, question in task.pieces(chunks, centre)
    ]
    return gathered(found, np.argsort(np.concatenate(chunks)))


def differences(tasks: list[Task], centre: Point, points: list[Point]) -> Estimates:
    """Each later population's answer, less the first's."""
    first, *others = (
        _sample(task, patients, question, points)[0]
        for task in tasks
        for patients, question in task.pieces([np.zeros(1, int)], centre)
    )
    return gathered([_summary(tasks[0].question, other - first, other - first) for other in others])
