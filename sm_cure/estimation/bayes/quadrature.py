"""A quadrature that holds across a posterior, and not only at its mode.

Nodes that stay where they are at the mode are by far the fastest, but they fail as a random effect's SD grows.
So each SD gets a limit. The few draws beyond it have a rule of their own, whose nodes move to each of them.
"""

from __future__ import annotations

import itertools
from dataclasses import replace

import numpy as np

from sm_cure._types import Array
from sm_cure.estimation.bayes.posterior import Plan, Posterior, Tail, moved_to
from sm_cure.estimation.bayes.probes import Probes, Station
from sm_cure.estimation.ml.rules import refine
from sm_cure.integration.integrals.chain import ChainIntegral
from sm_cure.integration.integrals.gaps import GAPS
from sm_cure.integration.likelihood import Likelihood
from sm_cure.integration.objective import Point

NODE_ERROR = 0.03
"""The error in the log-likelihood that is allowed across the posterior; it reweights draws by about that share."""
_CHEAP = 30_000
_OVERHEAD, _PASSES = 5000, 4
"""What an evaluation by itself costs beside its nodes, counted in nodes; and how many it takes to move them."""


def _errors(
    likelihood: Likelihood, xs: Array, moving: bool, axes: list[str] | None = None
) -> dict[str, Array]:
    """For each integral, its error at each of `xs` against a finer rule whose nodes are moved there."""
    errors = {}
    with np.errstate(all="ignore"):
        own = [(moved_to(likelihood, x) if moving else likelihood).evaluate(Point(x), 0).value for x in xs]
        for axis in axes or likelihood.levels:
            other, values = likelihood.refined(axis), []
            if other is None:  # then the rule below bounds the error, unless moving the nodes will show it
                level, stays = likelihood.levels[axis], likelihood.integral(axis).adaptive and not moving
                other = likelihood.with_level(axis, level if stays else max(level - 1, 0))
            for x in xs:
                # A row's gaps move little across the posterior, and a finer rule covers that.
                if axis != GAPS:
                    other.adapt(Point(x), 0.3)
                values.append(other.evaluate(Point(x), 0).value)
            errors[axis] = np.nan_to_num(np.subtract(own, values), nan=0, posinf=1e3, neginf=-1e3)
    return errors


def _worst(sizes: dict[str, float]) -> tuple[str, float]:
    return max(sizes.items(), key=lambda item: item[1])


def _size(errors: Array) -> float:
    return float(np.sqrt(np.mean(errors**2)))


def _allowed(station: Station) -> float:
    """A little more error is allowed where hardly any draws go."""
    return NODE_ERROR * float(np.clip((0.01 / station.share) ** 0.25, 1.5, 4))


def _limits(posterior: Posterior, probes: Probes) -> tuple[Array, float, str]:
    """How far up each SD the main rule holds, as z; about what share lies beyond; and which integral fails first."""
    likelihood, mode = posterior.likelihood, probes.bulk[0]
    limits, shares = np.full(len(mode), np.inf), {"": 0.0}
    # An error that is the same everywhere does not change the posterior.
    constant = _errors(likelihood, posterior.to_x(mode[None]), posterior.readapt)
    for stations in probes.tails:
        last, share = mode, 0.5
        for station in stations:
            errors = _errors(likelihood, posterior.to_x(station.z), posterior.readapt)
            axis, size = _worst({axis: _size(errors[axis] - constant[axis]) for axis in errors})
            if size > _allowed(station):
                limits[station.at] = min(limits[station.at], last[station.at])
                shares[axis] = shares.get(axis, 0) + share
                break
            last, share = station.z[0], station.share
    return limits, sum(shares.values()), _worst(shares)[0]


def _main_rule(posterior: Posterior, probes: Probes) -> tuple[Array, bool]:
    """Give the posterior the rule that will cost least. Returns its limits, and whether it holds within them."""
    mode, moving = probes.bulk[0], _PASSES * (posterior.likelihood.points + _OVERHEAD)
    best: tuple[float, Likelihood, Array] | None = None
    for refinements in itertools.count():
        likelihood = posterior.likelihood
        likelihood.adapt(Point(posterior.to_x(mode)), 0.01)
        limits, share, axis = _limits(posterior, probes)
        within = posterior.to_x(probes.bulk[(probes.bulk <= np.maximum(limits, mode)).all(axis=1)])
        errors = _errors(likelihood, within, posterior.readapt)
        in_bulk, size = _worst({name: float(np.std(own)) for name, own in errors.items()})
        # A tail weighs more than its share: proposals go there more often, and it cannot be compiled.
        cost = likelihood.points + max(share**0.7, 2.5 * share) * moving
        if size > NODE_ERROR:
            axis = in_bulk
        elif posterior.readapt:
            return limits, True
        elif best is None or cost < best[0]:
            best = cost, likelihood, limits
        finer = likelihood.refined(axis) if axis else None
        if finer is None or (finer.points >= best[0] if best else refinements >= 2 and finer.points > _CHEAP):
            break
        posterior.likelihood = finer
    if best is None:
        return limits, False
    _, posterior.likelihood, limits = best
    return limits, True


def _tail_rule(posterior: Posterior, base: Likelihood, probes: Probes, limits: Array) -> Tail | None:
    """The rule for the draws beyond the limits. Its nodes follow an edge in the incidence, where the model allows."""
    if np.isinf(limits).all():
        return None
    likelihood = posterior.problem.coarsest_likelihood()
    if likelihood.levels.keys() == base.levels.keys():
        likelihood = base
    largest = 4 * posterior.likelihood.points + 2 * _CHEAP
    for station in (station for stations in probes.tails for station in stations):
        while (station.z > limits).any():
            likelihood.adapt(Point(posterior.to_x(probes.bulk[0])), 0.01)
            errors = _errors(likelihood, posterior.to_x(station.z), moving=True)
            axis, size = _worst({axis: _size(own) for axis, own in errors.items()})
            finer = likelihood.refined(axis) if size > _allowed(station) / 2 else None
            if finer is None or finer.points > largest:
                break
            likelihood = finer
    return Tail(limits, dict(likelihood.levels))


def _with_chains_refined(likelihood: Likelihood, xs: Array) -> Likelihood:
    """An AR(1) term's nodes cannot move, so they must suit the whole bulk of the posterior."""
    for axis in [chain.axis for chain in likelihood.every(ChainIntegral)]:
        while np.std(_errors(likelihood, xs, False, [axis])[axis]) > NODE_ERROR / 10:
            if (finer := likelihood.refined(axis)) is None:
                break
            likelihood = finer
    return likelihood


def with_rules(posterior: Posterior, plan: Plan, probes: Probes) -> Plan:
    """`plan`, with rules that hold at the `probes`. This uses up `posterior`, which must have no rules yet."""
    base = refine(posterior.likelihood, Point(posterior.to_x(plan.mode)), loosen=20)[0]
    base = posterior.likelihood = _with_chains_refined(base, posterior.to_x(probes.bulk))
    limits, holds = _main_rule(posterior, probes)
    if not holds and base.adaptive:
        posterior.likelihood, posterior.readapt = base, True
        limits = _main_rule(posterior, probes)[0]
    tail = _tail_rule(posterior, base, probes, limits)
    return replace(plan, levels=dict(posterior.likelihood.levels), readapt=posterior.readapt, tail=tail)


def node_error(posterior: Posterior, probes: Probes) -> float:
    """How much the error of the posterior's rules varies over the probes. The rarest draws count for less."""

    def errors(z: Array) -> Array:
        found, far = np.zeros(len(z)), posterior.in_tail(z)
        for rule, rows, moving in (
            (posterior.likelihood, ~far, posterior.readapt),
            (posterior.tail, far, True),
        ):
            if rule is not None and rows.any():
                each = np.array([*_errors(rule, posterior.to_x(z[rows]), moving).values()])
                found[rows] = each[np.argmax(np.sum(each**2, axis=1))]
        return found

    bulk = errors(probes.bulk)
    tails = [
        _size(errors(station.z) - bulk.mean()) * min(np.sqrt(station.share / 0.05), 1)
        for stations in probes.tails
        for station in stations
    ]
    return max([float(np.std(bulk)), *tails])
