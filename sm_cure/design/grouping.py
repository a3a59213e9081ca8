"""Grouping factors of random terms: their levels, their nesting and the order within an AR(1) chain."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from sm_cure._types import Array, Vector
from sm_cure.design import columns, frames, text
from sm_cure.design.formula import RandomTerm
from sm_cure.design.language.expressions import evaluate
from sm_cure.design.language.namespace import Namespace


@dataclass(frozen=True)
class Factor:
    """A grouping factor; `codes` index `levels`, row by row."""

    name: str
    parts: tuple[str, ...]
    levels: pd.Index
    codes: Array


def labels(parts: list[Vector]) -> pd.Categorical:
    """Each row's level of a factor, from the values of its parts; that of `a:b` is a tuple."""
    if len(parts) == 1:
        return columns.categorical(parts[0]).remove_unused_categories()
    return columns.categorical(pd.Series(list(zip(*parts)), dtype=object))


def read_factor(parts: tuple[str, ...], frame: pd.DataFrame, namespace: Namespace) -> Factor:
    evaluated = {code: evaluate(code, frame, namespace) for code in parts}
    values, name = labels([evaluated[code] for code in parts]), ":".join(parts)
    frames.require(values.codes < 0, frame.index, f"The grouping factor {name!r} is missing")
    for code in parts:
        text.refuse_twin_levels(code, labels([evaluated[code]]), frame.index)
    return Factor(name, parts, values.categories, values.codes.astype(int))


def nested_factors(terms: list[RandomTerm], frame: pd.DataFrame, namespace: Namespace) -> list[Factor]:
    """The distinct factors, outermost first. Each must be nested in the one before it."""
    found = [read_factor(parts, frame, namespace) for parts in dict.fromkeys(term.factor for term in terms)]
    for factor in found:
        if len(factor.levels) < 2:
            raise ValueError(
                f"The grouping factor {factor.name!r} has only one level, so it has no variance to estimate."
            )
    found.sort(key=lambda factor: len(factor.levels))
    for outer, inner in zip(found, found[1:]):
        parent = np.empty(len(inner.levels), int)
        parent[inner.codes] = outer.codes
        frames.require(
            parent[inner.codes] != outer.codes,
            frame.index,
            f"The factors {outer.name!r} and {inner.name!r} are crossed, not nested: a level of {inner.name!r} "
            f"occurs under two levels of {outer.name!r}, as",
            f"If labels restart within each {outer.name}, write (1 | {outer.name}:{inner.name}).",
        )
        if len(outer.levels) == len(inner.levels):
            raise ValueError(
                f"The factors {outer.name!r} and {inner.name!r} form the same groups. Use one of them."
            )
    return found


def chain_positions(code: str, factor: Factor, frame: pd.DataFrame, namespace: Namespace) -> Array:
    """Numbers that sort the rows of each AR(1) chain. Only the order counts: successive rows are one step apart."""
    values = columns.plain(pd.Series(evaluate(code, frame, namespace)))
    if values.dtype == "category" and not values.cat.ordered and isinstance(values.cat.categories[0], str):
        raise ValueError(f"The AR(1) order {code!r} is text. Use numbers, dates or an ordered categorical.")
    position = columns.categorical(values).codes
    frames.require(position < 0, frame.index, f"The AR(1) order {code!r} is missing")
    repeated = pd.DataFrame({"group": factor.codes, "position": position}).duplicated(keep=False).to_numpy()
    frames.require(
        repeated, frame.index, f"The AR(1) order {code!r} is repeated within a level of {factor.name!r}"
    )
    if np.bincount(factor.codes).max() < 2:
        raise ValueError(
            f"ar1({code} | {factor.name}) needs a level of {factor.name!r} with two or more rows."
        )
    return position.astype(np.int64)
