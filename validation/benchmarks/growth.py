"""How time and memory grow with the data, and what importing costs."""

from __future__ import annotations

import compileall
import os
import subprocess
import sys
import tracemalloc
from dataclasses import dataclass
from pathlib import Path

import sm_cure
from validation.benchmarks import workloads
from validation.benchmarks.measure import (
    ONE_THREAD,
    REPEATS,
    Line,
    best,
    isolated,
    process_peak,
    seconds,
    times,
)

MOST_GROWTH = 15


@dataclass(frozen=True)
class Cost:
    seconds: float
    process: float
    allocated: float
    converged: bool


def cost(workload, n, trace):
    fit = workload(n)
    spent, results = best(fit)
    peak, allocated = process_peak(), float("nan")
    if trace:  # in a run of its own, because tracing slows it
        tracemalloc.start()
        fit()
        allocated = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    return Cost(spent, peak, allocated, results.converged)


def megabytes(size):
    return f"{size / 1e6:,.1f} MB"


def tenfold(title, workload, n, units="rows", memory=False, limit=None):
    """Time at `n` and at ten times that; optionally memory too, and the 1 GB `limit` at size 0 or 1."""
    costs = few, many = [isolated(cost, workload, size, memory) for size in (n, 10 * n)]
    sound = few.converged and many.converged
    answers = "converged" if sound else "a fit did not converge", sound

    def growth(what, show, small, large):
        figures = show(large), f"{n:,} {units}", show(small)
        verdict = f"at most {MOST_GROWTH}×", times(large / small), large / small <= MOST_GROWTH
        return Line(f"{title}, {what} from {n:,} to {10 * n:,} {units}", *figures, *verdict, *answers)

    lines = [growth("time", seconds, few.seconds, many.seconds)]
    if memory:
        lines.append(growth("memory", megabytes, few.allocated, many.allocated))
    if limit is not None:
        peak, work = costs[limit].process, f"{title}, peak memory at {n * 10**limit:,} {units}"
        lines.append(Line(work, megabytes(peak), "", "", "under 1 GB", megabytes(peak), peak < 1e9, *answers))
    return lines


def cox_growth(small):
    return tenfold("Cox mixture", workloads.cox, 500 if small else 10_000)


def million(small):
    n = 1000 if small else 100_000
    lines = tenfold("Cox mixture", workloads.cox, n, limit=1)
    return lines + tenfold("Weibull mixture", workloads.weibull, n, limit=1)


def frailty_growth(small):
    n, options = 40 if small else 500, {"units": "patients", "memory": True}
    lines = tenfold("AR(1) Cox mixture by exact ML", workloads.recurrent, n, **options)
    return lines + tenfold("AR(1) Cox mixture by REML", workloads.recurrent_reml, n, **options)


def missing_growth(small):
    return tenfold("Nonignorable covariates (MD4)", workloads.cohorts, 100 if small else 700, limit=0)


def joint_growth(small):
    return tenfold("Joint model", workloads.joint, 50 if small else 1000, "subjects")


IMPORTS = """
import time
start = time.process_time()
import statsmodels.api
middle = time.process_time()
import sm_cure
print(middle - start, time.process_time() - middle)
"""


def imports(small):
    # As pip does on installing. A checkout that may not write bytecode would time the compiler.
    compileall.compile_dir(Path(sm_cure.__file__).parent, quiet=1)
    command, environment = [sys.executable, "-c", IMPORTS], os.environ | ONE_THREAD
    runs = [subprocess.check_output(command, env=environment).split() for _ in range(2 if small else REPEATS)]
    base, added = (min(map(float, column)) for column in zip(*runs))
    figures = seconds(added), "`import statsmodels.api`", seconds(base)
    verdict = "adds at most 20%", f"{added / base:.1%}", added / base <= 0.2
    return [Line("`import sm_cure`, after statsmodels", *figures, *verdict)]


ALL = [cox_growth, million, frailty_growth, missing_growth, joint_growth, imports]
