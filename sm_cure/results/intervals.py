"""The objects that predictions come in."""

from __future__ import annotations

import numpy as np
import pandas as pd

from sm_cure._types import Array
from sm_cure.exceptions import proportion
from sm_cure.inference.intervals import table
from sm_cure.prediction.intervals import Bounds, Estimates
from sm_cure.prediction.tasks import Task
from sm_cure.results.attributes import ReadAsCopy, detached


class Prediction:
    """Predicted values with their uncertainty.

    Attributes
    ----------
    predicted, se : Series or DataFrame
        The values and their standard errors (posterior standard deviations, for a Bayesian fit), with a row
        per patient and, for a curve, a column per time.
    """

    predicted = ReadAsCopy[pd.Series | pd.DataFrame]()
    se = ReadAsCopy[pd.Series | pd.DataFrame]()

    def __init__(
        self, estimate: Array, std_err: Array, bounds: Bounds, index: pd.Index, times: Array | None, name: str
    ) -> None:
        self._found, self._index, self._times = (
            Estimates(estimate, std_err, bounds),
            index.copy(deep=True),
            detached(times),
        )
        self.predicted = labelled(estimate, index, times, name)
        self.se = labelled(std_err, index, times, name)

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
        found = self._found
        return detached(table(found.value, found.std_err, found.bounds(proportion("alpha", alpha)), index))

    def __repr__(self) -> str:
        return repr(self.summary_frame())


def labelled(values: Array, index: pd.Index, times: Array | None, name: str) -> pd.Series | pd.DataFrame:
    if times is None:
        return detached(pd.Series(values[:, 0], index, name=name))
    return detached(pd.DataFrame(values, index, pd.Index(times, name="time")))


def for_tasks(found: Estimates, tasks: list[Task]) -> Prediction:
    """The answers to some tasks, which stand one below another, with their labels."""
    first, *others = tasks
    index = first.index.append([task.index for task in others])
    return Prediction(found.value, found.std_err, found.bounds, index, first.times, first.question.which)
