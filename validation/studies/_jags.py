"""Cho's model in JAGS, run through rpy2 and rjags, and its comparison with `fit_bayes`."""

from __future__ import annotations

import time
import warnings

import numpy as np
import pandas as pd
from scipy import stats

from sm_cure import CureMixture, GeneralLocation, priors, simulate
from sm_cure.estimation.bayes.nuts import extra
from validation.report import Unavailable

OUTCOME = [
    *(f"{part}_{term}" for part in ("incidence", "latency") for term in ("Intercept", "z", "x")),
    "baseline_log_shape",
]
COVARIATES = [
    "covariate_cell[z=1]_Intercept",
    "covariate_x_Intercept",
    "covariate_x_cell[T.z=1]",
    "covariate_x_log_sd[z=0]",
    "covariate_x_log_sd[z=1]",
]
HOW_WRITTEN = (
    "The JAGS model uses native distributions and sums the cure indicator out. It samples the coefficients "
    "of centred, orthogonalised covariates, under the priors that the paper's imply. Where both covariates "
    "are missing it samples the standardised residual of x, so that z can change. Jeffreys' prior is "
    "approximated by N(0, 1e8) on each mean and Gamma(1e-4, 1e-4) on each precision."
)

_MODEL = """
model {
  for (i in with_x) { x[i] ~ dnorm(mu[z[i] + 1], precision[z[i] + 1]) }
  for (i in without_both) {
    residual[i] ~ dnorm(0, 1)
    x[i] <- mu[z[i] + 1] + residual[i] * sd[z[i] + 1]
  }
  for (i in 1:n) {
    z[i] ~ dbern(share)
    u[i] <- z[i] - z_mean
    v[i] <- x[i] - x_mean - slope * u[i]
    logit(uncured[i]) <- g[1, 1] + g[1, 2] * u[i] + g[1, 3] * v[i]
    rate[i] <- exp(-shape * (g[2, 1] + g[2, 2] * u[i] + g[2, 3] * v[i]))
  }
  for (i in events) {
    event[i] ~ dbern(uncured[i])
    t[i] ~ dweib(shape, rate[i])
  }
  for (i in censored) { event[i] ~ dbern(uncured[i] * pweib(t[i], shape, rate[i])) }
  for (k in 1:2) {
    g[k, 3] ~ dnorm(0, 1 / variance[k])
    g[k, 2] ~ dnorm(slope * g[k, 3], 1 / variance[k])
    g[k, 1] ~ dnorm(z_mean * out[3 * k - 1] + x_mean * g[k, 3], 1 / variance[k])
    out[3 * k] <- g[k, 3]
    out[3 * k - 1] <- g[k, 2] - slope * g[k, 3]
    out[3 * k - 2] <- g[k, 1] - z_mean * out[3 * k - 1] - x_mean * g[k, 3]
    mu[k] ~ dnorm(0, 1.0E-8)
    precision[k] ~ dgamma(1.0E-4, 1.0E-4)
    sd[k] <- 1 / sqrt(precision[k])
    out[10 + k] <- log(sd[k])
  }
  shape ~ dgamma(1, 0.1)
  share ~ dbeta(1.5, 1.5)
  out[7] <- log(shape)
  out[8] <- logit(share)
  out[9] <- mu[1]
  out[10] <- mu[2] - mu[1]
}
"""
_DRIVER = """
function(code, t, event, z, x, draws, chains, tune, seed) {
  z[is.nan(z)] <- NA
  x[is.nan(x)] <- NA
  both <- is.na(z) & is.na(x)
  mu <- as.numeric(tapply(x, z, mean, na.rm = TRUE))
  z_mean <- mean(z, na.rm = TRUE)
  data <- list(
    n = length(t), t = t, event = event, z = z, x = x, variance = c(225, 2500),
    with_x = which(!both), without_both = which(both), events = which(event == 1),
    censored = which(event == 0), z_mean = z_mean, slope = diff(mu), x_mean = mu[1] + diff(mu) * z_mean
  )
  inits <- lapply(seq_len(chains), function(chain) list(
    g = rbind(0, c(mean(log(t[event == 1])), 0, 0)), shape = 1, mu = mu, precision = c(1, 1),
    z = ifelse(is.na(z), as.numeric(!both & abs(x - mu[2]) < abs(x - mu[1])), NA),
    .RNG.name = "base::Mersenne-Twister", .RNG.seed = 1000 * seed + chain
  ))
  model <- rjags::jags.model(textConnection(code), data, inits, chains, n.adapt = tune, quiet = TRUE)
  as.numeric(rjags::jags.samples(model, "out", draws, progress.bar = "none")$out)
}
"""


def driver():
    """The R function that runs JAGS."""
    try:
        from rpy2 import robjects

        robjects.r("suppressMessages(library(rjags))")
    except Exception as error:  # without R, rpy2 fails in several ways
        raise Unavailable(f"JAGS needs rpy2, R and rjags: {error}") from error
    return robjects.r(_DRIVER)


def jags_draws(data: pd.DataFrame, draws: int, chains: int, tune: int, seed: int) -> np.ndarray:
    """Draws by chain, draw and parameter, in the order of `OUTCOME + COVARIATES`."""
    run = driver()
    from rpy2.robjects import FloatVector

    columns = [FloatVector(data[name].to_numpy(float)) for name in ("time", "event", "z", "x")]
    return np.array(run(_MODEL, *columns, draws, chains, tune, seed)).reshape(chains, draws, -1)


def own_draws(data: pd.DataFrame, draws: int, chains: int, seed: int, **options) -> tuple[np.ndarray, str]:
    """The same array from `fit_bayes`, and the sampler that it used. Callers judge the mixing themselves."""
    model = CureMixture.from_formula(
        "Surv(time, event) ~ z + x", data, baseline="weibull_aft", covariates=GeneralLocation(["z"], ["x"])
    )
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        fit = model.fit_bayes(priors.cho(incidence_variance=225), draws, chains, seed, n_jobs=1, **options)
    return fit.draws[OUTCOME + COVARIATES].to_numpy().reshape(chains, draws, -1), fit.sampler


def each(statistic: str, draws: np.ndarray, **options) -> np.ndarray:
    """An ArviZ diagnostic of each parameter."""
    arviz = extra("arviz")
    if hasattr(arviz, "Numba"):  # with numba and NumPy 2.4, ArviZ 0.23's error of an SD fails
        arviz.Numba.disable_numba()
    function = getattr(arviz, statistic)
    return np.array([function(values, **options) for values in np.moveaxis(draws, 2, 0)], float).ravel()


def comparison(own: np.ndarray, jags: np.ndarray) -> tuple[pd.DataFrame, float, float]:
    """Means and SDs, the largest difference in Monte Carlo SEs, and its family-wise 1% limit."""
    table = pd.DataFrame(index=pd.Index(OUTCOME + COVARIATES, name="Parameter"))
    for label, method, statistic in (("Mean", "mean", np.mean), ("SD", "sd", np.std)):
        first, second = (statistic(draws, axis=(0, 1)) for draws in (own, jags))
        error = np.hypot(*(each("mcse", draws, method=method) for draws in (own, jags)))
        table[[f"{label}, sm_cure", f"{label}, JAGS", f"{label}, z"]] = np.column_stack(
            [first, second, (first - second) / error]
        )
    scores = table[["Mean, z", "SD, z"]].to_numpy()
    return table, float(np.abs(scores).max()), float(stats.norm.isf(0.005 / scores.size))


def ess_per_second() -> dict:
    """Each sampler's smallest bulk ESS per CPU second, over the outcome parameters, on Cho's design."""
    data, draws, chains, tune = simulate.general_location(seed=2001), 1000, 4, 300
    for module in ("nutpie", "arviz"):
        extra(module)
    driver()
    start = time.process_time()
    own, sampler = own_draws(data, draws, chains, seed=1)
    middle = time.process_time()
    jags = jags_draws(data, draws, chains, tune, seed=1)
    runs = {"sm_cure": (own, middle - start), "jags": (jags, time.process_time() - middle)}
    rates = {name: each("ess", found)[: len(OUTCOME)].min() / cost for name, (found, cost) in runs.items()}
    _, largest, limit = comparison(own, jags)
    method = (
        "One data set of Cho's design (400 patients, each covariate 20% missing), with that paper's priors. "
        f"Each program runs {chains} chains of {draws:,} draws in one process; sm_cure has its defaults, "
        f"and chose `sampler={sampler!r}`. CPU time counts building the model and the warm-up ({tune} "
        f"iterations a chain for JAGS), but not loading libraries. {HOW_WRITTEN}"
    )
    return {name: float(rate) for name, rate in rates.items()} | {"agree": largest < limit, "method": method}
