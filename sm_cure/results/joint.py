"""Results of the joint model: dynamic prediction, and the marker's trajectories."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats

from sm_cure._types import Array
from sm_cure.design import frames
from sm_cure.design.predictors import build
from sm_cure.design.visits import MARKER, JointStudy, owners
from sm_cure.exceptions import choose
from sm_cure.integration.objective import Point
from sm_cure.likelihood.tape import Tape
from sm_cure.results import delta, intervals
from sm_cure.results.fitted import CureResults
from sm_cure.results.intervals import Prediction
from sm_cure.results.joint_patients import JointPatients
from sm_cure.results.linearised import Linearised
from sm_cure.results.predictive import Task
from sm_cure.results.quantities import read_times


class JointResults(CureResults):
    """A fitted joint model: `CureResults`, with the marker's trajectories.

    `predict` averages over the random effects. With `visits=`, it does so given those marker values and
    survival to `given`; with `effects="cluster"`, given the fitted subjects' own visits.
    """

    _options = ("effects", "visits", "time_varying")

    @property
    def _study(self) -> JointStudy:
        assert isinstance(self._problem.study, JointStudy)
        return self._problem.study

    def _histories(self, new: Any, options: dict[str, Any]) -> dict[str, Any]:
        changes = self._study.changes
        return (
            {"time_varying": changes}
            if new is None and len(changes) and "time_varying" not in options
            else {}
        )

    def _patients(
        self, new: Any, options: dict[str, Any], given: Array | None, with_marker: bool = False
    ) -> tuple[pd.DataFrame, pd.DataFrame | None, pd.DataFrame, Array | None]:
        """Subjects, visits, changes, and the time to which each is known to be event-free."""
        study, visits, changes = self._study, options.get("visits"), options.get("time_varying")
        mode = choose("effects", options.get("effects", "population"), ["typical", "cluster", "population"])
        if visits is not None and "effects" in options:
            raise ValueError("visits= already says how to treat the random effects; leave effects= out.")
        if mode == "cluster":
            source = study.frame if new is None else frames.as_frame(new, "new")
            if study.key not in source:
                raise ValueError(f"effects='cluster' needs the column {study.key!r} in the new data.")
            frames.require(
                owners(source, study.frame, study.key) < 0,
                source.index,
                f"{study.key} is not a fitted subject",
            )
            named = source[study.key].astype(object)
            visits = study.table.others["visits"].pipe(
                lambda long: long[long[study.key].astype(object).isin(named)]
            )
            if changes is None and len(study.changes):
                changes = study.changes[study.changes[study.key].astype(object).isin(named)]
        predictors = study.event_predictors + study.marker_predictors() * (visits is not None or with_marker)
        subjects, visits, changes = study.read_patients(new, visits, changes, predictors)
        if visits is not None:
            owner, time = owners(visits, subjects, study.key), visits[study.time].to_numpy(float)
            if given is None:
                given = np.zeros((len(subjects), 1))
                np.maximum.at(given[:, 0], owner, time)
            late = time > np.broadcast_to(given[:, 0], len(subjects))[owner] * (1 + 1e-9)
            frames.require(late & (mode != "cluster"), visits.index, "A visit is later than given")
            visits = visits[~late]
        return subjects, visits, changes, given

    def _task(self, new: Any, which: str, times: Any, options: dict[str, Any]) -> Task:
        study, model = self._study, self._problem.model
        question = self._question(
            study.frame if new is None else frames.as_frame(new, "new"), which, times, options
        )
        subjects, visits, changes, given = self._patients(new, options, question.given)
        if which == "rmst" and given is not None and np.ptp(given):
            raise ValueError("which='rmst' needs one value of given for all rows.")

        def patients(rows: slice, effects: Any) -> tuple[JointPatients, None]:
            some = subjects.iloc[rows]
            own_visits, own_changes = (
                long if long is None or not len(long) else long[owners(long, some, study.key) >= 0]
                for long in (visits, changes)
            )
            return JointPatients(
                study, model, some, own_visits, own_changes, options.get("effects") == "typical"
            ), None

        return Task(replace(question, given=given), subjects.index, patients)

    def _cured(self) -> Array:
        return (
            self.predict(effects="cluster", given=self._study.outcome.time).to_numpy()
            * ~self._study.outcome.event
        )

    def fitted_marker(self) -> pd.DataFrame:
        """The marker at each fitted visit.

        Returns
        -------
        DataFrame
            The subject and time; the `observed` marker; its `marginal` mean, from the fixed effects; its
            `fitted` mean, with the subject's predicted effects; and the `residual` from that.
        """
        study, model = self._study, self._problem.model
        arrays, observed = study.marker_arrays(study.visits), study.marker_values(study.visits)
        group = np.argsort(self._problem.sample.order)[study.owner]
        marginal = observed - study.spread * (
            arrays[f"{MARKER}.y"] - arrays[MARKER] @ self._point.x[model.coefficients[MARKER]]
        )
        own = sum(
            np.sum(arrays[e.key] * b.mean[group], axis=1) for e, b in zip(model.effects, self._predicted)
        )
        fitted = marginal + study.spread * own
        return study.visits[[study.key, study.time]].assign(
            observed=observed, marginal=marginal, fitted=fitted, residual=observed - fitted
        )

    def marker_trajectory(
        self,
        new: Any = None,
        times: Any = None,
        *,
        visits: Any = None,
        given: Any = None,
        time_varying: Any = None,
    ) -> Prediction:
        """Each patient's underlying marker level over time, without measurement error.

        Parameters
        ----------
        new : DataFrame, optional
            The patients; by default the fitted subjects, with their own visits.
        times : array_like
        visits, given, time_varying : optional
            As in `predict`. Without visits, a new patient gets the population's mean and spread.

        Returns
        -------
        Prediction
            Its intervals cover the patient's own level, allowing for the error in the parameters.
        """
        if times is None:
            raise ValueError("marker_trajectory needs times=.")
        study, model, grid = self._study, self._problem.model, read_times(times, "times")
        options = {"visits": visits, "time_varying": time_varying}
        options |= {"effects": "cluster"} if new is None and visits is None else {}
        source = study.frame if new is None else frames.as_frame(new, "new")
        given = self._question(source, "cure", None, {"given": given}).given
        subjects, visits, changes, given = self._patients(new, options, given, with_marker=True)
        patients = JointPatients(study, model, subjects, visits, changes, typical=False)
        owner = np.repeat(np.arange(len(subjects)), len(grid))
        timeline = study.timeline(self._with_constants(subjects, visits, changes), changes, [])
        arrays = build(
            study.marker_predictors(),
            timeline.frame_at(owner, np.nextafter(np.tile(grid, len(subjects)), np.inf)),
        )
        offset = arrays.pop(f"{MARKER}.offset", np.zeros(len(owner)))

        def moments(point: Point) -> tuple[Array, Array]:
            survived = 0 if given is None else patients.by_node(point, given)[..., 0]
            weights = special.softmax(patients.rule[1] + survived + np.zeros((len(subjects), 1)), axis=1)[
                owner
            ]
            nodes = {patients.axis: patients.effects(point.x)[owner]}
            level = (
                study.location
                + study.spread * model.linear(Tape(point.x), MARKER, arrays, nodes).value[..., 0]
            )
            mean = np.sum(weights * level, axis=1)
            spread = np.sum(weights * (level - mean[:, None]) ** 2, axis=1)
            return (mean + offset).reshape(len(subjects), -1), spread.reshape(len(subjects), -1)

        with np.errstate(all="ignore"):
            common = self._point, self._parameter_covariance
            estimate, std_err = delta.standard_errors(lambda point, _: Linearised(moments(point)[0]), *common)
            std_err = np.sqrt(std_err**2 + moments(self._point)[1])
        return Prediction(
            estimate,
            std_err,
            lambda alpha: intervals.wald(estimate, std_err, "real", alpha),
            subjects.index,
            grid,
            "marker",
        )

    def _with_constants(
        self, subjects: pd.DataFrame, visits: pd.DataFrame | None, changes: pd.DataFrame
    ) -> pd.DataFrame:
        """The subjects, with the marker's covariates that only the visits hold, if those never change."""
        study = self._study
        for name in {name for predictor in study.marker_predictors() for name in predictor.variables}:
            if visits is not None and name not in (study.time, *subjects.columns, *changes.columns):
                owner = owners(visits, subjects, study.key)
                if study.visits[name].groupby(study.owner).nunique().max() > 1 or len(set(owner)) < len(
                    subjects
                ):
                    raise ValueError(
                        f"The marker's trajectory needs {name!r} between visits. Write it in terms of {study.time!r} "
                        "and columns of the subjects table, or give it in time_varying."
                    )
                subjects = subjects.assign(
                    **{name: visits[name].array[np.unique(owner, return_index=True)[1]]}
                )
        return subjects

    def variance_tests(self) -> pd.DataFrame:
        """Wald tests that each variance is 0, against the 50:50 mixture of chi-squared(0) and chi-squared(1).

        Returns
        -------
        DataFrame
            `statistic` and `pvalue`.
        """
        table = self.variance_components
        table = table[table.index.str.endswith("_variance")]
        statistic = (table["estimate"] / table["std_err"].where(table["std_err"] > 0)) ** 2
        return pd.DataFrame({"statistic": statistic, "pvalue": stats.chi2.sf(statistic, 1) / 2})

    def _variance_table(self, alpha: float) -> pd.DataFrame:
        table = super()._variance_table(alpha)
        table.insert(2, "P (50:50)", self.variance_tests()["pvalue"])
        return table
