"""Likelihoods written directly from the papers' formulas, sharing no code with the package."""

import numpy as np
from scipy import special, stats

INVERSE_LINKS = {"logit": special.expit, "probit": special.ndtr, "cloglog": lambda xi: -np.expm1(-np.exp(xi))}


def latency(baseline, params, eta):
    """The latency distribution, as a frozen SciPy one."""
    shape = np.exp(params.get("baseline_log_shape", 0.0))
    sigma = np.exp(params.get("baseline_log_sigma", 0.0))
    if baseline == "gengamma":
        q = params["baseline_Q"]
        return stats.gengamma(q**-2, q / sigma, scale=np.exp(eta + 2 * sigma * np.log(abs(q)) / q))
    if baseline == "gompertz":
        growth = params["baseline_shape"]
        return stats.gompertz(np.exp(eta) / growth, scale=1 / growth)
    return {
        "exponential": stats.expon(scale=np.exp(-eta)),
        "weibull": stats.weibull_min(shape, scale=np.exp(-eta / shape)),
        "weibull_aft": stats.weibull_min(shape, scale=np.exp(eta)),
        "lognormal": stats.lognorm(sigma, scale=np.exp(eta)),
        "loglogistic": stats.fisk(shape, scale=np.exp(eta)),
        "gamma": stats.gamma(shape, scale=np.exp(eta)),
    }[baseline]


def linear(params, block, data):
    """A linear predictor whose terms are plain columns."""
    terms = {
        name.removeprefix(f"{block}_"): value
        for name, value in params.items()
        if name.startswith(f"{block}_")
    }
    return sum(
        value * (1.0 if term == "Intercept" else np.asarray(data[term])) for term, value in terms.items()
    )


def weibull_mixture(time, event, xi, eta, shape):
    """The likelihood, not its log; the arguments broadcast."""
    uncured, survival = special.expit(xi), np.exp(-np.exp(eta) * time**shape)
    return np.where(
        event,
        uncured * survival * np.exp(eta) * shape * time ** (shape - 1),
        1 - uncured + uncured * survival,
    )


def normal_grid(points=161, reach=8.0):
    nodes = np.linspace(-reach, reach, points)
    weights = stats.norm.pdf(nodes)
    return nodes, weights / weights.sum()


def gradient(function, point, step=1e-5):
    return np.array(
        [(function(point + h) - function(point - h)) / (2 * step) for h in step * np.eye(len(point))]
    )


def hessian(function, point, step=1e-4):
    return gradient(lambda at: gradient(function, at, step), point, step)
