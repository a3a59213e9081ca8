"""Tests of whole terms, against algebra, statsmodels' Cox model and R's."""

import shutil
import subprocess

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.duration.hazard_regression import PHReg
from variants import STAGED, fitted, mixture, quietly

from sm_cure.exceptions import BoundaryWarning, NotAvailableError, SeparationWarning

LEFT = "Surv(time, event) ~ "


def wald(fit, names):
    values = fit.params[names]
    statistic = values @ np.linalg.solve(fit.cov_params().loc[names, names], values)
    return [statistic, len(names), stats.chi2.sf(statistic, len(names))]


def named(fit, pattern):
    return list(fit.params.filter(regex=pattern).index)


@pytest.mark.parametrize(
    "options", [{}, {"cov_type": "HC0"}, pytest.param({"priors": "default"}, marks=pytest.mark.slow)]
)
def test_each_submodel_and_both(options):
    model = mixture(LEFT + "stage + ns(x, 2) + trt", STAGED, cure="~ C(stage, Sum) + x", baseline="weibull")
    fit = model.fit(**options)
    truth = {
        ("C(stage, Sum)", "incidence"): "incidence.*stage",
        ("C(stage, Sum)", "latency"): "latency_stage",
        ("C(stage, Sum)", "both"): "stage",
        ("x", "incidence"): "incidence_x",
        ("ns(x, 2)", "latency"): r"ns\(",
        ("trt", "latency"): "trt",
    }
    tests = fit.term_tests()
    assert set(tests.index) == set(truth) and list(tests) == ["statistic", "df", "pvalue"]
    assert_allclose(tests, [wald(fit, named(fit, truth[key])) for key in tests.index])


def test_without_cure_they_are_those_of_a_cox_model():
    cox = PHReg.from_formula("time ~ stage + x", STAGED, status="event").fit()
    truth = cox.params[:2] @ np.linalg.solve(cox.cov_params()[:2, :2], cox.params[:2])
    tests = mixture(LEFT + "stage + x", STAGED, cure=False).fit().term_tests()
    assert_allclose(tests["statistic"], [truth, cox.tvalues[2] ** 2], rtol=1e-5)


@pytest.mark.slow
@pytest.mark.skipif(shutil.which("Rscript") is None, reason="R is not installed")
def test_robust_tests_are_those_of_coxph(tmp_path):
    STAGED.to_csv(tmp_path / "rows.csv")
    code = """library(survival); f <- coxph(Surv(time, event) ~ stage * trt + splines::ns(x, 3),
        read.csv("rows.csv"), cluster = site, ties = "breslow")
        for (i in f$assign) cat(sprintf("%.12g ", coef(f)[i] %*% solve(vcov(f)[i, i], coef(f)[i])))"""
    said = subprocess.run(["Rscript", "-e", code], cwd=tmp_path, capture_output=True, text=True, check=True)
    model = mixture(LEFT + "stage * trt + ns(x, 3)", STAGED, cure=False)
    tests = model.fit(cov_type="cluster", cov_kwds={"groups": "site"}).term_tests()["statistic"]
    own = tests.droplevel("submodel")[["stage", "trt", "ns(x, 3)", "stage:trt"]]
    assert_allclose(own, np.array(said.stdout.split(), float), rtol=1e-5)


def test_the_spelling_of_a_term_changes_nothing():
    sides = [("~ stage + x:trt", "stage + x:trt"), ("~ 0 + stage + x:trt", "C(stage, Helmert) + trt:x")]
    fits = [mixture(LEFT + right, STAGED, cure=cure, baseline="weibull").fit() for cure, right in sides]
    assert len(fits[0].term_tests()) == 6
    assert_allclose(fits[1].term_tests(), fits[0].term_tests(), rtol=1e-5)


def test_held_parameters_are_not_tested_and_t_gives_f():
    model = mixture(LEFT + "stage + x", STAGED, baseline="weibull")
    fit = model.fit(fixed={"latency_x": 0.2, "incidence_stage[T.b]": 0})
    tests = fit.term_tests()
    assert ("x", "latency") not in tests.index
    free = wald(fit, named(fit, r"latency_stage|T\.c"))
    assert_allclose(tests.loc["stage", "both"], free)
    fit.use_t = True
    truth = [free[0] / 3, 3, fit.df_resid, stats.f.sf(free[0] / 3, 3, fit.df_resid)]
    assert_allclose(fit.term_tests().loc["stage", "both"], truth)


@pytest.mark.parametrize(
    ("name", "key", "pattern"),
    [
        ("classes", ("x", "both"), "(class1|latency)_x"),
        ("joint", ("y", "association"), "association"),
        ("joint", ("z1", "longitudinal"), "longitudinal_z1"),
        ("gaps cox", ("x", "both"), "(incidence|latency)_x"),
        ("reml", ("trt", "both"), "^(incidence|latency)_trt"),
        pytest.param("three classes", ("x", "membership"), r"class\d_x", marks=pytest.mark.slow),
    ],
)
def test_other_models(name, key, pattern):
    fit = fitted(name)
    assert_allclose(fit.term_tests().loc[key], wald(fit, named(fit, pattern)))


def test_a_coefficient_that_runs_off_has_no_test_though_its_robust_error_is_small():
    data = STAGED.assign(xx=((STAGED.event == 0) & (STAGED.index % 3 == 0)) * 1)
    fit = quietly(mixture(LEFT + "x + xx", data, cure=False).fit, cov_type="HC0")
    with pytest.warns(SeparationWarning, match="no Wald test of xx in latency"):
        tests = fit.term_tests()["statistic"]
    rest = mixture(LEFT + "x", data[data.xx == 0], cure=False).fit(cov_type="HC0")
    assert_allclose(tests, [rest.tvalues.item() ** 2, np.nan], rtol=1e-4)
    assert list(fit.table()["note"]) == ["", "reference", "not estimable"]


def test_too_few_clusters_for_a_test():
    model = mixture(LEFT + "stage", STAGED, cure=False)
    fit = quietly(model.fit, cov_type="cluster", cov_kwds={"groups": "trt"})
    with pytest.warns(BoundaryWarning, match="singular"):
        assert fit.term_tests()["pvalue"].isna().all()


def test_a_posterior_has_none():
    with pytest.raises(NotAvailableError, match="no Wald tests"):
        fitted("bayes mixture").term_tests()
