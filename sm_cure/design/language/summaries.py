"""Summaries within an expression, such as the mean in `x - x.mean()`, held at their values on some rows."""

from __future__ import annotations

import ast
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from sm_cure.design.language.namespace import Namespace
from sm_cure.design.language.program import Program, summaries_key
from sm_cure.design.language.stateful import Learnt


def _summaries(program: Program, node: ast.AST, rows: pd.DataFrame) -> Iterator[tuple[ast.AST, object]]:
    """The largest parts that read columns, and have no value for each row."""
    if isinstance(node, ast.expr) and not isinstance(node, ast.Starred | ast.Slice):
        if not program.columns_of(node):
            return
        try:
            with np.errstate(all="ignore"):
                value = program.run(rows, node)
        except ValueError:  # it has a meaning only in its place, as inside a lambda
            value = None
        is_array = isinstance(value, np.ndarray | pd.Series)
        if (
            np.isscalar(value)
            or isinstance(value, pd.Timestamp)
            or (is_array and np.shape(value)[:1] != (len(rows),))
        ):
            yield node, value
            return
    for child in ast.iter_child_nodes(node):
        yield from _summaries(program, child, rows)


def learn_summaries(code: str, rows: pd.DataFrame, namespace: Namespace) -> dict[str, Learnt]:
    """The entry for `Namespace.learnt` under which the expression uses these rows' summaries on any other rows."""
    program = Program(code, rows.columns, replace(namespace, learnt={}), term=True)
    places = {node: str(at) for at, node in enumerate(ast.walk(program.root))}
    return {
        summaries_key(code): {places[node]: value for node, value in _summaries(program, program.root, rows)}
    }
