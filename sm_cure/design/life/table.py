"""A general population's death rates."""

from __future__ import annotations

import datetime
import re
from collections.abc import Sequence
from numbers import Real
from typing import Literal, Self, get_args

import numpy as np
import pandas as pd

from sm_cure._types import Array, Data
from sm_cure.design import columns, frames
from sm_cure.design.life import hmd
from sm_cure.design.life.backgrounds import RateGrid, YearChange
from sm_cure.design.life.matching import OLDEST, YEARS, LifeTableMatch, days_in
from sm_cure.exceptions import choose, issue, listing, refuse_unknown

TimeUnit = Literal["days", "weeks", "months", "years"]
RateUnit = Literal["day", "week", "month", "year"]
_HIGHEST_TO_90, _LOWEST_FROM_80 = 10, 0.003
"""Yearly rates that no population has had: the first at any age up to 90, the second at all ages from 80."""
_RESERVED = ("age", "sex", "date", "unit", "smr")


class LifeTable:
    """A general population's death rates, by age and optionally by sex, calendar year and further keys.

    A rate holds from its age and year until the table's next ones, so bands may be wider than a year. The last
    age's rate holds at all higher ages. The first year's rates hold before it, and the last year's after it.

    Parameters
    ----------
    data : DataFrame
        A row for every combination of the keys.
    age : str
        The column of ages, in years.
    sex, year : str, optional
        The columns of sexes and of calendar years.
    rate : str, optional
        The column of hazards.
    per : {"year", "month", "week", "day"}
        The unit of time of `rate`.
    probability : str, optional
        In place of `rate`: the column of chances q of dying within a year. The hazard is -log(1 - q). If q is 1
        at the last age, as it is where that only closes the table, the rate of the age before goes on.
    by : str or list of str, optional
        The columns of further keys, such as region or deprivation.
    year_changes : {"january", "birthday"}
        When a patient moves to the next year's rates: on 1 January, or as many days after it as they were born.
    days_per_year : float
        The length of a year of age, and of a year as a unit of time.

    Examples
    --------
    >>> rates = pd.DataFrame({"age": [0, 50, 70], "q": [0.002, 0.01, 0.08]})
    >>> LifeTable(rates, probability="q").match(age="age", unit="years")
    LifeTableMatch(age='age', unit='years')
    """

    def __init__(
        self,
        data: Data,
        age: str = "age",
        sex: str | None = None,
        year: str | None = None,
        rate: str | None = None,
        per: RateUnit = "year",
        *,
        probability: str | None = None,
        by: str | Sequence[str] = (),
        year_changes: YearChange = "january",
        days_per_year: float = 365.25,
    ) -> None:
        frame, further = frames.as_frame(data), [by] if isinstance(by, str) else list(by)
        choose("per", per, get_args(RateUnit))
        choose("year_changes", year_changes, get_args(YearChange))
        value = rate if probability is None else probability
        if value is None or (rate is not None and probability is not None):
            raise ValueError(
                "Name one column: of hazards in rate=, or of yearly chances of death in probability=."
            )
        if probability is not None and per != "year":
            raise ValueError("probability= holds chances of dying within a year, so it takes no per=.")
        if year is None and year_changes != "january":
            raise ValueError("year_changes= needs a table with year=.")
        if not (isinstance(days_per_year, Real) and 360 <= days_per_year <= 366):
            raise ValueError(f"days_per_year must be from 360 to 366, not {days_per_year!r}.")
        if taken := [name for name in further if name in _RESERVED]:
            raise ValueError(f"by= cannot name {listing(taken)}, which match takes for itself. Rename it.")
        key_columns = ({} if sex is None else {"sex": sex}) | {name: name for name in further}
        frame = _selected(frame, [*key_columns.values(), age, *([] if year is None else [year])], value)

        keys = {name: columns.categorical(frame[own]) for name, own in key_columns.items()}
        axes = keys | {"age": _bands(frame[age], "age", 0, OLDEST)}
        if year is not None:
            axes["year"] = _bands(frame[year], "year", *YEARS)
        ages = axes["age"].categories.to_numpy(float)
        years = np.zeros(0) if year is None else axes["year"].categories.to_numpy(float)
        values = _on_grid(axes, frames.numbers(frame[value], value, frame.index), value)
        values = values.reshape(-1, len(ages), max(len(years), 1))
        if probability is None:
            rates = values / days_in(per + "s", days_per_year)
        else:
            rates = _hazards(values, value) / days_per_year
        _check_size(rates * days_per_year, ages, value, per)
        levels = {name: own.categories.tolist() for name, own in keys.items()}
        self._grid: RateGrid = RateGrid(rates, levels, ages, years, year_changes, float(days_per_year))

    @classmethod
    def from_hmd(
        cls,
        file: hmd.File | None = None,
        *,
        female: hmd.File | None = None,
        male: hmd.File | None = None,
        year_changes: YearChange = "january",
    ) -> Self:
        """Read period data in the Human Mortality Database's text layout. The sexes are "female" and "male".

        Where the oldest ages have no deaths, or nobody alive, the last positive rate goes on.

        Parameters
        ----------
        file : path or open file, optional
            Death rates for both sexes, such as Mx_1x1.txt.
        female, male : path or open file, optional
            In place of `file`: each sex's life table, such as fltper_1x1.txt. Their `mx` is used.
        year_changes : {"january", "birthday"}

        Returns
        -------
        LifeTable
        """
        by_sex = {sex: own for sex, own in (("female", female), ("male", male)) if own is not None}
        if (file is None) == (not by_sex):
            raise ValueError("Pass one file of death rates, or the life tables female= and male=.")
        frame = hmd.life_tables(by_sex) if file is None else hmd.death_rates(file)
        return cls(frame, sex="sex", year="year", rate="rate", year_changes=year_changes)

    def match(
        self,
        age: str | float,
        sex: str | None = None,
        date: str | float | datetime.date | None = None,
        *,
        unit: TimeUnit,
        smr: str | float | None = None,
        **keys: str,
    ) -> LifeTableMatch:
        """Say how patients find their rates. Pass the result as `background_hazard`, to a model or a prediction.

        Text is a column's name, or an expression as in a formula.

        Parameters
        ----------
        age : str or float
            The age at time 0, in years.
        sex : str, optional
            It must take the table's values, in upper or lower case. For one sex, quote it: `"'female'"`.
        date : str, date or float, optional
            The date of time 0. A number is a calendar year: 1990 is 1 January, and 1990.5 the middle of that year.
        unit : {"years", "months", "weeks", "days"}
            The unit of the model's times.
        smr : str or float, optional
            A standardised mortality ratio: the cured die at this multiple of the table's rates, and so do the
            uncured of other causes.
        **keys : str
            An expression for each key in the table's `by`.

        Returns
        -------
        LifeTableMatch
        """
        grid = self._grid
        refuse_unknown(keys, [*_RESERVED, *grid.keys], "match")
        given = {"sex": sex, "date": date, **keys}
        needed = [*grid.keys, *(["date"] if len(grid.years) else [])]
        for name in dict.fromkeys([*given, *needed]):
            if name in needed and given.get(name) is None:
                raise ValueError(f"The life table's rates depend on {name}, so match needs {name}=.")
            if name not in needed and given[name] is not None:
                raise ValueError(f"The life table's rates do not depend on {name}; leave {name}= out.")
        if isinstance(date, datetime.date) or re.fullmatch(r"\d{4}-\d\d-\d\d", str(date)):
            date = repr(str(date)[:10])  # as an expression, it would be a subtraction
        return LifeTableMatch(
            grid=grid,
            age=_code("age", age),
            keys={name: _code(name, given[name]) for name in grid.keys},
            date=None if date is None else _code("date", date),
            unit=choose("unit", unit, get_args(TimeUnit)),
            smr=None if smr is None else _code("smr", smr),
        )

    def to_frame(self) -> pd.DataFrame:
        """The long table, with a `rate` per year."""
        grid = self._grid
        axes = {**grid.keys, "age": grid.ages} | ({"year": grid.years.astype(int)} if len(grid.years) else {})
        frame = pd.MultiIndex.from_product(list(axes.values()), names=list(axes)).to_frame(index=False)
        return frame.assign(rate=grid.rates.ravel() * grid.days_per_year)

    def __repr__(self) -> str:
        grid = self._grid
        parts = [f"ages {grid.ages[0]:g} to {grid.ages[-1]:g}"]
        if len(grid.years):
            parts.append(f"years {grid.years[0]:g} to {grid.years[-1]:g}")
        parts += [f"{name} {listing(levels)}" for name, levels in grid.keys.items()]
        return f"LifeTable({'; '.join(parts)})"


def refuse_unmatched(background_hazard: object) -> None:
    if isinstance(background_hazard, LifeTable):
        raise ValueError(
            "Say how the patients find their rates: background_hazard=table.match(age=..., unit=...)."
        )


def _code(argument: str, value: object) -> str:
    if isinstance(value, str):
        return value
    if isinstance(value, Real) and np.isfinite(float(value)):
        return repr(float(value))
    raise ValueError(
        f"{argument} must be a column's name, an expression or a number, not a {type(value).__name__}."
    )


def _selected(frame: pd.DataFrame, keys: list[str], value: str) -> pd.DataFrame:
    for name in (*keys, value):
        if not isinstance(name, str) or name not in frame:
            raise ValueError(f"The life table has no column {name!r}.{frames.hint(str(name), frame)}")
    if not len(frame):
        raise ValueError("The life table has no rows.")
    frame = frames.select(frame, [*keys, value])
    for name in keys:
        frames.require(frame[name].isna().to_numpy(), frame.index, f"The life table's {name!r} is missing")
    return frame


def _bands(values: pd.Series, what: str, least: float, most: float) -> pd.Categorical:
    """The ages or years at which the bands start."""
    numbers = frames.numbers(values, str(values.name), values.index)
    wrong = ~((numbers >= least) & (numbers <= most)) | ((what == "year") & (numbers % 1 != 0))
    meant = "an age in years" if what == "age" else "a calendar year"
    frames.require(wrong, values.index, f"The life table's {values.name!r} is not {meant}")
    starts = np.unique(numbers)
    steps = np.diff(starts)
    # Bands may be of any width, but one that spans several of its two equal neighbours is a hole.
    for at in np.flatnonzero((steps[:-2] == steps[2:]) & (steps[1:-1] >= 2 * steps[2:])):
        raise ValueError(
            f"The life table has no rows for {what} {starts[at + 1] + steps[at]:g}: it goes from "
            f"{starts[at + 1]:g} to {starts[at + 2]:g}. If the earlier rates hold in between, repeat them."
        )
    return pd.Categorical(numbers, starts)


def _on_grid(axes: dict[str, pd.Categorical], values: Array, name: str) -> Array:
    """The values in the order of all combinations of the axes, each of which must have one."""
    shape = [len(axis.categories) for axis in axes.values()]
    cells = np.ravel_multi_index([axis.codes for axis in axes.values()], shape)

    def refuse(cell: int, problem: str, advice: str = "") -> None:
        places = zip(axes.items(), np.unravel_index(cell, shape))
        where = ", ".join(f"{key} {columns.as_text(axis.categories[at])}" for (key, axis), at in places)
        raise ValueError(f"The life table has {problem} for {where}. {advice}".strip())

    seen, counts = np.unique(cells, return_counts=True)
    if (counts > 1).any():
        refuse(seen[np.argmax(counts > 1)], "several rows", "Name every key, in sex=, year= or by=.")
    seen = np.sort(cells[~np.isnan(values)])
    if absent := int(np.prod(shape)) - len(seen):
        first = int(np.sum(seen == np.arange(len(seen))))
        refuse(first, f"no {name!r}", f"It needs every combination of its keys, and lacks {absent}.")
    if (wrong := (values < 0) | np.isinf(values)).any():
        refuse(cells[np.argmax(wrong)], f"a negative or infinite {name!r}")
    return values[np.argsort(cells)]


def _hazards(chances: Array, name: str) -> Array:
    """Yearly hazards from the chances of dying within a year, by group, age and year."""
    if chances.shape[1] > 1:
        chances[:, -1] = np.where(chances[:, -1] == 1, chances[:, -2], chances[:, -1])
    if (chances >= 1).any():
        raise ValueError(
            f"{name!r} reaches {chances.max():g}, but a chance of dying within a year is below 1."
        )
    if np.median(chances) > 0.8:
        raise ValueError(f"{name!r} is mostly near 1, so it is the chance of surviving. Give 1 minus it.")
    return -np.log1p(-chances)


def _check_size(yearly: Array, ages: Array, name: str, per: str) -> None:
    highest = yearly[:, ages <= 90].max(initial=0)
    if highest > _HIGHEST_TO_90:
        raise ValueError(
            f"Taken per {per}, {name!r} reaches {highest:.3g} deaths per person-year by age 90. Give its unit of "
            "time in per=, and rates per person, not per 1,000."
        )
    oldest = yearly[:, ages >= 80].max(initial=0)
    if 0 < oldest < _LOWEST_FROM_80:
        text = (
            f"Taken per {per}, {name!r} is at most {oldest:.2g} deaths per person-year from age 80 on. If it is a "
            "rate per day, say per='day'."
        )
        issue([("DataWarning", text)])
