"""Which columns an expression reads, and which of them it cannot do without."""

from __future__ import annotations

import ast
import keyword
import unicodedata
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass
from functools import lru_cache

import pandas as pd

from sm_cure.design.language import syntax
from sm_cure.design.language.syntax import Free, function_of, method_of
from sm_cure.design.language.tokens import CACHED

FACTOR_FUNCTIONS = {"C", "factor", "as.factor", "ordered", "as.ordered", "relevel"}
_TESTS_FOR_GAPS = {"isna", "isnull", "notna", "notnull", "isnan", "nan_to_num", "is.na", "addNA", "_within_"}
_FILLS_GAPS = {"fillna", "combine_first", "ffill", "bfill", "interpolate"}
_NEVER_HIDES_GAPS = {
    *("mean", "median", "std", "sd", "var", "quantile", "min", "max"),
    *("pmin", "pmax", "minimum", "maximum", "fmin", "fmax"),
}
_PASSES_GAPS_ON = {
    *("I", "_truth_", "as.numeric", "as.integer", *FACTOR_FUNCTIONS),
    *("log", "exp", "sqrt", "abs", "np.log", "np.exp", "np.sqrt", "np.abs"),
}
_LOOKS_UP = {"map", "isin", "replace"}


@dataclass(frozen=True)
class Use:
    """One appearance of a free name."""

    name: str
    quoted: bool
    called: bool
    indexed: bool = False

    def column(self, columns: Collection[str]) -> tuple[str, list[str]] | None:
        """The column that the name begins with, and the attributes that follow: `ph.ecog.fillna` has one."""
        parts = [self.name] if self.quoted else self.name.split(".")
        for size in range(len(parts) - self.called, 0, -1):
            column, attributes = _spelt_like(".".join(parts[:size]), columns), parts[size:]
            if column is not None and self._could_follow_a_column(attributes):
                return column, attributes
        return None

    def _could_follow_a_column(self, attributes: list[str]) -> bool:
        if not attributes:
            return True
        member = getattr(pd.Series, attributes[0], None)
        if self.called or self.indexed or len(attributes) > 1:
            return member is not None
        return member is not None and not callable(member)  # `age.cat` and `time.diff` are no values


def _spelt_like(name: str, columns: Collection[str]) -> str | None:
    if name in columns:
        return name
    if name.isascii():
        return None
    # Python normalises accents, and signs such as µ, in names.
    return next((column for column in columns if unicodedata.normalize("NFKC", str(column)) == name), None)


def uses_under(root: ast.AST) -> dict[Free, Use]:
    nodes = list(ast.walk(root))
    called = {node.func for node in nodes if isinstance(node, ast.Call)}
    indexed = {node.value for node in nodes if isinstance(node, ast.Subscript)}
    free = [node for node in nodes if isinstance(node, Free)]
    return {node: Use(node.name, node.quoted, node in called, node in indexed) for node in free}


@lru_cache(maxsize=CACHED)
def uses(code: str) -> dict[Free, Use]:
    return uses_under(syntax.tree(code))


def _columns(found: Iterable[Use], columns: Collection[str]) -> list[str]:
    matches = (use.column(columns) for use in found)
    return list(dict.fromkeys(match[0] for match in matches if match))


def columns_in(code: str, columns: Collection[str]) -> list[str]:
    """The columns that an expression reads."""
    return _columns(uses(code).values(), columns)


def columns_under(nodes: Iterable[ast.AST], code: str, columns: Collection[str]) -> list[str]:
    """The columns that some nodes of an expression's `syntax.tree` read."""
    found = uses(code)
    return _columns(
        (found[each] for node in nodes for each in ast.walk(node) if isinstance(each, Free)), columns
    )


def bare_column(node: ast.AST, columns: Collection[str]) -> str | None:
    """The column, if a node is just that."""
    return _spelt_like(node.name, columns) if isinstance(node, Free) else None


def column_named(code: str, columns: Collection[str]) -> str | None:
    """The column, if an expression is just that."""
    return bare_column(syntax.tree(code), columns)


def quoted(name: str) -> str:
    """A column name as formula code."""
    plain = name.isidentifier() and not keyword.iskeyword(name)
    return name if plain else f"Q({name!r})"


def _operands(node: ast.AST) -> list[ast.expr]:
    if isinstance(node, ast.BinOp):
        return [node.left, node.right]
    if isinstance(node, ast.Compare):
        return [node.left, *node.comparators]
    return [node.operand] if isinstance(node, ast.UnaryOp) else []


def _optional(node: ast.AST, within: bool = False) -> Iterator[ast.AST]:
    """The names and comparisons that only some rows need, and whose gaps reach the result in those rows.

    They are in a branch of a choice, or beside an `&` or `|` that the other side may decide.
    """
    function = function_of(node)
    if within and isinstance(node, Free | ast.Compare):
        yield node
    if isinstance(node, ast.Call) and function in ("ifelse", "np.where"):
        for at, argument in enumerate([*node.args, *(each.value for each in node.keywords)]):
            if at or function == "ifelse":
                yield from _optional(argument, within or at > 0)
    elif isinstance(node, ast.Call) and function in _PASSES_GAPS_ON and node.args:
        yield from _optional(node.args[0], within)
    elif within or not isinstance(node, ast.Compare):
        logical = isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitAnd | ast.BitOr)
        for operand in _operands(node):
            yield from _optional(operand, within or logical)


@dataclass(frozen=True)
class _Gaps:
    """`handled` are tested for gaps or filled, and `needed` must have none unless they are also handled."""

    handled: tuple[Use, ...]
    needed: tuple[Use, ...]
    optional: tuple[Use, ...]


def _is_a_gap(node: ast.expr | None) -> bool:
    if isinstance(node, ast.List | ast.Dict):
        return any(map(_is_a_gap, node.elts if isinstance(node, ast.List) else node.keys))
    return isinstance(node, Free) and node.name in ("np.nan", "pd.NA", "pd.NaT", "NA")


def _says_what_a_gap_means(call: ast.Call) -> bool:
    method = method_of(call)
    return (
        bool({function_of(call), method} & _TESTS_FOR_GAPS)
        or function_of(call).startswith("np.nan")
        and any(each.arg == "axis" for each in call.keywords)
        or any(each.arg in ("na", "na_value", "na_rep", "fill_value") for each in call.keywords)
        or (method in ("replace", "map") and any(map(_is_a_gap, call.args[:1])))
    )


def _gaps_under(root: ast.AST) -> _Gaps:
    handled: set[ast.AST] = set()
    harmless: set[ast.AST] = set()
    for node in ast.walk(root):
        if not isinstance(node, ast.Call):
            continue
        if _says_what_a_gap_means(node):
            handled.update(ast.walk(node))
        elif method_of(node) in _FILLS_GAPS:
            handled.update(ast.walk(node.func))
        if method_of(node) in _FILLS_GAPS | _NEVER_HIDES_GAPS:
            harmless.update(ast.walk(node))
    found, optional = uses_under(root), set(_optional(root))
    return _Gaps(
        handled=tuple(use for node, use in found.items() if node in handled),
        needed=tuple(use for node, use in found.items() if node not in harmless and node not in optional),
        optional=tuple(use for node, use in found.items() if node in optional),
    )


@lru_cache(maxsize=CACHED)
def _gaps(code: str) -> _Gaps:
    return _gaps_under(syntax.tree(code))


def required_in(code: str, columns: Collection[str], optional_too: bool = False) -> list[str]:
    """The columns whose gaps make an expression missing, whatever it computes there.

    `x > 0` is False at a gap, and requires `x`. `x.fillna(0)` does not, and `ifelse(a, x, y)` only where it is NaN.
    """
    gaps = _gaps(code)
    handled = _columns(gaps.handled, columns)
    needed = gaps.needed + gaps.optional if optional_too else gaps.needed
    return [name for name in _columns(needed, columns) if name not in handled]


def comparisons_that_keep_gaps(root: ast.AST, columns: Collection[str]) -> set[ast.AST]:
    """Those that `required_in` relies on to be missing where an operand is."""
    handled = set(_columns(_gaps_under(root).handled, columns))
    comparisons = [node for node in _optional(root) if isinstance(node, ast.Compare)]
    kept = {node for node in comparisons if not {*_columns(uses_under(node).values(), columns)} <= handled}
    tested = [node for node in ast.walk(root) if isinstance(node, ast.Call) and function_of(node) == "is.na"]
    return kept | {
        each for node in tested for argument in node.args for each in _optional(argument, within=True)
    }


def factors_in(code: str, columns: Collection[str]) -> list[str]:
    """The column, if the expression only makes a factor of it."""
    node = syntax.tree(code)
    while isinstance(node, ast.Call) and function_of(node) in FACTOR_FUNCTIONS and node.args:
        node = node.args[0]
        if (name := bare_column(node, columns)) is not None:
            return [name]
    return []


def compared_in(code: str, columns: Collection[str]) -> list[str]:
    """The columns whose values are matched against others, so that a misspelt one quietly fails to match."""
    nodes = [
        node
        for node in ast.walk(syntax.tree(code))
        if method_of(node) in ("isin", "eq", "ne", "_within_")
        or (isinstance(node, ast.Compare) and isinstance(node.ops[0], ast.Eq | ast.NotEq))
    ]
    return columns_under(nodes, code, columns)


def lookups_in(code: str) -> set[str]:
    """The names of lists and tables that values are looked up in. Their length has nothing to do with the rows."""
    found: list[ast.expr] = []
    for node in ast.walk(syntax.tree(code)):
        if isinstance(node, ast.Call):
            found += [
                each.value for each in node.keywords if each.arg in ("knots", "levels", "labels", "breaks")
            ]
            if method_of(node) in _LOOKS_UP:
                found += node.args
            elif function_of(node) == "_within_":
                found.append(node.args[1])
    return {node.name for node in found if isinstance(node, Free)}


def literals_in(code: str) -> set[object]:
    return {node.value for node in ast.walk(syntax.tree(code)) if isinstance(node, ast.Constant)}
