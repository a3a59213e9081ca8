"""The mixture model against algebra, direct likelihoods and statsmodels."""

import numpy as np
import oracle
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import optimize, special
from statsmodels.base.model import GenericLikelihoodModel
from variants import PARAMETRIC, SURV, mixture, plain, quietly

from sm_cure import (
    BoundaryWarning,
    ConvergenceWarning,
    CureMixture,
    FollowUpWarning,
    Piecewise,
    SeparationWarning,
    datasets,
)


@pytest.mark.parametrize("link", oracle.INVERSE_LINKS)
@pytest.mark.parametrize("baseline", PARAMETRIC)
def test_loglike_and_survival_follow_the_documented_formulas(baseline, link):
    data = plain()
    model = mixture(SURV, data, baseline=baseline, link=link)
    params = pd.Series(np.random.default_rng(0).uniform(0.1, 0.5, model.nparams), model.exog_names)
    uncured = oracle.INVERSE_LINKS[link](oracle.linear(params, "incidence", data))
    law = oracle.latency(baseline, params, oracle.linear(params, "latency", data))
    expected = np.where(data.event, uncured * law.pdf(data.time), 1 - uncured + uncured * law.sf(data.time))
    assert np.allclose(model.loglikeobs(params), np.log(expected), atol=1e-9)
    held = quietly(model.fit, fixed=params)
    assert np.allclose(held.predict(which="survival", times=[1.5])[1.5], 1 - uncured + uncured * law.sf(1.5))
    assert np.allclose(held.predict(which="median_uncured"), law.median())


def test_seven_tied_unsorted_rows_by_algebra():
    """With all censoring after the last event, the uncured are known: a binomial and Nelson-Aalen."""
    data = {"time": [2, 9, 1, 2, 8, 4, 7], "event": [1, 0, 1, 1, 0, 1, 0]}
    fit = mixture("Surv(time, event) ~ 1", data).fit()
    jumps, counts = np.array([1 / 4, 2 / 3, 1]), np.array([1, 2, 1])
    assert fit.params["incidence_Intercept"] == pytest.approx(np.log(4 / 3))
    assert fit.bse["incidence_Intercept"] == pytest.approx(np.sqrt(1 / 4 + 1 / 3))
    assert np.allclose(fit.baseline.jump, jumps)
    assert np.allclose(fit.baseline.std_err, np.sqrt(np.cumsum(jumps**2 / counts)))
    assert fit.llf == pytest.approx(4 * np.log(4 / 7) + 3 * np.log(3 / 7) + counts @ np.log(jumps) - 4)


@pytest.mark.parametrize("tail", ["zero", "exponential"])
def test_cox_fit_equals_a_dense_maximisation_over_all_jumps(tail):
    data = plain(60).assign(time=lambda d: np.ceil(d.time * 3) / 3)
    fit = quietly(mixture(SURV, data, tail=tail).fit)
    times = np.unique(data.time[data.event == 1])

    def pieces(theta, time, trt, x):
        total = np.exp(theta[5:]) @ (times[:, None] <= time) * np.maximum(time / times[-1], 1)
        risk = np.exp(theta[3] * trt + theta[4] * x)
        waiting = np.exp(-total * risk) * ((time <= times[-1]) | (tail == "exponential"))
        return special.expit(theta[0] + theta[1] * trt + theta[2] * x), waiting, risk

    def each(theta):
        uncured, waiting, risk = pieces(theta, *data[["time", "trt", "x"]].to_numpy().T)
        jump = np.exp(theta[5:]) @ (times[:, None] == data.time.to_numpy())
        return np.log(np.where(data.event, uncured * waiting * risk * jump, 1 - uncured + uncured * waiting))

    def survival(theta):
        uncured, waiting, _ = pieces(theta, np.array([0.7, 1.5, times[-1] + 1]), 1, 0.5)
        return 1 - uncured + uncured * waiting

    best = optimize.minimize(
        lambda theta: -each(theta).sum(), np.append(np.zeros(5), np.full(len(times), -2)), tol=1e-9
    )
    covariance = np.linalg.inv(-oracle.hessian(lambda theta: each(theta).sum(), best.x))
    scores, slope = oracle.gradient(each, best.x), oracle.gradient(survival, best.x)
    assert np.allclose(fit.params, best.x[:5], atol=1e-4) and fit.llf == pytest.approx(-best.fun, abs=1e-8)
    totals = pd.DataFrame(scores.T).groupby(data.site).sum().to_numpy()
    for options, meat in [
        ({}, np.linalg.inv(covariance)),
        ({"cov_type": "HC0"}, scores @ scores.T),
        ({"cov_type": "cluster", "cov_kwds": {"groups": "site"}}, totals.T @ totals),
    ]:
        expected, fit = covariance @ meat @ covariance, quietly(fit.model.fit, **options)
        predicted = fit.get_prediction({"trt": 1, "x": 0.5}, "survival", [0.7, 1.5, times[-1] + 1])
        assert np.allclose(fit.bse, np.sqrt(np.diag(expected))[:5], rtol=1e-3)
        assert np.allclose(predicted.se, np.sqrt(np.diag(slope.T @ expected @ slope)), rtol=1e-3)


def test_no_cure_equals_phreg():
    data = plain().assign(time=lambda d: d.time.round(1))
    theirs = sm.PHReg(data.time, data[["trt", "x"]], data.event, offset=data.w / 5, ties="breslow").fit()
    ours = mixture(SURV + " + offset(w / 5)", data, cure=False).fit()
    assert np.allclose(ours.params, theirs.params, atol=1e-7) and np.allclose(ours.bse, theirs.bse, atol=1e-7)


def test_piecewise_without_cure_is_events_over_exposure():
    data = pd.DataFrame({"time": [1, 0.5, 2, 3, 5, 1], "event": [1, 1, 0, 1, 1, 0]})
    table = mixture("Surv(time, event) ~ 1", data, cure=False, baseline=Piecewise([1])).fit().baseline
    assert np.allclose(table.estimate, [2 / 5.5, 2 / 7])  # the event at the cut belongs to the first interval


def test_piecewise_count_cuts_at_quantiles_of_the_event_times():
    data = plain()
    table = mixture(SURV, data, baseline=Piecewise(4)).fit().baseline
    assert np.allclose(table.stop[:-1], np.quantile(data.time[data.event == 1], [0.25, 0.5, 0.75]))


def test_large_families_collapse_to_small_ones():
    def llf(baseline, **fixed):
        return quietly(mixture(SURV, plain(), baseline=baseline).fit, fixed=fixed).llf

    assert llf("gengamma", baseline_Q=1) == pytest.approx(llf("weibull")) == llf("weibull_aft")
    assert llf("gengamma", baseline_Q=0) == pytest.approx(llf("lognormal"))
    assert (
        llf("gamma", baseline_log_shape=0)
        == pytest.approx(llf("exponential"))
        == llf("gompertz", baseline_shape=0)
    )
    assert llf(Piecewise(1)) == pytest.approx(llf("exponential"))


@pytest.mark.parametrize("method", ["bfgs", "lbfgs", "ncg", "cg", "powell", "nm", "minimize"])
@pytest.mark.parametrize("baseline", ["cox", "weibull"])
def test_statsmodels_optimisers_reach_the_same_maximum(baseline, method):
    model = mixture("Surv(time, event) ~ trt", plain(), cure="~ 1", baseline=baseline)
    fit = model.fit(method=method)
    assert fit.converged and np.allclose(fit.params, model.fit().params, atol=1e-4)


@pytest.mark.parametrize("method", ["newton", "bfgs", "nm"])
def test_a_fit_cut_short_says_so(method):
    with pytest.warns(ConvergenceWarning, match="short of a maximum"):
        fit = mixture(SURV, plain(), baseline="weibull").fit(method=method, maxiter=1)
    assert not fit.converged and "ConvergenceWarning" in str(fit.summary())


@pytest.mark.parametrize("baseline", ["cox", "weibull", "lognormal"])
def test_wild_starts_reach_the_maximum_or_admit_that_they_did_not(baseline):
    model, reached = mixture(SURV, plain(), baseline=baseline), 0
    best = model.fit().llf
    for start in np.random.default_rng(0).normal(0, 3, (8, model.nparams)):
        fit = quietly(model.fit, start)
        assert not fit.converged or fit.llf == pytest.approx(best)
        reached += fit.converged
    assert reached >= 6


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog"])
@pytest.mark.parametrize("baseline", ["cox", "weibull"])
def test_separation_names_the_coefficient(baseline, link):
    data = plain().assign(rare=lambda d: 1.0 * ((d.event == 1) & (d.index % 10 == 0)))
    with pytest.warns(SeparationWarning, match=r"run off: incidence_rare to \+inf\.") as caught:
        fit = mixture(SURV, data, cure="~ trt + x + rare", baseline=baseline, link=link).fit()
    assert len(caught) == 1 and caught[0].filename == __file__ and not fit.converged
    assert fit.bse.drop("incidence_rare").max() < 1
    assert fit.profile_conf_int("incidence_rare").upper.item() == np.inf


def test_cure_threshold():
    data = plain()
    with pytest.raises(ValueError, match=r"later events in rows .* censor them: (Surv.*)\.") as error:
        mixture(SURV, data, cure_threshold=2.5)
    left = str(error.value).split("censor them: ")[1].rstrip(".")
    with pytest.warns(BoundaryWarning, match="survival drops by") as caught:
        fit = mixture(f"{left} ~ 1", data, cure_threshold=2.5, baseline="weibull").fit()
    xi, eta, shape = fit.params.iloc[0], fit.params.iloc[1], np.exp(fit.params.iloc[2])
    expected = np.where(
        data.time >= 2.5, special.expit(-xi), oracle.weibull_mixture(data.time, data.event, xi, eta, shape)
    )
    assert fit.llf == pytest.approx(np.log(expected).sum())
    assert np.allclose(fit.predict(which="survival", times=[3])[3], fit.predict())
    drop = special.expit(xi) * np.exp(-np.exp(eta) * 2.5**shape)
    assert len(caught) == 1 and f"drops by {drop:.2g} at time 2.5" in str(caught[0].message)


def test_arrays_give_the_formula_fit():
    data = plain()
    expected = mixture(SURV, data, cure="~ x").fit()
    model = CureMixture(data.time, sm.add_constant(data[["trt", "x"]]), data.event, exog_cure=data[["x"]])
    assert isinstance(model, GenericLikelihoodModel)
    pd.testing.assert_series_equal(model.fit().params, expected.params)
    unnamed = CureMixture(
        data[["time", "event"]].to_numpy(), data[["trt", "x"]].to_numpy(), exog_cure=data.x.to_numpy()
    )
    assert np.allclose(unnamed.fit().params, expected.params)


def test_the_colon_trial_is_a_sound_fit(capsys):
    fit = mixture("Surv(time, status) ~ rx + node4", datasets.load_colon()).fit()
    assert fit.converged and fit.notes == [] and capsys.readouterr() == ("", "")
    assert fit.aic == pytest.approx(-2 * fit.llf + 14) and fit.bic == pytest.approx(
        -2 * fit.llf + 7 * np.log(929)
    )
    assert float(fit.wald_test("latency_node4 = 0").statistic) == pytest.approx(
        fit.tvalues["latency_node4"] ** 2
    )
    ratios = fit.ratios()
    assert list(ratios.kind) == ["odds ratio"] * 3 + ["hazard ratio"] * 3
    assert np.allclose(np.log(ratios.lower), fit.conf_int()[0].iloc[1:])
    assert fit.wald_test_terms().table.df_constraint["incidence_rx"] == 2


def test_a_negative_gompertz_shape_is_a_second_cure_fraction():
    fixed = {"baseline_shape": -1.0, "latency_Intercept": 0.0}
    with pytest.warns(FollowUpWarning, match="37% of the 'uncured'"):
        mixture("Surv(time, event) ~ 1", plain(), baseline="gompertz").fit(fixed=fixed)
