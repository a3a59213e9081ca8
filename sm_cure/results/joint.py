"""Results of the joint model: dynamic prediction, and the marker's trajectories."""

from __future__ import annotations

import pandas as pd
from scipy import stats

from sm_cure._types import Data, PerRow, Times
from sm_cure.prediction.questions import read_times
from sm_cure.results.attributes import detached
from sm_cure.results.fitted import CureResults
from sm_cure.results.intervals import Prediction
from sm_cure.results.student import StudentJoint


class JointResults(CureResults):
    """A fitted joint model: `CureResults`, with the marker's trajectories.

    `predict` averages over the random effects. With `visits=`, it does so given those marker values and
    survival to `given`; with `effects="cluster"`, given the fitted subjects' own visits. Those are read as
    they were observed: a covariate that `new` changes alters the survival model alone.
    """

    internals: StudentJoint
    _internals_class = StudentJoint

    def fitted_marker(self) -> pd.DataFrame:
        """The marker at each fitted visit.

        Returns
        -------
        DataFrame
            The subject and time; the `observed` marker; its `marginal` mean, from the fixed effects; its
            `fitted` mean, with the subject's predicted effects; and the `residual` from that.
        """
        study, (observed, marginal, fitted) = self.internals.study, self.internals.marker_at_visits()
        table = study.visits[[study.key, study.time]].assign(
            observed=observed, marginal=marginal, fitted=fitted, residual=observed - fitted
        )
        return detached(table)

    def marker_trajectory(
        self,
        new: Data | None = None,
        times: Times | None = None,
        *,
        visits: Data | None = None,
        given: PerRow | None = None,
        time_varying: Data | None = None,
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
        grid = read_times(times, "times")
        index, found = self.internals.marker_trajectory(new, grid, visits, given, time_varying)
        return Prediction(
            found.value, found.std_err, self.internals.widened(found).bounds, index, grid, "marker"
        )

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
        degrees = self.internals.t_degrees
        tail = stats.chi2.sf(statistic, 1) if degrees is None else stats.f.sf(statistic, 1, degrees)
        return pd.DataFrame({"statistic": statistic, "pvalue": tail / 2})

    def _variance_table(self, alpha: float) -> pd.DataFrame:
        table = super()._variance_table(alpha)
        table.insert(2, "P (50:50)", self.variance_tests()["pvalue"])
        return table
