"""Has the Kaplan-Meier curve levelled off by the end of follow-up?"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sm_cure.design.response import Outcome
from sm_cure.estimation.kaplan_meier import KaplanMeier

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
