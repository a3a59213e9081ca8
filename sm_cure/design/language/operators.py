"""R's operators. Its logic has three values: missing and False is False, and missing or True is True."""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sm_cure._types import Array
from sm_cure.design import columns
from sm_cure.design.language.terms import misplaced_random_term

Values: TypeAlias = "pd.Series | Array | float"
MAX_SEQUENCE = 1_000_000


def _kind(values: object) -> str:
    if hasattr(values, "dtype"):
        return getattr(values.dtype, "kind", "O")
    return {bool: "b", int: "i", float: "f"}.get(type(values), "O")


def _with_gaps(flags: ArrayLike, gaps: ArrayLike) -> pd.Series:
    flags, gaps = np.asarray(flags, bool), np.asarray(gaps, bool)
    return pd.Series(pd.arrays.BooleanArray(flags, gaps) if gaps.any() else flags)


def as_logical(values: Values) -> pd.Series:
    """Any number but 0 is True."""
    column = columns.plain(pd.Series(values))
    if column.dtype == "category" and column.cat.categories.inferred_type == "string":
        raise ValueError(f"{column.name or 'text'} is text, so it is neither true nor false")
    numbers = column.to_numpy(float, na_value=np.nan)
    return _with_gaps(numbers != 0, np.isnan(numbers))


def truth(values: Values) -> pd.Series:
    """An operand of R's `&`, `|` or `!`."""
    if np.ndim(values) == 0:
        raise ValueError(
            "beside & or |, R and Python read this differently. Write the brackets, as in (a > 1) & (b == 2); "
            "for one of several values, write x.isin([1, 2])"
        )
    return as_logical(values)


def _logic(function: Callable[[Values, Values], Values]) -> Callable[[Values, Values], Values]:
    """Between two columns any number but 0 is true, as in R. A column and one number are compared bit by bit."""

    def combined(left: Values, right: Values) -> Values:
        kinds = _kind(left) + _kind(right)
        if kinds == "bb" or not set(kinds) <= set("biuf") or not np.ndim(left) == np.ndim(right) == 1:
            return function(left, right)
        flags = pd.Series(function(as_logical(left), as_logical(right)))
        return flags if "b" in kinds or "f" in kinds else flags * 1

    return combined


def _counting(function: Callable[[Values, Values], Values]) -> Callable[[Values, Values], Values]:
    """Two flags add up to 2, as in R and in Python itself. To NumPy their sum is a logical or."""
    return lambda left, right: function(left * 1 if _kind(left) + _kind(right) == "bb" else left, right)


add, subtract = _counting(operator.add), _counting(operator.sub)
both, either = _logic(operator.and_), _logic(operator.or_)


def either_as_a_term(left: Values, right: Values) -> Values:
    """An `|` that is a whole factor of an interaction. Unless it joins two flags, it was meant as a random term."""
    if not all(pd.Series(side).dropna().astype(object).isin([0, 1]).all() for side in (left, right)):
        raise misplaced_random_term(f"{getattr(left, 'name', '...')} | {getattr(right, 'name', '...')}")
    return either(left, right)


def _is_text_beside_numbers(values: object, constant: object) -> bool:
    if not isinstance(values, pd.Series) or values.dtype.kind in "mM":
        return False
    levels = values.cat.categories if values.dtype == "category" else values
    if isinstance(constant, str):
        return levels.dtype.kind in "biuf"
    return type(constant) in (int, float) and pd.api.types.infer_dtype(levels) == "string"


def _level_named(factor: pd.Series, name: object) -> object:
    """The level that R would take `name` for, as it does "2" for 2."""
    written = {columns.as_text(level): level for level in factor.cat.categories}
    return name if name in factor.cat.categories else written.get(columns.as_text(name), name)


def comparison(name: str, left: Values, right: Values, keep_gaps: bool, as_r: bool) -> Values:
    """With `keep_gaps`, it is missing where an operand is. `as_r`, 1 equals "1"."""
    values, constant = (right, left) if np.isscalar(left) else (left, right)
    if as_r and name in ("eq", "ne") and _is_text_beside_numbers(values, constant):
        flags = within(values, [constant]) == (name == "eq")
    elif as_r and np.isscalar(constant) and getattr(values, "dtype", None) == "category":
        level = _level_named(pd.Series(values), constant)
        flags = getattr(operator, name)(*((level, right) if constant is left else (left, level)))
    else:
        flags = getattr(operator, name)(left, right)
    if not keep_gaps or np.ndim(flags) != 1:
        return flags
    gaps = np.asarray(pd.isna(left)) | np.asarray(pd.isna(right))
    return _with_gaps(pd.Series(flags).fillna(False), gaps)


def power(base: Values, exponent: Values) -> Values:
    """`^` or `**`. Between two flags, where a power is of no use, it is Python's exclusive or."""
    kinds = _kind(base) + _kind(exponent)
    if kinds == "bb":
        return operator.xor(base, exponent)
    if set(kinds) <= set("biu"):
        result = (base * 1.0) ** exponent
        if np.any(exponent < 0) or np.any(abs(result) >= 2**63):  # whole numbers cannot hold these
            return result
    return base**exponent


def within(values: Values, choices: object) -> pd.Series:
    """R's `%in%`, for which 1 matches "1"."""
    levels = columns.categorical(columns.plain(pd.Series(values)))
    listed = list(pd.Series(choices))
    wanted = {columns.as_text(choice) for choice in listed if not pd.isna(choice)}
    found = [level in listed or columns.as_text(level) in wanted for level in levels.categories]
    return pd.Series(np.array([*found, pd.isna(listed).any()], bool)[levels.codes])


def sequence(
    from_: float = 1, to: float = 1, by: float | None = None, length_out: int | None = None
) -> Array:
    """R's `seq` and `from:to`."""
    step = by or (1 if to >= from_ else -1)
    length = int((to - from_) / step + 1e-10) + 1 if length_out is None else length_out
    if not 0 < length <= MAX_SEQUENCE:
        raise ValueError(f"the sequence would have {length:,} values, and it may have 1 to {MAX_SEQUENCE:,}")
    if length_out is not None and by is None:
        return np.linspace(from_, to, length)
    return from_ + step * np.arange(length)
