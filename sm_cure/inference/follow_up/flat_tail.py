"""Whether a flat-tailed spline follows the late events, on which its cure fraction rests."""

from __future__ import annotations

import numpy as np
from scipy import stats

from sm_cure.design.quantiles import quantiles
from sm_cure.exceptions import Note
from sm_cure.integration.leaves import take
from sm_cure.integration.likelihood import Likelihood
from sm_cure.integration.objective import Point
from sm_cure.likelihood.spline import FlatSpline
from sm_cure.likelihood.tape import Tape, column

_CHANCE = 0.025
_OPENINGS = np.array([0, 40, 80, 120, 150, 170, 180, 190, 198])
"""Where the stretches of time begin, in half centiles of the event times."""


def _after(likelihood: Likelihood, point: Point, start: float) -> tuple[float, float]:
    """The number of events after `start`, and the cumulative hazard that the fit gives there.

    Under a background hazard, an event counts by its chance of being an excess one.
    """
    rows, tape = likelihood.sample.outcome.time > start, Tape(point.x)
    late, arrays = likelihood.sample.outcome.take(rows), take(likelihood.sample.arrays, rows)
    model, time = likelihood.model.for_records(arrays), column(late.time)
    xi, eta = model.predictors(tape, arrays, {})
    first, last = (model.log_survival(tape, xi, eta, at) for at in (column(late.starts().clip(start)), time))
    events = late.weights * late.event
    if late.background is not None:
        log_hazard = model.structure.log_hazard(xi, *model.baseline.curves(tape, time, eta), time)
        hazard = np.exp(np.ravel(log_hazard.value))
        events = events * np.nan_to_num(hazard / (hazard + late.background))
    return float(events.sum()), float(late.weights @ np.ravel(first.value - last.value))


def late_misfit_notes(likelihood: Likelihood, point: Point) -> list[Note]:
    """Warn if the number of late events is wrong, and that moves the plateau by over a standard error.

    Nelson and Aalen's estimate less the fit's is the sum, over stretches of time, of (seen - expected) / at risk.
    """
    model, outcome, baseline = likelihood.model, likelihood.sample.outcome, likelihood.model.baseline
    if (
        likelihood.integrals
        or model.classes
        or outcome.upper is not None
        or not isinstance(baseline, FlatSpline)
    ):
        return []
    centiles = np.append(0, quantiles(outcome.time[outcome.event], outcome.weights[outcome.event], 200))
    starts = centiles[_OPENINGS]
    if np.exp(baseline.bases[0].knots[-2]) > 0.9 * starts[-2] or starts[-1] >= outcome.time.max():
        return []
    seen, expected = np.transpose([_after(likelihood, point, start) for start in starts])
    middles = centiles[(_OPENINGS + np.append(_OPENINGS[1:], 200)) // 2]
    at_risk = np.array([outcome.weights @ ((outcome.starts() < t) & (outcome.time >= t)) for t in middles])
    each, gaps = -np.diff(seen, append=0), -np.diff(seen - expected, append=0)
    chances = np.minimum(stats.gamma.cdf(expected, seen + 1e-9), stats.gamma.sf(expected, seen + 1))
    worst = np.argmin(chances)
    if not (chances[worst] < _CHANCE and np.sum(gaps / at_risk) ** 2 > np.sum(each / at_risk**2)):
        return []
    text = (
        f"The flat-tailed spline does not follow the late events: after time {starts[worst]:.4g} there are "
        f"{seen[worst]:.0f}, and it expects {expected[worst]:.1f}. That biases the cure rate. Give the knots as times, "
        f"with the last near {starts[-2]:.4g}."
    )
    return [("FollowUpWarning", text)]
