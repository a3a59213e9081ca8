"""Warning classes, and the helpers that word errors."""

from __future__ import annotations

import difflib
import os
import sys
import warnings
from collections.abc import Iterable
from typing import Any

from statsmodels.tools.sm_exceptions import ConvergenceWarning


class SeparationWarning(UserWarning):
    """A coefficient runs to infinity, so the likelihood has no finite maximum."""


class BoundaryWarning(UserWarning):
    """An estimate is on the edge of its range, or the data do not identify it."""


class FollowUpWarning(UserWarning):
    """Follow-up is too short for the data to pin down the cure fraction."""


class DroppedRowsWarning(UserWarning):
    """Rows with missing values were left out of the fit."""


class DataWarning(UserWarning):
    """The data can be fitted, but look as if they mean something else."""


class FormulaWarning(UserWarning):
    """A term can be evaluated, but probably does not do what was meant."""


class SelectionWarning(UserWarning):
    """A model's terms were chosen on the same data, which its intervals and p-values ignore."""


WARNINGS: dict[str, type[Warning]] = {
    category.__name__: category
    for category in (
        SeparationWarning,
        BoundaryWarning,
        FollowUpWarning,
        DroppedRowsWarning,
        DataWarning,
        FormulaWarning,
        SelectionWarning,
        ConvergenceWarning,
    )
}

Note = tuple[str, str]
"""A warning as plain values: the name of its class, and its text."""


def issue(notes: Iterable[Note]) -> None:
    """Raise each note as a warning that points at the caller's own line."""
    package, frame, level = os.path.dirname(__file__) + os.sep, sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    for category, text in notes:
        warnings.warn(text, WARNINGS.get(category, UserWarning), stacklevel=level)


def listing(items: Iterable[object], most: int = 5) -> str:
    """The first few items, and how many more there are."""
    items = list(items)
    shown = ", ".join(str(item) for item in items[:most])
    return shown if len(items) <= most else f"{shown} and {len(items) - most} more"


def suggestion(word: object, known: Iterable[object]) -> str:
    """A sentence that offers the nearest known word, or nothing."""
    by_lower = {str(name).lower(): name for name in known}
    near = difflib.get_close_matches(str(word).lower(), by_lower, n=1)
    return f" Did you mean {by_lower[near[0]]!r}?" if near else ""


def choose(argument: str, value: object, options: Iterable[str]) -> str:
    """Return `value` if it is one of `options`, and otherwise explain."""
    options = list(options)
    if isinstance(value, str) and value in options:
        return value
    raise ValueError(
        f"{argument}={value!r} is not one of {', '.join(map(repr, options))}.{suggestion(value, options)}"
    )


class UnknownArgumentError(ValueError, TypeError):
    """A keyword that the call does not take; Python's habit and this package's both catch it."""


class NotAvailableError(ValueError, AttributeError):
    """A result that this kind of fit does not have; `hasattr` is false for it."""


def refuse_unknown(given: Iterable[str], known: Iterable[str], caller: str) -> None:
    """Refuse keywords that `caller` would not use."""
    known = list(known)
    for name in given:
        if name not in known:
            raise UnknownArgumentError(
                f"{caller} takes no argument {name!r}.{suggestion(name, known)} "
                f"It takes: {', '.join(known) or 'no other arguments'}."
            )


def as_dict(argument: str, value: Any) -> dict[Any, Any]:
    """A mapping or a Series as a dict; None is the empty one."""
    if value is not None and not hasattr(value, "keys"):
        raise ValueError(f"{argument} must be a dict, not {value!r}.")
    return {} if value is None else dict(value)


def count(argument: str, value: Any, least: int = 1) -> int:
    """Return `value` if it is a whole number of at least `least`."""
    if isinstance(value, bool) or not hasattr(value, "__index__") or value < least:
        raise ValueError(f"{argument} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def flag(argument: str, value: object) -> bool:
    """Return `value` if it is true or false: the text "False" would otherwise count as true."""
    if value not in (True, False):
        raise ValueError(f"{argument} must be True or False, not {value!r}.")
    return bool(value)


def proportion(argument: str, value: Any) -> float:
    """Return `value` if it lies strictly between 0 and 1."""
    if isinstance(value, str) or value is None or not 0 < value < 1:
        raise ValueError(f"{argument} must lie strictly between 0 and 1, not {value!r}.")
    return float(value)
