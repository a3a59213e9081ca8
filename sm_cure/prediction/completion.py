"""Rows with gaps, as weighted complete rows for a prediction to average over."""

from __future__ import annotations

from collections.abc import Callable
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
from sm_cure.integration.objective import Point
from sm_cure.integration.parts import OverRecords
from sm_cure.integration.posterior import posterior_gaps
from sm_cure.integration.row_values import candidates_of
from sm_cure.integration.weights import Weights
from sm_cure.likelihood.rows import RowModel
from sm_cure.likelihood.tape import Tape
from sm_cure.prediction.effects import FittedLikelihood
from sm_cure.prediction.linearised import finite

_SETTLED, _ACCEPTABLE = 1e-5, 2e-3


class Completion:
    """The possible candidates for some rows' gaps, whose weights add up to 1 for each row.

    Attributes
    ----------
    frame : DataFrame
        The completed rows.
    row : ndarray
        The row that each completes, in rising order.
    uses_outcome : bool
        Whether the weights are conditioned on the rows' outcomes.
    """

    def __init__(
        self, candidates: Candidates, weights: Callable[[Point, bool], Weights], uses_outcome: bool
    ) -> None:
        self._kept, self._weights, self.uses_outcome = (
            np.flatnonzero(candidates.possible),
            weights,
            uses_outcome,
        )
        self.row = candidates.row[self._kept]
        self.frame = candidates.gaps.filled(self.row, candidates.working[self._kept])
        self._latest: tuple[Point, Weights] | None = None

    def weights(self, point: Point, gradient: bool) -> Weights:
        if (
            self._latest is None
            or self._latest[0] is not point
            or (gradient and self._latest[1].scores is None)
        ):
            self._latest = point, self._weights(point, gradient).take(self._kept)
        return self._latest[1] if gradient else Weights(self._latest[1].log)


def has_gaps(study: Study, frame: pd.DataFrame) -> bool:
    modelled = [column.name for column in study.incomplete.columns] if study.incomplete else []
    return bool(modelled) and bool(frame[frame.columns.intersection(modelled)].isna().any(axis=None))


def given_all_data(likelihood: FittedLikelihood) -> Completion:
    """The fitted rows, in the sample's order. Their outcomes and missingness also tell of their gaps."""
    candidates = candidates_of(likelihood.settled)
    assert candidates is not None
    return Completion(
        candidates, lambda point, gradient: posterior_gaps(likelihood.at(point), point, gradient), True
    )


def _weights(
    model: RowModel, candidates: Candidates, with_missingness: bool, point: Point, gradient: bool
) -> Weights:
    with np.errstate(all="ignore"):
        term = covariate_term(model, Tape(point.x, order=int(gradient)), candidates.arrays, with_missingness)
        integral = OverRecords(term, candidates.log_weight, candidates.row)
        scores = finite(integral.posterior_scores().dense[:, 0, 0]) if gradient else None
        return Weights(np.log(integral.posterior[:, 0]), scores)


def _refined(model: RowModel, gaps: Gaps, centre: Point, with_missingness: bool) -> tuple[Candidates, float]:
    """Candidates that average a bounded function of each predictor well, and the error of that average."""

    def chances(candidates: Candidates) -> Array:
        return np.exp(_weights(model, candidates, with_missingness, centre, False).log[:, 0])

    def adapted(level: int, previous: Candidates | None) -> tuple[Candidates, Array]:
        candidates = Candidates(gaps, level, previous=previous, sparse=True)
        for _ in range(25):
            if candidates.recentre(chances(candidates)) < 1e-3:
                break
        weights, predictors = chances(candidates), model.predictors(Tape(centre.x), candidates.arrays, {})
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
    if error > _ACCEPTABLE:
        text = (
            f"The average over missing covariates has not settled: a probability still moves by {error:.2g} at the "
            "finest rule. A term may jump, as I(x > 0) does, or a row lie far outside the data. Fill those gaps."
        )
        issue([("ConvergenceWarning", text)])
    return Completion(candidates, partial(_weights, model, candidates, with_missingness), False)
