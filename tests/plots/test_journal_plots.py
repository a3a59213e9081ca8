"""Numbers at risk, censoring marks, the forest of ratios, and several fits on one axis."""

import shutil
import subprocess

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.duration.survfunc import SurvfuncRight
from variants import PLAIN, STAGED, fitted, mixture, quietly

from sm_cure import plots

matplotlib.use("Agg")
COARSE = PLAIN.assign(time=np.ceil(PLAIN.time * 2) / 2, entry=np.floor(PLAIN.entry * 2) / 2)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def lines(ax, gid):
    return [line for line in ax.lines if line.get_gid() == gid]


def texts(ax, gid):
    return [text.get_text() for text in ax.texts if text.get_gid() == gid]


def legend(ax):
    return [text.get_text() for text in ax.get_legend().texts if text.get_text().strip()]


def late_entry():
    return quietly(mixture("Surv(entry, time, event) ~ trt", COARSE, baseline="exponential", weights="w").fit)


def test_numbers_at_risk_are_the_weighted_risk_sets():
    ax = plots.survival(late_entry(), "trt", at_risk=True).axes[0]
    truth = [
        rows.w[((rows.entry < time) | (rows.entry == 0)) & (rows.time >= time)].sum()
        for _, rows in COARSE.groupby("trt")
        for time in ax.get_xticks()
    ]
    assert texts(ax, "at-risk") == [str(number) for number in truth]
    assert texts(ax, "at-risk-group") == ["trt = 0", "trt = 1"]
    assert [text.xy[0] for text in ax.texts if text.get_gid() == "at-risk"] == 2 * list(ax.get_xticks())


@pytest.mark.slow
@pytest.mark.skipif(shutil.which("Rscript") is None, reason="R is not installed")
def test_numbers_at_risk_are_those_of_survfit(tmp_path):
    COARSE.to_csv(tmp_path / "rows.csv")
    code = """library(survival); f <- survfit(Surv(entry, time, event) ~ trt, read.csv("rows.csv"), weights = w)
        cat(summary(f, times = c(0.5, 1, 1.5, 2))$n.risk)"""
    said = subprocess.run(["Rscript", "-e", code], cwd=tmp_path, capture_output=True, text=True, check=True)
    ax = plots.survival(late_entry(), "trt", at_risk=[0.5, 1, 1.5, 2]).axes[0]
    assert texts(ax, "at-risk") == said.stdout.split()


def test_censoring_marks_lie_on_a_curve_that_differs_from_the_fit():
    ax = plots.survival(fitted("mixture cox"), "trt").axes[0]
    for (_, rows), marks in zip(PLAIN.groupby("trt"), lines(ax, "censored"), strict=True):
        curve, times = SurvfuncRight(rows.time, rows.event), np.unique(rows.time[rows.event == 0])
        heights = np.append(1, curve.surv_prob)[np.searchsorted(curve.surv_times, times, "right")]
        assert_allclose(marks.get_xydata(), np.column_stack([times, heights]))
    colours = [
        matplotlib.colors.to_hex(line.get_color()) for line in (ax.lines[0], *lines(ax, "kaplan-meier"))
    ]
    assert len(set(colours)) == 3
    assert not lines(plots.survival(fitted("mixture cox"), censor_marks=False).axes[0], "censored")


def test_several_fits_share_a_legend_and_what_was_observed():
    figure, ax = plt.subplots()
    options = {"ax": ax, "at_risk": True, "labels": {"trt": "Arm", ("trt", 1): "New"}}
    plots.survival(fitted("mixture cox"), "trt", **options)
    plots.survival(fitted("promotion cox"), "trt", label="Odds", **options)
    curves = ["Fit 1: Arm = 0", "Fit 1: New", "Odds: Arm = 0", "Odds: New"]
    assert legend(ax) == [*curves, "Kaplan-Meier", "Censored", "Cure rate", "End of follow-up"]
    assert len({line.get_color() for line in ax.lines if line.get_label() in curves}) == 4
    assert len(lines(ax, "kaplan-meier")) == 2 and texts(ax, "at-risk-group") == ["Arm = 0", "New"]
    figure.canvas.draw()
    assert all(figure.bbox.contains(*text.get_window_extent().min) for text in ax.texts)
    ax.clear()
    for name in ("mixture cox", "promotion cox"):
        plots.baseline(fitted(name), ax=ax)
    assert legend(ax) == ["Fit 1", "Fit 2", "End of follow-up"]


def test_forest_draws_the_ratios_beside_their_labels():
    fit = mixture("Surv(time, event) ~ C(stage) + x", STAGED, cure=False).fit()
    (ax,) = plots.forest(fit, labels={"stage": "Stage"}, alpha=0.1).axes
    assert ax.get_xscale() == "log" and texts(ax, "label") == ["Stage", "a", "b", "c", "x, per unit"]
    heights = [text.xy[1] for text in ax.texts if text.get_gid() == "label"]
    points = np.vstack([line.get_xydata() for line in lines(ax, "reference") + lines(ax, "estimate")])
    assert_allclose(points, np.column_stack([[1, *np.exp(fit.params)], heights[1:]]))
    assert_allclose([line.get_xdata() for line in lines(ax, "interval")], np.exp(fit.conf_int(0.1)))


def test_forest_keeps_a_probit_off_the_log_axis():
    fit = fitted("mixture tail")
    ratios, coefficients = plots.forest(fit).axes
    assert (ratios.get_xscale(), coefficients.get_xscale()) == ("log", "linear")
    drawn = [line.get_xdata()[0] for line in lines(coefficients, "estimate")]
    assert_allclose(drawn, fit.params[["incidence_trt", "incidence_x"]])
    with pytest.raises(ValueError, match="Incidence has no ratios"):
        plots.forest(fit, ax=plt.subplots()[1])


def test_forest_of_several_fits():
    fits = {"Cox": fitted("mixture cox"), "Weibull": fitted("mixture entry")}
    (ax,) = plots.forest(fits, "latency").axes
    assert legend(ax) == list(fits) and texts(ax, "label") == ["trt", "0", "1", "x, per unit"]
    for at, fit in enumerate(fits.values()):
        own = [line.get_xdata()[0] for line in lines(ax, "estimate") if line.get_color() == f"C{at}"]
        assert_allclose(own, np.exp(fit.params[["latency_trt", "latency_x"]]))
    with pytest.raises(ValueError, match="together in a dict"):
        plots.forest(fits["Cox"], ax=ax)


@pytest.mark.parametrize(
    "plot", [plots.survival, plots.baseline, plots.forest, plots.coefficients, plots.residuals]
)
def test_the_stamp_can_be_turned_off(plot):
    fit = quietly(mixture("Surv(time, event) ~ x", PLAIN, baseline="weibull").fit, maxiter=1)
    assert "ConvergenceWarning" in plot(fit).axes[0].get_title("right")
    assert not plot(fit, stamp=False).axes[0].get_title("right")


@pytest.mark.parametrize(
    ("name", "options", "words"),
    [
        ("mixture interval", {"at_risk": True, "kaplan_meier": False}, "who is at risk is unknown"),
        ("mixture cox", {"at_risk": [1, 99]}, "axis ends"),
        ("mixture cox", {"at_risk": "yes"}, "True, False or a list"),
        ("mixture cox", {"by": "trt", "labels": {("trt", 2): "Other"}}, "levels of trt"),
        ("mixture cox", {"stamp": "no"}, "True or False"),
    ],
)
def test_refusals_leave_no_figure(name, options, words):
    with pytest.raises(ValueError, match=words):
        plots.survival(fitted(name), **options)
    assert not plt.get_fignums()
