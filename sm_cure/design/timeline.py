"""Covariates that change over time."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from sm_cure._types import Array, Arrays
from sm_cure.design.predictors import Predictor, build


@dataclass(frozen=True)
class Timeline:
    """Subjects' covariates as functions of time.

    A value recorded at time s holds just after s, up to and including the time of the next one.
    """

    subjects: pd.DataFrame
    time: str
    predictors: list[Predictor]
    changes: pd.DataFrame
    owner: Array
    moving: bool

    def frame_at(self, owner: Array, time: Array, freeze: float = np.inf) -> pd.DataFrame:
        """The covariates at the given moments. Terms in time itself stop moving at `freeze`."""
        frame = self.subjects.iloc[owner].copy()
        if len(self.changes):
            # Whole-number keys, sorted by subject and then time, allow one search for all subjects.
            marks, rank = np.unique(self.changes[self.time], return_inverse=True)
            width = len(marks) + 1
            row = np.searchsorted(self.owner * width + rank, owner * width + np.searchsorted(marks, time)) - 1
            row = np.maximum(row, np.searchsorted(self.owner, owner))
            for name in self.changes:
                frame[name] = self.changes[name].array[row]
        frame[self.time] = np.minimum(time, freeze)
        return frame

    def arrays(self, owner: Array, time: Array, freeze: float = np.inf) -> Arrays:
        return build(self.predictors, self.frame_at(owner, time, freeze))
