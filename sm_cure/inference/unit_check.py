"""The warning that a model would fit otherwise in another unit of time."""

from __future__ import annotations

import numpy as np

from sm_cure._types import Array, Arrays
from sm_cure.design.predictors import SHAPE, tvc_key
from sm_cure.design.strata import STRATUM
from sm_cure.estimation.starts import row_arrays
from sm_cure.exceptions import Note
from sm_cure.integration.likelihood import Likelihood
from sm_cure.likelihood.baselines import Weibull

_DEPENDS = "This fit, and its predictions, would differ in another unit of time"


def _latency_takes_up(columns: Array, arrays: Arrays) -> bool:
    """Whether the columns are combinations of the latency's terms and of a level for each stratum."""
    strata = arrays.get(STRATUM, np.zeros(len(columns)))
    design = np.column_stack([arrays["latency"], strata[:, None] == np.unique(strata)])
    left = columns - design @ np.linalg.lstsq(design, columns, rcond=None)[0]
    return bool(np.all(abs(left) < 1e-6))


def unit_notes(likelihood: Likelihood, x: Array) -> list[Note]:
    """Multiplying the times by c adds log c times each patient's early slope, in log time, to their log H.

    The fit stays the same only if the latency's coefficients can take that up.
    """
    baseline, arrays = likelihood.model.baseline, row_arrays(likelihood)
    if isinstance(baseline, Weibull) and SHAPE in arrays:
        if _latency_takes_up(np.exp(np.clip(arrays[SHAPE] @ x[baseline.regressions], -10, 10)), arrays):
            return []
        text = (
            f"{_DEPENDS}: baseline='weibull' compares patients of different shapes at time 1. Use "
            "baseline='weibull_aft', or keep shape= to factors that the latency has too, with their interactions."
        )
        return [("FormulaWarning", text)]
    terms = [arrays[key] for key in map(tvc_key, range(len(arrays))) if key in arrays]
    if not terms or baseline.anchored or _latency_takes_up(np.hstack(terms), arrays):
        return []
    text = (
        f"{_DEPENDS}: without x itself in the latency, tvc(x, ...) ties its effect to time 1. Add the term."
    )
    return [("FormulaWarning", text)]
