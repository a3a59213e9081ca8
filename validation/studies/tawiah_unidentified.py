"""The warning that a frailty is not identified: does it catch the fits that miss, and is what it advises stable?"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from sm_cure import CureMixture, Piecewise, simulate
from validation.report import Check, Section
from validation.studies import _replicates as sim
from validation.studies._tawiah import SEED, TRUTH

BASELINES = {"Cox": "cox", "Weibull": "weibull", "Piecewise(8)": Piecewise(8)}
SET_1, MANY, LEVEL = "Set 1", "Many gaps", "Many gaps, constant hazard"
DESIGNS: dict[str, dict[str, Any]] = {
    SET_1: {"cure": {"Intercept": 0.5, "trt": -0.8}, "ar1_variance": 0.5, "rho": 0.3},
    MANY: {"cure": {"Intercept": 2.5, "trt": -0.8}, "ar1_variance": 0.2, "rho": 0.9},
}
DESIGNS[LEVEL] = DESIGNS[MANY] | {"shape": 1.0}
TIME, ARMS = 2.0, {"trt": [0, 1]}
CONTRASTS = [f"Survival at {TIME:g}", "Cure"]


def true_contrasts(design: dict[str, Any]) -> dict[str, float]:
    """Treated less control, averaged over both effects by a Gauss-Hermite rule."""
    z, weights = special.roots_hermitenorm(80)
    weights, trt = weights / weights.sum(), np.array([[0], [1]])
    log_odds = design["cure"]["Intercept"] + design["cure"]["trt"] * trt + TRUTH["θ1²"] ** 0.5 * z
    frailty = np.sqrt(design["ar1_variance"] / (1 - design["rho"] ** 2)) * z
    uncured = special.expit(log_odds) @ weights
    waiting = np.exp(-0.8 * TIME ** design.get("shape", 0.5) * np.exp(TRUTH["β1"] * trt + frailty)) @ weights
    return dict(zip(CONTRASTS, np.diff([1 - uncured * (1 - waiting), 1 - uncured]).ravel()))


def analyse(case: tuple[str, str], seed: Any) -> sim.Replicate:
    fit = CureMixture.from_formula(
        "Surv(gap, event) ~ trt + ar1(enum | id)",
        data := simulate.recurrent(**DESIGNS[case[0]], seed=seed),
        cure="~ trt + (1 | id)",
        baseline=BASELINES[case[1]],
    ).fit(method="ml")
    contrasts = fit.contrast(ARMS, which="survival", times=[TIME]), fit.contrast(ARMS)
    table = pd.concat([sim.coefficients(fit).loc[["latency_trt"]], *(c.summary_frame() for c in contrasts)])
    table = table.set_axis(["β1", *CONTRASTS]).assign(
        warned=any("latency's frailty is not identified" in text for _, text in fit.notes)
    )
    return sim.Replicate.of(fit, table, gaps=len(data) / data["id"].nunique())


def _warnings(run: sim.Replicates) -> dict[str, float]:
    estimate, std_err, lower, upper, warned = (
        run.column(name)["β1"].astype(float) for name in ("estimate", "std_err", "lower", "upper", "warned")
    )
    silent, missed = warned == 0, (lower > TRUTH["β1"]) | (upper < TRUTH["β1"])
    return {
        "Gaps per patient": run.facts()["gaps"],
        "Mean β1": estimate.mean(),
        "Miss β1": missed.mean(),
        "Warn": warned.mean(),
        "Warn, but cover": (~missed & ~silent).mean(),
        "Miss in silence": (missed & silent).mean(),
        "Silent fits": silent.sum(),
        "Their bias / SEE": (estimate[silent].mean() - TRUTH["β1"]) / std_err[silent].mean(),
    }


def run(full: bool, n_jobs: int) -> Section:
    numbers = {SET_1: 200, MANY: 100, LEVEL: 100} if full else {SET_1: 2, MANY: 1}
    runs = {
        (name, baseline): sim.replicate(
            analyse, (name, baseline), number, [SEED, 2, 5 * (name != SET_1)], n_jobs
        )
        for name, number in numbers.items()
        for baseline in (["Piecewise(8)"] if name == LEVEL else BASELINES if full else ["Weibull"])
    }
    table = pd.DataFrame({case: _warnings(own) for case, own in runs.items()}).T
    averages = pd.concat({case: own.summary(true_contrasts(DESIGNS[case[0]])) for case, own in runs.items()})
    named = {", ".join(case): own for case, own in runs.items()}
    parts = [
        f"{numbers[SET_1]} replicates of set 1 of Table 2, where ρ = 0.3; and {numbers[MANY]} of a design with "
        "ρ = 0.9, an innovation variance of 0.2 and an incidence intercept of 2.5. Each has 200 patients and "
        "β1 = -0.5, and is fitted by maximum likelihood. A fit *misses* if its 95% interval leaves β1 out, and "
        "is *silent* if it does not warn that the latency's frailty is not identified. "
        "The true hazard is Weibull with shape 0.5, which eight constant pieces fit badly; they then use the frailty "
        "to bend the hazard, even with many gaps. A third design has a constant hazard, which they fit exactly.",
        sim.rounded(table.astype({"Silent fits": int})),
        f"The treated less the controls, from `contrast`, which averages over the effects. {sim.LEGEND}",
        sim.rounded(averages),
        *sim.accounting(named),
    ]
    quiet = table.loc[SET_1, "Miss in silence"].max()
    bias = table.loc[SET_1, "Their bias / SEE"].abs().max()
    checks = [
        Check("Set 1: fits that miss in silence", "at most 8%", f"{quiet:.1%}", quiet <= 0.08),
        *(
            Check(f"{', '.join(case)}: fits that warn", "at most 20%", f"{share:.0%}", share <= 0.2)
            for case, share in table["Warn"].drop(SET_1).items()
        ),
        sim.completion_check(named),
    ]
    if full:
        measured = (
            "no fit is silent"
            if np.isnan(bias)
            else f"{bias:.2f}, on at most {table.loc[SET_1, 'Silent fits'].max():.0f} fits"
        )
        checks.append(
            Check(
                "Set 1: bias of the silent fits, over their SEE", "at most 0.5 SEE", measured, not bias > 0.5
            )
        )
    return Section("A frailty that is not identified", parts, checks)
