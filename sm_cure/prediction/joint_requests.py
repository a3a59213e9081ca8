"""Requests made of a joint model: patients come with visits, and with covariates that change."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from sm_cure import limits
from sm_cure._types import Array, Data, PerRow, Times
from sm_cure.design import frames
from sm_cure.design.joint_study import MARKER, Histories, JointStudy
from sm_cure.design.predictors import build, warn_of_extrapolation
from sm_cure.design.visits import UNMEASURED, last_times, owners, rows_of
from sm_cure.exceptions import issue, listing
from sm_cure.prediction import clusters
from sm_cure.prediction.effects import ClusterEffects, Effects
from sm_cure.prediction.linearised import Linearised
from sm_cure.prediction.marker import MarkerEffects, marker_levels
from sm_cure.prediction.moving import MovingPatients
from sm_cure.prediction.patients import Patients
from sm_cure.prediction.population import Population, Shares
from sm_cure.prediction.questions import read_given
from sm_cure.prediction.requests import Requests, distinct
from sm_cure.prediction.row_requests import Options
from sm_cure.prediction.rows import RowPatients
from sm_cure.prediction.tasks import Task

_PROBES = (np.arange(5) + 0.5) / 5
"""The shares of follow-up at which a changing predictor is looked at, to see how many nodes it needs."""


class JointRequests(Requests):
    """As `Requests`; but random effects are averaged over by default, given any visits."""

    study: JointStudy

    def _keywords(self) -> list[str]:
        return ["effects", "visits", "time_varying"]

    def _histories(
        self, new: Data | None, options: Options, given: Array | None, with_marker: bool = False
    ) -> tuple[Histories, Array | None]:
        """The patients with their visits up to `given`; and `given`, which defaults to their last visits."""
        study, visits, changes = self.study, options.get("visits"), options.get("time_varying")
        if visits is not None and "effects" in options:
            raise ValueError("visits= already says how to treat the random effects; leave effects= out.")
        fitted = self._mode(options, "population") == "cluster"
        predictors = study.event_predictors
        if visits is not None or with_marker:
            predictors = predictors + study.marker_predictors()
        if fitted:
            found = self._fitted_subjects(self._source(new), changes, new is None)
        else:
            found = study.read_patients(new, visits, changes, predictors)
        if new is not None and changes is not None:
            self._warn_of_overridden(self._source(new), found.changes)
        if found.visits is None or found.last_seen is None:
            return found, given
        given = found.last_seen[:, None] if given is None else given
        owner, time = (
            owners(found.visits, found.subjects, study.key),
            found.visits[study.time].to_numpy(float),
        )
        late = time > np.broadcast_to(given[:, 0], len(found.subjects))[owner] * (1 + 1e-9)
        frames.require(late & (not fitted), found.visits.index, "A visit is later than given")
        return replace(found, visits=found.visits[~late]), given

    def _fitted_subjects(self, source: pd.DataFrame, changes: Data | None, as_fitted: bool) -> Histories:
        """Rows that name fitted subjects. Their visits stay as they were observed, whatever the rows now say."""
        study, key = self.study, self.study.key
        if key not in source:
            raise ValueError(f"effects='cluster' needs the column {key!r} in the new data.")
        subject = owners(source, study.frame, key)
        frames.require(subject < 0, source.index, f"{key} is not a fitted subject")
        if changes is None:
            # Rows are numbered afresh, so that one subject can be asked about under several settings.
            source = source.assign(**{key: np.arange(len(source))})
            changes = self._own_changes(source, subject) if len(study.changes) else None
        found = study.read_patients(source, None, changes, study.event_predictors)
        subjects = source if as_fitted else found.subjects
        rows, place = rows_of(study.owner, subject)
        visits = study.visits.iloc[rows].assign(**{key: source[key].array[place]})
        return Histories(subjects, visits, found.changes, self.last_seen()[subject])

    def last_seen(self) -> Array:
        """Each fitted subject's last visit, whether or not the fit could use it."""
        study, key = self.study, self.study.key
        last_seen = last_times(study.owner, study.visits[study.time], len(study.frame))
        if UNMEASURED in study.table.others:
            others = study.table.others[UNMEASURED]
            attended = last_times(owners(others, study.frame, key), others[study.time], len(study.frame))
            last_seen = np.maximum(last_seen, np.where(attended <= study.outcome.time, attended, 0))
        return last_seen

    def _own_changes(self, source: pd.DataFrame, subject: Array) -> pd.DataFrame:
        """The fitted histories of numbered rows, without any column that the rows set to a value of their own."""
        study = self.study
        rows, place = rows_of(owners(study.changes, study.frame, study.key), subject)
        changes = study.changes.iloc[rows].assign(**{study.key: place})
        changed = self._differing(source, changes)
        same = [name for name in self._in_both(source, changes) if name not in changed]
        in_doubt = [name for name in same if changes.groupby(place)[name].nunique().max() > 1]
        if in_doubt and study.table.source is not None and not set(in_doubt) <= set(study.table.source):
            text = (
                f"new has {listing(in_doubt)} at its first fitted value, so the subjects' own histories are used. To "
                "hold it constant, say so in time_varying=; to keep those histories, leave it out of new."
            )
            issue([("UserWarning", text)])
        return changes.drop(columns=changed)

    def _in_both(self, source: pd.DataFrame, changes: pd.DataFrame) -> list[str]:
        return [name for name in changes if name in source and name not in (self.study.key, self.study.time)]

    def _differing(self, source: pd.DataFrame, changes: pd.DataFrame) -> list[str]:
        """The columns in which some row differs from the start of its history."""
        start = self.study.timeline(source, changes, []).frame_at(
            np.arange(len(source)), np.full(len(source), 1e-300)
        )
        return [
            name
            for name in self._in_both(source, changes)
            if (
                source[name].notna().to_numpy()
                & (source[name].to_numpy(object) != start[name].to_numpy(object))
            ).any()
        ]

    def _warn_of_overridden(self, source: pd.DataFrame, changes: pd.DataFrame) -> None:
        if names := self._differing(source, changes):
            text = (
                f"new and time_varying disagree about {listing(names)} at time 0, and time_varying is used."
            )
            issue([("UserWarning", text)])

    def _joint_patients(
        self, known: Histories, rows: Array, mode: str, effects: Effects | None = None
    ) -> Patients:
        """The patients at `rows`. Their effects follow from `mode` and their visits, unless they are given."""
        study, model, subjects = self.study, self.model, known.subjects.iloc[rows]
        end, timeline = float(study.outcome.time.max()), None
        if study.time_varying:
            changes = known.changes
            if len(changes):
                changes = changes.iloc[rows_of(owners(changes, known.subjects, study.key), rows)[0]]
            timeline = study.timeline(subjects, changes, study.event_predictors)
            arrays = timeline.arrays(
                np.repeat(np.arange(len(rows)), len(_PROBES)), np.tile(_PROBES * end, len(rows))
            )
        else:
            arrays = build(study.event_predictors, subjects)
        if effects is None and mode != "typical":
            visits, owner = None, np.zeros(0, int)
            if known.visits is not None:
                own, owner = rows_of(owners(known.visits, known.subjects, study.key), rows)
                visits = study.marker_arrays(known.visits.iloc[own]) if len(own) else None
            effects = MarkerEffects(model, self.centre, len(rows), arrays, visits, owner)
        if timeline is None:
            return RowPatients(model, arrays, effects=effects)
        return MovingPatients(model, timeline, effects or Effects(), end)

    def _most_rows(self) -> int:
        return 50 if self.study.time_varying else 2000

    def each_row(
        self,
        new: Data | None,
        which: str,
        times: Times | None,
        options: Options,
        with_missingness: bool = False,
    ) -> Task:
        question, mode = (
            self._question(self._source(new), which, times, options),
            self._mode(options, "population"),
        )
        known, given = self._histories(new, options, question.given)
        return Task(
            replace(question, given=given),
            known.subjects.index,
            lambda rows: self._joint_patients(known, rows, mode),
            most_rows=self._most_rows(),
        )

    def expected_events(self, effects: str | None) -> Task:
        options = {} if effects is None else {"effects": effects}
        if self._mode(options, "population") != "cluster":
            return self._over_own_times(self.each_row(None, "cure", None, options), posterior_mean=False)
        known, members = self._histories(None, {}, None)[0], clusters.look_up(self.problem, None)

        def patients(rows: Array) -> Patients:
            posterior = ClusterEffects(
                self.likelihood, members.rows[rows], members.axes(self.problem), 0 * rows
            )
            return self._joint_patients(known, rows, "cluster", posterior)

        task = replace(self.each_row(None, "cure", None, {}), build=patients)
        return self._over_own_times(self._by_cluster(task, members), posterior_mean=True)

    def _populations(
        self,
        frame: pd.DataFrame,
        fitted: bool,
        settings: list[dict[str, object]],
        weights: Array,
        entry: Array | None,
        options: Options,
    ) -> list[Population]:
        if fitted and len(self.study.changes) and options.get("time_varying") is None:
            options = {**options, "time_varying": self.study.changes}
        patient = None
        if options.get("time_varying") is None:
            used = {name for predictor in self.study.event_predictors for name in predictor.variables}
            frame, weights, patient = distinct(frame, weights, used - {*settings[0]})
        rows, populations = np.flatnonzero(weights), []
        self._require_designs(len(settings), len(rows))
        for setting in settings:
            known = self._histories(frame.assign(**setting), options, None)[0]
            patients = self._joint_patients(known, rows, self._mode(options, "population"))
            populations.append(Population(patients, Shares(weights[rows]), patient))
        return populations

    def marker_trajectory(
        self,
        new: Data | None,
        times: Array,
        visits: Data | None,
        given: PerRow | None,
        time_varying: Data | None,
    ) -> tuple[pd.Index, Linearised, Array]:
        """The patients' labels, and the mean and variance of their marker's level at each time."""
        study, options = self.study, {"visits": visits, "time_varying": time_varying}
        if new is None and visits is None:
            options["effects"] = "cluster"
        known, start = self._histories(
            new, options, read_given(study, self._source(new), given), with_marker=True
        )
        everyone = np.arange(len(known.subjects))
        limits.TRAJECTORIES.require(len(everyone), len(times), len(self.model.layout), bytes_each=24)
        timeline = study.timeline(self._with_constants(known), known.changes, [])
        moments = np.repeat(everyone, len(times)), np.nextafter(np.tile(times, len(everyone)), np.inf)
        rows = timeline.frame_at(*moments)
        warn_of_extrapolation(study.marker_predictors(), rows)
        arrays = build(study.marker_predictors(), rows)
        offset = arrays.pop(f"{MARKER}.offset", np.zeros(len(moments[0]))).reshape(len(everyone), -1)
        mean, variance = marker_levels(
            self._joint_patients(known, everyone, "population"), self.centre, start, arrays
        )
        level = mean.map(study.location + study.spread * mean.value + offset, study.spread)
        return known.subjects.index, level, variance * study.spread**2

    def _with_constants(self, known: Histories) -> pd.DataFrame:
        """The subjects, with the marker's covariates that only the visits hold, if those never change."""
        study, subjects, visits = self.study, known.subjects, known.visits
        for name in {name for predictor in study.marker_predictors() for name in predictor.variables}:
            if visits is not None and name not in (study.time, *subjects.columns, *known.changes.columns):
                owner = owners(visits, subjects, study.key)
                changing = study.visits[name].groupby(study.owner).nunique().max() > 1
                if changing or len(set(owner)) < len(subjects):
                    raise ValueError(
                        f"The marker's trajectory needs {name!r} between visits. Write it in terms of {study.time!r} "
                        "and columns of the subjects table, or give it in time_varying."
                    )
                subjects = subjects.assign(
                    **{name: visits[name].array[np.unique(owner, return_index=True)[1]]}
                )
        return subjects
