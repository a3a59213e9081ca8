"""Run the chains of a Bayesian fit, and record what they found."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import joblib
import numpy as np
from joblib.parallel import get_active_backend
from scipy import special
from threadpoolctl import threadpool_limits

from sm_cure import workers
from sm_cure._types import Array
from sm_cure.estimation.bayes import nuts
from sm_cure.estimation.bayes.posterior import NODE_ERROR, Plan, Posterior, require_bayes
from sm_cure.exceptions import Note, count, listing, proportion
from sm_cure.integration.likelihood import Point
from sm_cure.results.notes import follow_up_notes

R_HAT_LIMIT, LEAST_ESS_PER_CHAIN = 1.01, 100


@dataclass(frozen=True)
class Chains:
    """What a Bayesian fit found, as plain values. These fields are the saved format.

    `draws` has shape (chains, draws, parameters), on the user's scale, and `priors` describes each parameter's.
    """

    names: list[str]
    draws: Array
    diverging: Array
    priors: list[str]
    prior_only: bool
    rhat: Array
    ess: Array
    dic: float
    p_dic: float
    log_cpo: Array
    levels: dict[str, int]
    readapt: bool
    notes: list[Note]


def _chain(
    shared: tuple[Any, Any, bool, Plan, nuts.Settings], seed: np.random.SeedSequence
) -> tuple[Array, ...]:
    """The draws and divergences, the mean log-likelihood, and each unit's log mean of 1 / likelihood."""
    model, priors, prior_only, plan, settings = shared
    posterior = Posterior(model._problem, priors, prior_only, plan)
    draws, diverging = nuts.sample_chain(posterior, plan, settings, seed)
    weights = posterior.likelihood.unit_weights()
    total, inverse = 0.0, np.full(len(weights), -np.inf)
    for x in [] if prior_only else draws:
        units = posterior.at(x).evaluate(Point(x), 0).units
        total, inverse = total + units.sum(), np.logaddexp(inverse, -units / weights)
    return draws, diverging, np.array(total / len(draws)), inverse - np.log(len(draws))


def _sampler_notes(
    names: list[str], rhat: Array, ess: Array, diverging: Array, node_error: float
) -> list[Note]:
    problems, least = [], LEAST_ESS_PER_CHAIN * min(len(diverging), 4)
    if not (rhat <= R_HAT_LIMIT).all():
        problems.append(
            f"R-hat is up to {np.max(rhat):.3f}, for {listing(np.array(names)[~(rhat <= R_HAT_LIMIT)])}"
        )
    if not (ess >= least).all():
        problems.append(
            f"the effective sample size is down to {np.min(ess):.0f}, for {listing(np.array(names)[~(ess >= least)])}"
        )
    if diverging.any():
        problems.append(f"{diverging.sum()} of {diverging.size} draws were divergent")
    if node_error > 3 * NODE_ERROR:
        problems.append(
            f"the integration error in the log-likelihood varies by {node_error:.2g} across draws"
        )
    text = f"The chains may not represent the posterior: {'; '.join(problems)}. Raise draws, tune or target_accept, or tighten the priors."
    return [("ConvergenceWarning", text)] * bool(problems)


def _diagnostics(draws: Array) -> tuple[Array, Array]:
    """Rank-normalised split R-hat and bulk effective sample size; one chain is compared across its halves."""
    arviz, half = nuts.extra("arviz"), draws.shape[1] // 2
    split = draws if len(draws) > 1 else draws[0, : 2 * half].reshape(2, half, -1)
    with np.errstate(all="ignore"):
        rhat = [arviz.rhat(values) for values in np.moveaxis(split, 2, 0)]
        return np.array(rhat), np.array([arviz.ess(values) for values in np.moveaxis(draws, 2, 0)])


def sample_posterior(
    model: Any,
    priors: Any,
    draws: int,
    chains: int,
    seed: Any,
    tune: int | None,
    target_accept: float | None,
    prior_only: bool,
    n_jobs: int | None,
    progress: bool | None,
) -> Chains:
    problem = model._problem
    require_bayes(problem)
    layout, hard = problem.model.layout, problem.model.classes is not None
    settings = nuts.Settings(
        count("draws", draws, 8),
        count("tune", (600 if hard else 300) if tune is None else tune, 20),
        proportion("target_accept", (0.9 if hard else 0.8) if target_accept is None else target_accept),
    )
    first, *streams = workers.seeds(seed, count("chains", chains) + 1)
    posterior = Posterior(problem, priors, prior_only)
    nuts.extra("nutpie")
    with threadpool_limits(1):
        plan = posterior.plan(np.random.default_rng(first))
    # Starting workers takes seconds, which a small model does not repay.
    heavy = hard or posterior.likelihood.adaptive or len(problem.sample.outcome) > 2000
    if (
        n_jobs is None
        and heavy
        and chains * (settings.draws + settings.tune) > 2000
        and get_active_backend()[1] is None
    ):
        n_jobs = min(chains, joblib.cpu_count())
    found = workers.run(
        _chain, (model, priors, prior_only, plan, settings), streams, n_jobs, "Chains", progress
    )
    x, diverging, loglikes, inverses = map(np.array, zip(*found))
    pooled, posterior = x.reshape(-1, len(layout)), Posterior(problem, priors, prior_only, plan)
    # DIC's plug-in is the posterior mean of each hazard, shape and theta itself, not of its log.
    logs = [kind == "log" for kind in layout.kinds]
    centre = np.where(logs, special.logsumexp(pooled, axis=0) - np.log(len(pooled)), pooled.mean(axis=0))
    p_dic = (
        np.nan
        if prior_only
        else 2 * (posterior.at(centre).evaluate(Point(centre), 0).value - loglikes.mean())
    )
    log_cpo = (
        np.full(inverses.shape[1], np.nan)
        if prior_only
        else np.log(chains) - special.logsumexp(inverses, axis=0)
    )
    params = layout.to_user(x)
    rhat, ess = _diagnostics(params)
    checked = posterior.likelihood.adaptive and not prior_only
    errors = posterior.node_errors(pooled[:: max(len(pooled) // 12, 1)]) if checked else {}
    notes = _sampler_notes(layout.names, rhat, ess, diverging, max(errors.values(), default=0))
    notes += [] if prior_only else follow_up_notes(posterior.likelihood, Point(centre))
    return Chains(
        list(layout.names),
        params,
        diverging,
        posterior.prior.described(),
        bool(prior_only),
        rhat,
        ess,
        float(p_dic - 2 * loglikes.mean()),
        float(p_dic),
        log_cpo[np.argsort(problem.unit_positions())],
        plan.levels,
        bool(plan.readapt),
        notes,
    )
