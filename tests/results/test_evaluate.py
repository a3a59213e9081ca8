"""`evaluate` is the metrics of the right rows' predictions, and reads nothing from after the landmark."""

import pickle

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from variants import EVERY, PLAIN, SURV, fitted, mixture, plain, quietly

from sm_cure import DroppedRowsWarning, datasets, metrics, plots

TIMES, TEST = [1.0, 2.0], plain(150, seed=5)


def assert_scores(table, time, event, risk, times=TIMES, **weights):
    for name in ("brier", "ipa", "auc"):
        np.testing.assert_allclose(
            table.loc[name], getattr(metrics, name)(time, event, risk, times, **weights)
        )
    own = metrics.concordance(time, event, np.asarray(risk)[:, -1], times[-1], **weights)
    np.testing.assert_allclose(table.loc[["harrell", "uno"]], own)


@pytest.mark.parametrize("name", ["mixture cox", "promotion phph", "classes", "no cure cox", "gaps cox"])
def test_the_table_holds_the_metrics(name):
    fit, test = fitted(name), TEST.assign(x=TEST.x.mask(TEST.site == 1)) if "gaps" in name else TEST
    table, risk = fit.evaluate(test, TIMES[::-1]), 1 - fit.predict(test, "survival", TIMES)
    assert_scores(table, test.time, test.event, risk)
    whole = metrics.integrated_brier(test.time, test.event, risk, TIMES)
    np.testing.assert_allclose(table.loc["integrated_brier", 2], whole)
    overall = metrics.calibration(test.time, test.event, risk, 2, groups=1).iloc[0]
    assert table.estimate["observed_to_expected", 2] == pytest.approx(overall.observed / overall.predicted)
    if "no cure" in name:
        assert "cure_auc" not in table.index
    else:
        pd.testing.assert_frame_equal(
            table.loc["cure_auc"], metrics.cure_auc(test.time, test.event, fit.predict(test))
        )


def test_the_outcome_is_read_as_the_formula_says():
    def coded(d):
        return d.assign(days=d.time * 100, state=np.where(d.event, "ill", "well"), two=d.event + 1)

    expected = fitted("mixture cox").evaluate(TEST, TIMES)
    for left in ("Surv(days / 100, state == 'ill')", "Surv(time, two)"):
        fit = pickle.loads(pickle.dumps(mixture(f"{left} ~ trt + x", coded(PLAIN)).fit()))
        pd.testing.assert_frame_equal(fit.evaluate(coded(TEST), TIMES), expected)


def test_incomplete_rows_are_dropped_aloud():
    test, fit = (
        TEST.assign(x=TEST.x.mask(TEST.site == 1), time=TEST.time.mask(TEST.site == 2)),
        fitted("mixture cox"),
    )
    with pytest.warns(DroppedRowsWarning, match="test rows"):
        found = fit.evaluate(test.set_axis([0] * len(test)), TIMES)
    pd.testing.assert_frame_equal(found, fit.evaluate(test.dropna(subset=["x", "time"]), TIMES))


def test_weights():
    fit = fitted("mixture tail")
    with pytest.warns(UserWarning, match="The fit has weights"):
        repeated = fit.evaluate(TEST.loc[TEST.index.repeat(TEST.w)], TIMES)
    pd.testing.assert_frame_equal(fit.evaluate(TEST, TIMES, weights="w"), repeated)
    pd.testing.assert_frame_equal(fit.evaluate(None, TIMES), fit.evaluate(PLAIN, TIMES, weights=PLAIN.w))


def test_delayed_entry_scores_those_under_observation():
    fit, rows = fitted("mixture entry"), TEST.query("entry <= 0.4 < time")
    risk = 1 - fit.predict(rows, "survival", TIMES, given=0.4)
    assert_scores(fit.evaluate(TEST, TIMES, given=0.4), rows.time, rows.event, risk)
    with pytest.warns(DroppedRowsWarning, match="enter after time 0"):
        found = fit.evaluate(TEST, TIMES)
    pd.testing.assert_frame_equal(found, fit.evaluate(TEST.query("entry == 0"), TIMES))
    with pytest.raises(ValueError, match="choose a landmark"):
        fit.evaluate(TEST.query("entry > 0"), TIMES)


@pytest.mark.parametrize("name", ["paths promotion", "paths frailty"])
def test_start_stop_rows_are_cut_at_the_landmark(name):
    fit, data = fitted(name), EVERY[name].data.assign(id=lambda d: d.person)
    given, times = (0.5, TIMES) if "promotion" in name else (2, [4.0, 6.0])
    outcomes = {}
    for person, rows in data.groupby("person"):
        end = None
        for row in rows.itertuples():
            if row.entry <= given < row.time or row.entry == end:
                end, outcomes[person] = row.time, (row.time, row.event)
            if row.event:
                break
    known = data[data.person.isin(list(outcomes)) & (data.entry <= given)]
    effects = {"effects": "population"} if "frailty" in name else {}
    risk = 1 - fit.predict(known, "survival", times, given=given, **effects).to_numpy()
    hidden = data.assign(dose=data.dose.mask(data.entry > given)).sample(frac=1, random_state=0)
    found = fit.evaluate(hidden, times, given=given)
    time, event = np.transpose(list(outcomes.values()))
    np.testing.assert_allclose(found.estimate["brier"], metrics.brier(time, event, risk, times).estimate)


def test_new_clusters_and_their_errors():
    fit, data = fitted("frailty in both"), EVERY["frailty in both"].data
    test = data.assign(cluster=100 + np.arange(len(data)))
    risk = 1 - fit.predict(test, "survival", TIMES, effects="population")
    once, twice = (fit.evaluate(pd.concat([test] * copies), TIMES).loc["brier"] for copies in (1, 2))
    np.testing.assert_allclose(
        once.iloc[:, :2], metrics.brier(test.time, test.event, risk, TIMES).iloc[:, :2]
    )
    pd.testing.assert_frame_equal(twice, once)  # a copy within a cluster tells nothing new
    with pytest.warns(UserWarning, match="no column cluster"):
        fit.evaluate(test.drop(columns="cluster"), TIMES)


@pytest.mark.parametrize("name", ["joint", pytest.param("joint changing", marks=pytest.mark.slow)])
def test_dynamic_predictions(name):
    fit, variant = fitted(name), EVERY[name]
    long = {key: variant.options[key] for key in ("visits", "time_varying") if key in variant.options}
    rows = variant.data.query("time > 0.5")
    known = {key: table[table.id.isin(rows.id) & (table.t <= 0.5)] for key, table in long.items()}
    risk = 1 - fit.predict(rows, "survival", TIMES, given=0.5, **known)
    found = fit.evaluate(variant.data, TIMES, given=0.5, **long)
    assert_scores(found, rows.time, rows.event, risk)
    pd.testing.assert_frame_equal(fit.evaluate(None, TIMES, given=0.5), found)
    with pytest.warns(UserWarning, match="ignore the marker"):
        fit.evaluate(variant.data, TIMES, given=0.5, **long | {"visits": None})


def test_a_life_table_scores_deaths_from_all_causes():
    def aged(d):
        return d.assign(age=60 + d.site, sex="male", dx=pd.Timestamp("2000-01-01"))

    match = datasets.load_us_life_table().match(age="age", sex="sex", date="dx", unit="years")
    fit = quietly(mixture(SURV, aged(PLAIN), baseline="weibull", background_hazard=match).fit)
    risk = 1 - fit.predict(aged(TEST), "all_cause_survival", TIMES)
    assert_scores(fit.evaluate(aged(TEST), TIMES), TEST.time, TEST.event, risk)


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("mixture interval", {}, "interval censoring"),
        ("mixture background", {}, "only at the exit"),
        ("mixture cox", {"test": TEST.drop(columns="event")}, "no column 'event'"),
        ("mixture cox", {"test": TEST.drop(columns="x")}, "no column 'x'"),
        ("mixture cox", {"test": TEST[:0]}, "no rows"),
        ("mixture cox", {"times": [1, 50]}, "beyond follow-up"),
        ("mixture cox", {"given": 1}, "must be after given"),
        ("mixture cox", {"visits": TEST}, "only for a CureJoint"),
        ("mixture cox", {"effects": "cluster"}, "no random terms"),
        ("mixture cox", {"weights": -1}, "weights is negative"),
    ],
)
def test_refusals(name, change, message):
    with pytest.raises(ValueError, match=message):
        fitted(name).evaluate(**{"test": TEST, "times": TIMES} | change)


def test_the_calibration_plot_draws_the_table():
    table = metrics.calibration(
        TEST.time, TEST.event, 1 - fitted("mixture cox").predict(TEST, "survival", [2]), 2, 4
    )
    figure = plots.calibration(table, label="Cox")
    points, _, (bars,) = figure.axes[0].containers[0]
    np.testing.assert_allclose(points.get_xydata(), table[["predicted", "observed"]])
    np.testing.assert_allclose(np.array(bars.get_segments())[:, :, 1], table[["lower", "upper"]])
    pyplot.close(figure)
    with pytest.raises(ValueError, match="metrics.calibration"):
        plots.calibration(fitted("mixture cox"))
