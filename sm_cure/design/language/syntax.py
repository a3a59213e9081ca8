"""An expression as a Python syntax tree.

An expression is Python, except that R's operators are understood, and that `^`, `&` and `|` bind as they do in R.
So `a > 1 & b^2 < 4` becomes `_truth_(a > 1) & _truth_(b ** 2 < 4)`. The names that begin and end with an underscore
are in `operators`.
"""

from __future__ import annotations

import ast
import keyword
import tokenize
from functools import lru_cache

from sm_cure.design.language import tokens
from sm_cure.design.language.tokens import CACHED, Group, Item, Items

COMPARISONS = {"<", "<=", ">", ">=", "==", "!="}
LOGIC = {"&", "|"}
_WORDS = {"and", "or", "not", "if", "else", "for", "in", "is", "lambda"}
_CONSTANTS = {"True", "False", "None"}
_ONLY_IN_R = {"^", "!", "%in%", "%%", "%/%", ":"}
_DOT = "\N{MIDDLE DOT}"
"""Python allows this inside a name, so it stands for a dot while Python parses."""

# How tightly each operator binds, as in R's manual under "Operator Syntax and Precedence".
_PREFIXES = {"!": 3, "-": 9, "+": 9, "~": 9}
_INFIXES = {
    "|": 1,
    "&": 2,
    **dict.fromkeys(COMPARISONS, 4),
    **dict.fromkeys(["+", "-"], 5),
    **dict.fromkeys(["*", "/", "//", "%", "@"], 6),
    **dict.fromkeys(["%in%", "%%", "%/%"], 7),
    ":": 8,
    **dict.fromkeys(["^", "**"], 10),
}
_IN_PYTHON = {
    "|": "(_truth_({}) | _truth_({}))",
    "&": "(_truth_({}) & _truth_({}))",
    "%in%": "_within_({}, {})",
    "%%": "({} % {})",
    "%/%": "({} // {})",
    ":": "_sequence_({}, {})",
    "^": "({} ** {})",
}


class Free(ast.expr):
    """A name that the expression does not bind itself. Unless it is `quoted`, its dots may be attributes."""

    _fields = ("name", "quoted")
    name: str
    quoted: bool


def _free(name: str, quoted: bool) -> Free:
    node = Free.__new__(Free)
    node.name, node.quoted = name, quoted
    return node


def is_plain_name(name: str) -> bool:
    """Whether a column of this name can be written without quotes."""
    return name.replace(".", "_").isidentifier() and name[0] != "." and name not in _WORDS | _CONSTANTS


def _operand(items: Items, as_r: bool) -> str:
    """Items that need no reordering."""
    pieces: list[str] = []
    for item in items:
        if isinstance(item, Group):
            closing = {"(": ")", "[": "]", "{": "}"}[item.text]
            pieces.append(item.text + _sequence(item.items, item.text, as_r) + closing)
        elif item.is_name and pieces[-1:] == ["$"]:
            pieces[-1] = f"[{item.text.strip('`')!r}]"
        elif item.text.startswith("`"):
            pieces.append(f"Q({item.text[1:-1]!r})")
        elif item.is_name and keyword.iskeyword(item.text) and is_plain_name(item.text):
            pieces.append(item.text + _DOT * 2 + "keyword")
        elif item.is_name:
            pieces.append(item.text.rpartition("::")[2].replace(".", _DOT))
        else:
            pieces.append(item.text.removesuffix("L") if item.kind == tokenize.NUMBER else item.text)
    return " ".join(pieces)


def _reads_as_r(items: Items) -> bool:
    logic, compares = tokens.has(items, LOGIC), tokens.has(items, COMPARISONS)
    pieces = [piece for _, piece in tokens.split(items, LOGIC)]
    if tokens.has(items, _ONLY_IN_R - {"^"}) or (logic and not all(pieces)):
        return True
    if logic:  # `a & b ^ c` and `flags & 4 > 0` make sense only as Python's bitwise operators
        return compares and all(tokens.has_name(piece) for piece in pieces if tokens.has(piece, COMPARISONS))
    return tokens.has(items, {"^"})


def _with_r_precedence(pending: list[Item], least: int = 0) -> str:
    """Consume the operators that bind at least so tightly, and their operands, by precedence climbing."""
    if pending and pending[0].text in _PREFIXES:
        sign = pending.pop(0).text
        value = _with_r_precedence(pending, _PREFIXES[sign])
        left = f"(~_truth_({value}))" if sign == "!" else f"({sign}{value})"
    else:
        run = []
        while pending and pending[0].text not in _INFIXES:
            run.append(pending.pop(0))
        if not run:
            raise SyntaxError("an operator lacks an operand")
        left = _operand(run, as_r=True)
    while pending and _INFIXES[pending[0].text] >= least:
        sign = pending.pop(0).text
        if sign in LOGIC and pending and pending[0].text == sign:  # && and ||
            pending.pop(0)
        right = _with_r_precedence(pending, _INFIXES[sign] + (0 if sign in ("^", "**") else 1))
        left = _IN_PYTHON.get(sign, f"({{}} {sign} {{}})").format(left, right)
    return left


def _sequence(items: Items, bracket: str, as_r: bool) -> str:
    """The contents of a bracket. Operators never reach across a comma, an equals sign or one of Python's words."""
    marks = {",", "=", *_WORDS}
    if bracket != "(" or tokens.has(items, {"lambda"}):
        marks.add(":")
    pieces = []
    for mark, run in tokens.split(items, marks):
        unpacked = bool(run) and run[0].text in ("*", "**")
        reordered = as_r and not unpacked and _reads_as_r(run)
        pieces += [mark, _with_r_precedence(run) if reordered else _operand(run, as_r)]
    return " ".join(pieces).strip()


@lru_cache(maxsize=CACHED)
def _python(code: str, as_r: bool) -> str:
    return _sequence(tokens.read(code), "(", as_r)


def _restored(name: str) -> str:
    return name.removesuffix(_DOT * 2 + "keyword").replace(_DOT, ".")


def with_attributes(node: ast.expr, attributes: list[str]) -> ast.expr:
    for attribute in attributes:
        node = ast.Attribute(node, attribute, ast.Load())
    return node


class _MarkFree(ast.NodeTransformer):
    """Replace each name by a `Free`, unless a lambda or a comprehension binds it."""

    def __init__(self, bound: frozenset[str]) -> None:
        self.bound = bound

    def visit_Name(self, node: ast.Name) -> ast.expr:
        head, *attributes = _restored(node.id).split(".")
        if not isinstance(node.ctx, ast.Load):
            self.bound |= {node.id}
            return node
        if head in self.bound:
            return with_attributes(ast.Name(head, ast.Load()), attributes)
        return _free(_restored(node.id), quoted=False)

    def visit_Attribute(self, node: ast.Attribute) -> ast.expr:
        return with_attributes(self.visit(node.value), _restored(node.attr).split("."))

    def visit_keyword(self, node: ast.keyword) -> ast.keyword:
        name = node.arg and _restored(node.arg).replace(".", "_")
        return ast.keyword(f"{name}_" if keyword.iskeyword(name or "") else name, self.visit(node.value))

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if not (isinstance(node.func, ast.Name) and node.func.id == "Q"):
            return self.generic_visit(node)
        if len(node.args) != 1 or not isinstance(node.args[0], ast.Constant):
            raise ValueError("Q takes a name in quotes. For one held in a variable, write f'Q({name!r})'.")
        return _free(str(node.args[0].value), quoted=True)

    def visit_Lambda(self, node: ast.Lambda) -> ast.expr:
        own = {argument.arg for argument in ast.walk(node.args) if isinstance(argument, ast.arg)}
        return ast.Lambda(self.visit(node.args), _MarkFree(self.bound | own).visit(node.body))

    def visit_ListComp(self, node: ast.ListComp | ast.SetComp | ast.DictComp | ast.GeneratorExp) -> ast.AST:
        inner = _MarkFree(self.bound)
        for loop in node.generators:
            loop.iter = inner.visit(loop.iter)
            loop.target = inner.visit(loop.target)
            loop.ifs = [inner.visit(condition) for condition in loop.ifs]
        for field in ("key", "value") if isinstance(node, ast.DictComp) else ("elt",):
            setattr(node, field, inner.visit(getattr(node, field)))
        return node

    visit_SetComp = visit_DictComp = visit_GeneratorExp = visit_ListComp


def parse(code: str, as_r: bool = True) -> ast.expr:
    """A fresh tree, which the caller may change. Without `as_r`, every operator is Python's."""
    try:
        root = ast.parse(_python(code, as_r), mode="eval").body
    except SyntaxError as error:
        raise ValueError(
            f"Cannot read {code!r} in the formula. Write a name with spaces or symbols as Q('the name'), and "
            "put arithmetic inside I(...)."
        ) from error
    return _MarkFree(frozenset()).visit(root)


@lru_cache(maxsize=CACHED)
def tree(code: str) -> ast.expr:
    """A shared tree, to be read only."""
    return parse(code)


def function_of(node: ast.AST) -> str:
    """The name that a call is made by, dots included; for the method of a computed value, `.method`."""
    if not isinstance(node, ast.Call):
        return ""
    if isinstance(node.func, Free):
        return node.func.name
    return f".{node.func.attr}" if isinstance(node.func, ast.Attribute) else ""


def method_of(node: ast.AST) -> str:
    """The last part of `function_of`."""
    return function_of(node).rpartition(".")[2]
