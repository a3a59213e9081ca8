"""Herring and Ibrahim's (2002) Monte Carlo EM, and their imputation estimator of the variance."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from sm_cure._types import Array
from sm_cure.estimation.mcem.gibbs import Completed, Draws, Sampler
from sm_cure.estimation.ml.maximum import Fit, refine
from sm_cure.estimation.newton import Constraint, Local, Newton
from sm_cure.integration.likelihood import Likelihood
from sm_cure.integration.objective import Point
from sm_cure.workers import progress_bar

WINDOW = 20
BURN_IN = 30


def _average(points: list[Point]) -> Point:
    jumps = None if points[0].jumps is None else np.mean([point.jumps for point in points], axis=0)  # type: ignore[arg-type]
    return Point(np.mean([point.x for point in points], axis=0), jumps)


def _score_noise(likelihood: Likelihood, draws: Draws, point: Point, local: Local) -> Array:
    """The covariance of one E-step's score, from the scores of consecutive batches of its draws."""
    scores, response = [], local.reduced.response
    means = None if response is None else likelihood.model.baseline.steps.means
    for batch in np.array_split(np.arange(len(draws.records)), min(len(draws.records) // 2 + 1, 40)):
        part = replace(draws, records=draws.records[batch], effects=[b[batch] for b in draws.effects])
        out = Completed(likelihood, part).evaluate(point, 1)
        scores.append(
            out.score
            - (
                0
                if response is None
                else out.step_score[1:] @ (response if means is None else means[1:, 1:] @ response)
            )
        )
    return np.cov(scores, rowvar=False) / len(scores)


def monte_carlo_em(
    likelihood: Likelihood,
    point: Point,
    constraint: Constraint,
    maxiter: int,
    samples: int,
    burn_in: int,
    rng: np.random.Generator,
    progress: bool | None,
) -> Fit:
    """The estimate is the mean of the last 20 iterates.

    Steps of a Monte Carlo EM never become small, and are no guide to the distance left. It has converged
    when the observed-data Newton step from that mean is within three Monte Carlo errors of 0, and small.
    """
    recent: list[Point] = []
    for iteration in progress_bar(range(1, maxiter + 1), None, "Monte Carlo EM", progress):
        draws = Sampler(likelihood, point).draw(point, burn_in, samples, rng)
        point = Newton(Completed(likelihood, draws), constraint).run(point, 10, 1e-5).point
        recent = [*recent[1 - WINDOW :], point]
        if iteration < maxiter and (iteration <= WINDOW or iteration % 5):
            continue
        mean = _average(recent)
        likelihood.adapt(mean, 0.02)
        likelihood, integration_error = refine(likelihood, mean)
        local = Local(likelihood, mean, likelihood.evaluate(mean, 2), constraint)
        covariance = local.covariance()
        noise = covariance @ _score_noise(likelihood, draws, point, local) @ covariance / len(recent)
        std_err = np.sqrt(np.diag(covariance))
        # On a flat stretch the Monte Carlo error is huge, and would excuse any step.
        allowed = np.minimum(3 * np.sqrt(np.diag(noise).clip(0)) + 0.005 * std_err, 0.2 * std_err)
        converged = (
            local.concave and len(recent) == WINDOW and bool((abs(local.step(np.inf)[0]) <= allowed).all())
        )
        if converged:
            break
    jacobian = likelihood.model.layout.jacobian(mean.x)
    details = {"monte_carlo_error": np.sqrt(np.diag(jacobian @ noise @ jacobian.T).clip(0)).tolist()}
    return Fit(
        likelihood,
        mean,
        converged=converged,
        iterations=iteration,
        method="mcem",
        flat=local.flat_directions(),
        local=local,
        integration_error=integration_error,
        details=details,
    )


def imputation_covariance(
    likelihood: Likelihood, point: Point, constraint: Constraint, m: int, rng: np.random.Generator
) -> Array:
    """Rubin's rule over `m` imputations at fixed estimates (section 3.4), on the internal scale."""
    sampler, estimates, within = Sampler(likelihood, point), [], []
    for _ in range(m):
        optimum = Newton(Completed(likelihood, sampler.draw(point, BURN_IN, 1, rng)), constraint).run(
            point, 100, 1e-8
        )
        if not optimum.converged:
            raise ValueError("cov_type='imputation' failed: the fit to an imputed data set did not converge.")
        estimates.append(optimum.point.x)
        within.append(optimum.local.covariance())
    return np.mean(within, axis=0) + (1 + 1 / m) * np.cov(estimates, rowvar=False)
