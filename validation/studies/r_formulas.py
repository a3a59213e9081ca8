"""Formulas as R's users write them go, unchanged, to live R and to sm_cure."""

from __future__ import annotations

import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from sm_cure import CureMixture, CureResults, DataWarning, DroppedRowsWarning, FormulaWarning, datasets
from sm_cure.design.language.names import quoted
from sm_cure.r import _session
from validation.report import Check, Section, Unavailable

TOLERANCE = 1e-6
LUNG, PBC, VETERAN = "Surv(time, status) ~ ", "Surv(time, status == 2) ~ ", "Surv(time, status) ~ "
COXPH = [
    ("lung", LUNG + "age + sex + ph.ecog"),
    ("lung", LUNG + "."),
    ("lung", "Surv(time = time, event = status) ~ factor(sex) + wt.loss"),
    ("lung", "Surv(event = status == 2, time / 365.25, type = 'right') ~ as.factor(sex) * age"),
    ("lung", "survival::Surv(time, status) ~ splines::ns(age, df = 3) + ph.ecog"),
    ("lung", LUNG + "ns(meal.cal, knots = c(800, 1100), Boundary.knots = c(300, 1800)) + sex"),
    ("lung", LUNG + "ns(age, knots = quantile(age, c(1/3, 2/3))) + wt.loss"),
    ("lung", LUNG + "bs(age, knots = c(60), degree = 2, Boundary.knots = c(35, 85))"),
    ("lung", LUNG + "poly(age, 3) + ph.karno"),
    ("lung", LUNG + "poly(age, degree = 2, raw = TRUE) + sex"),
    ("lung", LUNG + "age + I(age^2) + I(meal.cal^-0.5)"),
    ("lung", LUNG + "(age + sex + ph.karno)^2 - age:ph.karno"),
    ("lung", LUNG + "relevel(factor(ph.ecog), ref = '1') + age"),
    ("lung", LUNG + "factor(sex, levels = 2:1, labels = c('female', 'male')) + scale(age)"),
    ("lung", LUNG + "factor(ph.ecog, levels = c(0, 1, 2))"),
    ("lung", LUNG + "cut(age, breaks = c(-Inf, 55, 65, Inf), right = FALSE) + sex"),
    ("lung", LUNG + "cut(age, 3) + cut(wt.loss, c(0, 10, 30), include.lowest = T)"),
    ("lung", LUNG + "I(age > 65 & sex == 1) + I(ph.ecog >= 2 | wt.loss > 10)"),
    ("lung", LUNG + "I(!is.na(meal.cal)) + ifelse(is.na(wt.loss), 0, wt.loss)"),
    ("lung", LUNG + "I(ph.ecog %in% 2:3) + I(age %/% 10) + I(2 * inst %% 2)"),
    ("lung", LUNG + "(age > 70) + (age - 60 > 0):sex"),
    ("lung", LUNG + "pmin(age, 70) + pmax(wt.loss, 0) + sqrt(abs(wt.loss))"),
    ("lung", LUNG + "I((age - mean(age)) / sd(age)) + I(wt.loss > median(wt.loss, na.rm = TRUE))"),
    ("lung", LUNG + "sex + offset(age / 100) + log(meal.cal, base = 2)"),
    ("lung", "Surv(pmin(time, 365), status == 2 & time <= 365) ~ `ph.karno` + I(-age^2 / 1e3)"),
    ("lung", LUNG + "ifelse(sex == 1, meal.cal / 1000, 1) + ifelse(age > 60, 'old', 'young')"),
    ("lung", LUNG + "I((age > 60) + (ph.ecog > 0) + is.na(meal.cal)) + I(ph.ecog & sex)"),
    ("lung", LUNG + "I(factor(ph.ecog) == '2' | sex == '2') + is.na(wt.loss > 5)"),
    ("pbc", PBC + "log(bili) + log10(protime) + exp(-albumin) + factor(edema) + sex"),
    ("pbc", "Surv(time, status != 0) ~ ordered(stage) + alk.phos + as.numeric(sex == 'f')"),
    ("pbc", "Surv(time, status %in% c(1, 2)) ~ sex/log2(bili) + round(age, digits = -1)"),
    ("pbc", PBC + "interaction(sex, edema > 0) + addNA(factor(trt))"),
    ("pbc", PBC + "ns(log(bili), 3) * I(age > 50) + C(factor(stage), contr.sum)"),
    ("pbc", "Surv(time) ~ floor(age / 10) + as.integer(factor(stage))"),
    ("veteran", VETERAN + ". - diagtime - prior + log(diagtime)"),
    ("veteran", VETERAN + "relevel(celltype, 'large') + karno %in% celltype + I(prior == 10L)"),
    ("veteran", VETERAN + "relevel(celltype, ref = 3) * factor(trt) - 1"),
]
SURVREG = [
    ("lung", LUNG + "ph.ecog + sex", "weibull"),
    ("lung", "Surv(time, status, origin = -10) ~ ns(age, 2) + factor(sex)", "lognormal"),
    ("lung", "Surv(time, status, type = 'left') ~ age + I(sex == 2)", "loglogistic"),
    (
        "lung",
        "Surv(time, ifelse(status == 2, time + 30, NA), type = 'interval2') ~ sex + log(age)",
        "weibull",
    ),
    ("lung", "Surv(time, time * 2, event = ceiling(age) %% 4, type = 'interval') ~ wt.loss", "lognormal"),
    ("veteran", VETERAN + "0 + celltype + poly(karno, 2)", "weibull"),
    ("pbc", PBC + "(log(bili) + albumin + sex)^2 + offset(-age / 100)", "loglogistic"),
]
SUBSETS = [
    ("lung", LUNG + "ns(age, 3) + I(age > median(age))", "sex == 1 & ph.ecog < 3"),
    ("veteran", VETERAN + "celltype + cut(karno, 3)", "!(celltype %in% c('large'))"),
]
"""R evaluates a term on the whole table, and then takes the subset."""

_IN_R = """
d <- read.csv(file, stringsAsFactors = TRUE)
f <- {call}
x <- model.matrix(f)
b <- ifelse(is.na(coef(f)), 0, coef(f))
offset <- model.offset(model.frame(f))
list(rows = as.numeric(rownames(x)), predictor = as.numeric(x %*% b + if (is.null(offset)) 0 else offset))
"""
_WRITE = """
for (name in sub(" .*", "", data(package = "survival")$results[, "Item"])) {
    table <- tryCatch(getExportedValue("survival", name), error = function(e) NULL)
    if (is.data.frame(table)) write.csv(table, file.path(folder, paste0(name, ".csv")), row.names = FALSE)
}
"""


def _predictor(fit: CureResults, time_scale: bool) -> pd.Series:
    """The linear predictor of each fitted row, from what `predict` says of it."""
    if time_scale:
        return np.log(fit.predict(which="median_uncured"))
    return np.log(fit.predict(which="cumulative_hazard", times=[fit.baseline["time"].median()]).iloc[:, 0])


def _difference(file: Path, formula: str, distribution: str | None, subset: str | None) -> tuple[int, float]:
    """The rows fitted, and the largest difference in linear predictors once a constant is taken out."""
    data, rows = pd.read_csv(file), f", subset = {subset}" if subset else ""
    if distribution is None:
        call, baseline = f'coxph({formula}, d{rows}, ties = "breslow", eps = 1e-11, model = TRUE)', "cox"
    else:
        call = f'survreg({formula}, d, dist = "{distribution}", rel.tolerance = 1e-12, model = TRUE)'
        baseline = {"weibull": "weibull_aft"}.get(distribution, distribution)
    theirs, _ = _session.run(_IN_R.format(call=call), ["survival", "splines"], file=str(file))
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        warnings.simplefilter("ignore", DroppedRowsWarning)
        fit = CureMixture.from_formula(
            formula, data, subset, cure=False, baseline=baseline, eval_env={}
        ).fit()
    ours = _predictor(fit, distribution is not None)
    if not np.array_equal(ours.index + 1, theirs["rows"]):
        return len(ours), np.inf
    return len(ours), float(np.ptp(ours.to_numpy() - theirs["predictor"]))


def _doubts(tables: dict[str, pd.DataFrame]) -> tuple[int, list[str]]:
    """How many columns were tried as a term, and the warnings about them."""
    tried, said = 0, []
    for title, table in tables.items():
        table = table.assign(made_up_time=np.arange(len(table)) + 1.0)
        for name in table.columns[:-1]:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                try:
                    CureMixture.from_formula(f"Surv(made_up_time) ~ {quoted(name)}", table, cure=False)
                except ValueError:  # a constant, or an identifier
                    continue
            tried += 1
            said += [
                f"{title}: {each.message}"
                for each in caught
                if each.category in (DataWarning, FormulaWarning)
            ]
    return tried, said


def run(full: bool, n_jobs: int) -> Section:
    try:
        version = _session.version("survival")
    except ImportError as reason:
        raise Unavailable(str(reason)) from None
    cases = [(name, formula, None, None) for name, formula in COXPH]
    cases += [(name, formula, distribution, None) for name, formula, distribution in SURVREG]
    cases += [(name, formula, None, subset) for name, formula, subset in SUBSETS]
    with tempfile.TemporaryDirectory() as folder:
        _session.run(_WRITE, ["survival"], folder=folder)
        found = [_difference(Path(folder, f"{name}.csv"), *rest) for name, *rest in cases]
        tables = {file.stem: _with_dates(pd.read_csv(file)) for file in sorted(Path(folder).glob("*.csv"))}
    n_tables = len(tables)
    tables |= {"shipped colon": datasets.load_colon(), "shipped rhDNase": datasets.load_rhdnase(gaps=True)}
    tables |= {"shipped pbcseq": datasets.load_pbcseq()}
    tried, said = _doubts(tables)
    table = pd.DataFrame(
        [
            (
                f"`` {formula} ``" + (f", `subset = {subset}`" if subset else ""),
                name,
                distribution or "Cox",
                *own,
            )
            for (name, formula, distribution, subset), own in zip(cases, found)
        ],
        columns=["Formula", "Data", "Model", "Rows", "Difference"],
    ).set_index("Formula")
    agree = int((table["Difference"] <= TOLERANCE).sum())
    method = (
        f"Each formula goes unchanged to `coxph` or `survreg` (survival {version}) and to `CureMixture` with "
        "`cure=False`. Both read the same CSV file, gaps included, and must fit the same rows. The difference is the "
        "range, over those rows, of one linear predictor minus the other. Then each column of the shipped data and of "
        f"survival's {n_tables} tables is tried as a term, to count false alarms."
    )
    checks = [
        Check(
            f"Formulas whose fitted values agree to {TOLERANCE:g}",
            "all",
            f"{agree} of {len(table)}",
            agree == len(table),
        ),
        Check("Clean columns with a `DataWarning`", "none", f"{len(said)} of {tried}", not said),
    ]
    return Section("R's formulas", [method, table, *said], checks)


def _with_dates(table: pd.DataFrame) -> pd.DataFrame:
    dated = [
        name for name in table if table[name].dropna().astype(str).str.fullmatch(r"\d{4}-\d\d-\d\d").all()
    ]
    return table.assign(**{name: pd.to_datetime(table[name]) for name in dated})
