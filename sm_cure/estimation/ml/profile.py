"""The log-likelihood as a function of the parameters alone."""

from __future__ import annotations

import numpy as np

from sm_cure._types import Array
from sm_cure.estimation import starts
from sm_cure.estimation.newton import Constraint, Local, Newton
from sm_cure.integration.likelihood import Likelihood
from sm_cure.integration.objective import Point


class Profile:
    """At each `x`, the nodes are settled and any Cox baseline is at its best."""

    def __init__(self, likelihood: Likelihood, jumps: Array | None = None) -> None:
        self.likelihood, self._jumps = likelihood.fresh(), jumps
        self._point: Point | None = None

    def point(self, x: Array) -> Point:
        if self._point is not None and np.array_equal(x, self._point.x):
            return self._point
        if self._point is None or np.max(abs(x - self._point.x), initial=0) > 0.5:
            self.likelihood, jumps = self.likelihood.fresh(), self._jumps if self._point is None else None
        else:
            jumps = self._point.jumps
        likelihood, layout = self.likelihood, self.likelihood.model.layout
        point = Point(x.copy(), starts.start_jumps(likelihood, x) if jumps is None else jumps)
        held = Constraint(layout, dict(enumerate(layout.to_user(x))))
        for _ in range(20):
            likelihood.adapt(point, 1e-7)
            if point.jumps is None:
                break
            optimum = Newton(likelihood, held).run(point, 200, 1e-18)
            point = Point(point.x, optimum.point.jumps)
            if optimum.gain < 1e-10 or not likelihood.adaptive:
                break
        self._point = point
        return point

    def value(self, x: Array) -> float:
        point = self.point(x)
        return self.likelihood.evaluate(point, 0).value

    def score(self, x: Array) -> Array:
        point = self.point(x)
        return self.likelihood.evaluate(point, 1).score

    def local(self, x: Array) -> Local:
        point = self.point(x)
        out = self.likelihood.evaluate(point, 2)
        return Local(self.likelihood, point, out, Constraint(self.likelihood.model.layout), exact=True)
