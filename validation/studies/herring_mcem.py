"""Herring and Ibrahim's Monte Carlo EM against the default fit, which uses quadrature."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from sm_cure import CureMixture, CurePromotionTime, GeneralLocation, Piecewise, simulate, workers
from validation.report import Check, Section
from validation.studies import _reference
from validation.studies._replicates import quietly, warning_names

SEED, MOST_ERRORS = 2002, 4
REFERENCE_CASES = ["general_location", "cohorts_mar", "cohorts_nonignorable"]
SIMULATED = {"cohort variance 0.25": 0.25, "the paper's cohort variance, 0.0121": 0.0121}


def _model(case: str) -> Any:
    if case in SIMULATED:
        return CurePromotionTime.from_formula(
            "Surv(time, event) ~ trt + age + depth + area + spread + (1 | cohort)",
            simulate.cohorts(cohort_variance=SIMULATED[case], seed=SEED),
            baseline=Piecewise([0.5, 1, 2.5, 5]),
            covariates=["depth ~ age", "area ~ age + depth", "spread ~ age + depth + area"],
        )
    data = _reference.table(f"simulated/{case}")
    if case == "general_location":
        covariates = GeneralLocation(categorical=["z"], continuous=["x"])
        return CureMixture.from_formula(
            "Surv(time, event) ~ z + x", data, baseline="weibull_aft", covariates=covariates
        )
    return CurePromotionTime.from_formula(
        "Surv(time, event) ~ trt + age + depth + spread + (1 | cohort)",
        data,
        baseline=Piecewise([0.5, 1, 2.5]),
        covariates=["depth ~ age", "spread ~ age + depth"],
        missingness=["observed(depth) ~ depth + np.log(time)"] if case == "cohorts_nonignorable" else None,
    )


def compare(samples: int, case: str) -> tuple[pd.DataFrame, dict[str, Any]]:
    with quietly():
        model = _model(case)
        default, sampled = model.fit(), model.fit(method="mcem", samples=samples, seed=SEED)
    table = pd.DataFrame(
        {"Default": default.params, "Monte Carlo EM": sampled.params, "Its error": sampled.monte_carlo_error}
    )
    difference = sampled.params - default.params
    table["Difference in errors"] = in_errors = difference / table["Its error"]
    return table, {
        "Parameters": len(table),
        "Iterations": sampled.mle_retvals["iterations"],
        "Both converge": default.converged and sampled.converged,
        "Largest difference, in Monte Carlo errors": in_errors.abs().max(skipna=False),
        "Root mean square": np.sqrt((in_errors**2).mean(skipna=False)),
        "Largest difference, in SEs": (difference / default.bse).abs().max(),
        "Warnings of the default fit": ", ".join(warning_names(default)),
        "Warnings of the EM": ", ".join(warning_names(sampled)),
    }


def run(full: bool, n_jobs: int) -> Section:
    cases, samples = ([*SIMULATED, *REFERENCE_CASES], 200) if full else ([*SIMULATED][:1], 40)
    results = dict(zip(cases, workers.run(compare, samples, cases, n_jobs, "Monte Carlo EM", None)))
    section = Section("Missing covariates: Monte Carlo EM against the default fit")
    section.parts += [
        f'`method="mcem"` with {samples} draws per iteration maximises the same likelihood as the default '
        "fit, so the two should differ only by `monte_carlo_error`. The first cases are `simulate.cohorts`, "
        "a stand-in for the melanoma data with 700 rows, 57 cohorts and three incomplete covariates. Any "
        "others are the reference data sets of those names.",
        pd.DataFrame.from_dict({case: facts for case, (_, facts) in results.items()}, "index"),
        "A root mean square above 1 shows that `monte_carlo_error` is only the sampling noise. EM also "
        "creeps, most of all for a small variance, and stops once the distance left is about three such "
        "errors. The last numerical column puts the differences on the scale of the standard errors.",
        f"Every parameter, with {cases[0]}:",
        results[cases[0]][0].map("{:.4f}".format),
    ]
    for case, (table, facts) in results.items():
        distance = table["Difference in errors"].abs().fillna(np.inf)
        section.checks.append(
            Check(
                f"Largest difference in Monte Carlo errors, {case}",
                f"both converge, within {MOST_ERRORS} Monte Carlo errors",
                f"{distance.max():.1f} ({distance.idxmax()})"
                + (", not converged" if not facts["Both converge"] else ""),
                facts["Both converge"] and distance.max() <= MOST_ERRORS,
            )
        )
    return section
