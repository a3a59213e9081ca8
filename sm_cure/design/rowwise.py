"""Expressions whose value in one row depends on the others, such as `x - x.mean()` or `other_table.x`.

Designs are built on sorted, resampled and new rows, where such an expression would quietly change.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd

from sm_cure._types import Array
from sm_cure.design import formula

ROW = "(row)"
"""A hidden column of the fitted rows: each one's position in the table that the designs were learnt from."""


def numbered(frame: pd.DataFrame) -> pd.DataFrame:
    frame = frame.copy(deep=False)
    frame[ROW] = np.arange(len(frame))
    return frame


def _probes(code: str, frame: pd.DataFrame) -> Iterator[Array]:
    """Small sets of rows whose order and summaries differ as much as possible from the whole table's."""
    yield np.array([len(frame) - 1, len(frame) // 3])
    for name in formula.columns_in(code, frame.columns):
        values = frame[name].cat.codes if frame[name].dtype == "category" else frame[name]
        gaps = frame[name].isna().to_numpy()
        order = np.flatnonzero(~gaps)[np.argsort(values.to_numpy()[~gaps])]
        for size in {1, min(len(order) // 10 + 1, 200)}:
            yield from (np.append(end, np.flatnonzero(gaps)[:3]) for end in (order[:size], order[-size:]))


class Expression:
    """Evaluates `function` on any rows if it works row by row, and otherwise keeps its values on `frame`."""

    def __init__(self, code: str, function: Callable[[pd.DataFrame], Array], frame: pd.DataFrame) -> None:
        self.code, self.function, self.kept = code, function, None
        if code in frame:
            return
        values = function(frame)
        if not all(self._agrees(frame, values, rows) for rows in _probes(code, frame)):
            if ROW not in frame or not np.array_equal(frame[ROW], np.arange(len(frame))):
                raise self._refusal("for missing or time-varying values")
            self.kept = values

    def _agrees(self, frame: pd.DataFrame, values: Array, rows: Array) -> bool:
        try:
            return np.allclose(self.function(frame.iloc[rows]), values[rows], 1e-9, 0, equal_nan=True)
        except ValueError:
            return False

    def _refusal(self, where: str) -> ValueError:
        return ValueError(
            f"{self.code} depends on the whole table, or on another one, so it cannot be evaluated {where}. "
            "Store it as a column, or use center(x) or standardize(x), which remember the fitted rows."
        )

    def __call__(self, frame: pd.DataFrame) -> Array:
        if self.kept is None:
            return self.function(frame)
        if ROW not in frame:
            raise self._refusal("for new rows")
        return self.kept[frame[ROW].to_numpy()]
