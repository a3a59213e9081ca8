"""Start-stop rows, delayed entry, gamma frailty and Efron's rule: beside R, and at ten times the rows."""

from __future__ import annotations

import numpy as np
import pandas as pd

from sm_cure import CureMixture
from validation.benchmarks.growth import tenfold
from validation.benchmarks.peers import against_r, both_parts, latency_part
from validation.benchmarks.workloads import COLUMNS, FORMULA, TERMS
from validation.parity import data

EFFECTS = np.array([-0.5, 0.3, 0.3, 0.0, -0.2])
CHANGING = [f"z{j}" for j in range(1, 6)]
START_STOP = f"Surv(start, stop, event) ~ {' + '.join(CHANGING)}"
STRATIFIED = f"{FORMULA} + strata(site)"
END = 5
"""With delayed entry, the time from which anyone event-free is known to be cured."""


def _patients(n, rng):
    """Five covariates, the hazard ratio that they give, and whether each patient is uncured."""
    x = rng.standard_normal((n, 5))
    x[:, :2] = x[:, :2] > 0
    uncured = rng.logistic(size=n) < 0.5 + x @ [-0.8, 0.4, 0.5, -0.3, 0.0]
    return pd.DataFrame(x, columns=COLUMNS), np.exp(x @ EFFECTS), uncured


def start_stop_data(n):
    """About `n` rows. The latency's covariates are measured anew each quarter, for up to five years."""
    rng, people, quarters = np.random.default_rng(0), n // 4, 20
    patients, _, uncured = _patients(people, rng)
    z = rng.standard_normal((people, quarters, 5))
    wait = rng.exponential(np.exp(-z @ EFFECTS))
    start = np.arange(quarters) / 4
    time = np.where(uncured[:, None] & (wait < 0.25), start + wait, np.inf).min(axis=1)
    leaves = np.minimum(time, rng.uniform(0, 5, people))
    person, quarter = np.nonzero(start < leaves[:, None])
    stop = np.minimum(start[quarter] + 0.25, leaves[person])
    rows = patients.iloc[person].reset_index(drop=True)
    rows[CHANGING] = z[person, quarter]
    rows = rows.assign(id=person + 1, start=start[quarter], stop=stop, event=(stop == time[person]) * 1)
    return rows[rows["id"] <= rows["id"].iloc[n - 1]]


def entry_data(n):
    """The first `n` patients who are still event-free when they enter. Nobody has the event after `END`."""
    rng = np.random.default_rng(0)
    patients, risk, uncured = _patients(2 * n, rng)
    time = np.where(uncured, END * (1 - rng.uniform(size=2 * n) ** (1 / risk)), np.inf)
    entry, leaves = rng.uniform(-0.5, 2, 2 * n).clip(0), rng.uniform(3, 8, 2 * n)
    rows = patients.assign(entry=entry, time=np.minimum(time, leaves), event=(time <= leaves) * 1)
    return rows[time > entry].iloc[:n]


def frailty_data(n):
    """Clusters of five, with a frailty variance of 0.5."""
    rng, cluster = np.random.default_rng(0), np.arange(n) // 5
    patients, risk, _ = _patients(n, rng)
    time, leaves = rng.exponential(1 / (risk * rng.gamma(2, 0.5, n // 5)[cluster])), rng.uniform(0, 3, n)
    return patients.assign(id=cluster + 1, time=np.minimum(time, leaves), event=(time <= leaves) * 1)


def stratified_data(n):
    """Ten sites with hazards of their own, and times in whole days."""
    rng = np.random.default_rng(0)
    patients, risk, _ = _patients(n, rng)
    site = rng.integers(1, 11, n)
    time, leaves = rng.exponential(1000 * site**0.5 / risk), rng.uniform(0, 3650, n)
    return patients.assign(site=site, time=np.ceil(np.minimum(time, leaves)), event=(time <= leaves) * 1)


def _fit(formula, d, **options):
    return lambda: CureMixture.from_formula(formula, d, **options).fit()


def start_stop(n):
    return _fit(START_STOP, start_stop_data(n), cure=f"~ {TERMS}", id="id")


def entry(n):
    return _fit(f"Surv(entry, time, event) ~ {TERMS}", entry_data(n), cure_threshold=END)


def gamma_frailty(n):
    return _fit(f"{FORMULA} + frailty(id)", frailty_data(n), cure=False)


def stratified(n):
    return _fit(STRATIFIED, stratified_data(n), cure=False, ties="efron")


def penphcure(small):
    n = 3000 if small else 100_000
    d = start_stop_data(n)
    return against_r(
        f"Start-stop Cox mixture, {len(d):,} rows of {d['id'].nunique():,} people; the peer without SEs",
        start_stop(n),
        "penPHcure",
        f'f <- penPHcure({START_STOP}, ~ {TERMS}, data = d, ties = "breslow", print.details = FALSE)',
        'list(incidence = setNames(c(f$b), c("Intercept", fixed)), latency = setNames(c(f$beta), changing))',
        both_parts,
        10,
        d=d,
        fixed=COLUMNS,
        changing=CHANGING,
    )


def curephem(small):
    n = 150 if small else 400  # at 1,000 rows the peer takes minutes
    return against_r(
        f"Cox mixture with delayed entry, {n:,} rows",
        entry(n),
        "curephEM",
        f"f <- cureph(Surv.cure(entry, time, event, origin = 0, end = {END}) ~ {TERMS}, data = d)",
        "list(incidence = f$coefficients$logistic, latency = f$coefficients$cox)",
        both_parts,
        50,
        d=entry_data(n),
    )


def _against_frailtyem(work, formula, d):
    return against_r(
        work,
        _fit(f"{formula} + frailty(id)", d, cure=False),
        "frailtyEM",
        f"""f <- emfrail({formula} + cluster(id), data = d,
                         control = emfrail_control(ca_test = FALSE, lik_ci = FALSE))""",
        "list(coef = coef(f), sd = exp(-f$logtheta / 2))",
        lambda r: latency_part(r["coef"]) | {"random_latency_id_gamma_sd": r["sd"]},
        10,
        d=d,
    )


def frailtyem(small):
    n = 250 if small else 2500
    return _against_frailtyem(f"Cox gamma frailty, {n:,} rows in clusters of five", FORMULA, frailty_data(n))


def frailtyem_readmission(small):
    d = data.readmission()["d"].query("id <= 100" if small else "id > 0")
    formula = "Surv(time, event) ~ treated + female + dukesC + dukesD"
    return _against_frailtyem(f"Cox gamma frailty, readmission ({len(d)} gaps)", formula, d)


def coxph(small):
    n = 10_000 if small else 1_000_000
    return against_r(
        f"Stratified Cox model with Efron's rule, {n:,} rows",
        stratified(n),
        "survival",
        f'f <- coxph({STRATIFIED}, data = d, ties = "efron")',
        "coef(f)",
        latency_part,
        1,
        d=stratified_data(n),
    )


def cohort_growth(small):
    shrink = 20 if small else 1
    return [
        *tenfold("Start-stop Cox mixture", start_stop, 100_000 // shrink, memory=True),
        *tenfold("Cox mixture with delayed entry", entry, 10_000 // shrink, memory=True),
        *tenfold("Cox gamma frailty", gamma_frailty, 10_000 // shrink, memory=True),
        *tenfold("Stratified Cox model with Efron's rule", stratified, 100_000 // shrink, memory=True),
    ]


ALL = [penphcure, curephem, frailtyem, frailtyem_readmission, coxph, cohort_growth]
