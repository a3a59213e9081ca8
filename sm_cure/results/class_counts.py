"""The posterior of a latent-class model whose number of classes is unknown."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from sm_cure._types import Array
from sm_cure.estimation.bayes.jumps import MOVES
from sm_cure.inference.class_counts import Jumps, visit_shares
from sm_cure.integration.objective import Point
from sm_cure.prediction.class_counts import ClassCountRequests
from sm_cure.prediction.tasks import Task
from sm_cure.results import summary
from sm_cure.results.classes import LatentClassBayesResults
from sm_cure.results.posterior import PREDICTION_DRAWS


class ClassCountResults(LatentClassBayesResults):
    """A posterior over the number of classes.

    Predictions and class probabilities are averaged over that number. What belongs to one parameter vector
    (`params`, `draws`, `dic`, `class_cure_rates` and the like) is that of the most probable number.

    Attributes
    ----------
    n_classes_probabilities : DataFrame
        For each number: its `prior` and `posterior` probability, and the latter's `monte_carlo_error`. That
        is the error of the jumps alone: it takes each number's draws as exact, so heed their warnings too.
    n_classes : int
        The most probable number.
    acceptance_rates : DataFrame
        The jumps `proposed` and their `rate` of acceptance, by origin, destination and kind.
    by_n_classes : dict
        The results for each number.
    """

    def __init__(self, model: Any, state: Jumps) -> None:
        self._jumps = state
        self.by_n_classes = {
            n: model.internals.changed(n_classes=n).internals.results(fit)
            for n, fit in zip(state.counts, state.fits)
        }
        shares, errors = visit_shares(state.visited, len(state.counts))
        columns = {"prior": state.prior, "posterior": shares, "monte_carlo_error": errors}
        self.n_classes_probabilities = pd.DataFrame(columns, pd.Index(state.counts, name="n_classes"))
        self.n_classes = state.counts[int(np.argmax(shares))]
        best = self.by_n_classes[self.n_classes]
        super().__init__(best.model, replace(best._state, notes=state.notes))
        self.model = model
        rows = {
            (state.counts[at], state.counts[at] + 2 * int(up) - 1, MOVES[kind]): state.tally[:, at, up, kind]
            for at, up, kind in zip(*np.nonzero(state.tally[0]))
        }
        proposed, accepted = np.array(list(rows.values())).T
        index = pd.MultiIndex.from_tuples(rows, names=["from", "to", "move"])
        self.acceptance_rates = pd.DataFrame({"proposed": proposed, "rate": accepted / proposed}, index)

    def __reduce__(self) -> tuple[Any, ...]:
        return self.model.internals.pickled(self._jumps)

    def _class_labels(self) -> pd.Index:
        return pd.RangeIndex(1, self._jumps.counts[-1] + 1, name="class")

    def _prediction_points(self, task: Task) -> list[Point]:
        if task.question.which == "distribution":
            return self._points()
        total = min(PREDICTION_DRAWS, len(self._x))
        numbers = np.diff(
            np.round(np.cumsum(self.n_classes_probabilities["posterior"]) * total), prepend=0
        ).astype(int)
        return [
            point
            for fit, number in zip(self.by_n_classes.values(), numbers)
            if number
            for point in fit._points(number)
        ]

    @cached_property
    def _requests(self) -> ClassCountRequests:
        each = {number: fit._requests for number, fit in self.by_n_classes.items()}
        return ClassCountRequests(self._problem, self._likelihood, each)

    def _fitted_class_chances(self) -> Array:
        total = np.zeros((self.nobs, self._jumps.counts[-1]))
        for (number, fit), share in zip(self.by_n_classes.items(), self.n_classes_probabilities["posterior"]):
            total[:, :number] += share * fit._fitted_class_chances() if share else 0
        return total

    def _cured(self) -> Array:
        shares = self.n_classes_probabilities["posterior"]
        return np.sum(
            [share * self.by_n_classes[number]._cured() for number, share in shares.items() if share], axis=0
        )

    def _extra_blocks(self) -> list[summary.Block]:
        title = f"Number of classes; the tables above are for the most probable, {self.n_classes}"
        rates = self.acceptance_rates.set_axis(
            [f"{a} to {b}, {move}" for a, b, move in self.acceptance_rates.index]
        )
        return [
            *super()._extra_blocks(),
            summary.block(title, self.n_classes_probabilities),
            summary.block("Jumps", rates),
        ]
