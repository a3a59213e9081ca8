"""The tables of a Cox or piecewise baseline.

They are for covariates of 0. That can be so far from the data, as the year 0 is, that a hazard there is beyond the
range of a float. The table is then for the mean of each column of the latency design, and says so.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy import sparse

from sm_cure._types import Array
from sm_cure.estimation.problem import Problem
from sm_cure.inference import derived, intervals
from sm_cure.inference.covariance import Covariance
from sm_cure.integration.objective import Point
from sm_cure.likelihood.piecewise import PiecewiseBaseline


def _is_positive(values: pd.Series) -> bool:
    return bool(values.between(np.finfo(float).tiny, np.finfo(float).max).all())


def _is_usable(table: pd.DataFrame) -> bool:
    errors = table[["std_err", "upper"]]
    return _is_positive(table["estimate"]) and bool(
        np.isfinite(errors).all(axis=None) or errors.isna().all(axis=None)
    )


def _at_a_finite_reference(problem: Problem, table_at: Callable[[Array], pd.DataFrame]) -> pd.DataFrame:
    """`table_at` takes the gradient of the latency predictor in the parameters."""
    model, matrix = problem.model, problem.study.predictors["latency"].matrix
    origin = np.zeros(len(model.layout))
    origin[model.coefficients["latency"]] = -matrix.centre / matrix.scale
    with np.errstate(all="ignore"):
        table = table_at(origin)
        if not origin.any() or _is_usable(table):
            return table
        at_the_means = table_at(0 * origin)
    if _is_positive(table["estimate"]) and not _is_usable(at_the_means):
        return table  # the baseline is undetermined wherever it is read, so it stays where it is expected
    return at_the_means.assign(**{f"at {name}": mean for name, mean in zip(matrix.names, matrix.centre)})


def cox_table(problem: Problem, point: Point, covariance: Covariance | None, alpha: float) -> pd.DataFrame:
    """Without a `covariance`, the errors and limits are NaN."""
    steps, jumps = problem.model.baseline.steps, point.jumps
    assert jumps is not None
    shown = np.flatnonzero(
        steps.last | (np.diff(steps.times, append=0) != 0)
    )  # Efron's rule has several per time

    def table_at(design: Array) -> pd.DataFrame:
        total, factor = steps.running(jumps), np.exp(design @ point.x)
        gradient = sparse.diags_array(1 / total, format="csr")[shown]
        relative = (
            np.nan if covariance is None else covariance.variance(np.tile(design, (len(shown), 1)), gradient)
        )
        sizes = np.add.reduceat(jumps, np.append(0, shown[:-1] + 1)) * factor
        total = (np.where(steps.last, 1, total) if steps.normalised else total * factor)[shown]
        std_err = total * np.sqrt(relative)
        bounds = intervals.wald(total, std_err, "chance" if steps.normalised else "positive", alpha)
        table = intervals.table(total, std_err, bounds, None)
        table.insert(0, "time", steps.times[shown])
        table.insert(1, "jump", sizes)
        return table if steps.normalised else table.assign(survival=np.exp(-total))

    table = _at_a_finite_reference(problem, table_at)
    if (closed := steps.closed[shown]).any():
        table.loc[closed, ["jump", *intervals.COLUMNS, "survival"]] = [
            np.inf,
            np.inf,
            np.nan,
            np.inf,
            np.inf,
            0.0,
        ]
    if problem.study.strata is not None:
        table.insert(0, "stratum", problem.study.strata.levels[steps.stratum[shown]])
    return table.rename(columns={"estimate": "F" if steps.normalised else "cumulative_hazard"})


def piecewise_table(
    problem: Problem, point: Point, tabulate: Callable[[Callable[[Array], derived.Named]], pd.DataFrame]
) -> pd.DataFrame:
    """`tabulate` gives functions of the parameters their errors and intervals."""
    baseline, layout = problem.model.baseline, problem.model.layout
    parts, strata = (
        [part for part in baseline.parts if isinstance(part, PiecewiseBaseline)],
        problem.study.strata,
    )
    names = [layout.names[at].removeprefix("baseline_log_") for at in baseline.index]

    def table_at(design: Array) -> pd.DataFrame:
        size = design @ point.x  # taken out while variances are computed, as its square could overflow

        def hazards(x: Array) -> derived.Named:
            values = np.exp(x[baseline.index] + layout.shift[baseline.index] + design @ x - size)
            return {name: (value, "positive") for name, value in zip(names, values)}

        table = tabulate(hazards) * np.exp(size)
        table.insert(0, "start", np.concatenate([part.edges[:-1] for part in parts]))
        table.insert(1, "stop", np.concatenate([part.edges[1:] for part in parts]))
        if strata is not None:
            table.insert(0, "stratum", strata.levels.repeat([len(part.index) for part in parts]))
        return table

    return _at_a_finite_reference(problem, table_at)
