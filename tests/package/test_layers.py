"""Imports point one way, and each third-party table or formula library stays in its layers."""

import ast
from pathlib import Path

import pytest

import sm_cure

ROOT = Path(sm_cure.__file__).parent
LAYERS = [
    ["_types", "exceptions", "combinations"],
    ["workers", "priors", "limits"],
    ["design"],
    ["datasets", "simulate"],
    ["likelihood"],
    ["integration"],
    ["estimation"],
    ["inference"],
    ["prediction"],
    ["metrics"],
    ["results"],
    ["models"],
    ["studies"],
    ["plots", "r", "sklearn"],
]
RANK = {name: rank for rank, names in enumerate(LAYERS) for name in names}
BARRED = {"pandas": {"likelihood", "integration", "estimation"}, "patsy": set(RANK) - {"design"}}
FILES = sorted(
    path.relative_to(ROOT) for path in ROOT.rglob("*.py") if path.parent != ROOT or path.name[:2] != "__"
)


def imported(path):
    """What a file imports when it runs."""
    module = ast.parse((ROOT / path).read_text(encoding="utf-8"))
    module.body = [
        each for each in module.body if getattr(getattr(each, "test", None), "id", "") != "TYPE_CHECKING"
    ]
    for node in ast.walk(module):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, "write imports in full"
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


@pytest.mark.parametrize("path", FILES, ids=str)
def test_imports_point_one_way(path):
    layer = path.parts[0].removesuffix(".py")
    for package, *inner in imported(path):
        assert layer not in BARRED.get(package, ())
        if package == "sm_cure":
            assert inner[0] == layer or RANK[inner[0]] < RANK[layer], f"{path} imports {inner[0]}"
