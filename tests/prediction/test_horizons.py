"""A horizon per row is the diagonal of the table that has a column for each row's time."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special
from variants import PLAIN, SURV, VARIANTS, fitted, mixture, quietly

CURVES = ["survival", "uncured_survival", "hazard", "cumulative_hazard", "conditional_cure", "rmst"]
CURVES += ["all_cause_survival", "all_cause_hazard"]
QUICK = ["mixture cox", "mixture tail", "mixture piecewise"]


def agree(fit, new, which, horizon, **options):
    own = quietly(fit.get_prediction, new, which, horizon=horizon, **options).summary_frame()
    table = quietly(fit.get_prediction, new, which, horizon, **options).summary_frame()
    assert own.index.equals(new.index)
    diagonal, case = table.iloc[:: len(new) + 1], f"{which} {[*options]}"
    assert_allclose(own.iloc[:, :2], diagonal.iloc[:, :2], rtol=2e-6, atol=1e-9, err_msg=case)
    # Near 1, a logit magnifies the quadrature's error. A cluster's limits take that of the area at each node.
    is_rough = (which == "rmst" and options.get("effects") == "cluster") or own["estimate"].between(
        1 - 1e-8, 1, "neither"
    ).any()
    assert_allclose(own.iloc[:, 2:], diagonal.iloc[:, 2:], 1e-3 if is_rough else 2e-6, 1e-9, err_msg=case)


@pytest.mark.parametrize(
    "name", [name if name in QUICK else pytest.param(name, marks=pytest.mark.slow) for name in VARIANTS]
)
def test_every_quantity_is_the_diagonal(name):
    fit, variant = fitted(name), VARIANTS[name]
    new, known = variant.data.iloc[[7, 3, 20, 11]], {}
    end = fit.internals.problem.study.outcome.time.max()
    horizon, given = end * np.array([0.3, 1.4, 0, 0.05]), end * np.array([0.1, 0.2, 0, 0.08])
    if (changes := variant.options.get("time_varying")) is not None:
        known["time_varying"] = changes[changes.id.isin(new.id)]
    for which in CURVES:
        rates = {"background_hazard": np.array([0.1, 0, 0.2, 0.3])} if "all_cause" in which else {}
        agree(fit, new, which, horizon, **known, **rates)
        agree(fit, new, which, horizon, given=given, **known, **rates)
    if hasattr(fit, "random_effects"):
        for effects in ("cluster", "population"):
            for which in ("survival", "rmst"):
                agree(fit, new, which, horizon, given=given, effects=effects, **known)
        # A hazard's nodes are refined for the latest time asked of any row, so both calls ask for every pair.
        pairs, each = new.iloc[np.repeat(range(4), 4)], np.tile(horizon, 4)
        if not known:
            own = quietly(fit.get_prediction, pairs, "hazard", horizon=each, effects="cluster")
            table = quietly(fit.get_prediction, new, "hazard", horizon, effects="cluster")
            assert_allclose(own.summary_frame(), table.summary_frame(), rtol=2e-6, atol=1e-9)
    if hasattr(fit, "risk_group"):
        agree(fit, new, "class_probability", horizon, risk_class=2)
    agree(fit, new, "survival", np.array([np.inf, 0.1, np.inf, 0.5]) * end, **known)


def test_restricted_means_of_an_exponential_mixture():
    fit = mixture(SURV, PLAIN, baseline="exponential").fit()
    design = np.column_stack([np.ones(len(PLAIN)), PLAIN.trt, PLAIN.x])
    uncured, rate = special.expit(design @ fit.params[:3]), np.exp(design @ fit.params[3:])
    left = uncured * np.exp(-rate * PLAIN.entry)
    span = PLAIN.time - PLAIN.entry
    area = ((1 - uncured) * span - left * np.expm1(-rate * span) / rate) / (1 - uncured + left)
    assert_allclose(fit.predict(which="rmst", horizon="time", given="entry"), area, rtol=1e-8)


def test_ways_to_give_the_horizon():
    fit, new = fitted("mixture cox"), PLAIN.iloc[[9, 2, 5]]
    diagonal = np.diag(fit.predict(new, "survival", new.time.to_numpy()))
    truth = pd.Series(diagonal, new.index, name="survival")
    days = pd.to_timedelta(new.time, unit="D")
    for horizon in ("time", new.time[::-1], PLAIN.time, list(new.time), new.time.to_dict(), days):
        pd.testing.assert_series_equal(fit.predict(new, "survival", horizon=horizon), truth)
    pd.testing.assert_series_equal(fit.predict(new, "survival", "time"), truth)
    pd.testing.assert_series_equal(fit.predict(new[:1], "survival", horizon="time"), truth[:1])
    assert_allclose(
        fit.predict(new, "rmst", horizon=2, given="entry"), fit.predict(new, "rmst", [2], given="entry")[2]
    )


def test_a_column_in_times_still_gives_the_table_but_warns():
    fit, new = fitted("mixture cox"), PLAIN.iloc[[9, 2, 5]]
    for rows, times in ((new, new.time), (new, new.time.sort_index()), (None, PLAIN.time)):
        with pytest.warns(UserWarning, match="pass it as horizon="):
            table = fit.predict(rows, "survival", times)
        pd.testing.assert_frame_equal(table, fit.predict(rows, "survival", list(times)))
    assert fit.predict(PLAIN[:2], "survival", pd.Series([1, 2, 3])).shape == (2, 3)
    assert fit.standardize(new, "survival", new.time).predicted.shape == (1, 3)


def test_memory_grows_with_the_rows_and_not_their_square():
    fit, peaks = fitted("mixture piecewise"), []
    for size in (300, 3000):
        new = PLAIN.sample(size, replace=True, random_state=0).assign(time=np.linspace(0.1, 3, size))
        tracemalloc.start()
        fit.predict(new, "rmst", horizon="time", given=np.linspace(0, 1, size))
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 12 * peaks[0]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"times": [1], "horizon": "time"}, "not both"),
        ({"horizon": [1, 2]}, "2 values.*3 rows"),
        ({"horizon": [1, np.nan, 2]}, "horizon is missing"),
        ({"horizon": [1, -1, 2]}, "at least 0"),
        ({"horizon": "tiem"}, "Did you mean 'time'"),
        ({"horizon": pd.Series([1, 2, 3], list("abc"))}, "index of horizon"),
        ({"horizon": "time", "which": "cure"}, "no use of horizon"),
        ({"horizon": [1, np.inf, 2], "which": "rmst"}, "finite"),
    ],
)
def test_refusals(arguments, words):
    with pytest.raises(ValueError, match=words):
        fitted("mixture cox").predict(PLAIN[:3], **{"which": "survival", **arguments})


def test_a_population_has_no_horizons():
    with pytest.raises(ValueError, match="one curve"):
        fitted("mixture cox").standardize(which="survival", horizon="time")
