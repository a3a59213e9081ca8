"""Does the background hazard alone predict more deaths than there were?

Rate at exit times time at risk overstates the prediction, several times over in a long follow-up, because rates
grow with age. So the mean rate of those at risk at each time is judged from the rows that leave at that time.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from sm_cure._types import Array
from sm_cure.design.response import Outcome
from sm_cure.inference.follow_up.risk_set import cell_exposure, cell_of, person_time

CELLS = 12
ALLOWANCES = {0: 1.5, CELLS // 2: 2.0, 3 * CELLS // 4: 2.0}
"""By what factor the prediction may exceed the deaths from each cell on. Late on, the two are often equal."""
LEVEL = 0.01


@dataclass(frozen=True)
class Shortfall:
    """The `deaths` after `start`, and the number `predicted` by each row's rate times its time at risk."""

    start: float
    deaths: float
    predicted: float

    @classmethod
    def after(cls, outcome: Outcome, start: float) -> Shortfall:
        assert outcome.background is not None
        deaths = outcome.weights @ (outcome.event & ((outcome.time > start) | (start == 0)))
        return cls(start, float(deaths), float(outcome.background @ person_time(outcome, start)))


@dataclass(frozen=True)
class _Cells:
    """In each cell of follow-up: the deaths, a cautious prediction of them, and that prediction's variance."""

    deaths: Array
    predicted: Array
    variance: Array

    @classmethod
    def of(cls, outcome: Outcome, edges: Array, least_rate: float = 0.0) -> _Cells:
        """Only deaths at a background rate of `least_rate` or more are counted and predicted.

        The censored are a fair sample of those at risk, unless censoring picks out the old. Deaths favour high
        rates, at most in proportion, so their harmonic mean is a lower bound where the censored cannot serve.
        """
        assert outcome.background is not None
        weights, rate, cell = outcome.weights, outcome.background, cell_of(outcome.time, edges)
        exposure = cell_exposure(outcome.time, weights, edges) - cell_exposure(
            outcome.starts(), weights, edges
        )
        dead, censored, counted = weights * outcome.event, weights * ~outcome.event, rate >= least_rate
        deaths, number = np.bincount(cell, dead * counted, CELLS), np.bincount(cell, censored, CELLS)

        def mean(values: Array, among: Array) -> Array:
            return np.bincount(cell, among * values, CELLS) / np.bincount(cell, among, CELLS)

        with np.errstate(divide="ignore", invalid="ignore"):
            sampled = mean(rate * counted, censored)
            error = np.maximum(mean(rate**2 * counted, censored) - sampled**2, 0) / number
            picks_the_old = mean(rate, censored) - 2 * np.sqrt(error) > mean(rate, dead)
            # A few deaths tend to miss the low rates, so one of them is discounted.
            harmonic = np.nan_to_num(np.maximum(1 - 1 / deaths, 0) / mean(1 / np.maximum(rate, 1e-200), dead))
        fair = (number >= 5) & ~picks_the_old
        otherwise = deaths if least_rate else exposure * harmonic
        return cls(
            deaths, np.where(fair, exposure * sampled, otherwise), np.where(fair, exposure**2 * error, 0)
        )

    def too_few(self, first: int) -> bool:
        """A Poisson test from cell `first` on, with its variance widened for the error in the prediction."""
        deaths, allowance = self.deaths[first:].sum(), ALLOWANCES[first]
        least = self.predicted[first:].sum() / allowance
        if least <= deaths:
            return False
        dispersion = 1 + self.variance[first:].sum() / allowance**2 / least
        return bool(special.gammaincc(deaths / dispersion + 1, least / dispersion) < LEVEL)


def shortfall(outcome: Outcome) -> Shortfall | None:
    """The longest final stretch of follow-up with too few deaths to be put down to chance, if there is one."""
    assert outcome.background is not None
    edges = np.linspace(outcome.starts().min(), outcome.time.max(), CELLS + 1)
    for first in ALLOWANCES:
        found = Shortfall.after(outcome, float(edges[first]) if first else 0.0)
        if found.predicted <= found.deaths:
            continue
        # Excess deaths can hide a shortfall, but least so among those whose rates are above the mean.
        mean_rate = float(np.average(outcome.background, weights=outcome.weights))
        least_rates = [0.0, mean_rate] if first == 0 else [0.0]
        if any(_Cells.of(outcome, edges, least).too_few(first) for least in least_rates):
            return found
    return None
