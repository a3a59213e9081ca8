"""A row's missing covariates, summed over their candidate values."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from sm_cure._types import Array
from sm_cure.integration.candidates import Candidates
from sm_cure.integration.integrals.base import Block, Inside, Integral, Tree
from sm_cure.integration.leaves import covariate_term, take
from sm_cure.integration.parts import OverRecords, Sum
from sm_cure.likelihood.rows import RowModel

GAPS = "(gaps)"
SPARSE_GAPS = "(gaps, sparse)"
"""The axis when the candidates climb the ladder of sparse rules."""


class GapIntegral(Integral):
    """L(row) = sum over candidates c of w_c * p(covariates at c) * p(what is observed | c) * L(outcome | c)."""

    def __init__(self, model: RowModel, candidates: Candidates, level: int) -> None:
        self.model, self.candidates = model, candidates
        self.axis = SPARSE_GAPS if candidates.sparse else GAPS
        self._choose(range(candidates.most_levels), level)
        self.adaptive = any(pattern.nodes for pattern in candidates.patterns)
        # A finer rule has more values of a count, each with nodes of its own.
        self.inherits_nodes = all(column.support != "count" for column in candidates.gaps.columns)
        # A candidate has a score of its own in every parameter, and those must fit in the cache too.
        self.block_factor = 1 / int(np.clip(len(model.layout) // 24, 1, 4))
        self.quasi_random = candidates.quasi_random

    def records(self, inside: Array) -> Array:
        return inside * np.diff(self.candidates.starts)

    def integrate(self, block: Block, inside: Inside) -> Tree:
        candidates = self.candidates
        records = slice(candidates.starts[block.rows.start], candidates.starts[block.rows.stop])
        row, arrays = candidates.row[records] - block.rows.start, take(candidates.arrays, records)
        tree = inside(
            replace(block, outcome=block.outcome.take(row), arrays=arrays, nodes=take(block.nodes, row))
        )
        covariates = covariate_term(self.model, block.new_tape(), arrays)
        complete = Sum(len(row), [(tree.top, None, 1.0), (covariates, None, 1.0)])
        tree.top = tree.sums[GAPS] = tree.sums[self.axis] = OverRecords(
            complete, candidates.log_weight[records], row
        )
        tree.weights, tree.leaf_row = block.outcome.weights, row
        return tree

    def recentre(self, given: Array, joint: Array) -> float:
        return self.candidates.recentre(joint)
