"""Curves over time: the baseline, gaps by recurrence, and risk groups."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from sm_cure._types import Column, Data
from sm_cure.design import frames
from sm_cure.design.language.expressions import evaluate
from sm_cure.exceptions import count
from sm_cure.models.base import CureModel
from sm_cure.plots import _canvas as canvas
from sm_cure.plots._overlay import Overlay
from sm_cure.results.base import FittedModel
from sm_cure.results.classes import ClassMethods
from sm_cure.results.intervals import for_tasks
from sm_cure.studies.evidence import outcomes_by

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def baseline(
    results: FittedModel,
    *,
    until: float | None = None,
    alpha: float = 0.05,
    ax: Axes | None = None,
    label: str | None = None,
    stamp: bool = True,
) -> Figure:
    """The baseline distribution F(t) with its band, as `baseline_distribution` gives it: at covariates 0, by stratum.

    Parameters
    ----------
    results : CureResults or BayesResults
    until : float, optional
        The end of the time axis; by default a tenth beyond the end of follow-up.
    alpha : float
        The pointwise band has level 1 - alpha.
    ax : matplotlib.axes.Axes, optional
        If it holds other fits, this one takes the next colour and joins their legend.
    label : str, optional
        The fit's name in the legend.
    stamp : bool
        Name the fit's warnings above the plot.

    Returns
    -------
    matplotlib.figure.Figure
    """
    canvas.require_fit(results, "baseline", stamp)
    grid = canvas.time_grid(results, until, beyond=1.1)
    strata = results.internals.problem.study.strata
    if strata is not None and len(strata.levels) > canvas.MOST_GROUPS:
        raise ValueError(
            f"{strata.name} has more than {canvas.MOST_GROUPS} levels. Use baseline_distribution."
        )
    names = [""] if strata is None else [strata.label(at) for at in range(len(strata.levels))]
    task = results.internals.requests.baseline_distribution(grid)
    table = for_tasks(results.internals.estimates([task], warn=until is not None), [task]).summary_frame(
        alpha
    )
    ax = canvas.axes(ax)
    overlay = Overlay(ax, label)
    for at, name in enumerate(names):
        own = table.iloc[at * len(grid) : (at + 1) * len(grid)]
        overlay.band(grid, own, name, "F(t)", not results.internals.problem.model.baseline.has_density)
    overlay.mark_follow_up(results, grid)
    ax.autoscale(axis="y")
    ax.set_ylim(bottom=0)
    overlay.legend("lower right")
    ylabel = f"F(t) at covariates 0, with {canvas.level(results, alpha)}"
    return canvas.finish(ax, results, canvas.time_name(results), ylabel, stamp)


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
        ax.plot(*canvas.kaplan_meier_points(outcome), drawstyle="steps-post", color=f"C{at}", label=label)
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
    stamp: bool = True,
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
    stamp : bool
        Name the fit's warnings above the plot.

    Returns
    -------
    matplotlib.figure.Figure
    """
    canvas.require_fit(results, "risk_groups", stamp)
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
    return canvas.finish(ax, results, f"Event-free until ({canvas.time_name(results)})", label, stamp)
