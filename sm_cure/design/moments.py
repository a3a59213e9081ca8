"""Centres and spreads in which a row counts as often as its weight says.

Fitting standardises without weights, which changes no estimate. A default prior is a statement about these.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from sm_cure._types import Array
from sm_cure.design.frames import WEIGHTS
from sm_cure.design.incomplete import Column
from sm_cure.design.matrices import Matrix
from sm_cure.design.predictors import Predictor


@dataclass(frozen=True)
class Moments:
    """A centre and a scale for each column of a design."""

    centre: Array
    scale: Array


def _weights(frame: pd.DataFrame) -> Array:
    return frame[WEIGHTS].to_numpy(float) if WEIGHTS in frame else np.ones(len(frame))


def _centre_and_scale(values: Array, weights: Array, centred: bool) -> tuple[float, float]:
    low, high = values.min(), values.max()
    centre, rounding = np.average(values, weights=weights) if centred else 0.0, 1e-12 * (high - low)
    two_valued = high > low and np.minimum(values - low, high - values).max() <= rounding
    if two_valued and (centred or abs(low) <= rounding):
        return centre, high - low
    return centre, np.sqrt(np.average((values - centre) ** 2, weights=weights))


def column_moments(matrix: Matrix, centred: bool) -> Moments:
    """Each column's mean, if `centred`, and its spread about that: its range, if it is two-valued.

    Columns that make up the constant are not centred.
    """
    # Among the rows that have x, observed(x) is constant. So a design with such terms uses every row that it can.
    indicators = [code for code in matrix.codes if "observed(" in code]
    rows = matrix.frame if indicators else matrix.complete_rows(matrix.frame)
    rows = rows.reset_index(drop=True)
    values, weights = (
        matrix.build(matrix.filled(rows)) * matrix.scale + matrix.centre,
        _weights(rows),
    )
    found = np.zeros((2, len(matrix.names)))
    for term, columns in matrix.terms.items():
        known = matrix.namespace.complete_rows(
            rows, [code for code in matrix.term_codes[term] if code not in indicators]
        ).index
        for at in columns:
            found[:, at] = _centre_and_scale(
                values[known, at], weights[known], centred and not matrix.constant[at]
            )
    return Moments(*found)


def mean_offset(predictor: Predictor) -> float:
    """The mean of the sum of a predictor's offsets."""
    total = 0.0
    for offset in predictor.offsets:
        total += np.average(offset.numbers(offset.frame), weights=_weights(offset.frame))
    return float(total)


def weighted_column(column: Column, frame: pd.DataFrame) -> Column:
    """A modelled column with the weighted mean and SD of its observed values, if it is continuous."""
    if not column.continuous:
        return column
    seen = frame[frame[column.name].notna().to_numpy()]
    values, weights = column.location + column.spread * column.working(seen), _weights(seen)
    mean = np.average(values, weights=weights)
    return replace(column, location=mean, spread=np.sqrt(np.average((values - mean) ** 2, weights=weights)))
