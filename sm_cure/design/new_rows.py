"""Rows to predict for: checked, and typed as the fitted ones were."""

from __future__ import annotations

from collections.abc import Collection

import numpy as np
import pandas as pd

from sm_cure._types import Data
from sm_cure.design import columns, frames, text
from sm_cure.design.columns import OwnType
from sm_cure.design.language.namespace import Namespace
from sm_cure.exceptions import issue, listing


def _as_levels(column: pd.Series, fitted: pd.CategoricalDtype, own: OwnType | None) -> pd.Series:
    """Text may take new values, which an expression may be able to read; as a factor, they are refused later."""
    if fitted.categories.inferred_type == "bytes":  # saved in format 1
        written = {columns.as_text(level): level for level in fitted.categories}
        column = column.astype(object).map(lambda value: written.get(value, value))
    unseen = [level for level in column.dropna().unique().tolist() if level not in fitted.categories]
    known = fitted.categories.tolist() if own is None or own.levels is None else own.levels
    if unknown := [level for level in unseen if level not in known]:
        is_text = own is not None and own.kind in ("text", "object")
        problem = f"{column.name} has the unseen level {listing(map(repr, unknown))}"
        advice = f"The fitted levels are {listing(fitted.categories, 10)}."
        if not is_text or fitted.categories.inferred_type != pd.Index(unknown).inferred_type:
            frames.require(column.isin(unknown).to_numpy(), column.index, problem, advice)
        elif own is not None and own.levels is not None:
            issue([("DataWarning", f"{problem}, which matches nothing that the formula looks for. {advice}")])
    if unseen:
        fitted = pd.CategoricalDtype([*fitted.categories, *unseen], fitted.ordered)
    return column.astype(object).astype(fitted)


def _as_dates(column: pd.Series, fitted: pd.Series, first_format: bool) -> pd.Series:
    """Dates in the fitted time zone. One without a zone, on either side, is the time on the clock."""
    if column.dtype.kind != "M":
        if column.notna().any() and not text.holds_dates(column, iso=True):
            text.refuse_as_number(str(column.name), column)
            raise ValueError(f"The new data's {column.name!r} must hold dates, as the fitted column does.")
        column = pd.to_datetime(column.astype(object), format="ISO8601")
    if column.dt.tz is None:
        return column.dt.tz_localize(fitted.dt.tz)
    if fitted.dt.tz is None and not first_format:  # that format holds dates in UTC, without their zone
        return column.dt.tz_localize(None)
    return column.dt.tz_convert(fitted.dt.tz)


def _as_numbers(column: pd.Series, kind: str) -> pd.Series:
    """1 and 1.0 are written differently, which matters to an expression that makes text of them."""
    values = frames.numbers(column, str(column.name), column.index)
    if kind == "f" or not (np.isfinite(values) & (values == np.round(values))).all():
        return pd.Series(values, column.index)
    return column if column.dtype.kind == "i" else pd.Series(values.astype(np.int64), column.index)


def read_new(
    new: Data,
    variables: list[str],
    fitted: pd.DataFrame,
    namespace: Namespace,
    may_lack: Collection[str] = (),
) -> pd.DataFrame:
    """The columns of `new` that a prediction needs."""
    source = frames.as_frame(new, "new")
    if not len(source):
        raise ValueError("new has no rows.")
    for name in variables:
        if name not in source:
            raise ValueError(f"The new data have no column {name!r}.{frames.hint(name, source)}")
    frame = frames.select(source, variables)
    for name in variables:
        column, kind = frame[name], fitted[name].dtype
        gaps = column.isna().to_numpy()
        if name not in may_lack:
            frames.require(gaps, frame.index, f"The new data's {name!r} is missing")
        if isinstance(kind, pd.CategoricalDtype):
            frame[name] = _as_levels(column, kind, namespace.types.get(name)).array
        elif kind.kind == "M":
            frame[name] = _as_dates(column, fitted[name], namespace.first_format).array
        elif kind.kind in "fi" and column.dtype != kind:
            frame[name] = _as_numbers(column, kind.kind).array
        elif kind.kind == "b" and not gaps.any():
            frames.require(
                ~column.isin([0, 1, True, False]), frame.index, f"{name} is neither True nor False"
            )
            frame[name] = column.astype(bool).array
    return frame
