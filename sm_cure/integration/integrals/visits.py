"""A subject's marker values. They have no nodes of their own, and join the outcome inside the subject's effects."""

from __future__ import annotations

import numpy as np

from sm_cure._types import Array, Arrays
from sm_cure.integration.integrals.base import Block, Inside, Integral, Tree
from sm_cure.integration.leaves import take
from sm_cure.integration.parts import Sum, Term
from sm_cure.likelihood.rows import RowModel


class VisitProduct(Integral):
    """L(subject | u) = L(outcome | u) * the product over visits of the marker's normal density given u."""

    axis = "(visits)"

    def __init__(self, model: RowModel, visits: Arrays, owner: Array) -> None:
        self.model, self.visits, self.owner = model, visits, owner

    def records(self, inside: Array) -> Array:
        return (
            inside + np.bincount(self.owner, minlength=len(inside)) / 2
        )  # a visit is cheaper than an outcome

    def integrate(self, block: Block, inside: Inside) -> Tree:
        tree, tape, visits = inside(block), block.new_tape(), block.span(self.owner)
        owner = self.owner[visits] - block.rows.start
        density = self.model.marker_log_density(tape, take(self.visits, visits), take(block.nodes, owner))
        tree.top = Sum(len(block), [(tree.top, None, 1.0), (Term(density, tape, len(owner)), owner, 1.0)])
        return tree
