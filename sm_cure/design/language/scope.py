"""What a name that is no column stands for: one of the caller's variables, or else a built-in."""

from __future__ import annotations

import ast
import builtins
import contextlib
import pickle
from collections.abc import Sequence
from types import ModuleType

import cloudpickle
import numpy as np
import pandas as pd

from sm_cure._types import Scope
from sm_cure.design import frames
from sm_cure.design.language import names, syntax
from sm_cure.design.language.names import Use
from sm_cure.design.language.terms import misplaced_random_term
from sm_cure.design.language.vocabulary import ADVICE, BUILT_IN
from sm_cure.exceptions import suggestion

OBSERVED = "observed"


def _variable(use: Use, scope: Scope) -> tuple[str, list[str]] | None:
    """The caller's variable that a name begins with, and its attributes. As in R, only a function can be called."""
    head, *attributes = [use.name] if use.quoted or use.name in scope else use.name.split(".")
    if head not in scope or head == OBSERVED:
        return None
    if attributes:
        return (head, attributes) if hasattr(scope[head], attributes[0]) else None
    return (head, []) if callable(scope[head]) or not use.called else None


def lookup(use: Use, scope: Scope) -> tuple[object, list[str]] | None:
    """The object that a name begins with, and the attributes that follow."""
    if found := _variable(use, scope):
        return scope[found[0]], found[1]
    if use.quoted:
        return None
    head, *attributes = use.name.split(".")
    if use.name in BUILT_IN and (use.called or not hasattr(builtins, use.name)):
        return BUILT_IN[use.name], []
    for known in (BUILT_IN, vars(builtins)):
        if head in known and (not attributes or hasattr(known[head], attributes[0])):
            return known[head], attributes
    return None


def _snapshot(value: object) -> object:
    """A copy, so that a variable that changes later, or a global that a function reads, does not change the model."""
    if not isinstance(value, ModuleType | int | float | str):
        with contextlib.suppress(Exception):  # then it can be used but not saved, and `save` says so
            return pickle.loads(cloudpickle.dumps(value))
    return value


def _unknown(use: Use, code: str, tables: Sequence[pd.DataFrame]) -> ValueError:
    if not use.called:
        return ValueError(
            f"There is no column {use.name!r}, which the formula uses.{frames.hint(use.name, *tables)}"
        )
    if use.name in ("offset", "ar1"):
        return ValueError(f"{use.name}(...) must be a term of its own, not part of {code!r}.")
    head = use.name.rpartition(".")[0]
    if head and hasattr(pd.Series, use.name.split(".")[-1]):
        hint = frames.hint(head, *tables)
        return ValueError(f"There is no column or module {head!r}, which the formula uses.{hint}")
    advice = ADVICE.get(use.name.partition(".")[0])
    hint = (
        f" {advice}"
        if advice
        else suggestion(use.name, BUILT_IN) or " Define it, or use one of NumPy's, as np.name."
    )
    return ValueError(f"There is no function {use.name!r}, which the formula uses.{hint}")


def _refuse_random_terms(code: str) -> None:
    for node in ast.walk(syntax.tree(code)):
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitOr):
            first = node.left
            while isinstance(first, ast.BinOp) and isinstance(first.op, ast.Add):
                first = first.left
            if isinstance(first, ast.Constant) and repr(first.value) in ("0", "1"):
                raise misplaced_random_term(f"in {code}")


def capture(codes: Sequence[str], tables: Sequence[pd.DataFrame], scope: Scope) -> dict[str, object]:
    """The caller's variables that the expressions need; a name found nowhere is an error."""
    captured, columns = {}, {name for table in tables for name in table.columns}
    for code in dict.fromkeys(codes):
        _refuse_random_terms(code)
        bare = isinstance(syntax.tree(code), syntax.Free)
        for use in names.uses(code).values():
            if use.column(columns) or (use.called and use.name == OBSERVED):
                continue
            variable, found = _variable(use, scope), lookup(use, scope)
            # A value that is only a module or a function, such as `time` or `scale`, is a misspelt column.
            if found is None or (bare and not found[1] and not _is_data(found[0], bool(variable))):
                raise _unknown(use, code, tables)
            if variable and variable[0] not in captured:
                captured[variable[0]] = _snapshot(scope[variable[0]])
    return captured


def _is_data(value: object, is_callers: bool) -> bool:
    if is_callers:
        return not callable(value) and not isinstance(value, ModuleType)
    return value is np.inf or value is np.nan
