"""What the plots share: the only import of matplotlib, the warning stamp, literal text, time grids and bands."""

from __future__ import annotations

from numbers import Real
from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from sm_cure._types import Array
from sm_cure.design.response import Outcome
from sm_cure.estimation.kaplan_meier import KaplanMeier
from sm_cure.exceptions import flag
from sm_cure.models.base import CureModel
from sm_cure.prediction import extrapolation
from sm_cure.prediction.quantities import just_after
from sm_cure.results.base import FittedModel
from sm_cure.studies.evidence import model_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.lines import Line2D

GREY = "0.35"
MOST_GROUPS = 10
"""The length of matplotlib's colour cycle."""


def pyplot() -> ModuleType:
    try:
        import matplotlib.pyplot
    except ImportError as error:
        raise ImportError(
            "Plots need matplotlib, from the plot extra: pip install 'sm_cure[plot]', or "
            "pip install '.[plot]' in a checkout."
        ) from error
    return matplotlib.pyplot


def axes(ax: Axes | None, height: float = 4.2, width: float = 6.8, open_frame: bool = False) -> Axes:
    """Call this after every check, so that a refusal leaves no empty figure open."""
    plt = pyplot()
    if ax is None:
        new = plt.subplots(figsize=(width, height), layout="constrained")[1]
        if open_frame:
            new.spines[["top", "right"]].set_visible(False)
        return new
    if not isinstance(ax, plt.Axes):
        raise ValueError(f"ax must be one matplotlib Axes, not a {type(ax).__name__}.")
    return ax


def require_fit(results: object, plot: str, stamp: bool = True) -> None:
    flag("stamp", stamp)
    if not isinstance(results, FittedModel):
        raise ValueError(
            f"plots.{plot} needs the result of fit or fit_bayes, not a {type(results).__name__}."
        )


def literal(text: object) -> str:
    """Text that matplotlib neither reads as mathematics nor leaves out of a legend."""
    text = f"{text:g}" if isinstance(text, float) else str(text)
    return (" " if text.startswith("_") else "") + text.replace("$", r"\$")


def level(results: FittedModel, alpha: float) -> str:
    return f"{100 * (1 - alpha):g}% {'credible ' if hasattr(results, 'draws') else ''}interval"


def trouble(results: FittedModel | None) -> list[str]:
    """The classes of the warnings that bear on the estimates."""
    notes = [] if results is None else results.notes
    names = [name for name, _ in notes if name != "DroppedRowsWarning"]
    return list(dict.fromkeys(names))


def finish(
    ax: Axes, results: FittedModel | None, xlabel: str, ylabel: str = "", stamp: bool = True
) -> Figure:
    ax.set(xlabel=literal(xlabel), ylabel=literal(ylabel))
    if stamp:
        stamp_warnings(ax, trouble(results))
    return ax.figure.figure  # type: ignore[return-value]


def stamp_warnings(ax: Axes, names: list[str], several: bool = False, pad: float | None = None) -> None:
    """In the corner title, which leaves the centre one to the caller. What an earlier fit put there stays."""
    if not names:
        return
    earlier = ax.get_title("right").partition(" warned: ")[2]
    if earlier:
        names = list(dict.fromkeys([*earlier.split(", "), *names]))
    text = f"{'A' if several or earlier else 'The'} fit warned: {', '.join(names)}"
    ax.set_title(text, loc="right", fontsize="x-small", color="firebrick", pad=pad)


def lines(ax: Axes, gid: str) -> list[Line2D]:
    return [line for line in ax.lines if line.get_gid() == gid]


def darker(colour: str) -> str:
    """A shade that stands apart from the colour itself, in grey print too."""
    colours = pyplot().matplotlib.colors
    return colours.to_hex(0.45 * np.array(colours.to_rgb(colour)))


def kaplan_meier_points(outcome: Outcome) -> tuple[Array, Array]:
    """The corners of the curve, from time 0 to the end of follow-up."""
    curve = KaplanMeier.of(outcome)
    times = np.append(curve.times, outcome.time.max())
    return np.append(0, times), np.append(1, curve.survival(times))


def time_name(fitted: FittedModel | CureModel) -> str:
    function, codes = model_of(fitted).internals.problem.study.response
    return codes[-2] if function == "Surv" else "time"


def end_of_follow_up(results: FittedModel) -> float:
    return extrapolation.end_of_follow_up(results.internals.problem.study.outcome)


def time_grid(
    results: FittedModel, until: float | None, start: float = 0.0, beyond: float = 1.0, coarse: bool = False
) -> Array:
    """Even times, and those at which a curve jumps or bends; by default to `beyond` times follow-up."""
    if until is None:
        until = start + beyond * (end_of_follow_up(results) - start)
    if not isinstance(until, Real) or not start < float(until) < np.inf:
        raise ValueError(f"until must be a finite time after {start:g}, not {until!r}.")
    model, (time, event) = results.internals.problem.model, results.internals.problem.study.outcome.exact()
    shown = time[event & (time >= start) & (time <= until)]
    shares = np.linspace(0, 1, 150 if not model.baseline.has_density and not coarse else 12)
    steps = np.quantile(shown, shares, method="nearest") if len(shown) > len(shares) else shown
    drops = np.append(model.threshold, model.baseline.jump_times[-1:])
    marks = [
        np.linspace(start, float(until), 15 if coarse else 41),
        steps,
        model.baseline.cuts,
        drops,
        just_after(drops),
    ]
    grid = np.unique(np.concatenate(marks))
    return grid[(grid >= start) & (grid <= until)]


def band(ax: Axes, grid: Array, table: pd.DataFrame, colour: str, label: str, steps: bool = False) -> None:
    """A curve with its pointwise interval, from a `summary_frame`."""
    ax.fill_between(
        grid, table["lower"], table["upper"], step="post" if steps else None, color=colour, alpha=0.18, lw=0
    )
    style = "steps-post" if steps else "default"
    ax.plot(grid, table["estimate"].to_numpy(), color=colour, lw=2, drawstyle=style, label=literal(label))


def mark_follow_up(ax: Axes, results: FittedModel, grid: Array) -> None:
    if (end := end_of_follow_up(results)) < grid[-1]:
        ax.axvline(end, color=GREY, ls=":", label="End of follow-up")
    ax.set_xlim(grid[0], grid[-1])
