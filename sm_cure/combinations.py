"""What combines with what.

This one table gives the refusals, the tables in docs/choosing.md, and the combinations that the tests try. To allow
a new combination, delete its line.
"""

from __future__ import annotations

from collections.abc import Set
from dataclasses import dataclass
from enum import Enum


class Feature(Enum):
    """Something that a model, its data or a fit can have. The value is how a message names it."""

    MIXTURE = "CureMixture"
    PROMOTION = "CurePromotionTime"
    CLASSES = "CureLatentClass"
    JOINT = "CureJoint"

    COX = "baseline='cox'"
    PIECEWISE = "a piecewise baseline"
    PARAMETRIC = "a parametric baseline"
    SPLINE = "a spline baseline"

    WEIGHTS = "weights"
    ENTRY = "Delayed entry, Surv(entry, time, event),"
    INTERVAL = "Interval(lower, upper)"
    BACKGROUND = "background_hazard"
    LATENCY = "latency= beside a cure fraction"
    NO_CURE = "cure=False"
    THRESHOLD = "cure_threshold"
    RANDOM = "random terms"
    NESTED = "nested factors"
    AR1 = "ar1(...)"
    COVARIATES = "covariates="
    TIME_VARYING = "time_varying="
    STRATA = "strata(...)"
    CLUSTER = "cluster(...)"
    GAMMA = "frailty(...)"
    START_STOP = "Start-stop rows, id=,"
    SHAPE = "shape="
    TVC = "tvc(...)"
    EFRON = "ties='efron'"
    GROUPED = "ties='grouped'"

    REML = "method='reml'"
    SAMPLER = "method='mcem', cov_type='imputation' or impute"
    BAYES = "fit_bayes"
    PRIORS = "fit(priors=...)"
    PENALISED = "fit_regularized"
    FIXED = "fixed="
    ROBUST = "cov_type= other than 'nonrobust'"


F = Feature
MODELS = (F.MIXTURE, F.PROMOTION, F.CLASSES, F.JOINT)
BASELINES = (F.COX, F.PIECEWISE, F.PARAMETRIC, F.SPLINE)


@dataclass(frozen=True)
class Exclusion:
    """`feature` cannot go with any of `others`, in the given `models`.

    In the `message`, {feature} and {other} stand for the two that were found.
    """

    feature: Feature
    others: tuple[Feature, ...]
    message: str = "{feature} is not supported with {other}."
    models: tuple[Feature, ...] = MODELS


_OTHER_BASELINE = "Use Piecewise(...) or a parametric baseline."
_DATA_FORMS = (F.ENTRY, F.INTERVAL, F.BACKGROUND)
_TIES_NEED_COX = (
    "{feature} needs baseline='cox'. With {other}, write grouped times as Interval(lower, upper)."
)
EFRON_NEEDS = (
    "ties='efron' corrects Cox's partial likelihood, so it needs proportional hazards: cure=False, or "
    "CurePromotionTime with transform='hazards'. For this model use ties='grouped', the exact likelihood."
)
REML_NEEDS = (
    "method='reml' needs CureMixture with baseline='cox' and a random term, and no covariates=. "
    "Use the default, exact maximum likelihood."
)

EXCLUSIONS = (
    # What each model class takes.
    Exclusion(
        F.CLASSES, (F.COX,), "{feature} does not support {other}. Use Piecewise(...) or a parametric one."
    ),
    Exclusion(
        F.CLASSES, (F.RANDOM, F.NESTED, F.AR1, F.NO_CURE, F.COVARIATES), "{feature} does not support {other}."
    ),
    Exclusion(
        F.JOINT,
        (F.RANDOM, F.NESTED, F.AR1),
        "{feature} takes random terms only in longitudinal=; the survival part shares those.",
    ),
    Exclusion(F.JOINT, (F.COVARIATES, *_DATA_FORMS), "{other} is not supported by {feature}."),
    Exclusion(F.CLASSES, (F.STRATA, F.GAMMA, F.START_STOP), "{other} is not supported by {feature}."),
    Exclusion(F.JOINT, (F.STRATA, F.GAMMA, F.START_STOP), "{other} is not supported by {feature}."),
    Exclusion(F.TIME_VARYING, (F.MIXTURE, F.PROMOTION, F.CLASSES)),
    Exclusion(F.THRESHOLD, (F.PROMOTION, F.CLASSES, F.JOINT)),
    Exclusion(F.THRESHOLD, (F.NO_CURE,), "{feature} has no meaning with {other}, where nobody is cured."),
    Exclusion(
        F.LATENCY,
        (F.COX,),
        "latency= (the PHPH model) is not supported with {other}. Use Piecewise or a parametric one.",
        models=(F.PROMOTION, F.JOINT),
    ),
    Exclusion(F.TVC, (F.COX, F.PIECEWISE, F.PARAMETRIC), "{feature} needs a Spline baseline, not {other}."),
    Exclusion(
        F.SHAPE,
        (F.COX, F.PIECEWISE, F.SPLINE),
        "{feature} needs a parametric baseline, not {other}. Use strata(...), or a Spline with tvc(...).",
    ),
    Exclusion(
        F.STRATA,
        (F.SHAPE, F.TVC),
        "{feature} cannot be combined with {other}. Use the strata's factor as a term, and in {other}, in its place.",
    ),
    # The forms of the data.
    Exclusion(
        F.BACKGROUND,
        (F.INTERVAL,),
        "{feature} cannot be combined with Interval(...): it needs exact event times.",
    ),
    Exclusion(
        F.COX, (F.INTERVAL, F.BACKGROUND), "{other} is not supported with {feature}. " + _OTHER_BASELINE
    ),
    Exclusion(F.THRESHOLD, (F.INTERVAL, F.BACKGROUND), "{other} is not supported with {feature}."),
    Exclusion(F.START_STOP, (F.INTERVAL, F.COVARIATES), "{feature} cannot be combined with {other}."),
    Exclusion(
        F.START_STOP, (F.AR1,), "{feature} cannot be combined with {other}. Convert the rows with gap_times."
    ),
    Exclusion(F.EFRON, (F.PIECEWISE, F.PARAMETRIC, F.SPLINE), _TIES_NEED_COX),
    Exclusion(F.GROUPED, (F.PIECEWISE, F.PARAMETRIC, F.SPLINE), _TIES_NEED_COX),
    Exclusion(F.EFRON, (F.LATENCY, F.THRESHOLD), EFRON_NEEDS),
    Exclusion(F.EFRON, (F.GROUPED,), "{feature} and {other} are alternatives."),
    Exclusion(
        F.GAMMA,
        (F.NESTED, F.AR1),
        "{feature} must be the only random term, and so cannot go with {other}. Write it as (1 | id).",
    ),
    Exclusion(
        F.WEIGHTS, (F.AR1,), "{feature} cannot be combined with {other}: a repeated row repeats its order."
    ),
    Exclusion(
        F.COVARIATES,
        (F.NESTED, F.AR1),
        "{feature} supports one level of random effects, and neither nested factors nor ar1(...).",
    ),
    # The ways to fit.
    Exclusion(F.REML, (F.FIXED,), "{other} needs method='ml' or 'mcem', not 'reml'."),
    Exclusion(
        F.REML,
        (F.PROMOTION, F.CLASSES, F.JOINT, F.PIECEWISE, F.PARAMETRIC, F.SPLINE, F.COVARIATES),
        REML_NEEDS,
    ),
    Exclusion(
        F.REML,
        (F.ENTRY, F.STRATA, F.GAMMA, F.START_STOP, F.EFRON, F.GROUPED),
        "{other} is not supported with {feature}. Use the default, exact maximum likelihood.",
    ),
    Exclusion(F.SAMPLER, (F.ENTRY, F.GAMMA, F.START_STOP), "{other} is not supported with {feature}."),
    Exclusion(
        F.CLUSTER,
        (F.REML, F.BAYES, F.PRIORS),
        "{feature} asks for a robust covariance, which {other} does not give. Drop it, or use a random term.",
    ),
    Exclusion(F.REML, (F.ROBUST,), "{other} needs a likelihood, which {feature} lacks. Use bootstrap()."),
    Exclusion(
        F.SAMPLER,
        (F.CLASSES, F.JOINT, F.NESTED, F.AR1),
        "{feature} covers missing covariates and one level of random effects, without ar1(...).",
    ),
    Exclusion(
        F.SAMPLER,
        (F.WEIGHTS,),
        "{feature} cannot be combined with {other}: each copy of a row needs a draw of its own.",
    ),
    Exclusion(F.BAYES, (F.JOINT,), "{feature} does not support {other}. Use fit()."),
    Exclusion(F.BAYES, (F.COX,), "{feature} does not support {other}. " + _OTHER_BASELINE),
    Exclusion(F.PENALISED, (F.CLASSES, F.JOINT), "{other} has no {feature}."),
    Exclusion(
        F.PENALISED,
        (F.RANDOM, F.NESTED, F.AR1, F.GAMMA, F.COVARIATES),
        "{feature} does not support {other}. For shrinkage in such a model, use fit(priors=...).",
    ),
    Exclusion(F.PRIORS, (F.REML, F.SAMPLER), "{feature} cannot be combined with {other}. Use the default."),
    Exclusion(
        F.PRIORS,
        (F.ROBUST,),
        "{feature} cannot be combined with {other}: a sandwich would take the prior's pull for precision.",
    ),
)


def with_implied(features: Set[Feature]) -> set[Feature]:
    """These features, and those that they cannot be had without."""
    return {*features, F.RANDOM} if features & {F.NESTED, F.AR1, F.GAMMA, F.REML} else {*features}


def refusal(used: Set[Feature], spelt: dict[Feature, str] | None = None) -> str | None:
    """Why these features cannot go together, or None if they can. `spelt` has the caller's own words for some."""
    words = {feature: feature.value for feature in Feature} | (spelt or {})
    for rule in EXCLUSIONS:
        if rule.feature in used and not used.isdisjoint(rule.models):
            for other in rule.others:
                if other in used:
                    return rule.message.format(feature=words[rule.feature], other=words[other])
    return None


def require(used: Set[Feature], spelt: dict[Feature, str] | None = None) -> None:
    """Raise the `refusal` of these features, if there is one."""
    if (reason := refusal(used, spelt)) is not None:
        raise ValueError(reason)
