"""The penalised ways to fit, which the mixture and promotion-time models have."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd

from sm_cure import limits, workers
from sm_cure._types import Column, Params, Seed
from sm_cure.design.folds import Split, split_rows
from sm_cure.estimation.regularized import path as paths
from sm_cure.estimation.regularized import penalty
from sm_cure.estimation.regularized.climb import TOLERANCE
from sm_cure.estimation.regularized.solver import Settings, Solver
from sm_cure.exceptions import choose, count, issue
from sm_cure.inference.regularized import RegularizedState, conclude, outlier_notes
from sm_cure.models.base import CureModel
from sm_cure.results.base import FittedModel
from sm_cure.results.fitted import CureResults
from sm_cure.results.interface import Found
from sm_cure.results.posterior import BayesResults
from sm_cure.results.regularization_path import RegularizationPath, by_bic, by_folds, path_notes
from sm_cure.results.regularized import RegularizedResults

Alpha = float | Mapping[str, float]
PenaltyWeights: TypeAlias = Mapping[str, float] | pd.Series | FittedModel


class RegularizableModel(CureModel[CureResults, BayesResults]):
    """A model that `fit_regularized` can fit."""

    def _results(self, found: Found) -> FittedModel:
        if not isinstance(found, RegularizedState):
            return super()._results(found)
        self._require_own(found.names)
        return RegularizedResults(self, found)

    def _solver(
        self,
        l1_share: float,
        unpenalized: str | Sequence[str],
        weights: PenaltyWeights | None,
        maxiter: int,
        tol: float,
    ) -> Solver:
        problem = self._problem
        penalty.read_alpha(problem, 0)  # there must be something to penalise
        if isinstance(weights, FittedModel):
            weights = penalty.adaptive_weights(problem, weights.params.to_dict())
        if not isinstance(weights, Mapping | pd.Series | None):
            raise ValueError(
                f"penalty_weights must be a dict or Series by name, or a fit, not a {type(weights).__name__}."
            )
        if not 0 < tol <= 0.01:
            raise ValueError(f"tol bounds the optimality conditions, and must be in (0, 0.01], not {tol}.")
        settings = Settings(
            l1_share=penalty.read_l1_share(l1_share),
            weights=penalty.read_weights(
                problem, {} if weights is None else dict(weights.items()), unpenalized
            ),
            maxiter=count("maxiter", maxiter, 0),
            tolerance=tol,
        )
        return Solver(problem, settings)

    def fit_regularized(
        self,
        alpha: Alpha,
        L1_wt: float = 1.0,
        *,
        unpenalized: str | Sequence[str] = (),
        penalty_weights: PenaltyWeights | None = None,
        method: Literal["elastic_net"] = "elastic_net",
        start_params: Params | None = None,
        maxiter: int = 200,
        tol: float = TOLERANCE,
    ) -> RegularizedResults:
        """Fit with a lasso, ridge or elastic-net penalty. There may be more columns than rows.

        It minimises -llf / n + the sum of alpha * w * (L1_wt * |s b| + (1 - L1_wt) * (s b)**2 / 2) over the slopes b of
        the incidence and the latency. Here s is the SD of b's column, with divisor n, and w is its penalty weight.

        Parameters
        ----------
        alpha : float or dict
            The strength of the penalty; or one for each submodel, as in `{"incidence": 0.02, "latency": 0.04}`.
        L1_wt : float
            1 is the lasso, and 0 is ridge.
        unpenalized : str or sequence of str
            Terms or slopes that have no penalty: "rx" in both submodels, or "latency_rx" in one.
        penalty_weights : dict, Series or results, optional
            Each w, by such names; the rest are 1. An infinite one leaves a slope out. An earlier fit gives the
            adaptive lasso's weights, 1 / |s b|.
        method : {"elastic_net"}
            As in statsmodels.
        start_params : array_like, Series or dict, optional
            A value for every parameter. The objective can have several minima. By default, the search starts from
            the fit without the penalised slopes.
        maxiter : int
            The most Newton steps.
        tol : float
            The bound on the violations of the optimality conditions, for standardised columns.

        Returns
        -------
        RegularizedResults
        """
        choose("method", method, ["elastic_net"])
        solver = self._solver(L1_wt, unpenalized, penalty_weights, maxiter, tol)
        alphas = penalty.read_alpha(self._problem, alpha)
        start = (
            None if start_params is None else solver.point_at(self._internal(start_params, "start_params"))
        )
        state = conclude(solver, alphas, solver.solve(alphas, start))
        issue(state.notes)
        return RegularizedResults(self, state)

    def regularization_path(
        self,
        L1_wt: float = 1.0,
        folds: int | Column | None = 5,
        seed: Seed = 0,
        *,
        alphas: int | Sequence[Alpha] | Mapping[str, float | Sequence[float]] = 30,
        unpenalized: str | Sequence[str] = (),
        penalty_weights: PenaltyWeights | None = None,
        maxiter: int = 200,
        tol: float = TOLERANCE,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> RegularizationPath:
        """Fit at a sequence of penalties, each from the fit before, and choose one by cross-validation or BIC.

        Parameters
        ----------
        L1_wt, unpenalized, penalty_weights, maxiter, tol : optional
            As in `fit_regularized`.
        folds : int, str, array_like or None
            The number of folds, or each row's label. A person's or cluster's rows stay together. With None, BIC
            chooses.
        seed : int or Generator
            For the folds.
        alphas : int, sequence or dict
            The values of `alpha`, best from the largest down; or a dict of them by submodel, as in
            `{"incidence": 0.05, "latency": [0.2, 0.1, 0.05]}`. A whole number asks for that many, the same in both
            submodels, from where the first slope enters. That path ends early once `df` is half the number of events.
        n_jobs : int, optional
            As in joblib, for the folds.
        progress : bool, optional

        Returns
        -------
        RegularizationPath
        """
        problem, solver = self._problem, self._solver(L1_wt, unpenalized, penalty_weights, maxiter, tol)
        split = None if folds is None else split_rows(problem.study, folds, seed)
        if isinstance(alphas, int | np.integer):
            limits.PATH_VALUES.require(count("alphas", alphas), len(problem.model.layout))
            grid, most_df = paths.default_grid(solver, alphas), problem.study.outcome.n_events / 2
        else:
            grid, most_df = paths.read_grid(problem, alphas), np.inf
        results, cure_rates = [], []
        with workers.progress_bar(paths.along(solver, grid), len(grid), "Penalties", progress) as steps:
            for own, found in zip(grid, steps):
                results.append(RegularizedResults(self, conclude(solver, own, found)))
                cure_rates.append(solver.cure_rate(found.point))
                if found.df > most_df and len(results) > 1:
                    break
        path = by_bic(results, cure_rates)
        if split is not None:
            path = self._cross_validated(path, solver.settings, split, n_jobs, progress)
        issue(path_notes(path, problem.model.has_cure) + ([] if split is None else outlier_notes(solver)))
        return path

    def _cross_validated(
        self,
        path: RegularizationPath,
        settings: Settings,
        split: Split,
        n_jobs: int | None,
        progress: bool | None,
    ) -> RegularizationPath:
        study, numbers = self._problem.study, range(split.number)
        shared = self.internals, settings, [fit.alpha for fit in path.results], split
        found = workers.run(paths.held_out_loglikes, shared, numbers, n_jobs, "Folds", progress)
        for number, own in enumerate(found):
            if isinstance(own, str):
                raise ValueError(
                    f"The model cannot be fitted without fold {number}: {own} Use fewer folds, or None."
                )
        first_rows = slice(None) if study.people is None else study.people.first
        sizes = np.array([split.held(number)[first_rows].sum() for number in numbers])
        return by_folds(path, np.array(found), sizes)
