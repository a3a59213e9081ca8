"""The keywords that the constructors pass on to `from_formula`, named for editors and type checkers."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TypedDict

from sm_cure._types import (
    AssociationName,
    BaselineName,
    Column,
    Data,
    EvalEnv,
    LinkName,
    MissingRule,
    TailName,
    TiesName,
    TransformName,
)
from sm_cure.design.covariates import CovariateModels, MissingnessModels
from sm_cure.design.life.matching import LifeTableMatch
from sm_cure.likelihood.piecewise import Piecewise
from sm_cure.likelihood.spline import Spline
from sm_cure.likelihood.transforms import BoxCox, Logarithmic


class _Shared(TypedDict, total=False):
    subset: Column | None
    latency: str | None
    baseline: BaselineName | Piecewise | Spline
    shape: str | None
    weights: Column | None
    missing: MissingRule


class _WithCovariateModels(_Shared, total=False):
    cure: str | bool | None
    covariates: CovariateModels | None
    missingness: MissingnessModels | None
    ties: TiesName
    background_hazard: Column | LifeTableMatch | None


class MixtureOptions(_WithCovariateModels, total=False):
    link: LinkName
    tail: TailName | None
    cure_threshold: float | None


class PromotionOptions(_WithCovariateModels, total=False):
    transform: TransformName | Logarithmic | BoxCox


class LatentClassOptions(_Shared, total=False):
    membership: str | None
    n_classes: int | Sequence[int]
    background_hazard: Column | LifeTableMatch | None


class JointOptions(_Shared, total=False):
    longitudinal: str
    visits: Data
    time: str
    association: AssociationName
    time_varying: Data | None
    cure: str | bool | None
    transform: TransformName | Logarithmic | BoxCox
    ties: TiesName
    eval_env: EvalEnv
