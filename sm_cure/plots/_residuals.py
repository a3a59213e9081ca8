"""Residual plots."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from sm_cure._types import Column, ResidualKind
from sm_cure.design import frames
from sm_cure.design.columns import categorical, plain
from sm_cure.design.response import Outcome
from sm_cure.estimation.kaplan_meier import KaplanMeier
from sm_cure.plots import _canvas as canvas
from sm_cure.results.base import FittedModel

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_BINS, _MOST_LEVELS = 10, 60


def residuals(
    results: FittedModel,
    kind: ResidualKind = "cox_snell",
    against: Column | None = None,
    *,
    ax: Axes | None = None,
    stamp: bool = True,
) -> Figure:
    """Check the fit as a whole with Cox-Snell residuals, or a covariate's form with the other kinds.

    If the model is right, the Nelson-Aalen cumulative hazard of the Cox-Snell residuals follows the diagonal,
    and martingale residuals average 0 at every value of a covariate. Predicted random effects adapt to their
    own rows, and so bend the first plot even then.

    Parameters
    ----------
    results : CureResults or BayesResults
    kind : {"cox_snell", "martingale", "deviance"}
    against : str or array_like, optional
        The horizontal axis of martingale or deviance residuals: any column of the data. Their weighted means
        are drawn by level, or by tenth. Rows that lack the value are left out, and counted on the axis.
    ax : matplotlib.axes.Axes, optional
    stamp : bool
        Name the fit's warnings above the plot.

    Returns
    -------
    matplotlib.figure.Figure
    """
    canvas.require_fit(results, "residuals", stamp)
    if str(kind) == "schoenfeld":
        raise ValueError("Use plots.schoenfeld for those residuals.")
    values, study = results.residuals(kind).to_numpy(), results.internals.problem.study
    if (kind == "cox_snell") != (against is None):
        raise ValueError(
            "Martingale and deviance residuals need against=, a column to plot them against; "
            "Cox-Snell residuals take none."
        )
    if against is not None:
        return _scatter(results, values, kind, against, ax, stamp)
    curve = KaplanMeier.of(Outcome(values, study.outcome.event, study.outcome.weights))
    ax = canvas.axes(ax, 4.6, 5.2)
    x, y = np.append(0, curve.times), np.append(0, curve.cumulative_hazard(curve.times))
    ax.plot(x, y, drawstyle="steps-post", label="Nelson-Aalen")
    ax.axline((0, 0), slope=1, color=canvas.GREY, ls="--", lw=1, label="Unit exponential")
    ax.legend(fontsize="small", loc="upper left")
    return canvas.finish(ax, results, "Cox-Snell residual", "Cumulative hazard of the residuals", stamp)


def _scatter(
    results: FittedModel, values: pd.Series, kind: str, against: Column | None, ax: Axes | None, stamp: bool
) -> Figure:
    study = results.internals.problem.study
    column, levels = plain(pd.Series(study.table.per_row(against, "against"))), []
    if column.dtype == "category" or column.dtype == bool:
        groups = categorical(column)
        x, levels = np.where(groups.codes < 0, np.nan, groups.codes), list(groups.categories)
        if len(levels) > _MOST_LEVELS:
            raise ValueError(f"against has {len(levels)} levels, and the limit is {_MOST_LEVELS}.")
    else:
        x = frames.numbers(column, "against", study.frame.index)
    rows = pd.DataFrame({"x": x, "y": values, "weight": study.outcome.weights, "event": study.outcome.event})
    rows = rows[np.isfinite(x) & np.isfinite(values)]
    if not len(rows):
        raise ValueError("against is missing in every fitted row.")
    few = bool(levels) or rows["x"].nunique() <= _BINS
    bins = rows["x"] if few else (rows["x"].rank(method="min") - 1) * _BINS // len(rows)
    totals = rows[["x", "y"]].mul(rows["weight"], axis=0).groupby(bins).sum()
    means = totals.div(rows["weight"].groupby(bins).sum(), axis=0)

    ax = canvas.axes(ax)
    for event, label, colour in ((True, "Event", "C1"), (False, "Censored", "C0")):
        some = rows[rows["event"] == event]
        ax.scatter(some["x"], some["y"], s=8, color=colour, alpha=0.4, lw=0, label=label)
    ax.plot(*means.to_numpy().T, "D" if levels else "D-", color="black", ms=4, lw=1, label="Mean")
    ax.axhline(0, color=canvas.GREY, lw=0.8)
    if levels:
        ax.set_xticks(
            range(len(levels)), [canvas.literal(level) for level in levels], rotation=90 * (len(levels) > 8)
        )
        ax.set_xlim(-0.5, len(levels) - 0.5)
    ax.legend(fontsize="small")
    name, lost = (
        against if isinstance(against, str) else getattr(against, "name", None) or "",
        len(x) - len(rows),
    )
    name = f"{name} ({lost} rows missing or infinite, not shown)" if lost else str(name)
    return canvas.finish(ax, results, name, f"{kind.capitalize()} residual", stamp)
