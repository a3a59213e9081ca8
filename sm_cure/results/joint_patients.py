"""The survival curves of a joint model's patients, given any marker values seen so far."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import sparse

from sm_cure._types import Array
from sm_cure.design.predictors import build
from sm_cure.design.visits import MARKER, JointStudy, owners
from sm_cure.integration.derivatives import sum_by
from sm_cure.integration.nodes import gauss_hermite
from sm_cure.integration.objective import Point
from sm_cure.integration.paths import Path, lay_path
from sm_cure.likelihood.jet import Jet
from sm_cure.likelihood.rows import RowModel
from sm_cure.likelihood.structures import Transformed
from sm_cure.likelihood.tape import Tape
from sm_cure.results.patients import Patients, conditional_curve, every_jump_gradient, mixed

_FOR_EVER = 1e12


class JointPatients(Patients):
    """Averages over the random effects' normal distribution given the visits; with `typical`, sets them to 0.

    Past the end of the study's follow-up, a time-varying predictor keeps its last value.
    """

    def __init__(
        self,
        study: JointStudy,
        model: RowModel,
        subjects: pd.DataFrame,
        visits: pd.DataFrame | None,
        changes: pd.DataFrame,
        typical: bool,
    ) -> None:
        self.model, self.size, self.axis = model, len(subjects), model.effects[0].axis
        self.dimensions = sum(effect.size for effect in model.effects)
        self.rule = gauss_hermite(1 if typical else (41, 17, 9)[self.dimensions - 1], self.dimensions)
        self.nodes, self.visits, self.timeline = len(self.rule[0]), None, None
        if visits is not None and len(visits):
            self.visits, self.owner = study.marker_arrays(visits), owners(visits, subjects, study.key)
        if study.time_varying:
            self.timeline = study.timeline(subjects, changes, study.event_predictors)
            self.has_density, self.end = False, float(study.outcome.time.max())
            self.breaks = np.unique(changes[study.time])[:200] if len(changes) else np.zeros(0)
            self._paths: dict[bytes, Path] = {}
        else:
            self.arrays = build(study.event_predictors, subjects)

    def effects(self, x: Array) -> Array:
        """Nodes of the standardised effects, of shape (patients, nodes, 1, dimensions)."""
        if self.visits is None or self.model.marker is None:
            return np.broadcast_to(self.rule[0][:, None], (self.size, self.nodes, 1, self.dimensions))
        sd = np.exp(x[self.model.marker.log_sd])
        design = np.hstack([self.visits[effect.key] @ effect.root(x) for effect in self.model.effects]) / sd
        residual = (
            self.visits[f"{MARKER}.y"] - self.visits[MARKER] @ x[self.model.coefficients[MARKER]]
        ) / sd
        covariance = np.linalg.inv(np.eye(self.dimensions) + sum_by(self.owner, self.size, design, design))
        mean = np.einsum("nij,nj->ni", covariance, sum_by(self.owner, self.size, residual, design))
        return (mean[:, None] + np.einsum("nij,qj->nqi", np.linalg.cholesky(covariance), self.rule[0]))[
            :, :, None
        ]

    def by_node(self, point: Point, times: Array, density: bool = False) -> Array:
        """Log survival, or log density, of shape (patients, nodes, times)."""
        model, u = self.model, self.effects(point.x)
        if self.timeline is None:
            tape = Tape(point.x, point.cumulative())
            values = conditional_curve(
                model, tape, *model.predictors(tape, self.arrays, {self.axis: u}), times, density
            )
            return np.broadcast_to(values, (self.size, self.nodes, times.shape[1]))
        assert isinstance(model.structure, Transformed)
        ends = np.broadcast_to(np.minimum(times, self.end * _FOR_EVER), (self.size, times.shape[1]))
        if ends.tobytes() not in self._paths:
            level = 2 if times.shape[1] < 12 else 1  # many times cut the path into short stretches
            self._paths = dict(list(self._paths.items())[-3:])
            self._paths[ends.tobytes()] = lay_path(model, self.timeline, ends, level, self.end)
        path, total = self._paths[ends.tobytes()], np.zeros((self.size, self.nodes, times.shape[1]))
        if len(path.owner):
            tape = Tape(point.x, None if point.jumps is None else np.append(0, point.jumps))
            increments = path.increments(model, tape, {self.axis: u[path.owner]}).value[:, :, 0]
            edges = np.searchsorted(path.owner, np.arange(self.size + 1))
            for patient, (first, last) in enumerate(zip(edges, edges[1:])):
                running = np.cumsum(np.vstack([np.zeros(self.nodes), increments[first:last]]), axis=0)
                total[patient] = running[
                    np.searchsorted(path.time[first:last], ends[patient] * (1 + 1e-12), "right")
                ].T
        values = model.structure.given_total(Jet(total), np.False_).value
        return values if model.has_cure else np.where(np.isinf(times[:, None]), -np.inf, values)

    def _log_curve(self, point: Point, times: Array, density: bool) -> Array:
        values = mixed(self.by_node(point, times, density), self.rule[1][:, None])
        return values if density else np.minimum(values, 0)

    def _sparse_gradient(self, point: Point, times: Array, density: bool) -> sparse.csr_array:
        if self.timeline is None or point.jumps is None:
            return super()._sparse_gradient(point, times, density)
        return every_jump_gradient(self, point, times)
