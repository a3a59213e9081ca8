"""The information matrix of a Cox baseline, solved in linear time, and its elimination.

Let the baseline have the jumps h_1 ... h_K at its event times, with d_k events at each, and let A_k = h_1 + ... + h_k.
The log-likelihood is

    l = sum over k of d_k log(A_k - A_(k-1)) + the rows' terms, each of which holds one A_k.

So in the A_k, rather than the jumps, minus the Hessian is tridiagonal. Each jump is a spring of stiffness d_k / h_k**2
between A_(k-1) and A_k, and the rows add to the diagonal. With p parameters, write the whole information and score as

    | P   C' |    | g |     P: (p, p)    C: (K, p)    T: (K, K)
    | C   T  |    | a |

Eliminating the baseline leaves the information P - C' T^-1 C and the score g - C' T^-1 a. At the maximum, that is the
curvature of the profile likelihood (Murphy and van der Vaart 2000). It costs O(K p^2), where a dense T costs O(K^3).
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse
from scipy.linalg import LinAlgError, lapack

from sm_cure._types import Array
from sm_cure.integration.derivatives import Derivatives
from sm_cure.likelihood.baselines import Baseline
from sm_cure.likelihood.jumps import Steps

DENSE_STEPS = 500
"""Up to this many event times, clustered data are solved directly; beyond it, by conjugate gradients."""
_TIGHT, _ROUGH = 1e-22, 1e-6
"""The squared residuals, relative to the first, at which conjugate gradients stop."""
_FAR = 0.01
"""A baseline whose squared distance from its best values is more than this, in standard errors, has steps to come."""
_PINNED = 1e150
"""The curvature that keeps a value where it is."""


class Tridiagonal:
    """A positive definite tridiagonal matrix; LinAlgError if it is not one."""

    def __init__(self, diagonal: Array, beside: Array) -> None:
        # LAPACK's wrapper needs two rows or more, so add an unconnected one.
        self.diagonal, self.beside = np.append(diagonal, 1.0), np.append(beside, 0.0)
        self.pivots, self.multipliers, failed = lapack.dpttrf(self.diagonal, self.beside)
        if failed or not np.isfinite(self.pivots).all():
            raise LinAlgError("not positive definite")

    def solve(self, right: Array) -> Array:
        padded = np.empty((len(right) + 1, right.shape[1]), order="F")
        padded[:-1], padded[-1] = right, 0
        return lapack.dpttrs(self.pivots, self.multipliers, padded, overwrite_b=True)[0][:-1]

    def inverse_diagonal(self) -> Array:
        """1 / (the pivot from the top + the pivot from the bottom - the diagonal): Meurant (1992)."""
        backward = lapack.dpttrf(self.diagonal[::-1], self.beside[::-1])[0][::-1]
        return (1 / (self.pivots + backward - self.diagonal))[:-1]


class StepInformation:
    """Minus the Hessian in the baseline's cumulative values, some of which may be pinned.

    The events give a tridiagonal matrix, of the given `stiffness` per jump, and the rows add to it. Only clusters
    and start-stop rows couple distant values, through the variance of their scores:

        T = tridiagonal(`diagonal`, `beside`) - M' (`coupling` + the sum, over `factors` (F, w), of F' diag(w) F) M

    Each F has a row for every node of every cluster. M is the identity, except under Efron's rule: see `Steps.means`.
    """

    def __init__(self, out: Derivatives, stiffness: Array, steps: Steps) -> None:
        self.jumps, self.size, size = steps, len(steps), len(steps)
        joining = np.where(steps.first, 0, stiffness)[1:]
        own = np.where(steps.pinned, _PINNED, stiffness + np.append(joining, 0))
        diagonal, coupling = out.step_diagonal[1:], out.summed_coupling()
        self.coupling = None if coupling is None else coupling[1:, 1:]
        self.factors = [(matrix[:, 1:], weight) for matrix, weight in out.factors]
        self.means = None if len(diagonal) == size or steps.means is None else steps.means[1:, 1:]
        if self.means is not None and diagonal.any():
            self.factors.append((sparse.eye_array(len(diagonal), format="csr"), diagonal))
        self.diagonal = own - diagonal if self.means is None else own
        self.beside = -joining - out.step_beside[2 : size + 1]
        self.banded = self.coupling is None and not self.factors
        self.dense = None
        if self.banded:
            self.tridiagonal = Tridiagonal(self.diagonal, self.beside)
        elif size <= DENSE_STEPS or isinstance(self.coupling, np.ndarray):
            self.dense = linalg.cho_factor(self._matrix(), check_finite=False)
        else:
            self.tridiagonal = Tridiagonal(np.maximum(own, self.diagonal), -joining)

    def _matrix(self) -> Array:
        size = self.size if self.means is None else self.means.shape[0]
        coupled = np.zeros((size, size))
        if self.coupling is not None:
            coupled += self.coupling.toarray() if sparse.issparse(self.coupling) else self.coupling  # type: ignore[union-attr]
        for factor, weight in self.factors:
            coupled += factor.T @ (factor.toarray() * weight[:, None])
        if self.means is not None:
            coupled = self.means.T @ (self.means.T @ coupled).T
        return np.diag(self.diagonal) + np.diag(self.beside, 1) + np.diag(self.beside, -1) - coupled

    def _times(self, vectors: Array) -> Array:
        product = self.diagonal[:, None] * vectors
        product[1:] += self.beside[:, None] * vectors[:-1]
        product[:-1] += self.beside[:, None] * vectors[1:]
        values = vectors if self.means is None else self.means @ vectors
        coupled = 0.0 if self.coupling is None else self.coupling @ values
        for factor, weight in self.factors:
            coupled = coupled + factor.T @ (weight[:, None] * (factor @ values))
        return product - (coupled if self.means is None else self.means.T @ coupled)

    @property
    def iterative(self) -> bool:
        return self.dense is None and not self.banded

    def inverse_columns(self, columns: Array) -> Array:
        """Some columns of the inverse, solved for a few at a time."""
        pieces = np.array_split(columns, -(-len(columns) // 32))
        return np.hstack([self.solve(1.0 * (np.arange(self.size)[:, None] == piece)) for piece in pieces])

    def is_far(self, score: Array) -> bool:
        """Whether a baseline with this score is so far from its best values that a rough step will do."""
        return self.iterative and float(score @ self.tridiagonal.solve(score[:, None])[:, 0]) > _FAR

    def solve(self, right: Array, tolerance: float = _TIGHT) -> Array:
        if self.dense is not None:
            return linalg.cho_solve(self.dense, right, check_finite=False)
        return self.tridiagonal.solve(right) if self.banded else self._conjugate_gradients(right, tolerance)

    def _conjugate_gradients(self, right: Array, tolerance: float) -> Array:
        """All columns at once. Unlike SciPy's, it reports a direction of negative curvature."""
        solution, residual = np.zeros_like(right), right.copy(order="K")
        direction = self.tridiagonal.solve(residual)
        first = size = np.einsum("kc,kc->c", residual, direction)
        for _ in range(1000):
            active = size > tolerance * first
            if not active.any():
                return solution
            product = self._times(direction)
            curvature = np.einsum("kc,kc->c", direction, product)
            if not (curvature[active] > 0).all():
                break
            length = active * size / np.where(active, curvature, 1)
            solution += length * direction
            residual -= length * product
            smoothed = self.tridiagonal.solve(residual)
            previous, size = size, np.einsum("kc,kc->c", residual, smoothed)
            direction *= active * size / np.where(active, previous, 1)
            direction += smoothed
        raise LinAlgError("not positive definite")


@dataclass
class Reduced:
    """The score and information in the parameters, once any Cox baseline follows them to its best values.

    A step d in the parameters goes with the step `drift - response @ d` in the cumulative baseline, and
    `remaining` is that baseline's own share of the Newton decrement. In the terms of this module's equations,
    `steps` is T, `response` is T^-1 C, `drift` is T^-1 a, and `remaining` is a' T^-1 a.
    """

    score: Array
    information: Array
    steps: StepInformation | None = None
    response: Array | None = None
    drift: Array | None = None
    remaining: float = 0.0
    damped: bool = False

    def log_jump_step(self, step: Array, jumps: Array, drift: float = 1.0) -> Array:
        if self.steps is None or self.response is None or self.drift is None:
            return np.zeros(len(jumps))
        return self.steps.jumps.rises(drift * self.drift - self.response @ step) / jumps


def reduce(out: Derivatives, baseline: Baseline, jumps: Array | None, exact: bool = False) -> Reduced:
    """Eliminate the baseline by a Schur complement, stiffening it if its own block is indefinite."""
    if jumps is None or baseline.steps.pinned.all():
        return Reduced(out.score, -out.hessian)
    layout, counts, step_score, step_cross = (
        baseline.steps,
        baseline.steps.counts,
        out.step_score,
        out.step_cross,
    )
    if len(step_score) > len(layout) + 1 and layout.means is not None:
        step_score, step_cross = layout.means.T @ step_score, layout.means.T @ step_cross
    if not exact:  # the curvature in the logs of the jumps, where that is the larger
        expected = -layout.running(step_score[1:], backward=True) * jumps
        if baseline.normalised:  # the Lagrange multiplier of the jumps' sum
            expected = expected + layout.totals(counts - expected) * jumps
        counts = np.maximum(counts, expected)
    right, slopes = np.empty((len(layout), len(out.score) + 1), order="F"), layout.counts / jumps
    np.negative(step_cross[1:], out=right[:, :-1])
    right[:, -1] = step_score[1:] + slopes - np.where(layout.last, 0, np.roll(slopes, -1))
    right[layout.pinned] = 0
    for damping in (0, *(0.05 * 4.0 ** np.arange(16))):
        try:
            steps = StepInformation(out, counts / jumps**2 * (1 + damping), layout)
            solved = steps.solve(right, _ROUGH if not exact and steps.is_far(right[:, -1]) else _TIGHT)
        except LinAlgError:
            continue
        removed = right.T @ solved
        information = -out.hessian - (removed[:-1, :-1] + removed[:-1, :-1].T) / 2
        score = out.score - removed[:-1, -1]
        return Reduced(
            score,
            information,
            steps,
            response=solved[:, :-1],
            drift=solved[:, -1],
            remaining=removed[-1, -1],
            damped=damping > 0,
        )
    return Reduced(out.score, -out.hessian, remaining=np.inf, damped=True)
