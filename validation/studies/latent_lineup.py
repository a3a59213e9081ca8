"""The line-up of Kim, Xi and Chen (2009), by maximum likelihood, on a stand-in for their data."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from sm_cure import (
    CureLatentClass,
    CureMixture,
    CurePromotionTime,
    Piecewise,
    compare_models,
    simulate,
    workers,
)
from validation.report import Check, Section
from validation.studies._replicates import quietly, warning_names

SEED = 2009
TERMS = ["log_psa", "g7", "g8h", "cstage", "year"]
RIGHT = "~ " + " + ".join(TERMS)
MODELS: dict[str, tuple[Any, dict[str, Any]]] = {
    "Cox": (CureMixture, {"cure": False}),
    "CIS": (CurePromotionTime, {}),
    "PHPH": (CurePromotionTime, {"latency": RIGHT}),
    "LACR": (CureMixture, {"latency": "~ 1", "link": "cloglog"}),
    "LCRM, G = 1": (CureLatentClass, {"n_classes": 1}),
    "LCRM, G = 2": (CureLatentClass, {"n_classes": 2}),
    "LCRM, G = 3": (CureLatentClass, {"n_classes": 3}),
}
PUBLISHED_DIC = {  # Table 2, by the number of intervals, in the order of MODELS
    1: [1722.3, 1651.6, 1655.5, 1680.6, 1686.5, 1633.5, 1626.3],
    5: [1642.4, 1641.5, 1642.3, 1662.6, 1640.6, 1628.1, 1613.7],
}
PAPER, EASIER = "The paper's size", "More patients and faster events"
DESIGNS: dict[str, dict[str, Any]] = {PAPER: {}, EASIER: {"n": 4000, "hazards": [0.4]}}


def _by_equations(name: str, fit: Any, data: pd.DataFrame) -> float:
    """The log-likelihood at the fit's estimates, from the paper's equations 2, 3, 4, 7 and 8."""

    def linear(block: str) -> np.ndarray:
        values = fit.params.reindex([f"{block}_{term}" for term in ["Intercept", *TERMS]], fill_value=0.0)
        return values.iloc[0] + data[TERMS].to_numpy() @ values.iloc[1:].to_numpy()

    start, stop, rates = fit.baseline[["start", "stop", "estimate"]].to_numpy().T
    time, event, risk = data["time"].to_numpy(), data["event"].to_numpy(), np.exp(linear("latency"))
    cumulative = risk * (np.clip(time[:, None] - start, 0, stop - start) @ rates)
    survival = np.exp(-cumulative)
    density = risk * rates[np.searchsorted(stop, time)] * survival
    if name in ("Cox", "LACR"):
        cured = 0 if name == "Cox" else np.exp(-np.exp(linear("incidence")))
        return float(np.log(np.where(event, (1 - cured) * density, cured + (1 - cured) * survival)).sum())
    if name in ("CIS", "PHPH"):
        theta, shares = np.exp(linear("incidence"))[None], np.ones((1, 1))
    else:
        theta = np.exp(fit.params.filter(like="theta_log").to_numpy())[:, None]
        shares = special.softmax([linear(f"class{k + 1}") for k in range(len(theta))], axis=0)
    by_class = (theta * density) ** event * np.exp(theta * np.expm1(-cumulative))
    return float(np.log((shares * by_class).sum(axis=0)).sum())


def line_up(names: list[str], case: tuple[str, int]) -> tuple[pd.DataFrame, str]:
    (design, intervals), fits = case, {}
    data = simulate.prostate(**DESIGNS[design], seed=SEED)
    with quietly():
        for name in names:
            model, options = MODELS[name]
            fits[name] = model.from_formula(
                f"Surv(time, event) {RIGHT}", data, baseline=Piecewise(intervals), **options
            ).fit()
    table = compare_models(fits)
    table["warnings"] = [", ".join(warning_names(fit)).replace("Warning", "") for fit in fits.values()]
    table["error"] = [abs(fit.llf - _by_equations(name, fit, data)) for name, fit in fits.items()]
    return table, f"{len(data):,} patients, {data['event'].sum()} events, J = {intervals}"


def run(full: bool, n_jobs: int) -> Section:
    names = list(MODELS) if full else list(MODELS)[:-1]
    cases = [(PAPER, 1), (PAPER, 5), (EASIER, 5)] if full else [(PAPER, 5)]
    results = dict(zip(cases, workers.run(line_up, names, cases, n_jobs, "Line-ups", None)))
    section = Section("Latent classes: the line-up of Kim, Xi and Chen (2009)")
    section.parts.append(
        "The paper's prostatectomy data are not public. `simulate.prostate` draws from its fitted "
        "three-class model (LCRM), and `compare_models` ranks the same rivals on those rows. Each has a "
        "piecewise baseline with J intervals, as in the paper, whose Cox model is `cure=False` with that "
        "baseline. The paper's DIC is Bayesian and is of other data, so only the order is comparable; "
        "both criteria are also shown as distances from the best."
    )
    for (design, intervals), (table, size) in results.items():
        shown = table.drop(columns="error").assign(**{"AIC above best": table["aic"] - table["aic"].min()})
        if design == PAPER:
            dic = pd.Series(PUBLISHED_DIC[intervals], list(MODELS))
            shown = shown.assign(**{"Paper DIC": dic, "DIC above best": dic - dic.min()})
        numbers = shown.select_dtypes(float).map("{:.1f}".format)
        section.parts += [f"**{design}**: {size}.", shown.assign(**numbers)]
    section.parts.append(
        "As in the paper, models with two or three classes come first by AIC. At the paper's size, though, "
        "the three-class likelihood has no finite maximum: membership coefficients run off, and the fit "
        "says so. Such a row is only the highest value that ten starts reach, which is why J = 5 can fall "
        "below the J = 1 that it contains, and its AIC is a rough guide. The paper's priors keep those "
        "coefficients finite; `fit_bayes` is the tool for data like these. BIC charges more for the "
        "classes, and separates the models clearly only in the larger sample."
    )
    tables = [table for table, _ in results.values()]
    worst = pd.concat(tables)["error"].max(skipna=False)
    nested = [("CIS", "PHPH"), ("LCRM, G = 1", "PHPH"), *zip(names[4:], names[5:])]
    least = min(table["llf"][large] - table["llf"][small] for table in tables for small, large in nested)
    section.checks += [
        Check("Log-likelihoods, against the paper's equations", "within 1e-6", f"{worst:.1e}", worst <= 1e-6),
        Check(
            "Gain of each model over one that it contains", "0 or more", f"at least {least:.2f}", least >= 0
        ),
    ]
    if full:
        best = results[EASIER, 5][0]["aic"].idxmin()
        section.checks.append(
            Check(f"Lowest AIC, {EASIER.lower()}", "the true model", best, best == names[-1])
        )
    return section
