"""One survival curve, the average over weighted draws, and the quantities that are read from it."""

import functools
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Quantity:
    """A value of `which`. Its truth is the method of `Curve` that has its name.

    `scale` is that on which its interval is symmetric, and `power` its power of the time unit. A quantity that
    is the time at which a curve reaches a level names that curve in `crosses`.
    """

    needs: tuple[str, ...]
    scale: str | None = None
    power: int = 0
    crosses: str | None = None


QUANTITIES = {
    "cure": Quantity((), "cure"),
    "survival": Quantity(("times",), "log-log"),
    "uncured_survival": Quantity(("times",), "log-log"),
    "conditional_cure": Quantity(("times",), "logit"),
    "cumulative_hazard": Quantity(("times",), "log"),
    "hazard": Quantity(("times",), "log", power=-1),
    "rmst": Quantity(("times",), "share", power=1),
    "all_cause_survival": Quantity(("times", "background_hazard"), "log-log"),
    "all_cause_hazard": Quantity(("times", "background_hazard"), "log", power=-1),
    "class_probability": Quantity(("times", "risk_class"), "logit"),
    "median_uncured": Quantity((), power=1, crosses="uncured_survival"),
    "uncured_quantile": Quantity(("q",), power=1, crosses="uncured_survival"),
    "quantile": Quantity(("q",), power=1, crosses="survival"),
    "time_to_cure": Quantity(("q",), power=1, crosses="conditional_cure"),
}
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(6)


class Curve:
    """The survival of the drawn patients together, given that they are event-free at `given`.

    Times have the axes (set or 1, time), and answers (set, time). With `parts`, the draws are that many equal
    runs, each with a curve of its own, and answers have the axes (set * part, time).
    """

    def __init__(self, model, draws, options, parts=1):
        self.design, self.options, self.draws = model.design, options, draws
        self.patients, self.size, self.parts = draws.patients(model), model.size, parts
        self.steps = self.design.steps_among(draws.take(np.flatnonzero(draws.weight[0] != 0)).columns)
        self.given = options.get("given", 0.0)
        self.at_given = (
            self._alive(np.array([[self.given]])) if self.given else self._total(np.ones((1, 1, 1)))
        )

    def _total(self, values):
        weighted = self.draws.weight[:, :, None] * values
        weighted = np.broadcast_to(weighted, (self.size, len(self.draws), values.shape[2]))
        return weighted.reshape(self.size * self.parts, -1, values.shape[2]).sum(axis=1)

    def _alive(self, t):
        return self._total(self.patients.survival(t[:, None]))

    def survival(self, t):
        return self._alive(np.maximum(t, self.given)) / self.at_given

    @functools.cached_property
    def _cured(self):
        return self.survival(np.array([[np.inf]]))

    def cure(self):
        return self._cured

    def uncured_survival(self, t):
        return (self.survival(t) - self._cured) / (1 - self._cured)

    def conditional_cure(self, t):
        return self._cured / self.survival(t)

    def cumulative_hazard(self, t):
        return -np.log(self.survival(t))

    def class_probability(self, t):
        member = (self.draws.columns["class"] == self.options["risk_class"])[None, :, None]
        return self._total(member * self.patients.survival(t[:, None])) / self._alive(t)

    def hazard(self, t):
        if self.steps is not None:
            return self._smoothed_hazard(t[0]) * (t >= self.given)
        survival, density = self.patients.curves(t[:, None])
        return self._total(density) / self._total(survival) * (t >= self.given)

    def _smoothed_hazard(self, times):
        """As in docs/estimation.md: the steps of the cumulative hazard, under an Epanechnikov kernel."""
        steps, end = self.steps, self.steps[-1]
        rises = np.diff(-np.log(self._alive(np.append(0, steps * (1 + 1e-12))[None])), axis=1)
        found = []
        for t in times:
            if t > end:
                alive = self._alive(t * np.array([[1 - 1e-4, 1 + 1e-4]]))
                found.append(np.log(alive[:, 0] / alive[:, 1]) / (2e-4 * t))
                continue
            distance = abs(steps - t)
            width = self.options.get("bandwidth") or 1.2 * np.sort(distance)[int(len(steps) ** 0.8 / 2)]
            low, high = max(-t / width, -1), min((end - t) / width, 1)
            mass = 0.75 * (high - low) - 0.25 * (high**3 - low**3)
            found.append(rises @ (0.75 * np.maximum(1 - (distance / width) ** 2, 0)) / (width * mass))
        return np.transpose(found)

    def all_cause_hazard(self, t):
        return self.hazard(t) + self.options["background_hazard"] * (t >= self.given)

    def all_cause_survival(self, t):
        return self.survival(t) * np.exp(-self.options["background_hazard"] * np.maximum(t - self.given, 0))

    def rmst(self, t):
        steps, last = self.steps, max(t.max(), self.given)
        graded = (
            last * np.array([0.6, 0.35, 0.1, 1e-2, 1e-3, 1e-4])
            if steps is None
            else np.linspace(steps[-1], last, 4)
        )
        changes = [start.ravel() for start, _, _ in self.patients.stretches]
        edges = np.concatenate([[0], t[0], graded, self.design.breaks, *changes])
        edges = np.unique(np.clip(edges, self.given, last))
        nodes, weights = [], []
        for start, stop in zip(edges[:-1], edges[1:]):
            level = steps is not None and stop <= min(own[-1] for own in self.design.own_steps)
            nodes.append((start + stop) / 2 + (stop - start) / 2 * (np.zeros(1) if level else _NODES))
            weights.append((stop - start) / 2 * (np.full(1, 2.0) if level else _WEIGHTS))
        nodes, weights = np.concatenate(nodes), np.concatenate(weights)
        return self.survival(nodes[None]) @ (weights[:, None] * (nodes[:, None] < t))

    def _first_time(self, reached):
        """By bisection in log time; infinite if it never comes."""
        low, high = np.full((self.size, 1), -20.0), np.full((self.size, 1), 20.0)
        for _ in range(42):
            middle = (low + high) / 2
            done = reached(np.exp(middle))
            low, high = np.where(done, low, middle), np.where(done, middle, high)
        return np.where(high == 20, np.inf, np.where(low == -20, self.given, np.exp(high)))

    def median_uncured(self):
        return self._first_time(lambda t: self.uncured_survival(t) <= 0.5)

    def uncured_quantile(self):
        return self._first_time(lambda t: self.uncured_survival(t) <= 1 - self.options["q"])

    def quantile(self):
        return self._first_time(lambda t: self.survival(t) <= 1 - self.options["q"])

    def time_to_cure(self):
        return self._first_time(lambda t: self.conditional_cure(t) >= self.options["q"])

    def answer(self, which, times):
        return (
            getattr(self, which)() if times is None else getattr(self, which)(np.asarray(times, float)[None])
        )
