"""Table 2 of Cho, Schenker, Taylor and Zhuang (2001), by maximum likelihood."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from sm_cure import CureMixture, GeneralLocation, simulate
from validation.report import Check, Section
from validation.studies import _replicates as sim

SEED = 2001
TRUTH = {"β0": 2.0, "β1": 0.75, "β2": -0.2, "α0": 2.0, "α1": -1.0, "α2": -0.5, "τ": 2.0}
JOINT, COMPLETE = "Joint model", "Complete cases"
PUBLISHED = {  # mean, SD, coverage
    JOINT: [
        (2.062, 1.154, 0.95),
        (0.788, 0.621, 0.93),
        (-0.208, 0.117, 0.94),
        (2.008, 0.371, 0.94),
        (-1.007, 0.192, 0.94),
        (-0.500, 0.037, 0.94),
        (1.993, 0.102, 0.95),
    ],
    COMPLETE: [
        (2.038, 1.314, 0.96),
        (0.738, 0.704, 0.95),
        (-0.199, 0.131, 0.96),
        (2.019, 0.410, 0.94),
        (-1.014, 0.216, 0.97),
        (-0.500, 0.041, 0.96),
        (2.000, 0.115, 0.95),
    ],
}
PUBLISHED_RATIOS = [1.293, 1.282, 1.248, 1.223, 1.273, 1.240, 1.278]


def analyse(method: str, seed: Any) -> sim.Replicate:
    data = simulate.general_location(400, seed=seed)
    covariates = GeneralLocation(categorical=["z"], continuous=["x"]) if method == JOINT else None
    fit = CureMixture.from_formula(
        "Surv(time, event) ~ z + x", data, baseline="weibull_aft", covariates=covariates
    ).fit()
    table, terms = sim.coefficients(fit), ["Intercept", "z", "x"]
    ratios = table.loc[[f"latency_{term}" for term in terms]]
    alpha = ratios.assign(estimate=-ratios["estimate"], lower=-ratios["upper"], upper=-ratios["lower"])
    table = pd.concat([table.loc[[f"incidence_{term}" for term in terms]], alpha, fit.baseline])
    return sim.Replicate.of(
        fit, table.set_axis(list(TRUTH)), censored=1 - data["event"].mean(), rows=fit.nobs / len(data)
    )


def _efficiency(runs: dict[str, sim.Replicates]) -> pd.DataFrame:
    """Complete cases against the joint model, on the replicates where both converge."""
    complete, joint = ((runs[name].column("estimate") - pd.Series(TRUTH)) ** 2 for name in (COMPLETE, JOINT))
    complete, joint = complete.align(joint, "inner")
    ratio = complete.mean() / joint.mean()
    variances = [(runs[name].column("std_err") ** 2).mean() for name in (COMPLETE, JOINT)]
    return pd.DataFrame(
        {
            "MSE ratio": ratio,
            "Its Monte Carlo error": (complete - ratio * joint).std() / joint.mean() / np.sqrt(len(joint)),
            "Ratio of estimated variances": variances[0] / variances[1],
            "Paper MSE ratio": PUBLISHED_RATIOS,
        }
    )


def run(full: bool, n_jobs: int) -> Section:
    number = 500 if full else 20
    runs = {method: sim.replicate(analyse, method, number, SEED, n_jobs) for method in (JOINT, COMPLETE)}
    facts = runs[COMPLETE].facts()
    section = Section("Missing covariates: the simulation of Cho, Schenker, Taylor and Zhuang (2001)")
    section.parts.append(
        f"{number} replicates of `simulate.general_location`, the design of the paper's Table 2: 400 rows, "
        "with each of two covariates missing completely at random in 20% of them. "
        f"{facts['censored']:.0%} are censored and {facts['rows']:.0%} complete (the paper expects 38% and "
        "64%). The joint model is the logistic-Weibull mixture with `GeneralLocation`. Ours are "
        "maximum-likelihood estimates with Wald intervals; the paper's are posterior medians and intervals "
        "from 100 replicates, so its SDs carry a Monte Carlo error of 7%. α is minus the log time ratio. "
        + sim.LEGEND
    )
    for method, replicates in runs.items():
        summary = replicates.summary(TRUTH)
        summary.insert(1, "Mean", summary["True"] + summary.pop("Bias"))
        section.parts += [f"**{method}**", sim.beside(summary, PUBLISHED[method], ["mean", "SD", "CP"])]
        target = (0.92, 0.98) if full else None
        section.checks.append(sim.coverage_check(method.lower(), summary["CP"], number, target))
    efficiency = _efficiency(runs)
    section.parts += [
        "The SDs of β are above the paper's by about two of its Monte Carlo errors, and as much so for "
        "complete cases, where no covariate model is involved. The mean of τ shows the usual upward bias "
        "of a maximum-likelihood Weibull shape, which a posterior median largely avoids.",
        "**Complete cases over the joint model.** A ratio above 1 favours the joint model.",
        sim.rounded(efficiency),
        *sim.accounting(runs),
    ]
    # A few replicates estimate the variances well, but not the squared errors.
    column = "MSE ratio" if full else "Ratio of estimated variances"
    ratio = efficiency[column]
    section.checks += [
        Check(column, "above 1 in every row", f"{ratio.min():.2f} to {ratio.max():.2f}", (ratio > 1).all()),
        sim.completion_check(runs),
    ]
    return section
