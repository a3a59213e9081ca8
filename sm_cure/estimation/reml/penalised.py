"""The penalised likelihood at given variances: its E-step, Breslow step and Newton step.

Equation numbers are those of Tawiah, McLachlan and Ng (2019). The effects are L u, where L L' is their covariance, so
that the penalty is u'u / 2 and stays finite when a variance reaches 0. With g a row's chance of being uncured, d its
event and A the cumulative baseline at its time, the complete-data log-likelihood is

    sum over rows of  g log(pi(xi)) + (1 - g) log(1 - pi(xi)) + d (eta + log(jump)) - g A exp(eta),  less u'u / 2.

The rows' three scalars are stacked as one vector of length 3 n: every xi, then every eta, then every A. So `linear`,
which maps (u, beta) to them, has the shape (3 n, effects + coefficients), and the rows' information is (3 n, 3 n) with
five bands. The observed information is the complete one less g (1 - g) v v' for each row, where v is the gradient of
the row's log odds of being uncured (Louis 1982).
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse, special
from scipy.linalg import LinAlgError

from sm_cure._types import Array
from sm_cure.design.study import Sample
from sm_cure.estimation.reml.components import Components
from sm_cure.estimation.reml.system import BlockPattern, Bordered, Knots, Projection
from sm_cure.integration.objective import Point
from sm_cure.likelihood.jet import Jet
from sm_cure.likelihood.rows import RowModel
from sm_cure.likelihood.structures import LINKS, Mixture

MAX_BORDER = 6000
INFERENCE_KNOTS = 600
_RIDGE = 1e-9
_MISSING_SHARES = (1, 0.97, 0.85, 0.5, 0)


class Penalised:
    """The state of the iteration: whitened effects `u`, coefficients `beta`, `jumps`, and weights `uncured`."""

    def __init__(self, model: RowModel, sample: Sample, point: Point, knots: int) -> None:
        assert point.jumps is not None
        self.model, self.steps, self.outcome, self.knots = model, model.baseline.steps, sample.outcome, knots
        self.components = Components(model, sample)
        self.pattern = BlockPattern(self.components.local_group)
        self.fixed = np.concatenate(list(model.coefficients.values()))
        border = (
            self.components.size - self.pattern.size + len(self.fixed) + min(knots, len(self.steps.times))
        )
        if border > MAX_BORDER:
            raise ValueError(
                f"REML would need a dense matrix of order {border}, and the limit is {MAX_BORDER}. That counts the "
                "effects of all but the innermost factor, and with trace='exact' the event times."
            )
        rows, keys = len(self.outcome), ("incidence", "latency")
        matrices = [sample.arrays.get(key, np.zeros((rows, 0))) for key in keys]
        self.fixed_design = sparse.csr_array(sparse.block_diag([*matrices, np.zeros((rows, 0))]))
        blank = sparse.csr_array((rows, self.components.size))
        self.design = sparse.vstack([*(self.components.designs[key] for key in keys), blank], format="csr")
        self.offset = np.concatenate(
            [sample.arrays.get(f"{key}.offset", np.zeros(rows)) for key in (*keys, "")]
        )
        self.position = self.steps.position(self.outcome.time)
        self.beta, self.jumps = point.x[self.fixed], point.jumps
        self.u, self.uncured = np.zeros(self.components.size), np.ones(rows)
        self.set_variances(self.components.to_psi(point.x[self.components.index]))

    def set_variances(self, psi: Array) -> None:
        self.psi, self.root = psi, self.components.root(psi)
        self.linear = sparse.hstack([self.design @ self.root, self.fixed_design], format="csr")
        self._predict()

    def _predict(self) -> None:
        xi, eta, _ = np.split(self.linear @ np.append(self.u, self.beta) + self.offset, 3)
        self.risk = np.exp(np.clip(eta, -100, 100))
        if isinstance(self.model.structure, Mixture):
            self.chances = LINKS[self.model.structure.link](Jet(xi, {0: 1.0}, {}))

    def point(self) -> Point:
        x = np.zeros(len(self.model.layout))
        x[self.fixed], x[self.components.index] = self.beta, self.components.from_psi(self.psi)
        return Point(x, self.jumps)

    def effects(self) -> list[Array]:
        values = self.root @ self.u
        return [values[places] for places in self.components.places]

    def set_effects(self, effects: list[Array]) -> None:
        values = np.zeros(len(self.u))
        for places, effect in zip(self.components.places, effects):
            values[places] = effect
        self.u = sparse.linalg.spsolve(self.root.tocsc(), values)
        self._predict()
        self.expect()

    def _cumulative(self) -> Array:
        return np.append(0, np.cumsum(self.jumps))[self.position]

    def expect(self) -> None:
        """Equation 8, with the tail of equation 10."""
        if isinstance(self.model.structure, Mixture):
            hazard = self._cumulative() * self.risk * self.steps.stretch(self.outcome.time)
            waiting = special.expit(self.chances[0].value - self.chances[1].value - hazard)
            self.uncured = np.where(
                self.outcome.event, 1, waiting * (self.outcome.time < self.model.structure.horizon)
            )

    def _at_risk(self) -> Array:
        return self.steps.at_risk(self.outcome, self.outcome.weights * self.uncured * self.risk)

    def breslow(self) -> float:
        """Equation 9. Returns the change, as a squared distance in standard errors."""
        previous, self.jumps = self.jumps, self.steps.counts / self._at_risk()
        return float(self.steps.counts @ np.log(self.jumps / previous) ** 2)

    def _row_derivatives(self, missing: float) -> tuple[Array, sparse.sparray]:
        """The rows' gradient and information in (xi, eta, cumulative hazard), less a share of what is missing."""
        g, hazard, zero = self.uncured, self._cumulative() * self.risk, np.zeros(len(self.uncured))
        slope, bend, swing = zero, zero, zero
        if self.model.has_cure:
            mixed = self.chances[0] * g + self.chances[1] * (1 - g)
            slope, bend = mixed.first[0], -(mixed.second or {})[0, 0]
            swing = self.chances[0].first[0] - self.chances[1].first[0]
        weights, doubt, lever = self.outcome.weights, missing * g * (1 - g), (swing, -hazard, -self.risk)
        complete = {(0, 0): bend, (1, 1): g * hazard, (1, 2): g * self.risk}
        bands = [
            np.concatenate(
                [
                    weights * (complete.get((i, i + k), zero) - doubt * lever[i] * lever[i + k])
                    for i in range(3 - k)
                ]
            )
            for k in range(3)
        ]
        offsets = [k * len(g) for k in range(-2, 3)]
        information = sparse.diags_array([*bands[:0:-1], *bands], offsets=offsets, format="csr")
        return np.concatenate(
            [weights * slope, weights * (self.outcome.event - g * hazard), zero]
        ), information

    def _jacobian(self, knots: Knots) -> sparse.csr_array:
        rows = np.append(np.zeros(2 * len(self.position), int), self.position)
        return sparse.hstack([self.linear, knots.basis[rows]], format="csr")

    def _system(self, knots: Knots, jacobian: sparse.csr_array, weight: sparse.sparray) -> Bordered:
        stiffness = np.bincount(knots.run, self.steps.counts) / knots.mass**2
        own = [np.ones(len(self.u)), np.full(len(self.beta), _RIDGE), stiffness + np.append(stiffness[1:], 0)]
        beside = np.append(np.zeros(len(self.u) + len(self.beta)), -stiffness[1:])
        prior = sparse.diags_array([beside, np.concatenate(own), beside], offsets=[-1, 0, 1], format="csr")
        return Bordered(sparse.csr_array(jacobian.T @ (weight @ jacobian)) + prior, self.pattern)

    def _definite(self, knots: Knots, shares: tuple[float, ...]) -> tuple[Bordered, Array, float]:
        """The information with the first share of the missing information that leaves it positive definite."""
        jacobian = self._jacobian(knots)
        for share in shares:
            gradient, weight = self._row_derivatives(share)
            try:
                return self._system(knots, jacobian, weight), gradient, share
            except LinAlgError:
                continue
        raise LinAlgError("The penalised information is singular.")

    def solve(self, observed: bool, tolerance: float, maxiter: int = 60) -> bool:
        """Newton's method: on the complete-data likelihood with the weights fixed, or on the observed one."""
        for _ in range(maxiter):
            if observed:
                self.expect()
            rough = self.breslow()
            if observed:
                self.expect()
            knots = Knots.lay(self.jumps, min(self.knots, 100))
            system, gradient, _ = self._definite(knots, _MISSING_SHARES if observed else (0,))
            excess = np.bincount(knots.run, self.steps.counts - self._at_risk() * self.jumps)
            score = np.append(self.linear.T @ gradient, -np.diff(excess / knots.mass, append=0))
            score[: len(self.u)] -= self.u
            step = system.solve(score)
            effects, beta, ends = np.split(step, [len(self.u), len(self.u) + len(self.beta)])
            growth = np.diff(ends, prepend=0) / knots.mass
            # A row whose outcome is already certain, such as one with an outlying value, may move further.
            room = np.maximum(abs(self.linear @ np.append(self.u, self.beta)) / 3 - 4, 1)
            change = max(abs(self.linear @ step[: -len(ends)] / room).max(), abs(growth).max())
            length = min(1, 1.5 / change) if change else 1
            self.u, self.beta = self.u + length * effects, self.beta + length * beta
            self.jumps = self.jumps * np.exp(length * growth[knots.run])
            self._predict()
            if score @ step + rough < tolerance:
                break
        if observed:
            self.expect()
        self.breslow()
        return bool(score @ step + rough < tolerance)

    def projection(self) -> tuple[Projection, Array]:
        """The complete-data projection, and the log-likelihood's gradient in the effects."""
        knots, (gradient, weight) = Knots.lay(self.jumps, self.knots), self._row_derivatives(0)
        jacobian = self._jacobian(knots)
        return Projection(
            self.design, weight, jacobian, self._system(knots, jacobian, weight)
        ), self.design.T @ gradient

    def observed_information(self) -> ObservedInformation:
        knots = Knots.lay(self.jumps, max(self.knots, INFERENCE_KNOTS))
        system, _, share = self._definite(knots, _MISSING_SHARES)
        return ObservedInformation(self, knots, system, at_maximum=share == 1)


@dataclass(frozen=True)
class ObservedInformation:
    """Louis's information in (effects, coefficients, baseline). Only at a maximum is it positive definite whole."""

    state: Penalised
    knots: Knots
    system: Bordered
    at_maximum: bool

    @property
    def coefficients(self) -> slice:
        """Where the coefficients stand in the system's border. The baseline's knots follow them."""
        first = self.state.components.size - self.system.cut
        return slice(first, first + len(self.state.fixed))

    @cached_property
    def fixed_precision(self) -> Array:
        """The inverse of the coefficients' covariance."""
        return np.linalg.inv(self.system.border[self.coefficients, self.coefficients])
