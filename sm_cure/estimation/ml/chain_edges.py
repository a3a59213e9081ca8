"""An AR(1) term on the edges of its range, where Newton's method cannot see which way to go."""

from __future__ import annotations

from collections.abc import Collection

import numpy as np

from sm_cure._types import Array
from sm_cure.estimation.newton import Constraint
from sm_cure.integration.likelihood import Likelihood
from sm_cure.integration.objective import Point
from sm_cure.likelihood.rows import RowModel
from sm_cure.likelihood.structures import Mixture

WIDEST = 8.0
"""The largest SD of a frailty that the chain's nodes can follow. A mixture's incidence has rules of its own."""


def wider_than(model: RowModel, x: Array, held: Collection[int], sd: float = WIDEST) -> int | None:
    """The position of an AR(1) frailty's SD, if that is free and over `sd`."""
    for effect in model.effects:
        at = int(effect.index[0, 0])
        binary = effect.submodel == "incidence" and isinstance(model.structure, Mixture)
        if effect.angle is not None and not binary and at not in held and abs(x[at]) > sd:
            return at
    return None


def as_intercept(model: RowModel, point: Point, constraint: Constraint) -> Point | None:
    """At rho = 1 an AR(1) term is an intercept. If the model has that too, give it the variance: its rule is better."""
    x = point.x.copy()
    for chain in (each for each in model.effects if each.angle is not None and np.sin(x[each.angle]) > 0.999):
        for effect in model.effects:
            at, own = int(chain.index[0, 0]), int(effect.index[0, 0])
            alike = (effect.submodel, effect.factor.name) == (chain.submodel, chain.factor.name)
            free = not {at, own, chain.angle} & {*constraint.held} and abs(x[at]) > 1e-3
            if alike and free and effect.names == ["Intercept"]:
                x[own], x[at], x[chain.angle] = np.hypot(x[own], x[at]), 0.0, 0.0
                return Point(x, point.jumps)
    return None


def revived(likelihood: Likelihood, point: Point, constraint: Constraint) -> Point | None:
    """An AR(1) variance of 0 is stationary whatever rho is, so see whether it would grow at another rho."""
    chain = next((effect for effect in likelihood.model.effects if effect.angle is not None), None)
    if (
        chain is None
        or abs(point.x[chain.index[0, 0]]) > 1e-3
        or {chain.angle, chain.index[0, 0]} & {*constraint.held}
    ):
        return None
    trials = [point]
    for rho in (-0.98, -0.7, -0.35, 0, 0.35, 0.7, 0.98):
        x = point.x.copy()
        x[chain.index[0, 0]], x[chain.angle] = 0.05, np.arcsin(rho)
        trials.append(Point(x, point.jumps))
    values = np.array([likelihood.evaluate(trial, 0).value for trial in trials])
    return trials[int(np.argmax(values))] if values.max() > values[0] + 1e-5 else None
