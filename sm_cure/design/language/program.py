"""An expression with its names bound, ready to run on any rows."""

from __future__ import annotations

import ast
import contextlib
import functools
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, field
from types import CodeType, ModuleType
from typing import Any

import numpy as np
import pandas as pd

from sm_cure._types import Array, Scope
from sm_cure.design import columns, frames, text
from sm_cure.design.columns import OwnType
from sm_cure.design.language import factors, names, operators, scope, syntax, vocabulary
from sm_cure.design.language.stateful import Learnt, Stateful
from sm_cure.design.language.syntax import Free

_ROWS = "_rows_"
_COMPARISONS = {ast.Eq: "eq", ast.NotEq: "ne", ast.Lt: "lt", ast.LtE: "le", ast.Gt: "gt", ast.GtE: "ge"}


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


def whole_table_error(code: str, where: str) -> ValueError:
    return ValueError(
        f"{code} depends on the whole table, or on another one, so it cannot be evaluated {where}. "
        "Store it as a column, or use center(x) or standardize(x), which remember the fitted rows."
    )


class _Remembering:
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


class _Binder(ast.NodeTransformer):
    """Give each column, variable and stateful call an identifier of its own."""

    def __init__(self, program: Program, root: ast.expr, available: Collection[str], term: bool) -> None:
        self.program, self.namespace, self.available = program, program.namespace, available
        self.uses, self.top = names.uses_under(root), root if term else None
        self.keep_gaps = names.comparisons_that_keep_gaps(root, available)
        self.memory: dict[str, Learnt] = {}
        self.in_a_loop = False

    def name(self, value: object) -> ast.Name:
        identifier = f"_value_{len(self.program.values)}_"
        self.program.values[identifier] = value
        return ast.Name(identifier, ast.Load())

    def visit_Free(self, node: Free) -> ast.expr:
        use = self.uses[node]
        if column := use.column(self.available):
            return syntax.with_attributes(self.program.column(column[0]), column[1])
        if use.name == scope.OBSERVED:
            observed = self.name(lambda rows, values: pd.Series(rows[indicator(values.name)].array))
            return ast.Call(self.name(functools.partial), [observed, ast.Name(_ROWS, ast.Load())], [])
        found = scope.lookup(use, self.namespace.variables)
        if found is None:
            raise ValueError(f"There is no column {use.name!r}, which {self.program.code!r} uses.")
        value, attributes = found
        while attributes and isinstance(value, ModuleType) and hasattr(value, attributes[0]):
            value, attributes = getattr(value, attributes[0]), attributes[1:]
        return syntax.with_attributes(
            self.name(vocabulary.ours(value) if callable(value) else value), attributes
        )

    def visit_Call(self, node: ast.Call) -> ast.expr:
        self.generic_visit(node)
        function = self.program.values.get(getattr(node.func, "id", ""))
        if function is factors.coded:
            self.program.wrappers.add(node)
        if not isinstance(function, Stateful) or self.in_a_loop:
            return node
        nested = any(inner in self.program.wrappers for inner in ast.walk(node))
        memory = self.namespace.learnt if function.whole_table and not nested else self.memory
        key = f"{self.program.code} #{len(self.program.stateful)}"
        remembering = _Remembering(function, memory, key, weighted=not self.namespace.first_format)
        node.func, node.args = self.name(remembering), [ast.Name(_ROWS, ast.Load()), *node.args]
        self.program.stateful[node] = remembering
        if not function.one_column:
            self.program.wrappers.add(node)
        return node

    def visit_Lambda(self, node: ast.AST) -> ast.AST:
        outer, self.in_a_loop = self.in_a_loop, True
        self.generic_visit(node)
        self.in_a_loop = outer
        return node

    visit_ListComp = visit_SetComp = visit_DictComp = visit_GeneratorExp = visit_Lambda

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        self.generic_visit(node)
        if node not in self.keep_gaps or type(node.ops[0]) not in _COMPARISONS:
            return node
        function = functools.partial(operators.comparison, _COMPARISONS[type(node.ops[0])])
        return ast.Call(self.name(function), [node.left, *node.comparators], [])

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        self.generic_visit(node)
        functions: dict[type, Callable[..., object]] = {
            ast.Pow: operators.power,
            ast.BitAnd: operators.both,
            ast.BitOr: operators.either_as_a_term if node is self.top else operators.either,
        }
        if self.namespace.first_format or type(node.op) not in functions:
            return node
        return ast.Call(self.name(functions[type(node.op)]), [node.left, node.right], [])


class _Replace(ast.NodeTransformer):
    def __init__(self, replacements: dict[ast.expr, ast.Name]) -> None:
        self.replacements = replacements

    def visit(self, node: Any) -> Any:
        return self.replacements.get(node) or self.generic_visit(node)


class Program:
    """An expression, bound to the columns that are `available` and to a namespace.

    With `term`, it is a factor of a design.

    Attributes
    ----------
    stateful : dict
        Its stateful calls, innermost first.
    wrappers : set
        The calls whose results cannot be stored as a column: `C`, bases, and what learns from the fitted rows.
    """

    def __init__(
        self, code: str, available: Collection[str], namespace: Namespace, term: bool = False
    ) -> None:
        self.code, self.namespace = code, namespace
        self.values: dict[str, object] = {}
        self.columns: dict[str, str] = {}
        self.stateful: dict[ast.Call, _Remembering] = {}
        self.wrappers: set[ast.AST] = set()
        self._compiled: dict[ast.expr, tuple[CodeType, dict[str, str]]] = {}
        root = syntax.parse(code, as_r=not namespace.first_format)
        self.root: ast.expr = _Binder(self, root, available, term).visit(root)
        stored = {piece: self.column(name) for name, piece in self.pieces().items() if name in available}
        self.root, self.reads_stored_parts = _Replace(stored).visit(self.root), bool(stored)

    def column(self, name: str) -> ast.Name:
        identifier = f"_column_{len(self.columns)}_"
        self.columns[identifier] = name
        return ast.Name(identifier, ast.Load())

    def _pieces(self, node: ast.expr) -> Iterator[ast.expr]:
        if not any(inner in self.wrappers for inner in ast.walk(node)):
            yield node
            return
        for child in ast.iter_child_nodes(node):
            if isinstance(child, ast.expr):
                yield from self._pieces(child.value if isinstance(child, ast.Attribute) else child)

    def pieces(self) -> dict[str, ast.expr]:
        """The largest parts that could be stored as columns, by the name that such a column has."""
        found = [node for node in self._pieces(self.root) if not isinstance(node, ast.Name | ast.Constant)]
        return {f"(part {at + 1} of {self.code})": node for at, node in enumerate(found)}

    def columns_of(self, node: ast.expr) -> dict[str, str]:
        found = [inner.id for inner in ast.walk(node) if isinstance(inner, ast.Name)]
        return {identifier: self.columns[identifier] for identifier in found if identifier in self.columns}

    @functools.cached_property
    def _speaks_bytes(self) -> bool:
        """Whether the expression was written for columns of bytes, which it then gets."""
        given = [*names.literals_in(self.code), *text.values_in(self.values.values())]
        return ".decode" in self.code or any(isinstance(value, bytes) for value in given)

    def _own(self, name: str, column: pd.Series) -> pd.Series:
        own = self.namespace.types.get(name)
        if own is None:
            return column
        # A nullable integer is a float at the gaps that a fit keeps, and must then be one in all rows.
        if own.kind == "integer" and name not in names.required_in(self.code, self.columns.values()):
            return column
        return own.restored(column, as_bytes=own.encoding is not None and self._speaks_bytes)

    def run(self, rows: pd.DataFrame, node: ast.expr | None = None) -> Any:
        """The value of the expression or of one `node`, on the caller's own types if it can be, else on plain ones."""
        node = node or self.root
        if node not in self._compiled:
            tree = ast.fix_missing_locations(ast.Expression(node))
            self._compiled[node] = compile(tree, "<formula>", "eval"), self.columns_of(node)
        compiled, used = self._compiled[node]
        if not all(name in rows for name in used.values()):
            raise whole_table_error(self.code, "for new rows")
        index = pd.RangeIndex(len(rows))
        plain = {key: pd.Series(rows[name].array, index, name=name, copy=False) for key, name in used.items()}
        own = {key: self._own(used[key], column) for key, column in plain.items()}
        try:
            return eval(compiled, {**self.values, **own, _ROWS: rows})
        except Exception as error:
            failure = error
        if any(own[key] is not plain[key] for key in plain):
            with contextlib.suppress(Exception):
                return eval(compiled, {**self.values, **plain, _ROWS: rows})
        for name in used.values():
            text.refuse_as_number(name, rows[name])
        raise ValueError(f"Cannot evaluate {self.code!r}: {str(failure).removesuffix('.')}.") from failure


def converted(value: Any, length: int) -> pd.Series | Array | None:
    """A value as a plain column, or as a matrix of numbers. None if it does not have `length` rows."""
    if hasattr(value, "contrast") and not isinstance(value, pd.Series | pd.DataFrame):  # C's, or patsy's
        value = value.data
    if not pd.api.types.is_list_like(value) or isinstance(value, dict | set) or np.ndim(value) == 0:
        return None
    if len(value) != length:
        return None
    if np.ndim(value) == 1:
        return columns.plain(value if isinstance(value, pd.Series) else pd.Series(value))
    return np.asarray(value, float)
