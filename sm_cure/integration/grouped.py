"""The exact likelihood of a Cox baseline, read as a discrete distribution.

An event at the k-th event time has the probability S(t_{k-1}) - S(t_k). A fit uses Breslow's approximation
to that, and each cure structure applies it at a level of its own; this likelihood is the same for all.

An event's probability needs the cumulative baseline before it and its own jump, but a tape ties each record
to only one step. So the logs of the jumps also follow the parameters in `x`. There is no Hessian.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from scipy import sparse

from sm_cure._types import Array
from sm_cure.design.response import Outcome
from sm_cure.design.study import Sample
from sm_cure.integration.integrals.base import Block
from sm_cure.integration.integrals.path import TIME, PathIntegral
from sm_cure.integration.likelihood import Likelihood
from sm_cure.integration.objective import Point
from sm_cure.integration.parts import Function, Part, Sum, Term, as_variable
from sm_cure.integration.paths import Path
from sm_cure.likelihood.jet import Jet, where
from sm_cure.likelihood.rows import RowModel
from sm_cure.likelihood.tape import Slot, Tape, column


class _GroupedRows(RowModel):
    def own_jump(self, tape: Tape, outcome: Outcome) -> Jet:
        """The jump at each row's event time; 0 for a censored row."""
        number = np.maximum(self.baseline.steps.position(outcome.time) - 1, 0)
        used, which = np.unique(len(self.layout) + number, return_inverse=True)
        design = sparse.csr_array((np.ones(len(which)), (np.arange(len(which)), which)))
        log_jump = tape.variable(column(tape.x[used][which]), [Slot(used, design)])
        return log_jump.exp() * column(outcome.event * 1.0)

    def outcome(self, tape: Tape, xi: Jet, eta: Jet, outcome: Outcome) -> Jet:
        time, event, risk = column(outcome.time), column(outcome.event), eta.exp()
        before = (
            tape.step(self.baseline.steps.position(time) - event) * self.baseline.steps.stretch(time) * risk
        )
        after = before + self.own_jump(tape, outcome) * risk
        return where(
            event,
            self.structure.log_between(xi, before, after, time),
            self.structure.log_survival(xi, before, time),
        )


class _GroupedPath(PathIntegral):
    model: _GroupedRows

    def _outcome(self, block: Block, path: Path) -> Part:
        """With A the intensity before a row's own jump and a that jump's: exp(-G(A)) - exp(-G(A + a))."""
        model, structure, outcome, size = self.model, self.structure, block.outcome, len(block)
        increments = self._increments(block, path)
        earlier = ~(outcome.event[path.owner] & (path.time == outcome.time[path.owner]))
        before, tape = Sum(size, [(increments, path.owner, earlier * 1.0)]), block.new_tape()
        xi, eta = model.predictors(tape, block.arrays, block.nodes)
        own = Term((xi + eta).exp() * model.own_jump(tape, outcome), tape, size)
        after = Sum(size, [(before, None, 1.0), (own, None, 1.0)])
        log_before = Function(before, structure.given_total(as_variable(before), np.False_))
        log_after = Function(after, structure.given_total(as_variable(after), np.False_))
        fall = Sum(size, [(log_before, None, 1.0), (log_after, None, -1.0)])
        log_share = Function(fall, as_variable(fall).log1mexp())
        return Sum(size, [(log_before, None, 1.0), (log_share, None, outcome.event * 1.0)])


class GroupedLikelihood(Likelihood):
    """The exact likelihood of a model with a Cox baseline, on the same nodes as its usual one."""

    model: _GroupedRows

    def __init__(self, model: RowModel, sample: Sample, levels: Mapping[str, int], seed: int) -> None:
        super().__init__(_GroupedRows(**vars(model)), sample, levels, seed)
        if TIME in self.integrals:
            path = _GroupedPath(self.model, sample, self.levels[TIME])
            self._nest([path if integral.axis == TIME else integral for integral in self._nested])

    def point(self, x: Array, log_jumps: Array) -> Point:
        return Point(np.append(x, log_jumps), np.exp(log_jumps))

    def value_and_scores(self, x: Array, log_jumps: Array) -> tuple[float, Array, Array]:
        """The log-likelihood, and its gradients in `x` and in `log_jumps`."""
        out = self.evaluate(self.point(x, log_jumps), 1)
        # A jump is part of every later cumulative value.
        through_sums = np.cumsum(out.step_score[:0:-1])[::-1] * np.exp(log_jumps)
        return float(out.units.sum()), out.score[: len(x)], out.score[len(x) :] + through_sums
