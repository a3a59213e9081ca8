"""Every predicted quantity, as a function of the patients' average curves."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from sm_cure._types import Array
from sm_cure.integration.objective import Point
from sm_cure.likelihood.baselines import Baseline
from sm_cure.likelihood.jumps import INFINITE
from sm_cure.prediction.area import own_restricted_means, restricted_mean
from sm_cure.prediction.averaging import Kind
from sm_cure.prediction.lifetimes import Lifetimes
from sm_cure.prediction.linearised import Linearised
from sm_cure.prediction.patients import Patients
from sm_cure.prediction.questions import CROSSINGS, WITH_OTHER_CAUSES, Question

_FOR_EVER = np.full((1, 1), np.inf)
_ROUNDING = 1e-14


def just_after(time: Array) -> Array:
    return time * (1 + 1e-10)


class Curves:
    """The quantities of some patients at one point. Each method has the name of its `which`."""

    def __init__(self, patients: Patients, question: Question, point: Point, gradient: bool = False) -> None:
        self.patients, self.question, self.point, self.gradient = patients, question, point, gradient
        self.model, self.start = patients.model, question.start

    def answer(self) -> Linearised:
        """The quantity that the question names. A crossing comes without its gradient."""
        which, times = self.question.which, self.question.times
        if which in CROSSINGS:
            return Linearised(self._crossing())
        if self._needs_lifetimes():
            return Lifetimes(self.patients, self.question, self.point, self.gradient).answer()
        return self.survival(_FOR_EVER) if which == "cure" else getattr(self, which)(times)

    def _needs_lifetimes(self) -> bool:
        question = self.question
        if question.which == "all_cause_hazard":  # one patient's is a plain sum
            return question.members is not None
        return question.which in (*WITH_OTHER_CAUSES, "mean") or question.discount > 0

    def _log(self, kind: Kind, times: Array) -> Linearised:
        return self.patients.curve(self.point, kind, times, self.gradient)

    @cached_property
    def _survival_at_start(self) -> Linearised:
        return self._log("survival", self.start)

    @cached_property
    def _waiting_at_start(self) -> Linearised:
        # An event at time 0 is among those that the uncured have.
        before_all = self.question.given is None and not self.model.baseline.has_density
        return self._log("waiting", self.start - 1.0 * before_all)

    @cached_property
    def _cured(self) -> Linearised:
        return self._log("survival", _FOR_EVER)

    def _log_survival(self, times: Array) -> Linearised:
        if self.question.given is None:
            return _at_most_zero(self._log("survival", times))
        return _at_most_zero(self._log("survival", np.maximum(times, self.start)) - self._survival_at_start)

    def survival(self, times: Array) -> Linearised:
        return self._log_survival(times).exp()

    def distribution(self, times: Array) -> Linearised:
        log = self._log_survival(times)
        return log.map(0.0 - np.expm1(log.value), -np.exp(log.value))

    def cumulative_hazard(self, times: Array) -> Linearised:
        found = -self._log_survival(times)
        return self._infinite_where_huge(found)

    def _infinite_where_huge(self, found: Linearised) -> Linearised:
        """Past the cap on exp, or past a grouped baseline's last jump."""
        grouped = self.model.baseline.ties == "grouped"
        return found.replaced(found.value > (np.sqrt(INFINITE) if grouped else 1e290), np.inf)

    def conditional_cure(self, times: Array) -> Linearised:
        log = self._cured - self._log("survival", np.maximum(times, self.start))
        return _at_most_zero(log.replaced(np.isnan(log.value), -np.inf)).exp()

    def uncured_survival(self, times: Array) -> Linearised:
        log = self._log("waiting", np.maximum(times, self.start)) - self._waiting_at_start
        return _at_most_zero(log.replaced(np.isnan(log.value), -np.inf)).exp()

    def class_probability(self, times: Array) -> Linearised:
        assert self.patients.class_share is not None
        share = self.patients.class_share.curve(self.point, "survival", times, self.gradient)
        return _at_most_zero(share - self._log("survival", times)).exp()

    def hazard(self, times: Array) -> Linearised:
        if not self.model.baseline.has_density:
            found = self._infinite_where_huge(self._smoothed_hazard(times))
        else:
            found = self._log("hazard", times).exp()
            found = self.patients.with_hazard_at_zero(self.point, found, times)
        return found.replaced((times < self.start) | (found.value < 0), 0.0)

    def _smoothed_hazard(self, times: Array) -> Linearised:
        """A kernel average of the steps up to the last event, and the tail's own hazard after it."""
        steps, grid = self.model.baseline.steps, just_after(self.model.baseline.jump_times)
        kernel = _kernel(self.model.baseline, times.ravel(), self.question.bandwidth)
        on_cumulative = -np.diff(kernel, axis=0, append=0)
        used = np.union1d([0], np.nonzero(on_cumulative)[0])
        cumulative, weights = -self._log("survival", grid[None, used]), on_cumulative[used]
        found = cumulative @ weights if len(times) == 1 else cumulative.weighted_sum(weights.T)
        late = times > self.model.baseline.jump_times[-1]
        if not (steps.exponential_tail and late.any()):
            return found
        tail = self._log("hazard", np.maximum(times, grid[-1])).exp()
        return found.combine(tail, np.where(late, tail.value, found.value), 1.0 * ~late, 1.0 * late)

    def all_cause_hazard(self, times: Array) -> Linearised:
        background, excess = self.question.background, self.hazard(times)
        assert background is not None
        return excess.map(excess.value + background.rate(times) * background.smr * (times >= self.start), 1.0)

    def rmst(self, times: Array) -> Linearised:
        if len(times) > 1:
            return own_restricted_means(self.survival, self.model, self.patients.breaks, self.start, times)
        start = float(self.start[0, 0])
        if len(self.start) > 1:  # the patients share it, which lets them share their times too
            question = self.question.take(np.zeros(1, int))
            return Curves(self.patients, question, self.point, self.gradient).rmst(times)
        return restricted_mean(self.survival, self.model, self.patients.breaks, start, times[0])

    def falling(self, times: Array) -> Linearised:
        """The curve whose crossing is asked for, signed so that it falls."""
        curve = getattr(self, CROSSINGS[self.question.which])(times)
        return -curve if self.question.which == "time_to_cure" else curve

    def _crossing(self) -> Array:
        """Search in log time, 16 points at once. Infinite where the curve never reaches the level."""
        level, rows, baseline = self.question.level, np.arange(self.patients.size), self.model.baseline
        low, width = np.full((len(rows), 1), np.log(self.model.baseline.unit) - 64), 128.0
        for depth in range(8):
            width /= 16
            grid = low + width * np.arange(17)
            excess = self.falling(np.exp(grid)).value - level
            if depth == 0:
                at_once, never = excess[:, 0] <= _ROUNDING, excess[:, -1] > _ROUNDING
            last = np.clip(np.sum(excess > _ROUNDING, axis=1) - 1, 0, 15)
            low = grid[rows, last][:, None]
        before, after = excess[rows, last], excess[rows, last + 1]
        time = np.exp(low[:, 0] + width * np.clip(np.nan_to_num(before / (before - after)), 0, 1))
        if not baseline.has_density:
            step = baseline.jump_times[np.searchsorted(baseline.jump_times, time * (1 + 1e-7), "right") - 1]
            time = np.where(abs(step - time) < 1e-7 * time, step, time)
        return np.where(never, np.inf, np.where(at_once, self.start[:, 0], time))[:, None]


def _at_most_zero(log_chance: Linearised) -> Linearised:
    """A chance within rounding error of 1 is 1, and has no error of its own."""
    return log_chance.replaced(log_chance.value > -_ROUNDING, 0.0)


def _kernel(baseline: Baseline, times: Array, bandwidth: float | None) -> Array:
    """Epanechnikov weights, renormalised at both ends: a row for each event time and a column for each time."""
    steps = baseline.jump_times
    end, distance = steps[-1], abs(steps[:, None] - times)
    if bandwidth is None:  # wide enough to reach a growing number of event times, and so wider in the tail
        reach = min(len(steps) - 1, int(len(steps) ** 0.8 / 2))
        width = np.maximum(np.partition(distance, reach, axis=0)[reach] * 1.2, 1e-9 * baseline.unit)
    else:
        width = np.full(len(times), bandwidth)
    inside = np.clip([-times / width, (end - times) / width], -1, 1)
    mass = np.diff(0.75 * inside - 0.25 * inside**3, axis=0)[0]
    return 0.75 * np.maximum(1 - (distance / width) ** 2, 0) / width / np.maximum(mass, 1e-9) * (times <= end)
