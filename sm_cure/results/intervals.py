"""Wald intervals that stay within a quantity's range, and the objects that predictions come in."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from sm_cure._types import Array
from sm_cure.exceptions import proportion

COLUMNS = ["estimate", "std_err", "lower", "upper"]
Bounds = Callable[[float], tuple[Array, Array]]

# Each scale's transformation, its inverse, and its slope.
_SCALES: dict[str, tuple[Any, Any, Any]] = {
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


def wald(estimate: Any, std_err: Any, scale: str, alpha: float) -> tuple[Array, Array]:
    """An interval that is symmetric on the given scale. A value at the end of its range is its own interval."""
    forward, back, slope = _SCALES[scale]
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


def table(estimate: Array, std_err: Array, bounds: tuple[Array, Array], index: Any) -> pd.DataFrame:
    return pd.DataFrame(dict(zip(COLUMNS, map(np.ravel, (estimate, std_err, *bounds)))), index=index)


class Prediction:
    """Predicted values with their uncertainty.

    Attributes
    ----------
    predicted, se : Series or DataFrame
        The values and their standard errors (posterior standard deviations, for a Bayesian fit), with a row
        per patient and, for a curve, a column per time.
    """

    def __init__(
        self, estimate: Array, std_err: Array, bounds: Bounds, index: pd.Index, times: Array | None, name: str
    ) -> None:
        self._estimate, self._std_err, self._bounds, self._index, self._times = (
            estimate,
            std_err,
            bounds,
            index,
            times,
        )
        self.predicted, self.se = (labelled(values, index, times, name) for values in (estimate, std_err))

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """The `lower` and `upper` columns of `summary_frame`."""
        return self.summary_frame(alpha)[["lower", "upper"]]

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """One row per patient, or per patient and time, with `estimate`, `std_err`, `lower` and `upper`.

        Parameters
        ----------
        alpha : float
            The intervals have level 1 - alpha.
        """
        index = self._index
        if self._times is not None:
            repeated = index.repeat(len(self._times))
            levels = [repeated.get_level_values(at) for at in range(index.nlevels)]
            index = pd.MultiIndex.from_arrays(
                [*levels, np.tile(self._times, len(index))], names=[*index.names, "time"]
            )
        return table(self._estimate, self._std_err, self._bounds(proportion("alpha", alpha)), index)

    def __repr__(self) -> str:
        return repr(self.summary_frame())


def labelled(values: Array, index: pd.Index, times: Array | None, name: str) -> Any:
    if times is None:
        return pd.Series(values[:, 0], index, name=name)
    return pd.DataFrame(values, index, pd.Index(times, name="time"))
