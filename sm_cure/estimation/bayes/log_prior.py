"""The posterior mode: the log prior is added to the log-likelihood, and the sum is maximised like any other.

The density is that of `params`. The map to the internal scale has a constant Jacobian, so the mode is the same there.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from sm_cure._types import Array
from sm_cure.estimation.bayes import merged
from sm_cure.estimation.bayes.prior import JointPrior
from sm_cure.estimation.problem import Problem
from sm_cure.priors import Gamma, Priors, StudentT

_STEP = 1e-5


def _require_a_mode(joint: JointPrior) -> None:
    for at, prior in joint.chosen.items():
        name, kind = joint.layout.names[at], joint.layout.kinds[at]
        if kind == "sd" and isinstance(prior, Gamma) and prior.shape < 1:
            raise ValueError(
                f"{prior} is infinite where {name} is 0, so the posterior has no mode. Use HalfNormal, a shape "
                "over 1, or fit_bayes."
            )
        if kind == "rho" and abs(getattr(prior, "mean", getattr(prior, "location", 0))) > np.pi / 2:
            raise ValueError(f"{prior} is centred outside the range of {name}, which is -pi/2 to pi/2.")


class LogPrior:
    """A `rows.Penalty`.

    A climb may pass through a negative standard deviation, or through classes that are out of order. The prior there
    is that of the conventional vector which gives the same model.
    """

    along_the_edge = staticmethod(merged.along_the_edge)

    def __init__(self, problem: Problem, priors: Priors) -> None:
        self.prior, self.canonical = JointPrior(problem, priors, sampled=False), problem.model.canonical
        self.log_jacobian = np.log(problem.model.layout.scale).sum()
        self._given = priors
        _require_a_mode(self.prior)

    def without_students(self) -> LogPrior:
        """The same, with the defaults or a block's prior in the place of each `StudentT`."""
        others = {key: prior for key, prior in self._given.items() if not isinstance(prior, StudentT)}
        return LogPrior(self.prior.problem, others)

    def __call__(self, x: Array, order: int) -> tuple[float, Array, Array]:
        centre, turn = self.canonical(x), np.eye(len(x))
        value, slope = self.prior.log_density(centre)
        if order and not np.array_equal(centre, x):
            # `canonical` only changes signs, reorders and subtracts, so its derivatives are -1, 0 or 1.
            steps = 1e-9 * np.diag(np.maximum(abs(x), 1))
            turn = np.array([(self.canonical(x + step) - centre) / step.max() for step in steps])
            turn = turn.round().clip(-1, 1)
        curvature = turn @ self._curvature(centre) @ turn.T if order == 2 else np.zeros(0)
        return float(value - self.log_jacobian), turn @ slope, curvature

    def _curvature(self, x: Array) -> Array:
        """By central differences of the gradient, which are exact for normal priors."""
        changes = np.array(
            [
                self.prior.log_density(x + step)[1] - self.prior.log_density(x - step)[1]
                for step in _STEP * np.eye(len(x))
            ]
        )
        return (changes + changes.T) / (4 * _STEP)


def with_priors(problem: Problem, priors: Priors | None) -> Problem:
    """The problem whose objective is the log posterior density; `problem` itself if there are no priors."""
    if priors is None:
        return problem
    return replace(problem, model=replace(problem.model, penalty=LogPrior(problem, priors)))
