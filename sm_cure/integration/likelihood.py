"""The observed-data likelihood of any model: rows, in blocks, with everything unseen integrated out."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import sparse

from sm_cure._types import Array, Arrays
from sm_cure.design.response import Outcome
from sm_cure.design.study import Sample
from sm_cure.integration import paths
from sm_cure.integration.candidates import Candidates, TooManyNodesError
from sm_cure.integration.chain import OverChain, hermite_basis
from sm_cure.integration.derivatives import Derivatives
from sm_cure.integration.leaves import LEAF, covariate_term, row_part, take
from sm_cure.integration.nodes import LADDERS, AdaptiveNodes, gauss_hermite
from sm_cure.integration.objective import Objective, Point
from sm_cure.integration.parts import Function, OverNodes, OverRecords, Part, Sum, Term
from sm_cure.likelihood.jet import Jet
from sm_cure.likelihood.rows import Nodes, RowModel
from sm_cure.likelihood.structures import Transformed
from sm_cure.likelihood.tape import Tape, column

CHAIN_LADDER = (20, 30, 46, 70, 106)
BLOCK_POINTS = 24_000
"""Records times nodes in one block: few enough for the processor's cache, enough to hide Python's overhead."""
MAX_UNIT_POINTS, MAX_POINTS = 10_000_000, 500_000_000
CHAIN, GAPS, TIME = "chain", "(gaps)", "(time)"


def _span(sorted_values: Array, within: slice) -> slice:
    return slice(*np.searchsorted(sorted_values, [within.start, within.stop]))


@dataclass
class Tree:
    """One block's parts. `integrals` holds those whose posterior weights are of interest, by axis."""

    rows: slice
    top: Part
    weights: Array
    integrals: dict[str, Any] = field(default_factory=dict)
    leaf: Any = None


class Likelihood(Objective):
    """The likelihood of `model` on `sample`, with quadrature at the given `levels` of refinement.

    Attributes
    ----------
    axes : dict
        Adaptive nodes for each grouping factor, outermost first.
    levels : dict
        The refinement of each integral that has a choice of it, and `most_levels` the number of choices.
    """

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
        self.levels: dict[str, int] = {}
        self.most_levels: dict[str, int] = {}
        self._requested = levels or {}
        self.candidates = self.path = None
        self.unit = next(iter(sample.groups.values()), np.arange(len(sample.outcome)))
        records = np.ones(len(sample.outcome))
        if sample.gaps is not None:
            self.candidates = Candidates(
                sample.gaps, self._requested.get(GAPS, 0), seed, previous.candidates if previous else None
            )
            self._level(GAPS, range(self.candidates.most_levels))
            records = np.diff(self.candidates.starts).astype(float)
        if sample.timeline is not None:
            level = self._level(
                TIME, range(len(paths.LADDER) if sample.timeline.moving and not model.cox else 1)
            )
            self.path = paths.lay_path(model, sample.timeline, sample.outcome.time[:, None], level)
            self.in_jumps = model.cox is not None
            records += np.bincount(self.path.owner, minlength=len(records))
        if sample.visit_owner is not None:
            records += np.bincount(sample.visit_owner, minlength=len(records)) / 2
        self.axes: dict[str, AdaptiveNodes] = {}
        if integrate:  # REML needs the rows alone
            self._lay_nodes(np.bincount(self.unit, records), previous)
        self.adaptive = bool(self.axes) or bool(
            self.candidates and any(p.nodes for p in self.candidates.patterns)
        )

    def _level(self, axis: str, ladder: Any) -> int:
        self.levels[axis], self.most_levels[axis] = (
            min(self._requested.get(axis, 0), len(ladder) - 1),
            len(ladder),
        )
        return int(ladder[self.levels[axis]])

    def _lay_nodes(self, records: Array, previous: Likelihood | None) -> None:
        effects, groups = self.model.effects, self.sample.groups
        dimensions = {name: sum(effect.size for effect in effects if effect.axis == name) for name in groups}
        sizes = {name: self._level(name, LADDERS[number]) for name, number in dimensions.items() if number}
        self.chain = next((effect for effect in effects if effect.axis == CHAIN), None)
        self.grid = hermite_basis(self._level(CHAIN, CHAIN_LADDER))[0] if self.chain else np.zeros(1)
        points = (
            records * len(self.grid) * np.prod([size ** dimensions[name] for name, size in sizes.items()])
        )
        if points.max() > MAX_UNIT_POINTS or points.sum() > MAX_POINTS:
            raise TooManyNodesError(
                f"The integrals need {points.sum():,.0f} quadrature nodes, {points.max():,.0f} of them in one cluster; "
                f"the limits are {MAX_POINTS:,} and {MAX_UNIT_POINTS:,}. Use fewer random effects, or method='reml'."
            )
        for name, size in sizes.items():
            shape = (int(groups[name][-1]) + 1, *map(len, self.axes.values()))
            self.axes[name] = AdaptiveNodes(gauss_hermite(size, dimensions[name]), shape)
            if previous is not None:
                self.axes[name].copy_from(previous.axes[name])
        self.points = points.sum()
        block = (np.cumsum(points) - points) // (BLOCK_POINTS * (2 if self.axes or self.chain else 1))
        edges = np.append(np.flatnonzero(np.diff(block[self.unit], prepend=-1)), len(self.unit))
        self._rows = [slice(start, stop) for start, stop in zip(edges, edges[1:])]

    def with_level(self, axis: str, level: int) -> Likelihood:
        return Likelihood(self.model, self.sample, {**self.levels, axis: level}, self.seed, self)

    def refined(self, axis: str) -> Likelihood | None:
        """The same likelihood with more nodes on one axis, or None if there can be no more."""
        if self.levels[axis] + 1 >= self.most_levels[axis]:
            return None
        try:
            return self.with_level(axis, self.levels[axis] + 1)
        except TooManyNodesError:
            return None

    def fresh(self) -> Likelihood:
        """The same likelihood with its nodes back at the prior."""
        return Likelihood(self.model, self.sample, self.levels, self.seed) if self.adaptive else self

    def blocks(self, point: Point, order: int) -> Iterator[tuple[Part, Array]]:
        return ((tree.top, tree.weights) for tree in self.trees(point, order))

    def trees(self, point: Point, order: int, holding: Array | None = None) -> Iterator[Tree]:
        """Each block's tree; or only those of the blocks that hold one of the rows in `holding`."""
        steps = np.append(0, point.jumps) if self.in_jumps and point.jumps is not None else point.cumulative()
        blocks = self._rows
        if holding is not None:
            stops = [rows.stop for rows in blocks]
            blocks = [blocks[at] for at in np.unique(np.searchsorted(stops, holding, "right"))]
        return (self._tree(rows, lambda: Tape(point.x, steps, order)) for rows in blocks)

    def _tree(self, rows: slice, new_tape: Any) -> Tree:
        outcome, size = self.sample.outcome.take(rows), rows.stop - rows.start
        groups = {name: codes[rows] - codes[rows.start] for name, codes in self.sample.groups.items()}
        nodes, log_weights = {}, {}
        for depth, (name, axis) in enumerate(self.axes.items()):
            first = self.sample.groups[name][rows.start]
            points, log_weight = axis.normal_points(slice(first, first + groups[name][-1] + 1))
            nodes[name] = (points if depth else points[:, :, None])[groups[name]]
            log_weights[name] = log_weight if depth else log_weight[:, :, None]
        tree = self._row_tree(rows, outcome, nodes, new_tape)
        part, weights = tree.top, outcome.weights
        if self.model.marker is not None:
            # A subject is one row, so its weight repeats the whole unit.
            part = Sum(size, [(part, None, 1.0), self._visits(rows, nodes, new_tape())])
            name = next(iter(self.axes))
            tree.top = tree.integrals[name] = OverNodes(part, log_weights[name], 1)
            return tree
        group: Array | None = None
        if self.chain is not None and self.chain.angle is not None:
            group, at = groups[self.chain.factor.name], self.chain.angle
            part = tree.integrals[CHAIN] = OverChain(part, group, new_tape().x[at], at)
        for depth, name in reversed(list(enumerate(self.axes))):
            # `group` holds each row's record in `part`; map those records to this factor's groups.
            parent = groups[name] if group is None else groups[name][np.diff(group, prepend=-1) != 0]
            if len(parent) > parent[-1] + 1 or group is None:
                part = Sum(parent[-1] + 1, [(part, parent, weights if group is None else 1.0)])
            part = tree.integrals[name] = OverNodes(part, log_weights[name], depth + 1)
            group = groups[name]
        tree.top, tree.weights = part, weights if group is None else np.ones(len(part.value))
        return tree

    def _visits(self, rows: slice, nodes: Nodes, tape: Tape) -> tuple[Part, Array, float]:
        assert self.sample.visit_owner is not None and self.sample.visits is not None
        visits = _span(self.sample.visit_owner, rows)
        owner = self.sample.visit_owner[visits] - rows.start
        jet = self.model.marker_log_density(tape, take(self.sample.visits, visits), take(dict(nodes), owner))
        return Term(jet, tape, len(owner)), owner, 1.0

    def _row_tree(self, rows: slice, outcome: Outcome, nodes: Arrays, new_tape: Any) -> Tree:
        """The rows' log-likelihoods at their groups' nodes."""
        chain = {CHAIN: self.grid[None, None, :, None]} if self.chain else {}
        if self.candidates is None:
            arrays = take(self.sample.arrays, rows)
            if self.path is not None:
                return Tree(rows, self._moving(rows, arrays, outcome, nodes, new_tape), outcome.weights)
            part, integrals = row_part(self.model, new_tape(), arrays, outcome, {**nodes, **chain})
            return Tree(rows, part, outcome.weights, integrals, integrals.pop(LEAF))
        records = slice(self.candidates.starts[rows.start], self.candidates.starts[rows.stop])
        row, arrays = self.candidates.row[records] - rows.start, take(self.candidates.arrays, records)
        leaf, _ = row_part(self.model, new_tape(), arrays, outcome.take(row), {**take(nodes, row), **chain})
        part = Sum(len(row), [(leaf, None, 1.0), (covariate_term(self.model, new_tape(), arrays), None, 1.0)])
        integral = OverRecords(part, self.candidates.log_weight[records], row)
        return Tree(rows, integral, outcome.weights, {GAPS: integral}, leaf)

    def _moving(self, rows: slice, arrays: Arrays, outcome: Outcome, nodes: Arrays, new_tape: Any) -> Part:
        """The outcome's log-likelihood when the predictor changes during follow-up."""
        model, structure, size, event = self.model, self.model.structure, len(outcome), column(outcome.event)
        assert self.path is not None and isinstance(structure, Transformed)
        path, tape = self.path.take(_span(self.path.owner, rows), rows.start), new_tape()
        increments = Term(path.increments(model, tape, take(nodes, path.owner)), tape, len(path.owner))
        total = Sum(size, [(increments, path.owner, 1.0)])
        survival = Function(total, structure.given_total(Jet(total.value, {0: 1.0}, {}), event))
        tape = new_tape()
        xi, eta = model.predictors(tape, arrays, nodes)
        at_exit = (
            xi + eta
            if model.cox
            else structure.intensity(xi, *model.baseline.curves(tape, column(outcome.time), eta))[1]
        )
        return Sum(size, [(survival, None, 1.0), (Term(at_exit * (event * 1.0), tape, size), None, 1.0)])

    def posteriors(self, point: Point) -> dict[str, tuple[Array, Array]]:
        """For each integral, the nodes' posterior weights given the outer nodes, and their joint weights."""
        found: dict[str, list[tuple[Array, Array]]] = {}
        out = Derivatives(len(point.x), 0, 0)
        with np.errstate(all="ignore"):
            for tree in self.trees(point, 0):
                tree.top.accumulate(np.ones((len(tree.weights), 1, 1)), out)
                for axis, integral in tree.integrals.items():
                    joint = integral.weight
                    if axis == GAPS:  # a row's weight multiplies its candidates' on the way down
                        joint = joint.sum(axis=(1, 2))
                        joint = joint / np.bincount(integral.row, joint)[integral.row]
                    found.setdefault(axis, []).append((joint if axis == GAPS else integral.posterior, joint))
        return {axis: tuple(map(np.concatenate, zip(*parts))) for axis, parts in found.items()}  # type: ignore[misc]

    def adapt(self, point: Point, tolerance: float, gaps: bool = True) -> None:
        """Without `gaps`, only the random effects' nodes move."""
        for _ in range(25 if self.axes or (self.adaptive and gaps) else 0):
            posteriors, moves = self.posteriors(point), []
            for depth, (name, axis) in enumerate(self.axes.items()):
                given, joint = posteriors[name]
                moves.append(
                    axis.recentre(given, np.sqrt(joint.sum(axis=2)))
                    if depth
                    else axis.recentre(given[..., 0])
                )
            if self.candidates is not None and gaps:
                moves.append(self.candidates.recentre(posteriors[GAPS][0]))
            if not max(moves) > tolerance:
                return

    def cured_chances(self, point: Point) -> Array:
        """Each row's chance of being cured given all the data."""
        found, out = [], Derivatives(len(point.x), 0, 0)
        with np.errstate(all="ignore"):
            for tree in self.trees(point, 0):
                tree.top.accumulate(column(tree.weights), out)
                leaf = tree.leaf
                chance = np.exp(
                    np.minimum(self.model.structure.log_cure(Jet(leaf.xi)).value - leaf.outcome, 300)
                )
                total = np.sum(leaf.weight * chance, axis=(1, 2))
                found.append(np.bincount(tree.integrals[GAPS].row, total) if self.candidates else total)
        outcome = self.sample.outcome
        # The cured have events too, at the background rate.
        rate = np.where(outcome.exact()[1], 0 if outcome.background is None else outcome.background, 1)
        return np.clip(np.concatenate(found) * rate / outcome.weights, 0, 1)

    def unit_weights(self) -> Array:
        """How many times each unit counts."""
        repeated = self.model.marker is not None or not self.sample.groups
        return self.sample.outcome.weights if repeated else np.ones(self.unit[-1] + 1)

    def unit_values(self, point: Point) -> Array:
        """Each unit's weighted log-likelihood, with its events' log jumps."""
        values, cox, outcome = self.evaluate(point, 0).units, self.model.cox, self.sample.outcome
        if cox and point.jumps is not None:
            log_jump = np.log(point.jumps)[cox.position(outcome.time) - 1]
            values = values + np.bincount(self.unit, outcome.weights * outcome.event * log_jump)
        return values

    def unit_batches(self, xs: Array) -> Iterator[Array]:
        """The units' weighted log-likelihoods under each row of `xs`, some rows at a time; a column for each."""
        model = self.model
        parts = [model.baseline, *model.covariates]
        together = model.classes is None and all(part.batches for part in parts)  # type: ignore[attr-defined]
        size = max(1, int(BLOCK_POINTS // self.points)) if together else 1
        for start in range(0, len(xs), size):
            x = xs[start : start + size].T if size > 1 else xs[start]
            with np.errstate(all="ignore"):
                found = [tree.top.value[:, 0] * tree.weights[:, None] for tree in self.trees(Point(x), 0)]
            yield np.concatenate(found)

    def unit_scores(self, point: Point) -> tuple[Array, sparse.csr_array | None]:
        """Each unit's unweighted score in the parameters, and in a Cox baseline's cumulative values."""
        with np.errstate(all="ignore"):
            scores = [tree.top.scores() for tree in self.trees(point, 1)]
        dense, cox, outcome = (
            np.concatenate([part.dense[:, 0, 0] for part in scores]),
            self.model.cox,
            self.sample.outcome,
        )
        if cox is None or point.jumps is None:
            return dense, None
        size, event = len(cox.times), outcome.event
        steps = sparse.vstack([part.step_matrix(size + 1) for part in scores], format="csr")[:, 1:]
        jump = cox.position(outcome.time[event]) - 1
        share = outcome.weights[event] / self.unit_weights()[self.unit[event]] / point.jumps[jump]
        own = sparse.csr_array((share, (self.unit[event], jump)), steps.shape)
        to_cumulative = sparse.eye_array(size, format="csr") - sparse.eye_array(size, k=-1, format="csr")
        return dense, (steps + own) @ to_cumulative if self.in_jumps else steps + own @ to_cumulative
