"""The publication table: each row means what its label says, and each export keeps it."""

import functools
import io
import pickle
import shutil
import subprocess
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.duration.hazard_regression import PHReg
from variants import GAPPY, STAGED, fitted, mixture, quietly

DATA = STAGED.assign(arm=np.where(STAGED.trt, "new", "old"))
AWKWARD = {"stage": r"=A1 & <b>50%_$#\x", ("stage", "b"): "≥ 5 µg, β₂", ("stage", "c"): "[*]~^", "x": "+x"}


@functools.cache
def cox(right, **options):
    return mixture("Surv(time, event) ~ " + right, DATA, cure=False, **options).fit()


def ratio(fit, first, second):
    """The hazard ratio of two patients, from their predictions."""
    new = pd.DataFrame([{"stage": "a", "arm": "new", "x": 0.0} | own for own in (first, second)])
    hazards = fit.predict(new, "cumulative_hazard", [1]).iloc[:, 0]
    return hazards[0] / hazards[1]


def rows(table):
    return {(variable, level): row for (_, variable, level), row in table.iterrows()}


def test_numbers_are_those_of_a_cox_model_on_repeated_rows():
    table = cox("C(stage, Treatment('b')) + x", weights="w").table(alpha=0.1)
    repeated = DATA.loc[DATA.index.repeat(DATA.w)].reset_index()
    truth = PHReg.from_formula("time ~ C(stage, Treatment('b')) + x", repeated, status="event").fit()
    assert list(rows(table)) == [("stage", "a"), ("stage", "b"), ("stage", "c"), ("x", "per unit")]
    assert list(table["note"]) == ["", "reference", "", ""] and table["estimate"].iloc[1] == 1
    numbers = np.column_stack([np.exp(truth.params), np.exp(truth.conf_int(0.1)), truth.pvalues])
    assert_allclose(table[["estimate", "lower", "upper", "pvalue"]].dropna(), numbers, rtol=1e-4)
    counts = repeated.groupby("stage")["event"].agg(["size", "sum"]).to_numpy()
    assert_allclose(table[["n", "events"]], [*counts, counts.sum(axis=0)])
    assert "90% CI" in repr(table)


def test_interactions_say_where_their_main_effects_hold():
    fit = cox("stage * arm")
    found, b, old = rows(fit.table()), {"stage": "b"}, {"arm": "old"}
    assert_allclose(found["stage (at arm = new)", "b"]["estimate"], ratio(fit, b, {}))
    assert_allclose(found["arm (at stage = a)", "old"]["estimate"], ratio(fit, old, {}))
    both = found["stage × arm", "b × old"]
    assert_allclose(both["estimate"], ratio(fit, b | old, old) / ratio(fit, b, {}))
    assert both["measure"] == "ratio of hazard ratios" and both["n"] == len(
        DATA.query("stage == 'b' and ~(trt == 1)")
    )


def test_nested_effects_are_plain_ratios():
    fit = cox("stage / arm + stage:x")
    found, c = rows(fit.table()), {"stage": "c"}
    assert_allclose(found["stage × arm", "c × old vs new"]["estimate"], ratio(fit, c | {"arm": "old"}, c))
    assert_allclose(found["stage × x", "c × per unit"]["estimate"], ratio(fit, c | {"x": 1}, c))
    assert_allclose(found["stage (at arm = new, x = 0)", "c"]["estimate"], ratio(fit, c, {}))
    assert set(fit.table()["measure"]) == {"hazard ratio"}


def test_other_codings_have_no_reference():
    levels = np.array([ratio(cox("stage"), {"stage": level}, {}) for level in "abc"])
    for coding in ("Sum", "Diff", "Helmert", "Poly"):
        table = cox(f"C(stage, {coding})").table()
        assert list(table["note"]) == ["", ""] and "[" not in repr(table)
    steps, centred = rows(cox("C(stage, Diff)").table()), rows(cox("C(stage, Sum)").table())
    assert_allclose(steps["stage", "c vs b"]["estimate"], levels[2] / levels[1], rtol=1e-6)
    mean = np.prod(levels) ** (1 / 3)
    assert_allclose(centred["stage", "b vs the mean of the levels"]["estimate"], levels[1] / mean, rtol=1e-6)
    dummies = cox("I(stage == 'b') + I(stage == 'c')").table()
    assert_allclose(dummies["estimate"], levels[1:], rtol=1e-6)


def test_what_is_no_ratio_is_not_exponentiated():
    model = functools.partial(mixture, "Surv(time, event) ~ x", DATA, baseline="lognormal")
    fit = model(cure="~ arm", link="probit").fit()
    table = fit.table()
    assert list(table["measure"].unique()) == [
        "probit coefficient for being uncured",
        "time ratio among the uncured",
    ]
    truth = [0, fit.params["incidence_arm[T.old]"], np.exp(fit.params["latency_x"])]
    assert_allclose(table["estimate"], truth)
    fit = model(cure="~ 0 + stage").fit()
    table = fit.table("incidence")
    assert_allclose(table["estimate"], fit.params[:3])
    assert "no intercept" in repr(table) and "ratio" not in repr(table) and not any(table["note"])


def test_a_spline_has_one_row_and_its_joint_test():
    fit = cox("ns(x, 3)")
    ((label, row),) = rows(fit.table()).items()
    assert label == ("x", "spline, 3 df") and np.isnan(row["estimate"])
    assert_allclose(row["pvalue"], fit.wald_test(np.eye(3)).pvalue)


def test_a_held_coefficient_has_no_interval():
    table = (
        mixture("Surv(time, event) ~ x + arm", DATA, cure=False).fit(fixed={"latency_x": np.log(2)}).table()
    )
    assert "2.00 (fixed)" in repr(table) and table.xs("x", level="variable")["pvalue"].isna().all()


def test_counts_leave_out_gaps():
    table = fitted("gaps cox").table("latency")
    truth = GAPPY.groupby("trt")["event"].agg(["size", "sum"]).to_numpy()
    assert_allclose(table[["n", "events"]], [*truth, [GAPPY.x.count(), GAPPY.event[GAPPY.x.notna()].sum()]])


def test_a_posterior_has_no_p_values_and_every_export_has_its_warnings():
    fit = fitted("bayes mixture")
    table, columns = fit.table(), ["estimate", "lower", "upper"]
    assert "pvalue" not in table and "95% CrI" in repr(table)
    assert_allclose(table[columns].dropna(), fit.ratios()[columns])
    part = table.loc["Latency"].drop(columns="n")
    for text in (repr(table), table.to_html(), table.to_latex(), table.to_csv(), part.to_latex()):
        assert fit.notes[0][0] in text


def test_labels():
    fit = cox("factor(stage) + np.log(w) + I(x / 10) + trt")
    labels = {"stage": "Stage", ("stage", "b"): "II", "w": "Size", "I(x / 10)": "Ten x", ("trt", 0): "No"}
    labels |= {"latency": "Relapse", "site": "Not in this model"}
    table = fit.table(labels=labels)
    assert set(table.index.get_level_values("submodel")) == {"Relapse"}
    assert set(rows(table)) == {
        *(("Stage", level) for level in ("a", "II", "c")),
        *[("log(Size)", "per unit"), ("Ten x", "per unit"), ("trt", "No"), ("trt", "1")],
    }
    assert repr(pickle.loads(pickle.dumps(fit)).table(labels=labels)) == repr(table)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"labels": {"stgae": "Stage"}}, "Did you mean 'stage'"),
        ({"labels": {("stage", "d"): "IV"}}, "levels of stage are 'a', 'b', 'c'"),
        ({"labels": {"stage": {"a": "I"}}}, "not text.*pair"),
        ({"labels": ["Stage"]}, "must be a dict"),
        ({"submodels": "incidence"}, "not one of 'latency'"),
        ({"alpha": 95}, "alpha"),
        ({"digits": -1}, "digits"),
    ],
)
def test_refusals(options, words):
    with pytest.raises(ValueError, match=words):
        cox("stage").table(**options)


def test_html_and_csv_keep_labels_as_text():
    table = cox("stage + x").table(labels=AWKWARD)
    page = ElementTree.fromstring(f"<div>{table.to_html(caption='a < b')}</div>")
    cells = [[cell.text for cell in row] for row in page.iter("tr")]
    assert [row[0] for row in cells[2:6]] == [AWKWARD["stage"], "a", "≥ 5 µg, β₂", "[*]~^"]
    last = table.iloc[-1]
    assert cells[-1][3] == f"{last['estimate']:.2f} ({last['lower']:.2f} to {last['upper']:.2f})"
    sheet = pd.read_csv(io.StringIO(table.to_csv()))
    assert_allclose(sheet[["n", "estimate", "pvalue"]], table[["n", "estimate", "pvalue"]])
    assert list(sheet["variable"].unique()) == ["'" + AWKWARD["stage"], "'+x"]


def test_a_workbook_has_numbers_and_no_formulas(tmp_path):
    openpyxl = pytest.importorskip("openpyxl")
    table = cox("stage + x").table(labels=AWKWARD)
    table.to_excel(tmp_path / "table.xlsx")
    assert_allclose(pd.read_excel(tmp_path / "table.xlsx")["upper"], table["upper"])
    sheet = openpyxl.load_workbook(tmp_path / "table.xlsx").active
    assert all(cell.data_type != "f" for row in sheet.iter_rows() for cell in row)


@pytest.mark.slow
@pytest.mark.skipif(shutil.which("pdflatex") is None, reason="LaTeX is not installed")
def test_latex_compiles_within_the_page(tmp_path):
    data = DATA.assign(never_seen=(DATA.event == 0) & (DATA.index % 3 == 0))
    model = mixture("Surv(time, event) ~ stage * x", data, cure="~ never_seen + arm", link="probit")
    table = quietly(model.fit).table(labels=AWKWARD)
    parts = [table.to_latex(), table.to_latex(caption="Relapse", label="tab:a_b")]
    parts.append(table[["estimate"]].iloc[:2].to_latex(float_format="%.2f"))
    document = [r"\documentclass{article}\usepackage{booktabs}\begin{document}", *parts, r"\end{document}"]
    (tmp_path / "paper.tex").write_text("\n\n".join(document), encoding="utf-8")
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "paper.tex"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, errors="replace")
    assert run.returncode == 0 and "Overfull" not in run.stdout, run.stdout
