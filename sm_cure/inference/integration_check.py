"""The warning that even the largest quadrature rule was not enough."""

from __future__ import annotations

import numpy as np

from sm_cure.estimation.ml.maximum import Fit
from sm_cure.estimation.ml.rules import LARGE_ERROR, QUADRATURE_TOLERANCE, error_scale
from sm_cure.estimation.newton import Local, is_finite
from sm_cure.exceptions import Note

_LARGE_CHANGE = 0.05
_CAUSES = (
    "A very large variance or association, or a term that jumps or is undefined at likely values of a missing "
    "covariate, does this."
)


def _change_in_errors(fit: Fit) -> float:
    """The largest relative change in a standard error, when each rule that can grow no more is one size smaller."""
    assert fit.local is not None
    fine = coarse = fit.likelihood
    for axis, level in fine.levels.items():
        if level and fine.refined(axis) is None:
            coarse = coarse.with_level(axis, level - 1)
    if coarse is fine:
        return 0.0
    coarse.adapt(fit.point, 0.1)
    if not is_finite(derivatives := coarse.evaluate(fit.point, 2)):
        return np.inf
    other = Local(coarse, fit.point, derivatives, fit.local.constraint)
    ours, theirs = (np.sqrt(np.diag(local.covariance())) for local in (fit.local, other))
    # On the standardised scale, a larger error says only that the parameter is undetermined.
    counted = (ours > 1e-8) & (ours < 10)
    return float(np.max(abs(theirs[counted] / ours[counted] - 1), initial=0))


def integration_notes(fit: Fit, sound: bool) -> list[Note]:
    """A small error in the log-likelihood can hide a large one in its curvature, so a `sound` fit has both checked."""
    error = fit.integration_error
    if not error <= LARGE_ERROR * max(1, len(fit.likelihood.sample.outcome) / 1000):
        size = "could not be checked" if np.isnan(error) else f"is about {error:.2g}"
        text = f"The integration error in the log-likelihood {size} at the largest rule within the limits."
    elif (
        sound
        and fit.local is not None
        and error > QUADRATURE_TOLERANCE * error_scale(fit.likelihood)
        and (change := _change_in_errors(fit)) > _LARGE_CHANGE
    ):
        text = (
            f"The integration error in the standard errors may be up to {change:.0%}: that is how far they move "
            "between the two largest rules."
        )
    else:
        return []
    return [("ConvergenceWarning", f"{text} {_CAUSES}")]
