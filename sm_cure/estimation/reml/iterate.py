"""The outer iteration over the variance parameters: the paper's, or an accelerated one with the same limit."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from sm_cure._types import Array
from sm_cure.estimation.maximum import Fit
from sm_cure.estimation.newton import FLAT, softening
from sm_cure.estimation.reml.penalised import Penalised
from sm_cure.integration.likelihood import Likelihood
from sm_cure.integration.objective import Point
from sm_cure.workers import progress_bar

EXACT_EVENT_TIMES, APPROXIMATE_KNOTS = 400, 250


@dataclass(frozen=True)
class Settings:
    maxiter: int
    tolerance: float
    accelerate: bool
    uncured: Array
    trace: str
    progress: bool | None = None


def knots_for(trace: str, event_times: int) -> int:
    exact = trace == "exact" or (trace == "auto" and event_times <= EXACT_EVENT_TIMES)
    return event_times if exact else APPROXIMATE_KNOTS


def _scoring(state: Penalised, metric: Array | None = None) -> tuple[Array, Array]:
    """Where Fisher scoring on the REML equations goes next, and a root of their information, which may be given."""
    (projection, gradient), slopes = state.projection(), state.components.slopes(state.psi)
    score = np.array([gradient @ (slope @ gradient) - projection.trace(slope) for slope in slopes]) / 2
    if metric is None:
        information = projection.information(slopes)
        metric = np.linalg.cholesky(information + np.diag(1e-8 * np.diag(information) + 1e-9)).T
    return state.components.nearest(
        state.psi, state.psi + linalg.cho_solve((metric, False), score), metric
    ), metric


def _plain_step(state: Penalised) -> None:
    state.solve(observed=False, tolerance=1e-8)
    projection, effects = state.projection()[0], state.root @ state.u
    covariance = state.root @ state.root.T

    def expected(selector: sparse.csr_array) -> float:
        spread = (selector * covariance).sum() - projection.trace(covariance @ selector @ covariance)
        return float(effects @ (selector @ effects) + spread)

    values, psi = state.effects(), state.components.em_update(state.psi, expected)
    state.set_variances(psi)
    state.set_effects(values)


def _extrapolated(history: list[tuple[Array, Array]], metric: Array) -> Array | None:
    """Anderson's mixture of the latest scoring steps, unless it points back the way they came."""
    points, images = (np.array(part).T for part in zip(*history))
    residuals = metric @ (images - points)
    for depth in range(min(len(history) - 1, len(metric), 3), 0, -1):
        recent = slice(-depth - 1, None)
        mix = np.linalg.lstsq(np.diff(residuals[:, recent]), residuals[:, -1], rcond=1e-6)[0]
        target = images[:, -1] - np.diff(images[:, recent]) @ mix
        if (metric @ (target - points[:, -1])) @ residuals[:, -1] > 0:
            return target
    return None


def _accelerated(state: Penalised, settings: Settings) -> tuple[bool, int]:
    history: list[tuple[Array, Array]] = []
    distance, stride, metric = 1.0, 1.0, np.zeros(0)
    state.solve(observed=False, tolerance=1.0)
    for iteration in progress_bar(range(1, settings.maxiter + 1), None, "REML", settings.progress):
        solved = state.solve(observed=True, tolerance=np.clip(distance * 1e-3, 1e-11, 1e-3))
        near = history and np.allclose(state.psi, history[-1][0], 1e-3, 0)
        image, metric = _scoring(state, metric if near else None)
        distance = float(np.sum((metric @ (image - state.psi)) ** 2))
        if distance < settings.tolerance:
            return solved and state.solve(observed=True, tolerance=1e-10), iteration
        history.append((state.psi, image))
        target = _extrapolated(history, metric)
        if target is None:  # the steps are not yet shrinking: lengthen them
            target, stride = state.psi + stride * (image - state.psi), 2 * stride
        else:
            stride = 1.0
        if iteration < settings.maxiter:
            state.set_variances(state.components.nearest(state.psi, target, metric))
    return False, settings.maxiter


def _plain(state: Penalised, settings: Settings) -> tuple[bool, int]:
    for iteration in progress_bar(range(1, settings.maxiter + 1), None, "REML", settings.progress):
        before = np.append(state.beta, state.psi)
        _plain_step(state)
        # These steps are small long before the end, so a small one only prompts the real test.
        if np.max(abs(np.append(state.beta, state.psi) - before)) < 1e-6:
            image, metric = _scoring(state)
            if np.sum((metric @ (image - state.psi)) ** 2) < settings.tolerance:
                return True, iteration
    return False, settings.maxiter


def fit_reml(likelihood: Likelihood, start: Point, settings: Settings) -> Fit:
    model = likelihood.model
    assert model.cox is not None
    state = Penalised(model, likelihood.sample, start, knots_for(settings.trace, len(model.cox.times)))
    state.uncured = settings.uncured
    converged, iterations = (_accelerated if settings.accelerate else _plain)(state, settings)
    inference = state.inference()
    shrink = softening(inference.fixed_precision)
    values, vectors = np.linalg.eigh(inference.fixed_precision * np.outer(shrink, shrink))
    flat = np.zeros((len(model.layout), np.count_nonzero(values < FLAT)))
    flat[state.fixed] = np.linalg.qr(shrink[:, None] * vectors[:, values < FLAT])[0]
    details = {"inference": inference, "trace": settings.trace}
    return Fit(
        likelihood,
        state.point(),
        converged and inference.at_maximum,
        iterations,
        "reml",
        flat,
        details=details,
    )
