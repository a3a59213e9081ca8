"""A posterior in ArviZ's form: `InferenceData` under ArviZ 0, and xarray's `DataTree` under ArviZ 1."""

from __future__ import annotations

import itertools
import re
import unicodedata
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from sm_cure._types import Array
from sm_cure.estimation.bayes.nuts import extra
from sm_cure.inference.chains import Chains

ArvizData: TypeAlias = Any
"""The class depends on the installed ArviZ."""
_LONGEST_NAME = 240
"""In bytes. The netCDF library takes 256, which leaves room for a number."""


def _for_hdf5(name: str) -> str:
    """A slash would start a group, and neither a null nor half a surrogate pair can be stored."""
    return re.sub("[\0\ud800-\udfff]", "_", name.replace("/", "÷"))


def _for_netcdf_library(name: str) -> str:
    """That library also refuses control characters, long names and a final space, and composes accents."""
    name = re.sub("[\0-\x1f\x7f]", "_", unicodedata.normalize("NFC", _for_hdf5(name)))
    return re.sub(" $", "_", name.encode()[:_LONGEST_NAME].decode(errors="ignore"))


def _storable_names(names: list[str], clean: Callable[[str], str]) -> list[str]:
    """Distinct names. One that needs no cleaning is kept, and a cleaned one is numbered if it is taken."""
    taken, found = {name for name in names if clean(name) == name}, []
    for name in names:
        if (cleaned := clean(name)) != name:
            numbered = (f"{cleaned}_{number}" for number in itertools.count(2))
            name = next(each for each in itertools.chain([cleaned], numbered) if each not in taken)
            taken.add(name)
        found.append(name)
    return found


def to_arviz(state: Chains, loglikes: Array) -> ArvizData:
    """`loglikes` is by chain, draw and unit. Units are numbered, since netCDF cannot hold every index."""
    arviz = extra("arviz")
    is_tree = not arviz.__version__.startswith("0.")
    # ArviZ 0 writes through h5netcdf, and a tree through the netCDF library if that is installed.
    names = _storable_names(state.names, _for_netcdf_library if is_tree else _for_hdf5)
    groups = {
        "posterior": dict(zip(names, np.moveaxis(state.draws, 2, 0).copy())),
        "log_likelihood": {"outcome": loglikes},
        "sample_stats": {"diverging": state.diverging.copy()},
    }
    if is_tree:
        return arviz.from_dict(groups, sample_dims=["chain", "draw"], check_conventions=False)
    return arviz.from_dict(**groups)
