"""The ways in which a patient's censored rows can be cured or uncured, and the sum over them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from sm_cure._types import Array
from sm_cure.design.response import Outcome
from sm_cure.integration.derivatives import Derivatives, Scores, sum_by
from sm_cure.integration.parts import OverRecords, Part

MOST_OPEN = 3
"""The most censored rows that a patient may have. Each doubles the number of scenarios."""


def open_counts(outcome: Outcome, horizon: Array | float) -> Array:
    """Each row's weight if it may be either cured or uncured, and otherwise 0."""
    return outcome.weights * (~outcome.exact()[1] & (outcome.time < horizon))


@dataclass(frozen=True)
class Scenarios:
    """Every patient's scenarios, in order. Each has a record for every one of that patient's rows.

    Attributes
    ----------
    patient, log_ways : ndarray, (scenarios,)
        Whose it is; and the log of the number of ways to choose which copies of a weighted row are uncured.
    starts : ndarray, (scenarios + 1,)
        Where its records begin.
    scenario, row : ndarray, (records,)
    uncured, cured : ndarray, (records,)
        They add up to the row's weight.
    """

    patient: Array
    log_ways: Array
    starts: Array
    scenario: Array
    row: Array
    uncured: Array
    cured: Array

    @classmethod
    def of(cls, outcome: Outcome, horizon: Array | float, patients: Array) -> Scenarios:
        """`patients` has each row's patient, in rising order."""
        counts = open_counts(outcome, horizon).astype(int)
        length = np.bincount(patients)
        first = np.cumsum(length) - length
        # A scenario's number has a digit for each row, which says how many of its copies are uncured.
        log_place = np.cumsum(np.log1p(counts)) - np.log1p(counts)
        place = np.exp(log_place - log_place[first][patients]).round().astype(int)
        number = np.multiply.reduceat(counts + 1, first)
        patient = np.repeat(np.arange(len(length)), number)
        scenario = np.repeat(np.arange(len(patient)), length[patient])
        starts = np.append(0, np.cumsum(length[patient]))
        row = first[patient[scenario]] + np.arange(len(scenario)) - starts[scenario]
        own_number = scenario - (np.cumsum(number) - number)[patient[scenario]]
        digit = own_number // place[row] % (counts[row] + 1)
        uncured = np.where(outcome.exact()[1][row], outcome.weights[row], digit)
        return cls(
            patient=patient,
            log_ways=np.bincount(scenario, np.log(special.binom(counts[row], digit))),
            starts=starts,
            scenario=scenario,
            row=row,
            uncured=uncured,
            cured=outcome.weights[row] - uncured,
        )

    @property
    def most(self) -> int:
        """The most scenarios that a patient has."""
        return int(np.bincount(self.patient).max())

    def of_patients(self, first: int, last: int) -> slice:
        return slice(*np.searchsorted(self.patient, [first, last + 1]))


class BothSides(Part):
    """log A + log B. A's nodes take the outer node axis, and B's, which come on that too, are turned to the inner.

    Each side has derivatives in its own parameters, whose positions among all `size` are in `indices`.
    """

    def __init__(self, incidence: Part, latency: Part, indices: list[Array], size: int) -> None:
        self.incidence, self.latency, self.indices, self.size = incidence, latency, indices, size
        self.value = incidence.value + latency.value.swapaxes(1, 2)

    def accumulate(self, weight: Array, out: Derivatives) -> None:
        weights = weight.sum(axis=2), weight.sum(axis=1)
        for part, index, own in zip((self.incidence, self.latency), self.indices, weights):
            with out.narrowed(index) as narrow:
                part.accumulate(own[..., None], narrow)

    def scores(self) -> Scores:
        incidence, latency = self.incidence.scores(), self.latency.scores()
        dense = np.empty((self.size, *self.value.shape))
        dense[self.indices[0]] = incidence.dense.transpose(3, 0, 1, 2)
        dense[self.indices[1]] = latency.dense.transpose(3, 0, 2, 1)
        steps = None if latency.steps is None else latency.steps.swapaxes(1, 2)
        return Scores(dense.transpose(1, 2, 3, 0), steps, latency.owner, latency.index)


class OverScenarios(OverRecords):
    """Sums over each patient's scenarios.

    Under a Cox baseline, the scores in the steps have an entry for each record in each layer, and `source` has its row.
    """

    def __init__(self, part: Part, log_ways: Array, patient: Array, source: Array) -> None:
        super().__init__(part, log_ways, patient)
        self.source = source

    def joint_posterior(self) -> Array:
        return self.weight.sum(axis=(1, 2))

    def _collect_steps(self, scores: Scores) -> tuple[Array, Array, Array]:
        steps, owner, index = scores.entries()
        source = self._sources(len(owner) // len(self.source))
        first = np.unique(source, return_index=True)[1]
        total = sum_by(source, len(first), steps * self.posterior[owner])
        return total, self.row[owner[first]], index[first]

    def _sources(self, layers: int) -> Array:
        return (np.arange(layers)[:, None] * (self.source.max() + 1) + self.source).ravel()

    def _spread_steps(self, steps: Array) -> Array:
        return steps[self._sources(len(steps) // (self.source.max() + 1))]
