"""The exact likelihood of a Cox baseline, read as a discrete distribution.

An event at the k-th event time has the probability S(t_{k-1}) - S(t_k). A fit uses Breslow's approximation
to that, and each cure structure applies it at a level of its own; this likelihood is the same for all.

An event's probability needs the cumulative baseline before it and its own jump, but a tape ties each record
to only one step. So the logs of the jumps also follow the parameters in `x`. There is no Hessian.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping

import numpy as np
from scipy import sparse

from sm_cure._types import Array, Arrays
from sm_cure.design.response import Outcome
from sm_cure.design.study import Sample
from sm_cure.integration.leaves import take
from sm_cure.integration.likelihood import Likelihood
from sm_cure.integration.objective import Point
from sm_cure.integration.parts import Function, Part, Sum, Term
from sm_cure.likelihood.jet import Jet, where
from sm_cure.likelihood.rows import RowModel
from sm_cure.likelihood.structures import Transformed
from sm_cure.likelihood.tape import Slot, Tape, column


class _GroupedRows(RowModel):
    def own_jump(self, tape: Tape, outcome: Outcome) -> Jet:
        """The jump at each row's event time; 0 for a censored row."""
        assert self.cox is not None
        number = np.maximum(self.cox.position(outcome.time) - 1, 0)
        used, which = np.unique(len(self.layout) + number, return_inverse=True)
        design = sparse.csr_array((np.ones(len(which)), (np.arange(len(which)), which)))
        log_jump = tape.variable(column(tape.x[used][which]), [Slot(used, design)])
        return log_jump.exp() * column(outcome.event * 1.0)

    def outcome(self, tape: Tape, xi: Jet, eta: Jet, outcome: Outcome) -> Jet:
        assert self.cox is not None
        time, event, risk = column(outcome.time), column(outcome.event), eta.exp()
        before = tape.step(self.cox.position(time) - event) * self.cox.stretch(time) * risk
        after = before + self.own_jump(tape, outcome) * risk
        return where(
            event,
            self.structure.log_between(xi, before, after, time),
            self.structure.log_survival(xi, before, time),
        )


def _variable(part: Part) -> Jet:
    return Jet(part.value, {0: 1.0}, {})


class GroupedLikelihood(Likelihood):
    """The exact likelihood of a model with a Cox baseline, on the same nodes as its usual one."""

    model: _GroupedRows

    def __init__(self, model: RowModel, sample: Sample, levels: Mapping[str, int], seed: int) -> None:
        super().__init__(_GroupedRows(**vars(model)), sample, levels, seed)

    def point(self, x: Array, log_jumps: Array) -> Point:
        return Point(np.append(x, log_jumps), np.exp(log_jumps))

    def value_and_scores(self, x: Array, log_jumps: Array) -> tuple[float, Array, Array]:
        """The log-likelihood, and its gradients in `x` and in `log_jumps`."""
        out = self.evaluate(self.point(x, log_jumps), 1)
        # A jump is part of every later cumulative value.
        through_sums = np.cumsum(out.step_score[:0:-1])[::-1] * np.exp(log_jumps)
        return float(out.units.sum()), out.score[: len(x)], out.score[len(x) :] + through_sums

    def _moving(
        self, rows: slice, arrays: Arrays, outcome: Outcome, nodes: Arrays, new_tape: Callable[[], Tape]
    ) -> Part:
        """With A the intensity before a row's own jump and a that jump's: exp(-G(A)) - exp(-G(A + a))."""
        model, structure, size = self.model, self.model.structure, len(outcome)
        assert self.path is not None and isinstance(structure, Transformed)
        path = self.path.take(slice(*np.searchsorted(self.path.owner, [rows.start, rows.stop])), rows.start)
        tape = new_tape()
        increments = Term(path.increments(model, tape, take(nodes, path.owner)), tape, len(path.owner))
        earlier = ~(outcome.event[path.owner] & (path.time == outcome.time[path.owner]))
        before = Sum(size, [(increments, path.owner, earlier * 1.0)])
        tape = new_tape()
        xi, eta = model.predictors(tape, arrays, nodes)
        own = Term((xi + eta).exp() * model.own_jump(tape, outcome), tape, size)
        after = Sum(size, [(before, None, 1.0), (own, None, 1.0)])
        log_before = Function(before, structure.given_total(_variable(before), np.False_))
        log_after = Function(after, structure.given_total(_variable(after), np.False_))
        fall = Sum(size, [(log_before, None, 1.0), (log_after, None, -1.0)])
        log_share = Function(fall, _variable(fall).log1mexp())
        return Sum(size, [(log_before, None, 1.0), (log_share, None, outcome.event * 1.0)])
