"""Analytic scores and Hessians against differences of the log-likelihood, away from the maximum."""

import numpy as np
import pandas as pd
import pytest
from variants import BASELINES, FLEXIBLE, MODELS, SURV, fitted, gappy, mixture, plain, promotion, quietly

from sm_cure import Covariate, Logarithmic
from sm_cure.estimation import starts
from sm_cure.integration.objective import Point


def check(model, params, tolerance):
    """Along random directions scaled to the curvature, which tests every entry at the cost of a few."""
    rng, score, hessian = np.random.default_rng(0), model.score(params), model.hessian(params)
    scale = 1 / np.sqrt(abs(np.diag(hessian)) + 1e-2)
    assert np.allclose(model.score_obs(params).sum(axis=0) * scale, score * scale, atol=1e-6)
    assert model.loglikeobs(params).sum() == pytest.approx(model.loglike(params), abs=1e-8)
    for direction in rng.normal(size=(2, len(params))) * scale:
        up, down = params + 1e-4 * direction, params - 1e-4 * direction
        assert (model.loglike(up) - model.loglike(down)) / 2e-4 == pytest.approx(
            score @ direction, abs=tolerance
        )
        assert np.allclose(
            (model.score(up) - model.score(down)) / 2e-4 * scale, hessian @ direction * scale, atol=tolerance
        )


def off_the_maximum(model):
    params = quietly(model.fit, maxiter=2).params.to_numpy()
    return params + np.random.default_rng(1).normal(0, 0.05, len(params))


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog"])
@pytest.mark.parametrize("baseline", BASELINES, ids=str)
def test_every_baseline_and_link(baseline, link):
    model = mixture(SURV, plain(80), baseline=baseline, link=link)
    check(model, off_the_maximum(model), 2e-6)


@pytest.mark.parametrize("left", ["Surv(entry, time, event)", "Interval(lower, upper)"])
@pytest.mark.parametrize("baseline", BASELINES[1:], ids=str)
def test_promotion_time_with_other_data_forms(baseline, left):
    model = promotion(
        f"{left} ~ trt", plain(80), latency="~ x", baseline=baseline, transform=Logarithmic(0.4)
    )
    check(model, off_the_maximum(model), 2e-6)


@pytest.mark.parametrize("q", [-1.2, -0.011, -0.003, 0, 0.006, 2.5])
def test_generalised_gamma_through_its_lognormal_limit(q):
    check(
        mixture("Surv(time, event) ~ 1", plain(80), baseline="gengamma"), np.array([0.2, 0.1, -0.1, q]), 2e-6
    )


NAMES = [name for name in MODELS if name != "reml"]
NAMES += [pytest.param(name, marks=pytest.mark.slow) for name in FLEXIBLE if "bayes" not in name]


ROUGH = pytest.mark.xfail(
    strict=True, reason="The Hessian's integrand jumps at each knot; see likelihoods.md."
)


@pytest.mark.parametrize("name", NAMES)
def test_every_model_variant(name, request):
    if name == "spline time, clusters":
        request.applymarker(ROUGH)
    results = fitted(name)
    params = results.params.to_numpy() + np.random.default_rng(1).normal(0, 0.03, len(results.params))
    # Moving nodes leave a difference of the order of the quadrature error.
    check(results.model, params, 2e-3 if results.integration_error else 2e-6)


def exact_with_fixed_nodes(model):
    """With the nodes held still, derivatives are exact in the parameters and in a Cox baseline alike."""
    likelihood, rng = model.internals.problem.likelihood(), np.random.default_rng(2)
    start = starts.start(likelihood)
    point = Point(start.x + rng.normal(0, 0.1, len(start.x)), start.jumps)
    likelihood.adapt(point, 0.1)
    out, move = likelihood.evaluate(point, 2), rng.normal(size=len(point.x))
    growth = np.zeros(0) if point.jumps is None else point.jumps * rng.normal(size=len(point.jumps))
    rise = np.append(0, np.cumsum(growth))
    up, down = (
        likelihood.evaluate(
            Point(point.x + h * move, None if point.jumps is None else point.jumps + h * growth), 1
        )
        for h in (1e-6, -1e-6)
    )
    assert (up.units - down.units).sum() / 2e-6 == pytest.approx(
        out.score @ move + out.step_score @ rise, abs=1e-5
    )
    assert np.allclose((up.score - down.score) / 2e-6, out.hessian @ move + rise @ out.step_cross, atol=1e-5)
    change = out.step_cross @ move + out.step_diagonal * rise + sum(part @ rise for part in out.coupling)
    change = change + sum(factor.T @ (weight * (factor @ rise)) for factor, weight in out.factors)
    assert np.allclose(((up.step_score - down.step_score) / 2e-6)[1:], change[1:], atol=1e-5)


@pytest.mark.parametrize("name", NAMES)
def test_integrals_with_fixed_nodes(name):
    exact_with_fixed_nodes(quietly((MODELS | FLEXIBLE)[name]))


def test_large_clusters_with_a_cox_baseline():
    exact_with_fixed_nodes(
        mixture(SURV + " + (1 | site % 25)", plain(9000).assign(site=np.arange(9000)), cure="~ 1")
    )


@pytest.mark.parametrize("family", ["lognormal", "poisson", "multinomial", "cumulative_logit"])
def test_covariate_families(family):
    data, rng = gappy(), np.random.default_rng(3)
    data["v"] = pd.Series(rng.integers(1, 5, len(data))).mask(rng.random(len(data)) < 0.2)
    covariates = ["x ~ 1", Covariate("v ~ x", family)]
    exact_with_fixed_nodes(mixture("Surv(time, event) ~ x * np.sqrt(v)", data, covariates=covariates))
