"""What maximum-likelihood and Bayesian results have in common, besides predictions."""

from __future__ import annotations

import os
import pickle
from collections.abc import Mapping, Sequence
from typing import IO, TYPE_CHECKING, Any, Literal, Self, cast, overload

import numpy as np
import pandas as pd

from sm_cure._types import (
    Array,
    Column,
    Data,
    EffectsMode,
    LabelMap,
    MarginMethod,
    MarginPlace,
    ResidualKind,
    Time,
    Times,
)
from sm_cure.exceptions import NotAvailableError, Note, choose, proportion
from sm_cure.inference import baseline_table, derived, intervals
from sm_cure.inference.estimate import Estimate
from sm_cure.inference.imputation import require_covariates
from sm_cure.inference.proportionality import Proportionality
from sm_cure.likelihood.piecewise import PiecewiseBaseline
from sm_cure.prediction.effect_table import effect_index
from sm_cure.prediction.margin_moves import MarginRequest
from sm_cure.results import evaluation, meanings, summary
from sm_cure.results.attributes import ReadAsCopy, detached
from sm_cure.results.interface import Model
from sm_cure.results.intervals import Prediction, for_tasks
from sm_cure.results.margins import MarginalEffects
from sm_cure.results.predictive import Predictive
from sm_cure.results.publication import PublicationTable
from sm_cure.results.table import publication_table

if TYPE_CHECKING:
    from sm_cure.models.base import CureModel
    from sm_cure.results.fitted import CureResults
    from sm_cure.results.posterior import BayesResults


class FittedModel(Predictive):
    """The base of every fit's results."""

    model: CureModel[CureResults, BayesResults]
    params = ReadAsCopy[pd.Series]()

    def _belong_to(self, model: Model) -> None:
        """This layer needs only a `Model`. Users get the whole class."""
        self.model = cast("CureModel[CureResults, BayesResults]", model)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        raise NotImplementedError

    def _margins(self, request: MarginRequest) -> MarginalEffects:
        raise NotImplementedError

    def _joint_pvalue(self, index: list[int], constant: Array) -> float:
        """As `term_tests.joint_pvalue`; NaN for a fit that has no tests."""
        return np.nan

    def _facts(self, alpha: float) -> dict[str, object]:
        """What the header of a summary says of the fit."""
        raise NotImplementedError

    def _coefficients(self, alpha: float) -> pd.DataFrame:
        """A row for each parameter, with the columns of `summary2`."""
        raise NotImplementedError

    def _remarks(self) -> list[str]:
        """What a summary says below its tables, besides the warnings."""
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
        found = self.internals.effects(alpha, add_fixed)
        return detached(intervals.table(*found, effect_index(self.internals.problem)))

    @property
    def baseline(self) -> pd.DataFrame:
        """The baseline at covariates 0, on its natural scale, with standard errors and 95% intervals.

        A Cox baseline has a row per event time, a piecewise one a row per interval, and a parametric one a
        row per shape parameter. If covariates of 0 are too far from the data for the hazard to be a finite number,
        as the year 0 can be, the table is for their means, which it gives in columns named `at <term>`.
        """
        if isinstance(self.internals.problem.model.baseline.parts[0], PiecewiseBaseline):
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
        return self.internals.derived(derived.cell_table(self.internals.problem))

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

    def table(
        self,
        submodels: str | Sequence[str] | None = None,
        *,
        labels: LabelMap | None = None,
        alpha: float = 0.05,
        digits: int = 2,
    ) -> PublicationTable:
        """A table for a paper: each variable's levels, with their counts, ratios, intervals and p-values.

        Intercepts, the baseline, variances and any model of missing covariates are left to `summary`.

        Parameters
        ----------
        submodels : str or sequence of str, optional
            Any of "incidence", "latency", "shape", "tvc", "membership", "longitudinal" and "association"; by
            default all.
        labels : dict, optional
            What to call variables, levels and submodels, as in
            `{"rx": "Treatment", ("rx", "Obs"): "Observation", "incidence": "Recurrence"}`.
        alpha : float
            The intervals have level 1 - alpha.
        digits : int
            The fewest decimals with which an estimate is shown. One with a narrow interval gets more.

        Returns
        -------
        PublicationTable
            A DataFrame, with `to_html`, `to_latex`, `to_csv` and `to_excel`. Its columns are `n` and `events`, by
            weight; the `measure`, such as "hazard ratio among the uncured"; its `estimate`, `lower` and `upper`;
            `pvalue`, unless the fit is Bayesian; and a `note`: "reference", "fixed", "not estimable", or "curve"
            for a spline, which has one row and one test.
        """
        return publication_table(self, submodels, labels, alpha, digits)

    @overload
    def residuals(self, kind: ResidualKind = ..., *, effects: EffectsMode | None = ...) -> pd.Series: ...

    @overload
    def residuals(self, kind: Literal["schoenfeld"]) -> pd.DataFrame: ...

    def residuals(
        self, kind: ResidualKind | Literal["schoenfeld"] = "martingale", *, effects: EffectsMode | None = None
    ) -> pd.Series | pd.DataFrame:
        """Residuals of the fitted rows, from the cumulative hazard of the cured and uncured together.

        Parameters
        ----------
        kind : {"martingale", "cox_snell", "deviance", "schoenfeld"}
        effects : {"cluster", "population", "typical"}, optional
            With random terms, the default is "cluster": the cumulative hazard's posterior mean, given all the
            data. Those residuals have mean 0, but each has adapted to its own row. "population", the default
            for `CureJoint`, takes the cumulative hazard of the average curve.

        Returns
        -------
        Series or DataFrame
            Unless they have adapted to their rows, Cox-Snell residuals are a censored sample from the unit
            exponential if the model is right. Schoenfeld's have a row for each event, by stratum and time, and a
            column for each coefficient that `ph_test` tests: the event's covariates, less their mean over those at
            risk, who are weighted by their hazards and their chances of being uncured.
        """
        choose("kind", kind, ["martingale", "cox_snell", "deviance", "schoenfeld"])
        if kind == "schoenfeld":
            if effects is not None:
                raise ValueError(
                    "Schoenfeld residuals take no effects=: they average over them, given all the data."
                )
            if not isinstance(self.internals, Estimate):
                raise NotAvailableError("Schoenfeld residuals need a fit by maximum likelihood.")
            return detached(Proportionality(self.internals, "residuals('schoenfeld')").schoenfeld()[0])
        values = self.internals.residuals(kind, effects)
        return detached(pd.Series(values, self.internals.problem.study.frame.index, name=kind))

    @property
    def resid(self) -> pd.Series:
        """The martingale residuals; see `residuals`."""
        return self.residuals()

    @property
    def fittedvalues(self) -> pd.Series:
        """Each fitted row's cure rate, from its covariates: `predict()`."""
        return self.predict()

    def get_margeff(
        self,
        at: MarginPlace = "overall",
        method: MarginMethod = "dydx",
        atexog: Mapping[str | int, object] | Array | None = None,
        dummy: bool = False,
        count: bool = False,
    ) -> MarginalEffects:
        """Marginal effects on the cure rate. A positive one means more cures.

        As in statsmodels, there is an effect for each column of the incidence (or membership) design. A variable
        that is in several terms, or in a spline, has one effect instead, through all of them. Random effects
        are averaged over, and so are gaps in modelled covariates, given all the data.

        Parameters
        ----------
        at : {"overall", "mean", "median", "zero", "all"}
            Average the effects over the fitted rows, with their weights; or take them at the columns' means,
            medians or zeros; or give each row's own, without errors.
        method : {"dydx", "eyex", "dyex", "eydx"}
            The slope of the cure rate y in x. An "e" puts the log of y, or of x, in its place.
        atexog : dict or ndarray, optional
            Values to give everyone, by the name of a column of the data, or by the name or position of a column
            of the design, in which the intercept counts. Or rows of that design, to replace the fitted ones.
        dummy : bool
            For a column of zeros and ones, give the change from 0 (for a factor, its reference level) to 1.
        count : bool
            For any other column of whole numbers from 0 up, give half the change from x - 1 to x + 1.

        Returns
        -------
        MarginalEffects
        """
        return self._margins(MarginRequest(at=at, method=method, atexog=atexog, dummy=dummy, count=count))

    def evaluate(
        self,
        test: Data | None,
        times: Times,
        *,
        given: Time | None = None,
        weights: Column | float | None = None,
        effects: EffectsMode | None = None,
        visits: Data | None = None,
        time_varying: Data | None = None,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """Score the fit's predictions against what happened, with the measures of `sm_cure.metrics`.

        Parameters
        ----------
        test : DataFrame or None
            Rows with the columns of the covariates and of the outcome. None means the fitted rows, which flatter
            the fit; `cross_validate` does not.
        times : array_like
            The risks of an event by these times are scored. They count from 0, whatever `given` is.
        given : float, optional
            A landmark. Those who are event-free and under observation then are scored, on what was known of them
            then: later visits and later start-stop rows are not read.
        weights : str or array_like, optional
            The frequencies of the rows of `test`.
        effects : {"population", "cluster", "typical"}, optional
            As in `predict`. By default the rows are taken to be from new clusters.
        visits, time_varying : DataFrame, optional
            `CureJoint` only: the marker values and covariate histories of the subjects in `test`.
        alpha : float
            The intervals have level 1 - alpha.

        Returns
        -------
        DataFrame
            `estimate`, `std_err`, `lower` and `upper`, indexed by score and time. At each time: "brier", "ipa", "auc"
            and "observed_to_expected". Up to the last: "integrated_brier", if there are several, and the
            concordances "harrell" and "uno". Then "cure_auc", if the model has a cure fraction and no life table, and
            at least ten rows outlast the last event.
        """
        return evaluation.evaluate(
            self,
            test,
            times,
            given=given,
            weights=weights,
            effects=effects,
            visits=visits,
            time_varying=time_varying,
            alpha=alpha,
        )

    def cured_probability(self) -> pd.Series:
        """Each fitted row's chance of being cured, given all the data: 0 after an event, bar a background one.

        With start-stop rows, there is one for each person.

        Returns
        -------
        Series
        """
        index = self.internals.problem.study.person_index
        return detached(pd.Series(self.internals.cured_chances(), index, name="cured"))

    def _header(self, alpha: float, yname: str | None) -> dict[str, object]:
        facts = {**self.model.internals.facts(), **self._facts(proportion("alpha", alpha))}
        return facts | {"Outcome": self.model.endog_names if yname is None else yname}

    def summary2(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        float_format: str = "%.4f",
    ) -> summary.FrameSummary:
        """The fit in statsmodels' other style, whose `tables` are DataFrames: a header, and all the parameters.

        Parameters
        ----------
        yname, xname, title, alpha : optional
            As in `summary`.
        float_format : str

        Returns
        -------
        statsmodels.iolib.summary2.Summary
        """
        problem, found = self.internals.problem, summary.FrameSummary()
        found.add_title(title or f"Results: {type(self.model).__name__}")
        found.add_dict({f"{name}:": str(value) for name, value in self._header(alpha, yname).items()})
        names = summary.row_names(problem.model.layout.names, xname)
        found.add_df(self._coefficients(alpha).set_axis(names), float_format=float_format)
        headings = meanings.headings(problem)
        blocks = dict.fromkeys(problem.model.layout.blocks)
        explained = [f"{headings[name]}." for name in blocks if ":" in headings.get(name, "")]
        for text in [*explained, *self._remarks(), *summary.worded(self.notes)]:
            found.add_text(text)
        return found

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
