"""A program written against a release keeps working: no name, argument or default goes or moves."""

import json
from pathlib import Path

import pytest
from surface import arguments, find
from variants import fitted

RECORDS = sorted((Path(__file__).parent.parent / "saved").glob("surface_*.json"))
every_release = pytest.mark.parametrize("record", RECORDS, ids=lambda path: path.stem)
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


def breaks(released, current):
    """The ways in which a call that fitted the `released` signature can fail, or change, under the `current` one."""
    now = {name: (at, kind, default) for at, (name, kind, default) in enumerate(current)}
    for at, (name, kind, default) in enumerate(released):
        if kind == "VAR_KEYWORD":
            if not any(kind == own for _, own, _ in current):
                yield "no longer takes further keywords"
        elif kind == "VAR_POSITIONAL":
            if at >= len(current) or current[at][1] not in (kind, *POSITIONAL):
                yield "no longer takes further arguments"
        elif name not in now:
            yield f"{name} has gone"
        elif kind in POSITIONAL and now[name][:2] != (at, kind):
            yield f"{name} has moved"
        elif default is not None and now[name][2] != default:
            yield f"{name} has another default"
    known = {name for name, _, _ in released}
    for name, kind, default in current:
        if name not in known and default is None and not kind.startswith("VAR"):
            yield f"{name} is new and required"


@every_release
def test_names_and_arguments(record):
    found = []
    for path, released in json.loads(record.read_text())["names"].items():
        current = arguments(find(path))
        if released is not None:
            found += [f"{path}: {text}" for text in breaks(released, current or [])]
    assert not found


@every_release
def test_attributes_and_parameter_names(record):
    for name, released in json.loads(record.read_text())["fits"].items():
        fit = fitted(name)
        assert [attribute for attribute in released["attributes"] if not hasattr(fit, attribute)] == []
        assert list(fit.params.index) == released["params"]


@pytest.mark.parametrize(
    ("changed", "complaint"),
    [
        (lambda b=1, *, c=2: 0, "a has gone"),
        (lambda a, z=0, b=1, *, c=2: 0, "b has moved"),
        (lambda a, *, b=1, c=2: 0, "b has moved"),
        (lambda a, b=1, *, c=3: 0, "c has another default"),
        (lambda a, b=1, *, c=2, d: 0, "d is new and required"),
    ],
)
def test_a_break_is_seen(changed, complaint):
    def released(a, b=1, *, c=2): ...

    released.__module__ = changed.__module__ = "sm_cure"
    assert complaint in breaks(arguments(released), arguments(changed))
