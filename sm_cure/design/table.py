"""The rows and columns that a model uses, with the caller's variables that its formulas name."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from sm_cure._types import Array, Data, Scope
from sm_cure.design import doubts, formula, frames
from sm_cure.design.columns import OwnType
from sm_cure.design.frames import BACKGROUND, WEIGHTS
from sm_cure.design.language import names
from sm_cure.design.language.namespace import Namespace
from sm_cure.design.language.scope import capture
from sm_cure.design.language.stateful import Learnt
from sm_cure.design.life.matching import LifeTableMatch
from sm_cure.design.life.table import refuse_unmatched
from sm_cure.design.subsets import subset_positions
from sm_cure.design.text import rows_named
from sm_cure.design.whole_table import WholeTable
from sm_cure.exceptions import Note, choose, listing

_HAS_ROWS = list | np.ndarray | pd.Series | pd.Index | pd.api.extensions.ExtensionArray | pd.DataFrame


@dataclass
class Table:
    """`frame` holds the rows at `positions` of the caller's table, `source`, which has `length` rows.

    `source` is not saved with a fit. `others` are the joint model's long tables. `namespace` holds the caller's
    variables; it and the last three fields are described in `Namespace`. If the model was built from arrays,
    `arrays` names each one's columns, with None for a constant. `life_table` is a `background_hazard` from one.
    With `any_rank`, collinear columns are refused only by an unpenalised fit.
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
    arrays: dict[str, list[str | None]] = field(default_factory=dict)
    types: dict[str, OwnType] = field(default_factory=dict)
    learnt: dict[str, Learnt] = field(default_factory=dict)
    first_format: bool = False
    life_table: LifeTableMatch | None = None
    any_rank: bool = False

    def for_expressions(self, modelled: Collection[str] = ()) -> Namespace:
        return Namespace(self.namespace, self.types, self.learnt, modelled, self.first_format)

    def per_row(self, values: Any, argument: str) -> Any:
        """A column of the caller's table, or an array that matches it or the fitted rows, on the fitted rows."""
        if isinstance(values, str):
            if values in self.frame:
                return self.frame[values].array
            if self.source is None:
                raise ValueError(f"{argument}={values!r} is not a column of this saved fit. Pass the values.")
            return column(self.source, values, argument)[self.positions]
        is_short_list = isinstance(values, list) and 0 < len(values) < len(self.frame)
        if is_short_list and all(isinstance(name, str) and name in self.frame for name in values):
            raise ValueError(
                f"{argument} takes one column, not {values}. Join them, as in df['a'] + ', ' + df['b']."
            )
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
        raise ValueError(f"{argument}={values!r} is not a column of the data.{frames.hint(values, frame)}")
    return frame[values].array


def needed_columns(codes: list[str], columns: Collection[str]) -> tuple[list[str], list[str]]:
    """The columns that the expressions read, and those among them that must have no gaps."""
    used = [name for code in codes for name in names.columns_in(code, columns)]
    whole = [name for code in codes for name in names.required_in(code, columns)]
    return list(dict.fromkeys(used)), list(dict.fromkeys(whole))


def incomplete_rows(
    gaps: dict[str, Array], index: pd.Index, missing: str, what: str
) -> tuple[Array, list[Note]]:
    """Which rows have any of the `gaps`, and the warning that says so; an error if `missing` is "raise"."""
    rows = np.any([np.zeros(len(index), bool), *gaps.values()], axis=0)
    if not rows.any():
        return rows, []
    shown = {WEIGHTS: "weights", BACKGROUND: "background_hazard"}
    columns = listing(f"{shown.get(name, name)} ({own.sum()})" for name, own in gaps.items() if own.any())
    if missing == "raise" or rows.all():
        advice = (
            "No complete row is left."
            if rows.all()
            else "Pass missing='drop', or model them with covariates=."
        )
        frames.require(rows, index, f"Values of {columns} are missing from the {what}", advice)
    text = (
        f"{rows.sum()} of {len(rows)} {what} were dropped for missing values in {columns}: "
        f"{rows_named(index, rows)}."
    )
    return rows, [("DroppedRowsWarning", text)]


def _with_callers_vectors(
    source: pd.DataFrame, variables: dict[str, object], codes: list[str]
) -> tuple[pd.DataFrame, list[str]]:
    """The table with the caller's vectors as columns, and the names of the caller's tables of as many rows.

    Both must lose the same rows as the data. The vectors leave `variables`.
    """
    extended, beside = source.copy(deep=False), []
    lookups = {name for code in codes for name in names.lookups_in(code)}
    for name, value in list(variables.items()):
        if name in lookups or not isinstance(value, _HAS_ROWS) or _shape(value)[:1] != (len(source),):
            continue
        if len(_shape(value)) == 1:
            extended[name] = frames.aligned(variables.pop(name), source, name)
            continue
        if isinstance(value, pd.DataFrame):
            if not value.index.equals(source.index):
                raise ValueError(
                    f"The formula uses the table {name!r}, whose index differs from the data's. Merge the two."
                )
            variables[name] = value.reset_index(drop=True)
        beside.append(name)
    return extended, beside


def _shape(value: Any) -> tuple[int, ...]:
    return (len(value),) if isinstance(value, list) else value.shape


def _at_rows(table: Any, positions: Array) -> object:
    return (
        table.iloc[positions].reset_index(drop=True) if isinstance(table, pd.DataFrame) else table[positions]
    )


def compared_columns(codes: list[str], columns: Collection[str]) -> set[str]:
    return {name for code in codes for name in names.compared_in(code, columns)}


def read_table(
    data: Data,
    left: str,
    codes: list[str],
    scope: Scope,
    *,
    modelled: Collection[str] = (),
    further: Mapping[str, bool] | None = None,
    subset: object = None,
    missing: str = "drop",
    weights: Any = None,
    background_hazard: Any = None,
) -> Table:
    """Select what the expressions need. `modelled` columns may have gaps.

    `further` are other columns to keep, each with whether it is required.
    """
    choose("missing", missing, ["drop", "raise"])
    source, further = frames.as_frame(data), further or {}
    if not len(source):
        raise ValueError("The data have no rows.")
    function, response = formula.response_call(left)
    life_table = background_hazard if isinstance(background_hazard, LifeTableMatch) else None
    if life_table is not None:
        codes, background_hazard = [*codes, *life_table.codes], None
    refuse_unmatched(background_hazard)
    every = [*response, *codes]
    variables = capture(every, [source], scope)
    extended, beside = _with_callers_vectors(source, variables, every)
    extras = {WEIGHTS: weights, BACKGROUND: background_hazard}
    extras = {name: values for name, values in extras.items() if values is not None}
    for name, values in extras.items():
        extended[name] = column(source, values, name.strip("()"))
    whole = frames.select(extended, [*needed_columns(every, extended.columns)[0], *further, *extras])
    types = frames.own_types(extended, whole, compared_columns(every, whole.columns))
    namespace = Namespace(variables, types, modelled=modelled)
    positions = subset_positions(source, subset, scope)
    if not len(positions):
        raise ValueError("subset selects no rows.")

    needed = codes if function == "Interval" else every
    required = [*needed_columns(needed, whole.columns)[1], *filter(further.get, further), *extras]
    evaluated = WholeTable(
        whole, positions, every, namespace, [name for name in required if name not in modelled]
    )
    gaps = evaluated.gaps(needed)
    if function == "Interval":  # one open end is censoring; two are no outcome at all
        gaps[left] = evaluated.gaps_of(response[0]) & evaluated.gaps_of(response[1])
    dropped, notes = incomplete_rows(gaps, whole.index[positions], missing, "rows")
    keep = ~dropped
    if WEIGHTS in whole:
        keep &= frames.numbers(whole[WEIGHTS].iloc[positions], "weights", whole.index[positions]) != 0
        if not keep.any():
            raise ValueError("All weights are 0, and a row of zero weight does not count.")
    positions, frame = positions[keep], whole
    if subset is not None or not keep.all():
        frame = frames.select(extended[list(whole.columns)].iloc[positions], whole.columns)

    variables = variables | {name: _at_rows(variables[name], positions) for name in beside}
    fitted = replace(namespace, variables=variables)
    frame = with_columns(frame, evaluated.stored(frame, positions, fitted))
    notes += doubts.text_notes(every, frame, fitted)
    if function == "Surv":
        notes += doubts.event_notes(response[-1], frame, fitted)
    return Table(
        frame=frame,
        namespace=variables,
        positions=positions,
        length=len(source),
        one_two=function == "Surv" and evaluated.values_of(response[-1]) == {1, 2},
        dropped={"rows": int(dropped.sum())},
        notes=notes,
        source=source,
        types=types,
        learnt=namespace.learnt,
        life_table=life_table,
    )


def with_columns(frame: pd.DataFrame, added: dict[str, object]) -> pd.DataFrame:
    return frame.assign(**added) if added else frame
