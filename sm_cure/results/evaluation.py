"""Scoring a fit. It asks the results only to `predict`, so it needs neither a covariance nor a likelihood."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from sm_cure._types import Array, Column, Data, EffectsMode, Time, Times
from sm_cure.design import frames, held_out
from sm_cure.design.held_out import Cohort, HeldOut
from sm_cure.design.joint_study import JointStudy
from sm_cure.design.study import Study
from sm_cure.design.visits import owners, refuse_duplicates, require_column
from sm_cure.exceptions import issue, proportion
from sm_cure.metrics._follow_up import FollowUp
from sm_cure.metrics._inputs import follow_up_of, one_time
from sm_cure.metrics._report import report
from sm_cure.prediction.questions import read_times
from sm_cure.results.predictive import Predictive

LONG_TABLES = ("visits", "time_varying")


def read_horizons(times: Times, given: Time | None) -> tuple[Array, float | None]:
    """The distinct times in order, and the landmark."""
    grid, landmark = (
        np.unique(read_times(times, "times")),
        None if given is None else one_time(given, "given"),
    )
    if landmark and grid[0] <= landmark:
        raise ValueError(f"times count from 0, and must be after given={landmark:g}, but one is {grid[0]:g}.")
    return grid, landmark


def checked_follow_up(cohort: Cohort, times: Array) -> FollowUp:
    """Refuse a time that cannot be scored, before any work goes into predictions."""
    rows = follow_up_of(cohort.outcome.time, cohort.outcome.event, cohort.outcome.weights)
    for time in (times[0], times[-1]):
        rows.status(time)
    return rows


def unnamed_clusters(results: Predictive) -> Array | None:
    """Each fitted row's cluster, if `cov_kwds` gave them and not the formula."""
    in_formula = results.internals.problem.study.cluster is not None
    return None if in_formula else getattr(results.internals.state, "clusters", None)


def fitted_long_tables(study: Study) -> dict[str, pd.DataFrame]:
    return {name: study.table.others[name] for name in LONG_TABLES if name in study.table.others}


def predicted(
    results: Predictive,
    rows: HeldOut,
    cohort: Cohort,
    times: Array,
    given: float | None,
    long: Mapping[str, pd.DataFrame],
    effects: EffectsMode | None = None,
) -> tuple[Array, Array | None]:
    """Each person's risks by the times, and their chance of cure, from nothing that came after the landmark."""
    study, model = results.internals.problem.study, results.internals.problem.model
    is_whole = len(cohort.history) == len(rows.frame) and rows.people is None
    new, options = rows.frame if is_whole else rows.frame.iloc[cohort.history], dict[str, Any]()
    if isinstance(study, JointStudy):
        known = {name: held_out.known_by(study, table, name, new, given or 0) for name, table in long.items()}
        options |= {name: table for name, table in known.items() if len(table) or name != "visits"}
    if given or "visits" in options:
        options["given"] = given or 0.0
    if effects is not None or (model.effects and "visits" not in options):
        options["effects"] = effects or "population"
    # Only the fitted rows themselves have the values of a term such as I(x - x.mean()).
    own = None if new is study.frame else new
    if study.table.life_table is not None:  # the events include other deaths, which the cured have too
        return 1 - results.predict(own, "all_cause_survival", times, **options).to_numpy(), None
    risks = 1 - results.predict(own, "survival", times, **options).to_numpy()
    return risks, results.predict(own, **options).to_numpy() if model.has_cure else None


def _long_tables(
    study: Study, frame: pd.DataFrame, given: Mapping[str, Data | None]
) -> dict[str, pd.DataFrame]:
    long = {name: frames.as_frame(table, name) for name, table in given.items() if table is not None}
    for name, table in long.items():
        if not isinstance(study, JointStudy):
            raise ValueError(f"{name}= is only for a CureJoint fit.")
        refuse_duplicates(frame, study.key)
        require_column(table, study.key, name)
        if not (owners(table, frame, study.key) >= 0).any():
            raise ValueError(f"No {study.key} of the {name} table is among the subjects to score.")
    return long


def evaluate(
    results: Predictive,
    test: Data | None,
    times: Times,
    *,
    given: Time | None = None,
    weights: Column | float | None = None,
    effects: EffectsMode | None = None,
    visits: Data | None = None,
    time_varying: Data | None = None,
    alpha: float = 0.05,
) -> pd.DataFrame:
    """See `FittedModel.evaluate`."""
    study, (grid, landmark) = results.internals.problem.study, read_horizons(times, given)
    proportion("alpha", alpha)
    held_out.require_scorable(study)
    groups = unnamed_clusters(results)
    if test is None:
        rows = held_out.fitted_rows(study, weights, groups)
    else:
        rows = held_out.new_rows(study, test, weights)
        if groups is not None:
            text = "The fit's cov_kwds say nothing of test's clusters, so the errors ignore them. Use cluster(...)."
            issue([("UserWarning", text)])
    long = _long_tables(study, rows.frame, {"visits": visits, "time_varying": time_varying})
    cohort = held_out.at_landmark(rows, landmark)
    if test is None:
        long = {
            name: own for name, own in fitted_long_tables(study).items() if not effects or name != "visits"
        } | long
    else:
        cohort = held_out.with_covariates(
            study, rows.frame, cohort, {name for own in long.values() for name in own}
        )
    if landmark and isinstance(study, JointStudy) and "visits" not in long and effects is None:
        text = (
            "Without visits=, the predictions ignore the marker. If that is meant, pass effects='population'."
        )
        issue([("UserWarning", text)])
    follow_up = checked_follow_up(cohort, grid)
    risks, cure = predicted(results, rows, cohort, grid, landmark, long, effects)
    return report(
        follow_up, grid, risks, cure, alpha, None if rows.clusters is None else rows.clusters[cohort.rows]
    )
