"""The warning that follow-up is too short for a cure fraction."""

from __future__ import annotations

import numpy as np

from sm_cure._types import Array
from sm_cure.estimation import follow_up
from sm_cure.estimation.starts import row_arrays
from sm_cure.exceptions import Note
from sm_cure.integration.likelihood import Likelihood
from sm_cure.integration.objective import Point
from sm_cure.likelihood.baselines import Gompertz
from sm_cure.likelihood.jet import Jet
from sm_cure.likelihood.tape import Tape


def row_predictors(likelihood: Likelihood, x: Array) -> tuple[Jet, Jet]:
    return likelihood.model.predictors(Tape(x), row_arrays(likelihood), {})


def typical_waiting(likelihood: Likelihood, point: Point, time: float) -> float:
    """The uncured's survival at `time`, for a patient with average covariates."""
    model, tape = likelihood.model, Tape(point.x, point.cumulative())
    xi, eta = (Jet(np.mean(jet.value)) for jet in row_predictors(likelihood, point.x))
    alive = np.exp(model.log_survival(tape, xi, eta, np.full((1, 1, 1), time)).value).item()
    cured = float(np.exp(model.structure.log_cure(xi).value))
    return (alive - cured) / max(1 - cured, 1e-12)


def follow_up_notes(likelihood: Likelihood, point: Point, vanishes: bool = False) -> list[Note]:
    """`vanishes` says that the fitted cure fraction has run to 0 for everyone."""
    model, outcome = likelihood.model, likelihood.sample.outcome
    if not model.has_cure:
        return []
    time, event = outcome.exact()
    reasons = ["the fitted cure fraction runs to 0"] * vanishes
    late = (
        None
        if outcome.background is not None or np.isfinite(model.threshold)
        else follow_up.still_falling(outcome)
    )
    with np.errstate(all="ignore"):
        waiting = (
            None
            if model.cox and not model.cox.exponential_tail
            else typical_waiting(likelihood, point, time.max())
        )
        plateau = (
            typical_waiting(likelihood, point, time.max() * 1e6)
            if isinstance(model.baseline, Gompertz)
            else 0
        )
    if model.cox and time.max() <= time[event].max() and time.max() < model.threshold:
        reasons.append(f"the longest time, {time.max():g}, is an event, so the curve has no plateau")
    elif late and (model.cox or (waiting or 0) > 0.05):
        reasons.append(
            f"the survival curve is still falling at the end of follow-up ({late.events:g} events after time "
            f"{late.start:.4g}, where a plateau would have under half of the {late.expected:.0f} expected at the "
            "average hazard)"
        )
    if plateau > 0.01:
        reasons.append(
            f"the Gompertz shape is negative, so {plateau:.0%} of the 'uncured' never have the event either"
        )
    elif waiting is not None and waiting > (0.05 if late else 0.5) and not np.isfinite(model.threshold):
        reasons.append(f"the fit leaves {waiting:.0%} of the uncured event-free at the end of follow-up")
    if not reasons and (outcome.upper is not None or outcome.background is not None):
        # There is no Kaplan-Meier curve to judge by. 1.35 is the boundary likelihood-ratio test's 5% point.
        gain = likelihood.evaluate(point, 0).value - follow_up.loglike_without_cure(likelihood, point)
        reasons += ["a model with nobody cured fits about as well"] * (gain < 1.35)
    text = (
        f"The data do not pin down the cure fraction: {'; '.join(reasons)}. Cure rates and incidence coefficients "
        "then rest on the model's tail. Report survival within follow-up, or compare with cure=False."
    )
    return [("FollowUpWarning", text)] * bool(reasons)
