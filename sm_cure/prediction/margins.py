"""Marginal effects on the cure rate, and their gradients."""

from __future__ import annotations

import numpy as np

from sm_cure._types import Array, Arrays
from sm_cure.estimation.problem import Problem
from sm_cure.inference.estimate import Estimate
from sm_cure.integration.objective import Point
from sm_cure.prediction.delta import standard_errors
from sm_cure.prediction.linearised import Gradient, Linearised
from sm_cure.prediction.margin_moves import Move, Moves
from sm_cure.prediction.marker import MarkerEffects
from sm_cure.prediction.patients import Patients
from sm_cure.prediction.rows import ClassPatients, RowPatients


def _patients(problem: Problem, arrays: Arrays, centre: Point) -> Patients:
    """Patients of no known cluster. Their latency does not affect their cure rate, so it can be anything."""
    model, size = problem.model, len(next(iter(arrays.values())))
    arrays = arrays | {"latency": np.zeros((size, len(model.coefficients["latency"])))}
    if model.classes is not None:
        return ClassPatients(model, arrays)
    if model.marker is not None:
        return RowPatients(
            model, arrays, effects=MarkerEffects(model, centre, size, arrays, None, np.zeros(0, int))
        )
    return RowPatients(
        model, arrays, averaged=[each for each in model.effects if each.submodel == "incidence"]
    )


class Effect:
    """One move's effect, as a function of the parameters."""

    def __init__(self, problem: Problem, moves: Moves, move: Move, centre: Point) -> None:
        self._factor = np.reshape(move.factor, (-1, 1))
        self._in_logs = moves.method.startswith("ey")
        self._ends = [_patients(problem, arrays, centre) for arrays in (move.low, move.high)]

    def by_row(self, point: Point, gradient: bool = False) -> Linearised:
        with np.errstate(all="ignore"):
            low, high = (patients.curve(point, "cured", gradient=gradient) for patients in self._ends)
            if not self._in_logs:
                low, high = (log.map(np.exp(log.value), np.exp(log.value)) for log in (low, high))
            change = high - low
            return change.map(change.value * self._factor, self._factor)


def _shares(moves: Moves, size: int, point: Point) -> Array:
    return np.full(size, 1 / size) if moves.rows is None else moves.rows.shares(point)


def with_gradients(problem: Problem, moves: Moves, point: Point) -> dict[str, Linearised]:
    """Each average effect, with its gradient."""
    found = {}
    for move in moves:
        each = Effect(problem, moves, move, point).by_row(point, gradient=True)
        assert each.gradient is not None
        shares = _shares(moves, len(each.value), point)[None]
        gradient = Gradient((shares @ each.gradient.params[:, 0])[None])
        if moves.rows is not None:
            params, steps = moves.rows.share_gradient(each.value[:, 0], point)
            gradient += Gradient(params[None], steps)
        found[move.name] = Linearised(shares @ each.value, gradient)
    return found


def covariance_of(effects: list[Linearised], fit: Estimate) -> Array:
    """By the delta method. A Cox baseline matters only where it helps to fill gaps in the covariates."""
    gradients = [effect.gradient for effect in effects if effect.gradient is not None]
    if all(gradient.steps is None for gradient in gradients):
        params = np.vstack([gradient.params[0] for gradient in gradients])
        return params @ fit.parameter_covariance.params @ params.T

    def variance(found: Linearised) -> float:
        return standard_errors(found, fit.covariance).item() ** 2

    # 4 cov(a, b) = var(a + b) - var(a - b), which keeps its digits if a and b are on one scale.
    scales = np.sqrt([variance(effect) or 1.0 for effect in effects])
    units = [effect.map(effect.value / scale, 1 / scale) for effect, scale in zip(effects, scales)]
    return (
        np.array([[variance(a + b) - variance(a - b) for b in units] for a in units])
        * np.outer(scales, scales)
        / 4
    )


def at_points(problem: Problem, moves: Moves, points: list[Point]) -> dict[str, Array]:
    """Each average effect at each point; or, for `at="all"`, each row's effect, summed over the points."""
    found = {}
    for move in moves:
        effect = Effect(problem, moves, move, points[0])  # only a joint model uses that, and it has one point
        values = ((effect.by_row(point).value[:, 0], point) for point in points)
        if moves.at != "all":
            found[move.name] = np.array([_shares(moves, len(each), point) @ each for each, point in values])
        else:
            rows = moves.rows
            found[move.name] = np.asarray(
                sum(each if rows is None else rows.by_patient(each, point) for each, point in values)
            )
    return found
