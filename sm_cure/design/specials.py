"""The terms of a survival formula that are no covariates: `strata`, `cluster`, `frailty` and `tvc`."""

from __future__ import annotations

import ast
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np

from sm_cure import limits
from sm_cure.design.columns import decimals
from sm_cure.design.formula import Knots, RandomTerm, TimeVaryingEffect
from sm_cure.design.language import tokens
from sm_cure.design.language.tokens import Items, source, split
from sm_cure.exceptions import count

NAMES = ("strata", "cluster", "frailty", "frailty.gamma", "frailty.gaussian", "tvc")
MOST_KNOTS = 30


def read_knots(knots: int | Sequence[float], argument: str) -> Knots:
    """A number of knots, or their times."""
    is_count = not isinstance(knots, range) and np.ndim(knots) == 0
    number = count(argument, knots, 0) if is_count else limits.length(knots)
    if number > MOST_KNOTS:
        raise ValueError(f"{argument} has {number} knots; the limit is {MOST_KNOTS}.")
    if is_count:
        return number
    times = tuple(decimals(np.asarray(knots, float)).tolist())
    if not (np.isfinite(times).all() and (np.diff([0, *times]) > 0).all()):
        raise ValueError(f"{argument} must be positive, finite and increasing times, not {list(times)}.")
    return times


@dataclass(frozen=True)
class Specials:
    """The expressions in `strata` and `cluster`, and the random terms that `frailty` stands for."""

    strata: tuple[str, ...] = ()
    clusters: tuple[str, ...] = ()
    frailties: tuple[RandomTerm, ...] = ()
    tvc: tuple[TimeVaryingEffect, ...] = ()

    def __or__(self, other: Specials) -> Specials:
        return Specials(
            tuple(dict.fromkeys(self.strata + other.strata)),
            tuple(dict.fromkeys(self.clusters + other.clusters)),
            tuple(dict.fromkeys(self.frailties + other.frailties)),
            tuple(dict.fromkeys(self.tvc + other.tvc)),
        )

    def expressions(self) -> list[str]:
        return [*self.strata, *self.clusters, *(code for term in self.frailties for code in term.factor)]

    def terms(self) -> list[str]:
        """As a formula would have them."""
        found = [f"strata({code})" for code in self.strata] + [f"cluster({code})" for code in self.clusters]
        for term in self.frailties:
            found.append(f"frailty{'' if term.kind == 'gamma' else '.gaussian'}({term.label})")
        return found


def _time_varying_effect(term: str, codes: list[str], options: dict[str, str]) -> TimeVaryingEffect:
    given = [*codes, *options.values()]
    if len(given) != 2 or not codes or set(options) - {"knots"}:
        raise ValueError(f"{term} needs a covariate and its knots, as in tvc(trt, 1) or tvc(trt, [0.5, 2]).")
    try:
        knots = ast.literal_eval(f"[{given[1][2:-1]}]" if given[1].startswith("c(") else given[1])
    except (ValueError, SyntaxError):
        raise ValueError(f"The knots of {term} must be written out as numbers.") from None
    return TimeVaryingEffect(given[0], read_knots(knots, f"The knots of {term}"))


def _read(text: str, run: Items, name: str) -> Specials:
    term, codes, options = source(text, run), [], {}
    for _, argument in split(tokens.inside(run, name) or [], {","}):
        if len(argument) > 2 and argument[1].text == "=":
            options[argument[0].text] = source(text, argument[2:]).strip("'\"")
        elif argument:
            codes.append(source(text, argument))
    if name == "tvc":
        return Specials(tvc=(_time_varying_effect(term, codes, options),))
    distribution = name.partition(".")[2] or "gamma"
    if name == "frailty" and len(codes) == 2 and codes[1][0] in "'\"":
        options["distribution"] = codes.pop().strip("'\"")
    if name == "frailty":
        distribution = options.pop("distribution", "") or options.pop("dist", "gamma")
    for option in options:
        advice = " To hold the variance, use fit(fixed=...)." if option in ("theta", "df") else ""
        raise ValueError(f"{term} does not take {option}=.{advice}")
    if not codes or (len(codes) > 1 and name != "strata"):
        raise ValueError(f"{term} needs {'one or more columns' if name == 'strata' else 'one column'}.")
    if name == "strata":
        return Specials(strata=tuple(codes))
    if name == "cluster":
        return Specials(clusters=tuple(codes))
    if distribution not in ("gamma", "gaussian", "gauss"):
        raise ValueError(f"The distribution of {term} must be 'gamma' or 'gaussian'.")
    kind = "gamma" if distribution == "gamma" else "correlated"
    return Specials(frailties=(RandomTerm("1", (codes[0],), kind),))


def _name_of(run: Items) -> str | None:
    return next((name for name in NAMES if tokens.inside(run, name) is not None), None)


def separate(right: str) -> tuple[str, Specials]:
    """A right side without its special terms, and those terms."""
    rest, found = [], Specials()
    for sign, run in split(tokens.read(right), {"+", "-"}):
        if (name := _name_of(run)) is None:
            rest.append(f"{sign} {source(right, run)}")
        elif sign == "-":
            raise ValueError(f"{source(right, run)} cannot be subtracted.")
        else:
            found |= _read(right, run, name)
    if found == Specials():
        return right, found
    return " ".join(rest).strip().removeprefix("+").strip() or "1", found


def as_ordinary_terms(formula: str, names: Collection[str] = NAMES) -> str:
    """The formula with brackets around the terms that call one of `names`, which then are the caller's functions."""
    _, right = split(tokens.read(formula), {"~"})[-1]
    for _, run in reversed(split(right, {"+", "-"})):
        if _name_of(run) in names:
            formula = f"{formula[: run[0].start]}({source(formula, run)}){formula[run[-1].stop :]}"
    return formula
