"""Identities that tie one public output to another."""

import numpy as np
import pandas as pd
import pytest
from net.curve import QUANTITIES
from net.predictions import LEVELS, chosen_rows, histories, landmarks
from net.tables import drawn
from quick_net import case
from scipy import stats
from variants import ENTRY, FEW_CLUSTERS, PLAIN, SURV, VARIANTS, Mixture, fitted, quietly

import sm_cure
from sm_cure import plots

pytestmark = pytest.mark.filterwarnings("ignore::sm_cure.FollowUpWarning")


def patients(name):
    design = case(name).twins.design
    new = design.data.iloc[chosen_rows(design)]
    return new, histories(design, new), landmarks(design)[1]


@pytest.mark.parametrize("name", VARIANTS)
@pytest.mark.slow
def test_survival_given_0_is_survival_and_ends_at_the_cure_rate(name):
    fit, (new, options, times) = fitted(name), patients(name)
    plain = fit.predict(new, "survival", [times[1], np.inf], **options)
    given = fit.get_prediction(new, "survival", [times[1], np.inf], given=0, **options)
    cure = fit.get_prediction(new, "cure", **options)
    assert np.allclose(given.predicted, plain, rtol=1e-7)
    assert np.allclose(cure.predicted, plain[np.inf], rtol=1e-7)
    assert np.allclose(cure.se, given.se[np.inf], rtol=1e-5)


FRAILTY = SURV + " + (1 + x || cluster)"
PROPORTIONAL = {
    "entry and weights": Mixture(ENTRY, PLAIN, cure=False, baseline="gompertz", weights="w"),
    "weibull slopes": Mixture(FRAILTY, FEW_CLUSTERS, cure=False, baseline="weibull"),
    "reml slopes": Mixture(FRAILTY, FEW_CLUSTERS, {"method": "reml"}, cure=False),
}


@pytest.mark.parametrize(
    "name", ["no cure cox", "nested", "few large clusters", "joint slopes", "joint no cure", *PROPORTIONAL]
)
def test_martingale_residuals_sum_to_0(name):
    """That is the score equation of the baseline's level."""
    variant = (VARIANTS | PROPORTIONAL)[name]
    fit = fitted(name) if name in VARIANTS else variant.fit()
    residuals = fit.residuals(effects="cluster") if name.startswith("joint") else fit.residuals()
    assert np.average(residuals, weights=variant.data.get(variant.options.get("weights"))) == pytest.approx(
        0, abs=1e-5
    )


@pytest.mark.parametrize(
    ("name", "parameter"),
    [
        ("mixture tail", "incidence_trt"),
        ("mixture entry", "baseline_log_shape"),
        ("promotion cox", "incidence_Intercept"),
        ("few large clusters", "random_latency_cluster_Intercept_sd"),
        ("tied gaps", "latency_x"),
        ("joint", "association_Intercept"),
    ],
)
@pytest.mark.slow
def test_a_profile_limit_is_where_the_ratio_test_has_p_of_5_percent(name, parameter):
    fit = fitted(name)
    for limit in fit.profile_conf_int(parameter).loc[parameter]:
        null = VARIANTS[name].but(fitting={"fixed": {parameter: limit}}).fit()
        test, table = sm_cure.likelihood_ratio_test(null, fit), sm_cure.compare_models(null, fit)
        assert test.pvalue == pytest.approx(0.05, rel=2e-3)
        assert table["aic"].iloc[0] - table["aic"].iloc[1] == pytest.approx(test.statistic - 2)


@pytest.mark.parametrize("which", ["quantile", "time_to_cure"])
@pytest.mark.parametrize("name", ["mixture entry", "classes", "frailty in both", "mixture cox"])
def test_the_limits_of_a_time_are_where_the_band_crosses_its_level(name, which):
    fit, (new, _, _) = fitted(name), patients(name)
    options = {"effects": "cluster"} if "frailty" in name else {}
    limits = fit.get_prediction(new[:1], which, q=LEVELS[which], **options).summary_frame().iloc[0]
    level = LEVELS[which] if which == "time_to_cure" else 1 - LEVELS[which]
    sides = ["upper", "lower"] if which == "time_to_cure" else ["lower", "upper"]
    for end, side in zip(["lower", "upper"], sides):
        around = limits[end] * np.array([0.999, 1.001])
        band = fit.get_prediction(new[:1], QUANTITIES[which].crosses, around, **options).summary_frame()[side]
        assert band.min() < level < band.max()


@pytest.mark.parametrize(
    "name", ["mixture piecewise", "loglogistic", "general location", "few large clusters"]
)
def test_a_plotted_curve_and_band_are_those_of_standardize(name):
    fit, design = fitted(name), case(name).twins.design
    (curve,), _ = drawn(plots.survival, fit, kaplan_meier=False)
    options = {} if design.entry is None else {"given": design.entry.min()}
    table = fit.standardize(None, "survival", curve.index, **options).summary_frame()
    assert np.allclose(curve, table[curve.columns], rtol=1e-7)


def test_labelled_inputs_are_matched_by_label():
    fit, new = fitted("mixture background"), PLAIN.iloc[[5, 1, 9, 2]]
    by_row = {"given": new["entry"], "background_hazard": new["background"]}
    answers = []
    for arrange in (lambda series: series.to_numpy(), lambda series: series.sort_index()):
        options = {name: arrange(series) for name, series in by_row.items()}
        answers.append(
            [
                *fit.predict(new, "all_cause_survival", [2], **options)[2],
                *fit.standardize(new, weights=arrange(new["w"] + new["entry"])).predicted,
            ]
        )
    assert answers[0] == pytest.approx(answers[1], rel=1e-12)


def test_the_hazard_far_in_the_tail():
    """Survival has underflowed there, and the hazard has not."""
    fit, times = Mixture(SURV, PLAIN, cure=False, baseline="weibull").fit(), np.array([1e3, 1e8, 1e15])
    shape, rate = np.exp(fit.params[["baseline_log_shape", "latency_Intercept"]])
    new = pd.DataFrame({"trt": [0], "x": [0.0]})
    assert np.allclose(
        fit.predict(new, "hazard", times), rate * shape * times ** (shape - 1), rtol=1e-6, atol=0
    )
    assert np.allclose(fit.predict(new, "cumulative_hazard", times), rate * times**shape, rtol=1e-6)


@pytest.mark.parametrize("name", ["mixture cox", "tied clustered", "joint"])
def test_wald_tests_are_those_of_the_covariance(name):
    fit = fitted(name)
    rows = np.random.default_rng(0).normal(size=(2, len(fit.params)))
    value, covariance = rows @ fit.params, rows @ fit.cov_params().to_numpy() @ rows.T
    statistic = value @ np.linalg.solve(covariance, value)
    assert np.allclose(fit.t_test(rows).pvalue, 2 * stats.norm.sf(abs(value) / np.sqrt(np.diag(covariance))))
    assert fit.wald_test(rows).pvalue == pytest.approx(stats.chi2.sf(statistic, 2))
    assert fit.f_test(rows).fvalue == pytest.approx(statistic / 2)


@pytest.mark.parametrize("name", ["tied gaps"])
def test_imputations_average_to_the_twins_posterior_means(name):
    fit, twin, count = fitted(name), case(name).twins.first, 40
    tables = quietly(fit.impute, count, seed=0)
    for column in ("x", "trt"):
        gaps = twin.design.data[column].isna().to_numpy()
        assert fit.missing_patterns.filter(like=column, axis=0)["rows"].sum() == gaps.sum()
        values = np.array([table[column].to_numpy(float)[gaps] for table in tables])
        with np.errstate(all="ignore"):
            means = twin.posterior_mean_of(column).by_set[0, gaps]
        squares = np.sum((values.mean(axis=0) - means) ** 2 / (values.var(axis=0, ddof=1) / count))
        assert stats.chi2.sf(squares, gaps.sum()) > 1e-3


def test_posterior_summaries_are_those_of_the_draws():
    fit, twins = fitted("bayes classes"), case("bayes classes").twins
    table = fit.summary_frame()
    assert np.allclose(table[["mean", "median", "sd"]], fit.draws.agg(["mean", "median", "std"]).T)
    inside = ((fit.draws >= table["HPD lower"]) & (fit.draws <= table["HPD upper"])).mean()
    assert (inside >= 0.95).all() and (inside < 0.97).all()
    # DIC's plug-in is the mean of each hazard and theta itself, not of its log. The package takes
    # hazards at the covariates' means and the twin at 0, which moves p_dic a little.
    centre = np.log(np.exp(fit.draws).mean()).where(fit.params.index.str.contains("_log_"), fit.params)
    with np.errstate(all="ignore"):
        each, at_centre = (twin.log_likelihoods() for twin in (twins.first, twins.twin(centre.to_frame().T)))
    assert np.allclose(fit.to_arviz().log_likelihood["outcome"].to_numpy().reshape(each.shape), each)
    assert fit.p_dic == pytest.approx(2 * (at_centre.sum() - each.sum(axis=1).mean()), rel=0.01)
