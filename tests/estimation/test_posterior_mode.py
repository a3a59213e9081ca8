"""`fit(priors=...)` against SciPy's optimiser and densities, applied to the model's own `loglike`."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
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
    promotion,
    quietly,
)

from sm_cure import Piecewise, SeparationWarning, compare_models, cure_test, priors

SEPARATED = PLAIN.assign(flag=(PLAIN.event == 1) & (PLAIN.index % 6 == 0))


def own_priors(names):
    """A prior for every parameter, and SciPy's log density of each on the scale of `params`."""
    given, logs = {}, []
    for name in names:
        if name.endswith("_sd") and name.startswith("random"):
            given[name], log = priors.Gamma(3, 4), stats.gamma(3, scale=1 / 4).logpdf
        elif name.startswith("theta"):
            given["theta"], log = priors.Normal(0.2, 1), stats.norm(0.2, 1).logpdf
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
    model = mixture(SURV, PLAIN)
    flat, plain = model.fit(priors=dict.fromkeys(["incidence", "latency"], priors.Flat())), model.fit()
    for ask in (
        lambda fit: fit.params,
        lambda fit: fit.get_prediction(None, "survival", [1]).summary_frame(),
    ):
        assert ask(flat).to_numpy() == pytest.approx(ask(plain).to_numpy(), abs=1e-6)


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
    assert np.isnan([fit.aic, fit.bic]).all()
    for words, call in {
        "posterior mode": lambda: compare_models({"mode": fit, "ml": model.fit()}),
        "does not maximise": lambda: fit.llr,
        "takes no priors": lambda: cure_test(fit),
        "needs method='ml'": lambda: model.fit(priors={}, method="bfgs"),
        "sandwich": lambda: model.fit(priors={}, cov_type="HC0"),
        "'default' or a dict": lambda: model.fit(priors="weak"),
    }.items():
        with pytest.raises((ValueError, AttributeError), match=words):
            call()
