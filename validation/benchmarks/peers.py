"""sm_cure and a peer, on the same data."""

from __future__ import annotations

from dataclasses import replace
from importlib import metadata

import numpy as np
from statsmodels.duration.hazard_regression import PHReg

from sm_cure import CureMixture
from sm_cure.r._scales import from_flexsurvcure
from validation.benchmarks import workloads
from validation.benchmarks.measure import Line, agreement, best, best_in_r, race, times
from validation.benchmarks.workloads import COLUMNS, FORMULA, TERMS, mixture_data
from validation.parity import data, frailty, joint
from validation.parity.case import prefixed
from validation.report import Unavailable

SAME, APPROXIMATE = 0.1, 1 / 3
"""The largest difference, in standard errors, when the peer has the same likelihood or an approximation."""


def against_r(work, fit, package, call, values, mapping, target, bound=SAME, setup="", **tables):
    theirs, found, label = best_in_r(package, call, values, setup, **tables)
    ours, results = best(fit)
    return [race(work, ours, label, theirs, target, agreement(results, mapping(found), bound))]


def both_parts(r):
    return prefixed("incidence", r["incidence"]) | prefixed("latency", r["latency"])


def latency_part(r):
    return prefixed("latency", r)


def against_smcure(work, formula, d, arguments):
    terms = formula.split("~")[1]
    return against_r(
        work,
        lambda: CureMixture.from_formula(formula, d).fit(),
        "smcure",
        f'set.seed(1); f <- smcure({formula}, ~ {terms}, data = d, model = "ph", {arguments})',
        "list(incidence = setNames(f$b, f$bnm), latency = setNames(f$beta, f$betanm))",
        both_parts,
        500,
        d=d,
    )


def smcure_bootstrap(small):
    formula, replicates = "Surv(FAILTIME, FAILCENS) ~ TRT + SEX + AGE", 4 if small else 100
    work = f"Cox mixture, e1684; the peer's SEs from {replicates} bootstrap replicates"
    return against_smcure(work, formula, data.e1684()["d"], f"nboot = {replicates}")


def smcure(small):
    n = 500 if small else 10_000
    return against_smcure(
        f"Cox mixture, {n:,} rows; the peer without SEs", FORMULA, mixture_data(n), "Var = FALSE"
    )


INTSURV_TO_THE_END = """
x <- as.matrix(d[columns]); s <- apply(x, 2, function(v) sqrt(mean((v - mean(v))^2))); x <- sweep(x, 2, s, "/")
f <- intsurv:::rcpp_coxph_cure(d$time, d$event, x, x, cox_start = 0, cure_start = 0,
  cox_offset = 0 * d$time, cure_offset = 0 * d$time, em_rel_tol = 1e-8, cox_mstep_rel_tol = 1e-8,
  cure_mstep_rel_tol = 1e-8)
f$cure_coef <- f$cure_coef / c(1, s); f$surv_coef <- f$surv_coef / s
"""


def intsurv(small):
    n = 2000 if small else 100_000
    call = f"f <- cox_cure(~ {TERMS}, ~ {TERMS}, time = time, event = event, data = d"
    values = """list(incidence = setNames(f$cure_coef, c("Intercept", columns)),
                     latency = setNames(f$surv_coef, columns))"""
    tables = {"columns": COLUMNS, "d": mixture_data(n)}
    theirs, found, label = best_in_r("intsurv", f"{call})", values, **tables)
    ours, results = best(workloads.cox(n))
    found = both_parts(found)
    work = f"Cox mixture, {n:,} rows; the peer in C++, without SEs"
    line = race(work, ours, label, theirs, 40, agreement(results, found, SAME))
    converged, _ = agreement(
        results, both_parts(best_in_r("intsurv", INTSURV_TO_THE_END, values, **tables)[1]), SAME
    )
    note = (
        "intsurv stops short, for two reasons. Each EM step restarts the latency from coefficients on the user's "
        "scale, though it works on standardised columns, and `surv_max_iter` ends the way back. And `cox_cure` does "
        "not pass `em_rel_tol` on. With standardised columns, and that tolerance given to its compiled routine, "
        f"the two {converged}."
    )
    return [replace(line, note=note)]


def flexsurvcure(small):
    n = 500 if small else 10_000
    # Without inits its search for starting values runs out of memory.
    return against_r(
        f"Weibull mixture, {n:,} rows",
        workloads.weibull(n),
        "flexsurvcure",
        f"""f <- flexsurvcure({FORMULA}, data = d, dist = "weibullPH", anc = list(scale = ~ {TERMS}),
                              inits = c(0.4, 1, 1, numeric(10)))""",
        'f$res.t[, "est"]',
        lambda coef: from_flexsurvcure(coef, "weibull", "logit"),
        100,
        d=mixture_data(n),
    )


def lifelines(small):
    try:
        from autograd import numpy as anp
        from autograd.scipy.special import expit
        from lifelines.fitters import ParametricRegressionFitter
    except ImportError as reason:
        raise Unavailable(f"{reason}; pip install lifelines.") from None

    class WeibullMixture(ParametricRegressionFitter):
        _fitted_parameter_names = ["incidence", "latency", "baseline"]

        def _cumulative_hazard(self, params, time, designs):
            uncured, rate, shape = (
                anp.dot(designs[name], params[name]) for name in self._fitted_parameter_names
            )
            return -anp.log1p(expit(uncured) * anp.expm1(-anp.exp(rate + anp.exp(shape) * anp.log(time))))

    n = 2000 if small else 100_000
    d, regressors = mixture_data(n), {"incidence": TERMS, "latency": TERMS, "baseline": "1"}
    theirs, fitter = best(lambda: WeibullMixture().fit(d, "time", "event", regressors=regressors))
    found = {f"{block}_{term}": value for (block, term), value in fitter.params_.items()}
    found["baseline_log_shape"] = found.pop("baseline_Intercept")
    ours, results = best(workloads.weibull(n))
    label = f"lifelines {metadata.version('lifelines')}"
    return [race(f"Weibull mixture, {n:,} rows", ours, label, theirs, 4, agreement(results, found, SAME))]


def phreg(small):
    n = 1000 if small else 10_000
    d = mixture_data(n)
    theirs, plain = best(lambda: PHReg(d.time, d[COLUMNS], d.event).fit())
    ours, results = best(workloads.cox(n))
    # PHReg has no cure fraction, so its answer is checked against the model without one.
    checked = CureMixture.from_formula(FORMULA, d, cure=False).fit() if results.converged else results
    words, sound = agreement(checked, latency_part(dict(zip(COLUMNS, np.asarray(plain.params)))), SAME)
    work = f"Cox mixture, {n:,} rows; the peer fits a plain Cox model"
    return [race(work, ours, "statsmodels PHReg", theirs, 15, (f"{words} with `cure=False`", sound))]


def frailtypack(small):
    d = data.readmission()["d"].query("id <= 100" if small else "id > 0")
    formula = "Surv(time, event) ~ treated + female" if small else frailty.READMISSION
    return against_r(
        f"Weibull frailty, readmission ({len(d)} gaps)",
        lambda: CureMixture.from_formula(f"{formula} + (1 | id)", d, cure=False, baseline="weibull").fit(),
        "frailtypack",
        frailty.frailty_penal(formula),
        "f$coef",
        latency_part,
        30,
        d=d,
    )


def coxme(small):
    d = data.rhdnase()["d"].query("inst <= 10" if small else "inst > 0")
    formula = f"{frailty.RHDNASE} + (1 | inst) + (1 | id)"
    lines = against_r(
        f"Nested Cox frailties, rhDNase ({len(d)} gaps)",
        lambda: CureMixture.from_formula(formula, d, cure=False).fit(),
        "coxme",
        f'f <- coxme({formula}, data = d, ties = "breslow")',
        "fixef(f)",
        latency_part,
        20,
        APPROXIMATE,
        d=d,
    )
    note = "coxme's Laplace approximation [is poor on these data](frailties.md); sm_cure's integral is exact."
    return [replace(line, note=note) for line in lines]


def joiner(small):
    tables = {name: table.query("id <= 150" if small else "id > 0") for name, table in data.aids().items()}
    return against_r(
        f"Joint model, aids ({len(tables['d'])} subjects); the peer without SEs",
        lambda: joint.aids_model(**tables).fit(),
        "joineR",
        'f <- joint(tables, CD4 ~ obstime + tx, Surv(time, death) ~ ddI, model = "int")',
        joint.JOINER_VALUES,
        lambda r: {
            name: value
            for name, value in joint.joiner_mapping(r)["estimates"].items()
            if "variance" not in name
        },
        3,
        APPROXIMATE,
        joint.JOINT_DATA,
        **tables,
    )


def mcem(small):
    n, draws = (200, 10) if small else (700, 200)
    options = {"samples": draws, "burn_in": draws, "progress": False} | ({"maxiter": 25} if small else {})
    ours, results = best(workloads.cohorts(n))
    theirs, sampled = best(workloads.cohorts(n, method="mcem", **options))
    words, sound = agreement(results, sampled.params.filter(regex="^incidence"), APPROXIMATE)
    label = f"Monte Carlo EM, {draws} draws after {draws}; {sampled.mle_retvals['iterations']} iterations"
    label += "" if sampled.converged else ", not converged"
    return [race(f"Nonignorable covariates (MD4), {n} rows", ours, label, theirs, 10, (words, sound))]


def _beside_jags(small, ess_per_second, work):
    if small:
        raise Unavailable("It has no small size.")
    try:
        found = ess_per_second()
    except ImportError as reason:
        raise Unavailable(str(reason)) from None
    ratio = found["sm_cure"] / found["jags"]
    figures = f"{found['sm_cure']:.3g} per s", "JAGS", f"{found['jags']:.3g} per s"
    answers = "the posteriors agree" if found["agree"] else "the posteriors differ", found["agree"]
    return [
        Line(
            work,
            *figures,
            "10× more per second",
            f"{times(ratio)} faster",
            ratio >= 10,
            *answers,
            found["method"],
        )
    ]


def jags(small):
    from validation.studies._jags import ess_per_second

    return _beside_jags(small, ess_per_second, "Smallest effective sample size, Cho's design")


def jags_classes(small):
    from validation.studies._jags_classes import ess_per_second

    return _beside_jags(small, ess_per_second, "Smallest effective sample size, three latent classes")


ALL = [
    smcure_bootstrap,
    smcure,
    intsurv,
    flexsurvcure,
    lifelines,
    phreg,
    frailtypack,
    coxme,
    joiner,
    mcem,
    jags,
]
