"""An array that records what NumPy is asked to do with it.

It holds the address of each of its numbers. To index, reshape or join such arrays is to do the same to their
addresses, which NumPy does and which costs nothing on replay. Arithmetic is recorded along the longest axis.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any, NoReturn

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from scipy import sparse, special

from sm_cure._types import Array
from sm_cure.estimation.bayes.compiled.recorder import Input, Recorder, UnrecordableError
from sm_cure.estimation.bayes.compiled.steps import Op

Operand = Any
"""A `Traced`, an array or a number."""


def _rearranging(name: str) -> Callable[..., Traced]:
    return lambda self, *args, **options: Traced(self.recorder, getattr(self.at, name)(*args, **options))


class Traced(NDArrayOperatorsMixin):
    """Stands in for an array of floats. `at` has its shape, and holds the addresses."""

    def __init__(self, recorder: Recorder, at: Array) -> None:
        self.recorder, self.at = recorder, np.asarray(at)
        self.shape, self.ndim, self.size = self.at.shape, self.at.ndim, self.at.size

    @classmethod
    def of(cls, recorder: Recorder, values: Operand) -> Traced:
        """Known values, as an array into which traced ones can be written."""
        if isinstance(values, Traced):
            return values
        flat = np.ravel(values).astype(float)
        at = np.full(len(flat), recorder.zero.address)
        if flat.any():
            first, single = recorder.constant(flat)
            at = first + np.arange(len(flat)) * (not single)
        return cls(recorder, at.reshape(np.shape(values)))

    reshape, ravel, take, copy = map(_rearranging, ["reshape", "ravel", "take", "copy"])

    @property
    def T(self) -> Traced:
        return Traced(self.recorder, self.at.T)

    def __len__(self) -> int:
        return len(self.at)

    def __getitem__(self, index: Any) -> Traced:
        return Traced(self.recorder, self.at[index])

    def __setitem__(self, index: Any, values: Operand) -> None:
        self.at[index] = Traced.of(self.recorder, values).at

    def __bool__(self) -> NoReturn:
        raise UnrecordableError("A branch depends on the parameters.")

    def __array__(self, dtype: object = None, copy: object = None) -> Array:
        """One opaque object, on seeing which a sparse matrix leaves its product to `__rmatmul__`."""
        if dtype is not None:
            raise UnrecordableError("A traced value is written into a plain array.")
        return np.array(None)

    def __rmatmul__(self, matrix: Operand) -> Traced:  # type: ignore[misc]
        if not sparse.issparse(matrix):
            return _matmul(matrix, self)
        cells = matrix.tocoo()
        return _by_group(Op.SUM_BY, cells.row, matrix.shape[0], (self[cells.col].T * cells.data).T)

    def sum(self, axis: int | None = None, keepdims: bool = False) -> Traced:
        if axis is None:
            return _dot(self.ravel(), 1.0)
        total = _dot(Traced(self.recorder, np.moveaxis(self.at, axis, -1)), 1.0)
        return np.expand_dims(total, axis) if keepdims else total  # type: ignore[return-value]

    def max(self, axis: int, keepdims: bool = False) -> Traced:
        top = reduce(_UFUNCS[np.maximum], _slices(self, axis))
        return np.expand_dims(top, axis) if keepdims else top  # type: ignore[return-value]

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Operand, **options: Any) -> Traced:
        out = options.pop("out", [None])[0]
        rule = _UFUNCS.get(ufunc if method == "__call__" else (ufunc, method))
        if rule is None:
            raise UnrecordableError(f"{ufunc.__name__} cannot be recorded.")
        result = rule(*inputs, **options)
        if isinstance(out, Traced):
            out[...] = result
            return out
        return result

    def __array_function__(self, function: Any, types: object, args: Any, options: Any) -> Any:
        if function in (np.shape, np.ndim, np.size):
            return function(self.at)
        if function in (np.reshape, np.ravel, np.broadcast_to, np.moveaxis, np.expand_dims, np.swapaxes):
            return Traced(self.recorder, function(self.at, *args[1:], **options))
        if function in (np.concatenate, np.stack, np.vstack, np.column_stack):
            parts = [Traced.of(self.recorder, part).at for part in args[0]]
            return Traced(self.recorder, function(parts, *args[1:], **options))
        if function not in _FUNCTIONS:
            raise UnrecordableError(f"{function.__name__} cannot be recorded.")
        return _FUNCTIONS[function](*args, **options)


def _slices(values: Traced, axis: int) -> list[Traced]:
    return [Traced(values.recorder, at) for at in np.moveaxis(values.at, axis, 0)]


def _broadcast(operands: Sequence[Operand]) -> tuple[Recorder, tuple[int, ...], list[Operand]]:
    recorder = next(each.recorder for each in operands if isinstance(each, Traced))
    shape = np.broadcast_shapes(*map(np.shape, operands))
    return recorder, shape, [np.broadcast_to(each, shape or (1,)) for each in operands]


def _input(recorder: Recorder, operand: Operand, line: tuple[int | slice, ...]) -> Input:
    return recorder.at(operand.at[line]) if isinstance(operand, Traced) else recorder.constant(operand[line])


def _elementwise(op: Op, *given: Operand) -> Traced:
    recorder, shape, operands = _broadcast(given)
    at = np.empty(shape or (1,), int)
    axis = int(np.argmax(at.shape))
    along = np.arange(at.shape[axis])
    for index in np.ndindex(at.shape[:axis] + at.shape[axis + 1 :]) if at.size else ():
        line = (*index[:axis], slice(None), *index[axis:])
        found = recorder.elementwise(op, len(along), *(_input(recorder, each, line) for each in operands))
        at[line] = found.address if found.single else found.address + along
    return Traced(recorder, at.reshape(shape))


def _dot(left: Operand, right: Operand) -> Traced:
    """The sum of products along the last axis."""
    recorder, shape, (left, right) = _broadcast([left, right])
    total = Traced.of(recorder, np.zeros(shape[:-1]))
    if shape[-1] < max(shape[:-1], default=1):
        for k in range(shape[-1]):
            total = _multiply_add(left[..., k], right[..., k], total)
        return total
    for index in np.ndindex(shape[:-1]) if shape[-1] else ():
        total.at[index] = recorder.dot(
            shape[-1], _input(recorder, left, index), _input(recorder, right, index)
        )
    return total


def _matmul(left: Operand, right: Operand) -> Traced:
    if right.ndim > 2:
        raise UnrecordableError("A stack of matrix products cannot be recorded.")
    return _dot(left, right) if right.ndim == 1 else _dot(left[..., None, :], right.T)


def _einsum(pattern: str, *operands: Operand) -> Traced:
    """For one or two operands with the same axes, summed over the last few."""
    sources, kept = pattern.split("->")
    if len(set(sources.split(","))) > 1 or not sources.startswith(kept) or len(operands) > 2:
        raise UnrecordableError(f"einsum({pattern!r}) cannot be recorded.")
    _, shape, pair = _broadcast([*operands, 1.0][:2])
    return _dot(*(each.reshape(*shape[: len(kept)], -1) for each in pair))


def _by_group(op: Op, group: Array, number: int, values: Traced) -> Traced:
    """The sum or the maximum within each of `number` groups, along the first axis."""
    recorder, at = values.recorder, np.empty((number, *values.shape[1:]), int)
    for index in np.ndindex(values.shape[1:]):
        line = (slice(None), *index)
        source = recorder.vector(_input(recorder, values, line), len(group))
        at[line] = recorder.write(op, len(group), source, width=number, table=group) + np.arange(number)
    return Traced(recorder, at)


def _by_run(op: Op, values: Traced, starts: Array) -> Traced:
    return _by_group(op, np.searchsorted(starts, np.arange(len(values)), "right") - 1, len(starts), values)


def _cumsum(values: Traced, axis: int = 0) -> Traced:
    sums = values.copy()
    parts = Traced(sums.recorder, np.moveaxis(sums.at, axis, 0))  # a view
    for k in range(1, len(parts)):
        parts[k] = parts[k - 1] + parts[k]
    return sums


def _power(base: Traced, exponent: Operand) -> Traced:
    if not isinstance(exponent, int) or exponent == 0:
        raise UnrecordableError("Only whole powers can be recorded.")
    product = reduce(_UFUNCS[np.multiply], [base] * abs(exponent))
    return product if exponent > 0 else 1 / product


def _logaddexp(a: Operand, b: Operand) -> Traced:
    return np.maximum(a, b) + np.log1p(np.exp(-abs(a - b)))


def _log_ndtr(z: Operand) -> Operand:
    log_tail = np.log(special.erfcx(abs(z) / np.sqrt(2)) / 2) - z * z / 2
    return np.where(z < 0, log_tail, np.log1p(-np.exp(log_tail)))


_multiply_add = partial(_elementwise, Op.MULTIPLY_ADD)
_UFUNCS: dict[object, Callable[..., Traced]] = {
    np.add: lambda a, b: _multiply_add(a, 1.0, b),
    np.subtract: lambda a, b: _multiply_add(b, -1.0, a),
    np.multiply: lambda a, b: _multiply_add(a, b, 0.0),
    np.negative: lambda a: a * -1.0,
    np.divide: partial(_elementwise, Op.DIVIDE),
    np.power: _power,
    np.matmul: _matmul,
    np.minimum: partial(_elementwise, Op.MINIMUM),
    np.maximum: partial(_elementwise, Op.MAXIMUM),
    np.less: partial(_elementwise, Op.LESS),
    np.less_equal: partial(_elementwise, Op.LESS_EQUAL),
    np.greater: lambda a, b: _elementwise(Op.LESS, b, a),
    np.greater_equal: lambda a, b: _elementwise(Op.LESS_EQUAL, b, a),
    np.sign: lambda a: (a > 0) - (a < 0),
    np.absolute: partial(_elementwise, Op.ABSOLUTE),
    np.sqrt: partial(_elementwise, Op.SQRT),
    np.exp: partial(_elementwise, Op.EXP),
    np.expm1: partial(_elementwise, Op.EXPM1),
    np.log: partial(_elementwise, Op.LOG),
    np.log1p: partial(_elementwise, Op.LOG1P),
    np.logaddexp: _logaddexp,
    special.erfcx: partial(_elementwise, Op.ERFCX),
    special.log_ndtr: _log_ndtr,
    (np.add, "reduceat"): partial(_by_run, Op.SUM_BY),
    (np.maximum, "reduceat"): partial(_by_run, Op.MAX_BY),
    (np.logaddexp, "reduce"): lambda a, axis, initial: reduce(_logaddexp, _slices(a, axis), initial),
}
_FUNCTIONS: dict[object, Callable[..., Traced]] = {
    np.where: partial(_elementwise, Op.WHERE),
    np.clip: lambda a, low, high: np.minimum(np.maximum(a, low), high),
    np.zeros_like: lambda a: a * 0.0,
    np.sum: Traced.sum,
    np.cumsum: _cumsum,
    np.einsum: _einsum,
    np.bincount: lambda group, values, least=0: _by_group(
        Op.SUM_BY, group, max(least, group.max() + 1), values
    ),
}
