"""The posterior of a latent-class model whose number of classes is unknown."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from sm_cure import workers
from sm_cure._types import Array
from sm_cure.estimation.bayes.jumps import MOVES, Rung, jump_chain
from sm_cure.estimation.bayes.posterior import Posterior
from sm_cure.exceptions import Note, count
from sm_cure.integration.objective import Point
from sm_cure.prediction.class_counts import ClassCountRequests
from sm_cure.prediction.tasks import Task
from sm_cure.priors import TruncatedPoisson
from sm_cure.results import summary
from sm_cure.results.classes import LatentClassBayesResults
from sm_cure.results.posterior import PREDICTION_DRAWS
from sm_cure.results.sampling import Chains, Sampling, sample_posterior

_LARGEST_ERROR = 0.03


@dataclass(frozen=True)
class Jumps:
    """What the jump sampler found, as plain values. These fields are the saved format.

    `visited` holds positions among `counts`, by chain; `tally` is as in `jump_chain`.
    """

    counts: list[int]
    fits: list[Chains]
    prior: Array
    visited: Array
    tally: Array
    notes: list[Note]


def _shares(visited: Array, size: int) -> tuple[Array, Array]:
    """The share of visits to each count, and its Monte Carlo error: from batch means or, if larger, from chains."""
    inside = visited[..., None] == np.arange(size)
    batches = np.concatenate([part.mean(axis=1) for part in np.array_split(inside, 10, axis=1)])
    errors = [
        means.std(axis=0, ddof=1) / np.sqrt(len(means))
        for means in (batches, inside.mean(axis=1))
        if len(means) > 1
    ]
    return inside.mean(axis=(0, 1)), np.max(errors, axis=0)


def _jump_chain(shared: tuple[Any, ...], item: tuple[int, np.random.SeedSequence]) -> tuple[Array, Array]:
    models, priors, fits, prior, length = shared
    rungs = []
    for model, fit, chance in zip(models, fits, prior):
        draws = model._problem.model.layout.to_internal(fit.draws)
        rungs.append(Rung(Posterior(model._problem, priors, fit.prior_only), draws, np.log(chance)))
    visited, tally = jump_chain(rungs, item[0], length + length // 10, np.random.default_rng(item[1]))
    return visited[length // 10 :], tally


def sample_class_counts(models: list[Any], priors: Any, how: Sampling, seed: Any, jumps: int) -> Jumps:
    chains = how.chains
    priors, counts = dict(priors or {}), [model._options["n_classes"] for model in models]
    on_counts, length = priors.pop("n_classes", TruncatedPoisson(3)), count("jumps", jumps, 100)
    if not isinstance(on_counts, TruncatedPoisson):
        raise ValueError(f"priors['n_classes'] must be a TruncatedPoisson, not {on_counts!r}.")
    if not all(Posterior(model._problem, priors, False).prior.proper for model in models):
        raise ValueError(
            "A range of n_classes needs proper priors, because it compares marginal likelihoods."
        )
    prior = stats.poisson.pmf(counts, on_counts.mean)
    streams = workers.seeds(seed, len(models) + count("chains", chains))
    fits = [
        sample_posterior(model, priors, how, np.random.default_rng(stream))
        for model, stream in zip(models, streams)
    ]
    starts = list(zip(np.linspace(0, len(models) - 1, chains).round().astype(int), streams[len(models) :]))
    found = workers.run(
        _jump_chain,
        (models, priors, fits, prior, length),
        starts,
        how.n_jobs,
        "Jumps",
        how.progress,
    )
    visited, tallies = map(np.array, zip(*found))
    shares, errors = _shares(visited, len(counts))
    notes = [
        (category, f"With {number} classes: {text}")
        for number, fit, share in zip(counts, fits, shares)
        for category, text in fit.notes
        if share == shares.max() or (share > 0.01 and category == "ConvergenceWarning")
    ]
    if errors.max() > _LARGEST_ERROR:
        text = (
            "The chances of each number of classes have a Monte Carlo error of up to "
            f"{errors.max():.2f}. Raise jumps."
        )
        notes.append(("ConvergenceWarning", text))
    return Jumps(counts, fits, prior / prior.sum(), visited.astype(np.int8), tallies.sum(axis=0), notes)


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
            n: model._with(n_classes=n)._results(fit) for n, fit in zip(state.counts, state.fits)
        }
        shares, errors = _shares(state.visited, len(state.counts))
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
        return self.model._reduce(self._jumps)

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
