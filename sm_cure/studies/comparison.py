"""Comparing fits: information criteria, and likelihood-ratio tests that allow for boundaries."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from sm_cure.design.visits import MARKER, JointStudy
from sm_cure.exceptions import listing
from sm_cure.likelihood.steps import Piecewise
from sm_cure.results.common import FittedModel
from sm_cure.results.fitted import CureResults


def _observed(fit: FittedModel) -> dict[str, Any]:
    """What a fit's likelihood is a density of, in a form that does not depend on the order of the rows."""
    study, model = fit._problem.study, fit._problem.model
    parts = [
        getattr(study.outcome, name) for name in ("time", "event", "weights", "entry", "upper", "background")
    ]
    rows = np.column_stack([np.zeros(len(study.outcome)) if part is None else part for part in parts])
    columns = [column.name for column in study.incomplete.columns] if study.incomplete else []
    return {
        "rows, outcome or weights": rows[np.lexsort(rows.T)],
        "kind of baseline (Cox against piecewise or parametric)": model.cox is not None,
        "modelled covariates": sorted(columns),
        "missingness indicators": sorted(family.key for family in model.missingness),
        "marker values": np.sort(study.marker_values(study.visits)) if isinstance(study, JointStudy) else [],
    }


def _require_comparable(fits: Mapping[Any, Any]) -> None:
    for name, fit in fits.items():
        if not isinstance(fit, FittedModel):
            raise ValueError(f"{name!r} is a {type(fit).__name__}, not the result of fit or fit_bayes.")
        if getattr(fit, "method", "") == "reml":
            raise ValueError(
                f"{name!r} is a REML fit, which has no likelihood to compare. Refit with method='ml'."
            )
    (first_name, first), *others = ((name, _observed(fit)) for name, fit in fits.items())
    for name, other in others:
        for what in first:
            if not np.array_equal(first[what], other[what]):
                raise ValueError(
                    f"The likelihoods of {first_name!r} and {name!r} cannot be compared: they differ in their {what}."
                )


def _degrees(fit: CureResults, others: list[CureResults]) -> int:
    """A normalised Cox baseline has one free jump fewer, which matters only beside one that is not."""
    normalised = [
        bool(each._problem.model.cox and each._problem.model.cox.normalised) for each in [fit, *others]
    ]
    return fit.df_modelwc + (any(normalised) and not normalised[0])


def compare_models(*fits: Any, **named: Any) -> pd.DataFrame:
    """Tabulate fits to the same data: log-likelihood, AIC and BIC, or for Bayesian fits DIC and LPML.

    Fits whose likelihoods are not of the same data are refused: other rows, a Cox against a parametric
    baseline, other modelled covariates or missingness indicators, or REML.

    Parameters
    ----------
    *fits
        Results, or one list or dict of them.
    **named
        Results, by the name to show.

    Returns
    -------
    DataFrame
        `llf`, `df`, `aic`, `bic` and `converged`; or `dic`, `p_dic`, `lpml` and `converged`. Beside a
        promotion-time Cox fit, whose intercept is its baseline's total mass, other Cox fits have that
        mass added to their `df`.
    """
    given: Any = fits[0] if len(fits) == 1 and isinstance(fits[0], Mapping | list | tuple) else fits
    if not isinstance(given, Mapping):
        given = {
            f"{at + 1}: {type(getattr(fit, 'model', fit)).__name__}": fit for at, fit in enumerate(given)
        }
    table = {**given, **named}
    if not table:
        raise ValueError("compare_models needs one or more fits.")
    _require_comparable(table)
    results, index = list(table.values()), pd.Index(list(table), name="model", tupleize_cols=False)
    if len({isinstance(fit, CureResults) for fit in results}) > 1:
        raise ValueError(
            "Bayesian and maximum-likelihood fits have different criteria. Compare each kind by itself."
        )
    if isinstance(results[0], CureResults):
        llf, df = (
            np.array([fit.llf for fit in results]),
            np.array([_degrees(fit, results) for fit in results]),
        )
        size = results[0]._problem.study.outcome.weights.sum()
        columns: dict[str, Any] = {
            "llf": llf,
            "df": df,
            "aic": 2 * df - 2 * llf,
            "bic": np.log(size) * df - 2 * llf,
        }
    else:
        columns = {name: [getattr(fit, name) for fit in results] for name in ("dic", "p_dic", "lpml")}
        if len({len(fit.cpo) for fit in results}) > 1:
            # Leaving out a cluster and leaving out a row are different tests of prediction.
            columns = {**columns, "lpml": np.nan}
    return pd.DataFrame({**columns, "converged": [fit.converged for fit in results]}, index)


@dataclass(frozen=True)
class LikelihoodRatioTest:
    """The result of a likelihood-ratio test.

    Attributes
    ----------
    statistic, pvalue : float
    df : int
        The difference in the number of parameters.
    n_boundary : int
        How many of those are on their boundary under the null. The reference distribution mixes
        chi-squared(df - j) for j from 0 to `n_boundary`, with binomial weights.
    """

    statistic: float
    pvalue: float
    df: int
    n_boundary: int


def ratio_test(gain: float, df: int, n_boundary: int) -> LikelihoodRatioTest:
    statistic, lost = 2 * gain if gain > 1e-6 else 0.0, np.arange(n_boundary + 1)
    tails = [stats.chi2.sf(statistic, df - j) if j < df else float(statistic == 0) for j in lost]
    return LikelihoodRatioTest(
        statistic, float(stats.binom.pmf(lost, n_boundary, 0.5) @ tails), df, n_boundary
    )


def _free_variances(fit: CureResults) -> tuple[int, int]:
    layout = fit._problem.model.layout
    kinds = [kind for name, kind in zip(layout.names, layout.kinds) if name not in fit._state.fixed]
    return kinds.count("sd"), kinds.count("rho")


_WITHIN = {
    "exponential": {"weibull", "weibull_aft", "gompertz", "gamma", "gengamma"},
    "weibull": {"gengamma"},
    "weibull_aft": {"gengamma"},
    "lognormal": {"gengamma"},
    "gamma": {"gengamma"},
}


def _require_nested(null: CureResults, alternative: CureResults) -> None:
    """Refuse a baseline, or a column of a design, that only the null can express."""
    inner, outer = (fit.model._options["baseline"] for fit in (null, alternative))
    if isinstance(outer, Piecewise) and (inner == "exponential" or isinstance(inner, Piecewise)):
        nested = {*null._problem.model.baseline.cuts} <= {*alternative._problem.model.baseline.cuts}
    else:
        nested = inner == outer or outer in _WITHIN.get(inner, ())
    if not nested:
        raise ValueError(
            f"The alternative must contain the null, but {inner!r} is no case of {outer!r}. Use compare_models."
        )
    small, large = null._problem.study, alternative._problem.study
    for key, predictor in small.predictors.items():
        wider = large.predictors[key]
        extra = set(predictor.matrix.names) - {"Intercept", *wider.matrix.names}
        if (
            extra
            and small.incomplete is None
            and key != MARKER
            and small.frame.index.equals(large.frame.index)
        ):
            # Under other names, as x is within bs(x), the columns may still be combinations of the alternative's.
            own, others = predictor.matrix.build(small.frame), wider.matrix.build(large.frame)
            others = np.column_stack([np.ones(len(others)), others])
            if np.allclose(others @ np.linalg.lstsq(others, own, rcond=None)[0], own, atol=1e-7):
                continue
        if extra:
            raise ValueError(
                f"The alternative must contain the null, but its {key} lacks {listing(sorted(extra))}."
            )


def likelihood_ratio_test(null: CureResults, alternative: CureResults) -> LikelihoodRatioTest:
    """Test a model against a larger one that contains it, allowing for variances that are 0 under the null.

    One added random effect gives the 50:50 mixture of chi-squared distributions, as does an AR(1) term against
    a constant frailty (rho = 1). Several give the binomial mixture, which treats their estimates as independent.
    Against no frailty at all, rho is undefined under the null, and the p-value is approximate.

    Parameters
    ----------
    null, alternative : CureResults
        Maximum-likelihood fits to the same data. For the cure fraction itself, use `cure_test`.

    Returns
    -------
    LikelihoodRatioTest
    """
    _require_comparable({"null": null, "alternative": alternative})
    if not (isinstance(null, CureResults) and isinstance(alternative, CureResults)):
        raise ValueError("A likelihood-ratio test needs maximum-likelihood fits.")
    small, large = null._problem.model, alternative._problem.model
    if small.has_cure != large.has_cure:
        raise ValueError("Against cure=False the statistic is not chi-squared. Use cure_test.")
    if (
        len(small.layout.block("theta")) != len(large.layout.block("theta"))
        or small.structure != large.structure
    ):
        raise ValueError(
            "Fits with other structures, links, tails or numbers of classes are not nested. Use compare_models."
        )
    for name, fit in {"null": null, "alternative": alternative}.items():
        if any(category == "ConvergenceWarning" for category, _ in fit.notes):
            raise ValueError(f"The {name} fit has not converged.")
    _require_nested(null, alternative)
    df, gain = alternative.df_modelwc - null.df_modelwc, alternative.llf - null.llf
    if df < 1 or gain < -1e-3 - null.integration_error - alternative.integration_error:
        raise ValueError(
            "The alternative must contain the null, with more parameters and no lower likelihood."
        )
    (sds, rhos), (null_sds, null_rhos) = _free_variances(alternative), _free_variances(null)
    from_constant = rhos > null_rhos and sds == null_sds and "rho" not in small.layout.kinds
    return ratio_test(gain, df, min(max(sds - null_sds, 0) + from_constant, df))
