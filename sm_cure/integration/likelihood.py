"""The observed-data likelihood of any model: rows, in blocks, with everything unseen integrated out."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import sparse

from sm_cure._types import Array
from sm_cure.design.study import Sample
from sm_cure.integration import entrants
from sm_cure.integration.candidates import TooManyNodesError
from sm_cure.integration.class_sum import ClassSum, is_plain
from sm_cure.integration.derivatives import Derivatives
from sm_cure.integration.integrals import nesting
from sm_cure.integration.integrals.base import Block, EffectsIntegral, Inside, Integral, Tree
from sm_cure.integration.integrals.factor import GammaIntegral
from sm_cure.integration.integrals.nesting import Kind
from sm_cure.integration.integrals.person import PersonIntegral
from sm_cure.integration.integrals.split import SCENARIOS, SplitIntegral
from sm_cure.integration.leaves import row_part, take
from sm_cure.integration.objective import Objective, Point
from sm_cure.integration.parts import Part
from sm_cure.integration.step_scores import StepScores, unit_step_scores
from sm_cure.likelihood.effects import CHAIN
from sm_cure.likelihood.jet import Jet
from sm_cure.likelihood.rows import RowModel
from sm_cure.likelihood.tape import Tape, column
from sm_cure.workers import pulse

BLOCK_POINTS = 24_000
"""Records times nodes in one block: few enough for the processor's cache, enough to hide Python's overhead."""
BLOCK_SCORES = 20_000_000
"""The most that they may be, times the parameters."""
MAX_UNIT_POINTS, MAX_POINTS = 10_000_000, 500_000_000
_SHORT_MOVE = 0.02
"""Over a shorter move, on the internal scale, a guide's second derivatives change too little to be worth renewing."""


class Likelihood(Objective):
    """The likelihood of `model` on `sample`, with quadrature at the given `levels` of refinement.

    Parameters
    ----------
    previous : Likelihood, optional
        The nodes start from where this one's have settled.
    integrate : bool
        False leaves out the integrals over clusters, for those who need the rows alone, as REML does.

    Attributes
    ----------
    integrals : dict
        By axis, from the outermost inward.
    levels : dict
        The refinement of each integral that has a rule, in the reverse of the order in which they are refined.
    unit : ndarray
        Each row's independent unit.
    points : float
        The records times nodes of one evaluation.
    divisor : Likelihood or None
        The units' chance of entering, if that needs integrals of its own; see `entrants.py`.
    """

    divisor: Likelihood | None = None
    _guide: Likelihood | None = None
    _guidance: tuple[Point, Derivatives] | None = None

    def __init__(
        self,
        model: RowModel,
        sample: Sample,
        levels: Mapping[str, int] | None = None,
        seed: int = 0,
        previous: Likelihood | None = None,
        integrate: bool = True,
    ) -> None:
        self.model, self.sample, self.seed = model, sample, seed
        self.unit, self._followed = sample.units(), sample.outcome
        earlier = {} if previous is None else previous.integrals
        inner = nesting.within_rows(model, sample, levels or {}, earlier, seed)
        outer = nesting.over_clusters(model, sample, levels or {}, earlier) if integrate else []
        self._nest([*outer, *inner])
        members = [member for integral in [*inner, *outer] for member in integral.members()]
        self.levels = {integral.axis: integral.level for integral in members if integral.n_levels}
        self.adaptive = any(integral.adaptive for integral in self.integrals.values())
        self.in_jumps = any(integral.in_jumps for integral in self.integrals.values())
        if integrate:
            size = BLOCK_POINTS * (2 if outer else 1) * math.prod(each.block_factor for each in self._nested)
            self._cut_blocks(int(min(size, BLOCK_SCORES / max(len(model.layout), 1))))
            if entrants.needs_divisor(model, sample):
                self._divide(levels or {}, previous)

    def _divide(self, levels: Mapping[str, int], previous: Likelihood | None) -> None:
        model, sample = entrants.until_entry(self.model, self.sample)
        own = {
            axis.removeprefix(entrants.PREFIX): at
            for axis, at in levels.items()
            if axis.startswith(entrants.PREFIX)
        }
        own = own or nesting.first_levels(model, sample)
        self.divisor = Likelihood(model, sample, own, self.seed, previous and previous.divisor)
        self._followed = entrants.from_the_start(self.sample.outcome)
        self.levels |= {entrants.PREFIX + axis: level for axis, level in self.divisor.levels.items()}
        self.adaptive |= self.divisor.adaptive
        self.points += self.divisor.points

    def integral(self, axis: str) -> Integral:
        """The integral of any axis in `levels`."""
        if self.divisor is not None and axis.startswith(entrants.PREFIX):
            return self.divisor.integrals[axis.removeprefix(entrants.PREFIX)]
        return self.integrals[axis]

    def _nest(self, nested: list[Integral]) -> None:
        self._nested = nested
        self.integrals = {member.axis: member for integral in nested for member in integral.members()}
        self.split = next((integral for integral in nested if isinstance(integral, SplitIntegral)), None)

    def _cut_blocks(self, size: int) -> None:
        """Cut the rows into blocks of whole units, with about `size` records times nodes in each."""
        records = np.ones(len(self.unit))
        for integral in reversed(self._nested):
            records = integral.records(records) * integral.n_nodes
        points = np.bincount(self.unit, records)
        if points.max() > MAX_UNIT_POINTS or points.sum() > MAX_POINTS:
            raise TooManyNodesError(
                f"The integrals need {points.sum():,.0f} quadrature nodes, {points.max():,.0f} of them in one cluster; "
                f"the limits are {MAX_POINTS:,} and {MAX_UNIT_POINTS:,}. Use fewer random effects, or method='reml'."
            )
        self.points = points.sum()
        block = (np.cumsum(points) - points) // size
        edges = np.append(np.flatnonzero(np.diff(block[self.unit], prepend=-1)), len(self.unit))
        self._blocks = [slice(start, stop) for start, stop in zip(edges, edges[1:])]

    def every(self, kind: type[Kind]) -> list[Kind]:
        """The integrals of one kind, from the outermost inward."""
        return [integral for integral in self.integrals.values() if isinstance(integral, kind)]

    def first(self, kind: type[Kind]) -> Kind | None:
        return next(iter(self.every(kind)), None)

    def surrounding(self) -> list[str]:
        """The axes of the effects that have other effects nested within them."""
        if self.split:
            return [side.outer.axis for side in self.split.sides if side.outer]
        return [integral.axis for integral in self.every(EffectsIntegral)[:-1]]

    def with_level(self, axis: str, level: int) -> Likelihood:
        return Likelihood(self.model, self.sample, {**self.levels, axis: level}, self.seed, self)

    def refined(self, axis: str) -> Likelihood | None:
        """The same likelihood with more nodes on one axis, or None if there can be no more."""
        if self.levels[axis] + 1 >= self.integral(axis).n_levels:
            return None
        try:
            return self.with_level(axis, self.levels[axis] + 1)
        except TooManyNodesError:
            return None

    def coarsest(self) -> Likelihood:
        """The same likelihood with the fewest nodes, back at the prior."""
        levels = dict.fromkeys(self.levels, 0)
        return Likelihood(self.model, self.sample, levels, self.seed) if self.levels else self

    def rough(self) -> Likelihood:
        """The same likelihood with too few nodes over its effects for anything but a climb's first steps."""
        levels = self.levels | {integral.axis: -1 for integral in self.every(EffectsIntegral)}
        return Likelihood(self.model, self.sample, levels, self.seed, self)

    def guided_by(self, coarse: Likelihood, known: tuple[Point, Derivatives] | None = None) -> Likelihood:
        """The same likelihood, but with the second derivatives of `coarse`, which cost far less.

        Newton's method then finds the same maximum, in nearly as few steps. They may be `known` at one point.
        """
        guided = copy.copy(self)
        guided._guide, guided._guidance = coarse, known
        return guided

    def of_units(self, point: Point, order: int) -> Derivatives:
        out = super().of_units(point, order)
        if self.divisor is not None:
            out.subtract(self.divisor.of_units(point, order))
        return out

    def evaluate(self, point: Point, order: int) -> Derivatives:
        if self._guide is None or order < 2:
            return super().evaluate(point, order)
        if self._guidance is None or point.distance(self._guidance[0]) > _SHORT_MOVE:
            self._guide.follow(point)
            self._guidance = point, self._guide.evaluate(point, 2)
        own, out = super().evaluate(point, 1), copy.copy(self._guidance[1])
        out.value, out.units, out.score, out.step_score = own.value, own.units, own.score, own.step_score
        return out

    def narrowed(self, index: Array) -> Likelihood:
        """The same likelihood, with derivatives in the parameters at `index` alone. All other slopes must be 0.

        It can have no integral but that over a person's start-stop rows.
        """
        assert all(isinstance(integral, PersonIntegral) for integral in self._nested)
        arrays, coefficients = dict(self.sample.arrays), {}
        for key, positions in self.model.coefficients.items():
            kept = np.isin(positions, index)
            coefficients[key], arrays[key] = (
                positions[kept],
                arrays[key] if kept.all() else arrays[key][:, kept],
            )
        narrow = copy.copy(self)
        narrow.model, narrow.sample = (
            replace(self.model, coefficients=coefficients),
            replace(self.sample, arrays=arrays),
        )
        narrow._nest([PersonIntegral(narrow.model) for _ in self._nested])
        narrow.wanted, narrow.divisor = index, self.divisor and self.divisor.narrowed(index)
        return narrow

    def unpenalised(self) -> Likelihood:
        """The log-likelihood alone, on the same nodes."""
        plain = copy.copy(self)
        plain.model = replace(self.model, penalty=None)
        return plain

    def fresh(self) -> Likelihood:
        """The same likelihood with its nodes back at the prior."""
        return Likelihood(self.model, self.sample, self.levels, self.seed) if self.adaptive else self

    def with_effects_adapted(self, point: Point, tolerance: float) -> Likelihood:
        """A copy whose random effects' nodes are where they belong at `point`. Its other nodes are shared."""
        moved, effects = copy.copy(self), (EffectsIntegral, SplitIntegral)
        moved._nest([copy.copy(own) if isinstance(own, effects) else own for own in self._nested])
        moved.divisor = None
        moved.adapt(point, tolerance, only=EffectsIntegral)
        moved.divisor = self.divisor and self.divisor.with_effects_adapted(point, tolerance)
        return moved

    def blocks(self, point: Point, order: int) -> Iterator[tuple[Part, Array]]:
        if not is_plain(self.model, self.sample.outcome):
            yield from ((tree.top, tree.weights) for tree in self.trees(point, order))
            return
        for rows in self._blocks:
            outcome, arrays = self.sample.outcome.take(rows), take(self.sample.arrays, rows)
            yield ClassSum(self.model, Tape(point.x, None, order), arrays, outcome), outcome.weights

    def trees(self, point: Point, order: int, holding: Array | None = None) -> Iterator[Tree]:
        """Each block's tree; or only those of the blocks that hold one of the rows in `holding`."""
        steps = (
            np.append(0, point.jumps)
            if self.in_jumps and point.jumps is not None
            else self.model.baseline.values(point.jumps)
        )
        new_tape: Callable[[], Tape] = partial(Tape, point.x, steps, order)
        if self.wanted is not None:
            new_tape = partial(new_tape().narrowed, self.wanted)
        blocks = self._blocks
        if holding is not None:
            stops = [rows.stop for rows in blocks]
            blocks = [blocks[at] for at in np.unique(np.searchsorted(stops, holding, "right"))]
        evaluate: Inside = self._outcome
        for integral in reversed(self._nested):
            evaluate = partial(integral.integrate, inside=evaluate)
        for rows in blocks:
            yield evaluate(
                Block(rows, self._followed.take(rows), take(self.sample.arrays, rows), {}, new_tape)
            )

    def _outcome(self, block: Block) -> Tree:
        """The innermost step: each record's outcome, with everything else known."""
        top, leaf, sums = row_part(self.model, block.new_tape(), block.arrays, block.outcome, block.nodes)
        return Tree(block.rows, top, block.outcome.weights, sums=sums, leaf=leaf)

    def posteriors(self, point: Point) -> dict[str, tuple[Array, Array]]:
        """For each sum over nodes: their posterior weights given the outer nodes, and given the data alone."""
        given: dict[str, list[Array]] = {}
        joint: dict[str, list[Array]] = {}
        out = Derivatives(len(point.x), 0, 0)
        with np.errstate(all="ignore"):
            for tree in self.trees(point, 0):
                pulse()
                tree.top.accumulate(np.ones((len(tree.weights), 1, 1)), out)
                for axis, total in tree.sums.items():
                    given.setdefault(axis, []).append(total.posterior)
                    joint.setdefault(axis, []).append(total.joint_posterior())
        return {axis: (np.concatenate(given[axis]), np.concatenate(joint[axis])) for axis in given}

    def adapt(
        self, point: Point, tolerance: float, only: type[Integral] = Integral, *, passes: int = 25
    ) -> None:
        if self.divisor is not None:
            self.divisor.adapt(point, tolerance, only, passes=passes)
        moving = [integral for integral in self.every(only) if integral.adaptive]
        self.follow(point)
        for _ in range(passes if moving else 0):
            posteriors = self.posteriors(point)
            move = max([integral.recentre(*posteriors[integral.axis]) for integral in moving])
            self.follow(point)
            if not move > tolerance:
                return

    def follow(self, point: Point) -> None:
        for integral in self._nested:
            integral.follow(point.x)
        if self.divisor is not None:
            self.divisor.follow(point)

    def cured_chances(self, point: Point) -> Array:
        """Each person's chance of being cured given all the data."""
        if self.split:
            cured = self.split.cured(self.posteriors(point)[SCENARIOS][1])
            return np.clip(cured / self.sample.outcome.weights, 0, 1)
        found, out = [], Derivatives(len(point.x), 0, 0)
        with np.errstate(all="ignore"):
            for tree in self.trees(point, 0):
                tree.top.accumulate(column(tree.weights), out)
                leaf = tree.leaf
                assert leaf is not None
                log_chance = self.model.structure.log_cure(Jet(leaf.xi)).value - leaf.outcome
                total = np.sum(leaf.weight * np.exp(np.minimum(log_chance, 300)), axis=(1, 2))
                found.append(total if tree.leaf_row is None else np.bincount(tree.leaf_row, total))
        outcome = self.sample.by_person()[0]
        # The cured have events too, at the background rate.
        rate = np.where(outcome.exact()[1], 0 if outcome.background is None else outcome.background, 1)
        return np.clip(np.concatenate(found) * rate / outcome.weights, 0, 1)

    def unit_weights(self) -> Array:
        """How many times each unit counts."""
        repeated = self.model.marker is not None or not self.sample.groups
        return self.sample.by_person()[0].weights if repeated else np.ones(self.unit[-1] + 1)

    def unit_values(self, point: Point) -> Array:
        """Each unit's weighted log-likelihood, with its events' log jumps."""
        values, outcome = self.evaluate(point, 0).units, self.sample.outcome
        log_jumps = self.model.baseline.log_jumps(outcome, point.jumps)
        return values + np.bincount(self.unit, outcome.weights * outcome.event * log_jumps)

    def unit_batches(self, xs: Array) -> Iterator[Array]:
        """The units' weighted log-likelihoods under each row of `xs`, some rows at a time; a column for each."""
        model = self.model
        parts = [model.baseline, *model.covariates]
        together = self.divisor is None and model.classes is None and all(part.batches for part in parts)  # type: ignore[attr-defined]
        together &= (
            self.split is None and len(self.every(EffectsIntegral)) < 2 and CHAIN not in self.integrals
        )
        together &= self.sample.outcome.continues is None and not self.every(GammaIntegral)
        size = max(1, int(BLOCK_POINTS // self.points)) if together else 1
        for start in range(0, len(xs), size):
            x = xs[start : start + size].T if size > 1 else xs[start]
            if self.divisor is not None:
                yield self.of_units(Point(x), 0).units[:, None]
                continue
            with np.errstate(all="ignore"):
                found = [tree.top.value[:, 0] * tree.weights[:, None] for tree in self.trees(Point(x), 0)]
            yield np.concatenate(found)

    def tape_scores(self, point: Point) -> tuple[Array, sparse.csr_array]:
        """Each unit's unweighted score in the parameters and in the tape's steps, without its events' log jumps."""
        size = self.model.baseline.n_jumps if self.in_jumps else self.model.baseline.n_values
        with np.errstate(all="ignore"):
            scores = [tree.top.scores() for tree in self.trees(point, 1)]
        dense = np.concatenate([part.dense[:, 0, 0] for part in scores])
        steps = sparse.csr_array((len(dense), size + 1))
        if size:
            steps = sparse.vstack([part.step_matrix(size + 1) for part in scores], format="csr")
        if self.divisor is None:
            return dense, steps
        late = 1.0 * (self.divisor.unit_weights() > 0)
        own_dense, own_steps = self.divisor.tape_scores(point)
        return dense - late[:, None] * own_dense, steps - sparse.diags_array(late) @ own_steps

    def unit_scores(self, point: Point) -> tuple[Array, StepScores | None]:
        """Each unit's unweighted score in the parameters, and in a Cox baseline's cumulative values."""
        dense, steps = self.tape_scores(point)
        if point.jumps is None:
            return dense, None
        outcome = self.sample.outcome
        shares = outcome.weights / self.unit_weights()[self.unit]
        events = replace(outcome, weights=shares).take(outcome.event)
        return dense, unit_step_scores(
            self.model.baseline.steps, point.jumps, steps, events, self.unit[outcome.event], self.in_jumps
        )
