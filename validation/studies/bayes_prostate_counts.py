"""P(G | data) on the simulated prostate patients: across seeds, and against sequential Monte Carlo."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import special

from sm_cure import CureLatentClass, priors, simulate, workers
from validation.report import Check, Section
from validation.studies import _tempering, bayes_prostate


def run(full: bool, n_jobs: int) -> Section:
    if full:
        n, counts, intervals, sizes, (particles, runs), limit = 1235, range(1, 6), 5, {}, (500, 4), 0.05
    else:
        n, counts, intervals, (particles, runs), limit = 300, range(1, 3), 1, (200, 2), 0.15
        sizes = {"draws": 300, "chains": 2, "tune": 100, "jumps": 1000}
    data, given = simulate.prostate(n, seed=2009), priors.kim_xi_chen()
    options, sizes = {"n_classes": counts}, sizes | {"n_jobs": n_jobs}
    fits = {
        seed: bayes_prostate.fitted(CureLatentClass, data, intervals, options, given, sizes | {"seed": seed})
        for seed in (1, 2, 3)
    }
    found = pd.DataFrame(
        {f"Seed {seed}": fit.n_classes_probabilities["posterior"] for seed, fit in fits.items()}
    )
    errors = np.max([fit.n_classes_probabilities["monte_carlo_error"] for fit in fits.values()], axis=0)

    each = [fit for fit in fits[1].by_n_classes.values() for _ in range(runs)]
    items = list(zip(each, workers.seeds(4, len(each))))
    logs = workers.run(_tempering.log_evidence, (given, particles), items, n_jobs, "Tempering", None)
    logs = np.reshape(logs, (len(counts), runs))
    evidence = special.logsumexp(logs, axis=1) - np.log(runs)
    tempered = special.softmax(evidence + np.log(fits[1].n_classes_probabilities["prior"].to_numpy()))
    table = found.rename_axis("G").assign(
        **{
            "Largest stated error": errors,
            "Tempering": tempered,
            "Its log marginal likelihood": [f"{value:.2f}" for value in evidence],
            "Its SE": logs.std(axis=1, ddof=1) / np.sqrt(runs),
        }
    )
    spread, gap = np.ptp(found.to_numpy(), axis=1).max(), abs(found.to_numpy().T - tempered).max()
    warned = sum(not fit.converged for fit in fits.values())
    text = (
        f"P(G | data) for the {n:,} patients of `simulate.prostate(seed=2009)`, with {intervals} baseline "
        "intervals and the priors of Kim, Xi and Chen. The first three columns are `fit_bayes` under three seeds. "
        f"The check is sequential Monte Carlo, {runs} runs of {particles} particles for each G, tempered from a "
        "normalised reference to the posterior. It shares the log density with `fit_bayes`, and its reference is "
        "fitted to the first seed's draws, but it has its own moves and makes no jumps."
    )
    checks = [
        Check("Largest range across the seeds", f"< {limit}", f"{spread:.3f}", spread < limit),
        Check("Largest gap between a seed and tempering", f"< {limit}", f"{gap:.3f}", gap < limit),
    ]
    if full:
        checks.append(Check("Seeds with a sampler warning", "0", str(warned), warned == 0))
    return Section("The number of classes, on simulated prostate patients", [text, table], checks)
