"""Parameter vectors of the caller's, and the table of the predictions at them."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd

from sm_cure._types import Array, ParamSets
from sm_cure.exceptions import listing
from sm_cure.likelihood.layout import Layout
from sm_cure.prediction.fitted import Fitted
from sm_cure.prediction.tasks import Task
from sm_cure.results.intervals import labelled


def _read(params: ParamSets, layout: Layout) -> tuple[Array, pd.Index | None]:
    """A row for each vector; and their labels, or None if one vector was given by itself."""
    if isinstance(params, Mapping):
        params = pd.Series(params) if all(map(np.isscalar, params.values())) else pd.DataFrame(params)
    if isinstance(params, pd.Series | pd.DataFrame) and any(
        isinstance(name, str) for name in params.axes[-1]
    ):
        named = {layout.position(name) for name in params.axes[-1]}
        if absent := [name for at, name in enumerate(layout.names) if at not in named]:
            raise ValueError(f"params lacks {listing(absent)}.")
        params = params[layout.names]
    problem = (
        f"params must hold {len(layout)} finite numbers, or rows of them, for {listing(layout.names, 12)}."
    )
    try:
        values = np.asarray(params, float)
    except (TypeError, ValueError) as error:
        raise ValueError(problem) from error
    fits = values.ndim in (1, 2) and values.shape[-1] == len(layout)
    if not (fits and values.size and np.isfinite(values).all()):
        raise ValueError(problem)
    if values.ndim == 1:
        return values[None], None
    index = params.index if isinstance(params, pd.DataFrame) else pd.RangeIndex(len(values))
    return values, index if any(index.names) else index.set_names(["draw"] * index.nlevels)


def at_params(
    fitted: Fitted, tasks: list[Task], params: ParamSets, differences: bool = False
) -> pd.Series | pd.DataFrame:
    """The tasks' answers, one below another, for each vector; or each later one's less the first's."""
    layout = fitted.problem.model.layout
    values, draws = _read(params, layout)
    found = fitted.values_at(tasks, layout.to_internal(values))
    if differences:
        with np.errstate(invalid="ignore"):
            found, tasks = found[:, 1:] - found[:, :1], tasks[1:]
    index = tasks[0].index.append([task.index for task in tasks[1:]])
    if draws is not None:
        outer, inner = draws.repeat(len(index)), index.take(np.tile(np.arange(len(index)), len(draws)))
        index = pd.MultiIndex.from_arrays(
            [own.get_level_values(at) for own in (outer, inner) for at in range(own.nlevels)]
        )
    return labelled(found.reshape(len(index), -1), index, tasks[0].times, tasks[0].question.which)
