"""The design of Table 3 of Tawiah, McLachlan and Ng (2019), by maximum likelihood with a Weibull baseline."""

from __future__ import annotations

import time
from dataclasses import replace
from typing import Any

from validation.report import Check, Section
from validation.studies import _replicates as sim
from validation.studies import _tawiah
from validation.studies.tawiah_multilevel import TRUTH

MOST_REML_FITS = 50


def timed(design: tuple[dict[str, Any], str], seed: Any) -> sim.Replicate:
    start = time.process_time()
    result = _tawiah.analyse(design, seed)
    return replace(result, facts={**result.facts, "seconds": time.process_time() - start})


def run(full: bool, n_jobs: int) -> Section:
    number, arguments = (100, {"institutions": 40}) if full else (2, {"n": 100, "institutions": 10})
    runs = {
        name: sim.replicate(timed, (arguments, estimator), number, [_tawiah.SEED, 3, 0], n_jobs)
        for name, estimator in {"Weibull, ML": "weibull", "Cox, REML": "reml"}.items()
    }
    exact, reml = (replicates.facts()["seconds"] for replicates in runs.values())
    table = _tawiah.summary(runs["Weibull, ML"], TRUTH)
    fixed = list(_tawiah.FIXED.values())
    table["CP, REML"] = _tawiah.summary(runs["Cox, REML"], TRUTH)["CP"]
    parts = [
        f"{number} replicates of set 1, with 25 patients in each of 40 institutions, on the same data as REML's "
        f"first {number}. A fit takes {exact:.1f} CPU seconds on average, and REML's {reml:.2f}. {_tawiah.LEGEND}",
        sim.rounded(table),
        *sim.accounting(runs),
    ]
    checks = [sim.completion_check({"ML": runs["Weibull, ML"]})]
    if full:
        cost = exact / reml
        checks += [
            sim.coverage_check("fixed effects", table.loc[fixed, "CP"], number, (0.91, 0.98)),
            Check("Cost, in REML fits", f"at most {MOST_REML_FITS}", f"{cost:.0f}", cost <= MOST_REML_FITS),
        ]
    return Section("Institutions by maximum likelihood", parts, checks)
