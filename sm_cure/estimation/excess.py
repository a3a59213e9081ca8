"""The excess hazard over a background, with no model for it beyond being constant on short stretches.

Only each row's background rate b at its exit is known, not the path that led there, so the expected deaths of
the usual relative-survival estimates cannot be added up. The likelihood needs no more than the rates at the
deaths, though: an excess hazard h over person-time T has log-likelihood sum(log(b + h)) - h T.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import optimize, stats

from sm_cure._types import Array
from sm_cure.design.response import Outcome
from sm_cure.estimation.kaplan_meier import KaplanMeier
from sm_cure.estimation.risk_set import RiskSet, person_time


def has_background(outcome: Outcome) -> bool:
    return outcome.background is not None and bool(outcome.background.any())


def excess_rate(deaths: Array, background: Array, time: float) -> float:
    """The h that solves sum(deaths / (background + h)) = time. It is negative if deaths are few; 0 if none."""
    if not len(deaths):
        return 0.0
    above = background - background.min()
    # In terms of the smallest total hazard, the root lies between these two.
    low, high = deaths[above == 0].sum() / time, deaths.sum() / time
    total = optimize.brentq(lambda x: deaths @ (1 / (above + x)) - time, low / 2, high * 2, xtol=low * 1e-13)
    return float(total - background.min())


def deaths_between(outcome: Outcome, start: float, end: float = np.inf) -> Outcome:
    """The deaths in (start, end]. Those at time 0 belong to a stretch that starts there."""
    return outcome.take(outcome.event & ((outcome.time > start) | (start == 0)) & (outcome.time <= end))


def _stretches(outcome: Outcome, start: float, end: float) -> list[tuple[float, float]]:
    """Up to 20 stretches with about equal numbers of deaths."""
    deaths = deaths_between(outcome, start, end)
    order, total = np.argsort(deaths.time), deaths.weights.sum()
    number = int(np.clip(np.sqrt(total) / 3, 1, 20))
    cuts = deaths.time[order][
        np.searchsorted(np.cumsum(deaths.weights[order]), total * np.arange(1, number) / number)
    ]
    cuts = cuts[(cuts > start) & (cuts < deaths.time.max(initial=start))]
    return list(pairwise([start, *np.unique(cuts).tolist(), end]))


def average_excess(outcome: Outcome, start: float, end: float) -> float:
    """The excess hazard's average over time."""
    cumulative = 0.0
    for low, high in _stretches(outcome, start, end):
        deaths = deaths_between(outcome, low, high)
        assert deaths.background is not None
        time = person_time(outcome, low, high).sum()
        cumulative += excess_rate(deaths.weights, deaths.background, time) * (high - low)
    return cumulative / (end - start)


def _has_excess_after(outcome: Outcome, start: float) -> bool:
    """The one-sided likelihood-ratio test of no excess hazard, at the 1% level."""
    deaths, time = deaths_between(outcome, start), person_time(outcome, start).sum()
    assert deaths.background is not None
    excess = excess_rate(deaths.weights, deaths.background, time)
    if excess <= 0:
        return False
    with np.errstate(divide="ignore"):
        gain = deaths.weights @ np.log1p(excess / deaths.background) - excess * time
    return bool(2 * gain > stats.norm.isf(0.01) ** 2)


def _end_of_excess(outcome: Outcome, risk: RiskSet) -> float:
    """When the risk set is down to a tenth of its peak; or to half of that, and so on, while an excess remains.

    Unlike the Kaplan-Meier curve, net survival goes on wandering on its plateau, ever more as the risk set
    thins. Reading it at the very end would only add noise.
    """
    size = risk.sizes.max() / 10
    while (time := risk.reaches(size)[1]) < risk.times[-1] and _has_excess_after(outcome, time):
        size /= 2
    return time


@dataclass(frozen=True)
class NetSurvival:
    """Survival from the excess hazard alone at `time`, after which no excess is seen, and its log's variance."""

    time: float
    estimate: float
    log_variance: float

    @classmethod
    def of(cls, outcome: Outcome) -> NetSurvival:
        """Each death counts for its share of the fall in log Kaplan-Meier survival, and person-time as plain time.

        With one background rate b for everybody, the estimate is then exactly Kaplan-Meier times exp(b t).
        """
        risk, curve = RiskSet.of(outcome), KaplanMeier.of(outcome)
        end = _end_of_excess(outcome, risk)
        if curve.survival(np.array(end)) < 1e-12:
            return cls(end, 0.0, np.nan)
        cumulative = variance = 0.0
        for low, high in _stretches(outcome, risk.times[0], end):
            deaths = deaths_between(outcome, low, high)
            assert deaths.background is not None
            if not len(deaths):
                continue
            at = np.searchsorted(curve.times, deaths.time)
            events, at_risk = curve.events[at], curve.at_risk[at]
            falls = -np.log1p(-events / at_risk) * deaths.weights / events
            greenwood = deaths.weights / at_risk / (at_risk - events)
            excess = excess_rate(falls, deaths.background, high - low)
            cumulative += excess * (high - low)
            # The sandwich variance of the root of sum(falls / (b + h)) = width.
            squares = (deaths.background + excess) ** -2.0
            variance += (high - low) ** 2 * (greenwood @ squares) / (falls @ squares) ** 2
        return cls(end, float(np.exp(-cumulative)), variance)
