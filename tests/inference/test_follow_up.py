"""The follow-up warning, the plateau, the test of sufficient follow-up, and the unit of a background hazard."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from sm_cure import (
    BoundaryWarning,
    CureMixture,
    CurePromotionTime,
    FollowUpWarning,
    Piecewise,
    datasets,
    follow_up_test,
    plateau,
    simulate,
)

SURV, ENTRY, INTERVAL = "Surv(time, event)", "Surv(entry, time, event)", "Interval(lower, upper)"
PARAMETRIC = [
    "exponential",
    "weibull",
    "gompertz",
    "weibull_aft",
    "lognormal",
    "loglogistic",
    "gamma",
    "gengamma",
]
INTERVAL_COLUMNS = ["estimate", "std_err", "lower", "upper"]
FORMS = {
    "right": (SURV, {}),
    "entry": (ENTRY, {}),
    "interval": (INTERVAL, {}),
    "background": (SURV, {"background_hazard": "rate"}),
}


def model(left, data, baseline="weibull", kind=CureMixture, **options):
    return kind.from_formula(f"{left} ~ 1", data, baseline=baseline, **options)


def notes(fit, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        return dict(fit(**options).notes)


def trial(seed, cured, end, latency=stats.expon, n=400, form="right"):
    """Staggered censoring up to `end`, with the columns that `form` needs."""
    rng = np.random.default_rng(seed)
    true = np.where(rng.random(n) < cured, np.inf, latency.rvs(size=n, random_state=rng))
    leaves, first, growth = end * rng.uniform(0.5, 1, n), rng.uniform(0.05, 0.5, n) / end, 1 / end
    if form == "background":
        true = np.minimum(true, np.log1p(growth * rng.exponential(1 / first)) / growth)
    data = pd.DataFrame({"time": np.minimum(true, leaves), "event": true <= leaves})
    data["rate"], data["entry"] = first * np.exp(growth * data.time), rng.uniform(-0.2, 0.3, n).clip(0)
    step = end / rng.integers(8, 14, n)
    found, last_visit = np.ceil(true / step) * step, np.floor(leaves / step) * step
    data["lower"] = np.where(found <= last_visit, found - step, last_visit)
    data["upper"] = np.where(found <= last_visit, found, np.nan)
    return data[data.entry < data.time].reset_index(drop=True) if form == "entry" else data


def model_of_form(form, data, **options):
    return model(FORMS[form][0], data, **FORMS[form][1], **options)


@pytest.fixture(scope="module")
def colon():
    data = datasets.load_colon()
    row, event = np.arange(len(data)), data.status == 1
    lower = np.where(event, (data.time - 1 + row % 7 * 20) // 180 * 180 - row % 7 * 20, data.time)
    return data.assign(
        event=event,
        entry=np.floor(data.time * (row % 5) / 8),
        lower=lower.clip(0),
        upper=np.where(event, lower + 180, np.nan),
        w=1 + row % 3,
        rate=0.01 * np.exp(0.08 * (data.age - 60)) / 365.25 / 4,
    )


@pytest.mark.parametrize("kind", [CureMixture, CurePromotionTime])
@pytest.mark.parametrize("baseline", ["cox", Piecewise(4), *PARAMETRIC], ids=str)
def test_no_baseline_overrules_the_data(kind, baseline, colon):
    """Log-normal times with nobody cured look like a cure fraction to a Weibull."""
    short = trial(0, 0, 1.5, stats.lognorm(1))
    assert "has not clearly levelled off" in notes(model(SURV, short, baseline, kind).fit)["FollowUpWarning"]
    assert model(SURV, colon, baseline, kind).fit().notes == []


@pytest.mark.parametrize("baseline", ["cox", "weibull"])
@pytest.mark.parametrize("times", [[99999], [9000, 20000, 99999], [99999] * 5], ids=len)
def test_a_few_long_times_are_no_plateau(baseline, times):
    liver = datasets.load_pbcseq().drop_duplicates("id")
    data = {"time": [*liver.futime, *times], "event": [*(liver.status == 2), *[False] * len(times)]}
    text = notes(model(SURV, data, baseline).fit)["FollowUpWarning"]
    assert 4500 < float(text.split("by time ")[1].split(",")[0]) <= liver.futime.max()


@pytest.mark.parametrize("form", FORMS)
def test_the_warning_follows_the_truth(form):
    def warned(*design):
        trials = (trial(seed, *design, form=form) for seed in range(10))
        return sum("FollowUpWarning" in notes(model_of_form(form, data).fit) for data in trials)

    assert warned(0, 1, stats.weibull_min(0.5)) >= 9
    assert warned(0.4, 0.9, stats.lognorm(1)) >= 9
    assert warned(0.4, 10) == 0


def test_whole_years_are_no_plateau():
    data = trial(0, 0, 1, stats.weibull_min(0.5), n=2000)
    assert "FollowUpWarning" in notes(model(SURV, data.assign(time=np.ceil(data.time * 5))).fit)


def test_a_late_wave_of_events_warns():
    rng = np.random.default_rng(0)
    true = np.where(rng.random(4000) < 0.5, rng.exponential(size=4000), 7 + 2 * rng.weibull(2, 4000))
    leaves = rng.uniform(0, 8.5, 4000)
    data = {"time": np.minimum(true, leaves), "event": true <= leaves}
    assert "has not clearly levelled off" in notes(model(SURV, data).fit)["FollowUpWarning"]


def test_a_threshold_counts_only_if_follow_up_reaches_it():
    true = np.random.default_rng(0).exponential(size=300)
    data = {"time": np.minimum(true, 1), "event": true < 1}
    found = notes(model(SURV, data, cure_threshold=1).fit)
    assert (
        list(found) == ["BoundaryWarning"] and "survival drops by 0.038 at time 1" in found["BoundaryWarning"]
    )
    assert "FollowUpWarning" in notes(model(SURV, data, cure_threshold=50).fit)


def test_bayes_and_reml_warn_too():
    data = trial(0, 0, 1.5, stats.lognorm(1), n=200).assign(site=np.arange(200) % 10)
    bayes = notes(model(SURV, data).fit_bayes, draws=50, tune=50, chains=1, seed=0)
    reml = notes(
        CureMixture.from_formula(f"{SURV} ~ (1 | site)", data, cure="~ 1").fit, method="reml", maxiter=5
    )
    assert "levelled off" in bayes["FollowUpWarning"] and "levelled off" in reml["FollowUpWarning"]


@pytest.mark.parametrize(
    ("left", "weights", "expected", "tolerance"),
    [
        (ENTRY, None, [0.27173721957, 0.01669383577, 0.23953234402, 0.30485834997], 1e-9),
        (ENTRY, "w", [0.27258861087, 0.01181855938, 0.24967165530, 0.29595965854], 1e-9),
        (INTERVAL, None, [0.47820898196, 0.01766314245, 0.44318326142, 0.51234716356], 5e-5),
        (INTERVAL, "w", [0.48044344636, 0.01245205618, 0.45582549058, 0.50461079873], 5e-5),
    ],
)
def test_the_plateau_is_that_of_r(colon, left, weights, expected, tolerance):
    """From survfit(conf.type="log-log", robust=FALSE) on repeated rows. Its Turnbull iteration stops at 5e-5."""
    row = plateau(model(left, colon, weights=weights)).iloc[0]
    assert row[INTERVAL_COLUMNS].tolist() == pytest.approx(expected, abs=tolerance)


def test_turnbull_by_algebra():
    """The likelihood is a^20 b^10 (a + b)^30 c^40, so the plateau c is a binomial proportion."""
    data = {"lower": [0, 1, 0, 2], "upper": [1, 2, 2, np.nan], "w": [20, 10, 30, 40]}
    row = plateau(model(INTERVAL, data, weights="w")).iloc[0]
    assert row[["estimate", "std_err"]].tolist() == pytest.approx([0.4, np.sqrt(0.4 * 0.6 / 100)])
    assert row[["last_event", "follow_up", "censored_after"]].tolist() == [2, 2, 40]


def test_narrow_intervals_are_exact_times(colon):
    narrow = colon.assign(lower=colon.time - 0.01 * colon.event, upper=colon.time.where(colon.event))
    intervals, exact = model(INTERVAL, narrow), model(SURV, colon)
    assert np.allclose(plateau(intervals), plateau(exact), rtol=1e-6)
    windows = follow_up_test(intervals).windows, follow_up_test(exact).windows
    assert np.allclose(windows[0].events, windows[1].events, atol=1e-3)
    # The average hazard is piecewise for one and Nelson-Aalen's for the other.
    assert np.allclose(windows[0].expected, windows[1].expected, rtol=0.02)
    assert np.allclose(windows[0].pvalue, windows[1].pvalue, atol=0.01)


def test_one_visit_each_cannot_place_the_plateau():
    visit = np.arange(1.0, 101)
    found = visit % 5 != 2
    data = {"lower": np.where(found, 0, visit), "upper": np.where(found, visit, np.nan)}
    with pytest.warns(FollowUpWarning, match="wide intervals"):
        plateau(model(INTERVAL, data))


@pytest.mark.parametrize("form", FORMS)
def test_weights_are_repeated_rows_in_any_unit(colon, form):
    repeated = colon.loc[colon.index.repeat(colon.w)].sample(frac=1, random_state=0).reset_index(drop=True)
    repeated[["time", "entry", "lower", "upper"]] /= 64
    repeated["rate"] *= 64
    one, other = model_of_form(form, colon, weights="w"), model_of_form(form, repeated)
    assert np.allclose(plateau(one), plateau(other) * [1, 1, 1, 1, 64, 64, 1])
    assert np.allclose(follow_up_test(one).windows, follow_up_test(other).windows * [64, 1, 1, 1], atol=1e-4)


@pytest.mark.parametrize("delayed", [False, True])
def test_the_origin_of_time_does_not_matter(colon, delayed):
    data = colon.assign(entry=colon.entry * delayed)
    shifted = data.assign(entry=data.entry + 20000, time=data.time + 20000)
    one, other = model(ENTRY, data), model(ENTRY, shifted)
    assert np.allclose(plateau(one), plateau(other) - [0, 0, 0, 0, 20000, 20000, 0])
    assert np.allclose(follow_up_test(one).windows, follow_up_test(other).windows - [20000, 0, 0, 0])


def test_a_risk_set_that_empties_early():
    rest = trial(0, 0.4, 10).assign(entry=50.0, time=lambda d: d.time + 50)
    early = pd.concat([rest, pd.DataFrame({"entry": [40.0], "time": 41.0, "event": True})], ignore_index=True)
    with pytest.warns(FollowUpWarning, match="event-free at time 41"):
        assert np.allclose(plateau(model(ENTRY, early)), plateau(model(ENTRY, rest)))
    assert np.allclose(
        follow_up_test(model(ENTRY, early)).windows, follow_up_test(model(ENTRY, rest)).windows
    )


def test_a_gap_in_the_risk_set_warns():
    data = {"entry": [0, 0, 5, 5], "time": [1, 2, 6, 7], "event": [1, 0, 1, 0]}
    with pytest.warns(FollowUpWarning, match="between times 2 and 5"):
        assert plateau(model(ENTRY, data)).estimate.item() == 0.25


def test_groups_with_no_events_or_no_survivors_and_times_of_zero():
    data = {
        "time": [0, 0, 1, 3, 0, 1, 4, 5, 6, 1, 2],
        "event": [1, 0, 1, 0, 0, 0, 0, 0, 0, 1, 1],
        "group": ["mixed"] * 4 + ["none"] * 5 + ["all"] * 2,
    }
    table = plateau(model(SURV, data, "cox"), by="group")
    assert table.estimate["mixed"] == pytest.approx(3 / 4 * 1 / 2)
    exact = stats.binomtest(3, 3).proportion_ci()  # three outlast the last event
    assert table.loc["none", ["estimate", "lower", "upper"]].tolist() == pytest.approx([1, *exact])
    assert table.estimate["all"] == 0 and np.isnan(table.upper["all"])


def test_net_survival_under_one_rate_is_kaplan_meier_over_expected_survival(colon):
    rate = 2e-5
    net = plateau(model(SURV, colon.assign(rate=rate), background_hazard="rate")).iloc[0]
    until = colon.assign(event=colon.event & (colon.time <= net.last_event))
    crude = plateau(model(SURV, until)).iloc[0]
    assert np.allclose(
        net[["estimate", "std_err"]], crude[["estimate", "std_err"]] * np.exp(rate * net.last_event)
    )
    vanishing = plateau(model(SURV, colon.assign(rate=1e-15), background_hazard="rate"))
    assert vanishing.estimate.item() == pytest.approx(plateau(model(SURV, colon)).estimate.item())


@pytest.mark.parametrize("form", ["interval", "background"])
def test_the_plateau_finds_the_simulated_cure_rate(form):
    table = pd.concat(plateau(model_of_form(form, trial(seed, 0.4, 14, form=form))) for seed in range(50))
    assert abs(table.estimate.mean() - 0.4) < 3 * table.estimate.sem()
    assert table.std_err.mean() == pytest.approx(table.estimate.std(), rel=0.3)


@pytest.mark.parametrize("form", FORMS)
def test_the_test_tells_a_plateau_from_a_constant_hazard(form):
    long, short = (
        model_of_form(form, trial(0, *design, n=4000, form=form)) for design in [(0.4, 14), (0, 1)]
    )
    assert follow_up_test(long).pvalue < 0.001 and follow_up_test(short).pvalue == 1
    half = follow_up_test(short).windows.iloc[0]
    assert half.events == pytest.approx(half.expected, rel=0.2)


@pytest.mark.parametrize("cure", [None, False])
def test_yearly_rates_with_times_in_months(colon, cure):
    data = colon.assign(time=colon.time / 30.4375, rate=0.01 * np.exp(0.08 * (colon.age - 60)))
    wrong = model(SURV, data, background_hazard="rate", weights="w", cure=cure)
    text = notes(wrong.fit)["BoundaryWarning"]
    assert "background_hazard" in text
    assert (
        f"{data.w @ (data.time * data.rate):.0f} deaths" in text and f"{data.w @ data.status} events" in text
    )
    for function in (plateau, follow_up_test):
        with pytest.warns(BoundaryWarning, match="wrong unit"):
            function(wrong)


@pytest.mark.parametrize("scale", ["since diagnosis", "age"])
def test_rates_that_grow_over_a_lifetime_are_in_the_right_unit(scale):
    rng, ill = np.random.default_rng(0), simulate.mixture(2000, latent=True, seed=0).event_time
    age = rng.uniform(30, 80, 2000)
    first = 0.01 * np.exp(0.1 * (age - 60))
    time = np.minimum(ill, 10 * np.log1p(0.1 * rng.exponential(1 / first)))
    rate, entry = first * np.exp(0.1 * time), age * (scale == "age")
    assert time @ rate > 1.3 * len(time)  # the rates at exit overstate the deaths
    data = {"entry": entry, "time": entry + time, "event": np.ones(2000)}
    assert "background_hazard" not in str(notes(model(ENTRY, data, background_hazard=rate).fit))


@pytest.mark.parametrize("baseline", ["cox", "lognormal"])
def test_one_arm_with_short_follow_up(baseline):
    long, short = trial(0, 0.4, 10), trial(1, 0.4, 0.6)
    fast = trial(1, 0.4, 0.6, stats.expon(scale=0.05))

    def said(other, **options):
        data = pd.concat([long.assign(arm="a"), other.assign(arm="b"), long.assign(arm="c")])
        return notes(CureMixture.from_formula(f"{SURV} ~ arm", data, baseline=baseline, **options).fit)

    assert "One level of arm is followed only until time 0.59" in said(short)["FollowUpWarning"]
    assert "FollowUpWarning" not in said(short, latency="~ 1")
    assert "FollowUpWarning" not in said(fast)


def test_background_deaths_long_after_a_plateau_do_not_put_it_in_doubt():
    for seed in range(10):
        rng, n = np.random.default_rng(seed), 2000
        true = np.where(rng.random(n) < 0.7, np.inf, rng.exponential(1, n))
        true, leaves = np.minimum(true, rng.exponential(1 / 0.08, n)), rng.uniform(15, 25, n)
        data = pd.DataFrame({"time": np.minimum(true, leaves), "event": true <= leaves, "rate": 0.08})
        assert not notes(model_of_form("background", data).fit)
