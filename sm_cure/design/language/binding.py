"""Replace the names in an expression by what they stand for, and its operators by those that know R's rules."""

from __future__ import annotations

import ast
import functools
from collections.abc import Callable, Collection
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from sm_cure.design import frames
from sm_cure.design.language import factors, names, operators, scope, syntax, vocabulary
from sm_cure.design.language.namespace import Namespace, indicator
from sm_cure.design.language.stateful import Learnt, Stateful
from sm_cure.design.language.syntax import Free

ROWS = "_rows_"
"""The identifier of the table that an expression is run on."""
_COMPARISONS = {ast.Eq: "eq", ast.NotEq: "ne", ast.Lt: "lt", ast.LtE: "le", ast.Gt: "gt", ast.GtE: "ge"}
_OPERATORS: dict[type, Callable[..., object]] = {
    ast.Add: operators.add,
    ast.Sub: operators.subtract,
    ast.Pow: operators.power,
    ast.BitAnd: operators.both,
    ast.BitOr: operators.either,
}


class Remembering:
    """One call of a stateful function. It learns the first time that it is made."""

    def __init__(self, function: Stateful, memory: dict[str, Learnt], key: str, weighted: bool) -> None:
        self.function, self.memory, self.key, self.weighted = function, memory, key, weighted

    def __call__(self, rows: pd.DataFrame, *arguments: Any, **keywords: object) -> object:
        if self.key not in self.memory:
            weights = None
            is_per_row = not arguments or np.shape(arguments[0])[:1] == (len(rows),)
            if self.weighted and is_per_row and frames.WEIGHTS in rows:
                # A row whose weight is missing or negative is dropped or refused later.
                weights = np.fmax(frames.numbers(rows[frames.WEIGHTS], "weights", rows.index), 0)
            self.memory[self.key] = self.function.learn(weights, *arguments, **keywords)
        return self.function.apply(self.memory[self.key], *arguments, **keywords)


class Binding(ast.NodeTransformer):
    """An expression's tree, in which each column and each other value has an identifier of its own.

    Attributes
    ----------
    values, columns : dict
        What each identifier stands for: an object, or the name of a column.
    callers : set
        The identifiers of the caller's own objects.
    stateful : dict
        The stateful calls, innermost first.
    wrappers : set
        The calls whose results cannot be stored as a column: `C`, bases, and what learns from the fitted rows.
    """

    def __init__(self, code: str, available: Collection[str], namespace: Namespace, term: bool) -> None:
        self.code, self.available, self.namespace = code, available, namespace
        self.values: dict[str, object] = {}
        self.columns: dict[str, str] = {}
        self.callers: set[str] = set()
        self.stateful: dict[ast.Call, Remembering] = {}
        self.wrappers: set[ast.AST] = set()
        self._memory: dict[str, Learnt] = {}
        self._in_a_loop = False
        root = syntax.parse(code, as_r=not namespace.first_format)
        self._uses, self._term = names.uses_under(root), root if term else None
        self._keep_gaps = names.comparisons_that_keep_gaps(root, available)
        self.root: ast.expr = self.visit(root)

    def column(self, name: str) -> ast.Name:
        identifier = f"_column_{len(self.columns)}_"
        self.columns[identifier] = name
        return ast.Name(identifier, ast.Load())

    def constant(self, value: object) -> ast.Name:
        """A name for a value that stands in for some part of the tree."""
        return self._value(value)

    def _value(self, value: object) -> ast.Name:
        identifier = f"_value_{len(self.values)}_"
        self.values[identifier] = value
        return ast.Name(identifier, ast.Load())

    def visit_Free(self, node: Free) -> ast.expr:
        use = self._uses[node]
        if column := use.column(self.available):
            return syntax.with_attributes(self.column(column[0]), column[1])
        if use.name == scope.OBSERVED:
            observed = self._value(lambda rows, values: pd.Series(rows[indicator(values.name)].array))
            return ast.Call(self._value(functools.partial), [observed, ast.Name(ROWS, ast.Load())], [])
        found = scope.lookup(use, self.namespace.variables)
        if found is None:
            raise ValueError(f"There is no column {use.name!r}, which {self.code!r} uses.")
        value, attributes = found
        is_callers = any(value is each for each in self.namespace.variables.values())
        is_callers &= getattr(value, "__name__", "") not in ("numpy", "pandas", "patsy")
        while attributes and isinstance(value, ModuleType) and hasattr(value, attributes[0]):
            value, attributes = getattr(value, attributes[0]), attributes[1:]
        own = vocabulary.ours(value) if callable(value) else value
        name = self._value(own)
        if is_callers and own is value:
            self.callers.add(name.id)
        return syntax.with_attributes(name, attributes)

    def visit_Call(self, node: ast.Call) -> ast.expr:
        self.generic_visit(node)
        function = self.values.get(getattr(node.func, "id", ""))
        if function is factors.coded:
            self.wrappers.add(node)
        if not isinstance(function, Stateful) or self._in_a_loop:
            return node
        nested = any(inner in self.wrappers for inner in ast.walk(node))
        memory = self.namespace.learnt if function.whole_table and not nested else self._memory
        key = f"{self.code} #{len(self.stateful)}"
        self.stateful[node] = Remembering(function, memory, key, weighted=not self.namespace.first_format)
        node.func, node.args = self._value(self.stateful[node]), [ast.Name(ROWS, ast.Load()), *node.args]
        if not function.one_column:
            self.wrappers.add(node)
        return node

    def visit_Lambda(self, node: ast.AST) -> ast.AST:
        outer, self._in_a_loop = self._in_a_loop, True
        self.generic_visit(node)
        self._in_a_loop = outer
        return node

    visit_ListComp = visit_SetComp = visit_DictComp = visit_GeneratorExp = visit_Lambda

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        self.generic_visit(node)
        if len(node.ops) > 1 or type(node.ops[0]) not in _COMPARISONS:
            return node
        function = functools.partial(
            operators.comparison,
            _COMPARISONS[type(node.ops[0])],
            keep_gaps=node in self._keep_gaps,
            as_r=not self.namespace.first_format,
        )
        return ast.Call(self._value(function), [node.left, *node.comparators], [])

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        self.generic_visit(node)
        if self.namespace.first_format or type(node.op) not in _OPERATORS:
            return node
        function = _OPERATORS[type(node.op)]
        if node is self._term and function is operators.either:
            function = operators.either_as_a_term
        return ast.Call(self._value(function), [node.left, node.right], [])

    def _acts_on_each_row(self, value: object) -> bool:
        if isinstance(value, Remembering):
            return not value.function.foreign
        if isinstance(value, functools.partial):
            return value.func is operators.comparison
        known = (
            *_OPERATORS.values(),
            operators.truth,
            factors.coded,
            *map(vocabulary.BUILT_IN.get, ("I", "log")),
        )
        return np.isscalar(value) or isinstance(value, np.ufunc) or any(value is each for each in known)

    def is_plainly_by_row(self, node: ast.expr) -> bool:
        """Whether a node has only arithmetic and functions that are known not to look at other rows."""
        simple = ast.Call | ast.BinOp | ast.UnaryOp | ast.Constant | ast.Name
        return all(
            isinstance(each, simple) and self._acts_on_each_row(self.values.get(getattr(each, "id", ""), 0))
            for each in ast.walk(node)
            if isinstance(each, ast.expr)
        )
