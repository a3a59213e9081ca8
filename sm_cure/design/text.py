"""Text that is not what it seems: numbers, dates, marks for missing values, and one level spelt in two ways."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Mapping

import numpy as np
import pandas as pd

from sm_cure._types import Array
from sm_cure.exceptions import listing

_MISSING_MARK = re.compile(r"|\.[a-z_]?|[?-]|#?n/?a|n\.a\.|nan|nat|null|<na>|#(value|div/0|null|ref|num)!")
_NO_NUMBER = {"none", "missing"}
"""These mark a gap among numbers, but are real levels among words."""
_NUMBER = re.compile(r"[<>]?\s*[+-]?(\d[\d.,\s']*|[.,]\d+)([eE][+-]?\d+)?\s*%?")
_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_TIME = r"([ t:]\d\d?:\d\d.*)?"
_ISO_DATE = re.compile(rf"\d{{4}}-\d\d-\d\d{_TIME}")
_DATE = re.compile(
    rf"(\d{{4}}([-/.])\d\d?\2\d\d?|\d\d?([-/.])\d\d?\3(\d\d){{1,2}}|\d\d?[- ]?{_MONTH}[- ]?(\d\d){{1,2}}"
    rf"|{_MONTH} \d\d?,? \d{{4}}){_TIME}"
)


def rows_named(index: pd.Index, bad: Array) -> str:
    """Words for the first rows at which `bad` is true."""
    labels = index[np.asarray(bad)]
    return f"row{'s' if len(labels) > 1 else ''} {listing(labels)}"


def words(column: pd.Series) -> list[str]:
    """The levels of a plain column that are text."""
    if column.dtype != "category" or column.cat.categories.dtype.kind in "biufmM":
        return []
    return [level for level in column.cat.categories.tolist() if isinstance(level, str)]


def values_in(objects: Iterable[object]) -> Iterator[object]:
    """The objects, with lists and look-up tables opened."""
    for each in objects:
        if isinstance(each, Mapping | pd.Series):
            yield from each.keys()
        if isinstance(each, list | tuple | set | frozenset | np.ndarray | pd.Series | pd.Index):
            yield from each if np.ndim(each) or isinstance(each, set | frozenset) else ()  # type: ignore[arg-type]
        else:
            yield each


def missing_marks(levels: list[str]) -> list[str]:
    """The levels that look like marks for a missing value. Beside "+", "-" is a result."""
    signs = any(level.strip().startswith("+") for level in levels)
    marks = [level for level in levels if _MISSING_MARK.fullmatch(level.strip().lower())]
    return [level for level in marks if not (signs and level.strip() == "-")]


def twins(levels: list[str]) -> list[list[str]]:
    """The sets of levels that differ only by case or spaces."""
    found: dict[str, list[str]] = {}
    for level in levels:
        found.setdefault("".join(level.split()).casefold(), []).append(level)
    return [group for group in found.values() if len(group) > 1]


def holds_dates(column: pd.Series, iso: bool = False) -> bool:
    """Whether most of a column's text is dates. Those in ISO form sort rightly as text."""
    levels = words(column)[:200]
    dates = sum(bool((_ISO_DATE if iso else _DATE).fullmatch(level.strip().lower())) for level in levels)
    return dates > 0.8 * (len(levels) - len(missing_marks(levels))) and dates > 0


def dates_advice(name: str, column: pd.Series) -> str:
    example = next(level for level in words(column) if _DATE.fullmatch(level.strip().lower()))
    return (
        f"Column {name!r} holds dates as text, such as {example!r}. Convert it with pandas.to_datetime, giving the "
        "format, as in format='%d/%m/%Y', so that days and months are not swapped. A time is the difference of "
        "two dates."
    )


def refuse_numbers(name: str, column: pd.Series, factor: bool) -> None:
    """Catch a numeric column that was read as text. In a `factor`, a few clean codes such as "1", ">2" are fine."""
    if not words(column) or holds_dates(column):
        return
    stripped = {level: str(level).strip() for level in column.cat.categories.tolist()}
    marks = [
        word
        for word in stripped.values()
        if _MISSING_MARK.fullmatch(word.lower()) or word.lower() in _NO_NUMBER
    ]
    numbers = [level for level, word in stripped.items() if _NUMBER.fullmatch(word)]
    others = len(stripped) - len(marks) - len(numbers)
    codes = [level for level in numbers if str(level).isdigit() or str(level)[0] in "<>"]
    few_codes = len(codes) == len(stripped) <= 10
    if len(numbers) > 4 * others and len(numbers) > 1 and not (few_codes and factor):
        odd = [level for level in words(column) if not re.fullmatch(r"[+-]?\d+(\.\d+)?", level)] or words(
            column
        )
        raise ValueError(
            f"Column {name!r} holds numbers stored as text, such as {listing(map(repr, odd), 3)} in "
            f"{rows_named(column.index, column.isin(odd))}. Convert it with pandas.to_numeric, after mending any "
            "decimal commas, marks for missing values and stray spaces"
            + (f"; or write C({name}) if it is a factor." if factor else ".")
        )


def refuse_as_number(name: str, column: pd.Series) -> None:
    """A column is needed as a number; say so if it is numbers or dates stored as text."""
    if holds_dates(column):
        raise ValueError(dates_advice(name, column))
    refuse_numbers(name, column, factor=False)


def refuse_twin_levels(name: str, values: pd.Categorical, index: pd.Index, spaces: bool = True) -> None:
    """Catch 1 beside "1" and, with `spaces`, "a" beside "a "."""
    if values.categories.dtype.kind in "biufmM":
        return
    written = {level: str(level).strip() if spaces else str(level) for level in values.categories}
    alike = pd.Series(written.values(), values.categories).duplicated(keep=False)
    if alike.any():
        odd = [level for level in alike.index[alike] if level != written[level]] or list(alike.index[alike])
        raise ValueError(
            f"Column {name!r} has levels that differ only by stray spaces or type: "
            f"{listing(map(repr, alike.index[alike]))}, first in {rows_named(index, values.isin(odd))}."
        )
