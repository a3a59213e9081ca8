"""A fit's rows as R receives them, and the way back to the user's names and units.

R sees only generated names, standardised columns, and time in units of the median event time, so that its
optimisers can start from neutral values whatever the data's own units.
"""

from __future__ import annotations

import numpy as np
import pandas as pd

from sm_cure._types import Arrays
from sm_cure.design.joint_study import MARKER
from sm_cure.r._scales import Values
from sm_cure.results.fitted import CureResults

_PREFIXES = {"incidence": "z", "latency": "x", MARKER: "m"}


class Rows:
    """`frame` goes to R. `columns` lists each submodel's generated names, without its intercept."""

    def __init__(self, results: CureResults) -> None:
        problem = results.internals.problem
        self.study, self.model, self.sample = problem.study, problem.model, problem.sample
        self.outcome = outcome = self.sample.outcome
        self.baseline = getattr(self.model.baseline, "name", "Piecewise")
        self.cov_type, self.cluster_factor = results.cov_type, results.internals.state.cluster_factor
        self.matrices = {key: part.matrix for key, part in self.study.predictors.items() if key in _PREFIXES}
        self.columns = {
            key: [f"{_PREFIXES[key]}{at}" for at in range(matrix.intercept, len(matrix.names))]
            for key, matrix in self.matrices.items()
        }
        time, event = outcome.exact()
        self.unit = float(np.median(time[event])) or 1.0
        self.form = "entry" if outcome.entry is not None else "right" if outcome.upper is None else "interval"
        self.offsets = [key for key in self.matrices if self.study.predictors[key].offsets]
        self._clusters = results.internals.state.clusters

    def design(self, key: str, arrays: Arrays) -> Arrays:
        return dict(zip(self.columns[key], arrays[key].T[self.matrices[key].intercept :]))

    @property
    def frame(self) -> pd.DataFrame:
        outcome, sample = self.outcome, self.sample
        time = outcome.time / self.unit
        columns = {"time": time, "event": outcome.event * 1.0, "w": outcome.weights}
        if outcome.entry is not None:
            columns["entry"] = outcome.entry / self.unit
        if outcome.upper is not None:
            upper = np.where(outcome.event, time, outcome.upper / self.unit)
            columns["lower"] = np.where((time == 0) & np.isfinite(upper), np.nan, time)
            columns["upper"] = np.where(np.isfinite(upper), upper, np.nan)
        columns["background"] = (
            np.zeros(len(time)) if outcome.background is None else outcome.background * self.unit
        )
        columns["shift"] = sum(sample.arrays[f"{key}.offset"] for key in self.offsets) + np.zeros(len(time))
        columns["unit"] = np.arange(len(time)) + 1 if self._clusters is None else self._clusters[sample.order]
        for key in self.matrices.keys() - {MARKER}:
            columns |= self.design(key, sample.arrays)
        return pd.DataFrame(columns)

    def restore(self, values: Values) -> Values:
        """Undo the generated names, the standardising and the unit of time."""
        found = dict(values)
        slopes = {
            key: np.array([found.pop(f"{key}_{column}") for column in columns])
            for key, columns in self.columns.items()
        }
        for key, matrix in self.matrices.items():
            own = slice(int(matrix.intercept), None)
            slope = slopes[key] / matrix.scale[own]
            found.update({f"{key}_{name}": value for name, value in zip(matrix.names[own], slope)})
            if matrix.intercept:
                found[f"{key}_Intercept"] -= float(matrix.centre[own] @ slope)
        if self.matrices["latency"].intercept:
            power = np.exp(found["baseline_log_shape"]) if self.baseline == "weibull" else 1.0
            found["latency_Intercept"] += np.log(self.unit) * (
                1 if self.model.baseline.effect == "time" else -power
            )
        if self.baseline == "gompertz":
            found["baseline_shape"] /= self.unit
        return found

    def restore_llf(self, llf: float) -> float:
        """A parametric log-likelihood, with its densities per unit of the user's time."""
        return llf - float(self.outcome.weights @ self.outcome.event) * np.log(self.unit)
