"""One submodel's fixed part: its matrix and its offsets."""

from __future__ import annotations

from collections.abc import Iterable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from sm_cure._types import Array, Arrays, Scope
from sm_cure.design import formula, frames
from sm_cure.design.matrices import Matrix, complete_rows, evaluate
from sm_cure.design.rowwise import Expression


class Predictor:
    """Builds `arrays[key]` and, if there are offsets, `arrays[key + ".offset"]`."""

    def __init__(
        self,
        key: str,
        matrix: Matrix,
        offsets: tuple[str, ...],
        frame: pd.DataFrame,
        namespace: Scope,
    ) -> None:
        def offset(code: str, rows: pd.DataFrame) -> Array:
            return frames.numbers(evaluate(code, rows, namespace), f"offset({code})", rows.index)

        self.key, self.matrix = key, matrix
        self.offsets = [
            Expression(code, partial(offset, code), complete_rows(frame, [code])) for code in offsets
        ]
        self.variables = [
            *matrix.variables,
            *(name for code in offsets for name in formula.columns_in(code, frame)),
        ]

    def arrays(self, frame: pd.DataFrame, strict: bool, built: dict[int, Array]) -> Arrays:
        """`built` holds the matrices already made for `frame`; submodels often share one."""
        whole = self.matrix.whole
        if id(whole) not in built:
            built[id(whole)] = whole.build(frame, strict)
        arrays = {self.key: built[id(whole)][:, int(whole is not self.matrix) :]}
        for expression in self.offsets:
            offset = expression(frame)
            frames.require(
                ~np.isfinite(offset) & strict,
                frame.index,
                f"offset({expression.code}) is not a finite number",
            )
            arrays[f"{self.key}.offset"] = arrays.get(f"{self.key}.offset", 0.0) + offset
        return arrays


def build(predictors: Iterable[Any], frame: pd.DataFrame, strict: bool = True) -> Arrays:
    """The arrays of several predictors on one table."""
    built: dict[int, Array] = {}
    return {key: value for part in predictors for key, value in part.arrays(frame, strict, built).items()}


def gaps_handled(predictors: list[Predictor]) -> set[str]:
    """The columns that may have gaps, because every term that reads them fills those in."""
    variables = {name for predictor in predictors for name in predictor.variables}
    codes = [code for predictor in predictors for code in predictor.matrix.codes]
    codes += [offset.code for predictor in predictors for offset in predictor.offsets]
    return variables - {name for code in codes for name in formula.required_in(code, variables)}
