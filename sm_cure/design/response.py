"""The left side of the formula: times, events and the other per-row parts of the outcome."""

from __future__ import annotations

from dataclasses import dataclass, fields

import numpy as np
import pandas as pd

from sm_cure._types import Array, Vector
from sm_cure.design import columns, doubts, frames, text
from sm_cure.design.frames import BACKGROUND, WEIGHTS
from sm_cure.design.language import names
from sm_cure.design.language.expressions import evaluate
from sm_cure.design.language.namespace import Namespace
from sm_cure.exceptions import listing

_TIE_TOLERANCE = 5e-10
_MOST_EVENT_CODES = 10


@dataclass(frozen=True)
class Outcome:
    """An event at `time`, censoring at `time`, or, where `upper` is finite, an event in (time, upper].

    A row is at risk after its `entry`. If it `continues` a person's earlier row, that is no delayed entry.
    """

    time: Array
    event: Array
    weights: Array
    entry: Array | None = None
    upper: Array | None = None
    background: Array | None = None
    stratum: Array | None = None
    continues: Array | None = None

    def __len__(self) -> int:
        return len(self.time)

    def take(self, rows: Array | slice) -> Outcome:
        parts = {field.name: getattr(self, field.name) for field in fields(self)}
        return Outcome(**{name: None if part is None else part[rows] for name, part in parts.items()})  # type: ignore[arg-type]

    def starts(self) -> Array:
        """Each row's entry; 0 if there are none."""
        return np.zeros(len(self)) if self.entry is None else self.entry

    def last_seen(self) -> Array:
        """Each row's time; for an interval, its upper end."""
        return self.time if self.upper is None else np.where(np.isfinite(self.upper), self.upper, self.time)

    def delays(self) -> Array | None:
        """The entry of each person's first row, and 0 for their others; None if nobody enters late."""
        delays = self.entry if self.continues is None else self.starts() * ~self.continues
        return delays if delays is not None and delays.any() else None

    def exact(self) -> tuple[Array, Array]:
        """Times and event flags with each interval replaced by its midpoint, for starts and checks."""
        if self.upper is None:
            return self.time, self.event
        bounded = np.isfinite(self.upper)
        return np.where(bounded, (self.time + self.upper) / 2, self.time), self.event | bounded

    @property
    def n_events(self) -> float:
        return float(self.weights[self.exact()[1]].sum())


def merge_ties(time: Array) -> Array:
    """Give times that differ only by rounding error the same value."""
    distinct = np.unique(time)
    # A difference of two dates carries the rounding error of the dates, not of the difference.
    slack = _TIE_TOLERANCE * (distinct[1:] + np.minimum(np.median(distinct), 1e3 * distinct[1:]))
    fresh = np.append(True, np.diff(distinct) > slack)
    if fresh.all():
        return time
    merged, moves = time.copy(), pd.Index(time).isin(distinct[~fresh])  # few move, and searching is slow
    merged[moves] = distinct[fresh][np.searchsorted(distinct[fresh], time[moves], "right") - 1]
    return merged


def snapped_to(time: Array, entry: Array) -> Array:
    """The entries, with any that is an exit time but for rounding error made equal to it."""
    distinct, (own, where) = np.unique(time), np.unique(entry, return_inverse=True)
    nearest = distinct[np.searchsorted((distinct[1:] + distinct[:-1]) / 2, own)]
    return np.where(abs(nearest - own) <= 2 * _TIE_TOLERANCE * own, nearest, own)[where]


def _ways_to_name_the_event(code: str, values: list[str], frame: pd.DataFrame) -> str:
    """Advice that lists the choices. Only ADaM's standard says which one is right."""
    if flag := doubts.censoring_flag(code, frame.columns):
        return f"In ADaM data {flag} is 0 for an event, so write {flag} == 0."
    if len(values) > _MOST_EVENT_CODES:
        return "Are the time and the event in the right order?"
    operand = code if names.column_named(code, frame.columns) else f"({code})"
    return f"Say which is the event, with one of: {'; '.join(f'{operand} == {value}' for value in values)}."


def _events(values: Vector, code: str, frame: pd.DataFrame, one_two: bool | None) -> Array:
    index = frame.index
    column = columns.plain(pd.Series(np.full(len(index), values) if np.ndim(values) == 0 else values))  # type: ignore[arg-type]
    if text.words(column):
        shown = [repr(level) for level in column.cat.categories.tolist()]
        raise ValueError(
            f"The event {code!r} holds text: {listing(shown)}. {_ways_to_name_the_event(code, shown, frame)}"
        )
    status = frames.numbers(column, code, index)
    frames.require(np.isnan(status), index, f"The event {code!r} is missing")
    seen = np.unique(status)
    if one_two or (one_two is None and set(seen) == {1, 2}):
        status = status - 1
    if (odd := ~np.isin(status, (0, 1))).any():
        shown = [f"{value:g}" for value in seen]
        frames.require(
            odd,
            index,
            f"The event {code!r} takes the values {listing(shown)}, which is neither 0/1 nor 1/2, first",
            _ways_to_name_the_event(code, shown, frame),
        )
    return status == 1


def _times(code: str, frame: pd.DataFrame, namespace: Namespace, open_end: float | None = None) -> Array:
    time = frames.numbers(evaluate(code, frame, namespace), code, frame.index)
    if open_end is None:
        frames.require(~np.isfinite(time), frame.index, f"The time {code!r} is infinite or not a number")
    else:
        time = np.where(np.isnan(time) | (time == open_end), max(open_end, 0), time)
    frames.require(time < 0, frame.index, f"The time {code!r} is negative")
    return time


def _per_row(frame: pd.DataFrame, column: str) -> Array | None:
    if column not in frame:
        return None
    values = frames.numbers(frame[column], column.strip("()"), frame.index)
    frames.require(values < 0, frame.index, f"{column.strip('()')} is negative")
    frames.require(~np.isfinite(values), frame.index, f"{column.strip('()')} is not finite")
    return values


def read_outcome(
    function: str,
    codes: list[str],
    frame: pd.DataFrame,
    namespace: Namespace,
    one_two: bool | None = None,
) -> Outcome:
    """Evaluate and check `Surv(...)` or `Interval(...)`. `one_two` says whether events are coded 1/2."""
    index, entry, upper = frame.index, None, None
    if function == "Interval":
        time, upper = _times(codes[0], frame, namespace, -np.inf), _times(codes[1], frame, namespace, np.inf)
        frames.require(np.isinf(time), index, f"The lower end {codes[0]!r} is infinite")
        event = np.isfinite(upper) & (abs(upper - time) <= _TIE_TOLERANCE * time)
        frames.require(
            (upper < time) & ~event, index, f"The lower end {codes[0]!r} is after the upper end {codes[1]!r}"
        )
        upper = np.where(event, np.inf, upper)
        upper = upper if np.isfinite(upper).any() else None
    else:
        time = merge_ties(_times(codes[-2], frame, namespace))
        event = _events(evaluate(codes[-1], frame, namespace), codes[-1], frame, one_two)
        if len(codes) == 3:
            entry = snapped_to(time, _times(codes[0], frame, namespace))
            late = (entry > time * (1 + _TIE_TOLERANCE)) | (event & (entry >= time) & (entry > 0))
            frames.require(late, index, f"The entry {codes[0]!r} is not before the exit {codes[1]!r}")
            entry = entry if entry.any() else None
    weights = _per_row(frame, WEIGHTS)
    outcome = Outcome(
        time,
        event,
        np.ones(len(time)) if weights is None else weights,
        entry,
        upper,
        _per_row(frame, BACKGROUND),
    )
    if outcome.weights.sum() < 0.999:
        raise ValueError(
            f"weights are frequencies, but they add up to {outcome.weights.sum():.3g}. Rescale them."
        )
    if outcome.n_events == 0:
        raise ValueError(
            f"There are no events: {function}({', '.join(codes)}) is censored in all {len(time)} rows."
        )
    return outcome
