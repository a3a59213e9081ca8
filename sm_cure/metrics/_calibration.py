"""Predicted risks beside observed ones."""

from __future__ import annotations

import numpy as np
import pandas as pd

from sm_cure._types import Array, Design, Time, Vector
from sm_cure.design.response import Outcome
from sm_cure.estimation.kaplan_meier import KaplanMeier
from sm_cure.exceptions import count, issue, listing
from sm_cure.inference.intervals import critical
from sm_cure.likelihood.piecewise import ROUNDING
from sm_cure.metrics._follow_up import FollowUp, Status
from sm_cure.metrics._inputs import Inputs, one_time
from sm_cure.metrics._score import Score

COLUMNS = ["n", "events", "predicted", "observed", "std_err", "lower", "upper"]


def ratio_score(rows: FollowUp, status: Status, risk: Array) -> Score:
    """Kaplan-Meier's risk over the mean predicted one."""
    expected = rows.weights @ risk
    with np.errstate(all="ignore"):  # a model may predict no events at all
        ratio = rows.weights @ status.case / expected
        return Score(ratio, (rows.influence(status, status.case) - ratio * risk) / expected, "positive")


def positions_by(codes: Array) -> list[Array]:
    """The positions of the rows that have each code, in order."""
    order = np.argsort(codes, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(codes[order])) + 1)


def _by_quantile(risk: Array, weights: Array, groups: int) -> list[Array]:
    """Equal risks stay together, in the group that holds the middle one of them."""
    level = np.unique(risk, return_inverse=True)[1]
    sizes = np.bincount(level, weights)
    return positions_by(np.floor(groups * (np.cumsum(sizes) - sizes / 2) / sizes.sum())[level])


def _observed(outcome: Outcome, at: float, z: float) -> list[float]:
    """Kaplan-Meier's risk and Greenwood's error, with Wilson's limits for a sample that would have that error."""
    curve, when = KaplanMeier.of(outcome), np.array(at * ROUNDING)
    risk, left = 1 - float(curve.survival(when)), outcome.weights[outcome.time * ROUNDING >= at].sum()
    if risk > 1 - 1e-12:
        risk, variance, size = 1.0, 0.0, outcome.weights[outcome.event].sum()
    elif not left:
        return [np.nan] * 4
    else:
        variance = (1 - risk) ** 2 * float(curve.log_variance(when))
        size = risk * (1 - risk) / variance if risk else left
    centre, reach = risk + z**2 / (2 * size), z * np.sqrt(variance + (z / (2 * size)) ** 2)
    lower, upper = np.clip((centre + np.array([-reach, reach])) / (1 + z**2 / size), [0, risk], [risk, 1])
    return [risk, np.sqrt(variance), lower, upper]


def calibration(
    time: Vector,
    event: Vector,
    risk: Design,
    at: Time,
    groups: int = 10,
    *,
    weights: Vector | None = None,
    alpha: float = 0.05,
) -> pd.DataFrame:
    """Predicted and observed risks at one time, in groups of rising predicted risk. `plots.calibration` draws them.

    Parameters
    ----------
    time, event, weights, alpha
        As in `brier`.
    risk : array_like or DataFrame
        The predicted chance of an event by `at`.
    at : float
    groups : int
        They are of about equal size. Equal risks stay together, so there may be fewer.

    Returns
    -------
    DataFrame
        For each group: its size `n`; its `events` by `at`; its mean `predicted` risk; and the Kaplan-Meier risk,
        `observed`, with that one's `std_err`, `lower` and `upper`.
    """
    given, when, z = Inputs(time, event, risk, weights), one_time(at, "at"), critical(alpha)
    rows, (chance,) = given.follow_up, given.risks(np.array([when]), chances=True)
    is_case, lines = rows.event & (rows.step < rows.steps_to(when)), []
    for members in _by_quantile(chance, rows.weights, count("groups", groups)):
        own = Outcome(rows.time[members], is_case[members], rows.weights[members])
        predicted = np.average(chance[members], weights=own.weights)
        lines.append([own.weights.sum(), own.n_events, predicted, *_observed(own, when, z)])
    found = pd.DataFrame(lines, pd.RangeIndex(1, len(lines) + 1, name="group"), COLUMNS)
    found.attrs["at"] = when
    if len(short := found.index[found["observed"].isna()]):
        text = (
            f"Nobody in group {listing(short)} is followed to time {when:g}, so the observed risk there is unknown. "
            "Use fewer groups, or an earlier time."
        )
        issue([("FollowUpWarning", text)])
    return found
