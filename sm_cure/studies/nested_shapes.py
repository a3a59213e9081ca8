"""The `shape=` and `tvc` terms of one model, written in the parameters of another."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from sm_cure._types import Array
from sm_cure.design.predictors import SHAPE, tvc_key
from sm_cure.likelihood.spline import SplineBaseline
from sm_cure.likelihood.spline_basis import SlopeBasis
from sm_cure.studies.aligned import Aligned
from sm_cure.studies.nested_baselines import on_other_knots
from sm_cure.studies.nested_effects import NotNestedError, agree


def _shape_columns(side: Aligned) -> tuple[Array, Array]:
    """The design of the first shape parameter, with its constant, and the positions of its coefficients."""
    matrix, baseline = side.study.predictors["latency"].shape, side.model.baseline
    assert matrix is not None
    columns = side.arrays[SHAPE] * matrix.scale + matrix.centre
    return np.column_stack([np.ones(len(columns)), columns]), np.append(
        baseline.index[0], baseline.regressions
    )


def _tvc_columns(side: Aligned) -> Iterator[tuple[str, Array, SlopeBasis, Array]]:
    """For each column that has a spline: its name, its values, that spline's basis, and its slopes' positions."""
    baseline = side.model.baseline
    assert isinstance(baseline, SplineBaseline)
    bases, done = iter(baseline.bases[1:]), 0
    for number, (_, matrix) in enumerate(side.study.predictors["latency"].tvc):
        columns = side.arrays[tvc_key(number)] * matrix.scale + matrix.centre
        for name, values, basis in zip(matrix.names, columns.T, bases):
            yield name, values, basis, baseline.regressions[done : done + basis.size]
            done += basis.size


def place_shapes(null: Aligned, params: Array, alternative: Aligned, found: Array) -> None:
    """Write what the null's `params` have for those terms into the alternative's, `found`."""
    inner, outer = null.model.baseline, alternative.model.baseline
    if not len(inner.regressions):
        return
    if type(inner) is not type(outer) or not len(outer.regressions):
        raise NotNestedError("it lacks the null's shape= or tvc terms, on the same kind of baseline")
    if not isinstance(inner, SplineBaseline):
        (own, index), (columns, places) = _shape_columns(null), _shape_columns(alternative)
        found[places] = np.linalg.lstsq(columns, own @ params[index], rcond=None)[0]
        if not agree(columns @ found[places], own @ params[index]):
            raise NotNestedError("its shape= lacks a term of the null's")
        return
    for name, values, basis, index in _tvc_columns(null):
        for _, theirs, other, places in _tvc_columns(alternative):
            if agree(values, theirs) and (slopes := on_other_knots(basis, params[index], other)) is not None:
                found[places] = slopes
                break
        else:
            raise NotNestedError(f"it lacks tvc({name}) with all of the null's knots")
