"""Reversible jumps between numbers of latent classes, and the marginal likelihoods that they imply.

Each number of classes has its own posterior draws, and jumps of two kinds are proposed from them. A wholly new
vector, from a mixture fitted to the target posterior, suits a few well-defined classes. The birth or death of one
class suits classes that the data barely define.

A chain of such jumps would give P(G | data) by its visits, but few jumps are accepted, so that would be noisy.
Instead every proposal's acceptance ratio goes into a bridge-sampling estimate (`evidence.py`). A proposal is
always fitted to one half of each chain and used with the other.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from sm_cure._types import Array
from sm_cure.estimation.bayes.chains import Job
from sm_cure.estimation.bayes.classes import ClassLayout, log_stretch
from sm_cure.estimation.bayes.evidence import Ratios
from sm_cure.estimation.bayes.mixture import Mixture, fit_mixture, fit_t

MOVES = ("birth or death", "fresh draw")
_MOST_FITTED, _AT_ONCE = 4000, 2000


@dataclass(frozen=True)
class Rung:
    """One number of classes, and its draws of z, with the shape (chains, draws, parameters)."""

    job: Job
    z: Array


def _halves(values: Array) -> list[Array]:
    """The first and second halves of the chains, each with its chains laid end to end."""
    return [half.reshape(-1, *values.shape[2:]) for half in np.array_split(values, 2, axis=1)]


def _by_chain(halves: list[Array], chains: int) -> Array:
    return np.hstack([half.reshape(chains, -1) for half in halves])


def _in_parts(function: Callable[[Array], Array], values: Array) -> Array:
    return np.concatenate([function(part) for part in np.array_split(values, len(values) // _AT_ONCE + 1)])


def fresh_draws(rung: Rung, length: int, rng: np.random.Generator) -> Ratios:
    """The ratios of posterior to proposal, at the draws and at `length` proposals a chain."""
    posterior, chains, halves = rung.job.posterior, len(rung.z), _halves(rung.z)

    def weighed(known: Array, tested: Array, number: int) -> tuple[Array, Array]:
        known = known[:: len(known) // _MOST_FITTED + 1]
        mixture = fit_mixture(known, posterior.slopes(known), rng)

        def ratios(z: Array) -> Array:
            return posterior.values(z) - mixture.log_density(z)

        proposed = _in_parts(lambda places: ratios(mixture.draw(len(places), rng)), np.arange(number))
        return _in_parts(ratios, tested), proposed

    first = weighed(halves[1], halves[0], chains * (length - length // 2))
    second = weighed(halves[0], halves[1], chains * (length // 2))
    return Ratios(*(_by_chain(list(pair), chains) for pair in zip(first, second)))


def _newborn(traits: Array, log_odds: Array) -> Mixture:
    """A proposal for a class's traits, fitted to the classes whose death is likeliest to be accepted."""
    weights = np.ones(len(traits))
    for _ in range(4):
        ratios = log_odds - fit_t(traits, weights).log_density(traits)
        finite = ratios[np.isfinite(ratios)]
        if len(finite):
            weights = special.expit(np.quantile(finite, 0.06) - ratios)
    return fit_t(traits, weights)


def births_and_deaths(lower: Rung, upper: Rung, length: int, rng: np.random.Generator) -> Ratios:
    """The ratios of `length` births a chain from the `lower` rung, and of every death from the `upper` one.

    With G classes above, a class's traits u, and q their proposal, the ratio is
    p(x above) |dx / du| / (G p(x below) q(u)): a birth can put the class anywhere in the order, and a death picks
    one of G.
    """
    below, above = ClassLayout(lower.job.posterior), ClassLayout(upper.job.posterior)
    chains, number, z = len(upper.z), len(above.theta), upper.z.reshape(-1, above.size)
    classes = above.split(z)
    traits = classes.traits()
    rest = [below.log_density(below.join(classes.without(k))) for k in range(number)]
    log_odds = (above.log_density(z) - np.log(number) - rest).T + log_stretch(traits)
    log_odds = np.where(np.isnan(log_odds), np.inf, log_odds)
    dying = [
        (each.reshape(-1, traits.shape[2]), odds.ravel())
        for each, odds in zip(
            _halves(traits.reshape(chains, -1, *traits.shape[1:])),
            _halves(log_odds.reshape(chains, -1, number)),
        )
    ]
    parents = lower.z.reshape(-1, below.size)
    parent_density = below.log_density(parents)
    evenly = np.arange(length) * lower.z.shape[1] // length + lower.z.shape[1] * np.arange(chains)[:, None]

    def weighed(half: int) -> tuple[Array, Array]:
        newborn, (own, odds) = _newborn(*dying[1 - half]), dying[half]

        def births(rows: Array) -> Array:
            drawn = newborn.draw(len(rows), rng)
            born = above.log_density(above.join(below.split(parents[rows]).with_class(drawn)))
            ratios = born - parent_density[rows] - np.log(number) + log_stretch(drawn)
            return np.where(np.isfinite(ratios), ratios - newborn.log_density(drawn), -np.inf)

        return odds - newborn.log_density(own), _in_parts(births, _halves(evenly)[half])

    return Ratios(*(_by_chain(list(pair), chains) for pair in zip(weighed(0), weighed(1))))


def propose(_: None, item: tuple[list[Rung], int, np.random.SeedSequence]) -> Ratios:
    """Fresh draws for one rung, or births and deaths between two."""
    rungs, length, seed = item
    rng = np.random.default_rng(seed)
    with np.errstate(all="ignore"):
        if len(rungs) == 1:
            return fresh_draws(rungs[0], length, rng)
        return births_and_deaths(rungs[0], rungs[1], length, rng)


def tally_moves(fresh: list[Ratios], births: list[Ratios], prior: Array) -> Array:
    """The jumps (proposed, accepted on average) by starting rung, direction (down, up) and kind."""
    tally = np.zeros((2, len(fresh), 2, len(MOVES)), int)
    for low, between in enumerate(births):
        high, odds = low + 1, np.log(prior[low + 1] / prior[low])
        moves = {(low, 1, 0): between.proposed + odds, (high, 0, 0): -between.drawn - odds}
        for here, there, up in ((low, high, 1), (high, low, 0)):
            offered = fresh[there].proposed
            moves[here, up, 1] = offered - np.resize(fresh[here].drawn, offered.shape) + (2 * up - 1) * odds
        for (at, up, kind), logs in moves.items():
            tally[:, at, up, kind] = logs.size, round(np.exp(np.minimum(logs, 0)).sum())
    return tally
