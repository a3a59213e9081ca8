"""What the plots draw, against numbers found another way."""

import subprocess
import sys

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats
from statsmodels.duration.survfunc import SurvfuncRight
from variants import BAYES, MODELS, SURV, fitted, gappy, plain, quietly, recurrent

import sm_cure
from sm_cure import CureMixture, CurePromotionTime, datasets, plots

matplotlib.use("Agg")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def drawn(figure, name, axis=0):
    """The points of each line with this label or id."""
    return [
        line.get_xydata() for line in figure.axes[axis].lines if name in (line.get_label(), line.get_gid())
    ]


def band_at(figure, x, number=0, axis=0):
    vertices = figure.axes[axis].collections[number].get_paths()[0].vertices
    heights = vertices[vertices[:, 0] == x, 1]
    return heights.min(), heights.max()


def ticks(axis):
    return [label.get_text() for label in axis.get_ticklabels()]


def kaplan_meier(line, time, event, **options):
    truth = SurvfuncRight(np.asarray(time), np.asarray(event), **options)
    assert_allclose(line[1:-1], np.column_stack([truth.surv_times, truth.surv_prob]), atol=1e-12)
    assert_allclose(line[[0, -1]], [[0, 1], [max(time), truth.surv_prob[-1]]], atol=1e-12)


def test_survival_is_the_weighted_average_of_each_group():
    data = plain()
    fit = CureMixture.from_formula(SURV, data, baseline="weibull", weights="w").fit()
    figure, p = plots.survival(fit, "trt", alpha=0.2), fit.params
    for at, (level, rows) in enumerate(data.groupby("trt")):
        xi, eta = (
            (p[f"{k}_Intercept"] + p[f"{k}_trt"] * rows.trt + p[f"{k}_x"] * rows.x).to_numpy()[:, None]
            for k in ("incidence", "latency")
        )
        (line,) = drawn(figure, f"trt = {level:g}")
        waiting = np.exp(-np.exp(eta) * line[:, 0] ** np.exp(p["baseline_log_shape"]))
        assert_allclose(line[:, 1], np.average(1 - special.expit(xi) * (1 - waiting), 0, rows.w))
        assert_allclose(drawn(figure, "cure")[at][:, 1], np.average(special.expit(-xi[:, 0]), 0, rows.w))
        kaplan_meier(drawn(figure, "kaplan-meier")[at], rows.time, rows.event, freq_weights=rows.w.to_numpy())
        limits = fit.standardize(rows, "survival", [line[20, 0]], weights=rows.w).conf_int(0.2)
        assert_allclose(band_at(figure, line[20, 0], at), limits.iloc[0])
    assert_allclose(drawn(figure, "End of follow-up")[0][:, 0], data.time.max())


def test_cox_survival_steps_at_every_event_and_ends_on_the_cure_rate():
    data, fit = plain(), fitted("mixture cox")
    figure = plots.survival(fit)
    (line,) = drawn(figure, "Fitted")
    assert np.isin(data.time[data.event == 1], line[:, 0]).all()
    assert figure.axes[0].lines[0].get_drawstyle() == "steps-post"
    assert_allclose(line[line[:, 0] > data.time[data.event == 1].max(), 1], fit.predict().mean())
    assert not drawn(plots.survival(fitted("no cure cox")), "cure")


def test_survival_starts_where_kaplan_meier_does_under_late_entry():
    data = plain().query("time > 0.5").assign(entry=0.5)
    fit = quietly(CureMixture.from_formula("Surv(entry, time, event) ~ 1", data, baseline="exponential").fit)
    (line,) = drawn(plots.survival(fit), "Fitted")
    uncured, rate = special.expit(fit.params.iloc[0]), np.exp(fit.params.iloc[1])
    curve = 1 - uncured + uncured * np.exp(-rate * np.maximum(line[:, 0], 0.5))
    assert_allclose(line[:, 1], curve / curve[0])


def test_survival_of_a_group_uses_its_covariate_histories():
    fit = fitted("joint changing")
    figure, z1 = plots.survival(fit, "z1", until=2), fit.model.internals.table.frame["z1"]
    (line,) = drawn(figure, "z1 = 1")
    assert_allclose(line[:, 1], fit.predict(which="survival", times=line[:, 0])[z1 == 1].mean(), atol=1e-6)


def test_bayesian_band_holds_the_quantiles_of_the_draws():
    model = CurePromotionTime.from_formula("Surv(time, event) ~ 1", plain(), baseline="exponential")
    fit = quietly(model.fit_bayes, draws=40, chains=1, tune=40, seed=0)
    figure = plots.baseline(fit, until=3, alpha=0.1)
    values = np.sort(1 - np.exp(-np.exp(fit.draws["latency_Intercept"]) * 3))
    assert_allclose(drawn(figure, "F(t)")[0][-1], [3, values.mean()])
    assert_allclose(band_at(figure, 3), values[[1, 38]])
    assert "90% credible" in figure.axes[0].get_ylabel()


def test_cox_baseline_passes_through_its_table():
    fit = fitted("promotion cox")
    line, table = drawn(plots.baseline(fit), "F(t)")[0], fit.baseline
    assert_allclose(line[np.isin(line[:, 0], table["time"]), 1], table["F"])


def test_coefficients_are_drawn_beside_their_names():
    fit = fitted("mixture cox")
    figure, names = (
        plots.coefficients(fit, alpha=0.1),
        ["incidence_trt", "incidence_x", "latency_trt", "latency_x"],
    )
    points, reach = np.vstack(drawn(figure, "estimate")), stats.norm.ppf(0.95) * fit.bse[names]
    assert_allclose(points, np.column_stack([fit.params[names], figure.axes[0].get_yticks()]))
    ends = np.array(drawn(figure, "interval"))[:, :, 0]
    assert_allclose(ends, np.column_stack([fit.params[names] - reach, fit.params[names] + reach]))
    assert ticks(figure.axes[0].yaxis) == ["trt", "x", "trt", "x"]
    assert [text.get_text().split(":")[0] for text in figure.axes[0].texts] == ["Incidence", "Latency"]
    assert_allclose(drawn(plots.coefficients(fit, "latency"), "estimate")[0][0, 0], fit.params["latency_trt"])


def test_a_coefficient_that_runs_off_does_not_set_the_axis():
    data = plain().assign(never=lambda d: ((d.event == 0) & (d.index % 3 == 0)) * 1)
    fit = quietly(CureMixture.from_formula(SURV, data, cure="~ trt + never", baseline="weibull").fit)
    figure = plots.coefficients(fit)
    assert np.ptp(fit.conf_int().loc["incidence_never"]) > 100 > 10 * np.ptp(figure.axes[0].get_xlim())
    assert_allclose(np.vstack(drawn(figure, "beyond")), [[edge, 2] for edge in figure.axes[0].get_xlim()])
    assert "SeparationWarning" in figure.axes[0].get_title("right")
    assert not plots.coefficients(fitted("no cure cox")).axes[0].get_title("right")


def test_infinite_intervals_reach_the_edges(monkeypatch):
    fit = fitted("slopes")
    endless = fit.conf_int() + [-np.inf, np.inf]
    effects = fit.random_effects.assign(lower=-np.inf, upper=np.inf)
    monkeypatch.setattr(fit, "conf_int", lambda alpha: endless)
    monkeypatch.setattr(fit, "get_random_effects", lambda *_: effects)
    figure = plots.coefficients(fit)
    assert_allclose(drawn(figure, "interval")[0][:, 0], figure.axes[0].get_xlim())
    ax = plots.random_effects(fit, term="x").axes[0]
    assert_allclose(ax.collections[0].get_segments()[0][:, 1], ax.get_ylim())


def test_sensitivity_has_a_row_per_model():
    chains = {"alone": ["x ~ 1", "trt ~ 1"], "linked": ["x ~ 1", "trt ~ x"]}
    grid = quietly(sm_cure.sensitivity, CurePromotionTime, SURV, gappy(), covariates=chains)
    figure, table = (
        plots.sensitivity(grid, "incidence_x"),
        grid.estimates.xs("incidence_x", level="parameter"),
    )
    assert_allclose(np.vstack(drawn(figure, "estimate"))[:, 0], table["estimate"])
    assert_allclose(np.array(drawn(figure, "interval"))[:, :, 0], table[["lower", "upper"]])
    assert [name.removesuffix(" (warned)") for name in ticks(figure.axes[0].yaxis)] == list(table.index)
    assert len(drawn(plots.sensitivity(grid), "estimate")) == 6


def test_institutions_are_in_order_of_their_patients():
    data = datasets.load_rhdnase(gaps=True).query("inst <= 15")
    formula = "Surv(gap, infect) ~ trt + (1 + trt || inst) + (1 | id)"
    fit = quietly(CureMixture.from_formula(formula, data, cure=False).fit, method="reml")
    figure = plots.random_effects(fit, term="trt", add_fixed=True, alpha=0.2)
    order = data.groupby("inst")["id"].nunique().sort_values(kind="stable").index
    assert ticks(figure.axes[0].xaxis) == [str(level) for level in order]
    own = fit.random_effects.sort_index().xs(("latency", "inst", "trt")).loc[order, "estimate"]
    assert_allclose(drawn(figure, "estimate")[0][:, 1], own + fit.params["latency_trt"])
    table = fit.get_random_effects(0.2, add_fixed=True).sort_index().xs(("latency", "inst", "trt")).loc[order]
    assert_allclose(
        np.array(figure.axes[0].collections[0].get_segments())[:, :, 1], table[["lower", "upper"]]
    )
    patients = drawn(plots.random_effects(fit, factor="id", sort="estimate"), "estimate")[0][:, 1]
    assert_allclose(patients, np.sort(fit.random_effects.xs("id", level="factor")["estimate"]))


def test_recurrences_pool_the_later_gaps():
    data, fit = recurrent(), fitted("ar1 cox")
    for figure in (plots.recurrences(fit, last=2), plots.recurrences(fit.model, "enum", last=2)):
        first, later = figure.axes[0].lines
        for line, rows in ((first, data[data.enum == 1]), (later, data[data.enum > 1])):
            kaplan_meier(line.get_xydata(), rows.gap, rows.event)
        assert later.get_label() == f"Gap 2 and later ({rows.event.sum()} events in {len(rows)})"


def test_risk_groups_follow_bayes_rule():
    fit, patient = fitted("classes"), {"trt": 1, "x": 0.0}
    figure = plots.risk_groups(fit, patient)
    first, second = drawn(figure, "Class 1 (lowest risk)")[0], drawn(figure, "Class 2")[0]
    theta = np.exp(fit.params[["theta_log_1", "theta_log_2"]].to_numpy())
    spread = fit.baseline_distribution(first[:, 0]).predicted.to_numpy()[0]
    odds = fit.params["class1_Intercept"] + fit.params["class1_trt"] + (theta[1] - theta[0]) * spread
    assert_allclose(first[:, 1], special.expit(odds))
    assert_allclose(second[:, 1], special.expit(-odds))


def test_marker_uses_only_the_visits_so_far():
    fit = fitted("joint")
    subjects, visits = fit.model.internals.table.frame, fit.model.internals.table.others["visits"]
    subject = visits["id"].value_counts().index[0]
    patient, own = subjects[subjects.id == subject], visits[visits.id == subject]
    early = own[own.t <= 0.7]
    assert 0 < len(early) < len(own)
    for figure in (plots.marker(fit, subject, given=0.7), plots.marker(fit, patient, visits=own, given=0.7)):
        assert_allclose(drawn(figure, "Visits")[0], early[["t", "y"]])
        past, future = drawn(figure, "Trajectory")[0], drawn(figure, "Survival", 1)[0]
        assert_allclose([past[-1, 0], *future[0]], [0.7, 0.7, 1])
        level = fit.marker_trajectory(patient, past[:, 0], visits=early, given=0.7).summary_frame()
        assert_allclose(past[:, 1], level["estimate"])
        assert_allclose(band_at(figure, 0.7), level[["lower", "upper"]].iloc[-1])
        assert_allclose(
            future[:, 1], fit.predict(patient, "survival", future[:, 0], visits=early, given=0.7).iloc[0]
        )
    assert drawn(plots.marker(fit, subject), "Survival", 1)[0][0, 0] == own.t.max()
    unseen = drawn(plots.marker(fit, patient, visits=own.iloc[:0]), "Survival", 1)[0]
    assert_allclose(unseen[:, 1], fit.predict(patient, "survival", unseen[:, 0]).iloc[0], atol=1e-6)


def test_residuals_of_an_exponential_fit():
    data = plain()
    fit = CureMixture.from_formula(
        "Surv(time, event) ~ 1", data, cure=False, baseline="exponential", weights="w"
    ).fit()
    expected = data.time * (data.w @ data.event) / (data.w @ data.time)
    events = data.assign(expected=expected).query("event == 1").sort_values("time")
    hazard = np.cumsum([row.w / data.w[data.time >= row.time].sum() for row in events.itertuples()])
    assert_allclose(
        drawn(plots.residuals(fit), "Nelson-Aalen")[0][1:], np.column_stack([events.expected, hazard]), 1e-6
    )
    figure, martingale = plots.residuals(fit, "martingale", "trt"), data.event - expected
    means = [[k, np.average(martingale[data.trt == k], weights=data.w[data.trt == k])] for k in (0, 1)]
    assert_allclose(drawn(figure, "Mean")[0], means, atol=1e-6)
    figure, kept = (
        plots.residuals(fit, "martingale", data.x.mask(data.index < 7)),
        (data.index >= 7) & (data.event == 1),
    )
    assert_allclose(
        figure.axes[0].collections[0].get_offsets(), np.column_stack([data.x, martingale])[kept], atol=1e-6
    )
    assert len(drawn(figure, "Mean")[0]) == 10 and "7 rows" in figure.axes[0].get_xlabel()


def test_dollar_signs_stay_text():
    data = plain().assign(price=lambda d: np.where(d.trt, r"$\bad{ to $5", "_$0 to $^"))
    data = data.assign(
        **{"$t^$": data.time, "_$by^$": data.price, "site": "$^" + data.site.astype(str) + "_$"}
    )
    model = CureMixture.from_formula("Surv(Q('$t^$'), event) ~ price + (1 | site)", data, cure="~ price")
    fit = quietly(model.fit)
    figures = [plots.survival(fit, "_$by^$"), plots.coefficients(fit), plots.random_effects(fit)]
    for figure in [*figures, plots.residuals(fit, "deviance", "_$by^$")]:
        figure.canvas.draw()  # each of these names is an error as mathematics
    assert sum("by" in text.get_text() for text in figures[0].axes[0].get_legend().texts) == 2


def test_a_given_axis_is_used():
    figure = plt.figure()
    left, right = figure.subfigures(1, 2)[0].subplots(1, 2)
    assert plots.baseline(fitted("mixture cox"), ax=right) is figure
    assert right.lines and not left.lines and plt.get_fignums() == [figure.number]


@pytest.mark.parametrize("name", [*MODELS, *BAYES])
@pytest.mark.slow
def test_every_variant_draws_finite_numbers(name):
    fit, observed = fitted(name), name not in ("mixture interval", "mixture background")
    calls = [(plots.baseline, {}), (plots.coefficients, {}), (plots.forest, {})]
    calls += [(plots.survival, {"kaplan_meier": observed})]
    calls += [(plots.residuals, {})] * observed
    calls += [(plots.risk_groups, {"new": {"trt": 1, "x": 0}})] * ("class" in name)
    if name.startswith("joint"):
        calls.append((plots.marker, {"subject": fit.model.internals.table.frame["id"].iloc[0]}))
    if hasattr(fit, "random_effects"):
        calls.append(
            (plots.random_effects, dict(zip(["submodel", "factor", "term"], fit.random_effects.index[-1])))
        )
    for plot, options in calls:
        lines = [line.get_xydata() for ax in plot(fit, **options).axes for line in ax.lines]
        assert lines and np.isfinite(np.vstack(lines)).all(), plot.__name__


@pytest.mark.parametrize(
    ("plot", "name", "options", "words"),
    [
        (plots.survival, "mixture interval", {}, "Interval.*kaplan_meier=False"),
        (plots.survival, "mixture background", {}, "all causes.*kaplan_meier=False"),
        (plots.survival, "mixture cox", {"by": "x"}, "200 levels"),
        (plots.survival, "mixture cox", {"by": "trtt"}, "Did you mean 'trt'"),
        (plots.survival, "gaps cox", {"by": "trt"}, "by is missing"),
        (plots.baseline, "mixture cox", {"until": np.inf}, "until must be a finite time"),
        (plots.baseline, "mixture cox", {"alpha": 95}, "alpha"),
        (plots.baseline, "mixture cox", {"ax": [1]}, "one matplotlib Axes"),
        (plots.coefficients, "mixture cox", {"submodels": "latent"}, "Did you mean 'latency'"),
        (plots.random_effects, "mixture cox", {}, "needs a random term"),
        (plots.random_effects, "reml", {}, "more than one submodel"),
        (plots.random_effects, "reml", {"submodel": "latency"}, "more than one term"),
        (plots.random_effects, "frailty cox", {"add_fixed": True}, "nothing to add"),
        (plots.recurrences, "frailty cox", {}, "order="),
        (plots.recurrences, "frailty cox", {"order": "gap"}, "not a whole number"),
        (plots.risk_groups, "mixture cox", {"new": {"x": 0}}, "needs a CureLatentClass"),
        (plots.risk_groups, "classes", {"new": pd.DataFrame({"x": [0, 1]})}, "one patient"),
        (plots.marker, "mixture cox", {"subject": 1}, "needs a CureJoint"),
        (plots.marker, "joint", {"subject": -1}, "not a fitted subject"),
        (plots.marker, "joint", {"subject": {"z1": 0}}, "together with visits"),
        (plots.sensitivity, "gaps cox", {}, "result of sm_cure.sensitivity"),
        (plots.residuals, "mixture cox", {"kind": "deviance"}, "need against="),
        (plots.residuals, "mixture cox", {"against": "x"}, "take none"),
        (plots.residuals, "mixture interval", {}, "exact or right-censored"),
    ],
)
def test_refusals_leave_no_figure(plot, name, options, words):
    with pytest.raises(ValueError, match=words):
        plot(fitted(name), **options)
    assert not plt.get_fignums()


def test_a_model_is_not_a_fit():
    with pytest.raises(ValueError, match="result of fit or fit_bayes, not a CureMixture"):
        plots.survival(fitted("mixture cox").model)


@pytest.mark.slow
def test_matplotlib_is_needed_only_to_draw():
    script = (
        "import sys; sys.modules['matplotlib'] = None\n"
        "from sm_cure import CureMixture, datasets, plots\n"
        "fit = CureMixture.from_formula('Surv(time, status) ~ rx', datasets.load_colon()).fit()\n"
        "print('fitted'); plots.coefficients(fit)"
    )
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (
        run.stdout == "fitted\n" and "ImportError: Plots need matplotlib, from the plot extra" in run.stderr
    )
