"""`strata`, `cluster`, `frailty`, `ties=` and `id=`: against other models that must agree, and their refusals."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from cohorts import cohort
from matplotlib import pyplot
from scipy import optimize, special
from variants import PARAMETRIC, mixture, plain, promotion, quietly

from sm_cure import (
    CureJoint,
    CureLatentClass,
    Piecewise,
    compare_models,
    cure_test,
    likelihood_ratio_test,
    plateau,
    plots,
)
from sm_cure.exceptions import DataWarning, FollowUpWarning

ROWS, PEOPLE = cohort(), cohort(late=False, changing=False)
START_STOP, WHOLE = "Surv(start, stop, event) ~ ", "Surv(stop, event) ~ "
SMOOTH = plain(300).assign(s=lambda data: np.where(data.site % 2, "b", "a"))
SURV = "Surv(time, event) ~ "


def test_grouped_ties_are_a_complementary_log_log_regression():
    fit = mixture(START_STOP + "x + z + strata(s)", ROWS, cure=False, ties="grouped", id="id").fit()
    periods = ROWS.merge(fit.baseline.rename(columns={"stratum": "s"})[["s", "time"]]).query(
        "start < time <= stop"
    )
    periods = periods.assign(
        y=periods.event * (periods.time == periods.stop), cell=periods.s * 100 + periods.time
    )
    family = sm.families.Binomial(sm.families.links.CLogLog())
    truth = smf.glm("y ~ 0 + C(cell) + x + z", periods, family=family).fit(method="newton", tol=1e-12)
    assert np.allclose(fit.params, truth.params[-2:], atol=1e-7) and fit.llf == pytest.approx(truth.llf)
    assert np.allclose(fit.bse, truth.bse[-2:], rtol=1e-6)
    assert np.allclose(fit.baseline["jump"], np.exp(truth.params[:-2]), rtol=1e-6)
    assert fit.residuals().sum() == pytest.approx(0, abs=1e-6)
    assert np.allclose(fit.residuals("schoenfeld").sum(), 0, atol=1e-6)


@pytest.mark.parametrize("cure", [False, "~ 1"])
def test_grouped_survival_without_covariates_is_kaplan_meier(cure):
    data = PEOPLE if cure else PEOPLE[PEOPLE.event == 1]
    fit, times = mixture(WHOLE + "1", data, cure=cure, ties="grouped").fit(), np.arange(1.0, 8)
    truth = np.cumprod(
        [1 - (data.event[data.stop == t].sum()) / max((data.stop >= t).sum(), 1) for t in times]
    )
    assert np.allclose(quietly(fit.predict, data[:1], "survival", times).iloc[0], truth, atol=1e-7)


@pytest.mark.parametrize("ties", ["breslow", "efron"])
def test_entry_strata_and_ties_match_statsmodels(ties):
    data = cohort(changing=False)
    fit = quietly(mixture(START_STOP + "x + z + strata(s)", data, cure=False, ties=ties).fit)
    # statsmodels counts someone who enters at an event time as at risk then.
    truth = sm.PHReg(data.stop, data[["x", "z"]], data.event, data.start + 0.1, data.s, ties=ties).fit()
    assert np.allclose(fit.params, truth.params, atol=1e-7) and np.allclose(fit.bse, truth.bse, rtol=1e-6)


@pytest.mark.parametrize("baseline", ["cox", Piecewise(3), *PARAMETRIC], ids=str)
def test_strata_with_effects_of_their_own_are_separate_fits(baseline):
    whole = quietly(
        mixture(SURV + "x:s + strata(s)", SMOOTH, cure="~ 0 + s", baseline=baseline).fit, n_starts=1
    )
    parts = {
        s: quietly(mixture(SURV + "x", own, cure="~ 1", baseline=baseline).fit, n_starts=1)
        for s, own in SMOOTH.groupby("s")
    }
    assert whole.llf == pytest.approx(sum(part.llf for part in parts.values()), abs=1e-6)
    new = pd.DataFrame({"s": ["b", "a"], "x": [0.5, -1]})
    for which in ("survival", "hazard", "rmst"):
        found = whole.get_prediction(new, which, [0.4, 1.5]).summary_frame()
        truth = [parts[s].get_prediction(new[new.s == s], which, [0.4, 1.5]).summary_frame() for s in new.s]
        assert np.allclose(found, pd.concat(truth), rtol=1e-4)


def test_a_baseline_is_nested_in_its_stratified_form():
    def fit(terms, baseline="weibull"):
        return mixture(SURV + terms, SMOOTH, cure="~ trt", baseline=baseline).fit()

    stratified = fit("x + strata(s)")
    assert [likelihood_ratio_test(fit(terms), stratified).df for terms in ("x", "x + s", "strata(s)")] == [
        2,
        1,
        1,
    ]
    assert likelihood_ratio_test(fit("x + strata(s)", "exponential"), stratified).df == 2
    with pytest.raises(ValueError, match="strata"):
        likelihood_ratio_test(stratified, fit("x + trt + s + I(x**2)"))
    with pytest.raises(ValueError, match="differ in their strata"):
        compare_models(fit("x", "cox"), fit("x + strata(s)", "cox"))
    with pytest.raises(ValueError, match="rule for ties"):
        compare_models([mixture(SURV + "x", SMOOTH, ties=ties).fit() for ties in ("breslow", "grouped")])


@pytest.mark.parametrize("model", [mixture, promotion, CureLatentClass.from_formula])
def test_cluster_is_the_cluster_covariance(model):
    with_term, without = (
        model(SURV + "x" + term, SMOOTH.assign(g=SMOOTH.index // 5)) for term in (" + cluster(g)", "")
    )
    start = quietly(without.fit, n_starts=1)
    truth = quietly(without.fit, start.params, cov_type="cluster", cov_kwds={"groups": "g"})
    assert np.allclose(quietly(with_term.fit, start.params).bse, truth.bse)
    assert np.allclose(quietly(with_term.fit, start.params, cov_type="nonrobust").bse, start.bse, rtol=1e-4)


def test_a_gamma_frailty_matches_its_closed_form():
    fit = mixture(WHOLE + "x + frailty(site)", PEOPLE, cure=False, baseline="exponential").fit()
    variance = fit.variance_components.loc["latency_site_gamma_variance", "estimate"]
    rate, k = np.exp(fit.params["latency_Intercept"] + fit.params["latency_x"] * PEOPLE.x), 1 / variance
    events, hazard = PEOPLE.event.groupby(PEOPLE.site).sum(), (rate * PEOPLE.stop).groupby(PEOPLE.site).sum()
    by_site = (
        special.gammaln(k + events) - special.gammaln(k) + k * np.log(k) - (k + events) * np.log(k + hazard)
    )
    assert fit.llf == pytest.approx(by_site.sum() + PEOPLE.event @ np.log(rate), abs=1e-5)
    assert np.allclose(
        fit.random_effects["estimate"], special.digamma(k + events) - np.log(k + hazard), atol=1e-5
    )
    averaged = fit.predict(None, "survival", [2, 300], effects="population")
    assert np.allclose(averaged, (1 + variance * np.outer(rate, [2, 300])) ** -k, atol=1e-7)


def test_a_large_gamma_variance_maximises_the_closed_form():
    rng, site = np.random.default_rng(5), np.arange(600) // 3
    latent = rng.exponential(1, 600) / (rng.gamma(1 / 8, 8, 200)[site] + 1e-300)
    data = pd.DataFrame({"site": site, "time": np.minimum(latent, 3), "event": latent < 3})
    totals = data.groupby("site").sum()

    def cost(x):
        k, events = x[1] ** -2, totals.event
        shapes = special.gammaln(k + events) - special.gammaln(k) + k * np.log(k)
        return -np.sum(events * x[0] + shapes - (k + events) * np.log(k + np.exp(x[0]) * totals.time))

    truth = optimize.minimize(cost, [0, 2], method="Nelder-Mead", tol=1e-10).x
    fit = mixture(SURV + "frailty(site)", data, cure=False, baseline="exponential").fit()
    np.testing.assert_allclose(fit.params, truth, atol=3e-5)


@pytest.mark.parametrize("variance", [1, 12])
def test_a_clusters_limits_under_a_gamma_frailty_match_a_simulation(variance):
    rng, site = np.random.default_rng(3), np.arange(750) // 5
    latent = rng.exponential(1, 750) / (rng.gamma(1 / variance, variance, 150)[site] + 1e-300)
    data = pd.DataFrame({"site": site, "time": np.minimum(latent, 3), "event": latent < 3})
    fit = mixture(SURV + "frailty(site)", data, cure=False, baseline="exponential").fit()
    totals = data.groupby("site").sum().iloc[lambda sums: [sums.event.argmin(), sums.event.argmax()]]
    log_rate, sd = rng.multivariate_normal(fit.params, fit.cov_params(), 200_000).T[..., None]
    frailty = rng.gamma(sd**-2 + totals.event.to_numpy()) / (
        sd**-2 + np.exp(log_rate) * totals.time.to_numpy()
    )
    found = fit.get_prediction(totals.reset_index(), "survival", [0.1], effects="cluster").summary_frame()
    truth = np.quantile(0.1 * frailty * np.exp(log_rate), 0.975, axis=0)
    np.testing.assert_allclose(-np.log(found["lower"]), truth, rtol=0.1)


def test_a_gamma_frailty_is_tested_on_its_boundary_and_not_against_a_normal_one():
    def fit(terms):
        return quietly(mixture(WHOLE + terms, PEOPLE, cure=False, baseline="exponential").fit)

    test = likelihood_ratio_test(fit("x"), fit("x + frailty(site)"))
    assert (test.df, test.n_boundary) == (1, 1)
    with pytest.raises(ValueError, match="gamma"):
        likelihood_ratio_test(fit("(1 | site)"), fit("x + frailty(site)"))


def test_the_schoenfeld_plot_follows_a_ratio_that_changes():
    rng, n = np.random.default_rng(0), 4000
    x, needed = rng.integers(0, 2, n), rng.exponential(size=n)
    # The log hazard ratio is 0.3 until time 0.5, and 0 from then on.
    early = np.exp(0.3 * x)
    time = np.where(needed < early / 2, needed / early, 0.5 + needed - early / 2)
    figure = plots.schoenfeld(mixture("Surv(time) ~ x", {"time": time, "x": x}, cure=False).fit())
    (curve,) = (line.get_ydata() for line in figure.axes[0].lines if line.get_gid() == "smooth")
    pyplot.close(figure)
    assert curve[:30].mean() == pytest.approx(0.3, abs=0.12) and curve[60:].mean() == pytest.approx(
        0, abs=0.12
    )


def test_rows_that_follow_one_another_in_a_frailty_are_one_persons():
    rows = ROWS.assign(event=ROWS.event | (ROWS.id % 3 == 0))
    with_id, without = (
        mixture(START_STOP + "x + frailty(id)", rows, cure=False, ties="efron", id=own)
        for own in ("id", None)
    )
    one, other = (quietly(own.fit) for own in (with_id, without))
    assert one.llf == other.llf
    pd.testing.assert_frame_equal(
        *(fit.standardize(None, "survival", [3], at={"x": [0, 1]}).summary_frame() for fit in (one, other))
    )
    pd.testing.assert_frame_equal(*(fit.predict(None, "survival", [3]) for fit in (one, other)))
    with pytest.raises(ValueError, match="pass id='id'"):
        mixture(START_STOP + "x + frailty(id)", rows, cure="~ 1")


def test_checks_of_follow_up_count_people():
    whole = ROWS.groupby("id").agg({"start": "first", "stop": "last", "event": "last", "z": "first"})
    split, one = mixture(START_STOP + "z", ROWS, id="id"), mixture(START_STOP + "z", whole)
    pd.testing.assert_frame_equal(plateau(split, "z"), plateau(one, "z"))
    assert cure_test(split, "weibull").statistic == pytest.approx(cure_test(one, "weibull").statistic)


def test_heavy_ties_are_warned_of_when_they_matter():
    with pytest.warns(DataWarning, match="ties='grouped'"):
        mixture(WHOLE + "x", PEOPLE).fit()
    mixture(SURV + "trt + x", SMOOTH.assign(time=np.ceil(SMOOTH.time * 30))).fit()


@pytest.mark.parametrize(
    ("term", "rows"),
    [("", cohort(late=False)), ("", ROWS), (" + cluster(id)", ROWS.sample(frac=1, random_state=0))],
    ids=["sorted", "late", "shuffled"],
)
def test_start_stop_rows_without_id_are_warned_of(term, rows):
    with pytest.warns(DataWarning, match="pass id="):
        mixture(START_STOP + "x" + term, rows, cure="~ z", ties="grouped").fit()


def test_many_small_strata_bias_a_cure_fraction():
    with pytest.warns(FollowUpWarning, match="Each of the 20 strata"):
        promotion(SURV + "x + strata(g)", SMOOTH.assign(g=SMOOTH.index % 20)).fit()


def moved(column, change):
    """The cohort with one column changed in the second of someone's rows."""
    second = ROWS.index == ROWS.index[ROWS.id.duplicated()][0]
    return ROWS.assign(**{column: ROWS[column] + change * second})


def with_id(data=ROWS, terms="x", model=mixture, **options):
    return model(START_STOP + terms, data, id="id", **{"cure": "~ z", **options})


REFUSED = {
    "overlap for id 1": lambda: with_id(pd.concat([ROWS, ROWS[ROWS.id == 1]])),
    "gap between start-stop rows": lambda: with_id(moved("start", 0.25)),
    "incidence's x changes": lambda: with_id(cure="~ z + x"),
    "goes on after an event": lambda: with_id(ROWS.assign(event=1)),
    "weights change": lambda: with_id(moved("w", 1), weights="w"),
    r"strata\(s\) changes": lambda: with_id(moved("s", -1).assign(s=lambda d: d.s % 2), "x + strata(s)"),
    "'site' changes": lambda: with_id(moved("site", 1), "x + (1 | site)"),
    "so does theta's x": lambda: with_id(model=promotion, cure="~ x", latency="~ x", baseline="weibull"),
    "need proportional hazards": lambda: with_id(baseline="lognormal"),
    "id= needs start-stop rows": lambda: mixture(WHOLE + "x", PEOPLE, id="id"),
    "id='who' is not a column": lambda: mixture(START_STOP + "x", ROWS, id="who"),
    "id must be the name": lambda: mixture(START_STOP + "x", ROWS, id=ROWS.id),
    "ties='exact' is not one of": lambda: mixture(WHOLE + "x", PEOPLE, ties="exact"),
    "efron.*use ties='grouped'": lambda: mixture(WHOLE + "x", PEOPLE, ties="efron"),
    "efron.*transform='hazards'": lambda: promotion(WHOLE + "x", PEOPLE, ties="efron", transform="odds"),
    "cure= has none": lambda: mixture(WHOLE + "x", PEOPLE, cure="~ strata(s)"),
    "latency's s cannot be estimated beside": lambda: mixture(WHOLE + "s + strata(s)", PEOPLE),
    "no events.*stratum event=0": lambda: mixture(WHOLE + "x + strata(event)", PEOPLE),
    "In the stratum s=1: The Piecewise": lambda: mixture(
        WHOLE + "strata(s)", PEOPLE, baseline=Piecewise([6])
    ),
    "unseen level 2": lambda: quietly(mixture(WHOLE + "strata(s)", PEOPLE).fit).predict(
        {"s": [2]}, "survival", 1
    ),
    "one cluster": lambda: mixture(WHOLE + "x + cluster(s) + cluster(site)", PEOPLE),
    "cannot give groups too": lambda: mixture(WHOLE + "cluster(site)", PEOPLE).fit(cov_kwds={"groups": "s"}),
    "another random term": lambda: mixture(WHOLE + "frailty(site)", PEOPLE, cure="~ (1 | site)"),
    "cure= cannot have it": lambda: mixture(WHOLE + "x", PEOPLE, cure="~ frailty(site)"),
    "acts on time": lambda: mixture(WHOLE + "frailty(site)", PEOPLE, baseline="lognormal"),
    "does not take theta=": lambda: mixture(WHOLE + "frailty(site, theta=1)", PEOPLE),
    "must be 'gamma' or 'gaussian'": lambda: mixture(WHOLE + "frailty(site, 't')", PEOPLE),
    "pass id=": lambda: CureJoint.from_formula(WHOLE + "x", PEOPLE, time_varying=ROWS, time="start"),
    "ph_test is not available.*act on time": lambda: (
        mixture(SURV + "x", SMOOTH, baseline="lognormal").fit().ph_test()
    ),
    "latency has no covariates": lambda: mixture(SURV + "1", SMOOTH).fit().ph_test(),
}


@pytest.mark.parametrize("message", REFUSED)
def test_refused(message):
    with pytest.raises((ValueError, AttributeError), match=message):
        REFUSED[message]()
