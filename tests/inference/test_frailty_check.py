"""The warning that a frailty's variance rests on the baseline's shape."""

import numpy as np
import pytest
from variants import GAPS, PLAIN, SURV, mixture, promotion, quietly

from sm_cure import Piecewise, simulate

SET_1 = simulate.recurrent(seed=0)
MANY = simulate.recurrent(100, cure={"Intercept": 2.5}, ar1_variance=0.2, rho=0.9, seed=0)
SINGLES = PLAIN.assign(id=PLAIN.index, pair=PLAIN.index // 2)


def doubted(fit):
    """The submodels whose frailty a fit calls unidentified."""
    return [
        submodel
        for submodel in ("incidence", "latency")
        if any(f"{submodel}'s frailty is not identified" in text for _, text in fit.notes)
    ]


@pytest.mark.parametrize(
    ("baseline", "method"), [("cox", "ml"), ("cox", "reml"), ("weibull_aft", "ml"), (Piecewise(3), "ml")]
)
def test_a_weakly_correlated_frailty_is_doubted(baseline, method):
    model = mixture(GAPS + " + ar1(enum | id)", SET_1, cure="~ trt + (1 | id)", baseline=baseline)
    fit = quietly(model.fit, method=method)
    assert doubted(fit) == ["latency"]
    assert "other estimates can be used" not in str(fit.notes)


@pytest.mark.parametrize(("term", "data"), [("ar1(enum | id)", MANY), ("(1 | id)", SET_1)])
@pytest.mark.parametrize("baseline", ["weibull", "weibull_aft"])
def test_repeated_events_identify_it(term, data, baseline):
    assert mixture(f"{GAPS} + {term}", data, cure="~ trt", baseline=baseline).fit().notes == []


def test_one_row_for_each_frailty():
    both = mixture(SURV + " + (1 | id)", SINGLES, baseline="exponential")
    assert doubted(quietly(both.fit, priors={})) == ["incidence", "latency"]
    held = quietly(both.fit, fixed={"random_incidence_id_Intercept_sd": 1})
    assert doubted(held) == ["latency"]
    alone = promotion(SURV + " + (1 | id)", SINGLES, baseline="exponential")
    assert doubted(quietly(alone.fit_bayes, draws=20, chains=1, seed=0, sampler="metropolis")) == [
        "incidence"
    ]


def test_weights_count_as_repeated_rows():
    few = SINGLES[:24].assign(w=np.arange(24) % 2 + 1)
    fits = [
        quietly(mixture(SURV + " + (1 | pair)", rows, cure=False, weights=weights).fit)
        for rows, weights in [(few, "w"), (few.loc[few.index.repeat(few.w)], None)]
    ]
    assert fits[0].notes == fits[1].notes
