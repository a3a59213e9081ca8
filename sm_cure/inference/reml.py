"""The covariance of a REML fit's estimates, and of its predicted effects."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from sm_cure._types import Array
from sm_cure.estimation.reml.penalised import ObservedInformation, Penalised
from sm_cure.estimation.reml.system import Bordered
from sm_cure.inference.covariance import Covariance, Explicit
from sm_cure.inference.empirical_bayes import Predicted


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


class RemlCovariance:
    """Louis's covariance of the coefficients, baseline and effects, and REML's of the variance parameters.

    The first is the inverse M^-1 of `reml.system`. The second is the inverse of tr(P G_j P G_k) / 2, carried to the
    Cholesky entries by the delta method. The two sets are taken as independent.
    """

    def __init__(self, observed: ObservedInformation) -> None:
        state, knots = observed.state, observed.knots
        self.state, self.system, components = state, observed.system, state.components
        self.own, self.fixed_precision = observed.coefficients, observed.fixed_precision
        ends, border, size = slice(self.own.stop, None), self.system.border, len(state.model.layout)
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
        """With V = M^-1: the effects b move with the coefficients f by V_bf V_ff^-1, and vary about that by
        V_bb - V_bf V_ff^-1 V_fb. For each term, `with_fixed` is V_bf, of shape (groups, effects, coefficients).
        """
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
