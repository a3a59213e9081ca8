"""All the scores of some predictions, in one table."""

from __future__ import annotations

import numpy as np
import pandas as pd

from sm_cure._types import Array
from sm_cure.exceptions import issue
from sm_cure.inference.intervals import COLUMNS
from sm_cure.metrics._auc import FEWEST_CURED, auc_score, followed, has_plateau, last_event
from sm_cure.metrics._brier import average_score, brier_score, gain_score, trapezoid_shares
from sm_cure.metrics._calibration import positions_by, ratio_score
from sm_cure.metrics._concordance import KINDS, concordance_scores
from sm_cure.metrics._follow_up import FollowUp
from sm_cure.metrics._score import Score

_ORDER = ["brier", "ipa", "auc", "observed_to_expected", "integrated_brier", *KINDS, "cure_auc"]


def report(
    rows: FollowUp,
    times: Array,
    risks: Array,
    cure: Array | None,
    alpha: float,
    clusters: Array | None = None,
    folds: Array | None = None,
) -> pd.DataFrame:
    """The table of `evaluate`. `times` increase, and the arrays are in the order that `rows` was given in.

    Rows of different `folds` were predicted by different fits, so they are not ranked against each other.
    """
    blocks = None if folds is None else positions_by(folds[rows.order])
    if clusters is not None:
        labels, clusters = np.unique(clusters[rows.order], return_inverse=True)
        clusters = clusters if len(labels) > 1 else None  # the scores are then about that one cluster
    lines: dict[tuple[str, float], list[float]] = {}

    def add(name: str, time: float, score: Score) -> Score:
        lines[name, float(time)] = score.row(rows.weights, alpha, clusters)
        return score

    def add_at(time: float, risk: Array) -> Score:
        status = rows.status(time)
        brier = add("brier", time, brier_score(rows, status, risk))
        add("ipa", time, gain_score(rows, status, brier))
        add("auc", time, auc_score(rows, status, risk, blocks))
        add("observed_to_expected", time, ratio_score(rows, status, risk))
        return brier

    briers = (add_at(time, risk[rows.order]) for time, risk in zip(times, risks.T))
    if len(times) > 1:
        add("integrated_brier", times[-1], average_score(briers, trapezoid_shares(times)))
    else:
        next(briers)
    for kind, score in zip(KINDS, concordance_scores(rows, risks[rows.order, -1], times[-1], blocks)):
        add(kind, times[-1], score)
    if cure is not None and has_plateau(rows):
        status = rows.status(last_event(rows))
        if followed(rows, status) >= FEWEST_CURED:
            add("cure_auc", last_event(rows), auc_score(rows, status, -cure[rows.order], blocks))
    if any(np.isnan(line[0]) for line in lines.values()):
        text = "Some scores are missing, because no fold holds both a case and a control. Use fewer folds."
        issue([("UserWarning", text)])
    keys = sorted(lines, key=lambda key: _ORDER.index(key[0]))
    return pd.DataFrame(
        [lines[key] for key in keys], pd.MultiIndex.from_tuples(keys, names=["score", "time"]), COLUMNS
    )
