"""Parametric mixture and promotion-time models against flexsurvcure: estimates, errors and predictions."""

from __future__ import annotations

from functools import partial

import numpy as np
import pandas as pd
from scipy import special

from sm_cure import CureMixture, CurePromotionTime
from sm_cure.r._scales import FLEXSURV, FLEXSURV_LINKS, delta, from_flexsurvcure
from validation.parity import data
from validation.parity.case import Case, RCall, standard, within

TIMES = [0.5, 1, 2, 5, 7]

# Each form of data: the left side for sm_cure and for R, and any further argument with its column.
COLON = {
    "": ("Surv(years, status)", "Surv(years, status)", None),
    "entry": ("Surv(entry, years, status)", "Surv(entry, years, status)", None),
    "interval": ("Interval(lower, upper)", 'Surv(lower, upper, type = "interval2")', None),
    "background": (
        "Surv(years, status)",
        "Surv(years, status)",
        ("background_hazard", "bhazard", "background"),
    ),
    "weights": ("Surv(years, status)", "Surv(years, status)", ("weights", "weights", "w")),
}
BC = {
    "": ("Surv(recyrs, censrec)", "Surv(recyrs, censrec)", None),
    "lefttrunc": ("Surv(entry, recyrs, censrec)", "Surv(entry, recyrs, censrec)", None),
    "interval": ("Interval(left, right)", 'Surv(left, right, type = "interval2")', None),
    "bhazard": ("Surv(recyrs, censrec)", "Surv(recyrs, censrec)", ("background_hazard", "bhazard", "bhaz")),
    "weights": ("Surv(recyrs, censrec)", "Surv(recyrs, censrec)", ("weights", "weights", "w")),
}


def as_promotion_time(coef, link, groups):
    """With one cure rate per group, a non-mixture model is the promotion-time model whatever its link."""
    inverse = {"logit": special.expit, "probit": special.ndtr}[link]
    first, *others = np.log(-np.log(inverse(coef["theta"] + np.array([0, *(coef[g] for g in groups)]))))
    return coef | {"theta": first} | {group: value - first for group, value in zip(groups, others)}


def case(source, model, baseline, link, latency=False, form=""):
    """The covariates are the dummies of one three-level factor, in the latency too if `latency`."""
    forms, groups = (COLON, ["lev", "lev5fu"]) if source == "colon" else (BC, ["medium", "poor"])
    (ours, theirs, extra), terms, family = forms[form], " + ".join(groups), FLEXSURV[baseline]
    inits = [0.4, *family.start, *[0] * (4 if latency else 2)]
    arguments = f"anc = list({family.location} = ~ {terms}), " if latency else ""
    arguments += f"{extra[1]} = {extra[2]}, " if extra else ""
    # ndeps also sets the steps of its numerical Hessian. Its SEs are steadiest from 2e-4 to 3e-4; at 1e-6,
    # rounding error moves them by 1% or more.
    code = f"""
    f <- flexsurvcure({theirs} ~ {terms}, data = d, dist = "{family.dist}",
                      link = "{FLEXSURV_LINKS[link][0]}", mixture = {str(model == "mixture").upper()},
                      {arguments}inits = c{tuple(inits)},
                      control = list(reltol = 1e-15, maxit = 2000, ndeps = rep(2e-4, {len(inits)})))
    stopifnot(f$opt$convergence == 0)
    new <- data.frame({groups[0]} = c(0, 1, 0), {groups[1]} = c(0, 0, 1))
    curves <- function(type)
      t(sapply(summary(f, new, type = type, t = c{tuple(TIMES)}, ci = FALSE), `[[`, "est"))
    list(coef = f$res.t[, "est"], vcov = signif(f$cov, 9), loglik = f$loglik,
         survival = signif(curves("survival"), 9), hazard = signif(curves("hazard"), 9))
    """

    def fit(d):
        options = {"baseline": baseline, "latency": f"~ {terms}" if latency else "~ 1"}
        options |= {extra[0]: extra[2]} if extra else {}
        if model == "mixture":
            return CureMixture.from_formula(f"{ours} ~ {terms}", d, link=link, **options).fit()
        return CurePromotionTime.from_formula(f"{ours} ~ {terms}", d, **options).fit()

    def translate(coef):
        if model == "mixture" or link == "cloglog":
            return from_flexsurvcure(coef, baseline, link)
        return from_flexsurvcure(as_promotion_time(coef, link, groups), baseline, "cloglog")

    def mapping(r):
        estimates, errors = delta(translate, r["coef"], r["vcov"])
        predictions = [r["survival"], r["hazard"]]
        return {
            "estimates": estimates,
            "SEs": errors,
            "log-likelihood": r["loglik"],
            "predictions": predictions,
        }

    def read(results):
        new = pd.DataFrame(np.eye(3)[:, 1:], columns=groups)
        curves = [results.predict(new, which, TIMES) for which in ("survival", "hazard")]
        return standard(results) | {"predictions": curves}

    return Case(
        "_".join(
            filter(
                None, ["flexsurvcure", source, model, baseline, link, ("latency" if latency else ""), form]
            )
        ),
        data.colon if source == "colon" else partial(data.bc, form),
        fit,
        RCall("flexsurvcure", code),
        mapping,
        within(1e-4, "estimates", "SEs", "log-likelihood", "predictions"),
        read,
    )


MODELS, BOTH = ("mixture", "promotion"), (False, True)
ON_BC = ["weibull_aft", "weibull", "lognormal", "loglogistic", "gamma", "gompertz"]
CASES = [
    *(case("colon", "mixture", baseline, "logit", True) for baseline in FLEXSURV),
    *(case("colon", "mixture", "weibull", link, True) for link in ("probit", "cloglog")),
    *(case("colon", "promotion", baseline, "cloglog", True) for baseline in FLEXSURV),
    *(case("colon", "mixture", "weibull", "logit", True, form) for form in COLON if form),
    *(case("colon", "promotion", "weibull", "cloglog", True, form) for form in COLON if form),
    *(
        case("bc", model, baseline, "logit", latency)
        for model in MODELS
        for baseline in ON_BC
        for latency in BOTH
        # Without latency terms, these two mixtures have no reliable flexsurvcure fit to compare with.
        if model == "promotion" or latency or baseline not in ("lognormal", "loglogistic")
    ),
    *(
        case("bc", model, "weibull_aft", link, latency)
        for model in MODELS
        for link in ("probit", "cloglog")
        for latency in BOTH
    ),
    *(case("bc", model, "weibull_aft", "logit", False, form) for model in MODELS for form in BC if form),
]
