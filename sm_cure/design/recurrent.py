"""Turn event dates or start-stop rows into the gap times that recurrent-event models take."""

from __future__ import annotations

import numpy as np
import pandas as pd
from pandas.api import types

from sm_cure._types import Data
from sm_cure.design import frames, text
from sm_cure.design.columns import mended, plain
from sm_cure.exceptions import choose, listing

_DAYS_IN = {"hours": 1 / 24, "days": 1.0, "weeks": 7.0, "months": 365.25 / 12, "years": 365.25}
_ROUNDING = 1e-13


def gap_times(
    data: Data,
    *,
    id: str,
    start: str,
    stop: str,
    event: str | None = None,
    dates: str | None = None,
    unit: str | None = None,
) -> pd.DataFrame:
    """Make one row for each gap between a patient's events.

    Give `event` for start-stop rows, or `dates` for event dates. Rows may come in any order.

    Parameters
    ----------
    data : DataFrame
        Start-stop rows, or one row for each event. With `dates`, a patient who had no event has
        a single row whose date is missing.
    id : str
        The column that identifies the patient.
    start, stop : str
        With `event`, the columns that bound each interval at risk. With `dates`, those that
        bound the patient's whole follow-up. Numbers, datetimes or timedeltas.
    event : str, optional
        The column that is 1 where an interval ends in an event, and otherwise 0.
    dates : str, optional
        The column that says when each event happened.
    unit : {"hours", "days", "weeks", "months", "years"}, optional
        The unit of the gaps when the times are not plain numbers; days by default.
        A year is 365.25 days, and a month a twelfth of that.

    Returns
    -------
    DataFrame
        The `id` column, ``enum`` (1 for a patient's first gap), ``gap`` and ``event``, then the
        other columns, sorted by patient and time. From start-stop rows, `start` and `stop` bound
        the gap. The data may already have one of the three new columns, if it holds the same values.
        An ``enum`` that numbers the gaps otherwise is kept as ``enum_given``.

    Notes
    -----
    Start-stop rows that were split with no event between them become one gap, which carries the
    covariates of its *first* row: later values were not known when the gap began. Time off risk
    may follow an event, and the next gap starts when it ends. Time off risk inside a gap is an error.

    With `dates`, the other columns must be constant within a patient. An event at the very end of
    follow-up leaves no censored gap after it.

    Examples
    --------
    >>> rows = pd.DataFrame({"id": [1, 1, 2], "entry": 0, "exit": 10, "day": [7, 3, None]})
    >>> gap_times(rows, id="id", start="entry", stop="exit", dates="day")["gap"].tolist()
    [3.0, 4.0, 3.0, 10.0]
    """
    marker = dates if event is None else event
    if marker is None or (event is not None and dates is not None):
        raise ValueError("Give exactly one of event= (for start-stop rows) and dates= (for event dates).")
    data = frames.as_frame(data)
    _check_columns(data, [id, start, stop, marker])
    data[marker] = mended(data[marker]).array
    for name in (id, start, stop) if event is None else (id, start, stop, event):
        _refuse(data, data[name].isna().to_numpy(), f"{name!r} is missing")

    times, per_unit = _as_numbers(data, [start, stop] if dates is None else [start, stop, dates], unit)
    _refuse(data, times[1] <= times[0], f"{stop!r} is not after {start!r}")
    try:
        patient = pd.factorize(data[id], sort=True)[0]
    except TypeError:  # labels that have no order
        patient = pd.factorize(data[id])[0]
    order = np.lexsort((times[0 if dates is None else 2], patient))
    data, patient, times = data.iloc[order], patient[order], times[:, order]

    if dates is None:
        rows, gap, happened = _from_intervals(data, patient, times, stop, marker)
    else:
        rows, gap, happened = _from_dates(data, patient, times, marker)
    made = {
        id: rows[id],
        "enum": rows.groupby(id, sort=False, observed=True).cumcount() + 1,
        "gap": gap / per_unit,
        "event": happened.astype(np.int64),
    }
    others = rows.drop(columns=[id, marker])
    if "enum" in others and "enum_given" not in others and not _same_numbers(others["enum"], made["enum"]):
        others = others.rename(
            columns={"enum": "enum_given"}
        )  # frailtypack's readmission starts some patients at 2
    replaced = [name for name in made if name in others]
    if lost := [name for name in replaced if not _same_numbers(others[name], made[name])]:
        raise ValueError(
            f"The result would overwrite the columns {listing(lost)} with other values. Drop or rename them."
        )
    return pd.concat([pd.DataFrame(made), others.drop(columns=replaced)], axis=1)


def _same_numbers(column: pd.Series, values: pd.Series | np.ndarray) -> bool:
    column = plain(column)
    return column.dtype.kind in "biuf" and np.allclose(column, values, rtol=1e-6, atol=0)


def _check_columns(data: pd.DataFrame, names: list[str]) -> None:
    if data.columns.has_duplicates:
        raise ValueError(f"data repeats the columns {listing(data.columns[data.columns.duplicated()])}.")
    for name in names:
        if name not in data.columns:
            raise ValueError(f"data has no column {name!r}.{frames.hint(name, data)}")
    if len(set(names)) < len(names):
        raise ValueError(f"Each argument needs a column of its own, but they are {listing(names)}.")
    if len(data) == 0:
        raise ValueError("data has no rows.")
    if names[0] in ("enum", "gap", "event"):
        raise ValueError(f"The result would overwrite the column {names[0]}. Rename it.")


def _refuse(data: pd.DataFrame, bad: np.ndarray, problem: str, advice: str = "") -> None:
    if bad.any():
        rows = "row" if bad.sum() == 1 else "rows"
        raise ValueError(f"{problem} in {rows} {listing(data.index[bad])}. {advice}".strip())


def _as_numbers(data: pd.DataFrame, names: list[str], unit: str | None) -> tuple[np.ndarray, float]:
    """The time columns as rows of floats, and how many of those make one unit."""
    columns, kinds = {}, {}
    for name in names:
        column = mended(data[name])
        if column.isna().all():  # nobody had an event, so the column's type says nothing
            continue
        inferred = types.infer_dtype(column, skipna=True)
        if inferred in ("datetime64", "datetime", "date"):
            column = pd.to_datetime(column)
            kinds[name] = "datetimes" if column.dt.tz is None else "datetimes with a time zone"
        elif inferred in ("timedelta64", "timedelta"):
            column, kinds[name] = pd.to_timedelta(column), "timedeltas"
        elif inferred in ("integer", "floating", "mixed-integer-float", "decimal"):
            kinds[name] = "numbers"
        elif text.holds_dates(plain(column)):
            raise ValueError(text.dates_advice(name, plain(column)))
        else:
            raise ValueError(
                f"{name!r} must hold numbers or datetimes, not {inferred} values. "
                "Convert it with pd.to_numeric or pd.to_datetime."
            )
        columns[name] = column
    if len(set(kinds.values())) > 1:
        found = listing(f"{name!r} holds {kind}" for name, kind in kinds.items())
        raise ValueError(f"The times must all be of one kind, but {found}.")

    per_unit = 1.0
    if kinds[names[0]] != "numbers":
        # Whole microseconds subtract exactly, so gaps of equal length stay tied in any unit.
        origin, tick = columns[names[0]].min(), pd.Timedelta(microseconds=1)
        columns = {name: (column - origin) / tick for name, column in columns.items()}
        per_unit = 86_400e6 * _DAYS_IN[choose("unit", "days" if unit is None else unit, _DAYS_IN)]
    elif unit is not None:
        raise ValueError(f"unit={unit!r} applies to datetimes, but the times are plain numbers.")
    times = np.full((len(names), len(data)), np.nan)
    for name, column in columns.items():
        times[names.index(name)] = column.to_numpy(dtype=float, na_value=np.nan)
        _refuse(data, np.isinf(times[names.index(name)]), f"{name!r} is infinite")
    return times, per_unit


def _with_previous(bad: np.ndarray) -> np.ndarray:
    """Mark both rows of each offending pair."""
    return bad | np.roll(bad, -1)


def _from_intervals(
    data: pd.DataFrame, patient: np.ndarray, times: np.ndarray, stop: str, event: str
) -> tuple[pd.DataFrame, np.ndarray, np.ndarray]:
    _refuse(data, ~data[event].astype(object).isin([0, 1]).to_numpy(), f"{event!r} is neither 0 nor 1")
    happened = (data[event] == 1).to_numpy(dtype=bool)
    begin, end = times
    follows = np.diff(patient, prepend=-1) == 0
    pause, slack = begin - np.roll(end, 1), _ROUNDING * np.abs(begin)
    _refuse(data, _with_previous(follows & (pause < -slack)), "A patient's intervals overlap")
    continues = follows & ~np.roll(happened, 1)
    _refuse(
        data,
        _with_previous(continues & (pause > slack)),
        "Follow-up breaks off without an event and resumes later",
        "The gap's length is unknown: fill the break, or drop the patient's rows after it.",
    )
    first, last = np.flatnonzero(~continues), np.flatnonzero(~np.roll(continues, -1))
    rows = data.iloc[first].reset_index(drop=True)
    rows[stop] = data[stop].iloc[last].reset_index(drop=True)
    return rows, end[last] - begin[first], happened[last]


def _from_dates(
    data: pd.DataFrame, patient: np.ndarray, times: np.ndarray, dates: str
) -> tuple[pd.DataFrame, np.ndarray, np.ndarray]:
    begin, end, when = times
    follows = np.diff(patient, prepend=-1) == 0
    for name in data.columns.drop(dates):
        codes = pd.factorize(data[name])[0]
        _refuse(
            data,
            _with_previous(follows & (codes != np.roll(codes, 1))),
            f"{name!r} changes within a patient",
            "With dates=, every other column describes the patient; use start-stop rows for one that varies.",
        )
    happened = ~np.isnan(when)
    _refuse(
        data,
        ~happened & (np.bincount(patient)[patient] > 1),
        f"{dates!r} is missing",
        "A missing date means no event, so it must be the patient's only row.",
    )
    _refuse(data, (when < begin) | (when > end), "An event lies outside follow-up")
    _refuse(data, when == begin, "An event at the very start of follow-up makes a gap of zero")
    _refuse(data, _with_previous(follows & (when == np.roll(when, 1))), "A patient has two events at once")

    previous = np.where(follows, np.roll(when, 1), begin)
    latest = np.where(happened, when, begin)
    censored = ~np.roll(follows, -1) & (latest < end)
    source = np.concatenate([np.flatnonzero(happened), np.flatnonzero(censored)])
    gap = np.concatenate([(when - previous)[happened], (end - latest)[censored]])
    order = np.argsort(source, kind="stable")
    return data.iloc[source[order]].reset_index(drop=True), gap[order], order < happened.sum()
