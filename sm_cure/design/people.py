"""Start-stop rows: several rows that follow one person through time."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from sm_cure._types import Array
from sm_cure.design import frames
from sm_cure.design.grouping import Factor
from sm_cure.design.response import Outcome
from sm_cure.exceptions import listing

_FEW_OVERLAPS = 0.02


@dataclass(frozen=True)
class People:
    """Whose each row is.

    Attributes
    ----------
    parts : tuple of str
        The expressions that say whose a row is.
    codes : ndarray
        Each row's position among `levels`.
    earlier : ndarray
        The same person's row before it, or -1.
    first, last : ndarray
        Each person's first and last rows.
    """

    name: str
    parts: tuple[str, ...]
    levels: pd.Index
    codes: Array
    earlier: Array
    first: Array
    last: Array

    @classmethod
    def of(cls, factor: Factor, start: Array, stop: Array) -> People:
        order = np.lexsort([stop, start, factor.codes])
        opens = np.diff(factor.codes[order], prepend=-1) != 0
        earlier = np.empty(len(order), int)
        earlier[order] = np.where(opens, -1, np.roll(order, 1))
        first, last = order[opens], order[np.roll(opens, -1)]
        return cls(factor.name, factor.parts, factor.levels, factor.codes, earlier, first, last)

    @property
    def continues(self) -> Array:
        """Which rows are not a person's first."""
        return self.earlier >= 0

    def changes(self, values: Array) -> Array:
        """Which rows differ from the same person's row before, by more than rounding error."""
        values = np.reshape(values, (len(self.codes), -1))
        return self.continues & ~np.isclose(values, values[self.earlier], rtol=1e-9, atol=1e-9).all(axis=1)

    def require(self, bad: Array, index: pd.Index, problem: str, advice: str = "") -> None:
        """Refuse the data if any row is `bad`, naming those people and rows."""
        if bad.any():
            who = listing(self.levels[np.unique(self.codes[bad])], 3)
            frames.require(bad, index, f"{problem} for {self.name} {who},", advice)

    def overlaps(self, start: Array, stop: Array) -> Array:
        return self.continues & (start < stop[self.earlier])

    def gaps(self, start: Array, stop: Array) -> Array:
        return self.continues & (start > stop[self.earlier])


def read_people(factor: Factor, outcome: Outcome, index: pd.Index) -> People:
    """The people that `id=` names, once their rows are known to make sense."""
    start = outcome.starts()
    people = People.of(factor, start, outcome.time)
    people.require(
        people.overlaps(start, outcome.time),
        index,
        "Start-stop rows overlap",
        "Each must start no earlier than the one before it stops. For gap times, leave out id=.",
    )
    people.require(
        people.changes(outcome.weights), index, "weights change", "A weight repeats a whole person."
    )
    return people


def follow_one_another(factor: Factor, outcome: Outcome) -> bool:
    """Whether the rows of each group hardly ever overlap in time, as those of several people would."""
    people = People.of(factor, outcome.starts(), outcome.time)
    return bool(
        people.overlaps(outcome.starts(), outcome.time).sum() < _FEW_OVERLAPS * people.continues.sum()
    )


def whole_follow_up(outcome: Outcome, first: Array, last: Array) -> Outcome:
    """One row for each person, from their `first` start to their `last` stop."""
    entry, ends = outcome.starts()[first], outcome.take(last)
    return Outcome(
        ends.time,
        ends.event,
        ends.weights,
        entry if entry.any() else None,
        background=ends.background,
        stratum=ends.stratum,
    )
