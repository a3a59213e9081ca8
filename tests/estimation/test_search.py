"""The search for the highest maximum, and likelihoods that have none."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats
from variants import VARIANTS, quietly

from sm_cure import (
    CureJoint,
    CureLatentClass,
    CureMixture,
    CurePromotionTime,
    Piecewise,
    SeparationWarning,
    datasets,
    simulate,
)

mixture = CureMixture.from_formula
FORMULA = "Surv(time, event) ~ x + z"


def small(seed):
    """A Weibull mixture of 60 to 200 rows, often with short follow-up."""
    rng = np.random.default_rng(seed)
    n = rng.choice([60, 100, 200])
    x, z = rng.normal(size=n), rng.integers(0, 2, n)
    uncured = rng.random(n) < special.expit(
        rng.uniform(-0.5, 1.5) + rng.normal(0, 0.7) * x + rng.normal(0, 0.7) * z
    )
    latent = rng.exponential(size=n) / np.exp(rng.normal(0, 0.6) * x + rng.normal(0, 0.6) * z)
    latent = np.where(uncured, latent ** (1 / rng.uniform(0.7, 2)), np.inf)
    end = rng.uniform(0.2, rng.uniform(2, 6), n)
    return pd.DataFrame({"time": np.minimum(latent, end), "event": latent <= end, "x": x, "z": z})


def weibull(data, **options):
    return mixture(FORMULA, data, baseline="weibull", **options)


def climbed(data, start):
    """The log-likelihood and the parameters that SciPy reaches, on a likelihood written from the formula."""
    design, time, event = np.c_[np.ones(len(data)), data.x, data.z], data.time.values, data.event.values

    def minus(params):
        xi, total = design @ params[:3], np.exp(design @ params[3:6]) * time ** np.exp(params[6])
        waiting = special.log_expit(xi) - total
        density = waiting + params[6] + np.log(total / time)
        return -np.where(event, density, np.logaddexp(waiting, special.log_expit(-xi))).sum()

    with np.errstate(all="ignore"):
        found = optimize.minimize(minus, start)
    return -found.fun, found.x


def said(fit, words):
    return any(words in text for _, text in fit.notes)


TWO_MAXIMA, CLOSE_RIVAL, HIGHER_LIMIT, BELOW_A_SUBMODEL = 274, 132, 112, 87
"""Seeds of `small` whose likelihoods have these features."""


def test_the_higher_of_two_maxima_is_reported():
    data = small(TWO_MAXIMA)
    (low, _), (high, params) = (climbed(data, [a, b, c, -1, 0, 0, 0]) for a, b, c in [(0, 1, 1), (1, 5, 8)])
    assert high > low + 0.5
    fit = quietly(weibull(data).fit)
    assert fit.converged and fit.llf == pytest.approx(high) and np.allclose(fit.params, params, atol=1e-2)
    assert fit.mle_retvals["rival_maxima"][0][0] == pytest.approx(low - high, abs=1e-4)
    assert quietly(weibull(data).fit, method="bfgs").llf == pytest.approx(high)
    # One start, or one that is given, stays at the maximum nearest to it.
    single = quietly(weibull(data).fit, n_starts=1)
    assert single.llf == pytest.approx(low)
    assert quietly(weibull(data).fit, single.params).llf == pytest.approx(low)
    again = quietly(weibull(data).fit, single.params, n_starts=25)
    assert again.llf == pytest.approx(high) and len(again.mle_retvals["start_loglikes"]) == 25


def test_a_close_rival_that_changes_the_answer_warns():
    data = small(CLOSE_RIVAL)
    fit = quietly(weibull(data).fit)
    assert said(fit, "second maximum, only")
    starts = np.random.default_rng(0).normal([3, 0, 0, -1, 0, 0, 0], [3, 3, 3, 0.5, 0.5, 0.5, 0.2], (12, 7))
    ends = [climbed(data, start) for start in starts]
    low, params = max((end for end in ends if end[0] < fit.llf - 0.01), key=lambda end: end[0])
    assert fit.mle_retvals["rival_maxima"][0][0] == pytest.approx(low - fit.llf, abs=1e-3)
    assert fit.llf - low < 1.92 and (abs(params - fit.params) / fit.bse).max() > 1.96


@pytest.mark.parametrize("seed", [TWO_MAXIMA, HIGHER_LIMIT])
def test_the_search_ignores_order_units_and_how_rows_are_repeated(seed):
    data = small(seed)
    fit = quietly(weibull(data).fit)
    changed = data.sample(frac=1, random_state=0).assign(
        time=lambda d: d.time * 365, x=lambda d: 2000 - 50 * d.x
    )
    other = quietly(weibull(changed).fit)
    assert other.llf + data.event.sum() * np.log(365) == pytest.approx(fit.llf)
    assert other.params["incidence_x"] * -50 == pytest.approx(fit.params["incidence_x"], rel=1e-4)
    assert set(other.mle_retvals) == set(fit.mle_retvals)
    data["w"] = 1 + (data.index % 9 == 0)
    weighted = quietly(weibull(data, weights="w").fit)
    repeated = quietly(weibull(data.loc[data.index.repeat(data.w)]).fit)
    assert weighted.llf == pytest.approx(repeated.llf) and weighted.converged == repeated.converged


def test_a_higher_limit_is_named_and_the_finite_maximum_reported():
    data = small(HIGHER_LIMIT)
    fit = quietly(weibull(data).fit)
    assert fit.converged and said(fit, "highest finite maximum, but") and said(fit, "incidence_x")
    assert climbed(data, fit.params)[0] == pytest.approx(fit.llf)
    # In the limit, a plane with every event on one side cures the rows on its other side.
    heights = set()
    for angle in np.linspace(0, 2 * np.pi, 720):
        side = np.cos(angle) * data.x + np.sin(angle) * data.z
        heights.add(tuple(data.index[side >= side[data.event].min()]))
    best = max(weibull(data.loc[list(rows)], cure=False).fit().llf for rows in heights)
    assert fit.mle_retvals["higher_limit"]["llf"] == pytest.approx(best, abs=1e-3) and best > fit.llf


def test_a_finite_maximum_below_a_submodel_gives_way_to_the_limit():
    data = small(BELOW_A_SUBMODEL)
    fit, single = quietly(weibull(data).fit), quietly(weibull(data).fit, n_starts=1)
    parts = [{part: f"~ {term}"} for part in ("cure", "latency") for term in "xz"] + [{"cure": False}]
    best = max(quietly(weibull(data, **part).fit).llf for part in parts)
    assert single.converged and single.llf < best <= fit.llf + 1e-4
    assert not fit.converged and said(fit, "A finite local maximum")
    finite = fit.mle_retvals["finite_maximum"]
    assert climbed(data, finite["params"])[0] == pytest.approx(finite["llf"])


def test_latent_classes_do_not_end_below_a_submodel():
    colon, formula = datasets.load_colon(), "Surv(time, status) ~ rx + node4"
    large = quietly(CureLatentClass.from_formula(formula, colon).fit)
    smaller = quietly(CureLatentClass.from_formula(formula, colon, latency="~ node4").fit, n_starts=3)
    assert large.llf > smaller.llf


def test_profile_limits_are_where_the_likelihood_ratio_test_rejects():
    model = weibull(small(TWO_MAXIMA))
    fit = quietly(model.fit)
    for name, limits in fit.profile_conf_int(["incidence_x", "latency_z"]).iterrows():
        for limit in limits[np.isfinite(limits)]:
            held = quietly(model.fit, fixed={name: limit})
            assert stats.chi2.sf(2 * (fit.llf - held.llf), 1) == pytest.approx(0.05, abs=1e-4)


def test_large_informative_data_get_one_start():
    data = simulate.mixture(5000, seed=0)
    for baseline in ("cox", "weibull"):
        assert (
            "start_loglikes"
            not in mixture("Surv(time, event) ~ trt + x", data, baseline=baseline).fit().mle_retvals
        )


def test_n_starts_is_checked():
    with pytest.raises(ValueError, match="n_starts must be a whole number of at least 1"):
        weibull(small(0)).fit(n_starts=0)


def with_event_times(times):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(
        {"x": rng.normal(size=80), "z": rng.integers(0, 2, 80), "event": rng.random(80) < 0.5}
    )
    return data.assign(time=np.where(data.event, times(data), rng.uniform(0.2, 6, 80)))


@pytest.mark.parametrize(
    "baseline", ["weibull", "weibull_aft", "lognormal", "loglogistic", "gamma", "gompertz"]
)
@pytest.mark.parametrize("times", [lambda d: 2.0, lambda d: 1 + 1.5 * d.z], ids=["tied", "tied by group"])
def test_tied_events_make_the_likelihood_unbounded(baseline, times):
    with pytest.warns(SeparationWarning, match="unbounded as baseline_.* the event times are tied") as caught:
        fit = mixture(FORMULA, with_event_times(times), baseline=baseline).fit()
    assert not fit.converged and len(caught) == 1


def test_events_on_a_line_are_unbounded_but_those_near_one_are_not():
    line = with_event_times(lambda d: np.exp(0.3 * d.x))
    with pytest.warns(SeparationWarning, match="unbounded as baseline_log_sigma runs to -inf"):
        CurePromotionTime.from_formula(FORMULA, line, latency="~ x", baseline="lognormal").fit()
    noise = 1e-3 * np.random.default_rng(1).normal(size=80)
    near = line.assign(time=line.time * np.exp(noise))
    fit = quietly(mixture(FORMULA, near, latency="~ x", baseline="lognormal").fit)
    assert fit.converged and np.exp(fit.params["baseline_log_sigma"]) == pytest.approx(1e-3, rel=0.3)


@pytest.mark.parametrize("baseline", ["exponential", "gompertz", Piecewise([1.0])], ids=str)
def test_a_group_whose_events_are_all_at_time_zero(baseline):
    data = with_event_times(lambda d: np.where(d.z, 0, np.exp(d.x)))
    with pytest.warns(SeparationWarning, match="unbounded.* hazard at time 0"):
        assert not mixture(FORMULA, data, baseline=baseline).fit().converged


def test_a_peak_of_excess_hazard_on_a_few_events():
    data = with_event_times(lambda d: np.where(d.index < 30, 2.0, np.exp(d.x))).assign(rate=0.15)
    fit = quietly(mixture("Surv(time, event) ~ 1", data, baseline="lognormal", background_hazard="rate").fit)
    assert not fit.converged and said(fit, "collapse onto a few of the events")


def test_a_marker_without_noise():
    subjects, visits = simulate.joint(40, seed=0)
    visits["y"] = np.sin(visits.id) + visits.t / 2
    model = CureJoint.from_formula(
        "Surv(time, event) ~ z1", subjects, longitudinal="y ~ t + (1 | id)", visits=visits, time="t"
    )
    with pytest.warns(SeparationWarning, match="unbounded as residual_log_sd runs to -inf"):
        assert not model.fit().converged


def test_a_wild_start_is_not_taken_for_an_unbounded_likelihood():
    fit = quietly(weibull(small(0)).fit, [0, 0, 0, 0, 0, 0, 6], maxiter=25)
    assert said(fit, "stopped after") and not said(fit, "finite maximum")


def test_a_variance_of_zero_beside_a_higher_maximum():
    """Rows that are cut into weighted parts have the same likelihood, but start the climb elsewhere."""
    data = VARIANTS["patient in cure, within institutions"].data
    counts = np.random.default_rng(0).choice([1, 1, 1, 2, 4], len(data))
    parts = data.loc[data.index.repeat(counts)].assign(w=np.repeat(1 / counts, counts))
    whole, cut = (
        mixture("Surv(gap, event) ~ trt + (1 | inst)", rows, cure="~ 1", baseline="weibull", weights="w")
        for rows in (data.assign(w=1), parts)
    )
    at_zero = quietly(whole.fit, fixed={"random_latency_inst_Intercept_sd": 0})
    assert quietly(cut.fit).llf == pytest.approx(quietly(whole.fit).llf, abs=1e-3)
    assert quietly(cut.fit).llf > at_zero.llf + 0.05
