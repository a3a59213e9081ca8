"""Comparing fits: information criteria, and likelihood-ratio tests."""

from __future__ import annotations

import warnings
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from sm_cure._types import Array
from sm_cure.estimation.ml.discrete_cox import grouped_maximum
from sm_cure.estimation.ml.profile import Profile
from sm_cure.estimation.newton import FLAT, Constraint, Local
from sm_cure.exceptions import issue
from sm_cure.inference.state import weighted_rows
from sm_cure.likelihood.effects import BLOCK
from sm_cure.likelihood.rows import RowModel
from sm_cure.likelihood.structures import Mixture, Transformed
from sm_cure.results.fitted import CureResults
from sm_cure.results.posterior import BayesResults
from sm_cure.studies.comparable import require_comparable, same_units
from sm_cure.studies.nesting import Nesting, nest
from sm_cure.studies.ratio_test import (
    NO_GAIN,
    ROBUST,
    LikelihoodRatioTest,
    design_effects,
    ratio_test,
)

_HEAVY_TIES = 0.2


def _breslow_level(model: RowModel) -> Hashable:
    """Cox fits that agree in this make Breslow's approximation to the same hazard, so much of its error cancels."""
    if isinstance(model.structure, Transformed):
        return model.structure.transform
    assert isinstance(model.structure, Mixture)
    return float(np.max(model.structure.horizon)), model.baseline.beyond


def _warn_of_heavy_ties(fits: list[CureResults]) -> None:
    """Breslow's likelihood takes heavily tied times for less varied than they are, which hides a random effect."""
    model, outcome = fits[0].internals.problem.model, fits[0].internals.problem.sample.outcome
    if (
        model.baseline.has_density
        or model.baseline.ties != "breslow"
        or not any(fit.internals.problem.model.effects for fit in fits)
    ):
        return
    counts, at_risk = model.baseline.steps.counts, model.baseline.steps.at_risk(outcome, outcome.weights)
    share = counts @ ((counts - 1) / at_risk) / counts.sum()
    if share > _HEAVY_TIES:
        text = (
            f"The times are heavily tied: a typical event shares its time with {share:.0%} of those at risk. Breslow's "
            "approximation then shrinks variances toward 0, so this comparison can miss a real random effect. Fit "
            "with ties='grouped' instead."
        )
        issue([("UserWarning", text)])


def _information_criteria(fits: list[CureResults]) -> dict[str, object]:
    models = [fit.internals.problem.model for fit in fits]
    llf, df = np.array([fit.llf for fit in fits]), np.array([fit.df_modelwc for fit in fits])
    converged = np.array([fit.converged for fit in fits])
    if not models[0].baseline.has_density:
        # With a cure fraction, the intercept stands in for one of the jumps.
        if any(model.has_cure for model in models):
            df += [(not model.has_cure) * model.baseline.steps.n_strata for model in models]
        if len(set(map(_breslow_level, models))) > 1 and models[0].baseline.ties == "breslow":
            exact = [
                grouped_maximum(
                    fit.internals.problem,
                    fit.internals.point.x,
                    fit.internals.fixed,
                    fit.internals.state.seed,
                )
                for fit in fits
            ]
            llf = np.array([maximum.llf for maximum in exact])
            df += [maximum.extra_jumps for maximum in exact]
            converged &= [maximum.converged for maximum in exact]
        elif models[0].baseline.ties == "grouped" and any(model.has_cure for model in models):
            df += [(model.baseline.beyond == "average") * model.baseline.steps.n_strata for model in models]
        elif len(fits) > 1:
            _warn_of_heavy_ties(fits)
    size = weighted_rows(fits[0].internals.problem)
    return {
        "llf": llf,
        "df": df,
        "aic": 2 * df - 2 * llf,
        "bic": np.log(size) * df - 2 * llf,
        "converged": converged,
    }


def _posterior_criteria(fits: list[BayesResults]) -> Mapping[str, object]:
    columns = {name: [getattr(fit, name) for fit in fits] for name in ("dic", "p_dic", "lpml", "converged")}
    if all(same_units(fits[0].internals.problem.study, fit.internals.problem.study) for fit in fits[1:]):
        return columns
    warnings.warn(
        "lpml is left out: a fit with random effects leaves out a cluster at a time, and these fits do not have "
        "the same clusters. dic can be compared.",
        stacklevel=3,
    )
    return columns | {"lpml": np.nan}


def compare_models(*fits: Any, **named: Any) -> pd.DataFrame:
    """Tabulate fits to the same data: log-likelihood, AIC and BIC, or for Bayesian fits DIC and LPML.

    Each cure structure, transform and tail makes Breslow's approximation to a Cox baseline in its own way. If
    the fits differ in those, `llf` is not each fit's own. It is the exact likelihood of the discrete model,
    S(t-) - S(t) for an event, maximised again over the baseline and the free parameters.

    Fits whose likelihoods are not of the same things are refused: other rows, a Cox against another baseline,
    other modelled covariates or missingness indicators, a covariate or marker on another scale, a covariate
    that is continuous in one and discrete in another, REML, or `prior_only`.

    Parameters
    ----------
    *fits
        Results, or one list or dict of them.
    **named
        Results, by the name to show.

    Returns
    -------
    DataFrame
        `llf`, `df`, `aic`, `bic` and `converged`; or `dic`, `p_dic`, `lpml` and `converged`. With K jumps in
        a Cox baseline, `df` leaves out K - 1 of them if any fit has a cure fraction, and otherwise all. `lpml`
        is NaN, with a warning, unless all fits leave out the same rows or clusters.
    """
    given: Any = fits[0] if len(fits) == 1 and isinstance(fits[0], Mapping | list | tuple) else fits
    if not isinstance(given, Mapping):
        given = {
            f"{at + 1}: {type(getattr(fit, 'model', fit)).__name__}": fit for at, fit in enumerate(given)
        }
    table = {**given, **named}
    if not table:
        raise ValueError("compare_models needs one or more fits.")
    require_comparable(table)
    results, index = list(table.values()), pd.Index(list(table), name="model", tupleize_cols=False)
    if len({isinstance(fit, CureResults) for fit in results}) > 1:
        raise ValueError(
            "Bayesian and maximum-likelihood fits have different criteria. Compare each kind by itself."
        )
    if isinstance(results[0], CureResults):
        return pd.DataFrame(_information_criteria(results), index)
    return pd.DataFrame(_posterior_criteria(results), index)


def _level_directions(fit: CureResults, params: Array, jumps: Array | None) -> int:
    """In how many directions a fit's likelihood is level at `params`, with the random effects left as they are."""
    layout, state = fit.internals.problem.model.layout, fit.internals.state
    held = {at: params[at] for at, block in enumerate(layout.blocks) if block in (BLOCK, "association")}
    profile = Profile(fit.internals.problem.likelihood(state.levels, state.seed), jumps)
    point = profile.point(layout.to_internal(params))
    out, constraint = profile.likelihood.evaluate(point, 2), Constraint(layout, held | fit.internals.fixed)
    return int(np.sum(abs(Local(profile.likelihood, point, out, constraint, exact=True).curvatures) < FLAT))


def _require_defined(nesting: Nesting) -> None:
    """Where the null's estimate has run off, as to a group that is all cured, a tested term may have no effect."""
    null, alternative = nesting.null.fit, nesting.alternative.fit
    if null.converged and null.internals.problem.model.classes is None:
        return
    at_null = _level_directions(alternative, nesting.rewrite(null.internals.point.x), None)
    lost = at_null - _level_directions(null, null.internals.state.params, null.internals.state.jumps)
    if lost > 0:
        raise ValueError(
            f"The null has no finite maximum, or its classes have merged, and there {lost} of the {nesting.df} "
            "tested parameters have no effect, so the statistic is not chi-squared. Merge or drop the levels or "
            "classes that its warning names, or use cure=False if nobody appears cured."
        )


def _robust_effects(nesting: Nesting) -> tuple[float, ...]:
    """The design effects, from the clusters of whichever fit has them."""
    null, alternative = nesting.null.fit.internals.state, nesting.alternative.fit.internals.state
    clusters, factor = alternative.clusters, alternative.cluster_factor
    if null.clusters is not None:
        moved = null.clusters[nesting.null.rows][np.argsort(nesting.alternative.rows)]
        if clusters is None:
            clusters, factor = moved, null.cluster_factor
        elif not np.array_equal(pd.factorize(clusters)[0], pd.factorize(moved)[0]):
            raise ValueError(
                "The two fits have cov_type='cluster' with different groups. Give both the same."
            )
    if nesting.n_boundary and nesting.df > 1:
        raise ValueError(
            "With a robust covariance, a variance on its boundary can be tested only by itself, and here "
            f"{nesting.df} parameters are tested. Test one at a time, or refit with cov_type='nonrobust'."
        )
    return design_effects(nesting.alternative.fit, nesting.restrictions(), clusters, factor)


def likelihood_ratio_test(null: CureResults, alternative: CureResults) -> LikelihoodRatioTest:
    """Test a model against a larger one that contains it.

    The alternative must be able to mimic the null in every part: columns, offsets, baseline, random terms,
    covariate models and `fixed=` values. How they are spelt, and the order of the rows, do not matter.

    The reference is chi-squared, unless the null puts a parameter on its boundary: an SD at 0, or a correlation
    at 1 or -1. One such gives the 50:50 mixture of chi-squared(df - 1) and chi-squared(df). Several give the
    binomial mixture, which treats their estimates as independent. If an SD of 0 leaves a parameter undefined (an
    AR(1) term's rho, or a joint model's association), that one counts in `df`, and the p-value is approximate.

    If either fit has `cov_type="HC0"` or `"cluster"`, the reference is Rao and Scott's weighted sum of
    chi-squared(1), in Satterthwaite's approximation, with weights from the alternative's sandwich.

    Parameters
    ----------
    null, alternative : CureResults
        Maximum-likelihood fits to the same data. For the cure fraction itself, use `cure_test`.

    Returns
    -------
    LikelihoodRatioTest
    """
    require_comparable({"null": null, "alternative": alternative})
    if not (isinstance(null, CureResults) and isinstance(alternative, CureResults)):
        raise ValueError("A likelihood-ratio test needs maximum-likelihood fits.")
    nesting = nest(null, alternative)
    if nesting.df < 1:
        raise ValueError(
            "The alternative must contain the null, with more parameters, but the two are one model."
        )
    for name, fit in {"null": null, "alternative": alternative}.items():
        if any(category == "ConvergenceWarning" for category, _ in fit.notes):
            raise ValueError(f"The {name} fit has not converged.")
    gain = alternative.llf - null.llf
    if gain < -1e-3 - null.integration_error - alternative.integration_error:
        raise ValueError(
            f"The alternative contains the null, but its log-likelihood is {-gain:.3g} lower, so it is not at its "
            "highest maximum. Refit it with start_params near the null's estimates."
        )
    _require_defined(nesting)
    _warn_of_heavy_ties([null, alternative])
    robust = null.cov_type in ROBUST or alternative.cov_type in ROBUST
    effects = _robust_effects(nesting) if robust and gain > NO_GAIN else ()
    return ratio_test(gain, nesting.df, nesting.n_boundary, effects)
