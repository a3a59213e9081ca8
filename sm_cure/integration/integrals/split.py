"""A mixture's random effects, integrated separately in the incidence and in the latency.

A censored row contributes 1 - pi + pi S. Multiply those brackets out, and a patient's likelihood is a sum over
scenarios s, each of which says which rows are uncured. Within one, the incidence's effects a and the latency's b
are in different factors, and they are independent, so their integrals separate:

    L(patient) = sum over s of A_s B_s
    A_s = E_a[product of pi over the uncured rows, and of 1 - pi over the cured]
    B_s = E_b[product of f or S over the uncured rows]

With an institution around the patients, A_s depends only on its effects in the incidence, at the nodes i, and B_s
only on those in the latency, at the nodes j:

    L(institution) = sum over i and j of w_i w_j * the product over patients of (sum over s of A_si B_sj)

So the rows are evaluated at the sum of the two sides' numbers of nodes, and not at their product.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from sm_cure._types import Array, Arrays
from sm_cure.design.study import Sample
from sm_cure.integration.edge_nodes import EdgeNodes
from sm_cure.integration.integrals.base import Block, EffectsIntegral, Inside, Integral, Tree
from sm_cure.integration.integrals.chain import ChainIntegral, SteepChainIntegral
from sm_cure.integration.integrals.factor import EdgeIntegral, FactorIntegral
from sm_cure.integration.leaves import take
from sm_cure.integration.nodes import Nodes, hermite_nodes
from sm_cure.integration.parts import OverNodes, Part, Sum, Term
from sm_cure.integration.scenarios import MOST_OPEN, BothSides, OverScenarios, Scenarios, open_counts
from sm_cure.likelihood.effects import CHAIN, Effect
from sm_cure.likelihood.jet import Jet
from sm_cure.likelihood.rows import RowModel
from sm_cure.likelihood.structures import LINKS, Mixture, Transformed
from sm_cure.likelihood.tape import Tape, column

SCENARIOS = "(scenarios)"
SIDES = ("incidence", "latency")
OUTER_LADDERS = {1: (5, 7, 11, 17, 27, 43), 2: (3, 5, 7, 9, 13), 3: (3, 5, 7, 9)}
"""An institution has many patients, so its posterior is close to normal and needs few nodes."""
_MOST_OUTER, _MOST_OWN = 4, 2


def side_axis(effect: Effect) -> str:
    """The axis of a random term's nodes, when each submodel has its own."""
    return f"({effect.submodel}) {effect.axis}"


def incidence_positions(model: RowModel, angles: bool = False) -> Array:
    """The parameters that scale the incidence's predictor; with `angles`, its AR(1) correlation too."""
    effects = [effect for effect in model.effects if effect.submodel == "incidence"]
    others = [effect.angle for effect in effects if angles and effect.angle is not None]
    roots = [effect.index[effect.index >= 0] for effect in effects]
    return np.sort(np.concatenate([model.coefficients["incidence"], *roots, others]).astype(int))


def _size(model: RowModel, submodel: str, axis: str | None) -> int:
    return sum(effect.size for effect in model.effects if (effect.submodel, effect.axis) == (submodel, axis))


def _factors(sample: Sample) -> tuple[str | None, str]:
    """The names of the institutions' factor, if there is one, and of the patients'."""
    *outer, inner = sample.groups
    return outer[0] if outer else None, inner


def splits(model: RowModel, sample: Sample) -> bool:
    """Whether this model's integrals can be split, and there is something to gain by it."""
    structure, outcome = model.structure, sample.outcome
    if not isinstance(structure, Mixture) or not any(e.submodel == "incidence" for e in model.effects):
        return False
    if outcome.continues is not None:
        return False
    if (
        model.covariates
        or outcome.background is not None
        or outcome.entry is not None
        or len(sample.groups) > 2
    ):
        return False
    outer, inner = _factors(sample)
    counts = open_counts(outcome, model.horizons(outcome.stratum))
    if (counts % 1).any() or np.bincount(sample.groups[inner], counts).max() > MOST_OPEN:
        return False
    sizes = np.array([[_size(model, side, axis) for axis in (outer, inner, CHAIN)] for side in SIDES])
    shared, own, chains = sizes.T
    if sizes.all(axis=1).any():  # a side has only two node axes
        return False
    if chains.all() and own.any():  # chains within a patient's own nodes, on both sides, would take minutes
        return False
    within = shared.sum() <= _MOST_OUTER and shared.max() in (0, *OUTER_LADDERS)
    return bool(
        within and own.max() <= _MOST_OWN and chains.max() <= 1 and (own[0] or chains[0] or sizes.sum() > 2)
    )


class OuterIntegral(FactorIntegral):
    """The institutions' effects in one submodel. They are summed over on the node axis `place`, 1 or 2."""

    place: int

    def _make_nodes(self, dimensions: int, level: int, shape: tuple[int, ...]) -> Nodes:
        return hermite_nodes(self._choose(OUTER_LADDERS[dimensions], level, 3), dimensions, shape)

    def _own(self, joint: Array) -> Array:
        return joint.sum(axis=3 - self.place)

    def recentre(self, given: Array, joint: Array) -> float:
        return self.nodes.recentre(self._own(joint))

    def marginal(self, joint: Array) -> tuple[Array, Array]:
        return super().marginal(self._own(joint))


class Side:
    """One submodel's integrals. Their rows are the scenarios' records.

    Attributes
    ----------
    model : RowModel
        Has only this submodel's random terms, on their own axes, and no cure fraction.
    outer : OuterIntegral or None
        Over the institutions' effects.
    inner : list
        Over each scenario's effects, from the outermost inward.
    """

    def __init__(
        self,
        submodel: str,
        model: RowModel,
        sample: Sample,
        scenarios: Scenarios,
        levels: Mapping[str, int],
        previous: Mapping[str, Integral],
    ) -> None:
        self.submodel, self.scenarios = submodel, scenarios
        effects: list[Effect] = []
        for effect in model.effects:
            if effect.submodel == submodel:
                own = copy.copy(effect)
                own.axis = side_axis(effect)
                own.first = sum(other.size for other in effects if other.axis == own.axis)
                effects.append(own)
        self.model = replace(model, effects=effects, structure=Transformed())
        self._in_incidence = incidence_positions(model, angles=True)
        self.link = LINKS[model.structure.link]  # type: ignore[attr-defined]
        outer, inner = _factors(sample)

        self.outer: OuterIntegral | None = None
        self.inner: list[EffectsIntegral] = []
        for name in filter(None, (outer, inner)):
            if not (size := _size(model, submodel, name)):
                continue
            axis, edged = f"({submodel}) {name}", submodel == "incidence" and size == 1
            kind = OuterIntegral if name == outer else EdgeIntegral if edged else FactorIntegral
            earlier = previous.get(axis)
            integral = kind(
                axis,
                sample.groups[name] if name == outer else scenarios.scenario,
                dimensions=size,
                level=levels.get(axis, 0),
                outer=self.outer,
                rows_are_groups=False,
                previous=earlier if isinstance(earlier, kind) else None,
            )
            if isinstance(integral, OuterIntegral):
                self.outer, integral.place = integral, 1 + SIDES.index(submodel)
            else:
                self.inner.append(integral)
        for effect in effects:
            if effect.angle is not None:
                level = levels.get(effect.axis, 0)
                chain = SteepChainIntegral if submodel == "incidence" else ChainIntegral
                self.inner.append(
                    chain(scenarios.scenario, effect.angle, level, effect.axis, nested=bool(self.members()))
                )

    def __copy__(self) -> Side:
        other = object.__new__(Side)
        vars(other).update(vars(self), outer=copy.copy(self.outer), inner=[*map(copy.copy, self.inner)])
        return other

    def index(self, size: int) -> Array:
        """The positions of its parameters, among `size` in all."""
        own = self._in_incidence
        return own if self.submodel == "incidence" else np.delete(np.arange(size), own)

    def members(self) -> list[EffectsIntegral]:
        return [self.outer, *self.inner] if self.outer else [*self.inner]

    def outer_nodes(self, rows: Array) -> Arrays:
        """The institution's nodes, for each of some rows of the sample."""
        if self.outer is None:
            return {}
        groups = self.outer.groups[rows]
        points = self.outer.nodes.points(slice(groups[0], groups[-1] + 1))[0]
        return {self.outer.axis: points[groups - groups[0], :, None]}

    def _leaf(self, block: Block) -> Tree:
        tape, uncured = block.new_tape(), column(self.scenarios.uncured[block.rows])
        predictor = self.model.linear(tape, self.submodel, block.arrays, block.nodes)
        if self.submodel == "incidence":
            log_uncured, log_cured = self.link(predictor)
            jet = log_uncured * uncured + log_cured * column(self.scenarios.cured[block.rows])
        else:
            jet = (
                self.model.for_records(block.arrays).outcome(tape, Jet(0.0), predictor, block.outcome)
                * uncured
            )
        return Tree(block.rows, Term(jet, tape, len(block)), np.ones(len(block)))

    def integrate(self, block: Block) -> Tree:
        """log A or log B, for each scenario of the block and each of the institution's nodes."""
        evaluate: Inside = self._leaf
        for integral in reversed(self.inner):
            evaluate = partial(integral.integrate, inside=evaluate)
        nodes, tape = self.outer_nodes(self.scenarios.row[block.rows]), block.new_tape()
        tree = evaluate(replace(block, nodes=nodes, new_tape=partial(tape.narrowed, self.index(tape.size))))
        if tree.group is None:
            scenario = self.scenarios.scenario[block.rows] - self.scenarios.scenario[block.rows.start]
            tree.top = Sum(scenario[-1] + 1, [(tree.top, scenario, 1.0)])
        return tree

    def follow(self, x: Array, arrays: Arrays) -> None:
        """Tell the nodes that follow an edge where it is. `arrays` are the sample's."""
        integral, scenarios = next(iter(self.inner), None), self.scenarios
        if not isinstance(integral, EdgeIntegral):
            return
        assert isinstance(integral.nodes, EdgeNodes)
        nodes = self.outer_nodes(np.arange(scenarios.row[-1] + 1))
        at_zero, at_one = (
            self.model.linear(Tape(x), self.submodel, arrays, {**nodes, integral.axis: u}).value[..., 0]
            for u in (np.zeros((1, 1, 1, 1)), np.ones((1, 1, 1, 1)))
        )
        integral.nodes.follow(
            at_zero[scenarios.row],
            (at_one - at_zero)[scenarios.row],
            scenarios.uncured[:, None] > 0,
            scenarios.cured[:, None] > 0,
            scenarios.starts[:-1],
        )


@dataclass
class SplitTree(Tree):
    """`sides` are the two submodels' own trees, whose rows are the records of the block's `scenarios`."""

    sides: list[Tree] = field(default_factory=list)
    scenarios: slice = field(default_factory=lambda: slice(0))


class SplitIntegral(Integral):
    """All the random effects of a mixture. It stands in for the plain outcome too.

    Attributes
    ----------
    patients, institutions : ndarray
        Each row's group. Without an outer factor, `institutions` is None.
    """

    axis = SCENARIOS

    def __init__(
        self, model: RowModel, sample: Sample, levels: Mapping[str, int], previous: Mapping[str, Integral]
    ) -> None:
        assert isinstance(model.structure, Mixture)
        outer, inner = _factors(sample)
        self.arrays = sample.arrays
        self.patients, self.institutions = sample.groups[inner], sample.groups[outer] if outer else None
        self.scenarios = Scenarios.of(sample.outcome, model.horizons(sample.outcome.stratum), self.patients)
        self.sides = [Side(name, model, sample, self.scenarios, levels, previous) for name in SIDES]

    def __copy__(self) -> SplitIntegral:
        other = object.__new__(SplitIntegral)
        vars(other).update(vars(self), sides=[*map(copy.copy, self.sides)])
        return other

    def members(self) -> list[Integral]:
        return [integral for side in self.sides for integral in side.members()]

    def records(self, inside: Array) -> Array:
        by_side = sum(math.prod(integral.n_nodes for integral in side.members()) for side in self.sides)
        pairs = math.prod(side.outer.n_nodes for side in self.sides if side.outer)
        # Each side evaluates about half of a row's formula.
        return (
            np.bincount(self.scenarios.row)
            * (by_side + pairs / np.bincount(self.patients)[self.patients])
            / 2
        )

    def follow(self, x: Array) -> None:
        self.sides[0].follow(x, self.arrays)

    def integrate(self, block: Block, inside: Inside) -> Tree:
        scenarios, patients = self.scenarios, self.patients[block.rows]
        own = scenarios.of_patients(patients[0], patients[-1])
        records = slice(scenarios.starts[own.start], scenarios.starts[own.stop])
        source = scenarios.row[records] - block.rows.start
        expanded = Block(records, block.outcome.take(source), take(block.arrays, source), {}, block.new_tape)
        incidence, latency = trees = [side.integrate(expanded) for side in self.sides]
        size = block.new_tape().size
        both = BothSides(incidence.top, latency.top, [side.index(size) for side in self.sides], size)
        sums = incidence.sums | latency.sums
        top: Part
        top = sums[SCENARIOS] = OverScenarios(
            both, scenarios.log_ways[own], scenarios.patient[own] - patients[0], source
        )
        if self.institutions is not None:
            groups = self.institutions[block.rows]
            by_patient = groups[np.diff(patients, prepend=-1) != 0] - groups[0]
            top = Sum(by_patient[-1] + 1, [(top, by_patient, 1.0)])
            for outer in filter(None, (side.outer for side in reversed(self.sides))):
                log_weight = outer.nodes.normal_points(slice(groups[0], groups[-1] + 1))[1]
                top = sums[outer.axis] = OverNodes(
                    top, np.expand_dims(log_weight, 3 - outer.place), outer.place
                )
        return SplitTree(block.rows, top, np.ones(len(top.value)), sums=sums, sides=trees, scenarios=own)

    def cured(self, joint: Array) -> Array:
        """How many of each row's copies are expected to be cured, from the scenarios' `joint` weights."""
        return np.bincount(self.scenarios.row, joint[self.scenarios.scenario] * self.scenarios.cured)

    def locate(self, effect: Effect) -> tuple[Effect, Array | None]:
        """A term as its side has it; and the patient or row of each of its integrals, unless it is an outer one."""
        side = self.sides[SIDES.index(effect.submodel)]
        own = next(own for own in side.model.effects if own.index is effect.index)
        if side.outer and side.outer.axis == own.axis:
            return own, None
        return own, self.scenarios.row if effect.axis == CHAIN else self.scenarios.patient
