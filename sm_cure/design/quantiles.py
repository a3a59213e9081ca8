"""Quantiles under frequency weights."""

from __future__ import annotations

import numpy as np

from sm_cure._types import Array


def quantiles(values: Array, weights: Array, pieces: int) -> Array:
    """Interior quantiles, equal to NumPy's on rows repeated `weights` times."""
    order = np.argsort(values)
    values, reach = values[order], np.cumsum(weights[order] / min(weights.min(), 1))
    position = (reach[-1] - 1) * np.arange(1, pieces) / pieces
    below, above = (
        values[np.minimum(np.searchsorted(reach, np.floor(position) + k, "right"), len(values) - 1)]
        for k in (0, 1)
    )
    return below + (above - below) * (position % 1)
