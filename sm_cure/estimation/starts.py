"""Starting values: no covariate effects, and a cure fraction and event rate read off the Kaplan-Meier curve."""

from __future__ import annotations

import numpy as np

from sm_cure._types import Array, Arrays
from sm_cure.design.joint_study import MARKER
from sm_cure.design.study import Sample
from sm_cure.estimation.kaplan_meier import KaplanMeier
from sm_cure.integration.leaves import take
from sm_cure.integration.likelihood import Likelihood
from sm_cure.integration.objective import Point
from sm_cure.integration.row_values import candidates_of
from sm_cure.likelihood.jet import Jet
from sm_cure.likelihood.rows import RowModel
from sm_cure.likelihood.structures import Mixture
from sm_cure.likelihood.tape import Tape


def uncured_weights(sample: Sample) -> tuple[Array, float]:
    """Each row's rough chance of being uncured, and the rough cure fraction."""
    outcome = sample.by_person()[0]
    time, event = outcome.exact()
    survival = KaplanMeier.of(outcome).survival(time)
    plateau = survival.min()
    uncured = np.where(event, 1, 1 - plateau / np.maximum(survival, 1e-12))
    return uncured[sample.people()], float(np.clip(plateau, 0.05, 0.999))


def _aim(x: Array, model: RowModel, key: str, arrays: Arrays, target: float) -> None:
    """Make one linear predictor about equal to `target`."""
    index, target = model.coefficients[key], target - np.mean(arrays.get(f"{key}.offset", 0.0))
    if len(index) and model.layout.kinds[index[0]] == "intercept":
        x[index[0]] = target
    elif len(index) and (key != "latency" or model.baseline.has_intercept):
        x[index] = np.linalg.lstsq(arrays[key], np.full(len(arrays[key]), target), rcond=None)[0]


def row_arrays(likelihood: Likelihood) -> Arrays:
    candidates = candidates_of(likelihood)
    if candidates is None:
        return likelihood.sample.arrays
    return take(candidates.arrays, (candidates.starts[:-1] + candidates.starts[1:]) // 2)


def levels_off(likelihood: Likelihood, x: Array) -> bool:
    """Whether, at `x`, the baseline has a plateau of its own for any fitted row."""
    return likelihood.model.baseline.for_records(row_arrays(likelihood)).levels_off(x)


def start(likelihood: Likelihood, *, nobody_cured: bool = False) -> Point:
    """The default start, or with `nobody_cured` one on the way to the limit in which that is so."""
    model, outcome, arrays = likelihood.model, likelihood.sample.outcome, row_arrays(likelihood)
    x, level = np.zeros(len(model.layout)), 0.0
    uncured, cure = np.ones(len(outcome)), 0.0
    if model.has_cure and not nobody_cured:
        uncured, cure = uncured_weights(likelihood.sample)
    if model.has_cure:
        grid = np.linspace(-8, 5, 261)
        level = 4.0
        if not nobody_cured:
            level = float(np.interp(-np.log(cure), -model.structure.log_cure(Jet(grid)).value, grid))
        if model.classes is None:
            _aim(x, model, "incidence", arrays, level)
        else:
            number = len(model.classes.log_theta)
            x[model.classes.log_theta] = level + np.linspace(-1.2, 1, number) * (number > 1)
    exposure = np.sum(
        outcome.weights * uncured * (outcome.exact()[0] - (0 if outcome.entry is None else outcome.entry))
    )
    log_rate = np.log(outcome.n_events * model.baseline.unit / exposure) if exposure > 0 else 0.0
    if nobody_cured and not isinstance(model.structure, Mixture):
        log_rate -= level  # the hazard is then theta times that of F
    predictor = -log_rate if model.baseline.effect == "time" else log_rate
    x[model.baseline.level_index] = predictor - np.mean(arrays.get("latency.offset", 0.0))
    _aim(x, model, "latency", arrays, predictor)
    for effect in model.effects:
        effect.start(x)
    for family in [*model.covariates, *model.missingness]:
        family.start(x, arrays[f"{family.key}.y"])
    if model.marker is not None and likelihood.sample.visits is not None:
        visits = likelihood.sample.visits
        x[model.coefficients[MARKER]] = np.linalg.lstsq(visits[MARKER], visits[f"{MARKER}.y"], rcond=None)[0]
        x[model.marker.log_sd] = -0.6
    return Point(x, start_jumps(likelihood, x, uncured))


def start_jumps(likelihood: Likelihood, x: Array, uncured: Array | None = None) -> Array | None:
    """Breslow's jumps at `x`, with rough weights for who is uncured."""
    model, outcome = likelihood.model, likelihood.sample.outcome
    if model.baseline.has_density:
        return None
    xi, eta = model.predictors(Tape(x), row_arrays(likelihood), {})
    if isinstance(model.structure, Mixture):
        risk = np.ravel(eta.exp().value) * np.ones(len(outcome))
        # A censored row of far higher risk than any event is cured, and must not shrink the jumps.
        risk = np.minimum(risk, risk[outcome.event].max())
        risk = risk * (uncured_weights(likelihood.sample)[0] if uncured is None else uncured)
    else:
        risk = np.ravel((xi + eta).exp().value)
    jumps = model.baseline.steps.counts / model.baseline.steps.at_risk(outcome, outcome.weights * risk)
    return model.baseline.steps.allowed(jumps)


def scattered(point: Point, model: RowModel, rng: np.random.Generator) -> Point:
    """Another start for a latent-class model."""
    assert model.classes is not None
    x, theta = point.x.copy(), model.classes.log_theta
    x[theta] = np.sort(x[theta].mean() + rng.normal(0, 1.2, len(theta)))
    for index in model.classes.membership:
        x[index] = rng.normal(0, 0.7, len(index))
    return Point(x, point.jumps)
