"""The objects that predictions come in."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from sm_cure._types import Array
from sm_cure.exceptions import proportion
from sm_cure.prediction.intervals import Bounds, critical, wald

__all__ = ["COLUMNS", "Prediction", "critical", "labelled", "table", "wald"]

COLUMNS = ["estimate", "std_err", "lower", "upper"]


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
