"""Arrays in place of a formula: the table and the right sides that they stand for."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TypeAlias, cast

import numpy as np
import pandas as pd

from sm_cure._types import Data, Design
from sm_cure.design import frames
from sm_cure.design.language.names import quoted
from sm_cure.design.table import Table
from sm_cure.exceptions import listing

ARGUMENTS = ["exog", "exog_cure", "exog_latency", "exog_membership"]
Layouts: TypeAlias = dict[str, list[str | None]]
"""See `Table.arrays`."""


def _times_and_status(endog: Design, status: Design | None) -> tuple[Design, Design]:
    if status is None and np.ndim(endog) == 2 and np.shape(endog)[1] == 2:  # type: ignore[arg-type]
        return pd.DataFrame(endog).iloc[:, 0], pd.DataFrame(endog).iloc[:, 1]
    if status is None or np.ndim(endog) != 1:  # type: ignore[arg-type]
        raise ValueError(
            "Pass the times as endog with status=, or endog with the two columns time and event."
        )
    return endog, status


def array_table(
    endog: Design, status: Design | None, designs: dict[str, Design | None]
) -> tuple[pd.DataFrame, Layouts]:
    """A table of the arrays, matched by position, and where each design's columns are in it."""
    time, status = _times_and_status(endog, status)
    index = time.index if isinstance(time, pd.Series) else pd.RangeIndex(len(time))
    columns = {}
    found: Layouts = {}
    for argument, design in {"status": status, **designs}.items():
        if design is not None and len(design) != len(index):
            raise ValueError(f"{argument} has {len(design)} rows, but endog has {len(index)}.")
        if (
            isinstance(design, pd.Series | pd.DataFrame)
            and isinstance(time, pd.Series)
            and not design.index.equals(index)
        ):
            raise ValueError(f"The index of {argument} differs from that of endog.")
    columns["time"], columns["status"] = pd.Series(time).array, pd.Series(status).array
    for argument, design in ((name, design) for name, design in designs.items() if design is not None):
        frame, names = pd.DataFrame(design), {}
        ones = [name for name in frame if (frame[name] == 1).all()][:1]  # intercepts are added as needed
        for at, label in enumerate(label for label in frame if label not in ones):
            name = label if isinstance(label, str) else f"{'x' if argument == 'exog' else 'z'}{at + 1}"
            if name in columns and not pd.Series(columns[name]).equals(frame[label].reset_index(drop=True)):
                raise ValueError(f"{argument} has a column {name!r} that differs from another of that name.")
            columns[name] = frame[label].array
            names[label] = name
        found[argument] = [names.get(label) for label in frame]
    return pd.DataFrame(columns, index), found


def right_side(layout: list[str | None]) -> str:
    return " + ".join(quoted(name) for name in layout if name is not None) or "1"


def _is_positional(design: object, names: list[str]) -> bool:
    """Whether the columns can be told only by their order."""
    if isinstance(design, pd.DataFrame):
        return not any(isinstance(label, str) for label in design.columns)
    if isinstance(design, pd.Series):  # one that is labelled with the names is a row
        return not design.index.isin(names).any()
    if isinstance(design, list | tuple):
        return not any(isinstance(row, Mapping) for row in design)
    return isinstance(design, np.ndarray) and design.dtype.names is None


def _without_constant(frame: pd.DataFrame, layout: list[str | None], argument: str) -> pd.DataFrame:
    """`frame` has one column more than the model has covariates."""
    ones = [at for at in range(frame.shape[1]) if (frame.iloc[:, at] == 1).all()]
    if None in layout:
        ones = [at for at in ones if layout[at] is None]
    # Neighbouring columns of ones leave the same table, whichever is dropped.
    if not ones or ones[-1] - ones[0] >= len(ones):
        where = (
            f"as column {layout.index(None)}" if None in layout else "that can be told from the covariates"
        )
        raise ValueError(
            f"{argument} has one column too many, and no constant {where}. Leave the constant out."
        )
    return frame.iloc[:, np.arange(frame.shape[1]) != ones[0]]


def _named(design: object, layout: list[str | None], argument: str) -> pd.DataFrame:
    """An array, with or without its constant, under the names that the model gave its columns."""
    names = [name for name in layout if name is not None]
    if not _is_positional(design, names):
        return frames.as_frame(design, argument)
    shape = np.shape(np.asarray(design, object))
    if len(shape) not in (1, 2):
        raise ValueError(f"{argument} must have one or two dimensions, not the shape {shape}.")
    frame = pd.DataFrame(design)
    if len(shape) == 1 and len(layout) > 1:  # as in statsmodels, this is one row
        frame = frame.T.reset_index(drop=True)
    if frame.shape[1] == len(names) + 1:
        frame = _without_constant(frame, layout, argument)
    if frame.shape[1] != len(names):
        raise ValueError(
            f"{argument} has the shape {shape}, but needs a row for each patient and a column for each of "
            f"{listing(names, 10)}."
        )
    return frame.set_axis(names, axis=1).infer_objects()


def new_rows(designs: Mapping[str, object], table: Table) -> Data | None:
    """One table of the arrays that were passed to `predict`; None if there are none."""
    fitted = table.arrays
    for argument in designs:
        if argument != "exog" and argument not in fitted:
            raise ValueError(f"{argument} is given, but the model was not built with that array.")
    if not designs or not fitted:
        return cast(Data | None, designs.get("exog"))
    # A model with a single array takes its rows as the first argument, whatever the array was called.
    default = fitted.get("exog", next(iter(fitted.values())))
    parts = {
        argument: _named(design, fitted.get(argument, default), argument)
        for argument, design in designs.items()
    }
    (first, rows), *others = parts.items()
    for argument, part in others:
        if len(part) != len(rows):
            raise ValueError(f"{argument} has {len(part)} rows, but {first} has {len(rows)}.")
        labelled = all(isinstance(designs[name], pd.Series | pd.DataFrame) for name in (first, argument))
        if labelled and not part.index.equals(rows.index):
            raise ValueError(f"The index of {argument} differs from that of {first}.")
        part = part.set_axis(rows.index)
        for name in part.columns.intersection(rows.columns):
            if ((part[name] != rows[name]) & (part[name].notna() | rows[name].notna())).any():
                raise ValueError(f"{argument} and {first} disagree about {name!r}.")
        rows = rows.assign(**{name: part[name].array for name in part if name not in rows})
    if not _is_positional(designs[first], list(map(str, rows))):
        return rows  # a table need not have a column that `at=` sets
    for argument, layout in fitted.items():
        if argument not in designs and (absent := [n for n in layout if n is not None and n not in rows]):
            raise ValueError(
                f"The new data have no column {listing(map(repr, absent))}. Pass {argument}= too."
            )
    return rows
