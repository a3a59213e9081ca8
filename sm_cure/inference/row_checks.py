"""The warning that rows which were fitted as separate people look like one person's start-stop rows."""

from __future__ import annotations

import numpy as np

from sm_cure.combinations import Feature
from sm_cure.estimation.problem import Problem
from sm_cure.exceptions import Note
from sm_cure.likelihood.structures import Transformed
from sm_cure.likelihood.transforms import HAZARDS


def start_stop_notes(problem: Problem) -> list[Note]:
    """Under proportional hazards without random terms, or if no covariate changes, the fit is the same anyway."""
    study, model = problem.study, problem.model
    outcome, hazards = (
        study.outcome,
        isinstance(model.structure, Transformed) and model.structure.transform == HAZARDS,
    )
    if study.people is not None or outcome.entry is None:
        return []
    late = np.flatnonzero(outcome.entry > 0)
    following = late[(outcome.entry[late] == outcome.time[late - 1]) & (late > 0)]
    if len(following) < max(5, 0.8 * len(late)):
        return []
    if not model.effects:
        columns = study.frame[list(dict.fromkeys(study.settable()))]
        now, before = (columns.iloc[rows].reset_index(drop=True) for rows in (following, following - 1))
        if (hazards and Feature.LATENCY not in problem.features) or now.equals(before):
            return []
    text = (
        f"{len(following)} rows start exactly where the row before them stops, as one person's start-stop rows do. "
        "Each was fitted as another person, who entered late. To keep a person's rows together, pass id=."
    )
    return [("DataWarning", text)]
