"""The saved form of a model or a fit: a versioned record of plain values.

It holds only None, booleans, numbers, text, bytes, lists and dicts. Each richer value is a dict whose "type"
says how to rebuild it. Pickle stores one call, `restore(record)`, so that function can never move.
A later format must add a step to `_MIGRATIONS` and keep the fixtures of the earlier ones passing.
"""

from __future__ import annotations

import dataclasses
import importlib
import pickle
from collections.abc import Callable, Mapping
from types import ModuleType
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd

from sm_cure.design.table import Table
from sm_cure.models.specification import Specification

FORMAT = 1
Node = dict[str, Any]
"""One object of a record: a `type`, and plain values."""
_MIGRATIONS: dict[int, Callable[[Node], Node]] = {}
"""The step from each earlier format to the next."""
_CLASSES: Node = {}


def register(*classes: type) -> None:
    """Let these dataclasses and models be saved under their names."""
    _CLASSES.update({cls.__name__: cls for cls in classes})


def _encode_index(index: pd.Index) -> Node:
    if isinstance(index, pd.RangeIndex):
        return {
            "type": "range",
            "ends": [index.start, index.stop, index.step],
            "names": encode(list(index.names)),
        }
    levels = [encode(index.get_level_values(at).array) for at in range(index.nlevels)]
    return {"type": "index", "levels": levels, "names": encode(list(index.names))}


def _encode_column(values: pd.Series | pd.Index) -> object:
    if isinstance(values, pd.Categorical):
        parts = {"codes": values.codes, "levels": values.categories, "ordered": bool(values.ordered)}
        return {"type": "categorical", **{name: encode(part) for name, part in parts.items()}}
    return encode(np.asarray(values))


def encode(value: Any) -> object:
    if isinstance(value, np.generic) and value.dtype.kind in "biufU":
        return value.item()
    if value is None or type(value) in (bool, int, float, str, bytes):
        return value
    if isinstance(value, list):
        return [encode(item) for item in value]
    if isinstance(value, tuple | range):
        return {"type": "tuple", "items": encode(list(value))}
    if isinstance(value, Mapping):
        return {"type": "dict", "items": [[encode(key), encode(item)] for key, item in value.items()]}
    if isinstance(value, np.ndarray):
        data = encode(value.ravel().tolist()) if value.dtype.kind == "O" else value.tobytes()
        return {"type": "array", "dtype": value.dtype.str, "shape": list(value.shape), "data": data}
    if isinstance(value, pd.Index):
        return _encode_index(value)
    if isinstance(value, pd.api.extensions.ExtensionArray):
        return _encode_column(value)
    if isinstance(value, pd.Series):
        return {"type": "series", "index": encode(value.index), "values": encode(value.array)}
    if isinstance(value, pd.DataFrame):
        return {
            "type": "frame",
            "index": encode(value.index),
            "columns": encode({n: value[n].array for n in value}),
        }
    if isinstance(value, pd.Timestamp | pd.Timedelta):
        return {"type": type(value).__name__, "text": value.isoformat()}
    if isinstance(value, ModuleType):
        return {"type": "module", "name": value.__name__}
    if _CLASSES.get(type(value).__name__) is type(value):
        parts = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
        return {
            "type": "object",
            "class": type(value).__name__,
            "fields": {k: encode(v) for k, v in parts.items()},
        }
    try:  # one of the caller's own functions or objects, named in a formula
        return {"type": "pickle", "data": cloudpickle.dumps(value)}
    except Exception as error:
        raise ValueError(f"The formula uses {value!r}, which cannot be saved: {error}") from error


def _decode_array(node: Node) -> Any:
    if isinstance(node["data"], bytes):
        return np.frombuffer(node["data"], node["dtype"]).reshape(node["shape"]).copy()
    return np.fromiter(decode(node["data"]), object, len(node["data"])).reshape(node["shape"])


def _decode_index(node: Node) -> pd.Index:
    levels, names = decode(node["levels"]), decode(node["names"])
    if len(levels) > 1:
        return pd.MultiIndex.from_arrays(levels, names=names)
    return pd.Index(levels[0], name=names[0], tupleize_cols=False).infer_objects()


_DECODERS: dict[str, Callable[[Node], object]] = {
    "tuple": lambda node: tuple(decode(node["items"])),
    "dict": lambda node: dict(decode(node["items"])),
    "array": _decode_array,
    "range": lambda node: pd.RangeIndex(*node["ends"], name=decode(node["names"])[0]),
    "index": _decode_index,
    "categorical": lambda node: pd.Categorical.from_codes(
        decode(node["codes"]), decode(node["levels"]), node["ordered"]
    ),
    "series": lambda node: pd.Series(decode(node["values"]), decode(node["index"])),
    "frame": lambda node: pd.DataFrame(decode(node["columns"]), decode(node["index"])),
    "Timestamp": lambda node: pd.Timestamp(node["text"]),
    "Timedelta": lambda node: pd.Timedelta(node["text"]),
    "module": lambda node: importlib.import_module(node["name"]),
    "object": lambda node: _CLASSES[node["class"]](
        **{name: decode(item) for name, item in node["fields"].items()}
    ),
    "pickle": lambda node: pickle.loads(node["data"]),
}


def decode(node: Any) -> Any:
    if isinstance(node, list):
        return [decode(item) for item in node]
    return _DECODERS[node["type"]](node) if isinstance(node, dict) else node


def make(specification: Specification, table: Table, found: object) -> Node:
    """The record of a model and, unless it is None, of what a fit has `found`."""
    options = {field.name: getattr(specification, field.name) for field in dataclasses.fields(specification)}
    return {
        "format": FORMAT,
        "model": specification.model_name,
        "options": encode(options),
        "table": encode(dataclasses.replace(table, source=None)),
        "state": encode(found),
    }


def restore(record: Node) -> object:
    """The model, or the results, that a record describes."""
    if record["format"] > FORMAT:
        raise ValueError(
            f"This fit was saved in format {record['format']}, by a later sm_cure. Upgrade to open it."
        )
    for version in range(record["format"], FORMAT):
        record = _MIGRATIONS[version](record)
    model_class = _CLASSES[record["model"]]
    specification = model_class._specification_class(**decode(record["options"]))
    model, found = model_class._from_table(specification, decode(record["table"])), decode(record["state"])
    return model if found is None else model.internals.results(found)
