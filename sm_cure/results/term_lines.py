"""A design's terms as the lines of a table: what each column compares, and whom it counts.

Everything is read from the coding itself, so a level is called the reference only if its columns are all 0.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sm_cure._types import Array
from sm_cure.design.language.expressions import ROW
from sm_cure.design.matrices import Contrasts, Matrix, level_codes
from sm_cure.design.study import Study
from sm_cure.results.labels import SPLINES, Labels, first_argument

_CURVES = {"spline": (*SPLINES, "te"), "polynomial": ("poly",)}


@dataclass(frozen=True)
class Line:
    """A coefficient, a reference level, or a whole curve.

    Attributes
    ----------
    columns : tuple of int
        Those of the design: one, none or several.
    rows : ndarray or None
        Marks the fitted rows that it counts, if it counts any.
    is_interaction : bool
        It is a difference of differences.
    """

    variable: str
    level: str
    columns: tuple[int, ...]
    rows: Array | None
    is_interaction: bool = False


@dataclass(frozen=True)
class _Column:
    """One column of one factor. `level` is the position of the level that it is about, if there is one."""

    text: str
    level: int | None = None


class _Factor:
    """One expression of a term, as `contrast` codes it there. A number that is only ever 0 or 1 has those levels."""

    def __init__(
        self, code: str, contrast: Contrasts | None, matrix: Matrix, study: Study, labels: Labels
    ) -> None:
        self.code, self.contrast, self.matrix, self.study = code, contrast, matrix, study
        self.name, self.levels = labels.variable(code), matrix.levels(code)
        values = matrix.expressions[code].fitted
        self.width = values.shape[1] if values.ndim > 1 else 1
        self.coding = None if contrast is None else np.asarray(contrast.matrix)
        if contrast is None and values.ndim == 1 and np.array_equal(np.unique(values), [0, 1]):
            self.levels, self.coding = [0, 1], np.array([[0], [1]])
        self.texts = [labels.level(code, level) for level in self.levels or []]
        curves = (kind for kind, functions in _CURVES.items() if first_argument(code, functions))
        self.curve = next(curves, None) if self.width > 1 else None

    @cached_property
    def has_dummies(self) -> bool:
        """Whether each column is 1 for a level of its own, and otherwise 0."""
        coding = self.coding
        if coding is None or not np.isin(coding, [0, 1]).all():
            return False
        return bool((coding.sum(axis=0) == 1).all() and (coding.sum(axis=1) <= 1).all())

    @cached_property
    def reference(self) -> int | None:
        if self.coding is None or not self.has_dummies:
            return None
        unmarked = np.flatnonzero(~self.coding.any(axis=1))
        return int(unmarked[0]) if len(unmarked) == 1 else None

    @property
    def compares(self) -> bool:
        """False if it has a column for every level, and so only says within which level the others act."""
        return self.coding is None or not (self.has_dummies and self.coding.any(axis=1).all())

    def columns(self) -> list[_Column]:
        if self.coding is None:
            if self.width == 1:
                return [_Column("per unit")]
            return [_Column(self.curve or f"column {at + 1}") for at in range(self.width)]
        if self.has_dummies:
            return [_Column(self.texts[at], at) for at in self.coding.argmax(axis=0).tolist()]
        assert self.contrast is not None
        return [self._contrast(own, at) for at, own in enumerate(self.contrast.column_suffixes)]

    def _contrast(self, suffix: str, at: int) -> _Column:
        """In words, from patsy's name for the column."""
        assert self.coding is not None
        level = int(self.coding[:, at].argmax())
        if suffix.startswith("[S."):
            return _Column(f"{self.texts[level]} vs the mean of the levels", level)
        if suffix.startswith("[D.") and (self.coding[:, at] != 1).any():
            above = int(np.argmax(self.coding[:, at] > 0))
            return _Column(f"{self.texts[above]} vs {self.texts[above - 1]}")
        if (self.coding[:, at] == 1).all():
            return _Column("mean of the levels")
        if suffix.startswith("[H."):
            return _Column(f"Helmert contrast of {self.texts[level]}")
        if suffix.startswith((".", "^")):
            return _Column(f"{suffix.removeprefix('.').replace('^', 'degree ').lower()} contrast")
        return _Column(f"contrast {suffix.strip('[]')}")

    @property
    def origin(self) -> str:
        """Where its columns are 0, which is where the terms that it multiplies have their own effects."""
        if self.reference is not None:
            return f"{self.name} = {self.texts[self.reference]}"
        if self.coding is not None:
            balanced = np.allclose(self.coding.sum(axis=0), 0)
            return f"the mean over {self.name}" if balanced else f"contrasts of {self.name} = 0"
        is_basis = first_argument(self.code, (*SPLINES, "poly")) is not None
        return f"basis of {self.name} = 0" if is_basis else f"{self.name} = 0"

    @cached_property
    def _codes(self) -> Array | None:
        """Each fitted row's level, 0 for a number, and -1 for a gap; None if it changes from visit to visit."""
        frame, expression = self.study.frame, self.matrix.expressions[self.code]
        if {*expression.variables} - {*frame.columns} or {*expression.variables} & getattr(
            self.study, "moving_columns", set()
        ):
            return None
        known, codes = self.matrix.namespace.complete_rows(frame, [self.code]), np.full(len(frame), -1)
        codes[known[ROW]] = (
            0 if self.levels is None else level_codes(expression(known), self.levels, self.code, known.index)
        )
        return codes

    def rows(self, level: int | None) -> Array | None:
        """The fitted rows at one level; or, for a number, all that have it. A contrast counts nobody."""
        if self._codes is None or (level is None and self.levels is not None):
            return None
        return self._codes == (level or 0)


class TermLines:
    """The lines of one design. Without `counted`, its rows are not patients, and are not counted."""

    def __init__(self, matrix: Matrix, study: Study, labels: Labels, counted: bool) -> None:
        self.matrix, self.counted = matrix, counted

        def factors(coding: Mapping[str, Contrasts | None]) -> list[_Factor]:
            return [_Factor(code, contrast, matrix, study, labels) for code, contrast in coding.items()]

        self.products = {term: [factors(each) for each in matrix.codings(term)] for term in matrix.terms}

    def lines(self, term: str) -> list[Line]:
        columns, found = iter(self.matrix.terms[term].tolist()), []
        for product in self.products[term]:
            own = list(self._of_product(product, columns))
            found += self._with_reference(product[0], own) if len(product) == 1 else own
        return found

    def _of_product(self, product: list[_Factor], columns: Iterator[int]) -> Iterator[Line]:
        variable = " × ".join(factor.name for factor in product) + self._condition(product)
        comparing = [factor for factor in product if factor.compares]
        merged: dict[tuple[object, ...], Line] = {}
        # In patsy's order, the leftmost factor varies fastest.
        for backwards in itertools.product(*(enumerate(factor.columns()) for factor in reversed(product))):
            places, parts = zip(*backwards[::-1])
            texts = [part.text for part in parts]
            if len(product) > 1 and len(comparing) == 1 and (base := comparing[0].reference) is not None:
                texts[product.index(comparing[0])] += f" vs {comparing[0].texts[base]}"
            key = tuple(place for factor, place in zip(product, places) if not factor.curve)
            if key not in merged:
                rows = self._rows([factor.rows(part.level) for factor, part in zip(product, parts)])
                merged[key] = Line(variable, " × ".join(texts), (), rows, len(comparing) > 1)
            merged[key] = replace(merged[key], columns=(*merged[key].columns, next(columns)))
        for line in merged.values():
            size = len(line.columns)
            yield line if size == 1 else replace(line, level=f"{line.level}, {size} df")

    def _rows(self, marks: list[Array | None]) -> Array | None:
        known = [each for each in marks if each is not None]
        return np.all(known, axis=0) if self.counted and len(known) == len(marks) else None

    def _condition(self, product: list[_Factor]) -> str:
        """Beside an interaction, a term's coefficients hold only where the other variables are at their origin."""
        own = {factor.code for factor in product}
        origins: dict[str, str] = {}
        for larger in itertools.chain(*self.products.values()):
            if own < {factor.code for factor in larger}:
                origins |= {
                    each.code: each.origin for each in larger if each.code not in own and each.compares
                }
        return f" (at {', '.join(origins.values())})" if origins else ""

    def _with_reference(self, factor: _Factor, lines: list[Line]) -> list[Line]:
        """A single factor's lines with that of its reference, in the order of the levels."""
        if factor.reference is None or self.matrix.constant[lines[0].columns[0]] or self._is_dummy(factor):
            return lines
        rows = self._rows([factor.rows(factor.reference)])
        reference = Line(lines[0].variable, factor.texts[factor.reference], (), rows)
        return [*lines[: factor.reference], reference, *lines[factor.reference :]]

    def _is_dummy(self, factor: _Factor) -> bool:
        """Whether it is one of several indicators made by hand. The rows without it are then no single group."""
        mine = factor.rows(1) if factor.levels == [0, 1] and factor.reference == 0 else None
        others = (
            product[0].rows(1)
            for product in itertools.chain(*self.products.values())
            if len(product) == 1 and product[0].levels == [0, 1] and product[0].code != factor.code
        )
        return mine is not None and any(rows is not None and not (mine & rows).any() for rows in others)
