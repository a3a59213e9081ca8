"""Posterior modes that are one of many, or on an edge, against SciPy's optimisers."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats
from variants import GAPS, RECURRENT, mixture, quietly

from sm_cure import CureLatentClass, CureMixture, priors

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    "seed, students",
    [
        (10, {1: (3, -1.18, 0.002), 2: (3, 1.09, 0.05), 5: (3, 1.6, 0.01), 6: (3, -0.98, 0.01)}),
        (14, {1: (1, 2.59, 0.01), 2: (1, -0.02, 0.05), 5: (3, 1.28, 0.002), 6: (3, -1.16, 0.01)}),
    ],
)
def test_correlated_parameters_change_sides_together(seed, students):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=300)
    w, z = -0.9 * x + np.sqrt(0.19) * rng.normal(size=300), rng.binomial(1, 0.4, 300)
    uncured = rng.random(300) < special.expit(0.4 + 0.8 * x + 0.6 * w - 0.8 * z)
    time = np.where(
        uncured, (rng.exponential(size=300) / np.exp(-1 + 0.5 * x + 0.4 * z)) ** (1 / 1.4), np.inf
    )
    end = rng.uniform(1, 9, (2, 300))[1]
    time, event, design = np.minimum(time, end), time < end, np.column_stack([np.ones(300), x, w, z])
    data = pd.DataFrame({"x": x, "w": w, "z": z, "t": time, "e": event * 1})
    model = CureMixture.from_formula("Surv(t, e) ~ x + w + z", data, baseline="weibull")
    plain, index = quietly(model.fit), list(students)
    given = {name: priors.Normal(0, 3) for name in plain.params.index}
    given |= {plain.params.index[at]: priors.StudentT(*own) for at, own in students.items()}
    df, centres, scales = np.array(list(students.values())).T

    def downhill(p):
        chance, eta, shape = special.expit(design @ p[:4]), design @ p[4:8], np.exp(p[8])
        cumulative = np.exp(eta) * time**shape
        density = np.log(chance * shape * cumulative / time) - cumulative
        loglike = np.where(event, density, np.log(1 - chance + chance * np.exp(-cumulative))).sum()
        normals = stats.norm.logpdf(np.delete(p, index), 0, 3).sum()
        return -loglike - normals - stats.t.logpdf(p[index], df, centres, scales).sum()

    mean, covariance, lows = plain.params.to_numpy(), plain.cov_params().to_numpy(), []
    for choice in map(np.array, itertools.product([False, True], repeat=4)):
        held = np.array(index)[choice]
        pull = np.linalg.solve(covariance[np.ix_(held, held)], centres[choice] - mean[held])
        with np.errstate(all="ignore"):
            lows.append(optimize.minimize(downhill, mean + covariance[:, held] @ pull).fun)
    fit = quietly(model.fit, priors=given)
    assert fit.converged
    assert fit.mle_retvals["log_posterior"] == pytest.approx(-np.nanmin(lows), abs=1e-4)


@pytest.mark.parametrize("seed", [3, 12, 19])
def test_the_mode_where_two_classes_merge(seed):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=250)
    low = rng.random(250) < special.expit(1.2 * x)
    share = rng.exponential(size=250) / np.where(low, 0.3, 2.5)
    time = np.where(
        share < 1, (-np.log1p(-np.minimum(share, 0.99999)) / np.exp(0.3 * x)) ** (1 / 1.3), np.inf
    )
    end = rng.uniform(1, 6, 250)
    time, event, scaled = np.minimum(time, end), time < end, (x - x.mean()) / x.std()
    data = pd.DataFrame({"x": x, "t": time, "e": event * 1})
    fit = quietly(
        CureLatentClass.from_formula("Surv(t, e) ~ x", data, n_classes=3, baseline="weibull").fit,
        priors="default",
    )

    def downhill(p):
        """Standardised memberships and latency; the log shape; the first log theta, and the two gaps."""
        logits = np.column_stack([p[0] + p[1] * scaled, p[2] + p[3] * scaled, 0 * x])
        log_theta, shape = np.cumsum(p[7:]), np.exp(p[6])
        cumulative = np.exp(p[4] + p[5] * scaled) * (time / np.median(time[event])) ** shape
        given = np.outer(event, log_theta) + np.outer(np.expm1(-cumulative), np.exp(log_theta))
        loglike = special.logsumexp(special.log_softmax(logits, axis=1) + given, axis=1).sum()
        loglike += event @ (np.log(shape * cumulative / time) - cumulative)
        log_prior = stats.norm.logpdf([*p[:7], *log_theta], 0, [2.5] * 6 + [1] + [1.5] * 3).sum()
        return -loglike - log_prior - np.log(6) - 3 * np.log(x.std())

    bounds = [(-9, 9)] * 6 + [(-2, 2), (-5, 5), (0, 5), (0, 5)]
    starts = np.column_stack([rng.normal(size=(4, 4)), np.tile([0, 0, 0, -1, 1, 0.3], (4, 1))])
    ends = [optimize.minimize(downhill, start, bounds=bounds, tol=1e-12) for start in starts]
    best = min(ends, key=lambda found: found.fun)
    assert best.x[-1] == 0
    assert fit.converged
    assert fit.mle_retvals["log_posterior"] == pytest.approx(-best.fun, abs=1e-5)
    assert fit.params.filter(like="theta").to_numpy() == pytest.approx(np.cumsum(best.x[7:]), abs=1e-3)
    assert "classes 2 and 3 have merged" in " ".join(str(fit.summary()).split())
    assert "maxiter" not in str(fit.summary())


@pytest.mark.parametrize(
    "prior, law",
    [
        (None, stats.norm()),
        (priors.Normal(-1.2, 0.7), stats.norm(-1.2, 0.7)),
        (priors.StudentT(1, 0.8, 0.5), stats.t(1, 0.8, 0.5)),
    ],
)
def test_the_prior_on_rho_is_normalised_over_its_range(prior, law):
    model = mixture(GAPS + " + ar1(enum | id)", RECURRENT, cure=False, baseline="exponential")
    given = {"latency": priors.Flat(), "random_latency_id_ar1_sd": priors.Gamma(3, 4)}
    given |= {"random_latency_id_ar1_arcsin_rho": prior} if prior else {}
    fit = quietly(model.fit, priors=given)
    sd, angle = fit.params.iloc[-2:]
    mass = law.cdf(np.pi / 2) - law.cdf(-np.pi / 2)
    truth = stats.gamma(3, scale=1 / 4).logpdf(sd) + law.logpdf(angle) - np.log(mass)
    assert fit.mle_retvals["log_posterior"] - fit.llf == pytest.approx(truth, abs=1e-8)
