"""What a results object needs of its model. The models, a layer further out, provide it."""

from __future__ import annotations

from typing import Protocol

from sm_cure.estimation.problem import Problem
from sm_cure.inference.chains import Chains
from sm_cure.inference.class_counts import Jumps
from sm_cure.inference.regularized import RegularizedState
from sm_cure.inference.state import State

Found = State | Chains | Jumps | RegularizedState
"""The saved record of a fit."""


class Specification(Protocol):
    @property
    def formula(self) -> str: ...


class ModelInternals(Protocol):
    """See `sm_cure.models.internals.Internals`. It can be pickled, which a `Problem` cannot."""

    problem: Problem

    @property
    def specification(self) -> Specification: ...

    def facts(self) -> dict[str, str]: ...

    def changed(self, **changes: object) -> Model: ...

    def pickled(self, found: Found | None) -> tuple[object, ...]: ...


class Model(Protocol):
    k_constant: int

    @property
    def internals(self) -> ModelInternals: ...
