"""A model on some rows, ready to be fitted under an elastic-net penalty of any strength."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from sm_cure._types import Array
from sm_cure.combinations import Feature
from sm_cure.estimation import starts
from sm_cure.estimation.fitting import Request, estimate
from sm_cure.estimation.problem import Problem
from sm_cure.estimation.regularized.climb import Climb, Solution
from sm_cure.estimation.regularized.penalty import Alphas, Penalty, column_sds, n_people, slopes
from sm_cure.integration.likelihood import Likelihood
from sm_cure.integration.objective import Point
from sm_cure.likelihood.jet import Jet
from sm_cure.likelihood.tape import Tape

NOBODY = 1e-4
"""With a mean cure rate below this, a fit has collapsed to nobody being cured."""


@dataclass(frozen=True)
class Settings:
    """What the fits along a path share. `weights` multiply each parameter's penalty."""

    l1_share: float
    weights: Array
    maxiter: int
    tolerance: float


@dataclass(frozen=True)
class _Rotation:
    """Ridge coefficients lie in the span of the rows: those at `index` are `basis` times the first few there."""

    index: Array
    basis: Array

    def undo(self, x: Array) -> None:
        x[self.index] = self.basis @ x[self.index[: self.basis.shape[1]]]

    def apply(self, x: Array) -> None:
        turned = np.linalg.lstsq(self.basis, x[self.index], rcond=None)[0] if x[self.index].any() else 0
        x[self.index] = 0
        x[self.index[: self.basis.shape[1]]] = turned


class Solver:
    """Its points are on the problem's internal scale.

    Attributes
    ----------
    size : float
        The n of the objective: the weighted number of people.
    """

    def __init__(self, problem: Problem, settings: Settings) -> None:
        problem.require(Feature.PENALISED)
        self.problem, self.settings, self.size = problem, settings, n_people(problem)
        self.slopes, self.likelihood = slopes(problem), problem.likelihood()
        sds, is_slope = column_sds(problem), np.zeros(len(problem.model.layout), bool)
        for index in self.slopes.values():
            is_slope[index] = True
        self._barred = is_slope & (np.isnan(sds) | np.isinf(settings.weights))
        self._sds = np.nan_to_num(sds)
        self._weights = np.where(is_slope & ~self._barred, settings.weights, 0)
        self._rotations: list[_Rotation] = []
        self._climbed = self.likelihood if settings.l1_share else self._rotated()

    def _rotated(self) -> Likelihood:
        """The likelihood for a ridge fit, in which a submodel has no more penalised columns than rows."""
        sample, model = self.problem.sample, self.problem.model
        arrays, rows = dict(sample.arrays), len(sample.outcome)
        for key, positions in model.coefficients.items():
            root = (np.sqrt(self._weights) * self._sds)[positions]
            if len(own := np.flatnonzero(root)) > rows:
                basis, columns = np.linalg.qr((arrays[key][:, own] / root[own]).T)
                self._rotations.append(_Rotation(positions[own], basis / root[own, None]))
                arrays[key] = arrays[key].copy(order="F")
                arrays[key][:, own[:rows]] = columns.T
                self._weights[positions[own]] = self._sds[positions[own]] = 1
                self._barred[positions[own[rows:]]] = True
        return Likelihood(model, replace(sample, arrays=arrays))

    def _penalty(self, alphas: Alphas) -> Penalty:
        strength, share = self.size * self._weights, self.settings.l1_share
        for key, index in self.slopes.items():
            strength[index] *= alphas[key]
        l1 = np.where(self._barred, np.inf, share * strength * self._sds)
        return Penalty(l1, (1 - share) * strength * self._sds**2)

    def penalised(self, alphas: Alphas) -> list[int]:
        """The positions of the slopes that have a penalty."""
        penalty = self._penalty(alphas)
        return np.flatnonzero((penalty.l1 > 0) | (penalty.l2 > 0)).tolist()

    def _climb(self, penalty: Penalty, start: Point) -> Solution:
        x = start.x.copy()
        for rotation in self._rotations:
            rotation.apply(x)
        climb = Climb(self._climbed, penalty, self.size)
        found = climb.run(Point(x, start.jumps), self.settings.maxiter, self.settings.tolerance)
        for rotation in self._rotations:
            rotation.undo(found.point.x)
        return found

    def point_at(self, x: Array | None) -> Point:
        """A start at `x`, or the default one."""
        return (
            starts.start(self.likelihood) if x is None else Point(x, starts.start_jumps(self.likelihood, x))
        )

    def _ordinary_estimate(self) -> Array:
        """That of `fit`, which searches among several maxima."""
        self.problem.require_room()
        fit = estimate(self.problem, Request("ml"))
        return self.problem.model.layout.to_internal(fit.likelihood.model.layout.to_user(fit.point.x))

    def solve(self, alphas: Alphas, start: Point | None = None) -> Solution:
        """Climb from `start`; by default from the fit in which every penalised slope is 0."""
        penalty = self._penalty(alphas)
        if not (penalty.l1.any() or penalty.l2.any()):
            return self._climb(penalty, self.point_at(self._ordinary_estimate()) if start is None else start)
        self._require_few_free(penalty)
        return self._climb(penalty, self._empty_start(penalty) if start is None else start)

    def _require_few_free(self, penalty: Penalty) -> None:
        for key, index in self.slopes.items():
            free = np.count_nonzero((penalty.l1[index] == 0) & (penalty.l2[index] == 0))
            if free >= len(self.problem.sample.outcome):
                raise ValueError(
                    f"The {key} has no fewer unpenalised columns than there are rows. Give it a positive alpha."
                )

    def _empty_start(self, penalty: Penalty) -> Point:
        """The fit without the penalised slopes; or the default start, if that fit collapses."""
        barred = np.where((penalty.l1 > 0) | (penalty.l2 > 0), np.inf, 0)
        point = self._climb(Penalty(barred, 0 * penalty.l2), self.point_at(None)).point
        return self.point_at(None) if self.has_collapsed(point) else point

    def largest_alpha(self) -> float:
        """The least alpha at which the lasso chooses no slope."""
        penalty = self._penalty(dict.fromkeys(self.slopes, 1.0))
        self._require_few_free(penalty)
        point = self._empty_start(penalty)
        weights = np.nan_to_num(self.settings.weights * column_sds(self.problem), posinf=0)
        index = np.concatenate([*self.slopes.values()])
        index = index[weights[index] > 0]
        if not len(index):
            raise ValueError(
                "There is nothing to penalise: every slope is unpenalised, constant or left out."
            )
        return float(
            np.max(abs(self.likelihood.evaluate(point, 1).score[index]) / weights[index]) / self.size
        )

    def cure_rate(self, point: Point) -> float:
        """The mean over the fitted people."""
        model, sample = self.problem.model, self.problem.sample
        outcome, last = sample.by_person()
        xi = np.broadcast_to(
            np.ravel(model.predictors(Tape(point.x), sample.arrays, {})[0].value), len(sample.order)
        )
        rates = np.exp(model.structure.log_cure(Jet(xi[last])).value)
        return float(np.sum(outcome.weights * rates) / self.size)

    def has_collapsed(self, point: Point) -> bool:
        return self.problem.model.has_cure and self.cure_rate(point) < NOBODY
