"""The search for the highest maximum: how far to look, and which of the ends found to report."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import asdict, replace

import numpy as np

from sm_cure._types import Array
from sm_cure.estimation import starts
from sm_cure.estimation.ml.climbs import CLOSE, SAME, Climbs, Settings
from sm_cure.estimation.ml.flat import flat_parameters, is_finite
from sm_cure.estimation.ml.maximum import Fit
from sm_cure.estimation.ml.restarts import Restarts, absent
from sm_cure.estimation.ml.unbounded import Spike, find_spike
from sm_cure.integration.integrals.base import EffectsIntegral
from sm_cure.integration.likelihood import Likelihood
from sm_cure.integration.objective import Point
from sm_cure.likelihood.baselines import GeneralisedGamma
from sm_cure.likelihood.rows import RowModel
from sm_cure.likelihood.spline import SplineBaseline
from sm_cure.likelihood.structures import Mixture

# Standard errors of the incidence predictor. Under the first, one start is enough; over the second, few are not.
_FIRM, _WEAK = 0.2, 0.6
_SMALL = 3000
"""Up to this many rows, the models most prone to several maxima are searched however firm they look."""
_AFFORDABLE = 6000
"""The most rows times quadrature nodes at which a model with integrals is searched by default."""
_NODES_EACH = 7
_CLASS_STARTS, _NESTED_CLASS_STARTS, _SCATTERED = 10, 3, 4
_MOST_FINISHED = 5


def _incidence_is_looser(fit: Fit, std_err: float) -> bool:
    """Whether a quarter of the rows have an incidence predictor with a larger standard error than this."""
    likelihood, index = fit.likelihood, fit.likelihood.model.coefficients.get("incidence")
    if index is None or fit.local is None:
        return False
    outcome, last = likelihood.sample.by_person()
    design, weights = starts.row_arrays(likelihood)["incidence"][last], outcome.weights
    variances = np.einsum("ij,ij->i", design @ fit.local.covariance()[np.ix_(index, index)], design)
    return bool(weights @ (variances > std_err**2) > weights.sum() / 4)


def _has_latency_terms(model: RowModel) -> bool:
    return any(model.layout.kinds[at] == "coefficient" for at in model.coefficients["latency"])


def _spline_may_have_rivals(fit: Fit) -> bool:
    """It may with a background hazard, or if covariates move the events along its bumps, unless the data are many."""
    model, outcome = fit.likelihood.model, fit.likelihood.sample.by_person()[0]
    parts = [part for part in model.baseline.parts if isinstance(part, SplineBaseline)]
    if not parts or (outcome.background is None and model.baseline.effect != "time"):
        return False
    falls = any((part.coefficients(fit.point.x)[: part.bases[0].size] < 1e-3).any() for part in parts)
    return falls or starts.levels_off(fit.likelihood, fit.point.x) or bool(outcome.weights.sum() <= _SMALL)


def _may_have_rivals(fit: Fit) -> bool:
    """Whether the cure fraction or the baseline's shape is loose enough to allow another maximum."""
    model, outcome = fit.likelihood.model, fit.likelihood.sample.by_person()[0]
    small, mixture = outcome.weights.sum() <= _SMALL, isinstance(model.structure, Mixture)
    if isinstance(model.baseline.parts[0], GeneralisedGamma) and (small or not fit.converged):
        return True
    if not model.has_cure or not (model.baseline.has_density or mixture):
        return False
    if model.baseline.levels_off(fit.point.x):
        return True  # the baseline has a plateau of its own, which can stand in for the cured
    if small and not mixture and _has_latency_terms(model):
        return True
    return not fit.converged or _incidence_is_looser(fit, _FIRM)


def _variance_is_loose(fit: Fit) -> bool:
    model = fit.likelihood.model
    if not model.effects or model.marker or fit.local is None:
        return False
    sds = np.concatenate([np.diag(effect.index) for effect in model.effects])
    return bool((fit.point.x[sds] ** 2 < 5**2 * np.diag(fit.local.covariance())[sds]).all())


def _affordable(fit: Fit) -> bool:
    """People are counted, and not their start-stop rows, so that splitting a row does not end the search."""
    likelihood, weights = fit.likelihood, fit.likelihood.sample.by_person()[0].weights
    dimensions = sum(integral.rule.shape[1] for integral in likelihood.every(EffectsIntegral))
    # Several effects are counted alike whether or not they are split, so that the method does not decide.
    few = bool(weights.sum() * _NODES_EACH**dimensions <= _AFFORDABLE)
    if likelihood.split or (
        few and dimensions > 1 and not (likelihood.model.covariates or likelihood.model.marker)
    ):
        return few
    per_row = weights.sum() / len(likelihood.sample.outcome)
    return not likelihood.levels or likelihood.points * per_row <= _AFFORDABLE


def _search_classes(restarts: Restarts) -> None:
    climbs, classes = restarts.climbs, restarts.model.classes
    assert classes is not None
    if climbs.settings.nested:
        least = most = _NESTED_CLASS_STARTS
    else:
        least, most = _CLASS_STARTS, 3 * _CLASS_STARTS
    while (
        classes.membership and not climbs.spent and len(climbs.values) < (least if climbs.confirmed else most)
    ):
        restarts.scattered_classes()
    restarts.floor = climbs.top  # a limit that ordinary starts run into is not a remote one
    if climbs.settings.nested:
        return
    restarts.no_cure()
    if classes.membership:
        restarts.scattered_classes(nobody_cured=True)
    restarts.one_part_at_a_time()
    restarts.fewer_classes()


def _search_mixture(restarts: Restarts) -> None:
    """A few cheap starts, and more if those or the first fit give any cause for doubt."""
    climbs = restarts.climbs
    restarts.no_cure()
    restarts.separating_planes()
    restarts.steeper()
    settled = climbs.first.converged and climbs.best is climbs.ends[0] and not restarts.limit_in_reach
    if settled and climbs.settings.n_starts is None and not _incidence_is_looser(climbs.first, _WEAK):
        return
    restarts.near_limits()
    restarts.one_part_at_a_time()
    for _ in range(0 if climbs.likelihood.levels else _SCATTERED):
        restarts.scattered()
    if climbs.best is not climbs.ends[0]:
        restarts.separating_planes(climbs.best)


def _search_promotion(restarts: Restarts) -> None:
    restarts.no_cure()
    if _has_latency_terms(restarts.model):
        restarts.one_part_at_a_time()
        for _ in range(0 if restarts.climbs.likelihood.levels else _SCATTERED):
            restarts.scattered()


def _search_without_random_terms(restarts: Restarts) -> None:
    """That submodel has no integral over the effects, so even its own search costs little."""
    climbs, model, sample = restarts.climbs, restarts.model, restarts.likelihood.sample
    plain = Likelihood(replace(model, effects=[]), replace(sample, groups={}, levels={}))
    settings = climbs.settings.holding(absent(model.effects))
    start = climbs.first.point if model.covariates else restarts.neutral
    fit = highest(settings.maximise(plain, start), settings)
    if fit.value > climbs.top + SAME:
        restarts.floor = fit.value
        climbs.climb(fit.point)


def _search_is_due(fit: Fit) -> bool:
    """Whether a search over the cure fraction, the classes or the baseline's shape should follow `fit`."""
    classes = fit.likelihood.model.classes
    return bool(classes and classes.membership) or (
        _affordable(fit) and (_may_have_rivals(fit) or _spline_may_have_rivals(fit))
    )


def needs_search(fit: Fit) -> bool:
    """Whether `highest` would look any further than `fit`, by default."""
    return _search_is_due(fit) or _variance_is_loose(fit)


def _explore(first: Fit, settings: Settings) -> Restarts | None:
    """Make the further climbs, if any are called for."""
    model, counted = first.likelihood.model, settings.n_starts is not None
    due, variance = counted or _search_is_due(first), _variance_is_loose(first)
    if not (due or variance):
        return None
    restarts = Restarts(Climbs(first, settings))
    if variance and not model.penalty:  # a prior may rule out a variance of 0
        _search_without_random_terms(restarts)
    if model.effects and (counted or (variance and _affordable(first))):
        restarts.each_random_term()
    if due:
        restarts.gamma_shapes()
        if _spline_may_have_rivals(first):
            restarts.spline_slopes()
        if model.classes:
            _search_classes(restarts)
        elif isinstance(model.structure, Mixture):
            _search_mixture(restarts)
        elif model.has_cure and model.baseline.has_density:
            _search_promotion(restarts)
    while counted and not restarts.climbs.spent:
        restarts.scattered()
    return restarts


def _spike(fit: Fit, settings: Settings) -> Spike | None:
    return find_spike(fit.likelihood, fit.point, is_finite(fit), settings.constraint.values)


def _finished(climbs: Climbs) -> tuple[list[Fit], Spike | None]:
    """The fits at the highest end and at the best finite maxima, best first; and any spike that was found."""
    fits, spike = [climbs.first], None
    for end in climbs.ranked():
        finite = max((fit.value for fit in fits if is_finite(fit)), default=climbs.first.value)
        if end.local.value < finite - CLOSE or len(fits) > _MOST_FINISHED:
            break
        lower = end.local.value < max(fit.value for fit in fits) - 0.1
        if lower and (end.local.flat.any() or not end.converged):
            continue  # only the highest limit is of interest
        fit = climbs.finish(end)
        same = [other for other in fits if same_height(fit, other)]
        if found := _spike(fit, climbs.settings):
            spike = found
        elif not same or (is_finite(fit) and not any(map(is_finite, same))):
            fits.append(fit)
    return sorted(fits, key=lambda fit: -fit.value), spike


def _higher(fit: Fit, other: Fit) -> bool:
    """Whether `fit` is higher by more than the errors of convergence and of integration."""
    integration = float(np.nansum([fit.integration_error, other.integration_error]))
    return fit.value - other.value > 1e-4 + 2 * integration


def same_height(fit: Fit, other: Fit) -> bool:
    return not (_higher(fit, other) or _higher(other, fit))


def _submodels(model: RowModel) -> Iterator[dict[int, float]]:
    """The values that drop one term, or that make a generalised gamma a Weibull or a log-normal."""
    layout = model.layout
    terms: dict[tuple[str, str], dict[int, float]] = {}
    for name, index in layout.terms.items():
        block = layout.blocks[index[0]]
        part = "membership" if block.startswith("class") else block
        if part in ("incidence", "latency", "membership") and layout.kinds[index[0]] != "intercept":
            terms.setdefault((part, name.removeprefix(block)), {}).update(dict.fromkeys(map(int, index), 0.0))
    yield from terms.values()
    for effect in model.effects:
        yield absent([effect])
    if isinstance(model.baseline, GeneralisedGamma):
        yield from ({int(model.baseline.index[1]): q} for q in (0.0, 1.0))


def _below_a_submodel(finite: Fit, limit: Fit, restarts: Restarts) -> bool:
    """Whether the fit of some simpler model would be higher than `finite`."""
    settings, likelihood = restarts.climbs.settings, restarts.likelihood
    if restarts.floor > finite.value + 1e-4:
        return True
    for held in [] if settings.nested else _submodels(restarts.model):
        if set(held) & set(settings.constraint.values):
            continue
        inner = settings.holding(held)
        # Classes are slow to search, so first see whether the limit is still higher without this term.
        if restarts.model.classes:
            near_limit = replace(inner, tolerance=1e-3).maximise(likelihood, limit.point)
            if not _higher(near_limit, finite):
                continue
        if _higher(highest(inner.maximise(likelihood.fresh(), restarts.neutral), inner), finite):
            return True
    return False


def highest(first: Fit, settings: Settings) -> Fit:
    """Search on from the fit `first`, and return the fit to report. Its `details` say what else was found.

    That is the highest finite maximum. A higher limit at infinity is reported in its place if `first` or a
    submodel also fits better than that maximum, so that nested fits keep their order.
    """
    if settings.n_starts == 1 or _spike(first, settings):
        return first
    restarts = _explore(first, settings)
    if restarts is None:
        return first
    fits, spike = _finished(restarts.climbs)
    chosen, finite = fits[0], [fit for fit in fits if is_finite(fit)]
    if finite and finite[0] is not chosen:
        limit, best, layout = chosen, finite[0], restarts.model.layout
        if limit.value < best.value + SAME:
            chosen = best
        elif _higher(first, best) or _below_a_submodel(best, limit, restarts):
            limit.details["finite_maximum"] = {
                "llf": best.value,
                "params": layout.to_user(best.point.x).tolist(),
            }
        else:
            chosen, running = best, [layout.names[at] for at in flat_parameters(limit).running]
            chosen.details["higher_limit"] = {"llf": limit.value, "running": running}
    if spike:
        chosen.details["unbounded"] = asdict(spike)
    rivals = [fit for fit in finite if fit is not chosen and fit.value > chosen.value - CLOSE]
    if rivals and is_finite(chosen):
        chosen.details["rival_maxima"] = [[fit.value - chosen.value, chosen.shift_to(fit)] for fit in rivals]
    chosen.details["start_loglikes"] = restarts.climbs.values
    return chosen


def past_outliers(first: Fit, bulk: Array, coefficients: list[int], settings: Settings) -> Fit:
    """The best of the maxima that outlying covariate values create.

    Each of these `coefficients` is either held near 0 by an outlying row, or free of it, because that row's
    outcome has become certain. Then it is near its value in `bulk`, the fit with those values pulled in.
    """
    climbs = Climbs(first, replace(settings, n_starts=None))

    def climb(x: Array) -> None:
        point = Point(settings.constraint.restore(x), starts.start_jumps(climbs.likelihood, x))
        if climbs.likelihood.fresh().evaluate(point, 0).value > first.value - 1000 - abs(first.value):
            climbs.climb(point, 100)

    climb(bulk)
    # A column of both submodels has two coefficients, and either may be the one that is held.
    for at in coefficients if len(coefficients) > 1 else []:
        climb(np.where(np.arange(len(bulk)) == at, 0.0, bulk))
    for at in coefficients:
        x = climbs.best.point.x.copy()
        x[at] = bulk[at] if abs(x[at]) < abs(x[at] - bulk[at]) else 0.0
        climb(x)
    fit = climbs.finish(climbs.best)
    fit = fit if fit.value > first.value or not first.converged else first
    if not fit.converged:
        return fit
    # A step that is nothing in standard errors can still move an outlying row, and with it the curvature.
    polished = replace(settings, tolerance=settings.tolerance * 1e-7).maximise(fit.likelihood, fit.point)
    polished.iterations += fit.iterations
    return polished
