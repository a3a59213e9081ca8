"""Count what some tasks would take, before any of it is done. The bytes for each entry are measured peaks."""

from __future__ import annotations

import numpy as np

from sm_cure import limits
from sm_cure.likelihood.rows import RowModel
from sm_cure.prediction.questions import AREAS, Question
from sm_cure.prediction.tasks import Task

_NODES_PER_PANEL = 10


def require_room(tasks: list[Task], model: RowModel, errors: bool, draws: int | None = None) -> None:
    """The tasks share one question. They are answered over `draws` from a posterior, or at an estimate."""
    rows, times = sum(len(task.index) for task in tasks), tasks[0].width
    gradient = errors and draws is None
    if errors:
        limits.INTERVALS.require(rows, times, bytes_each=72)
    else:
        limits.PREDICTIONS.require(rows, times, bytes_each=16)
    limits.TIMES.require(times, bytes_each=240 if gradient else 80)
    if gradient:
        limits.GRADIENT.require(times, len(model.layout), bytes_each=20)
    if errors and draws is not None and len(tasks) > 1:
        limits.POSTERIOR_GRID.require(draws, len(tasks), times, bytes_each=8)
    limits.CURVE_VALUES.require(len(tasks), len(tasks[0].index) * tasks[0].averaged, times, draws or 1)
    _require_weights(tasks[0].question, model, gradient)


def _require_weights(question: Question, model: RowModel, gradient: bool) -> None:
    """An area, and a Cox baseline's hazard, give each time a weight for every point of a grid."""
    baseline = model.baseline
    if question.times is None:
        return
    times = question.times[0]
    if question.which in ("hazard", "all_cause_hazard") and not baseline.has_density:
        limits.KERNEL.require(len(baseline.jump_times), len(times), bytes_each=32 if gradient else 24)
    if question.which not in AREAS:
        return
    ends = np.unique(times[times > question.start.min()])
    if not baseline.has_density:
        smooth = ends[(ends > baseline.jump_times[-1]) & (baseline.beyond != "flat")]
        steps = len(ends) - len(smooth) + np.sum(baseline.jump_times <= times.max())
        limits.AREA.require(steps, len(times), bytes_each=36 if gradient else 9)
        ends = smooth
    limits.AREA.require(_NODES_PER_PANEL * len(ends), len(times), bytes_each=8)
