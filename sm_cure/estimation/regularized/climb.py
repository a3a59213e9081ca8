"""Proximal Newton's method (Lee, Sun and Saunders 2014), on the coefficients that are in use or about to be."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from sm_cure._types import Array
from sm_cure.estimation.information import Reduced, reduce
from sm_cure.estimation.newton import is_finite, moved_jumps
from sm_cure.estimation.regularized.penalty import Penalty
from sm_cure.estimation.regularized.quadratic import lasso_minimum
from sm_cure.integration.derivatives import Derivatives
from sm_cure.integration.likelihood import Likelihood
from sm_cure.integration.objective import Point
from sm_cure.limits import ACTIVE

TOLERANCE = 1e-9
"""The default bound on the violations of the optimality conditions, per person."""
_LEAST_DAMPING, _FIRST_DAMPING = 1e-10, 1e-4
"""What is added to the information's diagonal, per person."""
_LONGEST_STEP = 2.0
_NEWCOMERS, _PATIENCE = 20, 25
_FLAT = 1e-7


@dataclass(frozen=True)
class Solution:
    """Where a climb ended.

    Attributes
    ----------
    violation : float
        The largest of the optimality conditions, per person.
    df : float
        The effective number of parameters: the trace of (information + ridge)^-1 information, over those in use.
    flat : ndarray
        The positions of any unpenalised parameters that run off, or that the data leave undetermined.
    """

    point: Point
    llf: float
    penalty: float
    converged: bool
    iterations: int
    violation: float
    df: float
    flat: Array

    @property
    def value(self) -> float:
        return self.llf - self.penalty


class Climb:
    """Maximises the log-likelihood less the `penalty`. `size` is the number of people."""

    def __init__(self, likelihood: Likelihood, penalty: Penalty, size: float) -> None:
        self.likelihood, self.penalty, self.size = likelihood, penalty, size
        self.damping = _LEAST_DAMPING

    def _working_set(self, x: Array, violations: Array) -> Array:
        """The parameters in use, and as many again of those that most want to be."""
        used = (x != 0) | (self.penalty.l1 == 0)
        waiting = np.flatnonzero(~used & (violations > 0))
        used[waiting[np.argsort(-violations[waiting], kind="stable")[: max(_NEWCOMERS, used.sum())]]] = True
        ACTIVE.require(used.sum(), used.sum(), bytes_each=48)
        return np.flatnonzero(used)

    def _step(self, x: Array, local: Reduced, penalty: Penalty) -> Array | None:
        """To the top of the quadratic model, damped as by Levenberg until it has one."""
        while self.damping < 1e12:
            damped = local.information + self.damping * self.size * np.eye(len(x))
            try:
                return (
                    lasso_minimum(damped + np.diag(penalty.l2), local.score + damped @ x, penalty.l1, x) - x
                )
            except linalg.LinAlgError:
                self.damping = max(4 * self.damping, _FIRST_DAMPING)
        return None

    def _search(
        self, point: Point, llf: float, index: Array, local: Reduced
    ) -> tuple[Point, Derivatives] | None:
        """A higher point, with the score in every parameter."""
        x, penalty, baseline = point.x[index], self.penalty.at(index), self.likelihood.model.baseline
        noise, height = 1e-13 * (abs(llf) + 100), llf - penalty(x)
        for attempt in range(8):
            if (step := self._step(x, local, penalty)) is None:
                return None
            promise = max(local.score @ step + penalty(x) - penalty(x + step), 0) + local.remaining
            longest = _LONGEST_STEP / abs(step).max(initial=_LONGEST_STEP)
            for halvings in range(3 + 3 * attempt):
                length, moved = longest * 0.5**halvings, point.x.copy()
                moved[index] = x + length * step
                trial = Point(
                    moved, moved_jumps(baseline, point.jumps, local, step, length, far=promise > 1000)
                )
                out = self.likelihood.evaluate(trial, 1)
                if (
                    is_finite(out)
                    and out.value - penalty(moved[index]) >= height + 1e-4 * length * promise - noise
                ):
                    relaxed = self.damping / 8 if self.damping > _FIRST_DAMPING / 8 else _LEAST_DAMPING
                    self.damping = max(4 * self.damping, _FIRST_DAMPING) if halvings else relaxed
                    return trial, out
            self.damping = max(16 * self.damping, 100 * _FIRST_DAMPING)
        return None

    def run(self, start: Point, maxiter: int, tolerance: float) -> Solution:
        point = Point(np.where(np.isinf(self.penalty.l1), 0, start.x), start.jumps)
        out, iterations = self.likelihood.evaluate(point, 1), 0
        if not is_finite(out):
            raise ValueError(
                "The log-likelihood is not finite at the starting values. Pass other start_params."
            )
        while True:
            violations = self.penalty.violations(point.x, out.score)
            index = self._working_set(point.x, violations)
            second = self.likelihood.narrowed(index).evaluate(point, 2)
            local = reduce(second, self.likelihood.model.baseline, point.jumps)
            # A Cox baseline's jumps have conditions too: `remaining` is their squared distance from the best.
            violation = max(violations.max(initial=0) / self.size, np.sqrt(abs(local.remaining) / self.size))
            going = violation > tolerance and iterations < maxiter and is_finite(second)
            if (
                going and iterations >= _PATIENCE and violation < 1e-6
            ):  # a parameter that runs off only creeps on
                going = not len(self._curvature(point.x, index, local)[2])
            if not going or (found := self._search(point, out.value, index, local)) is None:
                break
            (point, out), iterations = found, iterations + 1
        is_top, df, flat = self._curvature(point.x, index, local)
        return Solution(
            point=point,
            llf=out.value,
            penalty=self.penalty(point.x),
            converged=bool(violation <= tolerance and is_top and not local.damped),
            iterations=iterations,
            violation=float(violation),
            df=df,
            flat=flat,
        )

    def _curvature(self, x: Array, index: Array, local: Reduced) -> tuple[bool, float, Array]:
        """Whether the point is no saddle; and the `df` and `flat` of a `Solution`."""
        used = (x[index] != 0) | (self.penalty.l1[index] == 0)
        index, information = index[used], np.nan_to_num(local.information[np.ix_(used, used)])
        penalty = self.penalty.at(index)
        free = (penalty.l1 == 0) & (penalty.l2 == 0)
        sizes, directions = np.linalg.eigh(information[np.ix_(free, free)])
        flat = index[free][(abs(directions[:, abs(sizes) < _FLAT * self.size]) > 0.1).any(axis=1)]
        try:
            root = np.linalg.cholesky(information + np.diag(penalty.l2 + _FLAT * self.size))
        except linalg.LinAlgError:
            return False, float(len(index)), flat
        if not penalty.l2.any():
            return True, float(len(index)), flat
        shrunk = linalg.solve_triangular(root, np.diag(np.sqrt(penalty.l2)), lower=True, check_finite=False)
        return True, float(len(index) - np.sum(shrunk**2)), flat
