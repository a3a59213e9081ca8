"""Shared frailties, with nobody cured: against frailtypack, coxme, glmer and exact values."""

from __future__ import annotations

import numpy as np

from sm_cure import CureMixture, Piecewise
from sm_cure.r._scales import delta
from validation.parity import data
from validation.parity.case import Case, Exact, RCall, Tolerance, prefixed, within

READMISSION = "Surv(time, event) ~ treated + female + dukesC + dukesD + charlson12 + charlson3"
RHDNASE = "Surv(gap, infect) ~ trt + fev"
VARIANCE = "latency_id_Intercept_variance"


def frailty_penal(formula, start=""):
    return f"""
    f <- frailtyPenal({formula} + cluster(id), data = d, hazard = "Weibull", RandDist = "LogN", nb.gh = 32,
                      {start} LIMparam = 1e-7, LIMlogl = 1e-7, LIMderiv = 1e-7, print.times = FALSE)
    stopifnot(f$istop == 1)
    list(coef = f$coef, se = setNames(sqrt(diag(f$varH)), names(f$coef)), shape = f$shape.weib[1],
         scale = f$scale.weib[1], variance = f$sigma2, loglik = f$logLik)
    """


def weibull(shape, scale):
    """From H = (t / scale)**shape."""
    return {"baseline_log_shape": np.log(shape), "latency_Intercept": -shape * np.log(scale)}


def penal_mapping(r):
    estimates = prefixed("latency", r["coef"]) | weibull(r["shape"], r["scale"]) | {VARIANCE: r["variance"]}
    return {"estimates": estimates, "SEs": prefixed("latency", r["se"]), "log-likelihood": r["loglik"]}


def frailtypack(name, tables, formula, start=""):
    def fit(d):
        return CureMixture.from_formula(f"{formula} + (1 | id)", d, cure=False, baseline="weibull").fit()

    call = RCall("frailtypack", frailty_penal(formula, start))
    return [
        Case(f"frailtypack_{name}", tables, fit, call, penal_mapping, within(5e-3)),
        Case(f"exact_{name}_frailty", tables, fit, Exact(), penal_mapping, within(5e-4)),
    ]


def coxme_call(formula):
    return f"""
    f <- coxme({formula}, data = d, ties = "breslow")
    list(coef = fixef(f), se = setNames(sqrt(diag(vcov(f))), names(fixef(f))),
         variances = sapply(VarCorr(f), unname))
    """


def coxme_mapping(r):
    return {"estimates": prefixed("latency", r["coef"]), "SEs": prefixed("latency", r["se"])}


def coxme(name, tables, formula, slow=False, known_miss="", method="ml"):
    return Case(
        f"coxme_{name}",
        tables,
        lambda d: CureMixture.from_formula(formula, d, cure=False).fit(method=method),
        RCall("coxme", coxme_call(formula), slow),
        coxme_mapping,
        {"estimates": Tolerance(1 / 3, "SE")},
        known_miss=known_miss,
    )


LAPLACE = "coxme's Laplace approximation is poor on these data."
# The same model with no approximation: EM on a dense grid of frailties, with coxph as the M-step.
EXACT_EM = """
u <- seq(-10, 10, by = 0.2); id <- as.integer(factor(d$id)); events <- rowsum(d$infect, id)[, 1]
x <- as.matrix(d[c("trt", "fev")]); y <- Surv(d$gap, d$infect); times <- sort(unique(d$gap[d$infect == 1]))
at_risk <- outer(d$gap, times, ">="); deaths <- colSums(outer(d$gap, times, "==") * d$infect)
variance <- 1; beta <- c(0, 0); frailty <- rep(1, max(id))
for (step in 1:5000) {
  beta <- coxph.fit(x, y, NULL, log(frailty[id]), beta, coxph.control(), NULL, "breslow", NULL, FALSE)$coef
  risk <- exp(drop(x %*% beta)); jumps <- deaths / drop(crossprod(at_risk, risk * frailty[id]))
  total <- rowsum(risk * drop(at_risk %*% jumps), id)[, 1]
  prior <- dnorm(u, 0, sqrt(variance), log = TRUE) + log(0.2)
  joint <- exp(cbind(events, -total, 1) %*% rbind(u, exp(u), prior)); mass <- rowSums(joint)
  frailty <- drop(joint %*% exp(u)) / mass
  before <- variance; variance <- mean(joint %*% u^2 / mass)
  if (abs(variance - before) < 1e-9) break
}
stopifnot(step < 5000)
list(coef = beta, variance = variance,
     loglik = sum(log(mass)) + sum(deaths * log(jumps)) + sum(d$infect * log(risk)))
"""

# Split at the cuts, a piecewise-exponential frailty model is a Poisson mixed model. With nAGQ > 1, glmer's
# log-likelihood is relative to the saturated model's.
GLMER = """
s <- survSplit(Surv(gap, infect) ~ trt + fev + id, d, cut = c(30, 60, 120), episode = "piece", start = "from")
s <- transform(s, piece = factor(piece), exposure = gap - from, lung = (fev - 60) / 25)
f <- glmer(infect ~ 0 + piece + trt + lung + offset(log(exposure)) + (1 | id), s, poisson, nAGQ = 25,
           control = glmerControl("bobyqa", tolPwrss = 1e-12, optCtrl = list(rhoend = 1e-9)))
list(coef = fixef(f), vcov = as.matrix(vcov(f)), variance = as.numeric(VarCorr(f)$id),
     loglik = as.numeric(logLik(f)) + sum(dpois(s$infect, s$infect, log = TRUE) - s$infect * log(s$exposure)))
"""


def glmer_mapping(r):
    def translate(coef):
        hazards = {
            f"baseline_log_hazard_{j}": coef[f"piece{j}"] - coef["lung"] * 60 / 25 for j in range(1, 5)
        }
        return hazards | {"latency_trt": coef["trt"], "latency_fev": coef["lung"] / 25}

    estimates, errors = delta(translate, r["coef"], r["vcov"])
    return {"estimates": estimates | {VARIANCE: r["variance"]}, "SEs": errors, "log-likelihood": r["loglik"]}


CASES = [
    *frailtypack("readmission", data.readmission, READMISSION),
    *frailtypack(
        "rhdnase",
        data.rhdnase,
        RHDNASE,
        "init.hazard.weib = c(1, 120), init.B = c(-0.3, -0.02), init.Theta = 1,",
    ),
    coxme("readmission", data.readmission, f"{READMISSION} + (1 | id)"),
    coxme("rhdnase", data.rhdnase, f"{RHDNASE} + (1 | id)", known_miss=LAPLACE),
    coxme(
        "rhdnase_nested", data.rhdnase, f"{RHDNASE} + (1 | inst) + (1 | id)", slow=True, known_miss=LAPLACE
    ),
    coxme("readmission_reml", data.readmission, f"{READMISSION} + (1 | id)", method="reml"),
    coxme("rhdnase_reml", data.rhdnase, f"{RHDNASE} + (1 | id)", method="reml"),
    coxme(
        "rhdnase_nested_reml", data.rhdnase, f"{RHDNASE} + (1 | inst) + (1 | id)", slow=True, method="reml"
    ),
    Case(
        "em_rhdnase_cox_frailty",
        data.rhdnase,
        lambda d: CureMixture.from_formula(f"{RHDNASE} + (1 | id)", d, cure=False).fit(),
        RCall("survival", EXACT_EM),
        lambda r: {
            "estimates": prefixed("latency", r["coef"]) | {VARIANCE: r["variance"]},
            "log-likelihood": r["loglik"],
        },
        within(5e-4, "estimates", "log-likelihood"),
    ),
    Case(
        "glmer_rhdnase_piecewise",
        data.rhdnase,
        lambda d: CureMixture.from_formula(
            f"{RHDNASE} + (1 | id)", d, cure=False, baseline=Piecewise([30, 60, 120])
        ).fit(),
        RCall("lme4", GLMER),
        glmer_mapping,
        within(5e-4),
    ),
]
