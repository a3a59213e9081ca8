"""A strong association with a marker's slope, in subjects whose slopes the visits say nothing about."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from statsmodels.tools import numdiff

from sm_cure import ConvergenceWarning, CureJoint
from sm_cure.integration.integrals import factor

pytestmark = pytest.mark.slow
LEVEL, PSI, SD, NOISE = -1.0, 2.5, 0.6, 0.4
FREE = {"latency_Intercept": LEVEL, "association_t": PSI}
HELD = {
    "longitudinal_Intercept": 0.0,
    "association_Intercept": 0.0,
    "random_longitudinal_id_Intercept_sd": 1.0,
    "random_longitudinal_id_t_on_Intercept": 0.0,
    "random_longitudinal_id_t_sd": SD,
    "residual_log_sd": np.log(NOISE),
}


@pytest.fixture(scope="module")
def study():
    """The hazard is exp(LEVEL + PSI b t). The only visit is at the start."""
    rng, n = np.random.default_rng(0), 100
    growth = PSI * SD * rng.normal(size=n)
    reached = 1 + growth * rng.exponential(size=n) / np.exp(LEVEL)
    onset = np.where(reached > 0, np.log(abs(reached)) / growth, np.inf)
    subjects = pd.DataFrame({"id": range(n), "time": onset.clip(max=7), "event": onset < 7})
    visits = pd.DataFrame(
        {
            "id": range(n),
            "t": subjects["time"].clip(upper=rng.uniform(0, 0.1, n)),
            "y": rng.normal(0, np.hypot(1, NOISE), n),
        }
    )
    options = {
        "visits": visits,
        "time": "t",
        "association": "trajectory",
        "baseline": "exponential",
        "cure": False,
    }
    model = CureJoint.from_formula(
        "Surv(time, event) ~ 1", subjects, longitudinal="y ~ 1 + (1 + t | id)", **options
    )
    return model, subjects, visits


def by_grid(params, subjects, visits):
    z = np.linspace(-8, 8, 4000)
    growth, t = params[1] * SD * z, subjects[["time"]].to_numpy()
    log = (
        subjects[["event"]].to_numpy() * (params[0] + growth * t)
        - np.exp(params[0]) * np.expm1(growth * t) / growth
    )
    log += stats.norm.logpdf(visits[["y"]].to_numpy(), SD * z * visits[["t"]].to_numpy(), np.hypot(1, NOISE))
    return special.logsumexp(log + special.log_softmax(-(z**2) / 2), axis=1).sum()


def errors_by_grid(fit, subjects, visits):
    hessian = numdiff.approx_hess3(fit.params[list(FREE)].to_numpy(), by_grid, 1e-3, (subjects, visits))
    return np.sqrt(np.diag(np.linalg.inv(-hessian)))


def test_against_a_dense_grid(study):
    model, *tables = study
    fit = model.fit(fixed=HELD)
    assert fit.llf == pytest.approx(by_grid(fit.params[list(FREE)].to_numpy(), *tables), abs=2e-3)
    np.testing.assert_allclose(fit.bse[list(FREE)], errors_by_grid(fit, *tables), rtol=3e-3)


def test_a_rule_that_gives_wrong_errors_is_warned_of(study, monkeypatch):
    model, *tables = study
    monkeypatch.setattr(factor, "STEEP_LADDER", (7, 11, 17, 27, 43))
    monkeypatch.setattr("sm_cure.inference.integration_check.LARGE_ERROR", np.inf)
    with pytest.warns(ConvergenceWarning, match="integration error in the standard errors"):
        fit = model.fit(fixed=HELD)
    assert abs(fit.bse[list(FREE)] / errors_by_grid(fit, *tables) - 1).max() > 3e-3
