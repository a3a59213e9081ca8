"""The weighted average of curves over nodes and records, with its gradient.

With shares p = w C / sum(w C), the gradient of log sum(w C) is sum(p * (d log w + d log C)).
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from sm_cure._types import Array
from sm_cure.integration.weights import Weights
from sm_cure.likelihood.jet import Jet
from sm_cure.prediction.chain_rule import Channels, Groups
from sm_cure.prediction.linearised import Gradient, Linearised, finite

Kind = Literal["survival", "cured", "waiting", "hazard"]
"""The curves from which every quantity is made. "waiting" is the chance of being uncured and event-free."""


@dataclass(frozen=True)
class Block:
    """The curves of a few patients at every node, before they are averaged.

    A record is a patient, or one way to fill a patient's gaps. The nodes are those of `unseen` (random effects
    or classes), each repeated for every node of `grid`: a fixed rule for the effects of which nothing is known.

    Attributes
    ----------
    owner : ndarray
        Each record's patient, counted from the first of `patients`.
    log : Jet
        The log curve, which broadcasts to (records, nodes, times). For a hazard it is the log survival.
    by_record : tuple of Weights
        Further weights, which do not depend on the node.
    edge : ndarray
        Which nodes are the outermost of their rule.
    """

    patients: slice
    owner: Array
    times: int
    log: Jet
    log_hazard: Jet | None
    channels: Channels
    unseen: Weights
    grid: Array
    edge: Array
    by_record: tuple[Weights, ...] = ()

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.owner), self.unseen.log.shape[1] * len(self.grid), self.times

    def log_weight(self) -> Array:
        """With the shape (records, nodes, 1)."""
        total = (self.unseen.log[:, :, None] + self.grid).reshape(len(self.owner), -1)
        for weights in self.by_record:
            total = total + weights.log
        return total[..., None]

    def gradient(self, share: Array, groups: Groups) -> Gradient:
        """The gradient of the sum of `share * (log weight + log curve)`, at fixed `share`."""
        found = self.channels.gradient(self.log, share, groups)
        records, _, times = share.shape
        for weights in (self.unseen, *self.by_record):
            if weights.scores is not None:
                own = finite(share.reshape(records, weights.log.shape[1], -1, times).sum(axis=2))
                cells = np.arange(weights.log.size).reshape(records, -1, 1)
                params, steps = weights.gradient(groups.matrix(own, cells, cells.size))
                found += Gradient(params.reshape(groups.size, times, -1), steps)
        return found

    def by_node(self) -> Block:
        """The same values, with the nodes of `unseen` laid along the time axis so that they are kept apart."""
        records, nodes = self.unseen.log.shape

        def moved(jet: Jet) -> Jet:
            values = np.broadcast_to(jet.value, self.shape).reshape(records, nodes, -1, self.times)
            return Jet(values.swapaxes(1, 2).reshape(records, -1, nodes * self.times))

        return replace(
            self,
            times=nodes * self.times,
            log=moved(self.log),
            log_hazard=None if self.log_hazard is None else moved(self.log_hazard),
            unseen=Weights(np.zeros((records, 1))),
        )


@dataclass(frozen=True)
class Average:
    """The log of the weighted sum of the curves and, if it was asked for, the log hazard of that sum."""

    log: Linearised
    log_hazard: Linearised | None = None

    def pooled_with(self, other: Average) -> Average:
        """The average over the records of both."""
        own, others = self.log, other.log
        total = np.logaddexp(own.value, others.value)
        log_shares = -np.logaddexp(0, others.value - own.value), -np.logaddexp(0, own.value - others.value)
        log = own.combine(others, total, *np.exp(log_shares))
        if self.log_hazard is None or other.log_hazard is None:
            return Average(log)
        # The pooled hazard is the mean of the two, weighted by their shares of the survivors.
        parts = [
            np.where(
                np.isnan(share), -np.inf, np.nan_to_num(hazard.value, nan=-np.inf, neginf=-np.inf) + share
            )
            for hazard, share in zip((self.log_hazard, other.log_hazard), log_shares)
        ]
        value = np.logaddexp(*parts)
        first, second = np.exp(parts - value)
        moved = own.combine(others, 0 * total, first - np.exp(log_shares[0]), second - np.exp(log_shares[1]))
        return Average(
            log, self.log_hazard.combine(other.log_hazard, value, first, second).combine(moved, value, 1, 1)
        )


def log_sum(terms: Array, groups: Groups) -> tuple[Array, Array]:
    """The log of the sum of exp(terms) over the nodes and each group's records, and each term's share of it."""
    if groups.single and terms.shape[1] == 1:
        return terms[:, 0], np.ones(terms.shape)
    top = groups.reduce(np.maximum, terms).max(axis=1, keepdims=True)
    top[top == -np.inf] = 0
    share = terms - groups.spread(top)
    np.exp(share, out=share)
    total = groups.reduce(np.add, share).sum(axis=1, keepdims=True)
    share /= groups.spread(np.maximum(total, 1e-300))
    return (top + np.log(total))[:, 0], share


def average(block: Block, groups: Groups, gradient: bool, edge_only: bool = False) -> Average:
    """With `edge_only`, only the outermost nodes are counted."""
    log_weight = block.log_weight()
    if edge_only:
        log_weight = np.where(block.edge[:, None], log_weight, -np.inf)
    curve = np.broadcast_to(block.log.value, block.shape)
    value, share = log_sum(curve + log_weight, groups)
    log = Linearised(value, block.gradient(share, groups) if gradient else None)
    if block.log_hazard is None:
        return Average(log)
    # A mean of the nodes' own hazards keeps its digits far in the tail, where density over survival has none.
    relative = curve - groups.spread(groups.reduce(np.maximum, curve).max(axis=1, keepdims=True))
    survivors = np.where(np.isnan(relative), 0, relative) + log_weight
    total, share = log_sum(survivors, groups)
    value, failing = log_sum(survivors + block.log_hazard.value, groups)
    if not gradient:
        return Average(log, Linearised(value - total))
    slope = block.gradient(failing - share, groups) + block.channels.gradient(
        block.log_hazard, failing, groups
    )
    return Average(log, Linearised(value - total, slope))
