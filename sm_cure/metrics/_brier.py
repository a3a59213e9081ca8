"""The Brier score (Graf et al. 1999), its integral, and its gain over Kaplan-Meier (Kattan and Gerds 2018)."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import pandas as pd

from sm_cure._types import Array, Design, Numbers, Times, Vector
from sm_cure.inference.intervals import COLUMNS
from sm_cure.metrics._follow_up import FollowUp, Status
from sm_cure.metrics._inputs import Inputs
from sm_cure.metrics._score import Score, by_time, table
from sm_cure.prediction.questions import read_times


def brier_score(rows: FollowUp, status: Status, risk: Numbers) -> Score:
    """The mean of (had the event - risk)^2 / G over the cases and controls."""
    terms = (status.case * (1 - risk) ** 2 + status.control * risk**2) / rows.total
    estimate = float(rows.weights @ terms)
    return Score(estimate, rows.influence(status, terms) - estimate / rows.total)


def gain_score(rows: FollowUp, status: Status, own: Score) -> Score:
    """The weighted share of cases is Kaplan-Meier's risk. It is the best constant, so its own error drops out."""
    null = brier_score(rows, status, rows.weights @ status.case / rows.total)
    ratio = own.estimate / null.estimate
    return Score(1 - ratio, (ratio * null.influence - own.influence) / null.estimate, "gain")


def trapezoid_shares(times: Array) -> Array:
    """Each time's weight in the average from the first to the last."""
    if np.ptp(times) == 0:
        raise ValueError("The integrated Brier score needs at least two different times.")
    order, shares = np.argsort(times), np.empty(len(times))
    gaps = np.diff(times[order]) / np.ptp(times)
    shares[order] = (np.append(gaps, 0) + np.append(0, gaps)) / 2
    return shares


def average_score(scores: Iterable[Score], shares: Array) -> Score:
    estimate, influence = 0.0, np.zeros(1)
    for score, share in zip(scores, shares):
        estimate, influence = estimate + share * score.estimate, influence + share * score.influence
    return Score(estimate, influence)


def _read(
    time: Vector, event: Vector, risk: Design, times: Times, weights: Vector | None
) -> tuple[FollowUp, Array, Iterable[tuple[Status, Array]]]:
    given, grid = Inputs(time, event, risk, weights), read_times(times, "times")
    return given.follow_up, grid, zip(map(given.follow_up.status, grid), given.risks(grid, chances=True))


def brier(
    time: Vector,
    event: Vector,
    risk: Design,
    times: Times,
    *,
    weights: Vector | None = None,
    alpha: float = 0.05,
) -> pd.DataFrame:
    """The Brier score: the mean squared error of the risks at each time. Lower is better.

    Rows whose status is known are weighted by the inverse of their Kaplan-Meier chance of staying uncensored. The
    standard errors allow for that chance being estimated.

    Parameters
    ----------
    time, event : array_like
        Each row's follow-up, and whether it ended in the event (1) or in censoring (0). Series and DataFrames are
        matched to each other by their index, and arrays by position.
    risk : array_like or DataFrame
        The predicted chance of an event by each time, with a column per time. Columns that are labelled with times
        are matched by those labels.
    times : array_like
        Each must lie within follow-up, and no earlier than the first event.
    weights : array_like, optional
        Frequencies.
    alpha : float
        The intervals have level 1 - alpha.

    Returns
    -------
    DataFrame
        `estimate`, `std_err`, `lower` and `upper`, with a row per time.
    """
    rows, grid, each = _read(time, event, risk, times, weights)
    return table((brier_score(rows, *own) for own in each), rows.weights, alpha, by_time(grid))


def ipa(
    time: Vector,
    event: Vector,
    risk: Design,
    times: Times,
    *,
    weights: Vector | None = None,
    alpha: float = 0.05,
) -> pd.DataFrame:
    """The index of prediction accuracy: 1 - Brier score / that of these rows' own Kaplan-Meier curve.

    It is 1 for perfect predictions, and below 0 for those that do worse than one risk for everyone.

    Parameters
    ----------
    time, event, risk, times, weights, alpha
        As in `brier`.

    Returns
    -------
    DataFrame
        `estimate`, `std_err`, `lower` and `upper`, with a row per time.
    """
    rows, grid, each = _read(time, event, risk, times, weights)
    scores = (gain_score(rows, status, brier_score(rows, status, own)) for status, own in each)
    return table(scores, rows.weights, alpha, by_time(grid))


def integrated_brier(
    time: Vector,
    event: Vector,
    risk: Design,
    times: Times,
    *,
    weights: Vector | None = None,
    alpha: float = 0.05,
) -> pd.Series:
    """The average Brier score from the first of `times` to the last, by the trapezoid rule.

    Parameters
    ----------
    time, event, risk, times, weights, alpha
        As in `brier`. There must be at least two times.

    Returns
    -------
    Series
        `estimate`, `std_err`, `lower` and `upper`.
    """
    rows, grid, each = _read(time, event, risk, times, weights)
    score = average_score((brier_score(rows, *own) for own in each), trapezoid_shares(grid))
    return pd.Series(score.row(rows.weights, alpha), COLUMNS, name="integrated_brier")
