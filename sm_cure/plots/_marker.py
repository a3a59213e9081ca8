"""One patient's marker trajectory, and the survival that it predicts."""

from __future__ import annotations

from collections.abc import Hashable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from sm_cure._types import Data
from sm_cure.design import frames
from sm_cure.design.joint_study import JointStudy
from sm_cure.plots import _canvas as canvas
from sm_cure.prediction.questions import read_times
from sm_cure.results.joint import JointResults

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def _fitted_subject(study: JointStudy, subject: object, given: float | None) -> tuple[pd.DataFrame, ...]:
    """A fitted subject's row, visits and covariate history."""
    rows = (study.frame[study.key].astype(object) == subject).to_numpy()
    if not rows.any():
        raise ValueError(f"{study.key} = {subject!r} is not a fitted subject. For a new one, pass its row.")
    if given is not None and study.outcome.event[rows][0] and given >= study.outcome.time[rows][0]:
        raise ValueError(
            f"{study.key} = {subject!r} had the event at {study.outcome.time[rows][0]:g}, and so was not "
            f"event-free at given={given:g}."
        )
    long = study.table.others["visits"], study.changes
    return study.frame[rows], *(t[t[study.key].astype(object) == subject] if len(t) else t for t in long)


def marker(
    results: JointResults,
    subject: Hashable | Data | pd.Series,
    *,
    visits: Data | None = None,
    time_varying: Data | None = None,
    given: float | None = None,
    until: float | None = None,
    alpha: float = 0.05,
    ax: Axes | None = None,
    stamp: bool = True,
) -> Figure:
    """A patient's marker values and trajectory up to a time, and their predicted survival from then on.

    Survival is drawn on a second axis, on the right. Visits after `given` are neither used nor shown.

    Parameters
    ----------
    results : JointResults
    subject
        The label of a fitted subject, or a new patient's row.
    visits, time_varying : DataFrame, optional
        A new patient's marker values and covariate history, as in `predict`.
    given : float, optional
        The time to which the patient is event-free; by default that of the last visit.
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
    canvas.require_fit(results, "marker", stamp)
    if not isinstance(results, JointResults):
        raise ValueError(f"plots.marker needs a CureJoint fit, not {type(results.model).__name__}.")
    study = results.internals.study
    if given is not None:
        if np.ndim(given):
            raise ValueError(f"given must be one time, not {given!r}.")
        given = float(read_times(given, "given")[0])
    if pd.api.types.is_scalar(subject):
        if visits is not None or time_varying is not None:
            raise ValueError(
                "A fitted subject has its own visits and time_varying. To use others, pass its row."
            )
        patient, visits, changes = _fitted_subject(study, subject, given)
        time_varying = changes if len(changes) else None
    else:
        patient = frames.as_frame(subject, "subject")
        if len(patient) != 1 or visits is None:
            raise ValueError(
                "subject must be the label of a fitted subject, or one row together with visits=."
            )
    predictors = study.event_predictors + study.marker_predictors()
    history = study.read_patients(patient, visits, time_varying, predictors)
    seen, last_seen = history.visits, history.last_seen
    assert seen is not None and last_seen is not None
    if given is None and pd.api.types.is_scalar(subject):
        last_seen = results.internals.requests.last_seen()[
            (study.frame[study.key].astype(object) == subject).to_numpy()
        ]
    given = float(last_seen[0]) if given is None else given
    seen = seen[seen[study.time] <= given]
    known = {"visits": seen, "given": given, "time_varying": time_varying}
    past, future = np.linspace(0, given, 41), canvas.time_grid(results, until, given)
    trajectory = results.marker_trajectory(patient, past, **known).summary_frame(alpha)
    survival = results.get_prediction(patient, "survival", future, **known).summary_frame(alpha)

    ax = canvas.axes(ax)
    canvas.band(ax, past, trajectory, "C0", "Trajectory")
    values = study.marker_values(seen) if len(seen) else np.zeros(0)
    ax.plot(seen[study.time].to_numpy(float), values, "o", color="C0", mfc="white", ms=5, label="Visits")
    ax.axvline(given, color=canvas.GREY, lw=0.8)
    right = ax.twinx()
    canvas.band(
        right, future, survival, "C1", "Survival", not results.internals.problem.model.baseline.has_density
    )
    canvas.mark_follow_up(right, results, future)
    right.set(ylim=(0, 1.02), ylabel=f"Survival from {given:.3g}, with {canvas.level(results, alpha)}")
    ax.set_xlim(min(0, seen[study.time].to_numpy(float).min(initial=0)) - 0.02 * future[-1], future[-1])
    handles = [*ax.get_legend_handles_labels()[0], *right.get_legend_handles_labels()[0]]
    ax.legend(handles=handles, fontsize="small", ncols=4, loc="upper center", bbox_to_anchor=(0.5, -0.14))
    return canvas.finish(ax, results, study.time, study.marker, stamp)
