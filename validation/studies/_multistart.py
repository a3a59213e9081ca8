"""A multi-start search for a cure model's maximum, which shares no code with sm_cure.

Each latency law maps the times, the linear predictor and its own parameters to the log survival and the log
hazard, each followed by its derivative in the predictor and by those in the law's own parameters.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import optimize, special


def _weibull(time, eta, own):
    power = np.exp(own[0]) * np.log(time)
    total = np.exp(eta + power)
    return (-total, -total, [-total * power]), (eta + own[0] + power - np.log(time), 1.0, [1 + power])


def _exponential(time, eta, own):
    total = np.exp(eta) * time
    return (-total, -total, []), (eta, 1.0, [])


def _gompertz(time, eta, own):
    growth = own[0] * time
    total = np.exp(eta) * time * special.exprel(growth)
    return (-total, -total, [(total - np.exp(eta + growth) * time) / own[0]]), (eta + growth, 1.0, [time])


def _loglogistic(time, eta, own):
    shape = np.exp(own[0])
    z = shape * (np.log(time) - eta)
    failed = special.expit(z)
    survival = special.log_expit(-z), shape * failed, [-z * failed]
    return survival, (
        own[0] + special.log_expit(z) - np.log(time),
        shape * (failed - 1),
        [1 + z - z * failed],
    )


def _lognormal(time, eta, own):
    sigma = np.exp(own[0])
    z = (np.log(time) - eta) / sigma
    hazard = np.sqrt(2 / np.pi) / special.erfcx(z / np.sqrt(2))
    log_survival = special.log_ndtr(-z)
    log_hazard = -(z * z + np.log(2 * np.pi)) / 2 - log_survival - own[0] - np.log(time)
    return (log_survival, hazard / sigma, [hazard * z]), (
        log_hazard,
        (z - hazard) / sigma,
        [(z - hazard) * z - 1],
    )


def _gamma_curves(time, eta, log_sigma, shape, power):
    """Survival and hazard when exp(power (log T - eta) / sigma) is gamma, with their slopes in eta."""
    rate = power / np.exp(log_sigma)
    log_y = rate * (np.log(time) - eta)
    y = np.exp(log_y)
    log_survival = np.log(
        np.maximum((special.gammaincc if power > 0 else special.gammainc)(shape, y), 1e-300)
    )
    below = shape * log_y - special.gammaln(shape + 1)  # the first term of the series, for when y underflows
    log_survival = np.where(log_y < -40, np.log1p(-np.exp(below)) if power > 0 else below, log_survival)
    log_hazard = shape * log_y - y - special.gammaln(shape) + np.log(abs(rate) / time) - log_survival
    slope = np.exp(log_hazard) * time * (log_survival > -690)
    return np.array([log_survival, log_hazard, slope, rate * (y - shape) - slope])


def _differenced(curves, own):
    """The incomplete gamma function has no closed derivative in its shape, so that one is a difference."""
    at, steps = curves(own), 1e-5 * np.eye(len(own))
    slopes = [(curves(own + step) - curves(own - step)) / 2e-5 for step in steps]
    return (at[0], at[2], [slope[0] for slope in slopes]), (at[1], at[3], [slope[1] for slope in slopes])


def _gamma(time, eta, own):
    return _differenced(lambda own: _gamma_curves(time, eta, 0.0, np.exp(own[0]), 1.0), own)


def _gengamma(time, eta, own):
    def curves(own):
        log_sigma, q = own[0], np.copysign(max(abs(own[1]), 1e-3), own[1])
        return _gamma_curves(time, eta + np.exp(log_sigma) * np.log(q * q) / q, log_sigma, q**-2, q)

    return _differenced(curves, own)


LAWS = {
    "exponential": (_exponential, 0),
    "weibull": (_weibull, 1),
    "gompertz": (_gompertz, 1),
    "loglogistic": (_loglogistic, 1),
    "lognormal": (_lognormal, 1),
    "gamma": (_gamma, 1),
    "gengamma": (_gengamma, 2),
}
"""Each law, and its number of parameters."""


@dataclass
class Rival:
    """A logistic mixture, or with `promotion` a promotion-time model, with `columns` in both parts.

    `baseline` is a key of `LAWS`, "cox", or the cuts of a piecewise hazard. Under "cox", each jump is a
    parameter, and anyone event-free after the last event is cured.
    """

    time: np.ndarray
    event: np.ndarray
    columns: np.ndarray
    baseline: str | tuple[float, ...]
    promotion: bool = False

    def __post_init__(self):
        scaled = (self.columns - self.columns.mean(axis=0)) / self.columns.std(axis=0)
        self.incidence = np.column_stack([np.ones(len(scaled)), scaled])
        self.latency = self.incidence if self.baseline in LAWS else scaled
        self.beyond = np.zeros(len(scaled), bool)
        if self.baseline in LAWS:
            return
        if self.baseline == "cox":
            ends = np.unique(self.time[self.event])
            self.exposure, self.beyond = 1.0 * (self.time[:, None] >= ends), self.time > ends[-1]
        else:
            ends = np.append(self.baseline, np.inf)
            starts = np.append(0, self.baseline)
            self.exposure = np.clip(self.time[:, None] - starts, 0, ends - starts)
        self.step = np.minimum(np.searchsorted(ends, self.time), len(ends) - 1)
        self.step_events = np.bincount(self.step[self.event], minlength=len(ends))

    def _rows(self, xi, log_survival, log_hazard):
        """Each row's log-likelihood, and its derivatives in xi and in the log survival."""
        if self.promotion:
            theta = np.exp(xi)
            total = -theta * np.expm1(log_survival)
            value = np.where(self.event, xi + log_hazard + log_survival, 0) - total
            return value, self.event - total, self.event + theta * np.exp(log_survival)
        waiting = np.where(self.beyond, -np.inf, special.log_expit(xi) + log_survival)
        value = np.where(self.event, waiting + log_hazard, np.logaddexp(waiting, special.log_expit(-xi)))
        uncured = np.where(self.event, 1, np.exp(waiting - value))
        return value, uncured - special.expit(xi), uncured

    def minus_loglike(self, params):
        """Minus the log-likelihood, and its gradient."""
        first, second = self.incidence.shape[1], self.incidence.shape[1] + self.latency.shape[1]
        xi, eta, own = self.incidence @ params[:first], self.latency @ params[first:second], params[second:]
        if self.baseline in LAWS:
            survival, hazard = LAWS[self.baseline][0](self.time, eta, own)
            value, in_xi, weight = self._rows(xi, survival[0], hazard[0])
            in_eta = weight * survival[1] + np.where(self.event, hazard[1], 0)
            in_own = [weight @ s + h[self.event].sum() for s, h in zip(survival[2], hazard[2])]
        else:
            log_survival = -np.exp(eta) * (self.exposure @ np.exp(own))
            value, in_xi, weight = self._rows(xi, log_survival, eta + own[self.step])
            in_eta = weight * log_survival + self.event
            in_own = self.step_events - np.exp(own) * ((weight * np.exp(eta)) @ self.exposure)
        gradient = np.concatenate([in_xi @ self.incidence, in_eta @ self.latency, in_own])
        if not np.isfinite(value.sum() + gradient.sum()):
            return 1e10, np.zeros(len(params))
        return -value.sum(), -gradient

    def _start(self, rng):
        spread = rng.choice([1, 2, 3] if self.promotion else [1, 3, 10, 30])
        incidence = rng.normal(0, spread / (2 if self.promotion else 1), self.incidence.shape[1])
        incidence[0] = abs(incidence[0]) + rng.normal()
        latency = rng.normal(0, 0.7, self.latency.shape[1])
        if self.baseline in LAWS:
            own = rng.normal(0, 0.5, LAWS[self.baseline][1])
            own[1:] *= 4
        else:
            own = np.log(self.step_events / self.exposure.sum(axis=0)) + rng.normal(0.5, 0.7)
        return np.concatenate([incidence, latency, own])

    def highest(self, starts: int, rng: np.random.Generator) -> tuple[float, np.ndarray]:
        """The highest log-likelihood that L-BFGS reaches from widely scattered starts, finite or not, and where."""
        options = {"maxiter": 300, "maxcor": 20, "ftol": 1e-9}
        with np.errstate(all="ignore"):
            found = [
                optimize.minimize(
                    self.minus_loglike, self._start(rng), jac=True, method="L-BFGS-B", options=options
                )
                for _ in range(starts)
            ]
        best = min(found, key=lambda result: result.fun)
        return -float(best.fun), best.x
