"""Coverage of the mixture model's intervals, for coefficients and for predictions."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import integrate, special

from sm_cure import CureMixture, simulate
from validation.report import Section
from validation.studies import _replicates as sim

SEED, ROWS = 1, 500
CURE, LATENCY, SHAPE = {"Intercept": 0.5, "trt": -0.8, "x": 0.5}, {"trt": -0.5, "x": 0.3}, 1.5
PATIENTS = pd.DataFrame({"trt": [0, 1], "x": [0.0, 1.0]}, ["A", "B"])
POPULATION = pd.DataFrame({"trt": 0, "x": special.ndtri((np.arange(10) + 0.5) / 10)})
PREDICTIONS = {"cure": None, "survival": [0.5, 2.0], "rmst": [3.0], "median_uncured": None}
CONTRASTS = {"cure": None, "survival": [2.0], "rmst": [3.0]}
BASELINES = {"Cox": "cox", "Weibull": "weibull"}


def _true(which: str, trt: float, x: float, time: float | None) -> float:
    uncured = special.expit(CURE["Intercept"] + CURE["trt"] * trt + CURE["x"] * x)
    rate = np.exp(LATENCY["trt"] * trt + LATENCY["x"] * x)
    if which == "rmst":
        return integrate.quad(lambda t: _true("survival", trt, x, t), 0, time)[0]
    if which == "median_uncured":
        return (np.log(2) / rate) ** (1 / SHAPE)
    return 1 - uncured if which == "cure" else 1 - uncured + uncured * np.exp(-rate * time**SHAPE)


def _label(which: str, time: float | None, whom: str) -> str:
    return f"{which}{'' if time is None else f' at {time:g}'}, {whom}"


def _true_coefficients(baseline: str) -> dict[str, float]:
    own = {"latency_Intercept": 0.0, "baseline_log_shape": np.log(SHAPE)} if baseline == "weibull" else {}
    parts = {"incidence": CURE, "latency": LATENCY}
    return {f"{part}_{term}": value for part, terms in parts.items() for term, value in terms.items()} | own


def _true_predictions() -> dict[str, float]:
    """In the order of the rows of `summary_frame`."""
    truth = {
        _label(which, time, name): _true(which, trt, x, time)
        for which, times in PREDICTIONS.items()
        for name, trt, x in PATIENTS.itertuples()
        for time in times or [None]
    }
    for which, times in CONTRASTS.items():
        for time in times or [None]:
            differences = [_true(which, 1, x, time) - _true(which, 0, x, time) for x in POPULATION["x"]]
            truth[_label(which, time, "contrast")] = np.mean(differences)
    return truth


def analyse(design: tuple[str, list[str]], seed: Any) -> sim.Replicate:
    baseline, labels = design
    data = simulate.mixture(ROWS, cure=CURE, latency=LATENCY, shape=SHAPE, seed=seed)
    fit = CureMixture.from_formula("Surv(time, event) ~ trt + x", data, baseline=baseline).fit()
    predictions = [fit.get_prediction(PATIENTS, which, times) for which, times in PREDICTIONS.items()]
    predictions += [fit.contrast({"trt": [0, 1]}, POPULATION, *question) for question in CONTRASTS.items()]
    predicted = pd.concat([each.summary_frame() for each in predictions], ignore_index=True).set_axis(labels)
    return sim.Replicate.of(fit, pd.concat([sim.coefficients(fit), predicted]), events=data["event"].mean())


def run(full: bool, n_jobs: int) -> Section:
    number, predicted = 1000 if full else 30, _true_predictions()
    runs = {
        name: sim.replicate(analyse, (baseline, list(predicted)), number, SEED, n_jobs)
        for name, baseline in BASELINES.items()
    }
    section = Section("Mixture model: coverage of the 95% intervals")
    section.parts += [
        f"{number:,} replicates of `simulate.mixture` with {ROWS} rows, a Weibull latency of shape {SHAPE}, "
        f"4 to 8 units of follow-up and a little dropout; {runs['Cox'].facts()['events']:.0%} have the "
        "event. Both baselines are fitted to the same data, and the true values come from the model's "
        f"formulas. {sim.LEGEND}",
        "Patient A has trt = 0 and x = 0, and patient B has trt = 1 and x = 1. A contrast is treated less "
        "untreated, from `contrast`, standardised to a fixed population with x at ten normal quantiles.",
    ]
    for name, baseline in BASELINES.items():
        own = _true_coefficients(baseline)
        summary = runs[name].summary(own | predicted)
        section.parts += [f"**{name} baseline**", sim.rounded(summary)]
        rates = [_label("cure", None, patient) for patient in PATIENTS.index]
        groups = {
            "coefficients": list(own),
            "cure rates": rates,
            "other predictions and contrasts": [label for label in predicted if label not in rates],
        }
        section.checks += [
            sim.coverage_check(f"{name}, {what}", summary["CP"][rows], number, (0.93, 0.97) if full else None)
            for what, rows in groups.items()
        ]
        section.checks.append(sim.std_err_check(f"{name}, every row", summary, number))
    section.parts += sim.accounting(runs)
    section.checks.append(sim.completion_check(runs))
    return section
