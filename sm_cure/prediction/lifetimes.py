"""Means, discounted areas, and the quantities that put other causes of death back.

R is the model's own (relative) survival and E the general population's. With a standardised mortality ratio m,
survival from all causes is E**m R. All three are given that the patient is alive at the start.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable
from functools import cached_property

import numpy as np

from sm_cure._types import Array
from sm_cure.design.life.backgrounds import Background, GivenRates
from sm_cure.integration.objective import Point
from sm_cure.prediction.averaging import Kind
from sm_cure.prediction.linearised import Linearised
from sm_cure.prediction.other_causes import in_parts
from sm_cure.prediction.panels import Panels, panels_for
from sm_cure.prediction.patients import Patients
from sm_cure.prediction.questions import Question

Factors = Callable[[Question], Array]
"""What multiplies R at some times, for the patients of a question."""
_NO_RATES = GivenRates(np.zeros((1, 1)), np.zeros(0))
_GONE = 25
"""A chance below exp(-25) adds nothing to an area."""
_LOG_STEP = np.log(16)
_POWERS = np.arange(-4, 80)


def far_times(patients: Patients, question: Question) -> Array:
    """A row of times, each 16 times as far from the start as the one before, up to about 1e95 typical times."""
    return question.start.max() + patients.model.baseline.unit * np.exp(_LOG_STEP * _POWERS)[None]


def _background(question: Question) -> Background:
    return _NO_RATES if question.background is None else question.background


def _expected(question: Question, times: Array, own: bool = True) -> Array:
    """E**m at `times`; or, unless the patients' `own` is wanted, E."""
    background = _background(question)
    total = background.cumulative(np.maximum(times, question.start))
    if question.given is not None:
        total = total - background.cumulative(question.given)
    return np.exp(-total * background.smr if own else -total)


def _beside(*parts: Array) -> Array:
    """Blocks of columns, any of which may have one row for everyone."""
    rows = max(map(len, parts))
    return np.hstack([np.broadcast_to(part, (rows, part.shape[1])) for part in parts])


class Lifetimes:
    """As `Curves`: each public method has the name of its `which`."""

    def __init__(self, patients: Patients, question: Question, point: Point, gradient: bool) -> None:
        self.patients, self.question, self.point, self.gradient = patients, question, point, gradient
        self.model, self.start = patients.model, question.start
        # The time at which R is 1. A Cox baseline can jump at time 0 itself.
        self.outset = self.start - (question.given is None and not self.model.baseline.has_density)

    def answer(self) -> Linearised:
        which = self.question.which
        return (
            self.area() if which in ("rmst", "all_cause_rmst", "all_cause_mean") else getattr(self, which)()
        )

    def _log_survival(self, times: Array, gradient: bool) -> Linearised:
        """log R. Before the start it is above 0, so that it is smooth within a panel."""
        log = self.patients.curve(self.point, "survival", times, gradient)
        if self.question.given is None:
            return log
        log = log - self.patients.curve(self.point, "survival", self.start, gradient)
        return log.replaced(log.value > 50, 50.0)

    def _weighted(self, times: Array, factors: Factors, key: Hashable) -> Linearised:
        """R times the factors; for a population, the mean of that over those who are alive at the start."""
        question = self.question
        if question.members is not None:
            return self._per_survivor(self._summed("survival", times, factors, key))
        rows = max(len(part) for part in (_background(question), self.start, self._times))
        own = np.vstack([factors(question.take(part)) for part in in_parts(0, rows, times.shape[1])])
        survival = self._log_survival(times, self.gradient).exp()
        return survival.map(survival.value * own, own)

    def _summed(self, kind: Kind, times: Array, factors: Factors, key: Hashable) -> Linearised:
        question = self.question
        assert question.members is not None

        def of_survivors(background: Background) -> Array:
            alive = np.exp(-background.cumulative(self.start) * background.smr) if self.start.any() else 1.0
            return alive * factors(question.for_rows(background))

        means = question.members.means(of_survivors, times.shape[1], key)
        return self.patients.summed(self.point, kind, times, means, self.gradient)

    def _per_survivor(self, total: Linearised) -> Linearised:
        return _ratio(total, self._summed("survival", self.outset, lambda _: np.ones((1, 1)), "alive"))

    @property
    def _times(self) -> Array:
        """The times asked for; for a whole lifetime, one by which nothing is left."""
        return self._end_of_life if self.question.times is None else self.question.times

    @cached_property
    def _end_of_life(self) -> Array:
        question, start = self.question, float(self.start.max())
        end = _background(question).outlived_by(start, _GONE)
        if question.discount:
            end = min(end, start + _GONE / question.discount)
        if np.isinf(end):
            raise ValueError(
                f"which={question.which!r} is for a whole lifetime, but the background hazard ends at 0, so some "
                "patients would never die. Give positive rates, or a finite horizon."
            )
        return np.full((1, 1), end)

    def _at_outset(self, width: int) -> Array:
        return np.repeat(self.outset, width, axis=1)

    def expected_survival(self) -> Linearised:
        times = self._at_outset(self._times.shape[1])
        return _chance(
            self._weighted(times, lambda own: _expected(own, self._own(own), own=False), "expected")
        )

    def _own(self, question: Question) -> Array:
        """`_times` for some of the patients."""
        return self._times if question.times is None else question.times

    def all_cause_survival(self) -> Linearised:
        times = np.maximum(self._times, self.start)
        return _chance(self._weighted(times, lambda own: _expected(own, self._own(own)), "survival"))

    def all_cause_hazard(self) -> Linearised:
        """A population's: the mean of its members' two hazards, among those who are still alive."""
        times = self._times

        def alive(own: Question) -> Array:
            return _expected(own, times)

        def dying(own: Question) -> Array:
            return alive(own) * _background(own).rate(times) * _background(own).smr

        excess = self._summed("hazard", times, alive, "survival")
        excess = self.patients.with_hazard_at_zero(self.point, excess, times)
        deaths = excess + self._summed("survival", times, dying, "dying")
        return _ratio(deaths, self._summed("survival", times, alive, "survival")).replaced(
            times < self.start, 0
        )

    def _rule(self) -> _Rule:
        times, own_horizons = self._times, len(self._times) > 1
        stop = np.maximum(times if own_horizons else times.max(keepdims=True), self.start)
        breaks = self.patients.breaks if own_horizons else np.append(self.patients.breaks, times)
        panels = panels_for(
            lambda at: np.exp(self._log_survival(at, False).value), self.model, breaks, self.start, stop
        )
        return _Rule(panels, None if own_horizons else times[0])

    def area(self) -> Linearised:
        """The integral of E**m R, discounted to the start."""
        rule = self._rule()
        return self._weighted(rule.nodes, rule.weights, ("area", rule.key)) @ rule.counted

    def life_years_lost(self) -> Linearised:
        """The integral of E - E**m R."""
        rule, width = self._rule(), self._times.shape[1]

        def factors(own: Question) -> Array:
            weights = rule.weights(own)
            general = weights if (_background(own).smr == 1).all() else rule.weights(own, general=True)
            return _beside(general @ rule.counted, -weights)

        found = self._weighted(_beside(self._at_outset(width), rule.nodes), factors, ("lost", rule.key))
        return found @ np.vstack([np.eye(width), rule.counted])

    def crude_probability(self) -> Linearised:
        """Of other causes, the integral of m rate E**m R.

        Of the disease, the integral of E**m d(1 - R). By parts, that is E**m (1 - R) at the end, plus the integral
        of m rate E**m (1 - R), which needs no excess hazard.
        """
        rule, width = self._rule(), self._times.shape[1]
        if self.question.cause == "other":
            dying = self._weighted(rule.nodes, lambda own: rule.weights(own, dying=True), ("other", rule.key))
            return _chance(dying @ rule.counted)

        def factors(own: Question) -> Array:
            weights, alive = rule.weights(own, dying=True), _expected(own, self._own(own))
            return _beside(alive + weights @ rule.counted, -alive, -weights)

        times = _beside(self._at_outset(width), np.maximum(self._times, self.outset), rule.nodes)
        found = self._weighted(times, factors, ("disease", rule.key))
        return _chance(found @ np.vstack([np.eye(width), np.eye(width), rule.counted]))

    def mean(self) -> Linearised:
        """The integral of R for ever. It is infinite unless R falls faster than 1 / t."""
        if self.question.discount:
            return self.area()
        if self.model.has_cure:
            cured = self.patients.curve(self.point, "cured", gradient=self.gradient)
            return cured.replaced(np.ones(cured.value.shape, bool), np.inf)
        times = far_times(self.patients, self.question)
        log = np.nan_to_num(self._log_survival(times, False).value, nan=-np.inf, neginf=-np.inf)
        lasts = log[:, -1] > -1e4  # below that, a flat curve is the cap on exp
        infinite = lasts & (log[:, -2] - log[:, -1] <= _LOG_STEP * (1 + 1e-9))
        size = (log + _LOG_STEP * _POWERS)[~infinite]
        matters = np.flatnonzero((size >= size.max(axis=1, keepdims=True) - _GONE).any(axis=0))
        last = matters.max(initial=0) + 1
        self._end_of_life = times[:, [min(last, len(_POWERS) - 1)]]
        found = self.area()
        if last == len(_POWERS):
            found = found + self._power_tail(times[:, -2:])
        return found.replaced(infinite[:, None], np.inf)

    def _power_tail(self, times: Array) -> Linearised:
        """What lies beyond the later time T, if R goes on as t**-a: T R(T) / (a - 1)."""
        earlier, later = (self._log_survival(times[:, [at]], self.gradient) for at in (0, 1))
        fall = earlier - later
        steep = fall.map(fall.value / _LOG_STEP - 1, 1 / _LOG_STEP)
        tail = _ratio(later.map(later.value + np.log(times[0, 1]), 1.0).exp(), steep)
        return tail.replaced(~(steep.value > 0) | ~np.isfinite(tail.value), 0.0)


class _Rule:
    """Panels side by side, for integrals up to each of `times`; if that is None, up to each patient's horizon."""

    def __init__(self, panels: list[Panels], times: Array | None) -> None:
        self.panels, self.times = panels, times
        self.nodes = np.concatenate([own.nodes for own in panels])[None]
        self.counted = np.vstack(
            [own.counted(np.full(1, np.inf) if times is None else times) for own in panels]
        )
        self.key = self.nodes.tobytes()

    def weights(self, question: Question, general: bool = False, dying: bool = False) -> Array:
        """For E**m; or for E, that of the `general` population."""
        background, start = _background(question), question.start
        stop = question.times if self.times is None else self.times.max(keepdims=True)[None]
        assert stop is not None
        smr, stop = np.ones((1, 1)) if general else background.smr, np.maximum(stop, start)
        return np.hstack(
            [own.weights(background, smr, start, stop, question.discount, dying) for own in self.panels]
        )


def _ratio(top: Linearised, bottom: Linearised) -> Linearised:
    value = top.value / bottom.value
    return top.combine(bottom, value, 1 / bottom.value, -value / bottom.value)


def _chance(found: Linearised) -> Linearised:
    """Within rounding error of its ends, a chance is 0 or 1."""
    return found.replaced(found.value < 0, 0.0).replaced(found.value > 1 - 1e-14, 1.0)
