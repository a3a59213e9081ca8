"""The warnings that follow-up is too short for a cure fraction, and that a background hazard is too high."""

from __future__ import annotations

import numpy as np

from sm_cure._types import Array
from sm_cure.design.response import Outcome
from sm_cure.design.strata import STRATUM
from sm_cure.estimation.starts import levels_off, row_arrays
from sm_cure.exceptions import Note
from sm_cure.inference.follow_up import windows
from sm_cure.inference.follow_up.background_check import Shortfall, shortfall
from sm_cure.inference.follow_up.flat_tail import late_misfit_notes
from sm_cure.inference.follow_up.levelling import Levelling
from sm_cure.inference.follow_up.short_groups import FEW_AT_RISK, falling_stratum, short_group, unseen_start
from sm_cure.integration.likelihood import Likelihood
from sm_cure.integration.objective import Point
from sm_cure.likelihood.baselines import Gompertz
from sm_cure.likelihood.jet import Jet
from sm_cure.likelihood.jumps import Steps
from sm_cure.likelihood.spline import SplineBaseline
from sm_cure.likelihood.tape import Tape

_VISIBLE_DROP = 0.005
NO_PLATEAU = "The data do not pin down the cure fraction"
_PLENTY_AT_RISK = 20
_NO_CURE_GAIN = 1.35
"""The gain in log-likelihood at which the boundary test of a cure fraction has p = 0.05."""


def row_predictors(likelihood: Likelihood, x: Array) -> tuple[Jet, Jet]:
    return likelihood.model.predictors(Tape(x), row_arrays(likelihood), {})


def _central(predictor: Array) -> float:
    """The mean, once rows with outlying covariates are pulled in to where their outcome is already certain."""
    middle = np.median(predictor)
    return float(np.mean(np.clip(predictor, middle - 20, middle + 20)))


def typical_waiting(likelihood: Likelihood, point: Point, time: float) -> float:
    """The uncured's survival at `time`, for a patient with average covariates."""
    model, stratum = likelihood.model, likelihood.sample.outcome.stratum
    # The largest stratum stands for them all.
    model = model.for_records(
        {} if stratum is None else {STRATUM: np.bincount(stratum).argmax(0, keepdims=True)}
    )
    tape = Tape(point.x, model.baseline.running_sums(point.jumps))
    xi, eta = (Jet(_central(jet.value)) for jet in row_predictors(likelihood, point.x))
    alive = np.exp(model.log_survival(tape, xi, eta, np.full((1, 1, 1), time)).value).item()
    cured = float(np.exp(model.structure.log_cure(xi).value))
    return (alive - cured) / max(1 - cured, 1e-12)


def background_notes(outcome: Outcome) -> list[Note]:
    """The warning that the background hazard alone predicts more deaths than were seen."""
    found = None if outcome.background is None else shortfall(outcome)
    if found is None:
        return []
    whole = Shortfall.after(outcome, 0.0)
    counts = f"{whole.predicted:.0f} deaths from other causes alone, against {whole.deaths:.0f} events in all"
    if found.start:
        counts += (
            f"; after time {found.start:.4g} they give {found.predicted:.0f}, against {found.deaths:.0f}"
        )
    text = (
        "background_hazard predicts more deaths than were seen, so it is probably in the wrong unit. The rates "
        f"times the time at risk give {counts}. They must be per unit of the model's time: for times in months, "
        "divide yearly rates by 12."
    )
    return [("BoundaryWarning", text)]


def _reasons_in_data(likelihood: Likelihood, levelling: Levelling) -> list[str]:
    """What the times themselves show. No fitted curve can overrule it."""
    model, outcome = likelihood.model, likelihood.sample.by_person()[0]
    longest = outcome.time.max()
    if (
        not model.baseline.has_density
        and longest <= outcome.time[outcome.event].max()
        and longest < model.threshold
    ):
        return [f"The longest time, {longest:g}, is an event, so the survival curve has no plateau."]
    if levelling.chance > 0.5 or levelling.end >= model.threshold:
        return []
    curve = "Survival" if outcome.background is None else "Net survival"
    return [
        f"{curve} has not clearly levelled off by time {levelling.end:.4g}, when follow-up runs out: a curve "
        "that is still falling explains the data at least as well as a plateau."
    ]


def _late_entry_notes(outcome: Outcome) -> list[Note]:
    if (start := unseen_start(outcome)) is None:
        return []
    text = (
        f"Hardly anybody is followed before time {start:.4g}{'' if outcome.stratum is None else ' in one stratum'}, "
        "and a Cox baseline has no events where it sees none. If there were any, survival and cure rates are too high. "
        "Predict with given= that time, or use a parametric baseline."
    )
    return [("FollowUpWarning", text)]


def _thin_risk_notes(likelihood: Likelihood) -> list[Note]:
    """With delayed entry, an event among the first few at risk makes a large step, which all later times inherit."""
    baseline, outcome = likelihood.model.baseline, likelihood.sample.outcome
    if baseline.has_density or outcome.entry is None:
        return []
    steps = Steps(outcome, False, False, n_strata=baseline.steps.n_strata)
    at_risk = steps.at_risk(outcome, outcome.weights)
    # A step's variance is about d / n**2. Those of a stratum add up to the variance of its cumulative hazard.
    variance, plenty = steps.counts / at_risk**2, at_risk >= _PLENTY_AT_RISK
    later = steps.running(variance * plenty, backward=True)
    thin = np.flatnonzero((at_risk < FEW_AT_RISK) & (later > 0) & (variance > later))
    if not len(thin):
        return []
    at = thin[np.argmax(variance[thin])]
    text = (
        f"At time {steps.times[at]:.4g}, with only {at_risk[at]:.0f} at risk, an event makes a large step in the Cox "
        "baseline. Survival at every later time, and any cure rate, rests on that step. Predict with given= a later "
        "time, or use a parametric baseline."
    )
    return [("FollowUpWarning", text)]


def _reasons_in_strata(likelihood: Likelihood) -> list[str]:
    """Each stratum's tail misplaces about one patient, and a standard error is worth about sqrt(events) of them."""
    steps = likelihood.model.baseline.steps
    if steps.n_strata <= 1 + np.sqrt(steps.counts.sum()):
        return []
    return [
        f"Each of the {steps.n_strata} strata has its own last event, after which a Cox baseline has no more. With "
        f"only {steps.counts.sum():.0f} events in all, that biases the cure rate: merge strata, or use a frailty."
    ]


def _reasons_in_groups(likelihood: Likelihood, used: Array) -> list[str]:
    """A group with a latency and a cure rate of its own cannot borrow follow-up from the others.

    `used` marks the parameters that count.
    """
    model, arrays = likelihood.model, row_arrays(likelihood)
    if "incidence" not in model.coefficients or np.isfinite(model.threshold):
        return []
    first, terms, (outcome, last) = model.coefficients["incidence"][:1], {}, likelihood.sample.by_person()
    if (end := falling_stratum(outcome)) is not None:
        return [f"One stratum is followed only until time {end:.4g}, before its curve has levelled off."]
    for name, index in model.layout.terms.items():
        term = name.removeprefix("incidence_")
        in_latency = model.layout.terms.get(f"latency_{term}", index[:0])
        if term not in (name, "Intercept") and used[index].any() and used[in_latency].any():
            terms[term] = arrays["incidence"][last][:, index[0] - first[0] : index[-1] - first[0] + 1]
    found = short_group(outcome, terms)
    if found is None:
        return []
    return [
        f"One level of {found[0]} is followed only until time {found[1]:.4g}, before its curve has levelled off."
    ]


def _reasons_in_fit(likelihood: Likelihood, point: Point, end: float) -> list[str]:
    """What the fitted curve shows. `end` is where follow-up runs out."""
    model, outcome = likelihood.model, likelihood.sample.by_person()[0]
    if isinstance(model.baseline.parts[0], Gompertz):
        never = typical_waiting(likelihood, point, outcome.exact()[0].max() * 1e6)
        # A smaller share moves the cure rate by less than its sampling error.
        if never > max(0.01, outcome.n_events**-0.5):
            return [
                f"The Gompertz shape is negative, so {never:.0%} of the 'uncured' never have the event either."
            ]
    if end >= model.threshold or (model.baseline.beyond == "flat"):
        return []
    waiting = typical_waiting(likelihood, point, end)
    if waiting > 0.5:
        return [
            f"By the fit, {waiting:.0%} of the uncured have yet to have the event when follow-up runs out."
        ]
    return []


def _reasons_in_spline(likelihood: Likelihood, point: Point, penalised: bool) -> list[str]:
    """A free tail can flatten without end, and so imitate a plateau whatever the data show."""
    model = likelihood.model
    spline = model.baseline.parts[0]
    if not isinstance(spline, SplineBaseline) or spline.flat_tail or np.isfinite(model.threshold):
        return []
    if not (
        penalised
        or levels_off(likelihood, point.x)
        or windows.fits_without_cure(likelihood, point, _NO_CURE_GAIN)
    ):
        return []
    return ["The spline's tail can stand in for the cured. If follow-up has a plateau, use flat_tail=True."]


def _level_tail_notes(likelihood: Likelihood, point: Point) -> list[Note]:
    baseline = likelihood.model.baseline
    if not isinstance(baseline.parts[0], SplineBaseline):
        return []
    if not levels_off(likelihood, point.x):
        return []
    text = (
        "The spline's tail is held level for some or all patients, so the model gives them no hazard after its last "
        "knot, and later intervals take that as known. For a plateau, fit a cure fraction with flat_tail=True; to "
        "extrapolate, use fewer knots."
    )
    return [("BoundaryWarning", text)]


def _threshold_notes(likelihood: Likelihood, point: Point) -> list[Note]:
    """A smooth latency need not have ended by the `cure_threshold`, where survival then drops to the cure rate."""
    model = likelihood.model
    if not (model.baseline.has_density and np.isfinite(model.threshold)):
        return []
    xi = Jet(_central(row_predictors(likelihood, point.x)[0].value))
    uncured = -np.expm1(model.structure.log_cure(xi).value)
    drop = float(uncured * typical_waiting(likelihood, point, model.threshold * (1 - 1e-9)))
    if not drop > _VISIBLE_DROP:
        return []
    text = (
        f"The latency has not ended by the cure_threshold, so a typical patient's survival drops by {drop:.2g} at time "
        f"{model.threshold:.4g}. For a curve that levels off smoothly there, use Spline(..., flat_tail=True)."
    )
    return [("BoundaryWarning", text)]


def follow_up_notes(
    likelihood: Likelihood, point: Point, vanishes: bool = False, penalised: bool = False
) -> list[Note]:
    """The notes on a fit's follow-up and background. `vanishes` says that everyone's cure fraction has run to 0.

    A `penalised` fit is not refitted without cure, and its slopes of 0 do not count.
    """
    outcome = likelihood.sample.by_person()[0]
    notes = background_notes(outcome) + _thin_risk_notes(likelihood)
    if not likelihood.model.has_cure:
        return notes + _level_tail_notes(likelihood, point)
    levelling = Levelling.of(outcome)
    reasons = _reasons_in_data(likelihood, levelling) or _reasons_in_groups(
        likelihood, (point.x != 0) | (not penalised)
    )
    if not likelihood.model.baseline.has_density:
        reasons += _reasons_in_strata(likelihood)
        notes += _late_entry_notes(outcome)
    if vanishes:
        reasons.append("The fitted cure fraction runs to 0.")
    with np.errstate(all="ignore"):
        reasons += _reasons_in_fit(likelihood, point, levelling.end) + _reasons_in_spline(
            likelihood, point, penalised
        )
        notes += _threshold_notes(likelihood, point) + late_misfit_notes(likelihood, point)
    # Intervals and background deaths blur the curve. If that leaves it in doubt, ask the model too.
    blurred = outcome.upper is not None or outcome.background is not None
    in_doubt = blurred and not (reasons or penalised) and levelling.chance < 0.99
    if in_doubt and windows.fits_without_cure(likelihood, point, _NO_CURE_GAIN):
        reasons.append("The same model with nobody cured fits about as well.")
    if reasons:
        text = (
            f"{NO_PLATEAU}. {' '.join(reasons)} Cure rates and incidence "
            "coefficients then depend on what the model assumes about later times. Report survival within "
            "follow-up instead, or fit with cure=False."
        )
        notes.append(("FollowUpWarning", text))
    return notes
