"""Cure structures: how an incidence predictor and a latency distribution make a population's survival."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sm_cure._types import Array, Flags
from sm_cure.likelihood.baselines import log_normal_cdf
from sm_cure.likelihood.jet import Jet, logaddexp, where
from sm_cure.likelihood.transforms import HAZARDS, Transform, transformed


def _logit(xi: Jet) -> tuple[Jet, Jet]:
    log_cured = -xi.softplus()
    return log_cured + xi, log_cured


def _cloglog(xi: Jet) -> tuple[Jet, Jet]:
    rate = xi.exp()
    return rate.log1mexp(), -rate


LINKS: dict[str, Callable[[Jet], tuple[Jet, Jet]]] = {
    "logit": _logit,
    "probit": lambda xi: (log_normal_cdf(xi), log_normal_cdf(-xi)),
    "cloglog": _cloglog,
}
"""The log chances of being uncured and of being cured."""


def _barred(condition: Flags) -> Array:
    return np.where(condition, -np.inf, 0.0)


def _either_cause(log_hazard: Jet, log_rate: Array, event: Flags) -> Jet:
    """The log of the sum of the two hazards where `event`, and 0 elsewhere."""
    return logaddexp(log_hazard * (event * 1.0), Jet(np.where(event, log_rate, -np.inf)))


class Structure:
    """`xi` is the incidence predictor; `cumulative` and `log_hazard` are the latency distribution's."""

    def loglike(self, xi: Jet, cumulative: Jet, log_hazard: Jet, time: Array, event: Flags) -> Jet:
        """The log density where `event`, and the log survival elsewhere."""
        raise NotImplementedError

    def with_background(
        self, xi: Jet, cumulative: Jet, log_hazard: Jet, time: Array, event: Flags, log_rate: Array
    ) -> Jet:
        """As `loglike`, where an event may also be a death from other causes: the density is f + rate * S."""
        raise NotImplementedError

    def log_cure(self, xi: Jet) -> Jet:
        raise NotImplementedError

    def log_survival(self, xi: Jet, cumulative: Jet, time: Array) -> Jet:
        return self.loglike(xi, cumulative, Jet(0.0), time, np.False_)

    def log_between(self, xi: Jet, lower: Jet, upper: Jet, time: Array) -> Jet:
        """The log chance of an event between the times at which the cumulative hazard is `lower` and `upper`."""
        start = self.log_survival(xi, lower, time)
        return start + (start - self.log_survival(xi, upper, time)).log1mexp()

    def log_waiting(self, xi: Jet, cumulative: Jet, time: Array) -> Jet:
        """The log chance of being uncured and still event-free: S(t) less the cure rate, without cancellation."""
        raise NotImplementedError

    def log_hazard(self, xi: Jet, cumulative: Jet, log_hazard: Jet, time: Array) -> Jet:
        """The log hazard of the cured and uncured together."""
        raise NotImplementedError


@dataclass(frozen=True)
class Mixture(Structure):
    """S = 1 - pi + pi exp(-H). Anyone event-free at `horizon` is cured; with strata, each record has its own."""

    link: str
    horizon: Array | float = np.inf

    def loglike(self, xi: Jet, cumulative: Jet, log_hazard: Jet, time: Array, event: Flags) -> Jet:
        log_uncured, log_cured = LINKS[self.link](xi)
        still_waiting = log_uncured - cumulative
        if np.any(np.isfinite(self.horizon)):
            still_waiting = still_waiting + _barred((time >= self.horizon) & ~event)
        return logaddexp(still_waiting, log_cured + _barred(event)) + log_hazard * (event * 1.0)

    def with_background(
        self, xi: Jet, cumulative: Jet, log_hazard: Jet, time: Array, event: Flags, log_rate: Array
    ) -> Jet:
        """The uncured die at the sum of the two hazards, and the cured at the rate alone. There is no `horizon`."""
        log_uncured, log_cured = LINKS[self.link](xi)
        both = _either_cause(log_hazard, log_rate, event)
        return logaddexp(log_uncured - cumulative + both, log_cured + np.where(event, log_rate, 0.0))

    def log_cure(self, xi: Jet) -> Jet:
        return LINKS[self.link](xi)[1]

    def log_between(self, xi: Jet, lower: Jet, upper: Jet, time: Array) -> Jet:
        return LINKS[self.link](xi)[0] - lower + (upper - lower).log1mexp()

    def log_waiting(self, xi: Jet, cumulative: Jet, time: Array) -> Jet:
        waiting = LINKS[self.link](xi)[0] - cumulative
        return waiting + _barred(time >= self.horizon) if np.any(time >= self.horizon) else waiting

    def log_survival(self, xi: Jet, cumulative: Jet, time: Array) -> Jet:
        return logaddexp(self.log_waiting(xi, cumulative, time), self.log_cure(xi))

    def log_hazard(self, xi: Jet, cumulative: Jet, log_hazard: Jet, time: Array) -> Jet:
        """The latency's hazard, times the chance that someone still event-free is uncured."""
        log_uncured, log_cured = LINKS[self.link](xi)
        too_late = _barred(time > self.horizon * (1 + 1e-11))
        return log_hazard - (log_cured - log_uncured + cumulative).softplus() + too_late


@dataclass(frozen=True)
class Transformed(Structure):
    """S = exp(-G(A)), where A accumulates an intensity over time. Here A is the latency's H: no cure."""

    transform: Transform = HAZARDS

    def intensity(self, xi: Jet, cumulative: Jet, log_hazard: Jet) -> tuple[Jet, Jet]:
        """A, and the log of its derivative in time."""
        return cumulative, log_hazard

    def given_total(self, total: Jet, event: Flags) -> Jet:
        """The part of the log-likelihood that depends on A."""
        size, log_slope = transformed(self.transform, total)
        return -size if self.transform == HAZARDS else log_slope * (event * 1.0) - size

    def loglike(self, xi: Jet, cumulative: Jet, log_hazard: Jet, time: Array, event: Flags) -> Jet:
        total, log_intensity = self.intensity(xi, cumulative, log_hazard)
        return self.given_total(total, event) + log_intensity * (event * 1.0)

    def with_background(
        self, xi: Jet, cumulative: Jet, log_hazard: Jet, time: Array, event: Flags, log_rate: Array
    ) -> Jet:
        total, log_intensity = self.intensity(xi, cumulative, log_hazard)
        size, log_slope = transformed(self.transform, total)
        return _either_cause(log_intensity + log_slope, log_rate, event) - size

    def log_cure(self, xi: Jet) -> Jet:
        return Jet(-np.inf)

    def log_survival(self, xi: Jet, cumulative: Jet, time: Array) -> Jet:
        return -transformed(self.transform, self.intensity(xi, cumulative, Jet(0.0))[0])[0]

    def log_waiting(self, xi: Jet, cumulative: Jet, time: Array) -> Jet:
        return self.log_survival(xi, cumulative, time)

    def log_hazard(self, xi: Jet, cumulative: Jet, log_hazard: Jet, time: Array) -> Jet:
        total, log_intensity = self.intensity(xi, cumulative, log_hazard)
        return log_intensity + transformed(self.transform, total)[1]

    def log_waiting_given(self, total: Jet, log_remaining: Jet) -> Jet:
        """log(exp(-G(A)) - exp(-G(A + R))), where the intensity still to come adds up to R."""
        remaining, size = log_remaining.exp(), transformed(self.transform, total)[0]
        drop = transformed(self.transform, total + remaining)[0] - size
        # A small drop is R times the slope of G half way, and 1 - exp(-drop) is then drop * exp(-drop / 2).
        log_small = log_remaining + transformed(self.transform, total + remaining * 0.5)[1]
        small = log_small.value < np.log(1e-6)
        return where(small, log_small - log_small.exp() * 0.5, drop.log1mexp()) - size


@dataclass(frozen=True)
class PromotionTime(Transformed):
    """A = exp(xi) F. F is 1 - exp(-H), or H itself if that is `normalised` to end at 1."""

    normalised: bool = False

    def intensity(self, xi: Jet, cumulative: Jet, log_hazard: Jet) -> tuple[Jet, Jet]:
        if self.normalised:
            xi = xi.capped()
            return xi.exp() * cumulative, xi + log_hazard
        return xi.exp() * -(-cumulative).expm1(), xi + (log_hazard - cumulative)

    def log_cure(self, xi: Jet) -> Jet:
        return self.given_total(xi.exp(), np.False_)

    def log_waiting(self, xi: Jet, cumulative: Jet, time: Array) -> Jet:
        if self.normalised:  # F ends at 1, but for rounding error
            rest = where(cumulative.value < 1 - 1e-13, (-cumulative).log1p(), Jet(-np.inf))
        else:
            rest = -cumulative
        return self.log_waiting_given(self.intensity(xi, cumulative, Jet(0.0))[0], xi + rest)
