"""Efron's rule, strata, delayed entry and start-stop rows: against coxph, cox.zph, penPHcure and exact values."""

from __future__ import annotations

import numpy as np
import pandas as pd

from sm_cure import CureMixture
from sm_cure.inference.proportionality import TRANSFORMS
from validation.parity import data
from validation.parity.case import Case, Exact, RCall, prefixed, standard, within

COLON = "lev + lev5fu + decades + node4"


def coxph(name, tables, formula, ties, cluster, **options):
    code = f"""
    f <- coxph({formula}, data = d, ties = "{ties}", model = TRUE, control = coxph.control(eps = 1e-11))
    list(coef = coef(f), se = sqrt(diag(vcov(f))), robust = sqrt(diag(vcov(update(f, cluster = {cluster})))),
         zph = sapply(c{TRANSFORMS}, function(g) unname(cox.zph(f, g)$table[, "chisq"])),
         schoenfeld = round(unname(residuals(f, "schoenfeld")), 9))
    """

    def read(results):
        robust = results.model.fit(cov_type="cluster", cov_kwds={"groups": cluster})
        return standard(results) | {
            "robust SEs": dict(robust.bse),
            "`cox.zph`": np.column_stack([results.ph_test(g)["statistic"] for g in TRANSFORMS]),
            "Schoenfeld residuals": results.residuals("schoenfeld"),
        }

    def mapping(r):
        return {
            "estimates": prefixed("latency", r["coef"]),
            "SEs": prefixed("latency", r["se"]),
            "robust SEs": prefixed("latency", r["robust"]),
            "`cox.zph`": r["zph"],
            "Schoenfeld residuals": r["schoenfeld"],
        }

    return Case(
        f"coxph_{name}",
        tables,
        lambda d: CureMixture.from_formula(formula, d, cure=False, ties=ties, **options).fit(),
        RCall("survival", code),
        mapping,
        within(1e-6, "estimates", "SEs", "robust SEs", "`cox.zph`", "Schoenfeld residuals"),
        read,
    )


def cox_mixture(name, tables, formula, cure, **options):
    """Against the maximum of a separately written likelihood, and its curves for some patients."""

    def mapping(r):
        estimates = prefixed("incidence", r["incidence"]) | prefixed("latency", r["latency"])
        return {
            "estimates": estimates,
            "SEs": dict(zip(estimates, r["se"])),
            "log-likelihood": r["loglik"],
            "predictions": r["survival"],
        }

    def read(results):
        stored = Exact().reference(f"exact_{name}", {}, "").value
        survival = results.predict(pd.DataFrame(stored["patients"]), which="survival", times=stored["times"])
        return standard(results) | {"predictions": survival}

    return Case(
        f"exact_{name}",
        tables,
        lambda d: CureMixture.from_formula(formula, d, cure=cure, **options).fit(),
        Exact(),
        mapping,
        within(1e-4, "estimates", "SEs", "log-likelihood", "predictions"),
        read,
    )


HEART = "Surv(start, stop, event) ~ age + surgery + transplant"
PENPHCURE = f"""
f <- penPHcure({HEART}, ~ age, data = d, ties = "breslow", tol = 1e-12, maxIterEM = 5000, print.details = FALSE)
stopifnot(f$converged == 1)
list(incidence = setNames(c(f$b), c("Intercept", "age")),
     latency = setNames(c(f$beta), c("age", "surgery", "transplant")))
"""
CASES = [
    coxph("colon_efron", data.colon_monthly, f"Surv(month, status) ~ {COLON}", "efron", "site"),
    coxph("colon_strata", data.colon, f"Surv(years, status) ~ {COLON} + strata(extent)", "breslow", "site"),
    coxph("colon_entry", data.colon, f"Surv(entry, years, status) ~ {COLON}", "breslow", "site"),
    coxph(
        "colon_efron_strata_entry",
        data.colon_monthly,
        f"Surv(entry_month, month, status) ~ {COLON} + strata(sex, obstruct)",
        "efron",
        "id",
    ),
    coxph("heart_start_stop", data.heart, HEART, "efron", "id", id="id"),
    coxph(
        "rhdnase_start_stop", data.rhdnase, "Surv(tstart, tstop, infect) ~ trt + fev", "efron", "id", id="id"
    ),
    Case(
        "penphcure_heart",
        data.heart,
        lambda d: CureMixture.from_formula(HEART, d, cure="~ age", id="id").fit(),
        RCall("penPHcure", PENPHCURE),
        lambda r: {"estimates": prefixed("incidence", r["incidence"]) | prefixed("latency", r["latency"])},
        within(1e-4, "estimates"),
    ),
    cox_mixture(
        "start_stop_mixture",
        data.changing_covariates,
        "Surv(tstart, tstop, status) ~ z1 + z2 + z3 + z4",
        "~ x1 + x2 + x3 + x4",
        id="id",
    ),
    cox_mixture(
        "colon_monthly_mixture",
        data.colon_monthly,
        "Surv(start, month, status) ~ lev5fu + node4",
        "~ lev5fu + node4",
        id="id",
    ),
    cox_mixture(
        "delayed_entry_mixture",
        data.truncated,
        "Surv(time, time2, event) ~ Z1 + Z2",
        "~ Z1 + Z2",
        cure_threshold=20,
    ),
]
