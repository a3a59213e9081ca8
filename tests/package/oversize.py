"""Make oversize requests under a cap on memory and CPU time, and print how each one ended."""

import itertools
import json
import resource
import warnings

import numpy as np
import pandas as pd

from sm_cure import (
    Covariate,
    CureJoint,
    CureLatentClass,
    CureMixture,
    CurePromotionTime,
    Piecewise,
    compare_transforms,
    sensitivity,
    simulate,
)

MEMORY, SECONDS = 6 * 2**30, 120
SURV, HUGE = "Surv(time, event) ~ trt + x", 10**9
FLAGS = [f"I(x > {at / 20})" for at in range(24)]
WIDE = {
    **{
        f"Cannot evaluate '{term}": term
        for term in ["bs(x, df=20000)", "ns(x, 20000)", "cr(x, df=20000)", "poly(x, 20000)", "cut(x, 1e9)"]
    },
    "Cannot evaluate 'te(": "te(cr(x, df=40), cr(time, df=40))",
    "Cannot evaluate 'I(x %in%": "I(x %in% 1:1e10)",
    "Cannot evaluate 'factor(trt": "factor(trt, levels=0:999999)",
    "The formula has more than": f"({' + '.join(FLAGS)})**12",
    "The formula has more than 2": " * ".join(FLAGS),
    "I(x > 0.0):I(": ":".join(FLAGS),
    "factor(x) would make": "factor(x)",
    "C(x, Poly) would make": "C(x, Poly)",
    "The terms would make": " + ".join(f"bs(x + {at}, df=110)" for at in range(30)),
}


def requests():
    """Each request, after the words that its refusal must begin with."""
    data, big = simulate.mixture(100, seed=0), simulate.mixture(200_000, seed=0)
    data["site"] = data.index % 10
    times, gaps = np.linspace(0, 4, 200_000), data.assign(x=data.x.mask(data.index < 5))
    model = CureMixture.from_formula(SURV, data, baseline="weibull")
    fit, posterior = model.fit(), model.fit_bayes(draws=500, seed=0, sampler="metropolis")
    frailty = CureMixture.from_formula(SURV + " + (1 | site)", data, baseline="weibull").fit()
    cox = CureMixture.from_formula(SURV, big[:5000], cure=False).fit()
    incomplete = CureMixture.from_formula(SURV, gaps, baseline="weibull", covariates=["x ~ 1"])
    imputing, imputing_draws = incomplete.fit(), incomplete.fit_bayes(draws=8, chains=1, sampler="metropolis")
    classes = CureLatentClass.from_formula(SURV, data, n_classes=range(1, 4))
    promotion = CurePromotionTime.from_formula(SURV, big, baseline="weibull")
    subjects, visits = simulate.joint(60, seed=0)
    marker = {"longitudinal": "y ~ t + (1 | id)", "visits": visits, "time": "t", "baseline": "weibull"}
    joint = CureJoint.from_formula("Surv(time, event) ~ z1", subjects, **marker).fit()
    many, one = dict.fromkeys(map(str, range(1000)), ["x ~ 1"]), data[:1]
    wide = data.assign(level=data.index // 2 % 25, x=gaps.x)
    wide_imputing = CureMixture.from_formula(SURV + " + C(level)", wide, cure=False, covariates=["x ~ 1"])
    wide_fit = CureMixture.from_formula("Surv(time, event) ~ ns(x, 220)", big[:5000], cure=False).fit()
    spline = CureMixture.from_formula("Surv(time, event) ~ ns(x, 220)", big[:5000], baseline="weibull")
    spare = gaps.reindex(columns=[*gaps, *map(str, range(1000))])
    two_classes = CureLatentClass.from_formula(SURV, data).fit(n_starts=1)
    levels = big[:5000].assign(level=np.arange(5000) % 250)
    many_levels = CureMixture.from_formula("Surv(time, event) ~ C(level)", levels, cure=False).fit()
    heavy = CureMixture.from_formula(SURV, data, baseline="weibull", weights=np.full(100, 10**6))
    heavy_draws = heavy.fit_bayes(draws=8, chains=1, sampler="metropolis")

    def many_parameters(rows, df):
        table = rows.assign(level=pd.Series(rows.index % 200).mask(rows.index < 2))
        models = [Covariate(f"level ~ ns(x, {df})", family="multinomial")]
        return CureMixture.from_formula("Surv(time, event) ~ level", table, covariates=models)

    def long_table():
        return pd.concat([big] * 10).assign(level=np.arange(2_000_000) % 400)

    return [
        (
            "The weighted number of events",
            lambda: CureMixture.from_formula(
                SURV, data, cure=False, ties="efron", weights=np.full(100, 10**7)
            ),
        ),
        ("Parameters x parameters", lambda: many_parameters(big[:2000], 70).fit()),
        ("Rows x parameters", lambda: many_parameters(pd.concat([big] * 8, ignore_index=True), 6).fit()),
        ("Rows x columns", lambda: CureMixture.from_formula("Surv(time, event) ~ C(level)", long_table())),
        (
            "Cannot evaluate 'ns(x, 400)': Rows x",
            lambda: CureMixture.from_formula("Surv(time, event) ~ ns(x, 400)", long_table()),
        ),
        ("Times x parameters", lambda: wide_fit.get_prediction(one, "survival", np.ones(5_000_000))),
        ("nrep x parameters", lambda: wide_fit.bootstrap(2_000_000)),
        ("m x parameters", lambda: wide_imputing.fit(cov_type="imputation", cov_kwds={"m": 2_000_000})),
        (
            "m x rows x columns",
            lambda: CureMixture.from_formula(SURV, spare, covariates=["x"]).fit().impute(10**5),
        ),
        ("Draws x units", lambda: heavy_draws.to_arviz()),
        ("chains x draws x parameters", lambda: spline.fit_bayes(draws=10**6)),
        ("Rows x coefficients", lambda: simulate.mixture(data=big, cure=dict.fromkeys(range(20_000), 0.0))),
        ("The number of gaps", lambda: simulate.recurrent(10**6, cure={"Intercept": 30}, follow_up=1e9)),
        ("The number of times", lambda: fit.predict(one, "survival", range(10**30))),
        ("The number of times", lambda: fit.predict(one, "survival", [1], given=range(HUGE))),
        ("Rows x times would be 200,000 x 200,000;", lambda: fit.predict(big, "survival", times)),
        ("Rows x times would be 200,000 x 4,000, which", lambda: fit.predict(big, "survival", times[:4000])),
        ("Rows x times would", lambda: posterior.predict(big, "survival", times)),
        ("Rows x times would", lambda: joint.predict(None, "survival", np.ones(20_000_000))),
        ("Rows x times, with", lambda: cox.get_prediction(big, "survival", times[:2000])),
        ("Rows x times, with", lambda: fit.contrast({"x": times}, None, "survival", times)),
        ("Rows x times x parameters", lambda: joint.marker_trajectory(times=np.ones(5_000_000))),
        (
            "The number of times would be 20,000,000, which",
            lambda: cox.baseline_distribution(np.ones(2 * 10**7)),
        ),
        ("time must be one number", lambda: two_classes.class_probabilities(time=range(HUGE))),
        ("answered", lambda: many_levels.t_test_pairwise("latency_C(level)")),
        ("Times x nodes", lambda: frailty.get_prediction(one, "survival", np.ones(10**7), effects="cluster")),
        ("Integration points", lambda: fit.predict(one, "rmst", times)),
        ("Integration points", lambda: cox.standardize(None, "rmst", times)),
        ("Event times x times", lambda: cox.predict(one, "hazard", np.ones(10**6))),
        ("Draws x rows x times", lambda: posterior.get_prediction(big)),
        ("Draws x settings x times", lambda: posterior.contrast({"x": range(20)}, None, "survival", times)),
        ("Settings x rows x times", lambda: posterior.standardize(big, "survival", times[:10_000])),
        ("q must be one number", lambda: fit.predict(one, "quantile", q=range(HUGE))),
        ("The number of combinations", lambda: fit.standardize(at={"x": times, "trt": times})),
        ("The number of combinations", lambda: fit.standardize(at={"x": range(10**12)})),
        ("Settings x rows", lambda: fit.standardize(big, at={"trt": times})),
        ("n_starts", lambda: model.fit(n_starts=HUGE)),
        ("nrep", lambda: fit.bootstrap(HUGE)),
        ("n x parameters", lambda: fit.sample_params(HUGE)),
        ("(samples + burn_in)", lambda: incomplete.fit(method="mcem", samples=HUGE)),
        ("(samples + burn_in)", lambda: incomplete.fit(method="mcem", burn_in=HUGE)),
        ("The number of imputations", lambda: incomplete.fit(cov_type="imputation", cov_kwds={"m": HUGE})),
        ("The number of imputations", lambda: imputing.impute(HUGE, draw_params=True)),
        ("The number of imputations", lambda: imputing_draws.impute(HUGE)),
        ("chains x draws would", lambda: model.fit_bayes(draws=HUGE)),
        ("chains x draws would", lambda: model.fit_bayes(chains=HUGE)),
        ("chains x draws would", lambda: model.fit_bayes(draws=np.int64(2**62), chains=np.int64(4))),
        ("chains x draws would", lambda: classes.fit_bayes(chains=HUGE)),
        ("chains x tune", lambda: model.fit_bayes(tune=HUGE)),
        ("chains x independent units", lambda: promotion.fit_bayes(draws=8, chains=10_000)),
        ("chains x jumps", lambda: classes.fit_bayes(jumps=HUGE)),
        (
            "The length of n_classes",
            lambda: CureLatentClass.from_formula(SURV, data, n_classes=range(1, HUGE)),
        ),
        ("The number of models", lambda: compare_transforms(promotion, itertools.repeat("odds"))),
        ("Models x rows", lambda: compare_transforms(promotion, ["odds"] * 10_000)),
        (
            "The number of models",
            lambda: sensitivity(CureMixture, SURV, gaps, covariates=many, missingness=many),
        ),
        *(
            ("The number of simulated rows", lambda name=name: getattr(simulate, name)(HUGE))
            for name in simulate.__all__
        ),
        ("The number of simulated rows", lambda: simulate.recurrent(institutions=HUGE)),
        ("The number of visits", lambda: simulate.joint(visit_every=1e-9, max_visits=None)),
        *(
            (words, lambda right=right: CureMixture.from_formula(f"Surv(time, event) ~ {right}", big))
            for words, right in WIDE.items()
        ),
        ("Penalties x parameters", lambda: model.regularization_path(alphas=HUGE)),
        (
            "The square of the number of slopes",
            lambda: genes().fit_regularized(0.1, start_params=np.full(21_001, 1e-6)),
        ),
        ("Piecewise has", lambda: Piecewise(range(1, 10**10))),
        ("answered", lambda: fit.predict(big, "survival", times[:10])),
        ("answered", lambda: fit.get_prediction(one, "survival", times)),
        ("answered", lambda: fit.predict(one, "all_cause_survival", times, background_hazard=rates(times))),
    ]


def genes():
    rng = np.random.default_rng(0)
    return CureMixture(rng.exponential(size=20), rng.normal(size=(20, 10_500)), np.arange(20) % 2)


def rates(times):
    return pd.DataFrame(np.full((1, len(times)), 0.01), columns=times)


def ending(request):
    try:
        request()
    except (ValueError, MemoryError) as error:
        return str(error) if isinstance(error, ValueError) else "MemoryError"
    return "answered"


if __name__ == "__main__":
    resource.setrlimit(resource.RLIMIT_AS, (MEMORY, MEMORY))
    resource.setrlimit(resource.RLIMIT_CPU, (SECONDS, SECONDS))
    warnings.simplefilter("ignore")
    for expected, request in requests():
        print(json.dumps([expected, ending(request)]), flush=True)
