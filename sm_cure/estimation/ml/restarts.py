"""Where a search starts again: at submodels, at limits where the cure fraction degenerates, and at random."""

from __future__ import annotations

import numpy as np

from sm_cure._types import Array
from sm_cure.estimation import starts
from sm_cure.estimation.ml.climbs import CLOSE, Climbs
from sm_cure.estimation.ml.separation import Plane, best_planes
from sm_cure.estimation.newton import Constraint, Optimum
from sm_cure.integration.objective import Point
from sm_cure.likelihood.baselines import GeneralisedGamma
from sm_cure.likelihood.effects import Effect
from sm_cure.likelihood.jet import Jet
from sm_cure.likelihood.spline import SplineBaseline
from sm_cure.likelihood.structures import Mixture
from sm_cure.likelihood.tape import Tape

SURE = 25.0
"""An incidence predictor this far from 0 makes a row cured, or uncured, to rounding error."""
_IN_REACH = 10.0
"""A limit that is lower than the best by more than this has no higher maximum near it."""
_MOST_ROWS = 20_000
"""Planes are not tried on more rows than this, where they would take too much memory."""


def absent(effects: list[Effect]) -> dict[int, float]:
    """The values that take these random terms out of a model."""
    return {int(at): 0.0 for effect in effects for at in effect.index[effect.index >= 0]}


class Directions:
    """The ways in which one linear predictor is free to move, whatever the units, coding or weights.

    Attributes
    ----------
    shifts : bool
        Whether it can move by the same amount in every row.
    columns : ndarray
        The other moves, as columns that are orthonormal under the rows' weights.
    """

    def __init__(self, design: Array, index: Array, weights: Array, constraint: Constraint, x: Array) -> None:
        self.basis = constraint.basis(x)[:, np.isin(constraint.free, index)]
        # Rows far out would otherwise set the scale, and leave all the others alike.
        weights = weights / np.maximum(abs(design).max(axis=1, initial=0) / 20, 1) ** 4
        self.design, self.index, self.shares = design, index, weights / weights.sum()
        moves = design @ self.basis[index]
        self._solve = np.linalg.pinv(moves * np.sqrt(self.shares)[:, None]) * np.sqrt(self.shares)
        self.shifts = bool(np.allclose(moves @ self._solve.sum(axis=1), 1, atol=1e-3))
        centred = moves - self.shares @ moves if self.shifts else moves
        self.columns = np.zeros((len(design), 0))
        for move, size in zip(centred.T, np.sqrt(self.shares @ moves**2)):  # Gram and Schmidt
            rest = move - self.columns @ ((self.shares * move) @ self.columns)
            if (length := np.sqrt(self.shares @ rest**2)) > 1e-7 * size:
                self.columns = np.column_stack([self.columns, rest / length])

    def values(self, x: Array) -> Array:
        return self.design @ x[self.index]

    def moved(self, x: Array, change: Array | float) -> Array:
        """`x`, with the predictor changed by as nearly `change` as it can be."""
        return x + self.basis @ (self._solve @ np.broadcast_to(change, len(self.design)))

    def aimed(self, x: Array, target: Array | float) -> Array:
        return self.moved(x, target - self.values(x))

    def random(self, rng: np.random.Generator) -> Array:
        """A random change, whose standard deviation over the rows is about 1."""
        size = self.columns.shape[1]
        return self.columns @ rng.standard_normal(size) / np.sqrt(max(size, 1))


class Restarts:
    """Each public method makes a few climbs.

    Attributes
    ----------
    floor : float
        The highest log-likelihood of any submodel climbed on the way. No fit below it may be reported.
    planes : list
        The planes tried, each with the end of its climb, best first.
    """

    def __init__(self, climbs: Climbs) -> None:
        self.climbs, self.likelihood, self.model = climbs, climbs.likelihood, climbs.likelihood.model
        self.outcome, self.arrays = self.likelihood.sample.outcome, starts.row_arrays(self.likelihood)
        self.constraint, self.rng = climbs.settings.constraint, np.random.default_rng(climbs.settings.seed)
        neutral = starts.start(self.likelihood)
        self.neutral = Point(self.constraint.restore(neutral.x), neutral.jumps)
        self.directions = {
            key: Directions(self.arrays[key], index, self.outcome.weights, self.constraint, self.neutral.x)
            for key, index in self.model.coefficients.items()
            if key in ("incidence", "latency")
        }
        sample = self.likelihood.sample
        self._had_event = sample.by_person()[0].exact()[1][sample.people()]
        self.floor = -np.inf
        self.without_cure: Optimum | None = None
        self.planes: list[tuple[Plane, Optimum]] = []

    def _at(self, x: Array) -> Point:
        return Point(x, starts.start_jumps(self.likelihood, x))

    def _with_incidence(self, point: Point, xi: Array | float) -> Point:
        return Point(self.directions["incidence"].aimed(point.x, xi), point.jumps)

    def _through(self, point: Point, held: dict[int, float]) -> None:
        """Climb a submodel, and then the whole model from there."""
        if set(held) - set(self.constraint.values) and (top := self.climbs.within(point, held)):
            self.floor = max(self.floor, top.local.value)
            # Classes are slow, and their random starts already cover what lies above a poor submodel.
            if not self.model.classes or top.local.value > self.climbs.top - CLOSE:
                self.climbs.climb(top.point)

    def no_cure(self) -> None:
        """The limit in which nobody is cured."""
        point = starts.start(self.likelihood, nobody_cured=True)
        # Under promotion time, theta grows as F shrinks: that start is part of the way, and Newton goes on or back.
        if isinstance(self.model.structure, Mixture):
            if self._must_be_cured().any():
                return
            point = self._with_incidence(point, SURE)
        self.without_cure = self.climbs.climb(point)
        if self.without_cure and not self.model.classes:
            self.floor = max(self.floor, self.without_cure.local.value)

    def _must_be_cured(self) -> Array:
        assert isinstance(self.model.structure, Mixture)
        return ~self._had_event & (self.outcome.time >= self.model.horizons(self.outcome.stratum))

    def _planes(self, point: Point) -> list[Plane]:
        """The best planes, were the latency to stay as it is at `point`."""
        model, outcome, incidence = (
            self.model.for_records(self.arrays),
            self.outcome,
            self.directions["incidence"],
        )

        def rows(xi: float) -> Array:
            tape = Tape(point.x, model.baseline.values(point.jumps))
            eta = model.predictors(tape, self.arrays, {})[1]
            own = model.outcome(tape, Jet(xi), eta, outcome) - model.log_entering(tape, Jet(xi), eta, outcome)
            return own.value.ravel()

        with np.errstate(all="ignore"):
            gains = np.nan_to_num(rows(-SURE) - rows(SURE)).clip(-SURE, SURE)
        uncured, cured = self._had_event, self._must_be_cured()
        if outcome.background is not None:  # the cured have events too, where those are not much in excess
            uncured = gains <= max(-2.0, gains.min())
        gains = np.where(cured, 1e6, gains * outcome.weights)
        hint = (incidence.shares * incidence.values(point.x)) @ incidence.columns
        planes = best_planes(incidence.columns, gains, uncured, incidence.shifts, hint, self.rng)
        return [plane for plane in planes if (plane.distance[cured] < 0).all()]

    def separating_planes(self, source: Optimum | None = None) -> None:
        """Limits in which the incidence is 0 or 1. The best planes and the latency are improved in turn."""
        if not self.directions["incidence"].columns.size or len(self.outcome) > _MOST_ROWS:
            return
        sources = [source or self.without_cure or self.climbs.ends[0]]
        tried = {plane.cured for plane, _ in self.planes}
        for turn in range(6):
            if not sources:
                return
            source = sources.pop()
            before = max((end.local.value for _, end in self.planes), default=-np.inf)
            for plane in [plane for plane in self._planes(source.point) if plane.cured not in tried][:3]:
                tried.add(plane.cured)
                margin = abs(plane.distance[abs(plane.distance) > 1e-9]).min()
                end = self.climbs.climb(self._with_incidence(source.point, SURE * plane.distance / margin))
                if end is not None:
                    self.planes.append((plane, end))
            self.planes.sort(key=lambda pair: -pair[1].local.value)
            if self.limit_in_reach:
                if turn == 0 and source is self.without_cure:
                    sources.append(self.climbs.ends[0])
                if self.planes and self.planes[0][1].local.value > before + 0.01:
                    sources.append(self.planes[0][1])

    @property
    def limit_in_reach(self) -> bool:
        limits = [end for _, end in self.planes] + ([self.without_cure] if self.without_cure else [])
        return any(end.local.value > self.climbs.top - _IN_REACH for end in limits)

    def near_limits(self) -> None:
        """Finite maxima with a steep incidence lie near the best planes."""
        for (plane, end), slopes in zip(self.planes, [(4, 15), (4,), (4,)]):
            for slope in slopes:
                self.climbs.climb(self._with_incidence(end.point, 1 + slope * plane.distance))
        if self.without_cure:
            self.climbs.climb(self._with_incidence(self.without_cure.point, 3.0))

    def steeper(self) -> None:
        """The first fit, with a steeper incidence and fewer cured."""
        point = self.climbs.ends[0].point
        xi = self.directions["incidence"].values(point.x).clip(-5, 5)
        self.climbs.climb(self._with_incidence(point, 1 + 3 * xi))

    def one_part_at_a_time(self) -> None:
        """The submodels in which the covariates act only on who is cured, or only on when."""
        model, kinds = self.model, self.model.layout.kinds
        who = model.classes.membership if model.classes else [model.coefficients["incidence"]]
        parts = [
            {int(at): 0.0 for index in part for at in index if kinds[at] == "coefficient"}
            for part in (who, [model.coefficients["latency"]])
        ]
        for held in parts if all(parts) else []:
            self._through(self.neutral, held)

    def fewer_classes(self) -> None:
        """The submodel in which the first class is empty."""
        assert self.model.classes is not None
        for index in self.model.classes.membership[:1]:
            kinds = self.model.layout.kinds
            self._through(self.neutral, {int(at): -SURE if kinds[at] == "intercept" else 0.0 for at in index})

    def scattered_classes(self, nobody_cured: bool = False) -> None:
        """A random start for latent classes."""
        centre = starts.start(self.likelihood, nobody_cured=True) if nobody_cured else self.neutral
        self.climbs.climb(starts.scattered(centre, self.model, self.rng), 200)

    def gamma_shapes(self) -> None:
        """The generalised gamma's special cases, and its limits, in which the times have a sharp end."""
        baseline = self.model.baseline
        if isinstance(baseline, GeneralisedGamma) and baseline.index[1] not in self.constraint.values:
            self._along_q([1.0, 3.0, 9.0, 27.0, 81.0])
            self._along_q([0.0, -1.0, -3.0, -9.0, -27.0, -81.0])

    def spline_slopes(self) -> None:
        """Where a spline is held level, the background explains every event, and no step leads out. So start afresh."""
        parts = [part for part in self.model.baseline.parts if isinstance(part, SplineBaseline)]
        for last in (0.3, 0.05, -0.05):
            fresh, near = self.neutral.x.copy(), self.climbs.best.point.x.copy()
            for part in parts:
                own = part.slopes[: part.bases[0].size]  # internally, these are counted from 1
                fresh[own] = np.linspace(1, abs(last), len(own)) - 1
                near[own], near[part.regressions] = np.maximum(near[own], abs(last) - 1), 0
                near[own[-1]] = last - 1
            for x in (fresh, near) if last > 0 else (near,):
                self.climbs.climb(self._at(self.constraint.restore(x)))

    def _along_q(self, values: list[float]) -> None:
        """Follow the profile in Q outward while it may still reach the top, and let go of Q on the way."""
        (log_sigma, q), climbs, point = self.model.baseline.index, self.climbs, self.neutral
        for value in values:
            x, far = point.x.copy(), abs(value) > 3
            x[log_sigma] -= np.log(max(abs(value), 1) / max(abs(x[q]), 1))  # the spread is about sigma |Q|
            if (far and climbs.settings.nested) or not (end := climbs.within(Point(x), {int(q): value})):
                return
            point, height = end.point, end.local.value
            if abs(value) > 1 and height < climbs.top - 1 - 30 / abs(value):
                return
            higher = height > climbs.top
            if higher or abs(value) in (1, 3):
                climbs.climb(point, 30)
            if higher and far:
                return

    def each_random_term(self) -> None:
        """The submodels that lack one random term, and starts with larger variances."""
        effects, climbs = self.model.effects, self.climbs
        for effect in effects if len(effects) > 1 else []:
            end = climbs.within(climbs.ends[0].point, absent([effect]))
            if end and end.local.value > climbs.top:
                climbs.climb(end.point)
        x = self.neutral.x.copy()
        for effect in effects:
            x[np.diag(effect.index)] = 2.0
        climbs.climb(Point(x, self.neutral.jumps), 20)
        # With few clusters, a variance of 0 can be a maximum beside a higher one.
        best, sds = climbs.best.point, np.concatenate([np.diag(effect.index) for effect in effects])
        if zero := [at for at in sds if abs(best.x[at]) < 0.05 and at not in self.constraint.values]:
            climbs.climb(Point(np.where(np.isin(np.arange(len(x)), zero), 0.8, best.x), best.jumps), 20)

    def scattered(self) -> None:
        """One random start."""
        model, rng, x = self.model, self.rng, self.neutral.x.copy()
        if model.classes:
            self.scattered_classes()
            return
        latency = self.directions["latency"]
        x = latency.moved(x, 0.7 * latency.random(rng))
        if incidence := self.directions.get("incidence"):
            change = incidence.random(rng)
            if isinstance(model.structure, Mixture):
                change = change * rng.choice([1, 3, 8])
                event = self.outcome.exact()[1]
                x = incidence.aimed(x, change - 0.7 * change[event].min())  # most events are likely uncured
            else:  # a larger theta can be offset by slower events
                change = rng.choice([1, 3]) * (change + rng.exponential())
                slower = change if model.baseline.effect == "time" else -change
                x = latency.moved(incidence.moved(x, change), slower)
        if model.baseline.shapes:
            shapes = np.concatenate([part.index for part in model.baseline.parts])
            x[shapes] += rng.normal(0, 0.4, len(shapes))
        for effect in model.effects:
            x[np.diag(effect.index)] *= np.exp(rng.normal(0, 0.7, effect.size))
        for family in model.missingness:
            x[family.index] += rng.normal(0, 0.7, len(family.index))
        self.climbs.climb(self._at(x))
