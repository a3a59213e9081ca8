"""Predicted values that carry a sparse gradient in what is not among the parameters.

That is a Cox baseline's cumulative values, and then the errors of any predicted random effects.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from sm_cure._types import Array


@dataclass(frozen=True)
class Linearised:
    """`value` has a row per patient and a column per time; `gradient` has a row for each of its entries."""

    value: Array
    gradient: sparse.csr_array | None = None

    def map(self, value: Array, slope: Any) -> Linearised:
        """An entrywise function, given its value and its slope."""
        if self.gradient is None:
            return Linearised(value)
        slope = np.nan_to_num(np.broadcast_to(slope, value.shape), posinf=0, neginf=0)
        return Linearised(value, sparse.csr_array(self._widened(value.shape[1]) * slope.reshape(-1, 1)))

    def _widened(self, width: int) -> Any:
        assert self.gradient is not None
        return (
            self.gradient
            if width == self.value.shape[1]
            else self.gradient[np.repeat(np.arange(len(self.value)), width)]
        )

    def combine(self, other: Linearised, value: Array, own_slope: Any, other_slope: Any) -> Linearised:
        """An entrywise function of two, either of which may have a single column."""
        left, right = self.map(value, own_slope).gradient, other.map(value, other_slope).gradient
        return Linearised(value, None if left is None or right is None else left + right)

    def __sub__(self, other: Linearised) -> Linearised:
        return self.combine(other, self.value - other.value, 1.0, -1.0)

    def __neg__(self) -> Linearised:
        return self.map(0.0 - self.value, -1.0)

    def exp(self) -> Linearised:
        value = np.exp(self.value)
        return self.map(value, value)

    def __matmul__(self, matrix: sparse.csr_array) -> Linearised:
        """Linear combinations of the times."""
        value = (matrix.T @ self.value.T).T
        if self.gradient is None:
            return Linearised(value)
        return Linearised(
            value, sparse.csr_array(sparse.kron(sparse.eye_array(len(value)), matrix.T) @ self.gradient)
        )
