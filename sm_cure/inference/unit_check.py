"""The warning that a model would fit otherwise in another unit of time."""

from __future__ import annotations

from collections.abc import Collection

import numpy as np

from sm_cure._types import Array
from sm_cure.design.predictors import SHAPE, tvc_key
from sm_cure.design.strata import STRATUM
from sm_cure.estimation.starts import row_arrays
from sm_cure.exceptions import Note
from sm_cure.integration.likelihood import Likelihood
from sm_cure.likelihood.baselines import Weibull

_DEPENDS = "This fit, and its predictions, would differ in another unit of time"


def _spans(design: Array, strata: Array, columns: Array) -> bool:
    """Whether the columns are combinations of the design's, and of a level for each stratum."""
    design = np.column_stack([design, strata[:, None] == np.unique(strata)])
    left = columns - design @ np.linalg.lstsq(design, columns, rcond=None)[0]
    return bool(np.all(abs(left) < 1e-6))


def unit_notes(likelihood: Likelihood, x: Array, tied: Collection[int]) -> list[Note]:
    """Multiplying the times by c adds log c times each patient's early slope, in log time, to their log H.

    The fit stays the same only if the latency's coefficients are free to take that up. Those at the positions `tied`
    are not: they are fixed or penalised, or have a prior in the user's own units.
    """
    model = likelihood.model
    if not x[model.baseline.regressions].any():
        return []
    arrays = row_arrays(likelihood)
    if isinstance(model.baseline, Weibull):
        slopes = np.exp(np.clip(arrays[SHAPE] @ x[model.baseline.regressions], -10, 10))
        cause = "baseline='weibull' compares patients of different shapes at time 1"
        advice = (
            "Use 'weibull_aft', or keep shape= to factors that the latency has too, with their interactions."
        )
    elif tvc_key(0) in arrays and not model.baseline.anchored:
        terms = [arrays[key] for key in map(tvc_key, range(len(arrays))) if key in arrays]
        slopes, cause = np.hstack(terms), "tvc(x, ...) measures the change in x's effect from time 1"
        advice = "Add x itself to the latency."
    else:
        return []
    design, strata = arrays["latency"], arrays.get(STRATUM, np.zeros(len(slopes)))
    if _spans(design[:, ~np.isin(model.coefficients["latency"], list(tied))], strata, slopes):
        return []
    if _spans(design, strata, slopes):
        advice = (
            "Do not fix or penalise those variables' latency coefficients, or give them priors of your own."
        )
    return [("FormulaWarning", f"{_DEPENDS}: {cause}. {advice}")]
