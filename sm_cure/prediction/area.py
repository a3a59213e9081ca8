"""The area under survival curves."""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache

import numpy as np
from numpy.polynomial import legendre

from sm_cure._types import Array
from sm_cure.likelihood.rows import RowModel
from sm_cure.prediction.linearised import Linearised

Curve = Callable[[Array], Linearised]
_RESOLVED = 2e-5
"""The share of the area that a panel's last Legendre coefficients may have. Gauss's error is about its square."""
_DEEPEST = 40


def restricted_mean(
    survival: Curve, model: RowModel, breaks: Array, start: float, times: Array
) -> Linearised:
    """The integral of the patients' survival from `start` to each of `times`; 0 for an earlier time."""
    cox, unit, last = model.cox, model.baseline.unit, max(times.max(), start)
    far = unit * 16.0 ** np.arange(1, np.log(max(last / unit, 1)) / np.log(16) + 1)
    marks = np.concatenate([[start, last, model.threshold], times, far])
    if cox is None:
        return _under_smooth(
            survival, _within([marks, breaks, model.baseline.cuts], start, last), start, times
        )
    if not cox.exponential_tail or last <= cox.times[-1]:
        return _under_steps(survival, _within([marks, cox.times], start, last), times)
    tail = max(start, cox.times[-1])
    steps = _under_steps(survival, _within([marks, cox.times], start, tail), times)
    return steps + _under_smooth(survival, _within([marks], tail, last), start, times)


def _within(marks: list[Array], start: float, stop: float) -> Array:
    """The edges of the panels from `start` to `stop`. There is always one panel, though it may have no width."""
    edges = np.unique(np.clip(np.concatenate(marks), start, stop))
    return edges if len(edges) > 1 else np.repeat(edges, 2)


def _under_steps(survival: Curve, edges: Array, times: Array) -> Linearised:
    widths = np.diff(edges)[:, None] * (edges[1:, None] <= times)
    return survival((edges[None, 1:] + edges[None, :-1]) / 2) @ widths


@lru_cache
def _gauss(size: int) -> tuple[Array, Array, Array]:
    """Nodes and weights on (-1, 1), and the matrix that turns values there into the last two coefficients."""
    nodes, weights = legendre.leggauss(size)
    return (
        nodes,
        weights,
        (legendre.legvander(nodes, size - 1) * weights[:, None] * (np.arange(size) + 0.5))[:, -2:],
    )


def _under_smooth(survival: Curve, edges: Array, start: float, times: Array) -> Linearised:
    """Gauss-Legendre panels, halved until every patient's curve is resolved.

    The variable is the cube root of time, in which a curve that starts as 1 - t**shape is smooth enough at 0.
    """
    low, high, ends = np.cbrt(edges[:-1]), np.cbrt(edges[1:]), edges[1:]
    total, scale = None, None
    for depth in range(_DEEPEST + 1):
        nodes, weights, to_last = _gauss(int(np.clip(48 // len(low), 10, 24)))
        half = (high - low)[:, None] / 2
        root = low[:, None] + half * (nodes + 1)
        found, stretch = survival((root**3).reshape(1, -1)), 3 * root**2 * half
        curves = found.value.reshape(-1, *root.shape)
        if scale is None:  # each patient's area up to the end of each panel
            scale = np.cumsum((curves * stretch) @ weights, axis=1)
        rough = abs((curves * stretch) @ to_last).sum(axis=2) > _RESOLVED * scale
        if start > 0 and low[0] == np.cbrt(start):  # a curve can fall from 1 before the first node sees it
            rough[:, 0] |= curves[:, 0, 0] < 0.9
        again = rough.any(axis=0) & (depth < _DEEPEST)
        counted = (ends[:, None] <= times) & ~again[:, None]
        area = found @ ((stretch * weights)[..., None] * counted[:, None]).reshape(root.size, -1)
        total = area if total is None else total + area
        if not again.any():
            break
        middle = (low + high)[again] / 2
        low, high = (
            np.column_stack([low[again], middle]).ravel(),
            np.column_stack([middle, high[again]]).ravel(),
        )
        ends, scale = np.repeat(ends[again], 2), np.repeat(scale[:, again], 2, axis=1)
    assert total is not None
    return total
