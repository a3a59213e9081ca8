"""Rows to score a fit on: who is under observation at a landmark, what was known of them then, and what followed."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from sm_cure._types import Array, Column, Data
from sm_cure.design import frames, grouping
from sm_cure.design.folds import linked
from sm_cure.design.joint_study import JointStudy
from sm_cure.design.language.names import columns_in, quoted
from sm_cure.design.people import People, read_people
from sm_cure.design.predictors import gaps_handled
from sm_cure.design.response import Outcome, read_outcome
from sm_cure.design.study import Study
from sm_cure.design.table import column, incomplete_rows, needed_columns
from sm_cure.design.visits import owners, require_column
from sm_cure.exceptions import NotAvailableError, issue, listing


@dataclass(frozen=True)
class HeldOut:
    """Some rows with their outcomes. `clusters` number the groups of rows that depend on each other."""

    frame: pd.DataFrame
    outcome: Outcome
    people: People | None
    clusters: Array | None


@dataclass(frozen=True)
class Cohort:
    """The people who are event-free and under observation at a landmark.

    Attributes
    ----------
    outcome : Outcome
        Each one's first event after it, or the end of their unbroken follow-up.
    rows : ndarray
        Each one's row at the landmark.
    history, owner : ndarray
        All their rows up to that one, person by person, and whose each is.
    """

    outcome: Outcome
    rows: Array
    history: Array
    owner: Array

    def where(self, kept: Array) -> Cohort:
        own, number = kept[self.owner], np.cumsum(kept) - 1
        return Cohort(self.outcome.take(kept), self.rows[kept], self.history[own], number[self.owner[own]])

    def without_rows(self, marked: Array) -> Cohort:
        """Leave out everyone with a `marked` row in their history."""
        return self.where(np.bincount(self.owner, marked, len(self.rows)) == 0) if marked.any() else self


def require_scorable(study: Study) -> None:
    if study.outcome.background is not None and study.table.life_table is None:
        raise NotAvailableError(
            "Scores need each row's background hazard at all times, but background_hazard= gave it only at the exit. "
            "Fit with LifeTable.match(...), or pass 1 - predict(new, 'all_cause_survival', ...) to sm_cure.metrics."
        )


def fitted_rows(study: Study, weights: Column | float | None = None, groups: Array | None = None) -> HeldOut:
    """`groups` are the clusters of a robust covariance, which the formula need not name."""
    outcome, given = study.outcome, [*study.factors[:1], study.cluster]
    if weights is not None:
        own = (
            weights
            if isinstance(weights, int | float | np.number)
            else study.table.per_row(weights, "weights")
        )
        outcome = replace(outcome, weights=_weights(own, study.frame.index))
    clusters = _clusters(study, given, study.people)
    if groups is not None and study.cluster is None:
        clusters = linked([groups] if clusters is None else [groups, clusters], len(groups))
    return HeldOut(study.frame, outcome, study.people, clusters)


def _weights(values: object, index: pd.Index) -> Array:
    weights = frames.numbers(values, "weights", index)
    frames.require(~((weights >= 0) & (weights < np.inf)), index, "weights is negative, infinite or missing")
    return weights


def _clusters(study: Study, factors: list[grouping.Factor | None], people: People | None) -> Array | None:
    """A level that is just one person is no cluster: a frequency weight repeats the whole of it."""
    if isinstance(study, JointStudy):
        factors = factors[1:]
    found = [each.codes for each in factors if each and not (people and each.parts == people.parts)]
    return linked(found, len(found[0])) if found else None


def _columns_of(study: Study, codes: tuple[str, ...] | list[str]) -> list[str]:
    return list(dict.fromkeys(name for code in codes for name in columns_in(code, study.frame.columns)))


def _factor(
    study: Study, fitted: grouping.Factor | People | None, frame: pd.DataFrame
) -> grouping.Factor | None:
    """The same grouping of new rows, whose levels may be new too."""
    if fitted is None:
        return None
    if absent := [name for name in _columns_of(study, fitted.parts) if name not in frame]:
        text = f"test has no column {listing(absent)}, so its rows are scored as independent people."
        issue([("UserWarning", text)])
        return None
    labels = grouping.labels([study.on_new_rows(part, frame) for part in fitted.parts])
    frames.require(labels.codes < 0, frame.index, f"{fitted.name} is missing")
    return grouping.Factor(fitted.name, fitted.parts, labels.categories, labels.codes.astype(int))


def _gaps(frame: pd.DataFrame, names: list[str]) -> dict[str, Array]:
    """A column that is absent is left for the prediction to complain of."""
    return {name: frames.select(frame, [name])[name].isna().to_numpy() for name in names if name in frame}


def new_rows(study: Study, test: Data, weights: Column | float | None) -> HeldOut:
    """The rows of `test` that have an outcome."""
    frame, (function, codes) = frames.as_frame(test, "test"), study.response
    if not len(frame):
        raise ValueError("test has no rows.")
    for name in _columns_of(study, codes):
        if name not in frame:
            raise ValueError(
                f"test has no column {name!r}, which the outcome needs.{frames.hint(name, frame)}"
            )
    if weights is None and (study.outcome.weights != 1).any():
        text = "The fit has weights, but each row of test counts once. Pass weights=, which may be 1."
        issue([("UserWarning", text)])
    if weights is not None:
        frame[frames.WEIGHTS] = (
            weights if isinstance(weights, int | float | np.number) else column(frame, weights, "weights")
        )
    gaps = _gaps(frame, needed_columns(codes, study.frame.columns)[1])
    if function == "Interval":  # one open end is censoring
        ends = [study.on_new_rows(code, frame).isna().to_numpy() for code in codes]
        gaps = {" and ".join(codes): ends[0] & ends[1]}
    dropped, notes = incomplete_rows(gaps | _gaps(frame, [frames.WEIGHTS]), frame.index, "drop", "test rows")
    issue(notes)
    frame = frame[~dropped] if dropped.any() else frame
    values = pd.DataFrame({code: study.on_new_rows(code, frame).array for code in codes}, frame.index)
    outcome = read_outcome(function, [*map(quoted, codes)], values, study.namespace, study.table.one_two)
    if weights is not None:
        outcome = replace(outcome, weights=_weights(frame[frames.WEIGHTS], frame.index))
    person = _factor(study, study.people, frame)
    people = None if person is None else read_people(person, outcome, frame.index)
    outer = None if isinstance(study, JointStudy) or not study.factors else study.factors[0]
    factors = [_factor(study, each, frame) for each in (outer, study.cluster)]
    return HeldOut(frame, outcome, people, _clusters(study, factors, people))


def at_landmark(held_out: HeldOut, given: float | None) -> Cohort:
    """Those who enter later are left out: they were selected by an outcome that is to be predicted."""
    outcome, people, index = held_out.outcome, held_out.people, held_out.frame.index
    if outcome.upper is not None:
        raise NotAvailableError(
            "Scores need exact or right-censored times. With interval censoring, it is not known who has had the "
            "event by a given time."
        )
    landmark, start = given or 0.0, outcome.starts()
    covers = (start <= landmark) & ((outcome.time > landmark) | (landmark == 0))
    if people is None:
        rows = np.flatnonzero(covers)
        cohort, everyone = Cohort(outcome.take(rows), rows, rows, np.arange(len(rows))), len(index)
    else:
        cohort, everyone = _along_paths(outcome, people, covers), len(people.levels)
    if not len(cohort.rows):
        advice = " With delayed entry, choose a landmark with given=." if start.any() else ""
        raise ValueError(f"Nobody is event-free and under observation at time {landmark:g}.{advice}")
    if given is None and len(cohort.rows) < everyone:
        text = (
            f"{everyone - len(cohort.rows)} of {everyone} people enter after time 0, and are not scored. To score "
            "those under observation at a later landmark, pass given=."
        )
        issue([("DroppedRowsWarning", text)])
    return cohort


def _along_paths(outcome: Outcome, people: People, covers: Array) -> Cohort:
    order = np.lexsort([outcome.time, outcome.starts(), people.codes])
    person, event, place = people.codes[order], outcome.event[order], np.arange(len(order))
    events_before = np.cumsum(event) - event
    is_first_spell = events_before == events_before[np.searchsorted(person, person)]
    current = np.flatnonzero(covers[order] & is_first_spell)
    current = current[np.unique(person[current], return_index=True)[1]]
    goes_on = (people.continues & ~people.gaps(outcome.starts(), outcome.time))[np.roll(order, -1)]
    ends = np.flatnonzero(event | ~goes_on)
    last = order[ends[np.searchsorted(ends, current)]]
    known_to = np.full(len(people.levels), -1)
    known_to[person[current]] = current
    known = place <= known_to[person]
    return Cohort(
        outcome.take(last), order[current], order[known], np.searchsorted(person[current], person[known])
    )


def with_covariates(study: Study, frame: pd.DataFrame, cohort: Cohort, elsewhere: set[str]) -> Cohort:
    """Those who can be predicted for. Gaps in a modelled covariate are averaged over; `elsewhere` are not read here."""
    predictors = study.all_predictors()
    names = [name for predictor in predictors for name in predictor.variables]
    if study.table.life_table is not None:
        names += _columns_of(study, list(study.table.life_table.codes))
    may_lack = {*gaps_handled(predictors), *study.namespace.modelled, *elsewhere}
    gaps = _gaps(frame, [name for name in dict.fromkeys(names) if name not in may_lack])
    gaps = {name: own[cohort.history] for name, own in gaps.items()}
    dropped, notes = incomplete_rows(gaps, frame.index[cohort.history], "drop", "test rows")
    issue(notes)
    return cohort.without_rows(dropped)


def known_by(
    study: JointStudy, long: pd.DataFrame, what: str, subjects: pd.DataFrame, landmark: float
) -> pd.DataFrame:
    """The rows of a joint model's long table that belong to these subjects, and are not after the landmark."""
    for name in (study.key, study.time):
        require_column(long, name, what)
    theirs = owners(long, subjects, study.key) >= 0
    time = frames.numbers(long[study.time], study.time, long.index)
    frames.require(theirs & np.isnan(time), long.index, f"The {what} table's {study.time!r} is missing")
    return long[theirs & (time <= landmark * (1 + 1e-9))]
