"""The area under the ROC curve: for an event by some time (Uno et al. 2007), and for ever having one."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from sm_cure._types import Array, Design, Time, Times, Vector
from sm_cure.exceptions import issue
from sm_cure.metrics._follow_up import FollowUp, Status
from sm_cure.metrics._inputs import Inputs, one_time
from sm_cure.metrics._score import Score, by_time, table
from sm_cure.prediction.questions import read_times

FEWEST_CURED = 10
"""With fewer rows followed past the last event, there is no telling how the cured are ranked."""


def auc_score(rows: FollowUp, status: Status, risk: Array, blocks: Sequence[Array] | None = None) -> Score:
    """The weighted share of (case, control) pairs in which the case has the higher risk. A tie counts half.

    With `blocks`, the positions of some rows each, only pairs within a block count; NaN if there are none.
    """
    right, pairs = np.zeros(len(risk)), np.zeros(len(risk))  # each row's sums over its partners
    is_known = status.case + status.control > 0
    for block in [np.flatnonzero(is_known)] if blocks is None else [own[is_known[own]] for own in blocks]:
        case, control, weights = status.case[block], status.control[block], rows.weights[block]
        rank = np.unique(risk[block], return_inverse=True)[1]
        cases, controls = np.bincount(rank, weights * case), np.bincount(rank, weights * control)
        below, above = np.cumsum(controls) - controls / 2, np.cumsum(cases[::-1])[::-1] - cases / 2
        right[block] = case * below[rank] + control * above[rank]
        pairs[block] = case * controls.sum() + control * cases.sum()
    total = rows.weights @ pairs / 2
    if total == 0:
        return Score(np.nan, np.full(len(risk), np.nan))
    estimate = min(float(rows.weights @ right / 2 / total), 1.0)
    return Score(estimate, rows.influence(status, (right - estimate * pairs) / total))


def last_event(rows: FollowUp) -> float:
    return float(rows.time[rows.event][-1])


def followed(rows: FollowUp, status: Status) -> float:
    """The number of controls."""
    return float(rows.weights[status.control > 0].sum())


def has_plateau(rows: FollowUp) -> bool:
    """Whether anyone is known to have outlasted the last event."""
    return not rows.event[rows.step == rows.step[-1]].all()


def auc(
    time: Vector,
    event: Vector,
    risk: Design,
    times: Times,
    *,
    weights: Vector | None = None,
    alpha: float = 0.05,
) -> pd.DataFrame:
    """The time-dependent AUC: the chance that someone with an event by a time has a higher risk than someone without.

    This is the cumulative/dynamic AUC, with the censoring weights of `brier`. Tied risks count half.

    Parameters
    ----------
    time, event, times, weights, alpha
        As in `brier`.
    risk : array_like or DataFrame
        Any numbers that are higher for earlier events: a column per time, or one for all times.

    Returns
    -------
    DataFrame
        `estimate`, `std_err`, `lower` and `upper`, with a row per time.
    """
    given, grid = Inputs(time, event, risk, weights), read_times(times, "times")
    rows = given.follow_up
    scores = (auc_score(rows, rows.status(at), own) for at, own in zip(grid, given.risks(grid)))
    return table(scores, rows.weights, alpha, by_time(grid))


def cure_auc(
    time: Vector,
    event: Vector,
    cure: Design,
    after: Time | None = None,
    *,
    weights: Vector | None = None,
    alpha: float = 0.05,
) -> pd.DataFrame:
    """The AUC for cure status: the chance that someone cured has a higher predicted `cure` than someone who is not.

    Those still event-free at `after` are the cured. Rows that are censored before then are made up for by weights, as
    in `auc`, and not filled in from the model that is being scored. The answer is about cure only if hardly any of
    the uncured last that long, so check the plateau first.

    Parameters
    ----------
    time, event, weights, alpha
        As in `brier`.
    cure : array_like
        The predicted chance of cure, or any numbers that are higher for the cured.
    after : float, optional
        By default, the time of the last event.

    Returns
    -------
    DataFrame
        `estimate`, `std_err`, `lower` and `upper`, in one row that is labelled with `after`.
    """
    given = Inputs(time, event, cure, weights)
    rows, (chance,) = given.follow_up, given.risks(None, "cure")
    if after is None and not has_plateau(rows):
        raise ValueError(
            "The longest time is an event, so nobody is known to be cured. Pass after=, the time from which the "
            "event-free count as cured."
        )
    cutoff = last_event(rows) if after is None else one_time(after, "after")
    status = rows.status(cutoff)
    if (cured := followed(rows, status)) < FEWEST_CURED:
        text = (
            f"The rows followed past time {cutoff:g} number only {cured:g}, and they stand for all the cured. The "
            "standard error is not reliable. Pass an earlier time as after=."
        )
        issue([("FollowUpWarning", text)])
    return table([auc_score(rows, status, -chance)], rows.weights, alpha, by_time([cutoff]))
