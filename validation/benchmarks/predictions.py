"""What population averages cost, beside the fit that they follow."""

from __future__ import annotations

import numpy as np
import pandas as pd

from sm_cure import CureMixture, simulate
from validation.benchmarks.measure import Line, best, seconds


def _fit(n, covariates, baseline):
    """The time of a fit with the same covariates in both parts; a function for a new copy of it; and its data."""
    rng = np.random.default_rng(0)
    columns = pd.DataFrame(rng.standard_normal((n, covariates))).add_prefix("x")
    columns["x0"] = 1.0 * (columns["x0"] > 0)
    cure, latency = (dict(zip(columns, rng.normal(0, 0.7 / covariates**0.5, covariates))) for _ in range(2))
    data = simulate.mixture(data=columns, cure={"Intercept": 0.5, **cure}, latency=latency, seed=rng)
    formula = f"Surv(time, event) ~ {' + '.join(columns)}"
    spent, fit = best(lambda: CureMixture.from_formula(formula, data, baseline=baseline).fit())
    # A copy has nothing cached, so each timing pays for the covariance too.
    return spent, lambda: type(fit)(fit.model, fit.internals.state), data


def _line(work, call, fit_seconds, most):
    spent = best(lambda: call().summary_frame())[0]
    ratio = spent / fit_seconds
    return Line(
        work,
        seconds(spent),
        "The fit",
        seconds(fit_seconds),
        f"at most {most}×",
        f"{ratio:.2f}×",
        ratio <= most,
    )


def _averages(baseline, small):
    n, few, arms, times = (
        2000 if small else 100_000,
        500 if small else 5000,
        {"x0": [0, 1]},
        np.linspace(0.3, 4, 10),
    )
    spent, fit, data = _fit(n, 40, baseline)
    title = f"{baseline.capitalize()} mixture, {n:,} rows and 40 covariates"
    lines = [
        _line(
            f"{title}: `standardize` at ten times",
            lambda: fit().standardize(None, "survival", times),
            spent,
            1,
        ),
        _line(
            f"{title}: the same for two arms",
            lambda: fit().standardize(None, "survival", times, at=arms),
            spent,
            1,
        ),
        _line(
            f"{title}: RMST contrast over {few:,}",
            lambda: fit().contrast(arms, data[:few], "rmst", [5]),
            spent,
            3,
        ),
    ]
    spent, small_fit, _ = _fit(few, 5, baseline)
    work = f"{baseline.capitalize()} mixture, {few:,} rows and 5 covariates: RMST contrast"
    return [*lines, _line(work, lambda: small_fit().contrast(arms, None, "rmst", [5]), spent, 3)]


def averages(small):
    return _averages("cox", small) + _averages("weibull", small)


ALL = [averages]
