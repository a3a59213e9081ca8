"""The chain rule, once: values that carry their first two derivatives in a few scalar channels."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

import numpy as np

from sm_cure._types import Array, Numbers

# Far quadrature nodes have no weight, but their squares and products must stay finite.
EXP_LIMIT = 150.0
_exp_limit = ContextVar("exp_limit", default=EXP_LIMIT)


@contextmanager
def full_range() -> Iterator[None]:
    """Let `Jet.exp` use the whole range of a float, as a prediction far in the tail needs."""
    token = _exp_limit.set(700.0)
    try:
        yield
    finally:
        _exp_limit.reset(token)


First = dict[int, Any]
"""First derivatives, by variable: arrays, or numbers that stand for them."""
Second = dict[tuple[int, int], Any]
"""Second derivatives, by pair of variables."""
Key = TypeVar("Key", int, tuple[int, int])


def _times(a: Numbers, b: Numbers) -> Numbers:
    if type(a) is float and a == 1.0:
        return b
    return a if type(b) is float and b == 1.0 else a * b


def _add(target: dict[Key, Any], source: Mapping[Key, Numbers], factor: Numbers = 1.0) -> None:
    plain = type(factor) is float and factor == 1.0
    for key, part in source.items():
        if not plain:
            part = factor if type(part) is float and part == 1.0 else factor * part
        target[key] = target[key] + part if key in target else part


def _add_square(target: Second, gradient: First, factor: Numbers) -> None:
    for i, left in gradient.items():
        _add(target, {(i, j): right for j, right in gradient.items() if j >= i}, _times(factor, left))


def _add_cross(target: Second, a: First, b: First, factor: Numbers) -> None:
    for i, left in a.items():
        scaled = _times(factor, left)
        for j, right in b.items():
            _add(target, {(min(i, j), max(i, j)): right}, 2 * scaled if i == j else scaled)


class Jet:
    """An array with derivatives: `first[c]` in channel c, and `second[c, d]` for c <= d.

    Absent entries are zero, and all entries broadcast against `value`. `second` is None when only the
    gradient is wanted.
    """

    __slots__ = ("first", "second", "value")
    __array_ufunc__ = None  # so that `array + jet` comes here

    def __init__(self, value: Any, first: First | None = None, second: Second | None = None) -> None:
        self.value = value
        self.first: First = first or {}
        self.second: Second | None = second

    def __add__(self, other: Jet | Numbers) -> Jet:
        if not isinstance(other, Jet):
            return Jet(self.value + other, self.first, self.second)
        return compose(self.value + other.value, (self, other), (1.0, 1.0), {})

    def __sub__(self, other: Jet | Numbers) -> Jet:
        if not isinstance(other, Jet):
            return Jet(self.value - other, self.first, self.second)
        return compose(self.value - other.value, (self, other), (1.0, -1.0), {})

    def __rsub__(self, other: Jet | Numbers) -> Jet:
        return -self + other

    def __neg__(self) -> Jet:
        return self * -1.0

    def __mul__(self, other: Jet | Numbers) -> Jet:
        if not isinstance(other, Jet):
            return compose(self.value * other, (self,), (other,), {})
        return compose(self.value * other.value, (self, other), (other.value, self.value), {(0, 1): 1.0})

    __radd__, __rmul__ = __add__, __mul__

    def apply(self, value: Numbers, first: Any, second: Any) -> Jet:
        """f(self), given f and its two derivatives at `self.value`."""
        return compose(value, (self,), (first,), {(0, 0): second})

    def exp(self) -> Jet:
        limit = _exp_limit.get()
        value = np.exp(np.minimum(np.maximum(self.value, -limit), limit))
        return self.apply(value, value, value)

    def capped(self) -> Jet:
        """Held at the cap on `exp`, so that a relative risk and its log agree however large they get."""
        below = self.value < EXP_LIMIT
        return self if np.all(below) else self.apply(np.minimum(self.value, EXP_LIMIT), below * 1.0, 0.0)

    def log(self) -> Jet:
        inverse = 1 / self.value
        return self.apply(np.log(self.value), inverse, -inverse * inverse)

    def sqrt(self) -> Jet:
        root = np.sqrt(self.value)
        return self.apply(root, 0.5 / root, -0.25 / (root * self.value))

    def log1p(self) -> Jet:
        inverse = 1 / (1 + self.value)
        return self.apply(np.log1p(self.value), inverse, -inverse * inverse)

    def expm1(self) -> Jet:
        bounded = np.minimum(self.value, EXP_LIMIT)
        slope = np.exp(bounded) if self.first else None
        return self.apply(np.expm1(bounded), slope, slope)

    def softplus(self) -> Jet:
        """log(1 + exp(self))."""
        small = np.exp(-np.abs(self.value))
        value = np.maximum(self.value, 0) + np.log1p(small)
        if not self.first:
            return Jet(value)
        large = 1 / (1 + small)
        small = small * large
        return self.apply(value, np.where(self.value > 0, large, small), small * large)

    def log1mexp(self) -> Jet:
        """log(1 - exp(-self)), for positive values."""
        size = np.clip(self.value, np.exp(-EXP_LIMIT), 700)
        slope = 1 / np.expm1(size)
        return self.apply(-np.log1p(slope), slope, -slope * (1 + slope))


def compose(value: Numbers, inputs: Sequence[Jet], first: Sequence[Numbers], second: Second) -> Jet:
    """f(*inputs), given f, its gradient and the upper triangle of its Hessian."""
    gradient: First = {}
    hessian: Second | None = None
    for jet, slope in zip(inputs, first):
        if jet.first:
            _add(gradient, jet.first, slope)
        if jet.second is not None:
            hessian = {} if hessian is None else hessian
            _add(hessian, jet.second, slope)
    if hessian is not None:
        for (i, j), curvature in second.items():
            if i == j:
                _add_square(hessian, inputs[i].first, curvature)
            else:
                _add_cross(hessian, inputs[i].first, inputs[j].first, curvature)
    return Jet(value, gradient, hessian)


def logaddexp(a: Jet, b: Jet) -> Jet:
    """log(exp(a) + exp(b)); one of the two may be minus infinity."""
    difference = a.value - b.value
    small = np.exp(-np.minimum(np.abs(difference), 700))
    value = np.maximum(a.value, b.value) + np.log1p(small)
    if not (a.first or b.first):
        return Jet(value)
    large = 1 / (1 + small)
    small = small * large * (small > 1e-300)
    above = difference > 0
    total = compose(value, (a, b), (np.where(above, large, small), np.where(above, small, large)), {})
    if total.second is not None:
        gap = dict(a.first)
        _add(gap, b.first, -1.0)
        _add_square(total.second, gap, small * large)
    return total


def where(condition: Array | bool, a: Jet, b: Jet) -> Jet:
    """`a` where `condition` holds, and `b` elsewhere."""

    def pick(left: Mapping[Key, Numbers], right: Mapping[Key, Numbers]) -> dict[Key, Numbers]:
        return {
            key: np.where(condition, left.get(key, 0.0), right.get(key, 0.0)) for key in {**left, **right}
        }

    second = None if a.second is None and b.second is None else pick(a.second or {}, b.second or {})
    return Jet(np.where(condition, a.value, b.value), pick(a.first, b.first), second)
