"""Counts of patients, for tables and for the numbers under a survival plot. A row of weight w counts w times."""

from __future__ import annotations

import numpy as np

from sm_cure._types import Array
from sm_cure.design.study import Study
from sm_cure.likelihood.piecewise import ROUNDING


def patients_and_events(study: Study, rows: Array) -> tuple[float, float]:
    """The numbers among the fitted rows that `rows` marks. A person with several of them counts once."""
    outcome = study.outcome.take(rows)
    if study.people is None:
        return float(outcome.weights.sum()), outcome.n_events
    once = np.unique(study.people.codes[rows], return_index=True)[1]
    return float(outcome.weights[once].sum()), outcome.n_events


def numbers_at_risk(study: Study, rows: Array, times: Array) -> Array:
    """How many of the marked rows are at risk at each time: in (entry, time], or from 0 on if they enter then."""
    outcome = study.outcome.take(rows)
    entry = outcome.starts()
    entered, left = np.where(entry > 0, entry * ROUNDING, -1), outcome.time * ROUNDING
    return np.array([outcome.weights[(entered < time) & (time <= left)].sum() for time in times])


def censoring_times(study: Study, rows: Array) -> Array:
    """The distinct times at which follow-up ends without an event, among the marked rows."""
    censored = ~study.outcome.event
    if study.people is not None:
        censored &= np.isin(np.arange(len(censored)), study.people.last)
    return np.unique(study.outcome.time[rows][censored[rows]])


def count_text(number: float) -> str:
    """Weights can make a count fractional."""
    return f"{number:.1f}".removesuffix(".0")
