"""Sample the number of latent classes, and record what the jumps found."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special, stats

from sm_cure import limits, workers
from sm_cure._types import Array, Seed
from sm_cure.estimation.bayes.chains import Run
from sm_cure.estimation.bayes.evidence import Evidence, Ratios, combine
from sm_cure.estimation.bayes.jumps import Rung, propose, tally_moves
from sm_cure.estimation.bayes.posterior import Posterior
from sm_cure.estimation.bayes.prior import read_priors
from sm_cure.estimation.bayes.sampling import MOST_THINNING, Sampling
from sm_cure.estimation.problem import HasProblem
from sm_cure.exceptions import Note, count
from sm_cure.inference.chains import Chains, run_until_good, start_chains, summarise
from sm_cure.priors import Priors, TruncatedPoisson

JUMPS, _MOST_JUMPS = 5000, 80_000
_GOOD_ERROR, _LARGEST_ERROR = 0.0125, 0.03
"""The Monte Carlo error in a chance that a default fit aims for, and that beyond which any fit warns."""
_MOST_ROUNDS, _LARGEST_CONFLICT = 8, 0.2
_WORTH_COMPILING = 1000


@dataclass(frozen=True)
class Jumps:
    """What the jump sampler found, as plain values. These fields are the saved format.

    `tally` is as in `tally_moves`, and `errors` are those of the chances. A fit from release 0.1 has no
    `log_evidence` or `errors`. It has `visited` instead: the positions among `counts` of a chain of jumps.
    """

    counts: list[int]
    fits: list[Chains]
    prior: Array
    visited: Array
    tally: Array
    notes: list[Note]
    log_evidence: Array | None = None
    errors: Array | None = None

    def chances(self) -> tuple[Array, Array]:
        """The posterior probability of each count, and its Monte Carlo error."""
        if self.log_evidence is None or self.errors is None:
            return visit_shares(self.visited, len(self.counts))
        return special.softmax(self.log_evidence + np.log(self.prior)), self.errors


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


class _Bridges:
    """The jumps from all the runs: first each one's fresh draws, and then the births between each pair."""

    def __init__(self, runs: list[Run], length: int, seed: np.random.SeedSequence) -> None:
        self.runs, self.seed = runs, seed
        self.ends = [[at] for at in range(len(runs))] + [[at, at + 1] for at in range(len(runs) - 1)]
        self.lengths = np.full(len(self.ends), length)
        self.ratios: dict[int, Ratios] = {}
        self.renew(list(range(len(self.ends))))

    def renew(self, which: list[int]) -> None:
        how, rungs = self.runs[0].how, [Rung(run.job, run.z) for run in self.runs]
        items = [
            ([rungs[end] for end in self.ends[at]], int(self.lengths[at]), seed)
            for at, seed in zip(which, self.seed.spawn(len(which)))
        ]
        self.ratios.update(zip(which, workers.run(propose, None, items, how.n_jobs, "Jumps", how.progress)))

    def by_kind(self) -> tuple[list[Ratios], list[Ratios]]:
        ratios = list(self.ratios.values())
        return ratios[: len(self.runs)], ratios[len(self.runs) :]

    def improve(self, evidence: Evidence, more_jumps: bool) -> bool:
        """Double the chains and the jumps that add most to the error. False if none of those may grow."""
        large = max(evidence.from_draws.max(), evidence.from_proposals.max()) / 2
        longer = [
            at
            for at, run in enumerate(self.runs)
            if evidence.from_draws[at] >= large and run.how.open_ended and run.thinning < MOST_THINNING
        ]
        for run in (self.runs[at] for at in longer):
            run.lengthen(min(2 * run.thinning, MOST_THINNING))
            run_until_good(run)
        more = (evidence.from_proposals >= large / 2) & (self.lengths < _MOST_JUMPS) & more_jumps
        self.lengths[more] *= 2
        stale = [at for at, ends in enumerate(self.ends) if more[at] or set(ends) & set(longer)]
        self.renew(stale)
        return bool(stale)


def _evidence_notes(evidence: Evidence) -> list[Note]:
    texts = []
    if evidence.errors.max() > _LARGEST_ERROR:
        source = "draws" if evidence.from_draws.sum() > evidence.from_proposals.sum() else "jumps"
        texts.append(
            "The chances of each number of classes have a Monte Carlo error of up to "
            f"{evidence.errors.max():.2f}. Raise {source}."
        )
    if evidence.conflict > _LARGEST_CONFLICT:
        texts.append(
            "The two kinds of jump disagree about the chances of each number of classes, so some chains may "
            "have missed a mode. Raise tune and draws."
        )
    return [("ConvergenceWarning", text) for text in texts]


def sample_class_counts(
    models: Sequence[HasProblem], priors: Priors | None, how: Sampling, seed: Seed, jumps: int | None
) -> Jumps:
    chains = how.chains
    priors, counts = read_priors(priors), [len(model.problem.model.layout.block("theta")) for model in models]
    on_counts, length = (
        priors.pop("n_classes", TruncatedPoisson(3)),
        count("jumps", JUMPS if jumps is None else jumps, 100),
    )
    how.require_room([model.problem for model in models])
    limits.JUMPS.require(chains, length, bytes_each=32 + 16 * len(models))
    if not isinstance(on_counts, TruncatedPoisson):
        raise ValueError(f"priors['n_classes'] must be a TruncatedPoisson, not {on_counts!r}.")
    if not all(Posterior(model.problem, priors, False).prior.proper for model in models):
        raise ValueError(
            "A range of n_classes needs proper priors, because it compares marginal likelihoods."
        )
    prior = stats.poisson.pmf(counts, on_counts.mean)
    *streams, last = workers.seeds(seed, len(models) + 1)
    runs = [
        start_chains(model, priors, how, np.random.default_rng(stream))
        for model, stream in zip(models, streams)
    ]
    for run in runs if chains * length > _WORTH_COMPILING else []:
        run.job.compile()
    bridges = _Bridges(runs, length, last)
    evidence = combine(*bridges.by_kind(), prior)
    for _ in range(_MOST_ROUNDS if how.open_ended else 0):
        if evidence.errors.max() <= _GOOD_ERROR or not bridges.improve(evidence, jumps is None):
            break
        evidence = combine(*bridges.by_kind(), prior)
    fits, shares = [summarise(run) for run in runs], evidence.chances
    notes = [
        (category, f"With {number} classes: {text}")
        for number, fit, share in zip(counts, fits, shares)
        for category, text in fit.notes
        if share == shares.max() or (share > 0.01 and category == "ConvergenceWarning")
    ]
    return Jumps(
        counts=counts,
        fits=fits,
        prior=prior / prior.sum(),
        visited=np.zeros((chains, 0), np.int8),
        tally=tally_moves(*bridges.by_kind(), prior),
        notes=notes + _evidence_notes(evidence),
        log_evidence=evidence.logs,
        errors=evidence.errors,
    )
