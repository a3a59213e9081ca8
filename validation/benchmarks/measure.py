"""Clocks, memory gauges and fresh processes."""

from __future__ import annotations

import multiprocessing
import os
import resource
import sys
import time
import warnings
from collections.abc import Callable, Mapping
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

from sm_cure.r import _session
from validation.report import Check, Unavailable

REPEATS = 5
MEMORY_CAP = 8 * 10**9
ONE_THREAD = dict.fromkeys(
    ["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"], "1"
)


@dataclass(frozen=True)
class Line:
    """One figure beside another: `met` if they reach the target, and `sound` if the answers hold."""

    work: str
    ours: str
    against: str
    other: str
    target: str
    measured: str
    met: bool
    answers: str = ""
    sound: bool = True
    note: str = ""

    def check(self) -> Check:
        measured = self.measured + ("" if self.sound else f", but {self.answers}")
        return Check(self.work, self.target, measured, bool(self.met and self.sound))


def seconds(value: float) -> str:
    return f"{value:.3g} s" if value < 1000 else f"{value:,.0f} s"


def times(ratio: float) -> str:
    return f"{ratio:,.1f}×" if ratio < 1000 else f"{ratio:,.0f}×"


def agreement(results: Any, theirs: Mapping[str, float], bound: float) -> tuple[str, bool]:
    """How far a peer's coefficients are from a fit's, in words, and whether that is within `bound` SEs."""
    if not results.converged:
        return "sm_cure did not converge", False
    gap = np.max([abs(results.params[name] - value) / results.bse[name] for name, value in theirs.items()])
    return f"{'agree to' if gap <= bound else 'differ by'} {gap:.2g} SE", bool(gap <= bound)


def race(work: str, ours: float, peer: str, theirs: float, target: float, answers: tuple[str, bool]) -> Line:
    figures = seconds(ours), peer, seconds(theirs)
    return Line(
        work,
        *figures,
        f"{target}× faster",
        f"{times(theirs / ours)} faster",
        theirs / ours >= target,
        *answers,
    )


def best(call: Callable[[], Any]) -> tuple[float, Any]:
    """The CPU time of `call`, as the best of several if it is under a second, and its value."""
    spent: list[float] = []
    while not spent or (min(spent) < 1 and len(spent) < REPEATS):
        value = None  # or the last result would count toward the next peak
        start = time.process_time()
        value = call()
        spent.append(time.process_time() - start)
    return min(spent), value


def best_in_r(package: str, call: str, values: str, setup: str = "", **tables: Any) -> tuple[float, Any, str]:
    """As `best`, on R's own clock. `call` assigns `f`, which `values` reads. Also gives the peer's label."""
    try:
        version = _session.version(package)
    except ImportError as reason:
        raise Unavailable(str(reason)) from None
    code = f"""
    {setup}
    spent <- numeric()
    while (!length(spent) || (min(spent) < 1 && length(spent) < {REPEATS}))
      spent <- c(spent, sum(system.time({{ {call} }})[1:2]))
    list(seconds = min(spent), value = {values}, R = as.character(getRversion()))
    """
    found = _session.run(code, ["survival", package], **tables)[0]
    return found["seconds"], found["value"], f"{package} {version} (R {found['R']})"


def process_peak() -> float:
    """This process's peak resident memory, in bytes."""
    status = Path("/proc/self/status")
    if status.is_file():  # getrusage would include the peak of the parent
        return 1024.0 * int(status.read_text().split("VmHWM:")[1].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1.0 if sys.platform == "darwin" else 1024.0)


def _prepare() -> None:
    warnings.simplefilter("ignore")  # convergence is checked from the results
    limits = resource.getrlimit(resource.RLIMIT_AS)
    if sys.platform == "linux" and not 0 < limits[0] <= MEMORY_CAP:
        resource.setrlimit(resource.RLIMIT_AS, (MEMORY_CAP, limits[1]))


def isolated(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call `function` in a fresh process, with one thread and a cap on memory that also binds R."""
    context = multiprocessing.get_context("spawn")
    with mock.patch.dict(os.environ, ONE_THREAD), ProcessPoolExecutor(1, context, _prepare) as pool:
        return pool.submit(function, *arguments).result()
