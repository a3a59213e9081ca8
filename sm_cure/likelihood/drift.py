"""Baselines under which a log hazard ratio drifts with time, for the test that it does not.

A row's hazard is multiplied by exp(z g(t)), where z = x'gamma. To second order in gamma, which is all that a score
test at gamma = 0 needs, its cumulative hazard becomes

    H + z B + z**2 C / 2,    B = the integral of g dH,    C = the integral of g**2 dH.

g is a step function, with one value up to and including each event time. The tape holds B at those times among its
steps. The mixed derivatives in them and in gamma then add up, over each risk set, to the weighted sums of x.
"""

from __future__ import annotations

import copy
from dataclasses import dataclass
from typing import Self

import numpy as np

from sm_cure._types import Array, Arrays
from sm_cure.design.response import Outcome
from sm_cure.design.strata import STRATUM
from sm_cure.likelihood.baselines import AtExit, Baseline
from sm_cure.likelihood.cox import CoxBaseline
from sm_cure.likelihood.jet import Jet
from sm_cure.likelihood.jumps import Steps
from sm_cure.likelihood.piecewise import ROUNDING
from sm_cure.likelihood.rows import RowModel
from sm_cure.likelihood.tape import Slot, Tape, column


@dataclass(frozen=True)
class Drift:
    """What drifts, and how.

    Attributes
    ----------
    submodel, centre
        x is that design less `centre`, and then a constant.
    index : ndarray
        The positions of gamma, after all the parameters.
    times, g : ndarray
        The distinct event times, and g up to each.
    """

    submodel: str
    centre: Array
    index: Array
    times: Array
    g: Array

    def design(self, arrays: Arrays) -> Array:
        return np.column_stack([arrays[self.submodel] - self.centre, np.ones(len(arrays[self.submodel]))])

    def place(self, time: Array) -> Array:
        return np.minimum(np.searchsorted(self.times * ROUNDING, time), len(self.times) - 1)

    def at(self, time: Array) -> Array:
        return self.g[self.place(time)]


class DriftingCox(CoxBaseline):
    """Its `values` are those of the `fitted` baseline, and then the same for B."""

    design: Array

    def __init__(self, fitted: Baseline, drift: Drift, jumps: Array) -> None:
        vars(self).update(vars(fitted))
        self.drift, self.g, self.offset = drift, drift.at(self.steps.times), fitted.n_values + 1
        self._squares = self.steps.with_means(self.steps.running(jumps * self.g**2))

    def for_records(self, arrays: Arrays) -> Self:
        own = copy.copy(super().for_records(arrays))
        own.design = self.drift.design(arrays)
        return own

    @property
    def n_values(self) -> int:
        return 2 * self.offset - 1

    def values(self, jumps: Array | None) -> Array | None:
        assert jumps is not None
        return np.concatenate(
            [self.steps.with_means(self.steps.running(own)) for own in (jumps, jumps * self.g)]
        )

    def _z(self, tape: Tape) -> Jet:
        return tape.linear([Slot(self.drift.index, self.design)])

    def accumulated(self, tape: Tape, position: Array, time: Array, eta: Jet) -> tuple[Jet, Jet]:
        total, z = tape.step(position), self._z(tape)
        drifted = total + z * (tape.step(position + self.offset) + z * (self._squares[position] / 2))
        return total, drifted * self.stretch(time) * eta.exp()

    def at_exit(self, tape: Tape, time: Array, event: Array, eta: Jet) -> AtExit:
        end = super().at_exit(tape, time, event, eta)
        return AtExit(
            end.cumulative, end.log_hazard + self._z(tape) * self.drift.at(time), end.before, end.log_jump
        )


class DriftingSmooth(Baseline):
    """A piecewise or parametric baseline of proportional hazards. Its steps are all 0, and only add to B.

    By parts, B(t) = g(t) H(t) - exp(eta) * the sum, over the earlier event times, of the rise in g times H0.
    If what drifts is a promotion-time model's incidence, then its curves are F and the log density.
    """

    design: Array
    offset = 0

    def __init__(self, model: RowModel, outcome: Outcome, drift: Drift, x: Array) -> None:
        vars(self).update(vars(model.baseline))
        self.fitted, self.drift, self.of_distribution = model.baseline, drift, drift.submodel == "incidence"
        n_strata = len(model.baseline.parts)
        self._steps = Steps(outcome, False, False, n_strata=n_strata)
        self._own = np.concatenate(
            [model.baseline.index, model.coefficients["latency"] if self.of_distribution else []]
        ).astype(int)
        tables = np.array([self._on_grid(model, stratum, x) for stratum in range(n_strata)])
        # By stratum and place: the sums' value and gradient, and their value for g**2.
        self._sums, self._squares = (
            np.cumsum(np.roll(tables * np.diff(g, append=g[-1])[:, None], 1, axis=1), axis=1)
            for g in (drift.g, drift.g**2)
        )

    def _measure(self, baseline: Baseline, tape: Tape, time: Array, eta: Jet) -> tuple[Jet, Jet]:
        cumulative, log_hazard = baseline.curves(tape, time, eta)
        return (
            (-(-cumulative).expm1(), log_hazard - cumulative)
            if self.of_distribution
            else (cumulative, log_hazard)
        )

    def _on_grid(self, model: RowModel, stratum: int, x: Array) -> Array:
        """H0 at the event times, beside its gradient in its own parameters."""
        tape, size = Tape(x, order=1), len(self.drift.times)
        intercept = model.coefficients["latency"]
        eta = tape.scalar(intercept[0]) if self.of_distribution and len(intercept) else Jet(0.0)
        baseline = self.fitted.for_records({STRATUM: np.full(size, stratum)})
        jet, gradient = (
            self._measure(baseline, tape, column(self.drift.times), eta)[0],
            np.zeros((size, len(x))),
        )
        for channel, slope in jet.first.items():
            for slot in tape.slots[channel]:
                gradient[:, slot.index] += np.reshape(slope, (-1, 1)) * (
                    1 if slot.design is None else slot.design
                )
        return np.column_stack([jet.value.ravel(), gradient[:, self._own]])

    def for_records(self, arrays: Arrays) -> Self:
        own = copy.copy(self)
        own.fitted, own.design = self.fitted.for_records(arrays), self.drift.design(arrays)
        return own

    @property
    def steps(self) -> Steps:
        return self._steps

    @property
    def n_values(self) -> int:
        return len(self._steps)

    def values(self, jumps: Array | None) -> Array | None:
        return np.zeros(len(self._steps) + 1)

    def curves(self, tape: Tape, time: Array, eta: Jet) -> tuple[Jet, Jet]:
        cumulative, log_hazard = self._measure(self.fitted, tape, time, eta)
        stratum, g = self.fitted.stratum, self.drift.at(time)
        at = 0 if stratum is None else stratum.ravel(), self.drift.place(time).ravel()
        sums = self._sums[at]
        earlier = tape.variable(column(sums[:, 0]), [Slot(self._own, sums[:, 1:])])
        risk = Jet(1.0) if self.of_distribution else eta.exp()
        first = cumulative * g + risk * (tape.step(self._steps.position(time, stratum)) - earlier)
        second = cumulative.value * g**2 - risk.value * column(self._squares[at][:, 0])
        z = tape.linear([Slot(self.drift.index, self.design)])
        return cumulative + z * (first + z * (second / 2)), log_hazard + z * g
