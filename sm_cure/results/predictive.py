"""Predictions, shared by maximum-likelihood and Bayesian results."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TypedDict, Unpack, overload

import numpy as np
import pandas as pd

from sm_cure import limits, workers
from sm_cure._types import (
    CauseName,
    Data,
    EffectsMode,
    NewData,
    ParamSets,
    PerRow,
    Quantity,
    Seed,
    Settings,
    Times,
    Weights,
)
from sm_cure.design import arrays
from sm_cure.design.life.matching import LifeTableMatch
from sm_cure.exceptions import count, issue
from sm_cure.prediction.fitted import Fitted
from sm_cure.results.at_params import at_params
from sm_cure.results.intervals import Prediction, for_tasks, labelled


class PredictionOptions(TypedDict, total=False):
    """The keywords that `predict` and its relatives share."""

    horizon: PerRow | None
    given: PerRow | None
    q: float
    effects: EffectsMode
    background_hazard: PerRow | LifeTableMatch | None
    discount: float | None
    cause: CauseName
    bandwidth: float
    risk_class: int
    visits: Data | None
    time_varying: Data | None
    exog: NewData | None
    exog_cure: NewData | None
    exog_latency: NewData | None
    exog_membership: NewData | None
    transform: bool


class Predictive:
    """The methods that predict.

    Attributes
    ----------
    internals : Fitted
        What the package's own layers know of the fit. Unlike the rest, it can change between releases.
    """

    internals: Fitted

    def _read(
        self, new: NewData | None, options: Mapping[str, object]
    ) -> tuple[Data | None, dict[str, object]]:
        """The rows, however statsmodels would have them passed; and the other options."""
        rest, table = dict(options), self.internals.problem.study.table
        designs = {name: rest.pop(name) for name in arrays.ARGUMENTS if name in rest}
        designs = {name: design for name, design in designs.items() if design is not None}
        if new is not None:
            if "exog" in designs:
                raise ValueError("new and exog are two names for the same rows. Pass one of them.")
            designs["exog"] = new
        if not rest.pop("transform", True) and not table.arrays:
            raise ValueError(
                "transform=False is not available for a model with a formula. Pass the data's columns."
            )
        return arrays.new_rows(designs, table), rest

    @overload
    def predict(
        self,
        new: NewData | None = ...,
        which: Quantity = ...,
        times: None = ...,
        *,
        params: ParamSets | None = ...,
        **options: Unpack[PredictionOptions],
    ) -> pd.Series: ...

    @overload
    def predict(
        self,
        new: NewData | None = ...,
        which: Quantity = ...,
        times: Times = ...,
        *,
        params: ParamSets | None = ...,
        **options: Unpack[PredictionOptions],
    ) -> pd.DataFrame: ...

    def predict(
        self,
        new: NewData | None = None,
        which: Quantity = "cure",
        times: Times | None = None,
        *,
        params: ParamSets | None = None,
        **options: Unpack[PredictionOptions],
    ) -> pd.Series | pd.DataFrame:
        """Predict a quantity for each row of `new`.

        Parameters
        ----------
        new : DataFrame or dict of arrays, optional
            The patients; by default the fitted rows. A gap in a modelled covariate is averaged over.
            A model built from arrays also takes an array with the columns of its `exog`.
        which : str
            Without `times`: "cure"; "mean"; "median_uncured"; and, with `q`, "quantile" (the time by which a
            share q of all patients have had the event, infinite if they never do), "uncured_quantile" and
            "time_to_cure" (the time from which the chance of cure is at least q).
            With `times`: "survival", "uncured_survival", "hazard", "cumulative_hazard", "conditional_cure"
            (the chance of cure given survival to that time), "rmst" (the restricted mean), "class_probability".
            All those leave any background hazard out. These put it back, from the fit's life table or from
            `background_hazard`: "all_cause_survival", "all_cause_hazard", "all_cause_rmst" and the general
            population's "expected_survival", with `times`; "all_cause_mean", without; and "life_years_lost" and
            "crude_probability" (of death), by `times` or over a whole lifetime.
        times : array_like, optional
            Every row is predicted at each of these. Timedeltas count in days.
        params : DataFrame, Series or array_like, optional
            Predict at these parameters, and not at the fit's: one vector, or a row for each draw, as
            `sample_params` gives. With several, the answer's index starts with the draw.
        horizon : str or array_like, optional
            In place of `times`: one time for each row, or the name of the column that holds them. The answer is
            then a Series. A column's name in `times` means the same.
        given : float or array_like, optional
            Condition on being event-free at this time. A mean is then the time gained after it.
        q : float, optional
            A level between 0 and 1.
        effects : {"typical", "cluster", "population"}, optional
            Set the random effects to 0 (the default); average over their joint posterior in the fitted
            cluster that `new` names; or average over all clusters (the default for `CureJoint`).
        background_hazard : float, str, array_like or LifeTableMatch, optional
            `LifeTable.match(...)`, in place of any life table of the fit's. Or rates by hand:
            a constant rate for all, or per row; or a column per time, for the stretch that ends there. Here, in
            `horizon` and in `given`, a Series or DataFrame is matched to the rows, and to the times, by its labels.
        discount : float, optional
            For a mean, restricted or not, and "life_years_lost": time that is lived t after the start counts
            (1 + discount)**-t. With a life table t is in years, and otherwise in the model's unit.
        cause : {"disease", "other"}, optional
            For "crude_probability": of dying from the disease (the default), or from other causes.
        bandwidth : float, optional
            The half-width of the kernel that smooths a Cox baseline's jumps into a hazard.
        risk_class : int, optional
            `CureLatentClass` only: predict for members of this class, counted from 1.
        visits, time_varying : DataFrame, optional
            `CureJoint` only: the patients' marker values so far, and their covariate histories. With
            `visits`, `given` defaults to each patient's last visit, even one at which the marker is missing.
        exog : optional
            statsmodels' name for `new`.
        exog_cure, exog_latency, exog_membership : array_like, optional
            For a model built with that array: its rows for these patients.
        transform : bool
            As in statsmodels, it changes nothing for a model built from arrays. With a formula, it must be True.

        Returns
        -------
        Series or DataFrame
            On the index of `new`, with a column for each time if there are `times`.
        """
        rows, rest = self._read(new, options)
        task = self.internals.requests.each_row(rows, which, times, rest)
        if params is not None:
            if options.get("effects") == "cluster":
                raise ValueError("params= is not available with effects='cluster'. Use get_prediction.")
            return at_params(self.internals, [task], params)
        return labelled(self.internals.values(task), task.index, task.times, which)

    def sample_params(self, n: int = 1000, seed: Seed = None) -> pd.DataFrame:
        """Draw parameter vectors, for a probabilistic sensitivity analysis. Pass them to a prediction as `params`.

        They come from the estimate's asymptotic normal distribution, with the fit's own covariance; or from the
        posterior draws, which are repeated only if there are fewer than `n`.

        Parameters
        ----------
        n : int
        seed : int or Generator, optional

        Returns
        -------
        DataFrame
            A row for each draw, and a column for each parameter.
        """
        names = self.internals.problem.model.layout.names
        limits.SAMPLED_VALUES.require(count("n", n), len(names), bytes_each=32)
        draws = self.internals.sample(n, np.random.default_rng(workers.seeds(seed, 1)[0]))
        return pd.DataFrame(draws, pd.RangeIndex(n, name="draw"), list(names))

    def get_prediction(
        self,
        new: NewData | None = None,
        which: Quantity = "cure",
        times: Times | None = None,
        **options: Unpack[PredictionOptions],
    ) -> Prediction:
        """Predict with standard errors and intervals. The arguments are those of `predict`, but for `params`.

        Returns
        -------
        Prediction
            Call its `summary_frame()`.
        """
        rows, rest = self._read(new, options)
        tasks = [self.internals.requests.each_row(rows, which, times, rest)]
        return for_tasks(self.internals.estimates(tasks), tasks)

    @overload
    def standardize(
        self,
        new: NewData | None = ...,
        which: Quantity = ...,
        times: Times | None = ...,
        *,
        at: Settings | None = ...,
        weights: Weights | None = ...,
        params: None = ...,
        **options: Unpack[PredictionOptions],
    ) -> Prediction: ...

    @overload
    def standardize(
        self,
        new: NewData | None = ...,
        which: Quantity = ...,
        times: Times | None = ...,
        *,
        at: Settings | None = ...,
        weights: Weights | None = ...,
        params: ParamSets,
        **options: Unpack[PredictionOptions],
    ) -> pd.Series | pd.DataFrame: ...

    def standardize(
        self,
        new: NewData | None = None,
        which: Quantity = "cure",
        times: Times | None = None,
        *,
        at: Settings | None = None,
        weights: Weights | None = None,
        params: ParamSets | None = None,
        **options: Unpack[PredictionOptions],
    ) -> Prediction | pd.Series | pd.DataFrame:
        """Predict for the average survival curve of a population.

        The population's covariates are taken as fixed, so the intervals reflect the estimates alone. Gaps in
        the fitted rows are averaged over given all the data, outcomes included, and `at` does not move them.

        With delayed entry, the population is everyone at time 0, not only those who survived to enter. So each
        row that has an entry time is weighted by 1 / S(entry), under the covariates that it was observed with.

        Parameters
        ----------
        new, which, times, params, **options : optional
            As in `predict`, but without `horizon`. Random effects are averaged over by default, and `risk_class`
            puts everyone in that class.
        at : dict, optional
            Values to give everyone in turn, such as `{"trt": [0, 1]}`; there is a row for each. A life table that
            reads such a column sees those values too.
        weights : array_like, optional
            Each row's whole weight. By default, its frequency weight (1 for a new row) over S(entry).

        Returns
        -------
        Prediction
            With `params`, a Series or DataFrame as from `predict`, with a row for each draw and setting.
        """
        rows, rest = self._read(new, options)
        tasks = self.internals.requests.populations(
            rows, which, times, {} if at is None else at, weights, rest
        )
        if params is not None:
            return at_params(self.internals, tasks, params)
        return for_tasks(self.internals.estimates(tasks), tasks)

    @overload
    def contrast(
        self,
        at: Settings,
        new: NewData | None = ...,
        which: Quantity = ...,
        times: Times | None = ...,
        *,
        weights: Weights | None = ...,
        params: None = ...,
        **options: Unpack[PredictionOptions],
    ) -> Prediction: ...

    @overload
    def contrast(
        self,
        at: Settings,
        new: NewData | None = ...,
        which: Quantity = ...,
        times: Times | None = ...,
        *,
        weights: Weights | None = ...,
        params: ParamSets,
        **options: Unpack[PredictionOptions],
    ) -> pd.Series | pd.DataFrame: ...

    def contrast(
        self,
        at: Settings,
        new: NewData | None = None,
        which: Quantity = "cure",
        times: Times | None = None,
        *,
        weights: Weights | None = None,
        params: ParamSets | None = None,
        **options: Unpack[PredictionOptions],
    ) -> Prediction | pd.Series | pd.DataFrame:
        """Differences between the rows of `standardize`: each later one, less the first.

        Parameters
        ----------
        at : dict
            The values to compare, reference first, such as `{"rx": ["Obs", "Lev+5FU"]}`.
        new, which, times, weights, params, **options : optional
            As in `standardize`.

        Returns
        -------
        Prediction
            With `params`, a Series or DataFrame, as in `standardize`.
        """
        rows, rest = self._read(new, options)
        tasks = self.internals.requests.populations(rows, which, times, at, weights, rest)
        if len(tasks) < 2:
            raise ValueError("contrast needs two or more values in at=, as in {'trt': [0, 1]}.")
        if which == "cure" and not self.internals.problem.model.has_cure:
            text = "Nobody is cured in this model, so cure rates cannot differ. Pass which='survival' and times=, say."
            issue([("UserWarning", text)])
        if params is not None:
            return at_params(self.internals, tasks, params, differences=True)
        return for_tasks(self.internals.differences(tasks), tasks[1:])
