"""The random effects of one grouping factor, by adaptive Gauss-Hermite quadrature."""

from __future__ import annotations

import copy
from dataclasses import replace

import numpy as np

from sm_cure._types import Array
from sm_cure.integration.edge_nodes import EDGE_LADDER, EdgeNodes
from sm_cure.integration.integrals.base import Block, Conditional, EffectsIntegral, Inside, Tree
from sm_cure.integration.nodes import LADDERS, ROUGH, STEEP_LADDER, Nodes, hermite_nodes
from sm_cure.integration.parts import OverNodes, Part, Sum, Term
from sm_cure.integration.skewed_nodes import SkewedNodes
from sm_cure.integration.totals import added
from sm_cure.likelihood.gamma_frailty import log_ratio_to_normal


class FactorIntegral(EffectsIntegral):
    """L(group) = sum over nodes q of w_q * (the product of the likelihoods inside the group, at u_q).

    An inner factor has nodes of its own for each node of the outer one.

    Parameters
    ----------
    groups : ndarray
        Each row's group, in rising order.
    outer : FactorIntegral, optional
    rows_are_groups : bool
        Each group is one row, whose weight repeats the whole group, as a joint model's subject does.
    """

    adaptive = True

    def __init__(
        self,
        axis: str,
        groups: Array,
        *,
        dimensions: int,
        level: int,
        outer: FactorIntegral | None,
        rows_are_groups: bool,
        previous: FactorIntegral | None,
    ) -> None:
        self.axis, self.groups, self.rows_are_groups = axis, groups, rows_are_groups
        self.nested = outer is not None
        n_groups = int(groups[-1]) + 1
        shape = (n_groups,) if outer is None else (n_groups, outer.n_nodes)
        self.nodes = self._make_nodes(dimensions, level, shape)
        self.rule, self.n_nodes = self.nodes.standard, len(self.nodes)
        if previous is not None:
            self.nodes.copy_from(previous.nodes)

    def _make_nodes(self, dimensions: int, level: int, shape: tuple[int, ...]) -> Nodes:
        ladder = STEEP_LADDER if self.rows_are_groups and dimensions == 2 else LADDERS[dimensions]
        size = self._choose(ladder, level, ROUGH[dimensions])
        return hermite_nodes(size, dimensions, shape)

    def __copy__(self) -> FactorIntegral:
        """A copy's nodes move without moving this one's."""
        other = object.__new__(type(self))
        vars(other).update(vars(self), nodes=copy.copy(self.nodes))
        return other

    def _on_both_axes(self, values: Array) -> Array:
        """An outer factor's nodes take the outer node axis, and are the same along the inner one."""
        return values if self.nested else values[:, :, None]

    def integrate(self, block: Block, inside: Inside) -> Tree:
        first = self.groups[block.rows.start]
        group = self.groups[block.rows] - first
        size = group[-1] + 1
        points, log_weight = map(self._on_both_axes, self.nodes.normal_points(slice(first, first + size)))
        tree = inside(replace(block, nodes={**block.nodes, self.axis: points[group]}))
        part = tree.top
        if not self.rows_are_groups:
            if tree.group is None:
                part = Sum(size, [(part, group, tree.weights)])
            elif len(part.value) > size or (tree.weights != 1).any():  # of inner groups, or of people
                part = Sum(size, [(part, group[np.diff(tree.group, prepend=-1) != 0], tree.weights)])
            tree.weights, tree.group = np.ones(size), group
        part = self._with_prior(part, block, points)
        tree.top = tree.sums[self.axis] = OverNodes(part, log_weight, 2 if self.nested else 1)
        return tree

    def _with_prior(self, part: Part, block: Block, points: Array) -> Part:
        """The nodes' weights already hold a standard normal prior."""
        return part

    def recentre(self, given: Array, joint: Array) -> float:
        if self.nested:  # a move matters only as far as its outer node has weight
            return self.nodes.recentre(given, np.sqrt(joint.sum(axis=2)))
        return self.nodes.recentre(given[..., 0])

    def conditional(self, tree: Tree, rows: Array, lag: Array, gradient: bool) -> Conditional:
        total, records = tree.sums[self.axis], self.groups[rows] - self.groups[tree.rows.start]
        return Conditional(
            values=self._on_both_axes(self.nodes.points(self.groups[rows])[0]),
            chances=total.posterior[records],
            scores=total.posterior_scores() if gradient else None,
            records=records,
            loading=np.ones(1),
        )

    def marginal(self, joint: Array) -> tuple[Array, Array]:
        weights = joint.reshape(len(joint), -1)
        return weights, self.nodes.points()[0].reshape(*weights.shape, -1)


class EdgeIntegral(FactorIntegral):
    """One effect on the incidence, within a scenario of `split.py`."""

    def _make_nodes(self, dimensions: int, level: int, shape: tuple[int, ...]) -> Nodes:
        return EdgeNodes(self._choose(EDGE_LADDER, level), shape)


class GammaIntegral(FactorIntegral):
    """The log of a gamma frailty. `sd` is the position of its standard deviation, and `events` has each group's."""

    def __init__(
        self, axis: str, groups: Array, sd: int, events: Array, level: int, previous: GammaIntegral | None
    ) -> None:
        self.sd, self.events = sd, events
        super().__init__(
            axis, groups, dimensions=1, level=level, outer=None, rows_are_groups=False, previous=previous
        )

    def _make_nodes(self, dimensions: int, level: int, shape: tuple[int, ...]) -> Nodes:
        return SkewedNodes(self._choose(LADDERS[1], level, ROUGH[1]), self.events)

    def follow(self, x: Array) -> None:
        assert isinstance(self.nodes, SkewedNodes)
        self.nodes.skew(float(x[self.sd]))

    def _with_prior(self, part: Part, block: Block, points: Array) -> Part:
        tape = block.new_tape()
        return added(part, Term(log_ratio_to_normal(tape.scalar(self.sd), points[..., 0]), tape, len(points)))
