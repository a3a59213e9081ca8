"""Lasso and elastic-net paths: against glmnet without cure, and exact solutions of intsurv's problem with it."""

from __future__ import annotations

import numpy as np
import pandas as pd

from sm_cure import CureMixture
from validation.parity import data
from validation.parity.case import Case, Exact, RCall, Tables, Tolerance, prefixed, within

COLON = ["treated", "node4", "sex", "age10", "obstruct", "perfor", "adhere", "extent", "surg"]
FORMULA = "Surv(time, status) ~ ."
TEN_STEPS = {"incidence": 0.05, "latency": np.geomspace(0.2, 0.05, 10)}


def colon() -> Tables:
    d = data.reference("data/colon_recurrence")
    return {"d": d[["years", "status", *COLON]].rename(columns={"years": "time"})}


def e1684() -> Tables:
    d = data.e1684()["d"].dropna()[["FAILTIME", "FAILCENS", "TRT", "SEX", "AGE"]]
    return {"d": d.rename(columns={"FAILTIME": "time", "FAILCENS": "status"})}


def aml() -> Tables:
    return {"d": data.reference("data/amltrain").rename(columns={"cryr": "time", "relapse.death": "status"})}


def simulated() -> Tables:
    d = data.reference("data/sim_n500_p1000")
    return {"d": pd.concat([d.iloc[:, :2], d.iloc[:, 2:] / 10], axis=1)}


def shipped_colon() -> Tables:
    """In years. In days glmnet's slopes move by 1e-4, though the partial likelihood is the same."""
    columns = ["lev", "lev5fu", "node4", "sex", "decades", "obstruct", "perfor", "adhere", "extent", "surg"]
    return {"d": data.colon()["d"][["years", "status", *columns]].rename(columns={"years": "time"})}


def _path(d, alphas, share=1.0, **options):
    """A step that failed to converge would warn, which is a fault."""
    return CureMixture.from_formula(FORMULA, d, **options).regularization_path(share, None, alphas=alphas)


def against_glmnet(name, tables, alphas, share=1.0) -> Case:
    code = f"""
    f <- glmnet(as.matrix(d[-(1:2)]), Surv(d$time, d$status), family = "cox", alpha = {share},
                lambda = c{alphas}, thresh = 1e-14, maxit = 1e7)
    list(slopes = unname(round(t(as.matrix(coef(f))), 9)))
    """
    return Case(
        f"glmnet_{name}",
        tables,
        lambda d: {"slopes": _path(d, alphas, share, cure=False).params},
        RCall("glmnet", code),
        dict,
        within(1e-5, "slopes"),
        read=dict,
    )


def against_exact(name, tables, alphas) -> Case:
    """The stored values are where a separately written objective is stationary, starting from intsurv's answers."""

    def fit(d):
        path = _path(d, alphas)
        found = {(at, name): value for at, row in path.params.iterrows() for name, value in row.items()}
        objectives = np.array([each.objective for each in path.results])
        return {"estimates": found, "number in use": (path.params != 0).sum(axis=1), "objective": objectives}

    def mapping(steps):
        rows = [
            prefixed("incidence", own["incidence"]) | prefixed("latency", own["latency"]) for own in steps
        ]
        return {
            "estimates": {(at, name): value for at, row in enumerate(rows) for name, value in row.items()},
            "number in use": [len(row) for row in rows],
            "objective": [own["objective"] for own in steps],
        }

    tolerance = within(1e-5, "estimates") | {"number in use": Tolerance(0), "objective": Tolerance(1e-10)}
    return Case(f"exact_lasso_{name}", tables, fit, Exact(), mapping, tolerance, read=dict)


def _grid(incidence, latency):
    return [{"incidence": first, "latency": second} for second in latency for first in incidence]


CASES = [
    against_glmnet("colon_lasso", shipped_colon, (0.15, 0.1, 0.05, 0.02, 0.01, 0.002)),
    against_glmnet("colon_elastic_net", shipped_colon, (0.2, 0.1, 0.05, 0.01), 0.5),
    against_glmnet("colon_ridge", shipped_colon, (1, 0.1, 0.01), 0),
    against_glmnet("aml", aml, (0.2, 0.15, 0.1, 0.07, 0.05)),
    against_glmnet("simulated", simulated, (0.2, 0.1, 0.07, 0.05)),
    against_exact("aml", aml, _grid([0.06], [0.15, 0.1])),
    against_exact("colon", colon, _grid([0.05, 0.01], [0.05, 0.02, 0.005])),
    against_exact("e1684", e1684, _grid([0.04, 0.01], [0.05, 0.02, 0.005])),
    against_exact("sim", simulated, _grid([0.06], [0.08])),
    against_exact("sim_path10", simulated, TEN_STEPS),
]
