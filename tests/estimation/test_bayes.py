"""Priors, the posterior density, and what a Bayesian fit reports, each against an independent calculation."""

import sys

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning
from variants import BAYES, MODELS, SURV, classes, gappy, mixture, plain, promotion, quietly

from sm_cure import (
    CureLatentClass,
    CureMixture,
    CurePromotionTime,
    GeneralLocation,
    Piecewise,
    priors,
    simulate,
)
from sm_cure.estimation.bayes.nuts import extra
from sm_cure.estimation.bayes.posterior import Posterior
from sm_cure.estimation.bayes.prior import JointPrior, log_chance_ordered
from sm_cure.inference.chains import _sampler_notes

SHORT = {"draws": 20, "chains": 1, "tune": 20, "seed": 0}
FLAT = priors.Flat()


def differences(function, at, step=1e-5):
    return np.array([(function(at + h) - function(at - h)) / (2 * step) for h in step * np.eye(len(at))])


def user_prior(model, given):
    """The joint prior as a log density of `params`."""
    layout, prior = model.internals.problem.model.layout, JointPrior(model.internals.problem, given)

    def density(params):
        x = layout.to_internal(params)
        return prior.log_density(x)[0] - np.linalg.slogdet(differences(layout.to_user, x))[1]

    return layout.names, density


def assert_mean(values, expected):
    assert abs(values.mean() - expected) < 4 * extra("arviz").mcse(np.atleast_2d(values))


@pytest.mark.parametrize(
    "build, given",
    [
        (MODELS["mixture entry"], {"latency": priors.StudentT(4, 1, 2), "baseline": priors.LogNormal(0, 1)}),
        (MODELS["general location"], priors.cho()),
        (lambda: classes(80, n_classes=3), priors.kim_xi_chen()),
        (lambda: classes(80, n_classes=3), None),
        (MODELS["slopes"], {"random": priors.Gamma(2, 3)}),
        (BAYES["bayes gaps"], None),
    ],
)
def test_gradient_matches_differences(build, given):
    posterior = Posterior(build().internals.problem, given, False)
    z = np.random.default_rng(0).normal(0, 0.3, len(posterior.prior.layout))
    assert posterior(z)[1] == pytest.approx(differences(lambda z: posterior(z)[0], z), rel=1e-5, abs=1e-5)
    jacobian = np.linalg.slogdet(differences(posterior.to_x, z))[1]
    assert posterior(z)[0] == pytest.approx(posterior.log_density(posterior.to_x(z)) + jacobian, abs=1e-6)


@pytest.mark.parametrize(
    "prior, truth",
    [
        (priors.Normal(-1, 2), stats.norm(-1, 2)),
        (priors.StudentT(3, 1, 0.5), stats.t(3, 1, 0.5)),
        (priors.Gamma(2.5, 4), stats.gamma(2.5, scale=1 / 4)),
        (priors.HalfNormal(3), stats.halfnorm(scale=3)),
        (priors.LogNormal(0.5, 2), stats.lognorm(2, scale=np.exp(0.5))),
    ],
)
def test_density_matches_scipy(prior, truth):
    """On a log parameter, a positive prior is for the quantity itself."""
    model = mixture("Surv(time, event) ~ 1", plain(40), cure=False, baseline="weibull")
    _, density = user_prior(model, {"latency": priors.Normal(0, 1), "baseline": prior})
    for value in (-2.0, 0.3, 1.5):
        expected = truth.logpdf(np.exp(value)) + value if truth.support()[0] == 0 else truth.logpdf(value)
        assert density(np.array([0.7, value])) == pytest.approx(expected + stats.norm.logpdf(0.7), abs=1e-6)


def ordered_chance(rates, c0, size=200_000):
    """By Monte Carlo, in logs: a gamma of small shape underflows."""
    rng, shape = np.random.default_rng(0), c0**-2
    draws = rng.gamma(shape + 1, -np.log(rates) / shape, (size, len(rates)))
    chance = (np.diff(np.log(draws) - rng.exponential(size=draws.shape) / shape) > 0).all(axis=1).mean()
    return chance, np.sqrt(chance * (1 - chance) / size)


@pytest.mark.parametrize("c0", [0.5, 2.5, 10, 30])
@pytest.mark.parametrize("rates", [(0.9, 0.3), (0.9, 0.7, 0.5, 0.3, 0.1)])
def test_ordered_constant_matches_monte_carlo(rates, c0):
    chance, error = ordered_chance(rates, c0)
    found = np.exp(log_chance_ordered(priors.OrderedGamma(rates, c0)._gammas(len(rates))))
    assert found == pytest.approx(chance, abs=4 * error)


def test_kim_xi_chen_is_their_normalised_prior():
    model = classes(80, formula="Surv(time, event) ~ I(3 + 5 * x)")
    names, density = user_prior(model, priors.kim_xi_chen())
    params = pd.Series(np.linspace(-1, 1, len(names)), names)
    theta, hazards = np.exp(params.filter(like="theta")), np.exp(params.filter(like="baseline"))
    means = -np.log([0.9, 0.3])
    expected = (
        stats.norm.logpdf(params.filter(like="latency"), 0, 1000**0.5).sum()
        + stats.norm.logpdf(params.filter(like="class"), 0, 3**0.5).sum()
        + np.log(stats.expon.pdf(hazards, scale=100) * hazards).sum()
        + np.log(stats.gamma.pdf(theta, 0.16, scale=means / 0.16) * theta).sum()
        - stats.beta.logcdf(means[1] / means.sum(), 0.16, 0.16)
    )
    assert density(params.to_numpy()) == pytest.approx(expected, abs=1e-4)


def test_a_vague_gamma_does_not_underflow():
    model = mixture("Surv(time, event) ~ 1", plain(40), cure=False, baseline=Piecewise(1))
    prior = JointPrior(model.internals.problem, {"baseline": priors.Gamma(0.001, 0.001)})
    (near, _), (far, slope) = (prior.log_density(np.array([x])) for x in (-100.0, -1100.0))
    assert [near - far, *slope] == pytest.approx([1, 0.001])


def test_a_name_beats_a_block_in_either_order():
    model = mixture(SURV, plain(40), baseline="weibull")
    items = [("baseline_shape", priors.Gamma(2, 1)), ("baseline", priors.LogNormal(0, 1))]
    for given in (items, items[::-1]):
        assert JointPrior(model.internals.problem, dict(given)).described()[-1].startswith("Gamma")


def test_jeffreys_and_dirichlet_give_the_conjugate_posterior():
    """Cho et al., section 2.4.2 (a) and (b), as a density of the chain of regressions that `params` holds."""
    rng, data = np.random.default_rng(0), plain(40)
    data = data.assign(cell=np.arange(40) % 3, x=5 + 3 * data.x, v=2 * data.x + rng.normal(size=40))
    model = mixture(
        "Surv(time, event) ~ 1",
        data,
        baseline="weibull_aft",
        covariates=GeneralLocation(["cell"], ["x", "v"]),
    )
    names, prior = user_prior(model, priors.cho())
    own, upper = np.char.startswith(names, "covariate_"), np.triu_indices(2)

    def moments(values):
        params = pd.Series(values, np.array(names)[own])
        logits, x, v = (params.filter(like=f"covariate_{part}") for part in ("cell", "x_", "v_"))
        x_sd, v_sd = (np.exp(part.filter(like="log_sd").to_numpy()) for part in (x, v))
        x_mean, level = (part.iloc[0] + np.append(0, part.iloc[1:3]) for part in (x, v))
        slope = v.filter(like=":x").to_numpy()
        cells = [x_mean, level + slope * x_mean, x_sd**2, slope * x_sd**2, v_sd**2 + (slope * x_sd) ** 2]
        return np.append(special.softmax([0, *logits])[1:], np.transpose(cells))

    def conjugate(values):
        flat = moments(values)
        total = stats.dirichlet.logpdf([1 - flat[:2].sum(), *flat[:2]], np.bincount(data.cell) + 1.5)
        for cell, (_, rows) in zip(flat[2:].reshape(3, 5), data.groupby("cell")[["x", "v"]]):
            sigma, size = np.empty((2, 2)), len(rows)
            sigma[upper] = sigma.T[upper] = cell[2:]
            total += stats.invwishart.logpdf(sigma, size - 1, (size - 1) * rows.cov().to_numpy())
            total += stats.multivariate_normal.logpdf(cell[:2], rows.mean(), sigma / size)
        return total + np.linalg.slogdet(differences(moments, values))[1]

    points = own * rng.normal(0.5, 0.4, (3, len(names)))
    gaps = [prior(params) + model.loglike(params) - conjugate(params[own]) for params in points]
    assert np.ptp(gaps) < 1e-5


def test_jeffreys_is_refused_where_a_cell_has_no_spread():
    data = simulate.general_location(60, missing=0, seed=1)
    data.loc[data.z == 1, "x"] = 5.0
    with pytest.raises(ValueError, match="z=1"):
        mixture(
            "Surv(time, event) ~ x", data, baseline="weibull_aft", covariates=GeneralLocation(["z"], ["x"])
        ).fit_bayes(priors.cho(), **SHORT)


@pytest.fixture(scope="module")
def hazards():
    """Piecewise hazards with gamma priors and nobody cured: the posterior is gamma."""
    data = simulate.mixture(30, cure=False, seed=1).assign(time=lambda d: 20 * d.time)
    model = mixture("Surv(time, event) ~ 1", data, cure=False, baseline=Piecewise([15]))
    exposure = np.column_stack([data.time.clip(upper=15), (data.time - 15).clip(lower=0)])
    events = np.column_stack([data.time <= 15, data.time > 15]) * data[["event"]].to_numpy()
    fit = quietly(model.fit_bayes, {"baseline": priors.Gamma(2, 30)}, draws=1000, chains=2, seed=0)
    return fit, events, exposure


def test_draws_match_the_conjugate_posterior(hazards):
    fit, events, exposure = hazards
    for name, shape, rate in zip(fit.draws, 2 + events.sum(axis=0), 30 + exposure.sum(axis=0)):
        centred = fit.draws[name] - special.digamma(shape) + np.log(rate)
        assert_mean(centred, 0)
        assert_mean(centred**2, special.polygamma(1, shape))


def test_dic_lpml_and_loo_match_direct_computation(hazards):
    fit, events, exposure = hazards
    rates = np.exp(fit.draws.to_numpy())
    rows = np.log(rates) @ events.T - rates @ exposure.T
    plug_in = -2 * (events @ np.log(rates.mean(axis=0)) - exposure @ rates.mean(axis=0)).sum()
    p_dic, cpo = -2 * rows.sum(axis=1).mean() - plug_in, 1 / np.exp(-rows).mean(axis=0)
    assert [fit.p_dic, fit.dic, fit.lpml] == pytest.approx([p_dic, plug_in + 2 * p_dic, np.log(cpo).sum()])
    assert fit.cpo.to_numpy() == pytest.approx(cpo)

    trace = fit.to_arviz()
    assert trace.log_likelihood["outcome"].to_numpy().reshape(rows.shape) == pytest.approx(rows)
    shape, rate = 2 + events.sum(axis=0) - events, 30 + exposure.sum(axis=0) - exposure
    left_out = events * np.log(shape / (rate + exposure)) - shape * np.log1p(exposure / rate)
    loo = extra("arviz").loo(trace)
    assert (loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo) == pytest.approx(left_out.sum(), abs=0.4)


def test_summary_and_predictions_come_from_the_draws(hazards):
    fit, table = hazards[0], hazards[0].summary_frame(alpha=0.1)
    for name, values in fit.draws.items():
        interval = extra("arviz").hdi(values.to_numpy(), 0.9)
        assert table.loc[name, ["HPD lower", "HPD upper"]].to_numpy() == pytest.approx(interval, abs=0.03)
    survival = np.exp(-np.exp(fit.draws) @ [15, 5])
    found = fit.get_prediction(plain(40)[:1], "survival", [20]).summary_frame().iloc[0]
    assert found["estimate"] == pytest.approx(survival.mean())
    assert [found["lower"], found["upper"]] == pytest.approx(survival.quantile([0.025, 0.975]), abs=0.002)


@pytest.mark.parametrize("options", [{"sampler": "metropolis"}, {"sampler": "nuts", "tune": 100}])
def test_each_sampler_matches_a_posterior_on_a_grid(options):
    data = simulate.mixture(25, baseline="exponential", seed=2)
    model = mixture("Surv(time, event) ~ 1", data, baseline="exponential")
    given = {"incidence": priors.Normal(0, 1.5), "latency": priors.Normal(-1, 1)}
    fit = quietly(model.fit_bayes, given, draws=800, chains=1, seed=0, **options)
    logit, level = np.meshgrid(np.linspace(-7, 7, 120), np.linspace(-5, 3, 120))
    uncured, hazard = special.expit(logit)[..., None], np.exp(level)[..., None]
    alive = uncured * np.exp(-hazard * data.time.to_numpy())
    weights = np.where(data.event, hazard * alive, 1 - uncured + alive).prod(axis=2)
    weights *= stats.norm.pdf(logit, 0, 1.5) * stats.norm.pdf(level, -1, 1)
    for name, grid in {"incidence_Intercept": logit, "latency_Intercept": level}.items():
        mean = np.average(grid, weights=weights)
        assert_mean(fit.draws[name], mean)
        assert_mean((fit.draws[name] - mean) ** 2, np.average((grid - mean) ** 2, weights=weights))


@pytest.mark.parametrize("sampler", [{"sampler": "metropolis", "tune": None}, {"sampler": "nuts"}])
@pytest.mark.slow
def test_the_seed_fixes_the_draws_serial_or_parallel(sampler):
    model = mixture("Surv(time, event) ~ 1", plain(40), baseline="weibull")

    def draws(**options):
        return quietly(model.fit_bayes, **SHORT | {"chains": 2} | sampler | options).draws

    first = draws(n_jobs=1)
    assert draws(n_jobs=2).equals(first)
    assert not draws(seed=1).equals(first)
    assert not first.loc[0].equals(first.loc[1])


@pytest.mark.parametrize(
    "family, options",
    [
        (CureMixture, {"baseline": "weibull", "covariates": ["x ~ trt"]}),
        (CureMixture, {"baseline": "gompertz"}),
        (CurePromotionTime, {"baseline": Piecewise(3)}),
        (CureLatentClass, {"baseline": "lognormal"}),
    ],
)
def test_default_priors_do_not_depend_on_units(family, options):
    """The sampler sees one density, up to a constant, and each of its points means the same model."""
    data, found = gappy(80).dropna(subset=["trt"] if "covariates" in options else ["trt", "x"]), []
    for table in [data, data.assign(time=365 * data.time, x=1000 + 50 * data.x)]:
        model = family.from_formula(SURV, table, **options)
        posterior = Posterior(model.internals.problem, None, False)
        points = np.random.default_rng(0).normal(0, 0.3, (3, len(posterior.prior.layout)))
        params = posterior.prior.layout.to_user(posterior.to_x(points))
        densities = [[posterior(z)[0] for z in points], [model.loglike(each) for each in params]]
        found.append(np.diff(densities))
    assert found[1] == pytest.approx(found[0], abs=1e-3)


def one_arm_without_events():
    return plain().assign(event=lambda d: d.event * d.trt)


@pytest.mark.parametrize(
    "build, blocks, reason",
    [
        (lambda: mixture(SURV, plain(), baseline="weibull"), ["incidence"], "section 2.3"),
        (lambda: mixture(SURV, plain(), baseline="weibull"), ["baseline"], "piecewise"),
        (lambda: mixture(SURV, one_arm_without_events(), baseline="weibull"), ["latency"], "full rank"),
        (lambda: promotion(SURV, one_arm_without_events(), baseline="weibull"), ["incidence"], "full rank"),
        (
            lambda: promotion(SURV, plain(), baseline=Piecewise(2)),
            ["incidence", "baseline"],
            "one of the two",
        ),
        (MODELS["mixture entry"], ["latency"], "entry"),
        (classes, ["theta"], "Theorem 1"),
        (classes, ["membership"], "Theorem 1"),
    ],
)
def test_flat_priors_that_can_be_improper_are_refused(build, blocks, reason):
    with pytest.raises(ValueError, match=f"improper.*{reason}"):
        build().fit_bayes(dict.fromkeys(blocks, FLAT), **SHORT)


@pytest.mark.parametrize(
    "build, blocks",
    [
        (lambda: mixture(SURV, plain(), baseline="weibull"), ["latency"]),
        (lambda: promotion(SURV, plain(), baseline=Piecewise(2)), ["incidence"]),
        (classes, ["latency", "baseline"]),
    ],
)
def test_flat_priors_known_to_be_proper_are_accepted_and_flat(build, blocks):
    model, given = build(), dict.fromkeys(blocks, FLAT)
    prior = JointPrior(model.internals.problem, given)
    x, flat = np.linspace(-1, 1, len(prior.layout)), np.isin(prior.layout.blocks, blocks)
    assert prior.log_density(x + flat)[0] == pytest.approx(prior.log_density(x)[0])
    assert prior.log_density(x + ~flat)[0] != pytest.approx(prior.log_density(x)[0])
    with pytest.raises(ValueError, match="proper priors"):
        model.fit_bayes(given, prior_only=True, **SHORT)


def test_a_range_of_classes_refuses_flat_priors():
    with pytest.raises(ValueError, match="marginal likelihoods"):
        classes(n_classes=range(1, 3)).fit_bayes({"latency": FLAT}, **SHORT)


def test_without_the_extra_the_error_says_how_to_install_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "nutpie", None)
    with pytest.raises(ImportError, match=r"pip install 'sm_cure\[bayes\]'"):
        mixture(SURV, plain(40), baseline="weibull").fit_bayes(**SHORT)


def test_short_chains_warn_and_the_summary_repeats_it():
    model = mixture("Surv(time, event) ~ 1", plain(40), cure=False, baseline="weibull")
    with pytest.warns(ConvergenceWarning, match="effective sample size"):
        fit = model.fit_bayes(**SHORT)
    assert not fit.converged
    assert "effective sample size" in " ".join(str(fit.summary()).split())


def test_sound_chains_do_not_warn(hazards):
    assert hazards[0].converged
    assert hazards[0].notes == []


@pytest.mark.parametrize(
    "rhat, ess, divergent, words",
    [(1.05, 900, 0, "R-hat"), (np.nan, 900, 0, "R-hat"), (1, 150, 0, "effective"), (1, 900, 3, "divergent")],
)
def test_each_diagnostic_warns_alone(rhat, ess, divergent, words):
    diverging = np.arange(2000).reshape(2, -1) < divergent
    [(category, text)] = _sampler_notes(["a"], np.array([rhat]), np.array([ess]), diverging)
    assert category == "ConvergenceWarning"
    assert words in text


def test_a_stray_divergence_does_not_warn():
    assert _sampler_notes(["a"], np.ones(1), np.array([900]), np.arange(2000).reshape(2, -1) < 1) == []


def test_imputations_follow_the_posterior_predictive():
    """With x outside the outcome model and Jeffreys' prior, a gap is Student's t about the observed mean."""
    data = plain(60)
    data["x"] = (10 + 3 * data.x).mask(np.arange(60) >= 9)
    model = mixture(
        "Surv(time, event) ~ 1",
        data,
        cure=False,
        baseline="exponential",
        covariates=GeneralLocation([], ["x"]),
    )
    fit = quietly(model.fit_bayes, {"covariates": priors.Jeffreys()}, draws=400, chains=1, seed=0)
    tables, seen = fit.impute(60, seed=0), data.x.dropna()
    assert all(table.drop(columns="x").equals(data.drop(columns="x")) for table in tables)
    assert all(table.x[:9].equals(seen) for table in tables)
    # The mean of a table's gaps varies mostly through the parameters, so improper imputation would fail.
    scores = [(table.x[9:].mean() - seen.mean()) / (seen.std() * np.sqrt(1 / 9 + 1 / 51)) for table in tables]
    assert stats.kstest(scores, stats.t(8).cdf).pvalue > 0.001
    assert stats.kstest(2 * stats.t(8).cdf(np.abs(scores)) - 1, "uniform").pvalue > 0.001


def test_class_probabilities_follow_equation_17_and_theorem_2():
    model, times = classes(80, n_classes=3, baseline=Piecewise(1)), np.array([0, 0.5, 2, 10, np.inf])
    fit = quietly(model.fit_bayes, **SHORT | {"tune": 40})
    new, draws = pd.DataFrame({"trt": [1], "x": [0.5]}), fit.draws
    found = np.vstack([fit.class_probabilities(new, time) for time in times])
    logits = np.column_stack(
        [*(draws.filter(like=f"class{k}") @ [1, 1, 0.5] for k in (1, 2)), 0 * draws.latency_x]
    )
    theta = np.exp(draws.filter(like="theta").to_numpy())
    hazard = np.exp(draws[["baseline_log_hazard_1"]].to_numpy() + 0.5 * draws[["latency_x"]].to_numpy())
    expected = [special.softmax(logits + theta * np.expm1(-hazard * t), axis=1).mean(axis=0) for t in times]
    assert found == pytest.approx(np.array(expected))
    assert (np.diff(theta) > 0).all()
    assert (np.diff(found[:, 0]) > 0).all()
    assert (np.diff(found[:, -1]) < 0).all()
