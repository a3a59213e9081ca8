"""A marginal likelihood by sequential Monte Carlo, as a check on the jumps between numbers of classes.

It shares the log density with `fit_bayes`, but neither its sampler nor its jumps. Particles pass from a normalised
reference to the posterior by tempering and Hamiltonian moves of their own. The fit's draws only shape the
reference, which affects the estimate's variance and not its mean.
"""

from __future__ import annotations

import numpy as np
from scipy import optimize, special

from sm_cure.estimation.bayes.compiled.density import compile_density
from sm_cure.estimation.bayes.mixture import fit_mixture, matrix_power, overall_shape
from sm_cure.estimation.bayes.posterior import Posterior

_LEAPFROGS, _EFFECTIVE = 12, 0.85


def _next_step(excess: np.ndarray, most: float) -> float:
    def spare(step: float) -> float:
        weights = np.exp(step * (excess - excess.max()))
        return weights.mean() ** 2 / np.mean(weights**2) - _EFFECTIVE

    return most if spare(most) > 0 else optimize.brentq(spare, 1e-12, most)


def log_evidence(shared, item) -> float:
    """One run, for a fit with one number of classes."""
    (given, size), (fit, seed) = shared, item
    problem, rng = fit.model.internals.problem, np.random.default_rng(seed)
    posterior = Posterior(problem, given, False)
    known = posterior.to_z(problem.model.layout.to_internal(fit.draws.to_numpy()))
    posterior.compiled = compile_density(posterior, known[0])
    slopes = posterior.slopes(known)
    reference, root = fit_mixture(known, slopes, rng), matrix_power(overall_shape(known, slopes), 0.5)

    def tempered(z: np.ndarray, power: float) -> tuple[np.ndarray, np.ndarray]:
        values, slopes = map(np.array, zip(*map(posterior, z)))
        parts = reference.log_densities(z)
        own = np.einsum("kn,knd->nd", special.softmax(parts, axis=0), reference.slopes(z))
        value = power * values + (1 - power) * special.logsumexp(parts, axis=0)
        return value, (power * slopes + (1 - power) * own) @ root

    z, power, evidence, step_size = reference.draw(size, rng), 0.0, 0.0, 0.2
    with np.errstate(all="ignore"):
        while True:
            excess = np.maximum(posterior.values(z) - reference.log_density(z), -1e9)
            step = _next_step(excess, 1 - power)
            evidence += special.logsumexp(step * excess) - np.log(size)
            if step == 1 - power:
                return evidence
            ladder = (np.arange(size) + rng.random()) / size
            z = z[np.searchsorted(np.cumsum(special.softmax(step * excess))[:-1], ladder)]
            power += step
            momentum, steps = rng.standard_normal(z.shape), step_size * rng.uniform(0.5, 1.3, (size, 1))
            new, (value, slope) = z, tempered(z, power)
            before = value - np.sum(momentum**2, axis=1) / 2
            for _ in range(_LEAPFROGS):
                momentum = momentum + steps * slope / 2
                new = new + steps * momentum @ root
                value, slope = tempered(new, power)
                momentum = momentum + steps * slope / 2
            accepted = value - np.sum(momentum**2, axis=1) / 2 - before > -rng.exponential(size=size)
            z = np.where(accepted[:, None], new, z)
            step_size *= np.exp(accepted.mean() - 0.75)
