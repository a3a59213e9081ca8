"""Read the text of a formula: the response, fixed terms, offsets and random terms."""

from __future__ import annotations

import ast
import builtins
import keyword
import re
import unicodedata
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import patsy
import patsy.builtins

from sm_cure._types import Scope
from sm_cure.exceptions import suggestion

_ALWAYS_KNOWN = {*patsy.builtins.__all__, "np", "observed"}
_HANDLES_GAPS = "fillna|isna|isnull|notna|notnull|isnan|nan_to_num"


@dataclass(frozen=True)
class RandomTerm:
    """`(effects | factor)`; `kind` is "correlated", "independent" or "ar1", which has an `order`."""

    effects: str
    factor: tuple[str, ...]
    kind: str
    order: str | None = None

    @property
    def label(self) -> str:
        return ":".join(self.factor)


@dataclass(frozen=True)
class RightSide:
    """The right side of one submodel."""

    fixed: str
    offsets: tuple[str, ...] = ()
    random: tuple[RandomTerm, ...] = ()

    def expressions(self) -> list[str]:
        """The Python expressions that building this side evaluates."""
        found = [*factors(self.fixed), *self.offsets]
        for term in self.random:
            found += [*factors(term.effects), *term.factor, *([term.order] if term.order else [])]
        return found


def _top_level(text: str) -> Iterator[tuple[int, str]]:
    """The characters of `text` that are outside all brackets and quotes."""
    depth, quote = 0, ""
    for at, char in enumerate(text):
        if quote:
            quote = "" if char == quote else quote
        elif char in "'\"":
            quote = char
        elif char in "([{":
            depth += 1
        elif char in ")]}":
            depth -= 1
        elif depth == 0:
            yield at, char
    if depth or quote:
        raise ValueError(f"The brackets or quotes in {text!r} do not match.")


def _split(text: str, marks: str) -> list[tuple[str, str]]:
    """The pieces between top-level `marks`, each with the mark before it."""
    cuts = [at for at, char in _top_level(text) if char in marks]
    return [
        (text[start] if start >= 0 else "", text[start + 1 : stop].strip())
        for start, stop in zip([-1, *cuts], [*cuts, len(text)])
    ]


def _inside(piece: str, function: str) -> str | None:
    """The argument text, if `piece` is just `function(...)`."""
    match = re.fullmatch(rf"{function}\s*\((.*)\)", piece, re.DOTALL)
    outside = "".join(char for _, char in _top_level(piece)).strip()
    return match.group(1) if match and outside == function else None


def sides(formula: object, argument: str = "formula") -> tuple[str, str]:
    """The text left and right of the tilde."""
    if not isinstance(formula, str):
        raise ValueError(f"{argument} must be a formula string, not {formula!r}.")
    pieces = [piece for _, piece in _split(" ".join(formula.splitlines()), "~")]
    if len(pieces) > 2 or not pieces[-1]:
        raise ValueError(f"{argument}={formula!r} must have one ~, with terms to its right; '~ 1' has none.")
    return ("", pieces[0]) if len(pieces) == 1 else (pieces[0], pieces[1])


def response_call(left: str) -> tuple[str, list[str]]:
    """The name and argument expressions of `Surv(...)` or `Interval(...)`."""
    for function, counts in (("Surv", (2, 3)), ("Interval", (2,))):
        inner = _inside(left, function)
        arguments = [] if inner is None else [piece for _, piece in _split(inner, ",")]
        if len(arguments) in counts and not any(re.match(r"\w+\s*=[^=]", piece) for piece in arguments):
            return function, arguments
    raise ValueError(
        "The left side must be Surv(time, event), Surv(entry, time, event) or Interval(lower, upper), "
        f"with no keywords, not {left!r}."
    )


def _random_terms(inner: str, autoregressive: bool) -> list[RandomTerm]:
    pieces = [piece for _, piece in _split(inner, "|")]
    independent = len(pieces) == 3 and not pieces[1] and not autoregressive
    if len(pieces) != 2 + independent or not pieces[0] or not pieces[-1]:
        raise ValueError(
            f"Cannot read the random term ({inner}): write (1 | id), (1 + x || id) or ar1(k | id)."
        )
    path = [[name for _, name in _split(level, ":")] for _, level in _split(pieces[-1], "/")]
    nested = [tuple(name for level in path[: depth + 1] for name in level) for depth in range(len(path))]
    if autoregressive:
        order = re.sub(r"^0\s*\+\s*|\s*(\+\s*0|-\s*1)$", "", pieces[0])  # glmmTMB's spelling
        return [RandomTerm("1", nested[-1], "ar1", order)]
    return [
        RandomTerm(pieces[0], factor, "independent" if independent else "correlated") for factor in nested
    ]


@lru_cache(maxsize=256)
def right_side(text: str) -> RightSide:
    """Separate offsets and random terms from what patsy reads."""
    fixed, offsets, random = [], [], []
    for sign, piece in _split(text, "+-"):
        offset, chain, group = (_inside(piece, function) for function in ("offset", "ar1", ""))
        if offset is not None:
            offsets.append(f"-({offset})" if sign == "-" else offset)
        elif chain is not None or (group is not None and len(_split(group, "|")) > 1):
            if sign == "-":
                raise ValueError(f"A random term cannot be subtracted: {piece}.")
            random += _random_terms(chain or group or "", chain is not None)
        elif len(_split(piece, "|")) > 1:
            raise ValueError(f"Put each random term in brackets of its own, as in (1 | id): {piece}.")
        elif piece or sign:
            fixed.append(f"{sign} {piece}")
    return RightSide(" ".join(fixed).strip().removeprefix("+").strip() or "1", tuple(offsets), tuple(random))


@lru_cache(maxsize=256)
def terms(fixed: str) -> tuple[tuple[str, ...], ...]:
    """Patsy's terms, each as the code of its factors; the intercept is the empty term."""
    try:
        parsed = patsy.ModelDesc.from_formula(fixed).rhs_termlist
    except patsy.PatsyError as error:
        raise ValueError(f"Cannot read the formula {fixed!r}: {error}") from error
    return tuple(tuple(factor.code for factor in term.factors) for term in parsed)


def factors(fixed: str) -> list[str]:
    """The distinct expressions in a patsy right side."""
    return list(dict.fromkeys(code for term in terms(fixed) for code in term))


@lru_cache(maxsize=1024)
def names_in(code: str) -> tuple[tuple[str, bool], ...]:
    """The free names in an expression, each with whether it is called or has an attribute taken."""
    try:
        nodes = list(ast.walk(ast.parse(code.strip(), mode="eval")))
    except SyntaxError as error:
        raise ValueError(
            f"Cannot read {code!r} in the formula. Write a name with spaces or symbols as Q('the name')."
        ) from error
    used = {id(node.func) for node in nodes if isinstance(node, ast.Call)}
    bound = {node.arg for node in nodes if isinstance(node, ast.arg)}
    bound |= {node.id for node in nodes if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)}
    found = []
    for node in nodes:
        if isinstance(node, ast.Name) and node.id not in bound:
            found.append((node.id, id(node) in used))
        elif isinstance(node, ast.Call) and getattr(node.func, "id", "") == "Q" and node.args:
            found.append((str(getattr(node.args[0], "value", "")), False))
    return tuple(dict.fromkeys(found))


def columns_in(code: str, columns: Collection[str]) -> list[str]:
    """The columns that an expression reads."""
    found = []
    for name, called in names_in(code):
        if called:
            continue
        if name in columns:
            found.append(name)
        elif not name.isascii():  # Python normalises accents and signs such as µ in names
            found += [column for column in columns if unicodedata.normalize("NFKC", str(column)) == name]
    return found


def required_in(code: str, columns: Collection[str]) -> list[str]:
    """The columns that an expression cannot do without: all but those whose gaps it handles, as `x.fillna(0)` does."""
    required = []
    for name in columns_in(code, columns):
        own = rf"(?<![\w.]){re.escape(quoted(name))}"
        pattern = rf"{own}\.({_HANDLES_GAPS})\(|\b({_HANDLES_GAPS})\({own}[,)]"
        if not re.search(pattern, code.replace('"', "'")):
            required.append(name)
    return required


def capture(codes: list[str], columns: Collection[str], scope: Scope) -> dict[str, Any]:
    """The caller's variables that the expressions need; a name found nowhere is an error."""
    captured = {}
    for code in codes:
        for name, called in names_in(code):
            if not called and columns_in(quoted(name), columns):
                continue
            # A bare name that is only a module or a function, such as `time`, is a misspelt column.
            bare = name == code.strip()
            if name in scope and not (bare and (callable(scope[name]) or hasattr(scope[name], "__spec__"))):
                if name != "observed":
                    captured[name] = scope[name]
            elif name in ("offset", "ar1") and called:
                raise ValueError(f"{name}(...) must be a term of its own, not part of {code!r}.")
            elif bare or not (name in _ALWAYS_KNOWN or hasattr(builtins, name)):
                what = "function" if called else "column"
                hint = " Write np.log, np.sqrt and the like." if called else suggestion(name, columns)
                raise ValueError(f"There is no {what} {name!r}, which the formula uses.{hint}")
    return captured


def quoted(name: str) -> str:
    """A column name as formula code."""
    plain = name.isidentifier() and not keyword.iskeyword(name)
    return name if plain else f"Q({name!r})"
