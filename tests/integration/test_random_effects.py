"""Exact marginal likelihoods against dense grids, and what is reported about the effects."""

import numpy as np
import oracle
import pandas as pd
import pytest
from scipy import special, stats
from variants import GAPS, MODELS, SURV, fitted, mixture, plain, quietly, recurrent

import sm_cure
from sm_cure import BoundaryWarning, simulate
from sm_cure.estimation import information

NODES, WEIGHTS = oracle.normal_grid(65, 7)
FIXED = {
    "incidence_Intercept": 0.5,
    "latency_Intercept": -0.3,
    "latency_trt": -0.5,
    "baseline_log_shape": -0.7,
}


def rows(data, incidence, latency):
    """Each row's likelihood at shifts of the two predictors; rows are on the first axis."""
    shape = (-1,) + (1,) * (max(np.ndim(incidence), np.ndim(latency)) - 1)
    gap, event, trt = (data[name].to_numpy().reshape(shape) for name in ("gap", "event", "trt"))
    return oracle.weibull_mixture(gap, event, 0.5 + incidence, -0.3 - 0.5 * trt + latency, np.exp(-0.7))


def loglikeobs(data, latency, cure, variances):
    model = mixture(f"{GAPS} + {latency}", data.sample(frac=1, random_state=0), cure=cure, baseline="weibull")
    return model.loglikeobs(dict(zip(model.exog_names, [*FIXED.values(), *variances])))


def test_an_intercept_in_each_submodel():
    data = recurrent(25)
    expected = [
        WEIGHTS @ rows(d, 0.9 * NODES[None, :, None], 0.7 * NODES[None, None]).prod(axis=0) @ WEIGHTS
        for _, d in data.groupby("id")
    ]
    assert np.allclose(loglikeobs(data, "(1 | id)", "~ (1 | id)", [0.9, 0.7]), np.log(expected), atol=1e-4)


def test_correlated_slopes():
    data, expected = recurrent(60, institutions=4), []
    for _, d in data.groupby("inst"):
        first, second = NODES[None, :, None], NODES[None, None]
        shift = 0.5 * first + d.trt.to_numpy()[:, None, None] * (-0.3 * first + 0.4 * second)
        expected.append(WEIGHTS @ rows(d, 0, shift).prod(axis=0) @ WEIGHTS)
    assert np.allclose(
        loglikeobs(data, "(1 + trt | inst)", "~ 1", [0.5, -0.3, 0.4]), np.log(expected), atol=1e-4
    )


def test_patients_nested_in_institutions():
    data, shift = recurrent(40, institutions=4), 0.5 * NODES[None, :, None] + 0.8 * NODES[None, None]
    expected = [
        np.prod([rows(d, 0, shift).prod(axis=0) @ WEIGHTS for _, d in centre.groupby("id")], axis=0) @ WEIGHTS
        for _, centre in data.groupby("inst")
    ]
    assert np.allclose(
        loglikeobs(data, "(1 | id) + (1 | inst)", "~ 1", [0.8, 0.5]), np.log(expected), atol=1e-4
    )
    relabelled = data.assign(id=data.groupby("inst").id.rank("dense").map("p{}".format))
    assert np.allclose(
        loglikeobs(relabelled, "(1 | inst/id)", "~ 1", [0.5, 0.8]), np.log(expected), atol=1e-4
    )


@pytest.mark.parametrize("rho", [-0.8, 0.3, 0.95])
def test_ar1_against_a_fine_grid(rho):
    data, (grid, weights), expected = recurrent(25), oracle.normal_grid(201), []
    move = stats.norm.pdf(grid, rho * grid[:, None], np.sqrt(1 - rho**2)) * (grid[1] - grid[0])
    for _, d in data.groupby("id"):
        message = np.tile(weights, (len(NODES), 1))
        for at, emission in enumerate(rows(d, 0.9 * NODES[None, :, None], 1.1 * grid[None, None])):
            message = (message @ move if at else message) * emission
        expected.append(WEIGHTS @ message.sum(axis=1))
    assert np.allclose(
        loglikeobs(data, "ar1(enum | id)", "~ (1 | id)", [0.9, 1.1, np.arcsin(rho)]),
        np.log(expected),
        atol=1e-4,
    )


def test_ar1_at_rho_one_is_a_constant_frailty():
    data = recurrent(25)
    assert np.allclose(
        loglikeobs(data, "ar1(enum | id)", "~ 1", [0.8, np.pi / 2]),
        loglikeobs(data, "(1 | id)", "~ 1", [0.8]),
        atol=1e-4,
    )


def test_a_few_large_clusters_and_a_large_variance():
    data = simulate.promotion_time(3000, clusters=4, random={"Intercept": 2.0}, seed=1)
    fit = quietly(
        mixture("Surv(time, event) ~ 1 + (1 | cluster)", data, cure=False, baseline="exponential").fit
    )
    intercept, sd = fit.params
    grid, weights = oracle.normal_grid(8001)
    totals, eta = data.groupby("cluster")[["event", "time"]].sum(), intercept + sd * grid[:, None]
    each = eta * totals.event.to_numpy() - np.exp(eta) * totals.time.to_numpy() + np.log(weights)[:, None]
    posterior = special.softmax(each, axis=0)
    assert fit.converged and fit.llf == pytest.approx(special.logsumexp(each, axis=0).sum(), abs=1e-4)
    assert np.allclose(fit.random_effects.estimate, sd * grid @ posterior, atol=1e-5)
    # Each cluster's own level is known far better than its distance from the mean.
    total = fit.get_random_effects(add_fixed=True)
    assert (
        np.allclose(total.std_err, totals.event**-0.5, rtol=0.05)
        and (fit.random_effects.std_err > 2 * total.std_err).all()
    )


def test_conjugate_gradients_equal_the_dense_solve(monkeypatch):
    model = mixture(GAPS + " + (1 | id)", recurrent(), cure="~ trt")
    dense = fitted("frailty cox")
    dense_baseline = dense.baseline  # now, because its covariance is computed on first use
    monkeypatch.setattr(information, "DENSE_STEPS", 0)
    iterative = quietly(model.fit)
    assert np.allclose(dense.cov_params(), iterative.cov_params(), atol=1e-7)
    assert np.allclose(dense_baseline, iterative.baseline, rtol=1e-5)


def test_typical_and_population_predictions():
    fit, new = fitted("ar1 and intercept"), pd.DataFrame({"trt": [1, 0], "id": [7, 3]})
    intercept, variances = fit.params["incidence_Intercept"], fit.variance_components.estimate
    sd, rho = np.sqrt(variances["incidence_id_Intercept_variance"]), variances["latency_id_ar1_rho"]
    assert np.allclose(fit.predict(new), special.expit(-intercept))
    assert np.allclose(
        fit.predict(new, effects="population"), special.expit(-intercept - sd * NODES) @ WEIGHTS
    )
    assert variances["latency_id_ar1_innovation_variance"] == pytest.approx(
        variances["latency_id_ar1_marginal_variance"] * (1 - rho**2)
    )


def test_cured_probabilities_use_the_whole_cluster():
    fit, data = fitted("frailty cox"), recurrent()
    assert fit.cured_probability().sum() == pytest.approx(
        fit.predict(data).sum(), abs=1e-4
    )  # the intercept's score


@pytest.mark.parametrize("method", ["ml", "reml"])
def test_a_variance_at_zero_leaves_usable_results(method):
    data = plain(100)
    twins = pd.concat([data.assign(site=site) for site in "abc"])  # identical clusters have no variance
    with pytest.warns(BoundaryWarning, match="latency_site_Intercept has variance 0"):
        fit = mixture(SURV + " + (1 | site)", twins, cure="~ trt + x").fit(method=method)
    without = mixture(SURV, twins).fit()
    assert fit.converged and np.allclose(fit.params.iloc[:5], without.params, atol=1e-4)
    assert np.allclose(fit.bse.iloc[:5], without.bse, rtol=1e-3)
    assert np.isfinite(fit.variance_components).all(axis=None) and np.isfinite(fit.random_effects).all(
        axis=None
    )


@pytest.mark.filterwarnings("ignore::sm_cure.FollowUpWarning")
@pytest.mark.parametrize("method", ["ml", "reml"])
def test_rho_at_one_leaves_usable_results(method):
    times = np.random.default_rng(0).exponential(size=40).repeat(3) * np.tile([1, 1.3, 0.6], 40) ** 2
    data = pd.DataFrame(
        {"id": np.arange(40).repeat(3), "k": np.tile([1, 3, 2], 40), "gap": times, "event": 1}
    )
    with (
        pytest.warns(BoundaryWarning, match="rho = 1"),
        pytest.warns(BoundaryWarning, match="not identified"),
    ):
        fit = mixture(
            "Surv(gap, event) ~ ar1(k | id)", data.assign(gap=data.gap + 0.3 * data.k.eq(2)), cure=False
        ).fit(method=method)
    assert fit.converged and np.isfinite(fit.variance_components).all(axis=None)


def test_the_likelihood_ratio_test_allows_for_the_boundary():
    null, frailty = quietly(mixture(GAPS, recurrent()).fit), fitted("frailty cox")
    test = sm_cure.likelihood_ratio_test(null, frailty)
    assert test.statistic > 0 and test.pvalue == pytest.approx(
        stats.chi2.sf(2 * (frailty.llf - null.llf), 1) / 2
    )
    with pytest.raises(ValueError, match="must contain the null"):
        sm_cure.likelihood_ratio_test(frailty, null)


def test_the_default_estimator():
    assert fitted("nested").method == "ml" and "Maximum likelihood" in str(fitted("nested").summary())
    reml = fitted("reml")
    assert (
        reml.method == "reml"
        and np.isnan(reml.aic)
        and "EM-REML" in str(reml.summary())
        and "AIC" not in str(reml.summary())
    )
    larger = MODELS["reml"].but(formula=GAPS + " + (1 + trt || inst) + (1 | id) + ar1(enum | id)")
    with pytest.raises(ValueError, match="Use method='reml'"):
        larger().fit(method="ml")


def test_a_wide_ar1_frailty_against_a_grid():
    """An SD of 5 needs nodes that are closer together than any whole Gauss-Hermite rule has."""
    data = recurrent(12, ar1_variance=9.0, rho=0.5).groupby("id").head(4)
    model = mixture(GAPS + " + ar1(enum | id)", data, cure="~ 1", baseline="weibull")
    fit = quietly(model.fit, fixed=dict(zip(model.exog_names, [0.5, -0.3, -0.5, -0.7, 5.0, np.arcsin(0.5)])))
    grid = np.linspace(-8, 8, 801)
    move = np.exp(-((grid - 0.5 * grid[:, None]) ** 2) / 1.5) / np.sqrt(1.5 * np.pi) * 0.02
    total = 0.0
    for _, patient in data.groupby("id"):
        message = np.exp(-(grid**2) / 2) / np.sqrt(2 * np.pi) * 0.02
        for at, row in enumerate(patient.itertuples()):
            eta = -0.3 - 0.5 * row.trt + 5 * grid
            message = (message @ move if at else message) * oracle.weibull_mixture(
                row.gap, row.event, 0.5, eta, np.exp(-0.7)
            )
        total += np.log(message.sum())
    assert fit.llf == pytest.approx(total, abs=2e-3)
