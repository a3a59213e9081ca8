"""The strata that each have a baseline of their own."""

from __future__ import annotations

import numpy as np
import pandas as pd

from sm_cure._types import Array
from sm_cure.design import frames, grouping, text
from sm_cure.design.language.expressions import Expression, evaluate
from sm_cure.design.language.namespace import Namespace
from sm_cure.design.matrices import level_codes

STRATUM = "latency.stratum"
"""The key, among the designs, of each record's stratum."""


class Strata:
    """The combinations of some expressions' values. `codes` index `levels`, for each fitted row."""

    def __init__(self, parts: tuple[str, ...], frame: pd.DataFrame, namespace: Namespace) -> None:
        self.parts, self.name = parts, f"strata({', '.join(parts)})"
        self.expressions = [Expression(code, frame, namespace) for code in parts]
        values = [grouping.labels([evaluate(code, frame, namespace)]) for code in parts]
        for code, own in zip(parts, values):
            frames.require(own.codes < 0, frame.index, f"The stratum {code!r} is missing")
            text.refuse_twin_levels(code, own, frame.index)
        self._part_levels = [own.categories for own in values]
        self._numbers, self.codes = np.unique(
            self._number([own.codes for own in values]), return_inverse=True
        )
        places = np.unravel_index(self._numbers, [len(levels) for levels in self._part_levels])
        columns = [levels[place] for levels, place in zip(self._part_levels, places)]
        self.levels = columns[0] if len(parts) == 1 else pd.MultiIndex.from_arrays(columns).to_flat_index()

    def _number(self, codes: list[Array]) -> Array:
        return np.asarray(np.ravel_multi_index(codes, [len(levels) for levels in self._part_levels]))

    @property
    def index(self) -> pd.Index:
        """The levels, to label a table."""
        return self.levels.rename(", ".join(self.parts))

    def label(self, code: int) -> str:
        """A stratum as a parameter's name and a message have it."""
        values = self.levels[code] if len(self.parts) > 1 else [self.levels[code]]
        return ", ".join(f"{part}={value}" for part, value in zip(self.parts, values))

    def of(self, frame: pd.DataFrame) -> Array:
        """Each row's stratum."""
        codes = []
        for expression, levels in zip(self.expressions, self._part_levels):
            values = expression(frame) if expression.column is None else frame[expression.column]
            codes.append(level_codes(values, levels, expression.code, frame.index))
        numbers = self._number(codes)
        frames.require(
            ~np.isin(numbers, self._numbers), frame.index, f"{self.name} has an unseen combination"
        )
        return np.searchsorted(self._numbers, numbers)
