"""One survival curve for a whole population."""

from __future__ import annotations

from dataclasses import replace
from functools import reduce

import numpy as np
from scipy import sparse, special

from sm_cure._types import Array
from sm_cure.integration.objective import Point
from sm_cure.integration.weights import Weights
from sm_cure.prediction.averaging import Average, Kind, average
from sm_cure.prediction.chain_rule import Groups
from sm_cure.prediction.interpolation import interpolated_steps
from sm_cure.prediction.linearised import Gradient, Linearised
from sm_cure.prediction.patients import Patients, wanted


class Shares:
    """How many of the population each patient stands for.

    Those who enter late were seen only because they were still event-free, which someone like them is with the
    chance S(entry). So each stands for 1 / S(entry) people. `entrants` are the patients as they were observed.
    """

    def __init__(self, weights: Array, entrants: Patients | None = None, entry: Array | None = None) -> None:
        with np.errstate(divide="ignore"):
            self._plain = Weights(np.log(weights / weights.sum())[:, None])
        self.entrants, self.entry = entrants, entry
        self._latest: tuple[Point, bool, Weights, Linearised] | None = None

    def at(self, point: Point, gradient: bool) -> tuple[Weights, Linearised | None]:
        """The weights, and the log of their sum unless that is 1."""
        if self.entrants is None or self.entry is None:
            return self._plain, None
        if self._latest is None or self._latest[0] is not point or self._latest[1] != gradient:
            lost = -self.entrants.curve(point, "survival", self.entry[:, None], gradient)
            log = self._plain.log + lost.value
            weights, total = Weights(log), Linearised(special.logsumexp(log, keepdims=True))
            if lost.gradient is not None:
                weights = Weights(log, lost.gradient.params[:, 0], lost.gradient.steps)
                params, steps = weights.gradient(sparse.csr_array(np.exp(log - total.value).T))
                total = Linearised(total.value, Gradient(params[None], steps))
            self._latest = point, gradient, weights, total
        return self._latest[2:]


class Population(Patients):
    """A single patient, drawn at random from `patients` according to their `shares`."""

    def __init__(self, patients: Patients, shares: Shares) -> None:
        self.patients, self.shares, self.model, self.size = patients, shares, patients.model, 1
        self.breaks, self.has_nodes = patients.breaks, patients.has_nodes

    def cells(self, point: Point) -> int:
        return self.patients.cells(point)

    def moving_until(self, end: float) -> Patients:
        return Population(self.patients.moving_until(end), self.shares)

    def refine(self) -> bool:
        return self.patients.refine()

    def _finite_curve(
        self, point: Point, kind: Kind, times: Array, gradient: bool, edge_only: bool
    ) -> Linearised:
        def exact(some_times: Array) -> Linearised:
            return self._pooled(point, kind, some_times, gradient, edge_only)

        one_step = self.patients.touches_one_step and self.shares.entrants is None
        if self.model.cox and one_step and kind in ("survival", "waiting"):
            return interpolated_steps(exact, self.model, point, times)
        return exact(times)

    def _pooled(self, point: Point, kind: Kind, times: Array, gradient: bool, edge_only: bool) -> Linearised:
        shares, total = self.shares.at(point, gradient)
        parts = (
            average(
                replace(block, by_record=(*block.by_record, shares.take(block.patients.start + block.owner))),
                Groups(np.zeros(len(block.owner), int)),
                gradient,
                edge_only,
            )
            for block in self.patients.blocks(point, kind, times, gradient)
        )
        found = wanted(reduce(Average.pooled_with, parts))
        return found if total is None or kind == "hazard" else found - total
