"""A sample from a posterior, on the internal scale."""

from __future__ import annotations

import numpy as np
import pandas as pd

from sm_cure._types import Array
from sm_cure.estimation.problem import Problem
from sm_cure.inference import intervals
from sm_cure.inference.chains import Chains
from sm_cure.inference.derived import Derived
from sm_cure.integration.objective import Point

PREDICTION_DRAWS, EFFECT_DRAWS = 2000, 500
"""The most draws that a prediction uses: in general, and where each draw costs an integral."""


class PosteriorSample:
    """Everything here is derived from the saved `state`, so a loaded fit gives the same numbers.

    Attributes
    ----------
    x : ndarray, (draws of all chains, parameters)
    point : Point
        The median of each parameter.
    repeats : ndarray, (units,)
        How many independent units each one stands for.
    """

    def __init__(self, problem: Problem, state: Chains) -> None:
        self.problem, self.state = problem, state
        self.x = problem.model.layout.to_internal(state.draws.reshape(-1, len(state.names)))
        self.point = Point(np.median(self.x, axis=0))
        self._derived: dict[tuple[str, ...], Array] = {}
        self.repeats = (
            np.ones(len(state.log_cpo)) if problem.model.effects else problem.study.outcome_by_person.weights
        )

    def points(self, most: int = PREDICTION_DRAWS) -> list[Point]:
        """Up to `most` evenly spaced draws."""
        number = min(most, len(self.x))
        return [Point(x) for x in self.x[np.arange(number) * len(self.x) // number]]

    def derived(self, function: Derived, alpha: float = 0.05) -> pd.DataFrame:
        """Functions of the parameters, with their posterior means, SDs and HPD intervals from all the draws."""
        names = tuple(function(self.point.x))
        if names not in self._derived:  # long chains take seconds
            self._derived[names] = np.array([[value for value, _ in function(x).values()] for x in self.x])
        values = self._derived[names]
        limits = intervals.shortest_interval(values, alpha)
        return intervals.table(values.mean(0), values.std(0, ddof=1), limits, list(names))
