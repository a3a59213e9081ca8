"""In words: a likelihood that is highest at infinity, is unbounded, or has a rival maximum."""

from __future__ import annotations

import numpy as np

from sm_cure.estimation.ml.climbs import CLOSE
from sm_cure.estimation.ml.maximum import Fit
from sm_cure.estimation.ml.unbounded import Spike
from sm_cure.exceptions import Note, listing
from sm_cure.likelihood.baselines import GeneralisedGamma
from sm_cure.likelihood.rows import RowModel

_CAUSES = {
    "exact times": (
        "the event times are tied, or the latency's terms give them exactly, so their fitted spread shrinks to 0",
        "Give rounded times as Interval(lower, upper), drop latency terms, or use baseline='cox'.",
    ),
    "narrow times": (
        "the fitted times of the uncured collapse onto a few of the events",
        "Simplify the model, choose a baseline without a shape, or use fit_bayes.",
    ),
    "time zero": (
        "the hazard at time 0 can be made infinite for the events at that time",
        "Give those events as Interval(0, upper) or a small positive time, or use baseline='cox'.",
    ),
    "residual": (
        "that variable's model fits its values exactly, so its residual standard deviation shrinks to 0",
        "Check that it is not a function of its predictors, or constant within each subject.",
    ),
}


def spike_note(
    spike: Spike, model: RowModel, outcome: str = "The estimates and the log-likelihood mean nothing."
) -> Note:
    cause, advice = _CAUSES[spike.cause]
    how = "" if spike.at is None else f" as {model.layout.names[spike.at]} runs to {spike.sign * np.inf:+}"
    text = f"The likelihood is unbounded{how}, so it has no finite maximum: {cause}. {outcome} {advice}"
    return "SeparationWarning", text


def _runaway_note(fit: Fit, at: int, rest: float | None) -> Note:
    """`rest` is how much the log-likelihood has still to rise; None if the limit is beyond the quadrature."""
    model = fit.likelihood.model
    name, factor = model.layout.names[at], next(e.factor.name for e in model.effects if at in e.index)
    sd = model.layout.to_user(fit.point.x)[at]
    if rest is None:
        text = (
            f"The fit stopped short of a maximum, because {name} is running off: it has reached {sd:.3g}, and "
            "its integral cannot be followed further. The estimates are not final."
        )
    else:
        text = (
            f"The likelihood is highest as {name} runs to +inf, and the incidence's coefficients with it. The fit "
            f"stops at {sd:.3g}, where the log-likelihood is about {rest:.2g} below its limit. Those coefficients "
            "and their standard errors mean nothing, though their ratios to that SD are a probit model's."
        )
    advice = (
        f" This happens when the rows of each {factor} look all cured or all uncured. Drop that term from cure=, "
        "or use fit(priors='default') or fit_bayes."
    )
    return "SeparationWarning", text + advice


def running_note(fit: Fit, running: dict[int, float], undetermined: list[int]) -> Note:
    """The note on a fit that is reported at a limit."""
    if verdict := fit.details.get("runaway"):
        return _runaway_note(fit, **verdict)
    model, names = fit.likelihood.model, fit.likelihood.model.layout.names
    finite = fit.details.get("finite_maximum")
    text = "The likelihood is highest at infinity." if finite else "The likelihood has no finite maximum."
    text += " These run off: " + listing(
        (f"{names[at]} to {sign * np.inf:+}" for at, sign in running.items()), 20
    )
    if undetermined:
        text += f"; that leaves {listing((names[at] for at in undetermined), 20)} undetermined"
    text += ". Their estimates and standard errors mean nothing. "
    if isinstance(model.baseline, GeneralisedGamma) and model.baseline.index[1] in running:
        text += "The data are too few for this baseline's two shapes: use 'weibull', 'lognormal' or 'gamma'."
    else:
        text += (
            "Typically a group has no events, or nobody in it appears cured: merge levels, drop the term or a "
            "class, or use fit(priors='default') or fit_bayes."
        )
    if finite:
        text += (
            f" A finite local maximum, {fit.value - finite['llf']:.2g} lower in log-likelihood, is not reported, "
            "because a simpler model may fit better than it; see mle_retvals['finite_maximum']."
        )
    return "SeparationWarning", text


def search_notes(fit: Fit) -> list[Note]:
    """The notes on what the search found beside the fit that is reported."""
    notes = []
    # Latent classes so often have a slightly higher limit that only one which a test would prefer is news.
    least = CLOSE if fit.likelihood.model.classes else 0.0
    if (limit := fit.details.get("higher_limit")) and limit["llf"] - fit.value > least:
        running = listing(limit["running"], 20) or "some parameters"
        text = (
            f"The estimates are at the highest finite maximum, but the log-likelihood rises "
            f"{limit['llf'] - fit.value:.2g} higher in a limit with no usable estimates, where these are infinite: "
            f"{running}. The data say less about them than their standard errors suggest. Drop terms, or use "
            "fit(priors='default') or fit_bayes."
        )
        notes.append(("SeparationWarning", text))
    if spike := fit.details.get("unbounded"):
        outcome = "That is no estimate, so the best of the other maxima is reported, as not converged."
        notes.append(spike_note(Spike(**spike), fit.likelihood.model, outcome))
    # A rival matters if a likelihood-ratio test would not reject it, and it changes the answer.
    for gap, shift in fit.details.get("rival_maxima", []):
        if gap > -CLOSE and shift > 1.96:
            text = (
                f"The {'posterior' if fit.likelihood.model.penalty else 'likelihood'} has a second maximum, only "
                f"{abs(gap):.2g} lower, where a coefficient differs by {shift:.1f} standard errors. The higher one is "
                "reported, but its intervals are too narrow. Simplify the model, or use fit_bayes."
            )
            notes.append(("BoundaryWarning", text))
            break
    for gap, shift in fit.details.get("other_maxima", []):
        if gap > -CLOSE and shift > 1:
            text = (
                f"The missingness model gives the likelihood a second maximum, only {abs(gap):.2g} lower, where a "
                f"coefficient of the outcome differs by {shift:.1f} standard errors. Hold the missingness "
                "coefficients at several values with fit(fixed=...), and report the range."
            )
            notes.append(("BoundaryWarning", text))
            break
    return notes
