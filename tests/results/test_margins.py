"""`get_margeff`, against statsmodels' Logit and against differences of predictions."""

import functools

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import special
from variants import GAPPY, PLAIN, STAGED, VARIANTS, fitted, mixture, quietly

from sm_cure.exceptions import NotAvailableError

RIGHT = "trt + x + w + np.log(site + 1)"
# Everyone who is censored outlasts the last event, so the incidence is an ordinary logistic regression.
KNOWN = STAGED.assign(time=STAGED.time.where(STAGED.event == 1, 99), cured=1 - STAGED.event.astype(int))


@functools.cache
def known(right, **options):
    return quietly(mixture(f"Surv(time, event) ~ {right}", KNOWN, latency="~ 1", **options).fit)


@pytest.mark.parametrize(
    "options",
    [
        *(
            {"at": at, "method": method}
            for at in ("overall", "mean")
            for method in ("dydx", "eyex", "dyex", "eydx")
        ),
        {"at": "median"},
        {"at": "zero"},
        {"dummy": True, "count": True},
        {"dummy": True, "count": True, "at": "mean", "method": "eydx"},
        {"atexog": {1: 1, 2: 0.5}},
        {"atexog": {2: 0.5}, "at": "mean"},
        {"atexog": np.array([[1, 0, 0.3, 2, 1], [1, 1, -1, 1, 2]])},
    ],
    ids=str,
)
def test_they_are_those_of_a_logistic_regression(options):
    ours = known(RIGHT).get_margeff(**options)
    theirs = smf.logit(f"cured ~ {RIGHT}", KNOWN).fit(disp=0).get_margeff(**options)
    pd.testing.assert_frame_equal(ours.summary_frame(0.1), theirs.summary_frame(0.1), rtol=1e-5)
    assert np.allclose(ours.margeff_cov, theirs.margeff_cov, rtol=1e-5, atol=1e-10)


def test_each_rows_own_effects():
    ours, theirs = (
        fit.get_margeff("all") for fit in (known(RIGHT), smf.logit(f"cured ~ {RIGHT}", KNOWN).fit(disp=0))
    )
    assert np.allclose(ours.margeff, theirs.margeff)
    with pytest.raises(NotAvailableError, match="at='all'"):
        ours.summary()


def slope(fit, data, name, **options):
    """The change in the average predicted cure rate."""
    low, high = (fit.predict(data.assign(**{name: data[name] + step}), **options) for step in (-1e-4, 1e-4))
    return (high - low).mean() / 2e-4


def test_a_variable_in_several_terms_has_one_effect():
    fit = known("trt * x + I(x**2) + stage * w + offset(x / 3)")
    table = fit.get_margeff(dummy=True).summary_frame().iloc[:, :2]
    assert set(table.index) == {"trt", "x", "w", "stage[b - a]", "stage[c - a]"}
    assert np.allclose(table.loc[["x", "w"], "dy/dx"], [slope(fit, KNOWN, name) for name in "xw"])
    for rows, at in [(["trt"], {"trt": [0, 1]}), (["stage[b - a]", "stage[c - a]"], {"stage": list("abc")})]:
        assert np.allclose(table.loc[rows], fit.contrast(at).summary_frame().iloc[:, :2])
    set_ = fit.get_margeff(atexog={"stage": "b", "trt": 1}).summary_frame()["dy/dx"]
    assert set_["x"] == pytest.approx(slope(fit, KNOWN.assign(stage="b", trt=1), "x"))


def test_a_curve_is_taken_at_the_mean_of_its_variable():
    fit = known("x + I(x**2)")
    assert fit.get_margeff("mean").margeff == pytest.approx([slope(fit, KNOWN.assign(x=KNOWN.x.mean()), "x")])


@pytest.mark.parametrize("right", ["stage", "0 + stage", "C(stage, Sum)"])
def test_a_level_is_compared_with_the_reference_alone(right):
    fit = known(f"{right} + x")
    truth = fit.contrast({"stage": list("abc")}).summary_frame().iloc[:, :2]
    assert np.allclose(fit.get_margeff(dummy=True).summary_frame().iloc[:2, :2], truth)


@pytest.mark.parametrize(
    ("name", "column"),
    [("mixture piecewise", "x"), ("promotion phph", "x"), ("classes", "x"), ("slopes", "x"), ("joint", "z2")],
)
def test_errors_are_by_the_delta_method(name, column):
    fit, data = fitted(name), VARIANTS[name].data
    options = {"effects": "population"} if name == "slopes" else {}
    found = fit.get_margeff().summary_frame().loc[column]
    assert found["dy/dx"] == pytest.approx(slope(fit, data, column, **options), rel=1e-5)
    each = pd.DataFrame(fit.get_margeff("all").margeff, columns=fit.get_margeff().names)
    assert each[column].mean() == pytest.approx(found["dy/dx"])
    # The same difference between two populations, whose gradient `contrast` carries by another route.
    shifted = [data.assign(**{column: data[column] + step}) for step in (-1e-4, 1e-4)]
    tasks = [fit.internals.requests.populations(rows, "cure", None, {}, None, {})[0] for rows in shifted]
    assert found["Std. Err."] == pytest.approx(
        fit.internals.differences(tasks).std_err.item() / 2e-4, rel=1e-5
    )


@pytest.mark.parametrize("at", ["overall", "mean", "median"])
def test_weights_are_repeated_rows(at):
    model = functools.partial(mixture, "Surv(time, event) ~ trt + x", baseline="exponential")
    fits = model(PLAIN, weights="w").fit(), model(PLAIN.loc[PLAIN.index.repeat(PLAIN.w)]).fit()
    pd.testing.assert_frame_equal(*(fit.get_margeff(at).summary_frame() for fit in fits))


@pytest.mark.parametrize("name", ["gaps cox", "gaps nonignorable", "bayes gaps"])
def test_gaps_are_averaged_over_given_all_the_data(name):
    fit = fitted(name)
    found, truth = fit.get_margeff(dummy=True), fit.contrast({"trt": [0, 1]})
    assert (found.margeff[0], found.margeff_se[0]) == pytest.approx((truth.predicted.item(), truth.se.item()))
    if name == "gaps cox":
        each, whole = fit.get_margeff("all").margeff, GAPPY.dropna()
        assert np.allclose(each.mean(axis=0), fit.get_margeff().margeff)
        assert each[whole.index, 1].mean() == pytest.approx(slope(fit, whole, "x"))


def test_a_posterior_gives_the_mean_over_its_draws():
    fit = fitted("bayes mixture")
    draws = fit.draws.filter(like="incidence_").to_numpy()
    cure = special.expit(-draws @ np.column_stack([np.ones(len(PLAIN)), PLAIN.trt, PLAIN.x]).T)
    truth, found = -draws[:, 1:] * (cure * (1 - cure)).mean(axis=1)[:, None], fit.get_margeff()
    assert np.allclose(found.margeff, truth.mean(axis=0)) and np.allclose(found.margeff_cov, np.cov(truth.T))
    assert np.allclose(found.conf_int(0.2), np.quantile(truth, [0.1, 0.9], axis=0).T)


@pytest.mark.parametrize(
    ("fit", "options", "words"),
    [
        (lambda: fitted("no cure cox"), {}, "cure=False"),
        (lambda: known("1"), {}, "no covariate"),
        (lambda: known("x + I(x > 0)"), {}, "no slope in 'x'"),
        (lambda: known(RIGHT), {"at": "means"}, "Did you mean 'mean'"),
        (lambda: known(RIGHT), {"method": "eyex", "dummy": True}, "no meaning"),
        (lambda: known(RIGHT), {"atexog": {"xx": 1}}, "cannot set 'xx'"),
        (lambda: known(RIGHT), {"atexog": np.ones(3)}, "Intercept, trt"),
        (lambda: known("x + I(x**2)"), {"atexog": np.ones(3)}, "must be a dict"),
    ],
)
def test_refusals(fit, options, words):
    with pytest.raises(ValueError, match=words):
        fit().get_margeff(**options)
