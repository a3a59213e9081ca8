"""An AR(1) frailty along each patient's rows."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from sm_cure._types import Array
from sm_cure.integration.forward_backward import OverChain, hermite_basis
from sm_cure.integration.integrals.base import Block, Conditional, EffectsIntegral, Inside, Tree
from sm_cure.likelihood.effects import CHAIN

_NESTED_REACH = 10.0
"""Inside another integral, nodes further out than this are not worth their cost."""
_LARGEST_WHOLE, _LARGE_REACH = 106, 8.0
"""A large SD needs nodes that are closer together, and not further out, so larger rules keep only their centres."""


class ChainIntegral(EffectsIntegral):
    """Every row has the same fixed nodes, on the inner node axis.

    `groups` has each row's chain, and `angle` is the position of arcsin(rho) among the parameters.
    """

    ladder: tuple[int, ...] = (20, 30, 46, 70, 106, 300, 900)
    rough, reach = 12, np.inf

    def __init__(self, groups: Array, angle: int, level: int, axis: str = CHAIN, *, nested: bool) -> None:
        self.axis, self.groups, self.angle = axis, groups, angle
        size = self._choose(self.ladder, level, self.rough)
        reach = _LARGE_REACH if size > _LARGEST_WHOLE else _NESTED_REACH if nested else np.inf
        self.basis = size, min(self.reach, reach)
        self.rule = hermite_basis(*self.basis)[0][:, None]
        self.n_nodes = len(self.rule)

    def integrate(self, block: Block, inside: Inside) -> Tree:
        tree = inside(replace(block, nodes={**block.nodes, self.axis: self.rule[None, None]}))
        tree.group = self.groups[block.rows] - self.groups[block.rows.start]
        tape = block.new_tape()
        tree.top = tree.sums[self.axis] = OverChain(
            tree.top, tree.group, float(tape.x[self.angle]), tape.place(self.angle), self.basis
        )
        tree.weights = np.ones(len(tree.top.value))
        return tree

    def conditional(self, tree: Tree, rows: Array, lag: Array, gradient: bool) -> Conditional:
        chain, own = tree.sums[self.axis], rows - tree.rows.start
        assert isinstance(chain, OverChain)
        # The truncated expansion can leave a negative trace where there is no weight.
        chances = np.maximum(chain.state_posterior(own, lag), 0)
        return Conditional(
            values=self.rule[None, None],
            chances=chances / np.maximum(chances.sum(axis=2, keepdims=True), 1e-300),
            scores=chain.state_posterior_slopes(own, lag) if gradient else None,
            records=np.arange(len(rows)),
            loading=1 / np.where(chances > 1e-300, chances, np.inf),
        )

    def marginal(self, joint: Array) -> tuple[Array, Array]:
        weights = joint.sum(axis=1)
        return weights, np.broadcast_to(self.rule, (*weights.shape, 1))


class SteepChainIntegral(ChainIntegral):
    """For a chain in the incidence, whose SD can be large: the central nodes of far larger rules."""

    ladder, rough, reach = (24, 60, 150, 380, 950, 2400), 16, 7.0
