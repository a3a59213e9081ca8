"""A score with each row's influence on it, and the standard error and interval that follow."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from sm_cure._types import Array
from sm_cure.inference import intervals


@dataclass(frozen=True)
class Score:
    """An estimate, and its derivative in each row's weight.

    Attributes
    ----------
    scale : str
        Where its interval is symmetric: one of `intervals.SCALES`, or "gain" for one minus a positive ratio.
    corrected : bool
        Its variance has the factor n / (n - 1).
    """

    estimate: float
    influence: Array
    scale: str = "chance"
    corrected: bool = True

    def row(self, weights: Array, alpha: float, clusters: Array | None = None) -> list[float]:
        """The estimate, its infinitesimal-jackknife error and its limits. `clusters` are numbered from 0."""
        if clusters is None:
            units, variance = weights.sum(), weights @ self.influence**2
        else:
            sums = np.bincount(clusters, weights * self.influence)
            units, variance = len(sums), sums @ sums
            alpha = intervals.normal_alpha(alpha, units - 1)
        if self.corrected or clusters is not None:
            variance *= units / (units - 1)
        estimate, std_err = np.float64(self.estimate), np.sqrt(variance)
        if self.scale == "gain":
            low, high = intervals.wald(1 - estimate, std_err, "positive", alpha)
            return [float(value) for value in (estimate, std_err, 1 - high, 1 - low)]
        limits = intervals.wald(estimate, std_err, self.scale, alpha)
        return [float(value) for value in (estimate, std_err, *limits)]


def table(scores: Iterable[Score], weights: Array, alpha: float, index: pd.Index) -> pd.DataFrame:
    return pd.DataFrame([score.row(weights, alpha) for score in scores], index, intervals.COLUMNS)


def by_time(times: Iterable[float]) -> pd.Index:
    return pd.Index(times, name="time")
