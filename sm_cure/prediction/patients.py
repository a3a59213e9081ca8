"""A set of patients, as far as prediction is concerned: something that has average curves."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator
from typing import Self

import numpy as np

from sm_cure._types import Array
from sm_cure.integration.objective import Point
from sm_cure.likelihood.jet import full_range
from sm_cure.likelihood.rows import RowModel
from sm_cure.prediction.averaging import Average, Block, Kind, average
from sm_cure.prediction.chain_rule import Groups
from sm_cure.prediction.effects import Effects
from sm_cure.prediction.linearised import Linearised, side_by_side, stacked

BLOCK_CELLS = 32_000
"""Records times nodes times times in one block: few enough for the processor's cache."""
_MOST_CELLS = 1_000_000
"""The same for a single patient, whose times are taken a few at once beyond it."""
_ANY_TIME = np.zeros((1, 1))


class Patients:
    """Patients whose curves are averaged over what is not known about them.

    Attributes
    ----------
    effects : Effects
        What is known of their random effects.
    class_share : Patients or None
        The same patients' part in one latent class.
    breaks : ndarray
        Times, other than the baseline's, at which their curves bend.
    touches_one_step : bool
        Each value of a curve depends on a Cox baseline through its own time alone.
    has_nodes : bool
        The curves are averaged over a quadrature rule for some random effects.
    """

    model: RowModel
    size: int
    effects: Effects = Effects()
    class_share: Patients | None = None
    breaks: Array = np.zeros(0)
    touches_one_step = False
    has_nodes = False

    def blocks(self, point: Point, kind: Kind, times: Array, gradient: bool) -> Iterator[Block]:
        """The curves at every node, a few patients at a time."""
        raise NotImplementedError

    def cells(self, point: Point) -> int:
        """The most records times nodes that one patient has."""
        return 1

    def refine(self) -> bool:
        """Take nodes that reach further into the tails, if there are any to be had."""
        return False

    def moving_until(self, end: float) -> Patients:
        """The same patients, if any term in time went on moving until `end`."""
        return self

    def with_effects(self, effects: Effects) -> Self:
        other = copy.copy(self)
        other.effects = effects
        return other

    def with_hazard_at_zero(self, point: Point, hazard: Linearised, times: Array) -> Linearised:
        """`hazard`, with its limit at any of the `times` that are 0."""
        baseline, at_zero = self.model.baseline, times == 0
        if not at_zero.any() or baseline.event_at_zero:
            return hazard
        if not len(baseline.regressions):
            limit = baseline.log_hazard_at_zero(point.x)
            return hazard if limit is None else hazard.replaced(at_zero, np.exp(limit))
        # Each patient has a shape of their own, so see which way their hazard goes. That of a level spline is 0.
        earlier, later = (
            np.exp(self.curve(point, "hazard", np.full((1, 1), baseline.unit * t), False).value)
            for t in (1e-200, 1e-100)
        )
        hazard = hazard.replaced(at_zero & (earlier < later * (1 - 1e-9)), 0.0)
        return hazard.replaced(at_zero & (earlier > later * (1 + 1e-9)), np.inf)

    def curve(
        self,
        point: Point,
        kind: Kind,
        times: Array = _ANY_TIME,
        gradient: bool = False,
        edge_only: bool = False,
    ) -> Linearised:
        """The log of one kind of curve.

        `times` has a column per time, and one row or a row per patient; survival at an infinite time is the
        cure rate. With `edge_only`, only the outermost nodes are counted.
        """
        for_ever = np.isinf(times[0])
        if not for_ever.any():
            width = max(1, _MOST_CELLS // self.cells(point))
            with full_range():
                pieces = [
                    self._finite_curve(point, kind, times[:, at : at + width], gradient, edge_only)
                    for at in range(0, times.shape[1], width)
                ]
            return side_by_side(pieces)
        limit = self.curve(point, "cured", gradient=gradient, edge_only=edge_only)
        if kind != "survival":
            limit = limit.replaced(np.ones(limit.value.shape, bool), -np.inf)
        parts = [limit]
        if not for_ever.all():
            parts.append(self.curve(point, kind, times[:, ~for_ever], gradient, edge_only))
        return side_by_side(parts, np.cumsum(~for_ever) * ~for_ever)

    def summed(
        self, point: Point, kind: Kind, times: Array, factors: Callable[[slice], Array], gradient: bool
    ) -> Linearised:
        """A population only: the sum over its patients of their shares, `factors` and survival, on the plain scale.

        For the kind "hazard", each term is multiplied by the hazard too. The shares need not add up to 1.
        """
        raise NotImplementedError

    def _finite_curve(
        self, point: Point, kind: Kind, times: Array, gradient: bool, edge_only: bool
    ) -> Linearised:
        blocks = self.blocks(point, kind, times, gradient)
        return stacked([wanted(average(block, Groups(block.owner), gradient, edge_only)) for block in blocks])


def wanted(found: Average) -> Linearised:
    """The log hazard if that was asked for, and otherwise the log curve."""
    return found.log if found.log_hazard is None else found.log_hazard


class ByNode(Patients):
    """Each of some patients once for every node of their effects, as if that node were known to be true."""

    def __init__(self, patients: Patients, point: Point) -> None:
        self.patients, self.model, self.breaks = patients, patients.model, patients.breaks
        self.nodes = patients.effects.count(point)
        self.size = patients.size * self.nodes

    def cells(self, point: Point) -> int:
        return self.patients.cells(point)

    def _finite_curve(
        self, point: Point, kind: Kind, times: Array, gradient: bool, edge_only: bool
    ) -> Linearised:
        assert not gradient
        blocks = self.patients.blocks(point, kind, times[:: self.nodes], False)
        values = [wanted(average(block.by_node(), Groups(block.owner), False)).value for block in blocks]
        return Linearised(np.vstack(values).reshape(self.size, -1))
