"""Predictions, shared by maximum-likelihood and Bayesian results."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from sm_cure._types import Array
from sm_cure.estimation.problem import Problem
from sm_cure.exceptions import Note, issue
from sm_cure.integration.objective import Point
from sm_cure.prediction.extrapolation import extrapolation_notes
from sm_cure.prediction.intervals import Estimates, gathered
from sm_cure.prediction.questions import CROSSINGS
from sm_cure.prediction.requests import Requests
from sm_cure.prediction.tasks import Task
from sm_cure.results.intervals import Prediction, labelled


class Predictive:
    """A subclass says how a task is answered: at the estimate, or over posterior draws."""

    _problem: Problem
    _point: Point

    @property
    def notes(self) -> list[Note]:
        raise NotImplementedError

    @property
    def _requests(self) -> Requests:
        raise NotImplementedError

    def _values(self, task: Task) -> Array:
        raise NotImplementedError

    def _estimates(self, task: Task) -> Estimates:
        raise NotImplementedError

    def _differences(self, tasks: list[Task]) -> Estimates:
        """Each later task's answer, less the first's."""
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
            Set the random effects to 0 (the default); average over their joint posterior in the fitted
            cluster that `new` names; or average over all clusters (the default for `CureJoint`).
        background_hazard : float, str or array_like, optional
            A constant rate for all, or per row; or a column per time, for the stretch that ends there. Here and
            in `given`, a Series or DataFrame is matched to the rows, and to the times, by its labels.
        bandwidth : float, optional
            The half-width of the kernel that smooths a Cox baseline's jumps into a hazard.
        risk_class : int, optional
            `CureLatentClass` only: predict for members of this class, counted from 1.
        visits, time_varying : DataFrame, optional
            `CureJoint` only: the patients' marker values so far, and their covariate histories. With
            `visits`, `given` defaults to each patient's last visit, even one at which the marker is missing.

        Returns
        -------
        Series or DataFrame
            On the index of `new`, with a column for each time if there are times.
        """
        with np.errstate(all="ignore"):
            task = self._requests.each_row(new, which, times, options)
            values = self._values(task)
            self._warn_of_extrapolation([task], [values])
        return labelled(values, task.index, task.times, which)

    def get_prediction(
        self, new: Any = None, which: str = "cure", times: Any = None, **options: Any
    ) -> Prediction:
        """Predict with standard errors and intervals. The arguments are those of `predict`.

        Returns
        -------
        Prediction
            Call its `summary_frame()`.
        """
        return self._prediction([self._requests.each_row(new, which, times, options)])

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

        With delayed entry, the population is everyone at time 0, not only those who survived to enter. So each
        row that has an entry time is weighted by 1 / S(entry), under the covariates that it was observed with.

        Parameters
        ----------
        new, which, times, **options : optional
            As in `predict`. Random effects are averaged over by default, and `risk_class` puts everyone in
            that class.
        at : dict, optional
            Values to give everyone in turn, such as `{"trt": [0, 1]}`; there is a row for each.
        weights : array_like, optional
            Each row's whole weight. By default, its frequency weight (1 for a new row) over S(entry).

        Returns
        -------
        Prediction
        """
        return self._prediction(
            self._requests.populations(new, which, times, {} if at is None else at, weights, options)
        )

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
        tasks = self._requests.populations(new, which, times, at, weights, options)
        if len(tasks) < 2:
            raise ValueError("contrast needs two or more values in at=, as in {'trt': [0, 1]}.")
        if which in CROSSINGS and self._problem.model.cox:
            raise ValueError(
                f"A Cox baseline gives no interval for a difference in {which!r}. Compare 'rmst'."
            )
        with np.errstate(all="ignore"):
            found = self._differences(tasks)
            self._warn_of_extrapolation(tasks, None)
        return _labelled(found, tasks[1:])

    def _prediction(self, tasks: list[Task], warn: bool = True) -> Prediction:
        with np.errstate(all="ignore"):
            parts = [self._estimates(task) for task in tasks]
            if warn:
                self._warn_of_extrapolation(tasks, [part.value for part in parts])
        return _labelled(gathered(parts), tasks)

    def _warn_of_extrapolation(self, tasks: list[Task], answers: list[Array] | None) -> None:
        has_plateau = "FollowUpWarning" not in dict(self.notes)
        for at, task in enumerate(tasks):
            answer = None if answers is None else answers[at]
            if notes := extrapolation_notes(self._problem, task, answer, self._point, has_plateau):
                issue(notes)
                return


def _labelled(found: Estimates, tasks: list[Task]) -> Prediction:
    index = tasks[0].index.append([task.index for task in tasks[1:]])
    return Prediction(
        found.value, found.std_err, found.bounds, index, tasks[0].times, tasks[0].question.which
    )
