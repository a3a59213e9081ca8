"""Ordinary calls whose integrals or searches are the largest: each must end soon, in little memory."""

from __future__ import annotations

import numpy as np

from sm_cure import (
    Covariate,
    CureJoint,
    CureLatentClass,
    CureMixture,
    CurePromotionTime,
    Piecewise,
    datasets,
    simulate,
)
from validation.benchmarks.measure import Line, best, process_peak, seconds
from validation.parity import data

MOST_SECONDS = 20
REASONS = {"ConvergenceWarning", "SeparationWarning"}


def _ends_soon(work, model):
    spent, results = best(model.fit)
    reasons = REASONS.intersection(category for category, _ in results.notes)
    answers = "converged" if results.converged else ", ".join(sorted(reasons)) or "stopped without a reason"
    peak = process_peak()
    measured, met = f"{seconds(spent)}, {peak / 1e6:,.0f} MB", spent <= MOST_SECONDS and peak < 1e9
    target = f"within {MOST_SECONDS} s and 1 GB"
    return [Line(work, measured, "", "", target, measured, met, answers, bool(results.converged or reasons))]


def _rhdnase(small, terms, cure=None):
    gaps = datasets.load_rhdnase(gaps=True)
    options = {} if cure is None else {"cure": f"~ trt + fev + {cure}"}
    model = CureMixture.from_formula(
        f"Surv(gap, infect) ~ trt + fev + {terms}",
        gaps[gaps["inst"] <= 10] if small else gaps,
        baseline="weibull",
        **options,
    )
    where = "in both parts" if cure is None else f"and `{cure}` in the incidence"
    return _ends_soon(f"rhDNase, Weibull, `{terms}` {where}", model)


def rhdnase_patients(small):
    return _rhdnase(small, "(1 | id)")


def rhdnase_nested(small):
    return _rhdnase(small, "(1 | inst) + (1 | id)")


def rhdnase_ar1(small):
    return _rhdnase(small, "ar1(enum | id)", "(1 | id)")


def pbc_gaps(small):
    logged = {
        "chol": "age + np.log(bili)",
        "copper": "np.log(bili) + np.log(chol)",
        "trig": "np.log(bili) + np.log(chol)",
        "protime": "np.log(bili)",
        "ast": "np.log(bili)",
    }
    signs = ["ascites", "hepato", "spiders"]
    chain = ["trt ~ 1", *(f"{name} ~ np.log(bili)" for name in signs), "stage ~ age"]
    chain += ["platelet ~ age + np.log(bili)"]
    chain += [Covariate(f"{name} ~ {right}", "lognormal") for name, right in logged.items()]
    terms = [
        "age",
        "np.log(bili)",
        "platelet",
        "C(stage)",
        "trt",
        *signs,
        *(f"np.log({name})" for name in logged),
    ]
    pbc = data._owned("pbc", "survival")
    model = CurePromotionTime.from_formula(
        f"Surv(time, status == 2) ~ {' + '.join(terms)}", pbc.iloc[:320] if small else pbc, covariates=chain
    )
    return _ends_soon("pbc, 11 incomplete columns", model)


def joint_trajectory(small):
    visits = datasets.load_pbcseq()
    visits = visits[visits["id"] <= 80] if small else visits
    visits = visits.assign(
        t=visits["day"] / 365.25, years=visits["futime"] / 365.25, y=np.log(visits["bili"])
    )
    model = CureJoint.from_formula(
        "Surv(years, status == 2) ~ trt + age",
        visits.drop_duplicates("id")[["id", "years", "status", "trt", "age"]],
        longitudinal="y ~ t + (1 + t | id)",
        visits=visits[["id", "t", "y"]],
        time="t",
        association="trajectory",
    )
    return _ends_soon("pbcseq, joint model with a trajectory", model)


def prostate_classes(small):
    model = CureLatentClass.from_formula(
        "Surv(time, event) ~ log_psa + g7 + g8h + cstage + year",
        simulate.prostate(300 if small else 1235, seed=2009),
        n_classes=3,
        baseline=Piecewise(5),
    )
    return _ends_soon("Prostate design, three latent classes", model)


ALL = [rhdnase_patients, rhdnase_nested, rhdnase_ar1, pbc_gaps, joint_trajectory, prostate_classes]
