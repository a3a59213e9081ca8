"""The names that every formula knows: NumPy and pandas, patsy's, and R's most used."""

from __future__ import annotations

import builtins
import math
from collections.abc import Callable

import numpy as np
import pandas as pd
import patsy
import patsy.builtins
from scipy import special

from sm_cure._types import Array
from sm_cure.design import columns
from sm_cure.design.language import bases, factors, operators, stateful, surv
from sm_cure.design.language.operators import Values


def _log(x: Values, base: float | None = None) -> Values:
    return np.log(x) if base is None else np.log(x) / np.log(base)


def _combine(*values: object, **named: object) -> list[object]:
    """R's `c`. Names only label the values."""
    listed = (each if pd.api.types.is_list_like(each) else [each] for each in (*values, *named.values()))
    return [value for each in listed for value in each]  # type: ignore[attr-defined]


def _ifelse(test: Values, yes: Values, no: Values) -> pd.Series:
    flags = operators.as_logical(test)
    branches = [pd.Series(branch, flags.index) for branch in (yes, no)]
    if branches[0].dtype != branches[1].dtype or branches[0].dtype == "category":
        numbers = all(branch.dtype.kind in "biuf" for branch in branches)
        branches = [branch.astype(float if numbers else object) for branch in branches]
    return branches[0].where(flags.fillna(False).astype(bool), branches[1]).where(flags.notna())


def _parallel(which: str) -> Callable[..., pd.Series]:
    def extreme(*values: Values, na_rm: bool = False) -> pd.Series:
        return getattr(pd.DataFrame(dict(enumerate(values))), which)(axis=1, skipna=na_rm)

    return extreme


def _summary(method: str) -> Callable[..., object]:
    """R's summary of a column, except that gaps are skipped by default. Otherwise, Python's function."""

    def summary(x: object, *others: object, na_rm: bool = True, **keywords: object) -> object:
        if method in ("min", "max") and isinstance(x, pd.Series):
            x, others = pd.concat([x, *map(pd.Series, others)]), ()
        if hasattr(builtins, method) and (others or keywords or not isinstance(x, pd.Series)):
            return getattr(builtins, method)(x, *others, **keywords)
        if others or keywords:
            raise ValueError(f"{method} takes only a column and na.rm")
        return getattr(pd.Series(x), method)(skipna=na_rm)

    return summary


def _quantile(x: Values, probs: Values | None = None, na_rm: bool = True) -> Array:
    function = np.nanquantile if na_rm else np.quantile
    return function(np.asarray(x, float), np.linspace(0, 1, 5) if probs is None else probs)


def _round(number: pd.Series | float, ndigits: int | None = None, digits: int | None = None) -> Values:
    places = digits if ndigits is None else ndigits
    return round(number) if places is None else round(number, places)


def _as_numeric(x: Values) -> Values:
    """As in R, a factor gives the positions of its levels, from 1. A duration is in days."""
    if np.ndim(x) == 0:
        return float(x)  # type: ignore[arg-type]
    column = pd.Series(x)
    if column.dtype == "category":
        return (column.cat.codes.astype(np.int64) + 1).where(column.notna())
    if column.dtype.kind == "M":
        column = column - pd.Timestamp(0, tz=column.dt.tz)
    if column.dtype.kind == "m":
        return column / pd.Timedelta(days=1)
    return pd.to_numeric(column, errors="coerce").astype(float)


def _as_character(x: Values) -> pd.Series:
    return pd.Series(x).astype(object).map(columns.as_text, na_action="ignore")


def _text_method(method: str) -> Callable[[Values], pd.Series]:
    return lambda x: getattr(_as_character(x).str, method)()


_NUMPY = "exp expm1 sqrt log2 log10 log1p sin cos tan sinh cosh tanh floor trunc sign".split()  # noqa: SIM905
BUILT_IN: dict[str, object] = {
    "np": np,
    "pd": pd,
    **{name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__},
    "C": factors.coded,
    "center": stateful.center,
    "standardize": stateful.standardize,
    "scale": stateful.standardize,
    "bs": bases.bs,
    # R's constants
    **{"TRUE": True, "T": True, "FALSE": False, "F": False},
    **{"NA": np.nan, "NaN": np.nan, "NULL": None, "Inf": np.inf, "pi": np.pi},
    # Arithmetic
    **{name: getattr(np, name) for name in _NUMPY},
    **{"asin": np.arcsin, "acos": np.arccos, "atan": np.arctan, "asinh": np.arcsinh, "ceiling": np.ceil},
    **{"log": _log, "round": _round, "plogis": special.expit, "qlogis": special.logit},
    **{"pmin": _parallel("min"), "pmax": _parallel("max"), "ifelse": _ifelse},
    **{name: _summary(name) for name in ("mean", "median", "var", "min", "max", "sum")},
    **{"sd": _summary("std"), "quantile": _quantile, "c": _combine, "seq": operators.sequence},
    # Types
    **{"as.numeric": _as_numeric, "as.double": _as_numeric, "as.integer": lambda x: np.trunc(_as_numeric(x))},
    **{"as.logical": operators.as_logical, "as.character": _as_character, "as.Date": pd.to_datetime},
    **{"tolower": _text_method("lower"), "toupper": _text_method("upper"), "trimws": _text_method("strip")},
    "is.na": pd.isna,
    "xor": lambda x, y: operators.as_logical(x) ^ operators.as_logical(y),
    # Factors and curves
    **dict.fromkeys(["factor", "as.factor", "droplevels"], factors.factor),
    **dict.fromkeys(["ordered", "as.ordered"], factors.ordered),
    **{"relevel": factors.relevel, "cut": factors.cut},
    **{"interaction": factors.interaction, "addNA": factors.with_missing_level},
    **{"contr.treatment": patsy.Treatment, "contr.sum": patsy.Sum, "contr.poly": patsy.Poly},
    **{"contr.helmert": patsy.Helmert, "ns": bases.ns, "poly": bases.poly},
    # What `formula` and `syntax` write
    **{"Surv.left": surv.left, "Surv.lower": surv.lower, "Surv.upper": surv.upper},
    **{"_truth_": operators.truth, "_within_": operators.within, "_sequence_": operators.sequence},
}

_IN_PLACE_OF: list[tuple[object, object]] = [
    (patsy.builtins.C, factors.coded),
    *(
        (vars(patsy)[name].__patsy_stateful_transform__, BUILT_IN[name])
        for name in ("center", "standardize", "bs")
    ),
    *((getattr(math, name), BUILT_IN[name]) for name in ("log", "exp", "sqrt", "log2", "log10", "log1p")),
]

ADVICE = {
    "strata": "Add strata(x) to the survival formula by itself. For an effect in each stratum, add age:C(x) too.",
    "cluster": "Add cluster(id) to the survival formula by itself.",
    "frailty": "Add frailty(id) to the survival formula by itself.",
    "tvc": "Add tvc(x, knots) to the survival formula by itself.",
    "tt": "For an effect that changes with time, use tvc(x, knots) with a Spline; or split the rows, and pass id=.",
    **dict.fromkeys(["pspline", "rcs", "s", "nsk"], "Use ns(x, df) or bs(x, df) for a spline."),
}
"""What to write for functions of R's that are not here."""


def ours(function: object) -> object:
    """The version of a function that takes whole columns and weights, if there is one."""
    transform = getattr(function, "__patsy_stateful_transform__", None)  # a class, which a copy shares
    for theirs, own in _IN_PLACE_OF:
        if theirs is function or theirs is transform:
            return own
    return function if transform is None else stateful.from_patsy(function)
