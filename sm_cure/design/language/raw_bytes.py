"""Which uses of a column of bytes were written for bytes. All the others get it as text."""

from __future__ import annotations

import ast
import functools
from collections.abc import Iterator

from sm_cure.design import text
from sm_cure.design.language import operators
from sm_cure.design.language.binding import Binding

_GIVE_FLAGS = {"isin", "eq", "ne", "contains", "startswith", "endswith", "match", "fullmatch"}


def _gives_flags(node: ast.AST, binding: Binding) -> bool:
    """Whether a node compares, so that what happens to its result says nothing of the column."""
    if not isinstance(node, ast.Call):
        return isinstance(node, ast.Compare)
    if isinstance(node.func, ast.Attribute):
        return node.func.attr in _GIVE_FLAGS
    function = binding.values.get(getattr(node.func, "id", ""))
    return function is operators.within or (
        isinstance(function, functools.partial) and function.func is operators.comparison
    )


def _expects_bytes(part: ast.AST, binding: Binding, called: bool) -> bool:
    """Whether a part that reads no column holds bytes, decodes them, or is a function of the caller's."""
    nodes = list(ast.walk(part))
    names = {node.id for node in nodes if isinstance(node, ast.Name)}
    if names & binding.columns.keys():
        return False
    callers = [binding.values[name] for name in names & binding.callers]
    values = [*(node.value for node in nodes if isinstance(node, ast.Constant)), *text.values_in(callers)]
    return (
        (called and bool(callers))
        or any(isinstance(value, bytes) or callable(value) for value in values)
        or any(isinstance(node, ast.Attribute) and node.attr == "decode" for node in nodes)
    )


def _uses(node: ast.AST, binding: Binding, expected: bool) -> Iterator[str]:
    if isinstance(node, ast.Name):
        yield from [node.id] if expected and node.id in binding.columns else []
        return
    children = list(ast.iter_child_nodes(node))
    expected = (
        (expected and not _gives_flags(node, binding))
        or (isinstance(node, ast.Attribute) and node.attr == "decode")
        or any(_expects_bytes(child, binding, child is getattr(node, "func", None)) for child in children)
    )
    if isinstance(node, ast.ListComp | ast.SetComp | ast.DictComp | ast.GeneratorExp):
        expected |= any(_expects_bytes(inner, binding, False) for inner in ast.walk(node))
    for child in children:
        yield from _uses(child, binding, expected)


def written_for_bytes(binding: Binding) -> set[str]:
    """The identifiers of those uses: each meets bytes, `decode` or the caller's function before any comparison ends."""
    return set(_uses(binding.root, binding, expected=False))
