"""Completed data sets, drawn from the conditional distribution of the gaps."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import pandas as pd

from sm_cure import limits
from sm_cure.estimation.mcem.gibbs import Sampler
from sm_cure.estimation.mcem.iterate import BURN_IN
from sm_cure.estimation.problem import Problem
from sm_cure.exceptions import NotAvailableError, count
from sm_cure.integration.likelihood import Likelihood
from sm_cure.integration.objective import Point


def require_covariates(problem: Problem, what: str) -> None:
    if problem.study.incomplete is None:
        raise NotAvailableError(f"{what} needs a model fitted with covariates=.")


def table_count(problem: Problem, m: int) -> int:
    """Return `m` if there is room for so many completed tables."""
    table, m = problem.study.table, count("m", m)
    columns = (table.frame if table.source is None else table.source).shape[1]
    limits.IMPUTATIONS.require(m, bytes_each=4000)
    limits.IMPUTED_CELLS.require(m, len(table.frame), columns, bytes_each=8)
    return m


def pooled_count(problem: Problem, m: int) -> int:
    """Return `m` if there is room for the covariances of so many imputations."""
    size, m = len(problem.model.layout), count("m", m, 2)
    limits.IMPUTATIONS.require(m)
    limits.IMPUTED_COVARIANCES.require(m, size, size, bytes_each=16)
    return m


def completed_frames(
    problem: Problem, likelihood: Likelihood, centre: Point, points: Iterable[Point], rng: np.random.Generator
) -> list[pd.DataFrame]:
    """One table per point: the fitted rows, with all the caller's columns if the fit still has them."""
    problem.require_sampler("impute")
    table, gaps, sampler, frames = problem.study.table, problem.sample.gaps, Sampler(likelihood, centre), []
    assert gaps is not None
    for point in points:
        draws = sampler.draw(point, BURN_IN, 1, rng)
        rows = np.argsort(problem.sample.order)
        filled = gaps.filled(rows, draws.working[draws.records[0, rows]])
        frame = (table.frame if table.source is None else table.source.iloc[table.positions]).copy()
        for column in gaps.columns:
            values = filled[column.name]
            keeps_type = column.name in frame and not column.continuous
            frame[column.name] = (values.astype(frame[column.name].dtype) if keeps_type else values).array
        frames.append(frame)
    return frames
