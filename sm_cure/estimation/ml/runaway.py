"""A standard deviation in a mixture's incidence that runs off to infinity, taking the coefficients with it.

In that limit a cluster's rows are all cured or all uncured, and the chance of that is a probit model in the ratios of
the coefficients to the SD. The likelihood approaches the limit like 1 / SD, so Newton's method would take hundreds of
steps. A climb that finds itself on that ridge therefore jumps along it.
"""

from __future__ import annotations

import numpy as np

from sm_cure._types import Array
from sm_cure.estimation.newton import Constraint
from sm_cure.integration.integrals.factor import EdgeIntegral
from sm_cure.integration.integrals.split import side_axis
from sm_cure.integration.likelihood import Likelihood
from sm_cure.integration.objective import Point
from sm_cure.likelihood.rows import RowModel
from sm_cure.likelihood.structures import Mixture

STEEP = 15.0
"""Beyond this SD, the cluster decides over 98% of the variance of who is cured."""
LIMIT = 300.0
"""The SD that stands for infinity."""


def incidence_positions(model: RowModel) -> Array:
    """The parameters that scale the incidence's predictor."""
    roots = [effect.index[effect.index >= 0] for effect in model.effects if effect.submodel == "incidence"]
    return np.concatenate([model.coefficients["incidence"], *roots]).astype(int)


def steep_sd(model: RowModel, x: Array, constraint: Constraint) -> int | None:
    """The position of the incidence's largest standard deviation, if that is free and over `STEEP`."""
    sds = [int(at) for e in model.effects if e.submodel == "incidence" for at in np.diag(e.index)]
    if not sds or not isinstance(model.structure, Mixture):
        return None
    at = max(sds, key=lambda at: abs(x[at]))
    return at if abs(x[at]) > STEEP and at not in constraint.values else None


def reaches_limit(likelihood: Likelihood, at: int) -> bool:
    """Whether the rule for the SD at this position stays accurate however large that is."""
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
