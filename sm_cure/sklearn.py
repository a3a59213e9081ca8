"""A cure model as a scikit-learn estimator. It needs the `sklearn` extra.

It follows scikit-survival's conventions, without depending on that package.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields
from functools import partial
from typing import Any, Literal, Self

import numpy as np
import pandas as pd

from sm_cure import metrics
from sm_cure._types import Array, BaselineName, Quantity
from sm_cure.design.language.names import quoted
from sm_cure.exceptions import choose, flag, listing, refuse_unknown
from sm_cure.likelihood.piecewise import Piecewise
from sm_cure.likelihood.spline import Spline
from sm_cure.models.mixture import CureMixture
from sm_cure.models.promotion import CurePromotionTime
from sm_cure.models.regularized import RegularizableModel
from sm_cure.models.specification import Source

try:
    from sklearn.base import BaseEstimator
    from sklearn.utils import Tags
    from sklearn.utils.validation import check_consistent_length, check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        "sm_cure.sklearn needs scikit-learn 1.6 or later. Install it with: pip install 'sm_cure[sklearn]'"
    ) from error

__all__ = ["CureEstimator"]

_MODELS: dict[str, type[RegularizableModel]] = {"mixture": CureMixture, "promotion": CurePromotionTime}
_OPTIONS = {"link", "tail", "cure_threshold", "ties", "transform"}
_TIME, _EVENT = "(time)", "(event)"
Features = Sequence[str | int] | None


@dataclass(frozen=True, eq=False)
class _Curve:
    """One patient's curve, which has the values `y` at the times `x`. Call it for any others."""

    x: Array
    y: Array
    exact: Callable[[Array], Array]

    @property
    def domain(self) -> tuple[float, float]:
        return 0.0, float(self.x[-1])

    def __call__(self, times: Any) -> Any:
        values = self.exact(np.ravel(times).astype(float))
        return values[0] if np.ndim(times) == 0 else values.reshape(np.shape(times))


def _outcome(y: Any) -> tuple[Array, Array]:
    """The times and the events."""
    if y is None:
        raise ValueError("CureEstimator requires y to be passed, but the target y is None.")
    y = np.asarray(y)
    names = list(y.dtype.names or ())
    if y.ndim != 1 or len(names) != 2 or y.dtype[0].kind != "b" or y.dtype[1].kind not in "iuf":
        raise ValueError(
            "y must be a structured array whose first field says whether there was an event, as True or False, and "
            "whose second is the time. Make it with np.rec.fromarrays([status == 1, time])."
        )
    return y[names[1]].astype(float), y[names[0]]


class CureEstimator(BaseEstimator):
    """A mixture or promotion-time cure model, with an optional elastic-net penalty.

    Parameters
    ----------
    model : {"mixture", "promotion"}
    baseline : str, Piecewise or Spline
        As in `CureMixture.from_formula`.
    alpha : float or dict
        As in `fit_regularized`. With 0, the fit is by maximum likelihood. Otherwise the columns may be collinear.
    l1_ratio : float
        1 is the lasso, and 0 is ridge.
    incidence, latency : sequence of str or int, optional
        The names or positions of each submodel's columns. By default all, except that the latency of a
        promotion-time model has none.
    options : dict, optional
        The model's `link`, `tail`, `cure_threshold`, `ties` or `transform`.

    Attributes
    ----------
    results_ : CureResults or RegularizedResults
    incidence_coef_, latency_coef_ : ndarray
        A slope for each column, which is 0 if the submodel does not have it.
    unique_times_ : ndarray
        The distinct times in the training data.
    n_features_in_, feature_names_in_
        As in scikit-learn.

    Examples
    --------
    >>> import numpy as np
    >>> from sm_cure import datasets
    >>> colon = datasets.load_colon()
    >>> X, y = colon[["age", "node4"]], np.rec.fromarrays([colon["status"] == 1, colon["time"]])
    >>> CureEstimator(alpha=0.01).fit(X, y).predict_cure(X).shape
    (929,)
    """

    def __init__(
        self,
        model: Literal["mixture", "promotion"] = "mixture",
        *,
        baseline: BaselineName | Piecewise | Spline = "cox",
        alpha: float | Mapping[str, float] = 0.0,
        l1_ratio: float = 1.0,
        incidence: Features = None,
        latency: Features = None,
        options: Mapping[str, object] | None = None,
    ) -> None:
        self.model, self.baseline, self.alpha, self.l1_ratio = model, baseline, alpha, l1_ratio
        self.incidence, self.latency, self.options = incidence, latency, options

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        return tags

    def _names(self) -> list[str]:
        return list(getattr(self, "feature_names_in_", [f"x{at}" for at in range(self.n_features_in_)]))

    def _positions(self, argument: str, default: Sequence[int]) -> list[int]:
        given, names = getattr(self, argument), self._names()
        known: dict[object, int] = {key: at for at, name in enumerate(names) for key in (at, name)}
        if given is None:
            return list(default)
        if isinstance(given, str) or any(
            isinstance(key, bool | np.bool_) or key not in known for key in given
        ):
            raise ValueError(
                f"{argument} must list names or positions of the columns {listing(names)}, not {given!r}."
            )
        return sorted({known[key] for key in given})

    def _build(self, data: pd.DataFrame, used: dict[str, list[int]], weights: Any) -> RegularizableModel:
        kind, names, options = _MODELS[self.model], self._names(), dict(self.options or {})
        allowed = _OPTIONS & {field.name for field in fields(kind._specification_class)}
        refuse_unknown(options, sorted(allowed), f"options, with model={self.model!r},")
        for key, argument in (("incidence", "cure"), ("latency", "latency")):
            options[argument] = "~ " + " + ".join(["1", *(quoted(names[at]) for at in used[key])])
        formula = f"Surv({quoted(_TIME)}, {quoted(_EVENT)}) ~ 1"
        specification = kind._specification_class(formula=formula, baseline=self.baseline, **options)  # type: ignore[arg-type]
        source = Source(data=data, scope={}, missing="raise", weights=weights, any_rank=True)
        return kind._from_source(specification, source)

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Estimate the model.

        Parameters
        ----------
        X : array_like
            Numeric columns, without an intercept.
        y : structured array
            Its first field is True for an event, and its second is the time.
        sample_weight : array_like, optional
            Frequency weights.

        Returns
        -------
        CureEstimator
        """
        choose("model", self.model, _MODELS)
        (time, event), X = _outcome(y), validate_data(self, X, dtype=float, ensure_min_samples=2)
        check_consistent_length(X, time)
        every = range(self.n_features_in_)
        used = {
            "incidence": self._positions("incidence", every),
            "latency": self._positions("latency", every if self.model == "mixture" else []),
        }
        data = pd.DataFrame(X, columns=self._names()).assign(**{_TIME: time, _EVENT: event})
        model = self._build(data, used, None if sample_weight is None else np.asarray(sample_weight, float))
        is_plain = not isinstance(self.alpha, Mapping) and self.alpha == 0
        self.results_ = model.fit() if is_plain else model.fit_regularized(self.alpha, self.l1_ratio)
        self.unique_times_ = np.unique(model.internals.problem.study.outcome.time)
        slopes, params = {}, self.results_.params.to_numpy()
        for key, index in model.internals.problem.model.coefficients.items():
            slopes[key] = np.zeros(len(every))
            slopes[key][used[key]] = params[index[len(index) - len(used[key]) :]]
        self.incidence_coef_, self.latency_coef_ = slopes["incidence"], slopes["latency"]
        return self

    def _rows(self, X: Any) -> pd.DataFrame:
        check_is_fitted(self, "results_")
        return pd.DataFrame(validate_data(self, X, dtype=float, reset=False), columns=self._names())

    def predict(self, X: Any) -> Array:
        """A risk score, which is higher for those who tend to have the event sooner.

        It is the chance of having had the event, averaged over the time up to the last event in the training data.

        Parameters
        ----------
        X : array_like

        Returns
        -------
        ndarray
        """
        rows, outcome = self._rows(X), self.results_.internals.problem.study.outcome
        end = outcome.time[outcome.event].max()
        return 1 - self.results_.predict(rows, "rmst", [end]).to_numpy()[:, 0] / end

    def predict_cure(self, X: Any) -> Array:
        """The chance of being cured.

        Parameters
        ----------
        X : array_like

        Returns
        -------
        ndarray
        """
        rows = self._rows(X)
        return self.results_.predict(rows).to_numpy(copy=True)

    def _curves(self, X: Any, which: Quantity, return_array: bool) -> Array:
        rows, times = self._rows(X), self.unique_times_
        values = self.results_.predict(rows, which, times).to_numpy(copy=True)
        if flag("return_array", return_array):
            return values
        curves = np.empty(len(rows), object)
        curves[:] = [
            _Curve(times, own, partial(_at_times, self.results_, rows, at, which))
            for at, own in enumerate(values)
        ]
        return curves

    def predict_survival_function(self, X: Any, return_array: bool = False) -> Array:
        """Each patient's survival curve.

        Parameters
        ----------
        X : array_like
        return_array : bool
            Give a row for each patient and a column for each of `unique_times_`.

        Returns
        -------
        ndarray
            By default, of functions of time. Each has `unique_times_` as its `x`, and its values there as its `y`.
        """
        return self._curves(X, "survival", return_array)

    def predict_cumulative_hazard_function(self, X: Any, return_array: bool = False) -> Array:
        """Each patient's cumulative hazard, in the form of `predict_survival_function`."""
        return self._curves(X, "cumulative_hazard", return_array)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Harrell's concordance of `predict` with the outcomes. The arguments are those of `fit`."""
        risk = self.predict(X)
        weights = None if sample_weight is None else np.asarray(sample_weight, float)
        return float(metrics.concordance(*_outcome(y), risk, weights=weights).at["harrell", "estimate"])


def _at_times(results: Any, rows: pd.DataFrame, at: int, which: Quantity, times: Array) -> Array:
    distinct, places = np.unique(times, return_inverse=True)
    return results.predict(rows.iloc[[at]], which, distinct).to_numpy()[0, places]
