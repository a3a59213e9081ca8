"""The saved form of a model or a fit: a versioned record of plain values.

Pickle stores one call, `restore(record)`, so that function can never move. A later format must add a step to
`_MIGRATIONS` and keep the fixtures of the earlier ones passing.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterable

from sm_cure.design.language.first_format import with_its_meaning
from sm_cure.design.specials import as_ordinary_terms
from sm_cure.design.table import Table
from sm_cure.models.encoding import CLASSES, Node, decode, encode
from sm_cure.models.specification import Specification

FORMAT = 2
_FORMULAS = {"formula", "cure", "latency", "membership", "longitudinal", "covariates", "missingness", "means"}


def _formulas_with_their_meaning(node: object) -> object:
    """An encoded option that is a formula, a list of them, or a covariate model."""
    if isinstance(node, str):
        return as_ordinary_terms(with_its_meaning(node))
    if isinstance(node, list):
        return [_formulas_with_their_meaning(item) for item in node]
    if isinstance(node, dict) and node["type"] == "tuple":
        return node | {"items": _formulas_with_their_meaning(node["items"])}
    if isinstance(node, dict) and node["type"] == "object":
        return node | {"fields": dict(_options_with_their_meaning(node["fields"].items()))}
    return node


def _options_with_their_meaning(options: Iterable[tuple[str, object]]) -> list[tuple[str, object]]:
    return [
        (name, _formulas_with_their_meaning(value) if name in _FORMULAS else value) for name, value in options
    ]


def _from_format_1(record: Node) -> Node:
    """Format 2 reads formulas as R does. An earlier one keeps the meaning that it was fitted with."""
    options, table = record["options"], record["table"]
    return record | {
        "options": options
        | {"items": [list(pair) for pair in _options_with_their_meaning(options["items"])]},
        "table": table | {"fields": table["fields"] | {"first_format": True}},
    }


_MIGRATIONS: dict[int, Callable[[Node], Node]] = {1: _from_format_1}
"""The step from each earlier format to the next."""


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
    model_class = CLASSES[record["model"]]
    specification = model_class._specification_class(**decode(record["options"]))
    model, found = model_class._from_table(specification, decode(record["table"])), decode(record["state"])
    return model if found is None else model.internals.results(found)
