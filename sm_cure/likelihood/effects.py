"""Normal random effects, written as b = L u with standard normal u.

The entries of L are then regression coefficients, and a variance of 0 is an ordinary point of the
parameter space. An AR(1) correlation is sin(angle) for the same reason. For a gamma frailty, see
`gamma_frailty.py`.
"""

from __future__ import annotations

import numpy as np

from sm_cure._types import Array, Arrays
from sm_cure.design.study import RandomPart
from sm_cure.likelihood.layout import Layout
from sm_cure.likelihood.tape import Slot

BLOCK = "random"
CHAIN = "chain"
"""The axis of an AR(1) term."""


class Effect:
    """One random term. `index[j, d]` is the position of L[j, d] among the parameters, or -1 if it is 0.

    Attributes
    ----------
    axis : str
        The set of nodes that carries it: its factor's name, or "chain" for an AR(1) term.
    first : int
        Where its dimensions start among those of that axis.
    scale : ndarray
        What turns each effect from the internal scale to the user's.
    """

    def __init__(self, part: RandomPart, layout: Layout, first: int, spread: float = 1.0) -> None:
        self.submodel, self.factor, self.key, self.kind = (
            part.submodel,
            part.factor,
            part.predictor.key,
            part.term.kind,
        )
        self.axis, self.first = CHAIN if self.kind == "ar1" else part.factor.name, first
        self.names = [self.kind] if self.kind in ("ar1", "gamma") else part.predictor.matrix.names
        self.scale, self.size = spread / part.predictor.matrix.scale, len(self.names)
        if not self.size:
            raise ValueError(f"The random term for {part.factor.name!r} has no effects.")
        self.label = f"{part.submodel}_{part.factor.name}"
        self.index = np.full((self.size, self.size), -1)
        for j, name in enumerate(self.names):
            for d in range(j if self.kind == "correlated" else 0):
                names = [f"{self.label}_{name}_on_{self.names[d]}"]
                self.index[j, d] = layout.add(BLOCK, names, "loading", self.scale[j])[0]
            self.index[j, j] = layout.add(BLOCK, [f"{self.label}_{name}_sd"], "sd", self.scale[j])[0]
        self.angle = (
            layout.add(BLOCK, [f"{self.label}_ar1_arcsin_rho"], "rho")[0] if self.kind == "ar1" else None
        )

    def root(self, x: Array) -> Array:
        """L, on the internal scale."""
        return np.where(self.index >= 0, x[self.index], 0.0)

    def start(self, x: Array) -> None:
        x[np.diag(self.index)] = 0.6
        if self.angle is not None:
            x[self.angle] = 0.5

    def make_canonical(self, x: Array) -> None:
        """Give L a positive diagonal and the angle its principal value; the likelihood does not change."""
        for column in self.index.T:
            entries = column[column >= 0]
            x[entries] *= -1 if x[entries[0]] < 0 else 1
        if self.angle is not None and abs(x[self.angle]) > np.pi / 2:
            x[self.angle] = np.arcsin(np.sin(x[self.angle]))

    def slots(self, arrays: Arrays, u: Array) -> list[Slot]:
        """The terms of z'Lu, given nodes with the axis's dimensions last."""
        free = self.index >= 0
        return [
            Slot(self.index[free[:, d], d], arrays[self.key][:, free[:, d]], u[..., self.first + d])
            for d in range(self.size)
        ]
