"""A simulated cancer registry, and a walk through a life table that shares nothing with the package."""

from functools import cache

import numpy as np
import pandas as pd

from sm_cure import LifeTable

AGES, YEARS = np.arange(101), np.arange(1990, 2021)


def yearly_rate(age, male, year):
    """Gompertz's law by whole years, held at the table's edges."""
    age, year = np.minimum(np.floor(age), AGES[-1]), np.clip(year, YEARS[0], YEARS[-1])
    return 6e-5 * np.exp(0.09 * age + 0.4 * male - 0.02 * (year - 1990))


def rates_frame():
    frame = pd.MultiIndex.from_product([AGES, ["f", "m"], YEARS], names=["age", "sex", "year"]).to_frame(
        False
    )
    return frame.assign(rate=yearly_rate(frame["age"], frame["sex"] == "m", frame["year"]))


@cache
def table():
    return LifeTable(rates_frame(), sex="sex", year="year", rate="rate")


def match(**options):
    return table().match(**{"age": "age", "sex": "sex", "date": "dx", "unit": "years"} | options)


class Walk:
    """One patient's rates, between the times at which they have a birthday or the year changes."""

    def __init__(self, row):
        new_years = pd.date_range("1980-01-01", "2200-01-01", freq="YS")
        since = np.asarray((new_years - row["dx"]).days / 365.25)
        changes = np.concatenate([[0, 400], since, np.arange(250) - row["age"]])
        self.edges = np.unique(changes[changes >= 0])
        middle = (self.edges[1:] + self.edges[:-1]) / 2
        year = np.asarray(new_years.year)[np.searchsorted(since, middle) - 1]
        self.rates = yearly_rate(row["age"] + middle, row["sex"] == "m", year)
        self.totals = np.append(0, np.cumsum(self.rates * np.diff(self.edges)))

    def rate(self, times):
        return self.rates[np.searchsorted(self.edges, times, "right") - 1]

    def cumulative(self, times):
        return np.interp(times, self.edges, self.totals)


@cache
def _people(size):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {
            "age": rng.uniform(45, 88, size),
            "sex": rng.choice(["f", "m"], size),
            "dx": pd.Timestamp("1988-01-01") + pd.to_timedelta(rng.integers(0, 9000, size), "D"),
            "trt": rng.integers(0, 2, size),
            "site": rng.integers(0, 12, size),
        }
    )
    return frame, [Walk(row) for row in frame.to_dict("records")]


def walks(size=400):
    return _people(size)[1]


def uncured(frame):
    return 1 / (1 + np.exp(-0.4 + 0.7 * frame["trt"].to_numpy()))


def registry(size=400, seed=1):
    """The same people for every seed. The uncured die of the disease at a Weibull time, of shape 1.3 and scale 2."""
    rng, (frame, own) = np.random.default_rng(seed), _people(size)
    other = np.array([np.interp(rng.exponential(), walk.totals, walk.edges) for walk in own])
    disease = np.where(rng.random(size) < uncured(frame), 2 * rng.weibull(1.3, size), np.inf)
    death, end = np.minimum(other, disease), rng.uniform(6, 15, size)
    return frame.assign(time=np.minimum(death, end), dead=1 * (death <= end))


def gauss(edges, start, stop):
    """Nodes and weights from `start` to `stop`, in short panels that end at all the `edges`."""
    fine = [start + np.geomspace(1e-9, 1, 30), np.arange(0, stop, 0.5), [start, stop]]
    edges = np.unique(np.clip(np.concatenate([edges, *fine]), start, stop))
    nodes, weights = np.polynomial.legendre.leggauss(6)
    half = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + half * (nodes + 1)).ravel(), (half * weights).ravel()
