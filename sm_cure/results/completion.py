"""Rows with gaps, as weighted complete rows for a prediction to average over."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from scipy import special

from sm_cure._types import Array
from sm_cure.design.incomplete import Gaps
from sm_cure.design.study import Study
from sm_cure.exceptions import issue
from sm_cure.integration.candidates import Candidates, TooManyNodesError
from sm_cure.integration.leaves import covariate_term
from sm_cure.integration.likelihood import GAPS, Likelihood
from sm_cure.integration.objective import Point
from sm_cure.integration.parts import OverRecords
from sm_cure.likelihood.rows import RowModel
from sm_cure.likelihood.tape import Tape

_SETTLED, _ACCEPTABLE = 1e-5, 2e-3


@dataclass(frozen=True)
class Completion:
    """Each row of `frame` completes row `row` of the original table; their `weights` sum to 1 for each.

    `times` are the completed rows' own follow-up times, if the weights depend on their outcomes.
    """

    frame: pd.DataFrame
    row: Array
    weights: Callable[[Point], Array]
    times: Array | None = None


def has_gaps(study: Study, frame: pd.DataFrame) -> bool:
    modelled = [column.name for column in study.incomplete.columns] if study.incomplete else []
    return bool(modelled) and bool(frame[frame.columns.intersection(modelled)].isna().any(axis=None))


def _completion(
    candidates: Candidates, weights: Callable[[Point], Array], order: Array, times: Array | None = None
) -> Completion:
    kept = np.flatnonzero(candidates.possible)
    row = candidates.row[kept]
    frame = candidates.gaps.filled(row, candidates.working[kept])
    return Completion(frame, order[row], lambda at: weights(at)[kept], None if times is None else times[row])


def given_all_data(likelihood: Likelihood) -> Completion:
    """The fitted rows, whose outcomes and missingness also tell of their gaps."""
    assert likelihood.candidates is not None
    sample = likelihood.sample
    return _completion(
        likelihood.candidates,
        lambda at: likelihood.posteriors(at)[GAPS][0],
        sample.order,
        sample.outcome.time,
    )


def _weights(model: RowModel, candidates: Candidates, with_missingness: bool, point: Point) -> Array:
    with np.errstate(all="ignore"):
        term = covariate_term(model, Tape(point.x), candidates.arrays, with_missingness)
        return OverRecords(term, candidates.log_weight, candidates.row).posterior.ravel()


def _refined(model: RowModel, gaps: Gaps, centre: Point, with_missingness: bool) -> tuple[Candidates, float]:
    """Candidates that average a bounded function of each predictor well, and the error of that average."""

    def adapted(level: int, previous: Candidates | None) -> tuple[Candidates, Array]:
        candidates = Candidates(gaps, level, previous=previous)
        for _ in range(25):
            if candidates.recentre(_weights(model, candidates, with_missingness, centre)) < 1e-3:
                break
        weights = _weights(model, candidates, with_missingness, centre)
        predictors = model.predictors(Tape(centre.x), candidates.arrays, {})
        means = [np.bincount(candidates.row, weights * special.expit(np.ravel(p.value))) for p in predictors]
        return candidates, np.array(means)

    (candidates, means), error = adapted(0, None), 0.0
    for level in range(1, candidates.most_levels):
        try:
            candidates, finer = adapted(level, candidates)
        except TooManyNodesError:
            if level == 1:
                raise
            break
        error, means = float(np.max(abs(finer - means))), finer
        if error < (_ACCEPTABLE if candidates.quasi_random else _SETTLED):
            break
    return candidates, error


def given_covariates(
    study: Study, model: RowModel, frame: pd.DataFrame, centre: Point, with_missingness: bool = False
) -> Completion:
    """Rows whose gaps follow the covariate models, and, if asked, the missingness models."""
    assert study.incomplete is not None
    gaps = study.incomplete.gaps(frame, list(study.predictors.values()), with_missingness)
    candidates, error = _refined(model, gaps, centre, with_missingness)
    text = (
        f"The average over missing covariates has not settled: a probability still moves by {error:.2g} at the "
        "finest rule. A term may jump, as I(x > 0) does, or a row lie far outside the data. Fill those gaps."
    )
    issue([("ConvergenceWarning", text)] * (error > _ACCEPTABLE))
    return _completion(
        candidates, partial(_weights, model, candidates, with_missingness), np.arange(len(frame))
    )
