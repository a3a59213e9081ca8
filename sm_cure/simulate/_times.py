"""Event times by inversion: baselines, transforms and the promotion-time model."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from sm_cure.exceptions import choose
from sm_cure.simulate._inputs import Coefficients, number, numbers, positive, predictor

_DEFAULTS: dict[str, dict[str, Any]] = {
    "exponential": {},
    "weibull": {"shape": 1.5},
    "gompertz": {"shape": 0.5},
    "piecewise": {"cuts": (), "hazards": None},
    "weibull_aft": {"shape": 1.5},
    "lognormal": {"sigma": 1.0},
    "loglogistic": {"shape": 1.5},
    "gamma": {"shape": 1.5},
    "gengamma": {"sigma": 1.0, "q": 0.5},
}


class Latency:
    """A baseline with each row's latency predictor."""

    def __init__(self, baseline: str, latency: Coefficients, data: pd.DataFrame, **given: Any) -> None:
        self.name = choose("baseline", baseline, _DEFAULTS)
        values = dict(_DEFAULTS[baseline])
        for name, value in given.items():
            if value is None:
                continue
            if name not in values:
                takes = " and ".join(values) or "no parameter but the latency intercept"
                raise ValueError(f"baseline={baseline!r} has no use for {name}. It takes {takes}.")
            values[name] = value
        self.eta = predictor("latency", latency, data)
        self.shape = positive("shape", values.get("shape", 1.0))
        self.sigma = positive("sigma", values.get("sigma", 1.0))
        self.q = number("q", values.get("q", 0.0))
        if baseline == "piecewise":
            if "Intercept" in latency:
                raise ValueError("A piecewise baseline has no latency Intercept: scale hazards instead.")
            self.starts, self.hazards = _pieces(values["cuts"], values["hazards"])

    def time_at(self, cumulative_hazard: np.ndarray) -> np.ndarray:
        """When each row's cumulative hazard reaches the given value."""
        with np.errstate(over="ignore", divide="ignore"):
            if self.name in ("exponential", "weibull", "gompertz", "piecewise"):
                return self._baseline_time(cumulative_hazard * np.exp(-self.eta))
            return np.exp(self.eta) * self._baseline_time(cumulative_hazard)

    def _baseline_time(self, h: np.ndarray) -> np.ndarray:
        if self.name == "piecewise":
            at_start = np.append(0, np.cumsum(np.diff(self.starts) * self.hazards[:-1]))
            piece = np.searchsorted(at_start, h, side="right") - 1
            return self.starts[piece] + (h - at_start[piece]) / self.hazards[piece]
        if self.name == "gompertz":
            return np.log1p(self.shape * h) / self.shape
        if self.name == "loglogistic":
            return np.expm1(h) ** (1 / self.shape)
        if self.name == "gamma":
            return special.gammaincinv(self.shape, -np.expm1(-h))
        if self.name in ("lognormal", "gengamma"):
            if abs(self.q) < 1e-7:  # the log-normal limit, which is closer here than rounding allows below
                return np.exp(-self.sigma * special.ndtri_exp(-h))
            quantile = special.gammaincinv if self.q > 0 else special.gammainccinv
            return (self.q**2 * quantile(self.q**-2, -np.expm1(-h))) ** (self.sigma / self.q)
        return h ** (1 / self.shape)


def _pieces(cuts: Sequence[float], hazards: Sequence[float] | None) -> tuple[np.ndarray, np.ndarray]:
    starts, rates = np.append(0.0, numbers("cuts", cuts)), numbers("hazards", hazards)
    if np.any(np.diff(starts) <= 0):
        raise ValueError(f"cuts must be positive and increasing, not {cuts!r}.")
    if len(rates) != len(starts) or np.any(rates <= 0):
        raise ValueError(f"hazards must be {len(starts)} positive numbers, one more than there are cuts.")
    return starts, rates


def thresholds(
    n: int, logarithmic: float | None, box_cox: float | None, rng: np.random.Generator
) -> np.ndarray:
    """Draw X with P(X > x) = exp(−G(x)). The event comes when θ·F(t) reaches X."""
    if logarithmic is not None and box_cox is not None:
        raise ValueError("Give logarithmic or box_cox, not both.")
    draws = rng.standard_exponential(n)
    with np.errstate(over="ignore"):
        if box_cox is not None:
            gamma = number("box_cox", box_cox, 0)
            return np.expm1(np.log1p(gamma * draws) / gamma if gamma else draws)
        eta = 0.0 if logarithmic is None else number("logarithmic", logarithmic, 0)
        return np.expm1(eta * draws) / eta if eta else draws


def promotion_times(threshold: np.ndarray, log_theta: np.ndarray, latency: Latency) -> np.ndarray:
    """When θ·F(t) reaches each threshold; infinite for the cured."""
    with np.errstate(over="ignore"):
        share = threshold * np.exp(-log_theta)
    uncured = share < 1
    return np.where(uncured, latency.time_at(-np.log1p(-np.where(uncured, share, 0.5))), np.inf)
