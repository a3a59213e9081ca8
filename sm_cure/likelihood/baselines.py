"""Parametric latency distributions. A subclass with a `name` becomes a value of `baseline=`."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar, Literal, Self

import numpy as np
from scipy import special

from sm_cure._types import Array, Arrays
from sm_cure.combinations import Feature
from sm_cure.design.matrices import Matrix
from sm_cure.design.moments import column_moments
from sm_cure.design.predictors import SHAPE, Predictor
from sm_cure.design.response import Outcome
from sm_cure.design.strata import STRATUM
from sm_cure.likelihood import gamma_tails
from sm_cure.likelihood.jet import Jet
from sm_cure.likelihood.jumps import Steps
from sm_cure.likelihood.layout import Layout
from sm_cure.likelihood.tape import Slot, Tape, column

BASELINES: dict[str, type[Baseline]] = {}


@dataclass(frozen=True)
class StepRules:
    """What a baseline needs to know of its model; see `Steps`. A `mixture` has a zero tail by default."""

    normalised: bool = False
    exponential_tail: bool = False
    mixture: bool = False
    ties: str = "breslow"
    n_strata: int = 1
    threshold: float = np.inf


@dataclass(frozen=True)
class AtExit:
    """A row's cumulative hazard and log hazard when it leaves.

    If events are grouped, one happened after the cumulative hazard was `before`. The `log_jump` between the two is
    0 for a censored row.
    """

    cumulative: Jet
    log_hazard: Jet
    before: Jet | None = None
    log_jump: Jet | None = None


class Baseline:
    """A distribution of event times, shifted by the latency predictor.

    Attributes
    ----------
    effect : str
        What a latency coefficient is the log ratio of: "hazard", "time" or "odds"; or "probit", a shift.
    has_intercept : bool
        False when the baseline's own parameters play the latency intercept.
    anchored : bool
        Nothing plays it, so the predictor is measured from the events' mean covariates.
    event_at_zero : bool
        Whether the density at time 0 is finite and positive.
    shapes : dict
        The kind of each of the baseline's own parameters, by name. They all start at 0.
    batches : bool
        False if its own parameters must be scalars, so that a tape cannot hold several vectors at once.
    feature : Feature
        Its row in the table of combinations.
    has_density : bool
        False for a step function. Its jumps, at `jump_times`, are estimated beside the parameters and not among
        them; `steps` says more.
    normalised : bool
        Its jumps add up to 1.
    beyond : str
        How it goes on after the data end: by its own "shape"; "flat"; or at its "average" or "last" hazard.
    may_level_off : bool
        Some of its parameter values leave patients event-free for ever; see `levels_off`.
    index, level_index : ndarray
        The positions of its own parameters, and of those among them that play the latency intercept.
    regressions : ndarray
        The positions of the coefficients of `shape=` or of `tvc` terms.
    cuts : ndarray
        The times at which its hazard jumps or bends.
    stratum, present : ndarray or None
        With strata: each record's, once `for_records` has set that; and those that `among` has kept.
    suffix : str
        Ends the names of its parameters.
    """

    name: ClassVar[str]
    effect: ClassVar[str] = "hazard"
    has_intercept: ClassVar[bool] = True
    anchored: ClassVar[bool] = False
    event_at_zero: ClassVar[bool] = False
    shapes: ClassVar[dict[str, str]] = {}
    batches: ClassVar[bool] = True
    feature: ClassVar[Feature] = Feature.PARAMETRIC
    has_density: ClassVar[bool] = True
    may_level_off: ClassVar[bool] = False
    normalised, ties, suffix, shape_varies = False, "breslow", "", False
    stratum: Array | None = None
    present: Array | None = None
    regressions: Array = np.zeros(0, int)
    _shape_matrix: Matrix | None = None
    _shape_design: Array | None = None
    beyond: Literal["shape", "flat", "average", "last"] = "shape"

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            BASELINES[cls.name] = cls

    def __init__(self, outcome: Outcome) -> None:
        time, event = outcome.exact()
        positive = time[event & (time > 0)]
        self.unit = float(np.median(positive)) if len(positive) else 1.0
        self.index = self.level_index = np.zeros(0, int)
        self.cuts = self.jump_times = np.zeros(0)

    @classmethod
    def build(cls, outcome: Outcome, request: object, rules: StepRules) -> Self:
        """The baseline that `baseline=request` asks for."""
        return cls(outcome)

    def for_rows(self, outcome: Outcome) -> Self:
        """The same baseline for other rows, such as a bootstrap sample's."""
        return self

    def for_records(self, arrays: Arrays) -> Self:
        """The baseline of the records that have these designs. Only that gives curves, if they differ."""
        if SHAPE not in arrays and STRATUM not in arrays:
            return self
        own = copy.copy(self)
        own._shape_design = arrays.get(SHAPE)
        if STRATUM in arrays:
            own.stratum = column(arrays[STRATUM])
        return own

    def declare_regressions(self, layout: Layout, latency: Predictor) -> None:
        """Add the coefficients of `shape=`."""
        if latency.shape is not None:
            self._shape_matrix, self.regressions = latency.shape, layout.regression("shape", latency.shape)
            self._scale_shape(layout, latency.shape.centre, latency.shape.scale)

    def standardise_regressions(self, layout: Layout, unit: float) -> None:
        """Put the `regressions` on the scale of the default priors, in a layout that counts time in `unit`s."""
        if self._shape_matrix is not None:
            moments = column_moments(self._shape_matrix, centred=True)
            self._scale_shape(layout, moments.centre, moments.scale)

    def _scale_shape(self, layout: Layout, centre: Array, scale: Array) -> None:
        layout.scale[self.regressions] = layout.scale[self.index[0]] / scale
        layout.absorb(self.index[:1], self.regressions, centre)

    def first_shape(self, tape: Tape) -> Jet:
        """Its first parameter: each record's own under `shape=`, or before `for_records` that at the mean."""
        shape = tape.scalar(self.index[0])
        if self._shape_design is None:
            return shape
        return shape + tape.linear([Slot(self.regressions, self._shape_design, by_record=True)])

    def among(self, strata: Array) -> Self:
        """The same baseline, for patients who are all in some `strata`: it has only their jumps and cuts."""
        return self

    @property
    def parts(self) -> list[Baseline]:
        """The smooth baseline of each stratum; without strata, itself."""
        return [self]

    @property
    def end(self) -> float:
        """The time by which everyone uncured has had the event."""
        return np.inf

    @property
    def tails_from(self) -> float:
        """The time of a step function's last jump; with strata, the earliest of those."""
        return 0.0

    @property
    def n_jumps(self) -> int:
        return 0

    @property
    def n_values(self) -> int:
        """The number of `values`, after their leading 0."""
        return 0

    def values(self, jumps: Array | None) -> Array | None:
        """What a tape holds of a step function: 0, the running sums of the jumps, and any means of those."""
        return None

    def running_sums(self, jumps: Array | None) -> Array | None:
        """The `values` without the means, which only a fitted row needs."""
        return None if jumps is None else np.append(0, self.steps.running(jumps))

    def entry_times(self, entry: Array) -> Array:
        """The times at which `curves` gives what was accumulated before each entry."""
        return entry

    def at_exit(self, tape: Tape, time: Array, event: Array, eta: Jet) -> AtExit:
        """As `curves`, for a row's own exit, where ties may matter."""
        return AtExit(*self.curves(tape, time, eta))

    @property
    def label(self) -> str:
        """Its name in a summary."""
        return self.name

    @property
    def steps(self) -> Steps:
        """Where it jumps, and how many events there are at each jump. Only without `has_density`."""
        raise TypeError(f"The baseline {self.label} is no step function.")

    def log_jumps(self, outcome: Outcome, jumps: Array | None) -> Array | float:
        """What `curves` leaves out of the log hazard of each row's event."""
        return 0.0

    def total_log_jumps(self, jumps: Array | None) -> float:
        """The sum of `log_jumps` over the fitted events."""
        return 0.0

    def stretch(self, time: Array) -> Array | float:
        """What a tail after the last jump multiplies the cumulative hazard by."""
        return 1.0

    def levels_off(self, x: Array) -> bool:
        """Whether its cumulative hazard has a finite limit at these parameters."""
        return False

    def declare(self, layout: Layout, latency: Array, matrix: Matrix) -> None:
        """Add the baseline's parameters, and record what its time unit does to the latency intercept."""
        self.declare_shapes(layout)
        self.count_time_in(self.unit, layout, {latency[0]: 1.0} if matrix.intercept else {})
        if not matrix.intercept:
            self.unit = 1.0

    def declare_shapes(self, layout: Layout) -> None:
        added = [layout.add("baseline", [name + self.suffix], kind)[0] for name, kind in self.shapes.items()]
        self.index = np.array(added, int)

    def count_time_in(self, unit: float, layout: Layout, constant: Mapping[int, float]) -> None:
        """Make `layout` map from a scale on which time is in `unit`s.

        `constant` says how far to move which coefficients to add 1 to the latency predictor.
        """
        for at, share in constant.items():
            layout.shift[at] += share * np.log(unit) * (1 if self.effect == "time" else -1)

    def curves(self, tape: Tape, time: Array, eta: Jet) -> tuple[Jet, Jet]:
        """The cumulative hazard and the log hazard at `time`."""
        positive = time > 0
        if positive.all():
            return self.positive_curves(tape, time, eta)
        cumulative, log_hazard = self.positive_curves(tape, np.where(positive, time, self.unit * 1e-100), eta)
        return cumulative * positive, log_hazard

    def positive_curves(self, tape: Tape, time: Array, eta: Jet) -> tuple[Jet, Jet]:
        raise NotImplementedError

    def log_hazard_at_zero(self, x: Array) -> float | None:
        """Minus or plus infinity, if the hazard tends to 0 or grows without bound at time 0; else None."""
        if self.event_at_zero or len(self.regressions):
            return None
        times = self.unit * np.array([[[1e-200, 1e-100]]])
        earlier, later = self.positive_curves(Tape(x), times, Jet(0.0))[1].value.ravel()
        return None if abs(earlier - later) < 1e-9 else float(np.copysign(np.inf, earlier - later))

    def steepness(self, x: Array) -> float:
        """About how fast the log cumulative hazard moves with the latency predictor."""
        return 1.0


class Exponential(Baseline):
    """H = exp(eta) t."""

    name, event_at_zero = "exponential", True

    def positive_curves(self, tape: Tape, time: Array, eta: Jet) -> tuple[Jet, Jet]:
        return eta.exp() * (time / self.unit), eta - np.log(self.unit)


class Weibull(Baseline):
    """H = exp(eta) t**shape."""

    name, shapes = "weibull", {"log_shape": "log"}

    def count_time_in(self, unit: float, layout: Layout, constant: Mapping[int, float]) -> None:
        if self.shape_varies:
            return super().count_time_in(unit, layout, constant)
        for at, share in constant.items():
            layout.bend(at, self.index[0], -share * np.log(unit))

    def positive_curves(self, tape: Tape, time: Array, eta: Jet) -> tuple[Jet, Jet]:
        log_shape, log_time = self.first_shape(tape), np.log(time)
        power = log_shape.exp() * (log_time - np.log(self.unit))
        if (
            self.shape_varies
        ):  # no intercept can then take up unit**shape, so the model depends on the user's unit
            power = log_shape.exp() * log_time - np.log(self.unit)
        return (eta + power).exp(), eta + (power + log_shape - log_time)


class Gompertz(Baseline):
    """h = exp(eta + shape t). A negative shape leaves some patients event-free for ever."""

    name, event_at_zero, shapes = "gompertz", True, {"shape": "shape"}
    may_level_off = True

    def levels_off(self, x: Array) -> bool:
        return bool(np.any(self.first_shape(Tape(x)).value < 0))

    def declare_shapes(self, layout: Layout) -> None:
        self.pace = self.unit
        super().declare_shapes(layout)

    def count_time_in(self, unit: float, layout: Layout, constant: Mapping[int, float]) -> None:
        super().count_time_in(unit, layout, constant)
        layout.scale[self.index] /= unit

    def positive_curves(self, tape: Tape, time: Array, eta: Jet) -> tuple[Jet, Jet]:
        growth = self.first_shape(tape) * (time / self.pace)
        return (eta + (_log_exprel(growth) + np.log(time / self.unit))).exp(), eta + growth - np.log(
            self.unit
        )


def _log_exprel(y: Jet) -> Jet:
    """log((exp(y) - 1) / y), which is smooth through 0."""
    small, square = np.abs(y.value) < 0.1, np.minimum(np.abs(y.value), 1) ** 2
    size = np.where(small, 1.0, np.abs(y.value))
    rest = -np.expm1(-size)
    even = np.where(
        small,
        y.value / 2 + square * (1 / 24 - square * (1 / 2880 - square * (1 / 181440 - square / 9676800))),
        np.maximum(y.value, 0) + np.log(rest / size),
    )
    slope = np.where(
        small,
        y.value * (1 / 12 - square * (1 / 720 - square * (1 / 30240 - square / 1209600))),
        np.sign(y.value) * (1 / rest - 0.5 - 1 / size),
    )
    curvature = np.where(
        small,
        1 / 12 - square * (1 / 240 - square * (1 / 6048 - square / 172800)),
        size**-2 - (1 - rest) / rest**2,
    )
    return y.apply(even, 0.5 + slope, curvature)


class AcceleratedBaseline(Baseline):
    """log T = eta + Z / precision, for a standard variable Z."""

    effect = "time"

    def log_precision(self, tape: Tape) -> Jet:
        return self.first_shape(tape)

    def steepness(self, x: Array) -> float:
        return float(np.exp(np.max(self.log_precision(Tape(x)).value)))

    def standard(self, tape: Tape, z: Jet) -> tuple[Jet, Jet]:
        """The cumulative hazard and the log hazard of Z."""
        raise NotImplementedError

    def positive_curves(self, tape: Tape, time: Array, eta: Jet) -> tuple[Jet, Jet]:
        log_precision, log_time = self.log_precision(tape), np.log(time)
        z = (log_time - np.log(self.unit) - eta) * log_precision.exp()
        cumulative, log_hazard = self.standard(tape, z)
        return cumulative, log_hazard + (log_precision - log_time)


class WeibullAft(AcceleratedBaseline):
    """H = (t / exp(eta))**shape."""

    name, shapes = "weibull_aft", {"log_shape": "log"}

    def standard(self, tape: Tape, z: Jet) -> tuple[Jet, Jet]:
        return z.exp(), z


class LogLogistic(AcceleratedBaseline):
    """S = 1 / (1 + (t / exp(eta))**shape)."""

    name, shapes = "loglogistic", {"log_shape": "log"}

    def standard(self, tape: Tape, z: Jet) -> tuple[Jet, Jet]:
        return z.softplus(), -(-z).softplus()


def log_normal_cdf(z: Jet) -> Jet:
    value = special.log_ndtr(z.value)
    if not z.first:
        return Jet(value)
    ratio = np.sqrt(2 / np.pi) / special.erfcx(-np.minimum(z.value, 30) / np.sqrt(2))
    return z.apply(value, ratio, -ratio * (z.value + ratio))


class LogNormal(AcceleratedBaseline):
    """log T is normal with mean eta and standard deviation sigma."""

    name, shapes = "lognormal", {"log_sigma": "log"}

    def log_precision(self, tape: Tape) -> Jet:
        return -self.first_shape(tape)

    def standard(self, tape: Tape, z: Jet) -> tuple[Jet, Jet]:
        cumulative = -log_normal_cdf(-z)
        return cumulative, cumulative + z.apply(-(z.value**2 + np.log(2 * np.pi)) / 2, -z.value, -1.0)


class Gamma(AcceleratedBaseline):
    """T is gamma with scale exp(eta)."""

    name, shapes = "gamma", {"log_shape": "log"}

    def log_precision(self, tape: Tape) -> Jet:
        return Jet(0.0)

    def steepness(self, x: Array) -> float:
        return float(np.exp(np.max(self.first_shape(Tape(x)).value, initial=0) / 2))

    def standard(self, tape: Tape, z: Jet) -> tuple[Jet, Jet]:
        return gamma_tails.gamma_curves(z, self.first_shape(tape))


class GeneralisedGamma(LogNormal):
    """Prentice's generalised gamma with location eta, scale sigma and shape Q."""

    name, shapes = "gengamma", {"log_sigma": "log", "Q": "shape"}

    def steepness(self, x: Array) -> float:
        return super().steepness(x) * max(abs(x[self.index[1]]), 1.0)

    def standard(self, tape: Tape, z: Jet) -> tuple[Jet, Jet]:
        return gamma_tails.generalised_gamma_curves(z, tape.scalar(self.index[1]))
