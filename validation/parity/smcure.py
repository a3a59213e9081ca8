"""The Cox mixture model against smcure, run to convergence, and against exact values for the other links."""

from __future__ import annotations

from sm_cure import CureMixture, SeparationWarning
from validation.parity import data
from validation.parity.case import Case, Exact, RCall, prefixed, standard, within

E1684, STAGES = "TRT + SEX + AGE", "treated + female + dukesC + dukesD"


def call(outcome, latency, cure, slow=False):
    code = f"""
    f <- smcure({outcome} ~ {latency}, cureform = ~ {cure}, data = d, model = "ph", Var = FALSE,
                emmax = 5000, eps = 1e-16)
    y <- with(d, {outcome})
    at <- which(y[, 2] == 1)
    at <- at[!duplicated(y[at, 1])]
    list(incidence = setNames(f$b, f$bnm), latency = setNames(f$beta, f$betanm),
         survival = signif(sort(unname(f$s[at]), decreasing = TRUE), 9))
    """
    return RCall("smcure", code, slow)


def mapping(r):
    estimates = prefixed("incidence", r["incidence"]) | prefixed("latency", r["latency"])
    return {"estimates": estimates, "baseline": r.get("survival"), "log-likelihood": r.get("loglik")}


def converged(name, tables, outcome, latency, cure):
    return Case(
        f"smcure_{name}",
        tables,
        lambda d: CureMixture.from_formula(f"{outcome} ~ {latency}", d, cure=f"~ {cure}").fit(),
        call(outcome, latency, cure),
        mapping,
        within(1e-5, "estimates", "baseline"),
        read=lambda results: standard(results) | {"baseline": results.baseline["survival"]},
    )


def exact(link):
    return Case(
        f"exact_e1684_{link}",
        data.e1684,
        lambda d: CureMixture.from_formula(f"Surv(FAILTIME, FAILCENS) ~ {E1684}", d, link=link).fit(),
        Exact(),
        mapping,
        within(1e-5, "estimates", "log-likelihood"),
    )


RUNAWAY = ["incidence_Intercept", "incidence_dukesC"]


def finite_part(r):
    """Stages A-B and D have nobody cured. Only stage C's predictor, a sum of two runaways, has a limit."""
    found = mapping(r)["estimates"]
    stage_c = sum(found.pop(name) for name in RUNAWAY)
    del found["incidence_dukesD"]
    return {"estimates": found | {"stage C": stage_c}}


CASES = [
    converged("e1684", data.e1684, "Surv(FAILTIME, FAILCENS)", E1684, E1684),
    converged("bmt", data.bmt, "Surv(Time, Status)", "TRT", "TRT"),
    converged("rhdnase_first", data.rhdnase_first, "Surv(gap, infect)", "trt + fev", "trt + fev"),
    converged(
        "readmission_first_stable",
        data.readmission_first_stable,
        "Surv(time, event)",
        STAGES,
        "treated + female",
    ),
    converged(
        "colon",
        lambda: {"d": data.colon()["d"].dropna(axis=1)},  # smcure drops a row for a gap in any column
        "Surv(years, status)",
        "lev + lev5fu + node4",
        "lev + lev5fu + decades",
    ),
    Case(
        "smcure_readmission_separation",
        data.readmission_first,
        lambda d: CureMixture.from_formula(f"Surv(time, event) ~ {STAGES}", d).fit(),
        call("Surv(time, event)", STAGES, STAGES, slow=True),
        finite_part,
        within(1e-5, "estimates"),
        read=lambda results: {"estimates": {**results.params, "stage C": results.params[RUNAWAY].sum()}},
        warns=(SeparationWarning, RUNAWAY),
    ),
    *map(exact, ["logit", "probit", "cloglog"]),
]
