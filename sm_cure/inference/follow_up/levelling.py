"""Has survival been seen to level off? The evidence behind `FollowUpWarning`, which uses no fitted model.

Two fixed sets of survival curves are compared on a life table of the data. One set reaches a plateau within
follow-up, and the other is still falling at its end. Bayes' rule gives the chance of the first set.
Time runs from 0 at the first event to 1 at the end of follow-up, so neither its unit nor its origin matters.
The curves' prior weights balance the two kinds of error in simulation; validation/studies/follow_up.py
measures both.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from sm_cure._types import Array
from sm_cure.design.response import Outcome
from sm_cure.inference.follow_up.risk_set import cell_exposure, cell_of, person_time

EDGES = np.append(0, 2.0 ** -np.r_[14:6:-1, 6:2:-0.5, 2:-0.1:-0.25])
"""The life table's cells: they halve toward the start, and are finest on the log scale near the end."""
WIDTHS = np.diff(EDGES)
CELLS = len(WIDTHS)

MOST_EVENTS = 300
"""Larger samples are weighted down to this. No curve is exactly right, and small misfits must not decide."""
_CLEARLY_FALLING, _CLEARLY_LEVEL = 0.01, 0.6
GAP = 1.3
"""A time that is this many times the next longest stands apart from the rest."""


@dataclass(frozen=True)
class Span:
    """The stretch of time in which events occur and more than a few patients are followed."""

    start: float
    end: float

    @classmethod
    def of(cls, outcome: Outcome) -> Span:
        """From the first event to the third longest time, passing over a few times that stand apart."""
        weights, event, seen = outcome.weights, outcome.event, outcome.last_seen()
        if outcome.upper is not None:
            event = event | np.isfinite(outcome.upper)
        start = outcome.time[event].min(initial=seen.max())
        if outcome.entry is not None:
            start = max(start, -_largest(-outcome.entry, weights, 3)[-1])
        few = int(min(np.clip(weights.sum() / 50, 5, 20), weights.sum() / 10))
        longest = _largest(seen, weights, few + 3)
        gaps = np.flatnonzero(longest[:few] - start > GAP * (longest[1 : few + 1] - start))
        return cls(float(start), float(longest[gaps[-1] + 3 if len(gaps) else 2]))

    def scaled(self, time: Array) -> Array:
        return np.maximum(time - self.start, 0) / (self.end - self.start)


def _largest(values: Array, weights: Array, number: int) -> Array:
    """The `number` largest values in falling order, as if each row were repeated `weights` times."""
    rows = np.arange(len(values))
    if len(values) > number and weights.min() >= 1:
        rows = np.argpartition(-values, number)[:number]
    rows = rows[np.argsort(-values[rows])]
    ranks = np.searchsorted(np.cumsum(weights[rows]), np.arange(number) + 0.5)
    return values[rows[np.minimum(ranks, len(rows) - 1)]]


def _cell(time: Array) -> Array:
    return cell_of(time, EDGES)


def _pooled(key: Array, weights: Array, *columns: Array) -> list[Array]:
    """The total weight of each value of `key` that occurs, followed by the mean of each column there."""
    total = np.bincount(key, weights)
    used = total > 0
    means = [np.bincount(key, weights * column)[used] / total[used] for column in columns]
    return [values.astype(np.float32) for values in (total[used], *means)]


def _ungrouped(outcome: Outcome) -> Outcome:
    """If times are recorded in coarse steps, such as whole years, put each event in the step before its time."""
    if outcome.upper is not None:
        return outcome
    distinct = np.unique(outcome.time[outcome.event])
    if len(distinct) < 2 or outcome.n_events < 2 * len(distinct):
        return outcome
    step = np.diff(distinct).min()
    if step < (distinct[-1] - distinct[0]) / 100:
        return outcome
    event = outcome.event & (outcome.time > 0)
    lower = np.maximum(outcome.time - step, 0 if outcome.entry is None else outcome.entry)
    return replace(
        outcome,
        time=np.where(event, lower, outcome.time),
        event=np.zeros(len(outcome), bool),
        upper=np.where(event, outcome.time, np.inf),
    )


def _rate_classes(rate: Array) -> Array:
    """Background rates within a factor of 2 share a class."""
    return np.log2(np.clip(rate * 2**8, 1, 2**16)).astype(int)


def _log_likelihoods(outcome: Outcome, span: Span, hazards: Array) -> Array:
    """The log-likelihood of each curve, given the (excess) `hazards` of shape (cells, curves)."""
    weights, time, events = outcome.weights, span.scaled(outcome.time), outcome.n_events
    exposure = cell_exposure(time, weights, EDGES)
    if outcome.entry is not None:
        exposure -= cell_exposure(span.scaled(outcome.entry), weights, EDGES)
    rate = np.zeros(len(time)) if outcome.background is None else outcome.background * (span.end - span.start)

    # Rare events, under a tenth per patient and span, are compared with the same shapes at a lower level.
    if 10 * events < exposure.sum():
        hazards = hazards * np.float32(10 * events / exposure.sum())
    total = -(exposure.astype(np.float32) @ hazards).astype(float)

    # An event at a known time adds log(background + hazard).
    rows = np.flatnonzero(outcome.event & (time > 0) & (time <= 1))
    key = _rate_classes(rate[rows]) * CELLS + _cell(time[rows])
    counts, when, background = _pooled(key, weights[rows], time[rows], rate[rows])
    total += counts @ np.log(hazards[_cell(when)] + background[:, None])

    # One in (lower, upper] adds log(1 - exp(-H)), where H is the cumulative hazard between the two.
    if outcome.upper is not None:
        rows = np.flatnonzero(np.isfinite(outcome.upper) & (outcome.upper > span.start) & (time < 1))
        lower, upper = time[rows], span.scaled(outcome.upper[rows])
        key = (_rate_classes(rate[rows]) * CELLS + _cell(lower)) * CELLS + _cell(upper)
        counts, lower, width, background = _pooled(key, weights[rows], lower, upper - lower, rate[rows])
        edges = np.append(EDGES[:-1], np.inf)  # the last cell's hazard goes on
        overlap = np.diff(np.clip(edges - lower[:, None], 0, width[:, None]))
        between = overlap.astype(np.float32) @ hazards + (background * width)[:, None]
        total += counts @ np.log(-np.expm1(-np.maximum(between, 1e-30)))
    return total * min(1.0, MOST_EVENTS / events)


def _latencies(families: list[str], final_hazards: ArrayLike, shapes: ArrayLike) -> Array:
    """Survival at the cells' ends, for every family, shape and cumulative hazard at the end of the span."""
    final, log_time = np.reshape(final_hazards, (-1, 1, 1)), np.reshape(shapes, (-1, 1)) * np.log(EDGES[1:])
    # The factors of 1.3 give each family about the same spread as the Weibull of that shape.
    curves = {
        "weibull": lambda: np.exp(-final * np.exp(log_time)),
        "lognormal": lambda: special.ndtr(special.ndtri_exp(-final) - log_time / 1.3),
        "loglogistic": lambda: 1 / (1 + np.expm1(final) * np.exp(1.3 * log_time)),
        "burr": lambda: 1 / np.sqrt(1 + np.expm1(2 * final) * np.exp(1.3 * log_time)),
    }
    return np.concatenate([curves[name]() for name in families]).reshape(-1, CELLS)


def _mixed(shares: ArrayLike, first: Array, rest: Array) -> Array:
    """Every mixture of a share of patients on a curve of `first` with the others on a curve of `rest`."""
    share = np.reshape(shares, (-1, 1, 1, 1))
    return (share * first[:, None] + (1 - share) * rest).reshape(-1, CELLS)


@cache
def _curves() -> tuple[Array, Array, Array]:
    """The hazards (cells, curves), each curve's prior weight, and whether it reaches a plateau."""
    shapes, cure_rates = np.geomspace(0.35, 8, 12), special.expit(np.linspace(-2.2, 3.3, 12))
    cured = np.ones((1, CELLS))

    def after_early_wave(final_hazards: Array, families: list[str]) -> Array:
        """Some fail almost at once, as after surgery. Both sets have such curves, so that it favours neither."""
        wave = _latencies(["weibull"], [30, 500], [1])
        return _mixed([0.1, 0.3], wave, _latencies(families, final_hazards, [0.8, 1.3, 2, 3.3]))

    # At a cumulative hazard of 4.6, 99% have had the event; at 0.7, half.
    finished = _latencies(["weibull", "lognormal"], np.geomspace(4.6, 60, 9), shapes)
    long_tailed = _latencies(["loglogistic"], np.geomspace(4, 20, 6), shapes)
    two_waves = after_early_wave(np.geomspace(5, 300, 6), ["weibull"])
    levelling = [
        (1.0, _mixed(cure_rates, cured, finished)),
        (0.4, _mixed(cure_rates, cured, long_tailed)),
        (0.03, _mixed(cure_rates[1:9], cured, two_waves)),
    ]

    before_median = _latencies(["weibull", "lognormal"], [0.4, 0.7], shapes)
    fast = _latencies(["weibull"], [4, 8, 16, 40], shapes[2:8])
    slow = _latencies(["weibull"], [1, 2, 4], [1, 3])
    falling = [
        (1.0, _latencies(["weibull", "lognormal", "loglogistic"], np.geomspace(0.02, 12, 36), shapes)),
        (0.15, _latencies(["burr"], np.geomspace(0.3, 4, 20), shapes)),
        (0.2, _mixed(cure_rates[2:10:2], cured, before_median)),
        (0.05, _mixed(np.linspace(0.2, 0.8, 5), slow, fast)),
        (0.05, after_early_wave(np.geomspace(0.1, 5, 14), ["weibull", "lognormal"])),
    ]

    cumulative = -np.log(np.concatenate([curves for _, curves in levelling + falling]))
    hazards = np.maximum(np.diff(cumulative, prepend=0) / WIDTHS, 1e-9)
    prior = np.concatenate(
        [np.full(len(curves), weight / len(curves)) for weight, curves in levelling + falling]
    )
    plateau = np.arange(len(prior)) < sum(len(curves) for _, curves in levelling)
    # Single precision is ample for a choice between two sets, and halves the cost.
    return np.ascontiguousarray(hazards.T, np.float32), prior, plateau


def _ends_steeply(outcome: Outcome, span: Span) -> bool:
    """Whether the hazard in the last sixth of the span is above half the overall rate, at the 1% level.

    No fixed set of curves has every shape. This catches a late wave of events after a flat stretch.
    """
    if outcome.upper is not None or outcome.background is not None:
        return False
    start = span.end - (span.end - span.start) / 6
    late = outcome.take(np.flatnonzero(outcome.time > start))
    events = late.weights @ (late.event & (late.time <= span.end))
    share = person_time(late, start, span.end).sum() / person_time(outcome, span.start, span.end).sum()
    return bool(events > 0 and special.gammainc(events, share * outcome.n_events / 2) < 0.01)


def _chance(outcome: Outcome, span: Span) -> float:
    hazards, prior, plateau = _curves()
    loglikes = _log_likelihoods(outcome, span, hazards)
    posterior = prior * np.exp(np.maximum(loglikes - loglikes.max(), -100))
    return float(posterior[plateau].sum() / posterior.sum())


@dataclass(frozen=True)
class Levelling:
    """The posterior `chance` that survival has levelled off by `end`, after which only a few are followed."""

    chance: float
    end: float

    @classmethod
    def of(cls, outcome: Outcome) -> Levelling:
        outcome = _ungrouped(outcome)
        span = Span.of(outcome)
        if span.end <= span.start or _ends_steeply(outcome, span):
            return cls(0.0, span.end)
        chance = _chance(outcome, span)
        if outcome.background is not None and _CLEARLY_FALLING < chance <= 0.5:
            # Background deaths can hide a late wave, so that none is ever ruled out. If none is seen either,
            # a plateau that is clear by half time stands.
            earlier = _chance(outcome, Span(span.start, (span.start + span.end) / 2))
            if earlier > _CLEARLY_LEVEL:
                chance = earlier
        return cls(chance, span.end)
