"""A regularization path: its coefficients, and the criterion that chooses among them."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from sm_cure._types import Array
from sm_cure.estimation.regularized.penalty import column_sds, slopes
from sm_cure.exceptions import flag
from sm_cure.plots import _canvas as canvas
from sm_cure.results.regularization_path import RegularizationPath

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_NAMED = 8


def _abscissa(path: RegularizationPath) -> tuple[Array, str]:
    """A penalty that is positive and moves one way along the path; failing that, the step."""
    alphas = path.table.filter(like="alpha_")
    for name, values in alphas.items():
        changes = np.diff(values)
        if (values > 0).all() and ((changes < 0).all() or (changes > 0).all()):
            shared = alphas.eq(values, axis=0).all(axis=None)
            return values.to_numpy(), "alpha" if shared else f"alpha, {str(name).removeprefix('alpha_')}"
    return path.table.index.to_numpy(), "Step"


def _draw_slopes(
    ax: Axes, along: Array, values: Array, names: list[str], best: int, colours: dict[str, object]
) -> None:
    """The largest at the `best` step are named. A name keeps its entry of `colours` from panel to panel."""
    named = [at for at in np.argsort(-abs(values[best]))[:_MOST_NAMED] if values[best, at]]
    others = np.setdiff1d(np.flatnonzero(values.any(axis=0)), named).astype(int)
    ax.plot(along, values[:, others], color=canvas.GREY, lw=0.5, alpha=0.5, gid="slope")
    shades = canvas.pyplot().get_cmap("tab20").colors
    palette = shades[::2] + shades[1::2]
    for at in named:
        colour = colours.setdefault(names[at], palette[len(colours)])
        ax.plot(along, values[:, at], color=colour, lw=1.4, label=canvas.literal(names[at]), gid="slope")
    if named:
        ax.legend(fontsize="x-small", frameon=False, ncols=2, loc="upper center", bbox_to_anchor=(0.5, -0.2))


def regularization_path(path: RegularizationPath, *, stamp: bool = True) -> Figure:
    """Each submodel's slopes along a path, per SD of their columns, beside its criterion. A line marks the best step.

    Parameters
    ----------
    path : RegularizationPath
        From a model's `regularization_path`.
    stamp : bool
        Name the best fit's warnings above the plot.

    Returns
    -------
    matplotlib.figure.Figure
    """
    if not isinstance(path, RegularizationPath):
        raise ValueError(
            f"plots.regularization_path needs a model's regularization_path(), not a {type(path).__name__}."
        )
    problem, best, (along, label) = path.best.internals.problem, path.best_step, _abscissa(path)
    layout, blocks, warned = (
        problem.model.layout,
        slopes(problem),
        flag("stamp", stamp) and canvas.trouble(path.best),
    )
    values = path.params.to_numpy() * np.nan_to_num(column_sds(problem)) / layout.scale
    figure = canvas.pyplot().figure(figsize=(3.8 * (len(blocks) + 1), 4.4), layout="constrained")
    *panels, last = figure.subplots(1, len(blocks) + 1, sharex=True)
    colours: dict[str, object] = {}
    for ax, (key, index) in zip(panels, blocks.items()):
        _draw_slopes(
            ax,
            along,
            values[:, index],
            [layout.names[at].removeprefix(f"{key}_") for at in index],
            best,
            colours,
        )
        ax.set_ylabel(f"{key.capitalize()}: slope per SD")
    last.errorbar(
        along, path.table[path.criterion], path.table.get("cv_std_err"), marker=".", color="black", lw=1
    )
    last.set_ylabel("BIC" if path.criterion == "bic" else "Cross-validated deviance")
    for ax in (*panels, last):
        ax.axvline(along[best], color=canvas.GREY, ls=":", gid="best")
        ax.set(xlabel=label, xscale="linear" if label == "Step" else "log")
    if label != "Step":
        last.invert_xaxis()
    canvas.stamp_warnings(last, warned or [])
    return figure
