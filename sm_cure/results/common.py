"""What maximum-likelihood and Bayesian results have in common, besides predictions."""

from __future__ import annotations

import os
import pickle
from collections.abc import Callable
from typing import IO, Any, Self

import numpy as np
import pandas as pd

from sm_cure._types import Array
from sm_cure.exceptions import NotAvailableError, Note, choose
from sm_cure.likelihood.steps import PiecewiseBaseline
from sm_cure.prediction.effect_table import effect_index
from sm_cure.results import baseline_table, intervals, meanings, natural, summary
from sm_cure.results.imputation import require_covariates
from sm_cure.results.intervals import Prediction
from sm_cure.results.predictive import Predictive


class FittedModel(Predictive):
    """A subclass says how a function of the parameters gets its interval."""

    model: Any
    params: pd.Series
    _state: Any

    def _natural(self, function: Callable[[Array], natural.Named], alpha: float = 0.05) -> pd.DataFrame:
        raise NotImplementedError

    def _effect_table(self, alpha: float, add_fixed: bool) -> tuple[Array, Array, tuple[Array, Array]]:
        raise NotImplementedError

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        raise NotImplementedError

    @property
    def notes(self) -> list[Note]:
        """The warnings that the data and the fit gave, each as (class name, text)."""
        return [(category, text) for category, text in [*self._problem.study.table.notes, *self._state.notes]]

    @property
    def n_events(self) -> float:
        """The number of events, weighted."""
        return self._problem.study.outcome.n_events

    @property
    def n_dropped(self) -> int:
        """The number of rows left out for missing values."""
        return self._problem.study.table.dropped["rows"]

    def _require_effects(self, what: str) -> None:
        if not self._problem.model.effects:
            raise NotAvailableError(f"{what} needs a random term in the formula, such as (1 | id).")

    @property
    def variance_components(self) -> pd.DataFrame:
        """Variances, covariances and correlations on their natural scale, with 95% intervals."""
        self._require_effects("variance_components")
        return self._natural(lambda x: natural.variance_components(self._problem.model, x))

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
        return intervals.table(*self._effect_table(alpha, add_fixed), effect_index(self._problem))

    @property
    def baseline(self) -> pd.DataFrame:
        """The baseline at covariates 0, on its natural scale, with standard errors and 95% intervals.

        A Cox baseline has a row per event time, a piecewise one a row per interval, and a parametric one a
        row per shape parameter. If covariates of 0 are too far from the data for the hazard to be a finite number,
        as the year 0 can be, the table is for their means, which it gives in columns named `at <term>`.
        """
        if isinstance(self._problem.model.baseline, PiecewiseBaseline):
            return baseline_table.piecewise_table(self._problem, self._natural)
        return self._natural(lambda x: natural.baseline_parameters(self._problem.model, x))

    @property
    def cells(self) -> pd.DataFrame:
        """The general location model's cell probabilities, means and covariances."""
        incomplete = self._problem.study.incomplete
        if incomplete is None or incomplete.location is None:
            raise NotAvailableError("cells needs a model fitted with covariates=GeneralLocation(...).")
        return self._natural(lambda x: natural.cell_table(self._problem, x))

    @property
    def missing_patterns(self) -> pd.DataFrame:
        """How many rows lack each combination of the modelled covariates."""
        require_covariates(self._problem, "missing_patterns")
        return summary.missing_patterns(self._problem)

    def baseline_distribution(self, times: Any) -> Prediction:
        """F(t) of a promotion-time model, or 1 - S(t) of a latency distribution, at covariates 0.

        Parameters
        ----------
        times : array_like

        Returns
        -------
        Prediction
        """
        return self._prediction([self._requests.baseline_distribution(times)])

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
        kinds = meanings.ratio_kinds(self._problem)
        with np.errstate(over="ignore"):
            table = np.exp(pd.concat([self.params, self.conf_int(alpha)], axis=1))
        table = table.set_axis(["estimate", "lower", "upper"], axis=1)
        table.insert(0, "kind", kinds)
        return table[table["kind"].notna()]

    def residuals(self, kind: str = "martingale", *, effects: str | None = None) -> pd.Series:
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
        outcome = self._problem.study.outcome
        if outcome.upper is not None or outcome.background is not None:
            raise NotAvailableError("Residuals need exact or right-censored times, and no background_hazard.")
        with np.errstate(all="ignore"):
            expected = self._values(self._requests.expected_events(effects))[:, 0]
        values = expected if kind == "cox_snell" else outcome.event - expected
        if kind == "deviance":
            with np.errstate(divide="ignore"):
                values = np.sign(values) * np.sqrt(
                    np.maximum(-2 * (values + np.log(np.where(outcome.event, expected, 1))), 0)
                )
        return pd.Series(values, self._problem.study.frame.index, name=kind)

    def _cured(self) -> Array:
        raise NotImplementedError

    def cured_probability(self) -> pd.Series:
        """Each fitted row's chance of being cured, given all the data: 0 after an event, bar a background one.

        Returns
        -------
        Series
        """
        return pd.Series(self._cured(), self._problem.study.frame.index, name="cured")

    def _extra_blocks(self) -> list[summary.Block]:
        blocks = []
        if self._problem.study.incomplete is not None:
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

    def __reduce__(self) -> tuple[Any, ...]:
        return self.model._reduce(self._state)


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
