"""From the arguments of `fit` to the estimator that they ask for."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from sm_cure import combinations, limits
from sm_cure._types import Array, Seed
from sm_cure.combinations import Feature
from sm_cure.estimation import starts
from sm_cure.estimation.bayes.log_prior import with_priors
from sm_cure.estimation.bayes.modes import highest_mode
from sm_cure.estimation.bayes.prior import read_priors
from sm_cure.estimation.mcem import iterate as monte_carlo
from sm_cure.estimation.ml import missingness_sides, outliers, search, statsmodels_optimisers
from sm_cure.estimation.ml.climbs import SAME, Settings
from sm_cure.estimation.ml.maximum import Fit
from sm_cure.estimation.ml.statsmodels_optimisers import STATSMODELS_OPTIONS
from sm_cure.estimation.newton import TOLERANCE, Constraint
from sm_cure.estimation.problem import Problem
from sm_cure.estimation.reml import iterate
from sm_cure.exceptions import as_dict, choose, count, proportion, refuse_unknown
from sm_cure.integration.likelihood import Likelihood
from sm_cure.integration.objective import Point
from sm_cure.priors import Prior
from sm_cure.workers import pulsing_bar, seeds

METHODS = ["ml", "newton", "reml", "mcem", *STATSMODELS_OPTIONS]
_OPTIONS = {
    "ml": ["tol", "n_starts", "progress"],
    "reml": ["tol", "accelerate", "start_variance", "start_rho", "start_weight", "trace", "progress"],
    "mcem": ["samples", "burn_in", "progress"],
}


@dataclass(frozen=True)
class Request:
    """How to fit. `fixed` maps parameter positions to values on the user's scale.

    With `priors`, even empty ones, the estimate is the posterior mode.
    """

    method: str
    maxiter: int | None = None
    fixed: dict[int, float] = field(default_factory=dict)
    seed: int = 0
    options: dict[str, Any] = field(default_factory=dict)
    priors: dict[str, Prior] | None = None


def as_seed(seed: Seed) -> int:
    """One plain integer that stands for `seed`; 0 if there is none."""
    if seed is None or (isinstance(seed, int) and seed >= 0):
        return int(seed or 0)
    stream = seeds(seed, 1)[0]
    return int(seed) if isinstance(seed, np.integer) else int(stream.generate_state(1)[0])


def read_request(
    problem: Problem,
    method: str | None,
    maxiter: int | None,
    fixed: Mapping[str, float] | None,
    seed: Seed,
    options: dict[str, Any],
    priors: object = None,
) -> Request:
    model = problem.model
    problem.require_room()
    default = problem.default_method() if priors is None else "ml"
    method = default if method is None else choose("method", method, METHODS)
    method = "ml" if method == "newton" else method
    if priors is not None and method in ("reml", "mcem"):
        other = Feature.REML if method == "reml" else Feature.SAMPLER
        problem.require(Feature.PRIORS, other, spelt={other: f"method={method!r}"})
    known = _OPTIONS.get(method) or list(STATSMODELS_OPTIONS[method])
    common = ["start_params", "method", "maxiter", "cov_type", "cov_kwds", "fixed", "priors", "seed", "disp"]
    refuse_unknown(options, [*common, *known], f"fit(method={method!r})")
    held = {model.layout.position(name): float(value) for name, value in as_dict("fixed", fixed).items()}
    if held and method == "reml":
        problem.require(Feature.REML, Feature.FIXED)
    if held and method in STATSMODELS_OPTIONS:
        raise ValueError(f"fixed= needs method='ml' or 'mcem', not {method!r}.")
    if not np.isfinite(list(held.values())).all():
        raise ValueError(f"fixed= needs finite values, not {fixed}.")
    if "n_starts" in options:
        limits.STARTS.require(count("n_starts", options["n_starts"]))
    if "tol" in options and not 0 < options["tol"] <= 0.01:
        raise ValueError(
            f"tol bounds a squared distance in standard errors, and must be in (0, 0.01], not {options['tol']}."
        )
    if method == "reml":
        problem.require(Feature.REML)
        if not model.effects:
            raise ValueError(combinations.REML_NEEDS)
    maxiter = None if maxiter is None else count("maxiter", maxiter, 0)
    return Request(
        method, maxiter, held, as_seed(seed), options, None if priors is None else read_priors(priors)
    )


def estimate(problem: Problem, request: Request, x: Array | None = None, searching: bool = False) -> Fit:
    """Fit from the default start and search for a higher maximum; or climb from `x`, on the internal scale.

    With `searching`, the search follows the climb from `x` too. The fit is on the internal scale of
    `outliers.rescaled(problem)`.
    """
    given, problem = problem, outliers.rescaled(problem)
    if x is not None and problem is not given:
        x = problem.model.layout.to_internal(given.model.layout.to_user(x))
    problem = with_priors(problem, request.priors)
    if request.method == "ml":
        return _maximum_likelihood(problem, request, x, searching or x is None)
    if request.method == "reml":
        return _reml(problem, request, x)
    if request.method == "mcem":
        return _monte_carlo(problem, request, x)
    return _statsmodels(problem, request, x)


def _first_point(likelihood: Likelihood, x: Array | None) -> Point:
    return starts.start(likelihood) if x is None else Point(x, starts.start_jumps(likelihood, x))


def _maximum_likelihood(problem: Problem, request: Request, x: Array | None, searching: bool) -> Fit:
    likelihood, options = problem.coarsest_likelihood(request.seed), request.options
    constraint, tolerance = Constraint(problem.model.layout, request.fixed), options.get("tol", TOLERANCE)
    maxiter, n_starts = 200 if request.maxiter is None else request.maxiter, options.get("n_starts")
    with pulsing_bar("Newton steps", options.get("progress")) as tick:
        settings = Settings(constraint, maxiter, tolerance, tick, request.seed, n_starts)
        fit = settings.maximise(likelihood, _first_point(likelihood, x))
        cut_short = request.maxiter is not None and fit.iterations >= maxiter and not fit.converged
        if n_starts is None and (cut_short or not searching):
            return fit
        if problem.outlying and x is None:
            tame = outliers.clipped(problem).coarsest_likelihood(request.seed)
            rough = settings.holding({})
            bulk = search.highest(rough.maximise(tame, starts.start(tame)), rough)
            fit = search.past_outliers(fit, bulk.point.x, outliers.outlying_coefficients(problem), settings)
        if problem.model.missingness and x is None and n_starts != 1:
            fit = missingness_sides.best_side(fit, constraint, maxiter, tolerance, tick)
        fit = search.highest(fit, settings)
        return highest_mode(fit, settings) if problem.model.penalty and n_starts != 1 else fit


def _monte_carlo(problem: Problem, request: Request, x: Array | None) -> Fit:
    likelihood, options = problem.likelihood(seed=request.seed), request.options
    problem.require_sampler("method='mcem'")
    samples = count("samples", options.get("samples", 200), 2)
    burn_in = count("burn_in", options.get("burn_in", 20), 0)
    limits.SWEEPS.require(samples + burn_in, len(problem.sample.outcome), bytes_each=40)
    return monte_carlo.monte_carlo_em(
        likelihood,
        _first_point(likelihood, x),
        Constraint(problem.model.layout, request.fixed),
        maxiter=count("maxiter", 300 if request.maxiter is None else request.maxiter),
        samples=samples,
        burn_in=burn_in,
        rng=np.random.default_rng(request.seed),
        progress=options.get("progress"),
    )


def _statsmodels(problem: Problem, request: Request, x: Array | None) -> Fit:
    """Run the optimiser; and again from the maximum that Newton's search reports, if that is another one."""
    likelihood = problem.coarsest_likelihood(request.seed)
    settings = request.method, 20_000 if request.maxiter is None else request.maxiter, request.options
    fit = statsmodels_optimisers.by_statsmodels(likelihood, _first_point(likelihood, x), *settings)
    if x is not None or not (fit.converged or problem.outlying):
        return fit
    start = None if problem.outlying or problem.model.missingness else fit.point.x
    found = _maximum_likelihood(problem, Request("ml", seed=request.seed), start, searching=True)
    if found.value > fit.value + SAME:
        fit = statsmodels_optimisers.by_statsmodels(found.likelihood, found.point, *settings)
    if abs(found.value - fit.value) < SAME:
        fit.details = found.details
    return fit


def _without_random_terms(problem: Problem) -> tuple[Array, Array]:
    """A start for REML that has dealt with outlying values: the parameters, and the chances of being uncured."""
    model, sample = problem.model, replace(problem.sample, groups={}, levels={})
    plain = replace(problem, model=replace(model, effects=[]), sample=sample)
    fit = _maximum_likelihood(plain, Request("ml"), None, searching=True)
    x = fit.point.x.copy()
    for effect in model.effects:
        effect.start(x)
    return x, 1 - fit.likelihood.cured_chances(fit.point)


def _reml(problem: Problem, request: Request, x: Array | None) -> Fit:
    model, options, outcome = problem.model, request.options, problem.sample.outcome
    likelihood = Likelihood(model, problem.sample, integrate=False)
    uncured = starts.uncured_weights(problem.sample)[0] if model.has_cure else np.ones(len(outcome))
    if x is None and problem.outlying:
        x, uncured = _without_random_terms(problem)
    x = starts.start(likelihood).x if x is None else x.copy()
    if "start_rho" in options and not any(effect.angle is not None for effect in model.effects):
        raise ValueError("start_rho is given, but the model has no ar1(...) term.")
    for effect in model.effects:
        rho = 0.0
        if effect.angle is not None:
            rho = options.get("start_rho", np.clip(np.sin(x[effect.angle]), -0.999, 0.999))
            if not -1 < rho < 1:
                raise ValueError(f"start_rho must lie strictly between -1 and 1, not {rho}.")
            x[effect.angle] = np.arcsin(rho)
        if "start_variance" in options:
            if not 0 < options["start_variance"] < np.inf:
                raise ValueError(f"start_variance must be positive, not {options['start_variance']}.")
            x[np.diag(effect.index)] = np.sqrt(options["start_variance"] / (1 - rho**2)) / effect.scale
    if "start_weight" in options:
        if not model.has_cure:
            raise ValueError(
                "start_weight is a censored row's chance of being uncured, and cure=False has none."
            )
        uncured = np.where(outcome.event, 1, proportion("start_weight", options["start_weight"]))
    accelerate = bool(options.get("accelerate", True))
    settings = iterate.Settings(
        count("maxiter", (200 if accelerate else 5000) if request.maxiter is None else request.maxiter),
        options.get("tol", 1e-9),
        accelerate,
        uncured,
        choose("trace", options.get("trace", "auto"), ["auto", "exact", "approximate"]),
        options.get("progress"),
    )
    return iterate.fit_reml(likelihood, Point(x, starts.start_jumps(likelihood, x)), settings)
