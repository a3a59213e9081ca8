"""Has the hazard died away by the end of follow-up? The windows of `follow_up_test`, for each form of data."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import optimize, special

from sm_cure._types import Array
from sm_cure.design.response import Outcome
from sm_cure.estimation.kaplan_meier import KaplanMeier
from sm_cure.estimation.newton import Constraint, Local, Newton
from sm_cure.inference.follow_up import excess
from sm_cure.inference.follow_up.risk_set import RiskSet, after, observed, person_time
from sm_cure.integration.likelihood import Likelihood
from sm_cure.integration.objective import Point
from sm_cure.likelihood.layout import Layout
from sm_cure.likelihood.structures import Mixture

WINDOWS = np.array([1 / 2, 1 / 4, 1 / 10])
"""The final shares of follow-up that are examined."""


@dataclass(frozen=True)
class Window:
    """The events after `start`, and the number expected if the hazard stayed at its average over follow-up.

    `pvalue` tests that the hazard there is at least some ratio of that average.
    """

    start: float
    events: float
    expected: float
    pvalue: float


def _at_most(events: float, mean: float) -> float:
    """The Poisson chance of so few events, which need not be a whole number."""
    return float(special.gammaincc(events + 1, mean))


def late_windows(outcome: Outcome, ratio: float) -> list[Window]:
    outcome, origin = observed(outcome), 0.0
    if outcome.entry is not None:
        # One event among the first few to enter would swamp the average hazard.
        risk = RiskSet.of(outcome)
        origin = risk.reaches(min(10, risk.sizes.max() / 2))[0]
        outcome = after(outcome, origin) if origin else outcome
    end = float(outcome.time.max())
    if end == 0:
        raise ValueError(
            "follow_up_test has no follow-up to examine: nobody is seen event-free after time 0."
        )
    starts = (end - (end - origin) * WINDOWS).tolist()
    if outcome.upper is not None:
        average = float(_piecewise_fit(outcome, starts).cumulative(end)) / end
        return [_interval_window(outcome, start, average, ratio) for start in starts]
    if excess.has_background(outcome):
        average = max(excess.average_excess(outcome, origin, end), 0)
        return [_excess_window(outcome, start, average, ratio) for start in starts]
    unobserved = sum(high - low for low, high in RiskSet.of(outcome).gaps())
    average = float(KaplanMeier.of(outcome).cumulative_hazard(np.array(end))) / (end - origin - unobserved)
    return [_exact_window(outcome, start, average, ratio) for start in starts]


def _exact_window(outcome: Outcome, start: float, average: float, ratio: float) -> Window:
    events = float(outcome.weights @ (outcome.event & (outcome.time > start)))
    expected = average * float(person_time(outcome, start).sum())
    return Window(start, events, expected, _at_most(events, ratio * expected))


def _excess_window(outcome: Outcome, start: float, average: float, ratio: float) -> Window:
    """The score test of the excess hazard h = ratio * average.

    Under it a death is an excess one with chance p = h / (background + h). The sum of these chances has mean
    h T over person-time T, and a variance that is smaller by the mean of p. It is referred to the scaled
    Poisson law with those moments, which is exact if everybody has the same background rate.
    """
    deaths, times = excess.deaths_between(outcome, start), person_time(outcome, start)
    assert deaths.background is not None and outcome.background is not None
    time, null = float(times.sum()), ratio * average
    events = excess.excess_rate(deaths.weights, deaths.background, time) * time
    if null == 0:
        return Window(start, events, 0.0, 1.0)
    chances = null / (deaths.background + null)
    # Rates at exit run high, which makes the first of these means low; the second rests on few deaths.
    mean_chance = float(times @ (null / (outcome.background + null))) / time
    if len(deaths):
        mean_chance = max(mean_chance, float(np.average(chances, weights=deaths.weights * chances)))
    pvalue = _at_most(float(deaths.weights @ chances) / mean_chance, null * time / mean_chance)
    return Window(start, events, average * time, pvalue)


@dataclass(frozen=True)
class _PiecewiseFit:
    """A hazard that is constant between `edges`, the last of which is infinite."""

    edges: Array
    rates: Array
    loglike: float

    def cumulative(self, time: Array | float) -> Array:
        return _time_in_pieces(time, self.edges) @ self.rates


def _time_in_pieces(time: Array | float, edges: Array) -> Array:
    return np.diff(np.minimum(np.expand_dims(time, -1), edges))


def _piecewise_fit(outcome: Outcome, late_cuts: list[float], last_rate: float | None = None) -> _PiecewiseFit:
    """Maximum likelihood from intervals, with up to 8 pieces before the `late_cuts`. `last_rate` holds the last."""
    assert outcome.upper is not None
    bounded, weights = np.isfinite(outcome.upper), outcome.weights
    seen = np.unique(np.append(outcome.time[outcome.event], outcome.upper[bounded]))
    early = seen[(seen > 0) & (seen < late_cuts[0])]
    cuts = np.quantile(early, np.arange(1, 8) / 8, method="lower") if len(early) else []
    edges = np.unique([0, *cuts, *late_cuts, np.inf])

    survived = _time_in_pieces(outcome.time, edges)
    exposure = weights @ survived
    piece = np.searchsorted(edges[1:], outcome.time[outcome.event])
    exact = np.bincount(piece, weights[outcome.event], len(exposure))
    overlap, counts = _time_in_pieces(outcome.upper[bounded], edges) - survived[bounded], weights[bounded]

    def cost(expected: Array) -> tuple[float, Array]:
        """Minus the log-likelihood and its slope, in the events that each piece's exposure would give."""
        rates = expected / exposure
        between = overlap @ rates
        chances = -np.expm1(-between)
        loglike = exact @ np.log(rates) + counts @ np.log(chances) - expected.sum()
        return -loglike, 1 - (exact / rates + (counts * np.exp(-between) / chances) @ overlap) / exposure

    lowest, highest = np.full(len(exposure), 1e-9), np.full(len(exposure), np.inf)
    if last_rate is not None:
        lowest[-1] = highest[-1] = last_rate * exposure[-1]
    best = optimize.minimize(
        cost,
        np.clip(outcome.n_events / len(exposure), lowest, highest),
        jac=True,
        method="SLSQP",
        bounds=optimize.Bounds(lowest, highest),
        options={"ftol": 1e-12, "maxiter": 1000},
    )
    return _PiecewiseFit(edges, best.x / exposure, -best.fun)


def _interval_window(outcome: Outcome, start: float, average: float, ratio: float) -> Window:
    """An interval that straddles `start` is shared out by the fitted hazard.

    Such events say less than exact ones would. So the Poisson test is given counts that are scaled down until
    they carry the likelihood ratio that the intervals really do.
    """
    assert outcome.upper is not None
    free, null = _piecewise_fit(outcome, [start]), _piecewise_fit(outcome, [start], ratio * average)
    reaching = np.isfinite(outcome.upper) & (outcome.upper > start)
    lower, upper = outcome.time[reaching], outcome.upper[reaching]
    inside = np.maximum(lower, start)
    before, within = free.cumulative(inside) - free.cumulative(lower), free.rates[-1] * (upper - inside)
    shares = outcome.weights[reaching] * np.exp(-before) * np.expm1(-within) / np.expm1(-before - within)

    exact = _exact_window(outcome, start, average, ratio)
    events = exact.events + float(shares.sum())
    expected = (
        exact.expected
        + average * float(shares @ (np.minimum(upper, outcome.time.max()) - inside).clip(0)) / 2
    )
    if_exact, gain = special.kl_div(events, ratio * expected), max(free.loglike - null.loglike, 0)
    worth = gain / if_exact if gain < if_exact else 1.0
    return Window(start, events, expected, _at_most(worth * events, worth * ratio * expected))


def fits_without_cure(likelihood: Likelihood, point: Point, loss: float) -> bool:
    """Whether holding the cure fraction near 0 costs less than `loss` in log-likelihood. It needs an intercept."""
    model, layout, x = likelihood.model, likelihood.model.layout, point.x.copy()
    index = model.classes.log_theta if model.classes else model.coefficients["incidence"][:1]
    if not len(index) or layout.kinds[index[0]] == "coefficient":
        return False
    x[index] = 8 if isinstance(model.structure, Mixture) else 4
    internal = Layout(names=layout.names, scale=np.ones(len(x)), shift=np.zeros(len(x)))
    held, enough = (
        Constraint(internal, {int(index[0]): x[index[0]]}),
        likelihood.evaluate(point, 0).value - loss,
    )

    def decided(local: Local) -> bool:
        return local.value > enough or (local.concave and local.value + 5 * local.decrement + 20 < enough)

    newton = Newton(likelihood.fresh(), held, adapting=likelihood.adaptive)
    return newton.run(Point(x), 40, 0.01, stop=decided).local.value > enough
