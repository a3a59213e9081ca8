"""Penalised fits along a sequence of penalties, and their cross-validated likelihood."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from sm_cure import limits
from sm_cure._types import Array
from sm_cure.design.folds import Split
from sm_cure.estimation.ml.profile import Profile
from sm_cure.estimation.problem import HasProblem, Problem
from sm_cure.estimation.regularized.climb import Solution
from sm_cure.estimation.regularized.penalty import Alphas, read_alpha
from sm_cure.estimation.regularized.solver import Settings, Solver
from sm_cure.integration.likelihood import Likelihood
from sm_cure.integration.objective import Point
from sm_cure.likelihood.layout import Layout
from sm_cure.likelihood.tape import Tape

_LEAST_SHARE = 0.001
"""Ridge sets no slope to 0, so its grid starts where that of an elastic net with this L1_wt would."""


def default_grid(solver: Solver, number: int) -> list[Alphas]:
    """Equal steps in log alpha, from the lasso's first slope down to 1/1000 of that; for wide data, 1/20."""
    largest, share = solver.largest_alpha() * (1 + 1e-6), solver.settings.l1_share
    wide = sum(map(len, solver.slopes.values())) > solver.problem.sample.outcome.n_events
    grid = np.geomspace(largest / max(share, _LEAST_SHARE), largest * (0.05 if wide else 0.001), number)
    return [dict.fromkeys(solver.slopes, alpha) for alpha in grid.tolist()]


def read_grid(problem: Problem, alphas: object) -> list[Alphas]:
    """From a sequence of values of `alpha`; or from a dict of sequences, in which a number stands for every step."""
    if isinstance(alphas, Mapping):
        lengths = {limits.length(own) for own in alphas.values() if np.ndim(own)} or {1}
        if len(lengths) > 1:
            raise ValueError(
                "The sequences in alphas must be equally long: the path takes them side by side."
            )
        columns = [list(own) if np.ndim(own) else [own] * max(lengths) for own in alphas.values()]
        alphas = [dict(zip(alphas, step)) for step in zip(*columns)]
    if np.ndim(alphas) != 1 or not limits.length(alphas):  # type: ignore[arg-type]
        raise ValueError(
            f"alphas must be a sequence of penalties, or a dict of such by submodel, not {alphas!r}."
        )
    limits.PATH_VALUES.require(limits.length(alphas), len(problem.model.layout))
    return [read_alpha(problem, step, "Each of alphas") for step in alphas]  # type: ignore[attr-defined]


def along(solver: Solver, grid: Sequence[Alphas]) -> Iterator[Solution]:
    """Each fit starts from the last one that had a finite optimum, since nothing leads back from infinity."""
    start: Point | None = None
    for alphas in grid:
        found = solver.solve(alphas, start if any(alphas.values()) else None)
        if found.converged and not len(found.flat) and not solver.has_collapsed(found.point):
            start = found.point
        yield found


def profile_loglike(problem: Problem, x: Array) -> float:
    """The log-likelihood at `x`, with any Cox baseline at its best."""
    model, arrays = problem.model, dict(problem.sample.arrays)
    if model.baseline.has_density:
        return problem.likelihood().evaluate(Point(x), 0).value
    # With the predictors as offsets, the cost does not grow with the number of columns.
    for key in model.coefficients:
        predictor = np.ravel(model.linear(Tape(x), key, arrays, {}).value)
        arrays[f"{key}.offset"], arrays[key] = predictor + np.zeros(len(arrays[key])), arrays[key][:, :0]
    bare = replace(model, layout=Layout(), coefficients=dict.fromkeys(model.coefficients, np.zeros(0, int)))
    return Profile(Likelihood(bare, replace(problem.sample, arrays=arrays))).value(np.zeros(0))


def held_out_loglikes(shared: tuple[HasProblem, Settings, list[Alphas], Split], fold: int) -> Array | str:
    """What a fold adds to the log-likelihood, at each fit to the other folds; or why there is none.

    Under a Cox baseline that is Verweij and van Houwelingen's (1993) measure. It is NaN where a fit fails to converge.
    """
    holder, settings, grid, split = shared
    problem, weights = holder.problem, split.weights - split.held(fold)
    training = np.flatnonzero(weights)
    try:
        solver = Solver(
            problem.resampled(problem.study.sample(training, weights=weights[training])), settings
        )
        return np.array(
            [
                profile_loglike(problem, found.point.x) - found.llf
                if found.converged or len(found.flat) or solver.has_collapsed(found.point)
                else np.nan
                for found in along(solver, grid)
            ]
        )
    except ValueError as error:
        return str(error)
