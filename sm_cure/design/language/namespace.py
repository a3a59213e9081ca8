"""What an expression's value depends on, beside the rows."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from sm_cure._types import Scope
from sm_cure.design.columns import OwnType
from sm_cure.design.language import names
from sm_cure.design.language.stateful import Learnt


@dataclass(frozen=True)
class Namespace:
    """All that an expression's value depends on, beside the rows.

    Attributes
    ----------
    variables : dict
        The caller's.
    types : dict
        For columns that `columns.plain` has changed, what they were.
    learnt : dict
        What R's stateful functions have learnt from the whole table.
    modelled : collection of str
        The columns whose gaps a model will fill.
    first_format : bool
        The table was saved in format 1, and keeps that meaning: operators are Python's, and transforms take no weights.
    """

    variables: Scope = field(default_factory=dict)
    types: dict[str, OwnType] = field(default_factory=dict)
    learnt: dict[str, Learnt] = field(default_factory=dict)
    modelled: Collection[str] = ()
    first_format: bool = False

    def complete_rows(self, frame: pd.DataFrame, codes: list[str]) -> pd.DataFrame:
        """The rows that have the modelled columns which the expressions read."""
        gaps = np.zeros(len(frame), bool)
        for name in self.modelled_in(codes, frame):
            gaps |= pd.isna(frame[name].array)
        return frame[~gaps] if gaps.any() else frame

    def modelled_in(self, codes: list[str], frame: pd.DataFrame) -> set[str]:
        if not self.modelled:
            return set()
        return {name for code in codes for name in names.columns_in(code, frame.columns)} & {*self.modelled}


def indicator(column: str) -> str:
    """The name of the hidden column that says where `column` was observed."""
    return f"observed({column})"
