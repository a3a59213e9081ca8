"""The warning that rows which were fitted as separate people look like one person's start-stop rows."""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Iterator

import numpy as np
import pandas as pd

from sm_cure._types import Array
from sm_cure.combinations import Feature
from sm_cure.design.grouping import Factor
from sm_cure.design.people import People
from sm_cure.design.study import Study
from sm_cure.estimation.problem import Problem
from sm_cure.exceptions import Note
from sm_cure.likelihood.structures import Transformed
from sm_cure.likelihood.transforms import HAZARDS

_MOST_COLUMNS, _FEWEST = 50, 5


def _possible_ids(study: Study) -> Iterator[Factor]:
    """Any column may tell whose the rows are, even a measurement that stays the same."""
    if study.cluster is not None:
        yield study.cluster
    source = study.table.source
    for name, values in [] if source is None else itertools.islice(source.items(), _MOST_COLUMNS):
        with contextlib.suppress(TypeError):  # as for a column of lists
            codes, levels = pd.factorize(values.iloc[study.table.positions])
            if codes.min() >= 0 and np.sqrt(len(codes)) < len(levels) <= len(codes) - _FEWEST:
                yield Factor(str(name), (), pd.Index(levels), codes)


def _continuing(study: Study) -> tuple[Array, Array]:
    """The rows that seem to go on from another, and those others: with the same id, or else the row before."""
    start, stop = study.outcome.starts(), study.outcome.time
    for factor in _possible_ids(study) if np.isin(start[start > 0], stop).sum() >= _FEWEST else ():
        people = People.of(factor, start, stop)
        rows, earlier = np.flatnonzero(people.continues), people.earlier[people.continues]
        if (meeting := start[rows] == stop[earlier]).sum() > 0.9 * len(rows):
            return rows[meeting], earlier[meeting]
    late = np.flatnonzero(start[1:] > 0) + 1
    following = late[start[late] == stop[late - 1]]
    # Coarse times meet by chance too, but then as often with the row after.
    by_chance = np.sum(start[late] == np.roll(stop, -1)[late])
    if len(following) - by_chance < max(0.2 * len(late), 5 * np.sqrt(by_chance + 1)):
        following = following[:0]
    return following, following - 1


def start_stop_notes(problem: Problem) -> list[Note]:
    """Under proportional hazards without random terms, or if no covariate changes, the fit is the same anyway."""
    study, model = problem.study, problem.model
    outcome, hazards = (
        study.outcome,
        isinstance(model.structure, Transformed) and model.structure.transform == HAZARDS,
    )
    if study.people is not None or outcome.entry is None:
        return []
    if hazards and not model.effects and Feature.LATENCY not in problem.features:
        return []
    following, earlier = _continuing(study)
    columns = study.frame[list(dict.fromkeys(study.settable()))]
    now, before = (columns.iloc[rows].reset_index(drop=True) for rows in (following, earlier))
    if len(following) < _FEWEST or (not model.effects and now.equals(before)):
        return []
    text = (
        f"{len(following)} rows start exactly where another stops, as one person's start-stop rows do. "
        "Each was fitted as another person, who entered late. To keep a person's rows together, pass id=."
    )
    return [("DataWarning", text)]
