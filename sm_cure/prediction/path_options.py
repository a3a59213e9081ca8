"""Options with a value for each row, where rows form paths and each path needs one value."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from sm_cure import limits
from sm_cure._types import Array
from sm_cure.design import frames
from sm_cure.design.study import Study
from sm_cure.exceptions import listing
from sm_cure.prediction.covariate_paths import Paths
from sm_cure.prediction.questions import by_row

_ADVICE = {"background_hazard": " For rates that change with time, give a table with a column for each time."}


def for_each_path(study: Study, rows: pd.DataFrame, paths: Paths, values: Any, argument: str) -> Any:
    """`values` for each path. They may be given by row, or labelled with the ids. The stop's column gives the last."""
    if isinstance(values, Mapping):
        values = pd.Series(values).rename_axis(paths.index.name)
    if isinstance(values, str):
        found = by_row(study, rows, values, argument)
        is_stop = values == study.response[1][1] and argument in ("horizon", "given")
        return found[paths.last] if is_stop else one_per_path(found, paths, argument)
    if isinstance(values, pd.Series | pd.DataFrame):
        for_everyone = isinstance(values, pd.DataFrame) and values.index.equals(pd.RangeIndex(1))
        if for_everyone or _labelled_by_id(values.index, rows.index, paths.index, argument):
            return values
        places = frames.aligned(pd.Series(np.arange(len(values)), values.index), rows, argument)
        values = values.iloc[places]
        one_per_path(values.to_numpy(), paths, argument)
        return values.iloc[paths.last].set_axis(paths.index)
    if values is None or limits.length(values) == 1:
        return values
    limits.PREDICTIONS.require(limits.length(values), bytes_each=8)
    values = np.asarray(values)
    if len(values) == len(rows):
        return one_per_path(values, paths, argument)
    if len(values) == study.table.length and rows is study.frame:
        return one_per_path(values[study.table.positions], paths, argument)
    if len(values) == len(paths.index) and (np.diff(paths.first) < 0).any():
        raise ValueError(
            f"{argument} has a value for each {paths.index.name}, but the rows are not sorted by it, so their order is "
            "unclear. Pass a Series that is labelled with the ids, or a value for each row."
        )
    return values


def _labelled_by_id(labels: pd.Index, rows: pd.Index, ids: pd.Index, argument: str) -> bool:
    """Whole numbers may label both rows and people. Then the index must be the rows' own, or be named for the ids."""
    if labels.equals(rows) and labels.name == rows.name:
        return False
    like_rows, like_ids = (
        labels.is_unique and own.to_flat_index().isin(labels.to_flat_index()).all() for own in (rows, ids)
    )
    if labels.name == ids.name or not like_rows:
        return True
    if like_ids and not (len(labels) == len(rows) and labels.name == rows.name):
        raise ValueError(
            f"The labels of {argument} could be those of the rows or of {ids.name}. Name its index {ids.name!r}, or "
            "pass an array with a value for each row."
        )
    return False


def one_per_path(values: Array, paths: Paths, argument: str) -> Array:
    """The value that all the rows of each path share."""
    own, owner = values[paths.last], paths.owner
    same = (values == own[owner]) | (pd.isna(values) & pd.isna(own[owner]))
    if len(changing := np.unique(owner[~same.reshape(len(owner), -1).all(axis=1)])):
        raise ValueError(
            f"{argument} needs one value for each path, but changes along that of {paths.index.name} "
            f"{listing(paths.index[changing], 3)}.{_ADVICE.get(argument, '')}"
        )
    return own
