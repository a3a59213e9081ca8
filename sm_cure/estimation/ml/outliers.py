"""Covariates with a few values far from the rest.

Such values set a column's mean and standard deviation, so that the other rows look alike and their coefficient
looks flat. These columns are centred and scaled by their bulk instead. The likelihood is the same.
"""

from __future__ import annotations

import copy
from dataclasses import replace
from typing import Any

import numpy as np

from sm_cure._types import Array, Arrays
from sm_cure.design.joint_study import JointStudy
from sm_cure.design.predictors import Predictor
from sm_cure.estimation.problem import Problem

FAR = 200.0
"""A value is outlying if it is this many of the bulk's standard deviations from the bulk's centre."""
_CLIPPED_AT = 4.0
_GLANCE = 200


def _bulk(values: Array, centred: bool) -> tuple[float, float]:
    """A robust centre and spread. They are of the distinct values, so that ties and weights do not matter."""
    distinct = np.unique(values)
    centre = distinct[len(distinct) // 2] if centred else 0.0
    deviations = np.sort(abs(distinct[distinct != centre] - centre))
    if not len(deviations):
        return 0.0, 1.0
    return float(centre), 1.48 * float(deviations[(len(deviations) - 1) // 2])


def _outlying_columns(design: Array, centred: bool) -> dict[int, tuple[float, float]]:
    """The bulk's centre and spread in each standardised column that has an outlying value."""
    found = {}
    for at, values in enumerate(design.T):
        reach = max(values.max(), -values.min(), 1.0)
        # A glance at a few rows clears an ordinary column without sorting it.
        glance = values[:: max(1, len(values) // _GLANCE)]
        if np.ptp(glance) > 0 and reach < FAR / 4 * _bulk(glance, centred)[1]:
            continue
        if values.min() < values.max():
            centre, spread = _bulk(values, centred)
            if max(abs(values - centre).max(), 1.0) > FAR * spread:
                found[at] = centre, spread
    return found


def _indices(problem: Problem) -> dict[str, list[Array]]:
    """The positions of the coefficients of each design that the outcome depends on."""
    model = problem.model
    found = {key: [index] for key, index in model.coefficients.items() if key in ("incidence", "latency")}
    return found | {"membership": model.classes.membership} if model.classes else found


def _design(problem: Problem, key: str) -> Array:
    if problem.sample.gaps is None:
        return problem.sample.arrays[key]
    matrix = problem.study.predictors[key].matrix
    return matrix.build(matrix.complete_rows(problem.study.frame))


def _with_predictors(problem: Problem, predictors: dict[str, Predictor]) -> Problem:
    study = copy.copy(problem.study)
    study.predictors = {**study.predictors, **predictors}
    if isinstance(study, JointStudy):
        study.event_predictors = [predictors.get(each.key, each) for each in study.event_predictors]
    return replace(problem, study=study, sample=study._with_arrays(problem.sample))


def rescaled(problem: Problem) -> Problem:
    """The problem with each outlying column standardised by its bulk; `problem` itself if there is none."""
    if problem.outlying:
        return problem
    layout, predictors, outlying = problem.model.layout, {}, {}
    for key, indices in _indices(problem).items():
        old = problem.study.predictors[key].matrix
        if not (columns := _outlying_columns(_design(problem, key), old.centred)):
            continue
        predictors[key] = copy.copy(problem.study.predictors[key])
        matrix = predictors[key].matrix = copy.copy(old)
        matrix.whole, matrix.centre, matrix.scale = matrix, old.centre.copy(), old.scale.copy()
        for at, (centre, spread) in columns.items():
            matrix.centre[at] += 0 if old.anchored else centre * old.scale[at]
            matrix.scale[at] *= spread
        outlying[key] = list(columns)
        for index in indices:
            scale = layout.scale.copy()
            scale[index] *= old.scale / matrix.scale
            absorbed = [
                (intercepts, at, -matrix.centre * scale[at] if np.array_equal(at, index) else row)
                for intercepts, at, row in layout._absorbed
            ]
            layout = replace(layout, scale=scale, _absorbed=absorbed)
    if not predictors:
        return problem
    problem = replace(problem, model=replace(problem.model, layout=layout), outlying=outlying)
    return _with_predictors(problem, predictors)


class _Clipped(Predictor):
    """A predictor whose outlying columns are pulled in to the edge of their bulk."""

    def __init__(self, predictor: Predictor, columns: list[int]) -> None:
        vars(self).update(vars(predictor))
        self.columns = columns

    def arrays(self, frame: Any, strict: bool, built: dict[int, Array]) -> Arrays:
        arrays = super().arrays(frame, strict, built)
        design = arrays[self.key] = arrays[self.key].copy(order="F")
        design[:, self.columns] = design[:, self.columns].clip(-_CLIPPED_AT, _CLIPPED_AT)
        return arrays


def clipped(problem: Problem) -> Problem:
    """A `rescaled` problem with its outlying values pulled in. Its fit is a start for the real one."""
    predictors = problem.study.predictors
    pulled_in: dict[str, Predictor] = {
        key: _Clipped(predictors[key], columns) for key, columns in problem.outlying.items()
    }
    return _with_predictors(problem, pulled_in)


def outlying_coefficients(problem: Problem) -> list[int]:
    indices = _indices(problem)
    return [
        int(at)
        for key, columns in problem.outlying.items()
        for index in indices[key]
        for at in index[columns]
    ]


def log_risk(problem: Problem, params: Array, centre: Array) -> float:
    """The latency predictor at the covariates `centre`, where Cox jumps for `problem` are at a predictor of 0."""
    own = problem.study.predictors["latency"].matrix.centre
    return float((centre - own) @ params[problem.model.coefficients["latency"]])
