"""What a prediction knows of its patients' random effects."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
from scipy import sparse, special

from sm_cure._types import Array, Arrays
from sm_cure.integration.integrals.base import EffectsIntegral
from sm_cure.integration.likelihood import Likelihood
from sm_cure.integration.nodes import normal_rule, outermost, product_rule
from sm_cure.integration.objective import Point
from sm_cure.integration.posterior import EffectNodes, node_count, posterior_effects
from sm_cure.integration.weights import Weights
from sm_cure.likelihood.effects import Effect
from sm_cure.likelihood.gamma_frailty import log_ratio_to_normal, prior_rule
from sm_cure.likelihood.tape import Tape

MOST_EFFORT = 3
"""How many times a rule may be refined for a time far in the tail."""
_NODES_AT_ONCE = 1_000_000


class Effects:
    """Effects of 0, or none at all. A subclass gives other nodes.

    Attributes
    ----------
    has_nodes : bool
        The effects are integrated over.
    uncertain : bool
        The patients have one true value of these effects, and an interval must cover the curve at that value.
    """

    has_nodes = uncertain = False

    def count(self, point: Point) -> int:
        """The number of nodes that each patient has."""
        return 1

    def nodes(self, point: Point, patients: slice, gradient: bool) -> EffectNodes:
        return EffectNodes({}, Weights(np.zeros((patients.stop - patients.start, 1))), np.zeros(1, bool))

    def refine(self) -> bool:
        """Take nodes that reach further into the tails, if there are any to be had."""
        return False


class KnownEffects(Effects):
    """One given value for each patient."""

    def __init__(self, values: dict[str, Array]) -> None:
        self.values = values

    def nodes(self, point: Point, patients: slice, gradient: bool) -> EffectNodes:
        plain = super().nodes(point, patients, gradient)
        return EffectNodes(
            {axis: own[patients] for axis, own in self.values.items()}, plain.weights, plain.edge
        )


class NormalEffects(Effects):
    """Normal `terms` of which nothing is known, among all those of a model. `arrays` has their designs."""

    has_nodes = True

    def __init__(self, terms: Sequence[Effect], among: Sequence[Effect], arrays: Arrays) -> None:
        self.terms, self.arrays, self.effort = terms, arrays, 0
        self.sizes = {term.axis: sum(own.size for own in among if own.axis == term.axis) for term in terms}

    def _rule(self, point: Point) -> tuple[Array, Array]:
        spreads = [abs(self.arrays[term.key] @ term.root(point.x)).max(axis=0) for term in self.terms]
        return product_rule([normal_rule(spread, self.effort) for spread in np.concatenate(spreads)])

    def count(self, point: Point) -> int:
        return len(self._rule(point)[1])

    def nodes(self, point: Point, patients: slice, gradient: bool) -> EffectNodes:
        (grid, log), size, used = self._rule(point), patients.stop - patients.start, 0
        values = {axis: np.zeros((size, len(grid), 1, dimensions)) for axis, dimensions in self.sizes.items()}
        for term in self.terms:
            values[term.axis][:, :, 0, term.first : term.first + term.size] = grid[:, used : used + term.size]
            used += term.size
        return EffectNodes(values, Weights(np.tile(log, (size, 1))), outermost(grid))

    def refine(self) -> bool:
        """Only once, as each dimension multiplies the nodes by four."""
        self.effort += (further := self.effort < 1)
        return further


class GammaEffects(Effects):
    """A gamma frailty of which nothing is known."""

    has_nodes = True

    def __init__(self, effect: Effect) -> None:
        self.axis, self.sd, self.effort = effect.axis, effect.index[0, 0], 0

    def count(self, point: Point) -> int:
        return len(prior_rule(point.x[self.sd], self.effort))

    def nodes(self, point: Point, patients: slice, gradient: bool) -> EffectNodes:
        u, tape = prior_rule(point.x[self.sd], self.effort), Tape(point.x, order=int(gradient))
        ratio, size = log_ratio_to_normal(tape.scalar(self.sd), u), patients.stop - patients.start
        log = special.log_softmax(ratio.value - u**2 / 2)
        weights = Weights(np.tile(log, (size, 1)))
        if gradient:
            scores = np.zeros((len(u), len(point.x)))
            scores[:, self.sd] = ratio.first[0] - np.exp(log) @ ratio.first[0]
            shared = sparse.eye_array(len(u), format="csr")[np.tile(np.arange(len(u)), size)]
            weights = Weights(weights.log, scores, None, shared)
        values = np.broadcast_to(u[:, None, None], (size, len(u), 1, 1))
        return EffectNodes({self.axis: values}, weights, outermost(u[:, None]))

    def refine(self) -> bool:
        self.effort += (further := self.effort < MOST_EFFORT)
        return further


class FittedLikelihood:
    """The likelihood of a fit, with its nodes where they belong. Each version is made when it is first needed.

    Parameters
    ----------
    make : callable
        Gives the likelihood with its nodes settled at `centre`.
    readapt : bool
        The effects' nodes must move with the parameters, as they must over a posterior.
    """

    def __init__(self, make: Callable[[], Likelihood], centre: Point, readapt: bool = False) -> None:
        self._make, self.centre, self.readapt = make, centre, readapt

    @cached_property
    def settled(self) -> Likelihood:
        return self._make()

    def at(self, point: Point) -> Likelihood:
        if not self.readapt or point is self.centre:
            return self.settled
        return self.settled.with_effects_adapted(point, 0.3)

    @cached_property
    def finer(self) -> FittedLikelihood | None:
        """The same with more nodes for every random effect that can have them."""
        likelihood = self.settled
        for integral in self.settled.every(EffectsIntegral):
            likelihood = likelihood.refined(integral.axis) or likelihood
        if likelihood is self.settled:
            return None
        likelihood.adapt(self.centre, 1e-3, only=EffectsIntegral)
        return FittedLikelihood(lambda: likelihood, self.centre, self.readapt)


class ClusterEffects(Effects):
    """The joint posterior of the effects of fitted clusters; the arguments are those of `posterior_effects`."""

    has_nodes = uncertain = True

    def __init__(self, likelihood: FittedLikelihood, rows: Array, axes: list[str], lag: Array) -> None:
        self.likelihood, self.rows, self.axes, self.lag = likelihood, rows, axes, lag
        self._latest: tuple[Point, bool, slice, EffectNodes] | None = None

    def count(self, point: Point) -> int:
        return node_count(self.likelihood.settled, self.axes)

    def _has(self, point: Point, patients: slice, gradient: bool) -> bool:
        if self._latest is None:
            return False
        at, with_gradient, window, _ = self._latest
        covered = window.start <= patients.start and patients.stop <= window.stop
        return at is point and with_gradient >= gradient and covered

    def nodes(self, point: Point, patients: slice, gradient: bool) -> EffectNodes:
        if not self._has(point, patients, gradient):
            ahead = _NODES_AT_ONCE // self.count(point)
            start = 0 if ahead >= len(self.rows) else patients.start
            window = slice(start, max(patients.stop, start + ahead))
            found = posterior_effects(
                self.likelihood.at(point), point, self.rows[window], self.axes, self.lag[window], gradient
            )
            self._latest = point, gradient, window, found
        assert self._latest is not None
        window, found = self._latest[2:]
        if not gradient:
            found = EffectNodes(found.values, Weights(found.weights.log), found.edge)
        return found.take(slice(patients.start - window.start, patients.stop - window.start))

    def refine(self) -> bool:
        if self.likelihood.finer is None:
            return False
        self.likelihood, self._latest = self.likelihood.finer, None
        return True
