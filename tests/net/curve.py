"""One survival curve, the average over weighted draws, and the quantities that are read from it."""

import functools
from dataclasses import dataclass

import numpy as np

from .other_causes import Ageing, Constant


@dataclass(frozen=True)
class Quantity:
    """A value of `which`. Its truth is the method of `Curve` that has its name.

    `scale` is that on which its interval is symmetric, and `power` its power of the time unit. A quantity that
    is the time at which a curve reaches a level names that curve in `crosses`. `takes` are its optional arguments.
    """

    needs: tuple[str, ...]
    scale: str | None = None
    power: int = 0
    crosses: str | None = None
    takes: tuple[str, ...] = ()

    @property
    def is_area(self):
        return bool({"discount", "cause"} & {*self.takes})


QUANTITIES = {
    "cure": Quantity((), "cure"),
    "survival": Quantity(("times",), "log-log"),
    "uncured_survival": Quantity(("times",), "log-log"),
    "conditional_cure": Quantity(("times",), "logit"),
    "cumulative_hazard": Quantity(("times",), "log"),
    "hazard": Quantity(("times",), "log", power=-1),
    "rmst": Quantity(("times",), "share", power=1, takes=("discount",)),
    "mean": Quantity((), "log", power=1, takes=("discount",)),
    "expected_survival": Quantity(("times", "background_hazard"), "log-log"),
    "all_cause_rmst": Quantity(("times", "background_hazard"), "share", power=1, takes=("discount",)),
    "all_cause_mean": Quantity(("background_hazard",), "log", power=1, takes=("discount",)),
    "life_years_lost": Quantity(("background_hazard",), "log", power=1, takes=("times", "discount")),
    "crude_probability": Quantity(("background_hazard",), "logit", takes=("times", "cause")),
    "all_cause_survival": Quantity(("times", "background_hazard"), "log-log"),
    "all_cause_hazard": Quantity(("times", "background_hazard"), "log", power=-1),
    "class_probability": Quantity(("times", "risk_class"), "logit"),
    "median_uncured": Quantity((), power=1, crosses="uncured_survival"),
    "uncured_quantile": Quantity(("q",), power=1, crosses="uncured_survival"),
    "quantile": Quantity(("q",), power=1, crosses="survival"),
    "time_to_cure": Quantity(("q",), power=1, crosses="conditional_cure"),
}
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(6)
_VALUES_AT_ONCE = 1_000_000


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

    # Other causes of death

    @functools.cached_property
    def _background(self):
        rates = self.options.get("background_hazard")
        if rates is None:
            return Ageing(self.patients.columns)
        return Constant(self.patients.columns[rates] if isinstance(rates, str) else rates)

    def _spared(self, t):
        """Each patient's chance of outliving other causes."""
        return np.exp(-self._background.smr * self._background.cumulative(t))

    def _dying(self, t):
        return self._spared(t) * self._background.smr * self._background.rate(t)

    @functools.cached_property
    def _living(self):
        """Each patient's chance of being alive at `given`."""
        start = np.full((1, 1, 1), self.given)
        return self._spared(start) * (self.patients.survival(start) if self.given else 1)

    def _per_survivor(self, total):
        return total / self._total(self._living)

    def expected_survival(self, t):
        since = self._background.cumulative(np.maximum(t[:, None], self.given))
        return self._per_survivor(
            self._total(self._living * np.exp(self._background.cumulative(self.given) - since))
        )

    def all_cause_survival(self, t):
        t = np.maximum(t[:, None], self.given)
        return self._per_survivor(self._total(self._spared(t) * self.patients.survival(t)))

    def all_cause_hazard(self, t):
        if self.steps is not None:
            return self.hazard(t) + self.options["background_hazard"] * (t >= self.given)
        (survival, density), spared = self.patients.curves(t[:, None]), self._spared(t[:, None])
        deaths = self._total(spared * density + self._dying(t[:, None]) * survival)
        return deaths / self._total(spared * survival) * (t >= self.given)

    # Areas

    def _panels(self, t, changes):
        """Gauss nodes and weights (panel, node) from `given` to the last time, and the panels where S is level."""
        steps, last, end = self.steps, max(t.max(), self.given), self.design.time.max()
        near = min(last, 1.2 * end)
        graded = near * np.array([1, 0.6, 0.35, 0.2, 0.1, 0.03, 1e-2, 1e-3, 1e-4])
        graded = graded if steps is None else np.linspace(steps[-1], near, 4)
        beyond = near * np.exp(np.arange(0, np.log(last / near), 0.5))
        starts = [start.ravel() for start, _, _ in self.patients.stretches]
        if self.design.spline and self.design.spline.flat_tail:  # survival nears its end as a broken power
            starts += [own[-1] * (1 - 0.3 ** np.arange(1, 6)) for own in self.design.knots]
        edges = np.concatenate([[0], t[0], graded, beyond, self.design.breaks, changes, *starts])
        edges = np.unique(np.clip(edges, self.given, last))
        half = np.diff(edges)[:, None] / 2
        level = edges[1:] <= (-1 if steps is None else min(own[-1] for own in self.design.own_steps))
        return edges[:-1, None] + half * (_NODES + 1), half * _WEIGHTS, level

    def _discounted(self, t):
        return (1 + self.options.get("discount", 0.0)) ** (self.given - t)

    def _area(self, t, factor=np.ones_like, changes=()):
        """The patients' total integral of `factor` times their survival, up to each time."""
        nodes, weights, level = self._panels(t, changes)
        weights = factor(nodes.reshape(1, 1, -1)) * (self._discounted(nodes) * weights).ravel()
        first = np.flatnonzero(~level[:, None] | (np.arange(len(_NODES)) == 0))  # a level panel needs S once
        nodes, weights = nodes.ravel()[first], np.add.reduceat(weights, first, axis=2)
        at_once = np.clip(_VALUES_AT_ONCE // (self.size * len(self.draws)), 1, 60)
        parts = np.array_split(np.arange(len(nodes)), -(-len(nodes) // at_once))
        return sum(
            self._total(self.patients.survival(nodes[None, None, at]) * weights[:, :, at])
            @ (nodes[at, None] < t)
            for at in parts
        )

    @functools.cached_property
    def _lifetime(self):
        """A time that nobody outlives."""
        background = self._background
        return np.array(
            [[self.given + max(background.changes, default=0) + 25 / np.min(background.rate(1e9))]]
        )

    def rmst(self, t):
        return self._area(t) / self.at_given

    def mean(self):
        """Far out, survival is taken to go on as the power of time that it has become. If it has not, NaN."""
        if "discount" in self.options:
            return self.rmst(np.array([[self.given + 25 / np.log1p(self.options["discount"])]]))
        if self.design.has_cure:
            return np.full((self.size * self.parts, 1), np.inf)
        ladder = self.design.time.max() * np.exp(np.arange(1.0, 40, 2))[None]
        sizes = ladder * self.survival(ladder)
        last = np.flatnonzero((sizes > 1e-12).any(axis=0)).max(initial=0) + 1
        if last < ladder.size:
            return self.rmst(ladder[:, [last]])
        fall = np.log(sizes[:, [-2]] / sizes[:, [-1]]) / 2
        tail = np.where(fall > 0, sizes[:, [-1]] / fall, np.where(sizes[:, [-1]] > 0, np.inf, 0))
        is_power = abs(np.log(sizes[:, [-3]] / sizes[:, [-2]]) / 2 - fall) < 1e-3
        return np.where(np.isinf(tail) & ~is_power, np.nan, self.rmst(ladder[:, [-1]]) + tail)

    def all_cause_rmst(self, t):
        return self._per_survivor(self._area(t, self._spared, self._background.changes))

    def all_cause_mean(self):
        return self.all_cause_rmst(self._lifetime)

    def life_years_lost(self, t=None):
        t = self._lifetime if t is None else t
        nodes, weights, _ = self._panels(t, self._background.changes)
        weights = (self._discounted(nodes) * weights).reshape(-1, 1) * (nodes.reshape(-1, 1) < t)
        since = self._background.cumulative(nodes.reshape(1, 1, -1)) - self._background.cumulative(self.given)
        return self._per_survivor(
            self._total(self._living * (np.exp(-since) @ weights))
        ) - self.all_cause_rmst(t)

    def crude_probability(self, t=None):
        """Whoever has died, and not of other causes, has died of the disease."""
        t = self._lifetime if t is None else t
        other = self._per_survivor(self._area(t, self._dying, self._background.changes))
        return other if self.options.get("cause") == "other" else 1 - self.all_cause_survival(t) - other

    # Times at which a curve reaches a level

    def _first_time(self, reached):
        """By bisection in log time; infinite if it never comes."""
        low, high = np.full((self.size, 1), -20.0), np.full((self.size, 1), 60.0)
        for _ in range(43):
            middle = (low + high) / 2
            done = reached(np.exp(middle))
            low, high = np.where(done, low, middle), np.where(done, middle, high)
        return np.where(high == 60, np.inf, np.where(low == -20, self.given, np.exp(high)))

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
