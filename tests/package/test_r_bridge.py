"""sm_cure.r. Refusals and messages need no R; a refit is skipped unless its package is installed."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from variants import PARAMETRIC, SURV, fitted, mixture, plain, promotion, quietly

from sm_cure import ConvergenceWarning, CureJoint, simulate
from sm_cure.r import _session, compare


def needs(package):
    try:
        _session.version(package)
    except ImportError as reason:
        pytest.skip(str(reason))


def rows():
    """Units far from 1, so that a slip in undoing the standardisation shows."""
    data = plain(300)
    times = {name: data[name] * 365 for name in ("time", "entry", "lower", "upper")}
    return data.assign(**times, x=data.x * 7 + 40, background=data.background / 365)


def assert_same(table, results, tolerance, no_error=()):
    assert list(table.index) == [*results.params.index, "llf"]
    np.testing.assert_allclose(table.estimate, [*results.params, results.llf], rtol=1e-6)
    assert (abs(table.r_estimate.drop("llf") - results.params) < tolerance * results.bse).all()
    assert abs(table.r_estimate["llf"] - results.llf) < tolerance
    with_error = results.params.index.drop(list(no_error))
    np.testing.assert_allclose(table.r_std_err[with_error], results.bse[with_error], rtol=tolerance)
    assert table.r_std_err[list(no_error)].isna().all()
    pd.testing.assert_series_equal(table.difference, table.estimate - table.r_estimate, check_names=False)


@pytest.mark.slow
def test_import_needs_no_r_and_the_error_says_what_to_install():
    code = """
import sys
sys.modules["rpy2"] = None
import sm_cure, sm_cure.r
results = sm_cure.CureMixture.from_formula("Surv(time, status) ~ rx", sm_cure.datasets.load_colon()).fit()
try:
    sm_cure.r.compare(results, "smcure")
except ImportError as error:
    print(error)
"""
    said = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert "sm_cure[r]" in said and "rpy2 3.6 cannot load R 4.2, while 3.5.17 can" in said


@pytest.mark.slow
def test_a_missing_package_and_an_r_error_are_named():
    needs("survival")
    with pytest.raises(ImportError, match=r'install.packages\("notapackage"\)'):
        _session.run("1", ["notapackage"])
    with pytest.raises(ValueError, match="R stopped: on purpose"):
        _session.run('stop("on purpose")')


@pytest.mark.parametrize(
    ("variant", "package", "named"),
    [
        ("mixture cox", "smcuer", "Did you mean 'smcure'"),
        ("mixture cox", "flexsurvcure", "baseline='cox'"),
        ("mixture cox", "survival", "a mixture cure model"),
        ("mixture cox", "frailtypack", "a mixture cure model"),
        ("mixture tail", "smcure", "tail='exponential'"),
        ("mixture piecewise", "flexsurvcure", "an offset"),
        ("mixture entry", "survival", "a cure model"),
        ("no cure cox", "smcure", "cure=False"),
        ("no cure cox", "coxme", "without random terms"),
        ("promotion cox", "survival", "transform"),
        ("promotion no intercept", "survival", "without an intercept"),
        ("classes", "flexsurvcure", "latent classes"),
        ("frailty cox", "smcure", "normal random terms"),
        ("nested", "frailtypack", "baseline='cox'"),
        ("gaps cox", "smcure", "covariates="),
        ("joint", "survival", "a joint model"),
    ],
)
def test_refusals_name_the_obstacle(variant, package, named):
    with pytest.raises(ValueError, match=named):
        compare(fitted(variant), package)


@pytest.mark.parametrize("link", ["probit", "cloglog"])
def test_smcure_is_refused_where_it_is_wrong(link):
    with pytest.raises(ValueError, match=f"link='{link}'.*E-step"):
        compare(mixture(SURV, plain(), link=link).fit(), "smcure")


def test_only_free_fits_are_compared():
    model = mixture(SURV, plain())
    with pytest.raises(ValueError, match="results of fit"):
        compare(model, "smcure")
    with pytest.raises(ValueError, match="latency_x fixed"):
        compare(model.fit(fixed={"latency_x": 0}), "smcure")


def test_smcure():
    needs("smcure")
    results = mixture(SURV, rows(), cure="~ x").fit()
    table = compare(results, "smcure")
    np.testing.assert_allclose(table.r_estimate, results.params, atol=1e-5)
    assert table.r_std_err.isna().all() and table.attrs["version"]


@pytest.mark.parametrize(
    ("build", "formula", "options"),
    [
        *((mixture, SURV, {"baseline": baseline}) for baseline in PARAMETRIC),
        (
            mixture,
            "Surv(entry, time, event) ~ x",
            {"baseline": "weibull", "link": "probit", "latency": "~ 1"},
        ),
        (mixture, "Interval(lower, upper) ~ x", {"baseline": "weibull", "link": "cloglog", "cure": "~ 1"}),
        (promotion, SURV, {"baseline": "weibull", "weights": "w", "latency": "~ x"}),
        (promotion, SURV, {"baseline": "gamma", "background_hazard": "background"}),
    ],
)
def test_flexsurvcure(build, formula, options):
    needs("flexsurvcure")
    results = build(formula, rows(), **options).fit()
    assert_same(compare(results, "flexsurvcure"), results, 1e-3)


def test_model_based_errors_are_not_set_beside_robust_ones():
    needs("flexsurvcure")
    table = compare(mixture(SURV, rows(), baseline="exponential").fit(cov_type="HC0"), "flexsurvcure")
    assert table.r_std_err.isna().all() and "HC0" in table.attrs["remarks"][0]


CLUSTERED = {"cov_type": "cluster", "cov_kwds": {"groups": "site", "use_correction": True}}


@pytest.mark.parametrize(
    "baseline", ["cox", "exponential", "weibull", "weibull_aft", "lognormal", "loglogistic"]
)
@pytest.mark.parametrize(
    ("weights", "covariance"), [("w", {}), (None, {"cov_type": "HC0"}), (None, CLUSTERED)]
)
def test_survival(baseline, weights, covariance):
    needs("survival")
    formula = SURV + " + offset(w / 5)" * (baseline != "weibull")
    results = mixture(formula, rows(), cure=False, baseline=baseline, weights=weights).fit(**covariance)
    assert_same(compare(results, "survival"), results, 1e-6)


@pytest.mark.parametrize("baseline", ["cox", "weibull"])
def test_weighted_sandwiches_are_refused_where_r_differs_from_repeated_rows(baseline):
    data, options = rows(), {"cure": False, "baseline": baseline}
    model = mixture(SURV, data, weights="w", **options)
    for covariance in [{"cov_type": "HC0"}, CLUSTERED][: 1 if baseline == "cox" else 2]:
        with pytest.raises(ValueError, match="frequency weights"):
            compare(model.fit(**covariance), "survival")
    needs("survival")
    repeated = mixture(SURV, data.loc[data.index.repeat(data.w)], **options).fit(**CLUSTERED)
    weighted = model.fit(**CLUSTERED)
    assert_same(compare(repeated, "survival"), weighted, 1e-6)
    if baseline == "cox":
        assert_same(compare(weighted, "survival"), weighted, 1e-6)


def test_survreg_with_intervals():
    needs("survival")
    results = mixture("Interval(lower, upper) ~ x", rows(), cure=False, baseline="lognormal").fit()
    assert_same(compare(results, "survival"), results, 1e-6)


@pytest.mark.parametrize("offset", ["", " + offset(w / 5)"])
@pytest.mark.parametrize(("weights", "covariance"), [(None, {}), ("w", {}), (None, CLUSTERED)])
def test_promotion_time_is_coxph(offset, weights, covariance):
    needs("survival")
    results = promotion(SURV + offset, rows(), weights=weights).fit(**covariance)
    assert_same(compare(results, "survival"), results, 1e-6, ["incidence_Intercept"] * bool(covariance))


def test_any_column_name_or_level_is_plain_data():
    needs("survival")
    data, odd = rows(), 'a"); stop("x'
    data["âge €"], data[odd] = data.x, np.where(data.trt, "`); q() #", "Ñ\\")
    results = mixture(f"Surv(time, event) ~ Q({odd!r}) + Q('âge €')", data, cure=False).fit()
    table = compare(results, "survival")
    assert_same(table, results, 1e-6)
    assert "stop(" in table.index[0] and "âge €" in table.index[1]


def test_a_fit_without_a_maximum_is_flagged_on_both_sides():
    needs("survival")
    data = rows().assign(never=lambda d: (d.event == 0) & (d.index % 2 == 0))
    results = quietly(mixture(SURV + " + never", data, cure=False).fit)
    with pytest.warns(ConvergenceWarning) as caught:
        compare(results, "survival")
    said = " ".join(str(warning.message) for warning in caught)
    assert "R's coxph" in said and "sm_cure's fit" in said


def gaps(**options):
    design = {"cure": {"Intercept": 1.5}, "cure_variance": 0, "ar1_variance": 0, "frailty_variance": 0.5}
    return simulate.recurrent(**design, **options, seed=0)


@pytest.mark.parametrize(
    "random", ["(1 | site)", "(1 + x | site)", "(1 + x || site)", "(1 | ward) + (1 | site)"]
)
@pytest.mark.slow
def test_coxme(random):
    needs("coxme")
    rng, site, ward = np.random.default_rng(0), np.arange(600) // 50, np.arange(600) // 25
    x, trt = rng.normal(0, 3, 600), rng.integers(0, 2, 600)
    level, slope = rng.multivariate_normal([0, 0], [[0.6, 0.08], [0.08, 0.04]], 12)[site].T
    time = rng.exponential(np.exp(0.5 * trt - level - slope * x - rng.normal(0, 0.5, 24)[ward]))
    data = pd.DataFrame(
        {"time": time.clip(0, 3), "event": time < 3, "trt": trt, "x": x, "site": site, "ward": ward}
    )
    results = mixture(f"{SURV} + {random}", data, cure=False).fit()
    table = compare(results, "coxme")
    assert list(table.index) == list(results.params.index)
    assert (abs(table.r_estimate - results.params) < results.bse / 3).all()
    np.testing.assert_allclose(table.r_std_err.iloc[:2], results.bse.iloc[:2], rtol=0.05)


@pytest.mark.parametrize("baseline", ["weibull", "weibull_aft"])
def test_frailtypack(baseline):
    needs("frailtypack")
    data = gaps(n=60).query("enum <= 4")
    results = mixture("Surv(gap, event) ~ trt + (1 | id)", data, cure=False, baseline=baseline).fit()
    assert_same(compare(results, "frailtypack"), results, 0.02)


@pytest.mark.slow
def test_frailtypack_joint():
    needs("frailtypack")
    subjects, visits = simulate.joint(80, seed=0)
    options = {"longitudinal": "y ~ t + z1 + (1 | id)", "visits": visits, "time": "t", "baseline": "weibull"}
    results = CureJoint.from_formula("Surv(time, event) ~ z2", subjects, cure=False, **options).fit()
    assert_same(compare(results, "frailtypack"), results, 0.02)
