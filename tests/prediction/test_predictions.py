"""Derived quantities against their definitions, and their standard errors against the delta method by hand."""

import numpy as np
import oracle
import pandas as pd
import pytest
from scipy import integrate, special, stats
from variants import SURV, fitted, mixture, plain, promotion, quietly

import sm_cure
from sm_cure import FollowUpWarning, Piecewise, datasets, simulate

NEW = pd.DataFrame({"x": [0.5, -1.0], "trt": [1, 0]}, index=["b", "a"])


@pytest.fixture(scope="module")
def weibull():
    return mixture(SURV, plain(400), baseline="weibull").fit()


def by_hand(params, data):
    params = dict(params)
    uncured = special.expit(oracle.linear(params, "incidence", data))
    return uncured, oracle.latency("weibull", params, oracle.linear(params, "latency", data))


def restricted(p, law, start, stop):
    return integrate.quad_vec(lambda t: 1 - p * law.cdf(t), start, stop, epsabs=1e-12)[0]


DEFINITIONS = [
    ("cure", {}, lambda p, law: 1 - p),
    ("cure", {"given": 1}, lambda p, law: (1 - p) / (1 - p * law.cdf(1))),
    ("survival", {"times": 2}, lambda p, law: 1 - p * law.cdf(2)),
    ("survival", {"times": 2, "given": 1}, lambda p, law: (1 - p * law.cdf(2)) / (1 - p * law.cdf(1))),
    ("uncured_survival", {"times": 2}, lambda p, law: law.sf(2)),
    ("hazard", {"times": 2}, lambda p, law: p * law.pdf(2) / (1 - p * law.cdf(2))),
    ("cumulative_hazard", {"times": 2}, lambda p, law: -np.log(1 - p * law.cdf(2))),
    ("conditional_cure", {"times": 2}, lambda p, law: (1 - p) / (1 - p * law.cdf(2))),
    ("rmst", {"times": 3}, lambda p, law: restricted(p, law, 0, 3)),
    ("rmst", {"times": 3, "given": 1}, lambda p, law: restricted(p, law, 1, 3) / (1 - p * law.cdf(1))),
    ("median_uncured", {}, lambda p, law: law.median()),
    ("uncured_quantile", {"q": 0.9}, lambda p, law: law.ppf(0.9)),
    ("quantile", {"q": 0.2}, lambda p, law: law.ppf(0.2 / p)),
    ("time_to_cure", {"q": 0.95}, lambda p, law: law.ppf((1 - (1 - p) / 0.95) / p)),
]


@pytest.mark.parametrize(
    ("which", "options", "definition"), DEFINITIONS, ids=[f"{w} {o}" for w, o, _ in DEFINITIONS]
)
def test_value_and_standard_error(weibull, which, options, definition):
    def value(params):
        return definition(*by_hand(zip(weibull.params.index, params), NEW))

    table, slope = (
        weibull.get_prediction(NEW, which, **options).summary_frame(),
        oracle.gradient(value, weibull.params.to_numpy()),
    )
    assert list(table.index.get_level_values(0)) == ["b", "a"]
    assert np.allclose(table.estimate, value(weibull.params), rtol=1e-8)
    assert np.allclose(table.std_err, np.sqrt(np.diag(slope.T @ weibull.cov_params() @ slope)), rtol=1e-5)


@pytest.mark.parametrize("baseline", ["cox", "weibull"])
def test_intervals_stay_tight_at_the_ends_of_a_curve(baseline):
    fit, rows = mixture(SURV, plain(400), baseline=baseline).fit(), plain(60)
    for which, times in [
        ("survival", [0]),
        ("uncured_survival", [0, 30, 40, 60]),
        ("conditional_cure", [30, 40, 60]),
    ]:
        table = fit.get_prediction(rows, which, times).summary_frame()
        assert (table.upper - table.lower).max() < 1e-3
    assert (fit.get_prediction(rows, "median_uncured").summary_frame().lower > 0.1).all()


def test_the_cure_interval_is_the_linear_predictors(weibull):
    table = weibull.get_prediction({"trt": 0, "x": 0}).summary_frame(alpha=0.1)
    assert np.allclose(
        table[["upper", "lower"]], special.expit(-weibull.conf_int(0.1).loc["incidence_Intercept"])
    )


@pytest.mark.parametrize("name", ["mixture cox", "mixture entry", "promotion cox"])
def test_quantiles_that_are_never_reached_or_reached_at_once(name):
    fit = fitted(name)
    assert np.isposinf(fit.predict(NEW, "quantile", q=0.95)).all()
    assert (fit.predict(NEW, "time_to_cure", q=0.01) == 0).all()


@pytest.mark.parametrize("name", ["mixture cox", "mixture tail", "promotion cox", "no cure cox"])
def test_step_functions(name):
    fit = fitted(name)
    times = fit.baseline.time.to_numpy()
    curve = fit.predict(NEW, "uncured_survival", times).to_numpy()
    if name != "no cure cox":
        assert np.array_equal(fit.predict(NEW, "median_uncured"), times[np.argmax(curve <= 0.5, axis=1)])
    end = times[-1] + 2
    grid = np.unique([0, *times, *np.linspace(times[-1], end, 2001)])
    area = fit.predict(NEW, "survival", (grid[1:] + grid[:-1]) / 2) @ np.diff(grid)
    assert np.allclose(fit.predict(NEW, "rmst", [end])[end], area, atol=1e-6)


def test_cox_estimates_approach_the_weibull_truth():
    """The smoothed hazard, and the standard errors that involve the whole baseline."""
    data = simulate.mixture(20_000, seed=0)
    cox, true = (mixture(SURV, data, baseline=baseline).fit() for baseline in ("cox", "weibull"))
    assert np.allclose(*(fit.predict(NEW, "hazard", [0.5, 1, 2]) for fit in (cox, true)), rtol=0.1)
    for which, options in [("rmst", {"times": [3]}), ("median_uncured", {})]:
        a, b = (fit.get_prediction(NEW, which, **options).summary_frame() for fit in (cox, true))
        assert (abs(a.estimate - b.estimate) < 2 * a.std_err).all() and np.allclose(
            a.std_err, b.std_err, rtol=0.5
        )


def test_rmst_standard_error_is_greenwoods_without_covariates():
    data = plain(2000)
    fit = mixture("Surv(time, event) ~ 1", data, cure=False).fit()
    table = fit.baseline.query("time < 2")
    later = np.cumsum((table.survival * np.diff(table.time, append=2))[::-1])[::-1]
    assert fit.get_prediction({"any": [0]}, "rmst", 2).se.iloc[0, 0] == pytest.approx(
        np.sqrt(np.sum((later * table.jump) ** 2))
    )


@pytest.mark.parametrize("name", ["mixture tail", "mixture piecewise", "classes"])
def test_population_averages_and_contrasts(name):
    fit = fitted(name)
    data, weights = fit.model.internals.table.frame, fit.internals.problem.study.outcome.weights
    for which, times in [("cure", None), ("survival", [1.0]), ("rmst", [2.0])]:
        means = [
            np.average(np.ravel(fit.predict(data.assign(trt=arm), which, times)), weights=weights)
            for arm in (0, 1)
        ]
        assert np.allclose(
            fit.standardize(None, which, times, at={"trt": [0, 1]}).summary_frame().estimate, means
        )
        assert fit.contrast(
            {"trt": [0, 1]}, None, which, times
        ).summary_frame().estimate.item() == pytest.approx(np.diff(means).item())


def test_a_contrasts_standard_error(weibull):
    def difference(params):
        cured = [
            1 - by_hand(zip(weibull.params.index, params), plain(400).assign(trt=arm))[0].mean()
            for arm in (0, 1)
        ]
        return cured[1] - cured[0]

    slope = oracle.gradient(difference, weibull.params.to_numpy())
    assert weibull.contrast({"trt": [0, 1]}).se.item() == pytest.approx(
        np.sqrt(slope @ weibull.cov_params() @ slope)
    )


def test_residuals_and_cured_probabilities(weibull):
    data = plain(400)
    uncured, law = by_hand(weibull.params, data)
    survival = 1 - uncured * law.cdf(data.time)
    assert np.allclose(weibull.residuals("cox_snell"), -np.log(survival))
    assert np.allclose(weibull.residuals(), data.event + np.log(survival))
    assert np.allclose(weibull.cured_probability(), (1 - data.event) * (1 - uncured) / survival)
    assert weibull.cured_probability().sum() == pytest.approx(
        weibull.predict().sum()
    )  # the intercept's score
    assert fitted("no cure cox").residuals().sum() == pytest.approx(
        0, abs=np.sqrt(1e-13 * 200)
    )  # the decrement's bound


@pytest.mark.parametrize("name", ["mixture cox", "mixture entry", "frailty cox"])
def test_profile_limits_are_where_the_likelihood_has_fallen(name):
    fit = fitted(name)
    names = [
        name for name in fit.params.index if name.endswith(("latency_Intercept", "incidence_trt", "_sd"))
    ]
    for parameter, limits in fit.profile_conf_int(names).iterrows():
        for limit in limits[limits != 0]:
            fall = fit.llf - quietly(fit.model.fit, fixed={parameter: limit}).llf
            assert 2 * fall == pytest.approx(stats.chi2.ppf(0.95, 1), abs=2e-3)


def test_the_plateau_is_the_last_kaplan_meier_value():
    from statsmodels.duration.survfunc import SurvfuncRight

    colon = datasets.load_colon()
    table = sm_cure.plateau(mixture("Surv(time, status) ~ 1", colon), by="rx")
    for arm, rows in colon.groupby("rx", observed=True):
        curve = SurvfuncRight(rows.time, rows.status)
        assert table.loc[arm, ["estimate", "std_err"]].tolist() == pytest.approx(
            [curve.surv_prob[-1], curve.surv_prob_se[-1]]
        )


@pytest.mark.parametrize("baseline", ["cox", "weibull", Piecewise(3)], ids=str)
def test_follow_up(baseline):
    colon = mixture("Surv(time, status) ~ rx", datasets.load_colon(), baseline=baseline)
    assert colon.fit().notes == [] and sm_cure.follow_up_test(mixture(SURV, plain())).pvalue < 0.05
    short = mixture(
        SURV, simulate.mixture(600, cure=False, follow_up=0.5, accrual=0.2, seed=0), baseline=baseline
    )
    assert (
        FollowUpWarning.__name__ in dict(quietly(short.fit).notes)
        and sm_cure.follow_up_test(short).pvalue > 0.5
    )


def test_cure_test_halves_the_chi_squared_tail():
    data = plain(60)
    null, cured = (
        quietly(mixture(SURV, data, cure=cure, baseline="lognormal").fit) for cure in (False, "~ 1")
    )
    test = sm_cure.cure_test(mixture(SURV, data), "lognormal")
    assert test.statistic == pytest.approx(2 * (cured.llf - null.llf))
    assert test.pvalue == pytest.approx(stats.chi2.sf(test.statistic, 1) / 2)
    assert sm_cure.cure_test(mixture(SURV, data[data.event == 1], baseline="weibull")).pvalue == 1


def test_cure_test_keeps_the_latency_intercept():
    tests = [sm_cure.cure_test(promotion(SURV + end, plain(60)), "weibull") for end in ("", " - 1")]
    assert tests[0] == tests[1]


@pytest.mark.parametrize("options", [{}, {"covariates": ["x ~ 1"]}], ids=str)
def test_the_cured_have_background_events(options):
    data = plain().assign(x=lambda d: d.x.mask(d.w == 1))
    fit = mixture(
        "Surv(time, event) ~ trt", data, baseline="weibull", background_hazard="background", **options
    ).fit()
    uncured, law = by_hand(fit.params, data)
    rate = np.where(data.event, data.background, 1)
    everyone = rate * (1 - uncured * law.cdf(data.time)) + data.event * uncured * law.pdf(data.time)
    assert np.allclose(fit.cured_probability(), rate * (1 - uncured) / everyone)


def test_short_follow_up_is_noticed_without_a_kaplan_meier_curve():
    silent = 0
    for seed in range(10):
        time, visit = np.random.default_rng(seed).exponential(1, 600), np.linspace(0.2, 0.7, 600)
        data = {"lower": np.where(time < visit, 0, visit), "upper": np.where(time < visit, visit, np.nan)}
        silent += not quietly(mixture("Interval(lower, upper) ~ 1", data, baseline="weibull").fit).notes
    assert silent <= 2  # a test at the 5% level
    assert fitted("mixture interval").notes == fitted("mixture background").notes == []


def test_a_robust_covariance_from_few_clusters_warns():
    with pytest.warns(sm_cure.BoundaryWarning, match="only 3 clusters"):
        mixture(SURV, plain()).fit(cov_type="cluster", cov_kwds={"groups": "w"})


def test_a_spline_contains_its_straight_line():
    null, curved = (
        mixture(f"Surv(time, event) ~ {x}", plain(), cure="~ 1").fit() for x in ("x", "bs(x, df=3)")
    )
    assert sm_cure.likelihood_ratio_test(null, curved).df == 2


@pytest.mark.parametrize(
    ("which", "curve", "q", "level"),
    [("quantile", "survival", 0.3, 0.7), ("time_to_cure", "conditional_cure", 0.9, 0.9)],
)
def test_a_quantiles_interval_ends_where_the_band_meets_the_level(weibull, which, curve, q, level):
    for _, ends in weibull.get_prediction(NEW[:1], which, q=q).summary_frame(0.1).iterrows():
        band = weibull.get_prediction(NEW[:1], curve, [ends.lower, ends.upper]).summary_frame(0.1)
        sides = ["lower", "upper"][:: 1 if which == "quantile" else -1]
        assert np.allclose(np.diag(band[sides]), level, atol=1e-6)


def test_a_quantile_that_may_never_come(weibull):
    cure = weibull.get_prediction(NEW[:1]).summary_frame().iloc[0]
    for level, reached in [
        ((cure.estimate + cure.upper) / 2, True),
        ((cure.estimate + cure.lower) / 2, False),
    ]:
        found = weibull.get_prediction(NEW[:1], "quantile", q=1 - level).summary_frame().iloc[0]
        assert np.isfinite(found.estimate) == reached and 0 < found.lower < found.upper == np.inf
        gain = weibull.contrast({"trt": [0, 1]}, NEW[:1], "quantile", q=1 - level).summary_frame().iloc[0]
        assert -np.inf < gain.lower < gain.upper == np.inf


def test_a_gompertz_curve_that_levels_off_is_not_called_0():
    fit = mixture(SURV, plain(400), baseline="gompertz", cure=False).fit()
    assert fit.predict(NEW, "survival", [1e4]).min(axis=None) > 0.01
    with pytest.warns(FollowUpWarning, match="levels off above 0"):
        fit.predict(NEW, "survival", [np.inf])
