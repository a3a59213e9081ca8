"""What a maximum-likelihood or REML fit found, as plain values. These fields are the saved format."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
import pandas as pd

from sm_cure._types import Array, CovarianceName
from sm_cure.combinations import Feature
from sm_cure.design import frames
from sm_cure.design.folds import group_codes
from sm_cure.estimation.fitting import Request
from sm_cure.estimation.mcem import iterate as monte_carlo
from sm_cure.estimation.ml import outliers
from sm_cure.estimation.ml.maximum import Fit
from sm_cure.estimation.newton import Constraint
from sm_cure.estimation.problem import Problem
from sm_cure.exceptions import Note, as_dict, choose, flag, listing, refuse_unknown
from sm_cure.inference.covariance import Clusters, Sandwich
from sm_cure.inference.imputation import pooled_count
from sm_cure.inference.notes import ZERO_SD, review
from sm_cure.inference.reml import RemlCovariance
from sm_cure.inference.row_checks import start_stop_notes
from sm_cure.inference.tie_check import tie_notes
from sm_cure.priors import Prior

_COV_KWDS = {
    "nonrobust": [],
    "HC0": [],
    "cluster": ["groups", "use_correction", "df_correction"],
    "imputation": ["m"],
}
_ADVICE = {
    (
        "robust",
        "sandwich",
    ): "For a robust covariance write cov_type='HC0', or 'cluster' with cov_kwds={'groups': ...}.",
    ("hc1", "hc2", "hc3"): (
        "Its correction belongs to least squares. Write cov_type='HC0', which is what statsmodels' likelihood "
        "models compute under this name."
    ),
    ("hac", "hac-panel", "hac-groupsum", "nw-panel", "nw-groupsum"): (
        "It needs rows that form a time series. For dependence within groups, write cov_type='cluster'."
    ),
    (
        "cluster-crv3",
        "cluster-jk",
    ): "Write cov_type='cluster'; that fit's bootstrap() resamples the clusters.",
    ("fixed scale", "fixed_scale"): "These models have no scale parameter. Write cov_type='nonrobust'.",
}
"""For names that statsmodels' other models take."""
_LARGEST_LOG_RISK = 30.0


class _Default(str):
    """A name that can be told from the same name when the caller gives it."""


AS_THE_FORMULA_SAYS = cast(CovarianceName, _Default("nonrobust"))
"""The default `cov_type`, which `cluster(...)` in a formula makes "cluster"."""


@dataclass(frozen=True)
class State:
    """`params` and `covariance` are on the user's scale.

    Attributes
    ----------
    jumps : ndarray or None
        A Cox baseline's jumps, at the mean of each latency column. If an outlying value puts that mean so
        far out that the jumps there would overflow, they are at `details["jumps_at"]`.
    clusters : ndarray or None
        For `cov_type="cluster"`, each fitted row's cluster, numbered from 0.
    levels : dict
        The refinement of each integral.
    effects : list of ndarray
        For REML, each random term's effects on the user's scale, by level (by level and order, for AR(1)).
    use_t : bool
        Tests and intervals use Student's t and F.
    df_correction : bool
        With `clusters`, their number sets the degrees of freedom of those.
    df_resid : float or None
        Residual degrees of freedom that the user has set.
    priors : dict or None
        For a posterior mode, the user's priors. `llf` leaves them out, and `details` has the `log_posterior`.
    """

    names: list[str]
    params: Array
    covariance: Array
    jumps: Array | None
    llf: float
    converged: bool
    iterations: int
    method: str
    options: dict[str, object]
    seed: int
    fixed: dict[str, float]
    cov_type: str
    clusters: Array | None
    cluster_factor: float
    levels: dict[str, int]
    integration_error: float
    effects: list[Array]
    details: dict[str, Any]
    notes: list[Note]
    use_t: bool = False
    df_correction: bool = True
    df_resid: float | None = None
    priors: dict[str, Prior] | None = None


@dataclass(frozen=True)
class CovarianceRequest:
    kind: str
    clusters: Array | None = None
    factor: float = 1.0
    imputations: int = 20
    df_correction: bool = True


def weighted_rows(problem: Problem) -> float:
    """The number of rows, or with start-stop rows of people, that the weights stand for; an int if it is whole."""
    total = float(problem.study.outcome_by_person.weights.sum())
    return int(total) if total.is_integer() else total


def residual_degrees(problem: Problem, state: State) -> float:
    """As for statsmodels' GLM with `freq_weights`: the weighted rows, less the free parameters."""
    if state.df_resid is not None:
        return state.df_resid
    return weighted_rows(problem) - len(state.names) + len(state.fixed)


def _covariance_name(cov_type: object) -> str:
    """As in statsmodels, case does not matter."""
    name = str(cov_type).lower()
    for names, advice in _ADVICE.items():
        if name in names:
            raise ValueError(f"cov_type={cov_type!r} is not one of {listing(map(repr, _COV_KWDS))}. {advice}")
    return choose("cov_type", {own.lower(): own for own in _COV_KWDS}.get(name, cov_type), _COV_KWDS)


def unit_clusters(problem: Problem, clusters: Array | None, factor: float) -> Clusters:
    """From each row's cluster to each unit's."""
    if clusters is None:
        return Clusters()
    first = np.diff(problem.sample.units(), prepend=-1) != 0
    return Clusters(clusters[problem.sample.order][first], factor)


def read_covariance(
    problem: Problem, request: Request, cov_type: str, cov_kwds: Mapping[str, object] | None
) -> CovarianceRequest:
    kind = _covariance_name(cov_type)
    keywords, study = dict(as_dict("cov_kwds", cov_kwds)), problem.study
    if study.cluster is not None and (cov_type is AS_THE_FORMULA_SAYS or kind == "cluster"):
        if "groups" in keywords:
            raise ValueError(
                f"The formula has cluster({study.cluster.name}), so cov_kwds cannot give groups too."
            )
        kind, keywords["groups"] = "cluster", pd.Series(study.cluster.codes, study.frame.index)
    refuse_unknown(keywords, _COV_KWDS[kind], f"cov_kwds, with cov_type={kind!r},")
    if request.method == "reml" and kind != "nonrobust":
        problem.require(Feature.REML, Feature.ROBUST, spelt={Feature.ROBUST: f"cov_type={kind!r}"})
    if request.priors is not None and kind != "nonrobust":
        other = Feature.SAMPLER if kind == "imputation" else Feature.ROBUST
        problem.require(Feature.PRIORS, other, spelt={other: f"cov_type={kind!r}"})
    if kind == "imputation":
        problem.require_sampler("cov_type='imputation'")
        return CovarianceRequest(kind, imputations=pooled_count(problem, keywords.get("m", 20)))
    if kind != "cluster":
        return CovarianceRequest(kind)
    if "groups" not in keywords:
        raise ValueError("cov_type='cluster' needs cov_kwds={'groups': a column name or an array}.")
    codes = group_codes(study, keywords["groups"])
    number, rows, unit = int(codes.max()) + 1, weighted_rows(problem), study.units()[0]
    if number < 2:
        raise ValueError("cov_type='cluster' needs two or more groups.")
    own = np.empty(unit.max() + 1, int)
    own[unit] = codes
    frames.require(
        own[unit] != codes,
        study.frame.index,
        f"groups splits {'a level of the outermost random factor' if study.factors else 'a person'}",
    )
    factor, free = 1.0, len(problem.model.layout) - len(request.fixed)
    if flag("use_correction", keywords.get("use_correction") or False):
        if rows <= free:
            raise ValueError(f"use_correction needs more rows, by weight, than the {free} parameters.")
        factor = number / (number - 1) * (rows - 1) / (rows - free)
    df_correction = keywords.get("df_correction")
    df_correction = df_correction is None or flag("df_correction", df_correction)
    return CovarianceRequest(kind, codes.astype(np.int64), factor, df_correction=df_correction)


def _few_clusters(problem: Problem, wanted: CovarianceRequest) -> list[Note]:
    if wanted.kind not in ("HC0", "cluster"):
        return []
    number = int((problem.study.units()[0] if wanted.clusters is None else wanted.clusters).max()) + 1
    if wanted.clusters is None and (problem.model.marker is not None or not problem.model.effects):
        number = max(number, int(weighted_rows(problem)))  # a row of weight w is w units
    size = sum(map(len, problem.model.coefficients.values()))
    text = (
        f"The robust covariance rests on only {number} clusters, for {size} coefficients, so its standard errors "
        "can be far too small. Use cov_type='nonrobust', with the clusters as a term of the model."
    )
    return [("BoundaryWarning", text)] if number <= max(size, 5) else []


def _latency_centre(problem: Problem) -> Array:
    return problem.study.predictors["latency"].matrix.centre


def on_working_scale(problem: Problem, state: State) -> tuple[Problem, State]:
    """The problem that results compute with, and the state with any Cox jumps moved to its centre."""
    working = outliers.rescaled(problem)
    if state.jumps is None or (working is problem and "jumps_at" not in state.details):
        return working, state
    centre = np.array(state.details.get("jumps_at", _latency_centre(problem)))
    log_risk = np.clip(outliers.log_risk(working, state.params, centre), -300, 300)
    details = {**state.details, "jumps_at": _latency_centre(working).tolist()}
    return working, replace(state, jumps=state.jumps * np.exp(-log_risk), details=details)


def _with_own_errors_at_zero(fit: Fit, robust: Array, model_based: Array) -> Array:
    """At an SD of 0 every unit's score in it is 0, and so would its robust error be. It keeps the model's."""
    effects, x, robust = fit.likelihood.model.effects, fit.point.x, robust.copy()
    for at in (at for effect in effects for at in np.diag(effect.index) if abs(x[at]) < ZERO_SD):
        robust[at, at] = max(robust[at, at], model_based[at, at])
    return robust


def conclude(problem: Problem, request: Request, wanted: CovarianceRequest, fit: Fit) -> State:
    layout, x, details = fit.likelihood.model.layout, fit.point.x, dict(fit.details)
    jacobian, effects = layout.jacobian(x), []
    if fit.local is None:
        inference = RemlCovariance(details.pop("information"))
        model_based = covariance = inference.covariance.params
        effects = [
            values * effect.scale for values, effect in zip(inference.state.effects(), problem.model.effects)
        ]
    else:
        model_based = covariance = fit.local.covariance()
        if wanted.kind == "imputation":
            arguments = (
                Constraint(layout, request.fixed),
                wanted.imputations,
                np.random.default_rng(request.seed),
            )
            covariance = monte_carlo.imputation_covariance(fit.likelihood, fit.point, *arguments)
        elif wanted.kind != "nonrobust":
            covariance = Sandwich(
                fit.local, fit.likelihood, unit_clusters(problem, wanted.clusters, wanted.factor)
            ).params
            covariance = _with_own_errors_at_zero(fit, covariance, model_based)
    std_err = np.sqrt(np.einsum("ij,jk,ik->i", jacobian, model_based, jacobian).clip(0))
    notes, converged = review(fit, std_err, set(request.fixed))
    notes += _few_clusters(problem, wanted) + start_stop_notes(problem)
    if converged:
        notes += tie_notes(fit, request.fixed)
    params, covariance, held = layout.to_user(x), jacobian @ covariance @ jacobian.T, list(request.fixed)
    params[held], covariance[held], covariance[:, held] = list(request.fixed.values()), 0, 0
    jumps = fit.point.jumps
    if jumps is not None and layout is not problem.model.layout:
        working = outliers.rescaled(problem)
        log_risk = outliers.log_risk(working, params, _latency_centre(problem))
        if abs(log_risk) < _LARGEST_LOG_RISK:
            jumps = jumps * np.exp(log_risk)
        else:
            details["jumps_at"] = _latency_centre(working).tolist()
    llf = np.nan if fit.local is None else fit.local.value
    if penalty := fit.likelihood.model.penalty:
        details["log_posterior"], llf = llf, llf - penalty(x, 0)[0]
    return State(
        names=list(layout.names),
        params=params,
        covariance=(covariance + covariance.T) / 2,
        jumps=jumps,
        llf=llf,
        converged=bool(converged),
        iterations=int(fit.iterations),
        method=request.method,
        options={name: value for name, value in request.options.items() if name != "progress"},
        seed=request.seed,
        fixed={layout.names[at]: value for at, value in request.fixed.items()},
        cov_type=wanted.kind,
        clusters=wanted.clusters,
        cluster_factor=float(wanted.factor),
        levels=dict(fit.likelihood.levels),
        integration_error=fit.integration_error,
        effects=effects,
        details=details,
        notes=notes,
        df_correction=wanted.df_correction,
        priors=request.priors,
    )
