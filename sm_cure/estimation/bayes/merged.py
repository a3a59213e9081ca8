"""A posterior mode at which neighbouring latent classes have the same theta.

The prior is truncated to theta_1 <= theta_2 <= ..., and the posterior can still be rising where two of them meet.
Newton's method would stall against that edge, so its steps go along it for as long as they point outward.
"""

from __future__ import annotations

import numpy as np

from sm_cure._types import Array
from sm_cure.estimation.information import Reduced
from sm_cure.estimation.newton import Constraint, Local
from sm_cure.integration.derivatives import Derivatives
from sm_cure.integration.objective import Objective, Point
from sm_cure.likelihood.rows import Penalty

_MET = 0.01
"""Two log thetas as close as this are at the edge."""
_NUDGE = 1e-5


class Tied(Constraint):
    """Holds what `constraint` does, and keeps the parameters within each of `groups` equal."""

    def __init__(self, constraint: Constraint, groups: list[Array]) -> None:
        super().__init__(constraint.layout, constraint.values)
        self.source = np.arange(len(self.layout))
        for group in groups:
            held = np.isin(group, self.held)
            self.source[group[~held]] = group[np.argmax(held)]

    def restore(self, x: Array) -> Array:
        return super().restore(x)[self.source]

    def basis(self, x: Array) -> Array:
        return super().basis(x)[self.source][:, self.source[self.free] == self.free]

    def project(self, x: Array, reduced: Reduced) -> tuple[Array, Array, Array]:
        basis, score, information = super().project(x, reduced)
        return (
            (basis, score, information)
            if len(self.held)
            else (basis, basis.T @ score, basis.T @ information @ basis)
        )


def _is_a_wall(penalty: Penalty, x: Array, above: Array) -> bool:
    """Whether the prior drops or bends down as the log thetas `above` pass below their tied neighbour.

    It does not where it treats the two classes alike. Then a climb passes through, and they change labels.
    """
    value, slope, _ = penalty(x, 1)
    crossed = x.copy()
    crossed[above] -= _NUDGE
    return bool(penalty(crossed, 0)[0] < value - _NUDGE * (slope[above].sum() + 1e-3))


def along_the_edge(objective: Objective, local: Local, out: Derivatives, constraint: Constraint) -> Local:
    """`local`; or, if its step would push two thetas through each other, the quadratic model with those tied."""
    model, jumps = objective.model, local.point.jumps
    if model.classes is None or model.penalty is None:
        return local
    theta, x = model.classes.log_theta, model.canonical(local.point.x)
    near = np.diff(x[theta]) < _MET
    if not near.any() or not np.allclose(constraint.restore(x), x, 1e-9, 1e-12):
        return local

    def model_at(x: Array, held: Constraint) -> Local:
        point = Point(x, jumps)
        own = out if np.array_equal(x, local.point.x) else objective.evaluate(point, 2)
        return Local(objective, point, own, held)

    found, tied = model_at(x, constraint), np.zeros(len(near), bool)
    while True:
        closing = near & ~tied & (np.diff((found.point.x + found.step(2.0, level=0)[0])[theta]) < 0)
        # The pair that the slope itself presses hardest comes first; tying it may free the others.
        for pair in sorted(np.flatnonzero(closing), key=np.diff(found.reduced.score[theta]).__getitem__):
            trial = tied | (np.arange(len(tied)) == pair)
            groups = np.split(theta, np.flatnonzero(~trial) + 1)
            held, group = Tied(constraint, groups), next(own for own in groups if theta[pair] in own)
            if _is_a_wall(model.penalty, held.restore(x), group[group > theta[pair]]):
                found, tied = model_at(held.restore(x), held), trial
                break
        else:
            return found if tied.any() else local
