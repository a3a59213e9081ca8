"""How a table's rows find their place in a life table."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from sm_cure._types import Array
from sm_cure.design import columns, frames, text
from sm_cure.design.life.backgrounds import Ageing, RateGrid, new_years_day, year_of
from sm_cure.exceptions import listing

OLDEST = 130
"""No age in years is higher."""
YEARS = (1500, 2500)
"""No calendar year is outside these."""


def days_in(unit: str, days_per_year: float) -> float:
    return {"days": 1.0, "weeks": 7.0, "months": days_per_year / 12, "years": days_per_year}[unit]


@dataclass(frozen=True, repr=False, eq=False)
class LifeTableMatch:
    """A life table, and the expressions that match patients to it. `LifeTable.match` makes one.

    Its fields are part of the saved format.
    """

    grid: RateGrid
    age: str
    keys: dict[str, str]
    date: str | None
    unit: str
    smr: str | None

    def __repr__(self) -> str:
        return f"LifeTableMatch({self.description})"

    @property
    def description(self) -> str:
        parts = {"age": self.age, **self.keys, "date": self.date, "unit": self.unit, "smr": self.smr}
        return ", ".join(f"{name}={code!r}" for name, code in parts.items() if code is not None)

    @property
    def codes(self) -> list[str]:
        return [code for code in (self.age, *self.keys.values(), self.date, self.smr) if code is not None]

    @property
    def units_per_year(self) -> float:
        return self.grid.days_per_year / days_in(self.unit, self.grid.days_per_year)

    def patients(self, evaluate: Callable[[str], pd.Series | Array | float | str], index: pd.Index) -> Ageing:
        """The rows of `index`, on which `evaluate` gives each expression's values."""

        def column(code: str) -> pd.Series:
            values = evaluate(code)
            values = pd.Series([values]).repeat(len(index)) if np.ndim(values) == 0 else pd.Series(values)
            values = columns.plain(values).set_axis(index)
            frames.require(
                values.isna().to_numpy(), index, f"The life table needs {code!r}, which is missing"
            )
            return values

        grid, group, date, smr = (
            self.grid,
            np.zeros(len(index), int),
            np.zeros(len(index)),
            np.ones(len(index)),
        )
        age = self._ages(column(self.age)) * grid.days_per_year
        for name, code in self.keys.items():
            group = group * len(grid.keys[name]) + _positions(column(code), grid.keys[name], name, code)
        if self.date is not None:
            date = _days(column(self.date), self.date)
            if grid.year_changes == "birthday":
                date = age + new_years_day(year_of(date - age))
        if self.smr is not None:
            smr = frames.numbers(column(self.smr), "smr", index)
            frames.require(~((smr > 0) & (smr < np.inf)), index, f"smr={self.smr!r} is not a positive number")
        unit = days_in(self.unit, grid.days_per_year)
        return Ageing(grid, group[:, None], age[:, None], date[:, None], unit, smr[:, None])

    def _ages(self, values: pd.Series) -> Array:
        age, first = frames.numbers(values, self.age, values.index), self.grid.ages[0]
        if values.dtype.kind == "m":
            age = age / self.grid.days_per_year
        frames.require(
            age > OLDEST,
            values.index,
            f"The age {self.age!r} reaches {age.max():g}, so it is not in years. It is over {OLDEST}",
            "Divide days by 365.25, or months by 12.",
        )
        frames.require(
            age < first,
            values.index,
            f"The age {self.age!r} is below {first:g}, where the life table starts,",
            "It must be in years, and not centred.",
        )
        return age

    def at_exit(self, patients: Ageing, time: Array, index: pd.Index) -> Array:
        """Each fitted row's hazard from other causes when it leaves."""
        reached = patients.age[:, 0] / self.grid.days_per_year + time / self.units_per_year
        frames.require(
            reached > OLDEST,
            index,
            f"With times in {self.unit}, patients are followed to an age of {reached.max():.0f}. It is over {OLDEST}",
            "Give match the unit= of the model's times, and the age at time 0.",
        )
        return (patients.rate(time[:, None]) * patients.smr)[:, 0]


def _positions(values: pd.Series, levels: list[object], name: str, code: str) -> Array:
    """Levels are matched as text, whatever their case."""
    own = columns.categorical(values)
    known = {columns.as_text(level).lower(): at for at, level in enumerate(levels)}
    found = np.array([known.get(columns.as_text(level).lower(), -1) for level in own.categories])
    frames.require(
        found[own.codes] < 0,
        values.index,
        f"The life table has no {name} {listing(map(repr, own.categories[found < 0].tolist()))}, which {code!r} is",
        f"It has {listing(map(repr, levels), 10)}: recode the column to those.",
    )
    return found[own.codes]


def _days(values: pd.Series, code: str) -> Array:
    """Dates, or calendar years with any fraction, as days from 1970."""
    if text.words(values):
        if not text.holds_dates(values, iso=True):
            raise ValueError(
                f"The date {code!r} holds text such as {values.iloc[0]!r}. Convert it with pandas.to_datetime, "
                "giving the format."
            )
        values = pd.to_datetime(values.astype(object), format="ISO8601")
    if isinstance(values.dtype, pd.PeriodDtype) or isinstance(values.iloc[0], pd.Period):
        raise ValueError(
            f"The date {code!r} holds periods. Choose a day in each, as with .dt.to_timestamp()."
        )
    if values.dtype.kind == "M":
        return values.dt.tz_localize(None).to_numpy("datetime64[s]").astype(float) / 86400
    years = frames.numbers(values, code, values.index)
    frames.require(
        ~((years >= YEARS[0]) & (years <= YEARS[1])) | (values.dtype.kind == "m"),
        values.index,
        f"The date {code!r} is neither a date nor a calendar year",
        "Convert a count of days with pandas.to_datetime(days, unit='D', origin=...).",
    )
    begins, ends = new_years_day(np.floor(years)), new_years_day(np.floor(years) + 1)
    return begins + years % 1 * (ends - begins)
