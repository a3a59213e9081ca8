"""The penalised likelihood at given variances: its E-step, Breslow step and Newton step."""

from __future__ import annotations

import numpy as np
from scipy import sparse, special
from scipy.linalg import LinAlgError

from sm_cure._types import Array
from sm_cure.design.study import Sample
from sm_cure.estimation.covariance import Covariance, Explicit
from sm_cure.estimation.empirical_bayes import Predicted
from sm_cure.estimation.information import differences
from sm_cure.estimation.reml.components import Components
from sm_cure.estimation.reml.system import BlockPattern, Bordered, Knots, Projection
from sm_cure.integration.objective import Point
from sm_cure.likelihood.jet import Jet
from sm_cure.likelihood.rows import RowModel
from sm_cure.likelihood.structures import LINKS, Mixture

MAX_BORDER = 6000
INFERENCE_KNOTS = 600
_RIDGE = 1e-9


class Penalised:
    """The state of the iteration: whitened effects `u`, coefficients `beta`, `jumps`, and weights `uncured`."""

    def __init__(self, model: RowModel, sample: Sample, point: Point, knots: int) -> None:
        assert model.cox is not None and point.jumps is not None
        self.model, self.cox, self.outcome, self.knots = model, model.cox, sample.outcome, knots
        self.components = Components(model, sample)
        self.pattern = BlockPattern(self.components.local_group)
        self.fixed = np.concatenate(list(model.coefficients.values()))
        border = self.components.size - self.pattern.size + len(self.fixed) + min(knots, len(self.cox.times))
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
        self.position = self.cox.position(self.outcome.time)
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
            hazard = self._cumulative() * self.risk * self.cox.stretch(self.outcome.time)
            waiting = special.expit(self.chances[0].value - self.chances[1].value - hazard)
            self.uncured = np.where(
                self.outcome.event, 1, waiting * (self.outcome.time < self.model.structure.horizon)
            )

    def _at_risk(self) -> Array:
        return self.cox.at_risk(self.outcome.time, self.outcome.weights * self.uncured * self.risk)

    def breslow(self) -> float:
        """Equation 9. Returns the change, as a squared distance in standard errors."""
        previous, self.jumps = self.jumps, self.cox.counts / self._at_risk()
        return float(self.cox.counts @ np.log(self.jumps / previous) ** 2)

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
        stiffness = np.bincount(knots.run, self.cox.counts) / knots.mass**2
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
            system, gradient, _ = self._definite(knots, (1, 0.97, 0.85, 0.5, 0) if observed else (0,))
            excess = np.bincount(knots.run, self.cox.counts - self._at_risk() * self.jumps)
            score = np.append(self.linear.T @ gradient, differences(excess / knots.mass))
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

    def inference(self) -> Inference:
        return Inference(self)


class _WithEffects(Covariance):
    """The covariance of the parameters, the baseline and the prediction errors of all the effects together.

    A sparse gradient has a column for each of the baseline's values, then one for each entry of the long vector
    of effects, and then any number for independent standard normal errors.
    """

    def __init__(self, state: Penalised, system: Bordered, without: Explicit) -> None:
        self.state, self.system, self.params, self.basis = state, system, without.params, without.basis

    def variance(self, gradient: Array, step_gradient: sparse.csr_array | None = None) -> Array:
        assert step_gradient is not None
        state, system, steps = self.state, self.system, len(self.state.jumps)
        effects, fresh = (
            step_gradient[:, steps : steps + len(state.u)],
            step_gradient[:, steps + len(state.u) :],
        )
        parts = (
            effects @ state.root,
            sparse.csr_array(gradient[:, state.fixed]),
            step_gradient[:, :steps] @ self.basis,
        )
        whole = sparse.csr_array(sparse.hstack(parts))
        near, far = whole[:, : system.cut], whole @ system.reach
        own = near.multiply(near @ system.local).sum(axis=1) + far.multiply(far @ system.border).sum(axis=1)
        index = state.components.index
        of_variances = np.sum(
            (gradient[:, index] @ self.params[np.ix_(index, index)]) * gradient[:, index], axis=1
        )
        return np.maximum(own + of_variances + fresh.power(2).sum(axis=1), 0)


class Inference:
    """Louis's covariance of the coefficients, baseline and effects, and REML's of the variance parameters."""

    def __init__(self, state: Penalised) -> None:
        self.state, components = state, state.components
        knots = Knots.lay(state.jumps, max(state.knots, INFERENCE_KNOTS))
        self.system, _, share = state._definite(knots, (1, 0.97, 0.85, 0.5, 0))
        self.at_maximum = share == 1
        first = components.size - self.system.cut
        self.own, ends = slice(first, first + len(state.fixed)), slice(first + len(state.fixed), None)
        border, size = self.system.border, len(state.model.layout)
        self.fixed_precision = np.linalg.inv(border[self.own, self.own])
        params, response = np.zeros((size, size)), np.zeros((len(knots.mass), size))
        params[np.ix_(state.fixed, state.fixed)] = border[self.own, self.own]
        response[:, state.fixed] = -border[ends, self.own] @ self.fixed_precision
        information = state.projection()[0].information(components.slopes(state.psi))
        norms = np.sqrt(np.maximum(np.diag(information), 1e-12))
        values, vectors = np.linalg.eigh(information / np.outer(norms, norms))
        root = np.linalg.solve(
            components.jacobian(components.from_psi(state.psi)),
            vectors / np.sqrt(np.maximum(values, 1e-12)) / norms[:, None],
        )
        params[np.ix_(components.index, components.index)] = root @ root.T
        remaining = border[ends, ends] + response[:, state.fixed] @ border[self.own, ends]
        self.covariance = Explicit(params, response, remaining, knots.basis[1:])
        self.with_effects = _WithEffects(state, self.system, self.covariance)

    def predicted(self) -> list[Predicted]:
        state, system, found = self.state, self.system, []
        for places, mean in zip(state.components.places, state.effects()):
            roots = [state.root[column] for column in places.T]
            near = [root[:, : system.cut] for root in roots]
            far = [root @ system.reach[: len(state.u)] for root in roots]
            with_fixed = np.stack([part @ system.border[:, self.own] for part in far], axis=1)
            jacobian = np.zeros((*mean.shape, len(state.model.layout)))
            jacobian[..., state.fixed] = with_fixed @ self.fixed_precision
            covariance = -jacobian[..., state.fixed] @ with_fixed.transpose(0, 2, 1)
            for i, j in np.ndindex(covariance.shape[1:]):
                covariance[:, i, j] += ((near[i] @ system.local) * near[j]).sum(axis=1)
                for at in range(0, len(mean), 5000):
                    rows = slice(at, at + 5000)
                    covariance[rows, i, j] += (far[j][rows] * (far[i][rows] @ system.border)).sum(axis=1)
            found.append(Predicted(mean, covariance, jacobian))
        return found
