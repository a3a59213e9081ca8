"""The one door through which tables enter: any container in, plain columns out."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from sm_cure._types import Array, Vector
from sm_cure.exceptions import listing

_MISSING_MARKS = {"", ".", "-", "?", "na", "n/a", "nan", "null", "none", "missing", "#n/a"}
_NUMBER = re.compile(r"[<>]?\s*[+-]?(\d[\d.,\s']*|[.,]\d+)([eE][+-]?\d+)?\s*%?")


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
            return pd.DataFrame(dict(data), index=[0] if all(map(np.isscalar, data.values())) else None)
        except ValueError as error:
            raise ValueError(f"The columns of {argument} do not form a table: {error}") from error
    if isinstance(data, list) or getattr(getattr(data, "dtype", None), "names", None):
        return pd.DataFrame(data)
    raise ValueError(f"{argument} must be a DataFrame or a dict of arrays, not {type(data).__name__}.")


def rows_named(index: pd.Index, bad: Array) -> str:
    """Words for the first rows at which `bad` is true."""
    labels = index[np.asarray(bad)]
    return f"row{'s' if len(labels) > 1 else ''} {listing(labels)}"


def require(bad: Array, index: pd.Index, problem: str, advice: str = "") -> None:
    """Refuse the data if `bad` is true anywhere, naming the first such rows."""
    if np.any(bad):
        raise ValueError(f"{problem} in {rows_named(index, bad)}. {advice}".strip())


def plain(column: pd.Series) -> pd.Series:
    """The same values as NumPy numbers, booleans or times, or as a categorical without unused levels."""
    dtype = column.dtype
    if isinstance(dtype, np.dtype) and (dtype.kind in "bmM" or dtype in (np.float64, np.int64)):
        return column
    if isinstance(dtype, np.dtype) and dtype.kind in "fiu":
        # Narrow types overflow in expressions such as I(age**2).
        return column.astype(float if dtype.kind == "f" else np.int64)
    if isinstance(dtype, pd.CategoricalDtype):
        used = column.cat.remove_unused_categories().cat
        levels = pd.CategoricalDtype(pd.Index(used.categories.tolist()), used.ordered)
        return pd.Series(pd.Categorical.from_codes(used.codes, dtype=levels), column.index, name=column.name)
    if types.is_datetime64_any_dtype(dtype) or getattr(dtype, "kind", "") == "M":
        return pd.to_datetime(column.astype(object), utc=True).dt.tz_localize(None)
    gaps = column.isna()
    kind = types.infer_dtype(column[~gaps].astype(object) if dtype.kind == "O" else column, skipna=True)
    if kind in ("timedelta", "timedelta64") or dtype.kind == "m":
        return pd.to_timedelta(column.astype(object))
    if kind in ("date", "datetime"):
        return pd.to_datetime(column.astype(object))
    if kind == "boolean" and not gaps.any():
        return column.astype(bool)
    if kind == "integer" and not gaps.any():
        return column.astype(np.int64)
    if kind in ("integer", "floating", "mixed-integer-float", "decimal", "empty"):
        return pd.Series(column.astype(object).where(~gaps, np.nan).to_numpy(float), column.index)
    return pd.Series(categorical(column), column.index, name=column.name)


def categorical(values: Vector) -> pd.Categorical:
    """Values as a categorical whose levels are sorted, even when they are of mixed types."""
    if isinstance(getattr(values, "dtype", None), pd.CategoricalDtype):
        return pd.Categorical(values)
    codes, seen = pd.factorize(values if isinstance(values, pd.Series) else pd.Series(values))
    levels = seen.tolist()
    try:
        order = sorted(range(len(levels)), key=levels.__getitem__)
    except TypeError:
        order = sorted(range(len(levels)), key=lambda at: (type(levels[at]).__name__, str(levels[at])))
    rank = np.append(np.argsort(order), -1).astype(int)
    return pd.Categorical.from_codes(rank[codes], pd.Index([levels[at] for at in order], tupleize_cols=False))


def select(frame: pd.DataFrame, names: Iterable[str]) -> pd.DataFrame:
    """A copy of the named columns, each made plain."""
    columns = {}
    for name in dict.fromkeys(names):
        column = frame[name]
        if isinstance(column, pd.DataFrame):
            raise ValueError(f"The data have more than one column named {name!r}.")
        columns[name] = plain(column).array
    return pd.DataFrame(columns, index=frame.index)


def refuse_numbers_as_text(name: str, values: pd.Categorical, index: pd.Index, factor: bool = True) -> None:
    """Catch a numeric column that was read as text, before it becomes one dummy per value.

    Text that is a clean set of a few codes, such as "1", "2", ">2", is a factor.
    """
    text = [level for level in values.categories if isinstance(level, str)]
    if not text:
        return
    stripped = {level: str(level).strip() for level in values.categories}
    marks = [level for level, word in stripped.items() if word.lower() in _MISSING_MARKS]
    numbers = [level for level, word in stripped.items() if _NUMBER.fullmatch(word)]
    others = len(stripped) - len(marks) - len(numbers)
    codes = [level for level in numbers if str(level).isdigit() or str(level)[0] in "<>"]
    few_codes = len(codes) == len(stripped) <= 10
    if len(numbers) > 4 * others and len(numbers) > 1 and not (few_codes and factor):
        odd = [level for level in text if not re.fullmatch(r"[+-]?\d+(\.\d+)?", level)] or text
        raise ValueError(
            f"Column {name!r} holds numbers stored as text, such as {listing(map(repr, odd), 3)} in "
            f"{rows_named(index, values.isin(odd))}. Convert it with pandas.to_numeric, after mending any "
            "decimal commas, marks for missing values and stray spaces"
            + (f"; or write C({name}) if it is a factor." if factor else ".")
        )
    refuse_twin_levels(name, values, index)


def refuse_twin_levels(name: str, values: pd.Categorical, index: pd.Index) -> None:
    """Catch "a" beside "a ", and 1 beside "1"."""
    if values.categories.dtype.kind in "biufmM":
        return
    stripped = {level: str(level).strip() for level in values.categories}
    twins = pd.Series(stripped.values(), values.categories).duplicated(keep=False)
    if twins.any():
        odd = [level for level in twins.index[twins] if level != stripped[level]] or list(twins.index[twins])
        raise ValueError(
            f"Column {name!r} has levels that differ only by stray spaces or type: "
            f"{listing(map(repr, twins.index[twins]))}, first in {rows_named(index, values.isin(odd))}."
        )


def numbers(values: Any, name: str, index: pd.Index) -> Array:
    """One float per row; timedeltas count in days."""
    if np.ndim(values) == 0:
        values = np.full(len(index), values)
    if np.shape(values) != (len(index),):
        raise ValueError(f"{name} has shape {np.shape(values)}, but the data have {len(index)} rows.")
    if isinstance(getattr(values, "dtype", None), np.dtype) and values.dtype.kind in "biuf":
        return np.asarray(values, float)
    column = plain(pd.Series(values))
    if column.dtype.kind == "m":
        return (column / pd.Timedelta(days=1)).to_numpy(float)
    if column.dtype.kind == "M":
        raise ValueError(f"{name} holds dates. Subtract the start date to get a duration.")
    if isinstance(column.dtype, pd.CategoricalDtype):
        refuse_numbers_as_text(name, column.array, index, factor=False)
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


def subset_positions(frame: pd.DataFrame, subset: Any) -> Array:
    """Positions of the rows that a boolean mask, a list of index labels or a query selects."""
    if subset is None:
        return np.arange(len(frame))
    if isinstance(subset, str):
        try:
            subset = frame.eval(subset)
        except Exception as error:
            raise ValueError(f"subset={subset!r} could not be evaluated: {error}") from error
    if np.ndim(subset) != 1:
        raise ValueError(
            "subset must be a boolean mask, a flat list of index labels, or a query such as 'age > 60'."
        )
    if types.infer_dtype(pd.Series(subset).dropna().astype(object)) == "boolean":
        mask = pd.Series(aligned(subset, frame, "subset")).astype("boolean")
        return np.flatnonzero(mask.fillna(False).to_numpy(bool))
    positions = frame.index.get_indexer_for(pd.Index(subset))
    if (positions < 0).any():
        absent = pd.Index(subset).difference(frame.index, sort=False)
        raise ValueError(f"subset names labels that are not in the data's index: {listing(absent)}.")
    if len(np.unique(positions)) != len(subset) or len(positions) != len(subset):
        raise ValueError(
            "subset is read as index labels, and some repeat, in it or in the data's index. "
            "Pass a boolean mask, such as column == 1."
        )
    return positions
