"""Concordance: Harrell et al. (1982), and Uno et al. (2011)."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from sm_cure._types import Array, Design, Time, Vector
from sm_cure.metrics._follow_up import FollowUp, tail_sums
from sm_cure.metrics._inputs import Inputs, one_time
from sm_cure.metrics._inversions import inversion_sums
from sm_cure.metrics._score import Score, table

KINDS = ["harrell", "uno"]


def _runs(fresh: Array) -> tuple[Array, Array]:
    """Where each row's run starts, and where the next one does. `fresh` marks the starts."""
    edges, run = np.append(np.flatnonzero(fresh), len(fresh)), np.cumsum(fresh) - 1
    return edges[run], edges[run + 1]


def _partners(turn: Array, weights: Array, pair_weights: Array, groups: Array | None = None) -> Array:
    """Each row's weighted number of comparable partners in its own group. Rows are sorted by group, then turn."""
    fresh = np.diff(turn, prepend=-1) != 0
    if groups is None:
        group_start, group_end = np.zeros(1, int), np.full(1, len(turn))
    else:
        opens = np.diff(groups, prepend=-1) != 0
        (group_start, group_end), fresh = _runs(opens), fresh | opens
    (start, end), later = _runs(fresh), tail_sums(weights)
    found = pair_weights * (later[end] - later[group_end])
    for own, sums in zip(pair_weights, found):
        earlier = np.append(0, np.cumsum(own * weights))
        sums += earlier[start] - earlier[group_start]
    return found


def _pair_sums(turn: Array, risk: Array, weights: Array, pair_weights: Array) -> tuple[Array, Array]:
    """Each row's weighted numbers of concordant and of comparable partners: two arrays like `pair_weights`.

    A pair is comparable if the turns differ, and has the `pair_weights` of its earlier row.
    """
    size, level = len(risk), np.unique(risk, return_inverse=True)[1]
    # With ties in either order broken by the other, the inversions are the strictly concordant pairs.
    order = np.argsort(turn * size + level, kind="stable")
    turn, level, weights, pair_weights = (
        turn[order],
        level[order],
        weights[order],
        pair_weights.take(order, 1),
    )
    by_risk, rank = np.argsort(level * size + np.arange(size)), np.empty(size, int)
    rank[by_risk] = np.arange(size)
    later, earlier = inversion_sums(rank, weights, pair_weights * weights)
    right = pair_weights * later + earlier
    tied = by_risk[(np.bincount(level) > 1)[level[by_risk]]]
    right[:, tied] += _partners(turn[tied], weights[tied], pair_weights[:, tied], level[tied]) / 2
    back = np.empty(size, int)
    back[order] = np.arange(size)
    return right.take(back, 1), _partners(turn, weights, pair_weights).take(back, 1)


def concordance_scores(
    rows: FollowUp, risk: Array, until: float | None, blocks: Sequence[Array] | None = None
) -> list[Score]:
    """Harrell's and Uno's, as in `auc_score`. As in R's survival, the influence takes Uno's weights as known."""
    counts = rows.event if until is None else rows.event & (rows.step < rows.steps_to(until))
    pair_weights = np.stack([1.0 * counts, counts * rows.inverse_chance[rows.step] ** 2])
    turn = 2 * rows.step + ~rows.event  # censoring at an event's time comes after it
    if blocks is None:
        right, pairs = _pair_sums(turn, risk, rows.weights, pair_weights)
    else:
        right, pairs = np.zeros_like(pair_weights), np.zeros_like(pair_weights)
        for block in blocks:
            right[:, block], pairs[:, block] = _pair_sums(
                turn[block], risk[block], rows.weights[block], pair_weights[:, block]
            )
    if not pairs.any():
        return [Score(np.nan, np.full(len(risk), np.nan))] * 2
    totals = pairs @ rows.weights / 2
    estimates = np.clip(right @ rows.weights / 2 / totals, 0, 1)
    influences = (right - estimates[:, None] * pairs) / totals[:, None]
    return [Score(float(each), own, corrected=False) for each, own in zip(estimates, influences)]


def concordance(
    time: Vector,
    event: Vector,
    risk: Design,
    until: Time | None = None,
    *,
    weights: Vector | None = None,
    alpha: float = 0.05,
) -> pd.DataFrame:
    """The concordance index: how often, of two rows, the one with the earlier event has the higher risk.

    Harrell's counts every pair whose order is known, and so depends on how much censoring there is. Uno's weights each
    pair by 1 / G^2, where G is the chance of being uncensored just before its first event. Tied risks count half, and
    two events at the same time are not compared.

    Parameters
    ----------
    time, event, weights, alpha
        As in `brier`.
    risk : array_like
        One number for each row, higher for earlier events.
    until : float, optional
        Count only pairs whose first event is by this time. That steadies Uno's if few are followed to the end.

    Returns
    -------
    DataFrame
        `estimate`, `std_err`, `lower` and `upper`, in the rows "harrell" and "uno".
    """
    given = Inputs(time, event, risk, weights)
    rows, (own,) = given.follow_up, given.risks(None)
    scores = concordance_scores(rows, own, None if until is None else one_time(until, "until"))
    if np.isnan(scores[0].estimate):
        raise ValueError("No pair of rows can be compared: nobody is known to have outlasted an event.")
    return table(scores, rows.weights, alpha, pd.Index(KINDS, name="concordance"))
