"""The calibration plot."""

from __future__ import annotations

from typing import TYPE_CHECKING

import pandas as pd

from sm_cure.plots import _canvas as canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def calibration(table: pd.DataFrame, *, label: str | None = None, ax: Axes | None = None) -> Figure:
    """Observed risks, with their intervals, against predicted ones. Well-calibrated risks follow the diagonal.

    Parameters
    ----------
    table : DataFrame
        From `metrics.calibration`.
    label : str, optional
        The name in the legend, to tell apart several tables on one `ax`.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.figure.Figure
    """
    if not isinstance(table, pd.DataFrame) or not {"predicted", "observed", "lower", "upper"} <= {*table}:
        raise ValueError("plots.calibration needs the table that metrics.calibration gives.")
    ax, observed = canvas.axes(ax, height=4.8, width=4.8), table["observed"].to_numpy()
    drawn = canvas.lines(ax, "diagonal")
    if not drawn:
        ax.plot([0, 1], [0, 1], color=canvas.GREY, ls=":", gid="diagonal")
    reach = [observed - table["lower"].to_numpy(), table["upper"].to_numpy() - observed]
    name = None if label is None else canvas.literal(label)
    ax.errorbar(table["predicted"].to_numpy(), observed, reach, fmt="o-", lw=1, label=name)
    top = min(1.0, 1.05 * table[["predicted", "upper"]].max().max())
    top = max(top, ax.get_xlim()[1]) if drawn else top
    ax.set(xlim=(0, top), ylim=(0, top), aspect="equal")
    if label is not None:
        ax.legend(frameon=False)
    by = f" by time {table.attrs['at']:g}" if "at" in table.attrs else ""
    return canvas.finish(ax, None, f"Predicted risk{by}", "Observed risk (Kaplan-Meier)", stamp=False)
