"""Read the text of a formula: the response, fixed terms, offsets and random terms."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

from sm_cure.design.language import syntax, tokens
from sm_cure.design.language.names import quoted
from sm_cure.design.language.terms import Term, expand, is_surely_random, operands
from sm_cure.design.language.tokens import Items, inside, source, split
from sm_cure.exceptions import choose, refuse_unknown

_ARGUMENTS = {"Surv": ["time", "time2", "event", "type", "origin"], "Interval": ["lower", "upper"]}
_SURV_TIMES = {"right": 1, "left": 1, "counting": 2, "interval": 2, "interval2": 2}


@dataclass(frozen=True)
class RandomTerm:
    """`(effects | factor)`; `kind` is "correlated", "independent", "gamma" or "ar1", which has an `order`."""

    effects: str
    factor: tuple[str, ...]
    kind: str
    order: str | None = None

    @property
    def label(self) -> str:
        return ":".join(self.factor)

    @property
    def grouping(self) -> list[str]:
        """The expressions that say which rows share an effect."""
        return [*self.factor, self.order] if self.order else [*self.factor]


Knots = int | tuple[float, ...]
"""The number of a spline's interior knots, or their times."""


@dataclass(frozen=True)
class TimeVaryingEffect:
    """`tvc(code, knots)`."""

    code: str
    knots: Knots


@dataclass(frozen=True)
class RightSide:
    """The right side of one submodel. A latency also has `strata`, `tvc` terms and the terms of its `shape`."""

    fixed: str
    offsets: tuple[str, ...] = ()
    random: tuple[RandomTerm, ...] = ()
    strata: tuple[str, ...] = ()
    tvc: tuple[TimeVaryingEffect, ...] = ()
    shape: str = "1"

    def expressions(self) -> list[str]:
        """The Python expressions that building this side evaluates."""
        found = [*factors(self.fixed), *self.offsets, *self.strata, *factors(self.shape)]
        found += [code for term in self.tvc for code in factors(term.code)]
        for term in self.random:
            found += [*factors(term.effects), *term.grouping]
        return found


def sides(formula: object, argument: str = "formula") -> tuple[str, str]:
    """The text left and right of the tilde."""
    if not isinstance(formula, str):
        raise ValueError(f"{argument} must be a formula string, not {formula!r}.")
    text = " ".join(formula.splitlines())
    pieces = [source(text, run) for _, run in split(tokens.read(text), {"~"})]
    if len(pieces) > 2 or not pieces[-1]:
        raise ValueError(f"{argument}={formula!r} must have one ~, with terms to its right; '~ 1' has none.")
    return ("", pieces[0]) if len(pieces) == 1 else (pieces[0], pieces[1])


def _arguments(left: str, function: str, items: Items) -> dict[str, str]:
    """The code of each argument by name. As in R, keywords are matched first, and the rest in order."""
    named, unnamed = {}, []
    for _, run in split(items, {","}):
        if len(run) > 2 and run[1].text == "=":
            if run[0].text in named:
                raise ValueError(f"{left} gives {run[0].text} twice.")
            named[run[0].text] = source(left, run[2:])
        elif run:
            unnamed.append(source(left, run))
    refuse_unknown(named, _ARGUMENTS[function], function)
    free = [name for name in _ARGUMENTS[function] if name not in named]
    if len(unnamed) > len(free):
        raise ValueError(f"{left} has too many arguments.")
    return named | dict(zip(free, unnamed))


def _surv(left: str, given: dict[str, str]) -> tuple[str, list[str]]:
    """What R's `Surv` means by these arguments."""
    values = [given[name] for name in ("time", "time2", "event") if name in given]
    kind = given.get("type", "counting" if len(values) == 3 else "right").strip("'\"")
    n_times = _SURV_TIMES[choose("type", kind, _SURV_TIMES)]
    if len(values) == 1 and kind == "right":
        values.append("True")  # nobody is censored
    if "time" not in given or len(values) != n_times + (kind != "interval2"):
        raise ValueError(
            f"{left} needs {'a time' if n_times == 1 else 'two times'} and, but for 'interval2', an event."
        )
    if "origin" in given:
        values[:n_times] = [f"({code}) - ({given['origin']})" for code in values[:n_times]]
    if kind == "left":
        values = [values[0], "NA", f"Surv.left({values[1]})"]
    if kind in ("left", "interval"):
        return "Interval", [f"Surv.{end}({', '.join(values)})" for end in ("lower", "upper")]
    return "Interval" if kind == "interval2" else "Surv", values


def response_call(left: str) -> tuple[str, list[str]]:
    """The outcome as `Surv(time, event)`, `Surv(entry, time, event)` or `Interval(lower, upper)`: name and codes."""
    if (items := inside(tokens.read(left), "Surv")) is not None:
        return _surv(left, _arguments(left, "Surv", items))
    if (items := inside(tokens.read(left), "Interval")) is not None:
        given = _arguments(left, "Interval", items)
        if len(given) == 2:
            return "Interval", [given["lower"], given["upper"]]
    raise ValueError(
        f"The left side must be Surv(time, event), Surv(entry, time, event) or Interval(lower, upper), not {left!r}."
    )


def _random_terms(text: str, items: Items, autoregressive: bool) -> list[RandomTerm]:
    runs = [run for _, run in split(items, {"|"})]
    independent = len(runs) == 3 and not runs[1] and not autoregressive
    if len(runs) != 2 + independent or not runs[0] or not runs[-1]:
        raise ValueError(
            f"Cannot read the random term ({source(text, items)}): write (1 | id), (1 + x || id) or ar1(k | id)."
        )
    effects = source(text, runs[0])
    path = [[source(text, name) for _, name in split(level, {":"})] for _, level in split(runs[-1], {"/"})]
    nested = [tuple(name for level in path[: depth + 1] for name in level) for depth in range(len(path))]
    if autoregressive:
        order = re.sub(r"^0\s*\+\s*|\s*(\+\s*0|-\s*1)$", "", effects)  # glmmTMB's spelling
        return [RandomTerm("1", nested[-1], "ar1", order)]
    return [RandomTerm(effects, factor, "independent" if independent else "correlated") for factor in nested]


def _is_random(items: Items, nested: bool) -> bool:
    """Whether the inside of a bracket that is added to a formula is a random term, and no logical or."""
    if nested:
        return is_surely_random(items)
    runs = [run for _, run in split(items, {"|"}) if run]
    return tokens.has(items, {"|"}) and not all(tokens.has(run, syntax.COMPARISONS) for run in runs)


def _fixed_part(text: str, items: Items, offsets: list[str], random: list[RandomTerm], nested: bool) -> str:
    """Move a sum's offsets and random terms to their lists, and give the rest."""
    fixed = []
    for sign, run in split(items, {"+", "-"}):
        offset, chain, group = (inside(run, function) for function in ("offset", "ar1", ""))
        piece = source(text, run)
        if offset is not None:
            offsets.append(f"-({source(text, offset)})" if sign == "-" else source(text, offset))
        elif chain is not None or (group is not None and _is_random(group, nested)):
            if sign == "-":
                raise ValueError(f"A random term cannot be subtracted: {piece}.")
            random += _random_terms(text, chain or group or [], chain is not None)
        elif tokens.has(run, {"|"}) and not nested:
            raise ValueError(
                f"Put each random term in brackets of its own, as in (1 | id), and a logical or in I(...): {piece}."
            )
        elif group and sign != "-":
            inner = _fixed_part(text, group, offsets, random, nested=True)
            fixed += [f"{sign} ({inner})"] if inner else []
        elif piece or sign:
            fixed.append(f"{sign} {piece}")
    return " ".join(fixed).strip().removeprefix("+").strip()


@lru_cache(maxsize=256)
def right_side(text: str) -> RightSide:
    """Separate offsets and random terms from the fixed terms."""
    offsets: list[str] = []
    random: list[RandomTerm] = []
    fixed = _fixed_part(text, tokens.read(text), offsets, random, nested=False)
    return RightSide(fixed or "1", tuple(offsets), tuple(random))


def terms(fixed: str) -> tuple[Term, ...]:
    """Each term as the code of its factors; the intercept is the empty term."""
    return expand(fixed).terms


def factors(fixed: str) -> list[str]:
    """The distinct expressions in the fixed part of a right side."""
    return list(dict.fromkeys(code for term in terms(fixed) for code in term))


def dots_in(formula: str) -> list[tokens.Item]:
    """The dots that stand for the other columns."""
    return [run[0] for run in operands(tokens.read(formula)) if [item.text for item in run] == ["."]]


def with_dots_replaced(formula: str, others: Sequence[object]) -> str:
    """The formula with the sum of the `others` in place of each dot."""
    for name in others:
        if not isinstance(name, str):
            raise ValueError(
                f"The formula's dot stands for the column {name!r}, whose name is not text. Rename it."
            )
    if not others:
        raise ValueError("The formula's dot stands for the other columns, but the data have none.")
    total = " + ".join(name if syntax.is_plain_name(name) else quoted(name) for name in map(str, others))
    for dot in reversed(dots_in(formula)):
        formula = f"{formula[: dot.start]}({total}){formula[dot.stop :]}"
    return formula
