"""Reading the arguments of `from_formula`."""

from __future__ import annotations

import sys
from collections import ChainMap
from collections.abc import Mapping
from typing import Any

from sm_cure.design import formula
from sm_cure.exceptions import listing

Options = dict[str, Any]
"""The arguments of `from_formula` that define a model, apart from its data."""


def side(options: Options, name: str, default: str | None = None) -> formula.RightSide:
    """A submodel's own formula if it has one, else `default`, else the main formula's right side."""
    if options[name] is None or options[name] is True:
        return formula.right_side(default or formula.sides(options["formula"])[1])
    left, right = formula.sides(options[name], name)
    if left:
        raise ValueError(f"{name}={options[name]!r} must have no left side; write '~ {right}'.")
    return formula.right_side(right)


def refuse_unused_side(options: Options, users: list[str], used: list[formula.RightSide]) -> None:
    """If every submodel has its own formula, a term that only the main formula has would be lost."""
    if all(isinstance(options[name], str) for name in users):
        main = formula.right_side(formula.sides(options["formula"])[1])
        lost = set(main.expressions()) - {code for own in used for code in own.expressions()}
        if lost:
            raise ValueError(
                f"The formula's {listing(sorted(lost))} would be ignored, because {' and '.join(users)} "
                "replace its right side. Add it to a submodel, or write '~ 1' there."
            )


def caller_scope(eval_env: Any, depth: int) -> Mapping[str, Any]:
    """The variables that `eval_env` stands for, where 0 means those `depth` frames above this one's caller."""
    if not isinstance(eval_env, int):
        return getattr(eval_env, "namespace", eval_env)
    if eval_env < 0:
        return {}
    frame = sys._getframe(depth + eval_env + 1)
    return ChainMap(dict(frame.f_locals), frame.f_globals)
