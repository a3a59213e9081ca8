"""From the arguments of `standardize` and `contrast` to tasks."""

from __future__ import annotations

import itertools
from collections.abc import Collection, Mapping
from dataclasses import replace
from datetime import timedelta
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from sm_cure import limits
from sm_cure._types import Array, Data, Settings, Times, Weights
from sm_cure.design import frames
from sm_cure.design.language.names import columns_in
from sm_cure.design.predictors import Predictor
from sm_cure.design.table import column
from sm_cure.exceptions import issue, listing, suggestion
from sm_cure.likelihood.structures import Mixture
from sm_cure.prediction.completion import given_all_data, given_covariates, has_gaps
from sm_cure.prediction.covariate_paths import Paths, read_paths
from sm_cure.prediction.other_causes import Members, in_life_table, matched_columns, with_all_columns
from sm_cure.prediction.path_options import for_each_path
from sm_cure.prediction.patients import Patients
from sm_cure.prediction.population import Population, Shares
from sm_cure.prediction.questions import Question, life_table_for, names_a_column
from sm_cure.prediction.row_requests import Options, RowRequests
from sm_cure.prediction.tasks import Task


class Requests(RowRequests):
    """Reads all the requests made of one fit: those for rows, and those for populations."""

    def populations(
        self,
        new: Data | None,
        which: str,
        times: Times | None,
        at: Settings,
        weights: Weights | None,
        options: Options,
        within: Array | None = None,
    ) -> list[Task]:
        """One task for each setting of `at`. `within` marks the rows of a subgroup."""
        study, frame = self.study, self._source(new)
        match = life_table_for(study, which, options)
        whole = frame if match in (None, study.table.life_table) else with_all_columns(study, frame)
        matched = [] if match is None else matched_columns(match, whole)
        settings = _settings(at, [*study.settable(), *matched])
        if options.get("effects") == "cluster" or "visits" in options or which == "class_probability":
            raise ValueError(
                "A population average takes no effects='cluster', visits or which='class_probability'."
            )
        if options.get("horizon") is not None or names_a_column(times):
            raise ValueError(
                "A population average is one curve, so it takes no horizon for each row. Give numbers in times=."
            )
        if isinstance(times, pd.Series):  # its index cannot mean a time for each row
            times = times.to_numpy()
        if not isinstance(options.get("given"), Real | timedelta | np.timedelta64 | None):
            raise ValueError("A population average needs a single number for given.")
        # Weights of the caller's are the whole weights.
        entry = self._entry(frame, new is None) if weights is None else None
        paths = read_paths(study, None if new is None else frame)

        def question(setting: Settings) -> Question:
            rows = whole.assign(**setting) if {*setting} & {*matched} else frame
            if paths is None:
                return self._question(rows, which, times, options)
            return self._path_question(rows, paths, which, times, options)

        first = question(settings[0])
        if paths is not None and entry is not None:
            entry = entry[paths.first] if entry[paths.first].any() else None
        elif study.people is not None:
            entry = None  # a later row's start is no delayed entry
        if entry is not None and (absent := [name for name in settings[0] if name not in frame]):
            raise ValueError(
                f"new has entry times, so it needs {listing(absent)} as observed, to tell how likely each row was to "
                "enter. Add that, or leave the entry out if these rows are the population itself."
            )
        each = slice(None) if paths is None else paths.first
        if paths is None:
            shares = self._weights(frame, weights, new is None)
        else:
            shares = self._path_weights(frame, paths, weights, new is None)
        shares = shares * (1 if within is None else within[each])
        if entry is not None and study.table.life_table is not None:  # they had to outlive other causes too
            ageing = in_life_table(study, study.table.life_table, frame)[each]
            shares = shares * np.exp(ageing.cumulative(entry[:, None]) * ageing.smr)[:, 0]
        limits.INTERVALS.require(len(settings), limits.length(first.times), bytes_each=72)
        if paths is None:
            populations = self._populations(frame, new is None, settings, shares, entry, options)
        else:
            if (
                new is None
                and within is None
                and not (which == "cure" and isinstance(self.model.structure, Mixture))
            ):
                self._warn_of_seen_paths(paths, settings[0])
            populations = self._along_paths(frame, new is None, settings, shares, entry, options, paths)
        questions = [_with_members(first, populations[0], shares)] * len(settings)
        if {*settings[0]} & {*matched}:  # the life table sees each setting's values too
            questions[1:] = [_with_members(question(own), populations[0], shares) for own in settings[1:]]
        return [self._average(*parts) for parts in zip(questions, settings, populations)]

    def _warn_of_seen_paths(self, paths: Paths, setting: Settings) -> None:
        """Those with an early event had no time to change, so the fitted paths are not the population's."""
        frame = self.study.frame
        changing = [
            name
            for name in dict.fromkeys(self.study.settable())
            if name not in setting
            and not frame[name].array.equals(frame[name].array.take(paths.first[paths.owner]))
        ]
        if changing:
            text = (
                f"{listing(changing)} changes with time, and each fitted path is seen only until its event or "
                "censoring, so the average over these paths is not the population's. Set it with at=, or pass whole "
                "paths as new rows."
            )
            issue([("DataWarning", text)])

    def _average(self, question: Question, setting: Settings, population: Population) -> Task:
        # Along a Cox baseline's steps the average is interpolated, so most times need no patient's own curve.
        averaged = population.patients.size if self.model.baseline.has_density else 1
        return Task(
            question,
            _label(setting),
            lambda rows: population,
            averaged=averaged,
            strata=population.model.baseline.present,
        )

    def _require_designs(self, settings: int, rows: int) -> None:
        """Every setting keeps designs of its own."""
        limits.SETTING_DESIGNS.require(settings, rows, self.study.n_columns, bytes_each=8)

    def _weights(self, frame: pd.DataFrame, weights: Weights | None, fitted: bool) -> Array:
        if weights is None:
            return self.study.outcome.weights if fitted else np.ones(len(frame))
        if isinstance(weights, Mapping):
            weights = pd.Series(weights)
        weights = (
            self.study.table.per_row(weights, "weights") if fitted else column(frame, weights, "weights")
        )
        weights = frames.numbers(weights, "weights", frame.index)
        if not ((weights >= 0).all() and 0 < weights.sum() < np.inf):
            raise ValueError("weights must be finite, not negative and not all 0.")
        return weights

    def _path_weights(
        self, frame: pd.DataFrame, paths: Paths, weights: Weights | None, fitted: bool
    ) -> Array:
        if weights is None:
            return self._weights(frame, None, fitted)[paths.first]
        own = for_each_path(self.study, frame, paths, weights, "weights")
        return self._weights(pd.DataFrame(index=paths.index), own, False)

    def _entry(self, frame: pd.DataFrame, fitted: bool) -> Array | None:
        """The rows' entry times: the fitted ones, or those of new rows that have the entry's columns."""
        study = self.study
        if fitted or study.outcome.entry is None:
            return study.outcome.entry
        code = study.response[1][0]
        columns = columns_in(code, study.frame.columns)
        if not any(name in frame and name not in study.settable() for name in columns):
            return None
        if absent := [name for name in columns if name not in frame]:
            text = (
                f"new has only some columns of the entry time {code!r}, so its rows are taken to be the population "
                f"itself. If they entered late, add {listing(absent)}."
            )
            issue([("UserWarning", text)])
            return None
        entry = frames.numbers(study.on_new_rows(code, frame), code, frame.index)
        advice = "Leave that column out if these rows are the population itself."
        frames.require(
            ~((entry >= 0) & (entry < np.inf)), frame.index, f"The entry {code!r} is not a time", advice
        )
        return entry

    def _populations(
        self,
        frame: pd.DataFrame,
        fitted: bool,
        settings: list[dict[str, object]],
        weights: Array,
        entry: Array | None,
        options: Options,
    ) -> list[Population]:
        """`at=` changes the patients' curves, and never what their own covariates tell of their gaps or entry."""
        study, mode, risk_class = self.study, self._mode(options, "population"), self._risk_class(options)
        predictors, completion, patient = self._predictors(mode), None, None
        gaps = has_gaps(study, frame.drop(columns=list(settings[0]), errors="ignore"))
        if gaps and fitted:
            order = self.problem.sample.order
            patient = np.argsort(order)[weights > 0]
            completion, weights, entry = (
                given_all_data(self.likelihood),
                weights[order],
                None if entry is None else entry[order],
            )
        elif not gaps and entry is None and not study.needs_whole_table():
            frame, weights, patient = distinct(frame, weights, {*study.settable()} - {*settings[0]})
        elif not weights.all():
            frame, entry, weights = (
                frame[weights > 0],
                None if entry is None else entry[weights > 0],
                weights[weights > 0],
            )
        self._require_designs(len(settings), len(frame if completion is None else completion.frame))
        populations = []
        for setting in settings:
            observed = frame.assign(**{name: value for name, value in setting.items() if name not in frame})
            if gaps and not fitted:
                observed = study.read_new(
                    observed, study.all_predictors() if mode != "typical" else predictors
                )
                if has_gaps(study, observed):
                    completion = given_covariates(study, self.model, observed, self.centre)
            rows = self._set(frame if completion is None else completion.frame, setting, predictors, fitted)
            patients, entrants = self._patients(rows, mode, risk_class, completion), None
            by_record = completion if entry is not None and gaps and fitted else None
            if by_record is not None:
                entrants = self._entrants(by_record.frame)
            elif entry is not None:
                entrants = self._entrants(self._set(observed, {}, study.all_predictors(), fitted))
            populations.append(Population(patients, Shares(weights, entrants, entry, by_record), patient))
        return populations

    def _entrants(self, frame: pd.DataFrame) -> Patients:
        """Whatever `effects` is asked for, the chance of having entered is averaged over the random effects."""
        if not has_gaps(self.study, frame):
            return self._patients(frame, "population")
        completion = given_covariates(self.study, self.model, frame, self.centre)
        return self._patients(completion.frame, "population", completion=completion)

    def _along_paths(
        self,
        frame: pd.DataFrame,
        fitted: bool,
        settings: list[dict[str, object]],
        weights: Array,
        entry: Array | None,
        options: Options,
        paths: Paths,
    ) -> list[Population]:
        """As `_populations`, where `weights` and `entry` are those of people who each have a path."""
        mode, counted = self._mode(options, "population"), np.flatnonzero(weights)
        predictors, paths, entrants = self._predictors(mode), paths.take(counted), None
        self._require_designs(len(settings), len(frame))
        if entry is not None:
            entrants = self._entrants(
                self._set(frame, {}, self.study.all_predictors(), fitted).iloc[paths.first]
            )
        shares = Shares(weights[counted], entrants, None if entry is None else entry[counted])
        return [
            Population(
                self._patients(self._set(frame, setting, predictors, fitted), mode, paths=paths), shares
            )
            for setting in settings
        ]

    def _set(
        self, frame: pd.DataFrame, setting: dict[str, object], predictors: list[Predictor], fitted: bool
    ) -> pd.DataFrame:
        """The checked rows, with the setting's values."""
        return frame if fitted and not setting else self.study.read_new(frame.assign(**setting), predictors)


def _settings(at: Mapping[str, Any], known: Collection[str]) -> list[dict[str, object]]:
    """Every combination of the values in `at`."""
    if isinstance(at, Mapping):
        limits.SETTINGS.require(*(limits.length(levels) or 1 for levels in at.values()), bytes_each=6000)
    if not isinstance(at, Mapping) or not all(np.size(levels) for levels in at.values()):
        raise ValueError(
            f"at must be a dict that gives each column some values, as in {{'trt': [0, 1]}}, not {at!r}."
        )
    for name in at:
        if name not in known:
            raise ValueError(
                f"at= names {name!r}, which is not a baseline covariate of a survival submodel."
                + suggestion(name, known)
            )
    choices = ([each] if np.isscalar(each) else each for each in at.values())
    settings = [dict(zip(at, values)) for values in itertools.product(*choices)]
    if any(
        isinstance(value, pd.Series | np.ndarray | list) for setting in settings for value in setting.values()
    ):
        raise ValueError(
            "at= gives everyone the same value. To give each row its own, set that column in new."
        )
    return settings


def _label(setting: Settings) -> pd.Index:
    if not setting:
        return pd.Index(["average"])
    index = pd.MultiIndex.from_tuples([tuple(setting.values())], names=list(setting))
    return index.get_level_values(0) if len(setting) == 1 else index


def _with_members(question: Question, population: Population, weights: Array) -> Question:
    """The question for a population whose rows have these weights, if they have backgrounds of their own."""
    if question.background is None or len(question.background) == 1:
        return question
    if question.which == "all_cause_hazard" and not population.model.baseline.has_density:
        raise ValueError(
            "With a Cox baseline, a population's 'all_cause_hazard' needs one background_hazard for everyone. "
            "Use a Piecewise or parametric baseline, or ask for 'all_cause_survival'."
        )
    counted = weights > 0
    members = Members(
        question.background[counted], weights[counted], population.patient, population.patients.size
    )
    return replace(question, background=members.background, members=members)


def distinct(
    frame: pd.DataFrame, weights: Array, used: Collection[str]
) -> tuple[pd.DataFrame, Array, Array | None]:
    """Patients who are alike need one curve between them, and those of weight 0 none. See `Population.patient`."""
    if not weights.all():
        frame, weights = frame[weights > 0], weights[weights > 0]
    alike = np.zeros(len(frame), int)
    for name in (name for name in frame if name in used):
        codes, levels = pd.factorize(frames.select(frame, [name])[name])
        alike, kinds = pd.factorize(alike * (len(levels) + 1) + codes + 1)
        if len(kinds) > 0.8 * len(frame):
            return frame, weights, None
    return frame.iloc[np.unique(alike, return_index=True)[1]], np.bincount(alike, weights), alike
