"""Arrays in place of a formula: the table and the right sides that they stand for."""

from __future__ import annotations

import numpy as np
import pandas as pd

from sm_cure._types import Vector
from sm_cure.design.language.names import quoted


def _times_and_status(endog: Vector, status: Vector | None) -> tuple[Vector, Vector]:
    if status is None and np.ndim(endog) == 2 and np.shape(endog)[1] == 2:  # type: ignore[arg-type]
        return pd.DataFrame(endog).iloc[:, 0], pd.DataFrame(endog).iloc[:, 1]
    if status is None or np.ndim(endog) != 1:  # type: ignore[arg-type]
        raise ValueError(
            "Pass the times as endog with status=, or endog with the two columns time and event."
        )
    return endog, status


def array_table(
    endog: Vector, status: Vector | None, designs: dict[str, Vector | None]
) -> tuple[pd.DataFrame, dict[str, str]]:
    """A table of the arrays, matched by position, and the right side that each design stands for."""
    time, status = _times_and_status(endog, status)
    index = time.index if isinstance(time, pd.Series) else pd.RangeIndex(len(time))
    columns, sides = {}, {}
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
        frame, names = pd.DataFrame(design), []
        ones = [name for name in frame if (frame[name] == 1).all()][:1]  # intercepts are added as needed
        for at, label in enumerate(label for label in frame if label not in ones):
            name = label if isinstance(label, str) else f"{'x' if argument == 'exog' else 'z'}{at + 1}"
            if name in columns and not pd.Series(columns[name]).equals(frame[label].reset_index(drop=True)):
                raise ValueError(f"{argument} has a column {name!r} that differs from another of that name.")
            columns[name] = frame[label].array
            names.append(quoted(name))
        sides[argument] = " + ".join(names) or "1"
    return pd.DataFrame(columns, index), sides
