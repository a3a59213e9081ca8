"""What the chains of a Bayesian fit found, and what is wrong with them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from sm_cure._types import Array, Seed
from sm_cure.combinations import Feature
from sm_cure.estimation.bayes import nuts
from sm_cure.estimation.bayes.chains import Run
from sm_cure.estimation.bayes.posterior import Posterior
from sm_cure.estimation.bayes.quadrature import NODE_ERROR
from sm_cure.estimation.bayes.ridges import Ridge
from sm_cure.estimation.bayes.sampling import MOST_THINNING, Sampling
from sm_cure.estimation.problem import HasProblem
from sm_cure.exceptions import Note, listing
from sm_cure.inference.follow_up.notes import follow_up_notes
from sm_cure.inference.frailty_check import frailty_notes
from sm_cure.inference.unit_check import unit_notes
from sm_cure.integration.objective import Point
from sm_cure.priors import Priors

R_HAT_LIMIT, LEAST_ESS_PER_CHAIN = 1.01, 100
STRAY_DIVERGENCES = 0.001
"""The share of iterations that may diverge without a warning."""
_CAUTIOUS_TARGETS = (0.95, 0.99)
_MOST_RESTARTS = 2
_STUCK = 1.0
"""An ESS per 1,000 iterations so low that the cap would give only a fifth of what is needed."""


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


def _least_ess(chains: int) -> int:
    return LEAST_ESS_PER_CHAIN * min(chains, 4)


def _sampler_notes(
    names: list[str], rhat: Array, ess: Array, diverging: Array, thinning: int = 1
) -> list[Note]:
    problems, least = [], _least_ess(len(diverging))
    if not (rhat <= R_HAT_LIMIT).all():
        problems.append(
            f"R-hat is up to {np.max(rhat):.3f}, for {listing(np.array(names)[~(rhat <= R_HAT_LIMIT)])}"
        )
    if not (ess >= least).all():
        problems.append(
            f"the effective sample size is down to {np.min(ess):.0f}, for {listing(np.array(names)[~(ess >= least)])}"
        )
    if diverging.mean() / thinning > STRAY_DIVERGENCES:
        problems.append(f"{diverging.sum()} of {diverging.size * thinning} draws were divergent")
    if not problems:
        return []
    draws = "draws" if thinning == 1 else f"draws (each chain ran for {thinning * diverging.shape[1]:,})"
    text = (
        f"The chains may not represent the posterior: {'; '.join(problems)}. Raise {draws}, tune or "
        "target_accept, or tighten the priors."
    )
    return [("ConvergenceWarning", text)]


def _node_notes(error: float) -> list[Note]:
    if error <= 3 * NODE_ERROR:
        return []
    text = (
        f"The chains may not represent the posterior: the integration error in the log-likelihood varies by "
        f"{error:.2g} across draws, even with the best rule within the limits. Very large variances do this, and "
        "more draws do not help. Tighten the prior on the random effects' SDs."
    )
    return [("ConvergenceWarning", text)]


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


def _dic_notes(p_dic: float, loglikes: Array) -> list[Note]:
    if not p_dic < np.var(loglikes) / 3:
        return []
    text = (
        f"DIC is unreliable here: it counts {p_dic:.1f} effective parameters, where the spread of the deviance "
        f"suggests {2 * np.var(loglikes):.0f}. The posterior mean lies between modes or off a ridge. Use LPML."
    )
    return [("BoundaryWarning", text)]


def _plug_in(posterior: Posterior, draws: Array) -> Array:
    """DIC's plug-in: the posterior mean of each hazard, shape and theta itself, not of its log."""
    logs = [kind == "log" for kind in posterior.likelihood.model.layout.kinds]
    standard = posterior.prior.standard.from_internal(draws)
    means = np.where(logs, special.logsumexp(standard, axis=0) - np.log(len(draws)), standard.mean(axis=0))
    return posterior.prior.standard.to_internal(means)


def _params(run: Run) -> Array:
    return run.posterior.problem.model.layout.to_user(run.posterior.to_x(run.z))


def run_until_good(run: Run) -> None:
    """Lengthen open-ended chains until R-hat and ESS are good and few iterations diverge, or up to the cap."""
    while run.how.open_ended and run.thinning < MOST_THINNING:
        rhat, ess = _diagnostics(_params(run))
        # Both 1 / ESS and R-hat's excess over 1 fall in proportion to the length.
        shortfall = np.max([_least_ess(run.how.chains) / ess, (rhat - 1) / (R_HAT_LIMIT - 1)])
        excess = run.diverging.mean() / run.thinning / STRAY_DIVERGENCES
        targets = [target for target in _CAUTIOUS_TARGETS if target > run.settings.target_accept]
        if excess > 1 and targets and run.how.target_accept is None:
            run.take_smaller_steps(targets[0], afresh=excess > 3)
            shortfall = np.max([shortfall, excess])
        elif shortfall <= 1 or (run.thinning >= 3 and ess.min() < _STUCK * run.how.chains * run.thinning):
            return
        growth = np.fmin(1.2 * shortfall, 2.5)
        run.lengthen(int(np.clip(np.ceil(growth * run.thinning), 1, MOST_THINNING)))


def start_chains(model: HasProblem, priors: Priors | None, how: Sampling, seed: Seed) -> Run:
    model.problem.require(Feature.BAYES)
    run = Run(model, priors, how, seed)
    run_until_good(run)
    for _ in range(_MOST_RESTARTS):
        if not run.restart_on_better_rules():
            break
        run_until_good(run)
    return run


def sample_posterior(model: HasProblem, priors: Priors | None, how: Sampling, seed: Seed) -> Chains:
    return summarise(start_chains(model, priors, how, seed))


def summarise(run: Run) -> Chains:
    posterior, how, tallies = run.posterior, run.how, run.tallies()
    problem, layout = posterior.problem, posterior.problem.model.layout
    x, diverging = posterior.to_x(run.z), run.diverging
    loglikes = np.array([tally.loglikes for tally in tallies])
    inverses = np.array([tally.log_inverses for tally in tallies])
    pooled, params = x.reshape(-1, len(layout)), layout.to_user(x)
    centre, (rhat, ess) = _plug_in(posterior, pooled), _diagnostics(params)

    p_dic, log_cpo = np.nan, np.full(inverses.shape[1], np.nan)
    if not how.prior_only:
        p_dic = 2 * (posterior.at(centre).evaluate(Point(centre), 0).value - loglikes.mean())
        # A unit's CPO is the harmonic mean of its likelihood over the draws.
        log_cpo = np.log(len(pooled)) - special.logsumexp(inverses, axis=0)

    notes = _sampler_notes(layout.names, rhat, ess, diverging, run.thinning) + _node_notes(run.node_error())
    if run.sampler == "nuts":  # the other sampler's proposals cover the ridges
        notes += _ridge_notes(layout.names, run.ridges, posterior.to_z(pooled))
    if not how.prior_only:
        notes += frailty_notes(posterior.likelihood, centre, set())
        notes += unit_notes(posterior.likelihood, centre, posterior.prior.informative)
        notes += follow_up_notes(posterior.likelihood, Point(centre)) + _dic_notes(p_dic, loglikes)
    return Chains(
        names=list(layout.names),
        draws=params,
        diverging=diverging,
        priors=posterior.prior.described(),
        prior_only=bool(how.prior_only),
        sampler=run.sampler,
        rhat=rhat,
        ess=ess,
        dic=float(p_dic - 2 * loglikes.mean()),
        p_dic=float(p_dic),
        log_cpo=log_cpo[np.argsort(problem.unit_positions())],
        levels=run.plan.levels,
        readapt=bool(run.plan.readapt),
        notes=notes,
    )
