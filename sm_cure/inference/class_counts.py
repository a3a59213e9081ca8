"""Sample the number of latent classes, and record what the jumps found."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import stats

from sm_cure import limits, workers
from sm_cure._types import Array, Seed
from sm_cure.estimation.bayes.chains import Sampling
from sm_cure.estimation.bayes.jumps import Ladder, run_jumps
from sm_cure.estimation.bayes.posterior import Posterior
from sm_cure.estimation.problem import HasProblem
from sm_cure.exceptions import Note, count
from sm_cure.inference.chains import Chains, sample_posterior
from sm_cure.priors import Priors, TruncatedPoisson

_LARGEST_ERROR = 0.03


@dataclass(frozen=True)
class Jumps:
    """What the jump sampler found, as plain values. These fields are the saved format.

    `visited` holds positions among `counts`, by chain; `tally` is as in `jump_chain`.
    """

    counts: list[int]
    fits: list[Chains]
    prior: Array
    visited: Array
    tally: Array
    notes: list[Note]


def visit_shares(visited: Array, size: int) -> tuple[Array, Array]:
    """The share of visits to each count, and its Monte Carlo error: from batch means or, if larger, from chains."""
    inside = visited[..., None] == np.arange(size)
    batches = np.concatenate([part.mean(axis=1) for part in np.array_split(inside, 10, axis=1)])
    errors = [
        means.std(axis=0, ddof=1) / np.sqrt(len(means))
        for means in (batches, inside.mean(axis=1))
        if len(means) > 1
    ]
    return inside.mean(axis=(0, 1)), np.max(errors, axis=0)


def sample_class_counts(
    models: Sequence[HasProblem], priors: Priors | None, how: Sampling, seed: Seed, jumps: int
) -> Jumps:
    chains = how.chains
    priors, counts = dict(priors or {}), [len(model.problem.model.layout.block("theta")) for model in models]
    on_counts, length = priors.pop("n_classes", TruncatedPoisson(3)), count("jumps", jumps, 100)
    how.require_room([model.problem for model in models])
    limits.JUMPS.require(chains, length, bytes_each=16 + len(models))
    if not isinstance(on_counts, TruncatedPoisson):
        raise ValueError(f"priors['n_classes'] must be a TruncatedPoisson, not {on_counts!r}.")
    if not all(Posterior(model.problem, priors, False).prior.proper for model in models):
        raise ValueError(
            "A range of n_classes needs proper priors, because it compares marginal likelihoods."
        )
    prior = stats.poisson.pmf(counts, on_counts.mean)
    streams = workers.seeds(seed, len(models) + chains)
    fits = [
        sample_posterior(model, priors, how, np.random.default_rng(stream))
        for model, stream in zip(models, streams)
    ]
    ladder = Ladder(models, priors, [fit.draws for fit in fits], prior, how.prior_only)
    visited, tally = run_jumps(ladder, length, streams[len(models) :], how.n_jobs, how.progress)
    shares, errors = visit_shares(visited, len(counts))
    notes = [
        (category, f"With {number} classes: {text}")
        for number, fit, share in zip(counts, fits, shares)
        for category, text in fit.notes
        if share == shares.max() or (share > 0.01 and category == "ConvergenceWarning")
    ]
    if errors.max() > _LARGEST_ERROR:
        text = (
            "The chances of each number of classes have a Monte Carlo error of up to "
            f"{errors.max():.2f}. Raise jumps."
        )
        notes.append(("ConvergenceWarning", text))
    return Jumps(counts, fits, prior / prior.sum(), visited.astype(np.int8), tally, notes)
