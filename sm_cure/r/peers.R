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

# flexsurv's `anc`, from the columns that act on each parameter.
ancillary <- function(columns) {
  columns <- Filter(length, columns)
  if (length(columns)) lapply(columns, function(own) formula_of(NULL, own))
}

run_flexsurv <- function(fit, d) {
  if (any(d$background > 0)) fit$bhazard <- quote(background)
  f <- eval(fit, parent.frame())
  coef <- setNames(f$res.t[, "est"], rownames(f$res.t))
  # Its own `cov` has had its smallest eigenvalues raised, which can move a standard error by 5%.
  vcov <- if (is.matrix(f$cov)) solve(f$opt$hessian)
  list(coef = coef, vcov = vcov, loglik = f$loglik, converged = f$opt$convergence == 0)
}

fit_flexsurvcure <- function(d, form, incidence, anc, dist, link, mixture, start) {
  inits <- c(0.4, start, numeric(length(incidence) + length(unlist(anc))))
  outcome <- formula_of(responses[[form]], incidence)
  anc <- ancillary(anc)
  # The same steps serve its numerical Hessian, which smaller ones fill with rounding error.
  control <- list(reltol = 1e-15, maxit = 2000, ndeps = rep(2e-4, length(inits)))
  fit <- bquote(flexsurvcure::flexsurvcure(
    .(outcome), data = d, weights = w, dist = .(dist), link = .(link), mixture = .(mixture), anc = .(anc),
    inits = .(inits), control = .(control)
  ))
  run_flexsurv(fit, d)
}

fit_flexsurvreg <- function(d, form, latency, anc, dist, start) {
  inits <- c(start, numeric(length(latency) + length(unlist(anc))))
  control <- list(reltol = 1e-15, maxit = 2000, ndeps = rep(2e-4, length(inits)))
  run_flexsurv(bquote(flexsurv::flexsurvreg(
    .(formula_of(responses[[form]], latency)), data = d, weights = w, dist = .(dist), anc = .(ancillary(anc)),
    inits = .(inits), control = .(control)
  )), d)
}

# The spline fits take `splines`: the baseline's, then one for each column of a tvc term. Each has its `knots` in log
# time, and the `column` that multiplies it. They return `curves`, the package's own basis of each at the log times `grid`.

# A tvc column acts on the coefficient of log time, and on those of its own interior knots.
fit_flexsurvspline <- function(d, form, latency, splines, grid, scale) {
  knots <- splines[[1]]$knots
  ends <- c(1, length(knots))
  used <- lapply(splines, function(own) c(1, which(knots[-ends] %in% own$knots) + 1))
  anc <- list()
  for (at in seq_along(splines)[-1]) {
    for (name in paste0("gamma", used[[at]])) anc[[name]] <- c(anc[[name]], splines[[at]]$column)
  }
  inits <- c(-log(median(d$time)), 1, numeric(length(latency) + length(unlist(used)) - 1))
  fit <- bquote(flexsurv::flexsurvspline(
    .(formula_of(responses[[form]], latency)), data = d, weights = w, bknots = .(knots[ends]), scale = .(scale),
    inits = .(inits), control = list(reltol = 1e-15, maxit = 5000, ndeps = rep(1e-5, .(length(inits))))
  ))
  if (length(knots) > 2) fit$knots <- knots[-ends]
  if (length(anc)) fit$anc <- ancillary(anc[intersect(paste0("gamma", seq_along(knots)), names(anc))])
  out <- run_flexsurv(fit, d)
  terms <- Map(function(own, j) paste0("gamma", j, if (own$column != "one") paste0("(", own$column, ")")), splines, used)
  order <- match(c("gamma0", unlist(latency), unlist(terms)), names(out$coef))
  out$coef <- unname(out$coef[order])
  out$vcov <- out$vcov[order, order]
  c(out, list(curves = lapply(unname(used), function(j) flexsurv::basis(knots, grid)[, j + 1, drop = FALSE])))
}

# rstpm2's natural spline, with sm_cure's zero: a flat tail's is its end, and another's is where its first, straight
# stretch would meet log time 0. That matters for a tvc column that is not a covariate too.
natural_spline <- function(x, knots, flat) {
  ends <- c(1, length(knots))
  at <- function(x) {
    if (length(knots) == 2) return(cbind(x))
    unclass(rstpm2::nsx(x, knots = knots[-ends], Boundary.knots = knots[ends], cure = flat))[, , drop = FALSE]
  }
  edge <- at(c(knots[1], knots[1] - 1, max(knots)))
  unname(sweep(at(x), 2, if (flat) edge[3, ] else edge[1, ] - knots[1] * (edge[1, ] - edge[2, ])))
}

# The packages evaluate it in frames of their own, so its function goes in the workspace, which each request clears.
smooth_formula <- function(splines, flat) {
  term <- function(at, time, column = 1) column * natural_spline(log(time), splines[[at]]$knots, flat)
  assign("spline_term", term, globalenv())
  formula_of(NULL, NULL, lapply(seq_along(splines), function(at) {
    as.call(c(quote(spline_term), as.numeric(at), quote(time), if (at > 1) as.name(splines[[at]]$column)))
  }))
}

natural_curves <- function(splines, grid, flat) lapply(unname(splines), function(own) natural_spline(grid, own$knots, flat))

fit_stpm2 <- function(d, form, columns, splines, grid, scale, flat) {
  fit <- bquote(rstpm2::stpm2(
    .(formula_of(responses[[form]], columns)), data = d, smooth.formula = .(smooth_formula(splines, flat)),
    link.type = .(scale), control = list(reltol.search = 1e-14, reltol.final = 1e-14, maxit = 5000)
  ))
  if (any(d$w != 1)) fit$weights <- quote(w)
  if (any(d$background > 0)) fit$bhazard <- d$background
  f <- eval(fit)
  list(
    coef = unname(f@coef), vcov = f@vcov, loglik = -f@min, converged = f@details$convergence == 0,
    curves = natural_curves(splines, grid, flat)
  )
}

# It starts from a straight line. Its default, Nelder-Mead, stops short of the maximum, so BFGS goes on from there.
fit_genflexcuremodel <- function(d, form, incidence, latency, splines, grid, scale, link, type) {
  curves <- natural_curves(splines, grid, FALSE)
  line <- qr.solve(cbind(1, curves[[1]]), grid - log(median(d$time)))
  start <- c(0, numeric(length(incidence)), line[1], numeric(length(latency)), line[-1])
  start <- c(start, numeric(sum(vapply(curves[-1], ncol, 0))))
  fit <- bquote(cuRe::GenFlexCureModel(
    .(formula_of(responses[[form]], latency)), data = d, smooth.formula = .(smooth_formula(splines, FALSE)),
    cr.formula = .(formula_of(NULL, incidence)), bhazard = "background", type = .(type), link.type = .(scale),
    link.type.cr = .(link), init = list(.(start)), covariance = FALSE
  ))
  f <- eval(fit)
  start <- c(f$coefs, f$coefs.spline)
  control <- list(maxit = 2000, reltol = 1e-15, ndeps = rep(1e-6, length(start)))
  fit[c("init", "method", "control", "covariance")] <- list(list(start), "BFGS", control, TRUE)
  f <- eval(fit)
  list(coef = unname(c(f$coefs, f$coefs.spline)), vcov = f$covariance, loglik = f$ML, curves = curves)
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
