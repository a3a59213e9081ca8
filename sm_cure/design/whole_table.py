"""An expression means what its stored column would: it is evaluated on the whole table, before rows are left out."""

from __future__ import annotations

import ast
import contextlib
from dataclasses import dataclass

import numpy as np
import pandas as pd

from sm_cure._types import Array
from sm_cure.design.language import names
from sm_cure.design.language.expressions import probes, same
from sm_cure.design.language.namespace import Namespace
from sm_cure.design.language.program import Program, converted, is_coded


@dataclass(frozen=True)
class _Part:
    """A part of an expression, with its value in each row. `undefined`: it took the log of a negative, or the like."""

    values: pd.Series
    variables: list[str]
    undefined: bool
    storable: bool


def _column(
    program: Program, node: ast.expr, rows: pd.DataFrame, labelled: bool = False
) -> tuple[pd.Series | None, bool]:
    """A node's value if that is a column, and whether any arithmetic was invalid. Errors are reported later."""
    invalid: list[str] = []
    with contextlib.suppress(ValueError, TypeError):
        with np.errstate(all="ignore", invalid="call", call=lambda what, _: invalid.append(what)):
            value = program.run(rows, node, labelled)
        if labelled and isinstance(value, pd.Series) and not value.index.equals(rows.index):
            return None, False  # it was written for positions
        column = converted(value, len(rows))
        if isinstance(column, pd.Series) and not is_coded(value):
            return column.reset_index(drop=True), bool(invalid)
    return None, False


class WholeTable:
    """The expressions of a model on `frame`, of whose rows those at `positions` may be fitted.

    `required` are the columns that must have no gaps.
    """

    def __init__(
        self,
        frame: pd.DataFrame,
        positions: Array,
        codes: list[str],
        namespace: Namespace,
        required: list[str],
    ) -> None:
        self.frame, self.positions, self.namespace = frame, positions, namespace
        self.column_gaps = {name: pd.isna(frame[name].array)[positions] for name in required}
        self.complete = ~np.any([np.zeros(len(positions), bool), *self.column_gaps.values()], axis=0)
        self.parts = {
            code: self._parts(code)
            for code in dict.fromkeys(codes)
            if names.column_named(code, frame) is None
        }

    def _parts(self, code: str) -> dict[str, _Part]:
        program, found = Program(code, self.frame.columns, self.namespace), {}
        usable = self.positions[self.complete]
        for name, node in program.pieces().items():
            learnt_before = set(self.namespace.learnt)
            values, undefined = _column(program, node, self.frame)
            if program.may_read_labels and not self.frame.index.equals(pd.RangeIndex(len(self.frame))):
                by_label, _ = _column(program, node, self.frame, labelled=True)
                if by_label is not None and by_label.notna().any():
                    values = by_label
            storable = values is not None and bool(values.iloc[usable].notna().any())
            if not storable and 0 < len(usable) < len(self.frame):
                # The rows that are left out have spoilt it, as a gap does np.median(x) or x.astype(int).
                for key in set(self.namespace.learnt) - learnt_before:
                    del self.namespace.learnt[key]
                values, undefined = _column(program, node, self.frame.iloc[usable])
                values = None if values is None else values.set_axis(usable).reindex(range(len(self.frame)))
            if values is not None:
                storable &= not program.binding.is_plainly_by_row(node)
                found[name] = _Part(values, list(program.columns_of(node).values()), undefined, storable)
        for call, remembering in program.binding.stateful.items():
            if remembering.memory is self.namespace.learnt and remembering.key not in remembering.memory:
                _column(program, call, self.frame)
        return found

    def _lacks(self, variables: list[str]) -> Array:
        return self.frame[variables].isna().to_numpy().any(axis=1)[self.positions]

    def gaps_of(self, code: str) -> Array:
        """Where an expression is missing for a reason of its own: a level that `map` lacks, a value outside a `cut`."""
        if (name := names.column_named(code, self.frame)) is not None:
            return self._lacks([name])
        gaps = np.zeros(len(self.positions), bool)
        for part in self.parts[code].values():
            own = part.values.isna().to_numpy()[self.positions] & self.complete
            if own.any():
                own &= ~self._lacks([name for name in part.variables if name in self.namespace.modelled])
                gaps |= own & self._lacks(part.variables) if part.undefined else own
        return gaps

    def gaps(self, codes: list[str]) -> dict[str, Array]:
        """Where each required column is missing, and each of these expressions."""
        return self.column_gaps | {code: self.gaps_of(code) for code in codes if code in self.parts}

    def values_of(self, code: str) -> set[object]:
        """The values that an expression takes in the whole table, which a subset of its rows may not show."""
        name = names.column_named(code, self.frame)
        found = [part.values for part in self.parts[code].values()] if name is None else [self.frame[name]]
        return {value for values in found for value in values.dropna().unique()}

    def stored(self, fitted: pd.DataFrame, positions: Array, namespace: Namespace) -> dict[str, object]:
        """The parts that would have other values if they saw only some rows, as columns for the `fitted` ones."""
        found = {}
        for code, parts in self.parts.items():
            if not any(part.storable for part in parts.values()):
                continue
            program = Program(code, fitted.columns, namespace)
            for name, node in program.pieces().items():
                part = parts.get(name)
                if part is None or not part.storable or not len(fitted):
                    continue
                if any(fitted[each].hasnans for each in part.variables if each in namespace.modelled):
                    continue  # it must be evaluated at candidate values, and `Expression` checks that it can be
                wanted = part.values.iloc[positions]
                trials = [np.arange(len(fitted)), *probes(part.variables, fitted)]
                results = ((_column(program, node, fitted.iloc[rows])[0], rows) for rows in trials)
                if not all(own is not None and same(own, wanted.iloc[rows]) for own, rows in results):
                    found[name] = converted(wanted, len(wanted)).array  # type: ignore[union-attr]
        return found
