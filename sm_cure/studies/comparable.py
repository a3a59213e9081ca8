"""Whether two likelihoods are of the same observations, on the same scale."""

from __future__ import annotations

from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd

from sm_cure._types import Array
from sm_cure.design.incomplete import Column
from sm_cure.design.joint_study import JointStudy
from sm_cure.design.response import Outcome
from sm_cure.design.study import Study
from sm_cure.design.table import Table
from sm_cure.exceptions import listing
from sm_cure.results.base import FittedModel
from sm_cure.results.fitted import CureResults
from sm_cure.results.regularized import RegularizedResults


def same_numbers(first: Array, second: Array) -> bool:
    """Equal, but for rounding error."""
    return first.shape == second.shape and np.allclose(first, second, rtol=1e-10, atol=0, equal_nan=True)


def outcome_rows(outcome: Outcome) -> Array:
    """Every part of the outcome, with a row per row of the data."""
    parts = outcome.time, outcome.event, outcome.weights, outcome.entry, outcome.upper, outcome.background
    return np.column_stack([np.zeros(len(outcome)) if part is None else part for part in parts])


def _sorted_rows(rows: Array) -> Array:
    return rows[np.lexsort(rows.T)]


def _times_by_label(labels: pd.Series | Array, study: Study) -> list[list[float]]:
    """The groups that `labels` form, in a form that depends on neither their names nor the order of the rows."""
    groups = pd.Series(study.outcome.time).groupby(pd.factorize(labels)[0])
    return sorted(sorted(times) for _, times in groups)


def _same_groups(labels: list[Array | None], *studies: Study) -> bool:
    """Whether two studies' labels, where None is one group, split their rows alike."""
    if all(own is None for own in labels):
        return True
    first, second = (
        _times_by_label(np.zeros(len(study.frame)) if own is None else own, study)
        for own, study in zip(labels, studies)
    )
    return first == second


def same_units(first: Study, second: Study) -> bool:
    """Whether two studies of the same rows split them into the same independent units."""
    if not (first.factors or second.factors or first.people or second.people):
        return True
    # A row of weight 2 is two units, but one cluster.
    if bool(first.factors) != bool(second.factors) and (first.outcome.weights != 1).any():
        return False
    return _times_by_label(first.units()[0], first) == _times_by_label(second.units()[0], second)


def _modelled(study: Study) -> dict[str, Column]:
    return {column.name: column for column in study.incomplete.columns} if study.incomplete else {}


def _same_covariate(column: Column, first: Study, second: Study) -> bool:
    name = column.name
    if not column.continuous:
        return _times_by_label(first.frame[name], first) == _times_by_label(second.frame[name], second)
    rows = [
        _sorted_rows(np.column_stack([study.outcome.time, study.frame[name].astype(float)]))
        for study in (first, second)
    ]
    return same_numbers(*rows)


def _marker(study: Study) -> Array:
    return np.sort(study.marker_values(study.visits)) if isinstance(study, JointStudy) else np.zeros(0)


def _other_rows_of_one_table(first: Table, second: Table) -> bool:
    """Tied outcomes can hide that two fits dropped different patients."""
    if first.source is None or second.source is None:
        return False
    same_rows = np.array_equal(np.sort(first.positions), np.sort(second.positions))
    return not same_rows and first.source.equals(second.source)


def _difference(first: FittedModel, second: FittedModel) -> str | None:
    """The first thing that makes the two likelihoods of different things."""
    studies = first.internals.problem.study, second.internals.problem.study
    models = first.internals.problem.model, second.internals.problem.model
    same_outcomes = same_numbers(*(_sorted_rows(outcome_rows(study.outcome)) for study in studies))
    if not same_outcomes or _other_rows_of_one_table(studies[0].table, studies[1].table):
        return "rows, outcome or weights"
    if models[0].baseline.has_density != models[1].baseline.has_density:
        return (
            "kind of baseline (Cox against piecewise or parametric): one gives an event time a probability, "
            "and the other a density"
        )
    if not models[0].baseline.has_density:
        if models[0].baseline.ties != models[1].baseline.ties:
            return "rule for ties"
        if not _same_groups([study.outcome.stratum for study in studies], *studies):
            return "strata, which give a Cox baseline other jumps"
    ours, theirs = map(_modelled, studies)
    if ours.keys() != theirs.keys():
        return f"modelled covariates: only one has a model for {listing(sorted(ours.keys() ^ theirs.keys()))}"
    for name, column in ours.items():
        if column.continuous != theirs[name].continuous:
            return f"kind of model for {name}: one gives its values probabilities, and the other a density"
        if not _same_covariate(column, *studies):
            return f"values of the modelled covariate {name}, or its scale"
    if {family.key for family in models[0].missingness} != {family.key for family in models[1].missingness}:
        return "missingness indicators"
    if not same_numbers(*map(_marker, studies)):
        return "marker values, or the marker's scale"
    return None


def require_comparable(fits: Mapping[Hashable, object]) -> None:
    """Refuse anything but fits whose likelihoods are all of the same things."""
    checked = []
    for name, fit in fits.items():
        if not isinstance(fit, FittedModel):
            raise ValueError(f"{name!r} is a {type(fit).__name__}, not the result of fit or fit_bayes.")
        if isinstance(fit, RegularizedResults):
            raise ValueError(
                f"{name!r} is a penalised fit, which does not maximise the likelihood. Compare such fits by "
                "cross_validate, or by their own bic."
            )
        if getattr(fit, "method", "") == "reml":
            raise ValueError(
                f"{name!r} is a REML fit, which has no likelihood to compare. Refit with method='ml'."
            )
        if isinstance(fit, CureResults) and fit.internals.state.priors is not None:
            raise ValueError(
                f"{name!r} is a posterior mode, which does not maximise the likelihood. Use wald_test, or compare "
                "the results of fit_bayes."
            )
        if getattr(fit.internals.state, "prior_only", False):
            raise ValueError(
                f"{name!r} was sampled with prior_only=True, so it has no likelihood to compare."
            )
        checked.append((name, fit))
    first_name, first = checked[0]
    for name, other in checked[1:]:
        if what := _difference(first, other):
            raise ValueError(
                f"The likelihoods of {first_name!r} and {name!r} cannot be compared: they differ in their {what}."
            )
