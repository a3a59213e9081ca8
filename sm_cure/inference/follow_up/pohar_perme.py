"""Pohar Perme's estimate of net survival (Perme, Stare and Estève, 2012), from each patient's life table.

A patient at risk counts 1 / E(t) times, where E is their survival from other causes. Let A(t) be the sum of those
counts. At each time of death, the curve falls by the deaths' share of A. In between, it rises as A does: the log of
A grows at the mean background rate, which is what the estimate takes out. If everyone has the same rate b, that is
Kaplan-Meier times exp(b t).
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sm_cure._types import Array
from sm_cure.design.life.backgrounds import Ageing
from sm_cure.design.response import Outcome

_TERMS, _MOST_GROWTH = 10, 0.5
"""Where a count's log grows by no more than this, so many terms of its series leave an error of 3e-10."""


@dataclass(frozen=True)
class PoharPerme:
    """The curve at each time of entry or exit, `before` and after any deaths then. Between those it is smooth."""

    times: Array
    before: Array
    survival: Array
    log_variance: Array

    @classmethod
    def of(cls, outcome: Outcome, ageing: Ageing, since: float = 0.0, also: float = 0.0) -> PoharPerme:
        """For those who are alive at `since`. The time `also` is among the curve's."""
        entry = np.maximum(outcome.starts(), since)
        seen = (outcome.time > entry) | ((outcome.time == 0) & (since == 0))
        outcome, ageing, entry = outcome.take(seen), ageing[seen], entry[seen]
        times = np.unique(np.concatenate([entry, outcome.time, [max(also, since)]]))
        first, last = np.searchsorted(times, entry), np.searchsorted(times, outcome.time)
        on_entry, on_exit = np.exp(ageing.cumulative(np.column_stack([entry, outcome.time])) * ageing.smr).T

        def total(at: Array, values: Array | float) -> Array:
            return np.bincount(at, outcome.weights * values, len(times))

        entering, leaving = total(first, on_entry), total(last, on_exit)
        # Counting people says exactly when nobody is left, which sums of weights would blur.
        staying = np.cumsum(
            np.bincount(first, minlength=len(times)) - np.bincount(last, minlength=len(times))
        )
        at_risk = _counts_at_risk(times, entry, outcome, ageing)
        if times[0] == 0:  # a death at time 0 is among those who start then
            at_risk[0], entering[0] = entering[0], 0
        deaths, growth = total(last, on_exit * outcome.event), np.ones(len(times))
        followed = np.flatnonzero(staying[:-1])
        growth[followed + 1] = at_risk[followed + 1] / (at_risk + entering - leaving)[followed]
        with np.errstate(divide="ignore", invalid="ignore"):
            kept = np.where(deaths > 0, 1 - deaths / at_risk, 1)
            kept[kept < 1e-8] = 0
            # Greenwood's formula, with each death's count squared.
            squares = total(last, on_exit**2 * outcome.event)
            variance = np.cumsum(np.where(deaths > 0, squares / at_risk**2 / kept, 0))
        survival = np.cumprod(growth * kept)
        return cls(times, np.append(1, survival[:-1]) * growth, survival, variance)

    def position(self, time: Array | float) -> Array:
        """That of the latest of its times that is not after `time`."""
        return np.maximum(np.searchsorted(self.times, time, "right") - 1, 0)


def _counts_at_risk(times: Array, entry: Array, outcome: Outcome, ageing: Ageing) -> Array:
    """A at each time, without visiting every pair of a patient and a time.

    While a patient's rate r is constant, their count is c exp(r s) at s into a short cell of time. The
    coefficients of its series in s are added to running sums when that stretch starts, and taken off when it ends.
    """
    fastest = ageing.highest(outcome.time[:, None])
    edges = np.linspace(times[0], times[-1], 2 + int((times[-1] - times[0]) * fastest / _MOST_GROWTH))
    found, rows = np.zeros(len(times)), np.arange(len(entry))
    reached = ageing.cumulative(edges[None, :1]) * ageing.smr
    for low, high in zip(edges, edges[1:]):
        stays = outcome.time[rows] > low
        rows, reached = rows[stays], reached[stays]
        if not len(rows):
            break
        own, cell = ageing[rows].later(low), slice(*np.searchsorted(times, [low, high], "right"))
        grid = own.stretches(np.array([[0, high - low]]))[0]
        rate = own.rate((grid[:, 1:] + grid[:, :-1]) / 2) * own.smr
        totals = reached + np.cumsum(rate * np.diff(grid), axis=1)
        terms, reached = outcome.weights[rows, None] * np.exp(totals - rate * grid[:, 1:]), totals[:, -1:]
        ends = np.where(grid < high - low, low + grid, high).clip(entry[rows, None], outcome.time[rows, None])
        places, s = np.searchsorted(times[cell], ends, "right"), times[cell] - low
        opens, closes = places[:, :-1].ravel(), places[:, 1:].ravel()
        terms = terms * (places[:, 1:] > places[:, :-1])
        for power in range(_TERMS):
            changes = np.bincount(opens, terms.ravel(), len(s) + 1) - np.bincount(
                closes, terms.ravel(), len(s) + 1
            )
            found[cell] += np.cumsum(changes[:-1]) * s**power
            terms = terms * rate / (power + 1)
    return found
