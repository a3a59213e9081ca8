"""Every prediction's one-pass gradient, against moving the parameters and a Cox baseline's jumps."""

from dataclasses import replace

import numpy as np
import pytest
from variants import MODELS, fitted, mixture, plain, quietly

from sm_cure import simulate
from sm_cure.estimation import information
from sm_cure.inference import covariance
from sm_cure.prediction import interpolation
from sm_cure.prediction.quantities import Curves

STEP = 1e-5


def moved(fit, step, growth):
    state, layout = fit.internals.state, fit.internals.problem.model.layout
    jumps = None if state.jumps is None else state.jumps + growth
    return type(fit)(
        fit.model, replace(state, params=layout.to_user(fit.internals.point.x + step), jumps=jumps)
    )


def requests(fit):
    table, times = fit.model.internals.table, np.quantile(fit.model.endog[:, 0], [0.3, 0.6])
    gaps = table.frame.isna().any(axis=1).to_numpy()
    new, changes = table.frame.iloc[[7, np.argmax(gaps)]], table.others.get("time_varying")
    options = {} if changes is None else {"time_varying": changes[changes.id.isin(new.id)]}
    modes = [{}]
    if hasattr(fit, "variance_components"):
        modes = [{"effects": "population"}, *([] if fit.method == "reml" else [{"effects": "cluster"}])]
    for mode in modes:
        for which in ("conditional_cure", "uncured_survival", "hazard"):
            yield lambda fit, w=which, m=mode: fit.internals.requests.each_row(new, w, times, m | options)
    yield lambda fit: fit.internals.requests.populations(
        None, "survival", times, {}, None, {"given": times[0] / 2}
    )[0]


def answer(fit, request, gradient):
    task = request(fit)
    with np.errstate(all="ignore"):
        return Curves(
            task.build(np.arange(len(task.index))), task.question, fit.internals.point, gradient
        ).answer()


@pytest.mark.parametrize("name", MODELS)
def test_the_gradient_is_the_slope_in_a_random_direction(name):
    fit, rng = fitted(name), np.random.default_rng(0)
    step, growth, jumps = rng.normal(size=len(fit.params)), 0.0, fit.internals.state.jumps
    if jumps is not None:
        growth = jumps * rng.normal(size=len(jumps))
        growth -= fit.internals.problem.model.baseline.normalised * jumps * growth.sum()
    up, down = (moved(fit, sign * STEP * step, sign * STEP * growth) for sign in (1, -1))
    for request in requests(fit):
        found = answer(fit, request, True)
        slope = (found.gradient.params @ step).ravel()
        if jumps is not None:
            slope += found.gradient.steps @ np.cumsum(growth)
        difference = (answer(up, request, False).value - answer(down, request, False).value) / (2 * STEP)
        # The two differ by the error of the quadrature, whose nodes the differences move.
        assert np.allclose(slope, difference.ravel(), rtol=2e-3, atol=2e-4)


@pytest.mark.parametrize("options", [{}, {"cure": False}, {"tail": "exponential"}], ids=str)
def test_interpolating_between_steps_changes_nothing(options, monkeypatch):
    fit = mixture("Surv(time, event) ~ trt + x", plain(600), **options).fit()

    def tables():
        asked = [("rmst", [1, 5], {}), ("uncured_survival", np.linspace(0, 6, 200), {"given": 0.5})]
        return [fit.standardize(None, which, times, **extra).summary_frame() for which, times, extra in asked]

    interpolated = tables()
    monkeypatch.setattr(interpolation, "_FIRST", 10**6)
    for found, exact in zip(interpolated, tables()):
        assert np.allclose(found, exact, rtol=1e-6, atol=1e-8) and not found.equals(exact)


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC0"])
def test_errors_through_knots_are_close_to_exact_ones(cov_type, monkeypatch):
    data = simulate.promotion_time(700, clusters=20, random={"Intercept": 0.5}, seed=0)
    monkeypatch.setattr(information, "DENSE_STEPS", 0)
    fit = quietly(mixture("Surv(time, event) ~ x + (1 | cluster)", data, cure=False).fit, cov_type=cov_type)
    monkeypatch.setattr(information.StepInformation, "iterative", True)
    errors = []
    for many in (0, 10**6):
        monkeypatch.setattr(covariance, "MANY_ROWS", many)
        errors.append(fit.get_prediction(data[:30], "survival", [0.05, 1, 3], effects="cluster").se)
    assert np.allclose(*errors, rtol=5e-3) and not errors[0].equals(errors[1])
