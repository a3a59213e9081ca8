"""Trials with too little, or ample, follow-up, recorded in each of the forms that the models take."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats

LATENCIES = {
    "Weibull 0.3": stats.weibull_min(0.3),
    "Weibull 0.5": stats.weibull_min(0.5),
    "Exponential": stats.expon(),
    "Weibull 2": stats.weibull_min(2),
    "Gamma 3": stats.gamma(3),
    "Log-normal 1": stats.lognorm(1),
    "Log-normal 2": stats.lognorm(2),
    "Log-logistic 2": stats.fisk(2),
}
CENSORING = ["administrative", "staggered", "uniform", "exponential"]
FORMS = ["Delayed entry", "Age as the time scale", "Intervals", "Background hazard"]
FLAWS = ["One time of 9999", "Three long times", "Times in ten steps"]


def _times(latency: str, n: int, covariates: bool, rng: np.random.Generator) -> pd.DataFrame:
    """The times of the uncured, with proportional hazards in `trt` and `x` if there are `covariates`."""
    trt, x = rng.integers(0, 2, n), rng.normal(size=n)
    risk = np.exp(covariates * (0.25 - 0.5 * trt + 0.3 * x))
    return pd.DataFrame({"trt": trt, "x": x, "true": LATENCIES[latency].isf(rng.random(n) ** (1 / risk))})


@cache
def _time_when(latency: str, covariates: bool, outlast: float) -> float:
    if not covariates:
        return float(LATENCIES[latency].isf(outlast))
    return float(_times(latency, 100_000, True, np.random.default_rng(0))["true"].quantile(1 - outlast))


@dataclass(frozen=True)
class Trial:
    """The study lasts `stretch` times as long as it takes for all but `outlast` of the uncured to fail."""

    latency: str
    cured: float
    outlast: float
    stretch: float
    censoring: str
    n: int
    covariates: bool = False
    form: str = "Right censoring"

    @property
    def end(self) -> float:
        return self.stretch * _time_when(self.latency, self.covariates, self.outlast)

    def _cohort(self, n: int, rng: np.random.Generator) -> pd.DataFrame:
        data = _times(self.latency, n, self.covariates, rng)
        shift = self.covariates * (0.8 * data["trt"] - 0.4 - 0.5 * data["x"])
        data.loc[rng.random(n) < special.expit(special.logit(self.cured) + shift), "true"] = np.inf
        shares = {
            "administrative": np.ones(n),
            "staggered": rng.uniform(0.5, 1, n),
            "uniform": rng.random(n),
            "exponential": np.minimum(rng.exponential(0.7, n), 1),
        }
        return data.assign(leaves=self.end * shares[self.censoring])

    def draw(self, rng: np.random.Generator) -> dict[str, Any]:
        """The arguments of `from_formula`, for a sample with the five events that every baseline can take."""
        while True:
            arguments = self._sample(rng)
            if arguments["data"]["event"].sum() >= 5:
                return arguments

    def _sample(self, rng: np.random.Generator) -> dict[str, Any]:
        late = self.form in ("Delayed entry", "Age as the time scale")
        data, left, options = self._cohort(self.n * (4 if late else 1), rng), "Surv(time, event)", {}
        if self.form == "Background hazard":
            # Rates double over the study, in which about a quarter of the cured die.
            first, growth = rng.lognormal(np.log(0.17 / self.end), 0.7, self.n), np.log(2) / self.end
            data["true"] = np.minimum(data["true"], np.log1p(growth * rng.exponential(1 / first)) / growth)
            options["background_hazard"] = first * np.exp(growth * np.minimum(data["true"], data["leaves"]))
        if self.form == "Times in ten steps":
            data[["true", "leaves"]] = np.ceil(data[["true", "leaves"]] / self.end * 10)
        data["time"], data["event"] = np.minimum(data["true"], data["leaves"]), data["true"] <= data["leaves"]

        if late:
            latest = min(_time_when(self.latency, self.covariates, 0.5), self.end / 2)
            data["entry"] = rng.uniform(-0.25, 1, len(data)).clip(0) * latest
            enters = data["time"] - data["entry"] > 1e-12 * self.end  # still apart once 50 years are added
            data, left = data[enters][: self.n].copy(), "Surv(entry, time, event)"
        if self.form == "Age as the time scale":
            data[["entry", "time"]] = 50 + 30 * data[["entry", "time"]] / self.end
        if self.form == "Intervals":
            step, phase, left = self.end / 12, rng.random(self.n), "Interval(lower, upper)"
            found = (np.ceil(data["true"] / step - phase) + phase) * step
            last_visit = (np.floor(data["leaves"] / step - phase) + phase) * step
            data["upper"] = found.where(found <= last_visit)
            data["lower"] = (found - step).where(found <= last_visit, last_visit).clip(0)
        if self.form == "One time of 9999":
            data.loc[0, ["time", "event"]] = 9999.0, False
        if self.form == "Three long times":
            data.loc[:2, "time"], data.loc[:2, "event"] = data["time"].max() * rng.uniform(1.5, 4, 3), False
        return {"formula": f"{left} ~ {'trt + x' if self.covariates else '1'}", "data": data, **options}
