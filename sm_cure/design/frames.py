"""The one door through which tables enter: any container in, plain columns out."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from sm_cure._types import Array
from sm_cure.design.columns import OwnType, decimals, own_type, plain
from sm_cure.design.text import refuse_as_number, rows_named
from sm_cure.exceptions import listing, suggestion

WEIGHTS, BACKGROUND = "(weights)", "(background_hazard)"
"""Hidden columns."""
_SEPARATORS = {
    ";": ("semicolons", "sep=';', and perhaps decimal=','"),
    "\t": ("tabs", "sep='\\t'"),
    "|": ("bars", "sep='|'"),
    ",": ("commas", "sep=','"),
    " ": ("spaces", "sep=r'\\s+'"),
}


def as_frame(data: Any, argument: str = "data") -> pd.DataFrame:
    """A pandas view of a DataFrame, a polars or Arrow table, or a dict of arrays."""
    if isinstance(data, pd.DataFrame):
        return data.copy(deep=False)
    if isinstance(data, pd.Series):
        return data.to_frame().T.infer_objects()
    if hasattr(data, "to_pandas"):
        try:
            return data.to_pandas()
        except ImportError:  # polars needs pyarrow for that, and may be installed without it
            return pd.DataFrame(data.to_dict(as_series=False))
    if isinstance(data, Mapping):
        try:
            return pd.DataFrame(
                dict(data), index=[0] if all(map(pd.api.types.is_scalar, data.values())) else None
            )
        except ValueError as error:
            raise ValueError(f"The columns of {argument} do not form a table: {error}") from error
    if isinstance(data, list) or getattr(getattr(data, "dtype", None), "names", None):
        return pd.DataFrame(data)
    raise ValueError(f"{argument} must be a DataFrame or a dict of arrays, not {type(data).__name__}.")


def require(bad: Array, index: pd.Index, problem: str, advice: str = "") -> None:
    """Refuse the data if `bad` is true anywhere, naming the first such rows."""
    if np.any(bad):
        raise ValueError(f"{problem} in {rows_named(index, bad)}. {advice}".strip())


def select(frame: pd.DataFrame, names: Iterable[str]) -> pd.DataFrame:
    """A copy of the named columns, each made plain."""
    columns = {}
    for name in dict.fromkeys(names):
        column = frame[name]
        if isinstance(column, pd.DataFrame):
            raise ValueError(f"The data have more than one column named {name!r}.")
        columns[name] = plain(column).array
    return pd.DataFrame(columns, index=frame.index)


def own_types(given: pd.DataFrame, selected: pd.DataFrame, compared: Collection[str]) -> dict[str, OwnType]:
    """What the `selected` columns were in the `given` table, where an expression could tell."""
    found = {name: own_type(given[name], selected[name], name in compared) for name in selected}
    return {name: own for name, own in found.items() if own is not None}


def _misread_file(name: str, frame: pd.DataFrame) -> str:
    """The likely cause, if a table lacks a column because its file was read wrongly."""
    headers = [str(label) for label in frame.columns]
    for separator in _SEPARATORS:
        joined = [
            header
            for header in headers
            if name in [word.strip(' "') for word in header.split(separator)[:500]]
        ]
        if joined and separator in joined[0] and (separator != " " or len(headers) == 1):
            word, argument = _SEPARATORS[separator]
            return f" Its names are joined by {word}: read the file with {argument}."
    top = frame.head(10).reset_index()
    for at, row in enumerate(top.itertuples(index=False)):
        cells = [
            word.strip(' "') for cell in row if isinstance(cell, str) for word in re.split(r"[;\t|,]", cell)
        ]
        if name in cells:
            skipped = at + (not isinstance(frame.columns[0], int | np.integer))
            return (
                f" That name stands in row {at} of the table, so the file may have a title above its header: "
                f"read it with header={skipped}."
            )
    return ""


def hint(name: str, *tables: pd.DataFrame) -> str:
    """What to say after "there is no such column"."""
    known = list(dict.fromkeys(label for table in tables for label in table.columns))
    cause = "".join(_misread_file(name, table) for table in tables if len(table.columns))
    if not cause and any(name in table.index.names for table in tables):
        cause = " It is in the index: use reset_index()."
    if not cause and any(str(label) == name for label in known):
        cause = " Its name is a number, not text: use data.rename(columns=str)."
    shown = listing((repr(label)[:80] for label in known), 20) or "none"
    return f"{cause or suggestion(name, known)} The columns are {shown}."


def numbers(values: Any, name: str, index: pd.Index) -> Array:
    """One float per row; timedeltas count in days."""
    if np.ndim(values) == 0:
        values = np.full(len(index), values)
    if np.shape(values) != (len(index),):
        raise ValueError(f"{name} has shape {np.shape(values)}, but the data have {len(index)} rows.")
    if isinstance(getattr(values, "dtype", None), np.dtype) and values.dtype.kind in "biuf":
        return np.asarray(values, float) if values.dtype.itemsize >= 8 else decimals(np.asarray(values))
    column = plain(pd.Series(values))
    if column.dtype.kind == "m":
        return (column / pd.Timedelta(days=1)).to_numpy(float)
    if column.dtype.kind == "M":
        raise ValueError(f"{name} holds dates. Subtract the start date to get a duration.")
    if isinstance(column.dtype, pd.CategoricalDtype):
        refuse_as_number(name, column.set_axis(index))
        if any(isinstance(level, str) for level in column.cat.categories):
            text = column.astype(object).map(lambda value: isinstance(value, str)).to_numpy(bool)
            require(text, index, f"{name} must be numeric, but holds text such as {column[text].iloc[0]!r}")
    return column.to_numpy(float)


def aligned(values: Any, frame: pd.DataFrame, argument: str) -> Any:
    """One value per row of `frame`; a Series is matched on its index, anything else by position."""
    if isinstance(values, pd.Series) and not values.index.equals(frame.index):
        if values.index.is_unique and frame.index.is_unique and frame.index.isin(values.index).all():
            return values.reindex(frame.index).array
        raise ValueError(
            f"The index of {argument} does not match the data's. Pass an array to match by position."
        )
    if np.ndim(values) != 1 or len(values) != len(frame):
        raise ValueError(f"{argument} has shape {np.shape(values)}, but the data have {len(frame)} rows.")
    return values.array if isinstance(values, pd.Series) else pd.Series(values).array
