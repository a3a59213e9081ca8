"""Scaled Schoenfeld residuals against time."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from scipy import interpolate

from sm_cure._types import Array, LabelMap, TimeScale
from sm_cure.exceptions import NotAvailableError, choose
from sm_cure.inference.intervals import critical
from sm_cure.inference.proportionality import Proportionality, time_scale
from sm_cure.plots import _canvas as canvas
from sm_cure.results.fitted import CureResults
from sm_cure.results.labels import Labels

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_KNOTS, _MOST_PANELS, _ACROSS = 4, 24, 3


def _smooth(place: Array, values: Array, weights: Array, grid: Array) -> tuple[Array, Array]:
    """A natural spline fitted to the values, on the grid; and its variance, if each value's is 1."""
    knots = np.unique(np.quantile(place, np.linspace(0, 1, _KNOTS), method="inverted_cdf"))
    basis = interpolate.CubicSpline(knots, np.eye(len(knots)), bc_type="natural")
    design, shown = basis(place), basis(grid)
    inverse = np.linalg.inv((design.T * weights) @ design)
    return shown @ inverse @ (design.T * weights) @ values, np.sum(shown @ inverse * shown, axis=1)


def _label_times(ax: Axes, times: Array, g: Array) -> None:
    """Ticks at round times, spread evenly along the transformed axis."""
    ticks = np.unique(
        [float(f"{time:.2g}") for time in np.interp(np.linspace(g[0], g[-1], 7)[1:-1], g, times)]
    )
    ax.set_xticks(np.interp(ticks, times, g), [f"{tick:g}" for tick in ticks])


def schoenfeld(
    results: CureResults,
    columns: str | Sequence[str] | None = None,
    *,
    transform: TimeScale = "km",
    alpha: float = 0.05,
    ax: Axes | None = None,
    labels: LabelMap | None = None,
    stamp: bool = True,
) -> Figure:
    """How each log hazard ratio changes with time: scaled Schoenfeld residuals, and a smooth curve through them.

    Under proportional hazards the curve stays near the dashed line, which is the fitted coefficient. With a cure
    fraction its size is approximate; the p-value, from `ph_test`, is of the coefficient's whole term.

    Parameters
    ----------
    results : CureResults
    columns : str or sequence of str, optional
        Some of the columns of `results.residuals("schoenfeld")`; by default all. Each gets a panel.
    transform : {"km", "rank", "identity", "log"}
        The spacing of the time axis, as in `ph_test`.
    alpha : float
        The pointwise band has level 1 - alpha.
    ax : matplotlib.axes.Axes, optional
        For a single column.
    labels : dict, optional
        What to call the time and the variables, as in `table`.
    stamp : bool
        Name the fit's warnings above the plot.

    Returns
    -------
    matplotlib.figure.Figure
    """
    canvas.require_fit(results, "schoenfeld", stamp)
    if not isinstance(results, CureResults):
        raise NotAvailableError("plots.schoenfeld needs a fit by maximum likelihood.")
    fit, reach = results.internals, critical(alpha)
    check = Proportionality(fit, "plots.schoenfeld", transform)
    (residuals, weights), tests = check.schoenfeld(), check.test()
    asked = residuals.columns if columns is None else [columns] if isinstance(columns, str) else columns
    names = [choose("columns", name, residuals.columns) for name in asked]
    if not 1 <= len(names) <= (_MOST_PANELS if ax is None else 1):
        raise ValueError(
            f"There are {len(names)} columns to plot. Choose one for ax=, or up to {_MOST_PANELS} without."
        )
    times, g = time_scale(fit.problem.sample.outcome, transform)
    if len(times) < 2:
        raise ValueError("There is only one event time, so nothing can change with time.")
    layout, named = fit.problem.model.layout, Labels(labels, fit.problem.study)
    index = [layout.position(f"{check.key}_{name}") for name in residuals.columns]
    jacobian = layout.jacobian(fit.point.x)[index]
    variance = weights.sum() * jacobian @ fit.local.covariance() @ jacobian.T  # that of one scaled residual
    scaled = results.params.to_numpy()[index] + residuals.to_numpy() @ variance
    place, grid = np.interp(residuals.index, times, g), np.linspace(g[0], g[-1], 100)
    curves, spread = _smooth(place, scaled, weights, grid)

    panels = [canvas.axes(ax)] if len(names) == 1 else _panels(len(names))
    for own, name in zip(panels, names):
        at = residuals.columns.get_loc(name)
        half = reach * np.sqrt(spread * variance[at, at])
        own.scatter(place, scaled[:, at], s=6, color=canvas.GREY, alpha=0.35, lw=0)
        own.fill_between(grid, curves[:, at] - half, curves[:, at] + half, color="C0", alpha=0.25, lw=0)
        own.plot(grid, curves[:, at], color="C0", gid="smooth")
        own.axhline(results.params.iloc[index[at]], color="black", ls="--", lw=1)
        _label_times(own, times, g)
        term = next(term for term in tests.index[:-1] if index[at] in layout.terms[f"{check.key}_{term}"])
        pvalue = tests.loc[term].iloc[-1]
        title = f"{_title(named, term, name)}\n{'p < 0.001' if pvalue < 0.001 else f'p = {pvalue:.3f}'}"
        own.set_title(canvas.literal(title), loc="left", fontsize="medium")
        time = named.variable(canvas.time_name(results))
        figure = canvas.finish(own, results, time, "Log hazard ratio", stamp and own is panels[-1])
    return figure


def _title(named: Labels, term: str, column: str) -> str:
    """`rx[T.Lev]` as "rx: Lev"."""
    level = column.removeprefix(term).removeprefix("[").removeprefix("T.").removesuffix("]")
    if not column.startswith(term):
        return column
    return f"{named.variable(term)}: {named.name((term, level), level)}" if level else named.variable(term)


def _panels(number: int) -> list[Axes]:
    across = 2 if number == 4 else min(number, _ACROSS)
    down = -(-number // across)
    figure = canvas.pyplot().figure(figsize=(3.3 * across, 3.0 * down), layout="constrained")
    return [figure.add_subplot(down, across, at + 1) for at in range(number)]
