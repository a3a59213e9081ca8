"""Predictions, shared by maximum-likelihood and Bayesian results."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import timedelta
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from sm_cure._types import Array
from sm_cure.design import frames
from sm_cure.design.table import column
from sm_cure.estimation.empirical_bayes import Predicted
from sm_cure.estimation.problem import Problem
from sm_cure.exceptions import choose, count, issue, refuse_unknown, suggestion
from sm_cure.integration.likelihood import Likelihood
from sm_cure.integration.objective import Point
from sm_cure.likelihood.baselines import Gompertz
from sm_cure.results import clusters, population
from sm_cure.results.completion import Completion, given_all_data, given_covariates, has_gaps
from sm_cure.results.intervals import Bounds, Prediction, labelled
from sm_cure.results.linearised import Linearised
from sm_cure.results.patients import Patients, RowPatients
from sm_cure.results.quantities import CROSSINGS, Curves, Question, read_question

_QUESTION = ("given", "q", "background_hazard", "bandwidth")
_LEVELS_OFF = (
    "cure=False sets survival at an infinite time to 0, but the Gompertz shape is negative, so the fitted curve "
    "levels off above 0. Predict survival at a long, finite time, or fit a cure fraction."
)
Build = Callable[[slice, "list[Predicted] | None"], tuple[Patients, "Patients | None"]]
"""Makes some of the patients, and their share in one class, given the clusters' predicted effects."""


@dataclass(frozen=True)
class Task:
    """What to predict for whom. With `reference`, the answer is the difference from that task's."""

    question: Question
    index: pd.Index
    build: Build
    needs_effects: bool = False
    reference: Task | None = None

    @property
    def times(self) -> Array | None:
        return None if self.question.times is None else self.question.times[0]

    def function(self, rows: slice, effects: list[Predicted] | None) -> Callable[[Point, bool], Linearised]:
        (patients, share), question = self.build(rows, effects), self.question.take(rows)
        other = None if self.reference is None else self.reference.function(rows, effects)

        def answer(point: Point, gradient: bool) -> Linearised:
            value = Curves(patients, question, point, gradient, share).answer()
            return value if other is None else value - other(point, gradient)

        return answer


def _whole(average: Patients, rows: slice, effects: list[Predicted] | None) -> tuple[Patients, None]:
    return average, None


class Predictive:
    """A subclass says how a task is answered: at the estimate, or over posterior draws."""

    _problem: Problem
    _point: Point
    _likelihood: Likelihood
    _options: tuple[str, ...] = ("effects",)

    def _estimate(self, task: Task) -> Array:
        raise NotImplementedError

    def _uncertain(self, task: Task) -> tuple[Array, Array, Bounds]:
        raise NotImplementedError

    def predict(self, new: Any = None, which: str = "cure", times: Any = None, **options: Any) -> Any:
        """Predict a quantity for each row of `new`.

        Parameters
        ----------
        new : DataFrame or dict of arrays, optional
            The patients; by default the fitted rows. A gap in a modelled covariate is averaged over.
        which : str
            Without `times`: "cure"; "median_uncured"; and, with `q`, "quantile" (the time by which a
            share q of all patients have had the event, infinite if they never do), "uncured_quantile" and
            "time_to_cure" (the time from which the chance of cure is at least q).
            With `times`: "survival", "uncured_survival", "hazard", "cumulative_hazard", "conditional_cure"
            (the chance of cure given survival to that time), "rmst" (the restricted mean), "class_probability"
            and, with `background_hazard`, "all_cause_survival" and "all_cause_hazard". All others leave
            any background hazard out.
        times : array_like, optional
            Timedeltas count in days.
        given : float or array_like, optional
            Condition on being event-free at this time. "rmst" is then the mean time gained after it.
        q : float, optional
            A level between 0 and 1.
        effects : {"typical", "cluster", "population"}, optional
            Set the random effects to 0 (the default); use the predicted effects of the clusters that
            `new` names; or average over them (the default for `CureJoint`).
        background_hazard : float, str or array_like, optional
            A constant rate for all, or per row; or a column per time, for the stretch that ends there.
        bandwidth : float, optional
            The half-width of the kernel that smooths a Cox baseline's jumps into a hazard.
        risk_class : int, optional
            `CureLatentClass` only: predict for members of this class, counted from 1.
        visits, time_varying : DataFrame, optional
            `CureJoint` only: the patients' marker values so far, and their covariate histories. With
            `visits`, `given` defaults to each patient's last visit.

        Returns
        -------
        Series or DataFrame
            On the index of `new`, with a column for each time if there are times.
        """
        task = self._task(new, which, times, options)
        with np.errstate(all="ignore"):
            return labelled(self._estimate(task), task.index, task.times, which)

    def get_prediction(
        self, new: Any = None, which: str = "cure", times: Any = None, **options: Any
    ) -> Prediction:
        """Predict with standard errors and intervals. The arguments are those of `predict`.

        Returns
        -------
        Prediction
            Call its `summary_frame()`.
        """
        return self._prediction([self._task(new, which, times, options)])

    def standardize(
        self,
        new: Any = None,
        which: str = "cure",
        times: Any = None,
        *,
        at: Mapping[str, Sequence[Any]] | None = None,
        weights: Any = None,
        **options: Any,
    ) -> Prediction:
        """Predict for the average survival curve of a population.

        The population's covariates are taken as fixed, so the intervals reflect the estimates alone. Gaps in
        the fitted rows are averaged over given all the data, outcomes included, and `at` does not move them.

        Parameters
        ----------
        new, which, times, **options : optional
            As in `predict`. Random effects are averaged over by default.
        at : dict, optional
            Values to give everyone in turn, such as `{"trt": [0, 1]}`; there is a row for each.
        weights : array_like, optional
            Each row's weight; by default the frequency weights of the fitted rows, or 1.

        Returns
        -------
        Prediction
        """
        return self._prediction(self._averages(new, which, times, at or {}, weights, options))

    def contrast(
        self,
        at: Mapping[str, Sequence[Any]],
        new: Any = None,
        which: str = "cure",
        times: Any = None,
        *,
        weights: Any = None,
        **options: Any,
    ) -> Prediction:
        """Differences between the rows of `standardize`: each later one, less the first.

        Parameters
        ----------
        at : dict
            The values to compare, reference first, such as `{"rx": ["Obs", "Lev+5FU"]}`.
        new, which, times, weights, **options : optional
            As in `standardize`.

        Returns
        -------
        Prediction
        """
        first, *others = self._averages(new, which, times, at, weights, options)
        if not others:
            raise ValueError("contrast needs two or more values in at=, as in {'trt': [0, 1]}.")
        if which in CROSSINGS and self._problem.model.cox:
            raise ValueError(
                f"A Cox baseline gives no interval for a difference in {which!r}. Compare 'rmst'."
            )
        return self._prediction([replace(task, reference=first) for task in others])

    def _prediction(self, tasks: list[Task]) -> Prediction:
        with np.errstate(all="ignore"):
            parts = [self._uncertain(task) for task in tasks]
        index = tasks[0].index.append([task.index for task in tasks[1:]])
        return Prediction(*stacked(parts), index, tasks[0].times, tasks[0].question.which)

    def _averages(
        self, new: Any, which: str, times: Any, at: Any, weights: Any, options: dict[str, Any]
    ) -> list[Task]:
        study = self._problem.study
        frame = study.frame if new is None else frames.as_frame(new, "new")
        if not isinstance(at, Mapping) or not all(np.size(levels) for levels in at.values()):
            raise ValueError(
                f"at must be a dict that gives each column some values, as in {{'trt': [0, 1]}}, not {at!r}."
            )
        weights = population.read_weights(study, frame, weights, new is None)
        if options.get("effects") == "cluster" or "visits" in options or which == "class_probability":
            raise ValueError(
                "A population average takes no effects='cluster', visits or which='class_probability'."
            )
        if not all(
            isinstance(options.get(name, 0), Real | timedelta) for name in ("given", "background_hazard")
        ):
            raise ValueError(
                "A population average needs a single number for given and for background_hazard."
            )
        options = {"effects": "population", **options} if self._problem.model.effects else options
        known = study.settable()
        for name in at:
            if name not in known:
                raise ValueError(
                    f"at= names {name!r}, which is not a baseline covariate of a survival "
                    f"submodel.{suggestion(name, known)}"
                )
        tasks, histories = [], self._histories(new, options)
        gaps = has_gaps(study, frame.drop(columns=list(at), errors="ignore"))
        if not (gaps or histories or "time_varying" in options):
            frame, weights = population.distinct(frame, weights, {*known} - {*at})
        for values in itertools.product(*([each] if np.isscalar(each) else each for each in at.values())):
            setting = dict(zip(at, values))
            completion = self._completion(frame, setting, new is None) if gaps else None
            rows = frame if completion is None else completion.frame
            task = self._task(rows.assign(**setting), which, times, {**options, **histories})
            average = population.Average(task.build(slice(None), None)[0], weights, self._point, completion)
            tasks.append(Task(task.question, population.label(setting), partial(_whole, average)))
        return tasks

    def _completion(self, frame: pd.DataFrame, setting: dict[str, Any], fitted: bool) -> Completion | None:
        """A population's gaps, filled in from the rows as they are: `at=` must not move them."""
        study = self._problem.study
        if fitted:
            return given_all_data(self._likelihood)
        frame = frame.assign(**{name: value for name, value in setting.items() if name not in frame})
        frame = study.read_new(frame, study.all_predictors())
        return (
            given_covariates(study, self._problem.model, frame, self._point)
            if has_gaps(study, frame)
            else None
        )

    def _histories(self, new: Any, options: dict[str, Any]) -> dict[str, Any]:
        """Options that must go with the fitted rows when they are passed as new data."""
        return {}

    def _question(self, new: pd.DataFrame, which: str, times: Any, options: dict[str, Any]) -> Question:
        refuse_unknown(options, ["new", "which", "times", *_QUESTION, *self._options], "predict")
        values = [options.get(name) for name in _QUESTION]
        for at, value in enumerate(values):
            if isinstance(value, str) and _QUESTION[at] in ("given", "background_hazard"):
                fitted = new is self._problem.study.frame
                found = (
                    self._problem.study.table.per_row(value, _QUESTION[at])
                    if fitted
                    else column(new, value, _QUESTION[at])
                )
                value = pd.Series(found, new.index)
            if isinstance(value, pd.Series):
                values[at] = frames.numbers(
                    frames.aligned(value, new, _QUESTION[at]), _QUESTION[at], new.index
                )
        if which == "class_probability" and "risk_class" not in options:
            raise ValueError("which='class_probability' needs a CureLatentClass fit and risk_class=.")
        model = self._problem.model
        question = read_question(model, len(new), which, times, *values)
        for_ever = which == "cure" or (question.times is not None and np.isinf(question.times).any())
        if for_ever and not model.has_cure and isinstance(model.baseline, Gompertz):
            issue([("FollowUpWarning", _LEVELS_OFF)] * bool(self._point.x[model.baseline.index[0]] < 0))
        return question

    def _task(self, new: Any, which: str, times: Any, options: dict[str, Any]) -> Task:
        return self._row_task(new, which, times, options)

    def _row_task(
        self, new: Any, which: str, times: Any, options: dict[str, Any], with_missingness: bool = False
    ) -> Task:
        problem, study, model = self._problem, self._problem.study, self._problem.model
        source = study.frame if new is None else frames.as_frame(new, "new")
        question = self._question(source, which, times, options)
        if "effects" in options and not model.effects:
            raise ValueError("effects= is given, but the model has no random terms.")
        mode = choose("effects", options.get("effects", "typical"), ["typical", "cluster", "population"])
        terms = (
            clusters.named_terms(problem, source)
            if mode == "cluster"
            else range(len(model.effects) * (mode == "population"))
        )
        frame = study.read_new(
            new, [*study.predictors.values(), *(study.random[term].predictor for term in terms)]
        )
        risk_class = None
        if "risk_class" in options and model.classes is not None:
            risk_class = count("risk_class", options["risk_class"]) - 1
            if risk_class >= len(model.classes.log_theta):
                raise ValueError(
                    f"risk_class={risk_class + 1}, but the model has {len(model.classes.log_theta)} classes."
                )

        def build(rows: slice, effects: list[Predicted] | None) -> tuple[Patients, Patients | None]:
            known = (
                ()
                if effects is None
                else clusters.look_up(problem, source.iloc[rows], effects, self._point.x)
            )
            common = (study, model, frame.iloc[rows], self._point)
            if which == "class_probability":
                return RowPatients(*common), RowPatients(*common, risk_class=risk_class, weighted=True)
            return RowPatients(
                *common,
                population=mode == "population",
                known=known,
                risk_class=risk_class,
                with_missingness=with_missingness,
            ), None

        return Task(question, frame.index, build, needs_effects=mode == "cluster")


def stacked(parts: list[tuple[Array, Array, Bounds]]) -> tuple[Array, Array, Bounds]:
    """Several sets of rows as one."""

    def bounds(alpha: float) -> tuple[Array, Array]:
        lower, upper = zip(*(part[2](alpha) for part in parts))
        return np.vstack(lower), np.vstack(upper)

    return np.vstack([part[0] for part in parts]), np.vstack([part[1] for part in parts]), bounds
