"""The one optimiser: Newton's method with a trust radius, judged by the Newton decrement."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from sm_cure._types import Array
from sm_cure.estimation.information import Reduced, reduce
from sm_cure.estimation.ml.unbounded import overflows
from sm_cure.integration.derivatives import Derivatives
from sm_cure.integration.objective import Objective, Point
from sm_cure.likelihood.baselines import Baseline
from sm_cure.likelihood.layout import Layout

TOLERANCE = 1e-13
"""The default bound on the decrement, which is the squared distance to the maximum in standard errors."""
FLAT = 1e-6
"""An eigenvalue of the information below this, on the internal scale, means a standard error over 1,000."""
_STIFF = 1e8
_LEVEL = 1e-4
_LONGEST_STEP = 16.0
Tick = Callable[[], object]
"""Called after each iteration, to move a progress bar."""
Stop = Callable[["Local"], bool]
"""Says whether a climb should end at a point."""


def softening(information: Array, stiff: float = _STIFF) -> Array:
    """Smaller units for very stiff parameters, whose rounding error would swamp the other eigenvalues."""
    return np.sqrt(stiff / np.maximum(abs(information.diagonal()), stiff))


class Constraint:
    """Holds some parameters at given values on the user's scale."""

    def __init__(self, layout: Layout, values: Mapping[int, float] | None = None) -> None:
        self.layout, self.values = layout, dict(values or {})
        self.held = np.array(list(self.values), int)
        self.free = np.setdiff1d(np.arange(len(layout)), self.held)

    def restore(self, x: Array) -> Array:
        if not len(self.held):
            return x
        x, params = x.copy(), self.layout.to_user(x)
        params[self.held] = list(self.values.values())
        x[self.held] = self.layout.to_internal(params)[self.held]
        return x

    def basis(self, x: Array) -> Array:
        """The allowed moves: a column for each free parameter."""
        basis = np.eye(len(x))[:, self.free]
        if len(self.held):
            slopes = self.layout.jacobian(x) / self.layout.scale[:, None]
            basis[self.held] = -slopes[np.ix_(self.held, self.free)]
        return basis

    def project(self, x: Array, reduced: Reduced) -> tuple[Array, Array, Array]:
        """A basis of the allowed moves, and the score and information along them."""
        basis = self.basis(x)
        if not len(self.held):
            return basis, reduced.score, reduced.information
        pull = np.zeros(len(x))
        pull[self.held] = reduced.score[self.held] / self.layout.scale[self.held]
        return (
            basis,
            basis.T @ reduced.score,
            basis.T @ (reduced.information + self.layout.curvature(x, pull)) @ basis,
        )


class Local:
    """The quadratic model of the log-likelihood at one point, in the eigenvectors of the information."""

    def __init__(
        self,
        objective: Objective,
        point: Point,
        out: Derivatives,
        constraint: Constraint,
        exact: bool = False,
    ) -> None:
        self.point, self.value, self.constraint = point, out.value, constraint
        self.derivatives = out
        self.reduced = reduce(out, objective.model.baseline, point.jumps, exact)
        basis, score, information = constraint.project(point.x, self.reduced)
        stiff = max(_STIFF, 1e4 * abs(out.value))  # far from the top, every curvature is large
        if abs(information.diagonal()).max(initial=0) > stiff:
            shrink = softening(information, stiff)
            basis, score, information = basis * shrink, score * shrink, information * np.outer(shrink, shrink)
        self.curvatures, vectors = np.linalg.eigh(information)
        self.vectors, self.slopes = basis @ vectors, vectors.T @ score
        self.flat = abs(self.curvatures) < FLAT
        self.slopes[self.flat & (abs(self.slopes) < FLAT)] = 0
        self.sizes = np.maximum(abs(self.curvatures), FLAT / 1e4)
        self.decrement = float(np.sum(self.slopes**2 / self.sizes) + self.reduced.remaining)
        self.concave = not self.reduced.damped and bool((self.curvatures > -FLAT).all())

    def step(self, radius: float, level: float = _LEVEL) -> tuple[Array, float, bool]:
        """The step, the slope along it, and whether the radius has shortened it.

        A decrement under `level`, where the likelihood is not concave, marks a saddle.
        """
        shift, lengths = 0.0, self.slopes / self.sizes
        while (norm := np.linalg.norm(lengths)) > 1.05 * radius:
            shift += (norm / radius - 1) * norm**2 / np.sum(lengths**2 / (self.sizes + shift))
            lengths = self.slopes / (self.sizes + shift)
        if len(lengths) and self.curvatures[0] < -FLAT and self.decrement < level:  # leave it
            lengths[0] = np.copysign(max(abs(lengths[0]), 0.5), self.slopes[0])
        return self.vectors @ lengths, float(self.slopes @ lengths + self.reduced.remaining), shift > 0

    def covariance(self) -> Array:
        return (self.vectors / self.sizes) @ self.vectors.T

    def flat_directions(self) -> Array:
        return np.linalg.qr(self.vectors[:, self.flat])[0]


@dataclass
class Optimum:
    """Where the optimiser stopped. `gain` is how far the log-likelihood rose from the start."""

    local: Local
    converged: bool
    iterations: int
    gain: float

    @property
    def point(self) -> Point:
        return self.local.point


def is_finite(out: Derivatives) -> bool:
    parts: list[Array | float] = [out.value, out.score, out.step_score]
    parts += [out.hessian, out.step_cross, out.step_diagonal] if out.order == 2 else []
    with np.errstate(all="ignore"):
        return all(np.isfinite(np.sum(part)) for part in parts)


def moved_jumps(
    baseline: Baseline,
    jumps: Array | None,
    reduced: Reduced,
    step: Array,
    length: float,
    far: bool,
    drift: float = 1.0,
) -> Array | None:
    """A Cox baseline's jumps, once the parameters have moved by `length` times `step`."""
    if jumps is None:
        return None
    # Far from the maximum, the last jumps of a mixture can overshoot, and they are slow to come back.
    change = np.clip(length * reduced.log_jump_step(step, jumps, drift), -5, 0.7 if far else 5)
    return baseline.steps.allowed(jumps * np.exp(change))


class Newton:
    """Maximises `objective`. If `adapting`, quadrature nodes follow every trial point."""

    def __init__(
        self, objective: Objective, constraint: Constraint | None = None, adapting: bool = False
    ) -> None:
        self.objective, self.adapting = objective, adapting
        self.constraint = constraint or Constraint(objective.model.layout)
        self.radius = 2.0

    def _evaluate(self, point: Point, order: int, start: Local | None = None) -> Derivatives:
        """`start` is where the step to `point` came from. The last steps are on fixed nodes, free of their noise."""
        if self.adapting:
            # Nodes that are slow to settle mark a wild step, which is about to be halved anyway.
            self.objective.adapt(point, 0.5, passes=25 if start is None else 8)
        elif start is not None and start.decrement > 1e-3:
            self.objective.follow(point)
        return self.objective.evaluate(point, order)

    def _overflows(self, local: Local, trial: Point) -> bool:
        return overflows(self.objective, trial.x) and not overflows(self.objective, local.point.x)

    def _moved(self, local: Local, step: Array, length: float, drift: float = 1.0) -> Point:
        baseline, far = self.objective.model.baseline, local.decrement > 1000
        jumps = moved_jumps(baseline, local.point.jumps, local.reduced, step, length, far, drift)
        return Point(local.constraint.restore(local.point.x + length * step), jumps)

    def one_more_step(self, end: Optimum) -> Point:
        """Where the next step would land, if `end` has converged. It suits a caller who will evaluate there anyway."""
        step, _, shortened = end.local.step(self.radius)
        if shortened or not end.converged or end.local.flat.any():
            return end.point
        return self._moved(end.local, step, 1.0)

    def _longest_step(self, point: Point) -> float:
        """Class boundaries sharpen without end as their coefficients grow, so steps may grow in proportion."""
        classes = self.objective.model.classes
        if classes is None or not classes.membership:
            return _LONGEST_STEP
        return max(_LONGEST_STEP, float(np.linalg.norm(point.x[np.concatenate(classes.membership)])))

    def _search(self, local: Local) -> tuple[Point, Derivatives] | None:
        step, slope, shortened = local.step(self.radius, 100 * _LEVEL if self.adapting else _LEVEL)
        noise = 1e-13 * (abs(local.value) + 100) * (1 if local.concave else -1)
        for halvings in range(8 if self.adapting else 30):
            point = self._moved(local, step, 0.5**halvings)
            if self._overflows(local, point):
                continue
            out = self._evaluate(point, 0 if halvings else 2, local)
            if out.value >= local.value + 1e-4 * slope * 0.5**halvings - noise and is_finite(out):
                break
        else:
            return None
        if halvings:
            self.radius = max(self.radius / 2, 0.5)
        elif shortened:
            self.radius = min(self.radius * 2, self._longest_step(point))
        elif local.concave and FLAT < slope < 0.01 and out.value - local.value > 0.6 * slope:
            # The gain beats the quadratic model's, as when a coefficient runs off: save the many equal steps.
            further = self._moved(local, step, 3.0)
            allowed = not (self.adapting or self._overflows(local, further))
            if allowed and self.objective.evaluate(further, 0).value > out.value:
                return self._accepted(further, None)
        return self._accepted(point, out if out.order == 2 else None)

    def _accepted(self, point: Point, out: Derivatives | None) -> tuple[Point, Derivatives] | None:
        out = out or self.objective.evaluate(point, 2)
        return (point, out) if is_finite(out) else None

    def _retreat(self, local: Local) -> tuple[Point, Derivatives] | None:
        """A plateau may lie beyond the maximum, so look back along it before believing it."""
        flat = local.flat_directions()
        back = -flat @ (flat.T @ local.point.x)
        for length in (0.5, 0.75, 0.9) if np.max(abs(back), initial=0) > 2 else ():
            point = self._moved(local, back, length, drift=0)
            if self.objective.evaluate(point, 0).value > local.value + 1e-4:
                return self._accepted(point, None)
        return None

    def run(
        self,
        start: Point,
        maxiter: int,
        tolerance: float = TOLERANCE,
        tick: Tick = int,
        stop: Stop | None = None,
    ) -> Optimum:
        """Climb from `start`. If `stop` is true of a point on the way, end there, without converging."""
        point = Point(self.constraint.restore(start.x), start.jumps)
        out = self._evaluate(point, 2)
        if not is_finite(out):
            raise ValueError(
                "The log-likelihood is not finite at the starting values. Pass other start_params."
            )
        first, iterations, stalls = out.value, 0, 0
        least_gain = max(tolerance / 100, 1e-9) if self.adapting else 1e-9
        while True:
            local = Local(self.objective, point, out, self.constraint)
            # A prior on ordered classes has an edge, where two of them merge.
            if along_the_edge := getattr(self.objective.model.penalty, "along_the_edge", None):
                local = along_the_edge(self.objective, local, out, self.constraint)
            if stop is not None and stop(local):
                return Optimum(local, False, iterations, local.value - first)
            # Rounding error can hold the decrement above a very small tolerance.
            done = local.concave and (local.decrement < tolerance or (stalls >= 3 and local.decrement < 1e-7))
            found = None
            # Nodes that move add noise, in which a climb would wander for ever without looking concave.
            lost = self.adapting and stalls >= 3 and not done
            if iterations < maxiter and not lost:
                found = self._retreat(local) if done else self._search(local)
                done |= found is None and local.concave and local.decrement < 1e-7
            if found is None:
                return Optimum(local, done, iterations, local.value - first)
            stalls = stalls + 1 if found[1].value - out.value < least_gain else 0
            (point, out), iterations = found, iterations + 1
            tick()
