"""`Spline(scale="time")` against smcure's semiparametric AFT mixture: two estimators of the same coefficients."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import special

from sm_cure import CureMixture, Spline
from validation.parity import data
from validation.parity.case import Case, RCall, Tolerance, prefixed


def call(outcome, terms):
    # smcure 2.1 hands base R's `rank` to optim, where 2.0 has its own `smrank`. Masking the name gives 2.0's fits.
    code = f"""
    mended <- new.env(parent = asNamespace("smcure"))
    mended$rank <- smcure:::smrank
    for (name in c("em", "smcure")) mended[[name]] <- `environment<-`(get(name, mended), mended)
    fit <- function(...) mended$smcure({outcome} ~ {terms}, cureform = ~ {terms}, data = d, model = "aft", ...)
    f <- fit(Var = FALSE, emmax = 100, eps = 1e-10)
    boot <- fit(nboot = 50, eps = 1e-5)
    both <- function(b, beta) list(incidence = setNames(b, f$bnm), latency = setNames(beta, f$betanm)[-1])
    list(coef = both(f$b, f$beta), se = both(boot$b_sd, boot$beta_sd))
    """
    return RCall("smcure", code, slow=True)


def mapping(r):
    """Its latency intercept is not identified, and is left out."""
    estimates, errors = (
        prefixed("incidence", r[kind]["incidence"]) | prefixed("latency", r[kind]["latency"])
        for kind in ("coef", "se")
    )
    return {"estimates": estimates, "SEs": errors}


def case(name, tables, outcome, terms, knots, known_miss=""):
    """On the real data, `knots` is the number that has the lowest AIC."""
    return Case(
        f"smcure_aft_{name}",
        tables,
        lambda d: CureMixture.from_formula(f"{outcome} ~ {terms}", d, baseline=Spline(knots, "time")).fit(),
        call(outcome, terms),
        mapping,
        {"estimates": Tolerance(0.5, "SE")},
        known_miss=known_miss,
    )


def e1684_without_late_relapses():
    """Censors the relapses after five years."""
    d = data.e1684()["d"]
    return {"d": d.assign(FAILCENS=d.FAILCENS.where(d.FAILTIME < 5, 0))}


def followed_to_the_plateau():
    """Log-normal times for the uncured, nearly all of which end well within follow-up."""
    rng, size = np.random.default_rng(0), 300
    trt, x = rng.integers(0, 2, size), rng.standard_normal(size)
    time = np.exp(0.5 * trt - 0.3 * x + 0.6 * rng.standard_normal(size))
    time[rng.random(size) > special.expit(0.8 - 0.7 * trt + 0.4 * x)] = np.inf
    end = rng.uniform(2, 25, size)
    return {
        "d": pd.DataFrame({"time": np.minimum(time, end), "event": 1 * (time <= end), "trt": trt, "x": x})
    }


RELAPSE = "Surv(FAILTIME, FAILCENS)"
CASES = [
    case("bmt", data.bmt, "Surv(Time, Status)", "TRT", 1),
    case("simulated", followed_to_the_plateau, "Surv(time, event)", "trt + x", 1),
    case("e1684", data.e1684, RELAPSE, "TRT", 2, "smcure's cure fraction rests on the latest relapses."),
    case(
        "e1684_without_late_relapses",
        e1684_without_late_relapses,
        RELAPSE,
        "TRT",
        2,
        "The incidence agrees; the time ratio is not constant.",
    ),
]
