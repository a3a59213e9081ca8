"""The arguments of the scores: checked, matched to each other, and put in order of time."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from sm_cure._types import Array, Design, Times, Vector
from sm_cure.design import frames
from sm_cure.exceptions import issue, listing
from sm_cure.metrics._follow_up import FollowUp
from sm_cure.prediction.questions import read_times


def one_time(value: Times, argument: str) -> float:
    times = read_times(value, argument)
    if len(times) != 1:
        raise ValueError(f"{argument} must be one time, not {len(times)}.")
    return float(times[0])


def _column(values: object, rows: pd.DataFrame, name: str) -> Array:
    found = frames.numbers(pd.Series(frames.aligned(values, rows, name)), name, rows.index)
    frames.require(~np.isfinite(found), rows.index, f"{name} is missing or infinite")
    return found


def _columns_for(risk: pd.DataFrame, times: Array) -> pd.DataFrame:
    """Columns that are labelled with times, as `predict` gives them, are matched by those labels."""
    labels = risk.columns
    numbers = pd.to_numeric(labels.to_series(), errors="coerce") if labels.inferred_type == "string" else None
    if numbers is not None and numbers.notna().all():  # as after a round trip through a file
        labels = pd.Index(numbers)
    if labels.dtype.kind not in "iufm" or (
        labels.dtype.kind in "iu" and labels.equals(pd.RangeIndex(len(labels)))
    ):
        return risk
    matches = np.isclose(times[:, None], read_times(labels, "The columns of risk"), rtol=1e-9, atol=0)
    if not matches.any(axis=1).all():
        raise ValueError(
            f"The columns of risk are for the times {listing(labels)}, not {listing(times)}. Label them with the "
            "times, or pass an array to match by position."
        )
    return risk.iloc[:, matches.argmax(axis=1)]


class Inputs:
    """A Series or DataFrame is matched to the first of them by its index, and anything else by position.

    Attributes
    ----------
    follow_up : FollowUp
    """

    def __init__(self, time: Vector, event: Vector, risk: Design, weights: Vector | None) -> None:
        if np.ndim(time) != 1 or not len(time):  # type: ignore[arg-type]
            raise ValueError(f"time must have one value for each row, not the shape {np.shape(time)}.")  # type: ignore[arg-type]
        labelled = [
            each for each in (time, event, risk, weights) if isinstance(each, pd.Series | pd.DataFrame)
        ]
        index = labelled[0].index if labelled and len(labelled[0]) == len(time) else pd.RangeIndex(len(time))
        if labelled and len(labelled[0]) != len(time):
            raise ValueError(f"time has {len(time)} rows, but another argument has {len(labelled[0])}.")
        self._rows, self._risk = pd.DataFrame(index=index), risk
        times, status = _column(time, self._rows, "time"), _column(event, self._rows, "event")
        frames.require(times < 0, index, "time is negative")
        frames.require((status != 0) & (status != 1), index, "event is neither 0 (censored) nor 1 (an event)")
        counts = np.ones(len(index)) if weights is None else _column(weights, self._rows, "weights")
        frames.require(counts < 0, index, "weights is negative")
        self.follow_up = follow_up_of(times, status == 1, counts)

    def risks(self, times: Array | None, name: str = "risk", chances: bool = False) -> list[Array]:
        """A column for each of the `times`, or just one. Unless they are `chances`, one column serves all times."""
        risk: Any = self._risk
        wanted = 1 if times is None else len(times)
        if (
            chances and isinstance(risk, pd.Series) and isinstance(risk.name, float)
        ):  # one column of a prediction
            risk = risk.to_frame()
        if isinstance(risk, pd.DataFrame):
            risk = risk if times is None else _columns_for(risk, times)
            given = [risk.iloc[:, at] for at in range(risk.shape[1])]
        elif np.ndim(risk) == 2:
            given = list(np.asarray(risk).T)
        else:
            given = [risk]
        if len(given) != wanted and (chances or len(given) != 1):
            needs = "one column" if wanted == 1 else f"a column for each of the {wanted} times"
            raise ValueError(
                f"{name} has shape {np.shape(risk)}, but needs a row for each patient and {needs}."
            )
        columns = [_column(each, self._rows, name) for each in given]
        if chances:
            for column in columns:
                outside = (column < -1e-12) | (column > 1 + 1e-12)
                frames.require(outside, self._rows.index, f"{name} must be a chance, but is outside [0, 1]")
            if times is not None:
                _warn_of_survival(columns[times.argmin()], columns[times.argmax()])
        return [column[self.follow_up.order] for column in columns] * (wanted // len(columns))


def follow_up_of(time: Array, event: Array, weights: Array) -> FollowUp:
    if weights.sum() < 1.999:
        raise ValueError(
            f"A score needs at least two rows, and these count as {weights.sum():.3g}. Any weights are frequencies."
        )
    if not weights[event].any():
        raise ValueError("There are no events, and so no cases to score.")
    return FollowUp(time, event, weights)


def _warn_of_survival(first: Array, last: Array) -> None:
    if (last < first).all():
        text = "Every row's risk falls with time, as survival does. A risk is the chance of an event: 1 - survival."
        issue([("DataWarning", text)])
