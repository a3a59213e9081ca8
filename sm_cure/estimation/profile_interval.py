"""Profile-likelihood intervals."""

from __future__ import annotations

import functools

import numpy as np
from scipy import optimize

from sm_cure.estimation import mirror, search, starts
from sm_cure.estimation.climbs import Settings
from sm_cure.estimation.flat import flat_parameters, is_finite
from sm_cure.estimation.maximum import Fit, maximise
from sm_cure.estimation.newton import Constraint
from sm_cure.integration.likelihood import Likelihood
from sm_cure.integration.objective import Point

_FARTHEST = 25.0
"""On the internal scale: a limit that is not reached by then is infinite."""
_MAXITER, _TOLERANCE = 200, 1e-9


class _Path:
    """The fits with one parameter held at a series of values, each started from the nearest before it."""

    def __init__(
        self, likelihood: Likelihood, point: Point, top: float, fixed: dict[int, float], at: int
    ) -> None:
        self.likelihood, self.top, self.fixed, self.at = likelihood, top, fixed, at
        self.layout = likelihood.model.layout
        self.visited = {float(self.layout.to_user(point.x)[at]): point}
        self.searching = False

    def _holding(self, value: float) -> Constraint:
        return Constraint(self.layout, {**self.fixed, self.at: value})

    def _continued(self, value: float) -> Fit:
        start = self.visited[min(self.visited, key=lambda seen: abs(seen - value))]
        return maximise(self.likelihood, start, self._holding(value), _MAXITER, _TOLERANCE)

    def _searched(self, value: float, continued: Fit) -> Fit:
        """What `fit(fixed=...)` reports, unless the path has led to a higher finite maximum."""
        constraint, likelihood = self._holding(value), self.likelihood.fresh()
        fit = maximise(likelihood, starts.start(likelihood), constraint, _MAXITER, _TOLERANCE)
        if likelihood.model.missingness:
            fit = mirror.best_side(fit, constraint, _MAXITER, _TOLERANCE, int)
        fit = search.highest(fit, Settings(constraint, _MAXITER, _TOLERANCE, seed=likelihood.seed))
        return continued if is_finite(continued) and continued.value > fit.value else fit

    def misses_a_maximum(self, value: float) -> bool:
        continued = self._continued(value)
        if self.searching or not (search.needs_search(continued) or self.likelihood.model.missingness):
            return False
        return not search.same_height(self._searched(value, continued), continued)

    def root_of_fall(self, value: float) -> float:
        """The root of the likelihood-ratio statistic for `value`."""
        fit, name = self._continued(value), self.layout.names[self.at]
        if self.searching or not fit.converged:
            fit = self._searched(value, fit)
        if not (fit.converged or flat_parameters(fit).running):
            raise ValueError(f"Profiling {name} did not converge at the value {value:.6g}.")
        if fit.value > self.top + 0.01:
            # A path that rises to a limit at infinity just has no end. Another finite maximum is a fault.
            freed = maximise(self.likelihood.fresh(), fit.point, Constraint(self.layout, self.fixed))
            if is_finite(freed):
                raise ValueError(
                    f"Profiling {name} found a higher likelihood than the fit's at the value {value:.6g}. "
                    "Fit again with more n_starts."
                )
        self.visited[value] = fit.point
        return float(np.sqrt(2 * max(self.top - fit.value, 0)))


def profile_limit(
    likelihood: Likelihood,
    point: Point,
    top: float,
    fixed: dict[int, float],
    at: int,
    reach: float,
    critical: float,
) -> float:
    """Where the root of twice the fall from `top` equals `critical`, searching from the estimate by `reach`.

    The path follows one maximum. If a search at the limit finds another, it is redone with a search at each step.
    """
    layout, path = likelihood.model.layout, _Path(likelihood, point, top, fixed, at)
    estimate, kind = layout.to_user(point.x)[at], layout.kinds[at]
    low, high = {"sd": (0, np.inf), "rho": (-np.pi / 2, np.pi / 2)}.get(kind, (-np.inf, np.inf))
    # An intercept's standard error can be large just because the covariates are far from 0.
    unit = max(
        layout.scale[at], abs(reach) / 10 if kind in ("intercept", "log") and abs(point.x[at]) < 8 else 0
    )

    @functools.cache
    def excess(value: float) -> float:
        return path.root_of_fall(value) - critical

    def first_crossing() -> float:
        # An outlying value can hold a coefficient far more tightly than its unit suggests.
        least = 0 if kind == "coefficient" else 1e-3 * unit
        inside, step = estimate, np.sign(reach) * np.clip(abs(reach), least, 2 * unit)
        while True:
            outside = float(np.clip(inside + step, low, high))
            if excess(outside) > 0:
                return float(optimize.brentq(excess, inside, outside, xtol=1e-7 * abs(step)))
            if outside in (low, high):
                return outside
            if np.sign(reach) * (outside - estimate) > _FARTHEST * unit + max(-np.sign(reach) * estimate, 0):
                return float(np.sign(reach) * np.inf)
            inside, step = outside, np.sign(reach) * min(1.5 * abs(step), 4 * unit)

    limit = first_crossing()
    if low < limit < high and path.misses_a_maximum(limit):
        path.searching = True
        excess.cache_clear()
        limit = first_crossing()
    return limit
