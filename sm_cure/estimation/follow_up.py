"""Has survival levelled off by the end of follow-up?"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sm_cure.design.response import Outcome
from sm_cure.estimation.kaplan_meier import KaplanMeier
from sm_cure.estimation.newton import Constraint, Newton
from sm_cure.integration.likelihood import Likelihood
from sm_cure.integration.objective import Point
from sm_cure.likelihood.layout import Layout
from sm_cure.likelihood.structures import Mixture

WINDOWS = (1 / 2, 1 / 4, 1 / 10)
"""The final shares of follow-up that are examined."""


@dataclass(frozen=True)
class Window:
    """The events after `start`, and the number expected if the hazard stayed at its average over follow-up."""

    start: float
    events: float
    expected: float


def late_windows(outcome: Outcome) -> list[Window]:
    time, event = outcome.exact()
    end = time.max()
    average = KaplanMeier.of(outcome).cumulative_hazard(end) / end if end else 0.0
    windows = []
    for start in end * (1 - np.array(WINDOWS)):
        entered = start if outcome.entry is None else np.maximum(outcome.entry, start)
        exposure = outcome.weights @ np.maximum(time - entered, 0)
        windows.append(
            Window(float(start), float(outcome.weights @ (event & (time > start))), float(average * exposure))
        )
    return windows


def still_falling(outcome: Outcome) -> Window | None:
    """The latest informative window, if the hazard is above half its average in all of them."""
    windows = late_windows(outcome)
    informative = [window for window in windows if window.expected >= 8] or windows[:1]
    return informative[-1] if all(window.events > window.expected / 2 for window in informative) else None


def loglike_without_cure(likelihood: Likelihood, point: Point) -> float:
    """About the best log-likelihood with the cure fraction held near 0; minus infinity if there is no intercept."""
    model, layout, x = likelihood.model, likelihood.model.layout, point.x.copy()
    index = model.classes.log_theta if model.classes else model.coefficients["incidence"][:1]
    if not len(index) or layout.kinds[index[0]] == "coefficient":
        return -np.inf
    x[index] = 8 if isinstance(model.structure, Mixture) else 4
    internal = Layout(names=layout.names, scale=np.ones(len(x)), shift=np.zeros(len(x)))
    held = Constraint(internal, {int(index[0]): x[index[0]]})
    return Newton(likelihood.fresh(), held, adapting=likelihood.adaptive).run(Point(x), 40, 0.01).local.value
