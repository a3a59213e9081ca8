"""The posterior density in unconstrained coordinates, and its mode."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy import optimize

from sm_cure._types import Array, Numbers
from sm_cure.estimation import starts
from sm_cure.estimation.bayes.prior import JointPrior
from sm_cure.estimation.problem import Problem
from sm_cure.integration.derivatives import Derivatives
from sm_cure.integration.likelihood import Likelihood
from sm_cure.integration.objective import Point
from sm_cure.likelihood.jet import EXP_LIMIT
from sm_cure.likelihood.structures import PromotionTime
from sm_cure.priors import Priors


@dataclass(frozen=True)
class Tail:
    """The `levels` of a second rule, which serves wherever some element of z is over its limit."""

    limits: Array
    levels: dict[str, int]


@dataclass(frozen=True)
class Plan:
    """Where to centre the sampler and the quadrature. If `readapt`, the nodes move at each evaluation.

    `peaks` are the local modes that chains start from, so that R-hat can see a posterior with several.
    """

    mode: Array
    root: Array
    levels: dict[str, int]
    readapt: bool
    peaks: Array
    tail: Tail | None = None


@dataclass(frozen=True)
class Compiled:
    """Fast functions of z: the log density; that followed by its gradient; and the units' log-likelihoods."""

    value: Callable[[Array], Array]
    value_and_slope: Callable[[Array], Array]
    units: Callable[[Array], Array]


def _exponents(likelihood: Likelihood) -> Array:
    """The matrix that takes x to the predictors that enter an event's log density both as such and through exp."""
    model, arrays = likelihood.model, starts.row_arrays(likelihood)
    size, event = len(model.layout), likelihood.sample.outcome.event
    rows = [np.eye(size)[model.classes.log_theta if model.classes else []]]
    for key, index in model.coefficients.items():
        promotion = key == "incidence" and isinstance(model.structure, PromotionTime)
        if promotion or (key == "latency" and model.baseline.effect != "time"):
            rows.append(np.zeros((event.sum(), size)))
            rows[-1][:, index] = arrays[key][event]
    return np.unique(np.vstack(rows), axis=0)


def moved_to(base: Likelihood, x: Array) -> Likelihood:
    """A copy of `base` whose nodes have moved to where they belong at `x`."""
    if base.sample.gaps is None:
        return base.with_effects_adapted(Point(x), 0.3)
    moved = Likelihood(base.model, base.sample, base.levels, base.seed, base)
    moved.adapt(Point(x), 0.3)
    return moved


class Posterior:
    """The density of z: the standardised parameters, freed of their constraints.

    A standard deviation is exp(z), and an AR(1) term's rho is tanh(z).

    The gap from one class's log theta to the next is a ((1 + exp(z))**p - 1) / p.
    For the first class, whose log theta can have a very long tail, a = p = 1 and the gap is exp(z). For the others
    that would make a narrow curved valley, in which NUTS diverges. Their gaps are nearly linear from 0.2 to 5.

    Once it has `compiled` functions, its nodes must stay where they are. Those functions know nothing of the `tail`
    rule, so the plain code serves there.
    """

    compiled: Compiled | None = None
    tail: Likelihood | None = None

    def __init__(
        self, problem: Problem, priors: Priors | None, prior_only: bool, plan: Plan | None = None
    ) -> None:
        self.prior, self.prior_only = JointPrior(problem, priors), prior_only
        if prior_only and not self.prior.proper:
            raise ValueError("prior_only=True needs proper priors, not Flat or Jeffreys.")
        self.problem, model = problem, problem.model
        self.sds = np.flatnonzero([kind == "sd" for kind in model.layout.kinds])
        self.angles = np.flatnonzero([kind == "rho" for kind in model.layout.kinds])
        self.theta = model.classes.log_theta if model.classes else np.zeros(0, int)
        self.gaps = self.theta[:-1]
        first = np.arange(len(self.gaps)) == 0
        self.knees, self.powers = np.where(first, 1, 0.15), np.where(first, 1, 0.03)
        self.likelihood, self.readapt = (
            problem.likelihood(plan.levels if plan else None),
            bool(plan and plan.readapt),
        )
        self._exponents = np.zeros((0, len(model.layout))) if prior_only else _exponents(self.likelihood)
        if plan:
            self.likelihood.adapt(Point(self.to_x(plan.mode)), 0.01)
        if plan and plan.tail:
            self.tail, self._limits = problem.likelihood(plan.tail.levels), plan.tail.limits
            self.tail.adapt(Point(self.to_x(plan.mode)), 0.01)

    @property
    def has_rules(self) -> bool:
        """Whether some integral has an error that must be checked across the posterior."""
        return self.likelihood.adaptive or len(self.angles) > 0

    def _softened(self, z: Array) -> Array:
        return np.logaddexp(z[..., self.gaps], 0)

    def to_x(self, z: Array) -> Array:
        s = z.copy()
        s[..., self.sds] = np.exp(np.minimum(z[..., self.sds], 50))
        if len(self.angles):
            s[..., self.angles] = np.arcsin(np.tanh(z[..., self.angles]))
        s[..., self.gaps] = (
            np.expm1(np.minimum(self.powers * self._softened(z), 50)) * self.knees / self.powers
        )
        for lower, higher in zip(self.theta[-2::-1], self.theta[:0:-1]):
            s[..., lower] = s[..., higher] - s[..., lower]
        return self.prior.standard.to_internal(s)

    def to_z(self, x: Array) -> Array:
        z = self.prior.standard.from_internal(x).copy()
        z[..., self.sds] = np.log(np.maximum(z[..., self.sds], 1e-300))
        z[..., self.angles] = np.arcsinh(np.tan(z[..., self.angles]))
        softened = np.log1p(np.diff(x[..., self.theta]) * self.powers / self.knees) / self.powers
        z[..., self.gaps] = softened + np.log(np.maximum(-np.expm1(-softened), 1e-300))
        return z

    def log_jacobian(self, z: Array) -> Array:
        """log |dx / dz|, for one `z` or for each row of several."""
        logs = z[..., self.sds].sum(axis=-1) + self._log_gap_slopes(z).sum(axis=-1)
        if len(self.angles):
            logs = logs - np.log(np.cosh(z[..., self.angles])).sum(axis=-1)
        return logs + self.prior.standard.log_slopes.sum()

    def _log_gap_slopes(self, z: Array) -> Array:
        return np.log(self.knees) + z[..., self.gaps] + (self.powers - 1) * self._softened(z)

    def _barrier(self, x: Array) -> Numbers:
        """Minus infinity where the likelihood's exp is capped at an event, and 0 elsewhere.

        Beyond the cap the computed likelihood grows without bound, and one long step of NUTS can land there.
        """
        if not len(self._exponents):
            return 0.0
        return np.where(x @ self._exponents.T > EXP_LIMIT, -np.inf, 0.0).sum(axis=-1)

    def in_tail(self, z: Array) -> Array:
        """Whether the `tail` rule serves at `z`, or at each of its rows."""
        return (
            np.zeros(z.shape[:-1], bool) if self.tail is None else np.asarray((z > self._limits).any(axis=-1))
        )

    def at(self, x: Array) -> Likelihood:
        """The likelihood with nodes fit for `x`. They depend on `x` alone, as a sampler needs."""
        if self.tail is not None and self.in_tail(self.to_z(x)):
            return moved_to(self.tail, x)
        return moved_to(self.likelihood, x) if self.readapt else self.likelihood

    def log_density(self, x: Array) -> float:
        """The log posterior density of `x`, up to the marginal likelihood."""
        with np.errstate(all="ignore"):
            value = self.prior.log_density(x)[0] + (
                0 if self.prior_only else self.at(x).evaluate(Point(x), 0).value
            )
        return float(value) if np.isfinite(value) else -np.inf

    def values(self, zs: Array) -> Array:
        """The log density of each row of `zs`."""
        with np.errstate(all="ignore"):
            if self.compiled and not self.in_tail(zs).any():
                found = np.concatenate([self.compiled.value(z) for z in np.ascontiguousarray(zs)])
            else:
                x = self.to_x(zs)
                found = self.prior.log_density(x)[0] + self.log_jacobian(zs) + self._barrier(x)
                found += np.concatenate([units.sum(axis=0) for units in self.unit_batches(x)])
        return np.where(np.isfinite(found), found, -np.inf)

    def slopes(self, zs: Array) -> Array:
        return np.array([self(z)[1] for z in np.ascontiguousarray(zs)])

    def unit_batches(self, xs: Array) -> Iterator[Array]:
        """As `Likelihood.unit_batches`, with nodes fit for each row of `xs`; zeros if it is switched off."""
        if self.prior_only:
            return iter([np.zeros((1, len(xs)))])
        if self.readapt:
            return (self._units(x)[:, None] for x in xs)
        return self._on_fixed_nodes(xs) if self.tail is None else self._with_tail(xs)

    def _units(self, x: Array) -> Array:
        with np.errstate(all="ignore"):
            return self.at(x).evaluate(Point(x), 0).units

    def _with_tail(self, xs: Array) -> Iterator[Array]:
        with np.errstate(all="ignore"):
            far, done = self.in_tail(self.to_z(xs)), 0
        for units in self._on_fixed_nodes(xs):
            for at in np.flatnonzero(far[done : done + units.shape[1]]):
                units[:, at] = self._units(xs[done + at])
            done += units.shape[1]
            yield units

    def _on_fixed_nodes(self, xs: Array) -> Iterator[Array]:
        if compiled := self.compiled:
            parts = np.array_split(np.ascontiguousarray(self.to_z(xs)), len(xs) // 16 + 1)
            return (np.array([compiled.units(z) for z in part]).T for part in parts)
        return self.likelihood.unit_batches(xs)

    def with_prior(self, z: Array, x: Array, loglike: Numbers, score: Numbers) -> tuple[Numbers, Array]:
        """The log density of `z` and its gradient, given the log-likelihood and the score at its `x`."""
        value, slope = self.prior.log_density(x)
        slope = self.prior.standard.gradient_in_s(slope + score, x)
        slope[self.theta] = np.cumsum(slope[self.theta])
        of_jacobian = 1 + (1 - self.powers) * np.expm1(-self._softened(z))
        slope[self.gaps] = of_jacobian - slope[self.gaps] * np.exp(self._log_gap_slopes(z))
        slope[self.sds] = 1 + slope[self.sds] * np.exp(z[self.sds])
        if len(self.angles):
            slope[self.angles] = slope[self.angles] / np.cosh(z[self.angles]) - np.tanh(z[self.angles])
        return value + loglike + self.log_jacobian(z) + self._barrier(x), slope

    def __call__(self, z: Array) -> tuple[float, Array]:
        if self.compiled and (self.tail is None or not self.in_tail(z)):
            both = self.compiled.value_and_slope(z)
            return (both[0], both[1:]) if np.isfinite(both).all() else (-np.inf, np.zeros(len(z)))
        with np.errstate(all="ignore"):
            x = self.to_x(z)
            out = Derivatives(len(x), 0, 1) if self.prior_only else self.at(x).evaluate(Point(x), 1)
            value, slope = self.with_prior(z, x, out.value, out.score)
            return (float(value), slope) if np.isfinite(value + slope.sum()) else (-np.inf, np.zeros(len(z)))

    def climb(self, x: Array) -> tuple[float, Array]:
        def downhill(z: Array) -> tuple[float, Array]:
            value, slope = self(z)
            return min(-value, 1e100), -slope

        z = self.to_z(x)
        for _ in range(20):
            self.likelihood.adapt(Point(self.to_x(z)), 0.1)
            before, found = (
                self(z)[0],
                optimize.minimize(downhill, z, jac=True, method="L-BFGS-B", options={"maxcor": 30}),
            )
            z = found.x
            if not self.likelihood.adaptive or -found.fun - before < 0.1:
                break
        return -found.fun, z

    def plan(self, rng: np.random.Generator) -> Plan:
        """The mode, the Laplace approximation's scale, and the first rules, which are yet to be checked."""
        model, first = self.problem.model, starts.start(self.likelihood)
        points = [first, *(starts.scattered(first, model, rng) for _ in range(4 * (len(self.theta) > 1)))]
        heights, peaks = map(np.array, zip(*(self.climb(point.x) for point in points)))
        z = peaks[np.argmax(heights)]
        curvature = np.array(
            [(self(z - step)[1] - self(z + step)[1]) / 2e-4 for step in 1e-4 * np.eye(len(z))]
        )
        values, vectors = np.linalg.eigh((curvature + curvature.T) / 2)
        root = vectors / np.sqrt(np.maximum(abs(values), 0.1)) @ vectors.T
        return Plan(z, root, dict(self.likelihood.levels), False, peaks[heights > heights.max() - 5])
