"""The likelihood-ratio test of a cure fraction."""

from __future__ import annotations

from typing import Any

import numpy as np

from sm_cure.design.formula import sides
from sm_cure.design.visits import JointStudy
from sm_cure.likelihood.baselines import Gompertz
from sm_cure.likelihood.steps import Piecewise
from sm_cure.likelihood.structures import PromotionTime
from sm_cure.models.assembly import baseline_class
from sm_cure.models.base import CureModel
from sm_cure.models.mixture import CureMixture
from sm_cure.models.options import side
from sm_cure.results.fitted import CureResults
from sm_cure.studies.evidence import model_of
from sm_cure.studies.grids import quiet_fit
from sm_cure.studies.ratio_test import NO_GAIN, ROBUST, LikelihoodRatioTest, design_effects, ratio_test

_SHAPE, _CURE = "baseline_shape", "incidence_Intercept"


def _source(model: CureModel) -> str:
    """The submodel whose terms say who has the event sooner."""
    rows = model._problem.model
    return "incidence" if isinstance(rows.structure, PromotionTime) and rows.classes is None else "latency"


def _right_side(model: CureModel, baseline: str) -> str:
    """The latency of both fits."""
    options, study, source = model._options, model._problem.study, _source(model)
    used = [study.predictors[key] for key in {source, "latency"}]
    if isinstance(study, JointStudy) and any(study.moving_columns & {*part.variables} for part in used):
        raise ValueError("cure_test does not support time-varying covariates.")
    effect = "hazard" if source == "incidence" else model._problem.model.baseline.effect
    if study.predictors[source].offsets and baseline_class(baseline).effect != effect:
        raise ValueError(
            f"The model's offset is on the log {effect} scale, which is not that of baseline={baseline!r}. "
            f"Use baseline={'weibull' if effect == 'hazard' else 'weibull_aft'!r}, or make the offset a term."
        )
    own = options["cure" if source == "incidence" else "latency"]
    right = sides(own if isinstance(own, str) else options["formula"])[1]
    if not {*study.predictors["latency"].matrix.variables} <= {*study.predictors[source].matrix.variables}:
        right += f" + {side(options, 'latency').fixed}"
    return f"{right} + 1"


def _fixed_slope(fitted: CureResults, term: str, effect: str) -> float | None:
    """The value at which the fit holds a term's coefficient, if that means the same for a log `effect` ratio."""
    model, source, fixed = fitted._problem.model, _source(fitted.model), fitted._state.fixed
    names = {f"{source}_{term}", f"latency_{term}"} & {*model.layout.names}
    if not names or not names <= fixed.keys():
        return None
    if not any(fixed[name] for name in names):  # no effect is none on any scale
        return 0.0
    own_effect = "hazard" if source == "incidence" else model.baseline.effect
    return fixed[f"{source}_{term}"] if names == {f"{source}_{term}"} and own_effect == effect else None


def _still_fixed(fitted: CureResults, tested: CureModel) -> dict[str, float]:
    """The fit's fixed values that mean the same in the `tested` model."""
    ours, theirs = fitted._problem.model, tested._problem.model
    in_latency, fixed = _source(fitted.model) == "latency", fitted._state.fixed
    same_scale = in_latency and ours.baseline.effect == theirs.baseline.effect
    families = {getattr(side.baseline, "name", None) for side in (ours, theirs)}
    kept = {}
    for name, block, kind in zip(theirs.layout.names, theirs.layout.blocks, theirs.layout.kinds):
        value = fixed.get(name)
        if block == "baseline":
            keeps_meaning = in_latency and (len(families) == 1 or families == {"weibull", "weibull_aft"})
        elif block == "latency" and kind == "intercept":
            keeps_meaning = same_scale and len(families) == 1
        elif block == "latency":
            keeps_meaning, value = (
                True,
                _fixed_slope(fitted, name.removeprefix("latency_"), theirs.baseline.effect),
            )
        else:
            keeps_meaning = same_scale or block.startswith(("covariate_", "missingness_"))
        if keeps_meaning and value is not None:
            kept[name] = value
    return kept


def _fit(model: CureModel, fixed: dict[str, float]) -> CureResults:
    """The maximum among latencies that cure nobody: a Gompertz shape must be at least 0."""
    states = [quiet_fit({"fixed": fixed}, model)]
    if isinstance(model._problem.model.baseline, Gompertz) and _SHAPE not in fixed:
        edge = quiet_fit({"fixed": fixed | {_SHAPE: 0.0}}, model)
        # Cure and a negative shape mimic each other, so there may be a maximum on each side of 0.
        states += [quiet_fit({"fixed": fixed, "start_params": edge.params}, model), edge]
        states = [state for state in states if state.params[state.names.index(_SHAPE)] >= 0]
    best = max(states, key=lambda state: state.llf)
    if any(category == "ConvergenceWarning" for category, _ in best.notes):
        raise ValueError("cure_test has no answer: one of its two fits did not converge.")
    return model._results(best)


def _design_effect(fitted: CureResults, alternative: CureResults, names: list[str]) -> float:
    """The largest design effect among the named parameters, under the clusters or units of `fitted`."""
    clusters, layout = fitted._state.clusters, alternative._problem.model.layout
    if clusters is None and fitted._problem.model.effects and fitted._problem.model.marker is None:
        clusters = fitted._problem.study.units()[0]
    tested = [layout.position(name) for name in names if name not in alternative._state.fixed]
    return design_effects(alternative, np.eye(len(layout))[tested], clusters, fitted._state.cluster_factor)[0]


def cure_test(model: Any, baseline: str | None = None) -> LikelihoodRatioTest:
    """The likelihood-ratio test of a cure fraction against `cure=False`.

    The alternative is a mixture with one cure fraction for everyone: under the null, incidence coefficients
    would be undefined. That fraction is then on its boundary, and the statistic follows the 50:50 mixture of
    chi-squared(0) and chi-squared(1) (Maller and Zhou, 1996). The test trusts the baseline's shape: a tail
    that is heavier than the baseline allows also looks like cure, and so does variation between patients that
    the latency leaves out, such as a joint model's marker would explain.

    A negative Gompertz shape is itself a cure fraction, so both fits keep it at 0 or above. If the null's is
    then 0, it is on a boundary too, and the reference is the 50:50 mixture of chi-squared(1) and chi-squared(2),
    which is a little conservative.

    Parameters
    ----------
    model
        A model or its results. Both fits use its rows, weights and covariate models. Their latency has an
        intercept and the model's latency terms, offsets and random terms; for a promotion-time or joint model,
        those of its cure predictor, and any further covariates of its latency. A transform, a marker, classes
        and a cure threshold are not used. Results also pass on their robust covariance, which scales the
        reference distribution, and any `fixed=` values that mean the same in these fits.
    baseline : str, optional
        A parametric baseline; by default the model's. A Cox or piecewise baseline can imitate a plateau by
        itself, so such a model needs this argument.

    Returns
    -------
    LikelihoodRatioTest
    """
    fitted, model = model if isinstance(model, CureResults) else None, model_of(model)
    own, baseline = model._options, baseline or model._options["baseline"]
    if baseline == "cox" or isinstance(baseline, Piecewise):
        raise ValueError(
            "cure_test needs a parametric baseline, such as baseline='weibull': a flexible one can imitate cure."
        )
    options = {
        "formula": f"{sides(own['formula'])[0]} ~ {_right_side(model, baseline)}",
        "latency": None,
        "baseline": baseline,
        "link": "logit",
        "tail": None,
        "cure_threshold": None,
        "covariates": own.get("covariates"),
        "missingness": own.get("missingness"),
    }
    uncured, cured = (
        CureMixture._from_table(options | {"cure": cure}, model._table) for cure in (False, "~ 1")
    )
    fixed = {} if fitted is None else _still_fixed(fitted, uncured)
    if fixed.get(_SHAPE, 0) < 0:
        raise ValueError(f"With {_SHAPE} held below 0, some patients are cured under the null too.")
    null, alternative = _fit(uncured, fixed), _fit(cured, fixed)
    gain = alternative.llf - null.llf
    # At a shape of 0 the parameters form a wedge, and P(statistic > c) = P(chi2_1 > c) / 2 + w P(chi2_2 > c)
    # with w < 1/4. Half of those samples have the null's shape at 0, and they carry all of the second term.
    at_edge = [_SHAPE] if _SHAPE in null._state.fixed.keys() - fixed.keys() else []
    effects: tuple[float, ...] = ()
    if fitted is not None and fitted.cov_type in ROBUST and gain > NO_GAIN:
        effects = (_design_effect(fitted, alternative, [_CURE, *at_edge]),)
    return ratio_test(gain, 1 + len(at_edge), 1, effects)
