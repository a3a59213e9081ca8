"""Default priors do not depend on units or origins, and a weight counts as repeated rows."""

import numpy as np
import pytest
from scipy import special, stats
from variants import PARAMETRIC, mixture, plain, promotion, quietly

from sm_cure import Covariate, CureLatentClass, GeneralLocation, Piecewise, Spline, datasets, priors
from sm_cure.estimation.bayes.nuts import extra
from sm_cure.estimation.bayes.posterior import Posterior
from sm_cure.estimation.bayes.ridges import find_ridges
from sm_cure.inference.chains import _ridge_notes

DATA = plain(60).assign(w=lambda d: 1 + 4 * (d.x > 0.3) + 2 * (d.time > 1))
DATA = DATA.assign(size=np.exp(DATA.x).mask(DATA.site < 2), grade=(DATA.site % 3).mask(DATA.site == 5))
REPEATED = DATA.loc[DATA.index.repeat(DATA.w)][::-1].reset_index(drop=True)


def posterior(model, given=None):
    return Posterior(model.internals.problem, given, False)


def point(size):
    return np.random.default_rng(0).normal(0, 0.3, size)


def assert_same_posterior(first, second):
    """The samplers see the same density, up to a constant, so they draw the same models."""
    z = point(len(first.exog_names))
    (here, slope), (there, other_slope) = (posterior(model)(z) for model in (first, second))
    assert slope == pytest.approx(other_slope, rel=2e-3, abs=2e-3)
    return here - there


@pytest.mark.parametrize("baseline", [Piecewise(2), *PARAMETRIC], ids=str)
@pytest.mark.parametrize("right", ["trt + x", "0 + C(trt) + x", "0 + I(2 * trt) + I(1 - trt) + x"])
def test_units_and_origins_do_not_matter(baseline, right):
    latency = "~ x" if isinstance(baseline, Piecewise) else None  # its hazards are the constant
    years, hours = (
        mixture(f"Surv(time, event) ~ {right}", data, latency=latency, baseline=baseline)
        for data in (DATA, DATA.assign(time=8766 * DATA.time, x=2000 + 30 * DATA.x))
    )
    assert assert_same_posterior(years, hours) == pytest.approx(DATA.event.sum() * np.log(8766))


FLEXIBLE = [
    ("trt + x + tvc(trt, 1)", {"baseline": Spline(2)}),
    ("trt + x + tvc(trt, 0)", {"baseline": Spline(1, "odds")}),
    ("trt + x + tvc(trt, 1)", {"baseline": Spline(1, flat_tail=True)}),
    ("trt + x", {"baseline": Spline(1, "time")}),
    ("x + strata(trt)", {"baseline": Spline(0)}),
    ("trt + x", {"baseline": "gompertz", "shape": "~ x"}),
    ("trt + x", {"baseline": "lognormal", "shape": "~ x"}),
]


@pytest.mark.parametrize("right, options", FLEXIBLE)
def test_nor_do_they_for_splines_and_shapes(right, options):
    years, hours = (
        mixture(f"Surv(time, event) ~ {right}", data, **options)
        for data in (DATA, DATA.assign(time=8766 * DATA.time, x=2000 + 30 * DATA.x))
    )
    assert assert_same_posterior(years, hours) == pytest.approx(DATA.event.sum() * np.log(8766))


def test_the_documented_prior_of_a_spline_with_tvc():
    """Without knots, a patient's log cumulative hazard is a line in log time."""
    model = mixture("Surv(time, event) ~ x + tvc(x, 0)", DATA, cure=False, baseline=Spline(0), weights="w")
    at, mean, sd = (
        np.log(REPEATED.time[REPEATED.event == 1].median()),
        REPEATED.x.mean(),
        REPEATED.x.std(ddof=0),
    )
    layout, params = model.internals.problem.model.layout, np.array([0.4, -0.7, 1.3, 0.1])
    effect = params[1] + params[3] * at
    values = [params[0] + effect * mean + params[2] * at, effect, params[2], params[3]]
    truth = stats.norm.logpdf(values, [0, 0, 1, 0], [2.5, 2.5 / sd, 1, 1 / sd]).sum()
    density, x = posterior(model), layout.to_internal(params)
    assert density.prior.log_density(x)[0] - np.log(layout.scale).sum() == pytest.approx(truth)
    z, steps = density.to_z(x), 1e-6 * np.eye(4)
    slopes = [(density(z + h)[0] - density(z - h)[0]) / 2e-6 for h in steps]
    assert density(z)[1] == pytest.approx(slopes, rel=1e-5)
    fit = quietly(model.fit, priors="default")

    def height(params):
        return model.loglike(params) + density.prior.log_density(layout.to_internal(params))[0]

    mode = fit.params.to_numpy()
    assert [(height(mode + h) - height(mode - h)) / 2e-6 for h in steps] == pytest.approx([0] * 4, abs=1e-3)


def test_a_modelled_covariate_without_an_intercept_in_any_unit():
    grams, tonnes = (
        mixture(
            "Surv(time, event) ~ np.log(size)",
            DATA.assign(size=unit * DATA["size"]),
            baseline="weibull",
            covariates=[Covariate("size ~ 0 + C(trt)", "lognormal")],
        )
        for unit in (1e6, 1)
    )
    assert_same_posterior(grams, tonnes)


@pytest.mark.parametrize(
    "build, right, options",
    [
        (mixture, "trt + x + offset(w / 5)", {"baseline": "gompertz"}),
        (mixture, "0 + x", {"baseline": "weibull"}),
        (mixture, "x + tvc(x, 1)", {"baseline": Spline(2)}),
        (mixture, "x", {"baseline": Spline(1, "time")}),
        (mixture, "x", {"baseline": "loglogistic", "shape": "~ x"}),
        (promotion, "x + (1 + x | site)", {"baseline": Piecewise(2), "latency": "~ x + offset(w / 5)"}),
        (CureLatentClass.from_formula, "x", {"baseline": "lognormal"}),
        (mixture, "size", {"baseline": "weibull", "covariates": GeneralLocation(["trt"], ["size"])}),
        (
            mixture,
            "size + grade",
            {
                "baseline": "weibull",
                "covariates": [Covariate("grade ~ w", "cumulative_logit"), "size ~ w + offset(w)"],
                "missingness": ["observed(size) ~ size", "observed(grade) ~ grade + observed(size)"],
            },
        ),
    ],
)
def test_weights_give_the_prior_of_repeated_rows(build, right, options):
    models = [
        build(f"Surv(time, event) ~ {right}", data, weights=weights, **options)
        for data, weights in ((DATA, "w"), (REPEATED, None))
    ]
    z, found = point(len(models[0].exog_names)), []
    for model in models:
        prior = Posterior(model.internals.problem, None, True)
        found.append(np.append(model.internals.problem.model.layout.to_user(prior.to_x(z)), prior(z)[0]))
    assert found[0] == pytest.approx(found[1])


def test_the_documented_prior_with_weights_and_no_intercept():
    model = mixture("Surv(time, event) ~ 0 + C(trt) + x", DATA, cure=False, baseline="weibull", weights="w")
    median, mean, sd = REPEATED.time[REPEATED.event == 1].median(), REPEATED.x.mean(), REPEATED.x.std(ddof=0)
    layout, params = model.internals.problem.model.layout, np.array([0.4, -0.7, 0.9, 0.3])
    levels = params[:2] + params[2] * mean + np.exp(params[3]) * np.log(median)
    shared = stats.norm.logpdf(levels, 0, 2.5).sum() + stats.norm.logpdf(params[3])
    for given, slope in (
        (None, stats.norm(0, 2.5 / sd)),
        ({"latency_x": priors.Normal(1, 2)}, stats.norm(1, 2)),
    ):
        density, x = posterior(model, given), layout.to_internal(params)
        found = density.prior.log_density(x)[0] - np.log(layout.scale).sum()
        assert found == pytest.approx(shared + slope.logpdf(params[2]))
        z, steps = density.to_z(x), 1e-6 * np.eye(4)
        assert density(z)[1] == pytest.approx(
            [(density(z + h)[0] - density(z - h)[0]) / 2e-6 for h in steps], rel=1e-5
        )


def test_a_weighted_fit_is_the_fit_of_repeated_rows():
    weighted, repeated = (
        quietly(
            mixture("Surv(time, event) ~ x", data, baseline="weibull", weights=weights).fit_bayes,
            draws=50,
            chains=1,
            sampler="metropolis",
            seed=0,
        )
        for data, weights in ((DATA, "w"), (REPEATED, None))
    )
    assert weighted.params.to_numpy() == pytest.approx(repeated.params.to_numpy(), abs=1e-3)
    assert [weighted.dic, weighted.lpml] == pytest.approx([repeated.dic, repeated.lpml], abs=1e-2)


def test_the_sampler_finds_the_ridge_where_a_gompertz_tail_replaces_cure():
    colon = datasets.load_colon()
    time, event = colon.time.to_numpy() / colon.time[colon.status == 1].median(), colon.status.to_numpy() == 1
    logit, level, shape = np.ix_(
        np.linspace(-1, 10, 111), np.linspace(-1.6, 0, 55), np.linspace(-0.6, 0.3, 46)
    )
    uncured = special.expit(logit)

    def hazard_to(times):
        return np.exp(level)[..., None] * times * special.exprel(shape[..., None] * times)

    censored, counts = np.unique(time[~event].round(1), return_counts=True)
    log_weight = np.log(1 + uncured[..., None] * np.expm1(-hazard_to(censored))) @ counts
    log_weight += (
        event.sum() * (np.log(uncured) + level)
        + shape * time[event].sum()
        - hazard_to(time[event]).sum(axis=-1)
    )
    log_weight -= ((logit / 2.5) ** 2 + (level / 2.5) ** 2 + shape**2) / 2
    truth = np.sum(special.softmax(log_weight) * (1 - uncured))
    model = mixture("Surv(time, status) ~ 1", colon, baseline="gompertz")
    cured = special.expit(-quietly(model.fit_bayes, chains=2, seed=0).draws["incidence_Intercept"].to_numpy())
    assert abs(cured.mean() - truth) < 4 * extra("arviz").mcse(np.atleast_2d(cured)) < 0.03


def test_chains_that_miss_a_ridge_are_warned_of():
    density = posterior(mixture("Surv(time, status) ~ 1", datasets.load_colon(), baseline="gompertz"))
    plan = density.plan(np.random.default_rng(0))
    (ridge,), near = find_ridges(density, plan), np.tile(plan.mode, (50, 1))
    names, along = density.prior.layout.names, [part.centre for part in ridge.slices]
    assert "high values of incidence_Intercept" in _ridge_notes(names, [ridge], near)[0][1]
    assert not _ridge_notes(names, [ridge], np.vstack([near, along]))
