"""The rows and columns that a model uses, with the caller's variables that its formulas name."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from sm_cure._types import Array, Data, Scope
from sm_cure.design import formula, frames
from sm_cure.design.matrices import evaluate
from sm_cure.design.response import BACKGROUND, WEIGHTS, coded_one_two
from sm_cure.exceptions import Note, choose, listing, suggestion


@dataclass
class Table:
    """`frame` holds the rows at `positions` of the caller's table, `source`, which has `length` rows.

    `source` is not saved with a fit. `others` are the joint model's long tables.
    """

    frame: pd.DataFrame
    namespace: dict[str, object]
    positions: Array
    length: int
    one_two: bool = False
    dropped: dict[str, int] = field(default_factory=dict)
    notes: list[Note] = field(default_factory=list)
    others: dict[str, pd.DataFrame] = field(default_factory=dict)
    source: pd.DataFrame | None = None

    def per_row(self, values: Any, argument: str) -> Any:
        """A column of the caller's table, or an array that matches it or the fitted rows, on the fitted rows."""
        if isinstance(values, str):
            if values in self.frame:
                return self.frame[values].array
            if self.source is None:
                raise ValueError(f"{argument}={values!r} is not a column of this saved fit. Pass the values.")
            return column(self.source, values, argument)[self.positions]
        if isinstance(values, pd.Series) and values.index.equals(self.frame.index):
            return values.array
        if self.source is not None and np.shape(values) == (self.length,):
            return frames.aligned(values, self.source, argument)[self.positions]
        if np.shape(values) == (self.length,) and not isinstance(values, pd.Series):
            return pd.Series(values).array[self.positions]
        return frames.aligned(values, self.frame, argument)


def column(frame: pd.DataFrame, values: Any, argument: str) -> Any:
    if not isinstance(values, str):
        return frames.aligned(values, frame, argument)
    if values not in frame:
        raise ValueError(
            f"{argument}={values!r} is not a column of the data.{suggestion(values, frame.columns)}"
        )
    return frame[values].array


def needed_columns(codes: list[str], columns: Collection[str]) -> tuple[list[str], list[str]]:
    """The columns that the expressions read, and those among them that must have no gaps."""
    used = [name for code in codes for name in formula.columns_in(code, columns)]
    whole = [name for code in codes for name in formula.required_in(code, columns)]
    return list(dict.fromkeys(used)), list(dict.fromkeys(whole))


def incomplete_rows(frame: pd.DataFrame, missing: str, what: str) -> tuple[Array, list[Note]]:
    """Which rows have a gap, and the warning that says so; an error if `missing` is "raise"."""
    gaps = frame.isna()
    rows = gaps.to_numpy().any(axis=1)
    if not rows.any():
        return rows, []
    columns = listing(f"{str(name).strip('()')} ({number})" for name, number in gaps.sum().items() if number)
    if missing == "raise" or rows.all():
        advice = (
            "No complete row is left."
            if rows.all()
            else "Pass missing='drop', or model them with covariates=."
        )
        frames.require(rows, frame.index, f"Values of {columns} are missing from the {what}", advice)
    text = (
        f"{rows.sum()} of {len(rows)} {what} were dropped for missing values in {columns}: "
        f"{frames.rows_named(frame.index, rows)}."
    )
    return rows, [("DroppedRowsWarning", text)]


def read_table(
    data: Data,
    left: str,
    codes: list[str],
    scope: Scope,
    *,
    modelled: Collection[str] = (),
    subset: object = None,
    missing: str = "drop",
    weights: Any = None,
    background_hazard: Any = None,
) -> Table:
    """Select what the expressions need. `modelled` columns may have gaps."""
    choose("missing", missing, ["drop", "raise"])
    source = frames.as_frame(data)
    if not len(source):
        raise ValueError("The data have no rows.")
    function, response = formula.response_call(left)
    namespace = formula.capture([*response, *codes], source.columns, scope)
    extended = source.copy(deep=False)
    for name, value in list(namespace.items()):
        # A vector of the caller's is a column: it must lose the same rows as the others.
        if isinstance(value, np.ndarray | pd.Series | list) and np.shape(value) == (len(source),):
            extended[name] = frames.aligned(namespace.pop(name), source, name)
    beside = [
        name
        for name, value in namespace.items()
        if isinstance(value, pd.DataFrame) and len(value) == len(source)
    ]
    for name in beside:
        if not namespace[name].index.equals(source.index):
            raise ValueError(
                f"The formula uses the table {name!r}, whose index differs from the data's. Merge the two."
            )
        namespace[name] = namespace[name].reset_index(drop=True)
    extras = {WEIGHTS: weights, BACKGROUND: background_hazard}
    extras = {name: values for name, values in extras.items() if values is not None}
    for name, values in extras.items():
        extended[name] = column(source, values, name.strip("()"))
    used, _ = needed_columns([*response, *codes], extended.columns)
    _, whole = needed_columns(codes if function == "Interval" else [*response, *codes], extended.columns)
    frame = everything = frames.select(extended, [*used, *extras])
    positions = frames.subset_positions(source, subset)
    if not len(positions):
        raise ValueError("subset selects no rows.")
    if subset is not None:
        frame = frame.iloc[positions]
    needed = frame[[name for name in [*whole, *extras] if name not in modelled]]
    if function == "Interval":  # one open end is censoring; two are no outcome at all
        lower, upper = (pd.isna(np.asarray(evaluate(code, frame, namespace))) for code in response)
        needed = needed.assign(**{left: np.where(lower & upper, np.nan, 0.0) + np.zeros(len(frame))})
    gaps, notes = incomplete_rows(needed, missing, "rows")
    keep = ~gaps
    if WEIGHTS in frame:
        keep &= frames.numbers(frame[WEIGHTS], "weights", frame.index) != 0
        if not keep.any():
            raise ValueError("All weights are 0.")
    if subset is not None or not keep.all():
        positions = positions[keep]
        frame = frames.select(extended[list(frame.columns)].iloc[positions], frame.columns)
    namespace |= {name: namespace[name].iloc[positions].reset_index(drop=True) for name in beside}
    one_two = function == "Surv" and coded_one_two(response[-1], everything, namespace)
    return Table(
        frame=frame,
        namespace=namespace,
        positions=positions,
        length=len(source),
        one_two=one_two,
        dropped={"rows": int(gaps.sum())},
        notes=notes,
        others={},
        source=source,
    )


def read_new(
    new: Data, variables: list[str], fitted: pd.DataFrame, may_lack: Collection[str] = ()
) -> pd.DataFrame:
    """The columns of `new` that a prediction needs, typed as they were in the fit."""
    source = frames.as_frame(new, "new")
    if not len(source):
        raise ValueError("new has no rows.")
    for name in variables:
        if name not in source:
            raise ValueError(f"The new data have no column {name!r}.{suggestion(name, source.columns)}")
    frame = frames.select(source, variables)
    for name in variables:
        gaps = frame[name].isna().to_numpy()
        if name not in may_lack:
            frames.require(gaps, frame.index, f"The new data's {name!r} is missing")
        kind = fitted[name].dtype
        if isinstance(kind, pd.CategoricalDtype):
            unseen = [
                level for level in frame[name].dropna().unique().tolist() if level not in kind.categories
            ]
            frames.require(
                frame[name].isin(unseen).to_numpy(),
                frame.index,
                f"{name} has the unseen level {listing(map(repr, unseen))}",
                f"The fitted levels are {listing(kind.categories, 10)}.",
            )
            frame[name] = frame[name].astype(object).astype(kind)
        elif kind.kind in "fiu" and frame[name].dtype.kind not in "fiu":
            frame[name] = frames.numbers(frame[name], name, frame.index)
        elif kind.kind == "b" and not gaps.any():
            frames.require(
                ~frame[name].isin([0, 1, True, False]), frame.index, f"{name} is neither True nor False"
            )
            frame[name] = frame[name].astype(bool)
    return frame
