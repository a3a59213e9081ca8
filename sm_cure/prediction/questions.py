"""What is asked for: the quantity, its times, and what it is conditioned on."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from sm_cure import limits
from sm_cure._types import Array, PerRow, Times
from sm_cure.design import frames
from sm_cure.design.columns import mended
from sm_cure.design.study import Study
from sm_cure.design.table import column
from sm_cure.exceptions import choose, listing, proportion
from sm_cure.likelihood.rows import RowModel

CURVES = {
    "survival": "survival",
    "uncured_survival": "survival",
    "all_cause_survival": "survival",
    "conditional_cure": "chance",
    "class_probability": "chance",
    "hazard": "positive",
    "all_cause_hazard": "positive",
    "cumulative_hazard": "positive",
    "rmst": "restricted",
}
"""The quantities that need `times`, each with the kind of range that its interval must respect."""
CROSSINGS = {
    "median_uncured": "uncured_survival",
    "uncured_quantile": "uncured_survival",
    "quantile": "survival",
    "time_to_cure": "conditional_cure",
}
"""The quantities that are the time at which a curve reaches a level."""
OPTIONS = ("given", "q", "background_hazard", "bandwidth")
"""The keywords of `predict` that belong to the question, and not to the patients."""


@dataclass(frozen=True)
class Question:
    """A checked request. `times`, `given` and `background` have one row, or one per patient."""

    which: str
    times: Array | None = None
    given: Array | None = None
    q: float = 0.5
    background: Array | None = None
    bandwidth: float | None = None

    def take(self, rows: Array) -> Question:
        def own(values: Array | None) -> Array | None:
            return values if values is None or len(values) == 1 else values[rows]

        return replace(self, times=own(self.times), given=own(self.given), background=own(self.background))

    @property
    def start(self) -> Array:
        return np.zeros((1, 1)) if self.given is None else self.given

    @property
    def level(self) -> float:
        """The level of a crossing, on a curve that falls."""
        return -self.q if self.which == "time_to_cure" else 1 - self.q

    def latest(self) -> Array:
        """The last finite time that each patient is asked about, as a column."""
        if self.times is None:
            return self.start
        return np.maximum(
            np.where(np.isfinite(self.times), self.times, 0).max(axis=1, keepdims=True), self.start
        )


def read_times(values: Any, argument: str) -> Array:
    limits.TIMES.require(limits.length(values), bytes_each=40)
    try:
        series = pd.Series(np.atleast_1d(values)).infer_objects()
        times = (series / pd.Timedelta(days=1) if series.dtype.kind == "m" else mended(series)).to_numpy(
            float
        )
    except (TypeError, ValueError) as error:
        raise ValueError(f"{argument} must be a number or a flat list of numbers, not {values!r}.") from error
    if not len(times) or not (times >= 0).all():
        raise ValueError(f"{argument} must be one or more numbers of at least 0, not {values!r}.")
    return times


def by_row(study: Study, new: pd.DataFrame, values: Any, argument: str) -> Any:
    """Numbers in the order of the rows, if `values` names a column or has labels; anything else as it is."""
    if isinstance(values, str):
        found = study.table.per_row(values, argument) if new is study.frame else column(new, values, argument)
        return frames.numbers(found, argument, new.index)
    if isinstance(values, Mapping):
        values = pd.Series(values)
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        values = values.iloc[:, 0]
    if isinstance(values, pd.Series):
        return frames.numbers(frames.aligned(values, new, argument), argument, new.index)
    return values


def _by_time(rates: pd.DataFrame, new: pd.DataFrame, times: Array) -> Array:
    """A table of rates, with its rows matched to the patients and, if they are times, its columns to the times."""
    if len(rates) > 1 or not rates.index.equals(pd.RangeIndex(1)):  # one unlabelled row is for everyone
        rates = rates.iloc[
            frames.aligned(pd.Series(np.arange(len(rates)), rates.index), new, "background_hazard")
        ]
    labels = rates.columns
    if labels.dtype.kind not in "iufm" and pd.to_numeric(labels.astype(str), errors="coerce").notna().all():
        labels = pd.to_numeric(labels.astype(str))  # as a CSV file gives them
    if labels.dtype.kind in "iufm" and not labels.equals(pd.RangeIndex(len(labels))):
        columns = read_times(labels, "The columns of background_hazard")
        order = np.argsort(columns)
        first = np.searchsorted(columns[order], times * (1 - 1e-9))
        matches = np.searchsorted(columns[order], times * (1 + 1e-9), "right") - first
        if len(labels) != len(times) or (matches != 1).any():
            raise ValueError(
                f"The columns of background_hazard are {listing(labels)}, but times are {listing(times)}. Label "
                "them with the times, or pass an array to match by position."
            )
        rates = rates.iloc[:, order[first]]
    return rates.to_numpy(float)


def _per_patient(values: Array, size: int, argument: str) -> Array:
    if len(values) not in (1, size) or not np.isfinite(values).all():
        raise ValueError(f"{argument} must be finite, with one value or one for each of the {size} rows.")
    return values.reshape(len(values), -1)


def _background(study: Study, new: pd.DataFrame, rates: PerRow, times: Array) -> Array:
    if isinstance(rates, pd.DataFrame) and rates.shape[1] > 1:
        rates = _by_time(rates, new, times)
    limits.PREDICTIONS.require(limits.length(rates), bytes_each=8)
    rates = np.atleast_1d(np.asarray(by_row(study, new, rates, "background_hazard"), float))
    rates = _per_patient(rates, len(new), "background_hazard")
    if (rates < 0).any() or rates.shape[1] not in (1, len(times)):
        raise ValueError("background_hazard must not be negative, and needs one column or one for each time.")
    if rates.shape[1] > 1 and (np.diff(times) <= 0).any():
        raise ValueError("times must increase when background_hazard has a column for each.")
    return rates


def read_given(study: Study, new: pd.DataFrame, given: PerRow | None) -> Array | None:
    if given is None:
        return None
    return _per_patient(read_times(by_row(study, new, given, "given"), "given"), len(new), "given")


def read_question(
    study: Study,
    model: RowModel,
    new: pd.DataFrame,
    which: str,
    times: Times | None,
    options: Mapping[str, Any],
) -> Question:
    which = choose("which", which, ["cure", *CURVES, *CROSSINGS])
    given, q, rates, bandwidth = (options.get(name) for name in OPTIONS)
    takes = {  # the value, whether this quantity uses it, and whether it must then be given
        "times": (times, which in CURVES, True),
        "q": (q, which in CROSSINGS and which != "median_uncured", True),
        "background_hazard": (rates, which.startswith("all_cause"), True),
        "bandwidth": (
            bandwidth,
            which in ("hazard", "all_cause_hazard") and not model.baseline.has_density,
            False,
        ),
        "given": (given, which != "class_probability", False),
    }
    for name, (value, used, needed) in takes.items():
        if value is not None and not used:
            raise ValueError(f"which={which!r} makes no use of {name} in this model; leave it out.")
        if value is None and used and needed:
            raise ValueError(f"which={which!r} needs {name}=.")
    if which == "time_to_cure" and not model.has_cure:
        raise ValueError("which='time_to_cure' needs a cure fraction, and this model has cure=False.")
    grid = None if times is None else read_times(times, "times")
    if grid is not None and np.isinf(grid).any() and (which == "rmst" or "hazard" in which or "all" in which):
        raise ValueError(f"which={which!r} needs finite times.")
    if limits.length(q) != 1 or isinstance(q, list | tuple | range):
        raise ValueError("q must be one number. For several levels, ask for each in turn.")
    if bandwidth is not None and not (isinstance(bandwidth, Real) and 0 < float(bandwidth) < np.inf):
        raise ValueError(f"bandwidth must be positive, not {bandwidth!r}.")
    return Question(
        which=which,
        times=None if grid is None else grid[None],
        given=read_given(study, new, given),
        q=0.5 if q is None else proportion("q", q),
        background=None if rates is None or grid is None else _background(study, new, rates, grid),
        bandwidth=None if bandwidth is None else float(bandwidth),
    )
