"""`compare_models`: Cox baselines on one footing, against Kaplan-Meier and brute force, and what it refuses."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special
from variants import SURV, fitted, gappy, joint, mixture, plain, promotion, quietly

from sm_cure import BoxCox, Covariate, CureJoint, Logarithmic, compare_models, compare_transforms, simulate

NODES, WEIGHTS = special.roots_hermitenorm(30)
WEIGHTS = WEIGHTS / WEIGHTS.sum()
SAMPLES = {
    "light ties": lambda data: data,
    "heavy ties": lambda data: data.assign(time=np.ceil(data.time)),
    "censored at the last event": lambda data: data.assign(
        time=np.ceil(2 * data.time).clip(upper=3), event=data.event * (data.time <= 1.5)
    ),
    "no censoring": lambda data: data[data.event == 1],
    "no censoring, heavy ties": lambda data: data[data.event == 1].assign(time=lambda d: np.ceil(2 * d.time)),
}


def product_limit_loglike(data):
    total = 0.0
    for time in data.time[data.event == 1].unique():
        at_risk, events = data.w[data.time >= time].sum(), (data.w * data.event)[data.time == time].sum()
        total += special.xlogy(events, events / at_risk) + special.xlogy(
            at_risk - events, 1 - events / at_risk
        )
    return total


@pytest.mark.parametrize("sample", SAMPLES)
def test_every_saturated_model_is_kaplan_meier(sample):
    data = SAMPLES[sample](plain(80))
    models = [(mixture, options) for options in ({}, {"tail": "exponential"}, {"cure": False})]
    models += [(promotion, {"transform": each}) for each in ("hazards", Logarithmic(3), BoxCox(2))]
    models += [(promotion, {"transform": "odds", "cure": False})]
    table = compare_models(
        [quietly(build("Surv(time, event) ~ 1", data, weights="w", **own).fit) for build, own in models]
    )
    assert list(table.llf) == pytest.approx([product_limit_loglike(data)] * 7, abs=1e-5)
    assert list(table.df) == [1] * 7


def test_one_structure_keeps_its_own_likelihood():
    fits = [fitted("mixture cox"), mixture(SURV, plain(), cure="~ x", link="probit").fit()]
    assert list(compare_models(fits).aic) == [fit.aic for fit in fits]


def highest(loglike, size):
    with np.errstate(all="ignore"):
        return -optimize.minimize(lambda theta: -loglike(theta), np.zeros(size), method="BFGS").fun


def chances(data, survival):
    """Each row's probability, from survival at times 1, 2, ... along the last axis; rows are on the one before."""
    survival = np.concatenate([np.ones_like(survival[..., :1]), survival], axis=-1)
    rows, time = np.arange(len(data)), data.time.to_numpy(int).clip(max=survival.shape[-1] - 1)
    return np.where(
        data.event, survival[..., rows, time - 1] - survival[..., rows, time], survival[..., rows, time]
    )


def in_three_periods(data, width, end=4):
    period = np.ceil(data.time / width)
    return data.assign(time=period.clip(upper=end), event=data.event * (period <= 3))


def exact_llf(fit, other):
    return compare_models(fit, other).llf.iloc[0]


def test_a_frailty_mixture_with_a_fixed_value_matches_brute_force():
    data = in_three_periods(gappy(120, clusters=12).dropna(), 0.5)
    fit = quietly(
        mixture("Surv(time, event) ~ x + (1 | cluster)", data, latency="~ x").fit,
        fixed={"incidence_Intercept": 0.3},
    )
    x, member = data.x.to_numpy()[:, None], pd.get_dummies(data.cluster).to_numpy(float)

    def loglike(theta):
        uncured = special.expit(0.3 + theta[0] * x + (0.5 + theta[1]) * NODES[:, None, None])
        waiting = np.exp(-np.exp(theta[2] * x) * np.append(np.cumsum(np.exp(theta[3:])), np.inf))
        return np.log(WEIGHTS @ np.exp(np.log(chances(data, 1 - uncured + uncured * waiting)) @ member)).sum()

    assert exact_llf(fit, quietly(promotion(SURV, data).fit)) == pytest.approx(highest(loglike, 5), abs=1e-3)


def test_a_last_jump_that_is_finite_is_fitted_and_counted():
    data = in_three_periods(simulate.mixture(600, latency={"x": 1.0}, seed=1), 0.35, end=3)
    fit, x = quietly(mixture("Surv(time, event) ~ x", data).fit), data.x.to_numpy()[:, None]

    def loglike(theta):
        uncured = special.expit(theta[0] + theta[1] * x)
        waiting = np.exp(-np.exp(theta[2] * x) * np.cumsum(np.exp(theta[3:])))
        return np.log(chances(data, 1 - uncured + uncured * waiting)).sum()

    table = compare_models(fit, quietly(promotion(SURV, data).fit))
    assert table.llf.iloc[0] == pytest.approx(highest(loglike, 6), abs=1e-4) and table.df.iloc[0] == 4


def test_gaps_without_an_intercept_match_brute_force():
    data = in_three_periods(gappy(), 0.5)
    fits = [
        quietly(promotion("Surv(time, event) ~ trt - 1", data, covariates=["trt ~ 1"], transform=each).fit)
        for each in ("odds", "hazards")
    ]
    values = np.array([[0.0], [1.0]])
    possible = data.trt.isna().to_numpy() | (data.trt.to_numpy() == values)

    def loglike(theta):
        distribution = np.cumsum(special.softmax([0, *theta[2:]])) * np.ones((len(data), 1))
        outcome = chances(data, 1 / (1 + np.exp(theta[0] * values[..., None]) * distribution))
        return np.log(np.sum(outcome * possible * special.expit(theta[1] * (2 * values - 1)), axis=0)).sum()

    assert exact_llf(*fits) == pytest.approx(highest(loglike, 4), abs=1e-4)


def test_a_joint_model_with_a_moving_covariate_matches_brute_force():
    subjects, visits = simulate.joint(50, visit_every=0.3, max_visits=3, seed=1)
    subjects = in_three_periods(subjects, 0.5)
    fits = [
        quietly(
            CureJoint.from_formula(
                "Surv(time, event) ~ z1:t",
                subjects,
                longitudinal="y ~ (1 | id)",
                visits=visits,
                time="t",
                transform=each,
            ).fit
        )
        for each in ("odds", "hazards")
    ]
    owner, path = (
        pd.get_dummies(visits.id).reindex(columns=subjects.id, fill_value=0),
        np.outer(subjects.z1, [1, 2, 3]),
    )
    nodes, weights = special.roots_hermitenorm(80)

    def loglike(theta):
        effect = np.exp(theta[0]) * nodes[:, None]
        residual = (visits.y.to_numpy() - theta[1] - effect) / np.exp(theta[2])
        marker = (-(residual**2 + np.log(2 * np.pi)) / 2 - theta[2]) @ owner.to_numpy(float)
        total = np.cumsum(np.exp(theta[3] * path + theta[4] * effect[..., None] + theta[5:]), axis=-1)
        return np.log(weights / weights.sum() @ (np.exp(marker) * chances(subjects, 1 / (1 + total)))).sum()

    assert exact_llf(*fits) == pytest.approx(highest(loglike, 8), abs=1e-3)


def test_heavy_ties_do_not_hide_proportional_odds():
    data = simulate.promotion_time(1500, cure={"Intercept": 1.0, "x": 1.0}, logarithmic=1, seed=0)
    model = promotion("Surv(time, event) ~ x", data.assign(time=np.ceil(data.time)))
    grid = quietly(compare_transforms, model, ["hazards", "odds"])
    assert grid.results["hazards"].aic < grid.results["odds"].aic and grid.best is grid.results["odds"]


def with_count(family, unit=1):
    data = plain().assign(k=lambda d: (unit * d.w).mask(d.site == 0))
    return quietly(mixture("Surv(time, event) ~ k", data, covariates=[Covariate("k ~ 1", family)]).fit)


def test_covariate_models_must_be_of_the_same_kind_and_scale():
    normal, poisson = with_count("normal"), with_count("poisson")
    assert len(compare_models(normal, with_count("lognormal"))) == 2
    assert len(compare_models(poisson, with_count("multinomial", unit=10))) == 2
    with pytest.raises(ValueError, match="kind of model for k"):
        compare_models(normal, poisson)
    with pytest.raises(ValueError, match="covariate k, or its scale"):
        compare_models(normal, with_count("normal", unit=10))
    with pytest.raises(ValueError, match="marker's scale"):
        compare_models(fitted("joint"), quietly(joint(marker="I(2 * y) ~ t + (1 | id)").fit))


def test_lpml_needs_the_same_clusters_and_a_likelihood():
    data = plain(40).assign(a=np.arange(40) % 8, b=np.arange(40) // 5, same=lambda d: -d.a)

    def sampled(term, **options):
        model = mixture(f"Surv(time, event) ~ {term}", data, cure=False, baseline="exponential")
        return quietly(model.fit_bayes, draws=10, chains=1, sampler="metropolis", **options)

    by_a = sampled("(1 | a)")
    assert compare_models(by_a, sampled("(1 | same)")).lpml.notna().all()
    with pytest.warns(UserWarning, match="same clusters"):
        table = compare_models(by_a, sampled("(1 | b)"))
    assert table.lpml.isna().all() and table.dic.notna().all()
    with pytest.raises(ValueError, match="prior_only"):
        compare_models(sampled("1"), sampled("1", prior_only=True))


def test_a_frailty_that_heavy_ties_hide_is_found_again_or_warned_of():
    data = simulate.promotion_time(300, clusters=60, random={"Intercept": 0.3}, seed=0)
    data = in_three_periods(data, 1.0)
    frail, other = (
        quietly(promotion(f"Surv(time, event) ~ x{term}", data, transform="odds").fit)
        for term in (" + (1 | cluster)", "")
    )
    assert frail.params.iloc[-1] < 1e-3
    x, member = data.x.to_numpy()[:, None], pd.get_dummies(data.cluster).to_numpy(float)

    def loglike(theta):
        odds = np.exp(theta[0] * x + (0.5 + theta[1]) * NODES[:, None, None]) * np.cumsum(np.exp(theta[2:]))
        return np.log(WEIGHTS @ np.exp(np.log(chances(data, 1 / (1 + odds))) @ member)).sum()

    hazards = quietly(promotion("Surv(time, event) ~ x", data).fit)
    assert exact_llf(frail, hazards) > exact_llf(other, hazards) + 0.1
    assert exact_llf(frail, hazards) == pytest.approx(highest(loglike, 5), abs=1e-3)
    with pytest.warns(UserWarning, match="heavily tied"):
        compare_models(frail, other)


def test_fits_that_dropped_different_patients_are_refused_though_their_outcomes_agree():
    data = in_three_periods(plain(), 1.0)
    first, second = data.index[(data.time == 1) & (data.event == 1)][:2]
    data = data.assign(x=data.x.drop(first), trt=data.trt.drop(second))
    fits = [quietly(quietly(mixture, f"Surv(time, event) ~ {term}", data).fit) for term in ("x", "trt")]
    with pytest.raises(ValueError, match="differ in their rows"):
        compare_models(fits)
