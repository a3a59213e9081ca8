"""One covariate value far from the rest is not separation."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize, special
from variants import quietly

from sm_cure import CureMixture, CurePromotionTime, SeparationWarning, simulate

mixture, promotion = CureMixture.from_formula, CurePromotionTime.from_formula
FORMULA = "Surv(time, event) ~ trt + x"
DATA = simulate.mixture(300, cure={"Intercept": 0.5, "trt": -0.8, "x": 0.8}, latency={"x": 0.5}, seed=1)
FIRST_EVENT, LATER_EVENT = DATA.time[DATA.event == 1].sort_values().index[[0, 60]]
CENSORED = DATA.time[(DATA.event == 0) & (DATA.time > 0.5)].idxmin()


def with_value(row, value):
    return DATA.assign(x=DATA.x.mask(DATA.index == row, value))


MODELS = {
    "cox": lambda data: mixture(FORMULA, data),
    "cox latency": lambda data: mixture(FORMULA, data, cure="~ trt"),
    "weibull": lambda data: mixture(FORMULA, data, baseline="weibull"),
    "lognormal latency": lambda data: mixture(FORMULA, data, cure="~ trt", baseline="lognormal"),
    "promotion cox": lambda data: promotion(FORMULA, data),
    "promotion weibull": lambda data: promotion(FORMULA, data, baseline="weibull"),
}


@pytest.mark.parametrize("value", [-1e3, -1e9])
@pytest.mark.parametrize("name", MODELS)
def test_a_censored_row_that_is_sure_to_survive_adds_nothing(name, value):
    model = MODELS[name](with_value(CENSORED, value))
    fit, without = model.fit(), MODELS[name](DATA.drop(CENSORED)).fit()
    assert fit.converged and fit.llf == pytest.approx(without.llf, abs=1e-7)
    assert np.allclose(fit.params, without.params, atol=1e-5) and np.allclose(fit.bse, without.bse, rtol=1e-5)
    assert model.loglike(fit.params) == pytest.approx(fit.llf)
    expected = without.get_prediction(DATA[:3], "survival", [1.0]).summary_frame()
    for each in (fit, pickle.loads(pickle.dumps(fit))):
        assert np.allclose(
            each.get_prediction(DATA[:3], "survival", [1.0]).summary_frame(), expected, rtol=1e-5
        )


@pytest.mark.parametrize("baseline", ["cox", "weibull"])
def test_an_event_that_is_sure_to_be_uncured(baseline):
    near, far = (
        mixture(FORMULA, with_value(LATER_EVENT, value), latency="~ trt", baseline=baseline).fit()
        for value in (60, 1e9)
    )
    assert far.converged and np.allclose(far.params, near.params, atol=1e-5)
    assert np.allclose(far.bse, near.bse, rtol=1e-5)
    assert np.allclose(far.profile_conf_int("incidence_x"), near.profile_conf_int("incidence_x"), atol=1e-4)
    assert np.allclose(far.bootstrap(4, seed=0).draws, near.bootstrap(4, seed=0).draws, atol=1e-4)


def partial_likelihood(data):
    """The estimate and standard error of Cox's model in x alone, without overflow."""
    x, event = data.x.to_numpy(), data.event.to_numpy() == 1
    barred = np.where(data.time.to_numpy() >= data.time.to_numpy()[event, None], 0, -np.inf)

    def moments(beta):
        shares = special.softmax(beta * x + barred, axis=1)
        mean = shares @ x
        return np.sum(x[event] - mean), np.sum(shares * (x - mean[:, None]) ** 2)

    beta = optimize.brentq(lambda beta: moments(beta)[0], -5, 5, xtol=1e-22, maxiter=500)
    return beta, moments(beta)[1] ** -0.5


@pytest.mark.parametrize(
    "build", [lambda *a: mixture(*a, cure=False), promotion], ids=["no cure", "promotion"]
)
@pytest.mark.parametrize(
    "data",
    [
        with_value(FIRST_EVENT, 1e9),
        with_value(LATER_EVENT, 1e6),
        with_value(LATER_EVENT, -1e9),
        with_value(CENSORED, 1e9),
        DATA.assign(x=np.sinh(6 * DATA.x)),
    ],
    ids=["first event", "later event", "later event, low", "censored", "heavy tails"],
)
def test_cox_models_agree_with_the_partial_likelihood(build, data):
    fit = build("Surv(time, event) ~ x", data).fit()
    estimate, std_err = partial_likelihood(data)
    assert fit.converged and abs(fit.params.iloc[-1] - estimate) < 1e-4 * std_err
    assert fit.bse.iloc[-1] == pytest.approx(std_err, rel=1e-4)


def test_reml():
    data, formula = with_value(CENSORED, -1e9).assign(site=DATA.index % 15), FORMULA + " + (1 | site)"
    fit, without = (
        quietly(mixture(formula, rows, cure="~ trt + x").fit, method="reml")
        for rows in (data, data.drop(CENSORED))
    )
    assert fit.converged and np.allclose(fit.params[:5], without.params[:5], atol=1e-4)
    assert np.allclose(fit.bse[:5], without.bse[:5], rtol=1e-3)


def test_true_separation_is_still_caught():
    data = with_value(LATER_EVENT, 1e9).assign(rare=lambda d: 1.0 * ((d.event == 1) & (d.index % 10 == 0)))
    with pytest.warns(SeparationWarning, match=r"run off: incidence_rare to \+inf\."):
        assert not mixture(FORMULA, data, cure="~ x + rare", latency="~ trt").fit().converged
    data["x"] = np.where(data.event == 1, 1, -1) * abs(data.x)
    with pytest.warns(SeparationWarning, match=r"incidence_x to \+inf"):
        assert not mixture(FORMULA, data, latency="~ trt", baseline="weibull").fit().converged


@pytest.mark.parametrize("q", [27.0, -27.0])
def test_the_generalised_gamma_survival_is_its_density_integrated_at_a_large_q(q):
    def likelihood(time, event):
        rows = pd.DataFrame({"time": [time, 1.0], "event": [event, 1]})
        model = mixture("Surv(time, event) ~ 1", rows, cure=False, baseline="gengamma")
        return np.exp(model.loglikeobs([0.0, np.log(0.04), q])[0])

    low, high = np.exp(-np.sign(q) * np.array([1.4, 1.2]))[:: int(np.sign(q))]
    between = integrate.fixed_quad(np.vectorize(lambda time: likelihood(time, 1)), low, high, n=4)[0]
    assert likelihood(low, 0) - likelihood(high, 0) == pytest.approx(between, rel=1e-5)


@pytest.mark.parametrize("seed", range(6))
def test_either_slope_of_a_column_in_both_submodels_may_be_the_one_that_is_held(seed):
    data = simulate.mixture(150, cure={"Intercept": 0.5, "x": 1.2}, latency={"x": 0.8}, seed=seed)
    data.loc[data.time[(data.event == 0) & (data.time > 0.5)].idxmin(), "x"] = 9999
    model = mixture(FORMULA, data, baseline="loglogistic")
    held = [
        quietly(model.fit, fixed={name: value}).llf
        for name, value in [("incidence_x", -1e-3), ("latency_x", 1e-3)]
    ]
    assert quietly(model.fit).llf >= max(held) - 1e-6


def test_a_theta_past_the_range_of_floats_is_never_taken_for_certain_survival():
    """With log theta and the log time both huge, the row's cumulative hazard is exp(their difference)."""
    data = simulate.promotion_time(150, cure={"Intercept": 0.2, "x": 0.5}, seed=0)
    data.loc[data.time[data.event == 0].idxmax(), "x"] = 1e5
    fit = quietly(promotion("Surv(time, event) ~ x", data, latency="~ x", baseline="loglogistic").fit)
    a, b, c, d, log_shape = fit.params
    xi, u = a + b * data.x, (np.log(data.time) - c - d * data.x) * np.exp(log_shape)
    log_hazard = xi + u - 2 * np.logaddexp(0, u) + log_shape - np.log(data.time)
    assert fit.llf == pytest.approx(np.sum(data.event * log_hazard - np.exp(xi - np.logaddexp(0, -u))))
