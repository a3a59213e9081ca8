"""Cross-validation: each fold is predicted by a model that has learnt nothing from it."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from operator import methodcaller
from typing import Any

import numpy as np
import pandas as pd

from sm_cure import workers
from sm_cure._types import Array, Column, Seed, Time, Times
from sm_cure.design import fold_tables, held_out
from sm_cure.design.folds import Split, group_codes, split_rows
from sm_cure.design.held_out import Cohort
from sm_cure.design.study import Study
from sm_cure.exceptions import Note, UnknownArgumentError, as_dict, issue, listing
from sm_cure.metrics._report import report
from sm_cure.models.base import CureModel
from sm_cure.results.evaluation import (
    checked_follow_up,
    fitted_long_tables,
    predicted,
    read_horizons,
    unnamed_clusters,
)
from sm_cure.results.predictive import Predictive

Fitter = Callable[[Any], Predictive]
_LEVEL = 0.05


@dataclass(frozen=True, repr=False)
class CrossValidation:
    """What `cross_validate` found.

    Attributes
    ----------
    scores : DataFrame
        As from `evaluate`, for the held-out predictions of all folds together.
    risks : DataFrame
        Those predictions, with a row per person and a column per time. NaN where there is none.
    folds : Series
        Each fitted row's fold, from 0. It is NaN for a weighted row whose people are in several folds, and whose
        `risks` are then their mean. The same rows, clusters and `seed` give another model the same split.
    failures : dict
        The reason for each fold that failed.
    notes : dict
        The warnings of each fold that gave any, each as (class name, text).
    """

    scores: pd.DataFrame
    risks: pd.DataFrame
    folds: pd.Series
    failures: dict[int, str]
    notes: dict[int, list[Note]]

    def __repr__(self) -> str:
        scored = self.risks.notna().all(axis=1)
        head = f"{len(self.failures)} folds failed; {scored.sum()} of {len(scored)} scored"
        return "\n".join(
            [head, repr(self.scores), *(f"Fold {at}: {why}" for at, why in self.failures.items())]
        )


@dataclass(frozen=True)
class _Plan:
    """What every fold needs."""

    model: CureModel
    fit: Fitter
    split: Split
    cohort: Cohort
    times: Array
    given: float | None


@dataclass
class _Fold:
    """`rows` are those of the people it predicted for; `unseen` names the factors that kept it from the others."""

    rows: Array = field(default_factory=lambda: np.zeros(0, int))
    risks: Array | None = None
    cure: Array | None = None
    unseen: list[str] = field(default_factory=list)
    failure: str | None = None
    notes: list[Note] = field(default_factory=list)


def _fit_and_predict(plan: _Plan, number: int) -> _Fold:
    internals, study = plan.model.internals, plan.model.internals.problem.study
    held = plan.split.held(number)
    cohort = plan.cohort.where(held[plan.cohort.rows] > 0)
    if not len(cohort.rows):
        return _Fold()
    model = internals.on(fold_tables.training_table(study, plan.split.weights - held))
    results = plan.fit(model)
    if not isinstance(results, Predictive):
        raise TypeError(f"fit must return the results of a fit, not a {type(results).__name__}.")
    if (
        results.internals.problem.study.outcome.weights.sum()
        > model.internals.problem.study.outcome.weights.sum() + 1e-6
    ):
        raise TypeError(
            "fit must fit the fold's model, which it is passed. This fit has seen the held-out rows."
        )
    if unnamed_clusters(results) is not None:
        raise TypeError(
            "fit= clusters the rows, and the folds have split them. Write cluster(...) in the formula."
        )
    # Where a coefficient runs off, the predictions still have a limit, and leaving the fold out would flatter.
    runs_off = any(name == "SeparationWarning" for name, _ in results.internals.notes)
    if not getattr(results, "converged", True) and not runs_off and not hasattr(results, "draws"):
        return _Fold(failure="The fit did not converge.")
    unseen = fold_tables.unseen_levels(results.internals.problem.study, study.frame.iloc[cohort.history])
    cohort = cohort.without_rows(np.any([np.zeros(len(cohort.history), bool), *unseen.values()], axis=0))
    if not len(cohort.rows):
        return _Fold(
            failure=f"Every held-out row has a level of {listing(unseen)} that the other folds lack."
        )
    rows, long = held_out.fitted_rows(study), fitted_long_tables(study)
    return _Fold(cohort.rows, *predicted(results, rows, cohort, plan.times, plan.given, long), list(unseen))


def _run_fold(plan: _Plan, number: int) -> _Fold:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            fold = _fit_and_predict(plan, number)
        except UnknownArgumentError:
            raise
        except (ValueError, ArithmeticError, RuntimeError) as error:
            fold = _Fold(failure=str(error) or type(error).__name__)
    fold.notes = list(dict.fromkeys((each.category.__name__, str(each.message)) for each in caught))
    return fold


def _summary_notes(folds: list[_Fold], failures: dict[int, str], unscored: int) -> list[Note]:
    notes = []
    if failures:
        text = (
            f"{len(failures)} of {len(folds)} folds failed, and the scores leave out their rows. See failures. "
            f"Fold {min(failures)}: {failures[min(failures)]}"
        )
        notes.append(("ConvergenceWarning", text))
    if unscored:
        factors = listing(dict.fromkeys(name for fold in folds for name in fold.unseen))
        text = (
            f"Held-out rows with a level of {factors} that the other folds lack are not scored: {unscored} in all. "
            "Merge rare levels, or use more folds."
        )
        notes.append(("DroppedRowsWarning", text))
    # Less follow-up is left in a fold than in the whole, so one fold's warning of that says little.
    for category, fewest in {
        "SeparationWarning": 1,
        "ConvergenceWarning": 1,
        "FollowUpWarning": len(folds) / 2,
    }.items():
        own = [at for at, fold in enumerate(folds) if at not in failures and category in dict(fold.notes)]
        if len(own) >= fewest:
            text = (
                f"Fold {listing(own)} gave this warning, and is scored. {dict(folds[own[0]].notes)[category]}"
            )
            notes.append((category, text))
    return notes


def _pooled(plan: _Plan, folds: dict[int, _Fold], clusters: Array | None) -> tuple[pd.DataFrame, Array]:
    """The scores of all the held-out predictions, and the mean of those for each of the cohort."""
    cohort, size = plan.cohort, len(plan.cohort.rows)
    rows = np.concatenate([fold.rows for fold in folds.values()])
    weights = np.concatenate([plan.split.held(at)[fold.rows] for at, fold in folds.items()])
    numbers = np.repeat([*folds], [len(fold.rows) for fold in folds.values()])
    risks = np.vstack([fold.risks for fold in folds.values() if fold.risks is not None])
    cures = [fold.cure for fold in folds.values() if fold.cure is not None]
    place = pd.Index(cohort.rows).get_indexer(rows)
    pooled = replace(cohort, outcome=replace(cohort.outcome.take(place), weights=weights), rows=rows)
    scores = report(
        checked_follow_up(pooled, plan.times),
        plan.times,
        risks,
        np.concatenate(cures) if len(cures) == len(folds) else None,
        _LEVEL,
        None if clusters is None else clusters[rows],
        numbers,
    )
    totals = np.column_stack([np.bincount(place, weights * own, size) for own in risks.T])
    with np.errstate(invalid="ignore"):
        return scores, totals / np.bincount(place, weights, size)[:, None]


def _without_groups(study: Study, options: dict[str, object]) -> tuple[Array | None, dict[str, object]]:
    """The clusters of `cov_kwds` shape the folds and the scores' errors. A fold's predictions need no covariance."""
    keywords = as_dict("cov_kwds", options.get("cov_kwds"))
    if (
        study.cluster is not None
        or "groups" not in keywords
        or str(options.get("cov_type")).lower() != "cluster"
    ):
        return None, options
    rest = {name: value for name, value in options.items() if name not in ("cov_type", "cov_kwds")}
    return group_codes(study, keywords["groups"]), rest


def cross_validate(
    model: CureModel,
    times: Times,
    folds: int | Column = 5,
    seed: Seed = 0,
    *,
    given: Time | None = None,
    fit: Fitter | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
    **fit_options: object,
) -> CrossValidation:
    """Score a model on rows that it has not seen, by fitting it without each fold in turn.

    Knots, cuts, centring, factor levels and summaries such as `x.mean()` are learnt within each fit. Rows that share
    an `id`, a cluster or a random effect are held out together, and predicted as a new cluster.

    Parameters
    ----------
    model : CureMixture, CurePromotionTime, CureLatentClass or CureJoint
    times : array_like
        As in `evaluate`.
    folds : int, str or array_like
        Their number, with the events spread evenly; or each row's label, or the column that holds it.
    seed : int or Generator, optional
        For the split. The numbers do not depend on `n_jobs`.
    given : float, optional
        A landmark, as in `evaluate`.
    fit : callable, optional
        Takes a fold's model and returns its results, as `lambda m: m.fit_bayes(seed=0)` does.
    n_jobs : int, optional
        As in joblib.
    progress : bool, optional
        Show a bar. By default, only on a terminal or in a notebook.
    **fit_options
        Without `fit`, the arguments of `model.fit`.

    Returns
    -------
    CrossValidation
    """
    if not isinstance(model, CureModel):
        raise ValueError(
            f"cross_validate needs a model, such as results.model, not a {type(model).__name__}."
        )
    if fit is not None and not callable(fit):
        raise ValueError(f"fit must be a function from a model to its results, not {fit!r}.")
    if fit is not None and fit_options:
        raise ValueError(
            f"fit= says how to fit, so {listing(fit_options)} would be ignored. Pass that inside it."
        )
    study, (grid, landmark) = model.internals.problem.study, read_horizons(times, given)
    held_out.require_scorable(study)
    fold_tables.require_terms_by_row(study)
    groups, fit_options = _without_groups(study, fit_options)
    rows, split = held_out.fitted_rows(study, groups=groups), split_rows(study, folds, seed, groups)
    cohort = held_out.at_landmark(rows, landmark)
    checked_follow_up(cohort, grid)
    plan = _Plan(model, fit or methodcaller("fit", **fit_options), split, cohort, grid, landmark)
    found = workers.run(_run_fold, plan, range(split.number), n_jobs, "Folds", progress)

    failures = {at: fold.failure for at, fold in enumerate(found) if fold.failure is not None}
    scored = {at: fold for at, fold in enumerate(found) if len(fold.rows)}
    if not scored:
        raise ValueError(f"Every fold failed. Fold {min(failures)}: {failures[min(failures)]}")
    unscored = sum(
        np.count_nonzero(split.held(at)[cohort.rows]) - len(fold.rows) for at, fold in scored.items()
    )
    issue(_summary_notes(found, failures, int(unscored)))
    scores, risks = _pooled(plan, scored, rows.clusters)
    people = cohort.rows if study.people is None else study.people.codes[cohort.rows]
    labels = pd.Series(split.labels, study.frame.index.copy(), name="fold")
    return CrossValidation(
        scores,
        pd.DataFrame(risks, study.person_index[people], pd.Index(grid, name="time")),
        labels.where(labels >= 0),
        failures,
        {at: fold.notes for at, fold in enumerate(found) if fold.notes},
    )
