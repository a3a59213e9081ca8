"""Fitted survival over the Kaplan-Meier curve."""

from __future__ import annotations

from collections.abc import Hashable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from sm_cure._types import Array, Column, LabelMap, Times
from sm_cure.design import frames
from sm_cure.design.columns import categorical
from sm_cure.design.study import Study
from sm_cure.estimation.kaplan_meier import KaplanMeier
from sm_cure.exceptions import flag
from sm_cure.inference.follow_up.pohar_perme import PoharPerme
from sm_cure.plots import _at_risk
from sm_cure.plots import _canvas as canvas
from sm_cure.plots._overlay import Overlay
from sm_cure.results import counts
from sm_cure.results.base import FittedModel
from sm_cure.results.intervals import for_tasks
from sm_cure.results.labels import Labels

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_MARKS = 1000
"""Censoring marks that are closer together than this part of the axis would print as one."""


def _rows_by(results: FittedModel, by: Column | None) -> dict[Hashable, Array]:
    study = results.internals.problem.study
    if by is None:
        return {"all": np.ones(len(study.frame), bool)}
    groups = categorical(study.table.per_row(by, "by")).remove_unused_categories()
    frames.require(groups.codes < 0, study.frame.index, "by is missing")
    if study.people is not None:
        advice = "Compare paths with predict, or with standardize(at=...)."
        study.people.require(study.people.changes(groups.codes), study.frame.index, "by changes", advice)
    if len(groups.categories) > canvas.MOST_GROUPS:
        raise ValueError(
            f"by has {len(groups.categories)} levels, and the limit is {canvas.MOST_GROUPS}. "
            "Group its values first, as with pandas.qcut."
        )
    return {level: groups.codes == at for at, level in enumerate(groups.categories)}


def _group_curve(results: FittedModel, rows: Array, grid: Array, alpha: float, warn: bool) -> pd.DataFrame:
    """The survival of the rows' population on the grid, and then for ever. It is 1 until the first of them enters."""
    entry, times = results.internals.problem.study.outcome.entry, grid
    if results.internals.problem.model.has_cure:
        times = np.append(grid, np.inf)
    options = {} if entry is None else {"given": entry[rows].min()}
    tasks = results.internals.requests.populations(None, "survival", times, {}, None, options, within=rows)
    return for_tasks(results.internals.estimates(tasks, warn), tasks).summary_frame(alpha)


def _group_names(by: Column | None, levels: list[Hashable], labels: Labels) -> list[str]:
    """A level with a label of its own needs no variable before it."""
    if by is None:
        return [""]
    names = [f"{level:g}" if isinstance(level, float) else str(level) for level in levels]
    if isinstance(by, str):
        names = [f"{labels.name(by, by)} = {name}" for name in names]
    return [labels.name((_column_name(by), level), name) for level, name in zip(levels, names)]


def _column_name(by: Column | None) -> Hashable:
    return by if isinstance(by, str) else getattr(by, "name", None)


def _observed(ax: Axes, study: Study, rows: Array, colour: str, marks_until: float | None) -> None:
    """The Kaplan-Meier curve, thin and dark above the fit; unless another fit to the same data has drawn it."""
    outcome, shade = study.outcome.take(rows), canvas.darker(colour)
    points = canvas.kaplan_meier_points(outcome)
    if any(
        np.array_equal(np.transpose(line.get_xydata()), points) for line in canvas.lines(ax, "kaplan-meier")
    ):
        return
    ax.plot(*points, drawstyle="steps-post", color=shade, lw=0.8, zorder=3, gid="kaplan-meier")
    times = _marked_times(study, rows, marks_until)
    _mark(ax, times, KaplanMeier.of(outcome).survival(times), shade)


def _net_survival(ax: Axes, study: Study, rows: Array, colour: str, marks_until: float | None) -> None:
    """The same for Pohar Perme's curve, which rises between deaths."""
    assert study.ageing is not None
    curve, shade = PoharPerme.of(study.outcome.take(rows), study.ageing[rows]), canvas.darker(colour)
    points = np.repeat(curve.times, 2), np.column_stack([curve.before, curve.survival]).ravel()
    if any(
        np.array_equal(np.transpose(line.get_xydata()), points) for line in canvas.lines(ax, "pohar-perme")
    ):
        return
    ax.plot(*points, color=shade, lw=0.8, zorder=3, gid="pohar-perme")
    times = _marked_times(study, rows, marks_until)
    _mark(ax, times, curve.survival[curve.position(times)], shade)


def _marked_times(study: Study, rows: Array, until: float | None) -> Array:
    if until is None:
        return np.zeros(0)
    times = counts.censoring_times(study, rows)
    if len(times) > _MOST_MARKS:
        times = times[np.unique(np.round(times / until * _MOST_MARKS), return_index=True)[1]]
    return times


def _mark(ax: Axes, times: Array, heights: Array, colour: str) -> None:
    if len(times):
        ax.plot(times, heights, "|", color=colour, ms=5, mew=0.6, zorder=3, gid="censored")


def _require_kaplan_meier(study: Study) -> None:
    outcome = study.outcome
    if outcome.upper is not None or (outcome.background is not None and study.ageing is None):
        reason = (
            "it needs exact or right-censored times, not Interval(...)"
            if outcome.upper is not None
            else "it counts all causes, and the fit leaves background_hazard out (a LifeTable gives a net curve)"
        )
        raise ValueError(
            f"There is no Kaplan-Meier curve to compare with: {reason}. Pass kaplan_meier=False."
        )


def survival(
    results: FittedModel,
    by: Column | None = None,
    *,
    until: float | None = None,
    kaplan_meier: bool = True,
    alpha: float = 0.05,
    ax: Axes | None = None,
    at_risk: bool | Times = False,
    censor_marks: bool = True,
    label: str | None = None,
    labels: LabelMap | None = None,
    stamp: bool = True,
) -> Figure:
    """Fitted survival with its band over the Kaplan-Meier curve, with the cure rate and the end of follow-up.

    Each fitted curve is the average over the group's own patients, and over any random effects, which is
    what Kaplan-Meier estimates. With delayed entry, it is for the population that those patients were drawn
    from, as in `standardize`, and both curves are given survival to the group's first entry.
    The pooled gaps of recurrent events over-represent frail patients, so there the two can differ under a
    model that is right. With random effects, a smooth curve is drawn through about 30 times.

    Parameters
    ----------
    results : CureResults or BayesResults
    by : str or array_like, optional
        A column that splits the rows into at most 10 groups. It need not be in the model.
    until : float, optional
        The end of the time axis; by default a tenth beyond the end of follow-up.
    kaplan_meier : bool
        False draws the fit alone, as `Interval(...)` and a `background_hazard` passed by hand require. With a life
        table, the curve is Pohar Perme's estimate of net survival.
    alpha : float
        The pointwise bands have level 1 - alpha.
    ax : matplotlib.axes.Axes, optional
        If it holds other fits, this one takes the next colours and joins their legend.
    at_risk : bool or array_like
        Print each group's number at risk under the axis: at its ticks, or at these times. A patient is at risk
        after entry, up to and including their own time, and counts by their weight.
    censor_marks : bool
        Mark the censored times on the Kaplan-Meier curve.
    label : str, optional
        The fit's name in the legend.
    labels : dict, optional
        What to call `by`, its levels and the time, as in `table`.
    stamp : bool
        Name the fit's warnings above the plot.

    Returns
    -------
    matplotlib.figure.Figure
    """
    canvas.require_fit(results, "survival", stamp)
    model, study = results.internals.problem.model, results.internals.problem.study
    if kaplan_meier:
        _require_kaplan_meier(study)
    # Each time costs an integral per patient, unless a Cox curve can be interpolated between its steps.
    coarse = bool(model.effects) and (
        model.baseline.has_density or (bool(model.covariates) and len(model.baseline.jump_times) > 30)
    )
    groups, grid = _rows_by(results, by), canvas.time_grid(results, until, beyond=1.1, coarse=coarse)
    steps = not model.baseline.has_density and not coarse
    named = Labels(labels, study, {_column_name(by): list(groups)})
    names = _group_names(by, list(groups), named)
    marks_until = grid[-1] if flag("censor_marks", censor_marks) else None
    counted = _at_risk.requested_times(at_risk, study, grid[-1])
    # The default axis runs a little past the end of follow-up, which the plot marks.
    tables = [_group_curve(results, rows, grid, alpha, warn=until is not None) for rows in groups.values()]
    ax = canvas.axes(ax, 4.2 + (0 if counted is None else _at_risk.inches(len(groups))), open_frame=True)
    overlay, risk_rows = Overlay(ax, label), []
    for name, rows, table in zip(names, groups.values(), tables):
        colour = overlay.band(grid, table.iloc[: len(grid)], name, "Fitted", steps)
        if kaplan_meier:
            draw = _observed if study.ageing is None else _net_survival
            draw(ax, study, rows, "black" if by is None else colour, marks_until)
        if model.has_cure:
            ax.axhline(table["estimate"].iloc[-1], color=colour, ls="--", lw=1, gid="cure")
        risk_rows.append(_at_risk.Group(name, "black" if by is None else colour, study, rows))
    overlay.mark_follow_up(results, grid)
    ax.set_ylim(0, 1.02)
    overlay.legend()
    if counted is not None:
        _at_risk.draw(ax, risk_rows, counted, overlay.name)
    what = "Survival" if study.outcome.background is None else "Relative survival"
    if study.outcome.delays() is not None:
        what += " from first entry"
    time, ylabel = canvas.time_name(results), f"{what}, with {canvas.level(results, alpha)}"
    if study.outcome.background is not None:
        ylabel += "\n(other deaths left out)"
    return canvas.finish(ax, results, named.variable(time), ylabel, stamp)
