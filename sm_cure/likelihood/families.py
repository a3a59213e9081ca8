"""Regression families for covariates, missingness indicators and the marker.

A subclass with a `name` becomes a value of `Covariate(family=...)`.
"""

from __future__ import annotations

from typing import ClassVar

import numpy as np
from scipy import special

from sm_cure._types import Array, Arrays
from sm_cure.design.incomplete import Regression
from sm_cure.likelihood.jet import Jet, compose, where
from sm_cure.likelihood.layout import Layout
from sm_cure.likelihood.tape import Slot, Tape, column

FAMILIES: dict[str, type[Family]] = {}


def normal_log_density(residual: Jet, log_sd: Jet) -> Jet:
    precision = np.exp(-2 * np.maximum(log_sd.value, -50))
    slope = residual.value * precision
    square = residual.value * slope
    value = -square / 2 - (log_sd.value + np.log(2 * np.pi) / 2)
    if not (residual.first or log_sd.first):
        return Jet(value)
    curvature = {(0, 0): -precision, (0, 1): 2 * slope, (1, 1): -2 * square}
    return compose(value, (residual, log_sd), (-slope, square - 1), curvature)


class Family:
    """The distribution of a response given one regression's design. `support` is as in `Column`,
    and `batches` as in `Baseline`.
    """

    name: ClassVar[str]
    support: ClassVar[str]
    meaning: ClassVar[str]
    batches: ClassVar[bool] = True

    def __init_subclass__(cls) -> None:
        FAMILIES[cls.name] = cls

    def __init__(self, regression: Regression, layout: Layout) -> None:
        self.regression, self.key = regression, regression.predictor.key
        self.matrix, self.response = regression.predictor.matrix, regression.response
        self.declare(layout)

    def declare(self, layout: Layout) -> None:
        self.index = layout.regression(self.key, self.matrix)

    def start(self, x: Array, response: Array) -> None:
        """Write starting values into `x`, where zeros will not do."""

    def predictor(self, tape: Tape, arrays: Arrays, index: Array) -> Jet:
        offset = arrays.get(f"{self.key}.offset")
        scaled = None if offset is None else column(offset) / self.response.spread
        return tape.linear([Slot(index, arrays[self.key])], scaled)

    def log_density(self, tape: Tape, arrays: Arrays) -> Jet:
        """The log density of the response on its natural scale."""
        return self.given(tape, arrays, column(arrays[f"{self.key}.y"]))

    def given(self, tape: Tape, arrays: Arrays, y: Array) -> Jet:
        raise NotImplementedError


class Normal(Family):
    name, support, meaning = "normal", "real", "normal; coefficients shift the mean"

    def declare(self, layout: Layout) -> None:
        self.index = layout.regression(self.key, self.matrix, self.response.spread, self.response.location)
        names = [f"log_sd[{cell}]" for cell in self.regression.spreads] or ["log_sd"]
        self.log_sd = layout.add(self.key, names, "log", shift=np.log(self.response.spread))
        self.unabsorbed = 0.0 if self.matrix.intercept else self.response.location / self.response.spread

    def given(self, tape: Tape, arrays: Arrays, y: Array) -> Jet:
        log_sd = tape.linear([Slot(self.log_sd, arrays.get(f"{self.key}.cell"))])
        residual = self.predictor(tape, arrays, self.index) - (y + self.unabsorbed)
        return normal_log_density(residual, log_sd) - np.log(self.response.spread)


class LogNormal(Normal):
    name, support, meaning = "lognormal", "positive", "log-normal; coefficients shift the mean of the log"

    def given(self, tape: Tape, arrays: Arrays, y: Array) -> Jet:
        return super().given(tape, arrays, y) - (self.response.location + self.response.spread * y)


class Logistic(Family):
    name, support, meaning = "logistic", "binary", "logistic; log odds of the higher value"

    def start(self, x: Array, response: Array) -> None:
        x[self.index[: self.matrix.intercept]] = special.logit(np.clip(response.mean(), 0.02, 0.98))

    def given(self, tape: Tape, arrays: Arrays, y: Array) -> Jet:
        return -(self.predictor(tape, arrays, self.index) * (1.0 - 2 * y)).softplus()


class Poisson(Family):
    name, support, meaning = "poisson", "count", "Poisson; log rate ratios"

    def start(self, x: Array, response: Array) -> None:
        x[self.index[: self.matrix.intercept]] = np.log(response.mean())

    def given(self, tape: Tape, arrays: Arrays, y: Array) -> Jet:
        eta = self.predictor(tape, arrays, self.index)
        return eta * y - eta.exp() - special.gammaln(y + 1)


class Multinomial(Family):
    name, support, meaning = "multinomial", "levels", "multinomial; log odds against the first level"

    def declare(self, layout: Layout) -> None:
        self.indices = [
            layout.regression(f"{self.key}[{level}]", self.matrix) for level in self.response.levels[1:]
        ]
        self.index = np.concatenate(self.indices)
        layout.blocks[self.index[0] :] = [self.key] * len(self.index)

    def given(self, tape: Tape, arrays: Arrays, y: Array) -> Jet:
        etas = [self.predictor(tape, arrays, index) for index in self.indices]
        logits = np.array([np.zeros_like(etas[0].value), *(eta.value for eta in etas)])
        logs = logits - logits.max(axis=0)
        logs -= np.log(np.exp(logs).sum(axis=0))
        chances = np.exp(logs[1:])
        pairs = [(i, j) for i in range(len(etas)) for j in range(i, len(etas))] if tape.order == 2 else []
        return compose(
            logs[y.ravel(), np.arange(len(y))],
            etas,
            [(y == level + 1) - chance for level, chance in enumerate(chances)],
            {(i, j): chances[i] * (chances[j] - (i == j)) for i, j in pairs},
        )


class CumulativeLogit(Family):
    """P(y <= k) = expit(threshold[k] - eta); the thresholds are the first and the logs of its increments."""

    name, support, meaning = "cumulative_logit", "levels", "cumulative logit; log odds of a higher level"
    batches = False

    def declare(self, layout: Layout) -> None:
        self.index = layout.regression(self.key, self.matrix)
        self.first = layout.add(self.key, ["threshold"], "intercept")
        self.gaps = layout.add(self.key, [f"log_gap[{level}]" for level in self.response.levels[1:-1]], "log")
        layout.absorb(self.first, self.index, self.matrix.centre, share=-1)

    def given(self, tape: Tape, arrays: Arrays, y: Array) -> Jet:
        gaps, level = np.exp(np.clip(tape.x[self.gaps], -50, 50)), np.arange(1, len(self.gaps) + 1)
        passed, own = (y[:, 0] > level) * gaps, (y[:, 0] == level) * gaps
        lower = tape.scalar(self.first[0]) - self.predictor(tape, arrays, self.index)
        lower = lower + tape.variable(column(passed.sum(axis=1)), [Slot(self.gaps, passed, curved=True)])
        width = tape.variable(column(own.sum(axis=1)), [Slot(self.gaps, own, curved=True)])
        # expit(b) - expit(a) = expit(b) expit(-a) (1 - exp(a - b)), without cancellation.
        bottom, top = y == 0, y == len(gaps) + 1
        ends = lower.softplus() * (1.0 * ~bottom) + (-lower - width).softplus() * (1.0 * ~top)
        return where(bottom | top, Jet(0.0), (width + (bottom | top)).log1mexp()) - ends
