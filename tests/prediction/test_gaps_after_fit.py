"""Predictions, population averages and residuals of rows with gaps, against sums over a fine grid."""

import numpy as np
import oracle
import pandas as pd
import pytest
from scipy import special, stats
from variants import mixture, quietly

from sm_cure import ConvergenceWarning, Covariate

GRID = np.linspace(-8, 9, 681)
ARMS = {"trt": [0, 1]}


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    trt = rng.integers(0, 2, 250)
    x = rng.normal(trt)
    time = np.where(rng.random(250) < special.expit(1.5 * x - trt), rng.exponential(np.exp(-x / 2)), np.inf)
    gap = rng.random(250) < special.expit(1.5 * (x - 1))
    return pd.DataFrame(
        {"trt": trt, "x": np.where(gap, np.nan, x), "time": time.clip(max=8), "event": time < 8}
    )


@pytest.fixture(scope="module")
def fit(data):
    models = {"covariates": ["x ~ trt"], "missingness": ["observed(x) ~ x"]}
    return mixture("Surv(time, event) ~ trt + x", data, baseline="exponential", **models).fit()


def on_grid(p, data, uses):
    """Each row's candidate values of x, their weights given what it `uses`, and its survival at each."""
    gap, trt, time, event = (c.to_numpy()[:, None] for c in (data.x.isna(), data.trt, data.time, data.event))
    x = np.where(gap, GRID, data.x.to_numpy()[:, None])
    uncured = special.expit(p["incidence_Intercept"] + p["incidence_trt"] * trt + p["incidence_x"] * x)
    rate = np.exp(p["latency_Intercept"] + p["latency_trt"] * trt + p["latency_x"] * x)
    alive = 1 - uncured + uncured * np.exp(-rate * time)
    mean = p["covariate_x_Intercept"] + p["covariate_x_trt"] * trt
    weights = stats.norm.pdf(x, mean, np.exp(p["covariate_x_log_sd"]))
    if "missingness" in uses:
        weights *= special.expit(-p["missingness_x_Intercept"] - p["missingness_x_x"] * x)
    if "outcome" in uses:
        weights *= np.where(event, uncured * rate * np.exp(-rate * time), alive)
    return x, weights / weights.sum(axis=1, keepdims=True), alive


@pytest.mark.parametrize("uses", [["missingness", "outcome"], []], ids=["fitted rows", "new rows"])
def test_setting_the_arm_does_not_move_the_gaps(fit, data, uses):
    def cure_rates(params):
        p = dict(zip(fit.params.index, params))
        x, weights, _ = on_grid(p, data, uses)
        linear = p["incidence_Intercept"] + p["incidence_x"] * x
        return [
            np.sum(weights * special.expit(-linear - p["incidence_trt"] * arm)) / len(x) for arm in (0, 1)
        ]

    new, params = None if uses else data, fit.params.to_numpy()
    found = fit.standardize(new, at=ARMS).summary_frame()
    assert np.allclose(found.estimate, cure_rates(params), atol=1e-4)
    slopes = [oracle.gradient(lambda p, arm=arm: cure_rates(p)[arm], params) for arm in (0, 1)]
    errors = [np.sqrt(slope @ fit.cov_params() @ slope) for slope in (*slopes, slopes[1] - slopes[0])]
    assert np.allclose([*found.std_err, fit.contrast(ARMS, new).se.item()], errors, rtol=2e-3)


def test_a_cox_baseline_reaches_the_average_through_the_gaps(data):
    rows = data.assign(time=np.ceil(data.time * 2) / 2)
    fit = quietly(mixture("Surv(time, event) ~ trt + x", rows, covariates=["x ~ trt"]).fit)
    p, steps = fit.params, fit.baseline.time.to_numpy()
    gap, trt, time, event = (c.to_numpy()[:, None] for c in (rows.x.isna(), rows.trt, rows.time, rows.event))
    x = np.where(gap, GRID, rows.x.to_numpy()[:, None])
    uncured = special.expit(p["incidence_Intercept"] + p["incidence_trt"] * trt + p["incidence_x"] * x)
    risk = np.exp(p["latency_trt"] * trt + p["latency_x"] * x)
    prior = stats.norm.pdf(x, p["covariate_x_Intercept"] + p["covariate_x_trt"] * trt, np.exp(p.iloc[-1]))

    def cure_rate(total):
        waiting = (
            uncured * np.exp(-risk * total[np.searchsorted(steps, time, "right") - 1]) * (time <= steps[-1])
        )
        weights = prior * np.where(event, risk * waiting, 1 - uncured + waiting)
        return np.mean(np.sum(weights * (1 - uncured), axis=1) / weights.sum(axis=1))

    total, point = fit.baseline.cumulative_hazard.to_numpy(), fit.internals.point
    population = fit.internals.requests.populations(None, "cure", None, {}, None, {})[0].build(
        np.zeros(1, int)
    )
    with np.errstate(all="ignore"):
        found = population.curve(point, "cured", gradient=True).exp()
    assert found.value.item() == pytest.approx(cure_rate(total), abs=1e-4)
    in_logs = found.gradient.steps.toarray()[0] * np.cumsum(point.jumps)
    assert abs(in_logs).max() > 1e-3
    assert np.allclose(in_logs, oracle.gradient(cure_rate, total) * total, atol=2e-5)


def test_residuals_allow_for_why_a_value_is_missing(fit, data):
    _, weights, alive = on_grid(fit.params, data, ["missingness"])
    assert np.allclose(fit.residuals("cox_snell"), -np.log(np.sum(weights * alive, axis=1)), atol=1e-4)


@pytest.mark.slow
def test_an_average_that_does_not_settle_warns(data):
    step = quietly(
        mixture("Surv(time, event) ~ I(x > 0.1)", data, baseline="weibull", covariates=["x ~ 1"]).fit
    )
    with pytest.warns(ConvergenceWarning, match="has not settled"):
        step.predict({"x": [np.nan]})
    rows = data.dropna().assign(count=lambda d: np.random.default_rng(0).poisson(np.exp(1 + d.x)))
    counted = mixture(
        "Surv(time, event) ~ np.log1p(count)",
        rows.assign(count=rows["count"].mask(rows.index % 5 == 0)),
        baseline="weibull",
        covariates=[Covariate("count ~ x", "poisson")],
    )
    with pytest.warns(ConvergenceWarning, match="has not settled"):
        quietly(counted.fit).predict({"x": [6.0], "count": [np.nan]})
