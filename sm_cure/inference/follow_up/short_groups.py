"""Groups whose own follow-up ends too soon, which the pooled curve hides."""

from __future__ import annotations

import numpy as np

from sm_cure._types import Array
from sm_cure.design.response import Outcome
from sm_cure.estimation.kaplan_meier import KaplanMeier
from sm_cure.inference.follow_up.levelling import Levelling

_LONGEST_ROWS, _MOST_LEVELS, _LEAST_CENSORED = 200, 20, 10


def short_group(outcome: Outcome, terms: dict[str, Array]) -> tuple[str, float] | None:
    """A term with a level that is followed only briefly, and when that level's follow-up ends.

    `terms` holds each term's columns. A level counts if its curve has not levelled off, and if a quarter of the
    fall in everyone's curve comes after its longest time.
    """
    late = np.argpartition(-outcome.time, min(_LONGEST_ROWS, len(outcome) - 1))[:_LONGEST_ROWS]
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


def _ends_early(group: Outcome, everyone: Outcome) -> bool:
    if group.weights @ ~group.exact()[1] < _LEAST_CENSORED or not group.n_events:
        return False
    then, at_end = KaplanMeier.of(everyone).survival(np.array([group.time.max(), np.inf]))
    return bool(then - at_end > (1 - at_end) / 4) and Levelling.of(group).chance <= 0.5
