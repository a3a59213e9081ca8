"""The results of `fit_bayes`."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats

from sm_cure import workers
from sm_cure._types import Array
from sm_cure.estimation.bayes import nuts
from sm_cure.estimation.empirical_bayes import posterior_moments
from sm_cure.exceptions import count, proportion
from sm_cure.integration.likelihood import Likelihood
from sm_cure.integration.objective import Point
from sm_cure.prediction import over_draws
from sm_cure.prediction.effect_table import matching_fixed
from sm_cure.prediction.effects import FittedLikelihood
from sm_cure.prediction.intervals import Estimates
from sm_cure.prediction.over_draws import MAX_STORED
from sm_cure.prediction.requests import Requests
from sm_cure.prediction.tasks import Task
from sm_cure.results import imputation, intervals, natural, summary
from sm_cure.results.common import FittedModel
from sm_cure.results.sampling import Chains

PREDICTION_DRAWS, EFFECT_DRAWS = 2000, 500
_SAMPLERS = {"nuts": "NUTS", "metropolis": "Independence Metropolis"}


def shortest_interval(draws: Array, alpha: float) -> tuple[Array, Array]:
    """The highest-posterior-density interval of each column."""
    ordered = np.sort(draws, axis=0)
    inside = min(int(np.ceil((1 - proportion("alpha", alpha)) * len(ordered))), len(ordered)) - 1
    first = np.argmin(ordered[inside:] - ordered[: len(ordered) - inside], axis=0)
    return ordered[first, np.arange(draws.shape[1])], ordered[first + inside, np.arange(draws.shape[1])]


def evenly(values: Array, most: int) -> Array:
    return values if len(values) <= most else values[np.arange(most) * len(values) // most]


class BayesResults(FittedModel):
    """A sample from the posterior of a cure model.

    Predictions are posterior means over up to 2,000 evenly spaced draws (medians, for quantities that are
    times and can be infinite), with equal-tailed credible intervals. Parameters get HPD intervals.

    Attributes
    ----------
    params, bse : Series
        Posterior means and standard deviations.
    draws : DataFrame
        Indexed by chain and draw.
    rhat, ess : Series
        Rank-normalised split R-hat, and bulk effective sample size.
    dic, p_dic, lpml : float
        The deviance information criterion, its effective number of parameters, and the log pseudo-marginal
        likelihood, all from the observed-data likelihood.
    cpo : Series
        The conditional predictive ordinate of each row, or of each cluster if there are random effects.
    priors : Series
        Each parameter's prior, in words.
    sampler : str
        "nuts" or "metropolis".
    divergences : int
    converged : bool
        True if R-hat, effective sample sizes and divergences gave no warning.
    """

    _state: Chains

    def __init__(self, model: Any, state: Chains) -> None:
        self.model, self._problem, self._state = model, model._problem, state
        chains, length, size = state.draws.shape
        index = pd.MultiIndex.from_product([range(chains), range(length)], names=["chain", "draw"])
        self.draws = pd.DataFrame(state.draws.reshape(-1, size).copy(), index, state.names)
        self.params, self.bse = self.draws.mean(), self.draws.std()
        self.rhat, self.ess, self.priors = (
            pd.Series(values, state.names) for values in (state.rhat, state.ess, state.priors)
        )
        self._x = self._problem.model.layout.to_internal(state.draws.reshape(-1, size))
        self._point, self.nobs = Point(np.median(self._x, axis=0)), len(self._problem.study.outcome)
        self._repeats = (
            np.ones(len(state.log_cpo))
            if self._problem.model.effects
            else self._problem.study.outcome.weights
        )
        self.dic, self.p_dic, self.lpml = state.dic, state.p_dic, float(self._repeats @ state.log_cpo)
        self.cpo = pd.Series(np.exp(state.log_cpo), self._problem.study.units()[1], name="cpo")
        self.sampler, self.divergences = state.sampler, int(state.diverging.sum())
        self.converged = not any(category == "ConvergenceWarning" for category, _ in state.notes)

    def cov_params(self) -> pd.DataFrame:
        """The posterior covariance."""
        return self.draws.cov()

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """HPD intervals of level 1 - alpha, with the lower limit in column 0 and the upper in column 1."""
        return pd.DataFrame(
            np.column_stack(shortest_interval(self.draws.to_numpy(), alpha)), self.params.index
        )

    def _points(self, most: int = PREDICTION_DRAWS) -> list[Point]:
        return [Point(x) for x in evenly(self._x, most)]

    def _prediction_points(self, task: Task) -> list[Point]:
        return self._points(EFFECT_DRAWS if task.nodes > 1 else PREDICTION_DRAWS)

    @cached_property
    def _likelihood(self) -> FittedLikelihood:
        def settled() -> Likelihood:
            likelihood = self._problem.likelihood(self._state.levels)
            likelihood.adapt(self._point, 0.01)
            return likelihood

        return FittedLikelihood(settled, self._point, readapt=bool(self._problem.model.effects))

    @cached_property
    def _requests(self) -> Requests:
        return Requests(self._problem, self._likelihood)

    def _values(self, task: Task) -> Array:
        chunks = task.chunks(self._problem.model, gradient=False)
        return over_draws.values(task, chunks, self._point, self._prediction_points(task))

    def _estimates(self, task: Task) -> Estimates:
        chunks = task.chunks(self._problem.model, gradient=False)
        return over_draws.estimates(task, chunks, self._point, self._prediction_points(task))

    def _differences(self, tasks: list[Task]) -> Estimates:
        return over_draws.differences(tasks, self._point, self._prediction_points(tasks[0]))

    def _natural(self, function: Callable[[Array], natural.Named], alpha: float = 0.05) -> pd.DataFrame:
        points = self._points(EFFECT_DRAWS if self._problem.model.covariates else 2 * PREDICTION_DRAWS)
        values = np.array([[value for value, _ in function(point.x).values()] for point in points])
        return intervals.table(
            values.mean(0),
            values.std(0, ddof=1),
            shortest_interval(values, alpha),
            list(function(self._point.x)),
        )

    @cached_property
    def _effect_moments(self) -> list[list[tuple[Array, Array]]]:
        """For each of some draws and each term: the effects' conditional means and variances."""
        return [
            [
                (mean, np.einsum("gjj->gj", spread))
                for mean, spread in posterior_moments(self._likelihood.at(point), point)
            ]
            for point in self._points(EFFECT_DRAWS)
        ]

    def _effect_table(self, alpha: float, add_fixed: bool) -> tuple[Array, Array, tuple[Array, Array]]:
        """Given the parameters, an effect is taken as normal, so its posterior is a mixture of normals."""
        model, means, variances = self._problem.model, [], []
        picked = [matching_fixed(self._problem, effect) * add_fixed for effect in model.effects]
        for point, terms in zip(self._points(EFFECT_DRAWS), self._effect_moments):
            params, parts = model.layout.to_user(point.x), list(zip(terms, model.effects, picked))
            means.append(
                np.hstack([(mean * e.scale + pick @ params).T.ravel() for (mean, _), e, pick in parts])
            )
            variances.append(np.hstack([(variance * e.scale**2).T.ravel() for (_, variance), e, _ in parts]))
        # Evenly spread normal scores, the same for every effect, so that the order of the clusters does not matter.
        scores = special.ndtri(stats.qmc.Halton(1, seed=0).random(8 * len(means))).reshape(-1, 8, 1)
        draws = np.array(means)[:, None] + np.sqrt(variances)[:, None] * scores
        std_err = np.sqrt(np.var(means, axis=0, ddof=1) + np.mean(variances, axis=0))
        return np.mean(means, axis=0), std_err, shortest_interval(draws.reshape(-1, len(std_err)), alpha)

    def _cured(self) -> Array:
        chances = [self._likelihood.at(point).cured_chances(point) for point in self._points(EFFECT_DRAWS)]
        return self._problem.in_table_order(np.mean(chances, axis=0))

    def impute(self, m: int = 5, seed: Any = None) -> list[pd.DataFrame]:
        """Proper multiple imputations: each table fills the gaps under one posterior draw.

        Parameters
        ----------
        m : int
            The number of completed tables.
        seed : int or Generator, optional

        Returns
        -------
        list of DataFrame
            The fitted rows, on their own index.
        """
        imputation.require_covariates(self._problem, "impute")
        rng, number = np.random.default_rng(workers.seeds(seed, 1)[0]), count("m", m)
        points = [Point(x) for x in rng.choice(self._x, number, replace=number > len(self._x))]
        return imputation.completed_frames(
            self._problem, self._problem.likelihood(self._state.levels), self._point, points, rng
        )

    def to_arviz(self) -> Any:
        """The draws as ArviZ `InferenceData`, with each unit's log-likelihood, so that `arviz.loo` works.

        A row of whole-number weight w appears w times.
        """
        state, repeats = self._state, self._repeats
        if (repeats != np.round(repeats)).any():
            raise ValueError(
                "to_arviz needs whole-number weights: a pointwise log-likelihood has one entry per patient."
            )
        if len(self._x) * repeats.sum() > MAX_STORED:
            raise ValueError(
                f"The pointwise log-likelihood would have over {MAX_STORED:,} values, which is the limit."
            )
        order, points = np.argsort(self._problem.unit_positions()), self._points(len(self._x))
        units = np.array([self._likelihood.at(point).evaluate(point, 0).units[order] for point in points])
        units = np.repeat(units / repeats, repeats.astype(int), axis=1)
        return nuts.extra("arviz").from_dict(
            posterior=dict(zip(state.names, np.moveaxis(state.draws, 2, 0))),
            log_likelihood={"outcome": units.reshape(*state.diverging.shape, -1)},
            sample_stats={"diverging": state.diverging},
        )

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Each parameter's posterior mean, median, SD, HPD interval, chance of each sign, R-hat and ESS."""
        lower, upper = shortest_interval(self.draws.to_numpy(), alpha)
        columns = {
            "mean": self.params,
            "median": self.draws.median(),
            "sd": self.bse,
            "HPD lower": lower,
            "HPD upper": upper,
        }
        signs = {"P(<0)": (self.draws < 0).mean(), "P(>0)": (self.draws > 0).mean()}
        return pd.DataFrame(columns | signs | {"R-hat": self.rhat, "ESS": self.ess})

    def summary(self, alpha: float = 0.05, title: str | None = None) -> summary.CureSummary:
        """The posterior as a header and one table per submodel, then the priors and any warnings.

        Parameters
        ----------
        alpha : float
            The intervals have level 1 - alpha.
        title : str, optional

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        state, problem = self._state, self._problem
        facts = self.model._facts() | {
            "Method": _SAMPLERS[state.sampler] + ", prior only" * state.prior_only,
            "Converged": self.converged,
        }
        facts |= {
            "Chains x draws": " x ".join(map(str, state.diverging.shape)),
            "Divergences": self.divergences,
        }
        facts |= summary.data_facts(problem) | {
            "DIC": f"{self.dic:.2f}",
            "LPML": f"{self.lpml:.2f}",
            "HPD level": f"{1 - alpha:g}",
        }
        blocks = [summary.opening(title or f"{type(self.model).__name__} Posterior", facts)]
        blocks += summary.coefficient_blocks(problem, self.summary_frame(alpha))
        if problem.model.effects:
            table = self._natural(lambda x: natural.variance_components(problem.model, x), alpha)
            blocks.append(summary.block("Variance components", table))
        blocks += [*self._extra_blocks(), summary.block("Priors", self.priors.to_frame("prior"))]
        remark = (
            "Standardised: for columns centred and scaled to unit SD (or range, if two-valued), with "
            "time in median event times."
        )
        remarks = self.model._remarks() + [remark] * any("standardised" in text for text in state.priors)
        return summary.CureSummary(blocks, remarks, self.notes)
