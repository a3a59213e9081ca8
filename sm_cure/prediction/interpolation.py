"""A population's curve at thousands of Cox steps, from its values at a few dozen.

The curve depends on time through the baseline's cumulative hazard alone, and is a smooth function of that. So it
is evaluated at a few steps and interpolated between them. The steps are taken in Leja's order (Reichel, 1990):
each is the one furthest, in product, from those before. That keeps Newton's polynomial stable, and makes each
new coefficient the error of the polynomial before it.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import linalg, sparse

from sm_cure._types import Array
from sm_cure.integration.objective import Point
from sm_cure.likelihood.rows import RowModel
from sm_cure.prediction.linearised import Gradient, Linearised, side_by_side

_FIRST, _MORE, _MOST = 20, 6, 74
_TOLERANCE = 1e-9
_SMALLEST = 1e-4
"""Where the curve is below this share of its top, an absolute error would show, so it is evaluated exactly."""


class _Leja:
    """Newton's basis on `points`, grown one column at a time. It starts at the first point."""

    def __init__(self, points: Array) -> None:
        self.points, self.chosen = points, [0]
        self._columns = [np.ones(len(points))]

    def grow(self, size: int) -> Array:
        """The first `size` columns, with a row for each point."""
        while len(self.chosen) < size:
            product = self._columns[-1] * (self.points - self.points[self.chosen[-1]])
            self.chosen.append(int(np.argmax(abs(product))))
            self._columns.append(product / product[self.chosen[-1]])
        return np.array(self._columns).T


def _table(log: Linearised) -> Array:
    """A row per time: the curve itself and, if they are there, its slopes in its own step and in the parameters."""
    curve = log.exp()
    if curve.gradient is None or curve.gradient.steps is None:
        return curve.value.T
    return np.column_stack([curve.value[0], curve.gradient.steps.sum(axis=1), curve.gradient.params[0]])


def interpolated_steps(
    exact: Callable[[Array], Linearised], model: RowModel, point: Point, times: Array
) -> Linearised:
    """The log curve at one row of `times`, given the function that evaluates it exactly."""
    steps, cumulative = model.baseline.steps, model.baseline.running_sums(point.jumps)
    assert cumulative is not None
    smooth = np.flatnonzero((times[0] >= steps.times[0]) & (times[0] < steps.times[-1]))
    position, first, which = np.unique(
        steps.position(times[0, smooth]), return_index=True, return_inverse=True
    )
    if len(position) < 2 * _FIRST:
        return exact(times)
    # Patients of very different risks fall at different scales of the cumulative hazard, hence its log.
    leja = _Leja(np.log(cumulative[position] + cumulative[position[-1]] / 8))
    known: list[Array] = []
    for size in range(_FIRST, min(_MOST, len(position)) + 1, _MORE):
        basis = leja.grow(size)
        known.append(_table(exact(times[:, smooth[first[leja.chosen[sum(map(len, known)) :]]]])))
        coefficients = linalg.solve_triangular(
            basis[leja.chosen], np.vstack(known), lower=True, check_finite=False
        )
        if abs(coefficients[-2:, 0]).max() <= _TOLERANCE * coefficients[0, 0]:
            break
    else:
        return exact(times)
    table = (basis @ coefficients)[which]
    good = table[:, 0] > _SMALLEST * coefficients[0, 0]
    table, reached = table[good], position[which][good]
    gradient = None
    if table.shape[1] > 1:
        entries = table[:, 1] / table[:, 0], reached - 1, np.arange(len(reached) + 1)
        in_steps = sparse.csr_array(entries, (len(reached), len(steps)))
        gradient = Gradient((table[:, 2:] / table[:, :1])[None], in_steps)
    parts = [Linearised(np.log(table[:, 0])[None], gradient)]
    rest = np.setdiff1d(np.arange(times.shape[1]), smooth[good], assume_unique=True)
    if len(rest):
        parts.append(exact(times[:, rest]))
    return side_by_side(parts, np.argsort(np.append(smooth[good], rest)))
