"""Likelihoods without an upper bound: a density that collapses onto some of the data."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass
from typing import Literal

import numpy as np

from sm_cure._types import Array
from sm_cure.estimation.starts import row_arrays, start
from sm_cure.integration.integrals.path import PathIntegral
from sm_cure.integration.likelihood import Likelihood
from sm_cure.integration.objective import Objective, Point
from sm_cure.integration.row_values import candidates_of
from sm_cure.likelihood.baselines import (
    AcceleratedBaseline,
    Baseline,
    Gamma,
    GeneralisedGamma,
    Gompertz,
    Weibull,
)
from sm_cure.likelihood.families import Normal
from sm_cure.likelihood.jet import EXP_LIMIT
from sm_cure.likelihood.rows import RowModel
from sm_cure.likelihood.structures import PromotionTime
from sm_cure.likelihood.tape import Tape

# A distribution's sharpness is minus the log of its relative spread.
_BEYOND_ROUNDING = 14.0
_SUSPECT = 4.5
_SUSPECT_EXCESS = 3.4
_LARGEST_LOG_THETA = 100.0
_LARGEST_Q = 100.0


@dataclass(frozen=True)
class Spike:
    """Why the likelihood is unbounded, and the parameter that takes it there, with its direction."""

    cause: Literal["exact times", "narrow times", "time zero", "residual"]
    at: int | None = None
    sign: float = 1.0


def _sharpest(model: RowModel, x: Array) -> Baseline:
    """The baseline; with strata, that of the one whose times are least spread."""
    return max(model.baseline.parts, key=lambda part: _time_sharpness(part, x) or 0)


def _time_sharpness(baseline: Baseline, x: Array) -> float | None:
    """The sharpness of the latency distribution; None if the baseline has no parameter for that."""
    if not baseline.shapes:
        return None
    shape = x[baseline.index[0]]
    if isinstance(baseline, Gompertz):
        return float(np.log(max(shape, 1)))
    if isinstance(baseline, Gamma):
        return float(shape / 2)
    if isinstance(baseline, GeneralisedGamma):  # at a large Q, the spread is sigma |Q|
        return float(-shape - np.log(max(abs(x[baseline.index[1]]), 1)))
    if isinstance(baseline, AcceleratedBaseline):
        return float(baseline.log_precision(Tape(x)).value)
    return float(shape) if isinstance(baseline, Weibull) else None


def _log_sds(model: RowModel) -> list[int]:
    """The positions of the log residual standard deviations of the marker and of normal covariates."""
    found = [int(at) for family in model.covariates if isinstance(family, Normal) for at in family.log_sd]
    return found if model.marker is None else [*found, int(model.marker.log_sd)]


def out_of_range(model: RowModel, x: Array) -> bool:
    """Whether a climb has gone so far that its next steps would follow rounding error or overflow."""
    if (_time_sharpness(_sharpest(model, x), x) or 0) > _BEYOND_ROUNDING:
        return True
    if any(x[at] < -_BEYOND_ROUNDING for at in _log_sds(model)):
        return True
    if any(
        isinstance(part, GeneralisedGamma) and abs(x[part.index[1]]) > _LARGEST_Q
        for part in model.baseline.parts
    ):
        return True
    if not isinstance(model.structure, PromotionTime):
        return False
    log_theta = model.classes.log_theta if model.classes else model.coefficients["incidence"]
    return any(x[at] > _LARGEST_LOG_THETA for at in log_theta if model.layout.kinds[at] != "coefficient")


def overflows(objective: Objective, x: Array) -> bool:
    """Whether a row's theta is past the cap on exp(), where the likelihood would falsely rise."""
    model = objective.model
    if not (isinstance(objective, Likelihood) and isinstance(model.structure, PromotionTime)):
        return False
    if not model.baseline.has_density or model.classes:
        return False
    candidates = candidates_of(objective)
    design = (objective.sample if candidates is None else candidates).arrays["incidence"]
    beyond = design @ x[model.coefficients["incidence"]] > EXP_LIMIT - 10
    if candidates is not None:  # a far node with no weight does no harm
        beyond = np.logical_and.reduceat(beyond, candidates.starts[:-1])
    return bool(beyond.any())


def _events_on_a_line(likelihood: Likelihood, baseline: Baseline) -> bool:
    """Whether the latency's terms give every event time of `baseline`'s stratum exactly."""
    model, outcome = likelihood.model, likelihood.sample.outcome
    if outcome.upper is not None or model.covariates or likelihood.first(PathIntegral):
        return False
    arrays, events = likelihood.sample.arrays, np.flatnonzero(outcome.event)
    if outcome.stratum is not None:
        events = events[outcome.stratum[events] == model.baseline.parts.index(baseline)]
    # A few rows nearly always settle it, which keeps this free on large data.
    for rows in (events[:: max(1, len(events) // (50 + len(model.layout)))], events):
        time = outcome.time[rows] / model.baseline.unit
        target = time if isinstance(baseline, Gompertz) else np.log(time)
        if model.baseline.effect == "time" and "latency.offset" in arrays:
            target = target - arrays["latency.offset"][rows]
        design = arrays["latency"][rows]
        if outcome.stratum is not None:
            design = np.column_stack([design, np.ones(len(rows))])
        if np.max(abs(target - design @ np.linalg.lstsq(design, target, rcond=None)[0])) > 1e-8:
            return False
    return True


def _spike_at_zero(likelihood: Likelihood, point: Point) -> bool:
    model, outcome = likelihood.model, likelihood.sample.outcome
    at_zero = outcome.event & (outcome.time == 0)
    if not model.baseline.has_density or not at_zero.any():
        return False
    tape, arrays = Tape(point.x), row_arrays(likelihood)
    with np.errstate(all="ignore"):
        log_density = (
            model.for_records(arrays).outcome(tape, *model.predictors(tape, arrays, {}), outcome).value
        )
    return bool(np.max(log_density[at_zero]) + np.log(model.baseline.unit) > 30)


def above_the_start(likelihood: Likelihood, point: Point) -> bool:
    """Whether `point` fits better than the default start. If not, it is far out because it was put there."""
    fresh, first = likelihood.fresh(), start(likelihood)
    return likelihood.evaluate(point, 0).value > fresh.evaluate(first, 0).value


def find_spike(likelihood: Likelihood, point: Point, converged: bool, held: Collection[int]) -> Spike | None:
    """The way in which the likelihood is unbounded, if the data prove that or a climb to `point` shows it."""
    model, outcome, x = likelihood.model, likelihood.sample.outcome, point.x
    if model.penalty and converged:  # the prior has bounded it
        return None
    for at in _log_sds(model):
        if not converged and at not in held and x[at] < -2 * _SUSPECT and above_the_start(likelihood, point):
            return Spike("residual", at, -1.0)
    if not converged and _spike_at_zero(likelihood, point):
        return Spike("time zero")
    baseline = _sharpest(model, x)
    sharpness = _time_sharpness(baseline, x)
    if sharpness is None or (at := int(baseline.index[0])) in held:
        return None
    larger = x.copy()
    larger[at] += 1
    sign = -1.0 if (_time_sharpness(baseline, larger) or 0) < sharpness else 1.0
    collapsing = not converged and sharpness > _SUSPECT
    # With a cure fraction, no censored row can rule a spike out: it can always be called cured.
    possible = model.has_cure and not set(model.coefficients["latency"]) & set(held)
    # The strata share their slopes, which one stratum's few events cannot then set at will.
    possible &= outcome.stratum is None
    if (collapsing or possible) and _events_on_a_line(likelihood, baseline):
        return Spike("exact times", at, sign)
    # A background hazard can explain every other event, so a narrow peak on a few is no estimate either.
    excess_peak = outcome.background is not None and sharpness > _SUSPECT_EXCESS
    if model.classes and not converged:  # a class's theta then places its peak in time
        collapsing |= sharpness > 1 and np.ptp(x[model.classes.log_theta]) > _LARGEST_LOG_THETA / 2
    if (excess_peak or collapsing) and outcome.event.any() and above_the_start(likelihood, point):
        return Spike("narrow times", at, sign)
    return None
