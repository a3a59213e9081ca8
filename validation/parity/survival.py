"""Against the packages that come with R: coxph, survfit, survreg and polr."""

from __future__ import annotations

import numpy as np

from sm_cure import CureMixture, CurePromotionTime
from sm_cure.r._scales import SURVREG, delta, from_survreg
from validation.parity import data
from validation.parity.case import Case, RCall, prefixed, standard, within

OUTCOME, TERMS = "Surv(years, status)", "lev + lev5fu + decades + node4"
COVARIANCES = {
    "": ({}, {}, ""),
    "weights": ({"weights": "w"}, {}, "weights = w, robust = FALSE,"),
    "robust": ({}, {"cov_type": "HC0"}, "robust = TRUE,"),
    "cluster": ({}, {"cov_type": "cluster", "cov_kwds": {"groups": "site"}}, "cluster = site,"),
}
"""The arguments of `from_formula`, of `fit`, and of the R function."""


def coxph(formula, arguments="", weights="1", curve=True):
    """With the full log-likelihood and, if `curve`, the Breslow hazard at covariates 0."""
    code = f"""
    f <- coxph({formula}, data = d, ties = "breslow", {arguments} control = coxph.control(eps = 1e-11))
    deaths <- tapply(f$y[, 2] * {weights}, f$y[, 1], sum)
    deaths <- deaths[deaths > 0]
    out <- list(coef = coef(f), se = sqrt(diag(vcov(f))),
                loglik = f$loglik[2] + sum(deaths * (log(deaths) - 1)))
    """
    code += (
        """
    s <- survfit(f, newdata = as.data.frame(as.list(0 * coef(f))), censor = FALSE)
    out <- c(out, list(cumhaz = signif(s$cumhaz, 9), cumhaz_se = signif(s$std.err, 9)))
    """
        if curve
        else ""
    )
    return RCall("survival", code + "out")


def cox_mapping(r, block="latency"):
    return {
        "estimates": prefixed(block, r["coef"]),
        "SEs": prefixed(block, r["se"]),
        "log-likelihood": r["loglik"],
        "baseline": r.get("cumhaz"),
        "baseline SEs": r.get("cumhaz_se"),
    }


def cox(variant):
    (options, covariance, arguments), formula = COVARIANCES[variant], f"{OUTCOME} ~ {TERMS}"
    curve = not covariance  # survfit's errors are model-based in the jumps, even after a robust fit

    def read(results):
        table = results.baseline
        return standard(results) | {"baseline": table["cumulative_hazard"], "baseline SEs": table["std_err"]}

    return Case(
        f"coxph_colon_{variant}".rstrip("_"),
        data.colon,
        lambda d: CureMixture.from_formula(formula, d, cure=False, **options).fit(**covariance),
        coxph(formula, arguments, "d$w" if options else "1", curve),
        cox_mapping,
        within(1e-6) | (within(1e-6, "baseline", "baseline SEs") if curve else {}),
        read,
    )


def promotion(name, tables, formula):
    """The intercept is the log of the Breslow hazard's total, and F is that hazard over its total."""

    def mapping(r):
        found, total = cox_mapping(r, "incidence"), r["cumhaz"][-1]
        found["estimates"]["incidence_Intercept"] = np.log(total)
        found["SEs"]["incidence_Intercept"] = r["cumhaz_se"][-1] / total
        return found | {"baseline": np.divide(r["cumhaz"], total)}

    return Case(
        f"coxph_{name}_promotion",
        tables,
        lambda d: CurePromotionTime.from_formula(formula, d).fit(),
        coxph(formula),
        mapping,
        within(1e-6, "estimates", "SEs", "log-likelihood", "baseline"),
        lambda results: standard(results) | {"baseline": results.baseline["F"]},
    )


def survreg(baseline, variant=""):
    options, covariance, arguments = COVARIANCES.get(variant, COVARIANCES[""])
    ours, theirs = OUTCOME, OUTCOME
    if variant == "interval":
        ours, theirs = "Interval(lower, upper)", 'Surv(lower, upper, type = "interval2")'
    code = f"""
    f <- survreg({theirs} ~ {TERMS}, data = d, dist = "{SURVREG[baseline]}", {arguments}
                 control = survreg.control(rel.tolerance = 1e-12))
    list(coef = c(coef(f), log_scale = log(f$scale))[seq_len(nrow(f$var))],
         vcov = f$var, loglik = f$loglik[2])
    """

    def fit(d):
        model = CureMixture.from_formula(f"{ours} ~ {TERMS}", d, cure=False, baseline=baseline, **options)
        return model.fit(**covariance)

    def mapping(r):
        estimates, errors = delta(lambda coef: from_survreg(coef, baseline), r["coef"], r["vcov"])
        return {"estimates": estimates, "SEs": errors, "log-likelihood": r["loglik"]}

    name = f"survreg_colon_{baseline}_{variant}".rstrip("_")
    return Case(name, data.colon, fit, RCall("survival", code), mapping, within(1e-6))


def polr_mapping(r):
    """With nothing missing the likelihood factors, into polr's and survreg's."""

    def translate(coef):
        found = prefixed("covariate_grade", {term: coef[term] for term in ("sex", "node4")})
        gap = np.log(coef["2|3"] - coef["1|2"])
        return found | {"covariate_grade_threshold": coef["1|2"], "covariate_grade_log_gap[2]": gap}

    estimates, errors = delta(translate, r["coef"], r["vcov"])
    return {"estimates": estimates, "SEs": errors, "log-likelihood": r["loglik"]}


POLR = """
f <- polr(grade ~ sex + node4, data = d, Hess = TRUE, control = list(reltol = 1e-15))
outcome <- survreg(Surv(years, status) ~ factor(differ), data = d)
list(coef = c(coef(f), f$zeta), vcov = vcov(f), loglik = as.numeric(logLik(f)) + outcome$loglik[2])
"""
CASES = [
    *map(cox, COVARIANCES),
    promotion("e1684", data.e1684, "Surv(FAILTIME, FAILCENS) ~ TRT + SEX + AGE"),
    promotion("colon", data.colon, f"{OUTCOME} ~ {TERMS}"),
    *map(survreg, SURVREG),
    *(survreg("weibull", variant) for variant in ("weights", "robust", "cluster", "interval")),
    Case(
        "polr_colon_covariate_model",
        data.colon_graded,
        lambda d: CureMixture.from_formula(
            f"{OUTCOME} ~ grade", d, cure=False, baseline="weibull", covariates=["grade ~ sex + node4"]
        ).fit(),
        RCall("MASS", POLR),
        polr_mapping,
        within(1e-5),
    ),
]
