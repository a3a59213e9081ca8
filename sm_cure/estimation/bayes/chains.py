"""Choose a sampler, and run its chains."""

from __future__ import annotations

from dataclasses import dataclass

import joblib
import numpy as np
from joblib.parallel import get_active_backend
from threadpoolctl import threadpool_limits

from sm_cure import limits, workers
from sm_cure._types import Array, Seed
from sm_cure.estimation.bayes import metropolis, nuts
from sm_cure.estimation.bayes.metropolis import Proposal
from sm_cure.estimation.bayes.posterior import Plan, Posterior
from sm_cure.estimation.bayes.ridges import Ridge, find_ridges
from sm_cure.estimation.problem import HasProblem, Problem
from sm_cure.exceptions import choose, count, proportion
from sm_cure.priors import Priors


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

    def require_room(self, problems: list[Problem]) -> None:
        """Refuse chains that are too long or too many, if each of the problems is to be sampled so."""
        chains, settings = count("chains", self.chains), self.settings(hard=False)
        for problem in problems:
            problem.require_room()
        parameters = sum(len(problem.model.layout) for problem in problems)
        limits.DRAWS.require(chains, settings.draws, bytes_each=200)
        limits.DRAWN_VALUES.require(chains, settings.draws, parameters, bytes_each=40)
        if self.sampler != "metropolis":
            limits.TUNING.require(chains, settings.tune)
        limits.CHAIN_UNITS.require(chains, len(problems[0].study.units()[1]), bytes_each=32)

    @property
    def tuned(self) -> bool:
        return self.tune is not None or self.target_accept is not None


@dataclass(frozen=True)
class Chain:
    """One chain's output.

    Attributes
    ----------
    draws : ndarray, (draws, parameters)
        On the internal scale.
    diverging, loglikes : ndarray, (draws,)
    log_mean_inverse : ndarray, (units,)
        The log of each unit's mean of 1 / likelihood.
    efficiency : float
        That of the Metropolis proposals; 1 for NUTS.
    """

    draws: Array
    diverging: Array
    loglikes: Array
    log_mean_inverse: Array
    efficiency: float


@dataclass(frozen=True)
class Run:
    posterior: Posterior
    plan: Plan
    ridges: list[Ridge]
    sampler: str
    chains: list[Chain]


class _Job:
    """What every chain needs. A worker in another process rebuilds the same posterior from the arguments."""

    def __init__(
        self, model: HasProblem, priors: Priors | None, prior_only: bool, plan: Plan, settings: nuts.Settings
    ) -> None:
        self.arguments, self.plan, self.settings = (model, priors, prior_only, plan, settings), plan, settings
        with threadpool_limits(1):
            self.posterior = Posterior(model.problem, priors, prior_only, plan)

    def __reduce__(self) -> tuple[object, ...]:
        return _Job, self.arguments


def _chain(shared: tuple[_Job, Proposal | None], seed: np.random.SeedSequence) -> Chain:
    """A Metropolis chain; or, without a proposal, one of NUTS."""
    job, proposal = shared
    posterior, weights = job.posterior, job.posterior.likelihood.unit_weights()[:, None]
    totals, inverse = [], np.full(len(weights), -np.inf)

    def tally(units: Array) -> None:
        totals.append(units.sum(axis=0))
        logs = -units / weights
        top = logs.max(axis=1)  # by hand: SciPy's logsumexp costs more than the likelihood here
        np.logaddexp(inverse, top + np.log(np.exp(logs - top[:, None]).sum(axis=1)), out=inverse)

    if proposal is None:
        draws, diverging = nuts.sample_chain(posterior, job.plan, job.settings, seed)
        efficiency = 1.0
        for units in posterior.unit_batches(draws):
            tally(units)
    else:
        draws, efficiency = metropolis.sample_chain(posterior, proposal, job.settings.draws, seed, tally)
        diverging = np.zeros(len(draws), bool)
    return Chain(draws, diverging, np.concatenate(totals), inverse - np.log(len(draws)), efficiency)


def run_chains(model: HasProblem, priors: Priors | None, how: Sampling, seed: Seed) -> Run:
    problem = model.problem
    hard = problem.model.classes is not None and bool(problem.model.classes.membership)
    settings = how.settings(hard)
    how.require_room([problem])
    first, *streams = workers.seeds(seed, how.chains + 1)
    posterior, rng = Posterior(problem, priors, how.prior_only), np.random.default_rng(first)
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
        chains = workers.run(_chain, (job, proposal), streams, how.n_jobs, "Chains", how.progress)
        if forced or min(chain.efficiency for chain in chains) >= metropolis.LEAST_EFFICIENCY / 2:
            return Run(posterior, plan, ridges, "metropolis", chains)
    # Starting workers takes seconds, which a small model does not repay.
    heavy = hard or posterior.likelihood.adaptive or len(problem.sample.outcome) > 2000
    long = how.chains * (how.draws + settings.tune) > 2000
    n_jobs = how.n_jobs
    if n_jobs is None and heavy and long and get_active_backend()[1] is None:
        n_jobs = min(how.chains, joblib.cpu_count())
    chains = workers.run(_chain, (job, None), streams, n_jobs, "Chains", how.progress)
    return Run(posterior, plan, ridges, "nuts", chains)
