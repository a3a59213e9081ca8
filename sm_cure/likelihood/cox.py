"""Cox's baseline: a step function of any shape."""

from __future__ import annotations

import copy
from typing import Self

import numpy as np

from sm_cure._types import Array
from sm_cure.combinations import Feature
from sm_cure.design.matrices import Matrix
from sm_cure.design.response import Outcome
from sm_cure.likelihood.baselines import AtExit, Baseline, StepRules
from sm_cure.likelihood.jet import Jet
from sm_cure.likelihood.jumps import Steps, entry_times
from sm_cure.likelihood.layout import Layout
from sm_cure.likelihood.tape import Tape


class CoxBaseline(Baseline):
    """A cumulative hazard with a jump at each event time.

    The jumps are not among the parameters: the tape carries their running sums, and the log hazard
    returned here leaves out the jump itself. If `normalised`, they sum to 1 and form a distribution.
    """

    name, has_intercept, event_at_zero = "cox", False, True
    feature, has_density = Feature.COX, False

    def __init__(self, outcome: Outcome, rules: StepRules) -> None:
        super().__init__(outcome)
        self.rules, self.normalised, self.ties = rules, rules.normalised, rules.ties
        self.beyond = "average" if rules.exponential_tail else "flat"
        steps = self._steps = Steps(
            outcome, rules.normalised, rules.exponential_tail, rules.ties == "efron", rules.n_strata
        )
        self.jump_times = np.unique(steps.times)
        if rules.ties == "grouped" and not (rules.normalised or rules.exponential_tail):
            # Survival falls to 0 at the last event: for the uncured by assumption, and otherwise if nobody is left.
            steps.close(steps.leave_nobody(outcome) | rules.mixture)

    @classmethod
    def build(cls, outcome: Outcome, request: object, rules: StepRules) -> Self:
        return cls(outcome, rules)

    def for_rows(self, outcome: Outcome) -> Self:
        return type(self)(outcome, self.rules)

    def among(self, strata: Array) -> Self:
        own = copy.copy(self)
        own.jump_times = np.unique(self.steps.times[np.isin(self.steps.stratum, strata)])
        own.present = strata
        return own if len(own.jump_times) else self

    @property
    def steps(self) -> Steps:
        return self._steps

    @property
    def n_jumps(self) -> int:
        return len(self._steps)

    @property
    def n_values(self) -> int:
        return self.n_jumps if self.steps.means is None else self.steps.means.shape[0] - 1

    def values(self, jumps: Array | None) -> Array | None:
        assert jumps is not None
        return self.steps.with_means(self.steps.running(jumps))

    @property
    def tails_from(self) -> float:
        return float(np.nanmin(self.steps.ends[slice(None) if self.present is None else self.present]))

    def declare(self, layout: Layout, latency: Array, matrix: Matrix) -> None:
        """It has no parameters."""

    def accumulated(self, tape: Tape, position: Array, time: Array, eta: Jet) -> tuple[Jet, Jet]:
        """The running sum at `position`, and the cumulative hazard that it gives at `time`."""
        total = tape.step(position)
        return total, (total * self.stretch(time) if self.steps.exponential_tail else total) * eta.exp()

    def curves(self, tape: Tape, time: Array, eta: Jet) -> tuple[Jet, Jet]:
        eta = eta.capped()
        return self.accumulated(tape, self.steps.position(time, self.stratum), time, eta)[1], eta

    def at_exit(self, tape: Tape, time: Array, event: Array, eta: Jet) -> AtExit:
        position, eta = self.steps.exit_position(time, event, self.stratum), eta.capped()
        total, cumulative = self.accumulated(tape, position, time, eta)
        if self.ties != "grouped":
            return AtExit(cumulative, eta)
        earlier, before = self.accumulated(
            tape, np.where(event, self.steps.before(position), position), time, eta
        )
        return AtExit(cumulative, eta, before, (total - earlier + 1.0 * ~event).log())

    def entry_times(self, entry: Array) -> Array:
        return entry_times(entry)

    def stretch(self, time: Array) -> Array | float:
        return self.steps.stretch(time, self.stratum)

    def log_jumps(self, outcome: Outcome, jumps: Array | None) -> Array | float:
        if jumps is None:
            return 0.0
        position = self.steps.exit_position(outcome.time, outcome.event, outcome.stratum)
        return self.steps.with_means(np.log(jumps))[position]

    def total_log_jumps(self, jumps: Array | None) -> float:
        return 0.0 if jumps is None else float(self.steps.counts @ np.log(jumps))
