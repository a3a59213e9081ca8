"""Write down a calculation as steps on vectors.

Every number in the calculation has an address. A vector's addresses are consecutive, and a gap follows them, so
consecutive addresses always belong to one vector.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sm_cure._types import Array
from sm_cure.estimation.bayes.compiled.steps import Op

MOST_STEPS, MOST_NUMBERS = 100_000, 100_000_000
"""Beyond these, NumPy's overhead is a small part of the work, and recording would not repay its time and memory."""


class UnrecordableError(TypeError):
    """The calculation does something that cannot be replayed, such as to branch on a parameter."""


class Input(NamedTuple):
    """The vector that starts at `address`; or, if `single`, the one number there."""

    address: int
    single: bool


@dataclass(frozen=True)
class Step:
    """`size` is the length of the loop and `width` that of the output. `table` holds addresses, or groups."""

    op: Op
    size: int
    out: int
    width: int
    inputs: tuple[int, ...]
    table: Array | None


class Recorder:
    """Hands out addresses, and keeps the steps. A step that repeats an earlier one, or does nothing, is left out."""

    def __init__(self) -> None:
        self.steps: list[Step] = []
        self.starts: list[int] = []
        self.constants: dict[int, Array] = {}
        self._end = 0
        self._known: dict[object, int] = {}
        self.zero, self.one = self.constant(np.zeros(1)), self.constant(np.ones(1))

    def reserve(self, width: int) -> int:
        if len(self.steps) > MOST_STEPS or self._end > MOST_NUMBERS:
            raise UnrecordableError("The calculation is too long.")
        self.starts.append(self._end)
        self._end += width + 1
        return self.starts[-1]

    def constant(self, values: Array) -> Input:
        single = bool((values == values[0]).all())
        return Input(self._stored(values[:1] if single else values), single)

    def _stored(self, values: Array) -> int:
        values = values.astype(float) + 0.0  # one zero, of either sign
        key = values.tobytes()
        if key not in self._known:
            self._known[key] = self.reserve(len(values))
            self.constants[self._known[key]] = values
        return self._known[key]

    def at(self, addresses: Array) -> Input:
        """The numbers at some addresses, which are copied only if they are scattered."""
        first, gaps = int(addresses[0]), addresses[1:] - addresses[:-1]
        if not gaps.any():
            return Input(first, True)
        if (gaps == 1).all():
            return Input(first, False)
        return Input(self.write(Op.GATHER, len(addresses), table=addresses.copy()), False)

    def write(self, op: Op, size: int, *inputs: int, width: int = 0, table: Array | None = None) -> int:
        """Add a step, and return the address of its output."""
        key = op, size, inputs, width, None if table is None else table.tobytes()
        if key not in self._known:
            self._known[key] = self.reserve(width or size)
            self.steps.append(Step(op, size, self._known[key], width or size, inputs, table))
        return self._known[key]

    def vector(self, given: Input, size: int) -> int:
        """The address of `given` as a vector."""
        if not given.single or size == 1:
            return given.address
        if len(self.constants.get(given.address, ())) == 1:
            return self._stored(np.repeat(self.constants[given.address], size))
        return self.write(Op.FILL, size, given.address)

    def elementwise(self, op: Op, size: int, *inputs: Input) -> Input:
        if op == Op.MULTIPLY_ADD:
            return self._multiply_add(size, *inputs)
        return self._plain(op, size, *inputs)

    def _plain(self, op: Op, size: int, *inputs: Input) -> Input:
        single = all(each.single for each in inputs)
        size = 1 if single else size
        return Input(self.write(op, size, *(self.vector(each, size) for each in inputs)), single)

    def _multiply_add(self, size: int, a: Input, b: Input, c: Input) -> Input:
        """The cheapest step that gives a * b + c."""
        if self.zero in (a, b):
            return c
        if a == self.one or (a.single and not b.single):
            a, b = b, a
        if b == self.one and c == self.zero:
            return a
        if a.single and not c.single:
            a, b, c = c, self.one, self._multiply_add(1, a, b, self.zero)
        if b.single and not a.single:
            op = Op.SCALE_SHIFT if c.single else Op.SCALE_ADD
            return Input(self.write(op, size, a.address, b.address, c.address), False)
        if c == self.zero:
            return self._plain(Op.MULTIPLY, size, a, b)
        return self._plain(Op.MULTIPLY_ADD, size, a, b, c)

    def dot(self, size: int, a: Input, b: Input) -> int:
        if self.zero in (a, b):
            return self.zero.address
        return self.write(Op.DOT, size, self.vector(a, size), self.vector(b, size), width=1)
