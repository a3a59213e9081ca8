"""The area under survival curves."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import lru_cache

import numpy as np
from numpy.polynomial import legendre

from sm_cure._types import Array
from sm_cure.likelihood.rows import RowModel
from sm_cure.prediction.linearised import Linearised

Curve = Callable[[Array], Linearised]
_RESOLVED = 2e-5
"""The share of the area that a panel's last Legendre coefficients may have. Gauss's error is about its square."""
NOISE = 1e-12
"""Survival from a late start is a ratio of tiny chances. Rounding hides an area below this share of that start."""
_DEEPEST = 40


def restricted_mean(
    survival: Curve, model: RowModel, breaks: Array, start: float, times: Array
) -> Linearised:
    """The integral of the patients' survival from `start` to each of `times`; 0 for an earlier time."""
    baseline, last = model.baseline, max(times.max(), start)
    marks = np.append(panel_ends(model, start, last), times)
    if baseline.has_density:
        return _under_smooth(
            survival, within([marks, breaks, model.baseline.cuts], start, last), start, times
        )
    if baseline.beyond == "flat" or last <= baseline.tails_from:
        return _under_steps(survival, within([marks, baseline.jump_times], start, last), times)
    tail = max(start, baseline.tails_from)
    steps = _under_steps(survival, within([marks, baseline.jump_times], start, tail), times)
    return steps + _under_smooth(
        survival, within([marks, breaks, baseline.jump_times], tail, last), start, times
    )


def own_restricted_means(
    survival: Curve, model: RowModel, breaks: Array, start: Array, horizon: Array
) -> Linearised:
    """The same from each patient's own `start` to their own `horizon`, which are columns.

    Everyone has the same panels, cut short at those two times, so no patient adds to another's work.
    """
    baseline, stop = model.baseline, np.maximum(horizon, start)
    first, last = start.min(), stop.max()
    marks, smooth_from, areas = panel_ends(model, first, last), first, []
    if not baseline.has_density:
        smooth_from = last if baseline.beyond == "flat" else np.clip(baseline.tails_from, first, last)
        edges = within([marks, baseline.jump_times], first, smooth_from)[None]
        widths = np.diff(np.clip(edges, start, stop))
        areas.append(survival((edges[:, 1:] + edges[:, :-1]) / 2).weighted_sum(widths))
    if baseline.has_density or smooth_from < last:
        edges = np.clip(
            within([marks, breaks, baseline.cuts, baseline.jump_times], smooth_from, last), start, stop
        )
        for found, weights, _ in _resolved(survival, edges, start):
            areas.append(found.weighted_sum(weights.reshape(len(stop), -1)))
    return sum(areas[1:], areas[0])


def panel_ends(model: RowModel, start: float, last: float) -> Array:
    """Times at which a panel must end. Far out, they grow by a constant factor."""
    unit = model.baseline.unit
    far = unit * 16.0 ** np.arange(1, np.log(max(last / unit, 1)) / np.log(16) + 1)
    return np.append([start, last, model.threshold], far)


def within(marks: list[Array], start: float, stop: float) -> Array:
    """The edges of the panels from `start` to `stop`. There is always one panel, though it may have no width."""
    edges = np.unique(np.clip(np.concatenate(marks), start, stop))
    return edges if len(edges) > 1 else np.repeat(edges, 2)


def _under_steps(survival: Curve, edges: Array, times: Array) -> Linearised:
    widths = np.diff(edges)[:, None] * (edges[1:, None] <= times)
    return survival((edges[None, 1:] + edges[None, :-1]) / 2) @ widths


@lru_cache
def gauss_rule(size: int) -> tuple[Array, Array, Array]:
    """Nodes and weights on (-1, 1), and the matrix that turns values there into the last two coefficients."""
    nodes, weights = legendre.leggauss(size)
    return (
        nodes,
        weights,
        (legendre.legvander(nodes, size - 1) * weights[:, None] * (np.arange(size) + 0.5))[:, -2:],
    )


def _under_smooth(survival: Curve, edges: Array, start: float, times: Array) -> Linearised:
    areas = []
    for found, weights, panel in _resolved(survival, edges[None], np.full((1, 1), start)):
        counted = edges[1:][panel, None] <= times
        areas.append(found @ (weights[0, ..., None] * counted[:, None]).reshape(weights.size, -1))
    return sum(areas[1:], areas[0])


def _resolved(survival: Curve, edges: Array, start: Array) -> Iterator[tuple[Linearised, Array, Array]]:
    """Gauss-Legendre panels, halved until every patient's curve is resolved.

    The variable is the cube root of time, in which a curve that starts as 1 - t**shape is smooth enough at 0.
    `edges` and `start` have one row, or one per patient. Each round gives the curves at its nodes; the weights by
    row, panel and node, which are 0 in a panel that is to be halved; and the first round's panel that each lies in.
    """
    low, high, panel = np.cbrt(edges[:, :-1]), np.cbrt(edges[:, 1:]), np.arange(edges.shape[1] - 1)
    scale = None
    for depth in range(_DEEPEST + 1):
        nodes, weights, to_last = gauss_rule(int(np.clip(48 // len(panel), 10, 24)))
        half = (high - low)[..., None] / 2
        root = low[..., None] + half * (nodes + 1)
        found, stretch = survival((root**3).reshape(len(root), -1)), 3 * root**2 * half
        curves = found.value.reshape(-1, *root.shape[1:])
        if scale is None:  # each patient's area up to the end of each panel
            scale = np.cumsum((curves * stretch) @ weights, axis=1)
        rough = abs((curves * stretch) @ to_last).sum(axis=2) > _RESOLVED * scale[:, panel] + NOISE * start
        # A curve can fall from 1 before the first node sees it.
        rough |= (start > 0) & (low == np.cbrt(start)) & (curves[..., 0] < 0.9)
        again = rough.any(axis=0) & (depth < _DEEPEST)
        yield found, stretch * weights * ~again[:, None], panel
        if not again.any():
            return
        low, high, panel = low[:, again], high[:, again], np.repeat(panel[again], 2)
        middle = (low + high) / 2
        low, high = (np.dstack(ends).reshape(len(low), -1) for ends in ((low, middle), (middle, high)))
