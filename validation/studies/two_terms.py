"""Every formula with two random terms, on the two recurrent-event data sets: does each fit end soon, and say how?"""

from __future__ import annotations

import itertools
import time
from dataclasses import dataclass

import pandas as pd

from sm_cure import CureMixture, datasets, workers
from validation.report import REFERENCE, Check, Section
from validation.studies._replicates import quietly, warning_names

MOST_SECONDS = 20
BASELINES = ["cox", "weibull"]
REASONS = {"ConvergenceWarning", "SeparationWarning"}


@dataclass(frozen=True)
class Design:
    outcome: str
    fixed: str
    terms: tuple[str, ...]


DESIGNS = {
    "rhDNase": Design(
        "Surv(gap, infect)", "trt + fev", ("(1 | inst)", "(0 + trt | inst)", "(1 | id)", "ar1(enum | id)")
    ),
    "readmission": Design(
        "Surv(time, event)",
        "chemo + sex + charlson",
        ("(1 | dukes)", "(1 | id)", "(0 + later | id)", "ar1(enum | id)"),
    ),
}


def placements(terms: tuple[str, ...]) -> list[tuple[str, str]]:
    """The latency's terms and the incidence's: a pair in both, as by default, or in either; or one in each."""
    pairs = [" + ".join(pair) for pair in itertools.combinations(terms, 2)]
    together = [placed for pair in pairs for placed in ((pair, pair), (pair, ""), ("", pair))]
    return [*together, *itertools.product(terms, repeat=2)]


def tables() -> dict[str, pd.DataFrame]:
    found = {"rhDNase": datasets.load_rhdnase(gaps=True)}
    stored = REFERENCE / "data" / "readmission.csv"
    try:
        readmission = datasets.load_readmission(stored if stored.is_file() else None)
    except FileNotFoundError:
        return found
    return found | {"readmission": readmission.assign(later=1.0 * (readmission["t.start"] > 0))}


def attempt(data: dict[str, pd.DataFrame], case: tuple[str, str, str, str]) -> dict[str, object]:
    name, baseline, *terms = case
    design, start = DESIGNS[name], time.process_time()
    latency, incidence = (" + ".join(filter(None, [design.fixed, own])) for own in terms)
    try:
        with quietly():
            formula = f"{design.outcome} ~ {latency}"
            fit = CureMixture.from_formula(
                formula, data[name], cure=f"~ {incidence}", baseline=baseline
            ).fit()
    except ValueError as error:
        method, end = "", "refused" if "exact likelihood covers" in str(error) else f"error: {error}"
    else:
        reasons = REASONS.intersection(warning_names(fit))
        method, end = (
            fit.method,
            ", ".join(sorted(reasons)) or ("converged" if fit.converged else "no reason"),
        )
    row = dict(zip(["Data", "Baseline", "Latency", "Incidence"], case))
    return row | {"Method": method, "End": end, "Seconds": time.process_time() - start}


def run(full: bool, n_jobs: int) -> Section:
    data = tables()
    cases = [
        (name, baseline, *placed)
        for name in data
        for baseline in BASELINES
        for placed in placements(DESIGNS[name].terms)
    ]
    chosen = cases if full else [("rhDNase", "weibull", "(1 | id)", "(1 | id)")]
    table = pd.DataFrame(workers.run(attempt, data, chosen, n_jobs, "Formulas", None))
    ends = pd.crosstab([table["Data"] + ", " + table["Baseline"]], table["End"]).rename_axis(
        index=None, columns=None
    )
    slowest = table.nlargest(10, "Seconds").round(1).set_index("Data")
    listed = "; ".join(f"{name}, with {DESIGNS[name].fixed} in both parts" for name in data)
    parts: list[str | pd.DataFrame] = [
        f"{len(table)} default fits of `CureMixture`: {listed}. The terms are an intercept and an AR(1) frailty for "
        "the patient; an intercept for the institution, or for Dukes' stage; and a slope, for treatment by "
        "institution or for the later gaps by patient. Each pair goes in both submodels, in either, and one in each. "
        "A formula is *refused* if it is beyond the exact likelihood and REML does not apply. "
        + ("" if "readmission" in data else "**The readmission data were not found.**"),
        ends,
        "The slowest, in CPU seconds on one thread:",
        slowest,
    ]
    unexplained = table["End"].str.match("error|no reason").sum()
    checks = [Check("Fits that fail, or stop without a reason", "none", f"{unexplained}", not unexplained)]
    if full:
        for name, seconds in table.groupby("Data")["Seconds"].max().items():
            target = f"within {MOST_SECONDS} s"
            checks.append(
                Check(f"The slowest fit, {name}", target, f"{seconds:.1f} s", seconds <= MOST_SECONDS)
            )
    return Section("Every formula with two random terms", parts, checks)
