"""Tables and tests of the terms that change a curve's form: shape= and tvc."""

import numpy as np
import pytest
from scipy import stats

from sm_cure import CureMixture, FormulaWarning, Spline, cure_test, datasets, likelihood_ratio_test

pytestmark = pytest.mark.filterwarnings("ignore:This fit, and its predictions, would differ in another unit")
COLON = datasets.load_colon()
MODELS = {
    "shape": ("", {"baseline": "weibull", "shape": "~ rx + age"}),
    "tvc": (" + tvc(rx, 1)", {"baseline": Spline(2), "cure": False}),
}


def fitted(kind, unit=1.0):
    terms, options = MODELS[kind]
    return CureMixture.from_formula(
        f"Surv(time / {unit}, status) ~ rx + node4{terms}", COLON, **options
    ).fit()


def wald(fit, *prefixes):
    names = [name for name in fit.params.index if name.startswith(prefixes)]
    return fit.params[names] @ np.linalg.solve(fit.cov_params().loc[names, names], fit.params[names])


@pytest.mark.parametrize("kind", MODELS)
def test_a_terms_tests_count_them(kind):
    fit = fitted(kind, 365.25)
    found = fit.term_tests()["statistic"]
    assert found["rx", kind] == pytest.approx(wald(fit, f"{kind}_rx"))
    assert found["rx", "latency"] == pytest.approx(wald(fit, "latency_rx", f"{kind}_rx"))
    if kind == "shape":
        assert found["rx", "both"] == pytest.approx(wald(fit, "incidence_rx", "latency_rx", "shape_rx"))
        assert fit.table("shape")["estimate"].iloc[-1] == fit.params["shape_age"]
    else:
        np.testing.assert_allclose(fitted(kind).term_tests()["statistic"], found, rtol=1e-6)
        row = fit.table("tvc").iloc[1]
        assert row["note"] == "curve"
        assert row["pvalue"] == pytest.approx(stats.chi2.sf(wald(fit, "tvc_rx[T.Lev]"), 2))
        assert "spline (2, hazard)" in str(fit.summary())


def test_cure_test_keeps_the_shape():
    def llf(cure):
        return (
            CureMixture.from_formula("Surv(time, status) ~ rx", COLON, cure=cure, **MODELS["shape"][1])
            .fit()
            .llf
        )

    model = CureMixture.from_formula("Surv(time, status) ~ rx", COLON, **MODELS["shape"][1])
    assert cure_test(model).statistic == pytest.approx(2 * (llf("~ 1") - llf(False)))


@pytest.mark.parametrize(
    ("baseline", "df"), [("weibull", 2), ("weibull_aft", 2), ("exponential", 3), (Spline(0), 2)]
)
def test_weibull_is_a_straight_time_spline(baseline, df):
    null, alternative = (
        CureMixture.from_formula("Surv(time, status) ~ rx", COLON, cure=False, baseline=own).fit()
        for own in (baseline, Spline(2, "time"))
    )
    test = likelihood_ratio_test(null, alternative)
    assert (test.df, test.statistic) == (df, pytest.approx(2 * (alternative.llf - null.llf)))


def test_cure_test_says_when_its_own_fits_depend_on_the_unit():
    model = CureMixture.from_formula("Surv(time, status) ~ 1", COLON, baseline="weibull_aft", shape="~ rx")
    with pytest.warns(FormulaWarning, match="another unit of time"):
        cure_test(model, "weibull")
