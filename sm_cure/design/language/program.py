"""An expression with its names bound, ready to run on any rows."""

from __future__ import annotations

import ast
import contextlib
import re
from collections.abc import Callable, Collection, Iterator
from types import CodeType
from typing import Any

import numpy as np
import pandas as pd

from sm_cure._types import Array
from sm_cure.design import columns, text
from sm_cure.design.language import names
from sm_cure.design.language.binding import ROWS, Binding
from sm_cure.design.language.namespace import Namespace
from sm_cure.design.language.raw_bytes import written_for_bytes


def whole_table_error(code: str, where: str) -> ValueError:
    return ValueError(
        f"{code} depends on the whole table, or on another one, so it cannot be evaluated {where}. "
        "Store it as a column, or use center(x) or standardize(x), which remember the fitted rows."
    )


def summaries_key(code: str) -> str:
    """Where `Namespace.learnt` holds the values of some parts of an expression, by their places in its tree."""
    return f"{code} #summaries"


class _Replace(ast.NodeTransformer):
    def __init__(self, replacements: dict[ast.expr, ast.Name]) -> None:
        self.replacements = replacements

    def visit(self, node: Any) -> Any:
        return self.replacements.get(node) or self.generic_visit(node)


def _keeping_labels(function: Callable[..., object], index: pd.Index) -> Callable[..., object]:
    """One of our functions, which work by position, for columns that have the caller's index."""

    def by_position(*arguments: object, **keywords: object) -> object:
        plain = pd.RangeIndex(len(index))
        value = function(
            *(_relabelled(each, index, plain) for each in arguments),
            **{key: _relabelled(each, index, plain) for key, each in keywords.items()},
        )
        return _relabelled(value, plain, index)

    return by_position


def _relabelled(value: object, old: pd.Index, new: pd.Index) -> object:
    is_table = isinstance(value, pd.Series | pd.DataFrame)
    return value.set_axis(new) if is_table and value.index.equals(old) else value  # type: ignore[attr-defined]


class Program:
    """An expression, bound to the columns that are `available` and to a namespace.

    With `term`, it is a factor of a design.

    Attributes
    ----------
    stored : list of str
        The hidden columns that it reads in place of some of its `pieces`.
    """

    def __init__(
        self, code: str, available: Collection[str], namespace: Namespace, term: bool = False
    ) -> None:
        self.code, self.namespace = code, namespace
        self.binding = Binding(code, available, namespace, term)
        self._compiled: dict[ast.expr, tuple[CodeType, dict[str, str]]] = {}
        self.root = self.binding.root
        encoded = {name for name, own in namespace.types.items() if own.encoding}
        wanted = written_for_bytes(self.binding) if encoded else set()
        self._as_bytes = {key for key in wanted if self.binding.columns[key] in encoded}
        if held := namespace.learnt.get(summaries_key(code)):
            nodes: list[Any] = list(ast.walk(self.root))
            constants = {nodes[int(at)]: self.binding.constant(value) for at, value in held.items()}
            self.root = _Replace(constants).visit(self.root)
        pieces = self.pieces()
        self.stored = [name for name in pieces if name in available]
        self.root = _Replace({pieces[name]: self.binding.column(name) for name in self.stored}).visit(
            self.root
        )

    def _pieces(self, node: ast.expr) -> Iterator[ast.expr]:
        if not any(inner in self.binding.wrappers for inner in ast.walk(node)):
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
        return {
            identifier: self.binding.columns[identifier]
            for identifier in found
            if identifier in self.binding.columns
        }

    @property
    def may_read_labels(self) -> bool:
        """Whether the expression, or a function that it calls, could look at the index."""
        return ".index" in self.code or not all(
            np.isscalar(self.binding.values[key]) for key in self.binding.callers
        )

    def _own(self, key: str, column: pd.Series) -> pd.Series:
        name, own = str(column.name), self.namespace.types.get(str(column.name))
        if own is None:
            return column
        # A nullable integer is a float at the gaps that a fit keeps, and must then be one in all rows.
        if own.kind == "integer" and name not in names.required_in(self.code, self.binding.columns.values()):
            return column
        return own.restored(column, key in self._as_bytes)

    def _values_for(self, index: pd.Index) -> dict[str, object]:
        found = {}
        for key, value in self.binding.values.items():
            if key in self.binding.callers:  # only a table beside the data has been given a plain index
                found[key] = (
                    _relabelled(value, pd.RangeIndex(len(index)), index)
                    if isinstance(value, pd.DataFrame)
                    else value
                )
            else:
                is_function = callable(value) and not isinstance(value, type)
                found[key] = _keeping_labels(value, index) if is_function else value  # type: ignore[arg-type]
        return found

    def run(self, rows: pd.DataFrame, node: ast.expr | None = None, labelled: bool = False) -> Any:
        """The value of the expression or of one `node`, on the caller's own types if it can be, else on plain ones.

        The columns have the index of `rows` if `labelled`. Otherwise it counts from 0, as resampled rows need.
        """
        node = node or self.root
        if node not in self._compiled:
            tree = ast.fix_missing_locations(ast.Expression(node))
            self._compiled[node] = compile(tree, "<formula>", "eval"), self.columns_of(node)
        compiled, used = self._compiled[node]
        if not all(name in rows for name in used.values()):
            raise whole_table_error(self.code, "for new rows")
        index = rows.index if labelled else pd.RangeIndex(len(rows))
        values = (self._values_for(index) if labelled else self.binding.values) | {ROWS: rows}
        plain = {key: pd.Series(rows[name].array, index, name=name, copy=False) for key, name in used.items()}
        own = {key: self._own(key, column) for key, column in plain.items()}
        try:
            return eval(compiled, values | own)
        except Exception as error:
            failure = error
        if any(own[key] is not plain[key] for key in plain):
            with contextlib.suppress(Exception):
                return eval(compiled, values | plain | {key: own[key] for key in self._as_bytes & own.keys()})
        for name in used.values():
            text.refuse_as_number(name, rows[name])
        reason = re.sub(r"^_(learn_)?(\w+)\(\) ", r"\2 ", str(failure)).removesuffix(".")
        raise ValueError(f"Cannot evaluate {self.code!r}: {reason}.") from failure


def is_coded(value: object) -> bool:
    """Whether a value is what `C` gives: ours, or patsy's."""
    return hasattr(value, "contrast") and not isinstance(value, pd.Series | pd.DataFrame)


def converted(value: Any, length: int) -> pd.Series | Array | None:
    """A value as a plain column, or as a matrix of numbers. None if it does not have `length` rows."""
    if is_coded(value):
        value = value.data
    if not pd.api.types.is_list_like(value) or isinstance(value, dict | set) or np.ndim(value) == 0:
        return None
    if len(value) != length:
        return None
    if np.ndim(value) == 1:
        return columns.plain(value if isinstance(value, pd.Series) else pd.Series(value))
    return np.asarray(value, float)
