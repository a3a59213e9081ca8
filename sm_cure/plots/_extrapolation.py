"""Several fits carried beyond follow-up, over the data and the general population."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from sm_cure._types import Array, Quantity
from sm_cure.design.response import Outcome
from sm_cure.inference.follow_up.risk_set import cell_exposure
from sm_cure.plots import _canvas as canvas
from sm_cure.results.base import FittedModel
from sm_cure.studies.baseline_grid import BaselineGrid

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_STYLES = ["-", "--", ":"]
_CELLS = 200


def smoothed_hazard(outcome: Outcome) -> tuple[Array, Array]:
    """Events over time at risk, each under a normal kernel, for as long as a tenth of the largest risk set is left."""
    edges = np.linspace(0, outcome.time.max(), _CELLS + 1)
    exposure = cell_exposure(outcome.time, outcome.weights, edges) - cell_exposure(
        outcome.starts(), outcome.weights, edges
    )
    events = np.histogram(outcome.time, edges, weights=outcome.weights * outcome.event)[0]
    middle = (edges[1:] + edges[:-1]) / 2
    times = middle[exposure >= exposure.max() / 10]
    # Events thin out with time, so the kernel widens.
    width = (times + times[-1] / 10) * outcome.n_events**-0.2 / 1.5
    kernel = np.exp(-(((times[:, None] - middle) / width[:, None]) ** 2) / 2)
    return times, kernel @ events / (kernel @ exposure)


def _read_fits(
    fits: BaselineGrid | Mapping[str, FittedModel] | FittedModel, stamp: bool
) -> dict[str, FittedModel]:
    named: dict[str, FittedModel]
    if isinstance(fits, BaselineGrid):
        named = {
            f"{name}, {'cure' if cure else 'no cure'}": fit for (name, cure), fit in fits.results.items()
        }
    else:
        named = dict(fits) if isinstance(fits, Mapping) else {"Fitted": fits}
    if not 0 < len(named) <= (most := canvas.MOST_GROUPS * len(_STYLES)):
        raise ValueError(f"plots.extrapolation takes from 1 to {most} fits, not {len(named)}.")
    for fit in named.values():
        canvas.require_fit(fit, "extrapolation", stamp)
    first, *others = (fit.internals.problem.study for fit in named.values())
    for name, study in zip(list(named)[1:], others):
        if not np.array_equal(study.outcome.time, first.outcome.time) or (study.ageing is None) != (
            first.ageing is None
        ):
            raise ValueError(
                f"The fit {name!r} has other rows than the first, or another kind of background."
            )
    if first.outcome.upper is not None or (first.outcome.background is not None and first.ageing is None):
        raise ValueError(
            "plots.extrapolation needs exact or right-censored times, and any background as a LifeTable."
        )
    return named


def _average(fit: FittedModel, which: Quantity, times: Array) -> Array:
    entry = fit.internals.problem.study.outcome.starts().min()
    return fit.standardize(None, which, times, given=entry or None).summary_frame()["estimate"].to_numpy()


def _draw_data(survival: Axes, hazard: Axes, fit: FittedModel, times: Array) -> None:
    study = fit.internals.problem.study
    points = canvas.kaplan_meier_points(study.outcome)
    survival.plot(
        *points, drawstyle="steps-post", color="black", lw=1.6, label="Observed", gid="kaplan-meier"
    )
    hazard.plot(*smoothed_hazard(study.outcome), color="black", lw=1.6, gid="smoothed")
    if study.ageing is not None:
        expected = _average(fit, "expected_survival", times)
        style = {"color": canvas.GREY, "ls": "-.", "lw": 1.6, "gid": "population"}
        survival.plot(times, expected, label="General population", **style)  # type: ignore[arg-type]
        alive = expected > 1e-6
        hazard.plot(times[alive], -np.gradient(np.log(expected[alive]), times[alive]), **style)  # type: ignore[arg-type]


def extrapolation(
    fits: BaselineGrid | Mapping[str, FittedModel] | FittedModel, until: float, *, stamp: bool = True
) -> Figure:
    """The fits' average survival over the Kaplan-Meier curve, and their hazards over a smoothed one.

    With a life table, all curves are of death from any cause, and the matched general population's are drawn too.

    Parameters
    ----------
    fits : BaselineGrid, dict of results, or one result
        Up to 30 fits to the same rows.
    until : float
        The end of the time axis.
    stamp : bool
        Mark the fits that warned, in the legend.

    Returns
    -------
    matplotlib.figure.Figure
    """
    named = _read_fits(fits, stamp)
    first = next(iter(named.values()))
    study, grid = first.internals.problem.study, canvas.time_grid(first, until)
    times, prefix = grid[grid > study.outcome.starts().min()], "" if study.ageing is None else "all_cause_"
    asked: list[Quantity] = ["all_cause_survival", "all_cause_hazard"] if prefix else ["survival", "hazard"]
    curves = [[_average(fit, which, times) for which in asked] for fit in named.values()]
    figure = canvas.pyplot().figure(figsize=(11.5, 4.6), layout="constrained")
    panels = figure.subplots(1, 2)
    for at, ((name, fit), own) in enumerate(zip(named.items(), curves)):
        turn, place = divmod(at, canvas.MOST_GROUPS)
        label = canvas.literal(f"{name}{' (warned)' if stamp and canvas.trouble(fit) else ''}")
        for ax, values in zip(panels, own):
            ax.plot(times, values, _STYLES[turn], color=f"C{place}", lw=1, label=label, gid="fitted")
    _draw_data(panels[0], panels[1], first, times)
    smoothed = canvas.lines(panels[1], "smoothed")[0].get_ydata()
    panels[0].set_ylim(0, 1.02)
    panels[1].set(yscale="log", ylim=(max(panels[1].dataLim.y0 * 0.8, np.max(smoothed) / 1000), None))
    for ax, what in zip(panels, ("Survival", "Hazard")):
        canvas.mark_follow_up(ax, first, grid)
        canvas.finish(ax, None, canvas.time_name(first), what + (", all causes" if prefix else ""))
    figure.legend(
        *panels[0].get_legend_handles_labels(), loc="outside right center", fontsize="x-small", frameon=False
    )
    return figure
