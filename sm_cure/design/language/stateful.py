"""Functions that learn something from the data, such as a mean or some knots, and remember it for other rows."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from sm_cure import limits
from sm_cure._types import Array
from sm_cure.design.language.terms import MAX_COLUMNS

Learnt = dict[str, Any]
_MOST_REPEATS = 5_000_000


@dataclass(frozen=True)
class Stateful:
    """`learn(weights, *arguments)` gives what `apply(learnt, *arguments)` needs.

    Attributes
    ----------
    whole_table : bool
        It learns from every row of the table, as R's functions do, and what it learns is plain values that are
        saved with a fit. Otherwise it learns from the fitted rows.
    one_column : bool
        Its result could be stored as a column.
    spline : bool
        It says nothing reliable beyond the range of its first argument, or of the `bounds` that it has learnt.
    foreign : bool
        It is patsy's or the caller's.
    """

    learn: Callable[..., Learnt]
    apply: Callable[..., object]
    whole_table: bool = False
    one_column: bool = False
    spline: bool = False
    foreign: bool = False

    def __call__(self, *arguments: object, **keywords: object) -> object:
        return self.apply(self.learn(None, *arguments, **keywords), *arguments, **keywords)


def refuse_wide(x: object, width: float, what: str) -> None:
    """Refuse a basis in `x` that would have too many columns."""
    if width > MAX_COLUMNS:
        raise ValueError(f"{what} would make {width:,} columns, and the limit is {MAX_COLUMNS}")
    limits.DESIGN.require(len(x) if isinstance(x, pd.Series | np.ndarray) else 1, width, bytes_each=40)


def numeric(x: object, function: str) -> Array:
    column = pd.Series(x) if np.ndim(x) == 1 else None  # type: ignore[arg-type]
    if column is not None and column.dtype.kind in "mM":
        raise ValueError(f"{function} needs numbers, not dates or durations")
    return np.asarray(x, float) if column is None else column.to_numpy(float, na_value=np.nan)


def _moments(weights: Array | None, x: object, function: str, ddof: float = 0) -> Learnt:
    values = numeric(x, function)
    counts = np.ones(len(values)) if weights is None else weights
    mean = np.average(values, axis=0, weights=counts)
    return {"mean": mean, "sd": np.sqrt(counts @ (values - mean) ** 2 / (counts.sum() - ddof))}


def _like(x: object, values: Array) -> pd.Series | Array:
    return pd.Series(values, x.index) if isinstance(x, pd.Series) else values


center = Stateful(
    lambda weights, x: _moments(weights, x, "center"),
    lambda learnt, x: _like(x, numeric(x, "center") - learnt["mean"]),
)


def _learn_standard(
    weights: Array | None,
    x: object,
    center: bool = True,
    rescale: bool = True,
    ddof: float = 0,
    scale: bool = True,
) -> Learnt:
    """`scale` is R's name for `rescale`. As in R, numbers may stand in place of the mean and the SD."""
    found = _moments(weights, x, "standardize", ddof)
    for name, given, neutral in (("mean", center, 0.0), ("sd", scale if rescale else False, 1.0)):
        if not isinstance(given, bool | np.bool_) and given not in (0, 1):
            found[name] = given
        elif not given:
            found[name] = neutral
    return found


standardize = Stateful(
    _learn_standard,
    lambda learnt, x, *_, **__: _like(x, (numeric(x, "standardize") - learnt["mean"]) / learnt["sd"]),
)


def from_patsy(function: Any) -> Stateful:
    """Any other of patsy's stateful transforms, or the caller's own. Whole-number weights repeat its rows."""
    name = function.__patsy_stateful_transform__.__name__.lower()
    is_patsy_spline = function.__module__ == "patsy.mgcv_cubic_splines"

    def learn(weights: Array | None, *arguments: Any, **keywords: Any) -> Learnt:
        if is_patsy_spline and name == "te":
            widths = [np.shape(each)[1:] or (1,) for each in arguments]
            refuse_wide(arguments[0], int(np.prod(widths, dtype=float)), name)
        elif is_patsy_spline:
            given = dict(zip(("x", "df", "knots"), arguments)) | keywords
            refuse_wide(given["x"], given.get("df") or np.size(given.get("knots", ())), name)
        if weights is not None and not (weights % 1).any() and weights.sum() <= _MOST_REPEATS:
            rows = np.repeat(np.arange(len(weights)), weights.astype(int))
            arguments = tuple(_repeated(each, rows, len(weights)) for each in arguments)
            keywords = {key: _repeated(each, rows, len(weights)) for key, each in keywords.items()}
        transform = function.__patsy_stateful_transform__()
        transform.memorize_chunk(*arguments, **keywords)
        transform.memorize_finish()
        return {"transform": transform}

    return Stateful(
        learn,
        lambda learnt, *arguments, **keywords: learnt["transform"].transform(*arguments, **keywords),
        spline=is_patsy_spline and name == "cr",
        foreign=True,
    )


def _repeated(argument: object, rows: Array, length: int) -> object:
    if isinstance(argument, pd.Series | pd.DataFrame) and len(argument) == length:
        return argument.iloc[rows].reset_index(drop=True)
    return (
        argument[rows] if isinstance(argument, np.ndarray) and argument.shape[:1] == (length,) else argument
    )
