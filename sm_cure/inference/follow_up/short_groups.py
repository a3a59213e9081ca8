"""Groups whose own follow-up ends too soon or starts too late, which the pooled curve hides."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from sm_cure._types import Array
from sm_cure.design.response import Outcome
from sm_cure.estimation.kaplan_meier import KaplanMeier
from sm_cure.inference.follow_up.levelling import Levelling
from sm_cure.inference.follow_up.risk_set import RiskSet, after, person_time

_LONGEST_ROWS, _MOST_LEVELS, _LEAST_CENSORED = 200, 20, 10
_CLEARLY_FALLING, _FEW_EVENTS = 0.05, 10
FEW_AT_RISK = 5
_MISSED_ERRORS = 0.5
"""The cumulative hazard that may be missed, in standard errors of the whole."""


def short_group(outcome: Outcome, terms: dict[str, Array]) -> tuple[str, float] | None:
    """A term with a level that is followed only briefly, and when that level's follow-up ends.

    `terms` holds each term's columns. A level counts if its curve has not levelled off, and if a quarter of the
    fall in everyone's curve comes after its longest time.
    """
    longest = min(_LONGEST_ROWS, len(outcome) // 10)
    late = np.argpartition(-outcome.time, longest)[:longest]
    for term, columns in terms.items():
        weights = np.random.default_rng(0).random(
            columns.shape[1]
        )  # so that each level has a code of its own
        late_levels = np.unique(columns[late] @ weights)
        if len(late_levels) > _MOST_LEVELS:
            continue
        codes = columns @ weights
        for level in late_levels:
            codes[abs(codes - level) < 1e-9] = np.nan
        absent = np.unique(codes[~np.isnan(codes)])
        for level in absent if len(absent) <= _MOST_LEVELS else []:
            group = outcome.take(np.flatnonzero(codes == level))
            if _ends_early(group, outcome):
                return term, float(group.time.max())
    return None


def _strata(outcome: Outcome) -> Iterator[Outcome]:
    """The largest strata. Each has a baseline of its own, and so cannot borrow follow-up from the others."""
    if outcome.stratum is not None:
        for stratum in np.argsort(-np.bincount(outcome.stratum))[:_MOST_LEVELS]:
            yield outcome.take(np.flatnonzero(outcome.stratum == stratum))


def falling_stratum(outcome: Outcome) -> float | None:
    """When follow-up ends in a stratum whose curve is clearly still falling then, or which ends early."""
    for group in _strata(outcome):
        if _can_be_judged(group) and (
            Levelling.of(group).chance < _CLEARLY_FALLING or _ends_early(group, outcome)
        ):
            return float(group.time.max())
    return None


def unseen_start(outcome: Outcome) -> float | None:
    """The time before which hardly anybody is followed, in all or in a stratum, if the events missed by that matter.

    A step function has no events where nobody is seen, and time with only n at risk counts as 1 / (n + 1) unseen.
    The hazard there is taken to be that of the next stretch of time.
    """
    if outcome.entry is None:
        return None
    for group in [outcome] if outcome.stratum is None else _strata(outcome):
        risk = RiskSet.of(group)
        start = risk.reaches(min(FEW_AT_RISK, risk.sizes.max() / 4))[0]
        if start == 0 or not (later := after(group, start)).n_events:
            continue
        unseen = risk.times[0] + np.diff(np.minimum(risk.times, start)) @ (1 / (risk.sizes + 1))
        end = max(2 * start, np.sort(later.time[later.event])[:_FEW_EVENTS][-1])
        rate = later.weights @ (later.event & (later.time <= end)) / person_time(later, start, end).sum()
        at_risk = risk.sizes[np.searchsorted(risk.times, later.time[later.event]) - 1]
        if unseen * rate > _MISSED_ERRORS * np.sqrt(later.weights[later.event] @ at_risk**-2.0):
            return start
    return None


def _can_be_judged(group: Outcome) -> bool:
    return bool(group.weights @ ~group.exact()[1] >= _LEAST_CENSORED and group.n_events)


def _ends_early(group: Outcome, everyone: Outcome) -> bool:
    if not _can_be_judged(group):
        return False
    then, at_end = KaplanMeier.of(everyone).survival(np.array([group.time.max(), np.inf]))
    return bool(then - at_end > (1 - at_end) / 4) and Levelling.of(group).chance <= 0.5
