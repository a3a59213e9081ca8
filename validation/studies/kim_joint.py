"""Tables 1 to 3 of Kim, Zeng, Li and Spiegelman (2013), at n = 200 and psi = -0.3."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from sm_cure import CureJoint, Logarithmic, simulate
from validation.report import Section
from validation.studies import _replicates as sim

SEED = 2013
LEVELS = np.array([0.25, 0.5, 0.75])
ROWS = {
    "longitudinal_Intercept": ("α0", 0.7),
    "longitudinal_z1": ("α1", 1.0),
    "longitudinal_z2": ("α2", -0.5),
    "longitudinal_residual_variance": ("σe²", 1.0),
    "incidence_z1": ("β1", 0.5),
    "incidence_z2": ("β2", -1.0),
    "association_Intercept": ("ψ", -0.3),
    **{f"F{level}": (f"F(t{100 * level:.0f})", level) for level in LEVELS},
    "longitudinal_id_Intercept_variance": ("σb²", 0.5),
}
TABLES = {"Table 1": (0.0, "x"), "Table 2": (0.5, "2 log(1 + x/2)"), "Table 3": (1.0, "log(1 + x)")}
PUBLISHED = {
    "Table 1": [
        (-0.009, 0.101, 0.099, 0.944),
        (0.002, 0.143, 0.142, 0.952),
        (0.002, 0.125, 0.129, 0.954),
        (-0.001, 0.064, 0.064, 0.956),
        (0.009, 0.133, 0.136, 0.951),
        (-0.020, 0.165, 0.168, 0.946),
        (-0.010, 0.192, 0.204, 0.968),
        (-0.005, 0.033, 0.035, 0.949),
        (-0.004, 0.048, 0.051, 0.954),
        (-0.003, 0.053, 0.054, 0.942),
        (-0.008, 0.088, 0.090, 0.963),
    ],
    "Table 2": [
        (-0.001, 0.096, 0.099, 0.953),
        (-0.004, 0.137, 0.138, 0.954),
        (0.003, 0.126, 0.125, 0.952),
        (0.004, 0.063, 0.063, 0.943),
        (0.009, 0.174, 0.174, 0.944),
        (-0.021, 0.209, 0.209, 0.950),
        (-0.034, 0.286, 0.278, 0.955),
        (-0.005, 0.036, 0.038, 0.949),
        (-0.005, 0.054, 0.054, 0.948),
        (-0.004, 0.059, 0.057, 0.932),
        (-0.008, 0.091, 0.087, 0.949),
    ],
    "Table 3": [
        (-0.002, 0.099, 0.098, 0.945),
        (-0.008, 0.137, 0.136, 0.949),
        (0.007, 0.125, 0.122, 0.944),
        (-0.003, 0.062, 0.061, 0.952),
        (0.009, 0.213, 0.207, 0.948),
        (-0.030, 0.255, 0.245, 0.938),
        (-0.048, 0.359, 0.348, 0.943),
        (-0.006, 0.040, 0.040, 0.939),
        (-0.006, 0.059, 0.058, 0.941),
        (-0.003, 0.063, 0.061, 0.940),
        (-0.008, 0.083, 0.085, 0.965),
    ],
}


def analyse(eta: float, seed: Any) -> sim.Replicate:
    subjects, visits = simulate.joint(200, psi=-0.3, logarithmic=eta, latent=True, seed=seed)
    fit = CureJoint.from_formula(
        "Surv(time, event) ~ z1 + z2 - 1",
        subjects,
        longitudinal="y ~ z1 + z2 + (1 | id)",
        visits=visits,
        time="t",
        transform=Logarithmic(eta),
    ).fit()
    distribution = fit.baseline_distribution(-np.log1p(-LEVELS)).summary_frame()
    distribution.index = [f"F{level}" for level in LEVELS]
    table = pd.concat([sim.coefficients(fit), fit.variance_components, distribution])
    return sim.Replicate.of(
        fit,
        table.loc[list(ROWS)].set_axis([label for label, _ in ROWS.values()]),
        censored=1 - subjects["event"].mean(),
        cured=np.isinf(subjects["event_time"]).mean(),
        visits=len(visits) / len(subjects),
    )


def run(full: bool, n_jobs: int) -> Section:
    number = 500 if full else 25
    section = Section("Joint model: the simulations of Kim, Zeng, Li and Spiegelman (2013)")
    section.parts += [
        f"Each table has {number} replicates of `simulate.joint` with 200 subjects and ψ = −0.3; the paper "
        "has 1,000. The fit has a nonparametric F and, as in the paper, no intercept in the cure predictor. "
        "F(t) comes from `baseline_distribution` at the true quartiles, and the Satterthwaite intervals of "
        f"the variances from `variance_components`. {sim.LEGEND}",
        "Censoring is uniform on (0, 6) in all three tables. Visits are 0.2 apart from time 0, and stop "
        "after five or at the end of follow-up. The paper gives only rates: 30% to 45% censored, 20% cured "
        "and about 3 visits. No censoring meets them all, because its coefficients cure more than 20%.",
    ]
    runs, ratios = {}, []
    for at, (name, (eta, transform)) in enumerate(TABLES.items()):
        runs[name] = sim.replicate(analyse, eta, number, [SEED, at], n_jobs)
        summary, facts = runs[name].summary(dict(ROWS.values())), runs[name].facts()
        table = sim.beside(summary, PUBLISHED[name], ["bias", "SE", "SEE", "CP"])
        ratios.append(summary["SEE"] / table["Paper SEE"])
        section.parts += [
            f"**{name}**, H(x) = {transform}: {facts['censored']:.0%} censored, cured or not; "
            f"{facts['cured']:.0%} cured; {facts['visits']:.1f} visits each.",
            table,
        ]
        target = (0.92, 0.98) if full else None
        section.checks.append(sim.coverage_check(f"every row of {name}", summary["CP"], number, target))
    ratio = pd.concat(ratios)
    section.parts += [
        f"Our mean standard errors are {ratio.min():.2f} to {ratio.max():.2f} times the published ones. "
        "They differ most for ψ, which depends on how the visits are shared among subjects, and for F(t), "
        "which depends on the censoring. The paper specifies neither in full.",
        *sim.accounting(runs),
    ]
    section.checks.append(sim.completion_check(runs))
    return section
