"""The standardised parameters, which default priors are stated for and samplers move in.

They are the coefficients of centred and scaled columns, with time in median event times. So is the internal
scale, roughly; but that ignores weights, and without an intercept it keeps the user's origins and unit of time.
"""

from __future__ import annotations

import numpy as np

from sm_cure._types import Array
from sm_cure.design.joint_study import MARKER, JointStudy
from sm_cure.design.moments import column_moments, mean_offset, weighted_column
from sm_cure.design.predictors import Predictor
from sm_cure.design.quantiles import quantiles
from sm_cure.estimation.ml import outliers
from sm_cure.estimation.problem import Problem
from sm_cure.likelihood.families import CumulativeLogit, Family, Multinomial, Normal
from sm_cure.likelihood.layout import Layout
from sm_cure.likelihood.rows import RowModel


def _median_event_time(problem: Problem) -> float:
    time, event = problem.study.outcome.exact()
    rows = event & (time > 0)
    return float(quantiles(time[rows], problem.study.outcome.weights[rows], 2)[0]) if rows.any() else 1.0


class Standard:
    """The map between the standardised parameters s and the internal ones x.

    Attributes
    ----------
    layout : Layout
        The map from s to `params`.
    levels : dict
        The positions of the intercepts, and of whatever stands in for one, each with the value of s that
        cancels its predictor's mean offset.
    log_slopes : ndarray
        log dx / ds for each parameter. The Jacobian is triangular, so their sum is its log determinant.
    """

    def __init__(self, problem: Problem) -> None:
        model, study = problem.model, problem.study
        self.internal, self.levels = model.layout, dict[int, float]()
        self._bulk = outliers.rescaled(problem)
        self.layout = Layout(
            model.layout.names,
            model.layout.blocks,
            model.layout.kinds,
            scale=np.ones(len(model.layout)),
            shift=np.zeros(len(model.layout)),
        )
        constants = {}
        for key, index in model.coefficients.items():
            if key == MARKER:
                continue
            hazards = key == "latency" and len(model.baseline.level_index) > 0
            absorbing = dict.fromkeys(model.baseline.level_index.tolist(), 1.0) if hazards else None
            if key == "latency" and (model.baseline.anchored or not model.baseline.has_density):
                absorbing = {}
            constants[key] = self._regression(study.predictors[key], index, absorbing)
        unit = _median_event_time(problem)
        model.baseline.count_time_in(unit, self.layout, constants["latency"])
        model.baseline.standardise_regressions(self.layout, unit)
        for index in model.classes.membership if model.classes else []:
            self._regression(study.predictors["membership"], index)
        spread = self._marker(study, model) if isinstance(study, JointStudy) else 1.0
        for effect, part in zip(model.effects, study.random):
            scales = column_moments(part.predictor.matrix, centred=False).scale
            for row, scale in zip(effect.index, scales):
                self.layout.scale[row[row >= 0]] = spread / scale
            if model.marker is not None:
                own = model.marker.association[effect.first : effect.first + effect.size]
                self.layout.scale[own] = (1 if model.marker.trajectory else scales) / spread
        for family in [*model.covariates, *model.missingness]:
            self._family(family, problem)
        probes = np.vstack([np.zeros(len(self.layout)), np.eye(len(self.layout))])
        # With intercepts and no weights, s is x.
        self._same = np.allclose(self.internal.to_internal(self.layout.to_user(probes)), probes, 0, 1e-9)
        self.log_slopes = (
            np.zeros(len(self.layout)) if self._same else np.log(self.layout.scale / self.internal.scale)
        )

    def _regression(
        self,
        predictor: Predictor,
        index: Array,
        constant: dict[int, float] | None = None,
        *,
        location: float = 0.0,
        spread: float = 1.0,
    ) -> dict[int, float]:
        """Standardise one predictor, of a response with the given `location` and `spread`.

        `constant` says how far to move which parameters to add 1 to the predictor. By default it is found in the
        design, and it is returned. If it is given empty, a Cox baseline's jumps do that.
        """
        centred = constant is not None or bool(predictor.matrix.constant.any())
        if constant is None:
            constant = {int(at): float(share) for at, share in zip(index, predictor.matrix.constant) if share}
        moments, offset = column_moments(predictor.matrix, centred), mean_offset(predictor)
        if far := self._bulk.outlying.get(predictor.key):
            bulk = self._bulk.study.predictors[predictor.key].matrix
            moments.centre[far], moments.scale[far] = bulk.centre[far], bulk.scale[far]
        self.layout.scale[index] = spread / moments.scale
        for at, share in constant.items():
            self.layout.scale[at], self.layout.shift[at] = abs(share) * spread, share * location
            self.layout.absorb(np.array([at]), index, moments.centre, share)
            self.levels[at] = 0.0 - np.sign(share) * offset / spread
        return constant

    def _marker(self, study: JointStudy, model: RowModel) -> float:
        """Standardise a joint model's marker over its visits, and return its SD."""
        assert model.marker is not None
        values, weights = study.marker_values(study.visits), study.outcome.weights[study.owner]
        mean = float(np.average(values, weights=weights))
        spread = float(np.sqrt(np.average((values - mean) ** 2, weights=weights)))
        self._regression(study.predictors[MARKER], model.coefficients[MARKER], location=mean, spread=spread)
        self.layout.shift[model.marker.log_sd] = np.log(spread)
        return spread

    def _family(self, family: Family, problem: Problem) -> None:
        predictor = family.regression.predictor
        if isinstance(family, Multinomial):
            for index in family.indices:
                self._regression(predictor, index)
        elif isinstance(family, CumulativeLogit):
            self._regression(predictor, family.index, {int(family.first[0]): -1.0})
        elif isinstance(family, Normal):
            response = weighted_column(family.response, problem.study.frame)
            self._regression(predictor, family.index, location=response.location, spread=response.spread)
            self.layout.shift[family.log_sd] = np.log(response.spread)
        else:
            self._regression(predictor, family.index)

    def from_internal(self, x: Array) -> Array:
        return x if self._same else self.layout.to_internal(self.internal.to_user(x))

    def to_internal(self, s: Array) -> Array:
        return s if self._same else self.internal.to_internal(self.layout.to_user(s))

    def gradient_in_x(self, slope: Array, x: Array) -> Array:
        """A gradient in s as a gradient in x."""
        if self._same:
            return slope
        return slope @ self.layout.inverse_jacobian(self.from_internal(x)) @ self.internal.jacobian(x)

    def gradient_in_s(self, slope: Array, x: Array) -> Array:
        """A gradient in x as a gradient in s."""
        if self._same:
            return slope
        return slope @ self.internal.inverse_jacobian(x) @ self.layout.jacobian(self.from_internal(x))
