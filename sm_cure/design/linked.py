"""Which columns of a table are one variable under two names, such as an age and its stored logarithm."""

from __future__ import annotations

from collections.abc import Collection

import numpy as np
import pandas as pd

from sm_cure._types import Array

_FEW_LEVELS, _FIRST_ROWS = 10, 200


def _is_function(values: Array, of: Array, few_levels: bool) -> bool:
    """Whether `values` depend on `of` alone.

    Any column is a function of one whose values all differ, so unless `of` has few levels, the function may turn
    only once, as a square does.
    """
    order = np.argsort(of)
    rise, step = np.diff(values[order]), np.diff(of[order])
    if rise[step == 0].any():
        return False
    return few_levels or int(np.count_nonzero(np.diff(np.sign(rise[rise != 0])))) <= 1


def _factors_of_products(frame: pd.DataFrame, names: Collection[str], others: Collection[str]) -> set[str]:
    """Those of `names` that, times a column of either set, give one of `others`: a stored interaction."""
    numeric = [name for name in {*names, *others} if name in frame and frame[name].dtype.kind in "biuf"]
    columns, found = frame[numeric].astype(float).dropna().to_numpy(), set()
    for name in {*names} & {*numeric}:
        for other in {*others} & {*numeric} - {name}:
            own, product = columns[:, numeric.index(name)], columns[:, numeric.index(other)]
            partners = np.array([each != other for each in numeric])
            for rows in (slice(_FIRST_ROWS), slice(None)):
                matches = np.isclose(
                    own[rows, None] * columns[rows][:, partners], product[rows, None], atol=0
                )
                partners[partners] = matches.all(axis=0)
                if not partners.any():
                    break
            else:
                found.add(name)
    return found


def linked_columns(frame: pd.DataFrame, names: Collection[str], others: Collection[str]) -> set[str]:
    """Those of `names` that are among `others`, that determine one or are determined by it, or are its factor."""
    found = {*names} & {*others}
    if not others or found == {*names}:
        return found
    ranks = {name: pd.factorize(frame[name], sort=True)[0] for name in {*names, *others} if name in frame}
    few = {
        name: codes.max() < _FEW_LEVELS or frame[name].dtype == "category" for name, codes in ranks.items()
    }

    def related(name: str, other: str, rows: slice) -> bool:
        first, second = ranks[name][rows], ranks[other][rows]
        seen = (first >= 0) & (second >= 0)
        first, second = first[seen], second[seen]
        return _is_function(first, second, few[other]) or _is_function(second, first, few[name])

    for name in ranks.keys() & {*names} - found:
        for other in ranks.keys() & {*others}:
            # The first rows settle nearly every pair.
            if related(name, other, slice(_FIRST_ROWS)) and related(name, other, slice(None)):
                found.add(name)
    return found if found == {*names} else found | _factors_of_products(frame, names, others)
