"""Every predicted quantity, as a function of the patients' survival curves."""

from __future__ import annotations

from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from sm_cure._types import Array
from sm_cure.exceptions import choose, proportion
from sm_cure.integration.objective import Point
from sm_cure.likelihood.rows import RowModel
from sm_cure.likelihood.steps import CoxBaseline
from sm_cure.results.linearised import Linearised
from sm_cure.results.patients import Patients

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
_FOR_EVER = np.full((1, 1), np.inf)


@dataclass(frozen=True)
class Question:
    """A checked request. `times`, `given` and `background` have one row, or one per patient."""

    which: str
    times: Array | None = None
    given: Array | None = None
    q: float = 0.5
    background: Array | None = None
    bandwidth: float | None = None

    def take(self, rows: slice) -> Question:
        parts = {name: getattr(self, name) for name in ("times", "given", "background")}
        return replace(
            self, **{name: part[rows] for name, part in parts.items() if part is not None and len(part) > 1}
        )

    @property
    def level(self) -> float:
        """The level of a crossing, on a curve that falls."""
        return -self.q if self.which == "time_to_cure" else 1 - self.q


def read_times(values: Any, argument: str) -> Array:
    try:
        series = pd.Series(np.atleast_1d(values)).infer_objects()
        times = (series / pd.Timedelta(days=1) if series.dtype.kind == "m" else series).to_numpy(float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{argument} must be a number or a flat list of numbers, not {values!r}.") from error
    if not len(times) or not (times >= 0).all():
        raise ValueError(f"{argument} must be one or more numbers of at least 0, not {values!r}.")
    return times


def _per_patient(values: Array, size: int, argument: str) -> Array:
    if len(values) not in (1, size) or not np.isfinite(values).all():
        raise ValueError(f"{argument} must be finite, with one value or one for each of the {size} rows.")
    return values.reshape(len(values), -1)


def read_question(
    model: RowModel,
    size: int,
    which: Any,
    times: Any,
    given: Any,
    q: Any,
    background_hazard: Any,
    bandwidth: Any,
) -> Question:
    which = choose("which", which, ["cure", *CURVES, *CROSSINGS])
    takes = {
        "times": (times, which in CURVES, True),
        "q": (q, which in CROSSINGS and which != "median_uncured", True),
        "background_hazard": (background_hazard, which.startswith("all_cause"), True),
        "bandwidth": (bandwidth, which in ("hazard", "all_cause_hazard") and model.cox is not None, False),
        "given": (given, which != "class_probability", False),
    }
    for name, (value, used, needed) in takes.items():
        if value is not None and not used:
            raise ValueError(f"which={which!r} makes no use of {name} in this model; leave it out.")
        if value is None and used and needed:
            raise ValueError(f"which={which!r} needs {name}=.")
    if which == "time_to_cure" and not model.has_cure:
        raise ValueError("which='time_to_cure' needs a cure fraction, and this model has cure=False.")
    times = None if times is None else read_times(times, "times")[None]
    if (
        times is not None
        and np.isinf(times).any()
        and (CURVES[which] == "restricted" or "hazard" in which or "all" in which)
    ):
        raise ValueError(f"which={which!r} needs finite times.")
    given = None if given is None else _per_patient(read_times(given, "given"), size, "given")
    if which == "rmst" and given is not None and np.ptp(given):
        raise ValueError("which='rmst' needs one value of given for all rows.")
    background = None
    if background_hazard is not None and times is not None:
        background = np.atleast_1d(np.asarray(background_hazard, float))
        background = _per_patient(background, size, "background_hazard")
        if (background < 0).any() or background.shape[1] not in (1, times.shape[1]):
            raise ValueError(
                "background_hazard must not be negative, and needs one column or one for each time."
            )
        if background.shape[1] > 1 and (np.diff(times) <= 0).any():
            raise ValueError("times must increase when background_hazard has a column for each.")
    if bandwidth is not None and not (isinstance(bandwidth, Real) and 0 < float(bandwidth) < np.inf):
        raise ValueError(f"bandwidth must be positive, not {bandwidth!r}.")
    width = None if bandwidth is None else float(bandwidth)
    return Question(which, times, given, 0.5 if q is None else proportion("q", q), background, width)


def just_after(time: Any) -> Any:
    return time * (1 + 1e-10)


class Curves:
    """The quantities of some patients at one point. `share` is the same patients' part in one class."""

    def __init__(
        self,
        patients: Patients,
        question: Question,
        point: Point,
        gradient: bool = False,
        share: Patients | None = None,
    ) -> None:
        self.patients, self.question, self.point, self.gradient, self.share = (
            patients,
            question,
            point,
            gradient,
            share,
        )
        self.model, self.start = (
            patients.model,
            np.zeros((1, 1)) if question.given is None else question.given,
        )
        self.at_start = None if question.given is None else patients.linearised(point, self.start, gradient)

    def answer(self) -> Linearised:
        which, times = self.question.which, self.question.times
        if which in CROSSINGS:
            return Linearised(self._crossing())
        return self.survival(_FOR_EVER) if which == "cure" else getattr(self, which)(times)

    def _log(self, times: Array) -> Linearised:
        value = self.patients.linearised(self.point, np.maximum(times, self.start), self.gradient)
        if self.at_start is None:
            return value
        value = value - self.at_start
        return Linearised(np.minimum(value.value, 0), value.gradient)

    def survival(self, times: Array) -> Linearised:
        return self._log(times).exp()

    def distribution(self, times: Array) -> Linearised:
        log = self._log(times)
        return log.map(0.0 - np.expm1(log.value), -np.exp(log.value))

    def cumulative_hazard(self, times: Array) -> Linearised:
        return -self._log(times)

    def conditional_cure(self, times: Array) -> Linearised:
        value = (self._log(_FOR_EVER) - self._log(times)).exp()
        return Linearised(np.minimum(np.nan_to_num(value.value), 1), value.gradient)

    def uncured_survival(self, times: Array) -> Linearised:
        alive, cured = self._log(times), self._log(_FOR_EVER)
        uncured = -np.expm1(cured.value)
        value = np.clip(
            np.nan_to_num(np.exp(alive.value) * (0.0 - np.expm1(cured.value - alive.value)) / uncured), 0, 1
        )
        return alive.combine(
            cured, value, np.exp(alive.value) / uncured, np.exp(cured.value) * (value - 1) / uncured
        )

    def class_probability(self, times: Array) -> Linearised:
        assert self.share is not None
        return (self.share.linearised(self.point, times, self.gradient) - self._log(times)).exp()

    def hazard(self, times: Array) -> Linearised:
        if self.model.cox is not None:
            grid, matrix = _smoother(self.model.cox, times[0], self.question.bandwidth)
        elif not self.patients.has_density:
            grid, matrix = _slopes(times[0], self.model.baseline.unit)
        else:
            grid = None
        if grid is None:
            density = self.patients.linearised(self.point, times, self.gradient, density=True)
            hazard = (density - self.patients.linearised(self.point, times, self.gradient)).exp()
        else:
            hazard = -self.patients.linearised(self.point, grid[None], self.gradient) @ matrix
        return hazard.map(np.maximum(hazard.value, 0) * (times >= self.start), times >= self.start)

    def all_cause_hazard(self, times: Array) -> Linearised:
        assert self.question.background is not None
        excess = self.hazard(times)
        return excess.map(excess.value + self.question.background * (times >= self.start), 1.0)

    def all_cause_survival(self, times: Array) -> Linearised:
        assert self.question.background is not None
        reach = np.maximum(times - self.start, 0)
        expected = np.exp(-np.cumsum(self.question.background * np.diff(reach, prepend=0), axis=1))
        relative = self.survival(times)
        return relative.map(relative.value * expected, expected)

    def rmst(self, times: Array) -> Linearised:
        grid, matrix = _integrator(self.model, self.patients.breaks, float(self.start[0, 0]), times[0])
        return self.survival(grid[None]) @ matrix

    def falling(self, times: Array) -> Array:
        """The curve whose crossing is asked for, signed so that it falls."""
        value = getattr(self, CROSSINGS[self.question.which])(times).value
        return -value if self.question.which == "time_to_cure" else value

    def _crossing(self) -> Array:
        """Search in log time, 16 points at once. Infinite where the curve never reaches the level."""
        level, rows, cox = self.question.level, np.arange(self.patients.size), self.model.cox
        low, width = np.full((len(rows), 1), np.log(self.model.baseline.unit) - 64), 128.0
        for depth in range(8):
            width /= 16
            grid = low + width * np.arange(17)
            excess = self.falling(np.exp(grid)) - level
            if depth == 0:
                at_once, never = excess[:, 0] <= 1e-14, excess[:, -1] > 1e-14
            last = np.clip(np.sum(excess > 1e-14, axis=1) - 1, 0, 15)
            low = grid[rows, last][:, None]
        before, after = excess[rows, last], excess[rows, last + 1]
        time = np.exp(low[:, 0] + width * np.clip(np.nan_to_num(before / (before - after)), 0, 1))
        if cox is not None:
            step = cox.times[cox.position(time * (1 + 1e-7)) - 1]
            time = np.where(abs(step - time) < 1e-7 * time, step, time)
        return np.where(never, np.inf, np.where(at_once, self.start[:, 0], time))[:, None]


def _slopes(times: Array, unit: float) -> tuple[Array, sparse.csr_array]:
    """A grid, and the matrix that turns a cumulative hazard there into its slope just before each time."""
    stop = np.maximum(times, unit * 1e-9)
    start, identity = stop * (1 - 1e-6), sparse.eye_array(len(times))
    return np.append(start, stop), sparse.csr_array(sparse.vstack([-identity, identity]) / (stop - start))


def _smoother(cox: CoxBaseline, times: Array, bandwidth: float | None) -> tuple[Array, sparse.csr_array]:
    """The same for a step function: an Epanechnikov kernel up to the last event, and the slope after it."""
    end, distance = cox.times[-1], abs(cox.times[:, None] - times)
    if bandwidth is None:  # wide enough to reach a growing number of event times, and so wider in the tail
        reach = min(len(cox.times) - 1, int(len(cox.times) ** 0.8 / 2))
        width = np.maximum(np.partition(distance, reach, axis=0)[reach] * 1.2, 1e-3 * max(end, cox.unit))
    else:
        width = np.full(len(times), bandwidth)
    inside = np.clip([-times / width, (end - times) / width], -1, 1)
    mass = np.diff(0.75 * inside - 0.25 * inside**3, axis=0)[0]
    kernel = (
        0.75 * np.maximum(1 - (distance / width) ** 2, 0) / width / np.maximum(mass, 1e-9) * (times <= end)
    )
    tail, slopes = _slopes(np.maximum(times, end * (1 + 1e-5)), cox.unit)
    matrix = sparse.vstack(
        [sparse.csr_array(-np.diff(kernel, axis=0, append=0)), slopes * (times > end)], format="csr"
    )
    return np.concatenate([cox.times[:-1], [just_after(end)], tail]), matrix


def _integrator(model: RowModel, breaks: Array, start: float, times: Array) -> tuple[Array, sparse.csr_array]:
    """Nodes and weights that integrate a survival curve from `start` to each time."""
    cox, unit, last = model.cox, model.baseline.unit, max(times.max(), start)
    first = cox.times[-1] if cox else min(unit, last or unit) * 2.0**-22
    doubling = first * 2.0 ** np.arange(np.log2(max(last / first, 1)) + 1) if first else np.zeros(0)
    marks = [[start, model.threshold], times, breaks, model.baseline.cuts, doubling, cox.times if cox else []]
    edges = np.unique(np.clip(np.concatenate(marks), start, last))
    nodes, weights = [np.array([start])], [np.zeros(1)]
    level = edges[1:] <= first if cox else np.zeros(len(edges) - 1, bool)
    for panels, size in ((level, 1), (~level, 14)):  # a step function needs one node per step
        points, shares = np.polynomial.legendre.leggauss(size)
        half = np.diff(edges)[panels, None] / 2
        nodes.append((edges[:-1][panels, None] + half * (points + 1)).ravel())
        weights.append((half * shares).ravel())
    grid = np.concatenate(nodes)
    return grid, sparse.csr_array(np.concatenate(weights)[:, None] * (grid[:, None] < times))
