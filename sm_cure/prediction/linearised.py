"""Predicted values that carry their gradient."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from sm_cure._types import Array


def finite(values: Array) -> Array:
    """The values, with 0 for what is infinite or undefined: the slope of a curve that has reached its limit."""
    return values if np.isfinite(values.sum()) else np.nan_to_num(values, posinf=0, neginf=0)


@dataclass(frozen=True)
class Gradient:
    """The gradient of a table of values, which has a row per patient and a column per time.

    Attributes
    ----------
    params : ndarray
        In the parameters, with the shape (patients, times, parameters).
    steps : sparse matrix or None
        In a Cox baseline's cumulative values, with a row for each entry of the flattened table. After REML,
        the columns go on to the predicted random effects.
    """

    params: Array
    steps: sparse.csr_array | None = None

    def __add__(self, other: Gradient) -> Gradient:
        if self.steps is None or other.steps is None:
            return Gradient(self.params + other.params, other.steps if self.steps is None else self.steps)
        return Gradient(self.params + other.params, self.steps + other.steps)

    def scaled(self, factor: Array) -> Gradient:
        """Each entry's gradient times its factor. A single column is repeated to match the factors."""
        params, steps = finite(self.params * factor[..., None]), self.steps
        if steps is not None:
            if steps.shape[0] != factor.size:
                steps = steps[np.repeat(np.arange(len(factor)), factor.shape[1])]
            data = finite(steps.data * np.repeat(factor.ravel(), np.diff(steps.indptr)))
            steps = sparse.csr_array((data, steps.indices.copy(), steps.indptr.copy()), steps.shape)
        return Gradient(params, steps)


@dataclass(frozen=True)
class Linearised:
    """`value` has a row per patient and a column per time. `gradient` is None if it was not asked for."""

    value: Array
    gradient: Gradient | None = None

    def map(self, value: Array, slope: Array | float) -> Linearised:
        """An entrywise function, given its value and its slope."""
        if self.gradient is None:
            return Linearised(value)
        return Linearised(value, self.gradient.scaled(finite(np.broadcast_to(slope, value.shape))))

    def combine(
        self, other: Linearised, value: Array, own_slope: Array | float, other_slope: Array | float
    ) -> Linearised:
        """An entrywise function of two, either of which may have a single column."""
        left, right = self.map(value, own_slope).gradient, other.map(value, other_slope).gradient
        return Linearised(value, None if left is None or right is None else left + right)

    def __add__(self, other: Linearised) -> Linearised:
        return self.combine(other, self.value + other.value, 1.0, 1.0)

    def __sub__(self, other: Linearised) -> Linearised:
        return self.combine(other, self.value - other.value, 1.0, -1.0)

    def __neg__(self) -> Linearised:
        return self.map(0.0 - self.value, -1.0)

    def exp(self) -> Linearised:
        value = np.exp(self.value)
        return self.map(value, value)

    def replaced(self, where: Array, value: float) -> Linearised:
        """The same, but a constant in some entries."""
        return self.map(np.where(where, value, self.value), 1.0 * ~where) if np.any(where) else self

    def __matmul__(self, matrix: Array) -> Linearised:
        """Linear combinations of the times."""
        value = self.value @ matrix
        if self.gradient is None:
            return Linearised(value)
        steps = self.gradient.steps
        if steps is not None:
            each_patient = sparse.kron(sparse.eye_array(len(value)), sparse.csr_array(matrix.T), format="csr")
            steps = sparse.csr_array(each_patient @ steps)
        return Linearised(value, Gradient(matrix.T @ self.gradient.params, steps))

    def weighted_sum(self, weights: Array) -> Linearised:
        """One linear combination of the times for each patient, who has a row of `weights`."""
        return self.map(self.value * weights, weights) @ np.ones((weights.shape[1], 1))


def stacked(parts: Sequence[Linearised]) -> Linearised:
    """Several sets of patients as one."""
    if len(parts) == 1:
        return parts[0]
    value, gradients = (
        np.vstack([part.value for part in parts]),
        [part.gradient for part in parts if part.gradient],
    )
    if not gradients:
        return Linearised(value)
    steps = [gradient.steps for gradient in gradients if gradient.steps is not None]
    params = np.concatenate([gradient.params for gradient in gradients])
    return Linearised(value, Gradient(params, sparse.csr_array(sparse.vstack(steps)) if steps else None))


def side_by_side(parts: Sequence[Linearised], columns: Array | None = None) -> Linearised:
    """Several sets of times as one; then, if they are given, those `columns` of it."""
    if len(parts) == 1 and columns is None:
        return parts[0]
    chosen = slice(None) if columns is None else columns
    value = np.hstack([part.value for part in parts])[:, chosen]
    gradients = [part.gradient for part in parts if part.gradient]
    if not gradients:
        return Linearised(value)
    params = np.concatenate([gradient.params for gradient in gradients], axis=1)[:, chosen]
    steps = [gradient.steps for gradient in gradients if gradient.steps is not None]
    if not steps:
        return Linearised(value, Gradient(params))
    first = np.cumsum([0, *(part.value.size for part in parts)])
    rows = [start + np.arange(part.value.size).reshape(part.value.shape) for start, part in zip(first, parts)]
    return Linearised(
        value, Gradient(params, sparse.csr_array(sparse.vstack(steps))[np.hstack(rows)[:, chosen].ravel()])
    )
