"""Choose a sampler, run its chains, and make them longer on request."""

from __future__ import annotations

from dataclasses import dataclass, replace

import joblib
import numpy as np
from joblib.parallel import get_active_backend
from threadpoolctl import threadpool_limits

from sm_cure import workers
from sm_cure._types import Array, Seed
from sm_cure.estimation.bayes import metropolis, nuts, probes, quadrature, scouts
from sm_cure.estimation.bayes.compiled.density import compile_density
from sm_cure.estimation.bayes.leaps import Atlas, Leaps
from sm_cure.estimation.bayes.metropolis import Proposal
from sm_cure.estimation.bayes.posterior import Plan, Posterior
from sm_cure.estimation.bayes.progress import Ticker, counted
from sm_cure.estimation.bayes.ridges import find_ridges
from sm_cure.estimation.bayes.sampling import Sampling
from sm_cure.estimation.problem import HasProblem
from sm_cure.priors import Priors

_WORTH_COMPILING = 1200
"""The iterations, over all chains, that repay loading numba."""


class Tally:
    """What DIC and LPML need of one chain's draws: each one's log-likelihood, and the units' sums of 1 / likelihood."""

    def __init__(self, posterior: Posterior) -> None:
        self._weights = posterior.likelihood.unit_weights()[:, None]
        self.loglikes: list[float] = []
        self.log_inverses = np.full(len(self._weights), -np.inf)

    def add(self, units: Array) -> None:
        self.loglikes.extend(units.sum(axis=0))
        logs = -units / self._weights
        top = logs.max(axis=1)  # by hand: SciPy's logsumexp costs more than the likelihood here
        total = top + np.log(np.exp(logs - top[:, None]).sum(axis=1))
        self.log_inverses = np.logaddexp(self.log_inverses, total)


@dataclass(frozen=True)
class _Stretch:
    """Some iterations of one chain. Metropolis also gives its proposals' efficiency, and a tally at no cost."""

    z: Array
    diverging: Array
    efficiency: float = 1.0
    tally: Tally | None = None


class Job:
    """The posterior, in a form that can be sent to a worker, which rebuilds it from the same arguments."""

    def __init__(
        self, model: HasProblem, priors: Priors | None, prior_only: bool, plan: Plan, compiled: bool = False
    ) -> None:
        self._arguments, self.plan = (model, priors, prior_only, plan), plan
        with threadpool_limits(1):
            self.posterior = Posterior(model.problem, priors, prior_only, plan)
            if compiled:
                self.compile()

    def compile(self) -> None:
        self.posterior.compiled = self.posterior.compiled or compile_density(self.posterior, self.plan.mode)

    def __reduce__(self) -> tuple[object, ...]:
        return Job, (*self._arguments, self.posterior.compiled is not None)


def _stretch(
    shared: tuple[Job, Proposal | Atlas | None, nuts.Settings, Ticker],
    item: tuple[Array | None, np.random.SeedSequence],
) -> _Stretch:
    """Metropolis, given a proposal; NUTS with leaps, given an atlas; or else plain NUTS."""
    (job, guide, settings, tick), (start, seed) = shared, item
    posterior, rng = job.posterior, np.random.default_rng(seed)
    if isinstance(guide, Proposal):
        tally = Tally(posterior)

        def seen(units: Array) -> None:
            tally.add(units)
            tick(units.shape[1])

        z, efficiency = metropolis.sample_chain(posterior, guide, settings.draws, seed, seen)
        return _Stretch(z, np.zeros(len(z), bool), efficiency, tally)
    if guide is None or start is None:
        return _Stretch(*nuts.adapting_chain(posterior, job.plan, start, settings, rng, tick))
    leaps = Leaps(posterior, guide)
    return _Stretch(*nuts.leaping_chain(posterior, guide.root, leaps, start, settings, rng, tick))


def _tally(job: Job, z: Array) -> Tally:
    tally = Tally(job.posterior)
    for units in job.posterior.unit_batches(job.posterior.to_x(z)):
        tally.add(units)
    return tally


class Run:
    """The chains of one fit. However long they grow, each keeps `how.draws` draws, evenly spaced.

    Attributes
    ----------
    sampler : str
    thinning : int
        The iterations for each kept draw.
    """

    def __init__(self, model: HasProblem, priors: Priors | None, how: Sampling, seed: Seed) -> None:
        problem, self.how = model.problem, how
        classes = len(problem.model.layout.block("theta"))
        hard, self.title = classes > 1, f"{classes} classes" if classes > 1 else "Chains"
        self.settings = how.settings(hard)
        how.require_room([problem])
        first, *self._streams = workers.seeds(seed, how.chains + 1)
        posterior, self._rng = Posterior(problem, priors, how.prior_only), np.random.default_rng(first)
        nuts.extra("nutpie")  # any run may fall back on it
        self._model, self._priors, self._hard, self.n_jobs = model, priors, hard, how.n_jobs
        self._probes: probes.Probes | None = None
        self._checked: tuple[list[_Stretch] | None, float] = None, 0.0
        with threadpool_limits(1):
            self.plan = posterior.plan(self._rng)
            if posterior.has_rules and not how.prior_only:
                self._probes = probes.around_the_mode(posterior, self.plan)
                self.plan = quadrature.with_rules(posterior, self.plan, self._probes)
        self._start()

    def _start(self) -> None:
        """Choose the sampler, and make each chain's first draws."""
        how, hard, forced = self.how, self._hard, self.how.sampler == "metropolis"
        self.settings = how.settings(hard)
        self._stretches: list[list[_Stretch]] = []
        self._starts: list[Array | None] = [None] * how.chains
        self._guide: Proposal | Atlas | None = None
        with threadpool_limits(1):
            self.job = Job(self._model, self._priors, how.prior_only, self.plan)
            self.posterior = self.job.posterior
            self.ridges = find_ridges(self.posterior, self.plan)
            # A t fitted at one mode cannot vouch for a posterior that may have others, as latent classes do.
            if forced or (how.sampler == "auto" and not (how.tuned or hard)):
                self._guide = metropolis.fit_proposal(self.posterior, self.plan, self.ridges, self._rng)
        if self.plan.readapt:
            self._share_out(how.chains * how.draws)
        self.sampler = "metropolis"
        if isinstance(self._guide, Proposal) and (
            forced or self._guide.efficiency >= metropolis.LEAST_EFFICIENCY
        ):
            self.lengthen(1)
            if (
                forced
                or min(each.efficiency for each in self._stretches[0]) >= metropolis.LEAST_EFFICIENCY / 2
            ):
                return
        self.sampler, self._guide, self._starts, self._stretches = "nuts", None, [None] * how.chains, []
        self._prepare_nuts(hard)
        self.lengthen(1)

    def _share_out(self, iterations: int) -> None:
        if self.n_jobs is None and iterations > 2000 and get_active_backend()[1] is None:
            self.n_jobs = min(self.how.chains, joblib.cpu_count())

    def _prepare_nuts(self, hard: bool) -> None:
        how, posterior, tune = self.how, self.posterior, self.settings.tune
        scouting = hard and tune >= scouts.LEAST_TUNE
        iterations = how.chains * (how.draws + tune)
        if iterations > _WORTH_COMPILING or scouting:
            self.job.compile()
        # Starting workers takes seconds, which a small model does not repay.
        if hard or posterior.has_rules or len(posterior.problem.sample.outcome) > 2000:
            self._share_out(iterations)
        if scouting:
            title = f"{self.title}, warm-up"
            with threadpool_limits(1), counted(scouts.iterations(tune), title, how.progress) as tick:
                self._survey = scouts.survey(posterior, self.plan, tune, self._rng, tick)
            ends, self._guide = self._survey.ends, self._survey.atlas
            self._starts = [ends[chain % len(ends)] for chain in range(how.chains)]
            self.settings = replace(self.settings, tune=max(tune // 6, 50))  # only the step size is left

    def lengthen(self, thinning: int) -> None:
        """Run the chains on, until they have `thinning` iterations for each kept draw."""
        settings = replace(self.settings, draws=(thinning - self.thinning) * self.settings.draws)
        if self._stretches and isinstance(self._guide, Atlas):
            # The scouts' draws stay in, so that a mode which the chains have not visited is still proposed.
            known = np.vstack([self._survey.draws[::2], *self.z])
            with threadpool_limits(1):
                self._guide = Atlas.of(self.posterior, known, self._rng)
        total = self.how.chains * (settings.draws + (settings.tune if self.sampler == "nuts" else 0))
        title = self.title if thinning == 1 else f"{self.title}, to {thinning * self.settings.draws:,} each"
        items = list(zip(self._starts, self._streams))
        with counted(total, title, self.how.progress) as tick:
            shared = self.job, self._guide, settings, tick
            found = workers.run(_stretch, shared, items, self.n_jobs, title, False)
        self._stretches.append(found)
        self._starts = [each.z[-1] for each in found]
        self._streams = [stream.spawn(1)[0] for stream in self._streams]

    def _drawn_probes(self) -> probes.Probes:
        return probes.among_draws(np.vstack(list(self.z)), self.plan, self.posterior.sds)

    def node_error(self) -> float:
        """How much the quadrature's error varies over the draws."""
        if self._probes is None:
            return 0.0
        if self._checked[0] is not self._stretches[-1]:
            with threadpool_limits(1):
                error = quadrature.node_error(self.posterior, self._drawn_probes())
            self._checked = self._stretches[-1], error
        return self._checked[1]

    def restart_on_better_rules(self) -> bool:
        """Start again, if the quadrature fails where the chains have gone and another does better there."""
        if self._probes is None or self.node_error() <= 2 * quadrature.NODE_ERROR:
            return False
        problem, drawn = self.posterior.problem, self._drawn_probes()
        self._probes += drawn
        with threadpool_limits(1):
            posterior = Posterior(problem, self._priors, False, replace(self.plan, readapt=False, tail=None))
            plan = quadrature.with_rules(posterior, self.plan, self._probes)
            error = quadrature.node_error(Posterior(problem, self._priors, False, plan), drawn)
        if error > 0.7 * self.node_error():
            return False
        self.plan = plan
        self._start()
        return True

    def take_smaller_steps(self, target_accept: float, afresh: bool) -> None:
        """Set NUTS's target for the iterations to come. If `afresh`, those so far become warm-up."""
        self.settings = replace(self.settings, target_accept=target_accept)
        if afresh:
            self._stretches = []

    def _joined(self, field: str) -> Array:
        return np.hstack([[getattr(each, field) for each in found] for found in self._stretches])

    @property
    def thinning(self) -> int:
        return sum(len(found[0].z) for found in self._stretches) // self.settings.draws

    @property
    def z(self) -> Array:
        """The kept draws, with the shape (chains, draws, parameters)."""
        return self._joined("z")[:, self.thinning - 1 :: self.thinning]

    @property
    def diverging(self) -> Array:
        """Whether any iteration since the previous kept draw diverged."""
        return self._joined("diverging").reshape(self.how.chains, -1, self.thinning).max(axis=2)

    def tallies(self) -> list[Tally]:
        """Those of each chain's kept draws."""
        if self.thinning == 1 and self.sampler == "metropolis":
            return [each.tally for each in self._stretches[0] if each.tally]
        n_jobs = 1 if self.posterior.compiled else self.n_jobs
        return workers.run(_tally, self.job, list(self.z), n_jobs, "Log-likelihoods", self.how.progress)
