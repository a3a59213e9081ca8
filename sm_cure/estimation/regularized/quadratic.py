"""The inner problem of a penalised fit: the lasso for a quadratic, solved exactly.

This is the feature-sign search of Lee, Battle, Raina and Ng (2007). For a guess at the signs, the minimum is one
linear solve. The solvers of scikit-learn, skglm and glum are not used: their public forms want a design and a
response, not the Hessian that is left once a Cox baseline is eliminated, and the core needs no compiled package.
"""

from __future__ import annotations

import numpy as np
from scipy import linalg

from sm_cure._types import Array


def lasso_minimum(curvature: Array, pull: Array, l1: Array, start: Array) -> Array:
    """The z that minimises z' curvature z / 2 - pull' z + sum(l1 * |z|).

    Raises LinAlgError unless `curvature` is positive definite among the coordinates that it comes to use.
    """
    z, signs, kinked = start.copy(), np.sign(start), l1 > 0

    def value(at: Array) -> float:
        return float(at @ (curvature @ at / 2 - pull) + l1 @ abs(at))

    for _ in range(100 + 10 * len(z)):
        used, target = np.flatnonzero((signs != 0) | ~kinked), np.zeros(len(z))
        if len(used):
            factor = linalg.cho_factor(curvature[np.ix_(used, used)], check_finite=False)
            target[used] = linalg.cho_solve(factor, (pull - l1 * signs)[used], check_finite=False)
        wrong = kinked & (target * signs < 0)
        if (mistaken := wrong & (z == 0)).any():  # these were only just let in
            signs[mistaken] = 0
            continue
        if wrong.any():
            # Go as far as the first change of sign; or all the way, stopping each at 0, if that is better.
            reach = np.where(wrong, z / np.where(wrong, z - target, 1), np.inf)
            first = np.where(reach == reach.min(), 0, z + reach.min() * (target - z))
            z = min(first, np.where(wrong, 0, target), key=value)
            signs = np.sign(z)
            continue
        z, slope = target, pull - curvature @ target
        entering = kinked & (z == 0) & (abs(slope) > l1 * (1 + 1e-10))
        if not entering.any():
            break
        signs = np.where(entering, np.sign(slope), np.sign(z))
    return z
