"""Several fits on one axis: each takes the next colours, and they share a legend."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal
from weakref import WeakKeyDictionary

import pandas as pd

from sm_cure._types import Array
from sm_cure.plots import _canvas as canvas
from sm_cure.results.base import FittedModel

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.lines import Line2D

_DASHES: list[Literal["-", "-.", ":"]] = ["-", "-.", ":"]
"""For when the colours run out."""
_KEYS: dict[str, tuple[str, dict[str, object]]] = {
    "kaplan-meier": ("Kaplan-Meier", {"color": "black", "lw": 0.8}),
    "pohar-perme": ("Pohar Perme", {"color": "black", "lw": 0.8}),
    "censored": ("Censored", {"color": "black", "ls": "", "marker": "|", "ms": 5, "mew": 0.6}),
    "cure": ("Cure rate", {"color": canvas.GREY, "ls": "--", "lw": 1}),
}
"""For each kind of line that every group has: its one entry in the legend."""


@dataclass(frozen=True)
class _Curve:
    """`fit` counts from 1, and `name` is the user's for it."""

    fit: int
    name: str | None
    group: str


_CURVES: WeakKeyDictionary[Line2D, _Curve] = WeakKeyDictionary()
"""By line and not by axis, so that an axis that is cleared starts afresh."""


def _legend_text(name: str, group: str) -> str:
    return f"{name}: {group}" if name and group else name or group


class Overlay:
    """One more fit on an axis. Fits that have no `label` are numbered, once there are two."""

    def __init__(self, ax: Axes, label: str | None) -> None:
        self.ax, self.label = ax, None if label is None else str(label)
        earlier = self._curves()
        self.number = 1 + max((_CURVES[line].fit for line in earlier), default=0)
        self.name = self.label or (f"Fit {self.number}" if earlier else "")
        self._reach = ax.get_xlim()[1] if earlier else 0.0
        for line in earlier if self.number == 2 else []:
            if not _CURVES[line].name:
                line.set_label(canvas.literal(_legend_text("Fit 1", _CURVES[line].group)))

    def _curves(self) -> list[Line2D]:
        return [line for line in self.ax.lines if line in _CURVES]

    def band(self, grid: Array, table: pd.DataFrame, group: str, unnamed: str, steps: bool) -> str:
        """Draw a group's curve, and return its colour. `unnamed` is for a lone curve of an only fit."""
        turn, place = divmod(len(self._curves()), canvas.MOST_GROUPS)
        canvas.band(self.ax, grid, table, f"C{place}", _legend_text(self.name, group) or unnamed, steps)
        line = self.ax.lines[-1]
        line.set_linestyle(_DASHES[turn % len(_DASHES)])
        _CURVES[line] = _Curve(self.number, self.label, group)
        return f"C{place}"

    def mark_follow_up(self, results: FittedModel, grid: Array) -> None:
        canvas.mark_follow_up(self.ax, results, grid)
        self.ax.set_xlim(right=max(grid[-1], self._reach))

    def legend(self, place: Literal["best", "lower right"] = "best") -> None:
        """The fitted curves, and then each other kind of line once."""
        ax, curves = self.ax, self._curves()
        for gid, (text, style) in _KEYS.items():
            if canvas.lines(ax, gid) and not any(line.get_label() == text for line in ax.lines):
                ax.plot([], [], label=text, **style)  # type: ignore[arg-type]
        others = {text: each for each, text in zip(*ax.get_legend_handles_labels()) if each not in curves}
        keys = [others[text] for text in sorted(others, key=lambda text: text == "End of follow-up")]
        has_columns = len(curves) > 2 and bool(keys)
        # Matplotlib makes its columns equally long, so blanks keep the curves in a column of their own.
        blank = canvas.pyplot().Line2D([], [], ls="", label=" ")
        spare = len(keys) - len(curves) if has_columns else 0
        handles = [*curves, *[blank] * spare, *keys, *[blank] * -spare]
        ax.legend(handles=handles, fontsize="small", ncols=1 + has_columns, loc=place, frameon=False)
