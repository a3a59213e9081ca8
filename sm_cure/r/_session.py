"""The one place that talks to R. Code is always the project's own text; data cross as objects."""

from __future__ import annotations

import functools
import warnings
from collections.abc import Mapping, Sequence
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

_EVALUATE = """
function(code, objects, packages) {
  said <- character()
  keep <- function(w) { said <<- c(said, conditionMessage(w)); invokeRestart("muffleWarning") }
  tryCatch({
    for (name in packages) suppressWarnings(suppressMessages(library(name, character.only = TRUE)))
    scope <- list2env(objects, parent = globalenv())
    utils::capture.output(
      value <- suppressMessages(withCallingHandlers(eval(parse(text = code), scope), warning = keep))
    )
    list(value = value, warnings = as.list(unique(said)))
  }, error = function(e) list(error = conditionMessage(e)))
}
"""
_VERSION = 'if (requireNamespace(name, quietly = TRUE)) utils::packageDescription(name)$Version else ""'


class RError(ValueError):
    """R stopped with an error."""


@functools.cache
def _robjects() -> ModuleType:
    try:
        with warnings.catch_warnings():  # rpy2 remarks on each environment variable that R redefines
            warnings.simplefilter("ignore")
            import rpy2.robjects
    except Exception as error:  # a missing or mismatched R surfaces as several unrelated classes
        raise ImportError(
            f"sm_cure.r needs R and rpy2, which did not load ({error}). Install R, then run "
            "pip install 'sm_cure[r]'. rpy2 3.6 cannot load R 4.2, while 3.5.17 can: with that R, run "
            "pip install rpy2==3.5.17."
        ) from error
    return rpy2.robjects


def _to_r(value: Any) -> Any:
    r = _robjects()
    if isinstance(value, pd.DataFrame):
        return r.baseenv["list2DF"](_to_r(dict(value.items())))
    if isinstance(value, Mapping):
        return r.ListVector({name: _to_r(item) for name, item in value.items()})
    if isinstance(value, pd.Series) and isinstance(value.dtype, pd.CategoricalDtype):
        levels = r.StrVector([str(level) for level in value.cat.categories])
        codes = r.IntVector(range(len(levels)))
        return r.baseenv["factor"](_to_r(value.cat.codes), codes, levels, ordered=bool(value.cat.ordered))
    array = np.atleast_1d(value)
    if array.dtype.kind in "OU":
        return r.StrVector([str(item) for item in array])
    return (
        r.BoolVector(array.tolist()) if array.dtype == bool else r.FloatVector(array.astype(float).tolist())
    )


def _to_python(value: Any) -> Any:
    """Plain values: a dict if there are names, a list of rows for a matrix, and a scalar for one number."""
    r = _robjects()
    if value is r.NULL or isinstance(value, type(r.NULL)):
        return None
    is_list = isinstance(value, r.ListVector)
    items = [_to_python(item) for item in value] if is_list else list(value)
    attributes = list(value.list_attrs())
    if "dim" in attributes:
        return np.reshape(items, list(value.do_slot("dim")), order="F").tolist()
    if "names" in attributes:
        return dict(zip(value.do_slot("names"), items))
    return items[0] if len(items) == 1 and not is_list else items


def run(code: str, packages: Sequence[str] = (), /, **objects: object) -> tuple[Any, list[str]]:
    """The value of `code`, evaluated silently among `objects`, and the warnings that it raised."""
    r = _robjects()
    for package in packages:
        version(package)
    # The caller may have activated converters of their own.
    with r.default_converter.context():
        answer = _to_python(r.r(_EVALUATE)(code, _to_r(objects), r.StrVector(list(packages))))
    if "error" in answer:
        raise RError(f"R stopped: {answer['error'].strip()}")
    return answer["value"], answer["warnings"]


def version(package: str) -> str:
    """The installed version of an R package; an ImportError says how to get one."""
    found = run(_VERSION, name=package)[0]
    if not found:
        raise ImportError(
            f'The R package {package} is not installed. In R, run install.packages("{package}").'
        )
    return found
