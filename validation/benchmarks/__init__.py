"""Speed and memory, beside the peers. A benchmark takes `small` and gives a list of `Line`."""

from __future__ import annotations

import os
import platform
import sys
from collections.abc import Iterable
from importlib import metadata
from pathlib import Path

import pandas as pd

from validation import pages
from validation.benchmarks import cohorts, growth, hard, lifetimes, peers, penalised, predictions, scores
from validation.benchmarks.measure import Line, isolated
from validation.report import Check, Section, Unavailable

BENCHMARKS = {
    benchmark.__name__: benchmark
    for benchmark in (
        *peers.ALL,
        *predictions.ALL,
        *growth.ALL,
        *hard.ALL,
        peers.jags_classes,
        *cohorts.ALL,
        *lifetimes.ALL,
        *penalised.ALL,
        *scores.ALL,
    )
}
PEERS_METHOD = "Simulated mixtures have five covariates in both parts."
GROWTH_METHOD = """\
Simulated mixtures have five covariates in both parts. *Peak memory* is that of the whole process, and *memory* that \
of the fit's own allocations."""
AVERAGES_METHOD = "Each average includes its standard errors, and starts from a fit with nothing cached."
HARD_METHOD = "Memory is the peak of the whole process."
COHORTS_METHOD = """\
frailtyEM's extra test and profile interval are turned off. Simulated data have five covariates in each part. Memory \
is the peak of the fit's own allocations."""
LIFETIMES_METHOD = """\
The data are cuRe's colonDC, 15,564 patients, with the Danish life table. Both sides are given each row's rate at \
exit, and compute standard errors. Memory is the peak of the whole process so far."""
SECTIONS = {
    "benchmarks_peers": ("Cure, frailty and joint models", PEERS_METHOD, peers.ALL),
    "benchmarks_growth": ("Large data", GROWTH_METHOD, growth.ALL),
    "benchmarks_averages": ("Population averages", AVERAGES_METHOD, predictions.ALL),
    "benchmarks_cohorts": ("Start-stop rows, delayed entry, frailty and strata", COHORTS_METHOD, cohorts.ALL),
    "benchmarks_lifetimes": ("Splines, life tables and parameter draws", LIFETIMES_METHOD, lifetimes.ALL),
    "benchmarks_penalised": ("Penalised paths", penalised.METHOD, penalised.ALL),
    "benchmarks_scores": ("Scores", scores.METHOD, scores.ALL),
    "benchmarks_hard": ("The hardest ordinary fits", HARD_METHOD, (*hard.ALL, peers.jags_classes)),
}
"""Each one's title, method and benchmarks. docs/validation/speed.md gives the method that they share."""


def machine() -> str:
    info, processor = Path("/proc/cpuinfo"), platform.processor() or platform.machine()
    for line in info.read_text().splitlines() if info.is_file() else []:
        if line.startswith("model name"):
            processor = line.split(":", 1)[1].strip()
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 1e9
    names = "numpy", "scipy", "pandas", "statsmodels"
    versions = ", ".join(f"{name} {metadata.version(name)}" for name in names)
    return (
        f"Hardware: {processor}, {os.cpu_count()} cores, {memory:.0f} GB, {platform.system()}. "
        f"Python {platform.python_version()}, {versions}."
    )


def measured(name: str, small: bool) -> list[Line]:
    benchmark = BENCHMARKS[name]
    # The growth benchmarks start a process for each size themselves.
    if benchmark in (*growth.ALL, cohorts.cohort_growth):
        return benchmark(small)
    return isolated(benchmark, small)


def run(names: Iterable[str], small: bool = False, title: str = "Benchmarks", method: str = "") -> Section:
    lines, skipped, failed = [], [], []
    for name in names:
        print(f"Running {name}", file=sys.stderr, flush=True)
        try:
            lines += measured(name, small)
        except Unavailable as reason:
            skipped.append(f"**Skipped** `{name}`: {reason}")
        except Exception as error:  # one broken fit must not lose the others' results
            failed.append(Check(name, "runs", " ".join(f"{type(error).__name__}: {error}".split()), False))
    if small:
        method = "**Small sizes: these figures only test the harness.**"
    rows = [
        (line.work, line.ours, line.against, line.other, line.measured if line.other else "", line.answers)
        for line in lines
    ]
    table = pd.DataFrame(rows, columns=["Work", "sm_cure", "Against", "Its figure", "Ratio", "Answers"])
    parts = [method, table.set_index("Work"), *skipped]
    parts += [f"**Failed** `{check.what}`: {check.measured}" for check in failed]
    parts += [f"{line.work}: {line.note}" for line in lines if line.note]
    return Section(title, [*parts, machine()], [line.check() for line in lines] + failed, shows_checks=False)


def store(name: str) -> Section:
    """Run and store one of `SECTIONS`. Each is one run, so that its ratios can be trusted."""
    (title, method, members), code = SECTIONS[name], pages.present_code()
    section = run([benchmark.__name__ for benchmark in members], title=title, method=method)
    pages.store(name, section.markdown(), code)
    return section
