# The fits behind sm_cure.r.compare. `d` holds the rows under generated names. Each function returns
# `coef` and, where the package has them, `vcov` (in the order of `coef`), `loglik` and `converged`.

responses <- list(
  right = quote(Surv(time, event)),
  entry = quote(Surv(entry, time, event)),
  interval = quote(Surv(lower, upper, type = "interval2"))
)

# A formula from column names and further terms. It belongs to the caller, where model.frame looks for `d`.
formula_of <- function(left, columns, ...) {
  terms <- c(lapply(columns, as.name), ...)
  right <- if (length(terms)) Reduce(function(a, b) call("+", a, b), terms) else 1
  eval(as.call(c(as.name("~"), left, right)), parent.frame())
}

# For a Cox baseline every row has an entry, which is needed only if some are late.
cox_response <- function(d) responses[[if (any(d$entry > 0)) "entry" else "right"]]

offset_term <- function(d) if (any(d$shift != 0)) quote(offset(shift))

strata_term <- function(d) if (max(d$stratum) > 1) quote(strata(stratum))

cure_names <- function(incidence, latency) {
  c(paste0("incidence_", c("Intercept", incidence)), paste0("latency_", latency))
}

fit_smcure <- function(d, incidence, latency) {
  outcome <- formula_of(responses$right, latency)
  cure <- formula_of(NULL, incidence)
  f <- smcure::smcure(outcome, cure, data = d, model = "ph", Var = FALSE, emmax = 5000, eps = 1e-16)
  list(coef = setNames(c(f$b, f$beta), cure_names(incidence, latency)))
}

fit_penphcure <- function(d, incidence, latency) {
  outcome <- formula_of(responses$entry, latency)
  cure <- formula_of(NULL, incidence)
  f <- penPHcure::penPHcure(
    outcome, cure, data = d, ties = "breslow", tol = 1e-10, maxIterEM = 5000, print.details = FALSE
  )
  list(coef = setNames(c(f$b, f$beta), cure_names(incidence, latency)), loglik = f$logL, converged = f$converged == 1)
}

fit_curephem <- function(d, incidence, latency, end) {
  response <- bquote(Surv.cure(entry, time, event, origin = 0, end = .(end)))
  cure <- formula_of(response, incidence)
  outcome <- formula_of(response, latency)
  f <- eval(bquote(curephEM::cureph(.(cure), .(outcome), data = d)))
  list(coef = setNames(unlist(f$coefficients), cure_names(incidence, latency)), vcov = f$var, loglik = f$loglik)
}

fit_flexsurvcure <- function(d, form, incidence, latency, dist, location, link, mixture, start) {
  inits <- c(0.4, start, numeric(length(incidence) + length(latency)))
  outcome <- formula_of(responses[[form]], incidence)
  anc <- if (length(latency)) setNames(list(formula_of(NULL, latency)), location)
  # The same steps serve its numerical Hessian, which smaller ones fill with rounding error.
  control <- list(reltol = 1e-15, maxit = 2000, ndeps = rep(2e-4, length(inits)))
  fit <- bquote(flexsurvcure::flexsurvcure(
    .(outcome), data = d, weights = w, dist = .(dist), link = .(link), mixture = .(mixture), anc = .(anc),
    inits = .(inits), control = .(control)
  ))
  if (any(d$background > 0)) fit$bhazard <- quote(background)
  f <- eval(fit)
  list(coef = f$res.t[, "est"], vcov = if (is.matrix(f$cov)) f$cov, loglik = f$loglik, converged = f$opt$convergence == 0)
}

# With `total`, also the cumulative hazard at the last event, where the columns equal `total_at`.
fit_coxph <- function(d, columns, ties, robust, total, total_at) {
  outcome <- formula_of(cox_response(d), columns, offset_term(d), strata_term(d))
  fit <- bquote(survival::coxph(
    .(outcome), data = d, weights = w, ties = .(ties), robust = .(robust), model = TRUE,
    control = survival::coxph.control(eps = 1e-11, toler.chol = 1e-13, iter.max = 100, timefix = FALSE)
  ))
  if (robust) fit$cluster <- quote(unit)
  f <- eval(fit)
  out <- list(coef = coef(f), vcov = f$var, loglik = tail(f$loglik, 1))
  if (total) {
    origin <- d[1, ]
    origin[unlist(columns)] <- as.list(total_at)
    origin$shift <- 0
    curve <- survival::survfit(f, newdata = origin, ctype = if (ties == "efron") 2 else 1)
    out$total <- tail(curve$cumhaz, 1)
    out$total_se <- tail(curve$std.err, 1)
  }
  out
}

# The corrected log-likelihood is the marginal one, on the scale of the partial likelihood.
fit_coxph_frailty <- function(d, columns, ties) {
  frailty <- bquote(frailty(id, distribution = "gamma", method = "em", eps = 1e-10, sparse = .(max(d$id) > 200)))
  outcome <- formula_of(cox_response(d), columns, offset_term(d), strata_term(d), frailty)
  control <- survival::coxph.control(eps = 1e-11, toler.chol = 1e-13, iter.max = 500, outer.max = 100)
  f <- survival::coxph(outcome, data = d, ties = ties, control = control)
  own <- seq_along(columns)
  search <- f$history[[1]]
  list(
    coef = coef(f)[own], vcov = f$var[own, own, drop = FALSE], variance = search$theta, loglik = search$c.loglik,
    converged = unname(search$done)
  )
}

# Its strata have scales of their own; the factor gives them intercepts too.
fit_survreg <- function(d, form, columns, dist, robust) {
  strata <- seq_len(max(d$stratum))
  levels <- if (length(strata) > 1) list(0, quote(factor(stratum)), if (dist != "exponential") strata_term(d))
  outcome <- formula_of(responses[[form]], NULL, Filter(length, levels), lapply(columns, as.name), offset_term(d))
  fit <- bquote(survival::survreg(
    .(outcome), data = d, weights = w, dist = .(dist), robust = .(robust),
    control = survival::survreg.control(rel.tolerance = 1e-12, maxiter = 200)
  ))
  if (robust) fit$cluster <- quote(unit)
  f <- eval(fit)
  coef <- setNames(coef(f), c(paste0("(Intercept)@", strata), unlist(columns)))
  scales <- if (dist != "exponential") setNames(log(f$scale), paste0("log_scale@", strata))
  list(coef = c(coef, scales), vcov = f$var, loglik = f$loglik[2])
}

fit_coxme <- function(d, columns, terms, ties) {
  random <- lapply(names(terms), function(group) {
    effects <- formula_of(NULL, NULL, if (terms[[group]]$intercept) 1, lapply(terms[[group]]$slopes, as.name))
    bquote((.(effects[[2]]) | .(as.name(group))))
  })
  outcome <- formula_of(cox_response(d), columns, random, offset_term(d), strata_term(d))
  f <- coxme::coxme(outcome, data = d, ties = ties)
  # VarCorr has variances on the diagonal, and correlations off it.
  covariance <- function(v) {
    v <- as.matrix(v)
    sd <- sqrt(diag(v))
    diag(v) <- 1
    v * outer(sd, sd)
  }
  fixed <- length(columns) > 0
  list(
    coef = if (fixed) coxme::fixef(f), vcov = if (fixed) as.matrix(vcov(f)),
    covariances = lapply(coxme::VarCorr(f), covariance)
  )
}

# frailtypack optimises the square roots of the Weibull parameters and of the variance.
fit_frailty <- function(d, form, columns, distribution, start_stop) {
  outcome <- formula_of(responses[[form]], columns, quote(cluster(id)))
  f <- eval(bquote(frailtypack::frailtyPenal(
    .(outcome), data = d, hazard = "Weibull", RandDist = .(distribution), recurrentAG = .(start_stop), nb.gh = 32,
    init.hazard.weib = c(1, 2), init.Theta = 1, LIMparam = 1e-7, LIMlogl = 1e-7, LIMderiv = 1e-7, print.times = FALSE
  )))
  list(
    coef = setNames(f$b, c("root_shape", "root_scale", "sd", unlist(columns))), vcov = f$varHtotal,
    loglik = f$logLik, converged = f$istop == 1
  )
}

fit_frailtyem <- function(d, columns, truncated) {
  outcome <- formula_of(cox_response(d), columns, quote(cluster(id)), strata_term(d))
  control <- frailtyEM::emfrail_control(ca_test = FALSE, lik_ci = FALSE, nlm_control = list(stepmax = 1, gradtol = 1e-8))
  control$em_control$eps <- 1e-10
  f <- frailtyEM::emfrail(outcome, d, frailtyEM::emfrail_dist(left_truncation = truncated), control = control)
  own <- seq_along(columns)
  list(
    coef = coef(f), vcov = f$var_adj[own, own, drop = FALSE], loglik = f$loglik[2],
    log_precision = f$logtheta, log_precision_se = sqrt(c(f$var_logtheta))
  )
}

fit_parfm <- function(d, form, columns, dist) {
  outcome <- formula_of(responses[[form]], columns)
  f <- eval(bquote(parfm::parfm(.(outcome), cluster = "id", data = d, dist = .(dist), frailty = "gamma")))
  labels <- c("theta", if (dist == "weibull") "rho", "lambda", unlist(columns))
  list(coef = setNames(f[, "ESTIMATE"], labels), vcov = solve(attr(f, "FisherI")), loglik = attr(f, "loglik"))
}

fit_longi <- function(d, visits, columns, marker) {
  outcome <- formula_of(responses$right, columns)
  longitudinal <- formula_of(quote(y), marker)
  f <- eval(bquote(frailtypack::longiPenal(
    .(outcome), .(longitudinal), data = d, data.Longi = visits, random = "1", id = "id", link = "Random-effects",
    hazard = "Weibull", method.GH = "Standard", n.nodes = 32, print.times = FALSE
  )))
  labels <- c("root_shape", "root_scale", "association", "residual_sd", "sd", unlist(columns), "Intercept", unlist(marker))
  list(coef = setNames(f$b, labels), vcov = f$varHtotal, loglik = f$logLik, converged = f$istop == 1)
}
