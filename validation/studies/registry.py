"""Coverage of the intervals for all-cause restricted means, in a simulated registry with a life table."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from sm_cure import CureMixture, Spline
from tests import registry
from validation.report import Section
from validation.studies import _replicates as sim

SEED, ROWS, FEW, DISCOUNT, LIFETIME = 1, 1000, 100, 0.035, 150
ARMS = {"trt": [0, 1]}
PATIENT = {"age": 62.3, "sex": "f", "dx": pd.Timestamp("2001-03-10"), "trt": 1}
BASELINES = {"Weibull mixture": "weibull", "Flat-tail spline mixture": Spline(3, flat_tail=True)}
LABELS = [
    *(f"One patient, to {years} years" for years in (5, 20)),
    *(f"Standardised, trt = {arm}, to {years} years" for arm in (0, 1) for years in (5, 20)),
    *(f"Contrast, to {years} years" for years in (5, 20)),
    *(f"Standardised and discounted, trt = {arm}, to 20 years" for arm in (0, 1)),
    f"Contrast over the first {FEW}, discounted, whole lifetime",
]


def _true(walks: list[registry.Walk], trt: int, end: float, discount: float = 0) -> float:
    """The mean area under all-cause survival, by quadrature between each patient's changes of rate."""
    uncured, areas = registry.uncured(pd.DataFrame({"trt": [trt]})), []
    for walk in walks:
        time, weights = registry.gauss(walk.edges, 0, end)
        relative = 1 - uncured + uncured * np.exp(-((time / 2) ** 1.3))
        areas.append(weights @ (relative * np.exp(-walk.cumulative(time)) * (1 + discount) ** -time))
    return float(np.mean(areas))


def truth() -> dict[str, float]:
    cohort = registry.walks(ROWS)
    plain = {(arm, years): _true(cohort, arm, years) for arm in (0, 1) for years in (5, 20)}
    values = [
        *(_true([registry.Walk(PATIENT)], PATIENT["trt"], years) for years in (5, 20)),
        *plain.values(),
        *(plain[1, years] - plain[0, years] for years in (5, 20)),
        *(_true(cohort, arm, 20, DISCOUNT) for arm in (0, 1)),
        _true(cohort[:FEW], 1, LIFETIME, DISCOUNT) - _true(cohort[:FEW], 0, LIFETIME, DISCOUNT),
    ]
    return dict(zip(LABELS, values, strict=True))


def analyse(baseline: str | Spline, seed: Any) -> sim.Replicate:
    data = registry.registry(ROWS, seed)
    options = {"baseline": baseline, "background_hazard": registry.match()}
    fit = CureMixture.from_formula("Surv(time, dead) ~ trt", data, **options).fit()
    predictions = [
        fit.get_prediction(pd.DataFrame([PATIENT]), "all_cause_rmst", [5, 20]),
        fit.standardize(None, "all_cause_rmst", [5, 20], at=ARMS),
        fit.contrast(ARMS, None, "all_cause_rmst", [5, 20]),
        fit.standardize(None, "all_cause_rmst", [20], at=ARMS, discount=DISCOUNT),
        fit.contrast(ARMS, data[:FEW], "all_cause_mean", discount=DISCOUNT),
    ]
    table = pd.concat([each.summary_frame() for each in predictions], ignore_index=True).set_axis(LABELS)
    return sim.Replicate.of(fit, table, deaths=data["dead"].mean())


def run(full: bool, n_jobs: int) -> Section:
    number, true = 1000 if full else 15, truth()
    runs = {
        name: sim.replicate(analyse, baseline, number, SEED, n_jobs) for name, baseline in BASELINES.items()
    }
    section = Section("A simulated registry: coverage for all-cause restricted means")
    section.parts += [
        f"{number:,} replicates of one cohort of {ROWS:,} patients, aged 45 to 88 and diagnosed over 25 years. They "
        "die of other causes by a life table of age, sex and year. 60% of the untreated and 43% of the treated are "
        "uncured, and die of the disease at a Weibull time. Follow-up is 6 to 15 years, in which "
        f"{runs['Weibull mixture'].facts()['deaths']:.0%} die, so 20 years and a lifetime are extrapolations. Both "
        "models are fitted to the same data; the spline has three knots, and only approximates the true latency.",
        "The true values, in years, come from a quadrature that shares no code with the package. Means are "
        f"standardised to the cohort, a contrast is treated less untreated, and the discount is {DISCOUNT:.1%} a "
        f"year. {sim.LEGEND}",
    ]
    for name, replicates in runs.items():
        summary = replicates.summary(true)
        section.parts += [f"**{name}**", sim.rounded(summary)]
        section.checks += [
            sim.coverage_check(name, summary["CP"], number, (0.93, 0.97) if full else None),
            sim.std_err_check(name, summary, number),
        ]
    section.parts += sim.accounting(runs)
    section.checks.append(sim.completion_check(runs))
    return section
