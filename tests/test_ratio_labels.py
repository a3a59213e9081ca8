"""A ratio's label is checked against the fitted curves that it describes."""

import numpy as np
import pandas as pd
import pytest
from variants import SLOPE, classes, fitted, joint, mixture, plain, promotion, quietly

from sm_cure import BoxCox, Piecewise

DATA = plain().assign(arm=lambda d: np.where(d.trt, "new", "old"), size=lambda d: np.exp(d.x))
TIMES = np.array([0.3, 1.0, 2.0])
PAIR = pd.DataFrame({"trt": [0, 1], "x": 0.0})


def kinds(model):
    return quietly(model.fit).ratios()["kind"].to_dict()


def holds(fit, kind, ratio):
    """Whether the population's curves for the two arms are in that ratio at every time."""
    survival = fit.predict(PAIR, "survival", TIMES).to_numpy()
    if kind == "time ratio":
        return np.allclose(fit.predict(PAIR[1:], "survival", ratio * TIMES), survival[0], rtol=1e-7)
    scale = -np.log(survival) if kind == "hazard ratio" else 1 / survival - 1
    return np.allclose(scale[1] / scale[0], ratio, rtol=1e-7)


@pytest.mark.parametrize("baseline", [Piecewise(2), "weibull", "lognormal"], ids=str)
@pytest.mark.parametrize("transform", ["hazards", "odds", BoxCox(0.5)], ids=str)
@pytest.mark.parametrize(
    "cure, latency", [("~ trt", "~ x"), ("~ x", "~ trt"), ("~ trt", "~ trt"), (False, "~ trt")]
)
def test_a_plain_label_is_given_just_where_it_holds(baseline, transform, cure, latency):
    model = promotion(
        "Surv(time, event) ~ 1", DATA, cure=cure, latency=latency, baseline=baseline, transform=transform
    )
    fit = quietly(model.fit, maxiter=2)
    for row in fit.ratios().filter(like="trt", axis=0).itertuples():
        true = [
            kind for kind in ("hazard ratio", "odds ratio", "time ratio") if holds(fit, kind, row.estimate)
        ]
        assert true == ([row.kind] if row.kind in ("hazard ratio", "odds ratio", "time ratio") else [])


@pytest.mark.parametrize(
    "latency, changed",
    [
        ("~ C(trt)", {"trt"}),
        ("~ arm", {"trt"}),
        ("~ size", {"x"}),
        ("~ offset(x)", {"x"}),
        ("~ trt:x", {"trt", "x"}),
        ("~ product", {"trt", "x"}),
        ("~ (0 + trt | site)", {"trt"}),
        ("~ w + (1 | site)", set()),
    ],
)
def test_a_variable_of_the_latency_under_any_spelling(latency, changed):
    data = DATA.assign(product=DATA.trt * DATA.x)
    fit = quietly(
        promotion("Surv(time, event) ~ trt + x", data, latency=latency, baseline="weibull").fit, maxiter=1
    )
    for name in ("trt", "x"):
        assert fit.ratios().kind[f"incidence_{name}"] == (
            "theta ratio" if name in changed else "hazard ratio"
        )
    assert f"Incidence: log {'theta' if changed else 'hazard'} ratio" in fit.summary().as_text()


def test_levels_that_stand_in_for_an_intercept_are_no_ratios():
    model = mixture(
        "Surv(time, event) ~ 0 + arm + x", DATA, cure="~ 0 + trt + I(1 - trt) + arm:x", baseline="weibull"
    )
    assert list(kinds(model)) == ["incidence_arm[new]:x", "incidence_arm[old]:x", "latency_x"]
    assert list(kinds(mixture("Surv(time, event) ~ 0 + trt", DATA))) == ["incidence_trt", "latency_trt"]
    assert list(kinds(classes(100, formula="Surv(time, event) ~ 0 + C(trt)"))) == ["latency_x"]


def test_classes_and_background_hazards():
    assert fitted("classes").ratios().kind["latency_x"] == "hazard ratio of the promotion times"
    model = mixture("Surv(time, event) ~ x", DATA, baseline="weibull", background_hazard="background")
    assert kinds(model) == {"incidence_x": "odds ratio", "latency_x": "excess hazard ratio"}


def test_what_moves_in_time_is_no_odds_ratio():
    options = {"marker": SLOPE, "changing": True, "transform": "odds", "baseline": "exponential"}
    found = quietly(joint(30, association="trajectory", **options).fit, maxiter=0).ratios().kind
    assert set(found[["incidence_z1", "association_Intercept"]]) == {"odds ratio"}
    assert set(found[["incidence_dose", "association_t"]]) == {"intensity ratio"}
