"""Cox's baseline: a step function of any shape."""

from __future__ import annotations

from typing import Self

import numpy as np

from sm_cure._types import Array
from sm_cure.combinations import Feature
from sm_cure.design.matrices import Matrix
from sm_cure.design.response import Outcome
from sm_cure.likelihood.baselines import Baseline
from sm_cure.likelihood.jet import Jet
from sm_cure.likelihood.jumps import Steps
from sm_cure.likelihood.layout import Layout
from sm_cure.likelihood.tape import Tape


class CoxBaseline(Baseline):
    """A cumulative hazard with a jump at each event time.

    The jumps are not among the parameters: the tape carries their running sums, and the log hazard
    returned here leaves out the jump itself. If `normalised`, they sum to 1 and form a distribution.
    """

    name, has_intercept, event_at_zero = "cox", False, True
    feature, has_density = Feature.COX, False

    def __init__(self, outcome: Outcome, normalised: bool = False, exponential_tail: bool = False) -> None:
        super().__init__(outcome)
        self._steps = Steps(outcome, normalised, exponential_tail)
        self.jump_times, self.normalised = self._steps.times, normalised
        self.beyond = "average" if exponential_tail else "flat"

    @classmethod
    def build(cls, outcome: Outcome, request: object, *, normalised: bool, exponential_tail: bool) -> Self:
        return cls(outcome, normalised, exponential_tail)

    def for_rows(self, outcome: Outcome) -> Self:
        return type(self)(outcome, self.normalised, self.steps.exponential_tail)

    @property
    def steps(self) -> Steps:
        return self._steps

    def declare(self, layout: Layout, latency: Array, matrix: Matrix) -> None:
        """It has no parameters."""

    def curves(self, tape: Tape, time: Array, eta: Jet) -> tuple[Jet, Jet]:
        cumulative, eta = tape.step(self.steps.position(time)), eta.capped()
        if self.steps.exponential_tail:
            cumulative = cumulative * self.stretch(time)
        return cumulative * eta.exp(), eta

    def stretch(self, time: Array) -> Array | float:
        return self.steps.stretch(time)

    def log_jumps(self, time: Array, jumps: Array | None) -> Array | float:
        return 0.0 if jumps is None else np.log(jumps)[self.steps.position(time) - 1]

    def total_log_jumps(self, jumps: Array | None) -> float:
        return 0.0 if jumps is None else float(self.steps.counts @ np.log(jumps))
