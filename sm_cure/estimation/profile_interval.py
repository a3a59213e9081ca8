"""Profile-likelihood intervals."""

from __future__ import annotations

import numpy as np
from scipy import optimize

from sm_cure.estimation.maximum import maximise
from sm_cure.estimation.newton import Constraint
from sm_cure.integration.likelihood import Likelihood
from sm_cure.integration.objective import Point

_FARTHEST = 25.0
"""On the internal scale: a limit that is not reached by then is infinite."""


def profile_limit(
    likelihood: Likelihood,
    point: Point,
    top: float,
    fixed: dict[int, float],
    at: int,
    reach: float,
    critical: float,
) -> float:
    """Where the root of twice the fall from `top` equals `critical`, searching from the estimate by `reach`."""
    layout = likelihood.model.layout
    estimate, kind, name = layout.to_user(point.x)[at], layout.kinds[at], layout.names[at]
    low, high = {"sd": (0, np.inf), "rho": (-np.pi / 2, np.pi / 2)}.get(kind, (-np.inf, np.inf))
    visited = {estimate: point}

    def excess(value: float) -> float:
        start = visited[min(visited, key=lambda seen: abs(seen - value))]
        fit = maximise(likelihood, start, Constraint(layout, {**fixed, at: value}), tolerance=1e-9)
        assert fit.local is not None
        if not fit.converged or fit.local.value > top + 0.01:
            problem = "found a higher likelihood than the fit's" if fit.converged else "did not converge"
            raise ValueError(f"Profiling {name} {problem} at the value {value:.6g}.")
        visited[value] = fit.point
        return float(np.sqrt(2 * max(top - fit.local.value, 0)) - critical)

    # An intercept's standard error can be large just because the covariates are far from 0.
    unit = max(
        layout.scale[at], abs(reach) / 10 if kind in ("intercept", "log") and abs(point.x[at]) < 8 else 0
    )
    inside, step = estimate, np.sign(reach) * np.clip(abs(reach), 1e-3 * unit, 2 * unit)
    while True:
        outside = float(np.clip(inside + step, low, high))
        if excess(outside) > 0:
            return float(optimize.brentq(excess, inside, outside, xtol=1e-7 * abs(step)))
        if outside in (low, high):
            return outside
        if np.sign(reach) * (outside - estimate) > _FARTHEST * unit + max(-np.sign(reach) * estimate, 0):
            return float(np.sign(reach) * np.inf)
        inside, step = outside, np.sign(reach) * min(1.5 * abs(step), 4 * unit)
