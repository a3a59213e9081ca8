"""Splines, life tables and parameter draws, on cuRe's registry of 15,564 colon cancers."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from sm_cure import CureMixture, CurePromotionTime, Spline
from validation.benchmarks.growth import megabytes
from validation.benchmarks.measure import Line, best, best_in_r, process_peak, race, seconds
from validation.benchmarks.peers import SAME, against_r, latency_part
from validation.parity import data
from validation.parity.case import prefixed

OUTCOME, TERMS = "Surv(FUyear, status)", ["female", "late", "age10"]
FORMULA = f"{OUTCOME} ~ {' + '.join(TERMS)}"
COEFFICIENTS = f"coef(f)[c{tuple(TERMS)}]"
FLAT = Spline([0.2, 0.6, 1.5, 3.7, 9.4], boundary=[0.04, 20.5], flat_tail=True)
"""Close to the knots that stpm2 chooses with df = 5."""


def _registry(small):
    d = data.registry()["d"]
    return d[::20] if small else d


def _rates():
    return data.danish_table().match(age="agedays / 365.241", sex="sex", date="dx", unit="years")


def _no_cure(d):
    return CureMixture.from_formula(
        FORMULA, d, cure=False, baseline=Spline(3), background_hazard="bhaz"
    ).fit()


def _mixture(d):
    options = {"cure": "~ female + age10", "baseline": Spline(3), "background_hazard": "bhaz"}
    return CureMixture.from_formula(f"{OUTCOME} ~ age10", d, **options).fit()


def _flat(d):
    return CurePromotionTime.from_formula(FORMULA, d, baseline=FLAT, background_hazard="bhaz").fit()


def stpm2(small):
    d = _registry(small)
    knots = f"knots = log(c{FLAT.knots}), Boundary.knots = log(c{FLAT.boundary})"
    return [
        *against_r(
            "Hazard spline with three knots, no cure",
            lambda: _no_cure(d),
            "rstpm2",
            f"f <- stpm2({FORMULA}, data = d, df = 4, bhazard = d$bhaz)",
            COEFFICIENTS,
            latency_part,
            10,
            d=d,
        ),
        *against_r(
            "Flat-tail spline with five knots",
            lambda: _flat(d),
            "rstpm2",
            f"""f <- stpm2({FORMULA}, data = d, bhazard = d$bhaz,
                           smooth.formula = ~ nsx(log(FUyear), {knots}, cure = TRUE))""",
            COEFFICIENTS,
            lambda r: prefixed("incidence", r),
            10,
            d=d,
        ),
    ]


SPLINE_IN_R = f"f <- flexsurvspline({FORMULA}, data = d, k = 3, bhazard = bhaz)"


def flexsurvspline(small):
    d, work = _registry(small), "The same hazard spline, no cure"
    return against_r(work, lambda: _no_cure(d), "flexsurv", SPLINE_IN_R, COEFFICIENTS, latency_part, 30, d=d)


def cure_mixture(small):
    """cuRe's default, Nelder-Mead, stops short of the maximum. BFGS is its quickest way there."""
    d = _registry(small)
    call = f"""f <- GenFlexCureModel({OUTCOME} ~ age10, data = d, df = 4, cr.formula = ~ female + age10,
                                     bhazard = "bhaz", method = "BFGS")"""
    return against_r(
        "Spline mixture with three knots; the peer by BFGS",
        lambda: _mixture(d),
        "cuRe",
        call,
        'list(cured = as.list(f$coefs), latency = f$coefs.spline["age10"])',
        lambda r: (
            {name: -value for name, value in prefixed("incidence", r["cured"]).items()}
            | latency_part(r["latency"])
        ),
        50,
        d=d,
    )


def standsurv(small):
    d, rates = _registry(small), _rates()
    call = """s <- standsurv(f, newdata = d, type = "rmst", t = 15, se = TRUE, trans = "none", ratetable = table,
                             rmap = list(age = agedays, sex = sex, year = dx), scale.ratetable = 365.241)"""
    setup = f"d$dx <- as.Date(d$dx); table <- cuRe::survexp.dk; {SPLINE_IN_R}"
    theirs, (value, error), label = best_in_r("flexsurv", call, "c(s$at1, s$at1_se)", setup, d=d)
    fit = _no_cure(d)

    def standardize():  # a copy has nothing cached
        copy = type(fit)(fit.model, fit.internals.state)
        return copy.standardize(d, "all_cause_rmst", [15], background_hazard=rates).summary_frame().iloc[0]

    ours, found = best(standardize)
    gap, ratio = abs(found["estimate"] - value) / found["std_err"], found["std_err"] / error
    answers = (
        f"within {gap:.2g} SE, and the SEs within {abs(ratio - 1):.2%}",
        gap <= SAME and abs(ratio - 1) < 0.01,
    )
    return [race("Standardised all-cause RMST to 15 years, with its SE", ours, label, theirs, 30, answers)]


def parameter_draws(small):
    d, times, lines = _registry(small), np.linspace(0.2, 20, 100), []
    for name, model in {"no cure": _no_cure, "flat tail": _flat, "spline mixture": _mixture}.items():
        fitting, fit = best(lambda model=model: model(d))
        spent, curves = best(
            lambda fit=fit: fit.predict(d[:1], "survival", times, params=fit.sample_params(1000, seed=0))
        )
        gap = np.max(abs(curves.std().values / fit.get_prediction(d[:1], "survival", times).se.values - 1))
        figures = seconds(spent), "The fit", seconds(fitting), "under 5 fits", f"{spent / fitting:.2f} fits"
        answers = f"their SD is within {gap:.0%} of the SE", gap < 0.1
        lines.append(
            Line(f"1,000 draws of a curve at 100 times, {name}", *figures, spent < 5 * fitting, *answers)
        )
    return lines


def million_lifetimes(small):
    """The registry's patients over and over, each with an age of their own."""
    d, rates, size = _registry(small), _rates(), 20_000 if small else 1_000_000
    fit, rng = _mixture(d), np.random.default_rng(0)
    new = d[["female", "age10", "sex", "agedays", "dx"]].iloc[np.arange(size) % len(d)].reset_index(drop=True)
    new["agedays"] += rng.uniform(0, 365, size)
    calls = {
        "each one's all-cause survival at five times": ("predict", "all_cause_survival", [1, 2, 5, 10, 20]),
        "each one's all-cause RMST": ("predict", "all_cause_rmst", [15]),
        "their standardised all-cause RMST, with its SE": ("standardize", "all_cause_rmst", [15]),
    }
    lines, found = [], []
    for work, (method, *question) in calls.items():
        spent, value = best(lambda m=method, q=question: getattr(fit, m)(new, *q, background_hazard=rates))
        found.append(
            value.summary_frame()["estimate"].iloc[0] if method == "standardize" else value.values.mean()
        )
        peak = process_peak()
        figures = f"{megabytes(peak)}, {seconds(spent)}", "", "", "under 1 GB", megabytes(peak)
        lines.append(Line(f"{size:,} patients: {work}", *figures, peak < 1e9))
    gap = abs(found[-1] - found[-2])
    return [*lines[:-1], replace(lines[-1], answers=f"within {gap:.1g} of the rows' mean", sound=gap < 1e-5)]


ALL = [stpm2, flexsurvspline, cure_mixture, standsurv, parameter_draws, million_lifetimes]
