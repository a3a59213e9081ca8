"""Deaths from other causes: one small life table, and rates that are passed by hand.

The table has bands of five years. Ages are whole, so that everyone's rate changes at whole years of follow-up.
Calendar years, and birthdays of each patient's own, are in test_lifetimes.py.
"""

import numpy as np
import pandas as pd

from sm_cure import LifeTable

AGES, YOUNGEST = np.arange(60, 101, 5), 70
RATES = {"f": 0.008 * np.exp(0.1 * (AGES - 60)), "m": 0.012 * np.exp(0.095 * (AGES - 60))}
CHANGES = np.arange(1.0, AGES[-1] - YOUNGEST + 1)


def match(unit="years"):
    """The patients' columns are `age`, `sex` and `smr`."""
    rates = pd.DataFrame(RATES).assign(age=AGES).melt("age", var_name="sex", value_name="rate")
    return LifeTable(rates, sex="sex", rate="rate").match(age="age", sex="sex", unit=unit, smr="smr")


class Ageing:
    """The table's rates for these patients, whose columns broadcast with the times."""

    changes = CHANGES

    def __init__(self, columns):
        self.smr, male = columns["smr"], columns["sex"] == "m"
        starts = [start - columns["age"] for start in AGES]
        rates = [np.where(male, *pair) for pair in zip(RATES["m"], RATES["f"])]
        self.bands = list(zip(starts, [*starts[1:], np.inf], rates))

    def rate(self, t):
        return sum(rate * ((start <= t) & (t < stop)) for start, stop, rate in self.bands)

    def cumulative(self, t):
        return sum(
            rate * (np.clip(t, start, stop) - np.clip(0, start, stop)) for start, stop, rate in self.bands
        )


class Constant:
    """One rate for everyone, or one for each patient."""

    changes, smr = (), 1.0

    def __init__(self, rates):
        self.rates = rates

    def rate(self, t):
        return self.rates * np.ones_like(t)

    def cumulative(self, t):
        return self.rates * t


def with_other_deaths(data, seed=11):
    """The same patients, with an age, a sex and an SMR. Some die of other causes before their time is up."""
    rng, size = np.random.default_rng(seed), len(data)
    columns = {
        "age": rng.integers(YOUNGEST, 88, size),
        "sex": rng.choice(["f", "m"], size),
        "smr": rng.choice([1.1, 1.6], size),
    }
    death = rng.exponential(1 / (Ageing(columns).rate(1.0) * columns["smr"])) + data.get("entry", 0.0)
    return data.assign(**columns, time=np.minimum(data.time, death), event=data.event | (death < data.time))
