"""A fitted cluster's predictions, residuals and effects, against sums over dense grids."""

import numpy as np
import oracle
import pandas as pd
import pytest
from scipy import special, stats
from variants import GAPS, fitted, mixture, quietly, recurrent

from sm_cure import CureMixture, Piecewise, datasets, simulate

NODES, WEIGHTS = oracle.normal_grid(81, 7)
HELD = {
    "incidence_Intercept": 0.8,
    "latency_Intercept": -0.3,
    "latency_trt": -0.5,
    "baseline_log_shape": -0.4,
}


def held_at(data, latency, cure, variances):
    """A fit with no error of its own, so that all of a standard error is the cluster's."""
    model = mixture(f"{GAPS} + {latency}", data, cure=cure, baseline="weibull")
    return quietly(model.fit, fixed=dict(zip(model.exog_names, [*HELD.values(), *variances])))


def chance(gap, event, trt, incidence, latency):
    return oracle.weibull_mixture(gap, event, 0.8 + incidence, -0.3 - 0.5 * trt + latency, np.exp(-0.4))


def likelihood(rows, incidence, latency):
    return np.prod(
        [chance(row.gap, row.event, row.trt, incidence, latency) for row in rows.itertuples()], axis=0
    )


def agrees(fit, new, posterior, survival):
    posterior = posterior / posterior.sum()
    mean = np.sum(posterior * survival)
    found = fit.get_prediction(new, "survival", [1.0], effects="cluster").summary_frame().iloc[0]
    assert found.estimate == pytest.approx(mean, abs=3e-4)
    assert found.std_err == pytest.approx(np.sqrt(np.sum(posterior * (survival - mean) ** 2)), rel=3e-3)
    return found


def test_effects_in_both_submodels():
    data = recurrent(40)
    fit, busiest = held_at(data, "(1 | id)", "~ (1 | id)", [0.9, 0.7]), data.id.mode()[0]
    first, second = 0.9 * NODES[:, None], 0.7 * NODES
    posterior = likelihood(data[data.id == busiest], first, second) * np.outer(WEIGHTS, WEIGHTS)
    survival = chance(1.0, False, 1, first, second)
    found = agrees(fit, {"id": busiest, "trt": 1}, posterior, survival)
    inside = posterior[(survival >= found.lower) & (survival <= found.upper)].sum() / posterior.sum()
    assert inside == pytest.approx(0.95, abs=0.01)


def test_a_patient_implies_the_institution_and_an_institution_a_new_patient():
    data = recurrent(40, institutions=4)
    fit, busiest = held_at(data, "(1 | inst) + (1 | id)", "~ 1", [0.5, 0.8]), data.id.mode()[0]
    inst, shift = data.inst[data.id == busiest].iloc[0], 0.5 * NODES[:, None] + 0.8 * NODES
    each = {label: likelihood(rows, 0, shift) for label, rows in data[data.inst == inst].groupby("id")}
    outer, survival = (
        WEIGHTS * np.prod([own @ WEIGHTS for own in each.values()], axis=0),
        chance(1.0, False, 0, 0, shift),
    )
    joint = (outer / (each[busiest] @ WEIGHTS))[:, None] * each[busiest] * WEIGHTS
    agrees(fit, {"id": busiest, "trt": 0}, joint, survival)
    agrees(fit, {"id": busiest, "inst": inst, "trt": 0}, joint, survival)
    agrees(fit, {"inst": inst, "trt": 0}, outer, survival @ WEIGHTS)
    with pytest.raises(ValueError, match="id was fitted under another level of inst"):
        fit.predict(
            {"id": busiest, "inst": data.inst[data.inst != inst].iloc[0], "trt": 0}, effects="cluster"
        )


@pytest.mark.parametrize("ahead", [-1, 0, 1, 3, None])
def test_an_ar1_frailty_at_a_fitted_gap_or_a_later_one(ahead):
    data, rho = recurrent(40), 0.7
    fit = held_at(data, "ar1(enum | id)", "~ 1", [0.8, np.arcsin(rho)])
    rows = data[data.id == data.id.mode()[0]]
    kernel = stats.norm.pdf(NODES, rho * NODES[:, None], np.sqrt(1 - rho**2))
    wanted, joint = len(rows) + (1 if ahead is None else ahead), WEIGHTS[None]
    for k in range(1, max(wanted, len(rows)) + 1):  # the wanted gap's frailty is kept along the first axis
        joint = joint @ kernel if k > 1 else joint
        joint = joint * likelihood(rows[rows.enum == k], 0, 0.8 * NODES)
        joint = np.diag(joint[0]) if k == wanted else joint
    new = {"id": rows.id.iloc[0], "trt": 1} | ({} if ahead is None else {"enum": wanted})
    agrees(fit, new, joint.sum(axis=1), chance(1.0, False, 1, 0, 0.8 * NODES))


@pytest.fixture(scope="module")
def centres():
    rng, centre = np.random.default_rng(0), np.arange(900) // 150
    x = 1 * (rng.random(900) < 0.7)
    time = rng.exponential(size=900) / np.exp(
        rng.normal(0, 0.7, 6)[centre] + rng.normal(0, 0.7, 6)[centre] * x
    )
    return pd.DataFrame({"time": time.clip(max=3), "event": time < 3, "x": x, "centre": centre})


@pytest.mark.parametrize("method", ["ml", "reml"])
def test_a_large_cluster_has_the_error_of_its_own_rows(centres, method):
    """The baseline and a cluster's effects are each uncertain, but their sum is not."""
    fits = [
        quietly(mixture(f"Surv(time, event) ~ x + {terms}", centres, cure=False).fit, method=method)
        for terms in ("(1 + x || centre)", "(1 | centre) + (0 + x | centre)")
    ]
    new, stratified = (
        {"x": 1, "centre": 0},
        mixture("Surv(time, event) ~ C(centre) * x", centres, cure=False).fit(),
    )
    one, other = (
        fit.get_prediction(new, "survival", [0.5], effects="cluster").summary_frame() for fit in fits
    )
    assert np.allclose(one, other, rtol=1e-3)
    assert one.std_err.item() == pytest.approx(
        stratified.get_prediction(new, "survival", [0.5]).se.iloc[0, 0], rel=0.06
    )


def test_an_effect_is_as_uncertain_under_a_cox_baseline_as_under_the_true_one(centres):
    formula, rows = "Surv(time, event) ~ 1 + (1 | centre)", centres[centres.x == 0]
    cox, true = (mixture(formula, rows, cure=False, baseline=baseline) for baseline in ("cox", "exponential"))
    errors = [model.fit(fixed={model.exog_names[-1]: 0.7}).random_effects.std_err for model in (cox, true)]
    assert np.allclose(*errors, rtol=0.05)


@pytest.mark.parametrize(
    ("terms", "baseline", "method"),
    [
        ("(1 | id)", "cox", "ml"),
        ("(1 | id)", "cox", "reml"),
        ("(1 + trt | inst)", Piecewise(3), "ml"),
        ("(1 | inst) + (1 | id)", "cox", "ml"),
        ("ar1(enum | id)", "weibull", "ml"),
    ],
    ids=str,
)
def test_martingale_residuals_solve_the_score_equations(terms, baseline, method):
    data = datasets.load_rhdnase(gaps=True)[:400]
    model = CureMixture.from_formula(
        f"Surv(gap, infect) ~ trt + fev + {terms}", data, cure=False, baseline=baseline
    )
    residuals = quietly(model.fit, method=method).residuals()
    assert abs(residuals @ data[["trt"]].assign(one=1, fev=data.fev / 100)).max() < 0.01


def test_population_residuals_are_the_average_curves():
    fit, data = fitted("frailty cox"), recurrent()
    curves = fit.predict(data, "cumulative_hazard", data.gap.to_numpy(), effects="population")
    assert np.allclose(fit.residuals("cox_snell", effects="population"), np.diag(curves))
    with pytest.raises(ValueError, match="no random terms"):
        fitted("mixture cox").residuals(effects="cluster")


@pytest.mark.parametrize("effects", ["population", "cluster"])
def test_the_survivors_to_a_late_time_are_the_least_frail(effects):
    data = recurrent(40)
    model = mixture(f"{GAPS} + (1 | id)", data, cure=False, baseline="exponential")
    fit = quietly(model.fit, fixed=dict(zip(model.exog_names, [0.0, 0.0, 0.6])))
    b, rows, times = np.linspace(-14, 5, 4001), data[data.id == 3], np.array([1, 30, 300.0])
    log = -((b / 0.6) ** 2) / 2 + (effects == "cluster") * (rows.event.sum() * b - rows.gap.sum() * np.exp(b))
    right = special.softmax(log - times[:, None] * np.exp(b), axis=1) @ np.exp(b)
    assert np.allclose(
        fit.predict({"id": 3, "trt": 0}, "hazard", times, effects=effects).iloc[0], right, rtol=1e-3
    )


def test_an_ar1_order_is_read_as_the_number_that_it_stands_for():
    data = recurrent(40).assign(tenths=lambda d: d.enum / 10)
    fit, label = held_at(data, "ar1(tenths | id)", "~ 1", [0.8, 0.7]), data.id.mode()[0]
    last = data.enum[data.id == label].max()

    def at(order):
        return fit.predict(
            {"id": [label], "trt": [0], "tenths": order}, "survival", [1], effects="cluster"
        ).iloc[0, 0]

    assert at([3 * 0.1]) == at(np.float32([0.3])) == at([0.3]) != at([np.nan]) == at([(last + 1) / 10])
    assert at(pd.Categorical([(last + 3) / 10])) == at([(last + 3) / 10]) != at([np.nan])


@pytest.mark.parametrize("method", ["ml", "reml"])
def test_a_distant_gap_is_the_populations(method):
    fit = quietly(mixture(f"{GAPS} + ar1(enum | id)", recurrent(), cure=False).fit, method=method)
    far, anyone = (
        fit.predict({"id": 3, "trt": 0, "enum": 5000}, "survival", [1], effects=mode)
        for mode in ("cluster", "population")
    )
    assert np.allclose(far, anyone, atol=1e-4)


def test_survival_limits_keep_near_the_cure_rates():
    """With a large SD and no events, a cluster's survival piles up against the cure rate. Its limits stay wide."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"g": np.arange(360) // 3, "v": rng.normal(0, 1.8, 120).repeat(3)})
    data = simulate.mixture(data=data, cure={"Intercept": 0.8}, latency={"v": 1.0}, seed=rng)
    model = CureMixture.from_formula("Surv(time, event) ~ (1 | g)", data, cure="~ 1", baseline="weibull")
    fit, new = quietly(model.fit), pd.DataFrame({"g": range(120)})
    survival, cure = (
        fit.get_prediction(new, *question, effects="cluster").summary_frame()["lower"]
        for question in (("survival", [0.25, 0.5, 1, 2, 4]), ("cure",))
    )
    assert survival.min() > cure.min() - 0.1
