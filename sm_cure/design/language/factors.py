"""Functions that make factors: patsy's `C`, and R's `factor`, `relevel`, `cut` and their kin."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
import patsy

from sm_cure import limits
from sm_cure._types import Array, Vector
from sm_cure.design import columns
from sm_cure.design.language.operators import MAX_SEQUENCE
from sm_cure.design.language.stateful import Learnt, Stateful, numeric
from sm_cure.exceptions import listing

_MOST_LISTED = 50_000


@dataclass(frozen=True)
class Coded:
    """A factor with its contrast and levels, as far as they were given."""

    data: Vector
    contrast: object = None
    levels: Sequence[object] | None = None


def coded(data: Vector | Coded, contrast: object = None, levels: Sequence[object] | None = None) -> Coded:
    """Patsy's `C`."""
    if levels is not None and not pd.api.types.is_list_like(levels):
        raise ValueError(f"the third argument of C lists the levels, so it cannot be {levels!r}")
    levels = None if levels is None else [columns.decoded_value(level) for level in levels]
    if isinstance(contrast, patsy.Treatment) and isinstance(contrast.reference, bytes):
        contrast = patsy.Treatment(columns.decoded_value(contrast.reference))
    elif isinstance(contrast, patsy.Sum) and isinstance(contrast.omit, bytes):
        contrast = patsy.Sum(columns.decoded_value(contrast.omit))
    inner = data if isinstance(data, Coded) else Coded(data)
    return Coded(
        inner.data,
        inner.contrast if contrast is None else contrast,
        inner.levels if levels is None else levels,
    )


def _levels_of(x: Vector | Coded) -> pd.Categorical:
    """The values as a categorical. Whole numbers are named as R names them: 1, not 1.0."""
    found = columns.categorical(x.data if isinstance(x, Coded) else x)
    if found.categories.dtype.kind == "f" and (found.categories % 1 == 0).all():
        return found.rename_categories([int(level) for level in found.categories])
    return found


def _listed(values: object) -> list[object]:
    return list(values) if pd.api.types.is_list_like(values) else [values]  # type: ignore[call-overload]


def _learn_factor(
    weights: Array | None,
    x: Vector,
    levels: Vector | None = None,
    labels: Vector | None = None,
    ordered: bool | None = None,
) -> Learnt:
    if limits.length(levels) > _MOST_LISTED:
        raise ValueError(f"levels has {limits.length(levels):,} values, and the limit is {_MOST_LISTED:,}")
    seen = _levels_of(x)
    own = seen.remove_unused_categories().categories.tolist() if levels is None else _listed(levels)
    names = own if labels is None else _listed(labels)
    if len(names) != len(own):
        raise ValueError(f"there are {len(names)} labels for the {len(own)} levels {listing(own, 10)}")
    return {
        "levels": own,
        "labels": names,
        "ordered": bool(seen.ordered if ordered is None else ordered),
        "others_are_missing": levels is not None,
    }


def _learn_relevel(weights: Array | None, x: Vector, ref: object) -> Learnt:
    """As in R, a number is a position from 1, and text is a level."""
    levels = _levels_of(x).categories.tolist()
    written = [columns.as_text(level) for level in levels]
    if isinstance(ref, int | float | np.number) and not isinstance(ref, bool):
        if ref not in range(1, len(levels) + 1):
            raise ValueError(
                f"ref={ref} is no position from 1 to {len(levels)}. To name a level, write ref='{ref}'"
            )
        first = int(ref) - 1
    elif columns.as_text(ref) in written:
        first = written.index(columns.as_text(ref))
    else:
        raise ValueError(f"ref={ref!r} is not one of the levels {listing(written, 10)}")
    levels.insert(0, levels.pop(first))
    return {"levels": levels, "labels": levels, "ordered": False, "others_are_missing": False}


def _factor(learnt: Learnt, x: Vector, *_: object, **__: object) -> pd.Series:
    seen, names = _levels_of(x).remove_unused_categories(), list(dict.fromkeys(learnt["labels"]))
    position = {name: at for at, name in enumerate(names)}
    known = {
        columns.as_text(level): position[name] for level, name in zip(learnt["levels"], learnt["labels"])
    }
    codes = [known.get(columns.as_text(level), -1) for level in seen.categories]
    if -1 in codes and not learnt["others_are_missing"]:
        unseen = listing(repr(level) for level, code in zip(seen.categories, codes) if code < 0)
        raise ValueError(
            f"it has the unseen level {unseen}. The fitted levels are {listing(learnt['levels'], 10)}"
        )
    return pd.Series(pd.Categorical.from_codes(np.array([*codes, -1])[seen.codes], names, learnt["ordered"]))


def _interval_names(edges: Array, right: bool, closed: bool, digits: int) -> list[str]:
    for precision in range(digits, 18):
        ends = [f"{edge:.{precision}g}".replace("inf", "Inf") for edge in edges]
        if len(set(ends)) == len(ends):
            break
    opening, closing = ["(" if right else "["] * (len(ends) - 1), ["]" if right else ")"] * (len(ends) - 1)
    if closed:
        opening[0], closing[-1] = ("[", "]")
    return [f"{a}{low},{high}{b}" for a, low, high, b in zip(opening, ends, ends[1:], closing)]


def _learn_cut(
    weights: Array | None,
    x: Vector,
    breaks: Vector | int,
    labels: Vector | bool | None = None,
    include_lowest: bool = False,
    right: bool = True,
    dig_lab: int = 3,
    ordered_result: bool = False,
) -> Learnt:
    """A number of intervals divides the range evenly, and widens it by a thousandth at each end."""
    edges = np.unique(np.asarray(breaks, float))
    if np.size(breaks) == 1:  # type: ignore[arg-type]
        if not 2 <= edges[0] <= MAX_SEQUENCE:
            raise ValueError(f"cut takes from 2 to {MAX_SEQUENCE:,} intervals, or their ends")
        low, high = np.nanmin(numeric(x, "cut")), np.nanmax(numeric(x, "cut"))
        edges = np.linspace(low, high, int(edges[0]) + 1)
        edges[[0, -1]] += np.array([-1, 1]) * (high - low) / 1000
    names: list[object] | None = None
    if labels is not False:
        names = (
            [*_interval_names(edges, right, include_lowest, dig_lab)] if labels is None else _listed(labels)
        )
        if len(names) != len(edges) - 1:
            raise ValueError(f"there are {len(names)} labels for {len(edges) - 1} distinct intervals")
    return {
        "edges": edges.tolist(),
        "labels": names,
        "right": bool(right),
        "closed": bool(include_lowest),
        "ordered": bool(ordered_result),
    }


def _cut(learnt: Learnt, x: Vector, *_: object, **__: object) -> pd.Series:
    values, edges = numeric(x, "cut"), np.array(learnt["edges"])
    codes = np.searchsorted(edges, values, "left" if learnt["right"] else "right") - 1
    if learnt["closed"]:
        codes = np.where(values == edges[0], 0, np.where(values == edges[-1], len(edges) - 2, codes))
    codes = np.where(codes < len(edges) - 1, codes, -1)
    if learnt["labels"] is None:
        return pd.Series(codes + 1).where(codes >= 0)
    merged, names = pd.factorize(pd.Series(learnt["labels"]))
    return pd.Series(pd.Categorical.from_codes(np.append(merged, -1)[codes], names, learnt["ordered"]))


def interaction(*factors: Vector, sep: str = ".", drop: bool = False) -> pd.Series:
    """One level for each combination that occurs, whatever `drop` says, since an empty one has no coefficient."""
    parts = [_levels_of(factor) for factor in factors]
    codes = np.column_stack([part.codes for part in reversed(parts)])  # the first factor varies fastest
    whole = (codes >= 0).all(axis=1)
    cells, own = np.unique(codes[whole], axis=0, return_inverse=True)
    names = [
        sep.join(columns.as_text(part.categories[code]) for part, code in zip(parts, cell[::-1]))
        for cell in cells
    ]
    found = np.full(len(codes), -1)
    found[whole] = own.ravel()
    return pd.Series(pd.Categorical.from_codes(found, names))


def with_missing_level(x: Vector) -> pd.Series:
    """R's `addNA`."""
    return pd.Series(_levels_of(x).add_categories(["<NA>"]).fillna("<NA>"))


_OF_THE_TABLE = {"whole_table": True, "one_column": True}
factor = Stateful(_learn_factor, _factor, **_OF_THE_TABLE)
ordered = Stateful(partial(_learn_factor, ordered=True), _factor, **_OF_THE_TABLE)
relevel = Stateful(_learn_relevel, _factor, **_OF_THE_TABLE)
cut = Stateful(_learn_cut, _cut, **_OF_THE_TABLE)
