"""Whether tied times are heavy enough for Breslow's rule to matter.

If a share q of those at risk have the event at one time, the cumulative hazard rises by -log(1 - q), where Breslow's
rule says q. A log hazard ratio then comes out too small by about q / 2 of itself, and so does the log of the
cumulative hazard. A mixture's cure rate moves too, by no such simple rule. So unless q is small, a few Newton steps
on the exact likelihood measure how far the estimates would move.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from sm_cure.estimation import starts
from sm_cure.estimation.ml.maximum import Fit
from sm_cure.estimation.newton import Constraint, Newton, Optimum
from sm_cure.exceptions import Note
from sm_cure.integration.likelihood import Likelihood
from sm_cure.integration.objective import Point
from sm_cure.likelihood.structures import Mixture
from sm_cure.likelihood.tape import Tape
from sm_cure.likelihood.transforms import HAZARDS

_LEAST_SHARE, _STANDARD_ERRORS = 0.02, 0.5


def _tied_share(likelihood: Likelihood, point: Point) -> float:
    """The mean, over events, of the chance that someone of the same risk has another event at that time."""
    model, outcome, steps = likelihood.model, likelihood.sample.outcome, likelihood.model.baseline.steps
    assert point.jumps is not None
    event = outcome.event
    jump, weights = steps.position(outcome.time, outcome.stratum)[event] - 1, outcome.weights[event]
    # Whole weights are repeated rows, which are tied with one another.
    others = 1 - (weights if (weights % 1).any() else 1) / steps.counts[jump]
    if not others.any():
        return 0.0
    xi, eta = model.predictors(Tape(point.x), starts.row_arrays(likelihood), {})
    predictor = eta if isinstance(model.structure, Mixture) else xi + eta
    risk = np.broadcast_to(np.ravel(predictor.exp().value), len(event))[event]
    chance = risk * point.jumps[jump]
    if (
        getattr(model.structure, "transform", HAZARDS) != HAZARDS
    ):  # those still at risk are then the less frail
        chance = (steps.counts / steps.at_risk(outcome, outcome.weights))[jump]
    return float(np.average(np.minimum(chance, 1) * others, weights=weights))


def _climb(likelihood: Likelihood, point: Point, constraint: Constraint) -> Optimum:
    assert point.jumps is not None
    start = Point(point.x, likelihood.model.baseline.steps.allowed(point.jumps))
    return Newton(likelihood, constraint, adapting=likelihood.adaptive).run(start, 12, 0.01)


def tie_notes(fit: Fit, fixed: dict[int, float]) -> list[Note]:
    likelihood, point, local = fit.likelihood, fit.point, fit.local
    model, sample = likelihood.model, likelihood.sample
    if model.baseline.has_density or model.baseline.ties != "breslow":
        return []
    if _tied_share(likelihood, point) < _LEAST_SHARE:
        return []
    constraint = Constraint(model.layout, fixed)
    if local is None:  # REML has no likelihood, so the model without its random terms stands in
        model, sample = replace(model, effects=[]), replace(sample, groups={}, levels={})
        likelihood = Likelihood(model, sample)
        local = _climb(likelihood, point, constraint).local
    exact = Likelihood(
        model.with_grouped_ties(sample.outcome), sample, likelihood.levels, likelihood.seed, likelihood
    )
    x = _climb(exact, local.point, constraint).point.x
    layout, jacobian = model.layout, model.layout.jacobian(local.point.x)
    errors = np.sqrt(np.einsum("ij,jk,ik->i", jacobian, local.covariance(), jacobian).clip(0))
    before, after = layout.to_user(local.point.x), layout.to_user(x)
    judged = np.isin(layout.blocks, ("incidence", "latency", "association")) & (errors > 0)
    moves = abs(after - before) / np.where(judged, errors, np.inf)
    if not moves.max(initial=0) >= _STANDARD_ERRORS:
        return []
    at = int(np.argmax(moves))
    text = (
        "The event times are heavily tied, and Breslow's rule for ties biases the estimates: the exact likelihood of "
        f"times that were rounded up moves {layout.names[at]} by about {moves[at]:.1f} standard errors. Fit with "
        "ties='grouped'."
    )
    return [("DataWarning", text)]
