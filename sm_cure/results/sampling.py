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
from sm_cure.estimation.bayes import metropolis, nuts
from sm_cure.estimation.bayes.metropolis import Proposal
from sm_cure.estimation.bayes.posterior import NODE_ERROR, Plan, Posterior, require_bayes
from sm_cure.estimation.bayes.ridges import Ridge, find_ridges
from sm_cure.exceptions import Note, choose, count, listing, proportion
from sm_cure.integration.objective import Point
from sm_cure.results.follow_up_notes import follow_up_notes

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
    sampler: str
    rhat: Array
    ess: Array
    dic: float
    p_dic: float
    log_cpo: Array
    levels: dict[str, int]
    readapt: bool
    notes: list[Note]


class _Job:
    """What every chain needs. A worker in another process rebuilds the same posterior from the arguments."""

    def __init__(
        self, model: Any, priors: Any, prior_only: bool, plan: Plan, settings: nuts.Settings
    ) -> None:
        self.arguments, self.plan, self.settings = (model, priors, prior_only, plan, settings), plan, settings
        with threadpool_limits(1):
            self.posterior = Posterior(model._problem, priors, prior_only, plan)

    def __reduce__(self) -> tuple[Any, ...]:
        return _Job, self.arguments


def _chain(shared: tuple[_Job, Proposal | None], seed: np.random.SeedSequence) -> tuple[Any, ...]:
    """The draws, divergences and log-likelihoods; each unit's log mean of 1 / likelihood; the proposals' efficiency."""
    job, proposal = shared
    posterior, weights = job.posterior, job.posterior.likelihood.unit_weights()[:, None]
    totals, inverse = [], np.full(len(weights), -np.inf)

    def tally(units: Array) -> None:
        totals.append(units.sum(axis=0))
        logs = -units / weights
        top = logs.max(axis=1)  # by hand: SciPy's logsumexp costs more than the likelihood here
        np.logaddexp(inverse, top + np.log(np.exp(logs - top[:, None]).sum(axis=1)), out=inverse)

    if proposal is None:
        (draws, diverging), share = nuts.sample_chain(posterior, job.plan, job.settings, seed), 1.0
        for units in posterior.unit_batches(draws):
            tally(units)
    else:
        draws, share = metropolis.sample_chain(posterior, proposal, job.settings.draws, seed, tally)
        diverging = np.zeros(len(draws), bool)
    return draws, diverging, np.concatenate(totals), inverse - np.log(len(draws)), share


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
    text = (
        f"The chains may not represent the posterior: {'; '.join(problems)}. Raise draws, tune or "
        "target_accept, or tighten the priors."
    )
    return [("ConvergenceWarning", text)] * bool(problems)


def _ridge_notes(names: list[str], ridges: list[Ridge], z: Array) -> list[Note]:
    """Warn of a ridge that the chains have hardly visited, which R-hat cannot see."""
    total = 1 + sum(ridge.mass for ridge in ridges)
    for ridge in ridges:
        expected, seen = ridge.mass / total, ridge.share_of(z)
        if expected > 0.02 and seen < expected / 3:
            text = (
                f"The chains may not represent the posterior: about {expected:.0%} of it or more lies on a ridge of "
                f"{'high' if ridge.sign > 0 else 'low'} values of {names[ridge.at]}, where they made {seen:.1%} of "
                "their draws. The data hardly tell cure from the latency's tail. Raise draws, tighten the prior on "
                "the incidence, or use a baseline with a shorter tail."
            )
            return [("ConvergenceWarning", text)]
    return []


def _diagnostics(draws: Array) -> tuple[Array, Array]:
    """Rank-normalised split R-hat and bulk effective sample size; one chain is compared across its halves."""
    arviz, half = nuts.extra("arviz"), draws.shape[1] // 2
    split = draws if len(draws) > 1 else draws[0, : 2 * half].reshape(2, half, -1)
    with np.errstate(all="ignore"):
        rhat = [arviz.rhat(values) for values in np.moveaxis(split, 2, 0)]
        return np.array(rhat), np.array([arviz.ess(values) for values in np.moveaxis(draws, 2, 0)])


@dataclass(frozen=True)
class Sampling:
    """The arguments of `fit_bayes` that say how to sample."""

    draws: int = 1000
    chains: int = 4
    sampler: str = "auto"
    tune: int | None = None
    target_accept: float | None = None
    prior_only: bool = False
    n_jobs: int | None = None
    progress: bool | None = None

    def settings(self, hard: bool) -> nuts.Settings:
        choose("sampler", self.sampler, ["auto", "nuts", "metropolis"])
        if self.sampler == "metropolis" and self.tuned:
            raise ValueError("tune and target_accept belong to NUTS, not to sampler='metropolis'.")
        return nuts.Settings(
            count("draws", self.draws, 8),
            count("tune", (600 if hard else 300) if self.tune is None else self.tune, 20),
            proportion(
                "target_accept", (0.9 if hard else 0.8) if self.target_accept is None else self.target_accept
            ),
        )

    @property
    def tuned(self) -> bool:
        return self.tune is not None or self.target_accept is not None


def _run_chains(
    model: Any, priors: Any, how: Sampling, seed: Any
) -> tuple[Posterior, Plan, list[Ridge], str, list[Any]]:
    problem = model._problem
    hard = problem.model.classes is not None and bool(problem.model.classes.membership)
    settings, (first, *streams) = how.settings(hard), workers.seeds(seed, count("chains", how.chains) + 1)
    posterior, rng, n_jobs = (
        Posterior(problem, priors, how.prior_only),
        np.random.default_rng(first),
        how.n_jobs,
    )
    nuts.extra("nutpie")  # any run may fall back on it
    proposal, forced = None, how.sampler == "metropolis"
    with threadpool_limits(1):
        plan = posterior.plan(rng)
        job = _Job(model, priors, how.prior_only, plan, settings)
        posterior = job.posterior
        ridges = find_ridges(posterior, plan)
        # A t fitted at one mode cannot vouch for a posterior that may have others, as latent classes do.
        if forced or (how.sampler == "auto" and not (how.tuned or hard or plan.readapt)):
            proposal = metropolis.fit_proposal(posterior, plan, ridges, rng)
    if forced or (proposal and proposal.efficiency >= metropolis.LEAST_EFFICIENCY):
        found = workers.run(_chain, (job, proposal), streams, n_jobs, "Chains", how.progress)
        if forced or min(chain[-1] for chain in found) >= metropolis.LEAST_EFFICIENCY / 2:
            return posterior, plan, ridges, "metropolis", found
    # Starting workers takes seconds, which a small model does not repay.
    heavy = hard or posterior.likelihood.adaptive or len(problem.sample.outcome) > 2000
    if (
        n_jobs is None
        and heavy
        and how.chains * (how.draws + settings.tune) > 2000
        and get_active_backend()[1] is None
    ):
        n_jobs = min(how.chains, joblib.cpu_count())
    found = workers.run(_chain, (job, None), streams, n_jobs, "Chains", how.progress)
    return posterior, plan, ridges, "nuts", found


def sample_posterior(model: Any, priors: Any, how: Sampling, seed: Any) -> Chains:
    problem, prior_only, chains = model._problem, how.prior_only, how.chains
    require_bayes(problem)
    posterior, plan, ridges, sampler, found = _run_chains(model, priors, how, seed)
    x, diverging, loglikes, inverses, _ = map(np.array, zip(*found))
    layout = problem.model.layout
    pooled = x.reshape(-1, len(layout))
    # DIC's plug-in is the posterior mean of each hazard, shape and theta itself, not of its log.
    logs = [kind == "log" for kind in layout.kinds]
    standard = posterior.prior.standard.from_internal(pooled)
    means = np.where(logs, special.logsumexp(standard, axis=0) - np.log(len(pooled)), standard.mean(axis=0))
    centre = posterior.prior.standard.to_internal(means)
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
    if sampler == "nuts":  # the other sampler's proposals cover the ridges
        notes += _ridge_notes(layout.names, ridges, posterior.to_z(pooled))
    notes += [] if prior_only else follow_up_notes(posterior.likelihood, Point(centre))
    if p_dic < np.var(loglikes) / 3:
        text = (
            f"DIC is unreliable here: it counts {p_dic:.1f} effective parameters, where the spread of the deviance "
            f"suggests {2 * np.var(loglikes):.0f}. The posterior mean lies between modes or off a ridge. Use LPML."
        )
        notes.append(("BoundaryWarning", text))
    return Chains(
        list(layout.names),
        params,
        diverging,
        posterior.prior.described(),
        bool(prior_only),
        sampler,
        rhat,
        ess,
        float(p_dic - 2 * loglikes.mean()),
        float(p_dic),
        log_cpo[np.argsort(problem.unit_positions())],
        plan.levels,
        bool(plan.readapt),
        notes,
    )
