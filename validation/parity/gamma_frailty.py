"""Gamma frailty, with nobody cured: against frailtyEM, parfm, frailtypack and coxph."""

from __future__ import annotations

from sm_cure import CureMixture
from validation.parity import data
from validation.parity.case import Case, RCall, prefixed, within
from validation.parity.frailty import READMISSION, RHDNASE, weibull

VARIANCE = "latency_id_gamma_variance"
FULL = """
deaths <- table(y[y[, ncol(y)] == 1, ncol(y) - 1])
out$loglik <- out$loglik + sum(deaths * (log(deaths) - 1))
out
"""
"""Adds the terms of the Breslow jumps to a log-likelihood on the partial likelihood's scale."""


def fit(formula, **options):
    return lambda d: CureMixture.from_formula(f"{formula} + frailty(id)", d, cure=False, **options).fit()


def mapping(r):
    found = {
        "estimates": prefixed("latency", r["coef"]) | {VARIANCE: r["variance"]},
        "log-likelihood": r["loglik"],
    }
    if "se" in r:
        found["SEs"] = prefixed("latency", r["se"]) | {VARIANCE: r["variance_se"]}
    if "shape" in r:
        found["estimates"] |= weibull(r["shape"], r["scale"])
    return found


def frailtyem(name, tables, formula, **options):
    code = f"""
    control <- emfrail_control(ca_test = FALSE, lik_ci = FALSE, nlm_control = list(stepmax = 1, gradtol = 1e-8))
    control$em_control$eps <- 1e-10
    f <- emfrail({formula} + cluster(id), data = d, control = control)
    y <- with(d, {formula.split("~")[0]}); variance <- exp(-f$logtheta)
    out <- list(coef = coef(f), se = setNames(sqrt(diag(f$var_adj))[seq_along(coef(f))], names(coef(f))),
                variance = variance, variance_se = variance * sqrt(c(f$var_logtheta)), loglik = f$loglik[2])
    """
    call = RCall("frailtyEM", code + FULL)
    return Case(f"frailtyem_{name}", tables, fit(formula, **options), call, mapping, within(1e-3))


def parfm(name, tables, formula):
    code = f"""
    f <- parfm({formula}, cluster = "id", dist = "weibull", frailty = "gamma", data = d)
    b <- f[, "ESTIMATE"]; se <- f[, "SE"]
    list(coef = b[-(1:3)], se = se[-(1:3)], variance = b[["theta"]], variance_se = se[["theta"]],
         shape = b[["rho"]], scale = b[["lambda"]]^(-1 / b[["rho"]]), loglik = attr(f, "loglik"))
    """
    call = RCall("parfm", code, slow=True)
    return Case(f"parfm_{name}", tables, fit(formula, baseline="weibull"), call, mapping, within(1e-3))


def frailtypack(name, tables, formula, arguments="", **options):
    """It optimises the square root of the variance, which is its third parameter."""
    code = f"""
    f <- frailtyPenal({formula} + cluster(id), data = d, hazard = "Weibull", {arguments}
                      LIMparam = 1e-7, LIMlogl = 1e-7, LIMderiv = 1e-7, print.times = FALSE)
    stopifnot(f$istop == 1)
    list(coef = f$coef, se = setNames(sqrt(diag(f$varH)), names(f$coef)), shape = f$shape.weib[1],
         scale = f$scale.weib[1], variance = f$theta, variance_se = 2 * sqrt(f$theta * f$varHtotal[3, 3]),
         loglik = f$logLik)
    """
    ours, call = fit(formula, baseline="weibull", **options), RCall("frailtypack", code)
    return Case(f"frailtypack_{name}_gamma", tables, ours, call, mapping, within(1e-3))


COXPH = f"""
f <- coxph({RHDNASE} + frailty(id, eps = 1e-10), data = d, ties = "efron",
           control = coxph.control(eps = 1e-11, iter.max = 500, outer.max = 100))
list(coef = coef(f), variance = f$history[[1]]$theta, loglik = f$history[[1]]$c.loglik - sum(d$infect))
"""
CALENDAR = READMISSION.replace("Surv(time,", "Surv(start, stop,")
CASES = [
    frailtyem("cgd", data.cgd, "Surv(tstart, tstop, status) ~ treat + age", id="id"),
    frailtyem("kidney", data.kidney, "Surv(time, status) ~ age + female"),
    frailtyem("readmission", data.readmission, "Surv(time, event) ~ treated + female + dukesC + dukesD"),
    parfm("kidney", data.kidney, "Surv(months, status) ~ decades + female"),
    parfm("readmission", data.readmission_years, "Surv(years, event) ~ treated + female"),
    frailtypack("readmission", data.readmission_years, READMISSION.replace("(time,", "(years,")),
    frailtypack("readmission_start_stop", data.readmission_years, CALENDAR, "recurrentAG = TRUE,", id="id"),
    frailtypack("rhdnase", data.rhdnase, RHDNASE, "init.hazard.weib = c(1, 120), init.B = c(-0.3, -0.02),"),
    Case(
        "coxph_rhdnase_gamma_efron",
        data.rhdnase,
        fit(RHDNASE, ties="efron"),
        RCall("survival", COXPH),
        mapping,
        within(1e-3, "estimates", "log-likelihood"),
    ),
]
