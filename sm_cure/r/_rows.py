"""A fit's rows as R receives them, and the way back to the user's names and units.

R sees only generated names, standardised columns, and time in units of the median event time, so that its
optimisers can start from neutral values whatever the data's own units. The few models that would change with the
unit of time keep the user's.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pandas as pd

from sm_cure._types import Array, Arrays
from sm_cure.combinations import Feature
from sm_cure.design.joint_study import MARKER
from sm_cure.design.predictors import SHAPE
from sm_cure.r._scales import Values
from sm_cure.results.fitted import CureResults

_PREFIXES = {"incidence": "z", "latency": "x", "shape": "s", MARKER: "m"}


class Rows:
    """`frame` goes to R. `columns` lists each submodel's generated names, without its intercept."""

    def __init__(self, results: CureResults) -> None:
        problem = results.internals.problem
        self.study, self.model, self.sample = problem.study, problem.model, problem.sample
        self.outcome = outcome = self.sample.outcome
        self.features = problem.features
        self.ties = "efron" if Feature.EFRON in self.features else "breslow"
        unnamed = "Spline" if Feature.SPLINE in self.features else "Piecewise"
        self.baseline = getattr(self.model.baseline.parts[0], "name", unnamed)
        self.point, latency = results.internals.point, self.study.predictors["latency"]
        self.cov_type, self.cluster_factor = results.cov_type, results.internals.state.cluster_factor
        self.matrices = {key: part.matrix for key, part in self.study.predictors.items() if key in _PREFIXES}
        self.offsets = [key for key in self.matrices if self.study.predictors[key].offsets]
        self.tvc = [matrix for _, matrix in latency.tvc]
        if latency.shape is not None:
            self.matrices["shape"] = latency.shape
        self.columns = {
            key: [f"{_PREFIXES[key]}{at}" for at in range(matrix.intercept, len(matrix.names))]
            for key, matrix in self.matrices.items()
        }
        time, event = outcome.exact()
        self.median = float(np.median(time[event])) or 1.0
        tied_to_unit = bool(self.tvc) or (self.baseline == "weibull" and latency.shape is not None)
        self.unit = 1.0 if tied_to_unit else self.median
        self.form = "entry" if outcome.entry is not None else "right" if outcome.upper is None else "interval"
        self._clusters = results.internals.state.clusters

    def design(self, key: str, arrays: Arrays) -> Arrays:
        design = arrays[SHAPE if key == "shape" else key]
        return dict(zip(self.columns[key], design.T[self.matrices[key].intercept :]))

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
        columns["unit"] = sample.people() + 1 if self._clusters is None else self._clusters[sample.order]
        columns["id"] = sample.units() + 1
        columns["stratum"] = np.ones(len(time)) if outcome.stratum is None else outcome.stratum + 1
        for key in self.matrices.keys() - {MARKER}:
            columns |= self.design(key, sample.arrays)
        return pd.DataFrame(columns)

    @property
    def at_risk(self) -> Array:
        """All but the rows that stop where they start, which say nothing, and which R would complain of."""
        outcome = self.outcome
        counted = outcome.event | (outcome.time > outcome.starts())
        if not self.model.baseline.has_density:  # someone censored at time 0 has outlasted any event then
            last = self.sample.by_person()[1]
            counted[last] |= outcome.time[last] == 0
        return counted

    @property
    def ranked(self) -> pd.DataFrame:
        """The rows at risk, with the ranks of their times, which are all that a Cox baseline needs.

        R then cannot merge times that are close, or drop an event at time 0: only an entry at 0 has the rank 0.
        """
        starts, size = self.outcome.starts(), len(self.outcome)
        ranks = np.unique(np.append(starts, self.outcome.time), return_inverse=True)[1] + 1.0
        return self.frame.assign(entry=ranks[:size] * (starts > 0), time=ranks[size:])[self.at_risk]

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
            intercept = self._first_shape if key == "shape" else f"{key}_Intercept"
            if intercept in found:
                found[intercept] -= float(matrix.centre[own] @ slope)
        if (
            "latency_Intercept" in found and self.baseline != "Spline"
        ):  # a spline's is found in the user's time
            power = np.exp(found["baseline_log_shape"]) if self.baseline == "weibull" else 1.0
            found["latency_Intercept"] += np.log(self.unit) * (
                1 if self.model.baseline.effect == "time" else -power
            )
        if self.baseline == "gompertz":
            rates = [name for name in found if name.startswith(("baseline_shape", "shape_"))]
            found.update({name: found[name] / self.unit for name in rates})
        return found

    @property
    def _first_shape(self) -> str:
        return self.model.layout.names[self.model.baseline.index[0]]

    def restore_strata(self, coef: Values, convert: Callable[[Values], Values]) -> Values:
        """`restore` of `convert(coef)`, stratum by stratum. A coefficient of stratum 2 alone is named "name@2"."""
        strata, found = self.study.strata, {}
        for at in range(1 if strata is None else len(strata.levels)):
            own = {name.removesuffix(f"@{at + 1}"): value for name, value in coef.items()}
            restored = self.restore(convert({name: value for name, value in own.items() if "@" not in name}))
            if strata is None:
                return restored
            restored["baseline_Intercept"] = restored.pop("latency_Intercept")
            for name, value in restored.items():
                found[f"{name}[{strata.label(at)}]" if name.startswith("baseline_") else name] = value
        return found

    def from_partial(self, llf: float) -> float:
        """The full log-likelihood of a Cox baseline: each jump with d events adds d (log d - 1) to the partial one."""
        events = self.model.baseline.steps.counts
        return llf + float(events @ (np.log(events) - 1))

    def restore_llf(self, llf: float) -> float:
        """A parametric log-likelihood, with its densities per unit of the user's time."""
        return llf - float(self.outcome.weights @ self.outcome.event) * np.log(self.unit)
