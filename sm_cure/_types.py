"""Type aliases used by every layer, and by the public signatures."""

from collections.abc import Hashable, Mapping, Sequence
from datetime import timedelta
from typing import Any, Literal, Protocol, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

Array = NDArray[Any]
Arrays = dict[str, Array]
"""Design matrices, offsets and responses by name; all have one row per record."""
Numbers: TypeAlias = Array | float
"""An array, or one number that stands for a whole array."""
Flags: TypeAlias = Array | bool | np.bool_


class ConvertsToPandas(Protocol):
    """A polars or Arrow table."""

    def to_pandas(self) -> pd.DataFrame: ...


class ConvertsToNumPy(Protocol):
    """A polars or Arrow column, or any other array."""

    def __len__(self) -> int: ...

    def to_numpy(self) -> Array: ...


Data: TypeAlias = (
    pd.DataFrame | ConvertsToPandas | Mapping[str, object] | Sequence[Mapping[str, object]] | Array
)
"""A table: a DataFrame of any library, a dict of columns, a list of rows or a record array."""
NewData: TypeAlias = Data | pd.Series | Sequence[float] | Sequence[Sequence[float]]
"""Rows to predict for: a table or, for a model built from arrays, an array like its `exog`."""
Vector: TypeAlias = Sequence[object] | Array | pd.Series
"""One value for each row. A Series is matched by its index, and anything else by position."""
Design: TypeAlias = Vector | pd.DataFrame | ConvertsToNumPy
"""An argument of a constructor: one or more columns."""
Column: TypeAlias = str | Vector | ConvertsToNumPy
"""The name of a column of the data, or its values."""
Time: TypeAlias = float | timedelta | np.timedelta64
Times: TypeAlias = Time | Sequence[Time] | Array | pd.Series
PerRow: TypeAlias = str | Times | Mapping[Hashable, float] | Sequence[Sequence[float]] | pd.DataFrame
"""One number for everyone; or a column's name; or a number, or a row of numbers, for each row."""
Weights: TypeAlias = Column | Mapping[Hashable, float]
Settings: TypeAlias = Mapping[str, object]
"""For each column, the value or values to give everyone."""
Params: TypeAlias = Sequence[float] | Array | pd.Series | Mapping[str, float]
"""A value for each parameter, by name or in the order of `params`."""
ParamSets: TypeAlias = Params | pd.DataFrame | Sequence[Sequence[float]]
"""One vector of parameters, or a row for each of several."""
LabelMap: TypeAlias = Mapping[Any, str]
"""What to call a variable, a submodel, or a pair (variable, level)."""
Seed: TypeAlias = int | np.integer | Sequence[int] | np.random.Generator | None
Scope: TypeAlias = Mapping[str, object]
"""Variables that a formula can name."""


class PatsyEnvironment(Protocol):
    @property
    def namespace(self) -> Scope: ...


EvalEnv: TypeAlias = int | Scope | PatsyEnvironment

LinkName = Literal["logit", "probit", "cloglog"]
TiesName = Literal["breslow", "efron", "grouped"]
SplineScale = Literal["hazard", "odds", "normal", "time"]
TailName = Literal["zero", "exponential"]
TransformName = Literal["hazards", "odds"]
AssociationName = Literal["effects", "trajectory"]
MissingRule = Literal["drop", "raise"]
MethodName = Literal["ml", "newton", "reml", "mcem", "bfgs", "lbfgs", "cg", "ncg", "nm", "powell", "minimize"]
CovarianceName = Literal["nonrobust", "HC0", "hc0", "cluster", "imputation"]
FamilyName = Literal["normal", "lognormal", "logistic", "multinomial", "cumulative_logit", "poisson"]
SamplerName = Literal["auto", "nuts", "metropolis"]
EffectsMode = Literal["typical", "cluster", "population"]
ResidualKind = Literal["martingale", "cox_snell", "deviance"]
TimeScale = Literal["km", "rank", "identity", "log"]
MarginPlace = Literal["overall", "mean", "median", "zero", "all"]
MarginMethod = Literal["dydx", "eyex", "dyex", "eydx"]
BaselineName = Literal[
    "cox",
    "exponential",
    "weibull",
    "gompertz",
    "weibull_aft",
    "lognormal",
    "loglogistic",
    "gamma",
    "gengamma",
]
CauseName = Literal["disease", "other"]
Quantity = Literal[
    "cure",
    "survival",
    "uncured_survival",
    "hazard",
    "cumulative_hazard",
    "conditional_cure",
    "rmst",
    "median_uncured",
    "uncured_quantile",
    "quantile",
    "time_to_cure",
    "class_probability",
    "all_cause_survival",
    "all_cause_hazard",
    "mean",
    "expected_survival",
    "all_cause_rmst",
    "all_cause_mean",
    "life_years_lost",
    "crude_probability",
]
