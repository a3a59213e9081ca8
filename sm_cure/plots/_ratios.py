"""A forest plot of the rows of `table`."""

from __future__ import annotations

import textwrap
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from sm_cure._types import Array, LabelMap
from sm_cure.exceptions import listing
from sm_cure.plots import _canvas as canvas
from sm_cure.results.base import FittedModel
from sm_cure.results.publication import Printed, is_ratio, printed_cells, printed_lines

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_LINES = 120
_FURTHEST = 1000.0
"""A limit beyond this ratio, or its inverse, does not set the axis."""
_MARKERS = "sDo^vP*Xph"
_ENDS = ["lower", "upper"]
_SIZE = 8.5
"""Of the text, in points."""


def _stacked(tables: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """The fits' rows in one table, with those that say the same thing next to each other.

    `slot` is the line that a row shares with the other fits'. Rows share one only if their measure is the same.
    """
    table = pd.concat([pd.DataFrame(own).assign(fit=at) for at, own in enumerate(tables.values())])
    keys = table.index.to_frame(index=False).assign(
        fit=table["fit"].to_numpy(), measure=table["measure"].to_numpy()
    )
    keys["repeat"] = keys.groupby(list(keys), sort=False).cumcount()
    nested = ["submodel", "variable", "measure", "level", "repeat"]
    ranks = [keys.groupby(nested[:depth], sort=False).ngroup().to_numpy() for depth in (5, 3, 2, 1)]
    table = table.assign(slot=ranks[0]).iloc[np.lexsort(ranks)]
    table.attrs = dict(next(iter(tables.values())).attrs)
    if len({own.attrs["interval"] for own in tables.values()}) > 1:
        table.attrs["interval"] = table.attrs["interval"].split()[0] + " CI or CrI"
    return table


def _limits(table: pd.DataFrame, ratios: bool) -> tuple[float, float]:
    """Room for the estimates, their limits and the line of no effect."""
    values = table[["estimate", *_ENDS]].to_numpy(float).ravel()
    if ratios:
        values = np.log(values[(values >= 1 / _FURTHEST) & (values <= _FURTHEST)])
    values = values[np.isfinite(values)]
    low, high = values.min(initial=0), values.max(initial=0)
    room = 0.07 * (high - low) or 0.5
    return (np.exp(low - room), np.exp(high + room)) if ratios else (low - room, high + room)


def _ratio_ticks(low: float, high: float) -> Array:
    """Round numbers, as many as can be read."""
    for steps in ([1, 1.5, 2, 3, 5, 7], [1, 2, 5], [1, 3], [1]):
        ticks = np.outer(10.0 ** np.arange(-4, 5), steps).ravel()
        ticks = ticks[(ticks >= low) & (ticks <= high)]
        if len(ticks) <= 7:
            break
    if len(ticks) < 3:
        ticks = canvas.pyplot().MaxNLocator(4).tick_values(low, high)
    return ticks[(ticks >= low) & (ticks <= high)]


def _estimate(ax: Axes, row: pd.Series, y: float, colour: str) -> None:
    """A reference level is hollow. What leaves the axis ends in an arrowhead."""
    low, high = ax.get_xlim()
    if not np.isnan(row["lower"]):
        ax.plot(
            np.clip([row["lower"], row["upper"]], low, high), [y, y], color=colour, lw=1.2, gid="interval"
        )
    if low <= row["estimate"] <= high:
        face, gid = ("white", row["note"]) if row["note"] else (colour, "estimate")
        ax.plot(row["estimate"], y, _MARKERS[row["fit"]], color=colour, mfc=face, ms=4.5, gid=gid)
    for edge, head, passed in ((low, "<", row["lower"] < low), (high, ">", row["upper"] > high)):
        if passed:
            ax.plot(edge, y, head, color=colour, ms=4.5, clip_on=False, gid="beyond")


def _beside(ax: Axes, text: str, y: float, side: int, shift: float, **style: Any) -> None:
    """Text at `shift` points from the left (0) or right (1) side of the axis."""
    ax.annotate(
        canvas.literal(text),
        (side, y),
        (shift, 0),
        xycoords=("axes fraction", "data"),
        textcoords="offset points",
        annotation_clip=False,
        va="center",
        size=_SIZE,
        **style,
    )


def _points(texts: Sequence[str], weight: str = "normal") -> float:
    """The width of the widest text."""
    from matplotlib.font_manager import FontProperties
    from matplotlib.textpath import text_to_path

    font = FontProperties(size=_SIZE, weight=weight)
    return max(
        (text_to_path.get_text_width_height_descent(text, font, False)[0] for text in texts), default=0
    )


class _Forest:
    """The layout that the panels share: labels on the left, and columns of numbers on the right."""

    def __init__(self, table: pd.DataFrame, several: bool) -> None:
        self.several, self.interval = several, table.attrs["interval"]
        cells = self._cells(table)
        self.columns = {name: max(_points([name], "bold"), _points(list(cells[name]))) + 14 for name in cells}
        lines = [line for line in printed_lines(table.drop_duplicates("slot")) if line.kind != "section"]
        self.left = max(_points([line.label for line in lines]) + 26, 90)

    @staticmethod
    def _cells(table: pd.DataFrame) -> pd.DataFrame:
        cells = printed_cells(table.drop(columns=["fit", "slot"]))
        cells.insert(0, "Events / N", (cells.pop("Events") + " / " + cells.pop("N")).replace(" / ", ""))
        return cells

    def inches(self) -> float:
        return (self.left + sum(self.columns.values())) / 72 + 2.8

    def draw(self, ax: Axes, table: pd.DataFrame, lines: list[Printed], ratios: bool) -> None:
        drawn, cells = table["measure"].map(is_ratio).to_numpy() == ratios, self._cells(table)
        ax.set(xscale="log" if ratios else "linear", xlim=_limits(table[drawn], ratios))
        slots, y = table["slot"].unique(), 0.0
        self._numbers(ax, list(cells), y - 1, weight="bold")
        for line in lines:
            own = (
                np.flatnonzero(table["slot"] == slots[line.row]) if line.row is not None else np.zeros(0, int)
            )
            if self.several and len(own) and _are_alike(table.iloc[own]):
                own = own[:1]
            if line.kind == "section":
                y = self._heading(ax, line.label, y)
                continue
            indent = 14 if line.kind == "level" else 6
            _beside(ax, line.label, y + 0.4 * max(len(own) - 1, 0), 0, indent - self.left, gid="label")
            for step, at in enumerate(own):
                row = table.iloc[at]
                colour = f"C{row['fit']}" if self.several and row["note"] != "reference" else "black"
                self._numbers(ax, list(cells.iloc[at]), y + 0.8 * step, color=colour)
                if drawn[at]:
                    _estimate(ax, row, y + 0.8 * step, colour)
            y += 1 + 0.8 * max(len(own) - 1, 0)
        ax.axvline(1 if ratios else 0, color=canvas.GREY, lw=0.8, ls="--", zorder=1)
        ax.set(ylim=(y - 0.3, -0.5), yticks=[])
        ax.spines[["left", "top", "right"]].set_visible(False)
        if ratios:
            ticks = _ratio_ticks(*ax.get_xlim())
            ax.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
            ax.minorticks_off()
        ax.tick_params(labelsize=_SIZE)
        name = f"Ratio ({self.interval}), log scale" if ratios else f"Coefficient ({self.interval})"
        ax.set_xlabel(name, size=_SIZE)

    def _heading(self, ax: Axes, text: str, y: float) -> float:
        """Returns the height of the next line. A heading may run over the axis, and hides its line of no effect."""
        y += 0.3 * (y > 0)
        for part in textwrap.wrap(text, 70):
            ax.axhspan(y - 0.5, y + 0.5, color="white", lw=0, zorder=1.5)
            _beside(ax, part, y, 0, -self.left, weight="bold", gid="section")
            y += 1
        return y

    def _numbers(self, ax: Axes, texts: list[str], y: float, **style: Any) -> None:
        for text, edge in zip(texts, np.cumsum(list(self.columns.values()))):
            if text:
                _beside(ax, text, y, 1, edge, ha="right", **style)


def _are_alike(rows: pd.DataFrame) -> bool:
    """Whether they are one reference level with the same counts in every fit, which is then shown once."""
    return bool((rows["note"] == "reference").all()) and len(rows[["n", "events"]].drop_duplicates()) == 1


def _read_fits(
    results: FittedModel | Mapping[str, FittedModel] | Sequence[FittedModel],
) -> dict[str, FittedModel]:
    if isinstance(results, list | tuple):
        results = {f"Fit {at + 1}": fit for at, fit in enumerate(results)}
    fits = dict(results) if isinstance(results, Mapping) else {"": results}
    if not 0 < len(fits) <= canvas.MOST_GROUPS:
        raise ValueError(f"plots.forest takes from 1 to {canvas.MOST_GROUPS} fits, not {len(fits)}.")
    return fits  # type: ignore[return-value]


def _panels(table: pd.DataFrame) -> dict[bool, pd.DataFrame]:
    """The submodels that have ratios, and those that have only coefficients."""
    has_ratios = (
        table["measure"].map(is_ratio).groupby([table.index.get_level_values(0), table["fit"].to_numpy()])
    )
    own = has_ratios.transform("any").to_numpy(bool)
    return {ratios: table[own == ratios] for ratios in (True, False) if (own == ratios).any()}


def forest(
    results: FittedModel | Mapping[str, FittedModel] | Sequence[FittedModel],
    submodels: str | Sequence[str] | None = None,
    *,
    labels: LabelMap | None = None,
    alpha: float = 0.05,
    digits: int = 2,
    ax: Axes | None = None,
    stamp: bool = True,
) -> Figure:
    """A forest of ratios on a log axis, with the labels, reference rows, counts and numbers of `table`.

    A submodel whose coefficients are no ratios, as a probit's are not, gets a linear axis below.

    Parameters
    ----------
    results : CureResults or BayesResults, or a dict or list of them
        Several fits share their rows, each in its own colour. A dict's keys name them in the legend.
    submodels, labels, alpha, digits : optional
        As in `table`.
    ax : matplotlib.axes.Axes, optional
        The text stands on either side of it, so give its figure `layout="constrained"`.
    stamp : bool
        Name the fits' warnings above the plot.

    Returns
    -------
    matplotlib.figure.Figure
    """
    fits = _read_fits(results)
    for fit in fits.values():
        canvas.require_fit(fit, "forest", stamp)
    table = _stacked(
        {name: fit.table(submodels, labels=labels, alpha=alpha, digits=digits) for name, fit in fits.items()}
    )
    panels, plt = _panels(table), canvas.pyplot()
    lines = {ratios: list(printed_lines(own.drop_duplicates("slot"))) for ratios, own in panels.items()}
    heights = [len(lines[key]) + 0.8 * own["slot"].duplicated().sum() for key, own in panels.items()]
    if sum(heights) > _MOST_LINES:
        raise ValueError(
            f"The forest would have {sum(heights):.0f} lines, and the limit is {_MOST_LINES}. Choose submodels=."
        )
    layout = _Forest(table, several=len(fits) > 1)
    if ax is None:
        size = layout.inches(), 0.2 * sum(heights) + 0.9 * len(panels) + 0.3 * (len(fits) > 1)
        figure = plt.figure(figsize=size, layout="constrained")
        axes = list(figure.subplots(len(panels), squeeze=False, height_ratios=heights)[:, 0])
    elif len(panels) > 1:
        raise ValueError(
            f"{listing(panels[False].index.unique(0))} has no ratios, so it cannot share a log axis with the rest. "
            "Leave ax= out, or choose submodels=."
        )
    else:
        axes = [canvas.axes(ax)]
        if any(text.get_gid() == "section" for text in ax.texts):
            raise ValueError(
                "This axis already has a forest. For several fits, pass them together in a dict."
            )
    for own, (ratios, rows) in zip(axes, panels.items()):
        layout.draw(own, rows, lines[ratios], ratios)
    if len(fits) > 1:
        keys = [plt.Line2D([], [], color=f"C{at}", marker=_MARKERS[at], ms=4.5) for at in range(len(fits))]
        names = [canvas.literal(name) for name in fits]
        place = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "borderaxespad": 0.2}
        axes[0].legend(keys, names, fontsize=_SIZE, ncols=2, frameon=False, **place)
    if stamp:
        warned = list(dict.fromkeys(name for fit in fits.values() for name in canvas.trouble(fit)))
        canvas.stamp_warnings(axes[0], warned, len(fits) > 1, pad=8 + 14 * max(1, (len(fits) + 1) // 2))
    return axes[0].figure.figure
