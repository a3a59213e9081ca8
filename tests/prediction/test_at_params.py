"""Draws of the parameters, and predictions at them."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from registry import match, registry
from scipy import special

from sm_cure import CureMixture, CurePromotionTime, Piecewise, Spline

DATA = registry()
FEW, TRT = DATA[:3], "Surv(time, dead) ~ trt"
pytestmark = pytest.mark.filterwarnings("ignore::sm_cure.FollowUpWarning")


@cache
def model(baseline="weibull", cls=CureMixture):
    return cls.from_formula(TRT, DATA, baseline=baseline, background_hazard=match())


@cache
def fitted():
    return model().fit()


def test_draws_have_the_fits_moments():
    fit = fitted()
    draws = fit.sample_params(40_000, seed=0)
    pd.testing.assert_frame_equal(draws[:5], fit.sample_params(5, seed=0))
    np.testing.assert_allclose((draws.mean() - fit.params) / fit.bse, 0, atol=0.03)
    np.testing.assert_allclose((draws.cov() - fit.cov_params()) / np.outer(fit.bse, fit.bse), 0, atol=0.03)
    held = model().fit(fixed={"latency_Intercept": -1}).sample_params(5, seed=0)
    assert (held["latency_Intercept"] == -1).all() and held["baseline_log_shape"].nunique() == 5


def test_curves_at_draws_against_algebra():
    draws, times = fitted().sample_params(700, seed=1), np.linspace(0, 9, 60)
    found = fitted().predict(FEW, "survival", times, params=draws[draws.columns[::-1]])
    a, b, c, d, log_shape = draws.to_numpy().T[:, :, None, None]
    trt = FEW["trt"].to_numpy()[:, None]
    truth = 1 + special.expit(a + b * trt) * np.expm1(-np.exp(c + d * trt) * times ** np.exp(log_shape))
    np.testing.assert_allclose(found, truth.reshape(-1, 60), rtol=1e-11)
    assert found.index.names == ["draw", None] and found.index[4] == (1, 1)


REQUESTS = [
    {"which": "cure"},
    {"which": "hazard", "times": [0, 2]},
    {"which": "rmst", "times": [1, 8], "given": 0.5},
    {"which": "uncured_quantile", "q": 0.3},
    {"which": "all_cause_hazard", "times": [1, 8]},
    {"which": "all_cause_rmst", "times": [2, 30], "discount": 0.035},
    {"which": "crude_probability", "times": [1, 8], "given": 0.5},
]
OTHERS = ["exponential", "gompertz", "lognormal", "loglogistic", "gamma", "gengamma"]
OTHERS += [Spline(2, "odds"), Spline(2, "time"), Spline(2, flat_tail=True)]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("baseline", "cls"),
    [
        ("weibull", CureMixture),
        (Piecewise([1, 3]), CurePromotionTime),
        *(pytest.param(name, CureMixture, marks=pytest.mark.slow) for name in OTHERS),
    ],
)
def test_each_draw_is_a_fit_held_at_it(baseline, cls):
    fit = model(baseline, cls).fit()
    draws, at = fit.sample_params(3, seed=2), {"trt": [0, 1]}
    held = model(baseline, cls).fit(fixed=draws.loc[1].to_dict())
    for request in REQUESTS:
        pairs = [
            (fit.predict(FEW, params=draws, **request).loc[1], held.predict(FEW, **request)),
            (fit.predict(FEW, params=draws.loc[1], **request), held.predict(FEW, **request)),
            (
                fit.standardize(FEW, at=at, params=draws, **request).loc[1],
                held.standardize(FEW, at=at, **request).predicted,
            ),
            (
                fit.contrast(at, FEW, params=draws, **request).loc[1],
                held.contrast(at, FEW, **request).predicted,
            ),
        ]
        for found, truth in pairs:
            np.testing.assert_allclose(np.nan_to_num(found), np.nan_to_num(truth), rtol=1e-6, atol=1e-7)
            assert found.index.equals(truth.index)
    own = {"which": "all_cause_rmst", "horizon": [3, 9, 20], "given": [0, 2, 1]}
    np.testing.assert_allclose(
        fit.predict(FEW, params=draws, **own).loc[1], held.predict(FEW, **own), rtol=1e-6
    )


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("baseline", ["weibull", Piecewise(2)], ids=str)
def test_strata_at_draws(baseline):
    own = CureMixture.from_formula(TRT + " + strata(sex)", DATA, baseline=baseline, background_hazard=match())
    fit, request = own.fit(), {"new": DATA[:8], "which": "all_cause_rmst", "times": [2, 30]}
    draws = fit.sample_params(3, seed=2)
    held = own.fit(fixed=draws.loc[2].to_dict())
    np.testing.assert_allclose(
        fit.predict(params=draws, **request).loc[2], held.predict(**request), rtol=1e-6
    )
    found = fit.standardize(params=draws, **request).loc[2]
    np.testing.assert_allclose(found, held.standardize(**request).predicted, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_a_posteriors_draws_give_its_predictions():
    fit = model().fit_bayes(draws=100, chains=2, seed=0, sampler="metropolis", n_jobs=1)
    draws = fit.sample_params(200, seed=0)
    assert sorted(draws.iloc[:, 0]) == sorted(fit.draws.iloc[:, 0])
    request = {"new": FEW, "which": "all_cause_rmst", "times": [20]}
    assert fit.standardize(params=draws, **request)[20].mean() == pytest.approx(
        fit.standardize(**request).predicted.iloc[0, 0]
    )


@pytest.mark.filterwarnings("ignore")
def test_refusals():
    fit, cox = fitted(), CureMixture.from_formula(TRT, DATA).fit()
    for message, call in {
        "lacks latency_trt": lambda: fit.predict(params=fit.params.drop("latency_trt")),
        "5 finite numbers": lambda: fit.predict(params=np.zeros((4, 3))),
        "jumps are not among": lambda: cox.predict(params=cox.params),
        "n must be": lambda: fit.sample_params(0),
    }.items():
        with pytest.raises(ValueError, match=message):
            call()


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("terms", "baseline"),
    [
        ("", "gengamma"),
        ("", Spline(2, "time")),
        (" + tvc(trt, 1)", Spline(2)),
        (" + tvc(trt, 1)", Spline(2, flat_tail=True)),
    ],
)
def test_wild_draws_together_equal_each_alone(terms, baseline):
    """Among them are splines that would fall, and values of Q on both sides of 0 and at it."""
    fit = CureMixture.from_formula(TRT + terms, DATA[:300], baseline=baseline).fit(maxiter=0)
    draws = fit.params + pd.DataFrame(
        np.random.default_rng(0).normal(size=(12, len(fit.params))), columns=fit.params.index
    )
    if baseline == "gengamma":
        draws.loc[:3, "baseline_Q"] = [0, 0.004, -0.009, 3]
    new, times = pd.DataFrame({"trt": [0, 1]}), np.geomspace(0.01, 300, 9)
    for which in ("survival", "hazard"):
        alone = [fit.predict(new, which, times, params=own) for _, own in draws.iterrows()]
        np.testing.assert_allclose(fit.predict(new, which, times, params=draws), np.vstack(alone), rtol=1e-9)
