"""The baselines and transforms of docs/likelihoods.md. All arguments broadcast."""

import numpy as np
from scipy import special

from sm_cure import BoxCox, Logarithmic

# Each baseline gives the cumulative hazard and the hazard at time t, for the latency predictor eta.


def exponential(t, eta, params):
    return np.exp(eta) * t, np.exp(eta) * np.ones_like(t)


def weibull(t, eta, params):
    shape = np.exp(params["baseline_log_shape"])
    return np.exp(eta) * t**shape, np.exp(eta) * shape * t ** (shape - 1)


def weibull_aft(t, eta, params):
    return weibull(t, -eta * np.exp(params["baseline_log_shape"]), params)


def gompertz(t, eta, params):
    growth = params["baseline_shape"]
    return np.exp(eta) * np.expm1(growth * t) / growth, np.exp(eta + growth * t)


def lognormal(t, eta, params):
    sigma = np.exp(params["baseline_log_sigma"])
    z = (np.log(t) - eta) / sigma
    cumulative = -special.log_ndtr(-z)
    return cumulative, np.where(t > 0, np.exp(cumulative - z**2 / 2) / (np.sqrt(2 * np.pi) * sigma * t), 0)


def loglogistic(t, eta, params):
    odds, slope = weibull_aft(t, eta, params)
    return np.log1p(odds), slope / (1 + odds)


def _power_of_gamma(t, scale, shape, power):
    """The distribution of T when (T / scale)**power is gamma with this shape."""
    u = (t / scale) ** power
    survival = np.where(power > 0, special.gammaincc(shape, u), special.gammainc(shape, u))
    log_density = special.xlogy(shape * power - 1, t / scale) - u - special.gammaln(shape)
    density = np.where(np.isinf(u), 0, np.exp(log_density) * abs(power) / scale)
    return -np.log(survival), density / survival


def gamma(t, eta, params):
    return _power_of_gamma(t, np.exp(eta), np.exp(params["baseline_log_shape"]), 1.0)


def gengamma(t, eta, params):
    q, sigma = params["baseline_Q"], np.exp(params["baseline_log_sigma"])
    return _power_of_gamma(t, np.exp(eta + 2 * sigma * np.log(abs(q)) / q), q**-2, q / sigma)


PARAMETRIC = {
    family.__name__: family
    for family in (exponential, weibull, weibull_aft, gompertz, lognormal, loglogistic, gamma, gengamma)
}


def piecewise(t, eta, params, cuts):
    edges = [0, *cuts, np.inf]
    cumulative = hazard = 0.0
    for j in range(len(cuts) + 1):
        rate = np.exp(params[f"baseline_log_hazard_{j + 1}"])
        cumulative = cumulative + rate * (np.clip(t, edges[j], edges[j + 1]) - edges[j])
        hazard = hazard + rate * (np.searchsorted(cuts, t) == j)
    return np.exp(eta) * cumulative, np.exp(eta) * hazard


def transform(kind, x):
    """G(x) and its slope."""
    if kind == "odds":
        kind = Logarithmic(1)
    if isinstance(kind, Logarithmic):
        return np.log1p(kind.eta * x) / kind.eta, 1 / (1 + kind.eta * x)
    if isinstance(kind, BoxCox):
        return ((1 + x) ** kind.gamma - 1) / kind.gamma, (1 + x) ** (kind.gamma - 1)
    assert kind == "hazards", kind
    return x, 1.0


def uncured_chance(link, xi):
    if link == "cloglog":
        return -np.expm1(-np.exp(xi))
    return {"logit": special.expit, "probit": special.ndtr}[link](xi)


def log_gamma_frailty(sd, z):
    """The log of the quantile of a gamma variable of mean 1, at the level at which a standard normal one is z."""
    shape = sd**-2
    return np.log(special.gammaincinv(shape, special.ndtr(z)) / shape)


def log_normal_density(x, mean, log_sd):
    return -(((x - mean) / np.exp(log_sd)) ** 2) / 2 - log_sd - np.log(2 * np.pi) / 2


def log_bernoulli(y, log_odds):
    return special.log_expit(np.where(y, log_odds, -log_odds))
