"""The rows that marginal effects are averaged over."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from sm_cure._types import Array
from sm_cure.estimation.problem import Problem
from sm_cure.integration.objective import Point
from sm_cure.prediction.completion import given_all_data, has_gaps
from sm_cure.prediction.effects import FittedLikelihood


class MarginRows:
    """The fitted rows. One with gaps in the `variables` becomes a record for each way to fill them.

    Attributes
    ----------
    frame : DataFrame
        The records.
    """

    def __init__(self, problem: Problem, likelihood: FittedLikelihood, variables: list[str]) -> None:
        study = problem.study
        self.frame, self._owner, self._completion = study.frame, np.arange(len(study.frame)), None
        if has_gaps(study, study.frame[variables]):
            self._completion = given_all_data(likelihood)
            self.frame, self._owner = self._completion.frame, problem.sample.order[self._completion.row]
        weights = study.outcome.weights
        if study.people is not None:  # a person counts once, as they were at first
            weights = weights * ~study.people.continues
        self._owner_shares = weights[self._owner] / weights.sum()

    def _chances(self, point: Point) -> Array:
        """That each record is the true one of its row, given all the data."""
        if self._completion is None:
            return np.ones(len(self.frame))
        return np.exp(self._completion.weights(point, False).log[:, 0])

    def shares(self, point: Point) -> Array:
        """Each record's share in an average."""
        return self._owner_shares * self._chances(point)

    def by_patient(self, values: Array, point: Point) -> Array:
        """The mean of each fitted row's records."""
        return np.bincount(self._owner, self._chances(point) * values)

    def share_gradient(self, values: Array, point: Point) -> tuple[Array, sparse.csr_array | None]:
        """The gradient of `shares @ values` through the shares: in the parameters, and in a Cox baseline."""
        if self._completion is None:
            return np.zeros((1, len(point.x))), None
        mix = sparse.csr_array((self.shares(point) * values)[None])
        return self._completion.weights(point, True).gradient(mix)
