"""One baseline written as a case of another."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sm_cure._types import Array
from sm_cure.likelihood.baselines import Baseline, LogLogistic
from sm_cure.likelihood.piecewise import PiecewiseBaseline
from sm_cure.likelihood.spline import HazardSpline, NormalSpline, OddsSpline, SplineBaseline, TimeSpline
from sm_cure.likelihood.spline_basis import SlopeBasis
from sm_cure.likelihood.stratified import Stratified

_STRAIGHT: dict[type[Baseline], int] = {HazardSpline: 1, NormalSpline: 0}
"""The Q of the generalised gamma that a straight spline is."""


@dataclass(frozen=True)
class Rewritten:
    """The other baseline's parameters, on the user's scale. Its predictor is `slope * eta + shift`.

    Adding 1 to that predictor is the same as adding `level_rate` to the parameters that play the intercept.
    """

    params: Array
    slope: float = 1.0
    shift: float = 0.0
    level_rate: float = 1.0


def _as_generalised_gamma(baseline: Baseline, params: Array) -> Rewritten | None:
    """Prentice's log sigma and Q, and his location, if the distribution is one of that family."""
    exponential = np.array([0.0, 1.0])
    if isinstance(baseline, PiecewiseBaseline):
        return Rewritten(exponential, -1, -params[0]) if np.ptp(params) == 0 else None
    if isinstance(baseline, SplineBaseline):
        q = _STRAIGHT.get(type(baseline))
        if q is None or np.ptp(params) > 0 or params[0] <= 0:
            return None
        return Rewritten(np.array([-np.log(params[0]), q]), -1 / params[0])
    match baseline.name:
        case "exponential":
            return Rewritten(exponential, -1)
        case "gompertz" if params[0] == 0:
            return Rewritten(exponential, -1)
        case "weibull":
            return Rewritten(np.array([-params[0], 1]), -np.exp(-params[0]))
        case "weibull_aft":
            return Rewritten(np.array([-params[0], 1]))
        case "lognormal":
            return Rewritten(np.array([params[0], 0]))
        case "gamma":
            return Rewritten(np.array([-params[0] / 2, np.exp(-params[0] / 2)]), 1, params[0])
        case "gengamma":
            return Rewritten(params)
    return None


_NEAREST: dict[str, Callable[[float, float], list[float]]] = {
    "weibull": lambda log_sigma, q: [-log_sigma],
    "weibull_aft": lambda log_sigma, q: [-log_sigma],
    "lognormal": lambda log_sigma, q: [log_sigma],
    "gamma": lambda log_sigma, q: [-2 * log_sigma],
    "gengamma": lambda log_sigma, q: [log_sigma, q],
}
"""The only parameters with which a baseline can be a given generalised gamma. For the rest they are zeros."""


def _on_other_cuts(inner: PiecewiseBaseline, params: Array, outer: PiecewiseBaseline) -> Rewritten | None:
    needed = inner.cuts[np.diff(params) != 0]
    if not np.isclose(needed[:, None], outer.cuts, rtol=1e-10, atol=0).any(axis=1).all():
        return None
    return Rewritten(params[inner.interval((outer.edges[:-1] + outer.edges[1:]) / 2)])


def on_other_knots(inner: SlopeBasis, slopes: Array, outer: SlopeBasis) -> Array | None:
    """The slopes with which `outer` gives the same spline, if it can."""
    knots = np.union1d(inner.knots, outer.knots)
    grid = np.linspace(np.append(knots[0] - 1, knots), np.append(knots, knots[-1] + 1), 5).ravel()
    wanted, columns = inner(grid) @ slopes, outer(grid)
    found = np.linalg.lstsq(columns, wanted, rcond=None)[0]
    return found if np.allclose(columns @ found, wanted, rtol=0, atol=1e-10 * (1 + np.ptp(wanted))) else None


def _as_spline(inner: Baseline, params: Array, outer: SplineBaseline) -> Rewritten | None:
    """A spline with more knots; or a straight line, which is the Weibull, log-logistic or log-normal model."""
    size = outer.bases[0].size
    if isinstance(inner, SplineBaseline) and type(inner) is type(outer):
        levels = len(params) - inner.bases[0].size
        slopes = on_other_knots(inner.bases[0], params[levels:], outer.bases[0])
        return None if slopes is None else Rewritten(np.append(params[:levels], slopes))
    if isinstance(inner, LogLogistic) and isinstance(outer, OddsSpline):
        return Rewritten(np.full(size, np.exp(params[0])), -np.exp(params[0]))
    given, q = _as_generalised_gamma(inner, params), {**_STRAIGHT, TimeSpline: 1}.get(type(outer))
    if given is None or given.params[1] != q:
        return None
    slope = np.exp(-given.params[0])
    if isinstance(outer, TimeSpline):
        return Rewritten(np.append(0, np.full(size, slope)), given.slope, given.shift, -slope)
    return Rewritten(np.full(size, slope), -slope * given.slope, -slope * given.shift)


def rewrite(inner: Baseline, params: Array, outer: Baseline) -> Rewritten | None:
    """`inner`, at its own `params`, as a case of `outer`; None if it is not one."""
    if isinstance(inner, PiecewiseBaseline) and isinstance(outer, PiecewiseBaseline):
        return _on_other_cuts(inner, params, outer)
    if isinstance(outer, SplineBaseline):
        return _as_spline(inner, params, outer)
    if type(inner) is type(outer):
        return Rewritten(params)
    given = _as_generalised_gamma(inner, params)
    if given is None:
        return None
    nearest = _NEAREST.get(getattr(outer, "name", ""))
    found = np.array(nearest(*given.params)) if nearest else np.zeros(len(outer.index))
    reached = _as_generalised_gamma(outer, found)
    if reached is None or not np.allclose(reached.params, given.params, rtol=0, atol=1e-9):
        return None
    return Rewritten(found, given.slope / reached.slope, (given.shift - reached.shift) / reached.slope)


def rewrite_by_stratum(inner: Baseline, params: Array, outer: Baseline, source: Array) -> Rewritten | None:
    """As `rewrite`, from all of `params`. `source` has the stratum of `inner` that each of `outer`'s lies in.

    What a stratum adds to its predictor goes to its own intercept or hazards, so no `shift` is left.
    """
    if not isinstance(outer, Stratified):
        return rewrite(inner, params[inner.index], outer)
    found, slopes = np.zeros(outer.index[-1] + 1), np.ones(len(source))
    for at, (part, own) in enumerate(zip(outer.parts, source)):
        given = inner.parts[own]
        if (each := rewrite(given, params[given.index], part)) is None or each.level_rate != 1:
            return None
        found[part.index], slopes[at] = each.params, each.slope
        intercept = (
            params[inner.intercepts[own]] if isinstance(inner, Stratified) and given.has_intercept else 0.0
        )
        found[outer.levels_of(at)] += each.slope * intercept + each.shift
    return Rewritten(found[outer.index], slopes[0]) if np.allclose(slopes, slopes[0]) else None
