"""One chain of nutpie's No-U-Turn sampler, in coordinates whitened by the Laplace approximation."""

from __future__ import annotations

import importlib
import warnings
from dataclasses import dataclass
from types import ModuleType

import numpy as np

from sm_cure._types import Array
from sm_cure.estimation.bayes.posterior import Plan, Posterior


def extra(name: str) -> ModuleType:
    """A module of the `bayes` extra."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FutureWarning)  # ArviZ announces its next major version on import
            return importlib.import_module(name)
    except ImportError as error:
        raise ImportError(
            f"Bayesian fitting needs {name}, from the bayes extra: pip install 'sm_cure[bayes]', or "
            f"pip install '.[bayes]' in a checkout. It did not load: {error}"
        ) from error


@dataclass(frozen=True)
class Settings:
    draws: int
    tune: int
    target_accept: float


def sample_chain(
    posterior: Posterior, plan: Plan, settings: Settings, seed: np.random.SeedSequence
) -> tuple[Array, Array]:
    """The draws of x, and which of them ended a divergent trajectory."""
    nutpie, size, rng = extra("nutpie"), len(plan.mode), np.random.default_rng(seed)
    peak = np.linalg.solve(plan.root, rng.choice(plan.peaks) - plan.mode)

    def density(white: Array) -> tuple[float, Array]:
        value, slope = posterior(plan.mode + plan.root @ white)
        return value, slope @ plan.root

    model = extra("nutpie.compiled_pyfunc").from_pyfunc(
        size,
        lambda: density,
        lambda *seeds: lambda white: {"white": np.array(white)},
        [np.dtype("float64")],
        [(size,)],
        ["white"],
        make_initial_point_fn=lambda own: peak + np.random.default_rng(own).standard_normal(size),
    )
    # In the blocking form nutpie swallows Ctrl-C and returns a short trace.
    running = nutpie.sample(
        model,
        draws=settings.draws,
        tune=settings.tune,
        chains=1,
        cores=1,
        seed=int(rng.integers(2**62)),
        target_accept=settings.target_accept,
        save_warmup=False,
        progress_bar=False,
        blocking=False,
    )
    try:
        trace = running.wait()
    except BaseException:
        running.cancel()
        raise
    white = trace.posterior["white"].to_numpy()[0]
    return posterior.to_x(plan.mode + white @ plan.root), trace.sample_stats["diverging"].to_numpy()[
        0
    ].astype(bool)
