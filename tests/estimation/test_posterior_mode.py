"""`fit(priors=...)` against SciPy's optimiser and densities, applied to the model's own `loglike`."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, signal, stats
from statsmodels.tools.numdiff import approx_fprime
from variants import (
    GAPPY,
    GAPS,
    PLAIN,
    RECURRENT,
    SLOPE,
    SURV,
    classes,
    joint,
    joint_variant,
    mixture,
    plain,
    promotion,
    quietly,
)

from sm_cure import Piecewise, SeparationWarning, compare_models, cure_test, priors

pytestmark = pytest.mark.slow

SEPARATED = PLAIN.assign(flag=(PLAIN.event == 1) & (PLAIN.index % 6 == 0))


def own_priors(names):
    """A prior for every parameter, and SciPy's log density of each on the scale of `params`."""
    given, logs = {}, []
    for name in names:
        if name.endswith("_sd") and name.startswith("random"):
            given[name], log = priors.Gamma(3, 4), stats.gamma(3, scale=1 / 4).logpdf
        elif name.startswith("theta"):
            given["theta"], log = priors.Normal(0.2, 1), stats.norm(0.2, 1).logpdf
        elif name.endswith("arcsin_rho"):
            law = stats.t(5, 0.2, 0.7)
            mass = law.cdf(np.pi / 2) - law.cdf(-np.pi / 2)
            given[name], log = (
                priors.StudentT(5, 0.2, 0.7),
                lambda value, t=law, m=mass: t.logpdf(value) - np.log(m),
            )
        elif "log_" in name:
            given[name], log = priors.Gamma(2, 1), lambda value: stats.gamma(2).logpdf(np.exp(value)) + value
        else:
            given[name], log = priors.StudentT(5, 0.2, 0.7), stats.t(5, 0.2, 0.7).logpdf
        logs.append(log)
    return given, lambda params: sum(log(value) for log, value in zip(logs, params))


@pytest.mark.parametrize(
    "build",
    [
        lambda: mixture(SURV + " + flag", SEPARATED),
        lambda: mixture(SURV, PLAIN.assign(x=PLAIN.x.mask(PLAIN.index == 3, 900)), baseline="weibull"),
        lambda: promotion(SURV, PLAIN, weights="w"),
        lambda: promotion(SURV, PLAIN, baseline=Piecewise(3)),
        lambda: mixture(SURV + " + (1 + x | cluster)", GAPPY.dropna(), cure="~ 1", baseline="lognormal"),
        lambda: mixture(GAPS + " + ar1(enum | id)", RECURRENT, cure="~ (1 | id)"),
        lambda: mixture(SURV, GAPPY.dropna(subset="trt"), covariates=["x ~ trt"]),
        lambda: classes(200),
        lambda: joint(40),
    ],
)
def test_the_mode_and_its_curvature(build):
    model = build()
    given, log_prior = own_priors(model.exog_names)
    fit = quietly(model.fit, priors=given)
    params, units = fit.params.to_numpy(), fit.bse.to_numpy()

    def slope(at):
        return model.score(at) + approx_fprime(at, log_prior, centered=True)

    information = -approx_fprime(params, slope, 2e-3 * units, centered=True)
    assert fit.converged
    assert slope(params) * units == pytest.approx(0, abs=2e-3)
    assert np.sqrt(np.diag(np.linalg.inv(information))) == pytest.approx(units, rel=5e-3)
    assert fit.llf == pytest.approx(model.loglike(params), abs=1e-3)
    if "theta" not in given:  # whose ordering adds a constant
        assert fit.mle_retvals["log_posterior"] - fit.llf == pytest.approx(log_prior(params))


def test_default_priors_are_those_of_the_manual():
    model = mixture("Surv(time, event) ~ x + flag", SEPARATED)
    with pytest.warns(SeparationWarning, match="priors='default'"):
        model.fit()
    x, share = SEPARATED.x, SEPARATED.flag.mean()

    def minus_log_posterior(params):
        intercept, flag, slope, latency_flag, latency_slope = params
        level = intercept + flag * share + slope * x.mean()
        standard = np.array([level, flag, slope * x.std(ddof=0), latency_flag, latency_slope * x.std(ddof=0)])
        return -model.loglike(params) - stats.norm(0, 2.5).logpdf(standard).sum()

    truth = optimize.minimize(minus_log_posterior, np.zeros(5), tol=1e-7)
    fit = model.fit(priors="default")
    assert fit.params.to_numpy() == pytest.approx(truth.x, abs=1e-4)
    assert fit.params.equals(model.fit(priors={}).params)
    for limit in fit.profile_conf_int("incidence_flag[T.True]").iloc[0]:
        held = model.fit(priors={}, fixed={"incidence_flag[T.True]": limit}).params.to_numpy()
        assert 2 * (minus_log_posterior(held) - truth.fun) == pytest.approx(stats.chi2.isf(0.05, 1), abs=1e-4)


@pytest.mark.parametrize("association", ["effects", "trajectory"])
def test_a_joint_models_default_priors_ignore_units_and_count_weights(association):
    base = joint_variant(40, marker=SLOPE, baseline="weibull", association=association)
    subjects, visits = base.data, base.options["visits"]
    twice = subjects.id <= 10
    weighted = base.but(data=subjects.assign(w=1 + twice), weights="w", fitting={"priors": {}})
    copies = [
        pd.concat([table, table[table.id <= 10].assign(id=lambda d: d.id + 99)])
        for table in (subjects, visits)
    ]
    repeated = base.but(
        data=copies[0].assign(time=lambda d: 30 * d.time),
        visits=copies[1].assign(t=lambda d: 30 * d.t, y=lambda d: 100 + 7 * d.y),
        fitting={"priors": {}},
    )
    first, second = (variant.fit() for variant in (weighted, repeated))
    assert first.converged
    assert first.tvalues.filter(regex="association|z").to_numpy() == pytest.approx(
        second.tvalues.filter(regex="association|z").to_numpy(), abs=2e-3
    )


def test_flat_priors_give_the_maximum_likelihood_fit():
    model = mixture(GAPS + " + (1 | id)", RECURRENT, cure="~ trt")
    flat = model.fit(priors=dict.fromkeys(["incidence", "latency", "random"], priors.Flat()))
    free = model.fit()
    for ask in (
        lambda fit: fit.params,
        lambda fit: fit.get_prediction(None, "survival", [1]).summary_frame(),
    ):
        assert ask(flat).to_numpy() == pytest.approx(ask(free).to_numpy(), abs=1e-6)


def test_the_priors_are_saved_and_bootstrapped():
    fit = mixture(SURV + " + flag", SEPARATED).fit(priors={"latency_trt": priors.Normal(1, 1e-4)})
    loaded = pickle.loads(pickle.dumps(fit))
    assert str(loaded.summary()) == str(fit.summary())
    assert "Posterior mode" in str(fit.summary()) and loaded.priors["latency_trt"].startswith(
        "Normal(mean=1,"
    )
    replicates = loaded.bootstrap(5, seed=0)
    assert replicates.failures.empty
    assert replicates.draws["latency_trt"].to_numpy() == pytest.approx(1, abs=1e-3)


def test_what_needs_a_maximised_likelihood_is_refused():
    model = mixture(SURV, PLAIN, baseline="weibull")
    fit = model.fit(priors="default")
    frailty = mixture(SURV + " + (1 | site)", PLAIN, cure=False, baseline="exponential")
    assert np.isnan([fit.aic, fit.bic]).all()
    for words, call in {
        "posterior mode": lambda: compare_models({"mode": fit, "ml": model.fit()}),
        "does not maximise": lambda: fit.llr,
        "takes no priors": lambda: cure_test(fit),
        "cannot be combined with method='mcem'": lambda: model.fit(priors={}, method="mcem"),
        "has no mode": lambda: frailty.fit(priors={"random": priors.Gamma(0.5, 1)}),
        "peaks in a point": lambda: frailty.fit(priors={"random": priors.Gamma(1, 20)}),
        "sandwich": lambda: model.fit(priors={}, cov_type="HC0"),
        "'default' or a dict": lambda: model.fit(priors="weak"),
    }.items():
        with pytest.raises((ValueError, AttributeError), match=words):
            call()


@pytest.mark.parametrize(
    "options", [{}, {"cure": False}, {"baseline": Piecewise(2)}, {"baseline": "gompertz"}]
)
@pytest.mark.parametrize("model", [mixture, promotion])
def test_default_priors_ignore_a_columns_origin_and_unit(model, options):
    fit, moved = (
        model(SURV, data, **options).fit(priors={}) for data in (PLAIN, PLAIN.assign(x=2000 + 10 * PLAIN.x))
    )
    assert 10 * moved.params.filter(regex="_x").to_numpy() == pytest.approx(
        fit.params.filter(regex="_x").to_numpy()
    )


def test_an_outlying_value_does_not_set_the_default_priors():
    """The row is censored and fits either code perfectly, so only the prior could tell them apart."""
    row = PLAIN.index == PLAIN.time.idxmax()
    near, far = (
        quietly(mixture(SURV, PLAIN.assign(x=PLAIN.x.mask(row, code)), baseline="weibull").fit, priors={})
        for code in (-1e4, -1e7)
    )
    clean = mixture(SURV, PLAIN[~row], baseline="weibull").fit(priors={})
    assert far.params.to_numpy() == pytest.approx(near.params.to_numpy(), abs=1e-4)
    assert (abs(far.params - clean.params) < 0.1 * clean.bse).all()


@pytest.mark.parametrize("prior", [priors.StudentT(1, 0, 0.002), priors.StudentT(3, 0.9, 0.001)], ids=str)
def test_the_higher_of_a_heavy_tailed_priors_modes(prior):
    model = mixture("Surv(time, event) ~ x", plain(400), cure=False, baseline="exponential")
    fit = quietly(model.fit, priors={"latency_x": prior, "latency_Intercept": priors.Flat()})
    grid, data = np.arange(-1, 1.5, 2e-4), plain(400)
    exposure = np.exp(np.outer(grid, data.x)) @ data.time.to_numpy()
    profile = grid * (data.x @ data.event) - data.event.sum() * np.log(exposure)
    heights = profile + stats.t(prior.df, prior.location, prior.scale).logpdf(grid)
    assert len(signal.argrelmax(heights)[0]) == 2
    assert fit.params["latency_x"] == pytest.approx(grid[heights.argmax()], abs=2e-4)


def test_a_prior_bounds_an_unbounded_likelihood():
    data = {"time": np.r_[3, 5, np.linspace(6, 30, 38)], "event": np.arange(40) < 2, "g": np.arange(40) % 2}
    model = mixture("Surv(time, event) ~ g", data, baseline="weibull")
    fit = quietly(model.fit, priors={})
    assert fit.converged and not quietly(model.fit).converged
    assert quietly(model.fit, priors={}, method="bfgs").params.to_numpy() == pytest.approx(
        fit.params, abs=1e-3
    )
