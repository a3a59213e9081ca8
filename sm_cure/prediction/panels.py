"""The integral of a patient's relative survival R times a weight w, such as their expected survival.

R is smooth and depends on the parameters. w depends on none, but bends at each patient's own birthdays. So R is
replaced by its interpolating polynomial on panels that everyone shares, and each patient's w is integrated against
that, stretch by stretch (product integration):

    integral of w R  =  sum over the nodes k of W_k R(t_k),    W_k = integral of w L_k,

where L_k is Lagrange's polynomial. As in `area.py`, the variable is the cube root of time.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from sm_cure._types import Array
from sm_cure.design.life.backgrounds import Background
from sm_cure.likelihood.rows import RowModel
from sm_cure.prediction.area import NOISE, gauss_rule, panel_ends, within

_RESOLVED, _ROUGHLY, _MANY = 2e-7, 2e-5, 64
"""The share of the area that a panel's last Legendre coefficients may have; and that once so many are rough."""
_DEEPEST = 40
_PARTS, _STRETCH_NODES = 4, 5
"""A panel has at least so many stretches, each with so many Gauss nodes."""


@lru_cache
def _from_powers(size: int) -> Array:
    """The matrix that turns the integrals of 1, x, x**2, ... into those of Lagrange's polynomials."""
    return np.linalg.inv(np.vander(gauss_rule(size)[0], increasing=True))


@dataclass(frozen=True)
class Panels:
    """Panels between `edges`, with `size` nodes in each. One node is enough for a step function."""

    edges: Array
    size: int

    @property
    def nodes(self) -> Array:
        root = np.cbrt(self.edges)[:, None]
        return ((root[:-1] + np.diff(root, axis=0) * (gauss_rule(self.size)[0] + 1) / 2) ** 3).ravel()

    def counted(self, times: Array) -> Array:
        """Which nodes count toward the integral up to each time."""
        return 1.0 * (np.repeat(self.edges[1:], self.size)[:, None] <= times)

    def weights(
        self,
        background: Background,
        smr: Array,
        start: Array,
        stop: Array,
        discount: float,
        dying: bool = False,
    ) -> Array:
        """Each patient's W, for w(t) = exp(-integral from `start` of (smr * rate + discount)) until `stop`.

        If `dying`, w is multiplied by smr * rate. `smr`, `start` and `stop` are columns.
        """
        root, panels = np.cbrt(self.edges), len(self.edges) - 1
        inner = root[:-1, None] + np.diff(root)[:, None] * np.arange(1, _PARTS * (self.size > 1)) / _PARTS
        marks = np.concatenate([[0], self.edges, inner.ravel() ** 3])
        grid, rate, before = _stretches(background, smr, marks, start, stop, discount)
        panel = np.searchsorted(self.edges, (grid[:, 1:] + grid[:, :-1]) / 2) - 1
        inside, panel = (panel >= 0) & (panel < panels), panel.clip(0, panels - 1)

        # The axes are the Gauss nodes of a stretch, the patients and the stretches.
        nodes, gauss, _ = gauss_rule(_STRETCH_NODES)
        ends = np.cbrt(grid)
        half = np.diff(ends) / 2 * inside
        u = ends[:, :-1] + half * (nodes[:, None, None] + 1)
        square = u * u
        terms = np.exp((rate + discount) * (grid[:, :-1] - square * u) - before)
        terms *= square * (half * rate if dying else half) * (3 * gauss[:, None, None])
        x = (u - (root[1:] + root[:-1])[panel] / 2) * (2 * inside / np.maximum(np.diff(root), 1e-300)[panel])
        x = np.where(half > 0, x, 0)
        cell, powers = (np.arange(len(grid))[:, None] * panels + panel).ravel(), []
        for _ in range(self.size):
            powers.append(np.bincount(cell, terms.sum(axis=0).ravel(), len(grid) * panels))
            terms *= x
        return (np.array(powers).T @ _from_powers(self.size)).reshape(len(grid), -1)


def _stretches(
    background: Background, smr: Array, marks: Array, start: Array, stop: Array, discount: float
) -> tuple[Array, Array, Array]:
    """Each patient's stretches of constant rate: their edges, their rates, and -log w at their starts."""
    changes = background.changes(float(marks.max()))
    size = max(len(changes), len(background), len(start), len(stop))
    parts = [np.broadcast_to(part, (size, part.shape[-1])) for part in (marks, changes)]
    grid = np.clip(np.hstack(parts), start, stop)
    while True:
        grid.sort(axis=1)
        middle = (grid[:, 1:] + grid[:, :-1]) / 2
        rate = background.rate(middle) * smr
        falls = (rate + discount) * np.diff(grid)
        before = np.cumsum(falls, axis=1) - falls
        # Gauss's error grows as the tenth power of the fall in log w, so halve what is steep and still counts.
        steep = (falls > np.exp(np.minimum(before, 100) / 10)) & (before < 30) & (middle > grid[:, :-1])
        if not steep.any():
            return grid, rate, before
        grid = np.hstack([grid, middle[:, steep.any(axis=0)]])


def panels_for(
    survival: Callable[[Array], Array], model: RowModel, breaks: Array, start: Array, stop: Array
) -> list[Panels]:
    """Panels on which the patients' `survival`, given `start`, is a polynomial for every purpose.

    `start` and `stop` are columns. The `breaks` are among the edges.
    """
    baseline, first, last = model.baseline, float(start.min()), float(stop.max())
    marks = [panel_ends(model, first, last), breaks, baseline.cuts, baseline.jump_times]
    if (
        earliest := stop[stop > 0].min(initial=last)
    ) < last:  # an early horizon needs a panel of its own size
        marks.append(last / 8.0 ** np.arange(1, min(np.log(last / earliest) / np.log(8) + 1, 12)))
    smooth_from, found = first, []
    if not baseline.has_density:
        smooth_from = last if baseline.beyond == "flat" else float(np.clip(baseline.tails_from, first, last))
        found.append(Panels(within(marks, first, smooth_from), 1))
    if baseline.has_density or smooth_from < last:
        found.append(_resolved(survival, within(marks, smooth_from, last), start, stop))
    return found


def _resolved(survival: Callable[[Array], Array], edges: Array, start: Array, stop: Array) -> Panels:
    """Halve each panel until the curve is resolved for every patient whose integral passes through it."""
    size = int(np.clip(160 // len(edges), 10, 16))
    nodes, gauss, to_last = gauss_rule(size)
    low, high, panel, scale = edges[:-1], edges[1:], np.arange(len(edges) - 1), None
    for _ in range(_DEEPEST):
        half = (np.cbrt(high) - np.cbrt(low))[:, None] / 2
        root = np.cbrt(low)[:, None] + half * (nodes + 1)
        curves = survival((root**3).reshape(1, -1)).reshape(-1, *root.shape)
        stretch, passed = 3 * root**2 * half, (high > start) & (low < stop) & (stop > start)
        if scale is None:  # each patient's area up to the end of each panel
            scale = np.cumsum((np.minimum(curves, 1) * stretch) @ gauss * passed, axis=1)
        tolerance = _RESOLVED if len(low) < _MANY else _ROUGHLY
        rough = abs((curves * stretch) @ to_last).sum(axis=2) > tolerance * scale[:, panel] + NOISE * start
        # A curve can fall from 1 before the first node sees it.
        rough |= (start > 0) & (low <= start) & (curves[..., 0] < 0.9)
        again = (rough & passed).any(axis=0)
        if not again.any():
            break
        middle = ((np.cbrt(low[again]) + np.cbrt(high[again])) / 2) ** 3
        low, high, panel = (
            np.append(low[again], middle),
            np.append(middle, high[again]),
            np.tile(panel[again], 2),
        )
        edges = np.union1d(edges, middle)
    return Panels(edges, size)
