"""Replay recorded steps. Importing this module imports numba.

The C library's exp and log take one number at a time, and would take most of the time. Those here are series
without branches, which the processor applies to several numbers at once. They are good to a few units in the
last place.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from sm_cure._types import Array
from sm_cure.estimation.bayes.compiled.steps import Op

_LOG_2_HIGH, _LOG_2_LOW = 0.6931471803691238, 1.9082149292705877e-10
_EXP_SERIES = tuple(1 / math.factorial(k) for k in range(1, 13))
_ATANH_SERIES = tuple(2 / k for k in range(1, 24, 2))
_ROOT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))


def _compiled(*liberties: str, inline: bool = False) -> Callable[[Callable[..., Any]], Any]:
    """numba's decorator. It caches on disk, unless there is nowhere to write."""
    options: dict[str, Any] = {"fastmath": {"contract", *liberties}, "error_model": "numpy"}

    def decorate(function: Callable[..., Any]) -> Any:
        try:
            return numba.njit(cache=not inline, forceinline=inline, **options)(function)
        except RuntimeError:
            return numba.njit(**options)(function)

    return decorate


@_compiled(inline=True)
def _power_of_two(k: int) -> float:
    return np.int64((k + 1023) << 52).view(np.float64)


@_compiled(inline=True)
def _series(c: tuple[float, ...], x: float) -> float:
    """The sum of c[k] * x**k over 12 terms, in three groups that need not wait for each other."""
    square = x * x
    low = c[0] + c[1] * x + (c[2] + c[3] * x) * square
    middle = c[4] + c[5] * x + (c[6] + c[7] * x) * square
    high = c[8] + c[9] * x + (c[10] + c[11] * x) * square
    return low + (middle + high * (square * square)) * (square * square)


@_compiled(inline=True)
def _reduced(x: float) -> tuple[int, float]:
    """k and r such that exp(x) = 2**k * (1 + r)."""
    x = x if x > -750.0 else -750.0
    x = x if x < 710.0 else 710.0
    k = np.floor(x * (1 / math.log(2)) + 0.5)
    rest = x - k * _LOG_2_HIGH - k * _LOG_2_LOW
    return np.int64(np.int32(k)), rest * _series(_EXP_SERIES, rest)  # type: ignore[return-value]


@_compiled(inline=True)
def _exp(x: float) -> float:
    k, r = _reduced(x)
    value = (1 + r) * _power_of_two(k >> 1) * _power_of_two(k - (k >> 1))  # 2**k itself may be out of range
    return value if x == x else x


@_compiled(inline=True)
def _expm1(x: float) -> float:
    k, r = _reduced(x)
    value = (1 + r) * _power_of_two(k >> 1) * _power_of_two(k - (k >> 1)) - 1
    value = r if k == 0 else value
    return value if x == x else x


@_compiled(inline=True)
def _log(x: float) -> float:
    """With x = 2**k * m and m near 1, log m = 2 atanh((m - 1) / (m + 1))."""
    tiny = x < 1e-300
    bits = np.float64(x * 2.0**100 if tiny else x).view(np.int64)
    k = (bits - _ROOT_HALF_BITS) >> 52
    m = np.int64(bits - (k << 52)).view(np.float64)
    ratio = (m - 1) / (m + 1)
    value = (np.int32(k) - (100.0 if tiny else 0.0)) * math.log(2) + ratio * _series(_ATANH_SERIES, ratio**2)
    value = value if x < np.inf else x
    value = -np.inf if x == 0 else value
    return np.nan if x < 0 else value


@_compiled(inline=True)
def _log1p(x: float) -> float:
    rounded = 1 + x
    lost = (x - (rounded - 1)) / rounded
    return _log(rounded) + (lost if abs(lost) < 1 else 0.0)


@_compiled()
def _erfcx(x: float) -> float:
    if x < 25:
        return math.exp(x * x) * math.erfc(x)
    total = 1.0
    for k in range(13, 0, -2):  # the asymptotic series
        total = 1 - total * k / (2 * x * x)
    return total / (x * math.sqrt(math.pi))


@_compiled("reassoc", inline=True)
def _dot(m: Array, a: int, b: int, size: int) -> float:
    total = 0.0
    for i in range(size):
        total += m[a + i] * m[b + i]
    return total


@_compiled()
def replay(
    steps: Array, table: Array, m: Array, given: Array, start: int, results: int, number: int
) -> Array:
    """Put `given` in the memory `m` at `start`, take the steps, and return `number` values from `results` on.

    A row of `steps` has the operation, its length, and the addresses of its output and inputs. They are unsigned,
    which spares each loop a test for negative indices.
    """
    for i in range(len(given)):
        m[start + i] = given[i]
    for row in range(len(steps)):
        op, size, out = np.int64(steps[row, 0]), steps[row, 1], steps[row, 2]
        a, b, c = steps[row, 3], steps[row, 4], steps[row, 5]
        if op == Op.MULTIPLY:
            for i in range(size):
                m[out + i] = m[a + i] * m[b + i]
        elif op == Op.DIVIDE:
            for i in range(size):
                m[out + i] = m[a + i] / m[b + i]
        elif op == Op.MULTIPLY_ADD:
            for i in range(size):
                m[out + i] = m[a + i] * m[b + i] + m[c + i]
        elif op == Op.MINIMUM:
            for i in range(size):
                x, y = m[a + i], m[b + i]
                m[out + i] = x if (x < y) | (x != x) else y
        elif op == Op.MAXIMUM:
            for i in range(size):
                x, y = m[a + i], m[b + i]
                m[out + i] = x if (x > y) | (x != x) else y
        elif op == Op.LESS:
            for i in range(size):
                m[out + i] = m[a + i] < m[b + i]
        elif op == Op.LESS_EQUAL:
            for i in range(size):
                m[out + i] = m[a + i] <= m[b + i]
        elif op == Op.WHERE:
            for i in range(size):
                x, y = m[b + i], m[c + i]
                m[out + i] = x if m[a + i] != 0 else y
        elif op == Op.ABSOLUTE:
            for i in range(size):
                m[out + i] = abs(m[a + i])
        elif op == Op.SQRT:
            for i in range(size):
                m[out + i] = np.sqrt(m[a + i])
        elif op == Op.EXP:
            for i in range(size):
                m[out + i] = _exp(m[a + i])
        elif op == Op.EXPM1:
            for i in range(size):
                m[out + i] = _expm1(m[a + i])
        elif op == Op.LOG:
            for i in range(size):
                m[out + i] = _log(m[a + i])
        elif op == Op.LOG1P:
            for i in range(size):
                m[out + i] = _log1p(m[a + i])
        elif op == Op.ERFCX:
            for i in range(size):
                m[out + i] = _erfcx(m[a + i])
        elif op == Op.FILL:
            x = m[a]
            for i in range(size):
                m[out + i] = x
        elif op == Op.SCALE_SHIFT:
            x, y = m[b], m[c]
            for i in range(size):
                m[out + i] = m[a + i] * x + y
        elif op == Op.SCALE_ADD:
            x = m[b]
            for i in range(size):
                m[out + i] = m[a + i] * x + m[c + i]
        elif op == Op.DOT:
            m[out] = _dot(m, a, b, size)
        elif op == Op.GATHER:
            for i in range(size):
                m[out + i] = m[table[b + i]]
        elif op == Op.SUM_BY:  # here b is a place in the table, and c the number of groups
            for i in range(c):
                m[out + i] = 0.0
            for i in range(size):
                m[out + table[b + i]] += m[a + i]
        elif op == Op.MAX_BY:
            for i in range(c):
                m[out + i] = -np.inf
            for i in range(size):
                m[out + table[b + i]] = max(m[out + table[b + i]], m[a + i])
    found = np.empty(number)
    for i in range(number):
        found[i] = m[results + i]
    return found
