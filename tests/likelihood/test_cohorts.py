"""Strata, ties, delayed entry, start-stop rows and gamma frailty, against a likelihood written by brute force."""

import numpy as np
import pytest
from cohorts import BruteForce, Case
from oracle import gradient, hessian
from variants import quietly

QUICK = [
    Case("mixture", strata=True, late=True, changing=True),
    Case("mixture", ties="grouped", late=True),
    Case("promotion", ties="grouped", strata=True, odds=True),
    Case("mixture", "weibull", strata=True, changing=True),
]
OTHERS = [
    Case("mixture", late=True, weighted=True),
    Case("mixture", ties="grouped", strata=True, late=True, changing=True, weighted=True),
    Case("mixture", frailty="gamma"),
    Case("mixture", frailty="gamma", ties="grouped", strata=True, late=True),
    Case("mixture", frailty="normal", late=True, changing=True, weighted=True),
    Case("mixture", "weibull", frailty="gamma", late=True, changing=True),
    Case("mixture", "weibull", frailty="normal", late=True, strata=True),
    Case("promotion", strata=True, late=True, changing=True),
    Case("promotion", ties="grouped", late=True, changing=True, odds=True),
    Case("promotion", frailty="gamma", late=True, strata=True),
    Case("promotion", "weibull", late=True, changing=True, odds=True, strata=True),
    Case("promotion", "weibull", late=True, changing=True, x_in_latency=True),
    Case("promotion", "weibull", frailty="gamma", x_in_latency=True),
    Case("none", ties="grouped", late=True, changing=True, frailty="normal"),
    Case("none", late=True, changing=True, odds=True, strata=True),
    Case("none", "weibull", frailty="gamma", late=True, weighted=True),
]


def stepped_drift(case):
    """Time itself, held at each event time back to the one before."""
    data = case.data()
    times = np.unique(data.stop[data.event == 1])
    return lambda ends: times[np.searchsorted(times, ends).clip(max=len(times) - 1)]


@pytest.mark.parametrize(
    "case", [*QUICK, *(pytest.param(case, marks=pytest.mark.slow) for case in OTHERS)], ids=str
)
def test_the_maximum_its_errors_and_the_score_test(case):
    model = quietly(case.model)
    fit, robust = quietly(model.fit), quietly(model.fit, cov_type="HC0")
    truth, size = BruteForce(case, fit, stepped_drift(case)), len(fit.params)
    tolerance = 1e-3 if case.frailty else 1e-5
    assert fit.converged and truth(truth.estimate) == pytest.approx(fit.llf, abs=tolerance / 10)

    score, information = gradient(truth, truth.estimate), -hessian(truth, truth.estimate)
    covariance = np.linalg.inv(information[:-1, :-1])
    assert score[:-1] @ covariance @ score[:-1] < tolerance**2
    assert np.allclose(fit.bse, np.sqrt(np.diag(covariance))[:size], rtol=10 * tolerance)

    scores, repeats = gradient(lambda at: truth.units(at)[0], truth.estimate), truth.units(truth.estimate)[1]
    sandwich = (covariance @ scores[:-1]) ** 2 @ repeats
    assert np.allclose(robust.bse, np.sqrt(sandwich)[:size], rtol=10 * tolerance)

    efficient = np.append(-covariance @ information[:-1, -1], 1)
    observed, empirical = efficient @ information @ efficient, (efficient @ scores) ** 2 @ repeats
    variances = observed if observed > 0 else empirical, empirical
    found = robust.ph_test("identity").loc["x", ["statistic", "robust_statistic"]]
    assert np.allclose(found, score[-1] ** 2 / np.array(variances), rtol=30 * tolerance, atol=tolerance)
