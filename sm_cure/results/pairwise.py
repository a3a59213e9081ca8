"""The restrictions that compare each pair of a factor's levels."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np

from sm_cure._types import Array
from sm_cure.design.columns import categorical
from sm_cure.design.matrices import Matrix
from sm_cure.estimation.problem import Problem
from sm_cure.exceptions import NotAvailableError, listing, suggestion


def _terms(problem: Problem) -> dict[str, tuple[Matrix, str]]:
    """For each term of a submodel, by its full name: its design, and its name there."""
    found: dict[str, tuple[Matrix, str]] = {}
    for block in dict.fromkeys(problem.model.layout.blocks):
        key = "membership" if block.startswith("class") else block
        if key in problem.study.predictors:
            matrix = problem.study.predictors[key].matrix
            found |= {f"{block}_{term}": (matrix, term) for term in matrix.terms if term != "Intercept"}
    return found


def full_name(problem: Problem, name: str | None) -> str:
    """A term may go without its submodel if only one has it."""
    terms = _terms(problem)
    matches = [full for full, (_, term) in terms.items() if name in (full, term)]
    if len(matches) == 1:
        return matches[0]
    if matches:
        raise ValueError(f"{name!r} is in several submodels. Name one of {listing(matches)}.")
    raise NotAvailableError(
        f"t_test_pairwise needs term_name, one of the model's terms ({listing(terms, 10) or 'it has none'}), "
        f"not {name!r}.{suggestion(name, terms)}"
    )


def level_coding(problem: Problem, name: str) -> tuple[list[object], Array]:
    """A factor's levels, and the row that each has in the term's columns."""
    matrix, term = _terms(problem)[name]
    codes, rows = matrix.term_codes[term], matrix.complete_rows(matrix.frame)
    levels = matrix.levels(codes[0])
    if len(codes) > 1 or levels is None:
        raise ValueError(f"t_test_pairwise compares the levels of one factor, and {name} is not one.")
    seen = categorical(matrix.expressions[codes[0]](rows)).remove_unused_categories()
    levels = [level for level in levels if level in seen.categories]
    first = [np.argmax(seen.codes == seen.categories.get_loc(level)) for level in levels]
    design = matrix.build(rows)[first] * matrix.scale + matrix.centre
    return levels, design[:, matrix.terms[term]].round(14)


def pairs(labels: Sequence[object], coding: Array) -> dict[str, Array]:
    """Each later level less each earlier one, in the order and with the labels of statsmodels."""
    found = {
        f"{labels[later]}-{labels[earlier]}": coding[later] - coding[earlier]
        for earlier, later in itertools.combinations(range(len(labels)), 2)
    }
    if len(found) < len(labels) * (len(labels) - 1) / 2:
        raise ValueError("Two pairs of levels would have the same label. Pass distinct factor_labels.")
    return found
