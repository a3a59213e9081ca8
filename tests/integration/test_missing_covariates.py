"""Missing covariates against direct integration."""

import numpy as np
import oracle
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import special, stats
from statsmodels.miscmodels.ordinal_model import OrderedModel
from variants import SURV, fitted, gappy, mixture, plain, promotion, quietly

import sm_cure
from sm_cure import BoundaryWarning, Covariate, DroppedRowsWarning, GeneralLocation, simulate

NODES, WEIGHTS = oracle.normal_grid(401)
CHAIN = ["x ~ 1", "trt ~ x"]


def test_a_nonignorable_chain_with_a_random_effect():
    data = gappy(60, clusters=5)
    missingness = ["observed(x) ~ x * np.log(time)", "observed(trt) ~ trt + observed(x)"]
    formula = "Surv(time, event) ~ x:trt + I(x**2) + (1 | cluster)"
    model = mixture(
        formula, data, cure="~ trt", baseline="weibull", covariates=CHAIN, missingness=missingness
    )
    p = pd.Series(np.random.default_rng(0).uniform(-0.4, 0.4, model.nparams), model.exog_names)
    b, mass = oracle.normal_grid(41, 6)
    expected = dict.fromkeys(sorted(data.cluster), 1.0)
    for row in data.itertuples():
        seen_x, seen_trt, log_time = row.x == row.x, row.trt == row.trt, np.log(row.time)
        x, trt = (
            np.array([row.x] if seen_x else NODES)[:, None, None],
            np.array([row.trt] if seen_trt else [0, 1])[:, None],
        )
        eta = p["latency_Intercept"] + p["latency_x:trt"] * x * trt + p["latency_I(x ** 2)"] * x**2
        eta = eta + p["random_latency_cluster_Intercept_sd"] * b
        value = oracle.weibull_mixture(
            row.time,
            row.event,
            oracle.linear(p, "incidence", {"trt": trt}),
            eta,
            np.exp(p["baseline_log_shape"]),
        )
        value = (
            value
            * stats.norm.pdf(x, p["covariate_x_Intercept"], np.exp(p["covariate_x_log_sd"]))
            * (1 if seen_x else 0.04)
        )
        columns = {
            "x": x,
            "trt": trt,
            "np.log(time)": log_time,
            "x:np.log(time)": x * log_time,
            "observed(x)": seen_x,
        }
        for block, outcome in {
            "covariate_trt": trt,
            "missingness_x": seen_x,
            "missingness_trt": seen_trt,
        }.items():
            value = value * special.expit((2 * outcome - 1) * oracle.linear(p, block, columns))
        expected[row.cluster] = expected[row.cluster] * value.sum(axis=(0, 1))
    assert np.allclose(model.loglikeobs(p), np.log(np.array(list(expected.values())) @ mass), atol=2e-4)


@pytest.mark.parametrize("family", ["lognormal", "poisson", "multinomial", "cumulative_logit"])
def test_each_family(family):
    data, rng = plain(80), np.random.default_rng(0)
    data["v"] = pd.Series(rng.integers(1, 4, 80)).mask(rng.random(80) < 0.3)
    model = mixture(
        "Surv(time, event) ~ np.log1p(v)",
        data,
        cure="~ 1",
        baseline="weibull",
        covariates=[Covariate("v ~ x", family)],
    )
    p = pd.Series(rng.uniform(-0.5, 0.5, model.nparams), model.exog_names)
    own, x = p[p.index.str.startswith("covariate")].to_numpy(), data.x.to_numpy()[:, None]

    def density(v):
        if family == "lognormal":
            return stats.lognorm.pdf(v, np.exp(own[2]), scale=np.exp(own[0] + own[1] * x))
        if family == "poisson":
            return stats.poisson.pmf(v, np.exp(own[0] + own[1] * x))
        if family == "multinomial":
            chances = special.softmax(np.hstack([0 * x, own[0] + own[1] * x, own[2] + own[3] * x]), axis=1)
        else:
            chances = np.diff(
                special.expit([own[1], own[1] + np.exp(own[2])] - own[0] * x), prepend=0, append=1
            )
        return np.take_along_axis(chances, np.broadcast_to(v - 1, (80, np.shape(v)[-1])).astype(int), 1)

    def joint(v):
        eta = p.iloc[1] + p.iloc[2] * np.log1p(v)
        return density(v) * oracle.weibull_mixture(
            data[["time"]].to_numpy(), data[["event"]].to_numpy(), p.iloc[0], eta, np.exp(p.iloc[3])
        )

    grid = {"lognormal": np.exp(1.5 * NODES), "poisson": np.arange(60)}.get(family, np.arange(1, 4))
    summed = joint(grid) @ (grid * 0.06 if family == "lognormal" else np.ones(len(grid)))
    assert np.allclose(
        model.loglikeobs(p),
        np.log(np.where(data.v.isna(), summed, joint(data[["v"]].fillna(1).to_numpy())[:, 0])),
        atol=2e-4,
    )


@pytest.mark.parametrize("build", [mixture, promotion])
def test_with_nothing_missing_every_part_is_its_own_fit(build):
    data = plain().assign(grade=lambda d: pd.cut(d.x + d.w, 4, labels=list("abcd")))
    fit = build(SURV, data, covariates=[*CHAIN, "grade ~ x"]).fit()
    outcome, logit = build(SURV, data).fit(), sm.Logit(data.trt, sm.add_constant(data.x)).fit(disp=0)
    ordinal = OrderedModel(data.grade, data[["x"]], distr="logit").fit(method="newton", disp=0)
    assert np.allclose(fit.params[outcome.params.index], outcome.params) and np.allclose(
        fit.bse[outcome.params.index], outcome.bse
    )
    assert np.allclose(fit.params.filter(like="covariate_grade"), ordinal.params, atol=1e-4)
    assert fit.llf == pytest.approx(
        outcome.llf
        + logit.llf
        + ordinal.llf
        + stats.norm.logpdf(data.x, data.x.mean(), data.x.std(ddof=0)).sum()
    )


def test_stateful_transforms_are_fixed_on_the_observed_values():
    data = gappy().assign(z=lambda d: np.arange(len(d)) / 50)
    options = {"covariates": CHAIN, "cure": "~ trt", "baseline": "weibull"}
    stateful = mixture("Surv(time, event) ~ center(x) + center(z) + C(trt)", data, **options).fit()
    explicit = mixture(
        f"Surv(time, event) ~ trt + I(x - {data.x.mean()}) + I(z - {data.z.mean()})", data, **options
    ).fit()
    assert np.allclose(stateful.params, explicit.params, atol=1e-6)
    # A linear spline without knots is a straight line, also past the observed range.
    spline = mixture("Surv(time, event) ~ bs(x, df=1, degree=1) + z + trt", data, **options).fit()
    assert spline.llf == pytest.approx(explicit.llf, abs=1e-5)
    assert mixture("Surv(time, event) ~ bs(x, df=4) + z + trt", data, **options).fit().llf > explicit.llf


@pytest.mark.parametrize("options", [{}, {"covariance": "common"}, {"means": "~ C(trt) + C(side)"}], ids=str)
def test_general_location_cells_are_the_sample_moments(options):
    data = plain(300).assign(side=lambda d: np.where(d.site < 5, "left", "right"), y=lambda d: d.x + d.entry)
    model = GeneralLocation(["trt", "side"], ["x", "y"], **options)
    cells = mixture(SURV, data, covariates=model).fit().cells.estimate
    regression = "~ C(trt) + C(side)" if "means" in options else "~ C(trt) * C(side)"
    means = pd.DataFrame(
        {name: sm.OLS.from_formula(name + regression, data).fit().fittedvalues for name in "xy"}
    )
    rows = (data.trt == 1) & (data.side == "left")
    covariance = (data[["x", "y"]] - means)[rows | bool(options)].cov(ddof=0).to_numpy()
    assert np.allclose(
        cells.filter(like="trt=1&side=left"),
        [rows.mean(), *means[rows].iloc[0], *covariance[np.triu_indices(2)]],
    )


def test_thin_cells_and_structural_zeros():
    data = gappy().assign(side=lambda d: np.where((d.trt == 1) & (d.index % 2 == 0), "left", "right"))
    with pytest.raises(ValueError, match=r"trt=0&side=left \(0 rows\).*common.*means.*structural_zeros"):
        mixture(SURV, data, covariates=GeneralLocation(["trt", "side"], ["x"]))
    data.loc[data.trt.isna() & (data.index % 2 == 0), "side"] = "left"
    fit = mixture(
        SURV,
        data,
        covariates=GeneralLocation(["trt", "side"], ["x"], structural_zeros=[{"trt": 0, "side": "left"}]),
    ).fit()
    assert len(fit.cells.filter(like="probability", axis=0)) == 3
    assert (fit.impute(1, seed=0)[0].query("side == 'left'").trt == 1).all()


def lacking(names):
    """Five rows lack all of some correlated columns."""
    rng, data = np.random.default_rng(0), plain(100)
    data[names] = rng.normal(size=(100, len(names))) + rng.normal(size=(100, 1))
    data.loc[:4, names] = np.nan
    return data


def normal_loglike(seen):
    return stats.multivariate_normal(seen.mean(), seen.cov(ddof=0)).logpdf(seen).sum()


@pytest.mark.parametrize("names", [list("abcd"), list("abcdefg")], ids=len)
def test_a_sparse_rule_against_one_dimension(names):
    """Only the first column acts on the outcome, so the others integrate to 1."""
    data = lacking(names)
    fit = mixture(SURV + " + a", data, covariates=GeneralLocation(continuous=names)).fit()
    single, seen = mixture(SURV + " + a", data, covariates=["a ~ 1"]).fit(), data[names].dropna()
    assert fit.llf == pytest.approx(single.llf + normal_loglike(seen) - normal_loglike(seen[["a"]]), abs=2e-3)
    assert 0 < fit.integration_error < 2e-3
    assert fit.params["latency_a"] == pytest.approx(single.params["latency_a"], abs=1e-3)


def test_many_continuous_gaps_use_seeded_quasi_random_nodes():
    """With the eight in no outcome term, a row that lacks them all contributes nothing."""
    names = list("abcdefgh")
    data = lacking(names)
    fit = mixture(SURV, data, cure=False, covariates=GeneralLocation(continuous=names)).fit()
    normal = normal_loglike(data[names].dropna())
    assert fit.llf == pytest.approx(mixture(SURV, data, cure=False).fit().llf + normal, abs=1e-3)
    model = mixture(SURV + " + a", data, cure=False, covariates=GeneralLocation(continuous=names))
    first, again, other = model.fit(), model.fit(), model.fit(seed=1)
    assert (
        first.llf == again.llf != other.llf
        and abs(first.llf - other.llf) < 0.05
        and first.integration_error > 0
    )


def test_a_new_row_with_a_gap_averages_over_the_covariate_model():
    fit = fitted("gaps cox")
    p, new = fit.params, pd.DataFrame({"trt": [1, 1], "x": [np.nan, 0.3]})
    x = p["covariate_x_Intercept"] + np.exp(p["covariate_x_log_sd"]) * NODES
    weights = WEIGHTS * special.expit(oracle.linear(p, "covariate_trt", {"x": x}))
    curves = fit.predict(pd.DataFrame({"trt": 1, "x": x}), "survival", [1, 2])
    assert np.allclose(
        fit.predict(new, "survival", [1, 2]),
        [weights @ curves / weights.sum(), fit.predict(new[1:], "survival", [1, 2]).iloc[0]],
    )


def test_imputations_follow_the_conditional_distribution():
    data = gappy()
    fit = mixture(SURV, data, baseline="weibull", covariates=CHAIN).fit()
    tables, p = fit.impute(60, seed=0), fit.params
    pd.testing.assert_frame_equal(tables[0].mask(data.isna()), data)
    pd.testing.assert_frame_equal(tables[0], fit.impute(1, seed=0)[0])
    rows = data[data.x.isna() & data.trt.notna()]
    columns = {
        "x": p["covariate_x_Intercept"] + np.exp(p["covariate_x_log_sd"]) * NODES[:, None],
        "trt": rows.trt.to_numpy(),
    }
    xi, eta = (oracle.linear(p, block, columns) for block in ("incidence", "latency"))
    weights = oracle.weibull_mixture(
        rows.time.to_numpy(), rows.event.to_numpy(), xi, eta, np.exp(p["baseline_log_shape"])
    )
    weights = (
        weights
        * WEIGHTS[:, None]
        * special.expit((2 * columns["trt"] - 1) * oracle.linear(p, "covariate_trt", columns))
    )
    drawn = np.array([table.x[rows.index] for table in tables])
    ranks = [
        np.interp(drawn[:, k], columns["x"][:, 0] + 0.02, np.cumsum(w / w.sum()))
        for k, w in enumerate(weights.T)
    ]
    assert stats.kstest(np.ravel(ranks), "uniform").pvalue > 0.001


def test_proper_imputations_recover_the_observed_information():
    data = simulate.general_location(300, missing=0.4, seed=0)
    fit = mixture("Surv(time, event) ~ z + x", data, covariates=GeneralLocation(["z"], ["x"])).fit()
    means = [table.x.mean() for table in fit.impute(30, seed=0, draw_params=True)]
    fits = [
        mixture("Surv(time, event) ~ z + x", table).fit()
        for table in fit.impute(30, seed=1, draw_params=True)
    ]
    rubin = np.mean([each.bse**2 for each in fits], axis=0) + np.var(
        [each.params for each in fits], axis=0, ddof=1
    )
    assert np.allclose(np.sqrt(rubin), fit.bse.iloc[:5], rtol=0.2) and np.std(means) > 0


@pytest.mark.parametrize("baseline", ["cox", "exponential"])
def test_monte_carlo_em_and_the_imputation_variance(baseline):
    model = promotion(SURV + " + (1 | cluster)", gappy(), baseline=baseline, covariates=CHAIN)
    exact, sampled = (
        model.fit(),
        model.fit(method="mcem", seed=1, samples=25, burn_in=5, cov_type="imputation"),
    )
    assert sampled.converged and 0 < (abs(sampled.params - exact.params) / exact.bse).max() < 0.3
    assert (abs(sampled.params - exact.params) < 4 * sampled.monte_carlo_error + 0.01 * exact.bse).all()
    slopes = ["incidence_trt", "incidence_x"]
    assert np.allclose(sampled.bse[slopes], exact.bse[slopes], rtol=0.2)


def test_an_unidentified_missingness_model_is_named():
    data = plain().assign(v=lambda d: (d.site % 2).mask(d.w == 1))
    with pytest.warns(BoundaryWarning, match="missingness model is not identified.*missingness_v_v"):
        mixture(SURV, data, covariates=["v ~ 1"], missingness=["observed(v) ~ v"]).fit()


def test_the_higher_of_two_maxima_is_found_and_the_other_reported():
    cure = {"Intercept": -0.3, "trt": -0.3, "age": 0.1, "depth": 0.5, "area": 0.5, "spread": 1.0}
    model = promotion(
        "Surv(time, event) ~ trt + age + depth + area + spread + (1 | cohort)",
        simulate.cohorts(700, n_cohorts=57, cure=cure, cohort_variance=0.25, seed=0),
        baseline=sm_cure.Piecewise(5),
        covariates=["depth ~ age", "area ~ age + depth", "spread ~ age + depth + area"],
        missingness=[f"observed({name}) ~ {name} * np.log(time)" for name in ("depth", "area", "spread")],
    )
    with pytest.warns(BoundaryWarning, match="second maximum"):
        best = model.fit()
    start = best.params.copy()
    start[["missingness_area_area", "missingness_area_area:np.log(time)"]] *= -1
    other = model.fit(start_params=start)
    assert other.converged and other.llf < best.llf - 0.1
    assert best.mle_retvals["other_maxima"][0][0] == pytest.approx(other.llf - best.llf, abs=1e-3)


def test_gaps_without_a_model_are_dropped_and_counted():
    data = gappy()
    with pytest.warns(DroppedRowsWarning, match=f"{data.trt.isna().sum()} of 150 rows.*trt"):
        fit = mixture(SURV, data, covariates=["x ~ trt"]).fit()
    assert (
        fit.nobs == data.trt.notna().sum()
        and fit.missing_patterns.rows["x"] == (data.x.isna() & data.trt.notna()).sum()
    )


def test_sensitivity_fits_the_grid_and_the_complete_cases():
    data, mechanisms = gappy(), {"MAR": None, "NI": ["observed(x) ~ x"]}
    chains = {"CD1": ["x ~ 1", "trt ~ 1"], "CD2": CHAIN}
    grid = quietly(
        sm_cure.sensitivity, sm_cure.CureMixture, SURV, data, covariates=chains, missingness=mechanisms
    )
    assert list(grid.table.index) == ["complete cases", "CD1-MAR", "CD1-NI", "CD2-MAR", "CD2-NI"]
    assert np.allclose(grid.estimates.estimate["CD2-MAR"], fitted("gaps cox").params.iloc[:5])
    assert np.allclose(
        grid.estimates.estimate["complete cases"], quietly(mixture(SURV, data.dropna()).fit).params
    )
