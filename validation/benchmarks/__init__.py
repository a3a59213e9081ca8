"""Speed and memory, beside the peers. A benchmark takes `small` and gives a list of `Line`."""

from __future__ import annotations

import os
import platform
import sys
from collections.abc import Iterable
from importlib import metadata
from pathlib import Path

import pandas as pd

from validation.benchmarks import cohorts, growth, hard, lifetimes, peers, penalised, predictions, scores
from validation.benchmarks.measure import REPEATS, Line, isolated
from validation.report import RESULTS, Check, Section, Unavailable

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
METHOD = f"""\
Times are CPU seconds on one thread, from one run. Each benchmark has a fresh process, in which both \
sides fit the same data. sm_cure's times include formula parsing and standard errors; neither side's \
includes loading packages or data. A fit that takes under a second is timed as the best of {REPEATS}, on \
either side. Simulated mixtures have five covariates in both parts. Answers agree if no coefficient \
differs by more than a tenth of a standard error, or a third where one side approximates the likelihood; \
a target counts as met only if they do. A memory limit is on the peak of the whole process, and memory \
growth is that of the fit's own allocations. Command: `python -m validation.benchmarks`."""
AVERAGES_METHOD = f"""\
Times are CPU seconds on one thread, from one run; one under a second is the best of {REPEATS}. Each average \
includes its standard errors, and starts from a fit with nothing cached. \
Command: `python -m validation.benchmarks --store benchmarks_averages`."""
HARD_METHOD = """\
Times are CPU seconds on one thread, from one run, and each fit has a fresh process, whose peak memory is shown. \
A fit must converge, or say why it has not. Command: `python -m validation.benchmarks --store benchmarks_hard`."""
COHORTS_METHOD = f"""\
Times are CPU seconds on one thread, from one run; one under a second is the best of {REPEATS}, on either side. \
sm_cure's include formula parsing and standard errors. The peers have their default tolerances, and frailtyEM's \
extra test and profile interval are turned off. Answers agree if no coefficient differs by more than a tenth of a \
standard error, and a target counts as met only if they do. Simulated data have five covariates in each part. Memory \
is the peak of the fit's own allocations. Command: `python -m validation.benchmarks --store benchmarks_cohorts`."""
LIFETIMES_METHOD = f"""\
The data are cuRe's colonDC, 15,564 patients, with the Danish life table. Times are CPU seconds on one thread, from \
one run; one under a second is the best of {REPEATS}, on either side. Both sides are given each row's rate at exit, \
and compute standard errors; sm_cure's times include formula parsing. The peers have their default tolerances. \
Answers agree if no coefficient differs by more than a tenth of a standard error, and a target counts as met only if \
they do. Memory is the peak of the whole process so far. \
Command: `python -m validation.benchmarks --store benchmarks_lifetimes`."""
SECTIONS = {
    "benchmarks": ("Benchmarks", METHOD, (*peers.ALL, *growth.ALL)),
    "benchmarks_averages": ("The cost of population averages", AVERAGES_METHOD, predictions.ALL),
    "benchmarks_cohorts": ("Start-stop rows, delayed entry, frailty and strata", COHORTS_METHOD, cohorts.ALL),
    "benchmarks_lifetimes": ("Splines, life tables and parameter draws", LIFETIMES_METHOD, lifetimes.ALL),
    "benchmarks_penalised": ("Penalised paths", penalised.METHOD, penalised.ALL),
    "benchmarks_scores": ("The cost of scores", scores.METHOD, scores.ALL),
    "benchmarks_hard": ("The hardest ordinary fits", HARD_METHOD, (*hard.ALL, peers.jags_classes)),
}


def machine() -> str:
    info, processor = Path("/proc/cpuinfo"), platform.processor() or platform.machine()
    for line in info.read_text().splitlines() if info.is_file() else []:
        if line.startswith("model name"):
            processor = line.split(":", 1)[1].strip()
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 1e9
    names = "sm_cure", "numpy", "scipy", "pandas", "statsmodels"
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


def run(
    names: Iterable[str] = BENCHMARKS, small: bool = False, title: str = "Benchmarks", method: str = METHOD
) -> Section:
    lines, skipped, failed = [], [], []
    for name in names:
        print(f"Running {name}", file=sys.stderr, flush=True)
        try:
            lines += measured(name, small)
        except Unavailable as reason:
            skipped.append(f"**Skipped** `{name}`: {reason}")
        except Exception as error:  # one broken fit must not lose the others' results
            failed.append(Check(name, "runs", " ".join(f"{type(error).__name__}: {error}".split()), False))
    parts = [method, machine(), *skipped]
    if small:
        parts.insert(
            0, "**Small sizes: these figures test the harness, and the targets do not apply to them.**"
        )
    if lines:
        rows = [(line.work, line.ours, line.against, line.other, line.answers) for line in lines]
        columns = ["Work", "sm_cure", "Against", "Its figure", "Answers"]
        parts.append(pd.DataFrame(rows, columns=columns).set_index("Work"))
    parts += [f"{line.work}: {line.note}" for line in lines if line.note]
    return Section(title, parts, [line.check() for line in lines] + failed)


def store(section: str) -> str:
    """Run and store one of `SECTIONS`. Each is one run, so that its ratios can be trusted."""
    title, method, members = SECTIONS[section]
    text = run([benchmark.__name__ for benchmark in members], title=title, method=method).markdown()
    RESULTS.mkdir(exist_ok=True)
    (RESULTS / f"{section}.md").write_text(text, encoding="utf-8")
    return text
