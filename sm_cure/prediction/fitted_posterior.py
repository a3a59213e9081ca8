"""What a posterior sample says of patients, clusters and populations."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import special, stats

from sm_cure import limits
from sm_cure._types import Array
from sm_cure.inference.chains import Chains
from sm_cure.inference.empirical_bayes import posterior_moments
from sm_cure.inference.intervals import shortest_interval
from sm_cure.inference.posterior_sample import EFFECT_DRAWS, PREDICTION_DRAWS, PosteriorSample
from sm_cure.integration.likelihood import Likelihood
from sm_cure.integration.objective import Point
from sm_cure.prediction import over_draws
from sm_cure.prediction.effect_table import matching_fixed
from sm_cure.prediction.effects import FittedLikelihood
from sm_cure.prediction.fitted import Fitted
from sm_cure.prediction.intervals import Estimates
from sm_cure.prediction.requests import Requests
from sm_cure.prediction.tasks import Task


class FittedPosterior(PosteriorSample, Fitted):
    state: Chains

    @cached_property
    def likelihood(self) -> FittedLikelihood:
        def settled() -> Likelihood:
            likelihood = self.problem.likelihood(self.state.levels)
            likelihood.adapt(self.point, 0.01)
            return likelihood

        return FittedLikelihood(settled, self.point, readapt=bool(self.problem.model.effects))

    @cached_property
    def requests(self) -> Requests:
        return Requests(self.problem, self.likelihood)

    def _points_for(self, task: Task) -> list[Point]:
        return self.points(EFFECT_DRAWS if task.nodes > 1 else PREDICTION_DRAWS)

    def _draws(self, task: Task) -> int:
        return len(self._points_for(task))

    def _values(self, task: Task) -> Array:
        chunks = task.chunks(self.problem.model, gradient=False)
        return over_draws.values(task, chunks, self.point, self._points_for(task))

    def _estimates(self, task: Task) -> Estimates:
        chunks = task.chunks(self.problem.model, gradient=False)
        return over_draws.estimates(task, chunks, self.point, self._points_for(task))

    def _differences(self, tasks: list[Task]) -> Estimates:
        return over_draws.differences(tasks, self.point, self._points_for(tasks[0]))

    def sample(self, number: int, rng: np.random.Generator) -> Array:
        draws = self.state.draws.reshape(len(self.x), -1)
        return rng.choice(draws, number, replace=number > len(draws))

    @cached_property
    def _effect_moments(self) -> list[list[tuple[Array, Array]]]:
        """For each of some draws and each term: the effects' conditional means and variances."""
        return [
            [
                (mean, np.einsum("gjj->gj", spread))
                for mean, spread in posterior_moments(self.likelihood.at(point), point)
            ]
            for point in self.points(EFFECT_DRAWS)
        ]

    def effects(self, alpha: float, add_fixed: bool) -> tuple[Array, Array, tuple[Array, Array]]:
        """Given the parameters, an effect is taken as normal, so its posterior is a mixture of normals."""
        model, means, variances = self.problem.model, [], []
        picked = [matching_fixed(self.problem, effect) for effect in model.effects]
        for point, terms in zip(self.points(EFFECT_DRAWS), self._effect_moments):
            params = model.layout.to_user(point.x) if add_fixed else np.zeros(len(point.x))
            parts = list(zip(terms, model.effects, picked))
            means.append(
                np.hstack([(mean * e.scale + pick @ params).T.ravel() for (mean, _), e, pick in parts])
            )
            variances.append(np.hstack([(variance * e.scale**2).T.ravel() for (_, variance), e, _ in parts]))
        # Evenly spread normal scores, the same for every effect, so that the order of the clusters does not matter.
        scores = special.ndtri(stats.qmc.Halton(1, seed=0).random(8 * len(means))).reshape(-1, 8, 1)
        draws = np.array(means)[:, None] + np.sqrt(variances)[:, None] * scores
        std_err = np.sqrt(np.var(means, axis=0, ddof=1) + np.mean(variances, axis=0))
        return np.mean(means, axis=0), std_err, shortest_interval(draws.reshape(-1, len(std_err)), alpha)

    def cured_chances(self) -> Array:
        chances = [self.likelihood.at(point).cured_chances(point) for point in self.points(EFFECT_DRAWS)]
        return self.problem.in_people_order(np.mean(chances, axis=0))

    def class_chances(self) -> Array:
        return self._class_chances_over(self.points(EFFECT_DRAWS))

    def pointwise_loglikes(self) -> Array:
        """The log-likelihood by (chain, draw, unit). A row of whole-number weight w appears w times."""
        repeats = self.repeats
        if (repeats != np.round(repeats)).any():
            raise ValueError(
                "to_arviz needs whole-number weights: a pointwise log-likelihood has one entry per patient."
            )
        limits.POINTWISE.require(len(self.x), repeats.sum(), bytes_each=24)
        order, points = np.argsort(self.problem.unit_positions()), self.points(len(self.x))
        units = np.array([self.likelihood.at(point).evaluate(point, 0).units[order] for point in points])
        units = np.repeat(units / repeats, repeats.astype(int), axis=1)
        return units.reshape(*self.state.diverging.shape, -1)
