"""The hazard from other causes in a prediction: whose it is, and how a population's members share their curves."""

from __future__ import annotations

from collections.abc import Callable, Hashable

import numpy as np
import pandas as pd

from sm_cure._types import Array
from sm_cure.design import frames
from sm_cure.design.language import names, scope
from sm_cure.design.language.expressions import evaluate
from sm_cure.design.language.namespace import Namespace
from sm_cure.design.life.backgrounds import Ageing, Background
from sm_cure.design.life.matching import LifeTableMatch
from sm_cure.design.study import Study

_MOST_KEPT, _TABLES_KEPT = 1_000_000, 8


def in_life_table(study: Study, match: LifeTableMatch, rows: pd.DataFrame) -> Ageing:
    """Some rows' places in the fit's own life table, or in one that came with the request."""
    table, own = study.table, study.table.life_table
    if own is not None and match.unit != own.unit:
        raise ValueError(
            f"The fit's times are in {own.unit}, but this life table is matched in {match.unit}."
        )
    if match is own:
        if rows is study.frame and study.ageing is not None:
            return study.ageing
        for name in matched_columns(match, study.frame):
            if name not in rows:
                raise ValueError(
                    f"The new data have no column {name!r}, which the life table needs.{frames.hint(name, rows)}"
                )
        return match.patients(lambda code: study.on_new_rows(code, rows), rows.index)
    rows = with_all_columns(study, rows)
    namespace = Namespace(scope.capture(match.codes, [rows], table.namespace))
    frame = frames.select(rows, matched_columns(match, rows))
    return match.patients(lambda code: evaluate(code, frame, namespace), rows.index)


def with_all_columns(study: Study, rows: pd.DataFrame) -> pd.DataFrame:
    """The fitted rows with the caller's other columns too, if those are at hand; any other rows as they are."""
    table = study.table
    if rows is not study.frame or table.source is None:
        return rows
    others = table.source.iloc[table.positions]
    return others.assign(**{name: rows[name].array for name in rows if name not in others})


def matched_columns(match: LifeTableMatch, frame: pd.DataFrame) -> list[str]:
    return [name for code in match.codes for name in names.columns_in(code, frame.columns)]


class Members:
    """A population's rows, each with its own background. Those with the same covariates are one patient.

    Every all-cause quantity is a sum, over rows and times, of a row's relative survival times a factor that
    no parameter changes. So the factors of a patient's rows are averaged, and kept for other draws and arms.

    Parameters
    ----------
    patient : ndarray
        Which of the population's `size` patients each row is.
    """

    def __init__(self, background: Background, weights: Array, patient: Array, size: int) -> None:
        order = np.argsort(patient, kind="stable")
        self.background, self.patient, self.size = background[order], patient[order], size
        self.share = (weights / np.bincount(patient, weights)[patient])[order]
        self._kept: dict[Hashable, Array] = {}

    def means(
        self, factors: Callable[[Background], Array], width: int, key: Hashable
    ) -> Callable[[slice], Array]:
        """A function that gives some patients' mean factors. Equal `key`s stand for equal factors."""

        def of(patients: slice) -> Array:
            found = np.zeros((patients.stop - patients.start, width))
            first, last = np.searchsorted(self.patient, [patients.start, patients.stop])
            for rows in in_parts(first, last, width):
                owners, opens = np.unique(self.patient[rows], return_index=True)
                values = factors(self.background[rows]) * self.share[rows, None]
                found[owners - patients.start] += np.add.reduceat(values, opens)
            return found

        if self.size * width > _MOST_KEPT:
            return of
        if key not in self._kept:
            if len(self._kept) == _TABLES_KEPT:
                del self._kept[next(iter(self._kept))]
            self._kept[key] = of(slice(0, self.size))
        return self._kept[key].__getitem__


def in_parts(first: int, last: int, width: int) -> list[slice]:
    """Runs of rows whose `width` factors can be worked out within the processor's cache."""
    step = max(1, 40_000 // (width + 100))
    return [slice(at, min(at + step, last)) for at in range(first, last, step)]
