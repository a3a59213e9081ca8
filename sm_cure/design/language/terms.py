"""The algebra of a right side: which products of expressions it stands for.

The rules are patsy's, with R's `^` and `%in%`. They are applied here because patsy cannot tokenize R's names, and
expands a power before anyone can count its terms.
"""

from __future__ import annotations

import ast
import itertools
from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache

from sm_cure.design.language import syntax, tokens
from sm_cure.design.language.tokens import Group, Item, Items

MAX_COLUMNS = 500
MAX_PENALISED_COLUMNS = 50_000
_MAX_PRODUCTS = 4 * MAX_COLUMNS  # on the way to a design, since some may yet be subtracted
OPERATORS = {"+", "-", "*", "/", ":", "**", "^", "%in%"}

Term = tuple[str, ...]
"""The code of each expression in a product. The intercept is the empty one."""


@dataclass(frozen=True)
class _Sum:
    """`intercept` is True if it was asked for, False if it was removed, and otherwise None."""

    terms: tuple[Term, ...] = ()
    intercept: bool | None = None


def is_surely_random(items: Items) -> bool:
    """Whether the inside of a bracket can only be a random term. `a | b` could be a logical or."""
    (_, effects), *others = tokens.split(items, {"|"})
    literal = any(tokens.label(piece) in ("0", "1") for _, piece in tokens.split(effects, {"+", "-"}))
    doubled = any(not piece for _, piece in others)
    return bool(others) and (literal or doubled) and not tokens.has(effects, syntax.COMPARISONS)


def misplaced_random_term(written: str) -> ValueError:
    return ValueError(
        f"The random term ({written}) must be added on its own, as in x + (1 | id). For a slope that varies, "
        "write (1 + x | id); for a logical or, I((a == 1) | (b == 1))."
    )


def _splits_a_condition(items: Items) -> bool:
    """Whether reading + and - as a formula's would cut up a condition, as in `age - 50 > 0` or `x > -1`."""
    for _, run in tokens.split(items, OPERATORS):
        if tokens.has(run, syntax.COMPARISONS) and (
            run[-1].text in syntax.COMPARISONS or not tokens.has_name(run)
        ):
            return True
    return False


class _Reader:
    """Reads one right side, from the loosest operator to the tightest."""

    def __init__(self, text: str) -> None:
        self.text = text
        self.spellings: dict[str, str] = {}
        self.idle_powers: list[str] = []

    def error(self, reason: str) -> ValueError:
        return ValueError(f"Cannot read the formula {self.text!r}: {reason}.")

    def distinct(self, terms: Iterable[Term]) -> tuple[Term, ...]:
        """The terms in order of first appearance. `a:b` and `b:a` are the same one."""
        found: dict[frozenset[str], Term] = {}
        for term in terms:
            found.setdefault(frozenset(term), tuple(dict.fromkeys(term)))
            if len(found) > _MAX_PRODUCTS:
                raise ValueError(
                    f"The formula has more than {_MAX_PRODUCTS:,} terms, and the limit is {MAX_COLUMNS} columns. "
                    "Use fewer terms, or a lower power."
                )
        return tuple(found.values())

    def products(self, left: _Sum, right: _Sum) -> tuple[Term, ...]:
        if left.intercept or right.intercept:
            raise self.error("the intercept cannot be part of an interaction")
        return self.distinct(a + b for a in left.terms for b in right.terms)

    def sum(self, items: Items) -> _Sum:
        terms: dict[frozenset[str], Term] = {}
        intercept, first, adds, removes = None, True, True, False
        runs = tokens.split(items, {"+", "-"})
        for at, (sign, run) in enumerate(runs):
            if sign == "-":
                adds, removes = not adds, True
            if not run and at < len(runs) - 1:  # a sign before a sign, as in `x + -1`
                continue
            own, number = self.product(run), tokens.label(run) if len(run) < 2 else ""
            if number in ("0", "1"):
                intercept = (number == "1") == adds
            elif not removes:
                for term in own.terms:
                    terms.setdefault(frozenset(term), term)
                if len(terms) > MAX_PENALISED_COLUMNS:
                    raise ValueError(
                        f"The formula has more than {MAX_PENALISED_COLUMNS:,} terms, which is the limit. Use fewer."
                    )
                intercept = own.intercept if first else (own.intercept or intercept)
            elif first or adds:
                raise self.error(f"there is nothing to subtract {tokens.label(run)} from")
            else:
                for term in own.terms:
                    terms.pop(frozenset(term), None)
                intercept = False if own.intercept else intercept
            first, adds, removes = False, True, False
        return _Sum(tuple(terms.values()), intercept)

    def product(self, items: Items) -> _Sum:
        (_, first), *others = tokens.split(items, {"*", "/"})
        left = self.interaction(first)
        for sign, run in others:
            right = self.interaction(run)
            if sign == "*":
                left = _Sum(self.distinct(left.terms + right.terms + self.products(left, right)))
            else:
                outer = _Sum((tuple(itertools.chain(*left.terms)),), left.intercept)
                left = _Sum(self.distinct(left.terms + self.products(outer, right)))
        return left

    def interaction(self, items: Items) -> _Sum:
        (_, first), *others = tokens.split(items, {":", "%in%"})
        left = self.power(first)
        for sign, run in others:
            right = self.power(run)
            if sign == "%in%":
                right = _Sum((tuple(itertools.chain(*right.terms)),), right.intercept)
            left = _Sum(self.products(left, right))
        return left

    def power(self, items: Items) -> _Sum:
        (_, first), *others = tokens.split(items, {"**", "^"})
        base = self.operand(first)
        for _, run in others:
            order = tokens.label(run)
            if not order.isdigit() or int(order) < 1:
                raise self.error(
                    f"outside I(...), a power crosses terms and must be a positive whole number. For arithmetic, "
                    f"write I({tokens.label(items)})"
                )
            if len(base.terms) == 1 and int(order) > 1:
                self.idle_powers.append(tokens.source(self.text, items))
            terms, highest = base.terms, base
            for _ in range(1, min(int(order), len(base.terms))):
                highest = _Sum(self.products(base, highest))
                terms = self.distinct(terms + highest.terms)
            base = _Sum(terms)
        return base

    def operand(self, items: Items) -> _Sum:
        if not items:
            raise self.error("an operator has no term beside it")
        grouped, verbatim = tokens.inside(items), tokens.inside(items, bracket="{")
        if grouped is not None and is_surely_random(grouped):
            raise misplaced_random_term(tokens.source(self.text, grouped))
        if grouped is not None and not _splits_a_condition(grouped):
            return self.sum(grouped)
        code = tokens.label(grouped or verbatim or items)
        if code in ("0", "1"):
            return _Sum(intercept=code == "1")
        if code == ".":
            raise self.error("a dot stands for the other columns only in a survival submodel")
        if not tokens.has_name(items) and verbatim is None:
            raise self.error(f"{code} is no term. Put arithmetic inside I(...), as in I(age / 10)")
        return _Sum(((self.spellings.setdefault(_meaning(code), code),),))


def _meaning(code: str) -> str:
    """Text that is the same for `x`, `Q("x")` and `Q('x')`."""
    root = syntax.tree(code)
    return root.name if isinstance(root, syntax.Free) else ast.dump(root)


@dataclass(frozen=True)
class Expansion:
    """`mentioned` includes the expressions that were subtracted. `idle_powers`, such as `x^2`, change nothing."""

    terms: tuple[Term, ...]
    mentioned: tuple[str, ...]
    idle_powers: tuple[str, ...]


@lru_cache(maxsize=256)
def expand(fixed: str) -> Expansion:
    reader = _Reader(fixed)
    found = reader.sum(tokens.read(fixed))
    terms = found.terms if found.intercept is False else ((), *found.terms)
    return Expansion(terms, tuple(reader.spellings.values()), tuple(reader.idle_powers))


def operands(items: Items) -> Iterable[list[Item]]:
    """The runs of items that are single expressions, however deep in a formula's own brackets."""
    for _, run in tokens.split(items, {*OPERATORS, "~"}):
        if len(run) == 1 and isinstance(run[0], Group) and run[0].text == "(":
            yield from operands(run[0].items)
        elif run:
            yield run
