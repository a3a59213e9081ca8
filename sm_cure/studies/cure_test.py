"""The likelihood-ratio test of a cure fraction."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from sm_cure._types import BaselineName
from sm_cure.combinations import Feature
from sm_cure.design.formula import sides
from sm_cure.design.joint_study import JointStudy
from sm_cure.exceptions import issue
from sm_cure.likelihood.structures import PromotionTime
from sm_cure.models.base import CureModel
from sm_cure.models.mixture import CureMixture, MixtureSpecification
from sm_cure.models.promotion import PromotionPart
from sm_cure.models.specification import baseline_class
from sm_cure.results.base import FittedModel
from sm_cure.results.fitted import CureResults
from sm_cure.results.regularized import RegularizedResults
from sm_cure.studies.evidence import model_of
from sm_cure.studies.grids import quiet_fit
from sm_cure.studies.ratio_test import NO_GAIN, ROBUST, LikelihoodRatioTest, design_effects, ratio_test

_SHAPE, _CURE = "baseline_shape", "incidence_Intercept"


def _source(model: CureModel) -> str:
    """The submodel whose terms say who has the event sooner."""
    rows = model.internals.problem.model
    return "incidence" if isinstance(rows.structure, PromotionTime) and rows.classes is None else "latency"


def _right_side(model: CureModel, baseline: str) -> str:
    """The latency of both fits."""
    specification, study, source = (
        model.internals.specification,
        model.internals.problem.study,
        _source(model),
    )
    used = [study.predictors[key] for key in {source, "latency"}]
    if isinstance(study, JointStudy) and any(study.moving_columns & {*part.variables} for part in used):
        raise ValueError("cure_test does not support time-varying covariates.")
    effect = "hazard" if source == "incidence" else model.internals.problem.model.baseline.effect
    if study.predictors[source].offsets and baseline_class(baseline).effect != effect:
        raise ValueError(
            f"The model's offset is on the log {effect} scale, which is not that of baseline={baseline!r}. "
            f"Use baseline={'weibull' if effect == 'hazard' else 'weibull_aft'!r}, or make the offset a term."
        )
    own = (
        specification.cure
        if isinstance(specification, PromotionPart) and source == "incidence"
        else specification.latency
    )
    right = sides(own if isinstance(own, str) else specification.formula)[1]
    if not {*study.predictors["latency"].matrix.variables} <= {*study.predictors[source].matrix.variables}:
        right += f" + {specification.side('latency', specification.latency).fixed}"
    return " + ".join([right, *specification.specials().terms(), "1"])


def _fixed_slope(fitted: CureResults, term: str, effect: str) -> float | None:
    """The value at which the fit holds a term's coefficient, if that means the same for a log `effect` ratio."""
    model, source, fixed = (
        fitted.internals.problem.model,
        _source(model_of(fitted)),
        fitted.internals.state.fixed,
    )
    names = {f"{source}_{term}", f"latency_{term}"} & {*model.layout.names}
    if not names or not names <= fixed.keys():
        return None
    if not any(fixed[name] for name in names):  # no effect is none on any scale
        return 0.0
    own_effect = "hazard" if source == "incidence" else model.baseline.effect
    return fixed[f"{source}_{term}"] if names == {f"{source}_{term}"} and own_effect == effect else None


def _still_fixed(fitted: CureResults, tested: CureModel) -> dict[str, float]:
    """The fit's fixed values that mean the same in the `tested` model."""
    ours, theirs = fitted.internals.problem.model, tested.internals.problem.model
    in_latency, fixed = _source(model_of(fitted)) == "latency", fitted.internals.state.fixed
    same_scale = in_latency and ours.baseline.effect == theirs.baseline.effect
    families = {side.baseline.label for side in (ours, theirs)}
    kept = {}
    for name, block, kind in zip(theirs.layout.names, theirs.layout.blocks, theirs.layout.kinds):
        value = fixed.get(name)
        if block in ("baseline", "shape"):
            keeps_meaning = in_latency and (len(families) == 1 or families == {"weibull", "weibull_aft"})
        elif block == "latency" and kind == "intercept":
            keeps_meaning = same_scale and len(families) == 1
        elif block == "latency":
            value = _fixed_slope(fitted, name.removeprefix("latency_"), theirs.baseline.effect)
            keeps_meaning = True
        else:
            keeps_meaning = same_scale or block.startswith(("covariate_", "missingness_"))
        if keeps_meaning and value is not None:
            kept[name] = value
    return kept


def _fit(model: CureModel, fixed: dict[str, float]) -> CureResults:
    """The maximum among latencies that cure nobody: a Gompertz shape must be at least 0."""
    states = [quiet_fit({"fixed": fixed}, model)]
    if model.internals.problem.model.baseline.may_level_off and _SHAPE not in fixed:
        edge = quiet_fit({"fixed": fixed | {_SHAPE: 0.0}}, model)
        # Cure and a negative shape mimic each other, so there may be a maximum on each side of 0.
        states += [quiet_fit({"fixed": fixed, "start_params": edge.params}, model), edge]
        states = [state for state in states if state.params[state.names.index(_SHAPE)] >= 0]
    best = max(states, key=lambda state: state.llf)
    if any(category == "ConvergenceWarning" for category, _ in best.notes):
        raise ValueError("cure_test has no answer: one of its two fits did not converge.")
    return model.internals.estimated(best)


def _design_effect(fitted: CureResults, alternative: CureResults, names: list[str]) -> float:
    """The largest design effect among the named parameters, under the clusters or units of `fitted`."""
    clusters, layout = fitted.internals.state.clusters, alternative.internals.problem.model.layout
    if (
        clusters is None
        and fitted.internals.problem.model.effects
        and fitted.internals.problem.model.marker is None
    ):
        clusters = fitted.internals.problem.study.units()[0]
    tested = [layout.position(name) for name in names if name not in alternative.internals.state.fixed]
    return design_effects(
        alternative, np.eye(len(layout))[tested], clusters, fitted.internals.state.cluster_factor
    )[0]


def cure_test(model: CureModel | FittedModel, baseline: BaselineName | None = None) -> LikelihoodRatioTest:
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
        intercept and the model's latency terms, offsets, random terms and `shape=`; for a promotion-time or joint
        model, those of its cure predictor, and any further covariates of its latency. A transform, a marker, classes
        and a cure threshold are not used. Results also pass on their robust covariance, which scales the
        reference distribution, and any `fixed=` values that mean the same in these fits.
    baseline : str, optional
        A parametric baseline; by default the model's. A Cox or piecewise baseline can imitate a plateau by
        itself, so such a model needs this argument.

    Returns
    -------
    LikelihoodRatioTest
    """
    if isinstance(model, RegularizedResults):
        raise ValueError(
            "cure_test compares maximised likelihoods, so it takes no penalty. Pass results.model."
        )
    fitted, model = model if isinstance(model, CureResults) else None, model_of(model)
    if fitted is not None and fitted.internals.state.priors is not None:
        raise ValueError(
            "cure_test compares maximised likelihoods, so it takes no priors. Pass results.model."
        )
    own = model.internals.specification
    family = baseline or own.baseline
    if not isinstance(family, str) or baseline_class(family).feature != Feature.PARAMETRIC:
        raise ValueError(
            "cure_test needs a parametric baseline, such as baseline='weibull': a flexible one can imitate cure."
        )
    if baseline_class(family).may_level_off and (own.specials().strata or own.shape is not None):
        raise ValueError(
            "cure_test cannot bound a Gompertz shape in each stratum, or under shape=. Use baseline='weibull'."
        )
    if model.internals.problem.study.predictors["latency"].tvc:
        raise ValueError(
            "cure_test needs a parametric baseline, which takes no tvc(...). Write those terms as shape= instead."
        )
    covariates, missingness = own.covariate_models()
    mixture = MixtureSpecification(
        formula=f"{own.outcome} ~ {_right_side(model, family)}",
        baseline=family,
        shape=own.shape,
        covariates=covariates,
        missingness=missingness,
        id=getattr(own, "id", None),
    )
    uncured, cured = (
        model.internals.other(CureMixture, replace(mixture, cure=cure)) for cure in (False, "~ 1")
    )
    fixed = {} if fitted is None else _still_fixed(fitted, uncured)
    if fixed.get(_SHAPE, 0) < 0:
        raise ValueError(f"With {_SHAPE} held below 0, some patients are cured under the null too.")
    null, alternative = _fit(uncured, fixed), _fit(cured, fixed)
    # A FormulaWarning is of the model, and so of the test. These fits' other warnings are to be expected.
    issue(note for note in alternative.internals.state.notes if note[0] == "FormulaWarning")
    gain = alternative.llf - null.llf
    # At a shape of 0 the parameters form a wedge, and P(statistic > c) = P(chi2_1 > c) / 2 + w P(chi2_2 > c)
    # with w < 1/4. Half of those samples have the null's shape at 0, and they carry all of the second term.
    at_edge = [_SHAPE] if _SHAPE in null.internals.state.fixed.keys() - fixed.keys() else []
    effects: tuple[float, ...] = ()
    fitted = null if fitted is None and own.cluster else fitted
    if fitted is not None and fitted.cov_type in ROBUST and gain > NO_GAIN:
        effects = (_design_effect(fitted, alternative, [_CURE, *at_edge]),)
    return ratio_test(gain, 1 + len(at_edge), 1, effects)
