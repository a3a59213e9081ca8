"""The rows that `subset=` selects."""

from __future__ import annotations

import ast
import re
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from sm_cure._types import Array, Scope
from sm_cure.design import columns, doubts, frames
from sm_cure.design.language import names, scope, tokens
from sm_cure.design.language.expressions import evaluate
from sm_cure.design.language.namespace import Namespace
from sm_cure.exceptions import listing


def _as_read_by_a_formula(query: str, frame: pd.DataFrame, variables: Scope) -> Any:
    captured = scope.capture([query], [frame], variables)
    used = frames.select(frame, names.columns_in(query, frame.columns))
    doubts.refuse_text_as_numbers(query, used)
    values = pd.Series(evaluate(query, used, Namespace(captured, frames.own_types(frame, used, []))))
    if types.infer_dtype(values.dropna().astype(object)) != "boolean":
        raise ValueError("it is not true or false in each row")
    known = used[names.required_in(query, used.columns)].notna().to_numpy().all(axis=1)
    return values.astype("boolean").array & known


def _decoded(value: object) -> object:
    """Bytes, or a collection of them, as the text that a column of them becomes."""
    if isinstance(value, list | tuple | set) or (isinstance(value, np.ndarray) and value.ndim == 1):
        return [_decoded(each) for each in value] if any(isinstance(e, bytes) for e in value) else value
    if isinstance(value, pd.Series) and value.dtype == object:
        return columns.mended(value)
    return columns.decoded_value(value)


def _without_bytes(query: str) -> str:
    for token in reversed([*tokens.flattened(tokens.read(query))] if re.search("b['\"]", query) else []):
        if token.text[:2] in ("b'", 'b"'):
            query = f"{query[: token.start]}{_decoded(ast.literal_eval(token.text))!r}{query[token.stop :]}"
    return query


def _answer(query: str, frame: pd.DataFrame, variables: Scope) -> Any:
    """A query is pandas', or else an expression as in a formula."""
    mended = frame.copy(deep=False)
    for name in frame.columns.drop_duplicates(keep=False):
        if str(name) in query:
            decodes = re.search(rf"{re.escape(str(name))}`?\.str\.decode", query)
            mended[name] = columns.mended(frame[name], keep_bytes=bool(decodes))
    try:
        callers = {
            name: _decoded(variables[name]) for name in re.findall(r"@(\w+)", query) if name in variables
        }
        return mended.eval(_without_bytes(query), local_dict=callers)
    except Exception as error:
        failure = error
    try:
        return _as_read_by_a_formula(query, frame, variables)
    except ValueError as error:
        raise ValueError(
            f"subset={query!r} could not be evaluated: {failure if '@' in query else error}"
        ) from error


def subset_positions(frame: pd.DataFrame, subset: Any, variables: Scope) -> Array:
    """Positions of the rows that a boolean mask, a list of index labels or a query selects."""
    if subset is None:
        return np.arange(len(frame))
    if isinstance(subset, str):
        subset = _answer(subset, frame, variables)
    if np.ndim(subset) != 1:
        raise ValueError(
            "subset must be a boolean mask, a flat list of index labels, or a query such as 'age > 60'."
        )
    if types.infer_dtype(pd.Series(subset).dropna().astype(object)) == "boolean":
        mask = pd.Series(frames.aligned(subset, frame, "subset")).astype("boolean")
        return np.flatnonzero(mask.fillna(False).to_numpy(bool))
    positions = frame.index.get_indexer_for(pd.Index(subset))
    if (positions < 0).any():
        absent = pd.Index(subset).difference(frame.index, sort=False)
        raise ValueError(f"subset names labels that are not in the data's index: {listing(absent)}.")
    if len(np.unique(positions)) != len(subset) or len(positions) != len(subset):
        raise ValueError(
            "subset is read as index labels, and some repeat, in it or in the data's index. "
            "Pass a boolean mask, such as column == 1."
        )
    return positions
