"""Leaps between modes, the length of the chains, and the chances of each number of classes."""

import inspect

import numpy as np
import pytest
from scipy import special, stats
from variants import classes, mixture, plain, promotion, quietly

from sm_cure import CureLatentClass, CureMixture, Piecewise, priors, simulate, workers
from sm_cure.estimation.bayes import nuts, scouts
from sm_cure.estimation.bayes.compiled.density import record
from sm_cure.estimation.bayes.leaps import Atlas, Leaps
from sm_cure.estimation.bayes.posterior import Posterior
from sm_cure.inference import chains

pytestmark = pytest.mark.slow


def test_nuts_with_leaps_weighs_modes_that_it_cannot_cross():
    """Normals at -20 and 20, with masses 0.8 and 0.2 and different widths. The leap is a reflection."""
    centres, sds, masses = np.array([-20, 20]), np.array([1, 0.6]), np.array([0.8, 0.2])

    def density(z):
        white = (z[0] - centres) / sds
        logs = np.log(masses / sds) - white**2 / 2
        total = np.logaddexp(*logs)
        return total, np.array([-np.exp(logs - total) @ (white / sds)])

    def reflect(z, value, rng):
        return -z if density(-z)[0] + rng.exponential() > value else z

    # Long steps are often refused, and a trajectory that stays put is the delicate case.
    settings, rng = nuts.Settings(3000, 100, 0.55), np.random.default_rng(0)
    z = nuts.leaping_chain(density, np.eye(1), reflect, np.array([20.0]), settings, rng, lambda: None)[0].T
    mode = (z > 0).astype(int)
    for values, truth in [(1.0 * mode, 0.2), (((z - centres[mode]) / sds[mode]) ** 2, 1)]:
        assert abs(values.mean() - truth) < 4 * nuts.extra("arviz").mcse(values)


@pytest.mark.parametrize("move", ["redraw_all", "redraw_class", "exchange"])
def test_a_leap_keeps_the_distribution(move):
    """The default prior can be drawn from exactly. The atlas is of another distribution, so it cannot hide a fault."""
    model, rng = classes(40, n_classes=3, baseline="exponential"), np.random.default_rng(1)
    posterior = Posterior(model.internals.problem, None, True)
    posterior.compiled = record(posterior)
    s = rng.normal(0, 2.5, (700, len(posterior.prior.layout)))
    s[:, posterior.theta] = np.sort(rng.normal(0, 1.5, (len(s), 3)))
    z = posterior.to_z(posterior.prior.standard.to_internal(s))
    step = getattr(Leaps(posterior, Atlas.of(posterior, 0.8 * z[:150] + 0.3, rng)), move)
    moved = np.array([step(each, posterior(each)[0], rng)[0] for each in z])
    assert (moved != z).any(axis=1).mean() > 0.4

    def features(points):
        x = posterior.to_x(points)
        return np.column_stack([x, x**2])

    change = features(moved) - features(z)
    assert (abs(change.mean(axis=0)) <= 4 * change.std(axis=0) / np.sqrt(len(z)) + 1e-9).all()


def test_class_chances_match_brute_force(monkeypatch):
    """With few patients, the mean likelihood over draws from the prior is a precise marginal likelihood."""
    monkeypatch.setattr(scouts, "_SCOUTS", 3)
    monkeypatch.setattr(scouts, "_CLIMBS", 2)
    data = simulate.mixture(14, baseline="exponential", seed=3)
    given = {
        "baseline": priors.Gamma(4, 4),
        "membership": priors.Normal(0, 1),
        "theta": priors.Normal(0, 1.5),
    }
    model = CureLatentClass.from_formula(
        "Surv(time, event) ~ 1", data, n_classes=range(1, 4), baseline=Piecewise(1)
    )
    fit = quietly(model.fit_bayes, given, draws=300, chains=1, tune=100, jumps=2500, seed=0, n_jobs=1)
    rng, size, evidence = np.random.default_rng(0), 40_000, []
    time, event = data.time.to_numpy(), data.event.to_numpy()
    for number in (1, 2, 3):
        theta = np.exp(np.sort(rng.normal(0, 1.5, (size, number))))[..., None]
        shares = special.softmax(np.pad(rng.normal(size=(size, number - 1)), ((0, 0), (0, 1))), axis=1)
        hazard = rng.gamma(4, 1 / 4, (size, 1, 1))
        left = np.exp(-hazard * time)
        each = (theta * hazard * left) ** event * np.exp(-theta * (1 - left))
        evidence.append((shares[..., None] * each).sum(axis=1).prod(axis=1).mean())
    truth, table = evidence * stats.poisson.pmf([1, 2, 3], 3), fit.n_classes_probabilities
    assert table["monte_carlo_error"].max() < 0.015
    assert (abs(table["posterior"] - truth / truth.sum()) < 4 * table["monte_carlo_error"] + 0.004).all()
    assert fit.acceptance_rates["rate"].between(0.1, 1).all()


def test_only_the_default_runs_on_until_it_is_good(monkeypatch):
    """NUTS is worth about half a draw per iteration here, so 1,000 iterations cannot give an ESS of 750."""
    monkeypatch.setattr(chains, "LEAST_ESS_PER_CHAIN", 750)
    model = mixture("Surv(time, event) ~ 1", plain(40), cure=False, baseline="exponential")
    default, fixed = (
        quietly(model.fit_bayes, chains=1, seed=0, sampler="nuts", tune=50, **draws)
        for draws in ({}, {"draws": 1000})
    )
    assert default.converged and default.ess.min() >= 750
    assert not fixed.converged and fixed.ess.min() < 750
    assert len(default.draws) == len(fixed.draws) == 1000
    assert inspect.signature(CureMixture.fit_bayes).parameters["draws"].default == 1000


def test_the_default_stops_at_the_cap_and_says_so(monkeypatch):
    monkeypatch.setattr(chains, "LEAST_ESS_PER_CHAIN", 10**6)
    model = mixture("Surv(time, event) ~ 1", plain(40), cure=False, baseline="exponential")
    fit = quietly(model.fit_bayes, chains=1, seed=0)
    assert "each chain ran for 20,000" in fit.notes[0][1]
    rates, data = np.exp(fit.draws.to_numpy()), plain(40)
    rows = np.log(rates) * data.event.to_numpy() - rates * data.time.to_numpy()
    assert fit.cpo.to_numpy() == pytest.approx(1 / np.exp(-rows).mean(axis=0))


def test_there_is_no_false_mode_where_exp_is_capped():
    """With a hazard of exp(-160), the true density falls steeply as log theta passes 160."""
    model = promotion("Surv(time, event) ~ 1", plain(40), baseline=Piecewise(1))
    wide = dict.fromkeys(["incidence", "baseline"], priors.Normal(0, 100))
    posterior = Posterior(model.internals.problem, wide, False)
    assert posterior(np.array([300.0, -160.0]))[0] < posterior(np.zeros(2))[0]


def test_the_bar_counts_iterations(monkeypatch):
    bars, make = [], workers.progress_bar
    monkeypatch.setattr(workers, "progress_bar", lambda *given: bars.append(make(*given)) or bars[-1])
    model = mixture("Surv(time, event) ~ 1", plain(40), cure=False, baseline="exponential")
    quietly(model.fit_bayes, draws=30, tune=20, chains=2, seed=0, progress=True)
    assert (bars[0].n, bars[0].total) == (100, 100)


@pytest.mark.parametrize("sampler", ["nuts", "metropolis"])
def test_an_ar1_posterior_against_a_grid(sampler):
    """Tight priors leave only the SD and the angle, which a grid over `loglike` integrates."""
    data = simulate.recurrent(25, shape=1, ar1_variance=0.6, rho=0.6, accrual=30, seed=3)
    model = CureMixture.from_formula(
        "Surv(gap, event) ~ ar1(enum | id)", data, cure="~ 1", baseline="exponential"
    )
    given = {"incidence": priors.Normal(0.2, 1e-3), "latency": priors.Normal(-0.4, 1e-3)}
    fit = quietly(model.fit_bayes, given, draws=600, chains=2, seed=0, sampler=sampler, n_jobs=1)
    grid = np.stack(
        np.meshgrid(np.arange(0.5, 30) / 10, (np.arange(0.5, 20) / 20 - 0.5) * np.pi), -1
    ).reshape(-1, 2)
    logs = np.array([model.loglike([0.2, -0.4, *point]) for point in grid]) - (grid**2).sum(axis=1) / 2
    weights = special.softmax(logs)
    mean = weights @ grid
    sd = np.sqrt(weights @ (grid - mean) ** 2)
    assert (abs(fit.params.iloc[2:] - mean) < 4 * sd / np.sqrt(fit.ess.iloc[2:])).all()
    assert fit.bse.iloc[2:].to_numpy() == pytest.approx(sd, rel=0.15)
