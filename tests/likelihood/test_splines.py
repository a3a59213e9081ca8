"""Splines and shape regressions, against brute force and against the families that they contain."""

import numpy as np
import pytest
from scipy import integrate, interpolate, optimize, stats
from statsmodels.tools import numdiff
from variants import mixture, plain, promotion, quietly

from sm_cure import CureMixture, Spline, datasets, likelihood_ratio_test, priors
from sm_cure.exceptions import BoundaryWarning, FollowUpWarning

DATA, SURV = plain(300), "Surv(time, event) ~ "
COLON = datasets.load_colon().assign(years=lambda data: data.time / 365.25)


def fitted(right, model=mixture, **options):
    return quietly(model(SURV + right, DATA, **options).fit)


@pytest.mark.parametrize("cure", [False, None])
@pytest.mark.parametrize(
    ("scale", "family"),
    [("hazard", "weibull"), ("odds", "loglogistic"), ("normal", "lognormal"), ("time", "weibull_aft")],
)
def test_no_knots_is_a_parametric_family(scale, family, cure):
    spline, truth = (fitted("trt + x", cure=cure, baseline=own) for own in (Spline(0, scale), family))
    assert spline.llf == pytest.approx(truth.llf, abs=1e-8)
    ours, theirs = (
        fit.get_prediction(DATA[:3], "hazard", [0.5, 9]).summary_frame() for fit in (spline, truth)
    )
    np.testing.assert_allclose(ours, theirs, rtol=1e-5)


def test_the_log_cumulative_hazard_is_a_natural_cubic_spline():
    knots = np.array([0.05, 0.4, 1.2, 3])
    fit = fitted("trt", cure=False, baseline=Spline(knots[1:-1], boundary=knots[[0, -1]]))
    between = np.geomspace(0.05, 3, 17)
    at_knots, found = (
        np.log(fit.predict(DATA[:1], "cumulative_hazard", own).iloc[0]) for own in (knots, between)
    )
    truth = interpolate.CubicSpline(np.log(knots), at_knots, bc_type="natural")
    np.testing.assert_allclose(found, truth(np.log(between)), atol=1e-10)


MODELS = {
    "hazard tvc": lambda: mixture(SURV + "trt + x + tvc(trt, 1)", DATA, baseline=Spline(2)),
    "odds strata": lambda: mixture(SURV + "x + strata(trt)", DATA, baseline=Spline(1, "odds")),
    "normal": lambda: promotion(SURV + "trt", DATA, latency="~ x", baseline=Spline(2, "normal")),
    "time": lambda: mixture(SURV + "trt + x", DATA, baseline=Spline(2, "time")),
    "flat": lambda: promotion(SURV + "trt + x", DATA, baseline=Spline(2, flat_tail=True)),
    "flat mixture": lambda: mixture(SURV + "trt + x", DATA, baseline=Spline(2, flat_tail=True)),
    **{
        f"{family} shape": lambda family=family: mixture(SURV + "x", DATA, baseline=family, shape="~ trt + x")
        for family in ("weibull", "weibull_aft", "gompertz", "lognormal", "loglogistic", "gamma", "gengamma")
    },
}


@pytest.mark.parametrize("name", MODELS)
def test_the_likelihood_and_its_derivatives(name):
    model = MODELS[name]()
    fit = quietly(model.fit)
    survival, hazard = (fit.predict(DATA, which, horizon="time") for which in ("survival", "hazard"))
    assert fit.llf == pytest.approx(np.log(survival * hazard**DATA.event).sum(), abs=1e-8)
    area = integrate.fixed_quad(
        lambda times: fit.predict(DATA[:1], "hazard", times).to_numpy()[0], 1, 1.1, n=30
    )[0]
    assert area == pytest.approx(
        np.diff(fit.predict(DATA[:1], "cumulative_hazard", [1, 1.1])).item(), rel=1e-5
    )
    params = fit.params.to_numpy() * 0.99
    for lower, higher in [(model.loglike, model.score), (model.score, model.hessian)]:
        truth = np.squeeze(numdiff.approx_fprime(params, lower, 1e-5, centered=True))
        np.testing.assert_allclose(higher(params), truth, atol=1e-5 * abs(truth).max())


@pytest.mark.parametrize(
    ("family", "law"),
    [
        ("gamma", lambda shape, eta: stats.gamma(np.exp(shape), scale=np.exp(eta))),
        ("lognormal", lambda shape, eta: stats.lognorm(np.exp(shape), scale=np.exp(eta))),
        ("weibull", lambda shape, eta: stats.weibull_min(np.exp(shape), scale=np.exp(-eta / np.exp(shape)))),
    ],
)
def test_a_shape_regression_matches_scipy(family, law):
    fit = fitted("trt", cure=False, baseline=family, shape="~ x")
    intercept, effect, shape, slope = fit.params
    truth = law(shape + slope * DATA.x, intercept + effect * DATA.trt)
    assert fit.llf == pytest.approx(
        np.where(DATA.event, truth.logpdf(DATA.time), truth.logsf(DATA.time)).sum()
    )


def test_a_spline_that_would_fall_is_held_level():
    fit = fitted("x + tvc(x, 1)", cure=False, baseline=Spline(2))
    times = np.geomspace(0.05, 20, 4000)
    new = DATA[:3].assign(x=[-25, 0, 25])
    hazard, cumulative = (
        quietly(fit.predict, new, which, times).to_numpy() for which in ("hazard", "cumulative_hazard")
    )
    assert (hazard == 0).any()
    assert (hazard >= 0).all()
    rises = integrate.cumulative_trapezoid(hazard / cumulative * times, np.log(times))
    np.testing.assert_allclose(np.log(cumulative[:, 1:] / cumulative[:, :1]), rises, atol=1e-3)


NESTED = {
    "weibull": ({"baseline": "weibull"}, {"baseline": Spline(2)}, 2),
    "accelerated": ({"baseline": "weibull_aft"}, {"baseline": Spline(1)}, 1),
    "loglogistic": ({"baseline": "loglogistic"}, {"baseline": Spline(1, "odds")}, 1),
    "lognormal": ({"baseline": "lognormal"}, {"baseline": Spline(1, "normal")}, 1),
    "knots": ({"baseline": Spline([1])}, {"baseline": Spline([0.4, 1])}, 1),
    "tvc": (
        {"right": "trt + tvc(trt, 0)", "baseline": Spline(1)},
        {"right": "trt + tvc(trt, 1)", "baseline": Spline(1)},
        1,
    ),
    "shape": ({"baseline": "weibull", "shape": "~ x"}, {"baseline": "weibull", "shape": "~ trt + x"}, 1),
    "time": ({"baseline": Spline(1, "time")}, {"right": "trt + x", "baseline": Spline(1, "time")}, 1),
}


@pytest.mark.parametrize("name", NESTED)
def test_nested(name):
    null, alternative = (fitted(**{"right": "trt", "cure": False} | own) for own in NESTED[name][:2])
    test = likelihood_ratio_test(null, alternative)
    assert test.pvalue == pytest.approx(stats.chi2.sf(2 * (alternative.llf - null.llf), NESTED[name][2]))


@pytest.mark.parametrize(
    ("null", "alternative"),
    [
        ({"baseline": Spline([0.7])}, {"baseline": Spline([0.4, 1])}),
        ({"baseline": Spline(1)}, {"baseline": Spline(3, "odds")}),
        ({"right": "trt + tvc(trt, 0)", "baseline": Spline(1)}, {"baseline": Spline(3)}),
        (
            {"baseline": "weibull", "shape": "~ x"},
            {"right": "trt * x", "baseline": "weibull", "shape": "~ trt"},
        ),
    ],
)
def test_not_nested(null, alternative):
    with pytest.raises(ValueError, match="must contain the null"):
        likelihood_ratio_test(
            *(fitted(**{"right": "trt", "cure": False} | own) for own in (null, alternative))
        )


def test_a_variable_that_changes_the_shape_has_no_ratio():
    fit = fitted("trt + x + tvc(trt, 0)", cure=False, baseline=Spline(1, "odds"))
    assert fit.ratios()["kind"].to_dict() == {"latency_x": "odds ratio"}


def test_a_free_tail_is_warned_of_and_a_flat_one_is_not():
    formula = "Surv(years, status) ~ I(rx == 'Lev+5FU') + node4"
    notes = quietly(mixture(formula, COLON, baseline=Spline(2)).fit).notes
    assert "flat_tail=True" in dict(notes)["FollowUpWarning"]
    mixture(formula, COLON, baseline=Spline(2, flat_tail=True)).fit()


def test_a_drop_at_the_threshold_is_warned_of():
    data = COLON.assign(status=COLON.status * (COLON.years < 3))
    with pytest.warns(BoundaryWarning, match="survival drops by"):
        mixture("Surv(years, status) ~ rx", data, baseline="lognormal", cure_threshold=3).fit()
    fit = mixture(
        "Surv(years, status) ~ rx", data, baseline=Spline(2, flat_tail=True), cure_threshold=3
    ).fit()
    assert np.ptp(fit.predict(data[:1], "survival", [2.999, 3.001]).to_numpy()) < 1e-6


@pytest.mark.parametrize("name", ["hazard tvc", "normal", "flat"])
def test_draws_together_are_draws_one_by_one(name):
    fit = quietly(MODELS[name]().fit)
    draws = fit.params + 4 * (fit.sample_params(6, seed=0) - fit.params)
    together = fit.predict(DATA[:2], "hazard", [0.1, 1, 3], params=draws)
    apart = [fit.predict(DATA[:2], "hazard", [0.1, 1, 3], params=own) for _, own in draws.iterrows()]
    np.testing.assert_allclose(together, np.vstack(apart), rtol=1e-10)


def test_each_patient_has_their_own_limit_of_the_hazard_at_zero():
    held = {"baseline_log_shape": 0.01, "shape_trt": -0.02}
    fit = quietly(mixture(SURV + "trt", DATA, baseline="weibull", shape="~ trt").fit, fixed=held)
    assert list(fit.predict({"trt": [0, 1]}, "hazard", [0]).iloc[:, 0]) == [0, np.inf]


def test_the_summary_keeps_the_knots_of_a_tvc_term_apart():
    fit = fitted("trt + tvc(trt, [0.9])", baseline=Spline([0.5, 1.5], boundary=[0.1, 3]))
    text = " ".join(fit.summary().as_text().split())
    assert "spline (2, hazard)" in text and "at 0.1, 0.5, 1.5, 3 " in text and "at 0.1, 0.9, 3 " in text


def test_a_maximum_at_which_a_tail_is_level():
    """Treated patients outlive the last event, and so pull their tail's slope down to 0."""
    rng = np.random.default_rng(0)
    trt = np.arange(400) % 2
    time = np.where(
        trt, rng.weibull(2, 400) / (rng.random(400) < 0.5).clip(1e-9), 3 * rng.exponential(size=400)
    )
    end = np.where(trt, 20.0, 4.0)
    data = {"time": np.minimum(time, end), "event": time < end, "trt": trt}
    model = CureMixture.from_formula(
        "Surv(time, event) ~ trt + tvc(trt, 1)", data, cure=False, baseline=Spline(1)
    )
    with pytest.warns(BoundaryWarning, match="held level"):
        fit = model.fit()
    assert fit.converged
    search = optimize.minimize(
        lambda p: -model.loglike(p), fit.params, method="Nelder-Mead", options={"maxfev": 300}
    )
    assert -search.fun < fit.llf + 1e-8


def test_a_straight_spline_in_each_stratum_is_weibull():
    line, truth = (
        CureMixture.from_formula(
            "Surv(years, status) ~ node4 + strata(sex)", COLON, cure=False, baseline=own
        ).fit()
        for own in (Spline(0), "weibull")
    )
    assert (line.llf, line.bse["latency_node4"]) == pytest.approx((truth.llf, truth.bse["latency_node4"]))


def test_a_flat_tail_that_misses_the_late_events_is_warned_of():
    rng = np.random.default_rng(0)
    time, end = np.where(rng.random(4000) < 0.5, 2 * rng.weibull(1.5, 4000), np.inf), rng.uniform(0, 8, 4000)
    data = {"time": np.minimum(time, end), "event": time < end}
    with pytest.warns(FollowUpWarning, match="does not follow the late events"):
        promotion("Surv(time, event) ~ 1", data, baseline=Spline(1, flat_tail=True)).fit()
    knots = np.quantile(time[time < end], [0.33, 0.67, 0.95])
    fit = promotion("Surv(time, event) ~ 1", data, baseline=Spline(knots, flat_tail=True)).fit()
    assert fit.predict().iloc[0] == pytest.approx(0.5, abs=0.025)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("seed", range(6))
def test_no_start_finds_a_higher_maximum_under_a_background(seed):
    rng = np.random.default_rng(seed)
    time = np.where(rng.random(250) < 0.5, 2 * rng.weibull(1.2, 250), np.inf)
    time, end = np.minimum(time, rng.exponential(25, 250)), rng.uniform(7, 12, 250)
    data = {"time": np.minimum(time, end), "event": time < end, "rate": np.full(250, 0.04)}
    model = mixture("Surv(time, event) ~ 1", data, cure=False, baseline=Spline(3), background_hazard="rate")
    others = [model.fit([-1.5, *rng.uniform([0.8, 0.5, 0.1, 0], [1.5, 1.2, 0.8, 0.4])]).llf for _ in range(8)]
    assert model.fit().llf > max(others) - 0.01


@pytest.mark.parametrize(
    ("right", "options"),
    [
        ("trt + x", {"baseline": "weibull", "shape": "~ trt"}),
        ("trt + x", {"baseline": "weibull", "shape": "~ x"}),
        ("x", {"baseline": "weibull", "shape": "~ trt"}),
        ("trt + old", {"baseline": "weibull", "shape": "~ trt + old"}),
        ("trt * old", {"baseline": "weibull", "shape": "~ trt + old"}),
        ("trt", {"baseline": "weibull", "shape": "~ trt", "model": promotion}),
        ("trt", {"baseline": "weibull", "shape": "~ trt", "model": promotion, "latency": "~ trt"}),
        ("x", {"baseline": "weibull_aft", "shape": "~ trt + x"}),
        ("x", {"baseline": "gompertz", "shape": "~ trt"}),
        ("x + tvc(trt, 1)", {"baseline": Spline(1)}),
        ("trt + tvc(trt, 1)", {"baseline": Spline(1, "odds")}),
        ("x + tvc(trt, 1)", {"baseline": Spline(1, flat_tail=True)}),
    ],
)
def test_a_fit_warns_just_when_it_depends_on_the_unit_of_time(right, options):
    options = dict(options)
    model, data = options.pop("model", mixture), DATA.assign(old=1 * (DATA.x > 0))
    years, days = (
        quietly(model(SURV + right, data.assign(time=data.time * unit), **options).fit) for unit in (1, 365)
    )
    differs = abs(days.llf + data.event.sum() * np.log(365) - years.llf) > 1e-6
    for fit in (years, days):
        assert any("another unit of time" in text for _, text in fit.notes) == differs


@pytest.mark.parametrize(
    "fitting",
    [
        lambda model: model.fit_regularized(0.03),
        lambda model: model.fit_regularized(0.03, L1_wt=0),
        lambda model: model.fit_regularized(0.03, unpenalized="latency_trt"),
        lambda model: model.fit(fixed={"latency_trt": 0}),
        lambda model: model.fit(fixed={"latency_x": 0}),
        lambda model: model.fit(priors={"latency_trt": priors.Normal(0, 0.2)}),
        lambda model: model.fit(priors={"latency_x": priors.Normal(0, 0.2)}),
    ],
)
def test_so_does_a_fit_whose_coefficients_are_not_free(fitting):
    formula, options = SURV + "trt + x + tvc(trt, 0)", {"baseline": Spline(1), "cure": False}
    years, days = (
        quietly(fitting, mixture(formula, DATA.assign(time=DATA.time * unit), **options)) for unit in (1, 365)
    )
    gap = years.predict(DATA, "survival", [1]).to_numpy() - days.predict(DATA, "survival", [365]).to_numpy()
    assert any("another unit of time" in text for _, text in days.notes) == (abs(gap).max() > 1e-6)
