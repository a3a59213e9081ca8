"""`cross_validate`, against fits made by hand to each fold's rows."""

import pickle

import numpy as np
import pandas as pd
import pytest
from variants import EVERY, PLAIN, SURV, mixture, quietly

from sm_cure import (
    ConvergenceWarning,
    DroppedRowsWarning,
    FollowUpWarning,
    Piecewise,
    Spline,
    cross_validate,
    metrics,
)

TIMES, HALVES = [1.0, 2.0], np.arange(len(PLAIN)) % 2


def by_hand(formula, columns=lambda rows, train: rows, **options):
    parts = []
    for half in (0, 1):
        train, test = PLAIN[half != HALVES], PLAIN[half == HALVES]
        fit = quietly(mixture(formula, columns(train, train), **options).fit)
        parts.append(1 - quietly(fit.predict, columns(test, train), "survival", TIMES))
    return pd.concat(parts).sort_index()


@pytest.mark.parametrize(
    ("terms", "options"),
    [
        ("ns(x, 2) + trt", {"baseline": Piecewise(3), "weights": "w"}),
        ("I(scale(x) > 0.3) + I(center(x) ** 2)", {"baseline": Spline(1)}),
    ],
)
def test_knots_cuts_and_centres_are_learnt_in_each_fold(terms, options):
    formula, options = f"Surv(time, event) ~ {terms}", options | {"cure": False}
    model = pickle.loads(pickle.dumps(mixture(formula, PLAIN, **options)))
    found = cross_validate(model, TIMES, HALVES)
    np.testing.assert_allclose(found.risks, by_hand(formula, **options), atol=1e-9)
    brier = metrics.brier(
        PLAIN.time, PLAIN.event, found.risks, TIMES, weights=PLAIN.get(options.get("weights"))
    )
    pd.testing.assert_frame_equal(found.scores.loc["brier"], brier)


@pytest.mark.parametrize(
    ("term", "value"),
    [
        ("I((x - x.mean()) ** 2)", lambda rows, train: (rows.x - train.x.mean()) ** 2),
        ("C(x > np.median(x))", lambda rows, train: rows.x > train.x.median()),
        (
            "I(site.map(event.groupby(site).mean()))",
            lambda r, train: r.site.map(train.groupby("site").event.mean()),
        ),
    ],
)
def test_a_summary_is_that_of_the_training_rows(term, value):
    model = quietly(mixture, f"Surv(time, event) ~ {term}", PLAIN, cure=False)
    expected = by_hand(
        "Surv(time, event) ~ z", lambda rows, train: rows.assign(z=value(rows, train)), cure=False
    )
    np.testing.assert_allclose(cross_validate(model, TIMES, HALVES).risks, expected, atol=1e-9)


def test_folds_are_seeded_and_even_and_ranks_stay_within_them():
    model = mixture("Surv(time, event) ~ 1", PLAIN, cure=False, baseline="exponential")
    first, again, other = (cross_validate(model, TIMES, 3, seed) for seed in (1, 1, 2))
    assert first.scores.equals(again.scores) and not first.folds.equals(other.folds)
    assert np.ptp(PLAIN.event.groupby(first.folds).agg(["size", "sum"]).to_numpy(), axis=0).max() <= 1
    np.testing.assert_allclose(first.scores.estimate[["auc", "harrell", "uno"]], 0.5)


@pytest.mark.parametrize(
    ("name", "unit"), [("gamma weibull", "cluster"), ("paths cox", "person"), ("strata cox", "site")]
)
def test_units_stay_together(name, unit):
    data, model = EVERY[name].data, quietly(EVERY[name])
    folds = quietly(cross_validate, model, TIMES, 2, given=0.5).folds
    assert folds.groupby(data[unit]).nunique().max() == 1
    with pytest.raises(ValueError, match="splits a subject or a cluster"):
        cross_validate(model, TIMES, np.arange(len(data)) // 3 % 2)


def test_a_joint_model_keeps_visits_with_their_subjects():
    variant = EVERY["joint"]
    found, visits = quietly(cross_validate, variant(), TIMES, 2, given=0.5), variant.options["visits"]
    train, test = variant.data[found.folds == 1], variant.data[found.folds == 0].query("time > 0.5")
    fit = variant.but(data=train, visits=visits[visits.id.isin(train.id)]).fit()
    known = visits[visits.id.isin(test.id) & (visits.t <= 0.5)]
    expected = 1 - quietly(fit.predict, test, "survival", TIMES, visits=known, given=0.5)
    np.testing.assert_allclose(found.risks.loc[test.index], expected, atol=1e-9)


@pytest.mark.parametrize("term", ["g", "factor(g)", "x + strata(g)"])
def test_a_level_of_one_fold_alone_is_not_scored(term):
    rare = (PLAIN.index < 20) & (HALVES == 0)
    data = PLAIN.assign(g=np.where(rare, "rare", np.where(PLAIN.trt, "a", "b")))
    with pytest.warns(DroppedRowsWarning, match="not scored: 10 in all"):
        found = cross_validate(mixture(f"Surv(time, event) ~ {term}", data, cure=False), TIMES, HALVES)
    assert (found.risks[1].isna() == rare).all() and not found.failures


def test_failed_folds_are_reported():
    def fit(model):
        rows = model.internals.table.frame.index
        if 0 not in rows:
            raise ValueError("no luck")
        return model.fit(maxiter=None if 1 in rows else 1)

    model, thirds = mixture(SURV, PLAIN, baseline="weibull"), np.arange(len(PLAIN)) % 3
    with pytest.warns(ConvergenceWarning, match="2 of 3 folds failed"):
        found = cross_validate(model, TIMES, thirds, fit=fit)
    assert found.failures == {0: "no luck", 1: "The fit did not converge."} and "no luck" in repr(found)
    expected = quietly(mixture(SURV, PLAIN[thirds != 2], baseline="weibull").fit).evaluate(
        PLAIN[thirds == 2], TIMES
    )
    pd.testing.assert_frame_equal(found.scores, expected)


def test_one_row_in_each_fold_cannot_be_ranked():
    model = mixture("Surv(time, event) ~ 1", PLAIN[:12], cure=False, baseline="exponential")
    with pytest.warns(UserWarning, match="no fold holds both"):
        scores = cross_validate(model, [2], 12).scores.estimate
    assert scores[["auc", "harrell"]].isna().all() and scores["ipa", 2] < 0


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"folds": 1}, "at least 2"),
        ({"folds": 500}, "only 200 independent"),
        ({"folds": "nope"}, "not a column"),
        ({"times": [99]}, "beyond follow-up"),
        ({"fit": len, "maxiter": 3}, "would be ignored"),
        ({"maxitre": 3}, "maxitre"),
        ({"method": "guess"}, "Every fold failed"),
        ({"model": PLAIN}, "needs a model"),
        ({"model": mixture("Surv(time, event) ~ x.rank()", PLAIN)}, "depends on other rows"),
    ],
)
def test_refusals(change, message):
    with pytest.raises(ValueError, match=message):
        cross_validate(**{"model": mixture(SURV, PLAIN), "times": TIMES} | change)


@pytest.mark.slow
def test_workers_give_the_same_numbers():
    model = mixture(SURV + " + I((x - x.mean()) ** 2)", PLAIN, baseline="weibull")
    serial, spread = (cross_validate(model, TIMES, 2, n_jobs=n, fit=lambda m: m.fit()) for n in (1, 2))
    assert serial.scores.equals(spread.scores)


def test_clusters_in_cov_kwds_are_those_of_the_formula():
    options = {"cure": False, "baseline": "weibull"}
    plain, named = mixture(SURV, PLAIN, **options), mixture(SURV + " + cluster(site)", PLAIN, **options)
    robust = {"cov_type": "cluster", "cov_kwds": {"groups": "site"}}
    found, truth = cross_validate(plain, TIMES, **robust), cross_validate(named, TIMES)
    assert (found.folds.groupby(PLAIN.site).nunique() == 1).all()
    pd.testing.assert_frame_equal(found.scores, truth.scores)
    pd.testing.assert_frame_equal(
        plain.fit(**robust).evaluate(None, TIMES), named.fit().evaluate(None, TIMES)
    )
    with pytest.warns(UserWarning, match="test's clusters"):
        plain.fit(**robust).evaluate(PLAIN, TIMES)
    with pytest.raises(TypeError, match="the folds have split them"):
        cross_validate(
            plain, TIMES, fit=lambda model: model.fit(cov_type="cluster", cov_kwds={"groups": "trt"})
        )


def test_folds_without_a_plateau_are_reported():
    short = PLAIN.assign(time=PLAIN.time.clip(upper=0.8), event=PLAIN.event * (PLAIN.time < 0.8))
    with pytest.warns(FollowUpWarning, match="do not pin down the cure fraction"):
        cross_validate(mixture("Surv(time, event) ~ 1", short), [0.5])
