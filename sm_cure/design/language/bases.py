"""Curves in one covariate: B-splines, natural cubic splines and orthogonal polynomials."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from sm_cure._types import Array
from sm_cure.design.language.stateful import Learnt, Stateful, numeric, refuse_wide
from sm_cure.design.quantiles import quantiles
from sm_cure.exceptions import count, listing


def _vector(x: object, function: str) -> Array:
    values = numeric(x, function)
    if values.size != len(np.atleast_1d(values)):
        raise ValueError(f"{function} takes one covariate")
    return values.ravel()


def _observed(weights: Array | None, x: object, function: str) -> tuple[Array, Array]:
    values = _vector(x, function)
    weights = np.ones(len(values)) if weights is None else weights
    seen = np.isfinite(values) & (weights > 0)
    if not seen.any():
        raise ValueError(f"{function} has no finite value to learn from")
    return values[seen], weights[seen]


def _knots(
    values: Array, weights: Array, interior: int | None, given: ArrayLike | None, ends: list[float | None]
) -> Learnt:
    """The `given` interior knots, or so many at quantiles; and the outer ones, by default at the extremes."""
    low, high = (float(own if end is None else end) for end, own in zip(ends, (values.min(), values.max())))
    if low >= high:
        raise ValueError(f"the lower bound, {low:g}, is not below the upper one")
    if given is None:
        inside = (values >= low) & (values <= high)
        inner = quantiles(values[inside], weights[inside], (interior or 0) + 1)
        inner = inner[(inner > low) & (inner < high)]  # ties can put a quantile on an outer knot
    else:
        inner = np.sort(np.ravel(np.asarray(given, float)))
        if interior is not None and interior != len(inner):
            raise ValueError(f"df implies {interior} interior knots, but {len(inner)} are given")
        if len(outside := inner[~((inner >= low) & (inner <= high))]):
            raise ValueError(f"the knots {listing(outside)} lie outside the range {low:g} to {high:g}")
    return {"knots": [low, *inner.tolist(), high], "bounds": [float(end) for end in ends if end is not None]}


def _interior(x: object, df: float | None, knots: ArrayLike | None, least: int, function: str) -> int | None:
    """How many interior knots `df` asks for, if there are `least` columns without any."""
    refuse_wide(x, least + (0 if knots is None else np.size(knots)) if df is None else df, function)
    return None if df is None else count("df", int(df) if df == int(df) else df, least) - least


def _b_splines(knots: list[float], degree: int, x: Array, derivative: int = 0) -> Array:
    """Every B-spline on these knots, as (rows, splines). Past an outer knot each goes on as a straight line."""
    from scipy.interpolate import BSpline

    padded = np.concatenate([[knots[0]] * degree, knots, [knots[-1]] * degree])
    splines = BSpline(padded, np.eye(len(knots) + degree - 1), degree)
    inner = np.clip(x, knots[0], knots[-1])
    basis, outside = splines(inner, derivative), x != inner
    basis[outside] += (x - inner)[outside, None] * splines(inner[outside], 1)
    return basis


def _learn_bs(
    weights: Array | None,
    x: object,
    df: int | None = None,
    knots: ArrayLike | None = None,
    degree: int = 3,
    include_intercept: bool = False,
    lower_bound: float | None = None,
    upper_bound: float | None = None,
    *,
    intercept: bool = False,
    Boundary_knots: ArrayLike | None = None,
) -> Learnt:
    """The arguments are patsy's, and then R's."""
    degree = count("degree", int(degree) if degree == int(degree) else degree, 0)
    first = 0 if include_intercept or intercept else 1
    interior = _interior(x, df, knots, degree + 1 - first, "bs")
    ends = [lower_bound, upper_bound] if Boundary_knots is None else sorted(np.ravel(Boundary_knots))
    return _knots(*_observed(weights, x, "bs"), interior, knots, ends) | {"degree": degree, "first": first}


def _bs(learnt: Learnt, x: object, *_: object, **__: object) -> Array:
    return _b_splines(learnt["knots"], learnt["degree"], _vector(x, "bs"))[:, learnt["first"] :]


def _learn_ns(
    weights: Array | None,
    x: object,
    df: int | None = None,
    knots: ArrayLike | None = None,
    intercept: bool = False,
    Boundary_knots: ArrayLike | None = None,
) -> Learnt:
    interior = _interior(x, df, knots, 2 if intercept else 1, "ns")
    ends = [None, None] if Boundary_knots is None else sorted(np.ravel(Boundary_knots))
    return _knots(*_observed(weights, x, "ns"), interior, knots, ends) | {"first": 0 if intercept else 1}


def _ns(learnt: Learnt, x: object, *_: object, **__: object) -> Array:
    """The combinations of cubic B-splines whose second derivative is 0 at both outer knots."""
    knots, first = learnt["knots"], learnt["first"]
    curvature = _b_splines(knots, 3, np.array([knots[0], knots[-1]]), derivative=2)[:, first:]
    straight = np.linalg.qr(curvature.T, mode="complete")[0][:, 2:]
    return _b_splines(knots, 3, _vector(x, "ns"))[:, first:] @ straight


def _learn_poly(weights: Array | None, x: object, degree: int = 1, raw: bool = False) -> Learnt:
    """Polynomials that are orthonormal over the rows: s[k+1] p[k+1] = (x - a[k]) p[k] - s[k] p[k-1]."""
    if np.ndim(degree):
        raise ValueError("poly takes one covariate")
    refuse_wide(x, degree, "poly")
    degree = count("degree", int(degree) if degree == int(degree) else degree)
    if raw:
        return {"degree": degree}
    values, weights = _observed(weights, x, "poly")
    if degree >= len(np.unique(values)):
        raise ValueError(f"poly needs more distinct values than its degree, {degree}")
    centres, sizes = [], [float(np.sqrt(weights.sum()))]
    previous, current = np.zeros(len(values)), np.full(len(values), 1 / sizes[0])
    for _ in range(degree):
        centres.append(float(weights @ (values * current**2)))
        following = (values - centres[-1]) * current - sizes[-1] * previous
        sizes.append(float(np.sqrt(weights @ following**2)))
        previous, current = current, following / sizes[-1]
    return {"centres": centres, "sizes": sizes}


def _poly(learnt: Learnt, x: object, *_: object, **__: object) -> Array:
    values = _vector(x, "poly")
    if "degree" in learnt:
        return values[:, None] ** np.arange(1, learnt["degree"] + 1)
    sizes = learnt["sizes"]
    found = [np.zeros(len(values)), np.full(len(values), 1 / sizes[0])]
    for k, centre in enumerate(learnt["centres"]):
        found.append(((values - centre) * found[-1] - sizes[k] * found[-2]) / sizes[k + 1])
    return np.column_stack(found[2:])


bs = Stateful(_learn_bs, _bs, spline=True)
ns = Stateful(_learn_ns, _ns, whole_table=True, spline=True)
poly = Stateful(_learn_poly, _poly, whole_table=True)
