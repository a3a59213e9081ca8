"""Patients of the clusters of a REML fit."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from sm_cure._types import Array, Arrays
from sm_cure.estimation.reml.penalised import Penalised
from sm_cure.integration.objective import Point
from sm_cure.likelihood.effects import Effect
from sm_cure.likelihood.rows import RowModel
from sm_cure.likelihood.tape import Tape, column
from sm_cure.prediction.clusters import Membership
from sm_cure.prediction.rows import Predictors, RowPatients


class PredictedPatients(RowPatients):
    """Patients of clusters whose effects REML has predicted. It has no posterior, so they are plugged in.

    `designs` turn `values` into each patient's shift of each predictor.
    """

    def __init__(
        self,
        model: RowModel,
        arrays: Arrays,
        designs: dict[str, sparse.csr_array],
        values: Array,
        averaged: Sequence[Effect],
    ) -> None:
        super().__init__(model, arrays, averaged=averaged)
        self.designs, self.values = designs, values

    def _predictors(
        self, point: Point, tape: Tape, arrays: Arrays, patients: slice, owner: Array
    ) -> Predictors:
        found, shifts = super()._predictors(point, tape, arrays, patients, owner), {}
        for submodel, design in self.designs.items():
            found.effects[len(tape.slots)] = design[patients]
            shifts[submodel] = tape.variable(column(design[patients] @ self.values), [])
        return replace(found, xi=found.xi + shifts["incidence"], eta=found.eta + shifts["latency"])


def predicted_patients(reml: Penalised, members: Membership, arrays: Arrays) -> PredictedPatients:
    """An AR(1) frailty `lag` steps ahead is rho**lag times the predicted one, plus a normal innovation.

    The curve is averaged over that innovation. It also counts toward the error, as a further effect whose
    estimate is 0 and whose error is standard normal.
    """
    components, x, size = reml.components, reml.point().x, len(members.rows)
    values = np.append(reml.root @ reml.u, np.zeros(len(components.effects)))
    designs = {submodel: sparse.csr_array((size, len(values))) for submodel in ("incidence", "latency")}
    arrays, averaged = dict(arrays), list(members.unknown)
    for term, effect in enumerate(components.effects):
        if effect not in members.known:
            continue
        design, columns = arrays[effect.key], components.places[term][components.owners[term][members.rows]]
        if effect.angle is not None and members.lag.any():
            carry = np.sin(x[effect.angle]) ** members.lag[:, None]
            arrays[effect.key] = design * np.sqrt(1 - carry**2)
            averaged.append(effect)
            design = np.hstack([design * carry, arrays[effect.key] * effect.root(x)])
            columns = np.column_stack([columns, np.full(size, components.size + term)])
        rows = np.repeat(np.arange(size), columns.shape[1])
        designs[effect.submodel] += sparse.csr_array(
            (design.ravel(), (rows, columns.ravel())), (size, len(values))
        )
    return PredictedPatients(reml.model, arrays, designs, values, averaged)
