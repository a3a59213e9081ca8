"""The numbers at risk under a survival plot."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any
from weakref import WeakKeyDictionary

import numpy as np

from sm_cure._types import Array, Times
from sm_cure.design.study import Study
from sm_cure.plots import _canvas as canvas
from sm_cure.prediction.questions import read_times
from sm_cure.results import counts

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.text import Annotation

_MOST_TIMES = 30
_TICKS = np.zeros(0)
"""Stands for the axis's own ticks, which are known only once the curves are drawn."""
_ROWS: WeakKeyDictionary[Annotation, tuple[str, Array, Array]] = WeakKeyDictionary()
"""For the label of each row that has been printed: its group, times and numbers."""


@dataclass(frozen=True)
class Group:
    name: str
    colour: str
    study: Study
    rows: Array


def inches(groups: int) -> float:
    """The height that the numbers add to a figure."""
    return 0.18 * (groups + 1)


def requested_times(at_risk: bool | Times, study: Study, until: float) -> Array | None:
    """The times to count at, or None."""
    if at_risk is None or (isinstance(at_risk, bool | np.bool_) and not at_risk):
        return None
    if study.outcome.upper is not None:
        raise ValueError(
            "at_risk needs exact or right-censored times: in an Interval(...), who is at risk is unknown."
        )
    if isinstance(at_risk, bool | np.bool_):
        return _TICKS
    if np.ndim(at_risk) == 0:  # type: ignore[arg-type]
        raise ValueError(f"at_risk must be True, False or a list of times, not {at_risk!r}.")
    times = np.unique(read_times(at_risk, "at_risk"))
    if len(times) > _MOST_TIMES:
        raise ValueError(f"at_risk has {len(times)} times, and the limit is {_MOST_TIMES}.")
    if times[-1] > until:
        raise ValueError(f"at_risk has the time {times[-1]:g}, but the axis ends at {until:g}. Raise until=.")
    return times


def draw(ax: Axes, groups: list[Group], times: Array, fit: str) -> None:
    """Add a row for each group, unless another fit to the same patients has printed it."""
    printed = [_ROWS[text] for text in ax.texts if text in _ROWS]  # type: ignore[index]
    if printed and len(times) and not np.array_equal(times, printed[0][1]):
        raise ValueError("The axis has numbers at risk at other times. Give every fit the same at_risk=.")
    if printed:
        times = printed[0][1]
    elif not len(times):
        ticks = np.asarray(ax.get_xticks())
        times = ticks[(ticks >= 0) & (ticks <= ax.get_xlim()[1] * (1 + 1e-9))]
    ax.set_xticks(times)  # so that they stay above their numbers when the figure is resized
    size = canvas.pyplot().rcParams["font.size"]
    if not printed:
        _text(ax, "Number at risk", 0, -1.8 * size, "right", weight="bold")
    line = len(printed)
    for group in groups:
        numbers = counts.numbers_at_risk(group.study, group.rows, times)
        if any(name == group.name and np.array_equal(own, numbers) for name, _, own in printed):
            continue
        line += 1
        texts = [counts.count_text(number) for number in numbers]
        name = ": ".join(part for part in (fit if printed else "", group.name) if part) or "All"
        gap = size * (1 + 0.27 * len(f"{group.study.outcome.weights.sum():.0f}"))
        label = _text(ax, canvas.literal(name), line, -gap, "right", color=group.colour, gid="at-risk-group")
        _ROWS[label] = group.name, times, numbers
        for time, text in zip(times, texts):
            _text(ax, text, line, 0, "center", time, gid="at-risk")
    _make_room(ax)


def _text(
    ax: Axes, text: str, line: int, shift: float, align: str, time: float | None = None, **style: Any
) -> Annotation:
    """Text under a time, or under the left end of the axis. Its offsets are in points, so they suit any size."""
    size = canvas.pyplot().rcParams["font.size"]
    return ax.annotate(
        text,
        (0 if time is None else time, 0),
        (shift, -size * (3.6 + 1.25 * line)),
        xycoords="axes fraction" if time is None else ("data", "axes fraction"),
        textcoords="offset points",
        annotation_clip=False,
        ha=align,
        va="top",
        size="small",
        **style,
    )


def _make_room(ax: Axes) -> None:
    """A figure without a layout engine would cut the numbers off, so the axis gives up the room."""
    if ax.figure.figure.get_layout_engine() is not None:
        return
    needed, box = ax.get_tightbbox(), ax.get_position()
    assert needed is not None
    needed = needed.transformed(ax.figure.transSubfigure.inverted())
    left, below = max(0.01 - needed.x0, 0), max(0.01 - needed.y0, 0)
    if left < box.width and below < box.height:
        ax.set_position((box.x0 + left, box.y0 + below, box.width - left, box.height - below))
        ax.set_in_layout(True)  # `set_position` would hide it from a later `tight_layout`
