"""Predictions at the ends of their range, and from inputs that could be misread."""

import numpy as np
import oracle
import pandas as pd
import pytest
from scipy import integrate, special
from variants import PARAMETRIC, SURV, fitted, mixture, plain, promotion, quietly

from sm_cure import CureJoint, FollowUpWarning, Piecewise, plots, simulate

NEW = pd.DataFrame({"x": [0.5, -1.0], "trt": [1, 0]}, index=["b", "a"])


def held_at(baseline, build=mixture, formula="Surv(time, event) ~ 1", values=None, **options):
    model = build(formula, plain(), baseline=baseline, **options)
    return quietly(model.fit, fixed={name: (values or {}).get(name, 0.0) for name in model.exog_names})


@pytest.mark.parametrize("baseline", ["weibull", "weibull_aft", "loglogistic", "gamma"])
@pytest.mark.parametrize(("shape", "limit"), [(0.97, np.inf), (1.0, 0.5), (1.03, 0.0)])
def test_the_hazard_at_zero_is_its_limit(baseline, shape, limit):
    fit = held_at(baseline, values={"baseline_log_shape": np.log(shape)})
    assert fit.predict(NEW, "hazard", [0]).iloc[0, 0] == pytest.approx(limit, rel=1e-9, abs=0)


@pytest.mark.parametrize(
    ("baseline", "values", "time", "hazard"),
    [
        ("weibull", {"baseline_log_shape": np.log(3)}, 1e9, 3e18),
        ("gompertz", {"baseline_shape": 0.5}, 900, np.exp(450)),
        ("gamma", {"baseline_log_shape": np.log(2)}, 1e18, 1.0),
        ("gamma", {"baseline_log_shape": np.log(2)}, 1e6, 1e6 / (1 + 1e6)),
        ("gengamma", {"baseline_log_sigma": -np.log(3), "baseline_Q": 1.0}, 1e9, 3e18),
        ("loglogistic", {}, 1e30, 1e-30),
    ],
)
def test_the_hazard_far_in_the_tail(baseline, values, time, hazard):
    fit = held_at(baseline, values=values, cure=False)
    assert fit.predict(NEW, "hazard", [time]).iloc[0, 0] == pytest.approx(hazard, rel=1e-9, abs=0)
    assert fit.standardize(NEW, "hazard", [time]).predicted.iloc[0, 0] == pytest.approx(
        hazard, rel=1e-9, abs=0
    )


def test_a_populations_late_hazard_is_that_of_its_least_frail_member():
    data = plain(40_000)
    fit = mixture(SURV, data, baseline="exponential", cure=False).fit()
    least = np.exp(oracle.linear(dict(fit.params), "latency", data).min())
    assert fit.standardize(None, "hazard", [1e20, 1e30]).predicted.to_numpy() == pytest.approx(
        least, rel=1e-9
    )


@pytest.mark.parametrize("build", [mixture, promotion])
def test_the_uncured_keep_their_digits_beside_a_cure_fraction(build):
    """Their times are exponential, so late on they have no memory."""
    fit = held_at("exponential", build)
    assert fit.predict(NEW, "uncured_survival", [101], given=100).iloc[0, 0] == pytest.approx(np.exp(-1))
    assert fit.predict(NEW, "median_uncured", given=100).iloc[0] == pytest.approx(100 + np.log(2))


@pytest.mark.parametrize("baseline", PARAMETRIC)
def test_restricted_means_over_short_and_very_long_horizons(baseline):
    values = {
        "baseline_log_shape": -0.9,
        "baseline_log_sigma": -1.5,
        "baseline_shape": 0.3,
        "baseline_Q": 0.5,
    }
    fit = held_at(baseline, values=values, cure=False)
    law, horizons = oracle.latency(baseline, fit.params, 0.0), [1e-3, 2.0, 1e7]
    with np.errstate(over="ignore"):
        right = [
            sum(integrate.quad(law.sf, a, b, epsabs=0)[0] for a, b in zip(np.append(0, ends), ends))
            for ends in np.outer(horizons, np.logspace(-10, 0, 21))
        ]
    assert np.allclose(fit.predict(NEW, "rmst", horizons).iloc[0], right, rtol=1e-7)


def test_each_row_can_have_its_own_start_of_a_restricted_mean():
    fit, given = fitted("mixture cox"), pd.Series({"a": 0.5, "b": 1.0})
    together = fit.get_prediction(NEW, "rmst", [3], given=given).summary_frame()
    alone = [fit.get_prediction(NEW.loc[[k]], "rmst", [3], given=given[k]).summary_frame() for k in NEW.index]
    pd.testing.assert_frame_equal(together, pd.concat(alone))


def test_labelled_inputs_are_matched_by_label():
    fit, times = fitted("mixture background"), [1.0, 2.0]
    rates = pd.DataFrame([[0.1, 0.2], [0.3, 0.4]], NEW.index, times)
    right = fit.predict(NEW, "survival", times) * np.exp(-rates.cumsum(axis=1))
    assert np.allclose(
        fit.predict(NEW, "all_cause_survival", times, background_hazard=rates.iloc[::-1, ::-1]), right
    )
    with pytest.raises(ValueError, match="columns of background_hazard"):
        fit.predict(NEW, "all_cause_survival", [1, 3], background_hazard=rates)
    by_position = fit.predict(NEW, given=[2.0, 0.5])
    for given in ({"a": 0.5, "b": 2.0}, pd.DataFrame({"s": {"a": 0.5, "b": 2.0}})):
        assert fit.predict(NEW, given=given).equals(by_position)
    weights = pd.Series({"a": 3, "b": 1})
    assert fit.standardize(NEW, weights=weights).predicted.item() == pytest.approx(
        fit.predict(NEW) @ weights / 4
    )


def test_a_labelled_restriction_is_matched_by_name():
    fit, weights = fitted("mixture cox"), pd.Series({"latency_x": 2.0, "incidence_trt": -1.0})
    right = fit.t_test("2 * latency_x - incidence_trt = 0")
    backward = weights.reindex(fit.params.index[::-1], fill_value=0)
    for restriction in (weights, backward, backward.to_frame().T):
        assert fit.t_test(restriction, cov_p=fit.cov_params().iloc[::-1, ::-1]).pvalue == pytest.approx(
            right.pvalue
        )
        assert fit.wald_test(restriction).pvalue == pytest.approx(right.pvalue)
        assert np.ravel(fit.cov_params(restriction)) == pytest.approx(np.ravel(right.sd) ** 2)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("baseline", ["cox", Piecewise(3)], ids=str)
def test_a_baseline_table_stays_finite_with_a_calendar_year(baseline, sign):
    data = plain(400).assign(year=lambda d: 2020 + sign * d.x.round() / 5)
    raw, centred = (
        mixture(f"Surv(time, event) ~ {term}", data, baseline=baseline).fit().baseline
        for term in ("year", "center(year)")
    )
    assert np.allclose(raw.pop("at year"), data.year.mean())
    pd.testing.assert_frame_equal(raw, centred, rtol=1e-5)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(("baseline", "column"), [("cox", "cumulative_hazard"), (Piecewise(3), "estimate")])
def test_a_baseline_table_is_for_covariates_of_zero_while_a_float_can_hold_it(baseline, column, sign):
    near = mixture("Surv(time, event) ~ x", plain(400), cure=False, baseline=baseline).fit()
    shift = sign * 400 / near.params["latency_x"]
    far = mixture("Surv(time, event) ~ I(x + shift)", plain(400), cure=False, baseline=baseline).fit()
    assert np.allclose(np.log(far.baseline[column]), np.log(near.baseline[column]) - sign * 400)
    relative = far.baseline["std_err"] / far.baseline[column]
    assert np.allclose(relative, abs(shift) * near.bse["latency_x"], rtol=0.01)


def test_an_undetermined_baseline_table_is_still_for_covariates_of_zero():
    right = "~ log_psa + g7 + g8h + cstage + year"
    model = promotion(
        f"Surv(time, event) {right}", simulate.prostate(seed=2009), baseline=Piecewise(5), latency=right
    )
    fit = quietly(model.fit)
    assert not fit.converged
    assert np.allclose(fit.baseline["estimate"], np.exp(fit.params.filter(like="log_hazard")))


@pytest.mark.parametrize(
    ("options", "assumption"),
    [
        ({"cure": False}, "stays flat"),
        ({"cure": False, "baseline": Piecewise(3)}, "last interval"),
        ({"baseline": Piecewise(3)}, "last interval"),
        ({"tail": "exponential"}, "average hazard"),
        ({}, "no plateau"),
    ],
    ids=str,
)
def test_a_baseline_that_follows_the_data_cannot_speak_past_them(options, assumption):
    data = simulate.mixture(300, follow_up=0.6, accrual=0.2, seed=0)
    fit, end = quietly(mixture(SURV, data, **options).fit), data.time.max()
    fit.predict(NEW, "survival", [end, np.inf])
    plots.survival(fit)
    for call in (
        lambda: fit.predict(NEW, "survival", [2 * end]),
        lambda: fit.get_prediction(NEW, "cure", given=2 * end),
        lambda: fit.contrast({"trt": [0, 1]}, which="rmst", times=[2 * end]),
    ):
        with pytest.warns(FollowUpWarning, match=f"beyond the end of follow-up.*{assumption}"):
            call()


def test_a_quantile_that_follow_up_does_not_reach_warns():
    with pytest.warns(FollowUpWarning, match="has not reached"):
        assert np.isinf(fitted("no cure cox").predict(NEW, "quantile", q=0.99)).all()


def test_delayed_entry_is_undone_under_the_observed_covariates():
    fit, data = fitted("mixture entry"), plain()

    def cure_rates(params):
        p = dict(zip(fit.params.index, params))
        law = oracle.latency("weibull", p, oracle.linear(p, "latency", data))
        weights = 1 / (1 - special.expit(oracle.linear(p, "incidence", data)) * law.cdf(data.entry))
        cured = [special.expit(-oracle.linear(p, "incidence", data.assign(trt=arm))) for arm in (0, 1)]
        return np.average(cured, axis=1, weights=weights)

    slope = oracle.gradient(cure_rates, fit.params.to_numpy())
    for new in (None, data):
        found = fit.standardize(new, at={"trt": [0, 1]}).summary_frame()
        assert np.allclose(found.estimate, cure_rates(fit.params))
        assert np.allclose(found.std_err**2, np.diag(slope.T @ fit.cov_params() @ slope))
    entrants = fit.predict().mean()
    assert fit.standardize(data[["trt", "x"]]).predicted.item() == pytest.approx(entrants)
    assert fit.standardize(weights=np.ones(200)).predicted.item() == pytest.approx(entrants)


@pytest.fixture(scope="module")
def joint():
    subjects, visits = simulate.joint(60, visit_every=0.3, max_visits=6, seed=4)
    visits = visits[["id", "t", "y"]].copy()
    label = visits.id.mode()[0]
    visits.loc[visits.index[visits.id == label][-1], "y"] = np.nan
    options = {"longitudinal": "y ~ z1 + (1 | id)", "visits": visits, "time": "t", "baseline": "weibull"}
    fit = quietly(quietly(CureJoint.from_formula, "Surv(time, event) ~ z1 + z2", subjects, **options).fit)
    return fit, subjects[subjects.id == label], visits[visits.id == label]


def test_a_visit_without_a_marker_still_shows_survival(joint):
    fit, patient, visits = joint
    right = fit.predict(patient, visits=visits.dropna(), given=visits.t.max()).item()
    assert right > fit.predict(patient, visits=visits.dropna()).item() + 1e-3
    assert fit.predict(patient, visits=visits).item() == pytest.approx(right)
    assert fit.predict(patient, effects="cluster").item() == pytest.approx(right)


def test_a_what_if_leaves_the_visits_as_they_were_observed(joint):
    fit, patient, visits = joint
    arms = pd.concat([patient.assign(z1=arm) for arm in (0, 1)])
    observed = visits.assign(z1=patient.z1.item())
    right = [fit.predict(arms.iloc[[arm]], visits=observed).item() for arm in (0, 1)]
    assert np.allclose(fit.predict(arms, effects="cluster"), right)
    assert (
        abs(
            fit.predict(arms.iloc[[1 - int(patient.z1.item())]], visits=visits).item() - np.array(right)
        ).min()
        > 1e-3
    )


def test_a_covariate_that_changes_is_not_overridden_in_silence():
    fit = fitted("joint changing")
    patient, history = (
        fit.model.internals.table.frame.iloc[[3]],
        fit.model.internals.table.others["time_varying"],
    )
    history = history[history.id == patient.id.item()]
    constant = fit.predict(patient, effects="cluster", time_varying=history[:1].assign(dose=3.0))
    assert fit.predict(patient.assign(dose=3.0), effects="cluster").equals(constant)
    with pytest.warns(UserWarning, match="own histories are used"):
        fit.predict(patient.assign(dose=history.dose.iloc[0]), effects="cluster")
    with pytest.warns(UserWarning, match="disagree about dose"):
        fit.predict(patient.assign(dose=3.0), time_varying=history)


def test_a_change_after_the_end_of_the_study_counts():
    subjects, visits = simulate.joint(60, seed=4)
    history = pd.DataFrame({"id": subjects.id, "t": 0.0, "dose": subjects.z2})
    options = {"longitudinal": "y ~ (1 | id)", "visits": visits[["id", "t", "y"]], "time": "t", "cure": False}
    model = CureJoint.from_formula(
        "Surv(time, event) ~ dose", subjects, time_varying=history, baseline="exponential", **options
    )
    fit, late = quietly(model.fit), 2 * subjects.time.max()
    plan = pd.DataFrame({"id": 0, "t": [0, late], "dose": [0.0, 1.0]})
    found = fit.predict({"id": 0}, "cumulative_hazard", [late + 1], time_varying=plan, effects="typical")
    rate = np.exp(fit.params["latency_Intercept"])
    assert found.iloc[0, 0] == pytest.approx(rate * (late + np.exp(fit.params["latency_dose"])))


def test_rates_under_text_labels_are_matched_to_their_times():
    fit, rates = fitted("mixture background"), pd.DataFrame([[0.1, 0.3, 0.2]], columns=["1", "10", "2"])
    found = fit.predict(NEW, "all_cause_survival", [1, 2, 10], background_hazard=rates)
    assert np.allclose(found, fit.predict(NEW, "survival", [1, 2, 10]) * np.exp([-0.1, -0.3, -2.7]))


def test_entrants_need_all_that_tells_how_likely_they_were_to_enter():
    data = plain().assign(origin=3.0, seen=lambda d: d.entry + 3)
    fit = mixture("Surv(seen - origin, time, event) ~ trt + x", data, baseline="weibull").fit()
    with pytest.raises(ValueError, match="needs trt as observed"):
        fit.contrast({"trt": [0, 1]}, data.drop(columns="trt"))
    with pytest.warns(UserWarning, match="If they entered late, add origin"):
        fit.standardize(data.drop(columns="origin"))


def test_a_cure_rate_that_rests_on_a_frozen_trajectory_warns():
    subjects, visits = simulate.joint(60, random={"Intercept": 0.6, "t": 1.0}, visit_every=0.3, seed=4)
    subjects = subjects.assign(event=subjects.event & (subjects.time < 1), time=subjects.time.clip(upper=1))
    options = {
        "visits": visits[visits.t <= 1],
        "time": "t",
        "association": "trajectory",
        "baseline": "exponential",
    }
    model = CureJoint.from_formula(
        "Surv(time, event) ~ 1", subjects, longitudinal="y ~ (0 + t | id)", **options
    )
    fit = quietly(model.fit, fixed={"latency_Intercept": 0.0, "association_t": 1.5})
    fit.predict(subjects[:1], "survival", [1.0])
    with pytest.warns(FollowUpWarning, match="held from then on at its last value"):
        fit.predict(subjects[:1])


def test_a_plot_with_random_effects_draws_the_steps_of_a_cox_baseline():
    fit = quietly(mixture(SURV + " + (1 | site)", plain().assign(time=lambda d: np.ceil(d.time))).fit)
    line = plots.survival(fit).axes[0].lines[0]
    assert line.get_drawstyle() == "steps-post" and set(fit.baseline.time) <= set(line.get_xdata())


def test_a_contrast_of_cure_rates_without_cure_says_so():
    with pytest.warns(UserWarning, match="Nobody is cured in this model"):
        fitted("no cure cox").contrast({"trt": [0, 1]})
