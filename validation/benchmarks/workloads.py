"""Simulated problems. Each draws data of a given size, and gives the call that builds and fits the model."""

from __future__ import annotations

import numpy as np
import pandas as pd

from sm_cure import CureJoint, CureMixture, CurePromotionTime, Piecewise, simulate

COLUMNS = ["x1", "x2", "x3", "x4", "x5"]
TERMS = " + ".join(COLUMNS)
FORMULA = f"Surv(time, event) ~ {TERMS}"


def mixture_data(n):
    rng = np.random.default_rng(0)
    covariates = pd.DataFrame(rng.standard_normal((n, 5)), columns=COLUMNS)
    covariates[["x1", "x2"]] = (covariates[["x1", "x2"]] > 0) * 1.0
    cure = {"Intercept": 0.5, **dict(zip(COLUMNS, [-0.8, 0.4, 0.5, -0.3, 0.0]))}
    latency = dict(zip(COLUMNS, [-0.5, 0.3, 0.3, 0.0, -0.2]))
    return simulate.mixture(data=covariates, cure=cure, latency=latency, seed=rng)


def cox(n, baseline="cox"):
    data = mixture_data(n)
    return lambda: CureMixture.from_formula(FORMULA, data, baseline=baseline).fit()


def weibull(n):
    return cox(n, "weibull")


def recurrent(n, method="ml"):
    data = simulate.recurrent(n, seed=0)
    formula = "Surv(gap, event) ~ trt + ar1(enum | id)"
    return lambda: CureMixture.from_formula(formula, data, cure="~ trt + (1 | id)").fit(method=method)


def recurrent_reml(n):
    return recurrent(n, "reml")


def cohorts(n, **options):
    """Herring and Ibrahim's primary analysis, with their missingness model MD4 and their cohort size."""
    # The paper's own effects are too weak to identify MD4 at this size: the likelihood may have no maximum.
    cure = {"Intercept": -0.3, "trt": -0.3, "age": 0.1, "depth": 0.5, "area": 0.5, "spread": 1.0}
    data = simulate.cohorts(n, n_cohorts=round(n * 57 / 700), cure=cure, cohort_variance=0.25, seed=0)
    return lambda: CurePromotionTime.from_formula(
        "Surv(time, event) ~ trt + age + depth + area + spread + (1 | cohort)",
        data,
        baseline=Piecewise(5),
        covariates=["depth ~ age", "area ~ age + depth", "spread ~ age + depth + area"],
        missingness=[f"observed({name}) ~ {name} * np.log(time)" for name in ("depth", "area", "spread")],
    ).fit(**options)


def joint(n):
    subjects, visits = simulate.joint(n, seed=0)
    options = {"longitudinal": "y ~ z1 + z2 + (1 | id)", "visits": visits, "time": "t"}
    return lambda: CureJoint.from_formula("Surv(time, event) ~ z1 + z2", subjects, **options).fit()
