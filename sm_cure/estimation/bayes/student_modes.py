"""The modes that Student priors make where they disagree with the data.

Each such parameter has a mode at its prior's centre, and one near the data's value, so k of them have up to 2**k.
Correlated parameters change sides together, so changing one at a time is not enough.
"""

from __future__ import annotations

import itertools
from dataclasses import replace

import numpy as np

from sm_cure._types import Array
from sm_cure.estimation.bayes.log_prior import LogPrior
from sm_cure.estimation.ml.climbs import SAME, Climbs
from sm_cure.estimation.ml.maximum import Fit
from sm_cure.estimation.newton import Constraint
from sm_cure.integration.objective import Point
from sm_cure.priors import StudentT

_MOST_RANKED, _MOST_CLIMBED = 12, 32
"""Every combination of this many parameters is ranked, and this many of the best combinations are climbed."""
_HOPELESS = 25.0
"""How far below the best a combination must be ranked to be left out. The ranking is only a normal approximation."""


def _without_students(climbs: Climbs, log_prior: LogPrior) -> Fit:
    """The data's side. The default priors stand in, because without any the parameters could run off."""
    likelihood = climbs.likelihood.fresh().unpenalised()
    likelihood.model = replace(likelihood.model, penalty=log_prior.without_students())
    return replace(climbs.settings, tolerance=1e-3, maxiter=30).maximise(likelihood, climbs.best.point)


def _combinations(free: Fit, students: dict[int, StudentT]) -> list[tuple[Array, Array]]:
    """The most promising sets of parameters to hold at their priors' centres, each with a start for the others."""
    assert free.local is not None
    layout, x, index = free.likelihood.model.layout, free.point.x, np.array(list(students))
    df, centres, scales = np.array([[own.df, own.location, own.scale] for own in students.values()]).T
    slopes = layout.jacobian(x)[index]
    cross = free.local.covariance() @ slopes.T
    covariance, gaps = slopes @ cross, centres - layout.to_user(x)[index]
    # A second mode needs the prior's greatest convexity to rival the data's curvature.
    sharpness = (df + 1) / (8 * df * scales**2) * covariance.diagonal()
    sharp = np.flatnonzero(sharpness > 0.1)
    sharp = sharp[np.argsort(-(gaps**2 / covariance.diagonal())[sharp], kind="stable")][:_MOST_RANKED]
    found = []
    for choice in itertools.product([False, True], repeat=len(sharp)) if len(sharp) > 1 else []:
        held = sharp[list(choice)]
        pull = np.linalg.solve(covariance[np.ix_(held, held)] + np.diag(scales[held] ** 2), gaps[held])
        distances = (covariance[:, held] @ pull - gaps) / scales
        height = -gaps[held] @ pull / 2 - (df + 1) / 2 @ np.log1p(distances**2 / df)
        found.append((height, index[held], x + cross[:, held] @ pull))
    found.sort(key=lambda each: -each[0])
    return [
        (held, start) for height, held, start in found[:_MOST_CLIMBED] if height > found[0][0] - _HOPELESS
    ]


def climb_to_each_side(climbs: Climbs, log_prior: LogPrior) -> None:
    """Climb from the promising combinations of sides; then change one side at a time, while that leads higher."""
    layout, fixed = climbs.likelihood.model.layout, climbs.settings.constraint.values
    chosen = log_prior.prior.chosen
    students = {at: own for at, own in chosen.items() if isinstance(own, StudentT) and at not in fixed}
    if not students:
        return

    def climb_holding(point: Point, held: list[int]) -> None:
        if end := climbs.within(point, {at: students[at].location for at in held}):
            climbs.climb(end.point)

    free = _without_students(climbs, log_prior)
    for held, x in _combinations(free, students):
        climb_holding(Point(x, free.point.jumps), held.tolist())
    for _ in students:
        before = climbs.top
        for at, prior in students.items():
            best = climbs.best.point
            if abs(layout.to_user(best.x)[at] - prior.location) > prior.scale:
                climb_holding(best, [at])
            else:
                released = Constraint(layout, {at: layout.to_user(free.point.x)[at]})
                climbs.climb(Point(released.restore(best.x), best.jumps))
        if climbs.top < before + SAME:
            break
