"""The scikit-learn estimator: that library's own checks, and agreement with the models that it wraps."""

import pickle

import numpy as np
import pandas as pd
import pytest

from sm_cure import CureMixture, CurePromotionTime, Piecewise, datasets, metrics

pytest.importorskip("sklearn", "1.6")

from sklearn.compose import make_column_transformer
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from sklearn.utils.estimator_checks import estimator_checks_generator

from sm_cure.sklearn import CureEstimator

COLON = datasets.load_colon()[:400]
X, Y = COLON[["age", "node4", "sex"]], np.rec.fromarrays([COLON["status"] == 1, COLON["time"]])
FORMULA = "Surv(time, status) ~ age + node4 + sex"
pytestmark = pytest.mark.filterwarnings("ignore::sm_cure.FollowUpWarning")


def as_survival(y):
    """The checks' targets are numbers. The largest stands for being censored, and each other for an event time."""
    if y is None:
        return None
    y = np.ravel(np.asarray(y))
    if y.dtype.kind == "c" or not len(y):
        return np.zeros(len(y), [("event", bool), ("time", float)])
    y = y.astype(float)
    return np.rec.fromarrays([(y < y.max()) | (y.min() == y.max()), 1 + y - y.min()])


class OnNumbers(CureEstimator):
    def fit(self, X, y, sample_weight=None):
        return super().fit(X, as_survival(y), sample_weight)

    def score(self, X, y, sample_weight=None):
        return super().score(X, as_survival(y), sample_weight)


def checks(estimator):
    return [
        pytest.param(own, check, id=check.func.__name__)
        for own, check in estimator_checks_generator(estimator)
    ]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("estimator", "check"),
    checks(OnNumbers(alpha=0.05, l1_ratio=0.5)) + checks(OnNumbers("promotion", alpha=0.05)),
)
def test_scikit_learns_checks(estimator, check):
    check(estimator)


def test_it_is_the_formulas_model():
    estimator = pickle.loads(pickle.dumps(CureEstimator(baseline="weibull", latency=["node4"]).fit(X, Y)))
    fit = CureMixture.from_formula(FORMULA, COLON, latency="~ node4", baseline="weibull").fit()
    np.testing.assert_allclose(estimator.incidence_coef_, fit.params.iloc[1:4], rtol=1e-6)
    np.testing.assert_allclose(estimator.latency_coef_, [0, fit.params["latency_node4"], 0], rtol=1e-6)
    np.testing.assert_allclose(estimator.predict_cure(X), fit.predict(), rtol=1e-6)
    end = COLON["time"][COLON["status"] == 1].max()
    risk = 1 - fit.predict(COLON, "rmst", [end])[end] / end
    np.testing.assert_allclose(estimator.predict(X), risk, rtol=1e-6)
    truth = metrics.concordance(COLON["time"], COLON["status"], risk).at["harrell", "estimate"]
    assert estimator.score(X, Y) == pytest.approx(truth, abs=1e-4) and truth > 0.55


def test_its_curves():
    estimator = CureEstimator("promotion", baseline=Piecewise(3), alpha=0.02, options={"transform": "odds"})
    estimator.fit(X.to_numpy(), Y, sample_weight=1 + COLON["id"] % 2)
    model = CurePromotionTime.from_formula(
        FORMULA, COLON, baseline=Piecewise(3), transform="odds", weights=1 + COLON["id"] % 2
    )
    fit, rows = model.fit_regularized(0.02), X.to_numpy()[:3]
    grid = estimator.predict_survival_function(rows, return_array=True)
    np.testing.assert_allclose(grid, fit.predict(COLON[:3], "survival", np.unique(COLON["time"])), rtol=1e-7)
    curve = estimator.predict_survival_function(rows)[2]
    assert np.array_equal(curve.y, grid[2]) and np.array_equal(curve.x, estimator.unique_times_)
    truth = fit.predict(COLON[2:3], "survival", [0, 100.5, 900]).to_numpy()[0]
    np.testing.assert_allclose(curve([900, 0, 100.5, 900]), truth[[2, 0, 1, 2]], rtol=1e-7)
    assert estimator.predict_cumulative_hazard_function(rows)[2](100.5) == pytest.approx(-np.log(truth[1]))


def test_in_a_pipeline_and_a_search():
    """One-hot columns are collinear, which a penalty allows."""
    columns = make_column_transformer((OneHotEncoder(), ["rx"]), (StandardScaler(), ["age", "node4"]))
    pipeline, folds = make_pipeline(columns, CureEstimator(l1_ratio=0.5)), KFold(3)
    search = GridSearchCV(pipeline, {"cureestimator__alpha": [0.02, 10]}, cv=folds, error_score="raise").fit(
        COLON, Y
    )
    assert search.best_params_ == {"cureestimator__alpha": 0.02}
    assert search.cv_results_["mean_test_score"][1] == 0.5  # no slope is left
    assert cross_val_score(search.best_estimator_, COLON, Y, cv=folds).mean() == pytest.approx(
        search.best_score_
    )
    with pytest.raises(ValueError, match="collinear columns"):
        pipeline.fit(COLON, Y)


def test_any_column_names():
    awkward = X.set_axis(["time", "a b", "C"], axis=1)
    np.testing.assert_allclose(
        CureEstimator().fit(awkward, Y).predict(awkward), CureEstimator().fit(X, Y).predict(X)
    )


@pytest.mark.parametrize(
    ("message", "options", "y"),
    [
        ("structured array", {}, COLON["time"]),
        ("structured array", {}, np.rec.fromarrays([COLON["time"], COLON["status"]])),
        ("structured array", {}, pd.DataFrame(Y)),
        ("latency must list", {"latency": ["weight"]}, Y),
        ("transform", {"options": {"transform": "odds"}}, Y),
        ("model", {"model": "joint"}, Y),
    ],
)
def test_bad_input(message, options, y):
    with pytest.raises(ValueError, match=message):
        CureEstimator(**options).fit(X, y)
