"""Predicted values with their errors and limits."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sm_cure._types import Array
from sm_cure.inference.intervals import wald

Bounds = Callable[[float], tuple[Array, Array]]
"""Gives the lower and upper limits of level 1 - alpha."""


@dataclass(frozen=True)
class Estimates:
    """Values with their standard errors and limits; each has a row per patient and a column per time."""

    value: Array
    std_err: Array
    bounds: Bounds

    def scaled(self, factor: Array) -> Estimates:
        def bounds(alpha: float) -> tuple[Array, Array]:
            lower, upper = self.bounds(alpha)
            return lower * factor, upper * factor

        return Estimates(self.value * factor, self.std_err * factor, bounds)


def gathered(parts: list[Estimates], rows: Array | slice = slice(None)) -> Estimates:
    """Several sets of patients as one, and then the given `rows` of that."""

    def bounds(alpha: float) -> tuple[Array, Array]:
        lower, upper = zip(*(part.bounds(alpha) for part in parts))
        return np.vstack(lower)[rows], np.vstack(upper)[rows]

    value, std_err = np.vstack([part.value for part in parts]), np.vstack([part.std_err for part in parts])
    return Estimates(value[rows], std_err[rows], bounds)


def wald_estimates(value: Array, std_err: Array, scale: str) -> Estimates:
    return Estimates(value, std_err, lambda alpha: wald(value, std_err, scale, alpha))
