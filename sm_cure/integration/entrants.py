"""Delayed entry when something is unobserved.

A unit is in the data only because everyone in it was event-free at entry. The chance of that is itself an integral,
over the random effects and over every modelled covariate, seen or not. So the likelihood is a ratio of two of the
usual kind: that of follow-up from time 0, over that of the same rows censored at their entry.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from sm_cure.design.response import Outcome
from sm_cure.design.study import Sample
from sm_cure.likelihood.rows import RowModel

PREFIX = "(entry) "
"""Begins the axis of each of the divisor's integrals."""


def needs_divisor(model: RowModel, sample: Sample) -> bool:
    return bool(model.effects or sample.gaps is not None) and sample.outcome.delays() is not None


def from_the_start(outcome: Outcome) -> Outcome:
    """The outcome as if nobody had entered late."""
    return replace(outcome, entry=None if outcome.continues is None else outcome.starts() * outcome.continues)


def until_entry(model: RowModel, sample: Sample) -> tuple[RowModel, Sample]:
    """The model and the sample whose likelihood is the chance of entering."""
    outcome, delays, gaps = sample.outcome, sample.outcome.delays(), sample.gaps
    assert delays is not None
    late = delays > 0
    censored = Outcome(
        model.baseline.entry_times(delays),
        np.zeros(len(late), bool),
        outcome.weights * late,
        stratum=outcome.stratum,
    )
    if gaps is not None:
        blanked = {column.name: gaps.frame[column.name].mask(late) for column in gaps.columns}
        gaps = replace(gaps, frame=gaps.frame.assign(**blanked))
    return replace(model, missingness=[], penalty=None), replace(sample, outcome=censored, gaps=gaps)
