"""The program that holds sm_cure's own R. `_session` starts it, and it ends when its input does.

It imports nothing of sm_cure, so that it starts quickly. Code is always the project's own text; data cross as
objects.
"""

from __future__ import annotations

import os
import pickle
import subprocess
import sys
import tempfile
from collections.abc import Mapping
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

# Each request starts from the same seed, workspace and search path, whatever came before it.
_EVALUATE = """
function(code, objects, packages, libraries) {
  said <- character()
  keep <- function(w) { said <<- c(said, conditionMessage(w)); invokeRestart("muffleWarning") }
  attached <- search()
  on.exit({
    for (name in setdiff(search(), attached)) detach(name, character.only = TRUE, force = TRUE)
    rm(list = ls(globalenv(), all.names = TRUE), envir = globalenv())
  })
  tryCatch({
    .libPaths(libraries)
    for (name in packages) suppressWarnings(suppressMessages(library(name, character.only = TRUE)))
    set.seed(1)
    scope <- list2env(objects, parent = globalenv())
    utils::capture.output(
      value <- suppressMessages(withCallingHandlers(eval(parse(text = code), scope), warning = keep))
    )
    list(value = value, warnings = as.list(unique(said)))
  }, error = function(e) list(error = conditionMessage(e)))
}
"""
_WRITE_LIBRARIES = "base::writeLines(base::enc2utf8(base::.libPaths()),base::commandArgs(TRUE),useBytes=TRUE)"


def _to_r(r: ModuleType, value: Any) -> Any:
    if isinstance(value, pd.DataFrame):
        return r.baseenv["list2DF"](_to_r(r, dict(value.items())))
    if isinstance(value, Mapping):
        return r.ListVector({name: _to_r(r, item) for name, item in value.items()})
    if isinstance(value, pd.Series) and isinstance(value.dtype, pd.CategoricalDtype):
        levels = r.StrVector([str(level) for level in value.cat.categories])
        codes = r.IntVector(range(len(levels)))
        return r.baseenv["factor"](_to_r(r, value.cat.codes), codes, levels, ordered=bool(value.cat.ordered))
    array = np.atleast_1d(value)
    if array.dtype.kind in "OU":
        return r.StrVector([str(item) for item in array])
    return (
        r.BoolVector(array.tolist()) if array.dtype == bool else r.FloatVector(array.astype(float).tolist())
    )


def _plain(item: object) -> object:
    return item if type(item) in (bool, int, float, str) else np.nan


def _to_python(r: ModuleType, value: Any) -> Any:
    """Plain values: a dict if there are names, a list of rows for a matrix, and a scalar for one number."""
    if value is r.NULL or isinstance(value, type(r.NULL)):
        return None
    is_list = isinstance(value, r.ListVector)
    # R's missing values are objects of rpy2's, and the caller is not to load that.
    items: list[Any] = [_to_python(r, item) if is_list else _plain(item) for item in value]
    attributes = list(value.list_attrs())
    if "dim" in attributes:
        return np.reshape(items, list(value.do_slot("dim")), order="F").tolist()
    if "names" in attributes:
        return dict(zip(value.do_slot("names"), items))
    return items[0] if len(items) == 1 and not is_list else items


def _usual_libraries(home: str) -> list[str]:
    """Where the user's R looks for packages. Its start-up files can say so, as renv's do, so another R reads them."""
    with tempfile.TemporaryDirectory() as folder:
        listed = Path(folder, "libraries")
        command = [str(Path(home, "bin", "Rscript")), "-e", _WRITE_LIBRARIES, str(listed)]
        for skipped in ([], ["--no-init-file"]):  # a profile that fails stops Rscript
            subprocess.run([command[0], *skipped, *command[1:]], check=False)
            if listed.exists():
                return listed.read_text(encoding="utf-8").splitlines()
    return []


def _start_r() -> tuple[ModuleType, list[str]]:
    """rpy2's `robjects`, on an R that has read no profile and no saved workspace; and the usual libraries."""
    from rpy2.rinterface_lib import embedded, openrlib

    libraries = _usual_libraries(openrlib.R_HOME)
    embedded.set_initoptions(("sm_cure", "--vanilla", "--quiet"))
    from rpy2 import robjects

    return robjects, libraries


def serve() -> None:
    """Say whether R has started, then answer each request."""
    # R and its packages print, so the messages move off the standard streams.
    requests, answers = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(sys.stderr.fileno(), 1)

    def send(answer: object) -> None:
        pickle.dump(answer, answers)
        answers.flush()

    try:
        r, usual = _start_r()
    except Exception as error:  # a missing or mismatched R surfaces as several unrelated classes
        send({"error": str(error)})
        return
    send({})
    evaluate = r.r(_EVALUATE)
    while requests.peek(1):
        code, objects, packages, libraries = pickle.load(requests)
        found = evaluate(code, _to_r(r, objects), r.StrVector(packages), r.StrVector(libraries + usual))
        send(_to_python(r, found))


if __name__ == "__main__":
    serve()
