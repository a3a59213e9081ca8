"""An expression that has learnt from the fitted rows, and can be evaluated on sorted, resampled and new ones.

One whose value in a row depends on the others, such as `x - x.mean()` or `other_table.x`, would quietly change
there. So it keeps its fitted values, and refuses new rows.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from sm_cure._types import Array
from sm_cure.design import columns, frames
from sm_cure.design.language import names
from sm_cure.design.language.namespace import Namespace
from sm_cure.design.language.program import Program, converted, is_coded, whole_table_error
from sm_cure.exceptions import Note

ROW = "(row)"
"""A hidden column of the fitted rows: each one's position in the table that the designs were learnt from."""


def numbered(frame: pd.DataFrame) -> pd.DataFrame:
    frame = frame.copy(deep=False)
    frame[ROW] = np.arange(len(frame))
    return frame


def evaluate(code: str, frame: pd.DataFrame, namespace: Namespace) -> Any:
    """The value of an expression on the fitted rows. For any others, use an `Expression`."""
    if (name := names.column_named(code, frame.columns)) is not None:
        return frame[name]
    with np.errstate(all="ignore"):
        value = Program(code, frame.columns, namespace).run(frame)
    column = converted(value, len(frame))
    return value if column is None else column


def same(first: pd.Series | Array, second: pd.Series | Array) -> bool:
    """Whether two values agree in every row."""
    if np.shape(first) != np.shape(second):
        return False
    if first.dtype.kind in "biuf" and second.dtype.kind in "biuf":
        return np.allclose(np.asarray(first, float), np.asarray(second, float), 1e-9, 0, equal_nan=True)
    if first.dtype.kind in "mM" or np.ndim(first) > 1:
        return pd.Series(first).array.equals(pd.Series(second).array)
    one, other = columns.categorical(first), columns.categorical(second)
    position = {level: at for at, level in enumerate(other.categories)}
    moved = np.array([*(position.get(level, -2) for level in one.categories), -1])
    return np.array_equal(moved[one.codes], other.codes)


def at_rows(value: pd.Series | Array, rows: Array) -> pd.Series | Array:
    return value.iloc[rows] if isinstance(value, pd.Series) else value[rows]


def probes(variables: list[str], frame: pd.DataFrame) -> Iterator[Array]:
    """Small sets of rows whose order and summaries differ as much as possible from the whole table's."""
    yield np.array([len(frame) - 1, len(frame) // 3])
    for name in variables:
        values = frame[name].cat.codes if frame[name].dtype == "category" else frame[name]
        gaps = frame[name].isna().to_numpy()
        order = np.flatnonzero(~gaps)[values.array[~gaps].argsort()]
        for size in {1, min(len(order) // 10 + 1, 200)}:
            yield from (np.append(end, np.flatnonzero(gaps)[:3]) for end in (order[:size], order[-size:]))


class Expression:
    """It learns from the rows of `frame` that have its modelled columns. With `term`, it is a factor of a design.

    Attributes
    ----------
    variables : list of str
        The columns that it reads.
    fitted : Series or ndarray
        Its value on the rows that it learnt from: a plain column, or a matrix.
    is_coded, contrast, levels
        Whether it is a call of `C`, and the other arguments of that.
    """

    def __init__(self, code: str, frame: pd.DataFrame, namespace: Namespace, term: bool = False) -> None:
        self.code, self.term, self.variables = code, term, names.columns_in(code, frame.columns)
        self.column = names.column_named(code, frame.columns)
        self.frame = frame = namespace.complete_rows(frame, [code])
        self.is_coded, self.contrast, self.is_kept = False, None, False
        self.levels: Sequence[object] | None = None
        if self.column is not None:
            self.fitted = frame[self.column]
            return
        self.program = Program(code, frame.columns, namespace, term)
        value = self._run(frame)
        if is_coded(value):
            self.is_coded, self.contrast, self.levels = True, value.contrast, value.levels
        elif namespace.first_format and getattr(value, "dtype", None) == np.dtype(object):
            self.is_coded = True  # numbers held as objects were a factor
        self.fitted = self._checked(value, frame)
        if self.program.binding.is_plainly_by_row(self.program.root):
            return
        if not all(self._agrees(rows) for rows in probes(self.variables, frame)):
            if ROW not in frame or not np.array_equal(frame[ROW], np.arange(len(frame))):
                raise whole_table_error(code, "for missing or time-varying values")
            self.is_kept = True

    @property
    def stored(self) -> list[str]:
        """The hidden columns that it reads."""
        return self.program.stored if self.column is None else []

    @property
    def needs_whole_table(self) -> bool:
        """Whether it, or a part of it, has only its fitted values."""
        return self.is_kept or bool(self.stored)

    def _run(self, frame: pd.DataFrame) -> Any:
        with np.errstate(all="ignore"):
            return self.program.run(frame)

    def _checked(self, value: Any, frame: pd.DataFrame) -> pd.Series | Array:
        found = converted(
            np.full(len(frame), value) if np.isscalar(value) and not self.term else value, len(frame)
        )
        if found is None:
            raise ValueError(f"{self.code!r} does not give one value for each of the {len(frame)} rows.")
        return found

    def _agrees(self, rows: Array) -> bool:
        try:
            return same(self(self.frame.iloc[rows]), at_rows(self.fitted, rows))
        except ValueError:
            return False

    def __call__(self, frame: pd.DataFrame) -> pd.Series | Array:
        if self.column is not None:
            return frame[self.column]
        if not self.is_kept:
            return self._checked(self._run(frame), frame)
        if ROW not in frame:
            raise whole_table_error(self.code, "for new rows")
        return at_rows(self.fitted, frame[ROW].to_numpy())

    def numbers(self, frame: pd.DataFrame, name: str | None = None) -> Array:
        """One float for each row."""
        value = self(frame)
        if np.shape(value)[1:] == (1,):
            value = value[:, 0]
        return frames.numbers(value, name or self.code, frame.index)

    def extrapolation_notes(self, frame: pd.DataFrame) -> list[Note]:
        """A note for each spline that these rows take beyond the values that it was fitted to."""
        notes = []
        for call, remembering in {} if self.column or self.is_kept else self.program.binding.stateful.items():
            if not remembering.function.spline:
                continue
            x = (
                call.args[1]
                if call.args[1:]
                else next(each.value for each in call.keywords if each.arg == "x")
            )
            with np.errstate(all="ignore"):
                fitted, new = (
                    np.ravel(self.program.run(rows, x)).astype(float) for rows in (self.frame, frame)
                )
            known = np.append(fitted, remembering.memory[remembering.key].get("bounds", []))
            low, high, slack = known.min(), known.max(), 1e-6 * np.ptp(known)
            beyond = new[(new < low - slack) | (new > high + slack)]
            if len(beyond):
                farthest = beyond[np.argmax(abs(beyond - (low + high) / 2))]
                text = (
                    f"{self.code} was fitted from {low:g} to {high:g}, and is asked about {farthest:g}. Out there it "
                    "goes on as a straight line, which no data support."
                )
                notes.append(("FormulaWarning", text))
        return notes
