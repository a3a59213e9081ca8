"""The outcome of a person whose intensity is a sum over stretches of time, under S = exp(-G(A))."""

from __future__ import annotations

import numpy as np

from sm_cure._types import Array
from sm_cure.integration.parts import Function, Part, Sum, as_variable
from sm_cure.likelihood.structures import Transformed
from sm_cure.likelihood.tape import column


def added(*parts: Part) -> Part:
    return Sum(len(parts[0].value), [(part, None, 1.0) for part in parts])


def given_total(structure: Transformed, total: Part, event: Array | None = None) -> Part:
    """-G(A), and log G'(A) too where there is an `event`."""
    return Function(
        total, structure.given_total(as_variable(total), np.False_ if event is None else column(event))
    )


def between_totals(structure: Transformed, before: Part, after: Part, event: Array) -> Part:
    """The log of S(before) - S(after) for an `event`, and otherwise of S(before)."""
    size, waiting = len(event), given_total(structure, before)
    fall = Sum(size, [(waiting, None, 1.0), (given_total(structure, after), None, -1.0)])
    return Sum(
        size, [(waiting, None, 1.0), (Function(fall, as_variable(fall).log1mexp()), None, event * 1.0)]
    )
