"""Any value as plain ones, and back.

Plain values are None, booleans, numbers, text, bytes, lists and dicts. Each richer value is a dict whose "type" says
how to rebuild it. A value of any type that is not listed here, subclasses included, is pickled whole.
"""

from __future__ import annotations

import dataclasses
import importlib
import pickle
import sys
from collections.abc import Callable
from types import ModuleType
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd

Node = dict[str, Any]
"""One object of a record: a `type`, and plain values."""
CLASSES: Node = {}


def register(*classes: type) -> None:
    """Let these dataclasses and models be saved under their names."""
    CLASSES.update({cls.__name__: cls for cls in classes})


def _encode_index(index: pd.Index) -> Node:
    if isinstance(index, pd.RangeIndex):
        return {
            "type": "range",
            "ends": [index.start, index.stop, index.step],
            "names": encode(list(index.names)),
        }
    levels = [encode(index.get_level_values(at).array) for at in range(index.nlevels)]
    return {"type": "index", "levels": levels, "names": encode(list(index.names))}


def _pickled(value: object) -> Node:
    """One of the caller's own functions or objects, or an unusual value in a table."""
    try:
        data = cloudpickle.dumps(value)
        pickle.loads(data)
    except Exception as error:
        raise ValueError(f"The formula uses {value!r}, which cannot be saved: {error}") from error
    return {"type": "pickle", "data": data}


def _encode_column(values: pd.api.extensions.ExtensionArray) -> object:
    dtype = values.dtype
    if isinstance(values, pd.Categorical):
        parts = {"codes": values.codes, "levels": values.categories, "ordered": bool(values.ordered)}
        return {"type": "categorical", **{name: encode(part) for name, part in parts.items()}}
    if isinstance(dtype, pd.DatetimeTZDtype):
        zone = getattr(dtype.tz, "key", None) or getattr(dtype.tz, "zone", None) or dtype.tz
        return {"type": "zoned", "utc": encode(np.asarray(values.tz_convert(None))), "zone": encode(zone)}
    if isinstance(values, pd.arrays.IntegerArray | pd.arrays.FloatingArray | pd.arrays.BooleanArray):
        filled = values.to_numpy(dtype.numpy_dtype, na_value=0)
        return {
            "type": "nullable",
            "dtype": dtype.name,
            "values": encode(filled),
            "gaps": encode(values.isna()),
        }
    if isinstance(values, pd.arrays.NumpyExtensionArray | pd.arrays.DatetimeArray | pd.arrays.TimedeltaArray):
        return encode(np.asarray(values))
    return encode(np.asarray(values)) if isinstance(dtype, pd.StringDtype) else _pickled(values)


def _encode_frame(frame: pd.DataFrame) -> Node:
    if isinstance(frame.columns, pd.MultiIndex) or frame.columns.has_duplicates:
        return _pickled(frame)
    columns = {name: frame[name].array for name in frame}
    return {"type": "frame", "index": encode(frame.index), "columns": encode(columns)}


def encode(value: Any) -> object:
    kind = type(value)
    if isinstance(value, np.generic) and value.dtype.kind in "biufU":
        return value.item()
    if value is None or kind in (bool, int, float, str, bytes):
        return value
    if kind is list:
        return [encode(item) for item in value]
    if kind is tuple:
        return {"type": "tuple", "items": encode(list(value))}
    if kind is range:
        return {"type": "python range", "ends": [value.start, value.stop, value.step]}
    if kind is dict:
        return {"type": "dict", "items": [[encode(key), encode(item)] for key, item in value.items()]}
    if kind is np.ndarray and value.dtype.kind in "biufcmMSUO" and value.dtype.itemsize:
        data = encode(value.ravel().tolist()) if value.dtype.kind == "O" else value.tobytes()
        return {"type": "array", "dtype": value.dtype.str, "shape": list(value.shape), "data": data}
    if isinstance(value, pd.Index):
        return _encode_index(value)
    if isinstance(value, pd.api.extensions.ExtensionArray):
        return _encode_column(value)
    if kind is pd.Series:
        parts = {"index": value.index, "values": value.array, "name": value.name}
        return {"type": "series", **{name: encode(part) for name, part in parts.items()}}
    if kind is pd.DataFrame:
        return _encode_frame(value)
    if kind is pd.Timedelta or (kind is pd.Timestamp and value.tz is None):
        return {"type": kind.__name__, "text": value.isoformat()}
    if kind is pd.Timestamp:
        return {"type": "item", "of": encode(pd.array([value]))}
    if isinstance(value, ModuleType) and _can_be_imported(value):
        return {"type": "module", "name": value.__name__}
    if CLASSES.get(kind.__name__) is kind:
        fields = {field.name: encode(getattr(value, field.name)) for field in dataclasses.fields(value)}
        return {"type": "object", "class": kind.__name__, "fields": fields}
    return _pickled(value)


def _can_be_imported(module: ModuleType) -> bool:
    if module.__name__ == "__main__":
        raise ValueError(
            "The formula uses the module __main__, which cannot be saved. Name its variables directly."
        )
    return sys.modules.get(module.__name__) is module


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
    "series": lambda node: pd.Series(
        decode(node["values"]), decode(node["index"]), name=decode(node.get("name"))
    ),
    "zoned": lambda node: pd.array(decode(node["utc"])).tz_localize("UTC").tz_convert(decode(node["zone"])),
    "nullable": lambda node: (
        pd.Series(decode(node["values"]), dtype=node["dtype"]).mask(decode(node["gaps"])).array
    ),
    "item": lambda node: decode(node["of"])[0],
    "python range": lambda node: range(*node["ends"]),
    "frame": lambda node: pd.DataFrame(decode(node["columns"]), decode(node["index"])),
    "Timestamp": lambda node: pd.Timestamp(node["text"]),
    "Timedelta": lambda node: pd.Timedelta(node["text"]),
    "module": lambda node: importlib.import_module(node["name"]),
    "object": lambda node: CLASSES[node["class"]](
        **{name: decode(item) for name, item in node["fields"].items()}
    ),
    "pickle": lambda node: pickle.loads(node["data"]),
}


def decode(node: Any) -> Any:
    if isinstance(node, list):
        return [decode(item) for item in node]
    return _DECODERS[node["type"]](node) if isinstance(node, dict) else node
