"""Three latent classes in JAGS, with the priors of Kim, Xi and Chen, and their cost beside `fit_bayes`."""

from __future__ import annotations

import time
import warnings

import numpy as np
import pandas as pd
from scipy import stats

from sm_cure import CureLatentClass, Piecewise, priors, simulate
from sm_cure.estimation.bayes.nuts import extra
from validation.studies import _jags

COVARIATES, CUTS = ["log_psa", "g7", "g8h", "cstage", "year"], [0.5, 1.5, 2.5, 4.5]
_MODEL = """
model {
  eta <- x[, 2:6] %*% beta
  logit1 <- x %*% phi1
  logit2 <- x %*% phi2
  base <- exposure %*% hazard
  for (i in 1:n) {
    odds1[i] <- exp(logit1[i])
    odds2[i] <- exp(logit2[i])
    H[i] <- exp(eta[i]) * base[i]
    F[i] <- 1 - exp(-H[i])
    for (k in 1:3) { given[i, k] <- pow(theta[k], event[i]) * exp(-theta[k] * F[i]) }
    mixed[i] <- (odds1[i] * given[i, 1] + odds2[i] * given[i, 2] + given[i, 3]) / (odds1[i] + odds2[i] + 1)
    zero[i] ~ dpois(100 - log(mixed[i]) - event[i] * (log(hazard[piece[i]]) + eta[i] - H[i]))
  }
  for (j in 1:5) {
    beta[j] ~ dnorm(0, 0.001)
    hazard[j] ~ dgamma(1, 0.01)
    out[j] <- beta[j]
    out[20 + j] <- log(hazard[j])
  }
  for (j in 1:6) {
    phi1[j] ~ dnorm(0, 1 / 3)
    phi2[j] ~ dnorm(0, 1 / 3)
    out[5 + j] <- phi1[j]
    out[11 + j] <- phi2[j]
  }
  for (k in 1:3) {
    theta[k] ~ dgamma(0.16, -0.16 / log(rate[k]))
    out[17 + k] <- log(theta[k])
  }
  for (k in 1:2) { ordered[k] ~ dinterval(theta[k + 1] - theta[k], 0) }
}
"""
_DRIVER = """
function(code, t, event, x, cuts, draws, chains, tune) {
  n <- length(t)
  exposure <- pmax(outer(t, c(cuts, Inf), pmin) - rep(c(0, cuts), each = n), 0)
  data <- list(
    n = n, event = event, x = cbind(1, matrix(x, n)), exposure = exposure, zero = rep(0, n),
    piece = findInterval(t, cuts, left.open = TRUE) + 1, rate = c(0.9, 0.5, 0.1), ordered = c(1, 1)
  )
  inits <- lapply(seq_len(chains), function(chain) list(
    theta = c(0.1, 1, 2.5), hazard = rep(0.1, 5), .RNG.name = "base::Mersenne-Twister", .RNG.seed = chain
  ))
  model <- rjags::jags.model(textConnection(code), data, inits, chains, n.adapt = tune, quiet = TRUE)
  as.numeric(rjags::jags.samples(model, "out", draws, progress.bar = "none")$out)
}
"""


def jags_draws(data: pd.DataFrame, draws: int, chains: int, tune: int) -> np.ndarray:
    """Draws by chain, draw and parameter, in the order of `params`."""
    _jags.driver()
    from rpy2 import robjects

    columns = data["time"], data["event"], data[COVARIATES].to_numpy().T.ravel(), CUTS
    vectors = [robjects.FloatVector(np.asarray(values, float)) for values in columns]
    return np.array(robjects.r(_DRIVER)(_MODEL, *vectors, draws, chains, tune)).reshape(chains, draws, -1)


def own_draws(data: pd.DataFrame) -> np.ndarray:
    formula = "Surv(time, event) ~ " + " + ".join(COVARIATES)
    model = CureLatentClass.from_formula(formula, data, n_classes=3, baseline=Piecewise(CUTS))
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        return model.fit_bayes(priors.kim_xi_chen(), seed=1, n_jobs=1).draws.to_numpy().reshape(4, 1000, -1)


def ess_per_second(
    data: pd.DataFrame | None = None, draws: int = 2000, chains: int = 2, tune: int = 200
) -> dict:
    """Each sampler's smallest bulk ESS per CPU second, over all the parameters."""
    data = simulate.prostate(seed=2009) if data is None else data
    for module in ("nutpie", "arviz", "numba"):
        extra(module)
    _jags.driver()
    start = time.process_time()
    own = own_draws(data)
    middle = time.process_time()
    jags = jags_draws(data, draws, chains, tune)
    runs = {"sm_cure": (own, middle - start), "jags": (jags, time.process_time() - middle)}
    least = {name: _jags.each("ess", found).min() for name, (found, _) in runs.items()}
    errors = np.hypot(_jags.each("mcse", own), _jags.each("mcse", jags))
    scores = (own.mean(axis=(0, 1)) - jags.mean(axis=(0, 1))) / errors
    method = (
        f"Three classes, five intervals and the priors of Kim, Xi and Chen, on {len(data):,} simulated patients. "
        f"sm_cure has its defaults, in one process; its smallest ESS is {least['sm_cure']:.0f}. JAGS sums the "
        f"classes out too, and runs {chains} chains of {draws:,} draws after {tune}; its smallest ESS is "
        f"{least['jags']:.0f}. CPU time counts building the model and the warm-up. The posterior means differ by "
        f"at most {abs(scores).max():.1f} Monte Carlo standard errors."
    )
    agree = abs(scores).max() < stats.norm.isf(0.005 / len(scores))
    return {name: float(least[name] / cost) for name, (_, cost) in runs.items()} | {
        "agree": agree,
        "method": method,
    }
