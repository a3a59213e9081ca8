"""A mixture whose two submodels are integrated separately, against brute force that does not separate them."""

import itertools

import numpy as np
import oracle
import pandas as pd
import pytest
from scipy import special, stats
from variants import GAPS, VARIANTS, mixture, quietly, recurrent

from sm_cure import SeparationWarning

pytestmark = pytest.mark.slow

LATENCY = {"latency_Intercept": -0.3, "latency_trt": -0.5, "baseline_log_shape": -0.7}


def held(model, values):
    """The fit at given values."""
    return quietly(model.fit, fixed=dict(zip(model.exog_names, values, strict=True)))


def row_likelihood(row, incidence, shift):
    return oracle.weibull_mixture(row.gap, row.event, incidence, -0.3 - 0.5 * row.trt + shift, np.exp(-0.7))


def hermite(size):
    nodes, weights = special.roots_hermitenorm(size)
    return nodes, weights / weights.sum()


def test_the_multilevel_model():
    """Each submodel has two effects of the institution; one has a patient's intercept, and one an AR(1) frailty."""
    data = recurrent(6, institutions=2).groupby("id").head(3)
    terms = "trt + (1 + trt || inst)"
    model = mixture(
        f"Surv(gap, event) ~ {terms} + ar1(enum | id)", data, cure=f"~ {terms} + (1 | id)", baseline="weibull"
    )
    fit = held(model, [0.5, -0.4, *LATENCY.values(), 0.5, 0.3, 0.9, 0.3, 0.2, 0.6, np.arcsin(0.4)])

    (outer, outer_weights), (own, own_weights), (grid, weights) = (
        hermite(6),
        hermite(15),
        oracle.normal_grid(29),
    )
    a0, a1, b0, b1 = np.array([*itertools.product(outer, repeat=4)]).T[:, :, None, None]
    prior = np.prod([*itertools.product(outer_weights, repeat=4)], axis=1)
    move = stats.norm.pdf(grid, 0.4 * grid[:, None], np.sqrt(1 - 0.4**2)) * (grid[1] - grid[0])
    total, means, cure_rates = 0.0, [], []
    for _, centre in data.groupby("inst"):
        posterior, cure_given_outer = prior, []
        for _, patient in centre.groupby("id"):
            trt, message = patient.trt.iloc[0], weights
            incidence = 0.5 + 0.5 * a0 + (0.3 * a1 - 0.4) * trt + 0.9 * own[:, None]
            for at, row in enumerate(patient.itertuples()):
                emission = row_likelihood(row, incidence, 0.3 * b0 + 0.2 * b1 * trt + 0.6 * grid)
                message = (message @ move if at else message) * emission
            joint = message.sum(axis=2) * own_weights
            posterior = posterior * joint.sum(axis=1)
            cure_given_outer.append(
                (joint * special.expit(-incidence[..., 0])).sum(axis=1) / joint.sum(axis=1)
            )
        total += np.log(posterior.sum())
        means.append(0.2 * posterior @ b1.ravel() / posterior.sum())
        cure_rates += [posterior @ cure / posterior.sum() for cure in cure_given_outer]

    assert fit.llf == pytest.approx(total, abs=2e-4) and fit.integration_error < 1e-3
    assert np.allclose(fit.random_effects.estimate.xs(("latency", "trt"), level=(0, 2)), means, atol=1e-4)
    first = data.sort_values(["inst", "id", "enum"]).drop_duplicates("id")
    assert np.allclose(fit.predict(first, which="cure", effects="cluster"), cure_rates, atol=1e-4)


@pytest.mark.parametrize("sd", [0.8, 9.0, 80.0])
@pytest.mark.parametrize("changing", [0.0, 0.3])
def test_any_variance_in_the_incidence(sd, changing):
    """Some patients have two censored rows, some rows count twice, and a covariate may change between rows."""
    data = recurrent(12).groupby("id").head(3)
    data = data.assign(event=data.event * ((data.enum > 1) | (data.id % 3 > 0)), w=1 + (data.enum == 2))
    model = mixture(GAPS + " + (1 | id)", data, cure="~ enum + (1 | id)", baseline="weibull", weights="w")
    fit = held(model, [0.5 * sd, changing, *LATENCY.values(), sd, 0.7])
    (fine, fine_weights), (grid, weights), total = oracle.normal_grid(1801, 7), hermite(30), 0.0
    for _, patient in data.groupby("id"):
        each = [
            row_likelihood(row, sd * (0.5 + fine[:, None]) + changing * row.enum, 0.7 * grid) ** row.w
            for row in patient.itertuples()
        ]
        total += np.log(fine_weights @ np.prod(each, axis=0) @ weights)
    assert fit.llf == pytest.approx(total, abs=1e-4)
    everyone = fit.predict(pd.DataFrame({"trt": [0], "enum": [1]}), which="cure", effects="population")
    assert everyone.iloc[0] == pytest.approx(
        fine_weights @ special.expit(-sd * (0.5 + fine) - changing), abs=1e-6
    )


@pytest.mark.parametrize("baseline", ["cox", "lognormal"])
def test_the_hessian_with_effects_at_both_levels(baseline):
    data = recurrent(12, institutions=3)
    model = mixture(GAPS + " + (1 | inst) + (1 | id)", data, baseline=baseline)
    params = np.linspace(0.3, 0.7, len(model.exog_names))
    step = 1e-3 * np.cos(np.arange(len(params)))
    bend = (model.score(params + step) - model.score(params - step)) / 2
    assert np.allclose(model.hessian(params) @ step, bend, atol=2e-6)


def cured_as_patients(n=50, seed=1):
    """Each patient has three rows, and is cured in all or in none."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"id": np.arange(n), "trt": np.arange(n) % 2, "uncured": rng.random(n) < 0.6})
    data = data.loc[data.index.repeat(3)].reset_index(drop=True)
    time = np.where(data.uncured, rng.exponential(size=len(data)), np.inf)
    return data.assign(gap=np.minimum(time, 30.0), event=1 * (time < 30))


def test_a_variance_that_runs_off():
    """In the limit the model is a binomial for the patients, and an exponential for the rows of the uncured."""
    data = cured_as_patients()
    with pytest.warns(SeparationWarning, match="highest as random_incidence_id_Intercept_sd runs to"):
        fit = mixture("Surv(gap, event) ~ 1", data, cure="~ (1 | id)", baseline="exponential").fit()
    share, times = data.uncured.mean(), data.gap[data.uncured]
    limit = -50 * stats.bernoulli(share).entropy() - len(times) * (1 + np.log(times.mean()))
    intercept, log_rate, sd = fit.params
    assert not fit.converged and fit.mle_retvals["iterations"] < 60
    assert fit.llf + fit.mle_retvals["runaway"]["rest"] == pytest.approx(limit, abs=0.01)
    assert stats.norm.cdf(intercept / sd) == pytest.approx(share, abs=0.002)
    assert log_rate == pytest.approx(-np.log(times.mean()), abs=1e-6)


def test_a_variance_that_outruns_its_rule():
    data = cured_as_patients(30).assign(site=lambda rows: rows.id).pipe(lambda rows: pd.concat([rows, rows]))
    model = mixture("Surv(gap, event) ~ 1", data.reset_index(), cure="~ (1 | site)", baseline="exponential")
    fit = quietly(model.fit)
    assert not fit.converged and "site_Intercept_sd is running off" in dict(fit.notes)["SeparationWarning"]


def test_the_search_does_not_depend_on_whether_the_integrals_are_split():
    """Fractional weights rule the split out. These data have a lower maximum at a variance of 0."""
    variant = VARIANTS["patient in cure, within institutions"]
    parts = pd.concat([variant.data.assign(w=0.25), variant.data.assign(w=0.75)])
    assert variant.but(data=parts, weights="w").fit().llf == pytest.approx(variant.fit().llf, abs=1e-3)
