"""Whether covariate models of different families can agree, as a two-level multinomial and a logistic do."""

from __future__ import annotations

import numpy as np
from scipy import optimize

from sm_cure._types import Array
from sm_cure.estimation.newton import Constraint
from sm_cure.likelihood.tape import Tape
from sm_cure.studies.aligned import Aligned
from sm_cure.studies.nested_effects import NotNestedError, agree

_MOST_ROWS = 2000


def family_difference(null: Aligned, alternative: Aligned) -> str | None:
    """What keeps the two fits' covariate models from being matched regression by regression."""
    inner, outer = ({family.key: family for family in side.model.covariates} for side in (null, alternative))
    if inner.keys() != outer.keys():
        return "only one of the two has a general location model"
    for key, family in inner.items():
        name, other = family.response.name.strip("()"), outer[key]
        if family.name != other.name:
            return f"its model for {name} is {other.name}, and the null's is {family.name}"
        same_values = agree(null.arrays[f"{key}.y"], alternative.arrays[f"{key}.y"])
        if not same_values or len(family.response.levels) != len(other.response.levels):
            return f"its {name} has other values or levels, or its levels in another order"
    return None


def _log_density(side: Aligned, x: Array, rows: Array | slice) -> Array:
    arrays = {key: values[rows] for key, values in side.arrays.items()}
    return np.sum(
        [family.log_density(Tape(x), arrays).value.ravel() for family in side.model.covariates], axis=0
    )


def matching_covariates(
    null: Aligned, x: Array, alternative: Aligned, difference: str
) -> tuple[list[int], Array]:
    """The positions of the alternative's covariate parameters, and `params` that give every row the null's density.

    `x` is the null's parameters on the internal scale. If there are none such, `difference` is the reason given.
    """
    layout, keys = alternative.model.layout, {family.key for family in alternative.model.covariates}
    constraint = Constraint(layout, alternative.fixed)
    positions = [at for at, block in enumerate(layout.blocks) if block in keys]
    free, start = (
        [at for at in positions if at in constraint.free],
        layout.to_internal(alternative.fit._state.params),
    )
    target = _log_density(null, x, slice(None))
    some = np.random.default_rng(0).permutation(len(target))[:_MOST_ROWS]

    def whole(values: Array) -> Array:
        moved = start.copy()
        moved[free] = values
        return constraint.restore(moved)

    def misfit(values: Array, rows: Array | slice) -> Array:
        return _log_density(alternative, whole(values), rows) - target[rows]

    values = start[free]
    for rows in (some, slice(None)):
        with np.errstate(all="ignore"):
            found = optimize.least_squares(
                misfit, values, args=(rows,), xtol=1e-15, ftol=1e-15, gtol=1e-15, max_nfev=100
            )
        values = found.x
        if not np.max(abs(found.fun)) < 1e-9:
            raise NotNestedError(difference)
    return positions, layout.to_user(whole(values))
