"""What is asked for: the quantity, its times, and what it is conditioned on."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, get_args

import numpy as np
import pandas as pd

from sm_cure import limits
from sm_cure._types import Array, CauseName, PerRow, Times
from sm_cure.design import frames
from sm_cure.design.columns import mended
from sm_cure.design.life.backgrounds import Ageing, Background, GivenRates
from sm_cure.design.life.matching import LifeTableMatch
from sm_cure.design.life.table import refuse_unmatched
from sm_cure.design.study import Study
from sm_cure.design.table import column
from sm_cure.exceptions import choose, issue, listing, proportion
from sm_cure.likelihood.rows import RowModel
from sm_cure.prediction.other_causes import Members, in_life_table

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
    "expected_survival": "survival",
    "all_cause_rmst": "restricted",
    "life_years_lost": "positive",
    "crude_probability": "chance",
}
"""The quantities that take `times`, each with the kind of range that its interval must respect."""
LIFELONG = {
    "mean": "positive",
    "all_cause_mean": "positive",
    "life_years_lost": "positive",
    "crude_probability": "chance",
}
"""The same for those that, without `times`, are for a whole lifetime."""
AREAS = ("rmst", "all_cause_rmst", *LIFELONG)
"""The quantities that are integrals over time."""
WITH_OTHER_CAUSES = (
    "all_cause_survival",
    "all_cause_hazard",
    "all_cause_rmst",
    "all_cause_mean",
    "expected_survival",
    "life_years_lost",
    "crude_probability",
)
CROSSINGS = {
    "median_uncured": "uncured_survival",
    "uncured_quantile": "uncured_survival",
    "quantile": "survival",
    "time_to_cure": "conditional_cure",
}
"""The quantities that are the time at which a curve reaches a level."""
OPTIONS = ("horizon", "given", "q", "background_hazard", "bandwidth", "discount", "cause")
"""The keywords of `predict` that belong to the question, and not to the patients."""


_MOST_YEARS = 50
"""Follow-up that is longer than this is hardly counted in years."""


@dataclass(frozen=True)
class Question:
    """A checked request. `times`, `given` and `background` have one row, or one per patient.

    With `has_horizons`, `times` is a single column that holds each patient's own time, and so labels no column.
    `discount` is a continuous rate, per unit of the model's time. In a population whose `members` have
    backgrounds of their own, `background` is theirs.
    """

    which: str
    times: Array | None = None
    given: Array | None = None
    q: float = 0.5
    background: Background | None = None
    bandwidth: float | None = None
    has_horizons: bool = False
    discount: float = 0.0
    cause: str = "disease"
    members: Members | None = None

    @property
    def is_lifelong(self) -> bool:
        return self.which in LIFELONG and self.times is None

    def for_rows(self, background: Background) -> Question:
        """A population's question, asked of some of its members."""
        return replace(self, background=background, members=None)

    def take(self, rows: Array | slice) -> Question:
        def own(values: Array | None) -> Array | None:
            return values if values is None or len(values) == 1 else values[rows]

        background = self.background
        if background is not None and len(background) > 1 and self.members is None:
            background = background[rows]
        return replace(self, times=own(self.times), given=own(self.given), background=background)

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


def life_table_for(study: Study, which: str, options: Mapping[str, Any]) -> LifeTableMatch | None:
    """The life table that a request uses, if any: one that comes with it, or else the fit's."""
    rates = options.get("background_hazard")
    if rates is None and which in WITH_OTHER_CAUSES:
        return study.table.life_table
    return rates if isinstance(rates, LifeTableMatch) else None


def _background(
    study: Study, new: pd.DataFrame, rates: PerRow | LifeTableMatch | Background, grid: Array | None
) -> Background:
    if isinstance(rates, Background):
        return rates
    if isinstance(rates, LifeTableMatch):
        return in_life_table(study, rates, new)
    refuse_unmatched(rates)
    times = np.full(1, np.inf) if grid is None else grid[0]
    if isinstance(rates, pd.DataFrame) and rates.shape[1] > 1:
        rates = _by_time(rates, new, times)
    limits.PREDICTIONS.require(limits.length(rates), bytes_each=8)
    rates = np.atleast_1d(np.asarray(by_row(study, new, rates, "background_hazard"), float))
    rates = _per_patient(rates, len(new), "background_hazard")
    if (rates < 0).any() or rates.shape[1] not in (1, len(times)):
        raise ValueError("background_hazard must not be negative, and needs one column or one for each time.")
    if rates.shape[1] > 1 and (np.diff(times) <= 0).any():
        raise ValueError("times must increase when background_hazard has a column for each.")
    at_exit = study.outcome.background
    if grid is None and at_exit is not None and np.ptp(rates) > 0 and np.isin(rates, at_exit).all():
        text = (
            "background_hazard holds the fitted rows' rates at their exits. Each is held for a whole lifetime here, as "
            "if nobody aged, so the patients live far too long. Pass a LifeTable's match(...) instead."
        )
        issue([("DataWarning", text)])
    return GivenRates(rates, times[: rates.shape[1] - 1])


def _discount(study: Study, background: Background | None, discount: object) -> float:
    """The continuous rate. `discount` is per year if a life table says how long that is, else per unit of time."""
    if discount is None:
        return 0.0
    if isinstance(discount, bool) or not (isinstance(discount, Real) and 0 <= float(discount) < 1):
        raise ValueError(
            f"discount must be a rate of at least 0 and below 1, such as 0.035, not {discount!r}."
        )
    rate, end = float(np.log1p(float(discount))), study.outcome.time.max()
    ageing = background if isinstance(background, Ageing) else study.ageing
    if ageing is not None:
        return rate * ageing.unit / ageing.grid.days_per_year
    if end > _MOST_YEARS and rate * end > 1.5:
        text = (
            f"discount={discount:g} is taken per unit of the model's time, and follow-up lasts {end:.4g} of those. If "
            "they are not years, convert a yearly rate d: with days, pass (1 + d) ** (1 / 365.25) - 1."
        )
        issue([("UserWarning", text)])
    return rate


def read_given(study: Study, new: pd.DataFrame, given: PerRow | None) -> Array | None:
    if given is None:
        return None
    return _per_patient(read_times(by_row(study, new, given, "given"), "given"), len(new), "given")


def _horizons(study: Study, new: pd.DataFrame, horizon: PerRow) -> Array:
    """Each row's own time, as a column."""
    values = by_row(study, new, horizon, "horizon")
    if limits.length(values) not in (1, len(new)):
        raise ValueError(
            f"horizon has {limits.length(values)} values, and needs one for each of the {len(new)} rows. "
            "For a column per time, use times=."
        )
    if np.shape(values) == (len(new),):
        frames.require(np.asarray(pd.isna(values)), new.index, "horizon is missing")
    return read_times(values, "horizon")[:, None]


def _warn_of_a_column(study: Study, new: pd.DataFrame, times: Times) -> None:
    """A Series that is labelled like the rows was probably meant to give each of them one time."""
    if not isinstance(times, pd.Series) or len(new) < 2:
        return
    tables = [new, study.table.source] if new is study.frame else [new]
    labels = [table.index for table in tables if table is not None and len(table) == len(times)]
    if any(own.to_flat_index().isin(times.index.to_flat_index()).all() for own in labels):
        text = (
            f"times is a Series with the rows' own index, but every row is predicted at all {len(times)} times. For "
            "each row at its own time, pass it as horizon=. For a column per time, pass a list or an array."
        )
        issue([("UserWarning", text)])


def _read_grid(study: Study, new: pd.DataFrame, times: Times | None, horizon: PerRow | None) -> Array | None:
    """The times as one row for everyone, or the horizons as one column."""
    if horizon is not None:
        return _horizons(study, new, horizon)
    if times is None:
        return None
    _warn_of_a_column(study, new, times)
    return read_times(times, "times")[None]


def names_a_column(times: object) -> bool:
    """Whether `times` is text that is no number."""
    return isinstance(times, str) and pd.isna(pd.to_numeric(times, errors="coerce"))


def read_question(
    study: Study,
    model: RowModel,
    new: pd.DataFrame,
    which: str,
    times: Times | None,
    options: Mapping[str, Any],
) -> Question:
    which = choose("which", which, ["cure", *(CURVES | LIFELONG), *CROSSINGS])
    horizon, given, q, rates, bandwidth, discount, cause = (options.get(name) for name in OPTIONS)
    rates = life_table_for(study, which, options) or rates
    if horizon is not None and times is not None:
        raise ValueError("Pass times= for a column per time, or horizon= for one time per row, but not both.")
    if names_a_column(times):
        times, horizon = None, times
    takes = {  # the value, whether this quantity uses it, and whether it must then be given
        "horizon": (horizon, which in CURVES, False),
        "times": (times, which in CURVES, horizon is None and which not in LIFELONG),
        "q": (q, which in CROSSINGS and which != "median_uncured", True),
        "background_hazard": (rates, which in WITH_OTHER_CAUSES, True),
        "discount": (discount, which in AREAS and which != "crude_probability", False),
        "cause": (cause, which == "crude_probability", False),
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
    grid = _read_grid(study, new, times, horizon)
    if (
        grid is not None
        and np.isinf(grid).any()
        and (which in (*AREAS, *WITH_OTHER_CAUSES) or "hazard" in which)
    ):
        advice = " For a whole lifetime, leave them out." if which in LIFELONG else ""
        raise ValueError(f"which={which!r} needs finite times.{advice}")
    if limits.length(q) != 1 or isinstance(q, list | tuple | range):
        raise ValueError("q must be one number. For several levels, ask for each in turn.")
    if bandwidth is not None and not (isinstance(bandwidth, Real) and 0 < float(bandwidth) < np.inf):
        raise ValueError(f"bandwidth must be positive, not {bandwidth!r}.")
    background = None if rates is None else _background(study, new, rates, grid)
    return Question(
        which=which,
        times=grid,
        given=read_given(study, new, given),
        q=0.5 if q is None else proportion("q", q),
        background=background,
        bandwidth=None if bandwidth is None else float(bandwidth),
        has_horizons=horizon is not None,
        discount=_discount(study, background, discount),
        cause="disease" if cause is None else choose("cause", cause, get_args(CauseName)),
    )
