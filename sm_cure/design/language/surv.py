"""The left- and interval-censored forms of R's `Surv`, as the two ends of an `Interval`."""

from __future__ import annotations

import pandas as pd

from sm_cure.design.language.operators import Values
from sm_cure.exceptions import listing

RIGHT_CENSORED, EXACT, LEFT_CENSORED, WITHIN = 0, 1, 2, 3


def left(event: Values) -> pd.Series:
    """The flags of `type="left"`, 0/1 or 1/2, as the codes of `type="interval"`."""
    flags = pd.Series(event).astype(float)
    flags = flags - 1 if set(flags.dropna()) == {1, 2} else flags
    if not flags.dropna().isin([0, 1]).all():
        raise ValueError(f"the event takes the values {listing(flags.dropna().unique())}, not 0/1 or 1/2")
    return flags.map({0: LEFT_CENSORED, 1: EXACT})


def _known(time: Values, time2: Values, event: Values) -> pd.DataFrame:
    """The three as columns, all missing in a row that lacks one that it needs."""
    rows = pd.DataFrame({"time": time, "time2": time2, "event": event})
    if not rows["event"].dropna().isin(range(4)).all():
        raise ValueError(
            "the event must be 0 (right censored), 1 (exact), 2 (left censored) or 3 (an interval)"
        )
    lacking = rows["time"].isna() | rows["event"].isna() | ((rows["event"] == WITHIN) & rows["time2"].isna())
    return rows.mask(lacking, axis=0)


def lower(time: Values, time2: Values, event: Values) -> pd.Series:
    rows = _known(time, time2, event)
    return rows["time"].mask(rows["event"] == LEFT_CENSORED)


def upper(time: Values, time2: Values, event: Values) -> pd.Series:
    rows = _known(time, time2, event)
    return rows["time"].mask(rows["event"] == RIGHT_CENSORED).mask(rows["event"] == WITHIN, rows["time2"])
