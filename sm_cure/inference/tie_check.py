"""Whether tied times are heavy enough for Breslow's rule to matter.

If a share q of those at risk have the event at one time, the cumulative hazard rises by -log(1 - q), where Breslow's
rule says q. A log hazard ratio then comes out too small by about q / 2 of itself, and so does the log of the
cumulative hazard. In a mixture those at risk are the uncured, and the cure rate does not depend on that level.
"""

from __future__ import annotations

import numpy as np

from sm_cure._types import Array
from sm_cure.estimation.starts import row_arrays
from sm_cure.exceptions import Note
from sm_cure.integration.likelihood import Likelihood
from sm_cure.integration.objective import Point
from sm_cure.likelihood.structures import Mixture, PromotionTime
from sm_cure.likelihood.tape import Tape
from sm_cure.likelihood.transforms import HAZARDS

_LEAST_SHRINKAGE, _STANDARD_ERRORS = 0.02, 0.5


def _tied_share(likelihood: Likelihood, point: Point) -> float:
    """The mean, over events, of the chance that someone of the same risk has another event at that time."""
    model, outcome, steps = likelihood.model, likelihood.sample.outcome, likelihood.model.baseline.steps
    assert point.jumps is not None
    event = outcome.event
    jump, weights = steps.position(outcome.time, outcome.stratum)[event] - 1, outcome.weights[event]
    others = 1 - weights / steps.counts[jump]
    if not others.any():
        return 0.0
    xi, eta = model.predictors(Tape(point.x), row_arrays(likelihood), {})
    predictor = eta if isinstance(model.structure, Mixture) else xi + eta
    risk = np.broadcast_to(np.ravel(predictor.exp().value), len(event))[event]
    chance = risk * point.jumps[jump]
    if (
        getattr(model.structure, "transform", HAZARDS) != HAZARDS
    ):  # those still at risk are then the less frail
        chance = (steps.counts / steps.at_risk(outcome, outcome.weights))[jump]
    return float(np.average(np.minimum(chance, 1) * others, weights=weights))


def tie_notes(likelihood: Likelihood, point: Point, covariance: Array) -> list[Note]:
    """`covariance` is that of the parameters, on the internal scale."""
    model = likelihood.model
    if model.baseline.has_density or model.baseline.ties != "breslow":
        return []
    shrinkage = _tied_share(likelihood, point) / 2
    if shrinkage < _LEAST_SHRINKAGE:
        return []
    promotion = isinstance(model.structure, PromotionTime)
    index = model.coefficients["incidence" if promotion else "latency"]
    if model.marker is not None:
        index = np.append(index, model.marker.association)
    sizes = np.where([model.layout.kinds[at] == "intercept" for at in index], 1, abs(point.x[index]))
    errors = np.sqrt(np.diag(covariance)[index].clip(0))
    moved = np.max(shrinkage * sizes / np.where(errors > 0, errors, np.inf), initial=0)
    if moved < _STANDARD_ERRORS:
        return []
    text = (
        f"The event times are heavily tied, and Breslow's rule for ties shrinks the log hazard ratios"
        f"{', and theta,' if promotion else ''} by about {shrinkage:.0%}: up to {moved:.1f} standard errors. "
        "Fit with ties='grouped', the exact likelihood of times that were rounded up."
    )
    return [("DataWarning", text)]
