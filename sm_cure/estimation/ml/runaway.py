"""A standard deviation in a mixture's incidence that runs off to infinity, taking the coefficients with it.

In that limit a cluster's rows are all cured or all uncured, and the chance of that is a probit model in the ratios of
the coefficients to the SD. The likelihood approaches the limit like 1 / SD, so Newton's method would take hundreds of
steps. A climb that finds itself on that ridge therefore jumps along it.
"""

from __future__ import annotations

import numpy as np

from sm_cure._types import Array
from sm_cure.estimation.newton import Constraint
from sm_cure.integration.integrals.chain import SteepChainIntegral
from sm_cure.integration.integrals.factor import EdgeIntegral
from sm_cure.integration.integrals.split import incidence_positions, side_axis
from sm_cure.integration.likelihood import Likelihood
from sm_cure.integration.objective import Point
from sm_cure.likelihood.rows import RowModel
from sm_cure.likelihood.structures import Mixture

TRUSTED = 3.0
"""Up to this SD, any rule is good enough to climb by."""
STEEP = 15.0
"""Beyond this SD, the cluster decides over 98% of the variance of who is cured."""
LIMIT = 300.0
"""The SD that stands for infinity."""


def largest_sd(model: RowModel, x: Array) -> tuple[int, float]:
    """The position and size of the largest standard deviation in a mixture's incidence; the size is 0 if none."""
    sds = [int(at) for e in model.effects if e.submodel == "incidence" for at in np.diag(e.index)]
    if not sds or not isinstance(model.structure, Mixture):
        return -1, 0.0
    at = max(sds, key=lambda at: abs(x[at]))
    return at, abs(x[at])


def steep_sd(likelihood: Likelihood, x: Array, constraint: Constraint, steep: float = STEEP) -> int | None:
    """The position of that SD, if it is free and over `steep`; and over `STEEP`, if its rule `reaches_limit`."""
    at, size = largest_sd(likelihood.model, x)
    if size <= steep or at in constraint.values or (size <= STEEP and reaches_limit(likelihood, at)):
        return None
    return at


def next_check(sd: float) -> float:
    """The SD at which a rule that was good enough at `sd` is checked again."""
    return min(1.5 * sd, STEEP) if sd < STEEP else 1.5 * sd


def reaches_limit(likelihood: Likelihood, at: int) -> bool:
    """Whether the rule for the SD at this position stays accurate however large that is."""
    if likelihood.first(SteepChainIntegral):  # the chain's SD may grow with it
        return False
    effect = next(effect for effect in likelihood.model.effects if at in effect.index)
    return isinstance(likelihood.integrals.get(side_axis(effect)), EdgeIntegral)


def along_ridge(model: RowModel, point: Point, at: int, sd: float) -> Point:
    """`point` with its incidence stretched until the SD at this position is `sd`."""
    x = point.x.copy()
    x[incidence_positions(model)] *= sd / abs(x[at])
    x[at] = sd
    return Point(x, point.jumps)


def holding(constraint: Constraint, point: Point, at: int) -> Constraint:
    layout = constraint.layout
    return Constraint(layout, {**constraint.values, at: float(layout.to_user(point.x)[at])})
