"""Warnings on predictions that reach past what the fit can speak to."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from sm_cure._types import Array
from sm_cure.design.response import Outcome
from sm_cure.estimation.problem import Problem
from sm_cure.exceptions import Note
from sm_cure.integration.objective import Point
from sm_cure.likelihood.piecewise import ROUNDING
from sm_cure.prediction import at_estimate
from sm_cure.prediction.questions import CROSSINGS, Question
from sm_cure.prediction.tasks import Task

_STILL_WAITING = 1e-3
"""With fewer of the uncured event-free at the end of follow-up, what happens to them later does not matter."""
_SENSITIVE = 0.005
"""The change in survival that matters, if a joint model's predictor went on moving for as long again."""
_LEVELS_OFF = (
    "cure=False sets survival at an infinite time to 0, but the Gompertz shape or the spline's last slope is "
    "negative, so the fitted curve levels off above 0."
    " Predict survival at a long, finite time, or fit a cure fraction."
)

_TOO_SLOW = "the fitted survival levels off, or falls no faster than 1 / t"
_INFINITE_MEAN = (
    "The mean is infinite, because {}. Report 'rmst'; or, with deaths from other causes, 'all_cause_mean'."
)


def end_of_follow_up(outcome: Outcome) -> float:
    return float(outcome.last_seen().max())


def _latest_by_row(problem: Problem, task: Task, answer: Array | None, point: Point) -> Array:
    """The latest time that the question, or its answer, speaks of."""
    latest = task.question.latest()[:, 0]
    if task.question.is_lifelong:
        return np.full(latest.shape, np.inf)
    if task.question.which not in CROSSINGS:
        return latest
    if answer is None:
        answer = at_estimate.values(task, problem.model, point)
    # With a cure fraction, "never" is an answer about the plateau and not about a time.
    return np.fmax(latest, np.where(np.isfinite(answer) | (not problem.model.has_cure), answer, 0)[:, 0])


def _furthest_beyond(problem: Problem, task: Task, latest: Array) -> tuple[float, float, str]:
    """The end of follow-up, the latest time asked about, and words for the stratum where they differ most."""
    outcome, strata = problem.study.outcome, problem.study.strata
    if strata is None or task.strata is None:
        return end_of_follow_up(outcome), float(latest.max()), ""
    ends = np.zeros(len(strata.levels))
    np.maximum.at(ends, strata.codes, outcome.last_seen())
    ends, latest = np.broadcast_arrays(ends[task.strata], latest)
    at = int(np.argmax(latest - ends))
    return float(ends[at]), float(latest[at]), f" in the stratum {strata.label(task.strata[at])}"


def _waiting_at(end: float, problem: Problem, task: Task, point: Point) -> float:
    """The largest share of the uncured that is still event-free at `end`, among the task's patients."""
    at_end = replace(task, question=Question("uncured_survival", np.full((1, 1), end)), posterior_mean=False)
    return float(at_estimate.values(at_end, problem.model, point).max())


def _frozen_notes(problem: Problem, task: Task, answer: Array | None, point: Point) -> list[Note]:
    """Warn if the answer rests on how a joint model's terms in time go on after follow-up."""
    model, question, timeline = problem.model, task.question, problem.sample.timeline
    if (
        timeline is None
        or not timeline.moving
        or not model.baseline.has_density
        or question.which == "distribution"
    ):
        return []
    end = end_of_follow_up(problem.study.outcome)
    for_ever = "cure" in question.which or (question.times is not None and np.isinf(question.times).any())
    latest = np.inf if for_ever and model.has_cure else _latest_by_row(problem, task, answer, point).max()
    if latest <= end * ROUNDING:
        return []
    if question.is_lifelong and not model.has_cure:
        latest = 2 * end
    times, change = np.full((1, 1), latest), 0.0
    for rows in task.chunks(model, gradient=False):
        patients = task.build(rows)
        frozen, moving = (
            each.curve(point, "survival", times).value for each in (patients, patients.moving_until(2 * end))
        )
        # Without a cure fraction, a small survival still has a hazard and quantiles that matter.
        change = max(
            change, np.max(abs(np.exp(frozen) - np.exp(moving) if model.has_cure else frozen - moving))
        )
    if not change > _SENSITIVE:
        return []
    text = (
        f"This prediction depends on events after the end of follow-up at {end:.4g}. The marker's trajectory, and "
        "any other term in time, is held from then on at its last value: that is an assumption, which the intervals "
        "do not allow for. Report survival within follow-up."
    )
    return [("FollowUpWarning", text)]


def _assumption(problem: Problem, task: Task, point: Point, end: float, has_plateau: bool) -> str | None:
    """What the baseline assumes beyond follow-up, if that bears on the answer."""
    model = problem.model
    if model.baseline.beyond == "flat":
        if not model.has_cure:
            return "A Cox baseline has no hazard after its last event, so the curve stays flat there"
        return (
            None
            if has_plateau
            else "The fit takes everyone still event-free as cured, though the data show no plateau"
        )
    if model.has_cure and not _waiting_at(end, problem, task, point) > _STILL_WAITING:
        return None
    carried = (
        "its average hazard" if model.baseline.beyond == "average" else "the hazard of its last interval"
    )
    return f"The baseline only carries {carried} forward"


def extrapolation_notes(
    problem: Problem, task: Task, answer: Array | None, point: Point, has_plateau: bool
) -> list[Note]:
    """`answer` is the task's own, if it is at hand. `has_plateau` says that the fit did not warn of its follow-up."""
    model, question = problem.model, task.question
    if question.which == "expected_survival":
        return []
    if question.which == "mean" and not question.discount:
        answer = at_estimate.values(task, model, point) if answer is None else answer
        if np.isinf(answer).any():
            reason = "the cured never have the event" if model.has_cure else _TOO_SLOW
            return [("BoundaryWarning", _INFINITE_MEAN.format(reason))]
    if notes := _frozen_notes(problem, task, answer, point):
        return notes
    if model.baseline.levels_off(point.x):
        for_ever = question.which == "cure" or (question.times is not None and np.isinf(question.times).any())
        levels_off = for_ever and not model.has_cure
        return [("FollowUpWarning", _LEVELS_OFF)] if levels_off and question.which != "distribution" else []
    if model.baseline.beyond == "shape":
        return []
    end, latest, whose = _furthest_beyond(problem, task, _latest_by_row(problem, task, answer, point))
    if min(latest, model.threshold) <= end * ROUNDING:
        return []
    assumption = _assumption(problem, task, point, end, has_plateau)
    if assumption is None:
        return []
    asked = (
        f"reaches to time {latest:.4g}"
        if np.isfinite(latest)
        else "is for a level that the curve has not reached"
    )
    if question.is_lifelong:
        asked = "is for a whole lifetime"
    text = (
        f"This prediction {asked}, beyond the end of follow-up{whose} at {end:.4g}. {assumption}: that is an "
        "assumption, which the intervals do not allow for. Stay within follow-up, or extrapolate with parametric "
        "baselines and compare them."
    )
    return [("FollowUpWarning", text)]
