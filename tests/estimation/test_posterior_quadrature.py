"""The long upper tail of a variance's posterior, against integrals on fine grids."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from variants import quietly

from sm_cure import ConvergenceWarning, CureMixture, priors
from sm_cure.estimation.bayes import probes, quadrature
from sm_cure.estimation.bayes.sampling import Sampling
from sm_cure.inference.chains import start_chains

pytestmark = pytest.mark.slow

LONG_TAIL = {"random": priors.LogNormal(0, 1)}


def triples():
    rng, cluster = np.random.default_rng(5), np.repeat(range(15), 3)
    uncured = rng.random(45) < special.expit(0.3 + 2.5 * rng.normal(size=15))[cluster]
    time, end = np.where(uncured, rng.exponential(size=45), np.inf), rng.uniform(3, 6, 45)
    data = pd.DataFrame({"id": cluster, "t": np.minimum(time, end), "e": (time < end) * 1})
    return data, CureMixture.from_formula("Surv(t, e) ~ 1", data, cure="~ (1 | id)", baseline="exponential")


def triples_loglike(data, intercepts, log_rates, sd):
    """By (intercept, log rate). A cluster's likelihood is a cubic in its chance of being uncured."""
    time, event = data.t.to_numpy().reshape(-1, 3), data.e.to_numpy().reshape(-1, 3)
    rate, z = np.exp(log_rates)[:, None, None], np.linspace(-6, 6, 2401)
    terms = np.zeros((4, len(log_rates), len(time)))
    for uncured in itertools.product((False, True), repeat=3):
        terms[sum(uncured)] += np.where(uncured, rate**event * np.exp(-rate * time), 1 - event).prod(axis=-1)
    chance = special.expit(np.add.outer(intercepts, sd * z))
    moments = [chance**k * (1 - chance) ** (3 - k) @ special.softmax(-(z**2) / 2) for k in range(4)]
    return np.log(np.einsum("ka,klj->alj", moments, terms)).sum(axis=-1)


def four_clusters():
    rng, cluster = np.random.default_rng(5), np.repeat(range(4), 6)
    time = rng.exponential(size=24) / np.exp(1.2 * rng.normal(size=4))[cluster]
    data = pd.DataFrame({"id": cluster, "t": np.minimum(time, 3), "e": (time < 3) * 1})
    return data, CureMixture.from_formula("Surv(t, e) ~ (1 | id)", data, cure=False, baseline="exponential")


def four_loglike(data, intercept, sd):
    totals, log_rate = data.groupby("id").sum(), np.linspace(-20, 10, 3001)[:, None]
    given = np.exp(totals.e.to_numpy() * log_rate - totals.t.to_numpy() * np.exp(log_rate))
    return np.log(stats.norm.pdf(log_rate[:, 0], intercept, sd) @ given * 0.01).sum()


def sampled_loglike(run, params):
    """The log-likelihood as the sampler has it."""
    x = run.posterior.problem.model.layout.to_internal(np.array([params], float))
    return next(run.posterior.unit_batches(x)).sum()


def test_a_variances_tail_matches_a_grid():
    data, model = triples()
    intercepts, log_rates, logs = (
        np.linspace(-11, 11, 56),
        np.linspace(-2.5, 1.5, 41),
        np.linspace(-4, 5, 181),
    )
    centred = log_rates + np.log(data.t[data.e == 1].median())
    log_prior = -np.add.outer(intercepts**2, centred**2) / 2 / 2.5**2
    heights = [
        special.logsumexp(triples_loglike(data, intercepts, log_rates, sd) + log_prior) for sd in np.exp(logs)
    ]
    weights, variances = special.softmax(heights - logs**2 / 2), np.exp(2 * logs)
    fit = quietly(model.fit_bayes, LONG_TAIL, seed=5, draws=10_000, sampler="metropolis", n_jobs=1)
    drawn, cut = fit.draws["random_incidence_id_Intercept_sd"].to_numpy() ** 2, np.exp(2 * 2.325)
    for values, truth in (drawn, weights @ variances), (drawn > cut, weights @ (variances > cut)):
        batches = values.reshape(40, -1).mean(axis=1)
        assert abs(batches.mean() - truth) < 3.5 * stats.sem(batches)
    assert fit.converged
    table = fit.variance_components.iloc[0]
    assert (table.iloc[0], table.iloc[1]) == pytest.approx((drawn.mean(), drawn.std(ddof=1)), rel=1e-9)


def test_the_rule_ignores_the_seed_and_holds_at_large_variances():
    data, model = triples()
    runs = [
        start_chains(model.internals, LONG_TAIL, Sampling(200, 2, "metropolis"), seed) for seed in (2, 3, 5)
    ]
    for sd in 2, 6, 12, 20, 40:
        found = {sampled_loglike(run, [1.0, -0.4, sd]) for run in runs}
        assert len(found) == 1
        assert found.pop() == pytest.approx(triples_loglike(data, [1.0], [-0.4], sd).item(), abs=0.05)


@pytest.mark.parametrize("seed", [1, 2])
def test_a_wide_prior_keeps_the_fast_sampler_and_the_right_density(seed):
    data, model = four_clusters()
    run = start_chains(model.internals, {"random": priors.HalfNormal(5)}, Sampling(n_jobs=1), seed)
    assert run.sampler == "metropolis"
    assert not run.plan.readapt
    for point in (-1, 0.5), (0, 3), (-3, 8), (2, 20):
        assert sampled_loglike(run, point) == pytest.approx(four_loglike(data, *point), abs=0.05)


def test_the_compiled_density_gives_way_in_the_tail():
    data, model = four_clusters()
    run = start_chains(model.internals, LONG_TAIL, Sampling(200, 2, "metropolis"), 0)
    run.job.compile()
    posterior = run.posterior
    assert posterior.compiled
    for point in (-1, 1), (2, 20):
        x = posterior.problem.model.layout.to_internal(np.array(point, float))
        z = posterior.to_z(x)
        truth = four_loglike(data, *point) + posterior.prior.log_density(x)[0] + posterior.log_jacobian(z)
        assert (posterior(z)[0], posterior.values(z[None])[0]) == pytest.approx((truth, truth), abs=0.05)


def test_a_rule_that_fails_at_the_draws_is_replaced_or_warned_of(monkeypatch):
    data, model = four_clusters()
    wide = {"random": priors.HalfNormal(5)}
    monkeypatch.setattr(probes, "around_the_mode", lambda _, plan: probes.Probes(plan.mode[None], []))
    run = start_chains(model.internals, wide, Sampling(1000, 2, "metropolis"), 0)
    assert sampled_loglike(run, (-3, 8)) == pytest.approx(four_loglike(data, -3, 8), abs=0.1)

    monkeypatch.setattr(quadrature, "with_rules", lambda posterior, plan, points: plan)
    with pytest.warns(ConvergenceWarning) as caught:
        fit = model.fit_bayes(wide, draws=1000, chains=2, sampler="metropolis", seed=0)
    assert any("integration error" in str(each.message) for each in caught)
    assert not fit.converged
