"""Priors for `fit_bayes` and `fit(priors=...)`, given as a dict keyed by block or by parameter name.

The blocks are "incidence", "latency", "membership", "baseline", "theta", "random", "covariates",
"missingness", "cells", and one covariate's "covariate_<name>" or "missingness_<name>". A joint model has
"longitudinal", "association" and "residual" too. A name beats a block.

A prior on the real line is for the parameter as `params` has it, in the units of the data. A prior on
positive values is for the positive quantity: the shape, hazard or standard deviation, not its log.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any, ClassVar

import numpy as np
from scipy import special

from sm_cure._types import Array

__all__ = [
    "Dirichlet",
    "Flat",
    "Gamma",
    "HalfNormal",
    "Jeffreys",
    "LogNormal",
    "Normal",
    "OrderedGamma",
    "StudentT",
    "TruncatedPoisson",
    "cho",
    "kim_xi_chen",
]
_ROOT_TWO_PI = np.sqrt(2 * np.pi)
_PAPER_CURE_RATES = [(0.5,), (0.9, 0.3), (0.9, 0.5, 0.1), (0.9, 0.6, 0.3, 0.1), (0.9, 0.7, 0.5, 0.3, 0.1)]


@dataclass(frozen=True)
class Prior:
    _positive: ClassVar[bool] = False
    _free_fields: ClassVar[tuple[str, ...]] = ()

    def __post_init__(self) -> None:
        for field in fields(self):
            value, least = getattr(self, field.name), -np.inf if field.name in self._free_fields else 0
            if field.name != "cure_rates" and not (isinstance(value, Real) and least < float(value) < np.inf):
                kind = "finite" if least else "positive"
                raise ValueError(
                    f"{type(self).__name__}'s {field.name} must be a {kind} number, not {value!r}."
                )

    def _log_density(self, value: Array) -> tuple[Array, Array]:
        """The log density and its slope."""
        raise NotImplementedError

    def _log_density_of_log(self, log: Array) -> tuple[Array, Array]:
        """The same for the log of a positive quantity."""
        value, slope = self._log_density(np.exp(log))
        return value + log, slope * np.exp(log) + 1

    def __str__(self) -> str:
        values = [(field.name, getattr(self, field.name)) for field in fields(self)]
        shown = [
            f"{name}={value:.4g}" if isinstance(value, float) else f"{name}={value}" for name, value in values
        ]
        return f"{type(self).__name__}({', '.join(shown)})"


Priors = Mapping[str, Prior]
"""Priors by block or by parameter name."""


@dataclass(frozen=True)
class Normal(Prior):
    """Normal, with the given `mean` and standard deviation `sd`."""

    mean: float
    sd: float
    _free_fields = ("mean",)

    def _log_density(self, value: Array) -> tuple[Array, Array]:
        z = (value - self.mean) / self.sd
        return -z * z / 2 - np.log(self.sd * _ROOT_TWO_PI), -z / self.sd


@dataclass(frozen=True)
class StudentT(Prior):
    """Student's t with `df` degrees of freedom, centred at `location` and stretched by `scale`."""

    df: float
    location: float
    scale: float
    _free_fields = ("location",)

    def _log_density(self, value: Array) -> tuple[Array, Array]:
        z, constant = (value - self.location) / self.scale, special.betaln(0.5, self.df / 2)
        log = (
            -(self.df + 1) / 2 * np.log1p(z * z / self.df) - constant - np.log(self.scale * np.sqrt(self.df))
        )
        return log, -(self.df + 1) * z / (self.df + z * z) / self.scale


@dataclass(frozen=True)
class Flat(Prior):
    """Uniform on the parameter as `params` has it. Refused unless the posterior is known to be proper."""

    def _log_density(self, value: Array) -> tuple[Array, Array]:
        return np.zeros_like(value), np.zeros_like(value)


@dataclass(frozen=True)
class Gamma(Prior):
    """Gamma for a positive quantity, with mean `shape / rate`."""

    shape: float
    rate: float
    _positive = True

    def _log_density(self, value: Array) -> tuple[Array, Array]:
        constant = self.shape * np.log(self.rate) - special.gammaln(self.shape)
        return constant + (self.shape - 1) * np.log(value) - self.rate * value, (
            self.shape - 1
        ) / value - self.rate

    def _log_density_of_log(self, log: Array) -> tuple[Array, Array]:
        # With a small shape, the quantity itself underflows.
        constant, tilt = self.shape * np.log(self.rate) - special.gammaln(self.shape), self.rate * np.exp(log)
        return constant + self.shape * log - tilt, self.shape - tilt


@dataclass(frozen=True)
class HalfNormal(Prior):
    """The positive half of a normal with mean 0 and standard deviation `sd`."""

    sd: float
    _positive = True

    def _log_density(self, value: Array) -> tuple[Array, Array]:
        return np.log(2 / (self.sd * _ROOT_TWO_PI)) - (value / self.sd) ** 2 / 2, -value / self.sd**2


@dataclass(frozen=True)
class LogNormal(Prior):
    """A positive quantity whose log is normal, with the given `mean` and `sd`."""

    mean: float
    sd: float
    _positive, _free_fields = True, ("mean",)

    def _log_density(self, value: Array) -> tuple[Array, Array]:
        z = (np.log(value) - self.mean) / self.sd
        return -z * z / 2 - np.log(value * self.sd * _ROOT_TWO_PI), -(z / self.sd + 1) / value


@dataclass(frozen=True)
class Dirichlet(Prior):
    """For the block "cells": a symmetric Dirichlet on a general location model's cell probabilities."""

    concentration: float


@dataclass(frozen=True)
class Jeffreys(Prior):
    """For the block "covariates": Jeffreys' prior on a general location model's means and covariances."""


@dataclass(frozen=True)
class OrderedGamma(Prior):
    """For the block "theta": gamma priors, truncated to theta_1 < theta_2 < ... and renormalised.

    Parameters
    ----------
    cure_rates : sequence of float, optional
        A prior cure rate for each class, falling; theta_k has mean -log(cure_rates[k]) before truncation.
        For a range of class counts, give a list of such sequences. By default, those of Kim, Xi and Chen
        (2009) for up to five classes.
    c0 : float
        Each theta's prior standard deviation, as a multiple of its mean.
    """

    cure_rates: Any = None
    c0: float = 2.5

    def __post_init__(self) -> None:
        super().__post_init__()
        for rates in self._sets():
            if not (len(rates) and (np.diff([1, *rates, 0]) < 0).all()):
                raise ValueError(
                    f"OrderedGamma's cure_rates must fall strictly, between 1 and 0, not {rates}."
                )

    def _sets(self) -> list[Any]:
        if self.cure_rates is None:
            return _PAPER_CURE_RATES
        return (
            list(self.cure_rates)
            if len(self.cure_rates) and np.ndim(self.cure_rates[0])
            else [self.cure_rates]
        )

    def _gammas(self, n_classes: int) -> list[Gamma]:
        for rates in self._sets():
            if len(rates) == n_classes:
                return [Gamma(self.c0**-2, self.c0**-2 / -np.log(rate)) for rate in rates]
        raise ValueError(f"OrderedGamma has no cure_rates for {n_classes} classes.")


@dataclass(frozen=True)
class TruncatedPoisson(Prior):
    """For the key "n_classes": a Poisson with the given `mean`, truncated to the model's range."""

    mean: float


def cho(
    incidence_variance: float = 2500,
    latency_variance: float = 2500,
    shape: float = 1,
    rate: float = 0.1,
    concentration: float = 1.5,
    general_location: bool = True,
) -> dict[str, Prior]:
    """The priors of Cho, Schenker, Taylor and Zhuang (2001), for `baseline="weibull_aft"`.

    Parameters
    ----------
    incidence_variance, latency_variance : float
        Of the normal priors on the coefficients. Their simulation has `incidence_variance=225`.
    shape, rate : float
        Of the gamma prior on the Weibull shape.
    concentration : float
        Of the Dirichlet prior on the cells.
    general_location : bool
        False leaves out the priors of the covariate model, for a complete-case fit.

    Returns
    -------
    dict
    """
    outcome: dict[str, Prior] = {
        "incidence": Normal(0, incidence_variance**0.5),
        "latency": Normal(0, latency_variance**0.5),
        "baseline_shape": Gamma(shape, rate),
    }
    return outcome | (
        {"cells": Dirichlet(concentration), "covariates": Jeffreys()} if general_location else {}
    )


def kim_xi_chen(
    cure_rates: Sequence[Any] | None = None,
    c0: float = 2.5,
    latency_variance: float = 1000,
    membership_variance: float = 3,
    shape: float = 1,
    rate: float = 0.01,
) -> dict[str, Prior]:
    """The priors of Kim, Xi and Chen (2009), for standardised covariates and a piecewise baseline.

    Parameters
    ----------
    cure_rates, c0
        As in `OrderedGamma`.
    latency_variance, membership_variance : float
        Of the normal priors on the coefficients.
    shape, rate : float
        Of the gamma prior on each hazard.

    Returns
    -------
    dict
    """
    return {
        "latency": Normal(0, latency_variance**0.5),
        "membership": Normal(0, membership_variance**0.5),
        "baseline": Gamma(shape, rate),
        "theta": OrderedGamma(cure_rates, c0),
    }
