"""The nonparametric bootstrap over whole units."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy.linalg import LinAlgError

from sm_cure import limits, workers
from sm_cure._types import Array, Seed
from sm_cure.design.study import Sample, Study
from sm_cure.estimation.fitting import Request, estimate
from sm_cure.estimation.ml import outliers
from sm_cure.estimation.ml.flat import flat_parameters, is_finite
from sm_cure.estimation.ml.unbounded import find_spike
from sm_cure.estimation.problem import HasProblem
from sm_cure.exceptions import issue, listing


def _resample(study: Study, unit: Array, repeated: bool, rng: np.random.Generator) -> Sample:
    """If `repeated`, each row or person is a unit that stands for as many as its weight."""
    if repeated:
        weights = study.outcome_by_person.weights
        total = max(round(weights.sum()), 1)
        counts = rng.multinomial(total, weights / weights.sum())[unit]
        rows = np.flatnonzero(counts)
        return study.sample(rows, weights=counts[rows].astype(float))
    counts = np.bincount(rng.integers(unit.max() + 1, size=unit.max() + 1), minlength=unit.max() + 1)[unit]
    rows = np.repeat(np.arange(len(unit)), counts)
    return study.sample(rows, copy=np.arange(len(rows)) - np.searchsorted(rows, rows))


def _replicate(
    shared: tuple[HasProblem, Request, Array | None, Array | None], seed: np.random.SeedSequence
) -> Array | str:
    model, request, x, clusters = shared
    problem = model.problem
    repeated = clusters is None and (problem.model.marker is not None or not problem.study.factors)
    unit = problem.study.units()[0] if clusters is None else clusters
    try:
        sample = _resample(problem.study, unit, repeated, np.random.default_rng(seed))
        if not sample.outcome.n_events:
            return "no events"
        # Latent classes are too slow to search afresh, so they only climb from the fit's estimate.
        fit = estimate(problem.resampled(sample), request, x, searching=problem.model.classes is None)
    except (ValueError, LinAlgError) as error:
        return str(error)
    layout, flat = fit.likelihood.model.layout, flat_parameters(fit)
    if "unbounded" in fit.details or find_spike(fit.likelihood, fit.point, is_finite(fit), request.fixed):
        return "the likelihood is unbounded"
    loose = [
        at for at in [*flat.running, *flat.undetermined] if layout.kinds[at] not in ("sd", "loading", "rho")
    ]
    if loose:
        return f"no finite estimate of {listing(layout.names[at] for at in loose)}"
    return layout.to_user(fit.point.x) if fit.converged else "did not converge"


def bootstrap(
    model: HasProblem,
    request: Request,
    x: Array,
    clusters: Array | None,
    nrep: int,
    seed: Seed,
    n_jobs: int | None,
    progress: bool | None,
) -> tuple[pd.DataFrame, pd.Series]:
    """The estimates of the replicates that succeed, and the reason why each other one fails."""
    limits.REPLICATES.require(nrep, bytes_each=600)
    limits.REPLICATE_VALUES.require(nrep, len(x), bytes_each=16)
    # A replicate may or may not draw an outlying row, and the fit's estimate suits only one of those cases.
    start = None if outliers.rescaled(model.problem).outlying else x
    found = workers.run(
        _replicate,
        (model, request, start, clusters),
        workers.seeds(seed, nrep),
        n_jobs,
        "Bootstrap",
        progress,
    )
    failures = pd.Series(
        {at: item for at, item in enumerate(found) if isinstance(item, str)}, dtype=object, name="reason"
    )
    kept = [at for at in range(nrep) if at not in failures.index]
    draws = pd.DataFrame(
        [found[at] for at in kept], pd.Index(kept, name="replicate"), model.problem.model.layout.names, float
    )
    if len(failures):
        reasons = listing((f"{reason} ({number})" for reason, number in failures.value_counts().items()), 3)
        text = (
            f"{len(failures)} of {nrep} bootstrap replicates failed: {reasons}. They are left out, which makes the "
            "standard errors too small; see the result's failures."
        )
        issue([("ConvergenceWarning", text)])
    return draws, failures
