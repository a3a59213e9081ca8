"""One survival curve for a whole population."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import reduce

import numpy as np
from scipy import sparse, special

from sm_cure._types import Array
from sm_cure.integration.objective import Point
from sm_cure.integration.weights import Weights
from sm_cure.likelihood.jet import full_range
from sm_cure.prediction.averaging import Average, Block, Kind, average
from sm_cure.prediction.chain_rule import Groups
from sm_cure.prediction.completion import Completion
from sm_cure.prediction.interpolation import interpolated_steps
from sm_cure.prediction.linearised import Gradient, Linearised
from sm_cure.prediction.patients import Patients, wanted


class Shares:
    """How many of the population each patient stands for.

    Those who enter late were seen only because they were still event-free, which someone like them is with the
    chance S(entry). So each stands for 1 / S(entry) people. `entrants` are the patients as they were observed.

    With a `completion` given all the data, each way to fill a patient's gaps has a share and an entrant of its own.
    """

    def __init__(
        self,
        weights: Array,
        entrants: Patients | None = None,
        entry: Array | None = None,
        completion: Completion | None = None,
    ) -> None:
        self.completion, total = completion, weights.sum()
        if completion is not None and entry is not None:
            weights, entry = weights[completion.row], entry[completion.row]
        with np.errstate(divide="ignore"):
            self._plain = Weights(np.log(weights / total)[:, None])
        self.entrants, self.entry = entrants, entry
        self._latest: tuple[Point, bool, Weights, Linearised] | None = None

    def at(self, point: Point, gradient: bool) -> tuple[Weights, Linearised | None]:
        """The weights, and the log of their sum unless that is 1."""
        if self.entrants is None or self.entry is None:
            return self._plain, None
        if self._latest is None or self._latest[0] is not point or self._latest[1] != gradient:
            times = self.entrants.model.baseline.entry_times(self.entry)[:, None]
            lost = -self.entrants.curve(point, "survival", times, gradient)
            weights = Weights(self._plain.log + lost.value)
            if lost.gradient is not None:
                weights = Weights(weights.log, lost.gradient.params[:, 0], lost.gradient.steps)
            total = _log_total(
                [weights, *([self.completion.weights(point, gradient)] if self.completion else [])]
            )
            self._latest = point, gradient, weights, total
        return self._latest[2:]


def _log_total(factors: list[Weights]) -> Linearised:
    """The log of the sum, over the records, of the product of some weights."""
    log = sum(weights.log for weights in factors)
    total, gradient = special.logsumexp(log, keepdims=True), None
    for weights in (weights for weights in factors if weights.scores is not None):
        params, steps = weights.gradient(sparse.csr_array(np.exp(log - total).T))
        gradient = (
            Gradient(params[None], steps) if gradient is None else gradient + Gradient(params[None], steps)
        )
    return Linearised(total, gradient)


class Population(Patients):
    """A single patient, drawn at random from `patients` according to their `shares`.

    `patient` says which of them each row of positive weight became, unless those rows are the patients.
    """

    def __init__(self, patients: Patients, shares: Shares, patient: Array | None = None) -> None:
        self.patient = np.arange(patients.size) if patient is None else patient
        self.patients, self.shares, self.model, self.size = patients, shares, patients.model, 1
        self.breaks, self.has_nodes = patients.breaks, patients.has_nodes

    def cells(self, point: Point) -> int:
        return self.patients.cells(point)

    def moving_until(self, end: float) -> Patients:
        return Population(self.patients.moving_until(end), self.shares, self.patient)

    def refine(self) -> bool:
        return self.patients.refine()

    def _finite_curve(
        self, point: Point, kind: Kind, times: Array, gradient: bool, edge_only: bool
    ) -> Linearised:
        def exact(some_times: Array) -> Linearised:
            return self._pooled(point, kind, some_times, gradient, edge_only)

        one_step = self.patients.touches_one_step and self.shares.entrants is None
        if not self.model.baseline.has_density and one_step and kind in ("survival", "waiting"):
            return interpolated_steps(exact, self.model, point, times)
        return exact(times)

    def _places(self, block: Block) -> Array:
        """Where a block's records find their shares."""
        if self.shares.completion is None:
            return block.patients.start + block.owner
        return np.searchsorted(self.shares.completion.row, block.patients.start) + np.arange(len(block.owner))

    def summed(
        self, point: Point, kind: Kind, times: Array, factors: Callable[[slice], Array], gradient: bool
    ) -> Linearised:
        shares = self.shares.at(point, gradient)[0]

        def total(block: Block) -> Linearised:
            block = replace(block, by_record=(*block.by_record, shares.take(self._places(block))))
            log = np.broadcast_to(block.log.value, block.shape) + block.log_weight()
            if block.log_hazard is not None:
                log = np.where(log > -np.inf, log + block.log_hazard.value, -np.inf)
            terms = np.exp(log) * factors(block.patients)[block.owner, None]
            everyone, slope = Groups(np.zeros(len(block.owner), int)), None
            if gradient:
                slope = block.gradient(terms, everyone)
                if block.log_hazard is not None:
                    slope += block.channels.gradient(block.log_hazard, terms, everyone)
            return Linearised(terms.sum(axis=(0, 1))[None], slope)

        with full_range():
            return reduce(Linearised.__add__, map(total, self.patients.blocks(point, kind, times, gradient)))

    def _pooled(self, point: Point, kind: Kind, times: Array, gradient: bool, edge_only: bool) -> Linearised:
        shares, total = self.shares.at(point, gradient)
        parts = (
            average(
                replace(block, by_record=(*block.by_record, shares.take(self._places(block)))),
                Groups(np.zeros(len(block.owner), int)),
                gradient,
                edge_only,
            )
            for block in self.patients.blocks(point, kind, times, gradient)
        )
        found = wanted(reduce(Average.pooled_with, parts))
        return found if total is None or kind == "hazard" else found - total
