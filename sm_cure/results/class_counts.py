"""The posterior of a latent-class model whose number of classes is unknown."""

from __future__ import annotations

import numpy as np
import pandas as pd

from sm_cure.estimation.bayes.jumps import MOVES
from sm_cure.inference.class_counts import Jumps
from sm_cure.inference.posterior_sample import PREDICTION_DRAWS
from sm_cure.integration.objective import Point
from sm_cure.prediction.class_counts import FittedClassCounts
from sm_cure.prediction.fitted_posterior import FittedPosterior
from sm_cure.results import summary
from sm_cure.results.attributes import ReadAsCopy
from sm_cure.results.classes import LatentClassBayesResults
from sm_cure.results.interface import Model


class ClassCountResults(LatentClassBayesResults):
    """A posterior over the number of classes.

    Predictions and class probabilities are averaged over that number. What belongs to one parameter vector
    (`params`, `draws`, `dic`, `class_cure_rates` and the like) is that of the most probable number.

    Attributes
    ----------
    n_classes_probabilities : DataFrame
        For each number: its `prior` and `posterior` probability, and the latter's `monte_carlo_error`.
    n_classes : int
        The most probable number.
    acceptance_rates : DataFrame
        The jumps `proposed` and their `rate` of acceptance, by origin, destination and kind.
    by_n_classes : dict
        The results for each number.
    """

    n_classes_probabilities = ReadAsCopy[pd.DataFrame]()
    acceptance_rates = ReadAsCopy[pd.DataFrame]()
    by_n_classes = ReadAsCopy[dict[int, LatentClassBayesResults]]()

    def __init__(self, model: Model, state: Jumps) -> None:
        self._jumps = state
        self.by_n_classes = {
            number: LatentClassBayesResults(model.internals.changed(n_classes=number), fit)
            for number, fit in zip(state.counts, state.fits)
        }
        shares, errors = state.chances()
        columns = {"prior": state.prior, "posterior": shares, "monte_carlo_error": errors}
        self.n_classes_probabilities = pd.DataFrame(columns, pd.Index(state.counts, name="n_classes"))
        self.n_classes = state.counts[int(np.argmax(shares))]
        each = {number: fit.internals for number, fit in self.by_n_classes.items()}
        self._set_up(model, FittedClassCounts(each, shares, state.notes))
        rows = {
            (state.counts[at], state.counts[at] + 2 * int(up) - 1, MOVES[kind]): state.tally[:, at, up, kind]
            for at, up, kind in zip(*np.nonzero(state.tally[0]))
        }
        proposed, accepted = np.array(list(rows.values())).T
        index = pd.MultiIndex.from_tuples(rows, names=["from", "to", "move"])
        self.acceptance_rates = pd.DataFrame({"proposed": proposed, "rate": accepted / proposed}, index)

    def __reduce__(self) -> tuple[object, ...]:
        return self.model.internals.pickled(self._jumps)

    def _samples(self) -> list[tuple[FittedPosterior, list[Point]]]:
        fits, shares = self.by_n_classes.values(), self.n_classes_probabilities["posterior"]
        total = min(PREDICTION_DRAWS, len(self.internals.x))
        numbers = np.diff(np.round(np.cumsum(shares) * total), prepend=0).astype(int)
        return [(fit.internals, fit.internals.points(n)) for fit, n in zip(fits, numbers) if n]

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
