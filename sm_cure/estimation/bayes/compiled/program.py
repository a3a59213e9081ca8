"""Lay recorded steps out in memory, ready to be replayed."""

from __future__ import annotations

import importlib
from collections import defaultdict

import numpy as np

from sm_cure._types import Array
from sm_cure.estimation.bayes.compiled.recorder import Recorder, Step
from sm_cure.estimation.bayes.compiled.steps import Op

_LINE = 8
"""The numbers in a line of the processor's cache. Vectors start on one."""


def _aligned_zeros(size: int) -> Array:
    room = np.zeros(size + _LINE)
    start = -room.ctypes.data // room.itemsize % _LINE
    return room[start : start + size]


class Program:
    """The function from the numbers at the addresses `given` to those at `wanted`.

    It takes only the steps that `wanted` depends on. A vector's memory is reused once it has last been read, so
    that the work stays in the cache. A replay holds Python's lock, so threads can share a program.
    """

    def __init__(self, recorder: Recorder, given: Array, wanted: Array) -> None:
        self._replay = importlib.import_module("sm_cure.estimation.bayes.compiled.machine").replay
        result = recorder.write(Op.GATHER, len(wanted), table=wanted)
        starts = np.array(recorder.starts)

        def owners(addresses: Array) -> Array:
            return np.searchsorted(starts, addresses, "right") - 1

        # Going backward, the first step that reads a vector is the last to need it.
        needed, kept = {int(owners(np.array(result)))}, list[tuple[Step, int, set[int]]]()
        for step, own in zip(recorder.steps[::-1], owners(np.array([s.out for s in recorder.steps[::-1]]))):
            if own in needed:
                read = set(owners(np.array(step.table if step.op == Op.GATHER else step.inputs)).tolist())
                kept.append((step, own, read - needed))
                needed |= read

        shift, end = np.zeros(len(starts), int), 0
        free, room = defaultdict[int, list[int]](list), dict[int, int]()

        def place(vector: int, width: int) -> int:
            nonlocal end
            lines = -(-width // _LINE) * _LINE
            if not free[lines]:
                free[lines].append(end)
                end += lines
            shift[vector] = free[lines].pop() - starts[vector]
            return lines

        def moved(addresses: Array) -> Array:
            return addresses + shift[owners(addresses)]

        place(int(owners(given[0])), len(given))
        constants = {
            at: values for at, values in recorder.constants.items() if owners(np.array(at)) in needed
        }
        for at, values in constants.items():
            place(int(owners(np.array(at))), len(values))
        rows, tables, filled = [], [], 0
        for step, own, finished in reversed(kept):
            room[own] = place(own, step.width)
            row = [step.op, step.size, *moved(np.array([step.out, *step.inputs])), 0, 0, 0][:6]
            if step.table is not None:
                row[4:] = filled, step.width
                tables.append(moved(step.table) if step.op == Op.GATHER else step.table)
                filled += len(step.table)
            rows.append(row)
            for vector in finished & room.keys():
                free[room[vector]].append(starts[vector] + shift[vector])

        self._steps, self._table = np.array(rows, np.uint64), np.concatenate(tables).astype(np.uint32)
        self._places = int(moved(given[0])), int(moved(np.array(result))), len(wanted)
        self._memory = _aligned_zeros(end)
        for at, values in constants.items():
            self._memory[moved(at + np.arange(len(values)))] = values

    def __call__(self, values: Array) -> Array:
        return self._replay(self._steps, self._table, self._memory, values, *self._places)
