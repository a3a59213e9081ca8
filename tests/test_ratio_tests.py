"""`likelihood_ratio_test` and `cure_test`: what is nested, what is a boundary, and robust covariances."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats
from variants import SLOPE, classes, fitted, gappy, joint, mixture, plain, promotion, quietly, recurrent

from sm_cure import (
    Covariate,
    GeneralLocation,
    Piecewise,
    cure_test,
    datasets,
    likelihood_ratio_test,
    simulate,
)

DATA = plain(150).assign(
    time=lambda d: np.ceil(20 * d.time) / 20, year=lambda d: 2000 + d.x, z=lambda d: d.site % 5
)
SHUFFLED = DATA.sample(frac=1, random_state=0)
GAPS = (
    recurrent(40, institutions=5, ar1_variance=0.2, cure={"Intercept": 9.0})
    .query("enum <= 3")
    .assign(patient=lambda d: -d.id, row=lambda d: np.arange(len(d)), back=lambda d: -d.enum)
)
GAPS["mixed"] = GAPS.enum % 2 * 100 + GAPS.enum
MISSING = gappy(100).assign(k=lambda d: (d.cluster % 3).mask(d.cluster == 1), z=lambda d: np.cos(d.cluster))
SD, RHO = "random_latency_id_Intercept_sd", "random_latency_id_ar1_arcsin_rho"


def rows(right, baseline="exponential", data=DATA, fixed=None, **options):
    options = {"cure": False} | options
    return lambda **how: mixture(f"Surv(time, event) ~ {right}", data, baseline=baseline, **options).fit(
        fixed=fixed, **how
    )


def gaps(right, fixed=None, baseline="exponential"):
    return lambda **how: mixture(f"Surv(gap, event) ~ {right}", GAPS, cure=False, baseline=baseline).fit(
        fixed=fixed, **how
    )


def modelled(right, covariates, data=MISSING, **options):
    return rows(right, data=data, covariates=covariates, **options)


def marker(formula="y ~ t + (1 | id)", fixed=None, **options):
    return lambda **how: joint(40, marker=formula, baseline="exponential", **options).fit(fixed=fixed, **how)


NESTED = {
    "another order and index": (rows("x"), rows("year + trt", data=SHUFFLED.reset_index(drop=True)), 1, 0),
    "another order": (rows("z"), rows("C(z)", data=SHUFFLED), 3, 0),
    "an offset in the span": (rows("offset(x / 2)"), rows("x"), 1, 0),
    "an offset as a fixed value": (rows("offset(x / 2)"), rows("x + trt", fixed={"latency_x": 0.5}), 1, 0),
    "a term fixed at 0": (rows("x", fixed={"latency_x": 0}), rows("trt"), 1, 0),
    "levels for an intercept": (rows("1"), rows("0 + C(trt)"), 1, 0),
    "an added intercept": (rows("0 + x"), rows("x"), 1, 0),
    "exponential in Weibull AFT": (rows("x + offset(w)"), rows("x - offset(w)", "weibull_aft"), 1, 0),
    "exponential in gamma": (rows("x"), rows("x", "gamma"), 1, 0),
    "exponential in piecewise": (rows("x"), rows("x", Piecewise(3)), 2, 0),
    "one piece in Gompertz": (rows("x", Piecewise(1)), rows("x", "gompertz"), 1, 0),
    "more cuts": (rows("x", Piecewise([1])), rows("x", Piecewise([0.5, 1])), 1, 0),
    "a fixed hazard": (
        *(rows(x, Piecewise([1]), fixed={"baseline_log_hazard_1": -1}) for x in ("1", "x")),
        1,
        0,
    ),
    "Weibull in its AFT form": (rows("x", "weibull"), rows("x + trt", "weibull_aft"), 1, 0),
    "Weibull in gengamma": (rows("x", "weibull", cure="~ 1"), rows("x", "gengamma", cure="~ 1"), 1, 0),
    "gamma in gengamma": (rows("x", "gamma", cure="~ 1"), rows("x", "gengamma", cure="~ 1"), 1, 0),
    "a fixed shape": (rows("1", "weibull", fixed={"baseline_log_shape": 0}), rows("x"), 1, 0),
    "an SD at 0": (gaps("(1 | id)", {SD: 0}), gaps("(1 | id)"), 1, 1),
    "an SD inside": (gaps("(1 | id)", {SD: 0.5}), gaps("(1 | id)"), 1, 0),
    "the same groups": (gaps("(1 | id)"), gaps("trt + (1 | patient)"), 1, 0),
    "a frailty on the time scale": (gaps("(1 | id)"), gaps("(1 | id)", baseline="weibull_aft"), 1, 0),
    "a correlation": (gaps("(1 + trt || inst)"), gaps("(1 + trt | inst)"), 1, 0),
    "a correlated slope": (gaps("(1 | inst)"), gaps("(1 + trt | inst)"), 2, 1),
    "an effect for each arm": (gaps("(1 | inst)"), gaps("(0 + C(trt) | inst)"), 2, 1),
    "two variances": (gaps("1"), gaps("(1 + trt || inst)"), 2, 2),
    "a constant frailty": (gaps("(1 | id)"), gaps("ar1(enum | id)"), 1, 1),
    "rho at 1": (gaps("ar1(enum | id)", {RHO: np.pi / 2}), gaps("ar1(enum | id)"), 1, 1),
    "rho inside": (gaps("ar1(enum | id)", {RHO: 0.3}), gaps("ar1(back | id)"), 1, 0),
    "an effect for each row": (gaps("(1 | row)"), gaps("ar1(enum | id)"), 1, 0),
    "rho undefined": (gaps("1"), gaps("ar1(enum | id)"), 2, 1),
    "rho undefined but free": (
        gaps("ar1(enum | id)", {"random_latency_id_ar1_sd": 0}),
        gaps("ar1(enum | id)"),
        2,
        1,
    ),
    "a covariate model": (modelled("x", ["x ~ 1"]), modelled("x", ["x ~ z"], MISSING[::-1]), 1, 0),
    "a spline with gaps": (modelled("x", ["x ~ 1"]), modelled("bs(x, df=3)", ["x ~ 1"]), 2, 0),
    "ordered levels": (*(modelled("k", [Covariate(f"k ~ {z}", "cumulative_logit")]) for z in "1z"), 1, 0),
    "levels": (*(modelled("k", [Covariate(f"k ~ {z}", "multinomial")]) for z in "1z"), 2, 0),
    "a logistic as a multinomial": (
        modelled("trt", ["trt ~ 1"]),
        modelled("trt", [Covariate("trt ~ z", "multinomial")]),
        1,
        0,
    ),
    "a chain in a general location model": (
        modelled("x", ["trt ~ 1", "x ~ 1"]),
        modelled("x", GeneralLocation(["trt"], ["x"], covariance="separate")),
        2,
        0,
    ),
    "separate covariances": (
        *(modelled("x", GeneralLocation(["trt"], ["x"], covariance=each)) for each in ("common", "separate")),
        1,
        0,
    ),
    "missingness": (*(modelled("x", ["x ~ 1"], missingness=[f"observed(x) ~ {z}"]) for z in "1z"), 1, 0),
    "no association": (marker(fixed={"association_Intercept": 0}), marker(), 1, 0),
    "a marker's slope": (marker(), marker(SLOPE, association="trajectory"), 3, 1),
    "a moving covariate": (marker(), marker(changing=True), 1, 0),
    "membership": (
        lambda: classes(membership="~ x", formula="Surv(time, event) ~ x").fit(),
        lambda: fitted("classes"),
        1,
        0,
    ),
}


@pytest.mark.parametrize("name", NESTED)
def test_nested_models(name):
    *builders, df, n_boundary = NESTED[name]
    null, alternative = map(quietly, builders)
    test = likelihood_ratio_test(null, alternative)
    assert (test.df, test.n_boundary) == (df, n_boundary)
    assert test.statistic == pytest.approx(2 * (alternative.llf - null.llf), abs=5e-3)
    if not n_boundary:
        assert test.pvalue == pytest.approx(stats.chi2.sf(test.statistic, df))


NOT_NESTED = {
    "latency lacks x": (rows("x"), rows("x + trt", data=DATA.assign(x=SHUFFLED.x.to_numpy()))),
    "latency lacks Intercept": (rows("1"), rows("0 + x + trt")),
    "latency lacks trt": (rows("trt"), rows("trt + x + w", fixed={"latency_trt": 0.2})),
    "offsets": (rows("offset(x)"), rows("trt")),
    "null's offsets": (rows("offset(x)"), rows("offset(x)", "weibull_aft")),
    "match the null's offsets": (rows("offset(x)", "weibull"), rows("trt - offset(x)", "weibull_aft")),
    "fixed values": (rows("x", fixed={"latency_x": 1}), rows("x + trt", fixed={"latency_x": 0.5})),
    "holds baseline_log_shape at 0.2": (rows("1"), rows("x", "weibull", fixed={"baseline_log_shape": 0.2})),
    "or intercept": (rows("0 + x", "gamma"), rows("0 + x", "gengamma")),
    "is no case of Piecewise": (rows("1", Piecewise([1])), rows("1", Piecewise([0.5, 2]))),
    "'exponential' is no case of 'lognormal'": (rows("1"), rows("1", "lognormal")),
    "tails": (rows("1", "cox", cure="~ 1"), rows("x", "cox", cure="~ 1", tail="exponential")),
    "cure thresholds": (rows("1", cure="~ 1"), rows("x", cure="~ 1", cure_threshold=5)),
    "links": (rows("x", cure="~ x"), rows("x", cure="~ x + trt", link="probit")),
    "one model": (rows("x", "weibull"), rows("year", "weibull_aft")),
    "random Intercept by inst": (gaps("(1 | inst)"), gaps("trt + (1 | id)")),
    "random trt by inst": (gaps("(0 + trt | inst)"), gaps("trt + (1 | inst)")),
    "independent": (gaps("(1 + trt | inst)"), gaps("trt + enum + (1 + trt || inst)")),
    r"AR\(1\) term by id": (gaps("ar1(enum | id)"), gaps("trt + ar1(mixed | id)")),
    f"holds {SD} at 0.5": (gaps("1"), gaps("trt + (1 | id)", {SD: 0.5})),
    "model for x lacks z": (modelled("1", ["x ~ z"]), modelled("x + z", ["x ~ 1"])),
    "is multinomial, and the null's is poisson": (
        *(modelled("k", [Covariate("k ~ 1", family)]) for family in ("poisson", "multinomial")),
    ),
    r"observed\(x\) lacks z": (
        modelled("1", ["x ~ 1"], missingness=["observed(x) ~ z"]),
        modelled("x + z", ["x ~ 1"], missingness=["observed(x) ~ 1"]),
    ),
    "longitudinal lacks t": (marker(), marker("y ~ z1 + z2 + (1 | id)")),
    "association": (marker(SLOPE), marker("y ~ t + z1 + (1 + t | id)", association="trajectory")),
    "membership of class 1 lacks x": (
        lambda **how: classes(200, membership="~ x", formula="Surv(time, event) ~ x").fit(**how),
        lambda **how: classes(200, membership="~ trt").fit(**how),
    ),
}


@pytest.mark.parametrize("reason", NOT_NESTED)
def test_models_that_are_not_nested(reason):
    null, alternative = (quietly(build, maxiter=0) for build in NOT_NESTED[reason])
    with pytest.raises(ValueError, match=reason):
        likelihood_ratio_test(null, alternative)


def test_a_profile_limit_of_an_sd_is_where_p_is_5_percent():
    free = gaps("(1 | id)")()
    limit = free.profile_conf_int(SD).upper.iloc[0]
    assert likelihood_ratio_test(gaps("(1 | id)", {SD: limit})(), free).pvalue == pytest.approx(
        0.05, abs=1e-3
    )


def test_separation_is_tested_unless_it_leaves_a_tested_term_undefined():
    data = DATA.assign(safe=(DATA.event == 0) & (DATA.w == 1))
    none, group, more = (quietly(rows("x", data=data, cure=f"~ {z}")) for z in ("1", "safe", "safe + x"))
    assert not group.converged
    assert likelihood_ratio_test(none, group).df == likelihood_ratio_test(group, more).df == 1
    with pytest.raises(ValueError, match="1 of the 1 tested parameters have no effect"):
        likelihood_ratio_test(group, quietly(rows("x + safe", data=data, cure="~ safe")))


@pytest.mark.parametrize("baseline", ["cox", "weibull"])
def test_copies_within_a_cluster_add_no_evidence(baseline):
    def test(data, **options):
        fits = (
            mixture(f"Surv(time, event) ~ {z}", data, baseline=baseline).fit(**options)
            for z in ("trt", "trt + x")
        )
        return likelihood_ratio_test(*fits)

    once = test(DATA, cov_type="HC0")
    thrice = test(pd.concat([DATA] * 3).reset_index(), cov_type="cluster", cov_kwds={"groups": "index"})
    assert thrice.statistic == pytest.approx(3 * once.statistic) and thrice.pvalue == pytest.approx(
        once.pvalue
    )


def test_design_effects_are_ratios_of_the_two_covariances():
    def fit(right, data=DATA, **options):
        return mixture(f"Surv(time, event) ~ {right}", data, cure="~ 1", baseline="weibull").fit(**options)

    clustered = {"cov_type": "cluster", "cov_kwds": {"groups": "site"}}
    robust, plain_fit = fit("year + trt + w", **clustered), fit("year + trt + w")
    test = likelihood_ratio_test(fit("I(x + trt)", SHUFFLED, **clustered), robust)
    contrasts = np.array([[0, 0, 1, -1, 0, 0], [0, 0, 0, 0, 1, 0]])
    sandwich, model_based = (
        contrasts @ each.cov_params().to_numpy() @ contrasts.T for each in (robust, plain_fit)
    )
    effects = np.sort(np.linalg.eigvals(np.linalg.solve(model_based, sandwich)))[::-1]
    assert test.design_effects == pytest.approx(effects, rel=1e-5)
    shape, scale = effects.sum() ** 2 / (2 * effects @ effects), 2 * effects @ effects / effects.sum()
    assert test.pvalue == pytest.approx(stats.gamma.sf(test.statistic, shape, scale=scale), rel=1e-4)
    only_null = likelihood_ratio_test(fit("I(x + trt)", SHUFFLED, **clustered), plain_fit)
    assert only_null.pvalue == pytest.approx(test.pvalue)
    with pytest.raises(ValueError, match="different groups"):
        likelihood_ratio_test(quietly(fit, "1", cov_type="cluster", cov_kwds={"groups": "z"}), robust)


def test_a_robust_test_on_a_boundary_is_of_one_parameter():
    null, alternative = (
        mixture(f"Surv(gap, event) ~ {right}", GAPS, cure=False, baseline="weibull").fit(cov_type="HC0")
        for right in ("1", "trt + (1 | id)")
    )
    with pytest.raises(ValueError, match="only by itself"):
        likelihood_ratio_test(null, alternative)


def gompertz_gain(time, event):
    def best(cured):
        def loglike(theta):
            rate, shape, uncured = np.exp(theta[0]), theta[1], special.expit(theta[2]) if cured else 1
            waiting = uncured * np.exp(-rate * time * special.exprel(shape * time))
            return np.log(np.where(event, rate * np.exp(shape * time) * waiting, 1 - uncured + waiting)).sum()

        return -optimize.minimize(
            lambda x: -loglike(x), [-1, 0.1, 0], bounds=[(-5, 0), (0, 0.4), (-9, 9)], tol=1e-13
        ).fun

    return best(True) - best(False)


def test_a_gompertz_null_cures_nobody():
    colon = datasets.load_colon()
    test = cure_test(mixture("Surv(time, status) ~ 1", colon), "gompertz")
    assert test.statistic == pytest.approx(2 * gompertz_gain(colon.time / 365.25, colon.status), abs=1e-4)
    assert (test.df, test.n_boundary) == (2, 1)
    rising = simulate.mixture(
        200, cure={"Intercept": 4.0}, latency={}, shape=2.5, follow_up=1, accrual=1.5, seed=0
    )
    test = cure_test(mixture("Surv(time, event) ~ 1", rising), "gompertz")
    assert test.df == 1 and test.pvalue == pytest.approx(stats.chi2.sf(test.statistic, 1) / 2)


@pytest.mark.parametrize(
    "formula, options",
    [
        ("Surv(entry, time, event) ~ x + offset(w / 5)", {"weights": "w"}),
        ("Interval(lower, upper) ~ x", {}),
        ("Surv(time, event) ~ x + (1 | site)", {"background_hazard": "background"}),
    ],
)
@pytest.mark.parametrize("build", [mixture, promotion])
def test_cure_test_keeps_the_data_form_and_the_terms(build, formula, options):
    null, cured = (
        quietly(mixture(formula, DATA, cure=cure, baseline="weibull", **options).fit)
        for cure in (False, "~ 1")
    )
    test = cure_test(build(formula, DATA, baseline=Piecewise(2), **options), "weibull")
    assert test.statistic == pytest.approx(2 * (cured.llf - null.llf))


def test_cure_test_reads_each_class_of_model():
    def statistic(model):
        return pytest.approx(cure_test(model, "weibull").statistic)

    both = mixture("Surv(time, event) ~ trt + x", DATA)
    assert (
        statistic(promotion("Surv(time, event) ~ trt", DATA, latency="~ x", baseline="weibull"))
        == statistic(both).expected
    )
    model = joint()
    assert statistic(model) == statistic(mixture("Surv(time, event) ~ z1 + z2", model._table.frame)).expected
    held = both.fit(fixed={"latency_x": 1.0})
    assert statistic(held) == statistic(mixture("Surv(time, event) ~ trt + offset(x)", DATA)).expected
    with pytest.raises(ValueError, match="time-varying"):
        cure_test(joint(formula="Surv(time, event) ~ z1:t"), "weibull")
    with pytest.raises(ValueError, match="offset is on the log hazard scale"):
        cure_test(promotion("Surv(time, event) ~ offset(x)", DATA), "lognormal")


def test_cure_test_respects_clusters():
    once = cure_test(mixture("Surv(time, event) ~ x", DATA).fit(cov_type="HC0"), "lognormal")
    copies = mixture("Surv(time, event) ~ x", pd.concat([DATA] * 3).reset_index())
    thrice = cure_test(copies.fit(cov_type="cluster", cov_kwds={"groups": "index"}), "lognormal")
    assert thrice.statistic == pytest.approx(3 * once.statistic)
    assert np.log(thrice.pvalue) == pytest.approx(np.log(once.pvalue))


@pytest.mark.parametrize(
    ("build", "own", "fixed", "tested", "same_as"),
    [
        (promotion, "weibull", {"incidence_x": 0.5}, "weibull", ("offset(x / 2)", "weibull")),
        (promotion, "weibull", {"incidence_x": 0}, "lognormal", ("1", "lognormal")),
        (mixture, "cox", {"latency_x": 0}, "lognormal", ("1", "lognormal")),
        (mixture, "weibull", {"baseline_log_shape": 0}, "weibull_aft", ("x", "exponential")),
    ],
)
def test_cure_test_keeps_fixed_values_that_mean_the_same(build, own, fixed, tested, same_as):
    held = quietly(build("Surv(time, event) ~ x", DATA, baseline=own).fit, fixed=fixed)
    null, cured = (quietly(rows(*same_as, cure=cure)) for cure in (False, "~ 1"))
    assert cure_test(held, tested).statistic == pytest.approx(2 * (cured.llf - null.llf))


@pytest.mark.parametrize(("term", "groups"), [("C(z)", "z"), ("I(site == 3)", "site")])
def test_no_robust_test_of_what_rests_on_single_clusters(term, groups):
    alternative = quietly(rows(f"x + {term}"), cov_type="cluster", cov_kwds={"groups": groups})
    with pytest.raises(ValueError, match="rests on one or two clusters"):
        likelihood_ratio_test(rows("x")(), alternative)
