"""A covariate that is missing because it is large: the bias that follows, and its removal."""

from __future__ import annotations

from typing import Any

import pandas as pd

from sm_cure import CurePromotionTime, simulate
from validation.report import Check, Section
from validation.studies import _replicates as sim

SEED = 2002
CURE = {"Intercept": 0.2, "trt": -0.3, "age": 0.1, "depth": 0.6}
OUTCOME = {f"incidence_{term}": value for term, value in CURE.items()}
COVARIATE = {"covariate_depth_Intercept": 0.0}
MECHANISM = {"missingness_depth_depth": -2.0, "missingness_depth_np.log(time)": 0.5}
MAR, RIGHT = "Missing at random", "Right missingness model"
ANALYSES: dict[str, tuple[dict[str, Any], dict[str, float]]] = {
    "Before any value is removed": ({}, OUTCOME),
    "Complete cases": ({}, OUTCOME),
    MAR: ({"covariates": ["depth ~ age"]}, OUTCOME | COVARIATE),
    RIGHT: (
        {"covariates": ["depth ~ age"], "missingness": ["observed(depth) ~ depth + np.log(time)"]},
        OUTCOME | COVARIATE | MECHANISM,
    ),
}


def analyse(name: str, seed: Any) -> sim.Replicate:
    data = simulate.cohorts(
        700,
        cure=CURE,
        cohort_variance=0.0,
        cuts=[],
        hazards=[0.6],
        incomplete=0.35,
        missing_in=["depth"],
        nonignorable=2.0,
        time_effect=0.5,
        complete=name == "Before any value is removed",
        seed=seed,
    )
    fit = CurePromotionTime.from_formula(
        "Surv(time, event) ~ trt + age + depth", data, baseline="exponential", **ANALYSES[name][0]
    ).fit()
    return sim.Replicate.of(fit, sim.coefficients(fit))


def run(full: bool, n_jobs: int) -> Section:
    number = 200 if full else 15
    runs = {name: sim.replicate(analyse, name, number, SEED, n_jobs) for name in ANALYSES}
    summaries = {name: runs[name].summary(truth) for name, (_, truth) in ANALYSES.items()}
    errors = {name: sim.bias_in_errors(summaries[name], len(runs[name].converged)) for name in runs}
    table = pd.concat(summaries).assign(**{"Bias in Monte Carlo errors": pd.concat(errors)})
    worst = errors[MAR][list(OUTCOME)].abs().idxmax()
    right = summaries[RIGHT].loc[[*OUTCOME, *COVARIATE]]
    parts = [
        f"{number} replicates of `simulate.cohorts` with 700 rows, an exponential F and no cohort effect. "
        "`depth` is missing in 35% of rows: its log odds of being observed fall by 2 for each unit of its "
        "own value, and rise by 0.5 for each unit of log follow-up time. All four promotion-time fits see "
        f"the same patients. {sim.LEGEND}",
        sim.rounded(table),
        "The fit that assumes missing at random fills the gaps with values that are too small, and the "
        "outcome coefficients absorb the risk that those values fail to explain. The right model is "
        "identified only through the normality of `depth` and the form of the mechanism, which real data "
        "cannot confirm; `sensitivity` compares several.",
        *sim.accounting(runs),
    ]
    checks = [
        Check(
            "Largest outcome bias in Monte Carlo errors, missing at random",
            "over 4",
            f"{abs(errors[MAR][worst]):.1f} ({worst})",
            abs(errors[MAR][worst]) > 4,
        ),
        sim.bias_check("right model, outcome and covariate", right, len(runs[RIGHT].converged)),
        sim.coverage_check("right model, outcome and covariate", right["CP"], number, None),
        sim.completion_check(runs),
    ]
    return Section("Nonignorable missingness: a bias and its removal", parts, checks)
