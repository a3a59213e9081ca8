"""One survival curve for a whole population."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from sm_cure._types import Array
from sm_cure.design import frames
from sm_cure.design.study import Study
from sm_cure.design.table import column
from sm_cure.integration.objective import Point
from sm_cure.results.completion import Completion
from sm_cure.results.patients import STEP, Patients, difference, every_jump_gradient, mixed


def read_weights(study: Study, frame: pd.DataFrame, weights: Any, fitted: bool) -> Array:
    if isinstance(weights, str):
        weights = study.table.per_row(weights, "weights") if fitted else column(frame, weights, "weights")
    if weights is None:
        weights = study.outcome.weights if fitted else np.ones(len(frame))
    weights = frames.numbers(frames.aligned(weights, frame, "weights"), "weights", frame.index)
    if not ((weights >= 0).all() and 0 < weights.sum() < np.inf):
        raise ValueError("weights must be finite, not negative and not all 0.")
    return weights


def distinct(frame: pd.DataFrame, weights: Array, used: Collection[str]) -> tuple[pd.DataFrame, Array]:
    """Patients who are alike need one curve between them."""
    columns = frames.select(frame, [name for name in frame if name in used])
    codes = [np.zeros(len(frame), int), *(pd.factorize(columns[name])[0] for name in columns)]
    _, first, alike = np.unique(np.column_stack(codes), axis=0, return_index=True, return_inverse=True)
    return frame.iloc[first], np.bincount(alike.ravel(), weights)


def label(setting: Mapping[str, Any]) -> pd.Index:
    if not setting:
        return pd.Index(["average"])
    index = pd.MultiIndex.from_tuples([tuple(setting.values())], names=list(setting))
    return index.get_level_values(0) if len(setting) == 1 else index


class Average(Patients):
    """The weighted mean of many patients' survival.

    With a `completion`, the patients are its rows, and `weights` belong to the rows that they complete.
    """

    def __init__(
        self, patients: Patients, weights: Array, centre: Point, completion: Completion | None
    ) -> None:
        self.patients, self.centre, self.completion = patients, centre, completion
        self.weights = (weights if completion is None else weights[completion.row]) / weights.sum()
        self.model, self.size, self.nodes = patients.model, 1, patients.size * patients.nodes
        self.has_density, self.breaks = patients.has_density, patients.breaks
        self._latest = np.zeros(0), self.weights

    def _shares(self, x: Array) -> Array:
        if self.completion is not None and not np.array_equal(x, self._latest[0]):
            # The jumps stay at the centre; `_through_gaps` adds their part of the gradient.
            self._latest = x.copy(), self.weights * self.completion.weights(Point(x, self.centre.jumps))
        return self._latest[1]

    def _log_curve(self, point: Point, times: Array, density: bool) -> Array:
        log_shares = np.log(self._shares(point.x))[:, None]
        return mixed(self.patients.log_curve(point, times, density)[None], log_shares)

    def _sparse_gradient(self, point: Point, times: Array, density: bool) -> sparse.csr_array:
        if self.model.cox is None:
            return super()._sparse_gradient(point, times, density)
        if not self.patients.has_density:
            return every_jump_gradient(self, point, times)
        direct = super()._sparse_gradient(point, times, density)
        if self.completion is None or self.completion.times is None:
            return direct
        return direct + self._through_gaps(self.completion, point, times)

    def _through_gaps(self, completion: Completion, point: Point, times: Array) -> sparse.csr_array:
        """A fitted row's outcome tells of its gaps through the baseline at its own time."""
        cox = self.model.cox
        assert cox is not None and point.jumps is not None and completion.times is not None
        up, down = (completion.weights(Point(point.x, point.jumps * (1 + s))) for s in (STEP, -STEP))
        position = cox.position(completion.times)
        slope = self.weights * difference(up, down) / np.append(np.inf, np.cumsum(point.jumps))[position]
        by_step = sparse.csr_array(
            (slope, (np.maximum(position - 1, 0), np.arange(len(slope)))), (len(cox.times), len(slope))
        )
        pieces = []
        for some in np.array_split(times, -(-times.size // max(1, 400_000 // len(slope))), axis=1):
            relative = np.exp(self.patients.log_curve(point, some) - self.log_curve(point, some))
            pieces.append(sparse.csr_array((by_step @ np.nan_to_num(relative)).T))
        return sparse.vstack(pieces, format="csr")
