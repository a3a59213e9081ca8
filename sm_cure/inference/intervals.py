"""Intervals that stay within a quantity's range, and the table that holds them."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
from scipy import special, stats

from sm_cure._types import Array, Numbers
from sm_cure.exceptions import proportion

COLUMNS = ["estimate", "std_err", "lower", "upper"]
Map = Callable[..., Array]

# Each scale's transformation, its inverse, and its slope.
SCALES: dict[str, tuple[Map, Map, Map]] = {
    "real": (lambda v: v, lambda z: z, np.ones_like),
    "positive": (np.log, np.exp, lambda v: 1 / v),
    "chance": (special.logit, special.expit, lambda v: 1 / (v * (1 - v))),
    "survival": (
        lambda v: -np.log(-np.log(v)),
        lambda z: np.exp(-np.exp(-z)),
        lambda v: -1 / (v * np.log(v)),
    ),
    "probit": (special.ndtri, special.ndtr, lambda v: np.sqrt(2 * np.pi) * np.exp(special.ndtri(v) ** 2 / 2)),
    "correlation": (np.arctanh, np.tanh, lambda v: 1 / (1 - v * v)),
}


def critical(alpha: float) -> float:
    return float(-special.ndtri(proportion("alpha", alpha) / 2))


def normal_alpha(alpha: float, degrees: float | None) -> float:
    """The alpha at which a normal interval is as wide as Student's at `alpha`; `alpha` if there are no `degrees`."""
    if degrees is None:
        return alpha
    return max(float(2 * special.ndtr(stats.t.ppf(proportion("alpha", alpha) / 2, degrees))), 1e-300)


def tail_chances(draws: Array) -> Array:
    """Twice each column's smaller share on one side of 0: the alpha at which its equal-tailed interval touches 0."""
    return np.minimum(2 * np.minimum((draws <= 0).mean(axis=0), (draws >= 0).mean(axis=0)), 1)


def wald(estimate: Numbers, std_err: Numbers, scale: str, alpha: float) -> tuple[Array, Array]:
    """An interval that is symmetric on the given scale. A value at the end of its range is its own interval."""
    forward, back, slope = SCALES[scale]
    with np.errstate(all="ignore"):
        centre, reach = forward(estimate), critical(alpha) * std_err * slope(estimate)
        edge = ~np.isfinite(centre) | np.isnan(reach)
        lower, upper = (np.where(edge, estimate, back(centre + sign * reach)) for sign in (-1, 1))
    if scale in ("chance", "survival", "probit"):
        # Within rounding error of 0 or 1, the transformation would magnify noise into the whole range.
        noise = (np.minimum(estimate, 1 - estimate) < 1e-9) & (std_err < 1e-9)
        lower, upper = (
            np.where(noise, np.clip(estimate + sign * critical(alpha) * std_err, 0, 1), end)
            for sign, end in ((-1, lower), (1, upper))
        )
    return np.minimum(lower, estimate), np.maximum(upper, estimate)


def shortest_interval(draws: Array, alpha: float) -> tuple[Array, Array]:
    """The highest-posterior-density interval of each column."""
    ordered = np.sort(draws, axis=0)
    inside = min(int(np.ceil((1 - proportion("alpha", alpha)) * len(ordered))), len(ordered)) - 1
    first = np.argmin(ordered[inside:] - ordered[: len(ordered) - inside], axis=0)
    return ordered[first, np.arange(draws.shape[1])], ordered[first + inside, np.arange(draws.shape[1])]


def table(
    estimate: Array, std_err: Array, bounds: tuple[Array, Array], index: pd.Index | Sequence[str] | None
) -> pd.DataFrame:
    return pd.DataFrame(dict(zip(COLUMNS, map(np.ravel, (estimate, std_err, *bounds)))), index=index)
