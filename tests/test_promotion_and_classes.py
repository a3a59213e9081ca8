"""Promotion-time and latent-class models, and delayed entry, intervals and background hazards."""

import numpy as np
import oracle
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import optimize, special
from variants import SURV, classes, fitted, mixture, plain, promotion, quietly

from sm_cure import (
    BoundaryWarning,
    BoxCox,
    CureLatentClass,
    Logarithmic,
    Piecewise,
    compare_models,
    compare_transforms,
)

TRANSFORMS = {
    "hazards": lambda x: x,
    "odds": np.log1p,
    Logarithmic(0.3): lambda x: np.log1p(0.3 * x) / 0.3,
    BoxCox(1.6): lambda x: ((1 + x) ** 1.6 - 1) / 1.6,
}


def survival_function(kind, params, data):
    law = oracle.latency("weibull", params, oracle.linear(params, "latency", data))
    if kind == "mixture":
        return lambda t: 1 - special.expit(oracle.linear(params, "incidence", data)) * law.cdf(t)
    if kind == "classes":
        low = special.expit(oracle.linear(params, "class1", data))
        first, second = np.exp(params[["theta_log_1", "theta_log_2"]])
        return lambda t: low * np.exp(-first * law.cdf(t)) + (1 - low) * np.exp(-second * law.cdf(t))
    return lambda t: np.exp(-TRANSFORMS[kind](np.exp(oracle.linear(params, "incidence", data)) * law.cdf(t)))


@pytest.mark.parametrize("form", ["plain", "entry", "interval", "background"])
@pytest.mark.parametrize("kind", ["mixture", "classes", *TRANSFORMS], ids=str)
def test_every_data_form_from_the_survival_function(kind, form):
    data = plain()
    left = {"entry": "Surv(entry, time, event)", "interval": "Interval(lower, upper)"}.get(
        form, "Surv(time, event)"
    )
    options = {
        "baseline": "weibull",
        "latency": "~ x",
        "background_hazard": "background" if form == "background" else None,
    }
    build = {"mixture": mixture, "classes": CureLatentClass.from_formula}.get(kind, promotion)
    model = build(f"{left} ~ trt + x", data, **options, **({"transform": kind} if kind in TRANSFORMS else {}))
    params = pd.Series(np.linspace(-0.6, 0.4, model.nparams), model.exog_names)
    survival, time = survival_function(kind, params, data), data.time.to_numpy()
    density = (survival(time * (1 - 1e-5)) - survival(time * (1 + 1e-5))) / (2e-5 * time)
    expected = np.where(
        data.event, density + (form == "background") * data.background * survival(time), survival(time)
    )
    if form == "entry":
        expected /= survival(data.entry)
    if form == "interval":
        expected = np.where(data.upper > data.lower, survival(data.lower) - survival(data.upper), expected)
    assert np.allclose(model.loglikeobs(params), np.log(expected), atol=1e-6)


def test_open_ends_may_be_nan_or_infinite():
    data = plain()
    other = data.assign(lower=data.lower.replace(0, np.nan), upper=data.upper.fillna(np.inf))
    fits = [
        mixture("Interval(lower, upper) ~ x", d, baseline=Piecewise([1])).fit()
        for d in (data, other, other.fillna(-np.inf))
    ]
    assert other.lower.isna().any() and len({fit.llf for fit in fits}) == 1


def test_excess_and_all_cause_predictions_are_apart():
    fit, new = fitted("mixture background"), pd.DataFrame({"trt": [0, 1], "x": 0, "rate": [0.01, 0.05]})
    excess, rates = fit.predict(new, "survival", [1, 3]), new[["rate"]].to_numpy()
    assert np.allclose(
        fit.predict(new, "all_cause_survival", [1, 3], background_hazard="rate"),
        excess * np.exp(-rates * [1, 3]),
    )
    stepped = fit.predict(new, "all_cause_survival", [1, 3], background_hazard=[[0.1, 0.2]])
    assert np.allclose(stepped, excess * np.exp([-0.1, -0.5]))
    hazard = fit.predict(new, "all_cause_hazard", [1, 3], background_hazard="rate")
    assert np.allclose(hazard, fit.predict(new, "hazard", [1, 3]) + rates)


def test_nonparametric_promotion_time_is_breslows_cox_model():
    data = plain().assign(time=lambda d: d.time.round(1))
    theirs, ours = sm.PHReg(data.time, data[["trt", "x"]], data.event).fit(), promotion(SURV, data).fit()
    risk = np.exp(data[["trt", "x"]] @ theirs.params)
    mass = sum(1 / risk[data.time >= time].sum() for time in data.time[data.event == 1])
    assert np.allclose(ours.params, [np.log(mass), *theirs.params], atol=1e-7)
    assert np.allclose(ours.bse.iloc[1:], theirs.bse, atol=1e-7)
    table = compare_models(ours, mixture(SURV, data, cure=False).fit())
    assert table.aic.iloc[0] == pytest.approx(table.aic.iloc[1])


def test_without_an_intercept_the_constraint_binds():
    data = plain(70).assign(time=lambda d: np.ceil(d.time * 2) / 2)
    fit, times = quietly(promotion(SURV + " - 1", data).fit), np.unique(data.time[data.event == 1])
    time = data.time.to_numpy()

    def loglike(theta):
        jumps, xi = special.softmax(np.append(theta[2:], 0)), data[["trt", "x"]].to_numpy() @ theta[:2]
        own = np.log(jumps) @ (times[:, None] == time)
        return np.sum(data.event.to_numpy() * (xi + own) - np.exp(xi) * (jumps @ (times[:, None] <= time)))

    best = optimize.minimize(lambda theta: -loglike(theta), np.zeros(len(times) + 1), tol=1e-9)
    covariance = np.linalg.inv(-oracle.hessian(loglike, best.x))
    slope = oracle.gradient(lambda theta: np.cumsum(special.softmax(np.append(theta[2:], 0))), best.x)
    assert np.allclose(fit.params, best.x[:2], atol=1e-5) and np.allclose(
        fit.bse**2, np.diag(covariance)[:2], rtol=1e-4
    )
    assert np.allclose(fit.baseline.std_err**2, np.diag(slope.T @ covariance @ slope), atol=1e-7)
    assert np.allclose(
        fit.baseline_distribution(times).summary_frame().std_err, fit.baseline.std_err, atol=1e-7
    )


def test_median_of_the_uncured_solves_herring_and_ibrahims_equation():
    fit = promotion("Surv(time, event) ~ 1", plain(), baseline="exponential").fit()
    theta, rate = np.exp(fit.params)
    share = -np.log((1 + np.exp(-theta)) / 2) / theta
    assert fit.predict(which="median_uncured").iloc[0] == pytest.approx(-np.log1p(-share) / rate)


def test_a_grid_of_transforms():
    model = promotion(SURV, plain())
    grid = compare_transforms(model, ["hazards", Logarithmic(0.5), BoxCox(0)])
    assert grid.results[BoxCox(0)].llf == pytest.approx(promotion(SURV, plain(), transform="odds").fit().llf)
    assert grid.best is list(grid.results.values())[grid.table.aic.argmin()]


def test_one_class_is_phph_with_a_constant_theta():
    one = CureLatentClass.from_formula(SURV, plain(), n_classes=1).fit()
    phph = promotion("Surv(time, event) ~ 1", plain(), latency="~ trt + x", baseline=Piecewise(5)).fit()
    assert one.llf == pytest.approx(phph.llf)
    assert one.params["theta_log_1"] == pytest.approx(phph.params["incidence_Intercept"], abs=1e-6)
    assert one.bse["theta_log_1"] == pytest.approx(phph.bse["incidence_Intercept"], rel=1e-5)


def test_class_probabilities_follow_equations_15_to_20():
    fit, new = fitted("classes"), pd.DataFrame({"trt": [0, 1, 1], "x": [-1, 0.5, 2]})
    low, rates = (
        special.expit(oracle.linear(fit.params, "class1", new)),
        fit.class_cure_rates.estimate.to_numpy(),
    )
    assert rates[0] > rates[1]
    assert np.allclose(fit.class_probabilities(new)[1], low)
    assert np.allclose(fit.predict(new), low * rates[0] + (1 - low) * rates[1])
    assert np.allclose(fit.class_probabilities(new, np.inf)[1], low * rates[0] / fit.predict(new))
    assert np.allclose(fit.predict(new, risk_class=2), rates[1])
    assert list(fit.risk_group(new)) == list(np.where(low > 0.5, 1, 2))
    censored = fit.model._table.frame.query("event == 0").iloc[:1]
    own = fit.class_probabilities(censored, censored.time.item())
    assert np.allclose(fit.posterior_class_probabilities().loc[censored.index], own)


def test_the_lowest_risk_rises_and_the_highest_falls():
    """Theorem 2 of Kim, Xi and Chen."""
    fit, times = quietly(classes(n_classes=3).fit, n_starts=2), [0, 0.2, 0.5, 1, 3, np.inf]
    low, high = (fit.predict(None, "class_probability", times, risk_class=k).to_numpy() for k in (1, 3))
    assert (
        (np.diff(low) > -1e-12).all()
        and (np.diff(high) < 1e-12).all()
        and (low[:, -1] > low[:, 0] + 0.01).any()
    )


def test_starts_are_seeded_and_labels_do_not_depend_on_them():
    fit = fitted("classes")
    assert quietly(fit.model.fit).mle_retvals == fit.mle_retvals
    swapped = fit.params.copy()
    swapped[["theta_log_1", "theta_log_2"]] = fit.params[["theta_log_2", "theta_log_1"]].to_numpy()
    swapped[swapped.index.str.startswith("class1")] *= -1
    assert np.allclose(quietly(fit.model.fit, swapped).params, fit.params, atol=1e-5)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("fixed", "words"),
    [
        ({"theta_log_1": 0.0, "theta_log_2": 0.0}, "classes 1 and 2 have merged"),
        ({"class1_Intercept": -30.0, "class1_x": 0, "class1_trt": 0, "theta_log_1": -3}, "class 1 is empty"),
        ({"theta_log_1": -15.0}, "class 1 has reached 1"),
        ({"theta_log_2": 3.0}, "class 2 has reached 0"),
    ],
)
def test_class_boundaries_are_named(fixed, words):
    with pytest.warns(BoundaryWarning, match=words):
        classes(200).fit(fixed=fixed, n_starts=1)


def test_compare_models_refuses_what_cannot_be_compared():
    data, cox = plain(), fitted("mixture cox")
    with pytest.raises(ValueError, match="kind of baseline"):
        compare_models(cox, mixture(SURV, data, baseline="weibull").fit())
    with pytest.raises(ValueError, match="rows"):
        compare_models(all=cox, some=mixture(SURV, data.iloc[1:]).fit())
    with pytest.raises(ValueError, match="modelled covariates"):
        compare_models([cox, mixture(SURV, data, covariates=["x ~ 1"]).fit()])
    assert list(compare_models({"a": cox, "b": mixture(SURV, data[::-1]).fit()}).aic) == pytest.approx(
        [cox.aic] * 2
    )
