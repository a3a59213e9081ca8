"""Transformations G of the promotion-time model, S = exp(-G(theta F))."""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Real

import numpy as np

from sm_cure.exceptions import choose
from sm_cure.likelihood.jet import Jet


def _non_negative(name: str, value: object) -> float:
    if not isinstance(value, Real) or not 0 <= float(value) < np.inf:
        raise ValueError(f"{name} must be a finite number of at least 0, not {value!r}.")
    return float(value)


@dataclass(frozen=True)
class Logarithmic:
    """G(x) = log(1 + eta x) / eta.

    Parameters
    ----------
    eta : float
        At least 0. Proportional hazards at 0, and proportional odds at 1.
    """

    eta: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "eta", _non_negative("eta", self.eta))

    def _jets(self, x: Jet) -> tuple[Jet, Jet]:
        if self.eta == 0:
            return x, Jet(0.0)
        log = (x * self.eta).log1p()
        return log * (1 / self.eta), -log


@dataclass(frozen=True)
class BoxCox:
    """G(x) = ((1 + x)**gamma - 1) / gamma.

    Parameters
    ----------
    gamma : float
        At least 0. Proportional odds at 0, and proportional hazards at 1.
    """

    gamma: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "gamma", _non_negative("gamma", self.gamma))

    def _jets(self, x: Jet) -> tuple[Jet, Jet]:
        log = x.log1p()
        return (log * self.gamma).expm1() * (1 / self.gamma) if self.gamma else log, log * (self.gamma - 1)


Transform = Logarithmic | BoxCox
HAZARDS, ODDS = Logarithmic(0), Logarithmic(1)


def as_transform(transform: object) -> Transform:
    """The transform that a `transform=` argument names; equal functions compare equal."""
    if isinstance(transform, Logarithmic | BoxCox):
        return {BoxCox(1): HAZARDS, BoxCox(0): ODDS}.get(transform, transform)  # type: ignore[arg-type]
    return {"hazards": HAZARDS, "odds": ODDS}[choose("transform", transform, ["hazards", "odds"])]


def transformed(transform: Transform, x: Jet) -> tuple[Jet, Jet]:
    """G(x) and log G'(x)."""
    return transform._jets(x)
