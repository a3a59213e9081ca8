"""All-cause quantities and means, against brute-force integration and algebra."""

import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest
from registry import gauss, match, registry, uncured, walks
from scipy import special

from sm_cure import (
    BoundaryWarning,
    ConvergenceWarning,
    Covariate,
    CureLatentClass,
    CureMixture,
    CurePromotionTime,
    FollowUpWarning,
    Piecewise,
    Spline,
)

DATA = registry()
DATA["x"] = np.where(DATA.index % 7 == 1, np.nan, DATA["site"] % 2)
DATA["entry"] = DATA["time"] * (DATA.index % 3) / 4
FEW, SMR = DATA[:4], 1.3
TRT = "Surv(time, dead) ~ trt"
MODELS = {
    "weibull": (CureMixture, TRT, {"baseline": "weibull"}),
    "no cure": (CureMixture, TRT + " + age", {"baseline": "lognormal", "cure": False}),
    "piecewise strata": (CureMixture, TRT + " + strata(sex)", {"baseline": Piecewise([1, 3])}),
    "promotion": (CurePromotionTime, TRT, {"baseline": "gamma"}),
    "classes": (CureLatentClass, TRT, {"n_classes": 2, "baseline": Piecewise([1, 3])}),
    "random": (CureMixture, TRT, {"baseline": "weibull", "latency": "~ (1 | site)"}),
    "frailty": (CureMixture, TRT + " + frailty(site)", {"baseline": "weibull", "cure": False}),
    "gaps": (
        CureMixture,
        TRT + " + x",
        {"baseline": "weibull", "covariates": [Covariate("x ~ 1", "logistic")]},
    ),
    "entry": (CureMixture, "Surv(entry, time, dead) ~ trt", {"baseline": "weibull"}),
}
HELD = {"random": {"random_latency_site_Intercept_sd": 0.5}, "frailty": {"random_latency_site_gamma_sd": 0.5}}
QUICK = ("weibull", "no cure", "piecewise strata")
NAMES = [name if name in QUICK else pytest.param(name, marks=pytest.mark.slow) for name in MODELS]
pytestmark = pytest.mark.filterwarnings("ignore::sm_cure.FollowUpWarning")


@cache
def fitted(name):
    cls, formula, options = MODELS[name]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model = cls.from_formula(formula, DATA, background_hazard=match(smr=SMR), **options)
        return model.fit(fixed=HELD.get(name))


def brute_force(fit, at, start, stop, discount, **options):
    """One patient's chance of being alive at `start`, and their quantities given that."""
    walk, row = walks()[at], DATA[at : at + 1]
    t, w = gauss(walk.edges, start, stop)
    t, w = np.append(t, [start, stop]), np.append(w, [0, 0])
    relative = fit.predict(row, "survival", t, **options).to_numpy()[0]
    excess = fit.predict(row, "hazard", np.maximum(t, 1e-12), **options).to_numpy()[0]
    general = np.exp(walk.cumulative(start) - walk.cumulative(t))
    alive, worth = general**SMR * relative / relative[-2], w * (1 + discount) ** (start - t)
    return relative[-2] * np.exp(-SMR * walk.cumulative(start)), {
        "expected_survival": general[-1],
        "all_cause_survival": alive[-1],
        "all_cause_hazard": excess[-1] + SMR * walk.rate(stop),
        "all_cause_rmst": worth @ alive,
        "life_years_lost": worth @ (general - alive),
        "crude_probability": w @ (alive * excess),
        "other": w @ (alive * SMR * walk.rate(t)),
    }


def asked(which, discount):
    if which == "other":
        return {"which": "crude_probability", "cause": "other"}
    return {"which": which} | (
        {"discount": discount} if which in ("all_cause_rmst", "life_years_lost") else {}
    )


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize(("given", "discount"), [(None, 0), (1.7, 0.035)])
def test_patients_and_their_population_against_brute_force(name, given, discount):
    fit, weights = fitted(name), np.array([1, 0, 2.5, 3])
    options = {"effects": "population"} if name in HELD else {}
    alive, truth = zip(*(brute_force(fit, at, given or 0, 23, discount, **options) for at in range(4)))
    truth = pd.DataFrame(truth)
    for which, own in truth.items():
        request = {"times": [0.5, 23], "given": given, **asked(which, discount), **options}
        np.testing.assert_allclose(fit.predict(FEW, **request)[23], own, rtol=1e-6, err_msg=which)
        shares = weights * alive * (truth["all_cause_survival"] if which == "all_cause_hazard" else 1)
        found = fit.standardize(FEW, weights=weights, **request).predicted[23]
        np.testing.assert_allclose(found, np.average(own, weights=shares), rtol=1e-6, err_msg=which)


def test_each_row_has_its_own_start_and_horizon():
    fit, given, horizon = fitted("weibull"), [0, 6, 0.3, 2], [0.01, 30, 4, 2]
    truth = pd.DataFrame([brute_force(fit, at, given[at], horizon[at], 0.03)[1] for at in range(4)])
    for which, own in truth.items():
        found = fit.predict(FEW, given=given, horizon=horizon, **asked(which, 0.03))
        np.testing.assert_allclose(found, own, rtol=2e-6, atol=1e-12, err_msg=which)


def test_whole_lifetimes():
    fit = fitted("weibull")
    truth = pd.DataFrame([brute_force(fit, at, 2, 130, 0.02)[1] for at in range(4)])
    np.testing.assert_allclose(
        fit.predict(FEW, "all_cause_mean", given=2, discount=0.02), truth["all_cause_rmst"], 1e-7
    )
    for which in ("life_years_lost", "crude_probability", "other"):
        np.testing.assert_allclose(fit.predict(FEW, given=2, **asked(which, 0.02)), truth[which], 1e-7)


@pytest.mark.parametrize("name", NAMES)
def test_standard_errors_against_differences(name):
    fit = fitted(name)
    values, vectors = np.linalg.eigh(fit.cov_params())
    steps = (vectors * np.sqrt(values.clip(0))).T
    steps = 1e-4 * steps / max(1, abs(steps).max()), 1e-4 / max(1, abs(steps).max())
    params = fit.params.to_numpy() + np.vstack([steps[0], -steps[0]])
    rows = None if name in ("gaps", "entry") else FEW
    for which in ("all_cause_hazard", "life_years_lost", "crude_probability"):
        for method, new in ((fit.standardize, rows), (fit.get_prediction, FEW[1:2])):
            moving = fit.predict if method == fit.get_prediction else method
            up, down = moving(new, which, [7], given=1, params=params).to_numpy().reshape(2, -1)
            error = np.linalg.norm(up - down) / (2 * steps[1])
            assert method(new, which, [7], given=1).se.iloc[0, 0] == pytest.approx(error, rel=1e-4)


def test_late_entrants_stand_for_those_who_died_of_any_cause():
    fit = fitted("entry")
    weights = 1 / fit.predict(which="all_cause_survival", horizon="entry")
    each = fit.predict(which="all_cause_survival", times=[6])[6]
    for new in (None, DATA):
        found = fit.standardize(new, "all_cause_survival", [6]).predicted.iloc[0, 0]
        assert found == pytest.approx(np.average(each, weights=weights), rel=1e-10)


@pytest.mark.slow
def test_gaps_in_the_fitted_rows_keep_their_own_life_table():
    found = fitted("gaps").standardize(which="expected_survival", times=[9]).predicted.iloc[0, 0]
    assert found == pytest.approx(np.mean([np.exp(-walk.cumulative(9)) for walk in walks()]))
    weights = 1.0 * (DATA.index == 5)
    alone = fitted("gaps").standardize(which="all_cause_mean", weights=weights).predicted.iloc[0]
    assert alone == pytest.approx(fitted("gaps").predict(DATA[5:6], "all_cause_mean").iloc[0])


def test_settings_reach_the_life_table_and_contrasts_subtract():
    fit, at = fitted("weibull"), {"sex": ["f", "m"], "trt": [1]}
    truth = [fit.predict(DATA.assign(sex=sex, trt=1), "all_cause_rmst", [10])[10].mean() for sex in "fm"]
    np.testing.assert_allclose(fit.standardize(None, "all_cause_rmst", [10], at=at).predicted[10], truth)
    assert fit.contrast(at, None, "all_cause_rmst", [10]).predicted.iloc[0, 0] == pytest.approx(
        np.diff(truth)[0]
    )


def test_start_stop_rows_and_days_change_nothing():
    whole, halves = fitted("weibull"), DATA["time"] / 2
    rows = pd.concat([DATA.assign(start=0, time=halves, dead=0), DATA.assign(start=halves)]).reset_index(
        names="id"
    )
    options = {"baseline": "weibull", "id": "id", "background_hazard": match(smr=SMR, unit="days")}
    fit = CureMixture.from_formula("Surv(start * 365.25, time * 365.25, dead) ~ trt", rows, **options).fit()
    for method in ("get_prediction", "standardize"):
        found = getattr(fit, method)(which="all_cause_rmst", times=[3652.5], discount=0.035).summary_frame()
        truth = getattr(whole, method)(which="all_cause_rmst", times=[10], discount=0.035).summary_frame()
        np.testing.assert_allclose(found / 365.25, truth, rtol=1e-5)


@pytest.mark.slow
def test_a_path_whose_covariate_changes():
    halves = DATA["time"] / 2
    rows = pd.concat([DATA.assign(start=0, time=halves, dead=0, trt=0), DATA.assign(start=halves)])
    rows = rows.reset_index(names="id").sort_values(["id", "start"])
    options = {"baseline": "weibull", "cure": "~ 1", "id": "id", "background_hazard": match()}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fit = CureMixture.from_formula("Surv(start, time, dead) ~ trt", rows, **options).fit()
    t, w = gauss(np.concatenate([halves[:8], *(walk.edges for walk in walks()[:8])]), 0, 20)
    truth = (
        fit.predict(rows[:16], "survival", t).to_numpy()
        * [np.exp(-walk.cumulative(t)) for walk in walks()[:8]]
        @ w
    )
    np.testing.assert_allclose(fit.predict(rows[:16], "all_cause_rmst", [20])[20], truth, rtol=1e-6)
    assert fit.standardize(rows[:16], "all_cause_rmst", [20]).predicted.iloc[0, 0] == pytest.approx(
        truth.mean()
    )


@pytest.mark.parametrize("tail", ["zero", "exponential"])
def test_a_cox_fit_takes_a_life_table_afterwards(tail):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fit = CureMixture.from_formula(TRT, DATA.assign(time=DATA["time"].round(1)), tail=tail).fit()
    t, w = gauss(np.concatenate([np.arange(151) / 10, *(walk.edges for walk in walks()[:4])]), 0, 25)
    alive = fit.predict(FEW, "survival", t).to_numpy() * [np.exp(-walk.cumulative(t)) for walk in walks()[:4]]
    request = {"which": "all_cause_rmst", "times": [25], "background_hazard": match()}
    np.testing.assert_allclose(fit.predict(FEW, **request)[25], alive @ w, rtol=1e-8)
    assert fit.standardize(weights=DATA.index < 4, **request).predicted.iloc[0, 0] == pytest.approx(
        np.mean(alive @ w)
    )
    # With no other deaths, these are the plain quantities, errors and all.
    for given in (None, 1):
        request = {"times": [4, 25], "given": given}
        found = fit.standardize(FEW, "all_cause_rmst", background_hazard=np.zeros(4), **request)
        np.testing.assert_allclose(
            found.summary_frame(), fit.standardize(FEW, "rmst", **request).summary_frame(), 1e-6
        )
        found = fit.get_prediction(FEW, "crude_probability", background_hazard=0, **request)
        truth = fit.get_prediction(FEW, "survival", **request)
        np.testing.assert_allclose([1 - found.predicted, found.se], [truth.predicted, truth.se], 1e-9)


@cache
def uncurable(baseline, formula="Surv(time, dead) ~ 1"):
    return CureMixture.from_formula(formula, DATA, baseline=baseline, cure=False).fit()


def test_rates_by_hand_against_algebra():
    fit = uncurable("exponential")
    hazard, rates = np.exp(fit.params.iloc[0]), np.array([[0.01, 0.3], [5, 1e-4], [0, 0.02], [0.1, 0.1]])
    first, second = (hazard + rates + np.log(1.05)).T
    truth = -np.expm1(-3 * first) / first - np.exp(-3 * first) * np.expm1(-37 * second) / second
    request = {"which": "all_cause_rmst", "times": [3, 40], "background_hazard": rates, "discount": 0.05}
    np.testing.assert_allclose(fit.predict(FEW, **request)[40], truth, rtol=1e-7)
    assert fit.standardize(FEW, **request).predicted[40].iloc[0] == pytest.approx(truth.mean(), rel=1e-7)
    rates = rates[:, 1]
    np.testing.assert_allclose(
        fit.predict(FEW, "all_cause_mean", background_hazard=rates), 1 / (hazard + rates), 1e-7
    )
    assert fit.predict(FEW, "mean", discount=0.05).iloc[0] == pytest.approx(
        1 / (hazard + np.log(1.05)), rel=1e-7
    )


@pytest.mark.parametrize("shape", [0.3, 1.01, 1.3, 8])
def test_means_against_algebra(shape):
    def mean(baseline, params):
        return uncurable(baseline).predict(FEW[:1], "mean", params=params).iloc[0]

    assert mean("weibull_aft", [1, np.log(shape)]) == pytest.approx(
        np.e * special.gamma(1 + 1 / shape), rel=1e-7
    )
    assert mean("lognormal", [1, -np.log(shape)]) == pytest.approx(np.exp(1 + 0.5 / shape**2), rel=1e-7)
    assert mean("gamma", [1, np.log(shape)]) == pytest.approx(np.e * shape, rel=1e-7)
    if shape > 1:
        assert mean("loglogistic", [1, np.log(shape)]) == pytest.approx(np.e / np.sinc(1 / shape), rel=1e-6)


def test_a_means_error_against_algebra():
    fit = uncurable("exponential")
    found = fit.get_prediction(FEW, "mean", given=[0, 1, 50, 900])
    np.testing.assert_allclose(found.predicted, np.exp(-fit.params.iloc[0]), rtol=1e-7)
    np.testing.assert_allclose(found.se, found.predicted * fit.bse.iloc[0], rtol=1e-6)


def test_an_infinite_mean_says_so():
    with pytest.warns(BoundaryWarning, match="the cured never"):
        assert np.isinf(fitted("weibull").standardize(which="mean").predicted.iloc[0])
    for baseline, params in (("loglogistic", [1, 0]), ("loglogistic", [1, -0.1]), ("gompertz", [-1, -0.05])):
        with pytest.warns(BoundaryWarning, match="no faster than 1 / t"):
            assert np.isinf(uncurable(baseline).predict(FEW, "mean", params=params)).all()


@pytest.mark.slow
def test_the_mean_over_a_gamma_frailty():
    model = CureMixture.from_formula(
        "Surv(time, dead) ~ frailty(site)", DATA, baseline="exponential", cure=False
    )
    fit = model.fit(fixed={"random_latency_site_gamma_sd": 0.5})
    truth = np.exp(-fit.params.iloc[0]) / (1 - 0.25)
    assert fit.standardize(which="mean").predicted.iloc[0] == pytest.approx(truth, rel=1e-5)
    with pytest.warns(ConvergenceWarning, match="may be infinite"):
        model.fit(fixed={"random_latency_site_gamma_sd": 1.1}).standardize(which="mean")


@pytest.mark.slow
def test_a_clusters_own_lifetime():
    fit = fitted("random")
    found = fit.get_prediction(FEW, "all_cause_rmst", [12], effects="cluster")
    truth = [brute_force(fit, at, 0, 12, 0, effects="cluster")[1]["all_cause_rmst"] for at in range(4)]
    np.testing.assert_allclose(found.predicted[12], truth, rtol=1e-6)


def test_a_lifetime_beyond_a_piecewise_baseline_warns():
    with pytest.warns(FollowUpWarning, match="for a whole lifetime"):
        uncurable(Piecewise([2])).predict(FEW, "mean")


def test_a_yearly_discount_on_days_warns():
    with pytest.warns(UserWarning, match="not years"):
        uncurable("weibull", "Surv(time * 365, dead) ~ 1").predict(FEW, "mean", discount=0.035)


@pytest.mark.parametrize(
    ("message", "options"),
    [
        ("no use of discount", {"which": "survival", "times": [1], "discount": 0.03}),
        ("such as 0.035", {"which": "all_cause_mean", "discount": 3.5}),
        ("no use of cause", {"which": "all_cause_mean", "cause": "other"}),
        ("no use of times", {"which": "mean", "times": [1]}),
        ("leave them out", {"which": "life_years_lost", "times": [np.inf]}),
        ("would never die", {"which": "all_cause_mean", "background_hazard": 0}),
        ("times are in years", {"which": "all_cause_mean", "background_hazard": match(unit="days")}),
    ],
)
def test_refusals(message, options):
    with pytest.raises(ValueError, match=message):
        fitted("weibull").predict(FEW, **options)


@pytest.mark.slow
def test_intervals_cover_a_registrys_all_cause_restricted_mean():
    t, w = gauss([], 0, 20)
    expected = np.array([np.exp(-walk.cumulative(t)) for walk in walks()])
    truth = np.mean(expected * (1 + uncured(DATA)[:, None] * np.expm1(-((t / 2) ** 1.3))) @ w)
    covered = []
    for seed in range(300):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            fit = CureMixture.from_formula(
                TRT, registry(seed=seed), baseline="weibull", background_hazard=match()
            ).fit()
        lower, upper = fit.standardize(which="all_cause_rmst", times=[20]).conf_int().iloc[0]
        covered.append(lower < truth < upper)
    assert 0.93 <= np.mean(covered) <= 0.97


def test_one_patient_as_a_dict_with_a_date():
    fit = fitted("weibull")
    found = fit.predict(DATA.iloc[0].to_dict(), "all_cause_rmst", [5])
    np.testing.assert_array_equal(found, fit.predict(DATA[:1], "all_cause_rmst", [5]))


def test_rates_at_exit_are_no_rates_for_a_lifetime():
    data = DATA.assign(rate=np.linspace(0.01, 0.05, len(DATA)))
    fit = CureMixture.from_formula(
        "Surv(time, dead) ~ 1", data, cure=False, baseline="weibull", background_hazard="rate"
    ).fit()
    with pytest.warns(UserWarning, match="as if nobody aged"):
        fit.standardize(which="all_cause_mean", background_hazard="rate")


@pytest.mark.parametrize("options", [{}, {"discount": 0.03}])
def test_an_area_ends_where_the_curve_is_lost_in_rounding(options):
    """The outermost nodes of a frailty can have such hazards. What is left to live is then one over the hazard."""
    fit = CureMixture.from_formula("Surv(time, dead) ~ site", DATA, cure=False, baseline=Spline(1)).fit()
    new = pd.DataFrame({"site": np.log([1e9, 1e11, 1e13]) / fit.params["latency_site"]})
    area = fit.predict(new, "rmst", [3.0], given=1.0, **options).to_numpy()
    np.testing.assert_allclose(area, 1 / fit.predict(new, "hazard", [1.0]), rtol=0, atol=1e-13)
