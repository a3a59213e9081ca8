"""One submodel's fixed part: its matrix and its offsets."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from sm_cure._types import Array, Arrays
from sm_cure.design import frames
from sm_cure.design.formula import TimeVaryingEffect
from sm_cure.design.language import names
from sm_cure.design.language.expressions import Expression
from sm_cure.design.matrices import Matrix
from sm_cure.design.strata import STRATUM, Strata
from sm_cure.exceptions import issue

SHAPE = "latency.shape"
"""The key of the design of a baseline's shape, which has no intercept."""


def tvc_key(number: int) -> str:
    return f"latency.tvc{number}"


class Predictor:
    """Builds `arrays[key]` and, if there are offsets, `arrays[key + ".offset"]`.

    A latency also builds what its baseline reads: each row's stratum, and the designs of its `shape` and `tvc` terms.
    """

    def __init__(
        self,
        key: str,
        matrix: Matrix,
        offsets: tuple[str, ...],
        strata: Strata | None = None,
        shape: Matrix | None = None,
        tvc: Sequence[tuple[TimeVaryingEffect, Matrix]] = (),
    ) -> None:
        self.key, self.matrix, self.strata, self.shape, self.tvc = key, matrix, strata, shape, tvc
        self.offsets = [Expression(code, matrix.frame, matrix.namespace) for code in offsets]
        self.further = {tvc_key(at): own for at, (_, own) in enumerate(tvc)} | (
            {SHAPE: shape} if shape else {}
        )
        others = [*self.offsets, *(strata.expressions if strata else [])]
        others += [each for own in self.further.values() for each in own.expressions.values()]
        self.expressions = [*matrix.expressions.values(), *others]
        self.variables = [*matrix.variables, *(name for each in others for name in each.variables)]

    def arrays(self, frame: pd.DataFrame, strict: bool, built: dict[int, Array]) -> Arrays:
        """`built` holds the matrices already made for `frame`; submodels often share one."""
        whole = self.matrix.whole
        if id(whole) not in built:
            built[id(whole)] = whole.build(frame, strict)
        arrays = {self.key: built[id(whole)][:, int(whole is not self.matrix) :]}
        for expression in self.offsets:
            offset = expression.numbers(frame, f"offset({expression.code})")
            frames.require(
                ~np.isfinite(offset) & strict,
                frame.index,
                f"offset({expression.code}) is not a finite number",
            )
            arrays[f"{self.key}.offset"] = arrays.get(f"{self.key}.offset", 0.0) + offset
        if self.strata:
            arrays[STRATUM] = self.strata.of(frame)
        return arrays | {key: own.build(frame, strict) for key, own in self.further.items()}


def build(predictors: Iterable[Any], frame: pd.DataFrame, strict: bool = True) -> Arrays:
    """The arrays of several predictors on one table."""
    built: dict[int, Array] = {}
    return {key: value for part in predictors for key, value in part.arrays(frame, strict, built).items()}


def gaps_handled(predictors: list[Predictor]) -> set[str]:
    """The columns that may have gaps, because no term that reads them needs them in every row."""
    variables = {name for predictor in predictors for name in predictor.variables}
    return variables - {
        name
        for predictor in predictors
        for each in predictor.expressions
        for name in names.required_in(each.code, each.variables, predictor.matrix.namespace.first_format)
    }


def warn_of_extrapolation(predictors: Iterable[Predictor], frame: pd.DataFrame) -> None:
    """Warn if new rows take a spline beyond the data. Terms whose columns are elsewhere are not asked."""
    expressions = {each.code: each for predictor in predictors for each in predictor.expressions}
    for expression in expressions.values():
        if all(name in frame for name in expression.variables):
            issue(expression.extrapolation_notes(frame))
