"""Running the replicates of a simulation, accounting for every one, and summarising them."""

from __future__ import annotations

import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from sm_cure import workers
from sm_cure.exceptions import WARNINGS
from validation.report import Check

FALSE_ALARM = 0.002
"""The chance that a check sized by its Monte Carlo error fails when nothing is wrong."""

LEGEND = (
    "SE is the standard deviation of the estimates, SEE the mean of their standard errors, and CP the "
    "coverage of the 95% intervals, all over the replicates that converge."
)


@contextmanager
def quietly() -> Iterator[None]:
    """Silence the package's own warnings, which the studies read from each fit's `notes`."""
    with warnings.catch_warnings():
        for category in WARNINGS.values():
            warnings.simplefilter("ignore", category)
        yield


def warning_names(fit: Any) -> list[str]:
    return sorted({category for category, _ in fit.notes})


def coefficients(fit: Any) -> pd.DataFrame:
    """`params` in the columns of a prediction's `summary_frame`."""
    table = pd.concat([fit.params, fit.bse, fit.conf_int()], axis=1)
    return table.set_axis(["estimate", "std_err", "lower", "upper"], axis=1)


@dataclass(frozen=True)
class Replicate:
    """`values` is what the study measures; `facts` are numbers that describe the data drawn."""

    values: Any = None
    converged: bool = True
    warnings: list[str] = field(default_factory=list)
    facts: Mapping[str, float] = field(default_factory=dict)
    error: str | None = None

    @classmethod
    def of(cls, fit: Any, values: Any, **facts: float) -> Replicate:
        return cls(values, fit.converged, warning_names(fit), facts)


@dataclass(frozen=True)
class Replicates:
    every: list[Replicate]

    @property
    def converged(self) -> list[Any]:
        return [each.values for each in self.every if each.converged]

    def column(self, name: str) -> pd.DataFrame:
        """One column of the converged replicates' tables, with a row for each, under its number."""
        return pd.DataFrame({at: e.values[name] for at, e in enumerate(self.every) if e.converged}).T

    def facts(self) -> pd.Series:
        return pd.DataFrame([each.facts for each in self.every]).mean()

    def summary(self, truth: Mapping[str, float]) -> pd.DataFrame:
        true = pd.Series(truth, dtype=float)
        estimate, std_err, lower, upper = (
            self.column(name)[true.index] for name in ("estimate", "std_err", "lower", "upper")
        )
        return pd.DataFrame(
            {
                "True": true,
                "Bias": estimate.mean(skipna=False) - true,
                "SE": estimate.std(skipna=False),
                "SEE": std_err.mean(skipna=False),
                "CP": ((lower <= true) & (true <= upper)).mean(),
            }
        )


def _attempt(shared: tuple[Callable[[Any, Any], Replicate], Any], seed: Any) -> Replicate:
    analyse, design = shared
    try:
        with quietly():
            return analyse(design, seed)
    except Exception as error:  # counted by `accounting`, and fails `completion_check`
        return Replicate(converged=False, error=f"{type(error).__name__}: {error}")


def replicate(
    analyse: Callable[[Any, Any], Replicate], design: Any, number: int, seed: Any, n_jobs: int
) -> Replicates:
    """Run `analyse(design, stream)` on each stream. One seed gives every analysis the same streams."""
    streams = workers.seeds(seed, number)
    return Replicates(workers.run(_attempt, (analyse, design), streams, n_jobs, "Replicates", None))


def accounting(runs: Mapping[str, Replicates]) -> list[str | pd.DataFrame]:
    """What became of the replicates of each run: a table, then the text of any errors."""
    rows = {
        name: {
            "Replicates": len(run.every),
            "Converged": len(run.converged),
            "Errors": sum(each.error is not None for each in run.every),
            **Counter(category for each in run.every for category in each.warnings),
        }
        for name, run in runs.items()
    }
    errors = Counter(each.error for run in runs.values() for each in run.every if each.error)
    table = pd.DataFrame(rows).T.fillna(0).astype(int)
    return [table, *(f"Error in {number} of them: `{text}`" for text, number in errors.items())]


def completion_check(runs: Mapping[str, Replicates], share: float = 0.98) -> Check:
    every = [each for run in runs.values() for each in run.every]
    errors, converged = sum(e.error is not None for e in every), sum(e.converged for e in every)
    return Check(
        "Replicates that converge",
        f"{share:.0%} or more, and no errors",
        f"{converged} of {len(every)}, and {errors} errors",
        converged >= share * len(every) and not errors,
    )


def binomial_range(chance: float, number: int, comparisons: int = 1) -> tuple[float, float]:
    """The range that holds all of several observed shares, bar a false alarm."""
    low, high = stats.binom.interval(1 - FALSE_ALARM / comparisons, number, chance)
    return low / number, high / number


def coverage_check(what: str, coverage: pd.Series, number: int, target: tuple[float, float] | None) -> Check:
    """With no `target`, the range is the one that Monte Carlo error allows around 95%."""
    low, high = target or binomial_range(0.95, number, len(coverage))
    outside = coverage[~coverage.round(10).between(round(low, 10), round(high, 10))]
    misses = "; ".join(f"{name} {value:.1%}" for name, value in outside.items())
    return Check(
        f"Coverage, {what}",
        f"{low:.1%} to {high:.1%}",
        f"{coverage.min():.1%} to {coverage.max():.1%}" + (f" (outside: {misses})" if misses else ""),
        outside.empty,
    )


def std_err_check(what: str, summary: pd.DataFrame, number: int) -> Check:
    """Intervals that are far too wide in a few replicates hardly move the coverage, but they move SEE."""
    tail = FALSE_ALARM / 2 / len(summary)
    low, high = np.sqrt((number - 1) / stats.chi2.ppf([1 - tail, tail], number - 1))
    ratio = summary["SEE"] / summary["SE"]
    return Check(
        f"SEE over SE, {what}",
        f"{low:.2f} to {high:.2f}",
        f"{ratio.min():.2f} to {ratio.max():.2f}",
        ratio.between(low, high).all(),
    )


def bias_in_errors(summary: pd.DataFrame, number: int) -> pd.Series:
    """Each bias over its own Monte Carlo error."""
    return summary["Bias"] / summary["SE"] * np.sqrt(number)


def bias_check(what: str, summary: pd.DataFrame, number: int) -> Check:
    worst = bias_in_errors(summary, number).abs().max(skipna=False)
    limit = stats.t.isf(FALSE_ALARM / 2 / len(summary), number - 1)
    return Check(
        f"Largest bias in Monte Carlo errors, {what}", f"under {limit:.1f}", f"{worst:.1f}", worst < limit
    )


def rounded(table: pd.DataFrame, digits: int = 3) -> pd.DataFrame:
    """Round for display, without a negative zero."""
    return table.apply(lambda column: column.round(digits) + 0 if column.dtype == float else column)


def beside(ours: pd.DataFrame, published: list[tuple[float, ...]], columns: list[str]) -> pd.DataFrame:
    """Our table, followed by the paper's rows in the same order."""
    return rounded(ours.join(pd.DataFrame(published, ours.index, [f"Paper {name}" for name in columns])))
