"""Attributes that hand out copies, so that editing them changes no fit; and attributes that refuse."""

from __future__ import annotations

import copy
from dataclasses import dataclass
from typing import Generic, NoReturn, TypeVar, cast

import numpy as np
import pandas as pd
from statsmodels.base.data import ModelData

from sm_cure.exceptions import NotAvailableError

Value = TypeVar("Value")


def detached(value: Value) -> Value:
    """A copy that shares no array, label or container with `value`. A fit inside it is left as it is."""
    if isinstance(value, pd.Series | pd.DataFrame):
        table = value.copy()
        table.index = table.index.copy(deep=True)  # pandas' own deep copy shares the labels
        if isinstance(table, pd.DataFrame):
            table.columns = table.columns.copy(deep=True)
        return cast(Value, table)
    if isinstance(value, dict):
        return cast(Value, {key: detached(item) for key, item in value.items()})
    if isinstance(value, list | tuple):
        return cast(Value, type(value)(map(detached, value)))
    return cast(Value, copy.deepcopy(value)) if isinstance(value, np.ndarray | ModelData) else value


@dataclass
class _Label:
    """Text that all the copies of its owner share."""

    text: str

    def __deepcopy__(self, memo: object) -> _Label:
        return self


class NamedData(ModelData):
    """A model's `data`. It is handed out as a copy, but `data.ynames = ...` names the outcome, as in statsmodels."""

    def __init__(self, plain: ModelData, parameters: list[str], outcome: str) -> None:
        self.__dict__ = vars(plain).copy()
        self.xnames, self._outcome = parameters, _Label(outcome)

    @property
    def ynames(self) -> str:
        return self._outcome.text

    @ynames.setter
    def ynames(self, name: str) -> None:
        self._outcome.text = name


class ReadAsCopy(Generic[Value]):
    """An attribute that is set once, and whose every reading is a fresh copy."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, instance: object, owner: type | None = None) -> Value:
        if instance is None:
            return cast(Value, self)
        if self._name not in vars(instance):
            raise AttributeError(self._name)
        return detached(vars(instance)[self._name])

    def __set__(self, instance: object, value: Value) -> None:
        if self._name in vars(instance):
            raise NotAvailableError(
                f"{self._name} cannot be replaced: other results rest on it. Keep your copy under a name of its own."
            )
        vars(instance)[self._name] = detached(value)


class Refused:
    """A member of statsmodels' interface that has no meaning here. `hasattr` is false for it."""

    def __init__(self, reason: str) -> None:
        self._reason = reason

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def _refuse(self) -> NoReturn:
        raise NotAvailableError(f"{self._name} is not available: {self._reason}")

    def __get__(self, instance: object, owner: type | None = None) -> Refused:
        return self if instance is None else self._refuse()

    def __set__(self, instance: object, value: object) -> None:
        self._refuse()
