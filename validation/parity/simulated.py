"""The models that no R package fits, on simulated data, against the maximum of an independent likelihood.

That likelihood was differentiated automatically and integrated on dense fixed grids; its maximum is stable
to 1e-6 when the grids are doubled.
"""

from __future__ import annotations

import numpy as np

from sm_cure import CureJoint, CureLatentClass, CureMixture, CurePromotionTime, GeneralLocation, Piecewise
from validation.parity import data
from validation.parity.case import Case, Exact, Tolerance, standard


def read(results):
    found = standard(results)
    if "baseline_log_shape" in results.params:
        found["estimates"]["shape"] = results.baseline.loc["shape", "estimate"]
    for k in (1, 2) if isinstance(results.model, CureLatentClass) else ():
        found["estimates"][f"cure rate {k}"] = np.exp(-np.exp(results.params[f"theta_log_{k}"]))
    return found


def case(name, model, llf=5e-3, estimates=2e-3):
    def tables():
        files = {"d": name} | ({"visits": f"{name}_visits"} if name.startswith("joint") else {})
        return {key: data.reference(f"simulated/{file}") for key, file in files.items()}

    return Case(
        f"exact_{name}",
        tables,
        lambda **given: model(**given).fit(),
        Exact(),
        lambda stored: stored,
        {
            "estimates": Tolerance(estimates),
            "SEs": Tolerance(0.01, "relative"),
            "log-likelihood": Tolerance(llf),
        },
        read,
    )


def joint(terms):
    options = {"longitudinal": "y ~ z1 + z2 + (1 | id)", "time": "t", "transform": "odds"}
    return lambda d, visits: CureJoint.from_formula(
        f"Surv(time, event) ~ {terms}", d, visits=visits, **options
    )


def cohorts(missingness):
    return lambda d: CurePromotionTime.from_formula(
        "Surv(time, event) ~ trt + age + depth + spread + (1 | cohort)",
        d,
        baseline=Piecewise([0.5, 1, 2.5]),
        covariates=["depth ~ age", "spread ~ age + depth"],
        missingness=missingness,
    )


CASES = [
    case(
        "latent_class",
        lambda d: CureLatentClass.from_formula(
            "Surv(time, event) ~ psa + high", d, latency="~ psa", n_classes=2, baseline=Piecewise([1, 3])
        ),
        llf=1e-3,
        estimates=1e-3,
    ),
    case(
        "recurrent_ar1",
        lambda d: CureMixture.from_formula(
            "Surv(gap, event) ~ trt + ar1(enum | id)", d, cure="~ trt + (1 | id)", baseline="weibull"
        ),
    ),
    case(
        "general_location",
        lambda d: CureMixture.from_formula(
            "Surv(time, event) ~ z + x",
            d,
            baseline="weibull_aft",
            covariates=GeneralLocation(categorical=["z"], continuous=["x"]),
        ),
    ),
    case("cohorts_mar", cohorts(None)),
    case("cohorts_nonignorable", cohorts(["observed(depth) ~ depth + np.log(time)"])),
    case("joint_odds", joint("z1 + z2")),
    case("joint_odds_no_intercept", joint("z1 + z2 - 1")),
]
