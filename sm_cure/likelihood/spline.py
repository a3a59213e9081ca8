"""Royston and Parmar's flexible parametric baselines."""

from __future__ import annotations

import copy
import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Self, get_args

import numpy as np

from sm_cure._types import Array, Arrays, SplineScale
from sm_cure.combinations import Feature
from sm_cure.design.formula import Knots
from sm_cure.design.matrices import Matrix
from sm_cure.design.moments import column_moments
from sm_cure.design.predictors import Predictor, tvc_key
from sm_cure.design.quantiles import quantiles
from sm_cure.design.response import Outcome
from sm_cure.design.specials import read_knots
from sm_cure.exceptions import choose, flag
from sm_cure.likelihood.baselines import AtExit, Baseline, LogLogistic, LogNormal, StepRules
from sm_cure.likelihood.jet import Jet, compose, where
from sm_cure.likelihood.jumps import INFINITE
from sm_cure.likelihood.layout import Layout
from sm_cure.likelihood.spline_basis import Curve, SlopeBasis, dot
from sm_cure.likelihood.tape import Slot, Tape, column

_NO_HAZARD = -1e4
"""The log of a hazard of 0. It is finite, so that a censored row can multiply it by 0."""
_LEVEL = 1e-5
"""A slope below this counts as 0."""
_ROOM = 1.1
"""By default, a flat tail starts at least this many times as late as the last event."""


@dataclass(frozen=True, init=False)
class Spline:
    """A baseline that is a natural cubic spline in log time (Royston and Parmar 2002).

    Its hazard is never negative: wherever the spline would fall, it is held level.

    Parameters
    ----------
    knots : int or sequence of float
        The times of the interior knots; or their number, which puts them at equally spaced quantiles of the log
        event times. A quantile that ties put on another knot is left out.
    scale : {"hazard", "odds", "normal", "time"}
        The spline, plus the latency predictor, is the log cumulative hazard, the log odds of an event, or its probit.
        With no knots those are the Weibull, log-logistic and log-normal models. Under "time", the predictor
        stretches the time of a log cumulative hazard, so that coefficients are log time ratios.
    boundary : pair of float, optional
        The first and last knots. By default, the first and last event times; for the end of a flat tail, the
        `cure_threshold`, or else the end of follow-up or 1.1 times the last event time, whichever is later.
    flat_tail : bool
        The spline is log F(t), and reaches 0 smoothly at the last knot, after which nobody has the event. In
        `CurePromotionTime`, that is the cure model of Andersson et al. (2011).

    Examples
    --------
    >>> Spline(3, scale="odds")
    Spline(knots=3, scale='odds', boundary=None, flat_tail=False)
    """

    knots: Knots
    scale: SplineScale
    boundary: tuple[float, ...] | None
    flat_tail: bool

    def __init__(
        self,
        knots: int | Sequence[float],
        scale: SplineScale = "hazard",
        boundary: Sequence[float] | None = None,
        flat_tail: bool = False,
    ) -> None:
        ends = None if boundary is None else read_knots(boundary, "boundary")
        if not (ends is None or (isinstance(ends, tuple) and len(ends) == 2)):
            raise ValueError(f"boundary must be two times, the first and last knots, not {boundary!r}.")
        values = (
            read_knots(knots, "knots"),
            choose("scale", scale, get_args(SplineScale)),
            ends,
            flag("flat_tail", flat_tail),
        )
        for name, value in zip(("knots", "scale", "boundary", "flat_tail"), values):
            object.__setattr__(self, name, value)
        if self.flat_tail and self.scale != "hazard":
            raise ValueError(f"With flat_tail=True the spline is log F(t), so it takes no scale={scale!r}.")

    @property
    def kind(self) -> type[SplineBaseline]:
        """The class that evaluates it."""
        kinds = {"hazard": HazardSpline, "odds": OddsSpline, "normal": NormalSpline, "time": TimeSpline}
        return FlatSpline if self.flat_tail else kinds[self.scale]


class SplineBaseline(Baseline):
    """z = s(log t) + eta, where a subclass says what z is. See `spline_basis.py` for s.

    Attributes
    ----------
    bases : list of SlopeBasis
        Its own, and then one for each column of its `tvc` terms.
    slopes : ndarray
        The positions of all their coefficients.
    """

    feature, may_level_off, flat_tail = Feature.SPLINE, True, False

    @classmethod
    def build(cls, outcome: Outcome, request: object, rules: StepRules) -> Self:
        assert isinstance(request, Spline)
        return cls(outcome, request, rules.threshold)

    def __init__(self, outcome: Outcome, request: Spline, threshold: float = np.inf) -> None:
        super().__init__(outcome)
        time, event = outcome.exact()
        self.request, self._events = request, (np.log(time[event]), outcome.weights[event])
        first, last = time[event].min(), time[event].max()
        end = last
        if self.flat_tail:
            end = threshold if last < threshold < np.inf else max(time.max(), _ROOM * last)
        self.boundary = np.log(request.boundary or (first, end))
        if self.boundary[0] >= self.boundary[1]:
            raise ValueError("A Spline needs two or more distinct event times.")
        if (
            self.flat_tail
            and outcome.background is None
            and np.log(outcome.time[event].max()) >= self.boundary[1]
        ):
            raise ValueError(
                f"A flat tail has no hazard from its last knot, {np.exp(self.boundary[1]):g}, on, but there is an "
                f"event at {last:g}. End boundary= later than that."
            )
        self.bases, self.factors = [self.basis_for(request.knots, "Spline")], [np.ones((1, 1, 1))]
        self.cuts, self._columns = np.exp(self.bases[0].knots), list[tuple[str, int, float]]()
        self._tvc_matrices = list[Matrix]()

    def basis_for(self, knots: Knots, owner: str) -> SlopeBasis:
        low, high = self.boundary
        if isinstance(knots, int):
            inner = np.unique(quantiles(*self._events, knots + 1))
            inner = inner[(inner > low + 1e-9) & (inner < high - 1e-9)]
        elif len(inner := np.log(knots)) and not (low < inner[0] and inner[-1] < high):
            raise ValueError(
                f"The knots of {owner} must lie strictly between its boundary knots, {np.exp(low):g} and "
                f"{np.exp(high):g}, and {list(knots)} do not. They are times, not their logs."
            )
        if self.flat_tail and not len(inner):
            raise ValueError(
                f"With a flat tail, {owner} needs an interior knot: a straight line cannot level off."
            )
        return SlopeBasis(np.concatenate([[low], inner, [high]]), self.flat_tail)

    @property
    def label(self) -> str:
        return f"spline ({len(self.bases[0].knots) - 2}, {'flat tail' if self.flat_tail else self.request.scale})"

    def declare(self, layout: Layout, latency: Array, matrix: Matrix) -> None:
        self.declare_shapes(layout)
        self.count_time_in(self.unit, layout, {latency[0]: 1.0} if matrix.intercept else {})

    def declare_shapes(self, layout: Layout) -> None:
        names = [f"slope_{at}{self.suffix}" for at in range(self.bases[0].size)]
        self.index = self.slopes = layout.add("baseline", names, "shape")
        self._origin = np.zeros(len(names))

    def count_time_in(self, unit: float, layout: Layout, constant: Mapping[int, float]) -> None:
        """Internally the slopes are counted from 1, and the spline from its value at `unit`."""
        own, at_unit = self.slopes[: self.bases[0].size], self.bases[0](np.log(np.asarray(unit)))
        layout.shift[own] = 1
        for at, share in constant.items():
            layout.absorb(np.array([at]), own, at_unit, share)
            layout.shift[at] -= share * at_unit.sum()
        if constant and not self._origin.any():  # the first layout that is told is the internal one
            self._origin = at_unit

    def declare_regressions(self, layout: Layout, latency: Predictor) -> None:
        for number, (term, matrix) in enumerate(latency.tvc):
            basis = self.basis_for(term.knots, f"tvc({term.code})")
            for at, name in enumerate(matrix.names):
                names = [f"{name}_slope_{j}" for j in range(basis.size)]
                index = layout.add("tvc", names, "coefficient", 1 / matrix.scale[at])
                self.slopes, self.bases = np.append(self.slopes, index), [*self.bases, basis]
                self._columns.append((tvc_key(number), at, matrix.centre[at] / matrix.scale[at]))
            self._tvc_matrices.append(matrix)
            key = f"tvc_{term.code}"
            layout.terms[key] = self.slopes[-basis.size * len(matrix.names) :]
        self.regressions = self.slopes[self.bases[0].size :]
        self.cuts = np.exp(np.unique(np.concatenate([basis.knots for basis in self.bases])))

    def standardise_regressions(self, layout: Layout, unit: float) -> None:
        """A `tvc` variable's own latency coefficient becomes its effect at the time `unit`."""
        names = [name for matrix in self._tvc_matrices for name in matrix.names]
        scales = [scale for matrix in self._tvc_matrices for scale in column_moments(matrix, True).scale]
        indices = np.split(self.slopes, np.cumsum([basis.size for basis in self.bases]))
        for name, scale, basis, index in zip(names, scales, self.bases[1:], indices[1:]):
            layout.scale[index] = 1 / scale
            if f"latency_{name}" in layout.names and not self.flat_tail:
                own = np.array([layout.position(f"latency_{name}")])
                layout.absorb(own, index, basis(np.log(np.asarray(unit))))
                layout.passes = 2

    def for_records(self, arrays: Arrays) -> Self:
        if not self._columns:
            return self
        own = copy.copy(self)
        own.factors = self.factors[:1] + [
            column(arrays[key][:, at] + centre) if key in arrays else np.zeros((1, 1, 1))
            for key, at, centre in self._columns
        ]
        return own

    def coefficients(self, x: Array) -> Array:
        return (x[self.slopes].T + (np.arange(len(self.slopes)) < self.bases[0].size)).T

    def levels_off(self, x: Array) -> bool:
        """For any of its records; before `for_records`, where the `tvc` terms are 0."""
        last_slopes = self.coefficients(x)[np.cumsum([basis.size for basis in self.bases]) - 1]
        tail = sum(slope * factor for slope, factor in zip(last_slopes, self.factors))
        return not self.flat_tail and bool(np.any(tail < _LEVEL))

    def log_hazard_at_zero(self, x: Array) -> float | None:
        if self._columns:
            return None
        return -np.inf if self.coefficients(x)[0] <= 0 else super().log_hazard_at_zero(x)

    def _spline(self, tape: Tape, log_time: Array) -> tuple[Jet, Jet]:
        """s, and the log of its slope in time."""
        assert len(self.factors) == len(self.bases)
        g = self.coefficients(tape.x)
        curve, origin = (
            Curve(self.bases, self.factors),
            np.append(self._origin, np.zeros(len(g) - len(self._origin))),
        )
        found = curve.rising(log_time, g)
        if not tape.order:
            spline, slope = Jet(dot(found.design, g) - origin @ g), Jet(dot(found.slopes, g))
            return self._rounded(spline, slope, Jet(log_time)), _log_if(found.rises, slope) - log_time

        def linear(design: Array, value: Array | float) -> Jet:
            rows = np.broadcast_to(design, (*found.design.shape[:-1], len(g))).reshape(-1, len(g))
            return tape.variable(value, [Slot(self.slopes, rows)])

        design = found.design - origin
        spline, slope = linear(design, dot(design, g)), linear(found.slopes, dot(found.slopes, g))
        for vector, weight in found.bends if tape.order == 2 else ():
            moved = linear(vector, 0.0)
            spline = spline + moved * moved * (weight / 2)
        return self._rounded(spline, slope, Jet(log_time)), _log_if(found.rises, slope) - log_time

    def _rounded(self, spline: Jet, slope: Jet, place: Jet) -> Jet:
        """After the last knot s+ grows by max(slope, 0), and a maximum can lie on that corner. So round it off."""
        near = abs(slope.value) < _LEVEL
        if self.flat_tail or not near.any():
            return spline
        gap, beyond = _LEVEL - slope * np.where(slope.value < 0, -1.0, 1.0), place - self.boundary[1]
        return spline + gap * gap * beyond * (near * (beyond.value > 0) / (4 * _LEVEL))

    def standard(self, tape: Tape, z: Jet) -> tuple[Jet, Jet]:
        """The cumulative hazard, and the log of its derivative in z."""
        return z.exp(), z

    def positive_curves(self, tape: Tape, time: Array, eta: Jet) -> tuple[Jet, Jet]:
        spline, log_slope = self._spline(tape, np.log(time))
        cumulative, log_hazard = self.standard(tape, spline + eta)
        return cumulative, log_hazard + log_slope

    def at_exit(self, tape: Tape, time: Array, event: Array, eta: Jet) -> AtExit:
        cumulative, log_hazard = self.curves(tape, time, eta)
        impossible = event & (log_hazard.value < _NO_HAZARD / 2)
        return AtExit(
            cumulative, log_hazard + np.where(impossible, -np.inf, 0.0) if impossible.any() else log_hazard
        )


def _log_if(positive: Array, jet: Jet) -> Jet:
    if positive.all():
        return jet.log()
    return where(positive, where(positive, jet, Jet(1.0)).log(), Jet(_NO_HAZARD))


class HazardSpline(SplineBaseline):
    """z = log H."""


class OddsSpline(SplineBaseline):
    """z = log(1 / S - 1)."""

    effect, standard = "odds", LogLogistic.standard  # type: ignore[assignment]


class NormalSpline(SplineBaseline):
    """z = the probit of 1 - S."""

    effect, standard = "probit", LogNormal.standard  # type: ignore[assignment]


class FlatSpline(SplineBaseline):
    """H = -exp(eta) log(1 - exp(s)). So exp(s) is F at the events' mean covariates, where eta is 0."""

    has_intercept, anchored, may_level_off, flat_tail = False, True, False, True

    @property
    def end(self) -> float:
        return float(np.exp(self.boundary[1]))

    def positive_curves(self, tape: Tape, time: Array, eta: Jet) -> tuple[Jet, Jet]:
        log_share, log_slope = self._spline(tape, np.log(time))
        ended = log_share.value > -1e-60
        cumulative = -(-log_share).log1mexp()
        log_hazard = where(ended, Jet(_NO_HAZARD), log_share + log_slope + cumulative + eta)
        return where(ended, Jet(INFINITE), cumulative * eta.exp()), log_hazard


class TimeSpline(SplineBaseline):
    """log H = level + s(log t - eta). The knots are times at the events' mean covariates, where eta is 0."""

    effect, has_intercept, anchored = "time", False, True

    def declare(self, layout: Layout, latency: Array, matrix: Matrix) -> None:
        self.level = layout.add("baseline", [f"level{self.suffix}"], "intercept")[0]
        self.declare_shapes(layout)
        self.index = np.append(self.level, self.slopes)
        self.count_time_in(self.unit, layout, {})

    def count_time_in(self, unit: float, layout: Layout, constant: Mapping[int, float]) -> None:
        super().count_time_in(unit, layout, {self.level: 1.0})

    def steepness(self, x: Array) -> float:
        return float(max(self.coefficients(x).max(), 0.1))

    def positive_curves(self, tape: Tape, time: Array, eta: Jet) -> tuple[Jet, Jet]:
        """The basis moves with eta, and so from node to node: each coefficient has a channel of its own."""
        if not tape.order:
            spline, log_slope = self._spline(tape, np.log(time) - eta.value)
            z = spline + tape.scalar(self.level)
            return z.exp(), z + log_slope - eta
        place, g, curve = np.log(time) - eta, self.coefficients(tape.x), Curve(self.bases, self.factors)
        found, inputs = curve.rising(place.value, g), [place, *map(tape.scalar, self.slopes)]
        design, rises = found.design - self._origin, found.rises
        bend, twist = (curve.design(place.value, k) for k in (2, 3))

        def jet(own: Array, first: Array, second: Array) -> tuple[list[Array], dict[tuple[int, int], Array]]:
            """The derivatives of `own @ g`, whose columns have the derivatives `first` and `second` in the place."""
            mixed = {(0, j + 1): first[..., j] for j in range(len(g))}
            return [dot(first, g), *np.moveaxis(own, -1, 0)], {(0, 0): dot(second, g), **mixed}

        first, second = jet(design, found.slopes * rises[..., None], bend * rises[..., None])
        for (vector, weight), (j, k) in itertools.product(
            found.bends, itertools.combinations_with_replacement(range(len(g)), 2)
        ):
            second[j + 1, k + 1] = second.get((j + 1, k + 1), 0) + weight * vector[..., j] * vector[..., k]
        slope = compose(dot(found.slopes, g), inputs, *jet(found.slopes, bend, twist))
        z = self._rounded(compose(dot(design, g), inputs, first, second), slope, place) + tape.scalar(
            self.level
        )
        return z.exp(), z + _log_if(rises, slope) - np.log(time)
