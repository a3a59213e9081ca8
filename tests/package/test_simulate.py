"""Each simulator against the algebra of its model.

Bounds are five standard errors, or the Dvoretzky-Kiefer-Wolfowitz bound at level 1e-6, so they hold for
almost any seed.
"""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import integrate, special, stats

from sm_cure import simulate

N = 60_000
TIMES = np.array([0.05, 0.2, 0.5, 1, 2, 4, 10, 1e6])
ETA = 0.4
SCALE = np.exp(ETA)
ONES = pd.DataFrame({"w": np.ones(N)})


def piecewise(t):
    hazard = 0.3 * np.minimum(t, 0.5) + 1.2 * np.clip(t - 0.5, 0, 1) + 0.1 * np.maximum(t - 1.5, 0)
    return np.exp(-SCALE * hazard)


def gengamma(sigma, q):
    return stats.gengamma(q**-2, q / sigma, scale=SCALE * (q**2) ** (sigma / q)).sf


BASELINES = [
    ("exponential", {}, stats.expon(scale=1 / SCALE).sf),
    ("weibull", {"shape": 0.7}, lambda t: np.exp(-SCALE * t**0.7)),
    ("gompertz", {"shape": 0.8}, lambda t: stats.gompertz(SCALE / 0.8, scale=1 / 0.8).sf(np.minimum(t, 50))),
    ("piecewise", {"cuts": [0.5, 1.5], "hazards": [0.3, 1.2, 0.1]}, piecewise),
    ("weibull_aft", {"shape": 2}, stats.weibull_min(2, scale=SCALE).sf),
    ("lognormal", {"sigma": 0.6}, stats.lognorm(0.6, scale=SCALE).sf),
    ("loglogistic", {"shape": 2}, lambda t: 1 / (1 + (t / SCALE) ** 2)),
    ("gamma", {"shape": 0.6}, stats.gamma(0.6, scale=SCALE).sf),
    ("gengamma", {"sigma": 0.7, "q": 1.6}, gengamma(0.7, 1.6)),
    ("gengamma", {"sigma": 0.7, "q": -0.8}, gengamma(0.7, -0.8)),
    ("gengamma", {"sigma": 0.7, "q": 0}, stats.lognorm(0.7, scale=SCALE).sf),
]


def assert_survival(times, survival):
    empirical = (np.asarray(times)[:, None] > TIMES).mean(axis=0)
    np.testing.assert_allclose(empirical, survival, rtol=0, atol=np.sqrt(np.log(2e6) / (2 * len(times))))


def assert_mean(values, expected):
    values = np.asarray(values, dtype=float)
    assert abs(values.mean() - expected) < 5 * values.std() / np.sqrt(len(values))


def assert_coefficients(model, expected, **fit):
    result = model.fit(**fit)
    assert (abs(result.params - expected) < 5 * result.bse).all(), result.params


def assert_conditional_survival(times, survival, *groups):
    """`survival` has a row for each subject; check it overall and on each side of each group."""
    times = np.asarray(times)
    for rows in (slice(None), *map(np.asarray, groups), *(~np.asarray(group) for group in groups)):
        assert_survival(times[rows], survival[rows].mean(axis=0))


def column(values):
    return np.asarray(values, dtype=float)[:, None]


@pytest.mark.parametrize(("baseline", "parameters", "uncured"), BASELINES)
def test_baselines(baseline, parameters, uncured):
    common = {"data": ONES, "cure": {"Intercept": 0.2, "w": 0.5}, "latency": {"w": ETA}, "latent": True}
    common |= {"baseline": baseline, "seed": 0, **parameters}
    chance, survival = special.expit(0.7), uncured(TIMES)
    assert_survival(simulate.mixture(**common)["event_time"], 1 - chance + chance * survival)
    assert_survival(simulate.mixture(**common | {"cure": False})["event_time"], survival)
    assert_survival(simulate.promotion_time(**common)["event_time"], np.exp(-np.exp(0.7) * (1 - survival)))


@pytest.mark.parametrize(
    ("link", "inverse"),
    [("logit", special.expit), ("probit", special.ndtr), ("cloglog", lambda x: 1 - np.exp(-np.exp(x)))],
)
def test_links(link, inverse):
    d = simulate.mixture(N, link=link, latent=True, seed=0)
    chance = column(inverse(0.5 - 0.8 * d.trt + 0.5 * d.x))
    uncured = np.exp(-column(np.exp(-0.5 * d.trt + 0.3 * d.x)) * TIMES**1.5)
    assert_conditional_survival(d.event_time, 1 - chance + chance * uncured, d.trt == 1, d.x > 0)


def test_censoring():
    d = simulate.mixture(N, follow_up=1, accrual=4, dropout=0.3, latent=True, seed=0)
    followed = np.exp(-0.3 * TIMES) * np.clip((5 - TIMES) / 4, 0, 1)
    assert_survival(d.time, followed * (column(d.event_time) > TIMES).mean(axis=0))
    assert ((d.time == d.event_time) == (d.event == 1)).all()


@pytest.mark.parametrize(
    ("transform", "g"),
    [
        ({"logarithmic": 0}, lambda x: x),
        ({"logarithmic": 2}, lambda x: np.log1p(2 * x) / 2),
        ({"box_cox": 0}, np.log1p),
        ({"box_cox": 0.5}, lambda x: 2 * (np.sqrt(1 + x) - 1)),
    ],
)
def test_transforms(transform, g):
    d = simulate.promotion_time(data=ONES, cure={"w": 0.7}, **transform, latent=True, seed=0)
    assert_survival(d.event_time, np.exp(-g(np.exp(0.7) * (1 - np.exp(-(TIMES**1.5))))))


def test_cluster_effects():
    random = {"Intercept": 0.5, "trt": 2.0}
    d = simulate.promotion_time(N, clusters=N // 5, random=random, correlation=-0.4, latent=True, seed=0)
    b = d[["cluster", "random_Intercept", "random_trt"]].drop_duplicates()
    assert len(b) == N // 5
    assert_mean(b.random_Intercept**2, 0.5)
    assert_mean(b.random_trt**2, 2.0)
    assert_mean(b.random_Intercept * b.random_trt, -0.4)
    theta = column(np.exp(0.2 + d.random_Intercept + (d.random_trt - 0.5) * d.trt + 0.3 * d.x))
    survival = np.exp(-theta * (1 - np.exp(-(TIMES**1.5))))
    assert_conditional_survival(d.event_time, survival, d.random_Intercept > 0, d.random_trt > 0)


def test_latent_class():
    rates, membership = [0.9, 0.5, 0.1], [{"x": -1.0}, {"Intercept": 0.5, "trt": -1.0}]
    d = simulate.latent_class(N, cure_rates=rates, membership=membership, latent=True, seed=0)
    chances = special.softmax(np.column_stack([-d.x, 0.5 - d.trt, np.zeros(N)]), axis=1)
    f = 1 - np.exp(-column(np.exp(0.3 * d.x)) * TIMES**1.5)
    survival = sum(chances[:, [k]] * rate**f for k, rate in enumerate(rates))
    assert_conditional_survival(d.event_time, survival, d.x > 0, d.trt == 1)
    for k, rate in enumerate(rates, 1):
        assert_mean(np.isinf(d.event_time[d.latent_class == k]), rate)


def test_recurrent():
    d = simulate.recurrent(N, rho=0.8, latent=True, seed=0)
    first = d[d.enum == 1]
    assert_mean(first.cure_effect**2, 0.4)
    assert_mean(first.latency_effect**2, 0.5 / (1 - 0.8**2))
    before = d.groupby("id").latency_effect.shift()
    innovation = (d.latency_effect - 0.8 * before).dropna()
    assert_mean(innovation**2, 0.5)
    assert_mean(innovation * before.dropna(), 0)
    chance = column(special.expit(0.5 - 0.8 * d.trt + d.cure_effect))
    uncured = np.exp(-0.8 * column(np.exp(-0.5 * d.trt + d.latency_effect)) * np.sqrt(TIMES))
    groups = d.enum > 1, d.trt == 1, d.cure_effect > 0, d.latency_effect > 0
    assert_conditional_survival(d.event_time, 1 - chance + chance * uncured, *groups)
    assert_survival(d.groupby("id").gap.sum() / 500, np.maximum(1 - TIMES / 4, 0))
    assert (d.event == d.duplicated("id", keep="last")).all()


def test_recurrent_institutions():
    d = simulate.recurrent(
        N, institutions=N // 4, cure_variance=0, ar1_variance=0, latent=True, seed=0
    ).drop_duplicates("id")
    assert (d.groupby("inst").trt.sum() == 2).all()
    for name, intercept, slope in (("cure_effect", 0.4, 0.2), ("latency_effect", 0.5, 0.3)):
        arms = d.pivot_table(name, "inst", "trt")
        assert_mean(arms[0] ** 2, intercept)
        assert_mean((arms[1] - arms[0]) ** 2, slope)
    assert simulate.recurrent(institutions=40, seed=0).groupby("inst").id.nunique().tolist() == [25] * 40


def test_recurrent_constant_frailty():
    d = simulate.recurrent(N, ar1_variance=0, frailty_variance=0.7, latent=True, seed=0)
    effects = d[["id", "latency_effect"]].drop_duplicates()
    assert len(effects) == N
    assert_mean(effects.latency_effect**2, 0.7)


@pytest.mark.parametrize("skewed", [False, True])
def test_general_location(skewed):
    d = simulate.general_location(N, skewed=skewed, complete=True, latent=True, seed=0)
    assert_mean(d.z, 0.4)
    for z, mean, skew in ((0, 10, -2), (1, 5, 2)):
        for power, moment in ((1, 0), (2, 1), (3, skew * skewed)):
            assert_mean((d.x[d.z == z] - mean) ** power, moment)
    chance, rate = column(special.expit(2 + 0.75 * d.z - 0.2 * d.x)), column(np.exp(2 - d.z - 0.5 * d.x))
    survival = 1 - chance + chance * np.exp(-((rate * 10 * TIMES) ** 2))
    assert_conditional_survival(d.event_time / 10, survival, d.z == 1)
    assert_mean(d.time[np.isinf(d.event_time)] == 200, np.exp(-0.5))
    assert abs(1 - d.event.mean() - 0.38) < 0.005 + 5 * 0.5 / np.sqrt(N)  # the paper's rounded 38%
    holed = simulate.general_location(N, skewed=skewed, latent=True, seed=0)
    assert_mean(holed.notna().all(axis=1), 0.64)
    pd.testing.assert_frame_equal(holed.fillna(d), d)


@pytest.mark.parametrize(("strength", "interaction"), [(0.0, 0.0), (1.5, 0.4)])
def test_cohorts_missingness(strength, interaction):
    arguments = {"n_cohorts": N // 10, "nonignorable": strength, "interaction": interaction, "seed": 1}
    d, full = simulate.cohorts(N, **arguments), simulate.cohorts(N, **arguments, complete=True)
    pd.testing.assert_frame_equal(d.fillna(full), full)
    assert abs(d.isna().any(axis=1).mean() - 0.278) < 5 * 0.45 * np.sqrt(1 / N + 1 / 20_000)
    for name in ("depth", "area", "spread"):
        model = smf.logit(f"seen ~ {name} * np.log(time)", full.assign(seen=d[name].notna() * 1))
        assert_coefficients(model, [d.attrs["observed_intercept"], -strength, 0.3, interaction], disp=0)


def test_cohorts_model():
    small = simulate.cohorts(missing_in=["depth"], seed=0)
    assert (len(small), small.cohort.nunique()) == (700, 57)
    assert list(small.columns[small.isna().any()]) == ["depth"]
    d = simulate.cohorts(N, n_cohorts=N // 10, complete=True, latent=True, seed=1)
    assert_mean(d.drop_duplicates("cohort").random_Intercept ** 2, 0.11**2)
    assert_coefficients(smf.ols("depth ~ age", d), [0, 0.08])
    assert_coefficients(smf.ols("area ~ age + depth", d), [-0.01, 0.12, 0.19])
    assert_coefficients(smf.logit("spread ~ age + depth + area", d), [-0.73, -0.11, -1.05, 0.28], disp=0)
    eta = 0.21 - 0.28 * d.trt + 0.09 * d.age + 0.02 * d.depth + 0.08 * d.area + 0.06 * d.spread
    exposure = np.clip(column(TIMES) - [0, 0.5, 1, 2.5, 5], 0, [0.5, 0.5, 1.5, 2.5, np.inf])
    f = 1 - np.exp(-exposure @ [0.61, 0.63, 0.50, 0.49, 0.54])
    survival = np.exp(-column(np.exp(eta + d.random_Intercept)) * f)
    assert_conditional_survival(d.event_time, survival, d.trt == 1, d.age > 0)


def test_prostate():
    d = simulate.prostate(seed=0)
    assert d.gleason.value_counts(sort=False).tolist() == [866, 303, 66]
    assert d.stage.value_counts(sort=False).tolist() == [1055, 180]
    d = simulate.prostate(N, latent=True, seed=0)
    x = d[["log_psa", "g7", "g8h", "cstage", "year"]].to_numpy()
    for values in x.T:
        assert_mean(values, 0)
        assert_mean(values**2, 1)
    first = 0.842 + x @ [-1.841, -1.162, -1.801, -0.694, 0.840]
    second = -0.385 + x @ [-3.123, 1.118, -0.178, -0.741, 1.144]
    chances = special.softmax(np.column_stack([first, second, np.zeros(N)]), axis=1)
    f = 1 - np.exp(-column(np.exp(x @ [0.349, 0.117, 0.090, 0.042, -0.269])) * 0.08 * TIMES)
    survival = sum(chances[:, [k]] * np.exp(-theta * f) for k, theta in enumerate([0.069, 1.193, 2.671]))
    assert_conditional_survival(d.event_time, survival, *(x.T > 0))
    assert (d.surgery_year + d.time)[d.event == 0].between(2002, 2003).all()


@pytest.mark.parametrize(
    ("eta", "cured", "censored", "visits"),
    [(0, 0.30, 0.37, 3.2), (0.5, 0.38, 0.44, 3.4), (1, 0.44, 0.50, 3.5)],
)
def test_joint_paper_design(eta, cured, censored, visits):
    d, v = simulate.joint(N, logarithmic=eta, latent=True, seed=0)
    x = column(np.exp(0.5 * d.z1 - d.z2 - 0.3 * d.random_Intercept)) * (1 - np.exp(-TIMES))
    survival = (1 + eta * x) ** (-1 / eta) if eta else np.exp(-x)
    assert_conditional_survival(d.event_time, survival, d.z1 == 1, d.z2 > 0, d.random_Intercept > 0)
    rates = [np.isinf(d.event_time).mean(), 1 - d.event.mean()]
    np.testing.assert_allclose(rates, [cured, censored], rtol=0, atol=0.005 + 5 * 0.5 / np.sqrt(N))
    assert abs(len(v) / N - visits) < 0.05 + 5 * 2 / np.sqrt(N)
    v = v.merge(d)
    assert (v.t <= v.time).all() and v.id.nunique() == N
    assert_mean(d.random_Intercept**2, 0.5)
    assert_coefficients(smf.ols("I(y - random_Intercept) ~ z1 + z2 + t", v), [0.7, 1, -0.5, 0])


@pytest.mark.parametrize("association", ["effects", "trajectory"])
def test_joint_random_slope(association):
    d, v = simulate.joint(
        N,
        longitudinal={"t": 0.3},
        random={"Intercept": 0.5, "t": 2.0},
        correlation=0.3,
        residual_variance=0.25,
        psi={"Intercept": 0.4, "t": 0.8},
        association=association,
        rate=1.5,
        max_visits=None,
        latent=True,
        seed=0,
    )
    b0, b1 = d.random_Intercept.to_numpy(), d.random_t.to_numpy()
    assert_mean(b0 * b1, 0.3)
    assert (v.groupby("id").size().to_numpy() == 1 + d.time // 0.2).all()
    v = v.merge(d)
    assert_mean((v.y - v.random_Intercept - (0.3 + v.random_t) * v.t) ** 2, 0.25)

    def density(u):
        return 1.5 * np.exp(0.8 * b1 * (u if association == "trajectory" else 1) - 1.5 * u)

    for t in (0.3, 1, 3):
        area = integrate.quad_vec(density, 0, t)[0]
        residual = (d.event_time > t) - np.exp(-np.exp(0.5 * d.z1 - d.z2 + 0.4 * b0) * area)
        for weight in (1, b0, b1):
            assert_mean(residual * weight, 0)


@pytest.mark.parametrize("name", simulate.__all__)
def test_seeds(name):
    def draw(seed):
        result = getattr(simulate, name)(seed=seed)
        return result[0].merge(result[1]) if name == "joint" else result

    assert draw(3).equals(draw(3))
    assert not draw(3).equals(draw(4))


def test_own_covariates_may_share_the_seed():
    data = pd.DataFrame({"u": np.random.default_rng(0).random(N)}, index=np.arange(N)[::-1])
    d = simulate.mixture(data=data, cure={}, latency={}, latent=True, seed=0)
    assert_mean((d.u - 0.5) * np.isinf(d.event_time), 0)
    pd.testing.assert_frame_equal(d[["u"]], data)


@pytest.mark.parametrize(
    ("name", "arguments", "message"),
    [
        ("mixture", {"n": 5, "data": ONES}, "n or data, not both"),
        ("mixture", {"cure": {"intercept": 1}}, "Did you mean 'Intercept'"),
        ("mixture", {"cure": {"x": np.nan}}, r"cure\['x'\] must be a finite number"),
        ("mixture", {"baseline": "lognormal", "shape": 2}, "no use for shape"),
        ("mixture", {"baseline": "piecewise"}, "hazards must be a list"),
        ("mixture", {"baseline": "piecewise", "cuts": [1], "hazards": [1]}, "2 positive numbers"),
        ("mixture", {"baseline": "piecewise", "latency": {"Intercept": 1}}, "no latency Intercept"),
        ("mixture", {"follow_up": np.inf, "dropout": 0}, "needs a positive dropout"),
        ("mixture", {"latency": {"Intercept": 900}}, "round to 0"),
        ("mixture", {"data": pd.DataFrame({"trt": [0, 1], "x": [0, np.nan]})}, "infinite in rows 1"),
        ("mixture", {"data": pd.DataFrame({"trt": ["a"], "x": [0]})}, "not numeric"),
        (
            "mixture",
            {"data": pd.DataFrame({"trt": [0], "x": [0], "time": [1]})},
            "overwrite the columns time",
        ),
        ("promotion_time", {"logarithmic": 1, "box_cox": 1}, "not both"),
        ("promotion_time", {"clusters": 5}, "both clusters and random"),
        ("promotion_time", {"clusters": 5, "random": {"x": -1}}, "at least 0"),
        ("promotion_time", {"clusters": 5, "random": {"x": 1}, "correlation": 0.5}, "at least two effects"),
        ("latent_class", {"cure_rates": [0.1, 0.9]}, "and fall"),
        ("latent_class", {"cure_rates": [0.9, 0.5, 0.1]}, "list of 2 dicts"),
        ("recurrent", {"rho": 1}, "strictly between -1 and 1"),
        ("recurrent", {"institution_cure": {"trt": 1}}, "need institutions"),
        ("recurrent", {"n": 1, "cure": {"Intercept": 50}, "shape": 5, "accrual": 1e9}, "over 10000 events"),
        ("general_location", {"missing": 20}, "from 0 to 1"),
        ("cohorts", {"missing_in": ["age"]}, "not one of 'depth'"),
        ("joint", {"psi": {"t": 1}}, "no variance in random"),
    ],
)
def test_bad_arguments(name, arguments, message):
    with pytest.raises(ValueError, match=message):
        getattr(simulate, name)(**arguments, seed=0)
