"""Ties, strata and entry inside each kind of integral, where a row touches two steps of a Cox baseline."""

import numpy as np
import pytest
from cohorts import cohort
from oracle import normal_grid, weibull_mixture
from scipy import stats
from test_derivatives import check
from variants import (
    CHAIN,
    ENTRY,
    GAPPY,
    GAPS,
    SLOPE,
    SURV,
    TIED_GAPS,
    Mixture,
    Promotion,
    hierarchy,
    joint_variant,
    mixture,
    promotion,
    quietly,
    tied,
)

pytestmark = pytest.mark.slow
RECURRENT = TIED_GAPS.assign(s=TIED_GAPS.id % 2, entry=TIED_GAPS.gap / 5)
GAPPED = tied(GAPPY).assign(s=GAPPY.cluster % 2, entry=lambda data: 0.3 * data.time * (data.cluster % 3 > 0))
NESTED = hierarchy().assign(gap=lambda data: np.ceil(5 * data.gap))
ROWS, START_STOP = cohort().assign(rate=0.02), "Surv(start, stop, event) ~ "
EITHER = {
    "ar1": Mixture(GAPS + " + ar1(enum | id) + strata(s)", RECURRENT, cure=False),
    "nested": Mixture(GAPS + " + (1 | inst) + (1 | id)", NESTED, cure=False),
    "gaps and entry": Promotion(ENTRY + " + strata(s)", GAPPED, covariates=CHAIN),
    "trajectory": joint_variant(marker=SLOPE, association="trajectory"),
}
CASES = {
    **{
        f"{name}, {ties}": case.but(ties=ties)
        for name, case in EITHER.items()
        for ties in ("efron", "grouped")
    },
    "both submodels": Mixture(GAPS + " + (1 | id) + strata(s)", RECURRENT, ties="grouped"),
    "both, with ar1": Mixture(GAPS + " + ar1(enum | id)", RECURRENT, cure="~ (1 | id)", ties="grouped"),
    "ar1 and entry": Mixture("Surv(entry, gap, event) ~ trt + ar1(enum | id)", RECURRENT, cure=False),
    "gaps and a gamma frailty": Mixture(SURV + " + frailty(cluster)", GAPPED, covariates=CHAIN),
    "background": Promotion(
        START_STOP + "z", ROWS, latency="~ x", id="id", baseline="weibull", background_hazard="rate"
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_derivatives(name):
    fit = CASES[name].fit()
    params = fit.params.to_numpy() + np.random.default_rng(1).normal(0, 0.03, len(fit.params))
    assert fit.converged
    check(fit.model, params, 2e-3 if fit.integration_error else 2e-6)


@pytest.mark.parametrize("ties", ["efron", "grouped"])
def test_a_trajectory_without_association_leaves_the_plain_fit(ties):
    joint = EITHER["trajectory"].but(ties=ties)
    held = {"association_Intercept": 0, "association_t": 0}
    fit, truth = (
        quietly(joint().fit, fixed=held),
        quietly(promotion(joint.formula, joint.data, ties=ties).fit),
    )
    assert np.allclose(fit.params[truth.params.index], truth.params, atol=1e-6)
    assert np.allclose(fit.bse[truth.params.index], truth.bse, rtol=1e-5)


@pytest.mark.parametrize("model", [mixture, promotion])
def test_splitting_rows_changes_nothing_under_a_background_hazard(model):
    whole = ROWS.groupby("id").agg(
        {"start": "first", "stop": "last", "event": "last", "z": "first", "rate": "last"}
    )
    options = {"baseline": "weibull", "background_hazard": "rate"}
    split, truth = (
        quietly(model(START_STOP + "z", data, **options, id=own).fit)
        for data, own in ((ROWS, "id"), (whole, None))
    )
    assert split.llf == pytest.approx(truth.llf) and np.allclose(split.bse, truth.bse)


def test_gaps_and_entry_match_brute_force():
    """The divisor averages over x in every row, seen or not."""
    fit = quietly(
        mixture("Surv(entry, time, event) ~ x", GAPPED, baseline="exponential", covariates=["x ~ 1"]).fit
    )
    a, b, c, d, mean, log_sd = fit.params
    nodes, weights = normal_grid()
    anyone, own = mean + np.exp(log_sd) * nodes[:, None], GAPPED.x.to_numpy()

    def chance(x, time, event):
        return weibull_mixture(time.to_numpy(), event, a + b * x, c + d * x, 1.0)

    event = GAPPED.event.to_numpy()
    seen = chance(np.nan_to_num(own), GAPPED.time, event) * stats.norm.pdf(own, mean, np.exp(log_sd))
    rows = np.where(np.isnan(own), weights @ chance(anyone, GAPPED.time, event), seen)
    assert fit.llf == pytest.approx(
        np.log(rows / (weights @ chance(anyone, GAPPED.entry, False))).sum(), abs=1e-4
    )
