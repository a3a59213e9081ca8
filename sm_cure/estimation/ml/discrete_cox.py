"""The maximum of a Cox-baseline model's exact discrete likelihood, over its parameters and its jumps."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize, special

from sm_cure._types import Array
from sm_cure.estimation import starts
from sm_cure.estimation.information import Reduced
from sm_cure.estimation.newton import Constraint
from sm_cure.estimation.problem import Problem
from sm_cure.integration.grouped import GroupedLikelihood
from sm_cure.integration.objective import Point
from sm_cure.likelihood.structures import Mixture

_LOG_INFINITE_JUMP = 140.0
_GAIN = 1e-4
"""A rise in the log-likelihood of less than this is none."""
_SMALL_SD = 0.1
_FAR = 5.0
"""A coefficient beyond this, on the internal scale, may be on a plateau that only Breslow's likelihood favours."""


@dataclass(frozen=True)
class GroupedMaximum:
    """`extra_jump` says that a mixture's last jump is finite, and so a parameter that the others do not mimic."""

    llf: float
    converged: bool
    extra_jump: bool = False


class _Search:
    """L-BFGS over the free parameters and the log jumps, each scaled by a rough standard error.

    If `closed`, the last jump is infinite: everyone still at risk then has the event. If `normalised`, the
    jumps must sum to 1.
    """

    def __init__(
        self, likelihood: GroupedLikelihood, constraint: Constraint, *, closed: bool, normalised: bool
    ) -> None:
        steps = likelihood.model.baseline.steps
        self.likelihood, self.constraint = likelihood, constraint
        self.closed, self.normalised = closed, normalised
        information = np.append(np.full(len(constraint.free), steps.counts.sum() / 4), steps.counts)
        self.scale = information**-0.5

    def _unpack(self, vector: Array) -> tuple[Array, Array]:
        free = self.constraint.free
        values, x = vector * self.scale, np.zeros(len(self.constraint.layout))
        x[free], log_jumps = values[: len(free)], values[len(free) :]
        if self.normalised:
            log_jumps = log_jumps - special.logsumexp(log_jumps)
        if self.closed:
            log_jumps[-1] = _LOG_INFINITE_JUMP
        return self.constraint.restore(x), np.minimum(log_jumps, _LOG_INFINITE_JUMP)

    def _downhill(self, vector: Array) -> tuple[float, Array]:
        x, log_jumps = self._unpack(vector)
        with np.errstate(all="ignore"):
            value, score, jump_score = self.likelihood.value_and_scores(x, log_jumps)
            if self.normalised:
                jump_score = jump_score - jump_score.sum() * np.exp(log_jumps)
            if self.closed:
                jump_score[-1] = 0
            score = self.constraint.project(x, Reduced(score, np.zeros((len(x), len(x)))))[1]
            slope = np.append(score, jump_score) * self.scale
            if not np.isfinite(value + slope.sum()):
                return 1e100, np.zeros(len(vector))
        return -value, -slope

    def run(self, start: Point) -> GroupedMaximum:
        assert start.jumps is not None
        vector = np.append(start.x[self.constraint.free], np.log(start.jumps)) / self.scale
        options = {"maxcor": 40, "maxiter": 500, "ftol": 1e-14, "gtol": 1e-7}
        # Each round moves the quadrature nodes, and the last confirms the one before.
        for _ in range(20):
            self.likelihood.adapt(self.likelihood.point(*self._unpack(vector)), 0.02)
            before = self._downhill(vector)[0]
            found = optimize.minimize(self._downhill, vector, jac=True, method="L-BFGS-B", options=options)
            vector = found.x
            if before - found.fun < _GAIN:
                return GroupedMaximum(
                    -float(found.fun), bool(found.fun < 1e100 and max(abs(found.jac)) < 0.01)
                )
        return GroupedMaximum(-float(found.fun), False)


def _mass_is_free(problem: Problem, fixed: Mapping[int, float]) -> bool:
    """Whether theta can absorb the sum of a promotion-time model's jumps, which then need no constraint."""
    levels = problem.model.coefficients["incidence"][
        problem.study.predictors["incidence"].matrix.constant != 0
    ]
    return len(levels) > 0 and not any(at in fixed for at in levels)


def grouped_maximum(
    problem: Problem, point: Point, fixed: Mapping[int, float], levels: Mapping[str, int], seed: int
) -> GroupedMaximum:
    """Maximise from `point`, the usual fit, with its `fixed` values and its quadrature."""
    model, outcome = problem.model, problem.sample.outcome
    constraint, points = Constraint(model.layout, fixed), [point]
    # The likelihood is level in an SD at 0, so a search from there would never leave it.
    stuck = any(model.layout.kinds[at] == "sd" and abs(point.x[at]) < _SMALL_SD for at in constraint.free)
    far = np.max(abs(point.x[constraint.free]), initial=0) > _FAR
    if stuck or far or isinstance(model.structure, Mixture):  # a mixture often has several maxima
        points.append(starts.start(problem.likelihood(levels, seed)))
    normalised = model.baseline.normalised and not _mass_is_free(problem, fixed)

    def best(closed: bool) -> GroupedMaximum:
        found = []
        for start in points:
            likelihood = GroupedLikelihood(model, problem.sample, levels, seed)
            found.append(_Search(likelihood, constraint, closed=closed, normalised=normalised).run(start))
        return max(found, key=lambda maximum: maximum.llf)

    outlasting = ~outcome.event & (outcome.time >= model.baseline.jump_times[-1])
    if not isinstance(model.structure, Mixture):
        return best(closed=not (normalised or outlasting.any()))
    # A mixture's intercept stands in for its last jump. That jump can do more only if someone who outlasts
    # it may still be uncured.
    closed = best(closed=True)
    if (outlasting & (outcome.time < model.structure.horizon)).any():
        opened = best(closed=False)
        if opened.llf > closed.llf + _GAIN:
            return replace(opened, extra_jump=True)
    return closed
