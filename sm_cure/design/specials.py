"""The terms of a survival formula that are no covariates: `strata(x)`, `cluster(id)` and `frailty(id)`."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass

from sm_cure.design.formula import RandomTerm
from sm_cure.design.language import tokens
from sm_cure.design.language.tokens import Items, source, split

NAMES = ("strata", "cluster", "frailty", "frailty.gamma", "frailty.gaussian")


@dataclass(frozen=True)
class Specials:
    """The expressions in `strata` and `cluster`, and the random terms that `frailty` stands for."""

    strata: tuple[str, ...] = ()
    clusters: tuple[str, ...] = ()
    frailties: tuple[RandomTerm, ...] = ()

    def __or__(self, other: Specials) -> Specials:
        return Specials(
            tuple(dict.fromkeys(self.strata + other.strata)),
            tuple(dict.fromkeys(self.clusters + other.clusters)),
            tuple(dict.fromkeys(self.frailties + other.frailties)),
        )

    def expressions(self) -> list[str]:
        return [*self.strata, *self.clusters, *(code for term in self.frailties for code in term.factor)]

    def terms(self) -> list[str]:
        """As a formula would have them."""
        found = [f"strata({code})" for code in self.strata] + [f"cluster({code})" for code in self.clusters]
        for term in self.frailties:
            found.append(f"frailty{'' if term.kind == 'gamma' else '.gaussian'}({term.label})")
        return found


def _read(text: str, run: Items, name: str) -> Specials:
    term, codes, options = source(text, run), [], {}
    for _, argument in split(tokens.inside(run, name) or [], {","}):
        if len(argument) > 2 and argument[1].text == "=":
            options[argument[0].text] = source(text, argument[2:]).strip("'\"")
        elif argument:
            codes.append(source(text, argument))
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
