"""Climbs of one likelihood from many starts, each cut short once its end is known."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from sm_cure.estimation.ml import runaway
from sm_cure.estimation.ml.maximum import Fit, maximise
from sm_cure.estimation.ml.unbounded import out_of_range, overflows
from sm_cure.estimation.newton import Constraint, Local, Newton, Optimum, Tick
from sm_cure.integration.likelihood import Likelihood
from sm_cure.integration.objective import Point

CLOSE = 1.92
"""A 5% likelihood-ratio test does not reject a point whose log-likelihood is lower by less than this."""
SAME = 0.005
"""Log-likelihoods that differ by less than this count as equal."""
_ROUGH_TOLERANCE = 1e-4
_ROUGH_LIMIT = 60.0
"""How far the coarsest rule can follow a standard deviation that runs off."""


@dataclass(frozen=True)
class Settings:
    """What every climb of one fit shares.

    `n_starts` is None to let the search decide. `nested` marks the search of a submodel, on behalf of a fit.
    """

    constraint: Constraint
    maxiter: int
    tolerance: float
    tick: Tick = int
    seed: int = 0
    n_starts: int | None = None
    nested: bool = False

    def holding(self, held: Mapping[int, float]) -> Settings:
        """The settings for the submodel in which more parameters are `held`, at values on the user's scale."""
        constraint = Constraint(self.constraint.layout, {**held, **self.constraint.values})
        return replace(self, constraint=constraint, tolerance=1e-8, n_starts=None, nested=True)

    def maximise(self, likelihood: Likelihood, point: Point) -> Fit:
        return maximise(likelihood, point, self.constraint, self.maxiter, self.tolerance, self.tick)


class Climbs:
    """The ends of the climbs so far, beginning with the finished fit `first`.

    Attributes
    ----------
    likelihood : Likelihood
        Has the coarsest quadrature. Only `finish` refines it.
    ends : list of Optimum
        The distinct places at which climbs have ended.
    values : list of float
        How high each start got.
    """

    def __init__(self, first: Fit, settings: Settings) -> None:
        assert first.local is not None
        self.first, self.settings = first, settings
        self.likelihood = first.likelihood.coarsest()
        self.ends = [Optimum(first.local, first.converged, first.iterations, 0.0)]
        self.values = [first.local.value]

    @property
    def best(self) -> Optimum:
        return max(self.ends, key=lambda end: end.local.value)

    @property
    def top(self) -> float:
        return self.best.local.value

    @property
    def confirmed(self) -> bool:
        """Whether two starts have reached the top."""
        return sum(value > self.top - 0.01 for value in self.values) > 1

    @property
    def spent(self) -> bool:
        """Whether `n_starts` have been tried; any more are ignored."""
        return self.settings.n_starts is not None and len(self.values) >= self.settings.n_starts

    def _known_end(self, local: Local) -> Optimum | None:
        """The earlier end on which the next Newton step would land, if there is one."""
        if not (local.concave and local.decrement < 1):
            return None
        for end in self.ends:
            if end.converged and abs(local.value + local.decrement / 2 - end.local.value) < 0.05:
                x = self.likelihood.model.canonical(local.point.x + local.step(np.inf)[0])
                gap = x - self.likelihood.model.canonical(end.point.x)
                if abs(gap @ end.local.reduced.information @ gap) < 0.05:
                    return end
        return None

    def _run(self, point: Point, constraint: Constraint, floor: float, maxiter: int) -> Optimum | None:
        """Newton's method, which gives up when it is near a top that is lower than `floor`."""
        model = self.likelihood.model

        def stop(local: Local) -> bool:
            hopeless = local.concave and local.value + 5 * local.decrement + 0.5 < floor
            hopeless |= local.value < floor - 1e6 * (1 + abs(floor))  # it would take too long to come back
            arrived = constraint is self.settings.constraint and self._known_end(local) is not None
            steep = runaway.steep_sd(self.likelihood, local.point.x, constraint) is not None
            return hopeless or arrived or steep or out_of_range(model, local.point.x)

        if overflows(self.likelihood, constraint.restore(point.x)):
            return None
        newton = Newton(self.likelihood.fresh(), constraint, adapting=self.likelihood.adaptive)
        tolerance = 0.01 if self.likelihood.adaptive else _ROUGH_TOLERANCE
        try:
            with np.errstate(all="ignore"):
                end = newton.run(
                    point, min(maxiter, self.settings.maxiter), tolerance, self.settings.tick, stop
                )
        except ValueError:  # the likelihood is not finite at this start
            return None
        at = runaway.steep_sd(self.likelihood, end.point.x, constraint)
        if at is None or not runaway.reaches_limit(self.likelihood, at):
            return end
        far = runaway.along_ridge(model, end.point, at, _ROUGH_LIMIT)
        limit = self._run(far, runaway.holding(constraint, far, at), floor, maxiter)
        if limit is None or limit.local.value < end.local.value:
            return end
        return replace(limit, converged=False, iterations=end.iterations + limit.iterations)

    def _same_runaway(self, found: Optimum) -> Optimum | None:
        """An earlier end that is as high as `found`, if a standard deviation runs off at both."""

        def steep(end: Optimum) -> bool:
            return runaway.steep_sd(self.likelihood, end.point.x, self.settings.constraint) is not None

        alike = (end for end in self.ends if steep(end) and abs(end.local.value - found.local.value) < 0.02)
        return next(alike, None) if steep(found) else None

    def within(self, point: Point, held: Mapping[int, float], maxiter: int = 40) -> Optimum | None:
        """Climb a submodel, in which more parameters are `held` at values on the user's scale."""
        if self.spent:
            return None
        return self._run(point, self.settings.holding(held).constraint, -np.inf, maxiter)

    def climb(self, point: Point, maxiter: int = 60) -> Optimum | None:
        """Climb from `point`, and record the end."""
        if self.spent:
            return None
        found = self._run(point, self.settings.constraint, self.top - CLOSE, maxiter)
        if found is None:
            self.values.append(-np.inf)
            return None
        end = self._known_end(found.local) or self._same_runaway(found)
        if end is None:
            end = found
            self.ends.append(end)
        self.values.append(end.local.value)
        return end

    def ranked(self) -> list[Optimum]:
        """The ends of the further climbs, highest first. Among equals the earliest leads, whatever the rounding."""
        left, ranked = list(range(1, len(self.ends))), []
        while left:
            top = max(self.ends[at].local.value for at in left)
            at = next(at for at in left if self.ends[at].local.value >= top - SAME)
            ranked.append(self.ends[at])
            left.remove(at)
        return ranked

    def finish(self, end: Optimum) -> Fit:
        """The fit at `end`, to the full tolerance and with its quadrature checked."""
        if end is self.ends[0]:
            return self.first
        left = max(self.settings.maxiter - end.iterations, 0)
        fit = replace(self.settings, maxiter=left).maximise(self.likelihood.fresh(), end.point)
        fit.iterations += end.iterations
        return fit
