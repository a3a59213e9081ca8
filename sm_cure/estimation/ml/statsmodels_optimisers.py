"""Fitting with the optimisers of statsmodels."""

from __future__ import annotations

from typing import Any

import numpy as np
from statsmodels.base.model import LikelihoodModel

from sm_cure._types import Array
from sm_cure.estimation.ml.maximum import Fit, refine
from sm_cure.estimation.ml.profile import Profile
from sm_cure.integration.likelihood import Likelihood
from sm_cure.integration.objective import Point
from sm_cure.workers import pulsing_bar


class _Adapter(LikelihoodModel):
    """Shows a profile, on the internal scale, to statsmodels' optimisers."""

    def __init__(self, profile: Profile) -> None:
        super().__init__(profile.likelihood.sample.outcome.time)
        self.profile = profile

    def loglike(self, params: Array) -> float:
        value = self.profile.value(params)
        return value if np.isfinite(value) else -1e300

    def score(self, params: Array) -> Array:
        return self.profile.score(params)

    def hessian(self, params: Array) -> Array:
        return -self.profile.local(params).reduced.information


STATSMODELS_OPTIONS: dict[str, dict[str, object]] = {
    "bfgs": {"gtol": 1e-8, "norm": np.inf},
    "lbfgs": {"pgtol": 1e-9, "factr": 10.0, "m": 20, "maxfun": 15000},
    "cg": {"gtol": 1e-8, "norm": np.inf},
    "ncg": {"avextol": 1e-9},
    "nm": {"xtol": 1e-7, "ftol": 1e-13, "maxfun": None},
    "powell": {"xtol": 1e-7, "ftol": 1e-14, "maxfun": None},
    "minimize": {"min_method": "BFGS", "tol": 1e-8},
}
"""The optimisers of statsmodels, with their options; its own tolerances stop short on these models."""


def by_statsmodels(
    likelihood: Likelihood, point: Point, method: str, maxiter: int, options: dict[str, Any]
) -> Fit:
    """Let statsmodels search, and then judge its answer by the Newton decrement."""
    x, error, iterations = point.x, 0.0, 0
    for _ in range(4):
        profile = Profile(likelihood)
        settings = {**STATSMODELS_OPTIONS[method], **options}
        with pulsing_bar(f"Optimiser {method!r}", None):
            found = _Adapter(profile).fit(
                x, method, maxiter, disp=False, skip_hessian=True, warn_convergence=False, **settings
            )
        x = likelihood.model.canonical(found.params)
        iterations += found.mle_retvals.get("iterations", found.mle_retvals.get("gcalls", 0))
        local, levels = profile.local(x), likelihood.levels
        likelihood, error = refine(profile.likelihood, local.point)
        if likelihood.levels == levels:
            break
    converged = local.concave and local.decrement < 1e-5
    return Fit(
        likelihood,
        local.point,
        converged=converged,
        iterations=iterations,
        method=method,
        flat=local.flat_directions(),
        local=local,
        integration_error=error,
    )
