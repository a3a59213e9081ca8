"""Life tables, and the quantities that count other deaths, against survexp, standsurv and cuRe."""

from __future__ import annotations

from functools import partial

import numpy as np
import pandas as pd

from sm_cure import CureMixture, LifeTable, Spline, datasets
from validation.parity import data, splines
from validation.parity.case import Case, Exact, RCall, Tolerance, within

DAYS = [1, 100, 365.25, 1826.25, 3652.5, 7305, 14610]


def people():
    """Forty patients, of whom some start before the US table, outlive its years or ages, or are born on 29 February."""
    rng = np.random.default_rng(0)
    dx = pd.Timestamp("1930-01-01") + pd.to_timedelta(rng.integers(0, 33_000, 40), "D")
    born = pd.Series(dx - pd.to_timedelta(rng.integers(0, 34_000, 40), "D"))
    born[:3] = pd.to_datetime(["1920-02-29", "1925-01-01", "1925-12-31"])
    d = pd.DataFrame({"dx": dx.strftime("%Y-%m-%d"), "agedays": (dx - born).dt.days})
    d = d.assign(sex=rng.choice(["male", "female"], 40), time=rng.integers(1, 4000, 40), dead=1)
    return {"d": d}


def survexp(name, year_changes):
    """R's table has type 4 for a year that changes on the birthday, and type 3 for 1 January."""
    code = f"""
    table <- survexp.us
    attr(table, "type")[3] <- {4 if year_changes == "birthday" else 3}
    d$dx <- as.Date(d$dx)
    each <- sapply(c{tuple(DAYS)}, function(u) survexp(u ~ 1, data = transform(d, u = u), ratetable = table,
                   rmap = list(age = agedays, sex = sex, year = dx), method = "individual.h"))
    cohort <- survexp(~ 1, data = d, ratetable = table, rmap = list(age = agedays, sex = sex, year = dx),
                      times = c{tuple(DAYS)})
    list(cumulative = unname(each), cohort = cohort$surv)
    """

    def fit(d):
        table = datasets.load_us_life_table()
        if year_changes != "birthday":
            table = LifeTable(table.to_frame(), sex="sex", year="year", rate="rate")
        rates = table.match(age="agedays / 365.25", sex="sex", date="dx", unit="days")
        options = {"cure": False, "baseline": "exponential", "background_hazard": rates}
        return CureMixture.from_formula("Surv(time, dead) ~ 1", d, **options).fit()

    def read(results):
        each = results.predict(None, "expected_survival", DAYS)
        cohort = results.standardize(None, "expected_survival", DAYS).summary_frame()["estimate"]
        return {"survival": each, "cumulative hazards": -np.log(each), "cohort": cohort}

    def mapping(r):
        cumulative = np.array(r["cumulative"])
        return {"survival": np.exp(-cumulative), "cumulative hazards": cumulative, "cohort": r["cohort"]}

    tolerance = within(1e-8, "survival", "cumulative hazards", "cohort")
    return Case(f"survexp_{name}", people, fit, RCall("survival", code), mapping, tolerance, read)


CENTRAL = """
    central <- new.env(parent = asNamespace("flexsurv"))
    central$grad <- function(func, x, method, ...) sapply(seq_along(x), function(j) {
      step <- 1e-5 * (seq_along(x) == j)
      (func(x + step, ...) - func(x - step, ...)) / 2e-5
    })
    for (name in grep("^standsurv$|^deltamethod.*standsurv$", ls(asNamespace("flexsurv")), value = TRUE))
      central[[name]] <- `environment<-`(get(name, central), central)
    standsurv <- central$standsurv
"""
"""standsurv differentiates by a forward step of 1e-4. This gives it central differences, and changes nothing else."""


def standsurv(name, questions, central):
    """`questions` gives the times for each of standsurv's types."""
    ours = {kind: f"all_cause_{kind}" for kind in ("survival", "hazard", "rmst")} | {
        "relsurvival": "survival"
    }
    asked = ", ".join(f'ask("{kind}", c({", ".join(map(str, times))}))' for kind, times in questions.items())
    code = f"""
    {CENTRAL if central else ""}
    d$dx <- as.Date(d$dx)
    f <- flexsurvspline(Surv(years, death) ~ late + age10, data = d, k = 1, bhazard = bhaz,
                        control = list(reltol = 1e-15, maxit = 5000))
    ask <- function(type, t) standsurv(f, newdata = d, at = list(list(late = 0), list(late = 1)), type = type, t = t,
      se = TRUE, trans = "none", contrast = "difference", rmap = list(age = agedays, sex = sex, year = dx),
      ratetable = survexp.us, scale.ratetable = 365.25)
    found <- list({asked})
    pick <- function(end) unname(unlist(lapply(found, `[`, paste0(c("at1", "at2", "contrast2_1"), end))))
    list(curves = pick(""), se = pick("_se"))
    """

    def fit(d):
        options = {"cure": False, "baseline": Spline(1), "background_hazard": "bhaz"}
        return CureMixture.from_formula("Surv(years, death) ~ late + age10", d, **options).fit()

    def read(results):
        rates = datasets.load_us_life_table().match(
            age="agedays / 365.25", sex="sex", date="dx", unit="years"
        )
        d, arms, found = data.mgus2()["d"], {"late": [0, 1]}, []
        for kind, times in questions.items():
            options = {} if kind == "relsurvival" else {"background_hazard": rates}
            found.append(results.standardize(d, ours[kind], times, at=arms, **options))
            found.append(results.contrast(arms, d, ours[kind], times, **options))
        table = pd.concat([each.summary_frame() for each in found], ignore_index=True)
        return {"curves": table["estimate"], "errors": table["std_err"], "relative errors": table["std_err"]}

    def mapping(r):
        return {"curves": r["curves"], "errors": r["se"], "relative errors": r["se"]}

    tolerance = within(1e-3, "curves", "errors") | {"relative errors": Tolerance(1e-3, "relative")}
    why = "" if central else "Its forward differences are the cause: see the next case."
    miss = {"known_miss": why, "missed_kind": "relative errors"}
    call = RCall("flexsurv", code, slow=True)
    return Case(f"standsurv_{name}", data.mgus2, fit, call, mapping, tolerance, read, **miss)


PATIENTS = pd.DataFrame(
    {
        "female": [0, 1],
        "age10": [-1, 0.5],
        "sex": ["male", "female"],
        "agedays": [21914.4, 27393],
        "dx": ["1985-07-01", "1990-01-15"],
    }
)
ALIVE_AT, BY = [0, 1, 5, 10], [1, 5, 10, 20]


def read_lifetimes(results):
    rates = data.danish_table().match(age="agedays / 365.241", sex="sex", date="dx", unit="years")
    ask, shape = partial(results.get_prediction, background_hazard=rates), (len(PATIENTS), -1)
    rows = PATIENTS.loc[PATIENTS.index.repeat(len(ALIVE_AT))].reset_index(drop=True)
    lost, left = (ask(rows, which, given=ALIVE_AT * 2) for which in ("life_years_lost", "all_cause_mean"))
    disease, other = (ask(PATIENTS, "crude_probability", BY, cause=cause) for cause in ("disease", "other"))
    return {
        "years lost": np.reshape(lost.predicted.values, shape),
        "their SEs": np.reshape(lost.se.values, shape),
        "years left": np.reshape(left.predicted.values, shape),
        "deaths from the disease": disease.predicted,
        "other deaths": other.predicted,
    }


def cure_lifetimes(name, tables, *model):
    """cuRe is given survexp's daily curve, and more nodes. Its defaults are steps of 0.1 years, and 100 nodes."""
    code, fit = splines.cure_fit(splines.REGISTRY, "female + age10", *model, background="bhaz")
    code += f"""
    new$dx <- as.Date(new$dx)
    days <- 0:37000
    expected <- lapply(seq_len(nrow(new)), function(i) {{
      curve <- survexp(~ 1, data = new[i, ], ratetable = cuRe::survexp.dk, times = days,
                       rmap = list(age = agedays, sex = sex, year = dx))
      log_curve <- approxfun(days / 365.241, log(pmax(curve$surv, 1e-300)))
      function(t) exp(log_curve(t))
    }})
    ask <- function(what, n = 2000, ...) what(f, newdata = new, exp.fun = expected, n = n, ...)
    pick <- function(found, column = "Estimate") t(sapply(found, `[[`, column))
    lost <- ask(calc.LL, time = c{tuple(ALIVE_AT)}, var.type = "se")
    list(`years lost` = pick(lost), `their SEs` = pick(lost, "SE"),
         `years left` = pick(ask(calc.LL, type = "mrl", time = c{tuple(ALIVE_AT)}, var.type = "n")),
         `deaths from the disease` = pick(ask(calc.Crude, n = 300, time = c{tuple(BY)}, var.type = "n")))
    """
    return Case(
        f"cure_lifetimes_{name}",
        lambda: tables() | {"new": PATIENTS},
        lambda d, new: fit(d).fit(),
        RCall("cuRe", code, slow=True),
        dict,
        within(1e-4, "years lost", "their SEs", "years left", "deaths from the disease"),
        read_lifetimes,
    )


def exact(name, tables, model, remark="", **options):
    formula = f"{splines.REGISTRY} ~ female + age10"
    return Case(
        f"exact_lifetimes_{name}",
        tables,
        lambda d: model(formula, d, background_hazard="bhaz", **options).fit(),
        Exact(),
        dict,
        within(1e-4, "log-likelihood", "years lost", "years left", "deaths from the disease", "other deaths"),
        lambda results: read_lifetimes(results) | {"log-likelihood": results.llf},
        remark=remark,
    )


CURVES = {"survival": [1, 5, 10, 20], "hazard": [1, 10], "relsurvival": [5], "rmst": [15]}
REGIONAL = partial(data.registry, "Regional")
CASES = [
    survexp("us", "birthday"),
    survexp("us_new_year", "new year"),
    standsurv("mgus2", {"survival": CURVES["survival"]}, central=False),
    standsurv("mgus2_central", CURVES, central=True),
    cure_lifetimes("regional", REGIONAL, "1", 2, splines.PROMOTION),
    cure_lifetimes("registry", data.registry, "age10", 3),
    exact("spline_mixture", data.registry, splines.MIXTURE, latency="~ age10", baseline=Spline(3)),
    exact(
        "weibull_mixture",
        data.registry,
        splines.MIXTURE,
        splines.DEPENDS_ON_UNIT,
        latency="~ age10",
        shape="~ age10",
        baseline="weibull",
    ),
    exact("spline_promotion", REGIONAL, splines.PROMOTION, baseline=Spline(2)),
    exact("lognormal_promotion", REGIONAL, splines.PROMOTION, latency="~ age10", baseline="lognormal"),
]
