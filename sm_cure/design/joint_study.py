"""The joint model's study: subjects, each with marker visits."""

from __future__ import annotations

import ast
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from sm_cure._types import Array, Arrays, Data
from sm_cure.design import formula, frames
from sm_cure.design.language.expressions import Expression, numbered, same
from sm_cure.design.language.names import columns_in, quoted
from sm_cure.design.new_rows import read_new
from sm_cure.design.predictors import Predictor, build, gaps_handled, warn_of_extrapolation
from sm_cure.design.response import read_outcome
from sm_cure.design.study import Sample, Study, Submodel
from sm_cure.design.table import Table, needed_columns
from sm_cure.design.timeline import Timeline
from sm_cure.design.visits import (
    last_times,
    owners,
    read_long,
    refuse_duplicates,
    require_column,
    rows_of,
    without_repeats,
)
from sm_cure.exceptions import Note, listing

MARKER = "longitudinal"


@dataclass(frozen=True)
class Histories:
    """Subjects to predict for. `last_seen` is each one's last visit, whether or not the marker was measured."""

    subjects: pd.DataFrame
    visits: pd.DataFrame | None
    changes: pd.DataFrame
    last_seen: Array | None


class JointStudy(Study):
    """A study whose rows are subjects, each with marker visits."""

    def __init__(
        self,
        table: Table,
        left: str,
        submodels: Mapping[str, Submodel],
        marker: str,
        time: str,
        trajectory: bool,
        cluster: str | None = None,
    ) -> None:
        self.frame, self.marker, self.time = table.frame, marker, time
        self.key = columns_in(submodels[MARKER].side.random[0].factor[0], table.frame.columns)[0]
        exit_time = read_outcome(
            *formula.response_call(left), table.frame, table.for_expressions(), table.one_two
        ).time
        self.changes = self.checked_changes(table.others.get("time_varying"), table.frame)
        self.visits = numbered(self.with_subjects(table.others["visits"], table.frame, self.changes))
        self.owner = owners(self.visits, table.frame, self.key)
        frames.require(
            self.visits[time].to_numpy() > exit_time[self.owner] * (1 + 1e-9),
            self.visits.index,
            f"A visit is after the end of its subject's follow-up (is {time!r} in the unit of the event times?)",
        )
        self.moving_columns = {time, *self.changes.columns} - {self.key} - ({time} & {*table.frame.columns})
        everyone = np.arange(len(table.frame))
        moments = [(everyone, exit_time), (self.owner, self.visits[time].to_numpy())]
        if len(self.changes):
            moments += [
                (owners(self.changes, table.frame, self.key), np.nextafter(self.changes[time], np.inf))
            ]
        whose, when = map(np.concatenate, zip(*moments))
        self._history = self.timeline(table.frame, self.changes, []).frame_at(whose, when)
        self._submodels = submodels
        super().__init__(table, left, submodels, cluster=cluster)
        self._marker = Expression(marker, self.visits, self.namespace)
        if not table.first_format:
            table.notes += [note for note in self._summaries_over_visits() if note not in table.notes]
        values = self.marker_values(self.visits)
        if np.ptp(values) == 0:
            raise ValueError(f"The marker {marker!r} is constant.")
        self.location = float(values.mean()) if self.predictors[MARKER].matrix.intercept else 0.0
        self.spread = float(values.std())
        slopes = [name for part in self.random for name in part.predictor.variables]
        self.trajectory = trajectory and bool(slopes)
        for name in slopes if self.trajectory else []:
            if name not in self._history or (
                name != time and name in table.others["visits"] and name not in self.changes
            ):
                raise ValueError(
                    f"association='trajectory' needs {name!r} at all times, but it is known only at the visits. "
                    f"Write the random term in {time!r}, or in columns of the subjects table."
                )
        self.event_predictors = [p for key, p in self.predictors.items() if key != MARKER]
        if self.trajectory:
            self.event_predictors += [part.predictor for part in self.random]
        used = {name for predictor in self.event_predictors for name in predictor.variables}
        self.moving = (self.trajectory and time in slopes) or time in used & self.moving_columns
        self.time_varying = self.moving or bool(used & self.moving_columns)
        used |= {name for predictor in self.all_predictors() for name in predictor.variables}
        if "time_varying" in table.others and not used & ({*self.changes.columns} - {self.key, time}):
            raise ValueError("No formula uses a column of the time_varying table.")

    def _summaries_over_visits(self) -> Iterator[Note]:
        """A term that reads both tables is evaluated on the visits, where a subject counts once for each."""
        of_subjects = {*self.frame} - {*self.table.others["visits"], *self.changes}
        for each in (each for part in self.marker_predictors() for each in part.expressions if each.is_kept):
            program = each.program
            for node in (node for node in ast.walk(program.root) if isinstance(node, ast.Call)):
                used = {*program.columns_of(node).values()}
                if not used or not used <= of_subjects:
                    continue
                with np.errstate(all="ignore"):
                    own, spread = (
                        pd.Series(np.ravel(program.run(rows, node))) for rows in (self.frame, self.visits)
                    )
                if not same(own.iloc[self.owner] if len(own) == len(self.frame) else own, spread):
                    text = (
                        f"{each.code} summarises {listing(sorted(used))} over the visits, so a subject counts once for "
                        "each. To count each subject once, store that part as a column of the subjects table."
                    )
                    yield "FormulaWarning", text
                    break

    def checked_changes(self, changes: pd.DataFrame | None, subjects: pd.DataFrame) -> pd.DataFrame:
        """The table of changes, sorted, with each gap carried forward from the row before."""
        if changes is None:
            return pd.DataFrame()
        frames.require(
            changes[self.time].isna(), changes.index, f"The time_varying table's {self.time!r} is missing"
        )
        twice = changes.duplicated([self.key, self.time], keep=False).to_numpy()
        frames.require(twice, changes.index, "The time_varying table repeats a subject's time")
        changes = changes.iloc[np.lexsort([changes[self.time], owners(changes, subjects, self.key)])]
        owner = owners(changes, subjects, self.key)
        frames.require(
            ~np.isin(np.arange(len(subjects)), owner[changes[self.time] <= 0]),
            subjects.index,
            "The time_varying table has no row at time 0 for the subjects",
        )
        changes = changes.groupby(owner).ffill()
        for name in changes:
            frames.require(
                changes[name].isna(), changes.index, f"The time_varying table has no first value of {name!r}"
            )
        return changes

    def timeline(
        self, subjects: pd.DataFrame, changes: pd.DataFrame, predictors: list[Predictor]
    ) -> Timeline:
        owner = owners(changes, subjects, self.key) if len(changes) else np.zeros(0, int)
        return Timeline(subjects, self.time, predictors, changes, owner, getattr(self, "moving", False))

    def with_subjects(
        self, visits: pd.DataFrame, subjects: pd.DataFrame, changes: pd.DataFrame
    ) -> pd.DataFrame:
        """The visits, with the columns that they lack taken from their subjects."""
        moment = np.nextafter(visits[self.time].to_numpy(float), np.inf)
        known = self.timeline(subjects, changes, []).frame_at(owners(visits, subjects, self.key), moment)
        return visits.assign(**{name: known[name].array for name in known if name not in visits})

    def _learning_frame(self, key: str) -> pd.DataFrame:
        if key.startswith(MARKER):
            return self.visits
        used = needed_columns(self._submodels[key].side.expressions(), self._history.columns)[0]
        return self._history if self.moving_columns & set(used) else self.frame

    def marker_values(self, visits: pd.DataFrame) -> Array:
        values = self._marker.numbers(visits)
        frames.require(
            ~np.isfinite(values), visits.index, f"The marker {self.marker!r} is not a finite number"
        )
        return values

    def settable(self) -> list[str]:
        used = [name for predictor in self.event_predictors for name in predictor.variables]
        return [name for name in used if name not in self.moving_columns]

    def marker_predictors(self) -> list[Predictor]:
        return [self.predictors[MARKER], *(part.predictor for part in self.random)]

    def marker_arrays(self, visits: pd.DataFrame) -> Arrays:
        arrays = build(self.marker_predictors(), visits)
        offset = arrays.pop(f"{MARKER}.offset", 0.0)
        return {**arrays, f"{MARKER}.y": (self.marker_values(visits) - offset - self.location) / self.spread}

    def _with_arrays(self, sample: Sample) -> Sample:
        subjects = self.frame.iloc[sample.order]
        rows, owner = rows_of(self.owner, sample.order)
        sample = replace(sample, visits=self.marker_arrays(self.visits.iloc[rows]), visit_owner=owner)
        if not self.time_varying:
            return replace(sample, arrays=build(self.event_predictors, subjects))
        line = self.timeline(self.frame, self.changes, self.event_predictors)
        rows, owner = rows_of(line.owner, sample.order)
        line = replace(line, subjects=subjects, changes=self.changes.iloc[rows], owner=owner)
        return replace(
            sample, arrays=line.arrays(np.arange(len(subjects)), sample.outcome.time), timeline=line
        )

    def read_patients(
        self, new: Data | None, visits: Data | None, time_varying: Data | None, predictors: list[Predictor]
    ) -> Histories:
        """Checked subjects, visits and changes to predict for; the fitted subjects if `new` is None."""
        source = self.frame if new is None else frames.as_frame(new, "new")
        if visits is not None or time_varying is not None:
            refuse_duplicates(source, self.key)
        codes = [quoted(name) for predictor in predictors for name in predictor.variables]
        if visits is not None:
            codes.append(self.marker)
        changes = self.changes if new is None else pd.DataFrame()
        if time_varying is not None:
            if not len(self.changes):
                raise ValueError("time_varying is given, but the model was fitted without one.")
            changes = read_long(time_varying, "time_varying", self.key, self.time, codes, source)
            changes = self.checked_changes(changes, source)
            changes = self._typed(changes)
        seen, last_seen = None, None
        if visits is not None:
            seen = read_long(visits, "visits", self.key, self.time, codes, source)
            for name in columns_in(self.marker, self.visits.columns):
                require_column(seen, name, "visits")
            last_seen = last_times(owners(seen, source, self.key), seen[self.time], len(source))
            seen = self._typed(seen.dropna(subset=columns_in(self.marker, seen.columns)))
        everywhere = {self.time, *changes.columns}
        names = [
            name
            for predictor in self.event_predictors
            for name in predictor.variables
            if name not in everywhere
        ]
        elsewhere = {*everywhere, *([] if seen is None else seen.columns)}
        names += [name for predictor in predictors for name in predictor.variables if name not in elsewhere]
        may_lack = gaps_handled([*self.event_predictors, *predictors])
        subjects = read_new(
            source, list(dict.fromkeys(names)), self._fitted_columns(), self.namespace, may_lack
        )
        warn_of_extrapolation([*self.event_predictors, *predictors], subjects)
        subjects = self.with_stored_parts(subjects, source)
        if self.key in source:
            subjects[self.key] = source[self.key].array
        seen = None if seen is None else self.with_subjects(seen, subjects, changes)
        return Histories(subjects, seen, changes, last_seen)

    def _fitted_columns(self) -> pd.DataFrame:
        return without_repeats(pd.concat([self._history.iloc[:0], self.visits.iloc[:0]], axis=1))

    def _typed(self, long: pd.DataFrame) -> pd.DataFrame:
        if not len(long):
            return long
        used, may_lack = [name for name in long if name != self.key], gaps_handled(self.all_predictors())
        typed = read_new(long, used, self._fitted_columns(), self.namespace, may_lack)
        warn_of_extrapolation(self.all_predictors(), typed)
        return typed.assign(**{self.key: long[self.key].array})
