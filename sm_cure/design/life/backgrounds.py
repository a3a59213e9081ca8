"""Patients' hazards from other causes. Each is constant between a few times, so its integrals are exact."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Literal, Self

import numpy as np

from sm_cure._types import Array

YearChange = Literal["january", "birthday"]
SLACK_DAYS = 1e-6
"""An age or a date that is this little short of a boundary has reached it, but for rounding error."""
_CELLS_AT_ONCE = 200_000


class Background:
    """The general population's hazard for some patients, per unit of the model's time.

    Times have a row per patient, or one row for all. So has the background.

    Attributes
    ----------
    smr : ndarray
        A column: what multiplies that hazard to give the patients' own from other causes.
    """

    smr: Array

    def __len__(self) -> int:
        raise NotImplementedError

    def __getitem__(self, rows: Array | slice) -> Self:
        raise NotImplementedError

    def rate(self, times: Array) -> Array:
        raise NotImplementedError

    def changes(self, last: float) -> Array:
        """The times up to `last` at which each rate changes, in any order. Rows are padded with `last`."""
        raise NotImplementedError

    def outlived_by(self, start: float, cumulative: float) -> float:
        """A time by which everyone alive at `start` has met so much `cumulative` hazard; infinite if there is none."""
        raise NotImplementedError

    def stretches(self, marks: Array) -> tuple[Array, Array]:
        """Each patient's `marks` and changes of rate, sorted; and where each mark is among them."""
        changes = self.changes(float(marks.max()))
        size = max(len(changes), len(marks))
        merged = np.hstack([np.broadcast_to(part, (size, part.shape[1])) for part in (marks, changes)])
        order, place = np.argsort(merged, axis=1, kind="stable"), np.empty(merged.shape, int)
        np.put_along_axis(place, order, np.arange(merged.shape[1]), axis=1)
        return np.take_along_axis(merged, order, axis=1), place[:, : marks.shape[1]]

    def cumulative(self, times: Array) -> Array:
        """The integral of the rate from time 0."""
        size, width = max(len(self), len(times)), times.shape[1] + 1
        step = max(1, _CELLS_AT_ONCE // (width + self[:1].changes(float(times.max())).shape[1] + 20))
        found = np.empty((size, times.shape[1]))
        for rows in (slice(at, at + step) for at in range(0, size, step)):
            own, marks = self if len(self) == 1 else self[rows], times if len(times) == 1 else times[rows]
            grid, place = own.stretches(marks)
            widths = np.diff(grid, prepend=0)
            totals = np.cumsum(own.rate(grid - widths / 2) * widths, axis=1)
            found[rows] = np.take_along_axis(totals, np.broadcast_to(place, (len(totals), width - 1)), axis=1)
        return found


@dataclass(frozen=True)
class GivenRates(Background):
    """Rates passed by hand. Each column holds up to and including one of `ends`, and the last for ever."""

    rates: Array
    ends: Array
    smr: Array = field(default_factory=lambda: np.ones((1, 1)))

    def __len__(self) -> int:
        return len(self.rates)

    def __getitem__(self, rows: Array | slice) -> Self:
        return self if len(self) == 1 else replace(self, rates=self.rates[rows])

    def rate(self, times: Array) -> Array:
        column = np.searchsorted(self.ends, times)
        return self.rates[np.arange(len(self))[:, None], column]

    def changes(self, last: float) -> Array:
        return self.ends[None, self.ends < last]

    def outlived_by(self, start: float, cumulative: float) -> float:
        least = self.rates[:, -1].min()
        return self.ends.max(initial=start) + cumulative / least if least else np.inf


@dataclass(frozen=True)
class RateGrid:
    """A life table's hazards per day, by group, age and year. Its fields are part of the saved format.

    Attributes
    ----------
    keys : dict
        The levels of sex and of any further key. Groups are their combinations, with the last key running fastest.
    ages, years : ndarray
        Where each band starts, in years. `years` is empty if the rates do not depend on the date.
    """

    rates: Array
    keys: dict[str, list[object]]
    ages: Array
    years: Array
    year_changes: YearChange
    days_per_year: float


def new_years_day(years: Array) -> Array:
    """1 January of these years, in days from 1970."""
    return (years.astype(np.int64) - 1970).astype("datetime64[Y]").astype("datetime64[D]").astype(float)


def year_of(days: Array) -> Array:
    whole = np.floor(days + SLACK_DAYS).astype(np.int64)
    return whole.astype("datetime64[D]").astype("datetime64[Y]").astype(np.int64) + 1970


def _band(starts: Array, days: Array) -> Array:
    """The first band also holds before its start, and the last for ever."""
    return np.searchsorted(starts[1:] - SLACK_DAYS, days, "right")


@dataclass(frozen=True)
class Ageing(Background):
    """Patients who move through a life table. Each array is a column.

    Attributes
    ----------
    age, date : ndarray
        At time 0, in days. If the table's year changes on the birthday, the date is put back by the days from
        1 January to the birth.
    unit : float
        The number of days in a unit of the model's time.
    """

    grid: RateGrid
    group: Array
    age: Array
    date: Array
    unit: float
    smr: Array

    def __len__(self) -> int:
        return len(self.age)

    def __getitem__(self, rows: Array | slice) -> Self:
        return replace(
            self, group=self.group[rows], age=self.age[rows], date=self.date[rows], smr=self.smr[rows]
        )

    @property
    def places(self) -> Array:
        """All that tells one patient from another, as a row for each."""
        return np.hstack([self.group, self.age, self.date, self.smr])

    def later(self, time: float) -> Self:
        """The same patients, with `time` as their time 0."""
        return replace(self, age=self.age + time * self.unit, date=self.date + time * self.unit)

    def _clocks(self) -> list[tuple[Array, Array]]:
        """For age and for the calendar: where the bands start, and where the patients do."""
        grid = self.grid
        return [(grid.ages * grid.days_per_year, self.age), (new_years_day(grid.years), self.date)]

    def rate(self, times: Array) -> Array:
        days, rates = times * self.unit, self.grid.rates
        age, year = (_band(starts, own + days) for starts, own in self._clocks())
        return rates.ravel()[(self.group * rates.shape[1] + age) * rates.shape[2] + year] * self.unit

    def changes(self, last: float) -> Array:
        found = []
        for starts, own in self._clocks():
            first = _band(starts, own)
            most = int(np.max(_band(starts, own + last * self.unit) - first))
            following = np.append(starts, np.inf)[np.minimum(first + 1 + np.arange(most), len(starts))]
            found.append(np.minimum((following - own) / self.unit, last))
        return np.hstack(found)

    def highest(self, times: Array) -> float:
        """A rate, times the SMR, that no patient passes before their own time in this column."""
        ages, years = (
            slice(int(_band(starts, own.min())), int(_band(starts, (own + times * self.unit).max())) + 1)
            for starts, own in self._clocks()
        )
        return float(self.grid.rates[:, ages, years].max() * self.unit * self.smr.max())

    def outlived_by(self, start: float, cumulative: float) -> float:
        # Nobody fares better than the lowest rate that their age has in any year that is still to come.
        (ages, _), (years, _) = self._clocks()
        to_come = self.grid.rates[np.unique(self.group), :, int(_band(years, self.date.min())) :]
        least = to_come.min(axis=(0, 2)) * min(self.smr.min(), 1)
        if not least[-1]:
            return np.inf
        totals = np.append(0, np.cumsum(least[:-1] * np.diff(ages)))
        now = self.age[:, 0] + start * self.unit
        now = np.append(ages[(ages > self.age.min()) & (ages < now.max())], [self.age.min(), now.max()])
        band = _band(ages, now)
        needed = totals[band] + least[band] * (now - ages[band]) + cumulative
        band = np.searchsorted(totals, needed, "right") - 1
        return start + float(np.max(ages[band] + (needed - totals[band]) / least[band] - now)) / self.unit
