"""Results of the latent-class model."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from sm_cure._types import Data
from sm_cure.inference import derived
from sm_cure.results import summary
from sm_cure.results.attributes import ReadAsCopy, detached
from sm_cure.results.base import FittedModel
from sm_cure.results.fitted import CureResults
from sm_cure.results.posterior import BayesResults


class ClassMethods(FittedModel):
    """Risk groups, numbered from 1 by falling cure rate."""

    def _class_labels(self) -> pd.Index:
        return pd.RangeIndex(1, self.internals.n_classes + 1, name="class")

    @property
    def class_cure_rates(self) -> pd.DataFrame:
        """Each class's cure rate, with its standard error and 95% interval."""
        return self.internals.derived(lambda x: derived.class_cure_rates(self.internals.problem.model, x))

    def class_probabilities(self, new: Data | None = None, time: float = 0.0) -> pd.DataFrame:
        """Each patient's chance of being in each class, given that they are event-free at `time`.

        For intervals, call `get_prediction(new, "class_probability", times, risk_class=k)`.

        Parameters
        ----------
        new : DataFrame, optional
            The patients; by default the fitted rows.
        time : float
            0 gives the chances at baseline, and `numpy.inf` their limit.

        Returns
        -------
        DataFrame
            A column per class.
        """
        if isinstance(time, range) or np.ndim(time):
            raise ValueError("time must be one number. For several, use predict(which='class_probability').")
        columns = [self.predict(new, "class_probability", [time], risk_class=k) for k in self._class_labels()]
        return pd.DataFrame(np.hstack(columns), columns[0].index, self._class_labels())

    def risk_group(self, new: Data | None = None, time: float = 0.0) -> pd.Series:
        """Each patient's most probable class; the arguments are those of `class_probabilities`."""
        return self.class_probabilities(new, time).idxmax(axis=1).rename("class")

    def posterior_class_probabilities(self) -> pd.DataFrame:
        """Each fitted row's chance of being in each class, given its own outcome."""
        chances = self.internals.class_chances()
        return detached(pd.DataFrame(chances, self.internals.problem.study.frame.index, self._class_labels()))

    def _extra_blocks(self) -> list[summary.Block]:
        return [summary.block("Cure rates of the classes, with 95% intervals", self.class_cure_rates)]


class LatentClassResults(ClassMethods, CureResults):
    """A fitted latent-class model: `CureResults`, with methods for the risk groups."""

    @property
    def class_cure_rates(self) -> pd.DataFrame:
        """Each class's cure rate, with its standard error and the 95% interval of its log theta."""
        table, limits = super().class_cure_rates, self.conf_int().filter(regex="^theta_", axis=0)
        # From the limits themselves, which stay wide when a rate has underflowed to 0.
        table[["upper", "lower"]] = np.exp(-np.exp(np.minimum(limits.to_numpy(), 700)))
        return table


class LatentClassBayesResults(ClassMethods, BayesResults):
    """A latent-class posterior: `BayesResults`, with methods for the risk groups."""

    if TYPE_CHECKING:  # `fit_bayes` returns a `ClassCountResults`, which has these, for a range of n_classes
        n_classes_probabilities = ReadAsCopy[pd.DataFrame]()
        acceptance_rates = ReadAsCopy[pd.DataFrame]()
        by_n_classes = ReadAsCopy[dict[int, "LatentClassBayesResults"]]()
