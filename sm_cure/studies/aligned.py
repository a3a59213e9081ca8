"""Two fits' designs on the same rows, in the same order, however their tables were sorted or indexed."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from sm_cure._types import Array, Arrays
from sm_cure.design.predictors import build
from sm_cure.design.study import Study
from sm_cure.design.visits import JointStudy, owners
from sm_cure.likelihood.rows import RowModel
from sm_cure.results.fitted import CureResults
from sm_cure.studies.comparable import outcome_rows, same_numbers

AT_EVENTS = ".at_events"
"""Ends the key of a joint model's random-effects design as the survival part sees it."""


@dataclass(frozen=True)
class Aligned:
    """A fit with its designs, as `arrays`. Row i here is row `rows[i]` of its own table."""

    fit: CureResults
    rows: Array
    arrays: Arrays

    @property
    def model(self) -> RowModel:
        return self.fit._problem.model

    @property
    def study(self) -> Study:
        return self.fit._problem.study

    @cached_property
    def fixed(self) -> dict[int, float]:
        return held_values(self.fit)


def held_values(fit: CureResults) -> dict[int, float]:
    """The values of `fixed=`, by position."""
    return {fit._problem.model.layout.position(name): value for name, value in fit._state.fixed.items()}


def _columns(study: Study) -> dict[object, pd.Series]:
    """All that is known of the fitted rows. A saved fit has only the columns that it used."""
    table = study.table
    source = {} if table.source is None else dict(table.source.iloc[table.positions].items())
    return source | dict(table.frame.items())


def _shared_keys(first: Study, second: Study) -> list[Array]:
    """For each column with the same values in both tables, their codes: a row for each table."""
    ours, theirs, keys = _columns(first), _columns(second), []
    for name in filter(theirs.__contains__, ours):
        try:
            codes = pd.factorize(np.append(ours[name].astype(object), theirs[name].astype(object)))[0]
        except TypeError:  # a column of lists, say
            continue
        codes = codes.reshape(2, -1)
        if np.array_equal(*np.sort(codes)):
            keys.append(codes)
    return keys


def _matchings(first: Study, second: Study) -> Iterator[Array]:
    """Ways to give each row of `first` its row in `second`: by label, by position, and by content."""
    ours, theirs = outcome_rows(first.outcome), outcome_rows(second.outcome)
    if first.frame.index.is_unique and second.frame.index.is_unique:
        rows = second.frame.index.get_indexer(first.frame.index)
        if (rows >= 0).all() and same_numbers(ours, theirs[rows]):
            yield rows
    if same_numbers(ours, theirs):
        yield np.arange(len(ours))
    keys = _shared_keys(first, second)
    orders = [np.lexsort([*(key[at] for key in keys), *rows.T]) for at, rows in enumerate((ours, theirs))]
    yield orders[1][np.argsort(orders[0])]


def _with_gaps_filled(studies: list[Study], rows: list[Array]) -> list[Arrays]:
    """Each gap takes the value of a row picked at random, the same row in both studies."""
    assert studies[0].incomplete is not None
    rng, donors, found = np.random.default_rng(0), {}, []
    for column in studies[0].incomplete.columns:
        seen = [study.frame[column.name].notna().to_numpy()[own] for study, own in zip(studies, rows)]
        if not np.array_equal(*seen):
            return []
        donors[column.name] = rng.choice(np.flatnonzero(seen[0]), len(rows[0]))
    for study, own in zip(studies, rows):
        assert study.incomplete is not None
        gaps = study.incomplete.gaps(study.frame, study.all_predictors())
        values = [column.working(study.frame.iloc[own[donors[column.name]]]) for column in gaps.columns]
        found.append(gaps.arrays(own, np.column_stack(values)))
    possible = found[0][1] & found[1][1]
    return [{key: values[possible] for key, values in arrays.items()} for arrays, _ in found]


def _moments(study: JointStudy, rows: Array) -> tuple[Array, Array]:
    """Subjects, by aligned row, and times that between them show every value of a moving covariate."""
    subjects, end = np.arange(len(rows)), study.outcome.time[rows]
    owner, time = np.tile(subjects, 3), np.concatenate([end, 0.618 * end, 0.1 * end])
    if len(study.changes):
        changed = np.argsort(rows)[owners(study.changes, study.frame, study.key)]
        after = np.nextafter(study.changes[study.time].to_numpy(float), np.inf).clip(0, end[changed])
        owner, time = np.append(owner, changed), np.append(time, after)
    return owner, time


def _joint_arrays(study: JointStudy, rows: Array, owner: Array, time: Array) -> tuple[Arrays, Array]:
    """The designs, and for each visit in its new order the subject and the marker's value."""
    visits = np.column_stack([np.argsort(rows)[study.owner], study.marker_values(study.visits)])
    order = np.lexsort([study.visits[study.time].to_numpy(), *visits.T])
    if study.time_varying:
        at_events = study.timeline(study.frame, study.changes, study.event_predictors).arrays(
            rows[owner], time
        )
    else:
        at_events = build(study.event_predictors, study.frame.iloc[rows[owner]])
    for part in study.random:
        ones = np.ones((len(owner), len(part.predictor.matrix.names)))
        at_events[part.predictor.key + AT_EVENTS] = at_events.pop(part.predictor.key, ones)
    return at_events | build(study.marker_predictors(), study.visits.iloc[order]), visits[order]


def _designs(studies: list[Study], rows: list[Array]) -> list[Arrays]:
    """Both studies' designs, or none if their gaps or their visits show that `rows` do not match."""
    joint = [(study, own) for study, own in zip(studies, rows) if isinstance(study, JointStudy)]
    if joint:
        owner, time = map(np.concatenate, zip(*(_moments(study, own) for study, own in joint)))
        arrays, visits = zip(*(_joint_arrays(study, own, owner, time) for study, own in joint))
        return list(arrays) if same_numbers(*visits) else []
    if studies[0].incomplete is not None:
        return _with_gaps_filled(studies, rows)
    return [build(study.all_predictors(), study.frame.iloc[own]) for study, own in zip(studies, rows)]


def alignments(first: CureResults, second: CureResults) -> Iterator[tuple[Aligned, Aligned]]:
    """Two comparable fits under each matching of their rows. Tied outcomes can allow more than one."""
    studies, tried = [first._problem.study, second._problem.study], set()
    for matched in _matchings(*studies):
        if matched.tobytes() in tried:
            continue
        tried.add(matched.tobytes())
        rows = [np.arange(len(matched)), matched]
        if arrays := _designs(studies, rows):
            yield Aligned(first, rows[0], arrays[0]), Aligned(second, rows[1], arrays[1])
