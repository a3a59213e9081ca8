"""A lasso path for the Cox mixture, with 500 rows and 1,000 columns in each submodel."""

from __future__ import annotations

import numpy as np

from sm_cure import CureMixture
from sm_cure.estimation.regularized.path import profile_loglike
from validation.benchmarks.measure import best, best_in_r, race
from validation.parity.penalised import FORMULA, TEN_STEPS, simulated

METHOD = """\
The Cox mixture on 500 simulated rows, with 1,000 columns in each submodel. The incidence has a penalty of 0.05, and \
the latency ten from 0.2 down to 0.05. sm_cure's parsed formula is cached after the first repeat. The peers' slopes \
are put into sm_cure's objective, in which lower is better. hdcuremodels has another tail, and so another optimum."""
LAMBDAS = "exp(seq(log(0.2), log(0.05), length = 10))"


def _race(small, package, call, values, target):
    """`values` is a matrix with a row for each step, and a column for each parameter."""
    d = simulated()["d"]
    d = d.iloc[:200, :52] if small else d
    theirs, params, label = best_in_r(package, call, values, "X <- as.matrix(d[-(1:2)])", d=d)
    ours, path = best(
        lambda: CureMixture.from_formula(FORMULA, d).regularization_path(1, None, alphas=TEN_STEPS)
    )
    gaps = [_objective(own, fit, d) - fit.objective for fit, own in zip(path.results, np.array(params))]
    sound = bool(path.table["converged"].all() and min(gaps) > -1e-9)
    answers = f"the peer's objective is higher by {min(gaps):.1e} to {max(gaps):.1e}", sound
    return [race(f"Ten penalties, beside {package}", ours, label, theirs, target, answers)]


def _objective(params, fit, d):
    sds = d.iloc[:, 2:].std(ddof=0).to_numpy()
    incidence, latency = abs(np.reshape(params[1:], (2, -1))) @ sds
    penalty = fit.alpha["incidence"] * incidence + fit.alpha["latency"] * latency
    problem = fit.internals.problem
    return penalty - profile_loglike(problem, problem.model.layout.to_internal(params)) / len(d)


def intsurv_path(small):
    call = f"f <- cox_cure_net.fit(X, X, d$time, d$status, surv_lambda = {LAMBDAS}, cure_lambda = 0.05)"
    return _race(small, "intsurv", call, "unname(cbind(f$cure_coef, f$surv_coef))", 20)


def hdcuremodels_path(small):
    call = f"""f <- lapply({LAMBDAS}, function(l)
      cureem({FORMULA}, data = d, x_latency = d, model = "cox", lambda_inc = 0.05, lambda_lat = l))"""
    # Its coefficients are for standardised columns.
    values = """t(sapply(f, function(g) {
      last <- nrow(g$b_path); b <- g$b_path[last, ] / apply(X, 2, sd)
      unname(c(g$b0_path[last] - sum(b * colMeans(X)), b, g$beta_path[last, ] / apply(X, 2, sd)))}))"""
    return _race(small, "hdcuremodels", call, values, 5)


ALL = (intsurv_path, hdcuremodels_path)
