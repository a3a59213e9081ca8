"""Estimates with their intervals, side by side: coefficients, sensitivity analyses and random effects."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from sm_cure.exceptions import choose, flag, listing
from sm_cure.inference.notes import ZERO_SD
from sm_cure.plots import _canvas as canvas
from sm_cure.results import meanings
from sm_cure.results.base import FittedModel
from sm_cure.studies.grids import Sensitivity

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_WIDEST = 20
"""An interval wider than this, for a standardised column, does not set the axis."""
_MOST_ROWS, _MOST_NAMED_LEVELS = 100, 60
_ENDS = ["lower", "upper"]


def _coefficient_table(results: FittedModel, alpha: float) -> pd.DataFrame:
    """The regression coefficients, without intercepts."""
    layout = results.internals.problem.model.layout
    table = pd.concat([results.params, results.conf_int(alpha)], axis=1).set_axis(
        ["estimate", *_ENDS], axis=1
    )
    table = table.assign(
        block=layout.blocks,
        label=[name.removeprefix(f"{block}_") for name, block in zip(layout.names, layout.blocks)],
        wild=~((table["upper"] - table["lower"]) / layout.scale <= _WIDEST),
        fixed=table.index.isin(list(getattr(results.internals.state, "fixed", ()))),
    )
    return table[np.array(layout.kinds) == "coefficient"]


def _chosen(argument: str, given: Any, known: list[str]) -> list[str]:
    names = [choose(argument, name, known) for name in ([given] if np.ndim(given) == 0 else given)]
    if not names:
        raise ValueError(f"{argument} is empty. Choose from {listing(known, 10)}.")
    return names


def _forest(sections: dict[str, pd.DataFrame], ax: Axes | None) -> Axes:
    """A heading and a row per estimate for each section. What leaves the axis ends in an arrowhead."""
    table = pd.concat(sections.values())
    if len(table) > _MOST_ROWS:
        raise ValueError(
            f"The forest would have {len(table)} rows, and the limit is {_MOST_ROWS}. Choose fewer."
        )
    tame = table.loc[~table["wild"], ["estimate", *_ENDS]].to_numpy()
    low, high = tame.min(initial=0), tame.max(initial=0)
    low, high = (low - 0.08 * (high - low), high + 0.08 * (high - low)) if high > low else (-1, 1)
    ax, y = canvas.axes(ax, 1 + 0.27 * (len(table) + len(sections)), 7.6), 0
    places, numbers = [], []
    for at, (heading, rows) in enumerate(sections.items()):
        ax.axhspan(y - 0.45, y + 0.45, color="0.93", lw=0, zorder=2)
        words = textwrap.fill(canvas.literal(heading), 72, break_long_words=False)
        ax.text(0.01, y, words, transform=ax.get_yaxis_transform(), va="center", size=7, linespacing=1)
        for row in rows.itertuples():
            y += 1
            ends = np.clip([row.lower, row.upper], low, high)
            ax.plot(ends, [y, y], color=f"C{at}", gid="interval")
            if low <= row.estimate <= high:
                ax.plot(row.estimate, y, "o", color=f"C{at}", ms=5, gid="estimate")
            for edge, head, passed in ((low, "<", row.lower < low), (high, ">", row.upper > high)):
                if passed:
                    ax.plot(edge, y, head, color=f"C{at}", clip_on=False, gid="beyond")
            places.append(y)
            interval = "fixed" if row.fixed else f"{row.lower:.3g}, {row.upper:.3g}"
            numbers.append(f"{row.estimate:.3g} ({interval})")
        y += 1
    ax.axvline(0, color=canvas.GREY, lw=0.8, zorder=1)
    ax.set_yticks(places, [canvas.literal(label) for label in table["label"]], size="small")
    ax.set(xlim=(low, high), ylim=(y - 0.4, -0.45))
    right = ax.secondary_yaxis("right")
    right.set_yticks(places, numbers, size="small")
    right.tick_params(length=0, pad=7)
    return ax


def coefficients(
    results: FittedModel,
    submodels: str | Sequence[str] | None = None,
    *,
    alpha: float = 0.05,
    ax: Axes | None = None,
    stamp: bool = True,
) -> Figure:
    """A forest of the regression coefficients, by submodel, without intercepts.

    They have the scale and the names of `params`; for ratios with readable labels, use `forest`.
    The intervals are those of `conf_int`. One too wide to show, as after separation, ends in arrowheads.

    Parameters
    ----------
    results : CureResults or BayesResults
    submodels : str or sequence of str, optional
        Prefixes of `params`, such as "incidence" or "covariate_nodes". By default, all but those of the
        covariate and missingness models.
    alpha : float
        The intervals have level 1 - alpha.
    ax : matplotlib.axes.Axes, optional
    stamp : bool
        Name the fit's warnings above the plot.

    Returns
    -------
    matplotlib.figure.Figure
    """
    canvas.require_fit(results, "coefficients", stamp)
    table, headings = _coefficient_table(results, alpha), meanings.headings(results.internals.problem)
    known = list(table["block"].unique())
    main = [block for block in known if not block.startswith(("covariate_", "missingness_"))]
    if not (main if submodels is None else known):
        raise ValueError("There is nothing to plot: the model has no coefficients besides intercepts.")
    sections = {
        headings.get(block, block): table[table["block"] == block]
        for block in (main if submodels is None else _chosen("submodels", submodels, known))
    }
    return canvas.finish(
        _forest(sections, ax), results, f"Coefficient, with {canvas.level(results, alpha)}", stamp=stamp
    )


def sensitivity(
    grid: Sensitivity,
    parameters: str | Sequence[str] | None = None,
    *,
    alpha: float = 0.05,
    ax: Axes | None = None,
    stamp: bool = True,
) -> Figure:
    """A forest of each outcome coefficient under each assumption about the missing covariates.

    A model that gave a statistical warning is marked "(warned)".

    Parameters
    ----------
    grid : Sensitivity
        The result of `sm_cure.sensitivity`.
    parameters : str or sequence of str, optional
        Names as in `params`; by default the incidence and latency coefficients, without intercepts.
    alpha : float
        The intervals have level 1 - alpha.
    ax : matplotlib.axes.Axes, optional
    stamp : bool
        False leaves out the mark "(warned)".

    Returns
    -------
    matplotlib.figure.Figure
    """
    if not isinstance(grid, Sensitivity):
        raise ValueError(
            f"plots.sensitivity needs the result of sm_cure.sensitivity, not a {type(grid).__name__}."
        )
    flag("stamp", stamp)
    table = pd.concat(
        _coefficient_table(fit, alpha).assign(
            label=f"{name}{' (warned)' if stamp and canvas.trouble(fit) else ''}"
        )
        for name, fit in grid.results.items()
    )
    known = list(table.index[table["block"].isin(["incidence", "latency"])].unique())
    if not known:
        raise ValueError("There is nothing to plot: the models have no coefficients besides intercepts.")
    names = known if parameters is None else _chosen("parameters", parameters, known)
    label = f"Coefficient, with {canvas.level(next(iter(grid.results.values())), alpha)}"
    return canvas.finish(_forest({name: table.loc[[name]] for name in names}, ax), None, label)


def _narrowed(table: pd.DataFrame, argument: str, value: str | None) -> tuple[pd.DataFrame, str]:
    known = list(table.index.unique(argument))
    if value is None and len(known) > 1:
        raise ValueError(
            f"These random effects have more than one {argument}. Set {argument}= to one of {known}."
        )
    value = known[0] if value is None else choose(argument, value, known)
    return table.xs(value, level=argument), value


def random_effects(
    results: FittedModel,
    submodel: str | None = None,
    term: str | None = None,
    factor: str | None = None,
    *,
    add_fixed: bool = False,
    sort: str = "size",
    alpha: float = 0.05,
    ax: Axes | None = None,
    stamp: bool = True,
) -> Figure:
    """Each institution's or patient's predicted effect with its interval, from `get_random_effects`.

    Parameters
    ----------
    results : CureResults or BayesResults
    submodel : {"incidence", "latency", "longitudinal"}, optional
        Needed if the factor has effects in more than one.
    term : str, optional
        Such as "Intercept", "trt" or "ar1[1]". Needed if there is more than one.
    factor : str, optional
        The grouping factor; by default the outermost that the submodel has.
    add_fixed : bool
        Add the fixed coefficient of the same name, and mark it: each institution's own treatment effect.
    sort : {"size", "estimate", "level"}
        The order from left to right. Size is the number of levels of the innermost factor in each
        group (patients, say), or else of rows. Up to 60 levels are named on the axis.
    alpha : float
        The intervals have level 1 - alpha.
    ax : matplotlib.axes.Axes, optional
    stamp : bool
        Name the fit's warnings above the plot.

    Returns
    -------
    matplotlib.figure.Figure
    """
    canvas.require_fit(results, "random_effects", stamp)
    choose("sort", sort, ["size", "estimate", "level"])
    table, study = results.get_random_effects(alpha, add_fixed), results.internals.problem.study
    factors = {each.name: each for each in study.factors}
    if factor is None:
        present = {name for own, name, *_ in table.index if submodel in (None, own)}
        factor = next((name for name in factors if name in present), next(iter(factors)))
    table, factor = _narrowed(table, "factor", factor)
    table, submodel = _narrowed(table, "submodel", submodel)
    table, term = _narrowed(table, "term", term)
    if add_fixed and f"{submodel}_{term}" not in results.params:
        raise ValueError(
            f"add_fixed=True has nothing to add: the model has no coefficient {submodel}_{term}."
        )
    own, inner = factors[factor], study.factors[-1]
    members = own.codes if own is inner else own.codes[np.unique(inner.codes, return_index=True)[1]]
    position = own.levels.get_indexer(table.index)
    keys = {
        "size": np.bincount(members)[position],
        "estimate": table["estimate"].to_numpy(),
        "level": position,
    }
    table, x = table.iloc[np.lexsort([position, keys[sort]])], np.arange(len(table))

    ax, named = canvas.axes(ax), len(table) <= _MOST_NAMED_LEVELS
    ends = table[_ENDS].to_numpy()
    reach = np.append(ends[np.isfinite(ends)], [0, *table["estimate"]])
    # With a variance of 0, the effects are rounding error, which must not fill the axes.
    unit = min(effect.scale.min() for effect in results.internals.problem.model.effects)
    pad = 0.08 * np.ptp(reach) if np.ptp(reach) > ZERO_SD * unit else unit
    low, high = reach.min() - pad, reach.max() + pad
    ax.vlines(x, *ends.clip(low, high).T, color="C0", lw=1 if named else 0.3, alpha=1 if named else 0.6)
    ax.plot(x, table["estimate"].to_numpy(), "o", color="C0", ms=3.5 if named else 1, gid="estimate")
    ax.axhline(0, color=canvas.GREY, lw=0.8)
    if add_fixed:
        ax.axhline(results.params[f"{submodel}_{term}"], color="C1", ls="--", lw=1, label="Fixed coefficient")
        ax.legend(fontsize="x-small", loc="lower left", bbox_to_anchor=(0, 1), borderaxespad=0, frameon=False)
    ax.set_ylim(low, high)
    if named:
        ax.set_xticks(x, [canvas.literal(level) for level in table.index], rotation=90, size="x-small")
    label = (
        f"{submodel} {term}\n{'fixed + ' if add_fixed else ''}random effect\n{canvas.level(results, alpha)}"
    )
    return canvas.finish(ax, results, f"{factor}, in order of {sort}", label, stamp)
