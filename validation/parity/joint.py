"""The joint model against joineR, frailtypack's longiPenal, and lme."""

from __future__ import annotations

import numpy as np

from sm_cure import CureJoint
from validation.parity import data
from validation.parity.case import Case, Exact, RCall, Tolerance, prefixed, within
from validation.parity.frailty import weibull

RESIDUAL = "longitudinal_residual_variance"
JOINT_DATA = """
tables <- jointdata(longitudinal = visits, survival = d[c("id", "time", "death")],
                    baseline = d[c("id", "ddI")], id.col = "id", time.col = "obstime")
"""
JOINER_VALUES = """
with(f, list(longitudinal = setNames(coefficients$fixed$longitudinal[, 1],
                                     rownames(coefficients$fixed$longitudinal)),
             event = coefficients$fixed$survival, gamma = unname(coefficients$latent),
             residual = as.numeric(sigma.z), D = as.matrix(sigma.u), loglik = loglik$jointlhood,
             converged = convergence))
"""


def variances(matrix, slope):
    found = {"longitudinal_id_Intercept_variance": matrix[0][0]}
    if len(matrix) > 1:
        found[f"longitudinal_id_{slope}_variance"] = matrix[1][1]
        found[f"longitudinal_id_Intercept_{slope}_covariance"] = matrix[0][1]
    return found


def joiner_mapping(r):
    estimates = prefixed("longitudinal", r["longitudinal"]) | prefixed("incidence", r["event"])
    estimates |= variances(r["D"], "obstime") | {RESIDUAL: r["residual"], "association_Intercept": r["gamma"]}
    return {"estimates": estimates, "log-likelihood": r["loglik"]}


def aids_model(d, visits, random="1", **options):
    marker = f"CD4 ~ obstime + tx + ({random} | id)"
    return CureJoint.from_formula(
        "Surv(time, death) ~ ddI", d, longitudinal=marker, visits=visits, time="obstime", **options
    )


def joiner(arguments, slow=False):
    call = f"""
    f <- joint(tables, CD4 ~ obstime + tx, Surv(time, death) ~ ddI, {arguments}, tol = 1e-6, max.it = 2000)
    stopifnot(f$convergence)
    """
    return RCall("joineR", JOINT_DATA + call + JOINER_VALUES, slow)


def common_association(d, visits):
    """joineR ties the two associations together, which `CureJoint` cannot; both are held at its estimate."""
    held = dict.fromkeys(["association_Intercept", "association_obstime"], -0.28007)
    return aids_model(d, visits, "1 + obstime", association="trajectory").fit(fixed=held)


JOINER_TOLERANCE = {"estimates": Tolerance(0.02), "log-likelihood": Tolerance(0.01, "below")}

HAZARD = "age60 + age70 + combined + who1 + who2 + resected"
MARKER = "year + combined + age60 + age70 + who1 + who2 + year_combined"
# longiPenal reports the square roots of the Weibull parameters.
LONGI_PENAL = f"""
f <- longiPenal(Surv(time1, state) ~ {HAZARD}, size ~ {MARKER}, data = d, data.Longi = visits, random = "1",
                id = "id", link = "Random-effects", hazard = "Weibull", method.GH = "Standard", n.nodes = 32,
                print.times = FALSE)
stopifnot(f$istop == 1)
se <- setNames(sqrt(diag(f$varH)), names(f$coef))
list(hazard = f$coef[1:6], marker = f$coef[7:14], hazard_se = se[1:6], marker_se = se[7:14],
     shape = f$shape.weib[1]^2, scale = f$scale.weib[1]^2, eta = f$eta, eta_se = f$se.eta,
     variance = as.numeric(f$B1), sigma = f$ResidualSE, loglik = f$logLik)
"""


def longi_fit(d, visits):
    # One visit is dated after its patient's follow-up. longiPenal keeps it, and CureJoint would refuse it.
    # With a random intercept the visit times serve only that check, so `year` stays whole as a covariate.
    visits = visits.assign(seen=np.minimum(visits.year, visits.id.map(d.set_index("id").time1)))
    options = {"longitudinal": f"size ~ {MARKER} + (1 | id)", "visits": visits, "time": "seen"}
    return CureJoint.from_formula(
        f"Surv(time1, state) ~ {HAZARD}", d, cure=False, baseline="weibull", **options
    ).fit()


def longi_mapping(r):
    estimates = prefixed("latency", r["hazard"]) | prefixed("longitudinal", r["marker"])
    estimates |= weibull(r["shape"], r["scale"]) | variances([[r["variance"]]], None)
    errors = prefixed("latency", r["hazard_se"]) | prefixed("longitudinal", r["marker_se"])
    return {
        "estimates": estimates | {"association_Intercept": r["eta"], "residual_log_sd": np.log(r["sigma"])},
        "SEs": errors | {"association_Intercept": r["eta_se"]},
        "log-likelihood": r["loglik"],
    }


def lme(name, random, associations):
    """With no association the likelihood factors, into lme's and coxph's."""
    code = f"""
    f <- lme(y ~ t + trt, visits, ~ {random} | id, method = "ML",
             control = lmeControl(niterEM = 200, msTol = 1e-14, tolerance = 1e-12))
    cox <- coxph(Surv(years, dead) ~ trt, d, ties = "breslow")
    deaths <- table(d$years[d$dead == 1])
    list(coef = fixef(f), D = unclass(getVarCov(f)), residual = f$sigma^2,
         loglik = as.numeric(logLik(f)) + cox$loglik[2] + sum(deaths * (log(deaths) - 1)))
    """

    def fit(d, visits):
        options = {"longitudinal": f"y ~ t + trt + ({random} | id)", "visits": visits, "time": "t"}
        model = CureJoint.from_formula("Surv(years, dead) ~ trt", d, **options)
        return model.fit(fixed=dict.fromkeys(associations, 0))

    def mapping(r):
        estimates = prefixed("longitudinal", r["coef"]) | variances(r["D"], "t") | {RESIDUAL: r["residual"]}
        return {"estimates": estimates, "log-likelihood": r["loglik"]}

    tolerance = within(1e-5, "estimates", "log-likelihood")
    return Case(f"lme_pbcseq_{name}", data.pbcseq, fit, RCall("nlme", code), mapping, tolerance)


CASES = [
    Case(
        "joiner_aids_int",
        data.aids,
        lambda d, visits: aids_model(d, visits).fit(),
        joiner('model = "int", gpt = 15'),
        joiner_mapping,
        JOINER_TOLERANCE,
    ),
    Case(
        "joiner_aids_intslope",
        data.aids,
        common_association,
        joiner('model = "intslope", gpt = 7', slow=True),
        joiner_mapping,
        JOINER_TOLERANCE,
    ),
    Case(
        "longipenal_colorectal",
        data.colorectal,
        longi_fit,
        RCall("frailtypack", LONGI_PENAL),
        longi_mapping,
        within(1e-3, "estimates", "SEs"),
    ),
    Case("exact_colorectal_joint", data.colorectal, longi_fit, Exact(), longi_mapping, within(1e-3)),
    lme("intercept", "1", ["association_Intercept"]),
    lme("slope", "1 + t", ["association_Intercept", "association_t"]),
]
