"""The warning that rows which were fitted as separate people look like one person's start-stop rows."""

from __future__ import annotations

import numpy as np

from sm_cure._types import Array
from sm_cure.combinations import Feature
from sm_cure.design.people import People, follow_one_another
from sm_cure.design.study import Study
from sm_cure.estimation.problem import Problem
from sm_cure.exceptions import Note
from sm_cure.likelihood.structures import Transformed
from sm_cure.likelihood.transforms import HAZARDS


def _continuing(study: Study) -> tuple[Array, Array]:
    """The rows that seem to go on from another, and those others: in the same cluster, or else the row before."""
    start, stop = study.outcome.starts(), study.outcome.time
    if study.cluster is not None and follow_one_another(study.cluster, study.outcome):
        people = People.of(study.cluster, start, stop)
        return np.flatnonzero(people.continues), people.earlier[people.continues]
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
    following, earlier = _continuing(study)
    if len(following) < 5:
        return []
    if not model.effects:
        columns = study.frame[list(dict.fromkeys(study.settable()))]
        now, before = (columns.iloc[rows].reset_index(drop=True) for rows in (following, earlier))
        if (hazards and Feature.LATENCY not in problem.features) or now.equals(before):
            return []
    text = (
        f"{len(following)} rows start exactly where another stops, as one person's start-stop rows do. "
        "Each was fitted as another person, who entered late. To keep a person's rows together, pass id=."
    )
    return [("DataWarning", text)]
