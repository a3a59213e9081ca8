"""Seeded properties: weights are repeated rows, and order, units and scales do not matter."""

import numpy as np
import pandas as pd
import pytest
from variants import BASELINES, SURV, gappy, mixture, plain, promotion, quietly, recurrent

from sm_cure import CureJoint, CureLatentClass, Piecewise, simulate

NEW = pd.DataFrame({"trt": [0, 1], "x": [0.3, -1.0]})


def same(a, b, tolerance=1e-6):
    assert np.allclose(a.params, b.params, atol=tolerance) and np.allclose(a.bse, b.bse, rtol=tolerance * 10)
    assert a.llf == pytest.approx(b.llf, abs=tolerance, nan_ok=True)


def with_weights(data):
    data = data.assign(w=np.random.default_rng(0).integers(0, 4, len(data)))
    return data, data.loc[data.index.repeat(data.w)]


@pytest.mark.parametrize("build", [mixture, promotion])
@pytest.mark.parametrize("baseline", BASELINES, ids=str)
@pytest.mark.slow
def test_integer_weights_are_repeated_rows(baseline, build):
    data, repeated = with_weights(plain())
    for options in ({}, {"cov_type": "HC0"}, {"cov_type": "cluster", "cov_kwds": {"groups": "site"}}):
        a = quietly(build(SURV, data, baseline=baseline, weights="w").fit, **options)
        b = quietly(build(SURV, repeated, baseline=baseline).fit, **options)
        same(a, b)
        assert a.bic == pytest.approx(b.bic)


@pytest.mark.parametrize(
    ("data", "build", "formula", "options", "method"),
    [
        (
            simulate.latent_class(400, seed=5),
            CureLatentClass.from_formula,
            SURV,
            {"baseline": Piecewise(2)},
            None,
        ),
        (recurrent(), mixture, "Surv(gap, event) ~ trt + (1 | id)", {"cure": "~ trt"}, "ml"),
        (recurrent(), mixture, "Surv(gap, event) ~ trt + (1 | id)", {"cure": "~ trt"}, "reml"),
        (gappy(), promotion, SURV + " + (1 | cluster)", {"covariates": ["x ~ 1", "trt ~ x"]}, None),
    ],
    ids=["classes", "frailty", "reml", "gaps"],
)
def test_weights_and_row_order_with_something_unobserved(data, build, formula, options, method):
    data, repeated = with_weights(data)
    shuffled = repeated.sample(frac=1, random_state=0)
    same(
        *(
            quietly(build(formula, d, **options, **w).fit, method=method)
            for d, w in [(data, {"weights": "w"}), (shuffled, {})]
        ),
        1e-4,
    )


def test_a_weighted_subject_is_repeated_with_its_visits():
    subjects, visits = simulate.joint(60, seed=0)
    subjects, repeated = with_weights(subjects)
    repeated = repeated.assign(copy=np.arange(len(repeated)))
    options = {"formula": "Surv(time, event) ~ z1", "time": "t"}
    a = CureJoint.from_formula(
        data=subjects, visits=visits, longitudinal="y ~ (1 | id)", weights="w", **options
    )
    b = CureJoint(
        data=repeated, visits=visits.merge(repeated[["id", "copy"]]), longitudinal="y ~ (1 | copy)", **options
    )
    same(quietly(a.fit, cov_type="HC0"), quietly(b.fit, cov_type="HC0"))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("build", [mixture, promotion])
@pytest.mark.parametrize("baseline", BASELINES, ids=str)
@pytest.mark.slow
def test_row_order_time_unit_and_covariate_scale(baseline, build, seed):
    rng, data = np.random.default_rng(seed), plain(300, seed)
    unit, scale = 10 ** rng.uniform(-4, 8), 10 ** rng.uniform(-6, 7)
    origin = scale * rng.uniform(-200, 200)
    changed = data.assign(time=data.time * unit, x=data.x * scale + origin).sample(frac=1, random_state=seed)
    a, b = (quietly(build(SURV, d, baseline=baseline).fit) for d in (data, changed))
    slopes = a.params.index.str.endswith(("_x", "_trt"))
    assert a.converged == b.converged and [note[0] for note in a.notes] == [note[0] for note in b.notes]
    assert b.llf + (baseline != "cox") * data.event.sum() * np.log(unit) == pytest.approx(a.llf, abs=1e-6)
    if a.converged:
        assert np.allclose(a.tvalues[slopes], b.tvalues[slopes], atol=1e-5)
        first = a.get_prediction(NEW, "survival", [0.5, 2]).summary_frame()
        second = b.get_prediction(
            NEW.assign(x=NEW.x * scale + origin), "survival", [0.5 * unit, 2 * unit]
        ).summary_frame()
        assert np.allclose(first, second, atol=1e-5)
