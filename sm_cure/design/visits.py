"""The joint model's long tables: marker visits, and covariates that change over time."""

from __future__ import annotations

from collections.abc import Collection, Mapping

import numpy as np
import pandas as pd

from sm_cure._types import Array, Data
from sm_cure.design import columns, doubts, frames
from sm_cure.design.language import names
from sm_cure.design.table import Table, compared_columns, incomplete_rows, needed_columns, with_columns
from sm_cure.design.whole_table import WholeTable
from sm_cure.exceptions import listing

UNMEASURED = "unmeasured visits"
"""The table of visits that the fit leaves out. They still show that the subject was event-free."""


def require_column(frame: pd.DataFrame, name: str, table: str) -> None:
    if name not in frame:
        raise ValueError(f"The {table} table has no column {name!r}.{frames.hint(name, frame)}")


def _keys(table: pd.DataFrame, key: str) -> pd.Series:
    return columns.mended(table[key]).astype(object)


def owners(long: pd.DataFrame, subjects: pd.DataFrame, key: str) -> Array:
    """The position among `subjects` of each long row's subject, or -1."""
    return pd.Index(_keys(subjects, key)).get_indexer(_keys(long, key))


def read_long(
    data: Data, what: str, key: str, time: str, codes: list[str], everyone: pd.DataFrame
) -> pd.DataFrame:
    """The used columns of a long table. Subjects outside `everyone` are an error."""
    source = frames.as_frame(data, what)
    for name in (key, time):
        require_column(source, name, what)
    frame = frames.select(source, [key, time, *needed_columns(codes, source.columns)[0]])
    unknown = ~frame[key].astype(object).isin(_keys(everyone, key).dropna()).to_numpy()
    frames.require(
        unknown,
        frame.index,
        f"The {what} table has unknown subjects ({key} = {listing(frame[key][unknown].unique())})",
    )
    frame[time] = frames.numbers(frame[time], time, frame.index)
    frames.require(np.isinf(frame[time]), frame.index, f"The {what} table's {time!r} is infinite")
    return frame


def refuse_duplicates(subjects: pd.DataFrame, key: str) -> None:
    require_column(subjects, key, "subjects")
    twice = (subjects[key].duplicated(keep=False) & subjects[key].notna()).to_numpy()
    frames.require(
        twice,
        subjects.index,
        f"The subjects table has duplicate subjects ({key} = {listing(subjects[key][twice].unique())})",
        "It needs one row per subject; repeated measures go in visits=.",
    )


def codes_within(codes: list[str], own: Collection[str], everything: Collection[str]) -> list[str]:
    """The expressions that read columns of one table, and of no other."""
    used = {code: set(names.columns_in(code, everything)) for code in codes}
    return [code for code in codes if used[code] and used[code] <= {*own}]


def add_long_tables(
    table: Table, key: str, time: str, long: Mapping[str, tuple[pd.DataFrame, list[str]]], missing: str
) -> None:
    """Check and attach each long table, given with the expressions that read it."""
    assert table.source is not None
    refuse_duplicates(table.frame, key)
    everything = {name for each in (table.source, *(source for source, _ in long.values())) for name in each}
    for what, (source, codes) in long.items():
        whole = read_long(source, what, key, time, codes, table.source)
        table.types = frames.own_types(source, whole, compared_columns(codes, whole.columns)) | table.types
        own, namespace = codes_within(codes, whole.columns, everything), table.for_expressions()
        positions = np.flatnonzero(owners(whole, table.frame, key) >= 0)
        frame = whole.iloc[positions]
        if what == "visits":
            evaluated = WholeTable(
                whole, positions, own, namespace, [time, *needed_columns(codes, whole.columns)[1]]
            )
            gaps, notes = incomplete_rows(evaluated.gaps(own), frame.index, missing, what)
            attended = frame.loc[gaps & frame[time].notna().to_numpy(), [key, time]]
            if len(attended):
                table.others[UNMEASURED] = frames.select(attended, attended.columns)
            table.dropped["visits"], frame = int(gaps.sum()), frame[~gaps]
            frame = with_columns(frame, evaluated.stored(frame, positions[~gaps], namespace))
            table.notes += notes
        table.others[what] = frames.select(frame, frame.columns)
        table.notes += doubts.text_notes(own, table.others[what], namespace)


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
