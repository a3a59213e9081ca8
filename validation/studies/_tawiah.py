"""What the simulations of Tawiah, McLachlan and Ng (2019) share."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from sm_cure import CureMixture, simulate
from validation.report import Check
from validation.studies import _replicates as sim

SEED = 2019
FIXED = {"incidence_Intercept": "α0", "incidence_trt": "α1", "latency_trt": "β1"}
VARIANCES = {
    "incidence_id_Intercept_variance": "θ1²",
    "latency_id_ar1_innovation_variance": "θ2²",
    "latency_id_ar1_rho": "ρ",
    "incidence_inst_Intercept_variance": "γ0²",
    "incidence_inst_trt_variance": "γ1²",
    "latency_inst_Intercept_variance": "σ0²",
    "latency_inst_trt_variance": "σ1²",
}
LEGEND = f"{sim.LEGEND} For variances and ρ, which can be on a boundary, SEE is the median."
TRUTH = {"α0": 0.5, "α1": -0.8, "β1": -0.5, "θ1²": 0.4, "θ2²": 0.5}
COLUMNS = ["bias", "SEE", "SE", "CP"]
_EARLY = {"accelerate": False, "maxiter": 50, "start_variance": 0.5, "start_rho": 0.3, "start_weight": 0.01}
ESTIMATORS: dict[str, tuple[dict[str, Any], dict[str, Any]]] = {  # arguments of from_formula, and of fit
    "reml": ({"tail": "exponential"}, {"method": "reml"}),
    "ml": ({"tail": "zero"}, {"method": "ml"}),
    "weibull": ({"baseline": "weibull"}, {"method": "ml"}),
    "stopped": ({"tail": "exponential"}, {"method": "reml", **_EARLY}),
}


def analyse(design: tuple[dict[str, Any], str], seed: Any) -> sim.Replicate:
    """`design` is the arguments of `simulate.recurrent`, and a key of `ESTIMATORS`."""
    arguments, estimator = design
    model_options, fit_options = ESTIMATORS[estimator]
    data = simulate.recurrent(**arguments, seed=seed)
    terms = "trt" + (" + (1 + trt || inst)" if "inst" in data else "")
    fit = CureMixture.from_formula(
        f"Surv(gap, event) ~ {terms} + ar1(enum | id)",
        data,
        cure=f"~ {terms} + (1 | id)",
        **model_options,
    ).fit(**fit_options)
    table = pd.concat([sim.coefficients(fit), fit.variance_components]).rename(FIXED | VARIANCES)
    result = sim.Replicate.of(fit, table, gaps=len(data) / data["id"].nunique())
    return replace(result, converged=True) if estimator == "stopped" else result  # stopping is the point


def summary(run: sim.Replicates, truth: dict[str, float]) -> pd.DataFrame:
    """In the paper's order of columns, with the median too: the variances' estimates are skewed."""
    table = run.summary(truth)[["True", "Bias", "SEE", "SE", "CP"]]
    table.insert(1, "Median", run.column("estimate").median())
    # Rho has no standard error where its variance is 0, so the rows that can be on a boundary use medians.
    skewed = table.index.difference(list(FIXED.values()))
    table.loc[skewed, "SEE"] = run.column("std_err")[skewed].median()
    return table


def agreement_checks(
    what: str, table: pd.DataFrame, published: list[tuple[float, ...]], number: int
) -> list[Check]:
    """REML's fixed effects against the paper's, whose 500 replicates have a Monte Carlo error too."""
    ours = table.loc[list(FIXED.values())]
    paper = pd.DataFrame(published[: len(ours)], ours.index, COLUMNS)
    errors = (ours["Bias"] - paper["bias"]).abs() / (paper["SE"] * np.sqrt(1 / number + 1 / 500))
    ratio = ours["SEE"] / paper["SEE"]
    return [
        Check(
            f"Largest gap from the paper's bias, in Monte Carlo errors, {what}",
            "the paper's, within 3.5 Monte Carlo errors",
            f"{errors.max():.1f} ({errors.idxmax()})",
            errors.max(skipna=False) <= 3.5,
        ),
        Check(
            f"SEE of the fixed effects over the paper's, {what}",
            "0.8 to 1.25 times the paper's",
            f"{ratio.min():.2f} to {ratio.max():.2f}",
            ratio.between(0.8, 1.25).all(),
        ),
    ]
