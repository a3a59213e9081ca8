"""The outcome of a subject whose predictor changes during follow-up."""

from __future__ import annotations

import numpy as np

from sm_cure._types import Array
from sm_cure.design.study import Sample
from sm_cure.integration import paths
from sm_cure.integration.exponentials import ExponentialSum
from sm_cure.integration.integrals.base import Block, Inside, Integral, Tree
from sm_cure.integration.leaves import take
from sm_cure.integration.parts import Part, Sum, Term
from sm_cure.integration.totals import added, between_totals, given_total
from sm_cure.likelihood.jet import Jet, where
from sm_cure.likelihood.rows import RowModel
from sm_cure.likelihood.structures import Transformed
from sm_cure.likelihood.tape import column

TIME = "(time)"


class PathIntegral(Integral):
    """L(outcome) = (a(t) G'(A))**event * exp(-G(A)), where A is the integral of the intensity a up to t.

    It is the innermost integral, and stands in for the plain outcome.
    """

    axis = TIME

    def __init__(self, model: RowModel, sample: Sample, level: int) -> None:
        assert sample.timeline is not None and isinstance(model.structure, Transformed)
        self.model, self.structure, self.in_jumps = model, model.structure, not model.baseline.has_density
        # Between steps, or between changes of a covariate, there is nothing to approximate.
        self._choose(paths.LADDER if sample.timeline.moving and not self.in_jumps else [0], level)
        self.path = paths.lay_path(model, sample.timeline, sample.outcome.time[:, None], self.level)
        self.path = self.path.with_ties(model.baseline, sample.outcome)
        self.log_linear = self.path.is_log_linear(model)
        self.block_factor = 12 if self.log_linear else 1

    def records(self, inside: Array) -> Array:
        return inside + np.bincount(self.path.owner, minlength=len(inside))

    def integrate(self, block: Block, inside: Inside) -> Tree:
        path = self.path.take(block.span(self.path.owner), block.rows.start)
        return Tree(block.rows, self._outcome(block, path), block.outcome.weights)

    def _increments(self, block: Block, path: paths.Path) -> Term:
        tape = block.new_tape()
        return Term(path.increments(self.model, tape, take(block.nodes, path.owner)), tape, len(path.owner))

    def _total(self, block: Block, path: paths.Path) -> Part:
        if not (self.log_linear and block.nodes and len(path.owner)):
            return Sum(len(block), [(self._increments(block, path), path.owner, 1.0)])
        tape, (nodes,) = block.new_tape(), block.nodes.values()
        loadings = [
            path.log_increments(self.model, tape),
            *self.model.association_loadings(tape, path.arrays),
        ]
        return ExponentialSum(loadings, tape, nodes[:, :, 0], path.owner)

    def _outcome(self, block: Block, path: paths.Path) -> Part:
        model, size, event, tape = self.model, len(block), column(block.outcome.event), block.new_tape()
        total = self._total(block, path)
        xi, eta = model.predictors(tape, block.arrays, block.nodes)
        if model.baseline.ties == "grouped":
            jump = tape.step(column(model.baseline.steps.position(block.outcome.time)))
            after = added(total, Term((xi + eta).exp() * jump * (event * 1.0), tape, size))
            log_jump = where(event, (jump + 1.0 * ~event).log(), Jet(0.0))
            return added(
                between_totals(self.structure, total, after, block.outcome.event), Term(-log_jump, tape, size)
            )
        survival = given_total(self.structure, total, block.outcome.event)
        if self.in_jumps:  # the log of the jump itself is added for all events at once
            at_exit = xi + eta
        else:
            at_exit = self.structure.intensity(
                xi, *model.baseline.for_records(block.arrays).curves(tape, column(block.outcome.time), eta)
            )[1]
        return added(survival, Term(at_exit * (event * 1.0), tape, size))
