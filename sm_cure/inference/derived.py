"""Functions of the parameters that people read: variances, baseline parameters, cell tables."""

from __future__ import annotations

import itertools
from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy import special

from sm_cure._types import Array
from sm_cure.design.incomplete import CELL
from sm_cure.design.predictors import build
from sm_cure.estimation.problem import Problem
from sm_cure.likelihood.families import Multinomial, Normal
from sm_cure.likelihood.rows import RowModel
from sm_cure.likelihood.tape import Tape

Named = dict[str, tuple[float, str]]
"""Values by name, each with the scale on which its interval is symmetric."""
Derived = Callable[[Array], Named]
"""Gives such values from the parameters on the internal scale."""


def variance_components(model: RowModel, x: Array) -> Named:
    found: Named = {}
    for effect in model.effects:
        root = effect.root(x) * effect.scale[:, None]
        matrix, label = root @ root.T, effect.label
        if effect.angle is not None:
            rho = np.sin(x[effect.angle])
            found[f"{label}_ar1_marginal_variance"] = matrix[0, 0], "variance"
            found[f"{label}_ar1_innovation_variance"] = (
                matrix[0, 0] * np.cos(x[effect.angle]) ** 2,
                "variance",
            )
            found[f"{label}_ar1_rho"] = rho, "correlation"
            continue
        found.update(
            {f"{label}_{name}_variance": (matrix[j, j], "variance") for j, name in enumerate(effect.names)}
        )
        for j, d in zip(*np.nonzero(np.tril(effect.index >= 0, -1))):
            pair, size = f"{label}_{effect.names[d]}_{effect.names[j]}", np.sqrt(matrix[j, j] * matrix[d, d])
            found[f"{pair}_covariance"] = matrix[j, d], "real"
            found[f"{pair}_correlation"] = matrix[j, d] / size if size else 0.0, "correlation"
    if model.marker is not None:
        found["longitudinal_residual_variance"] = (
            (np.exp(x[model.marker.log_sd]) * model.marker.spread) ** 2,
            "variance",
        )
    return found


def _furthest(centre: Array, covariance: Array, radius: float) -> float:
    """The largest squared length of centre + radius * root @ u over unit vectors u, by ascent from each axis."""
    values, vectors = np.linalg.eigh(covariance)
    root = radius * vectors * np.sqrt(values.clip(0))
    directions = np.vstack([np.eye(len(centre)), -np.eye(len(centre))])
    for _ in range(100):
        slopes = (centre + directions @ root.T) @ root
        directions = slopes / np.maximum(np.linalg.norm(slopes, axis=1, keepdims=True), 1e-300)
    return float(np.max(np.sum((centre + directions @ root.T) ** 2, axis=1)))


def largest_variances(model: RowModel, x: Array, covariance: Array, radius: float) -> dict[str, float]:
    """The largest value of each effect's variance within `radius` standard errors of `x`.

    A variance is a sum of squared parameters. The delta method misses the error of any that is near 0, as one is
    when the variance is 0, or a correlation is 1 or -1.
    """
    found = {}
    for effect in model.effects if np.isfinite(covariance).all() else ():
        for name, scale, row in zip(effect.names, effect.scale, effect.index):
            own = row[row >= 0]
            largest = scale**2 * _furthest(x[own], covariance[np.ix_(own, own)], radius)
            if effect.angle is None:
                found[f"{effect.label}_{name}_variance"] = largest
            else:
                found[f"{effect.label}_ar1_marginal_variance"] = largest
                found[f"{effect.label}_ar1_innovation_variance"] = largest * np.cos(x[effect.angle]) ** 2
    return found


def baseline_parameters(model: RowModel, x: Array) -> Named:
    layout, params, found = model.layout, model.layout.to_user(x), {}
    for at in model.baseline.index:
        name = layout.names[at].removeprefix("baseline_")
        found[name.removeprefix("log_")] = (
            (np.exp(params[at]), "positive") if layout.kinds[at] == "log" else (params[at], "real")
        )
    return found


def class_cure_rates(model: RowModel, x: Array) -> Named:
    assert model.classes is not None
    return {
        f"class{k + 1}": (rate, "survival")
        for k, rate in enumerate(np.exp(-np.exp(x[model.classes.log_theta])))
    }


def cell_table(problem: Problem) -> Derived:
    """The general location model's cell probabilities, means and covariances, from its chain of regressions."""
    incomplete = problem.study.incomplete
    assert incomplete is not None
    cells = incomplete.cells
    normals = [family for family in problem.model.covariates if isinstance(family, Normal)]
    names = [family.response.name for family in normals]
    # Each regression is linear in the earlier columns, so its values at 0 and at unit steps give it whole.
    probes = np.vstack([np.zeros(len(names)), np.diag([family.response.spread for family in normals])])
    frame = cells.iloc[np.repeat(np.arange(len(cells)), len(probes))]
    frame = frame.assign(
        **dict(zip(names, np.tile(probes, (len(cells), 1)).T)),
        **{CELL: pd.Categorical(frame.index, cells.index)},
    )
    arrays = build([family.regression.predictor for family in normals], frame)
    shape = (len(cells), len(names))

    def table(x: Array) -> Named:
        tape, logits = Tape(x), np.zeros(1)
        for family in problem.model.covariates:
            if isinstance(family, Multinomial):
                logits = np.append(0, x[family.index])
        intercepts, sds, slopes = np.zeros(shape), np.zeros(shape), np.zeros((*shape, len(names)))
        for j, family in enumerate(normals):
            means = family.response.natural(
                family.predictor(tape, arrays, family.index).value.reshape(len(cells), -1) - family.unabsorbed
            )
            intercepts[:, j], slopes[:, j] = means[:, 0], (means[:, 1:] - means[:, :1]) / probes.sum(axis=0)
            sds[:, j] = np.exp(x[family.log_sd]) * family.response.spread
        found: Named = {}
        for at, (cell, chance) in enumerate(zip(cells.index, special.softmax(logits))):
            spread = np.linalg.inv(np.eye(len(names)) - slopes[at])
            mean, covariance = spread @ intercepts[at], (spread * sds[at] ** 2) @ spread.T
            found[f"{cell}: probability"] = chance, "chance"
            found.update({f"{cell}: mean of {name}": (value, "real") for name, value in zip(names, mean)})
            for i, j in itertools.combinations_with_replacement(range(len(names)), 2):
                label = f"variance of {names[i]}" if i == j else f"covariance of {names[i]} and {names[j]}"
                found[f"{cell}: {label}"] = covariance[i, j], "positive" if i == j else "real"
        return found

    return table
