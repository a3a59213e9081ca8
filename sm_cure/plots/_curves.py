"""Curves over time: survival, the baseline, gaps by recurrence, and risk groups."""

from __future__ import annotations

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from sm_cure._types import Array, Column, Data
from sm_cure.design import frames
from sm_cure.design.columns import categorical
from sm_cure.design.language.expressions import evaluate
from sm_cure.design.response import Outcome
from sm_cure.estimation.kaplan_meier import KaplanMeier
from sm_cure.exceptions import count
from sm_cure.models.base import CureModel
from sm_cure.plots import _canvas as canvas
from sm_cure.results.base import FittedModel
from sm_cure.results.classes import ClassMethods
from sm_cure.results.intervals import for_tasks
from sm_cure.studies.evidence import outcomes_by

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def _rows_by(results: FittedModel, by: Column | None) -> dict[Hashable, Array]:
    study = results.internals.problem.study
    if by is None:
        return {"all": np.ones(len(study.frame), bool)}
    groups = categorical(study.table.per_row(by, "by")).remove_unused_categories()
    frames.require(groups.codes < 0, study.frame.index, "by is missing")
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


def _kaplan_meier(ax: Axes, outcome: Outcome, **style: Any) -> None:
    curve = KaplanMeier.of(outcome)
    times = np.append(curve.times, outcome.time.max())
    ax.plot(np.append(0, times), np.append(1, curve.survival(times)), drawstyle="steps-post", **style)


def survival(
    results: FittedModel,
    by: Column | None = None,
    *,
    until: float | None = None,
    kaplan_meier: bool = True,
    alpha: float = 0.05,
    ax: Axes | None = None,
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
        False draws the fit alone, as `Interval(...)` and `background_hazard` require.
    alpha : float
        The pointwise bands have level 1 - alpha.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.figure.Figure
    """
    canvas.require_fit(results, "survival")
    model, outcome = results.internals.problem.model, results.internals.problem.study.outcome
    if kaplan_meier and (outcome.upper is not None or outcome.background is not None):
        reason = (
            "it needs exact or right-censored times, not Interval(...)"
            if outcome.upper is not None
            else "it counts all causes, and the fit leaves background_hazard out"
        )
        raise ValueError(
            f"There is no Kaplan-Meier curve to compare with: {reason}. Pass kaplan_meier=False."
        )
    # Each time costs an integral per patient, unless a Cox curve can be interpolated between its steps.
    coarse = bool(model.effects) and (
        model.baseline.has_density or (bool(model.covariates) and len(model.baseline.jump_times) > 30)
    )
    groups, grid = _rows_by(results, by), canvas.time_grid(results, until, beyond=1.1, coarse=coarse)
    steps = not model.baseline.has_density and not coarse
    # The default axis runs a little past the end of follow-up, which the plot marks.
    tables = [_group_curve(results, rows, grid, alpha, warn=until is not None) for rows in groups.values()]
    ax = canvas.axes(ax)
    for at, ((level, rows), table) in enumerate(zip(groups.items(), tables)):
        name = f"{level:g}" if isinstance(level, float) else str(level)
        if isinstance(by, str):
            name = f"{by} = {name}"
        canvas.band(ax, grid, table.iloc[: len(grid)], f"C{at}", "Fitted" if by is None else name, steps)
        if kaplan_meier:
            _kaplan_meier(ax, outcome.take(rows), color=f"C{at}", lw=0.8, gid="kaplan-meier")
        if model.has_cure:
            ax.axhline(table["estimate"].iloc[-1], color=f"C{at}", ls="--", lw=1, gid="cure")
    if kaplan_meier:
        ax.plot([], [], color=canvas.GREY, lw=0.8, label="Kaplan-Meier")
    if model.has_cure:
        ax.plot([], [], color=canvas.GREY, ls="--", lw=1, label="Cure rate")
    canvas.mark_follow_up(ax, results, grid)
    ax.set_ylim(0, 1.02)
    ax.legend(fontsize="small", ncols=1 + (len(groups) > 2))
    what = "Survival" if outcome.background is None else "Relative survival"
    if outcome.entry is not None:
        what += " from first entry"
    return canvas.finish(
        ax, results, canvas.time_name(results), f"{what}, with {canvas.level(results, alpha)}"
    )


def baseline(
    results: FittedModel, *, until: float | None = None, alpha: float = 0.05, ax: Axes | None = None
) -> Figure:
    """The baseline distribution F(t) with its band, as `baseline_distribution` gives it: at covariates 0.

    Parameters
    ----------
    results : CureResults or BayesResults
    until : float, optional
        The end of the time axis; by default a tenth beyond the end of follow-up.
    alpha : float
        The pointwise band has level 1 - alpha.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.figure.Figure
    """
    canvas.require_fit(results, "baseline")
    grid = canvas.time_grid(results, until, beyond=1.1)
    task = results.internals.requests.baseline_distribution(grid)
    table = for_tasks(results.internals.estimates([task], warn=until is not None), [task]).summary_frame(
        alpha
    )
    ax = canvas.axes(ax)
    canvas.band(ax, grid, table, "C0", "F(t)", not results.internals.problem.model.baseline.has_density)
    canvas.mark_follow_up(ax, results, grid)
    ax.set_ylim(bottom=0)
    ax.legend(fontsize="small", loc="lower right")
    label = f"F(t) at covariates 0, with {canvas.level(results, alpha)}"
    return canvas.finish(ax, results, canvas.time_name(results), label)


def recurrences(
    results: FittedModel | CureModel, order: Column | None = None, *, last: int = 4, ax: Axes | None = None
) -> Figure:
    """Kaplan-Meier curves of the first, second and later gaps between a patient's events.

    Only patients who had an event have a later gap, so frailty alone makes the later curves fall faster.

    Parameters
    ----------
    results
        A model or its results; its rows and outcome are used.
    order : str or array_like, optional
        Each gap's number, from 1; by default the order of the model's `ar1(...)` term.
    last : int
        Gaps of this number or more share a curve. At most 10.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.figure.Figure
    """
    outcomes_by(results, None)  # refuses what has no Kaplan-Meier curve
    study = results.internals.problem.study
    if count("last", last) > canvas.MOST_GROUPS:
        raise ValueError(f"last={last} asks for more curves than the limit of {canvas.MOST_GROUPS}.")
    chained = [part.term.order for part in study.random if part.term.order]
    if order is None and not chained:
        raise ValueError(
            "The model has no ar1(...) term, so name the column that numbers the gaps in order=."
        )
    values = (
        evaluate(chained[0], study.frame, study.namespace)
        if order is None
        else study.table.per_row(order, "order")
    )
    number = frames.numbers(values, "order", study.frame.index)
    frames.require(
        ~((number >= 1) & (number == np.floor(number))),
        study.frame.index,
        "order is not a whole number of at least 1",
        "It must count each patient's gaps, as the enum column of gap_times does.",
    )
    outcomes = outcomes_by(results, pd.Series(np.minimum(number, last).astype(int), study.frame.index))
    ax = canvas.axes(ax)
    for at, (gap, outcome) in enumerate(outcomes.items()):
        pooled = " and later" if gap == last < number.max() else ""
        label = f"Gap {gap}{pooled} ({outcome.n_events:g} events in {outcome.weights.sum():g})"
        _kaplan_meier(ax, outcome, color=f"C{at}", label=label)
    ax.set(xlim=(0, None), ylim=(0, 1.02))
    ax.legend(fontsize="small")
    return canvas.finish(ax, None, canvas.time_name(results), "Kaplan-Meier survival")


def risk_groups(
    results: FittedModel,
    new: Data | pd.Series,
    *,
    until: float | None = None,
    alpha: float = 0.05,
    ax: Axes | None = None,
) -> Figure:
    """One patient's chance of being in each latent class, as their time without an event grows.

    Parameters
    ----------
    results
        A `CureLatentClass` fit, by either method.
    new : DataFrame, Series or dict
        The patient's covariates: one row.
    until : float, optional
        The end of the time axis; by default the end of follow-up.
    alpha : float
        The pointwise bands have level 1 - alpha.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.figure.Figure
    """
    canvas.require_fit(results, "risk_groups")
    if not isinstance(results, ClassMethods):
        raise ValueError(
            f"plots.risk_groups needs a CureLatentClass fit, not {type(results.model).__name__}."
        )
    patient = frames.as_frame(new, "new")
    if len(patient) != 1:
        raise ValueError(f"plots.risk_groups draws one patient, and new has {len(patient)} rows.")
    grid = canvas.time_grid(results, until)
    tables = {
        k: results.get_prediction(patient, "class_probability", grid, risk_class=k).summary_frame(alpha)
        for k in range(1, results.internals.n_classes + 1)
    }
    ax = canvas.axes(ax)
    for k, table in tables.items():
        name = "Class 1 (lowest risk)" if k == 1 and len(tables) > 1 else f"Class {k}"
        canvas.band(ax, grid, table, f"C{k - 1}", name)
    canvas.mark_follow_up(ax, results, grid)
    ax.set_ylim(-0.02, 1.02)
    ax.legend(fontsize="small")
    label = f"Chance, with {canvas.level(results, alpha)}"
    return canvas.finish(ax, results, f"Event-free until ({canvas.time_name(results)})", label)
