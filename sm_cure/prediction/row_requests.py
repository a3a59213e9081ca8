"""From the arguments of `predict` and `residuals` to tasks."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from sm_cure._types import Array, Data, Times
from sm_cure.design import frames
from sm_cure.design.predictors import Predictor, build
from sm_cure.estimation.problem import Problem
from sm_cure.estimation.reml.penalised import Penalised
from sm_cure.exceptions import choose, count, refuse_unknown
from sm_cure.likelihood.effects import Effect
from sm_cure.prediction import clusters
from sm_cure.prediction.completion import Completion, given_covariates, has_gaps
from sm_cure.prediction.covariate_paths import PathPatients, Paths, read_paths
from sm_cure.prediction.effects import ClusterEffects, Effects, FittedLikelihood
from sm_cure.prediction.other_causes import in_life_table
from sm_cure.prediction.path_options import for_each_path, one_per_path
from sm_cure.prediction.patients import Patients
from sm_cure.prediction.predicted import predicted_patients
from sm_cure.prediction.questions import (
    OPTIONS,
    Question,
    life_table_for,
    names_a_column,
    read_question,
    read_times,
)
from sm_cure.prediction.rows import BaselinePatient, ClassPatients, RowPatients
from sm_cure.prediction.tasks import Task

MODES = ("typical", "cluster", "population")
_ROWS_WITH_NODES = 2000
Options = Mapping[str, Any]


class RowRequests:
    """Reads the requests for rows and paths that are made of one fit.

    Parameters
    ----------
    likelihood : FittedLikelihood
        Its `centre` is the estimate, or the middle of the posterior.
    reml : callable, optional
        For a REML fit, which has no likelihood: gives its predicted effects.
    """

    def __init__(
        self, problem: Problem, likelihood: FittedLikelihood, reml: Callable[[], Penalised] | None = None
    ) -> None:
        self.problem, self.study, self.model = problem, problem.study, problem.model
        self.likelihood, self.centre, self.reml = likelihood, likelihood.centre, reml

    def _keywords(self) -> list[str]:
        return ["effects", "risk_class"] if self.model.classes else ["effects"]

    def _source(self, new: Data | None) -> pd.DataFrame:
        return self.study.frame if new is None else frames.as_frame(new, "new")

    def _question(self, source: pd.DataFrame, which: str, times: Times | None, options: Options) -> Question:
        refuse_unknown(options, ["new", "which", "times", *OPTIONS, *self._keywords()], "A prediction")
        if which == "class_probability" and "risk_class" not in options:
            raise ValueError("which='class_probability' needs a CureLatentClass fit and risk_class=.")
        return read_question(self.study, self.model, source, which, times, options)

    def _mode(self, options: Options, default: str) -> str:
        if "effects" in options and not self.model.effects:
            raise ValueError("effects= is given, but the model has no random terms.")
        return choose("effects", options.get("effects", default), MODES)

    def _risk_class(self, options: Options) -> int | None:
        if "risk_class" not in options or self.model.classes is None:
            return None
        number, classes = count("risk_class", options["risk_class"]), len(self.model.classes.log_theta)
        if number > classes:
            raise ValueError(f"risk_class={number}, but the model has {classes} classes.")
        return number - 1

    def _predictors(self, mode: str) -> list[Predictor]:
        return list(self.study.predictors.values()) if mode == "typical" else self.study.all_predictors()

    def _patients(
        self,
        frame: pd.DataFrame,
        mode: str,
        risk_class: int | None = None,
        completion: Completion | None = None,
        members: clusters.Membership | None = None,
        paths: Paths | None = None,
    ) -> Patients:
        """`frame` has no gaps: with a `completion`, it holds the completed rows. `paths` go through it."""
        if paths is not None:
            rows, paths = paths.compact()
            frame = frame.iloc[rows]
        model, arrays = self.model, build(self._predictors(mode), frame)
        if model.classes is not None:
            return ClassPatients(model, arrays, risk_class)
        effects = Effects()
        averaged: list[Effect] = model.effects if mode == "population" else []
        if members is not None:
            averaged = members.unknown
            if self.reml is not None:
                return predicted_patients(self.reml(), members, arrays)
            effects = ClusterEffects(self.likelihood, members.rows, members.axes(self.problem), members.lag)
        if paths is not None:
            return PathPatients(model, arrays, paths, effects, averaged)
        return RowPatients(model, arrays, completion, effects, averaged)

    def each_row(
        self,
        new: Data | None,
        which: str,
        times: Times | None,
        options: Options,
        with_missingness: bool = False,
    ) -> Task:
        """A prediction for each row, or for each path that start-stop rows form.

        `with_missingness` lets a gap's being missing tell of its value.
        """
        paths = read_paths(self.study, None if new is None else self._source(new))
        return self._each(new, which, times, options, with_missingness, paths)

    def _each(
        self,
        new: Data | None,
        which: str,
        times: Times | None,
        options: Options,
        with_missingness: bool,
        paths: Paths | None,
    ) -> Task:
        study, model, source = self.study, self.model, self._source(new)
        if paths is None:
            question = self._question(source, which, times, options)
        else:
            question = self._path_question(source, paths, which, times, options)
        risk_class = self._risk_class(options)
        mode = self._mode(options, "typical")
        members = (
            clusters.look_up(self.problem, None if new is None else source) if mode == "cluster" else None
        )
        frame = study.read_new(new, self._predictors(mode))

        strata = None if study.strata is None else study.strata.of(frame)
        if paths is not None:
            members, strata = (
                members and members.take(paths.last),
                None if strata is None else strata[paths.last],
            )

        def patients(rows: Array) -> Patients:
            if paths is not None:
                return self._patients(
                    frame, mode, members=members and members.take(rows), paths=paths.take(rows)
                )
            some, completion = frame.iloc[rows], None
            if has_gaps(study, some):
                completion = given_covariates(study, model, some, self.centre, with_missingness)
                some = completion.frame
            if which != "class_probability":
                return self._patients(some, mode, risk_class, completion, members and members.take(rows))
            everyone = ClassPatients(model, build(self._predictors(mode), some))
            everyone.class_share = ClassPatients(model, everyone.arrays, risk_class, weighted=True)
            return everyone

        task = Task(question, frame.index if paths is None else paths.index, patients, strata=strata)
        if model.covariates or model.effects:
            task = replace(task, most_rows=_ROWS_WITH_NODES)
        return task if members is None else self._by_cluster(task, members)

    def _path_question(
        self, source: pd.DataFrame, paths: Paths, which: str, times: Times | None, options: Options
    ) -> Question:
        if names_a_column(times) and options.get("horizon") is None:
            times, options = None, {**options, "horizon": times}
        match = life_table_for(self.study, which, options)
        own = {
            name: for_each_path(self.study, source, paths, options[name], name)
            for name in ("horizon", "given", *(["background_hazard"] if match is None else []))
            if name in options
        }
        if match is not None:
            ageing = in_life_table(self.study, match, source)
            one_per_path(ageing.places, paths, "The life table's match at time 0")
            own["background_hazard"] = ageing[paths.last]
        return self._question(pd.DataFrame(index=paths.index), which, times, {**options, **own})

    def _by_cluster(self, task: Task, members: clusters.Membership) -> Task:
        if self.reml is not None:
            return replace(task, plugs_in_effects=True)
        nodes = ClusterEffects(self.likelihood, members.rows, members.axes(self.problem), members.lag).count(
            self.centre
        )
        return replace(task, order=np.argsort(members.rows, kind="stable"), nodes=nodes)

    def expected_events(self, effects: str | None) -> Task:
        """Each fitted row's cumulative hazard over its own time at risk."""
        options = {} if effects is None else {"effects": effects}
        mode = self._mode(options, "cluster") if self.model.effects or options else "typical"
        options = {"effects": mode} if self.model.effects else {}
        study = self.study
        if study.people is None:
            task = self.each_row(None, "cumulative_hazard", [0], options, bool(self.model.missingness))
        else:
            people, outcome = study.people, study.outcome
            people.require(
                (mode == "population")
                & (
                    people.gaps(outcome.starts(), outcome.time)
                    | (people.continues & outcome.event[people.earlier])
                ),
                study.frame.index,
                "effects='population' needs people to be event-free up to each row, but an event or a gap comes first",
                "Use effects='cluster'.",
            )
            paths = Paths.of(people, outcome.starts(), outcome.time)
            task = self._each(
                None, "cumulative_hazard", [0], options, False, paths.up_to_each_row(study.frame.index)
            )
        return self._over_own_times(task, posterior_mean=mode == "cluster" and self.reml is None)

    def _over_own_times(self, task: Task, posterior_mean: bool) -> Task:
        outcome = self.study.outcome
        entry = None if outcome.entry is None else self.model.baseline.entry_times(outcome.entry)[:, None]
        question = Question("cumulative_hazard", outcome.time[:, None], entry)
        return replace(task, question=question, posterior_mean=posterior_mean)

    def baseline_distribution(self, times: Times) -> Task:
        latency, strata = self.study.predictors["latency"], self.study.strata
        question = Question("distribution", read_times(times, "times")[None])
        if strata is None:
            return Task(
                question, pd.Index(["baseline"]), lambda rows: BaselinePatient(self.model, latency, None)
            )
        return Task(
            question,
            strata.index,
            partial(BaselinePatient, self.model, latency),
            strata=np.arange(len(strata.levels)),
        )
