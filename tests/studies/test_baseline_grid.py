"""`compare_baselines` and its plot, against fits made one at a time."""

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from registry import match, registry
from variants import mixture, plain, promotion, quietly

from sm_cure import CureMixture, Spline, compare_baselines, datasets, plots

FORMULA = "Surv(time, dead) ~ trt"


@pytest.fixture(scope="module")
def grid():
    model = mixture(FORMULA, registry(), baseline="weibull", background_hazard=match())
    return compare_baselines(model, ["weibull", Spline(1, flat_tail=True)])


def test_each_row_is_its_own_fit(grid):
    assert list(grid.results) == [("weibull", True), ("spline(1, flat tail)", True), ("weibull", False)]
    for cure in (True, False):
        fit = quietly(
            mixture(FORMULA, registry(), cure=cure, baseline="weibull", background_hazard=match()).fit
        )
        row = grid.table.loc["weibull", cure]
        assert row["aic"] == pytest.approx(fit.aic)
        assert row["all_cause_mean"] == pytest.approx(fit.predict(None, "all_cause_mean").mean(), rel=1e-5)
        assert row["cure_rate"] == pytest.approx(fit.predict().mean())
    assert grid.best.aic == grid.table["aic"].min()


def test_means_without_a_life_table():
    data = plain(200)
    table = compare_baselines(
        promotion("Surv(time, event) ~ 1", data, baseline="weibull"), ["exponential"]
    ).table
    np.testing.assert_allclose(table["mean"], [np.inf, data.time.sum() / data.event.sum()], rtol=1e-6)


def test_a_refusal_is_a_row():
    model = mixture("Surv(time, event) ~ trt", plain(200), cure=False, baseline="weibull", shape="~ trt")
    assert (
        "no shape parameter" in compare_baselines(model, ["weibull", "exponential"]).table["warnings"].iloc[1]
    )


def test_the_plot_draws_all_causes(grid):
    lines = {
        line.get_label(): line.get_xydata().T
        for line in plots.extrapolation(grid, 30, stamp=False).axes[0].lines
    }
    pyplot.close()
    for label, which in [
        ("weibull, cure", "all_cause_survival"),
        ("General population", "expected_survival"),
    ]:
        times, drawn = lines[label]
        np.testing.assert_allclose(drawn, grid.results["weibull", True].predict(None, which, times).mean())


def test_the_smoothed_hazard_of_exponential_times_is_level():
    data = pd.DataFrame({"time": -np.log1p(-np.arange(0.5, 2000) / 2000) / 0.3, "event": 1})
    fit = mixture("Surv(time, event) ~ 1", data, cure=False, baseline="exponential").fit()
    smoothed = next(
        line for line in plots.extrapolation(fit, 30).axes[1].lines if line.get_gid() == "smoothed"
    )
    pyplot.close()
    np.testing.assert_allclose(smoothed.get_ydata(), 0.3, rtol=0.01)


def test_a_fit_without_cure_keeps_the_incidences_terms():
    colon = datasets.load_colon()
    grid = compare_baselines(
        CureMixture.from_formula("Surv(time, status) ~ node4", colon, latency="~ 1"), ["weibull"]
    )
    alone = CureMixture.from_formula(
        "Surv(time, status) ~ node4", colon, cure=False, baseline="weibull"
    ).fit()
    assert grid.results["weibull", False].llf == pytest.approx(alone.llf)
