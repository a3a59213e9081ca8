"""Patients whose covariates follow a path: start-stop rows, each of which holds until the next one starts.

The first row's covariates also hold from time 0, and the last row's for ever.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from sm_cure._types import Array, Arrays
from sm_cure.design import frames, grouping
from sm_cure.design.language.names import columns_in
from sm_cure.design.people import People
from sm_cure.design.strata import STRATUM
from sm_cure.design.study import Study
from sm_cure.integration.leaves import take
from sm_cure.integration.objective import Point
from sm_cure.likelihood.effects import Effect
from sm_cure.likelihood.jet import Jet, where
from sm_cure.likelihood.rows import Nodes, RowModel
from sm_cure.likelihood.structures import Mixture, PromotionTime, Structure, Transformed
from sm_cure.likelihood.tape import Slot, Tape, column
from sm_cure.likelihood.transforms import transformed
from sm_cure.prediction.averaging import Kind
from sm_cure.prediction.effects import Effects, NormalEffects
from sm_cure.prediction.rows import Predictors, RowPatients, on_grid

_MOST_BREAKS = 60
_MOST_DIMENSIONS = 3
_FOR_EVER = 1e100


@dataclass(frozen=True)
class Paths:
    """Some people's rows of one table, in order of time.

    Attributes
    ----------
    order, start : ndarray
        The rows, person by person, and when each starts.
    begin, length : ndarray
        Where each path begins in those two, and how many rows it has.
    """

    index: pd.Index
    order: Array
    start: Array
    begin: Array
    length: Array

    @classmethod
    def of(cls, people: People, start: Array, stop: Array) -> Paths:
        order, length = np.lexsort([stop, start, people.codes]), np.bincount(people.codes)
        return cls(people.levels.rename(people.name), order, start[order], np.cumsum(length) - length, length)

    @property
    def first(self) -> Array:
        return self.order[self.begin]

    @property
    def last(self) -> Array:
        return self.order[self.begin + self.length - 1]

    @property
    def owner(self) -> Array:
        """Each row's path, if every row of the table is in just one."""
        return np.repeat(np.arange(len(self.length)), self.length)[np.argsort(self.order)]

    def take(self, some: Array) -> Paths:
        return replace(self, index=self.index[some], begin=self.begin[some], length=self.length[some])

    def up_to_each_row(self, index: pd.Index) -> Paths:
        """A path for each row of the table, which ends with that row."""
        place, begin = np.argsort(self.order), np.repeat(self.begin, self.length)
        return replace(self, index=index, begin=begin[place], length=place - begin[place] + 1)

    def compact(self) -> tuple[Array, Paths]:
        """The rows that these paths use, and the paths through a table of just those."""
        begin = np.cumsum(self.length) - self.length
        places = np.repeat(self.begin - begin, self.length) + np.arange(self.length.sum())
        return self.order[places], Paths(
            self.index, np.arange(len(places)), self.start[places], begin, self.length
        )


def read_paths(study: Study, new: pd.DataFrame | None) -> Paths | None:
    """The paths of the fitted people, or of new rows that have the columns of the id and the start."""
    if study.people is None:
        return None
    if new is None:
        return Paths.of(study.people, study.outcome.starts(), study.outcome.time)
    code, parts = study.response[1][0], study.people.parts
    if not all(name in new for own in (*parts, code) for name in columns_in(own, study.frame.columns)):
        return None
    start = frames.numbers(study.on_new_rows(code, new), code, new.index)
    frames.require(~((start >= 0) & (start < np.inf)), new.index, f"The start {code!r} is not a time")
    labels = grouping.labels([study.on_new_rows(part, new) for part in parts])
    frames.require(labels.codes < 0, new.index, f"{study.people.name} is missing")
    stop, needed = start, columns_in(study.response[1][1], study.frame.columns)
    if all(name in new for name in needed):
        stop = np.fmax(frames.numbers(study.on_new_rows(study.response[1][1], new), "stop", new.index), start)
    factor = grouping.Factor(study.people.name, parts, labels.categories, labels.codes.astype(int))
    people = People.of(factor, start, stop)
    twice = people.continues & (start == start[people.earlier]) & (stop == stop[people.earlier])
    people.require(
        twice | people.overlaps(start * (1 + 1e-9), stop),
        new.index,
        "The rows of a covariate path overlap",
        f"To predict for each row by itself, leave out {people.name}.",
    )
    return Paths.of(people, start, stop)


@dataclass
class _Stretch:
    """Each patient's j-th row: when it holds, its designs, and how far its predictors are from the first row's."""

    start: Array
    stop: Array
    arrays: Arrays
    xi: Jet
    eta: Jet


@dataclass
class _PathPredictors(Predictors):
    stretches: Sequence[_Stretch] = ()


class PathPatients(RowPatients):
    """`arrays` has the designs of the rows that `paths` go through."""

    def __init__(
        self, model: RowModel, arrays: Arrays, paths: Paths, effects: Effects, averaged: Sequence[Effect]
    ) -> None:
        first = take(arrays, paths.first)
        self.moving = {
            key
            for key, values in arrays.items()
            if not np.allclose(values, np.repeat(first[key], paths.length, axis=0), 1e-9, 1e-9)
        }
        if isinstance(model.structure, Mixture):
            self._refuse_other_cure_status()
        # A term whose covariate changes is no single shift of the predictor, so it needs nodes of its own.
        if sloped := [effect for effect in averaged if effect.key in self.moving]:
            if effects.has_nodes or sum(effect.size for effect in sloped) > _MOST_DIMENSIONS:
                raise ValueError(
                    "A random slope's covariate changes along a path, and too many effects are unknown to average "
                    "over. Use effects='typical', or effects='cluster' with the column of every grouping factor."
                )
            effects = NormalEffects(sloped, model.effects, arrays)
            averaged = [effect for effect in averaged if effect not in sloped]
        super().__init__(model, first, None, effects, averaged)
        self.model, self.rows, self.paths = model.among(arrays), arrays, paths
        self.touches_one_step, self._most_records = False, int(paths.length.max())
        changes = np.unique(np.delete(paths.start, paths.begin))
        # Among many patients, each change bends the average too little to need a panel of its own.
        self.breaks = changes if len(changes) <= _MOST_BREAKS else np.zeros(0)

    def _refuse_other_cure_status(self) -> None:
        for key in sorted(self.moving):
            if key.startswith("incidence") or key == STRATUM:
                what = "stratum" if key == STRATUM else "incidence"
                raise ValueError(
                    f"A person has one cure status and one baseline, but a path changes their {what}."
                )

    def _cells_per_node(self) -> int:
        return 1 + self._most_records // 8

    def _shift(self, tape: Tape, submodel: str, now: Arrays, first: Arrays, nodes: Nodes) -> Jet:
        if submodel not in self.model.coefficients:
            return Jet(0.0)
        key, change = f"{submodel}.offset", {name: now[name] - first[name] for name in now}
        slots = [Slot(self.model.coefficients[submodel], change[submodel])]
        for effect in self.model.effects:
            if effect.submodel == submodel and effect.key in self.moving and effect.axis in nodes:
                slots += effect.slots(change, nodes[effect.axis])
        return tape.linear(slots, column(change[key]) if key in change else None)

    def _predictors(
        self, point: Point, tape: Tape, arrays: Arrays, patients: slice, owner: Array
    ) -> Predictors:
        nodes, paths = self.effects.nodes(point, patients, bool(tape.order)), self.paths
        xi, eta = self.model.predictors(tape, arrays, nodes.values)
        begin, length, stretches = paths.begin[patients], paths.length[patients], []

        def start(j: int) -> Array:
            return column(
                np.where(j < length, paths.start[begin + np.minimum(j, length - 1)] * (j > 0), np.inf)
            )

        for j in range(length.max()):
            now = take(self.rows, paths.order[begin + np.minimum(j, length - 1)])
            shifts = [
                self._shift(tape, submodel, now, arrays, nodes.values)
                for submodel in ("incidence", "latency")
            ]
            stretches.append(_Stretch(start(j), start(j + 1), now, *shifts))
        return _PathPredictors(xi, eta, nodes.weights, nodes.edge, stretches=stretches)

    def _accumulated(
        self, tape: Tape, structure: Structure, xi: Jet, eta: Jet, time: Array, stretches: Sequence[_Stretch]
    ) -> tuple[Jet, Jet, Jet]:
        """By `time`: the latency's cumulative hazard, the intensity A, and the log of the rate at which that grows.

        In a mixture, A is that cumulative hazard.
        """
        hazard, total, log_rate = Jet(0.0), Jet(0.0), Jet(0.0)
        measure = structure if isinstance(structure, Transformed) else Transformed()
        for j, row in enumerate(stretches):
            baseline, before = self.model.baseline.for_records(row.arrays), hazard
            upper, log_hazard = baseline.curves(tape, np.minimum(time, row.stop), eta + row.eta)
            if (
                not baseline.has_density
            ):  # only its exponential tail has a hazard, and there H is proportional to time
                log_hazard = upper.log() - np.log(time)
            if j:
                lower = baseline.curves(tape, np.minimum(time, row.start), eta + row.eta)[0]
                upper = where(time > row.start, upper - lower, Jet(0.0))
            hazard = hazard + upper
            reached, rate = measure.intensity(xi + row.xi, hazard, log_hazard)
            total = total + (reached - measure.intensity(xi + row.xi, before, log_hazard)[0])
            log_rate = where(time > row.start, rate, log_rate) if j else rate
        return hazard, total, log_rate

    def _curves(
        self, tape: Tape, structure: Structure, xi: Jet, eta: Jet, kind: Kind, time: Array, known: Predictors
    ) -> tuple[Jet, Jet | None]:
        assert isinstance(known, _PathPredictors)
        if kind == "cured" and not isinstance(structure, PromotionTime):
            return structure.log_cure(xi), None
        # Any averaged terms have put each node on a grid of theirs.
        grid = max(
            1, np.broadcast_shapes(np.shape(xi.value), np.shape(eta.value), time.shape)[1] // len(known.edge)
        )
        stretches = [
            replace(row, xi=on_grid(row.xi, grid), eta=on_grid(row.eta, grid)) for row in known.stretches
        ]
        if isinstance(structure, PromotionTime) and kind in ("cured", "waiting"):
            for_ever = np.full(
                time.shape, self.model.baseline.unit * _FOR_EVER
            )  # a gradient has a column per time
            in_all = self._accumulated(tape, structure, xi, eta, for_ever, stretches)[1]
            if kind == "cured":
                return structure.given_total(in_all, np.False_), None
        hazard, total, log_rate = self._accumulated(tape, structure, xi, eta, time, stretches)
        if isinstance(structure, Mixture):
            if kind == "waiting":
                return structure.log_waiting(xi, hazard, time), None
            survival = structure.log_survival(xi, hazard, time)
            return survival, structure.log_hazard(xi, hazard, log_rate, time) if kind == "hazard" else None
        assert isinstance(structure, Transformed)
        if kind == "waiting" and isinstance(structure, PromotionTime):
            remaining = in_all - total
            return structure.log_waiting_given(
                total, where(remaining.value > 0, remaining.log(), Jet(-np.inf))
            ), None
        size, log_slope = transformed(structure.transform, total)
        return -size, log_rate + log_slope if kind == "hazard" else None
