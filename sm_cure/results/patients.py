"""The survival curves of a set of patients, averaged over whatever is not known about them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse, special

from sm_cure._types import Array, Arrays
from sm_cure.design.matrices import Matrix
from sm_cure.design.predictors import build
from sm_cure.design.study import Study
from sm_cure.estimation.empirical_bayes import Predicted
from sm_cure.integration.nodes import gauss_hermite
from sm_cure.integration.objective import Point
from sm_cure.likelihood.jet import Jet
from sm_cure.likelihood.rows import RowModel
from sm_cure.likelihood.tape import Tape, column
from sm_cure.results.completion import given_covariates, has_gaps
from sm_cure.results.linearised import Linearised

STEP = 1e-5
"""The step of the delta method's central differences, on the internal scale."""
_CELLS = 400_000


def difference(after: Array, before: Array) -> Array:
    return np.nan_to_num((after - before) / (2 * STEP), posinf=0, neginf=0)


class Patients:
    """`times` has a column per time, and one row or a row per patient. An infinite time gives the cure rate."""

    model: RowModel
    size: int
    nodes = 1
    has_density = True
    breaks = np.zeros(0)

    def _log_curve(self, point: Point, times: Array, density: bool) -> Array:
        raise NotImplementedError

    def log_curve(self, point: Point, times: Array, density: bool = False) -> Array:
        """Log survival, or the log density."""
        width = max(1, _CELLS // (self.size * self.nodes))
        pieces = [
            self._log_curve(point, times[:, at : at + width], density)
            for at in range(0, times.shape[1], width)
        ]
        return pieces[0] if len(pieces) == 1 else np.hstack(pieces)

    def linearised(self, point: Point, times: Array, gradient: bool, density: bool = False) -> Linearised:
        value = self.log_curve(point, times, density)
        return Linearised(value, self._sparse_gradient(point, times, density) if gradient else None)

    def _sparse_gradient(self, point: Point, times: Array, density: bool) -> sparse.csr_array:
        cox, entries = self.model.cox, self.size * times.shape[1]
        if cox is None or point.jumps is None:
            return sparse.csr_array((entries, 0))
        # Each entry depends on the baseline at its own time alone, so one rescaling moves them all.
        up, down = (
            self.log_curve(Point(point.x, point.jumps * (1 + s)), times, density) for s in (STEP, -STEP)
        )
        position = np.broadcast_to(cox.position(times) * np.isfinite(times), up.shape).ravel()
        slope = difference(up, down).ravel() / np.append(np.inf, np.cumsum(point.jumps))[position]
        return sparse.csr_array(
            (slope, np.maximum(position - 1, 0), np.arange(entries + 1)), (entries, len(cox.times))
        )


def conditional_curve(model: RowModel, tape: Tape, xi: Jet, eta: Jet, times: Array, density: bool) -> Array:
    """Log survival or log density at every node; the times go on the last axis."""
    time, finite = times[:, None], np.isfinite(times[:, None])
    if not finite.any():
        return model.structure.log_cure(xi).value + np.zeros(time.shape)
    time = np.where(finite, time, model.baseline.unit)
    cumulative, log_hazard = model.baseline.curves(tape, time, eta)
    value = model.structure.loglike(xi, cumulative, log_hazard, time, np.bool_(density)).value
    if density:
        return np.where(time > getattr(model.structure, "horizon", np.inf) * (1 + 1e-11), -np.inf, value)
    return value if finite.all() else np.where(finite, value, model.structure.log_cure(xi).value)


def mixed(values: Array, log_weight: Array) -> Array:
    """The log of the weighted sum over the node axis."""
    joint = values + log_weight
    if joint.shape[1] == 1:
        return joint[:, 0]
    top = np.nan_to_num(joint.max(axis=1), neginf=0)
    return top + np.log(np.exp(joint - top[:, None]).sum(axis=1))


@dataclass(frozen=True)
class Known:
    """Each patient's predicted effects for one random term; `error` numbers their independent errors."""

    term: int
    effects: Predicted
    error: Array


class RowPatients(Patients):
    """Patients of a mixture, promotion-time or latent-class model.

    Parameters
    ----------
    population : bool
        Average over the random effects. Otherwise they are 0, except for the `known` ones.
    risk_class : int or None
        The patients' class, counted from 0. If `weighted`, the curves are multiplied by its probability.
    with_missingness : bool
        A gap's distribution allows for its being missing, as the fitted rows' do.
    """

    def __init__(
        self,
        study: Study,
        model: RowModel,
        frame: pd.DataFrame,
        centre: Point,
        *,
        population: bool = False,
        known: tuple[Known, ...] = (),
        risk_class: int | None = None,
        weighted: bool = False,
        with_missingness: bool = False,
    ) -> None:
        self.model, self.size, self.centre = model, len(frame), centre
        self.known, self.risk_class, self.weighted = known, risk_class, weighted
        terms = range(len(model.effects)) if population else [entry.term for entry in known]
        predictors = [*study.predictors.values(), *(study.random[term].predictor for term in terms)]
        self.varying = list(dict.fromkeys(effect.submodel for effect in model.effects)) if population else []
        self.completion, self._bump = None, {"incidence": 0.0, "latency": 0.0}
        if has_gaps(study, frame):
            self.completion = given_covariates(study, model, frame, centre, with_missingness)
        self.arrays: Arrays = build(predictors, self.completion.frame if self.completion else frame)
        self.row = self.completion.row if self.completion else np.arange(self.size)
        widest = max((self._spread(submodel, centre.x).max() for submodel in self.varying), default=0)
        self.rule = gauss_hermite(
            min(int(9 + 14 * widest), 121 // max(len(self.varying), 1)), len(self.varying)
        )
        classes = len(model.classes.log_theta) if model.classes else 1
        self.nodes = len(self.rule[0]) * classes * -(-len(self.row) // self.size)

    def _spread(self, submodel: str, x: Array) -> Array:
        """The standard deviation of all the random effects in one predictor."""
        effects = [effect for effect in self.model.effects if effect.submodel == submodel]
        return np.sqrt(
            sum(np.sum((self.arrays[effect.key] @ effect.root(x)) ** 2, axis=1) for effect in effects)
        )

    def _shift(self, submodel: str, x: Array) -> Any:
        """What the random effects add to one predictor."""
        shift: Any = self._bump[submodel]
        for entry in self.known:
            effect = self.model.effects[entry.term]
            if effect.submodel == submodel:
                values = entry.effects.mean + entry.effects.jacobian @ (x - self.centre.x)
                shift = shift + column(np.sum(self.arrays[effect.key] * values[self.row], axis=1))
        if submodel in self.varying:
            shift = (
                shift
                + column(self._spread(submodel, x)) * self.rule[0][:, self.varying.index(submodel), None]
            )
        return shift

    def _log_curve(self, point: Point, times: Array, density: bool) -> Array:
        model, tape = self.model, Tape(point.x, point.cumulative())
        xi, eta = model.predictors(tape, self.arrays, {})
        xi, eta = xi + self._shift("incidence", point.x), eta + self._shift("latency", point.x)
        log_weight = np.broadcast_to(self.rule[1][:, None], (len(self.row), len(self.rule[1]), 1))
        if model.classes is not None:
            log_weight = special.log_softmax(model.classes.logits(tape, self.arrays).value, axis=1)
            if self.risk_class is not None:
                chosen = slice(self.risk_class, self.risk_class + 1)
                xi, log_weight = Jet(xi.value[:, chosen]), log_weight[:, chosen] * self.weighted
        values = conditional_curve(
            model, tape, xi, eta, times if len(times) == 1 else times[self.row], density
        )
        values = mixed(values, log_weight)
        if self.completion is not None:
            values = values + np.log(self.completion.weights(point))[:, None]
            values = np.logaddexp.reduceat(values, np.searchsorted(self.row, np.arange(self.size)))
        return values if density else np.minimum(values, 0)

    def _sparse_gradient(self, point: Point, times: Array, density: bool) -> sparse.csr_array:
        pieces = [super()._sparse_gradient(point, times, density)]
        for entry in self.known:
            effect, ends = self.model.effects[entry.term], []
            for self._bump[effect.submodel] in (STEP, -STEP):
                ends.append(self.log_curve(point, times, density))
            self._bump[effect.submodel] = 0.0
            design = self.arrays[effect.key][np.searchsorted(self.row, np.arange(self.size))]
            spread = np.sqrt(np.einsum("ri,rij,rj->r", design, entry.effects.covariance, design).clip(0))
            slope = (difference(*ends) * spread[:, None]).ravel()
            columns = np.repeat(np.unique(entry.error, return_inverse=True)[1], times.shape[1])
            pieces.append(sparse.csr_array((slope, columns, np.arange(len(slope) + 1))))
        return sparse.hstack(pieces, format="csr") if len(pieces) > 1 else pieces[0]


class BaselinePatient(Patients):
    """The latency distribution by itself, at covariates 0."""

    def __init__(self, model: RowModel, latency: Matrix) -> None:
        self.model, self.size, self.origin = model, 1, -latency.centre / latency.scale
        self.origin[: latency.intercept] = 1

    def _log_curve(self, point: Point, times: Array, density: bool) -> Array:
        model, eta = self.model, Jet(self.origin @ point.x[self.model.coefficients["latency"]])
        time = np.minimum(times, model.baseline.unit * 1e100)[:, None]
        cumulative = model.baseline.curves(Tape(point.x, point.cumulative()), time, eta)[0].value[:, 0]
        if model.cox and model.cox.normalised:
            return np.where(times >= model.cox.times[-1], -np.inf, np.log1p(-cumulative))
        return np.where(times >= getattr(model.structure, "horizon", np.nan), -np.inf, -cumulative)


def every_jump_gradient(patients: Patients, point: Point, times: Array) -> sparse.csr_array:
    """The gradient in a Cox baseline when a curve depends on each jump separately."""
    assert point.jumps is not None
    centre, slopes = patients.log_curve(point, times), []
    for at, jump in enumerate(point.jumps):
        moved = point.jumps.copy()
        moved[at] *= 1 + 2 * STEP
        slopes.append(difference(patients.log_curve(Point(point.x, moved), times), centre).ravel() / jump)
    return sparse.csr_array(-np.diff(slopes, axis=0, append=0).T)
