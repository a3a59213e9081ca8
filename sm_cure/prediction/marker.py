"""What a patient's marker values tell of their random effects, and of the marker's own level."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from sm_cure._types import Array, Arrays
from sm_cure.design.joint_study import MARKER
from sm_cure.integration.derivatives import sum_by
from sm_cure.integration.leaves import take
from sm_cure.integration.nodes import normal_rule, outermost, product_rule
from sm_cure.integration.objective import Point
from sm_cure.integration.parts import Term
from sm_cure.integration.posterior import EffectNodes
from sm_cure.integration.weights import Weights
from sm_cure.likelihood.rows import RowModel
from sm_cure.likelihood.tape import Tape
from sm_cure.prediction.averaging import log_sum
from sm_cure.prediction.chain_rule import Groups, TapeChannels
from sm_cure.prediction.effects import MOST_EFFORT, Effects
from sm_cure.prediction.linearised import Linearised, stacked
from sm_cure.prediction.patients import Patients

_MOST_NODES = 60_000


class MarkerEffects(Effects):
    """The effects' distribution given some visits, or none. It is normal, so its nodes are known exactly.

    The nodes are turned so that the first direction moves the survival predictor most, and each direction has
    as many as that calls for. With `association="effects"`, only the first moves it at all.

    Parameters
    ----------
    probes : dict
        The survival designs of each patient in turn, at one or more times.
    visits, owner : optional
        The marker's arrays, sorted by patient, and the patient of each visit.
    """

    has_nodes = True

    def __init__(
        self, model: RowModel, point: Point, size: int, probes: Arrays, visits: Arrays | None, owner: Array
    ) -> None:
        self.model, self.axis, self.visits, self.owner = model, model.effects[0].axis, visits, owner
        self.point, self.effort, dimensions = point, 0, sum(effect.size for effect in model.effects)
        self.mean, root = self._moments(point.x, size, dimensions)
        loadings = self._loadings(point.x, probes, dimensions).reshape(size, -1, dimensions) @ root
        variances, directions = np.linalg.eigh(loadings.swapaxes(1, 2) @ loadings / loadings.shape[1])
        self.root = root @ directions
        self.spreads = np.sqrt(np.where(variances > 1e-13 * variances.max(), variances, 0).max(axis=0))
        self._lay_rule()

    def _moments(self, x: Array, size: int, dimensions: int) -> tuple[Array, Array]:
        """The standardised effects' mean, and a root of their covariance."""
        model, visits = self.model, self.visits
        if visits is None or model.marker is None:
            return np.zeros((size, dimensions)), np.tile(np.eye(dimensions), (size, 1, 1))
        sd = np.exp(x[model.marker.log_sd])
        design = np.hstack([visits[effect.key] @ effect.root(x) for effect in model.effects]) / sd
        residual = (visits[f"{MARKER}.y"] - visits[MARKER] @ x[model.coefficients[MARKER]]) / sd
        covariance = np.linalg.inv(np.eye(dimensions) + sum_by(self.owner, size, design, design))
        mean = np.einsum("nij,nj->ni", covariance, sum_by(self.owner, size, residual, design))
        return mean, np.linalg.cholesky(covariance)

    def _loadings(self, x: Array, probes: Arrays, dimensions: int) -> Array:
        """How far a unit of each standardised effect moves the log hazard, at each probe."""
        steps = np.vstack([np.zeros(dimensions), np.eye(dimensions)])[None, :, None]
        xi, eta = self.model.predictors(Tape(x), probes, {self.axis: steps})
        moved = (xi.value + eta.value * self.model.baseline.steepness(x))[..., 0]
        return moved[:, 1:] - moved[:, :1]

    def _lay_rule(self) -> None:
        rule, log_weight = product_rule([normal_rule(spread, self.effort) for spread in self.spreads])
        self.edge = outermost(rule)
        kept = np.ones(len(rule), bool)
        if np.count_nonzero(self.spreads) > 1:  # the corners of a product rule carry no weight
            distance = np.linalg.norm(rule, axis=1)
            reach = (6 + min(self.spreads.max(), 3)) * 2**self.effort
            kept, self.edge = distance < reach, self.edge | (distance > reach - 0.5)
        self.rule, self.edge = rule[kept], self.edge[kept]
        self.log_weight = log_weight[kept] - np.log(np.exp(log_weight[kept]).sum())

    def refine(self) -> bool:
        if self.effort == MOST_EFFORT or len(self.rule) * 4 ** np.count_nonzero(self.spreads) > _MOST_NODES:
            return False
        self.effort += 1
        self._lay_rule()
        return True

    def count(self, point: Point) -> int:
        return len(self.rule)

    def nodes(self, point: Point, patients: slice, gradient: bool) -> EffectNodes:
        assert point is self.point, "the nodes belong to one point"
        u = self.mean[patients, None] + np.einsum("nij,qj->nqi", self.root[patients], self.rule)
        values = {self.axis: u[:, :, None]}
        weights = Weights(np.broadcast_to(self.log_weight, u.shape[:2]))
        visits = slice(*np.searchsorted(self.owner, [patients.start, patients.stop]))
        if gradient and self.visits is not None and visits.stop > visits.start:
            tape, owner = Tape(point.x, order=1), self.owner[visits] - patients.start
            density = self.model.marker_log_density(tape, take(self.visits, visits), take(values, owner))
            scores = Term(density, tape, len(owner)).grouped_scores(owner, len(u), 1.0).dense[:, :, 0]
            scores = scores - (np.exp(self.log_weight) @ scores)[:, None]
            weights = replace(weights, scores=scores.reshape(-1, len(point.x)))
        return EffectNodes(values, weights, self.edge)


def marker_levels(
    patients: Patients, point: Point, given: Array | None, arrays: Arrays
) -> tuple[Linearised, Array]:
    """The mean and the variance of the marker's standardised level, given the visits and survival to `given`.

    `arrays` has the marker's designs for each patient in turn, at each time.
    """
    times, means, variances = len(arrays[MARKER]) // patients.size, [], []
    # Nobody has had the event before time 0.
    start = np.repeat(np.full((1, 1), -1.0) if given is None else given, times, axis=1)
    for block in patients.blocks(point, "survival", start, gradient=True):
        size, tape, groups = len(block.owner), Tape(point.x, order=1), Groups(block.owner)
        share = log_sum(np.broadcast_to(block.log.value, block.shape) + block.log_weight(), groups)[1]
        nodes = take(
            patients.effects.nodes(point, block.patients, False).values, np.repeat(block.owner, times)
        )
        own = take(arrays, slice(block.patients.start * times, block.patients.stop * times))
        level = patients.model.linear(tape, MARKER, own, nodes)
        values = level.value.reshape(size, times, -1).swapaxes(1, 2)
        mean = np.sum(share * values, axis=1)
        through_weights = block.gradient(share * (values - mean[:, None]), groups)
        by_record = share.swapaxes(1, 2).reshape(size * times, -1, 1)
        direct = TapeChannels(tape, len(tape.slots)).gradient(
            level, by_record, Groups(np.arange(size * times))
        )
        means.append(
            Linearised(mean, through_weights + replace(direct, params=direct.params.reshape(size, times, -1)))
        )
        variances.append(np.sum(share * (values - mean[:, None]) ** 2, axis=1))
    return stacked(means), np.vstack(variances)
