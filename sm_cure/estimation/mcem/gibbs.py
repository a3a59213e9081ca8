"""Draws of the missing covariates and random effects given the data, and the likelihood once they are known."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import stats

from sm_cure._types import Array, Arrays
from sm_cure.integration.integrals.factor import FactorIntegral
from sm_cure.integration.integrals.gaps import GAPS
from sm_cure.integration.leaves import covariate_term, row_part, take
from sm_cure.integration.likelihood import BLOCK_POINTS, Likelihood
from sm_cure.integration.nodes import AdaptiveNodes
from sm_cure.integration.objective import Objective, Point
from sm_cure.integration.parts import Part, Term
from sm_cure.integration.row_values import candidates_of
from sm_cure.likelihood.families import normal_log_density
from sm_cure.likelihood.jet import Jet
from sm_cure.likelihood.tape import Tape

_DEGREES = 6


def _propose(nodes: AdaptiveNodes, which: tuple[Array, ...], rng: np.random.Generator) -> tuple[Array, Array]:
    """Student t draws about the given integrals' posterior moments, and their log densities."""
    root = nodes.root[which]
    z = rng.standard_t(_DEGREES, root.shape[:-1])
    log_density = stats.t.logpdf(z, _DEGREES).sum(axis=-1) - np.log(np.einsum("...ii->...i", root)).sum(
        axis=-1
    )
    return nodes.mean[which] + np.einsum("...ij,...j->...i", root, z), log_density


@dataclass(frozen=True)
class Draws:
    """Draw s completes row i with record `records[s, i]` of `arrays` and `working`; `effects` are by term."""

    arrays: Arrays
    working: Array
    records: Array
    effects: list[Array]


class Sampler:
    """A Gibbs sampler that alternates between rows' gaps and clusters' effects.

    Each step is an independence Metropolis step, whose proposals come from the adaptive quadrature at
    `point`. That lets all of a run's candidates pass through the formulas in one batch.
    """

    def __init__(self, likelihood: Likelihood, point: Point) -> None:
        if likelihood.split:  # a cluster's effects are proposed together
            likelihood = Likelihood(likelihood.model, likelihood.sample, seed=likelihood.seed)
        self.likelihood, self.model, self.outcome = likelihood, likelihood.model, likelihood.sample.outcome
        likelihood.adapt(point, 0.3)
        self.candidates = candidates_of(likelihood)
        self.posterior = likelihood.posteriors(point)[GAPS][1] if self.candidates else np.zeros(0)

    def _pool(self, sweeps: int, rng: np.random.Generator) -> tuple[Array, Array, Array, Array]:
        """Candidate records: their rows, values and log proposal densities; and which each sweep proposes."""
        candidates = self.candidates
        assert candidates is not None
        rows: list[Array] = []
        values, densities, proposed = [], [], np.empty((sweeps, len(self.outcome)), int)
        for pattern in candidates.patterns:
            shape = (sweeps if pattern.discrete or pattern.continuous else 1, len(pattern.rows))
            possible = candidates.possible[pattern.records].any(axis=2)
            share = (
                0.98 * self.posterior[pattern.records].sum(axis=2)
                + 0.02 * possible / possible.sum(axis=1)[:, None]
            )
            choice = np.sum(rng.random((*shape, 1)) > np.cumsum(share, axis=1)[:, :-1], axis=2)
            member = np.broadcast_to(np.arange(shape[1]), shape)
            working, density = np.zeros((*shape, candidates.working.shape[1])), np.log(share[member, choice])
            working[..., pattern.discrete] = pattern.choices[choice]
            if pattern.nodes:
                points, log_density = _propose(pattern.nodes, (member, choice), rng)
                working[..., pattern.continuous] = points
                density += log_density - candidates.log_jacobian(pattern, points)
            proposed[:, pattern.rows] = sum(map(len, rows)) + np.arange(member.size).reshape(shape)
            rows.append(pattern.rows[member].ravel())
            values.append(working.reshape(member.size, -1))
            densities.append(density.ravel())
        return np.concatenate(rows), np.concatenate(values), np.concatenate(densities), proposed

    def draw(self, point: Point, burn_in: int, draws: int, rng: np.random.Generator) -> Draws:
        likelihood, model, sweeps = self.likelihood, self.model, burn_in + draws + 1
        tape, size = Tape(point.x, model.baseline.values(point.jumps)), len(self.outcome)
        if self.candidates is None:
            arrays, working, prior = likelihood.sample.arrays, np.zeros((size, 0)), np.zeros(size)
            proposed = np.tile(np.arange(size), (sweeps, 1))
        else:
            rows, working, density, proposed = self._pool(sweeps, rng)
            arrays, possible = self.candidates.gaps.arrays(rows, working)
            prior = np.where(possible, covariate_term(model, tape, arrays).value[:, 0, 0] - density, -np.inf)
        needed = {key: values for key, values in arrays.items() if key.startswith(("incidence", "latency"))}
        factor, group = likelihood.first(FactorIntegral), likelihood.unit
        axis = "" if factor is None else factor.axis
        u, u_prior = np.zeros((sweeps, group[-1] + 1, 0)), np.zeros((sweeps, group[-1] + 1))
        if factor is not None:
            assert isinstance(factor.nodes, AdaptiveNodes)
            u, density = _propose(factor.nodes, (np.broadcast_to(np.arange(u.shape[1]), u_prior.shape),), rng)
            u_prior = -np.sum(u**2, axis=2) / 2 - density

        def loglike(records: Array, effects: Array) -> Array:
            nodes = {axis: effects[group, None, None]}
            return row_part(model, tape, take(needed, records), self.outcome, nodes)[0].value[:, 0, 0]

        records, effects, effects_prior = proposed[0], u[0], u_prior[0]
        kept, open_rows = [], proposed[0] != proposed[1]
        with np.errstate(all="ignore"):
            current = loglike(records, effects)
            for sweep in range(1, sweeps):
                if open_rows.any():
                    new = loglike(proposed[sweep], effects)
                    move = (
                        -rng.exponential(size=size) < new + prior[proposed[sweep]] - current - prior[records]
                    )
                    records, current = np.where(move, proposed[sweep], records), np.where(move, new, current)
                if axis:
                    new = loglike(records, u[sweep])
                    move = (
                        -rng.exponential(size=len(effects))
                        < np.bincount(group, new - current) + u_prior[sweep] - effects_prior
                    )
                    effects = np.where(move[:, None], u[sweep], effects)
                    effects_prior = np.where(move, u_prior[sweep], effects_prior)
                    current = np.where(move[group], new, current)
                kept.append((records, effects))
        records, effects = (np.array(part[burn_in:]) for part in zip(*kept))
        b = [effects[..., e.first : e.first + e.size] @ e.root(point.x).T for e in model.effects]
        return Draws(arrays, working, records, b)


class Completed(Objective):
    """The complete-data log-likelihood, averaged over `draws`."""

    def __init__(self, likelihood: Likelihood, draws: Draws) -> None:
        self.model, self.draws = likelihood.model, draws
        number, size = draws.records.shape
        records, rows = draws.records.ravel(), np.tile(np.arange(size), number)
        distinct, first, repeats = np.unique(records, return_index=True, return_counts=True)
        self.covariates = take(draws.arrays, distinct), repeats / number
        if self.model.effects:
            needed = {
                key: values
                for key, values in draws.arrays.items()
                if key.startswith(("incidence", "latency"))
            }
            self.arrays, self.weights = take(needed, records), np.full(len(rows), 1 / number)
        else:
            (self.arrays, self.weights), rows = self.covariates, rows[first]
        for effect, values in zip(self.model.effects, draws.effects):
            shift = np.sum(
                self.arrays[effect.key] * values[:, likelihood.unit].reshape(len(rows), -1), axis=1
            )
            self.arrays[f"{effect.submodel}.offset"] = self.arrays.get(f"{effect.submodel}.offset", 0) + shift
        self.outcome = likelihood.sample.outcome.take(rows)

    def blocks(self, point: Point, order: int) -> Iterator[tuple[Part, Array]]:
        steps, model = self.model.baseline.values(point.jumps), self.model
        for start in range(0, len(self.weights), BLOCK_POINTS):
            rows = slice(start, start + BLOCK_POINTS)
            part, _, _ = row_part(
                model, Tape(point.x, steps, order), take(self.arrays, rows), self.outcome.take(rows), {}
            )
            yield part, self.weights[rows]
        if model.covariates:
            yield covariate_term(model, Tape(point.x, steps, order), self.covariates[0]), self.covariates[1]
        for effect, values in zip(model.effects, self.draws.effects):
            tape, total = Tape(point.x, steps, order), Jet(0.0)
            b = values.reshape(-1, effect.size, 1, 1)
            standard: list[Jet] = []
            for j, index in enumerate(effect.index):  # solve L u = b by forward substitution
                residual = Jet(b[:, j])
                for at, earlier in zip(index, standard):
                    residual = residual - tape.scalar(at) * earlier if at >= 0 else residual
                log_sd = tape.scalar(index[j]).log()
                standard.append(residual * (-log_sd).exp())
                total = total + normal_log_density(residual, log_sd)
            yield Term(total, tape, len(b)), np.full(len(b), 1 / len(values))
