"""A column of any type as a plain one, and the way back to the type that an expression was written for."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from pandas.api import types

from sm_cure._types import Array, Vector

_SAS_ZERO = 2.0**-260
"""What `pandas.read_sas` makes of a 0 in a transport file: about 5.4e-79."""
_MOST_LEVELS_KEPT = 100


def decimals(values: Array) -> Array:
    """Floats in double precision. A narrower one becomes the decimal that it prints as: 0.1, not 0.100000001."""
    wide = values.astype(float)
    if values.dtype.kind != "f" or values.dtype.itemsize >= 8:
        return wide
    flat, narrow = wide.reshape(-1), values.reshape(-1)
    pending = np.flatnonzero(np.isfinite(flat) & (flat != 0))
    for digits in range(np.finfo(values.dtype).precision, 10):
        places = digits - 1 - np.floor(np.log10(abs(flat[pending])))
        up, down = 10.0 ** np.maximum(places, 0), 10.0 ** np.maximum(-places, 0)
        rounded = np.round(flat[pending] * up / down) * down / up
        with np.errstate(over="ignore"):
            enough = rounded.astype(values.dtype) == narrow[pending]
        flat[pending[enough]], pending = rounded[enough], pending[~enough]
    return flat.reshape(values.shape)


def _encoding(levels: pd.Index) -> str | None:
    """For text held as bytes: UTF-8 if it can be that, and otherwise Latin-1, which is SAS's default."""
    raw = [level for level in levels if isinstance(level, bytes)] if levels.dtype == object else []
    try:
        b" ".join(raw).decode()
    except UnicodeDecodeError:
        return "latin-1"
    return "utf-8" if raw else None


def _decoded(values: pd.Categorical) -> pd.Categorical:
    encoding = _encoding(values.categories)
    if encoding is None:
        return values
    words = [level.decode(encoding) if isinstance(level, bytes) else level for level in values.categories]
    codes, levels = pd.factorize(pd.Series(words, dtype=object))
    return pd.Categorical.from_codes(np.append(codes, -1)[values.codes], levels.tolist(), values.ordered)


def _moments(column: pd.Series) -> pd.Series:
    """Dates in their own time zone, or in UTC if they have several."""
    values = column.astype(object)
    zones = {str(getattr(value, "tzinfo", None)) for value in values.dropna()}
    return pd.to_datetime(values, utc=len(zones) > 1)


def plain(column: pd.Series) -> pd.Series:
    """The same values as NumPy numbers, booleans or times, or as a categorical without unused levels."""
    dtype = column.dtype
    if isinstance(dtype, pd.DatetimeTZDtype):
        return column
    if isinstance(dtype, np.dtype) and dtype == np.float64:
        zero = column.to_numpy() == _SAS_ZERO
        return column.mask(zero, 0.0) if zero.any() else column
    if isinstance(dtype, np.dtype) and (dtype.kind in "bmM" or dtype == np.int64):
        return column
    if dtype.kind == "f":
        values = column.to_numpy(getattr(dtype, "numpy_dtype", None), na_value=np.nan)
        return plain(pd.Series(decimals(values), column.index, name=column.name))
    if isinstance(dtype, np.dtype) and dtype.kind in "iu":
        return column.astype(np.int64)  # narrow types overflow in expressions such as I(age**2)
    if isinstance(dtype, pd.CategoricalDtype):
        used = column.cat.remove_unused_categories().cat
        levels = pd.Index(used.categories.tolist())
        values = _decoded(pd.Categorical.from_codes(used.codes, levels, used.ordered))
        return pd.Series(values, column.index, name=column.name)
    return _inferred(column)


def _inferred(column: pd.Series) -> pd.Series:
    """`plain`, for objects and for nullable and Arrow types."""
    dtype, gaps = column.dtype, column.isna()
    kind = types.infer_dtype(column[~gaps].astype(object) if dtype.kind == "O" else column, skipna=True)
    if kind.startswith("mixed") and (stata := column.map(_is_stata_missing).astype(bool)).any():
        return plain(column.mask(stata))
    if kind in ("timedelta", "timedelta64") or dtype.kind == "m":
        return pd.to_timedelta(column.astype(object))
    if kind in ("date", "datetime") or dtype.kind == "M":
        return _moments(column)
    if kind == "boolean" and not gaps.any():
        return column.astype(bool)
    if kind == "integer" and not gaps.any():
        return column.astype(np.int64)
    if kind in ("integer", "floating", "mixed-integer-float", "decimal", "empty"):
        return plain(column.astype(object).where(~gaps, np.nan).astype(float))
    return pd.Series(_decoded(categorical(column)), column.index, name=column.name)


def mended(column: pd.Series, keep_bytes: bool = False) -> pd.Series:
    """A column of the kind that it was, without the marks of its file: narrow floats, SAS's zeros and bytes."""
    if column.dtype.kind == "f":
        return plain(column)
    first = column.dropna().iloc[:1].tolist() if column.dtype.kind in "OS" else []
    return (
        plain(column).astype(object) if first and isinstance(first[0], bytes) and not keep_bytes else column
    )


def decoded_value(value: object) -> object:
    """Bytes as the text that a column of them becomes; anything else as it is."""
    return plain(pd.Series([value])).iloc[0] if isinstance(value, bytes) else value


def _is_stata_missing(value: object) -> bool:
    return type(value).__name__ == "StataMissingValue"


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


def as_text(value: object) -> str:
    """A value as R would write it, by which its levels are matched."""
    if isinstance(value, bool | np.bool_):
        return "TRUE" if value else "FALSE"
    if isinstance(value, float | np.floating):
        return str(int(value)) if value.is_integer() else f"{value:.15g}"
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


@dataclass(frozen=True)
class OwnType:
    """What a column was before `plain`.

    Attributes
    ----------
    kind : {"category", "text", "object", "date", "integer", "boolean"}
    levels : list or None
        All of a categorical's levels, or the few values that text takes in the whole table.
    encoding : str or None
        That of text which came as bytes.
    """

    kind: str
    levels: list[object] | None = None
    encoding: str | None = None

    def restored(self, column: pd.Series, as_bytes: bool = False) -> pd.Series:
        if self.kind == "date":
            return column.dt.date if column.dtype.kind == "M" else column
        if self.kind == "integer":
            return column.astype("Int64") if column.hasnans and not (column.dropna() % 1).any() else column
        if column.dtype != "category":
            return column
        if self.kind == "category":
            column = column.cat.set_categories(self.levels)
        if as_bytes:
            column = column.cat.rename_categories(lambda level: str(level).encode(self.encoding or "utf-8"))
        if self.kind == "category":
            return column
        return column.astype(
            {"boolean": "boolean", "object": object}.get(self.kind, column.cat.categories.dtype)
        )


def own_type(given: pd.Series, made_plain: pd.Series, compared: bool) -> OwnType | None:
    """None if an expression can take the plain column for the given one. `compared` text keeps its values."""
    if given.dtype == "category":
        levels = _decoded(given.array).categories.tolist()
        return OwnType("category", levels, _encoding(given.cat.categories))
    if made_plain.dtype == bool or (
        made_plain.dtype == "category" and made_plain.cat.categories.dtype == bool
    ):
        return OwnType("boolean")
    first = given.dropna().iloc[:1].tolist() if given.dtype.kind in "OMS" else []
    if made_plain.dtype == "category":
        levels = made_plain.cat.categories.tolist()
        return OwnType(
            "object" if given.dtype == object else "text",
            levels if compared and len(levels) <= _MOST_LEVELS_KEPT else None,
            _encoding(pd.Index(given.dropna().unique(), object))
            if first and isinstance(first[0], bytes)
            else None,
        )
    if first and type(first[0]).__name__ == "date":
        return OwnType("date")
    whole = given.dtype.kind in "iu" or (bool(first) and isinstance(first[0], int | np.integer))
    return OwnType("integer") if whole and made_plain.dtype.kind == "f" else None
