"""The flat parameter vector: its names, its blocks, and the map between the two scales.

Optimisers see `x`, the coefficients of centred and scaled columns, with time in units of a typical
event time. Users see `params`.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from sm_cure._types import Array, Numbers
from sm_cure.design.matrices import Matrix
from sm_cure.exceptions import suggestion

_MOST_DENSE = 500
"""With more parameters, a matrix for the map between the scales would be slow, or too large."""


@dataclass
class Layout:
    """params = scale * x + shift + (centring and time-unit corrections to intercepts).

    A parameter's `kind` is "coefficient", "intercept", "log" (the log of a positive quantity), "sd" (a
    Cholesky diagonal), "loading" (below that diagonal), "rho" (an arcsine) or "shape". `passes` is 2 if some parameter
    that corrects an intercept is itself corrected.
    """

    names: list[str] = field(default_factory=list)
    blocks: list[str] = field(default_factory=list)
    kinds: list[str] = field(default_factory=list)
    terms: dict[str, Array] = field(default_factory=dict)
    scale: Array = field(default_factory=lambda: np.zeros(0))
    shift: Array = field(default_factory=lambda: np.zeros(0))
    passes: int = 1
    _absorbed: list[tuple[Array, Array, Array]] = field(default_factory=list)
    _bends: list[tuple[int, int, float]] = field(default_factory=list)

    def __len__(self) -> int:
        return len(self.names)

    def add(
        self, block: str, names: Sequence[str], kind: str, scale: Numbers = 1.0, shift: Numbers = 0.0
    ) -> Array:
        """Append parameters named `<block>_<name>`, and return their positions."""
        index = np.arange(len(self), len(self) + len(names))
        self.names += [f"{block}_{name}" for name in names]
        if len({*self.names}) < len(self.names):
            twice = Counter(self.names).most_common(1)[0][0]
            raise ValueError(f"The model has the parameter {twice} twice. Is a term repeated?")
        self.blocks += [block] * len(names)
        self.kinds += [kind] * len(names)
        self.scale = np.append(self.scale, np.broadcast_to(scale, len(names)))
        self.shift = np.append(self.shift, np.broadcast_to(shift, len(names)))
        return index

    def regression(self, block: str, matrix: Matrix, spread: float = 1.0, location: float = 0.0) -> Array:
        """Coefficients of `matrix`, for a response that was centred at `location` and divided by `spread`."""
        index = self.add(block, matrix.names, "coefficient", spread / matrix.scale)
        self.terms.update({f"{block}_{term}": index[columns] for term, columns in matrix.terms.items()})
        if matrix.intercept:
            self.kinds[index[0]] = "intercept"
            self.shift[index[0]] = location
            self.absorb(index[:1], index, matrix.centre)
        return index

    def absorb(self, intercepts: Array, index: Array, centre: Array, share: float = 1.0) -> None:
        """Let `intercepts` take up the centring of the columns whose coefficients are at `index`."""
        self._absorbed.append((intercepts, index, -share * centre * self.scale[index]))

    def bend(self, target: int, source: int, factor: float) -> None:
        """Add `factor * exp(x[source])` to one parameter, as a change of time unit does to a Weibull."""
        self._bends.append((target, source, factor))

    @cached_property
    def _linear(self) -> Array:
        matrix = np.diag(self.scale)
        for intercepts, index, row in self._absorbed:
            matrix[np.ix_(intercepts, index)] += row
        return matrix

    def to_user(self, x: Array) -> Array:
        """`params` for one `x`, or for each row of several."""
        if len(self) <= _MOST_DENSE:
            params = x @ self._linear.T + self.shift
        else:
            params = x * self.scale + self.shift
            for intercepts, index, row in self._absorbed:
                params[..., intercepts] += (x[..., index] @ row)[..., None]
        for target, source, factor in self._bends:
            params[..., target] += factor * np.exp(x[..., source])
        return params

    def to_internal(self, params: Array) -> Array:
        """The inverse of `to_user`."""
        x = (params - self.shift) / self.scale
        for _ in range(self.passes):  # no correction leads back to its source, so this is exact
            x = x - (self.to_user(x) - params) / self.scale * self._corrected()
        return x

    def _corrected(self) -> Array:
        corrected = np.zeros(len(self))
        for intercepts, _, _ in self._absorbed:
            corrected[intercepts] = 1
        corrected[[target for target, _, _ in self._bends]] = 1
        return corrected

    def jacobian(self, x: Array) -> Array:
        """d params / d x."""
        matrix = self._linear.copy()
        for target, source, factor in self._bends:
            matrix[target, source] += factor * np.exp(x[source])
        return matrix

    def inverse_jacobian(self, x: Array) -> Array:
        """d x / d params. The corrections are nilpotent, so no system is solved and no digit lost."""
        inverse = 2 * np.eye(len(self)) - self.jacobian(x) / self.scale[:, None]
        if self.passes == 2:
            correction = inverse - np.eye(len(self))
            inverse = inverse + correction @ correction
        return inverse / self.scale

    def curvature(self, x: Array, weights: Array) -> Array:
        """The sum of `weights` times each parameter's Hessian in `x`."""
        matrix = np.zeros((len(self), len(self)))
        for target, source, factor in self._bends:
            matrix[source, source] += weights[target] * factor * np.exp(x[source])
        return matrix

    def position(self, name: str) -> int:
        if name not in self.names:
            raise ValueError(f"The model has no parameter {name!r}.{suggestion(name, self.names)}")
        return self.names.index(name)

    def block(self, name: str) -> Array:
        return np.flatnonzero([block == name for block in self.blocks])
