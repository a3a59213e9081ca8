"""Climbs of one likelihood from many starts, each cut short once its end is known."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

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


@dataclass(frozen=True)
class Settings:
    """What every climb of one fit shares."""

    constraint: Constraint
    maxiter: int
    tolerance: float
    tick: Tick = int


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
    limit : int or None
        The most starts to try; any more are ignored.
    """

    def __init__(self, first: Fit, settings: Settings, limit: int | None = None) -> None:
        assert first.local is not None
        self.first, self.settings, self.limit = first, settings, limit
        self.likelihood = given = first.likelihood
        if given.levels:
            self.likelihood = Likelihood(given.model, given.sample, seed=given.seed)
        self.ends = [Optimum(first.local, first.converged, first.iterations, 0.0)]
        self.values = [first.local.value]

    @property
    def best(self) -> Optimum:
        return max(self.ends, key=lambda end: end.local.value)

    @property
    def spent(self) -> bool:
        return self.limit is not None and len(self.values) >= self.limit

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

        def stop(local: Local) -> bool:
            hopeless = local.concave and local.value + 5 * local.decrement + 0.5 < floor
            arrived = constraint is self.settings.constraint and self._known_end(local) is not None
            return hopeless or arrived or out_of_range(self.likelihood.model, local.point.x)

        if overflows(self.likelihood, constraint.restore(point.x)):
            return None
        newton = Newton(self.likelihood.fresh(), constraint, adapting=self.likelihood.adaptive)
        tolerance = 0.01 if self.likelihood.adaptive else _ROUGH_TOLERANCE
        try:
            with np.errstate(all="ignore"):
                return newton.run(
                    point, min(maxiter, self.settings.maxiter), tolerance, self.settings.tick, stop
                )
        except ValueError:  # the likelihood is not finite at this start
            return None

    def within(self, point: Point, held: Mapping[int, float], maxiter: int = 40) -> Optimum | None:
        """Climb a submodel, in which more parameters are `held` at values on the user's scale."""
        if self.spent:
            return None
        constraint = self.settings.constraint
        return self._run(
            point, Constraint(constraint.layout, {**held, **constraint.values}), -np.inf, maxiter
        )

    def climb(self, point: Point, maxiter: int = 60) -> Optimum | None:
        """Climb from `point`, and record the end."""
        if self.spent:
            return None
        found = self._run(point, self.settings.constraint, self.best.local.value - CLOSE, maxiter)
        if found is None:
            self.values.append(-np.inf)
            return None
        end = self._known_end(found.local)
        if end is None:
            end = found
            self.ends.append(end)
        self.values.append(end.local.value)
        return end

    def finish(self, end: Optimum) -> Fit:
        """The fit at `end`, to the full tolerance and with its quadrature checked."""
        if end is self.ends[0]:
            return self.first
        settings = self.settings
        left = max(settings.maxiter - end.iterations, 0)
        fit = maximise(
            self.likelihood.fresh(), end.point, settings.constraint, left, settings.tolerance, settings.tick
        )
        fit.iterations += end.iterations
        return fit
