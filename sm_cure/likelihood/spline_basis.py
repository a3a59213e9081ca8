"""Natural cubic splines in log time, written by their slopes, and made to rise.

With knots k_0 < ... < k_(K+1), the second derivative is a sum of hat functions at the K interior knots. Let N_j be
the j-th hat, of area 1, integrated twice from the left. Then

    s(x) = g_0 (x - N_1) + g_1 (N_1 - N_2) + ... + g_K N_K

is Royston and Parmar's spline. Its slope is a weighted mean of the g: g_0 before the first knot, and g_K after the
last. So the g have no unit, are little correlated, and make s rise if they are all positive. A flat tail has g_K = 0.

Where s would fall, it is held level instead: s+ is the integral of max(s', 0). At a point where s rises,

    s+(x) = s(x) + the sum of s over the earlier peaks - its sum over the earlier troughs.

So every value of the coefficients gives a hazard that is nowhere negative, and s+ is s whenever s gives one.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sm_cure._types import Array

_REMEMBERED = range(200, 50_000)
"""The numbers of places for which the columns are worth keeping."""


def dot(design: Array, coefficients: Array) -> Array:
    """`design @ coefficients`; or, if those have a column for each place along the last axis, each with its own."""
    if coefficients.ndim > 1:
        return np.einsum("...j,...j->...", design, coefficients.T)
    return (design.reshape(-1, design.shape[-1]) @ coefficients).reshape(design.shape[:-1])


class SlopeBasis:
    """The columns that multiply the g. With a `flat_tail` there is one fewer, and all are 0 from the last knot on."""

    def __init__(self, knots: Array, flat_tail: bool) -> None:
        self.knots, self.flat_tail, self.size = knots, flat_tail, len(knots) - 1 - flat_tail
        self._last: dict[int, tuple[Array, Array]] = {}

    def __call__(self, x: Array, derivative: int = 0) -> Array:
        """The columns, or one of their first three derivatives, along a new last axis."""
        if not (isinstance(x, np.ndarray) and x.size in _REMEMBERED):
            return self._columns(x, derivative)
        last = self._last.get(derivative)  # every step of a fit asks for the same times
        if last is None or not np.array_equal(last[0], x):
            last = self._last[derivative] = x.copy(), self._columns(x, derivative)
            last[1].flags.writeable = False
        return last[1]

    def _columns(self, x: Array, derivative: int) -> Array:
        knots = self.knots
        if self.flat_tail:  # counted from the right, the last digits are kept where the spline nears 0
            x, knots = np.maximum(knots[-1] - x, 0), knots[-1] - knots[::-1]
        line = [x, np.ones_like(x), 0 * x, 0 * x][derivative]
        ramps = [line, *(_ramp(x, knots[j : j + 3], derivative) for j in range(len(knots) - 2)), 0 * x]
        columns = [left - right for left, right in zip(ramps, ramps[1:])]
        if self.flat_tail:
            columns = [own * -((-1) ** derivative) for own in columns[:0:-1]]
        return np.moveaxis(np.array(columns), 0, -1)


def _ramp(x: Array, knots: Array, derivative: int) -> Array:
    """N for the hat on these three knots: 0 before `low`, and a line of slope 1 after `high`."""
    low, peak, high = knots
    early, span = x < peak, high - low
    distance = np.maximum(np.where(early, x - low, high - x), 0)
    size = np.where(early, 1 / (span * (peak - low)), (-1) ** derivative / (span * (high - peak)))
    if derivative == 0:
        return size * distance * distance * distance / 3 + ~early * (x - (low + peak + high) / 3)
    if derivative == 1:
        return size * distance * distance + ~early
    return 2 * size * (distance if derivative == 2 else distance > 0)


@dataclass(frozen=True)
class Curve:
    """Each record's spline: a sum of bases, each times a covariate of the shape (records or 1, 1, 1)."""

    bases: Sequence[SlopeBasis]
    factors: Sequence[Array]

    def design(self, x: Array, derivative: int = 0) -> Array:
        parts = [basis(x, derivative) * factor[..., None] for basis, factor in zip(self.bases, self.factors)]
        if len(parts) == 1:
            return parts[0]
        shape = np.broadcast_shapes(*(part.shape[:-1] for part in parts))
        return np.concatenate([np.broadcast_to(part, (*shape, part.shape[-1])) for part in parts], axis=-1)

    def turns(self, coefficients: Array) -> list[tuple[Array, Array]]:
        """The peaks and troughs, as (place, s'' there), by record. A record without that one has an s'' of 0."""
        knots = np.unique(np.concatenate([basis.knots for basis in self.bases]))
        if len(self.bases) == 1 and (coefficients > 0).all():
            return []
        left, right = knots[:-1, None, None, None], knots[1:, None, None, None]
        start, middle, stop = (
            dot(self.design(x, 1), coefficients) for x in (left, (left + right) / 2, right)
        )
        # Between two knots the slope is a u**2 + b u + start, for u from 0 to 1.
        a, b = 2 * (start - 2 * middle + stop), 4 * middle - 3 * start - stop
        found, width = [], right - left
        with np.errstate(all="ignore"):
            half = -(b + np.copysign(np.sqrt(b * b - 4 * a * start), b)) / 2
            for u in (half / a, start / half):
                real = (u > 0) & (u < 1 - 1e-6)
                place, bend = left + width * np.where(real, u, 0), np.where(real, (2 * a * u + b) / width, 0)
                found += [(place[at], bend[at]) for at in np.flatnonzero(real.any(axis=(1, 2, 3)))]
        return found

    def rising(self, x: Array, coefficients: Array) -> Rising:
        slopes, design, flat_tail = self.design(x, 1), self.design(x), self.bases[0].flat_tail
        rises, bends = dot(slopes, coefficients) > 0, []
        if not rises.all():
            design = design * rises[..., None]
        first = np.full((1, 1, 1), min(basis.knots[0] for basis in self.bases))
        if not flat_tail and (falls := dot(self.design(first, 1), coefficients) <= 0).any():
            design = design + falls[..., None] * self.design(first)
        for place, bend in self.turns(coefficients):
            # A flat tail is anchored at its end, so there it is the later turns that count.
            sign = np.sign(bend) * (place >= x) if flat_tail else -np.sign(bend) * (place < x)
            design = design + sign[..., None] * self.design(place)
            bends.append((self.design(place, 1), -sign / np.where(bend == 0, 1, bend)))
        return Rising(design, slopes, rises, bends)


@dataclass(frozen=True)
class Rising:
    """s+ is `design @ g`, and `design` is its gradient too. Where it `rises`, its slope is `slopes @ g`.

    A turn moves with g, which gives s+ the Hessian: the sum, over `bends` (v, w), of w v v'.
    """

    design: Array
    slopes: Array
    rises: Array
    bends: list[tuple[Array, Array]]
