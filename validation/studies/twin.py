"""Every public output of every model variant, against the twin and under each law: the long form of tests/net."""

from __future__ import annotations

import pandas as pd

from sm_cure import workers
from tests.net import checks
from tests.net.predictions import is_slow
from tests.net.wordings import can_be_split, laws_for
from tests.variants import EVERY, SPELLINGS
from validation.report import Check, Section

QUICK = ["mixture entry", "few large clusters", "joint lognormal"]


def examine(full: bool, name: str) -> pd.DataFrame:
    """A row for each comparison made on one variant."""
    variant, turn = EVERY[name], 100 + list(EVERY).index(name)
    fit = variant.fit()
    few = checks.Case(variant, fit, turn)
    every = checks.Case(variant, fit, turn, full=True) if full else few
    found = {"twin": [finding for group in every.outputs for finding in every.against_twin(group)]}
    laws = laws_for(variant)
    found["all laws together"] = few.under_laws(laws, list(few.outputs))
    if full and not is_slow(few.twins.design, fit):
        groups = [group for group in few.outputs if group not in ("refits", "plots")]
        found |= {law: few.under_laws([law], groups) for law in laws}
    if can_be_split(variant):
        found["split rows"] = few.under_laws(["split rows"], list(few.outputs))
    spellings = [changes for own, changes in SPELLINGS.values() if own == name]
    found["two spellings"] = [finding for changes in spellings for finding in few.spelt(changes)]
    rows = [
        (name, kind, each.what, each.error, each.tolerance, each.passed, f"{name}, {kind}: {each}")
        for kind, findings in found.items()
        for each in findings
    ]
    return pd.DataFrame(rows, columns=["variant", "kind", "what", "error", "tolerance", "passed", "text"])


def _summary(findings: pd.DataFrame, by: pd.Series) -> pd.DataFrame:
    groups = findings.groupby(by, sort=False)
    columns = {
        "Variants": groups["variant"].nunique(),
        "Comparisons": groups.size(),
        "Failures": groups.size() - groups["passed"].sum(),
        "Largest error": groups["error"].max().map("{:.0e}".format),
        "Largest tolerance": groups["tolerance"].max().map("{:.0e}".format),
    }
    return pd.DataFrame(columns).rename_axis(None)


def run(full: bool, n_jobs: int) -> Section:
    names = list(EVERY) if full else QUICK
    findings = pd.concat(workers.run(examine, full, names, n_jobs, "Variants", None), ignore_index=True)
    twin, laws = findings[findings["kind"] == "twin"], findings[findings["kind"] != "twin"]
    section = Section("Every output against an independent twin, and under the laws")
    section.parts += [
        f"The twin rebuilds each of {len(names)} fitted models from its public estimates or draws, with code that "
        "shares nothing with the package. It draws the random effects, gaps and classes on a randomly shifted "
        "lattice, conditions by importance weights, and averages. Its standard errors are the delta method by "
        "finite differences, or the spread over posterior draws; under a Cox baseline they use its own information "
        "matrix, where that is affordable. Each quantity is asked for each kind of patient and population, half "
        "of them with `given`; Bayesian and time-varying fits are asked three for each kind. "
        "A comparison is of one column of one table, and errors are relative. The twin's own "
        "error is the difference between two lattices.",
        _summary(twin, twin["what"]),
        "The laws refit each model in other words, and compare every estimate, standard error and limit. They ask "
        "one quantity for each kind of patient. All laws together also take the tests, profile limits and plots. "
        "Bayesian fits take only the saved copy. Rows are split in two wherever the model takes start-stop rows.",
        _summary(laws, laws["kind"]),
        *(f"Failed: `{text}`" for text in findings["text"][~findings["passed"]].head(20)),
    ]
    for what, some in {"the twin": twin, "the laws": laws}.items():
        passed = some["passed"]
        section.checks.append(
            Check(
                f"Comparisons that agree with {what}",
                "all",
                f"{passed.sum():,} of {len(some):,}",
                passed.all(),
            )
        )
    return section
