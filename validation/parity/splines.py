"""Splines and shape regressions against flexsurv, flexsurvcure, rstpm2 and cuRe.

Each package writes a spline in a basis of its own, so the cases compare what does not depend on that: the
log-likelihood, the covariates' coefficients with their errors, and predictions.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import pandas as pd

from sm_cure import CureMixture, CurePromotionTime, Spline
from sm_cure.r._scales import delta, from_flexsurvcure
from validation.parity import data
from validation.parity.case import Case, RCall, standard, within

TIMES = [0.25, 1, 2, 5, 8, 15]
"""The last lies beyond every last knot but the registry's."""
TOLERANCE = within(1e-4, "estimates", "SEs", "log-likelihood", "predictions")
MIXTURE, PROMOTION = CureMixture.from_formula, CurePromotionTime.from_formula
NO_CURE = partial(MIXTURE, cure=False)
COLON, BC, REGISTRY = "Surv(years, status)", "Surv(recyrs, censrec)", "Surv(FUyear, status)"
PATIENTS = pd.DataFrame(
    {
        **dict.fromkeys(["lev5fu", "medium", "female", "TRT"], (0, 1, 0)),
        **dict.fromkeys(["node4", "poor", "late"], (0, 0, 1)),
        "age10": [0, -1, 0.5],
    }
)

DEPENDS_ON_UNIT = "This fit, and its predictions, would differ in another unit"


def read(results):
    curves = [results.predict(PATIENTS, which, TIMES) for which in ("survival", "hazard")]
    return standard(results) | {"predictions": curves}


def _case(name, tables, fit, call, mapping):
    def given():
        return tables() | {"new": PATIENTS}

    return Case(name, given, lambda d, new: fit(d).fit(), call, mapping, TOLERANCE, read)


def _named(names):
    """`names` gives sm_cure's name for some of R's coefficients, and the sign between them."""

    def mapping(r):
        return {
            "estimates": {ours: sign * r["coef"][theirs] for theirs, (ours, sign) in names.items()},
            "SEs": {ours: r["se"][theirs] for theirs, (ours, _) in names.items()},
            "log-likelihood": r["loglik"],
            "predictions": [r["survival"], r["hazard"]],
        }

    return mapping


def _terms(part, terms, sign=1, prefix=""):
    return {prefix + term: (f"{part}_{term}", sign) for term in terms.split(" + ") if term != "1"}


FLEXSURV_VALUES = f"""
    stopifnot(f$opt$convergence == 0)
    curves <- function(type) t(sapply(summary(f, new, type = type, t = c{tuple(TIMES)}, ci = FALSE), `[[`, "est"))
    list(coef = f$res.t[, "est"], se = f$res.t[, "se"], vcov = signif(f$cov, 9), loglik = f$loglik,
         survival = signif(unname(curves("survival")), 9), hazard = signif(unname(curves("hazard")), 9))
"""


def flexsurv(name, tables, outcome, terms, knots, scale="hazard", varying="", background=None):
    """Both sides choose their own knots. The effects of `varying` change linearly with log time."""
    changing = varying.split(" + ") if varying else []
    size = knots + 2 + len(terms.split("+")) + len(changing)
    code = f"""
    f <- flexsurvspline({outcome} ~ {terms}{"".join(f" + gamma1({term})" for term in changing)}, data = d,
                        k = {knots}, scale = "{scale}", {f"bhazard = {background}," if background else ""}
                        control = list(reltol = 1e-15, maxit = 5000, ndeps = rep(1e-5, {size})))
    {FLEXSURV_VALUES}
    """
    formula = f"{outcome} ~ {terms}" + "".join(f" + tvc({term}, 0)" for term in changing)
    names = _terms("latency", terms) | {f"gamma1({term})": (f"tvc_{term}_slope_0", 1) for term in changing}
    fit = partial(NO_CURE, formula, baseline=Spline(knots, scale), background_hazard=background)
    return _case(f"flexsurv_{name}", tables, fit, RCall("flexsurv", code), _named(names))


def shapes(name, tables, outcome, cure, latency, shape, baseline, arguments, model=MIXTURE, background=None):
    size = len(arguments["inits"]) + sum(len(_terms("", terms)) for terms in (cure, latency, shape))
    anc = [f"{key} = ~ {terms}" for key, terms in zip(arguments["anc"], (latency, shape)) if terms != "1"]
    link = "logit" if model == MIXTURE else "cloglog"
    code = f"""
    f <- flexsurvcure({outcome} ~ {cure}, data = d, dist = "{arguments["dist"]}", anc = list({", ".join(anc)}),
                      {"" if model == MIXTURE else 'mixture = FALSE, link = "loglog",'}
                      {f"bhazard = {background}," if background else ""} inits = c{arguments["inits"]},
                      control = list(reltol = 1e-15, maxit = 5000, ndeps = rep(2e-4, {size})))
    {FLEXSURV_VALUES}
    """

    def mapping(r):
        estimates, errors = delta(lambda coef: from_flexsurvcure(coef, baseline, link), r["coef"], r["vcov"])
        return _named({})(r) | {"estimates": estimates, "SEs": errors}

    options = {"latency": f"~ {latency}", "shape": f"~ {shape}", "background_hazard": background}
    fit = partial(model, f"{outcome} ~ {cure}", baseline=baseline, **options)
    return _case(f"flexsurvcure_shape_{name}", tables, fit, RCall("flexsurvcure", code), mapping)


def rstpm2(name, tables, outcome, terms, baseline, background=None, varying=None, slow=False):
    """A flat tail's knots are given to both sides. `varying` is a covariate and the interior knots of its effect."""
    time = outcome[5:].split(",")[0]

    def flat(knots):
        ends = f"Boundary.knots = log(c{baseline.boundary})"
        return f"nsx(log({time}), knots = log(c{tuple(knots)}), {ends}, cure = TRUE)"

    spline = (
        f"smooth.formula = ~ {flat(baseline.knots)}" if baseline.flat_tail else f"df = {baseline.knots + 1}"
    )
    spline += f" + {varying[0]}:{flat(varying[1])}" if varying else ""
    code = f"""
    f <- stpm2({outcome} ~ {terms}, data = d, {spline}, {f"bhazard = d${background}," if background else ""}
               control = list(reltol.search = 1e-14, reltol.final = 1e-14, maxit = 5000))
    curves <- function(type)
      sapply(c{tuple(TIMES)}, function(t) as.numeric(predict(f, cbind(new, {time} = t), type = type)))
    list(coef = coef(f), se = sqrt(diag(vcov(f))), loglik = -f@min,
         survival = signif(curves("surv"), 9), hazard = signif(curves("hazard"), 9))
    """
    names = _terms("incidence" if baseline.flat_tail else "latency", terms)
    formula = f"{outcome} ~ {terms}"
    if (
        varying
    ):  # rstpm2's own coefficient is the effect at the first knot, and sm_cure's that on the cure rate
        formula += f" + tvc({varying[0]}, {varying[1]})"
        del names[varying[0]]
    model = PROMOTION if baseline.flat_tail else NO_CURE
    fit = partial(model, formula, baseline=baseline, background_hazard=background)
    return _case(f"rstpm2_{name}", tables, fit, RCall("rstpm2", code, slow), _named(names))


def cure_fit(outcome, cure, latency, knots, model=MIXTURE, scale="hazard", background=None):
    """R code that leaves cuRe's fit in `f`, and the same model for sm_cure."""
    kind = 'type = "mixture"' if model == MIXTURE else 'type = "nmixture", link.type.cr = "loglog"'
    code = f"""
    fit <- function(...) GenFlexCureModel({outcome} ~ {latency}, data = d, cr.formula = ~ {cure}, df = {knots + 1},
      {kind}, link.type = "{"PO" if scale == "odds" else "PH"}",
      {f'bhazard = "{background}",' if background else ""} ...)
    start <- with(fit(covariance = FALSE), c(coefs, coefs.spline))
    f <- fit(init = list(start), method = "BFGS",
             control = list(maxit = 2000, reltol = 1e-15, ndeps = rep(1e-6, length(start))))
    """
    options = {"baseline": Spline(knots, scale), "background_hazard": background}
    return code, partial(model, f"{outcome} ~ {cure}", latency=f"~ {latency}", **options)


def cure(name, tables, outcome, cure, latency, knots, model=MIXTURE, slow=False, **options):
    code, fit = cure_fit(outcome, cure, latency, knots, model, **options)
    code += f"""
    curves <- function(type)
      t(sapply(predict(f, new, type = type, time = c{tuple(TIMES)}, var.type = "n"), `[[`, "Estimate"))
    coef <- c(setNames(f$coefs, paste0("cure:", names(f$coefs))), f$coefs.spline)
    list(coef = coef, se = setNames(sqrt(diag(f$covariance)), names(coef)), loglik = f$ML,
         survival = signif(curves("surv"), 9), hazard = signif(curves("hazard"), 9))
    """
    sign = -1 if model == MIXTURE else 1
    names = _terms("incidence", cure, sign, "cure:") | _terms("latency", latency)
    names["cure:(Intercept)"] = "incidence_Intercept", sign
    return _case(f"cure_{name}", tables, fit, RCall("cuRe", code, slow), _named(names))


BOTH, GROUPS, PEOPLE = "lev5fu + node4", "medium + poor", "female + late + age10"
WEIBULL = {"dist": "weibull", "anc": ("scale", "shape"), "inits": (0.5, 1.2, 2)}
WEIBULL_PH = {"dist": "weibullPH", "anc": ("scale", "shape"), "inits": (0.5, 1, 0.6)}
LOGLOGISTIC = {"dist": "llogis", "anc": ("scale", "shape"), "inits": (0.3, 1, 0.5)}
LOGNORMAL = {"dist": "lnorm", "anc": ("meanlog", "sdlog"), "inits": (0.5, 0, 1)}
GAMMA = {"dist": "gamma", "anc": ("rate", "shape"), "inits": (0.5, 1, 1)}
GOMPERTZ = {"dist": "gompertz", "anc": ("rate", "shape"), "inits": (0.5, 0.1, 0.5)}
GENGAMMA = {"dist": "gengamma", "anc": ("mu", "sigma"), "inits": (0.5, 0, 1, 0.3)}
FLAT = Spline([0.5, 1, 2, 4.5], boundary=[0.02, 9], flat_tail=True)
FLAT_REGISTRY = Spline([0.2, 0.6, 1.5, 3.7, 9.4], boundary=[0.04, 20.5], flat_tail=True)
RELAPSE = "Surv(FAILTIME, FAILCENS)"

CASES = [
    *(
        flexsurv(f"colon_{scale}", data.colon, COLON, BOTH, 3, scale)
        for scale in ("hazard", "odds", "normal")
    ),
    flexsurv("colon_odds_tvc", data.colon, COLON, BOTH, 2, "odds", "node4"),
    flexsurv("colon_entry", data.colon, "Surv(entry, years, status)", BOTH, 2),
    *(flexsurv(f"bc_{scale}", data.bc, BC, GROUPS, 2, scale) for scale in ("hazard", "odds", "normal")),
    flexsurv("bc_tvc", data.bc, BC, GROUPS, 2, varying=GROUPS),
    flexsurv("bc_background", partial(data.bc, "bhazard"), BC, GROUPS, 2, background="bhaz"),
    flexsurv("bc_entry", partial(data.bc, "lefttrunc"), "Surv(entry, recyrs, censrec)", GROUPS, 1),
    flexsurv("mgus2_background", data.mgus2, "Surv(years, death)", "age10 + late", 2, background="bhaz"),
    shapes("colon_weibull_aft", data.colon, COLON, BOTH, BOTH, "node4", "weibull_aft", WEIBULL),
    replace(
        shapes("colon_weibull", data.colon, COLON, BOTH, BOTH, BOTH, "weibull", WEIBULL_PH),
        remark=DEPENDS_ON_UNIT,
    ),
    shapes("colon_lognormal", data.colon, COLON, BOTH, "node4", "node4", "lognormal", LOGNORMAL),
    shapes("colon_gamma", data.colon, COLON, BOTH, "node4", "node4", "gamma", GAMMA),
    shapes("colon_gompertz", data.colon, COLON, BOTH, "node4", "node4", "gompertz", GOMPERTZ),
    shapes("colon_gengamma", data.colon, COLON, BOTH, "node4", "node4", "gengamma", GENGAMMA),
    shapes("colon_promotion", data.colon, COLON, BOTH, "node4", "node4", "weibull_aft", WEIBULL, PROMOTION),
    shapes(
        "colon_background",
        data.colon,
        COLON,
        BOTH,
        "1",
        BOTH,
        "weibull_aft",
        WEIBULL,
        background="background",
    ),
    shapes("e1684_loglogistic", data.e1684, RELAPSE, "TRT", "TRT", "TRT", "loglogistic", LOGLOGISTIC),
    rstpm2("colon_no_cure", data.colon, COLON, BOTH, Spline(3)),
    rstpm2("colon_flat", data.colon, COLON, BOTH, FLAT),
    rstpm2("colon_flat_tvc", data.colon, COLON, BOTH, FLAT, varying=("node4", [1, 3])),
    rstpm2("registry_no_cure", data.registry, REGISTRY, PEOPLE, Spline(3), "bhaz"),
    rstpm2("registry_flat", data.registry, REGISTRY, PEOPLE, FLAT_REGISTRY, "bhaz"),
    rstpm2(
        "registry_flat_tvc", data.registry, REGISTRY, PEOPLE, FLAT_REGISTRY, "bhaz", ("late", [0.5, 2, 9.4])
    ),
    cure("colon_mixture", data.colon, COLON, BOTH, "node4", 1),
    cure("colon_promotion", data.colon, COLON, BOTH, "1", 2, PROMOTION),
    cure("e1684_odds", data.e1684, RELAPSE, "TRT", "TRT", 1, scale="odds"),
    cure(
        "registry_mixture",
        data.registry,
        REGISTRY,
        "female + age10",
        "age10",
        3,
        slow=True,
        background="bhaz",
    ),
    cure(
        "registry_promotion",
        data.registry,
        REGISTRY,
        "female + age10",
        "age10",
        2,
        PROMOTION,
        True,
        background="bhaz",
    ),
]
