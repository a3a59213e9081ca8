"""Which parameters lie along the directions in which a fit's likelihood is level."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sm_cure.estimation.ml.maximum import Fit
from sm_cure.estimation.ml.unbounded import above_the_start
from sm_cure.integration.integrals.split import incidence_positions
from sm_cure.likelihood.baselines import GeneralisedGamma


@dataclass(frozen=True)
class Flat:
    """The parameters that run to infinity, with their signs, and those that the data leave undetermined."""

    running: dict[int, float]
    undetermined: list[int]


def _drifting(fit: Fit) -> dict[int, float]:
    """The parameters that a long climb has taken far out, along a ridge too curved to look level."""
    baseline, x = fit.likelihood.model.baseline, fit.point.x
    if fit.converged or fit.local is None:
        return {}
    for part in baseline.parts:
        if isinstance(part, GeneralisedGamma) and abs(q := x[part.index[1]]) > 15:
            return {int(part.index[0]): -1.0, int(part.index[1]): float(np.sign(q))}
    far = np.max(abs(x), initial=0)
    if far < 30 or fit.iterations < 20 or not above_the_start(fit.likelihood, fit.point):
        return {}
    return {int(at): float(np.sign(x[at])) for at in np.flatnonzero(abs(x) > 0.2 * far)}


def flat_parameters(fit: Fit) -> Flat:
    if verdict := fit.details.get("runaway"):
        x, scaled = fit.point.x, incidence_positions(fit.likelihood.model)
        large = scaled[abs(x[scaled]) > 0.01 * abs(x[verdict["at"]])]
        signs = np.sign(fit.likelihood.model.layout.to_user(x))
        return Flat({int(at): float(signs[at]) for at in large}, [])
    if not fit.flat.size:
        return Flat(_drifting(fit), [])
    layout, x = fit.likelihood.model.layout, fit.point.x
    to_user = layout.jacobian(x) / layout.scale[:, None]
    bounded = np.array([kind in ("sd", "loading", "rho") for kind in layout.kinds], bool)
    # On the internal scale 0 is neutral, so the level part of the estimate is how far it has run.
    travelled = to_user @ fit.flat @ (fit.flat.T @ (x * ~bounded))
    far = np.max(abs(fit.flat @ (fit.flat.T @ (x * ~bounded))), initial=0)
    running = {
        int(at): float(np.sign(travelled[at])) for at in np.flatnonzero(abs(travelled) > 0.2 * far) if far > 2
    }
    if not running:
        running = _drifting(fit)
    level = np.flatnonzero(np.linalg.norm(to_user @ fit.flat, axis=1) > 0.05)
    return Flat(running, [int(at) for at in level if at not in running])


def is_finite(fit: Fit) -> bool:
    """Whether `fit` is at a maximum, with no parameter running to infinity."""
    return fit.converged and not flat_parameters(fit).running
