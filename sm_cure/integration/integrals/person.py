"""The outcome of a person who has several start-stop rows."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from sm_cure._types import Array
from sm_cure.integration.derivatives import Derivatives, Scores
from sm_cure.integration.integrals.base import Block, Inside, Integral, Tree
from sm_cure.integration.leaves import take
from sm_cure.integration.parts import Either, Function, Part, Sum, Term, as_variable
from sm_cure.integration.totals import added, between_totals, given_total
from sm_cure.likelihood.jet import Jet
from sm_cure.likelihood.rows import RowModel
from sm_cure.likelihood.structures import LINKS, Mixture, PromotionTime, Transformed
from sm_cure.likelihood.tape import Tape, column
from sm_cure.likelihood.transforms import HAZARDS


class PersonLeaf(Part):
    """People's outcomes. As a `RowTerm` does, it remembers what the chance of cure needs."""

    def __init__(self, part: Part, xi: Array) -> None:
        self.part, self.xi = part, xi
        self.value = self.outcome = part.value

    def accumulate(self, weight: Array, out: Derivatives) -> None:
        self.weight = self._fitted(weight)
        self.part.accumulate(weight, out)

    def scores(self) -> Scores:
        return self.part.scores()


class _Rows:
    """One block's rows. Each is followed from `start`: a person's first row from 0, whenever they entered."""

    def __init__(self, model: RowModel, block: Block, from_entry: bool) -> None:
        outcome = block.outcome
        assert outcome.continues is not None
        self.model, self.block, self.outcome = model.for_records(block.arrays), block, outcome
        self.person = np.cumsum(~outcome.continues) - 1
        self.first, self.last = (
            np.flatnonzero(~outcome.continues),
            np.flatnonzero(np.roll(~outcome.continues, -1)),
        )
        self.size, self.event = len(self.last), outcome.event[self.last]
        self.start = column(model.baseline.entry_times(outcome.starts() * (outcome.continues | from_entry)))
        self.whole_model = model

    def total(self, jet: Jet, tape: Tape) -> Part:
        """The sum over each person's rows."""
        return Sum(self.size, [(Term(jet, tape, len(self.person)), self.person, 1.0)])

    def at(self, rows: Array) -> tuple[RowModel, Tape, Jet, Jet]:
        """The model, a fresh tape and the two predictors, for one row of each person."""
        tape, arrays = self.block.new_tape(), take(self.block.arrays, rows)
        model = self.whole_model.for_records(arrays)
        return model, tape, *model.predictors(tape, arrays, take(self.block.nodes, rows))

    def log_background(self) -> Array:
        """The log hazard of each person's event, were they cured; 0 without an event."""
        rate = 0.0 if self.outcome.background is None else self.outcome.background[self.last]
        return column(np.log(np.where(self.event, rate, 1.0)))

    def at_risk_throughout(self) -> Part:
        """Cox's own likelihood: each row adds its event's log hazard, less the hazard that it accumulates."""
        model, tape = replace(self.model, structure=Transformed()), self.block.new_tape()
        eta, none = model.linear(tape, "latency", self.block.arrays, self.block.nodes), Jet(0.0)
        own = model.outcome(tape, none, eta, self.outcome) - model.log_survival(tape, none, eta, self.start)
        return self.total(own, tape)

    def mixture(self) -> PersonLeaf:
        """pi times the likelihood of someone uncured, plus 1 - pi times that of someone cured."""
        model, tape, xi, _ = self.at(self.last)
        assert isinstance(model.structure, Mixture)
        log_uncured, log_cured = LINKS[model.structure.link](xi)
        too_late = (column(self.outcome.time[self.last]) >= model.structure.horizon) & ~column(self.event)
        uncured = Term(log_uncured + np.where(too_late, -np.inf, 0.0), tape, self.size)
        cured = Term(log_cured + self.log_background(), tape, self.size)
        return PersonLeaf(Either(added(uncured, self.at_risk_throughout()), cured), xi.value)

    def _latency_changes(self) -> bool:
        designs = [self.block.arrays[key] for key in self.block.arrays if key.startswith("latency")]
        return not all(np.allclose(values, values[self.first[self.person]], 1e-9, 1e-9) for values in designs)

    def transformed(self) -> PersonLeaf:
        """S = exp(-G(A)), where each row adds to A, or to the cumulative hazard of F."""
        model, structure, tape = self.model, self.model.structure, self.block.new_tape()
        assert isinstance(structure, Transformed)
        event, time = column(self.outcome.event), column(self.outcome.time)
        xi, eta = model.predictors(tape, self.block.arrays, self.block.nodes)
        end, begun = (
            model.baseline.at_exit(tape, time, event, eta),
            model.baseline.curves(tape, self.start, eta)[0],
        )
        promotion = isinstance(structure, PromotionTime)
        log_theta = np.broadcast_to(xi.value, (len(time), *(np.shape(xi.value)[1:] or (1, 1))))[self.last]
        if promotion and not structure.normalised and self._latency_changes():  # type: ignore[attr-defined]
            hazard = self.total(end.cumulative - begun, tape)
            _, own_tape, own_xi, _ = self.at(self.last)
            log_total = added(
                Function(hazard, as_variable(hazard).log1mexp()), Term(own_xi, own_tape, self.size)
            )
            total: Part = Function(log_total, as_variable(log_total).exp())
            at_event = self.total((xi + end.log_hazard) * (event * 1.0), tape)
            at_event = Sum(self.size, [(at_event, None, 1.0), (hazard, None, -1.0 * self.event)])
        else:
            reached, log_intensity = structure.intensity(xi, end.cumulative, end.log_hazard)
            earlier = structure.intensity(xi, begun, Jet(0.0))[0]
            total, at_event = (
                self.total(reached - earlier, tape),
                self.total(log_intensity * (event * 1.0), tape),
            )
            if promotion:  # what A would reach if the last row went on for ever
                rest = np.maximum(np.exp(log_theta) - reached.value[self.last], 0)
                log_theta = np.log(total.value + rest)
        if end.before is None or end.log_jump is None:
            part = added(given_total(structure, total, self.event), at_event)
        else:
            before = self.total(structure.intensity(xi, end.before, Jet(0.0))[0] - earlier, tape)
            part = added(
                between_totals(structure, before, total, self.event), self.total(-end.log_jump, tape)
            )
        if self.outcome.background is not None:
            log_rate = np.where(column(self.event), self.log_background(), -np.inf)
            part = Either(part, added(given_total(structure, total), Term(Jet(log_rate), tape, self.size)))
        return PersonLeaf(part, log_theta)

    def log_survival_to(self, entry: Array) -> Part:
        model, tape, xi, eta = self.at(self.first)
        time = column(model.baseline.entry_times(entry[self.first]))
        return Term(model.log_survival(tape, xi, eta, time), tape, self.size)


class PersonIntegral(Integral):
    """The innermost integral, which stands in for the plain outcome. Its records are people.

    Someone who enters late is taken to have had their first row's covariates until then.
    """

    axis = "(people)"

    def __init__(self, model: RowModel) -> None:
        self.model = model

    def integrate(self, block: Block, inside: Inside) -> Tree:
        structure, delays = self.model.structure, block.outcome.delays()
        additive = structure == Transformed(HAZARDS)
        rows = _Rows(self.model, block, from_entry=additive)
        if additive:
            leaf = PersonLeaf(rows.at_risk_throughout(), np.zeros(1))
        else:
            leaf = rows.mixture() if isinstance(structure, Mixture) else rows.transformed()
        top: Part = leaf
        if delays is not None and not additive:
            top = Sum(rows.size, [(leaf, None, 1.0), (rows.log_survival_to(delays), None, -1.0)])
        return Tree(block.rows, top, block.outcome.weights[rows.last], group=rows.person, leaf=leaf)
