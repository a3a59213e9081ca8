"""The joint model's long tables: marker visits, and covariates that change over time."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd

from sm_cure._types import Array, Data
from sm_cure.design import frames
from sm_cure.design.table import Table, incomplete_rows, needed_columns
from sm_cure.exceptions import listing, suggestion

UNMEASURED = "unmeasured visits"
"""The table of visits that the fit leaves out. They still show that the subject was event-free."""


def require_column(frame: pd.DataFrame, name: str, table: str) -> None:
    if name not in frame:
        raise ValueError(f"The {table} table has no column {name!r}.{suggestion(name, frame.columns)}")


def owners(long: pd.DataFrame, subjects: pd.DataFrame, key: str) -> Array:
    """The position among `subjects` of each long row's subject, or -1."""
    return pd.Index(subjects[key].astype(object)).get_indexer(long[key].astype(object))


def read_long(
    data: Data, what: str, key: str, time: str, codes: list[str], everyone: pd.DataFrame, kept: pd.DataFrame
) -> pd.DataFrame:
    """The used columns of a long table, for the `kept` subjects. Subjects outside `everyone` are an error."""
    source = frames.as_frame(data, what)
    for name in (key, time):
        require_column(source, name, what)
    frame = frames.select(source, [key, time, *needed_columns(codes, source.columns)[0]])
    unknown = ~frame[key].astype(object).isin(everyone[key].dropna().astype(object)).to_numpy()
    frames.require(
        unknown,
        frame.index,
        f"The {what} table has unknown subjects ({key} = {listing(frame[key][unknown].unique())})",
    )
    frame[time] = frames.numbers(frame[time], time, frame.index)
    frames.require(np.isinf(frame[time]), frame.index, f"The {what} table's {time!r} is infinite")
    return frame[owners(frame, kept, key) >= 0]


def refuse_duplicates(subjects: pd.DataFrame, key: str) -> None:
    require_column(subjects, key, "subjects")
    twice = (subjects[key].duplicated(keep=False) & subjects[key].notna()).to_numpy()
    frames.require(
        twice,
        subjects.index,
        f"The subjects table has duplicate subjects ({key} = {listing(subjects[key][twice].unique())})",
        "It needs one row per subject; repeated measures go in visits=.",
    )


def add_long_tables(
    table: Table, key: str, time: str, long: Mapping[str, tuple[Data, list[str]]], missing: str
) -> None:
    """Check and attach each long table, given with the expressions that read it."""
    assert table.source is not None
    refuse_duplicates(table.frame, key)
    for what, (data, codes) in long.items():
        frame = read_long(data, what, key, time, codes, table.source, table.frame)
        if what == "visits":
            gaps, notes = incomplete_rows(
                frame[[time, *needed_columns(codes, frame.columns)[1]]].pipe(without_repeats), missing, what
            )
            attended = frame.loc[gaps & frame[time].notna().to_numpy(), [key, time]]
            if len(attended):
                table.others[UNMEASURED] = frames.select(attended, attended.columns)
            table.dropped["visits"], frame = int(gaps.sum()), frame[~gaps]
            table.notes += notes
        table.others[what] = frames.select(frame, frame.columns)


def without_repeats(frame: pd.DataFrame) -> pd.DataFrame:
    return frame.loc[:, ~frame.columns.duplicated()]


def rows_of(owner: Array, subjects: Array) -> tuple[Array, Array]:
    """The long rows of each listed subject in turn, and the place in that list that each belongs to."""
    by_owner = np.argsort(owner, kind="stable")
    first, last = (np.searchsorted(owner[by_owner], subjects, side) for side in ("left", "right"))
    place = np.repeat(np.arange(len(subjects)), last - first)
    return by_owner[np.arange(len(place)) - np.searchsorted(place, place) + first[place]], place


def last_times(owner: Array, times: pd.Series, size: int) -> Array:
    """Each subject's latest time, or 0 if there is none after that."""
    latest = np.zeros(size)
    np.fmax.at(latest, owner, times.to_numpy(float))
    return latest
