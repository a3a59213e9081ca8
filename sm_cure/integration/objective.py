"""A point in parameter space, and what an optimiser asks of a log-likelihood."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from sm_cure._types import Array
from sm_cure.integration.derivatives import Derivatives
from sm_cure.integration.parts import Part
from sm_cure.likelihood.rows import RowModel
from sm_cure.likelihood.tape import column
from sm_cure.workers import pulse


@dataclass(frozen=True)
class Point:
    """Parameters on the internal scale and, for a Cox baseline, its jumps."""

    x: Array
    jumps: Array | None = None

    def distance(self, other: Point) -> float:
        """The largest difference in a parameter or in the log of a jump."""
        gaps = self.x - other.x
        if self.jumps is not None and other.jumps is not None:
            gaps = np.append(gaps, np.log(self.jumps / other.jumps))
        return float(np.max(abs(gaps), initial=0))


class Objective:
    """What the optimiser needs of a log-likelihood. A subclass yields its independent units in blocks."""

    model: RowModel
    adaptive = False
    in_jumps = False
    wanted: Array | None = None
    """If derivatives are taken in only some of the parameters, their positions."""

    def blocks(self, point: Point, order: int) -> Iterator[tuple[Part, Array]]:
        """Each block's part, with one record per unit, and the units' weights."""
        raise NotImplementedError

    def adapt(self, point: Point, tolerance: float, *, passes: int = 25) -> None:
        """Move any quadrature nodes to where they belong at `point`, in at most so many `passes`."""

    def follow(self, point: Point) -> None:
        """Move only those nodes that need no evaluation to find their place."""

    def of_units(self, point: Point, order: int) -> Derivatives:
        """The sum over the units, without any penalty or log jumps."""
        baseline, values = self.model.baseline, []
        size = len(point.x if self.wanted is None else self.wanted)
        out = Derivatives(size, baseline.n_jumps if self.in_jumps else baseline.n_values, order)
        with np.errstate(all="ignore"):  # the optimiser rejects a point whose value is not finite
            for part, weights in self.blocks(point, order):
                pulse()
                values.append(part.value[:, 0, 0] * weights)
                if order:
                    part.accumulate(column(weights), out)
            out.units = np.concatenate(values)
        return out

    def evaluate(self, point: Point, order: int) -> Derivatives:
        out = self.of_units(point, order)
        with np.errstate(all="ignore"):
            out.value = float(out.units.sum()) + self.model.baseline.total_log_jumps(point.jumps)
            if self.model.penalty:
                value, slope, curvature = self.model.penalty(point.x, order)
                out.value, out.score = out.value + value, out.score + slope
                if order == 2:
                    out.hessian += curvature
        if self.in_jumps and order:
            out.from_jumps()
        return out
