"""What maximum-likelihood and Bayesian results have in common, besides predictions."""

from __future__ import annotations

import os
import pickle
from typing import IO, Any, Self

import numpy as np
import pandas as pd

from sm_cure._types import EffectsMode, ResidualKind, Times
from sm_cure.exceptions import NotAvailableError, Note, choose
from sm_cure.inference import baseline_table, derived, intervals
from sm_cure.inference.imputation import require_covariates
from sm_cure.likelihood.piecewise import PiecewiseBaseline
from sm_cure.prediction.effect_table import effect_index
from sm_cure.results import meanings, summary
from sm_cure.results.interface import Model
from sm_cure.results.intervals import Prediction, for_tasks
from sm_cure.results.predictive import Predictive


class FittedModel(Predictive):
    """The base of every fit's results."""

    model: Model
    params: pd.Series

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        raise NotImplementedError

    @property
    def notes(self) -> list[Note]:
        """The warnings that the data and the fit gave, each as (class name, text)."""
        return self.internals.notes

    @property
    def n_events(self) -> float:
        """The number of events, weighted."""
        return self.internals.problem.study.outcome.n_events

    @property
    def n_dropped(self) -> int:
        """The number of rows left out for missing values."""
        return self.internals.problem.study.table.dropped["rows"]

    def _require_effects(self, what: str) -> None:
        if not self.internals.problem.model.effects:
            raise NotAvailableError(f"{what} needs a random term in the formula, such as (1 | id).")

    @property
    def variance_components(self) -> pd.DataFrame:
        """Variances, covariances and correlations on their natural scale, with 95% intervals."""
        self._require_effects("variance_components")
        return self.internals.derived(lambda x: derived.variance_components(self.internals.problem.model, x))

    @property
    def random_effects(self) -> pd.DataFrame:
        """Each cluster's predicted effects with 95% intervals; see `get_random_effects`."""
        return self.get_random_effects()

    def get_random_effects(self, alpha: float = 0.05, add_fixed: bool = False) -> pd.DataFrame:
        """Empirical Bayes (or posterior) estimates of the random effects.

        Parameters
        ----------
        alpha : float
            The intervals have level 1 - alpha, and allow for the error in the parameters.
        add_fixed : bool
            Add the fixed coefficient of the same name, if there is one: each institution's own
            treatment effect, say.

        Returns
        -------
        DataFrame
            `estimate`, `std_err`, `lower` and `upper`, indexed by submodel, factor, term and level.
        """
        self._require_effects("random_effects")
        return intervals.table(
            *self.internals.effects(alpha, add_fixed), effect_index(self.internals.problem)
        )

    @property
    def baseline(self) -> pd.DataFrame:
        """The baseline at covariates 0, on its natural scale, with standard errors and 95% intervals.

        A Cox baseline has a row per event time, a piecewise one a row per interval, and a parametric one a
        row per shape parameter. If covariates of 0 are too far from the data for the hazard to be a finite number,
        as the year 0 can be, the table is for their means, which it gives in columns named `at <term>`.
        """
        if isinstance(self.internals.problem.model.baseline, PiecewiseBaseline):
            return baseline_table.piecewise_table(
                self.internals.problem, self.internals.point, self.internals.derived
            )
        return self.internals.derived(lambda x: derived.baseline_parameters(self.internals.problem.model, x))

    @property
    def cells(self) -> pd.DataFrame:
        """The general location model's cell probabilities, means and covariances."""
        incomplete = self.internals.problem.study.incomplete
        if incomplete is None or incomplete.location is None:
            raise NotAvailableError("cells needs a model fitted with covariates=GeneralLocation(...).")
        return self.internals.derived(lambda x: derived.cell_table(self.internals.problem, x))

    @property
    def missing_patterns(self) -> pd.DataFrame:
        """How many rows lack each combination of the modelled covariates."""
        require_covariates(self.internals.problem, "missing_patterns")
        return summary.missing_patterns(self.internals.problem)

    def baseline_distribution(self, times: Times) -> Prediction:
        """F(t) of a promotion-time model, or 1 - S(t) of a latency distribution, at covariates 0.

        Parameters
        ----------
        times : array_like

        Returns
        -------
        Prediction
        """
        tasks = [self.internals.requests.baseline_distribution(times)]
        return for_tasks(self.internals.estimates(tasks), tasks)

    def ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """Odds, hazard and time ratios: the exponentials of the coefficients that have such a meaning.

        Parameters
        ----------
        alpha : float
            The intervals have level 1 - alpha.

        Returns
        -------
        DataFrame
            `kind`, `estimate`, `lower` and `upper`. A probit coefficient is no ratio, and is left out, as are
            the levels that stand in for a missing intercept.
        """
        kinds = meanings.ratio_kinds(self.internals.problem)
        with np.errstate(over="ignore"):
            table = np.exp(pd.concat([self.params, self.conf_int(alpha)], axis=1))
        table = table.set_axis(["estimate", "lower", "upper"], axis=1)
        table.insert(0, "kind", kinds)
        return table[table["kind"].notna()]

    def residuals(
        self, kind: ResidualKind = "martingale", *, effects: EffectsMode | None = None
    ) -> pd.Series:
        """Residuals of the fitted rows, from the cumulative hazard of the cured and uncured together.

        Parameters
        ----------
        kind : {"martingale", "cox_snell", "deviance"}
        effects : {"cluster", "population", "typical"}, optional
            With random terms, the default is "cluster": the cumulative hazard's posterior mean, given all the
            data. Those residuals have mean 0, but each has adapted to its own row. "population", the default
            for `CureJoint`, takes the cumulative hazard of the average curve.

        Returns
        -------
        Series
            Unless they have adapted to their rows, Cox-Snell residuals are a censored sample from the unit
            exponential if the model is right.
        """
        choose("kind", kind, ["martingale", "cox_snell", "deviance"])
        values = self.internals.residuals(kind, effects)
        return pd.Series(values, self.internals.problem.study.frame.index, name=kind)

    def cured_probability(self) -> pd.Series:
        """Each fitted row's chance of being cured, given all the data: 0 after an event, bar a background one.

        Returns
        -------
        Series
        """
        return pd.Series(
            self.internals.cured_chances(), self.internals.problem.study.frame.index, name="cured"
        )

    def _extra_blocks(self) -> list[summary.Block]:
        blocks = []
        if self.internals.problem.study.incomplete is not None:
            blocks.append(
                summary.block("Missingness patterns: the covariates that are missing", self.missing_patterns)
            )
        return blocks

    def save(self, fname: str | os.PathLike[str] | IO[bytes], remove_data: bool = False) -> None:
        """Save the fit, with the columns of the data that it used, as a versioned record.

        Parameters
        ----------
        fname : path or binary file
        remove_data : bool
            Must be False: predictions and standard errors are rebuilt from the data.
        """
        if remove_data:
            raise NotAvailableError("remove_data=True is not available: a saved fit needs its columns.")
        content = pickle.dumps(self, protocol=5)  # first, so that a failure leaves any old file whole
        if isinstance(fname, str | os.PathLike):
            with open(fname, "wb") as file:
                file.write(content)
        else:
            fname.write(content)

    @classmethod
    def load(cls, fname: str | os.PathLike[str] | IO[bytes]) -> Self:
        """Open a saved fit; the same as `sm_cure.load`."""
        return load(fname)

    def __reduce__(self) -> tuple[object, ...]:
        return self.model.internals.pickled(self.internals.state)


def load(fname: str | os.PathLike[str] | IO[bytes]) -> Any:
    """Open a fit written by `save`.

    Loading runs code: the file is a pickle, and its formulas are evaluated. Open only files that you trust.

    Parameters
    ----------
    fname : path or binary file

    Returns
    -------
    The results, of the class that was saved.
    """
    if isinstance(fname, str | os.PathLike):
        with open(fname, "rb") as file:
            return load(file)
    try:
        results = pickle.load(fname)
    except (pickle.UnpicklingError, EOFError) as error:
        raise ValueError(f"The file is not a whole sm_cure fit: {error}.") from error
    if not isinstance(results, FittedModel):
        raise ValueError(f"The file holds a {type(results).__name__}, not an sm_cure fit.")
    return results
