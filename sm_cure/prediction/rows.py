"""Patients whose predictors do not change over time: those of every model but some joint ones."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import sparse, special

from sm_cure._types import Array, Arrays
from sm_cure.design.predictors import Predictor
from sm_cure.design.strata import STRATUM
from sm_cure.integration.leaves import take
from sm_cure.integration.nodes import normal_rule, outermost, product_rule
from sm_cure.integration.objective import Point
from sm_cure.integration.parts import OverNodes, Term
from sm_cure.integration.weights import Weights
from sm_cure.likelihood.effects import Effect
from sm_cure.likelihood.jet import Jet, where
from sm_cure.likelihood.rows import RowModel
from sm_cure.likelihood.structures import LINKS, Mixture, Structure
from sm_cure.likelihood.tape import Slot, Tape
from sm_cure.prediction.averaging import Block, Kind
from sm_cure.prediction.chain_rule import TapeChannels
from sm_cure.prediction.completion import Completion
from sm_cure.prediction.effects import MOST_EFFORT, Effects, GammaEffects
from sm_cure.prediction.linearised import Linearised
from sm_cure.prediction.patients import BLOCK_CELLS, Patients

Rule = tuple[Array, Array]
"""Nodes and their log weights."""


@dataclass
class Predictors:
    """Some records' incidence and latency predictors at the nodes of `unseen`; see `Block` and `TapeChannels`."""

    xi: Jet
    eta: Jet
    unseen: Weights
    edge: Array
    effects: dict[int, sparse.csr_array] = field(default_factory=dict)
    model: RowModel | None = None


def _log_mean(jet: Jet, log_weight: Array) -> Jet:
    """The log of the weighted mean of exp(jet) along the last axis."""
    value = special.logsumexp(jet.value + log_weight, axis=2, keepdims=True)
    share = np.exp(jet.value + log_weight - value)
    return Jet(
        value, {channel: np.sum(share * slope, axis=2, keepdims=True) for channel, slope in jet.first.items()}
    )


class RowPatients(Patients):
    """Patients given by their designs.

    Parameters
    ----------
    arrays : dict
        The designs, with a row per record.
    completion : Completion, optional
        If some patients have gaps, which records are whose and how likely each is.
    effects : Effects, optional
    averaged : sequence of Effect
        The random terms of which nothing is known. All those of one predictor add up to one normal shift.
    """

    def __init__(
        self,
        model: RowModel,
        arrays: Arrays,
        completion: Completion | None = None,
        effects: Effects | None = None,
        averaged: Sequence[Effect] = (),
    ) -> None:
        self.model, self.arrays, self.completion = model.among(arrays), arrays, completion
        if averaged and averaged[0].kind == "gamma":  # it has no other term beside it
            effects, averaged = GammaEffects(averaged[0]), ()
        self.effects, self.averaged, self.effort = effects or Effects(), list(averaged), 0
        self.owner = np.arange(len(arrays["latency"])) if completion is None else completion.row
        self.size = int(self.owner[-1]) + 1
        self.starts = np.searchsorted(self.owner, np.arange(self.size + 1))
        self._most_records = int(np.diff(self.starts).max())
        self.has_nodes = bool(averaged) or self.effects.has_nodes
        self.touches_one_step = (completion is None or not completion.uses_outcome) and STRATUM not in arrays

    def refine(self) -> bool:
        further = bool(self.averaged) and self.effort < MOST_EFFORT
        self.effort += further
        return self.effects.refine() or further

    def _spread(self, tape: Tape, arrays: Arrays, submodel: str) -> Jet:
        """The standard deviation of what the averaged terms add to one predictor."""
        variance = Jet(1e-30)
        for effect in self.averaged:
            if effect.submodel == submodel:
                for d, free in enumerate(effect.index.T >= 0):
                    loading = tape.linear([Slot(effect.index[free, d], arrays[effect.key][:, free])])
                    variance = variance + loading * loading
        return variance.sqrt()

    def _rules(self, x: Array) -> dict[str, Rule]:
        """For each predictor with averaged terms, a rule that is fine enough for its widest spread."""
        if not self.averaged:
            return {}
        steepness = {"incidence": 1.0, "latency": self.model.baseline.for_records(self.arrays).steepness(x)}
        return {
            submodel: normal_rule(
                np.max(self._spread(Tape(x), self.arrays, submodel).value) * slope, self.effort
            )
            for submodel, slope in steepness.items()
            if any(effect.submodel == submodel for effect in self.averaged)
        }

    def _nodes(self, point: Point) -> int:
        return self.effects.count(point)

    def _size_of(self, rules: dict[str, Rule]) -> int:
        if isinstance(self.model.structure, Mixture):
            rules = {submodel: rule for submodel, rule in rules.items() if submodel == "latency"}
        return int(np.prod([len(nodes) for nodes, _ in rules.values()]))

    def _cells_per_node(self) -> int:
        return 1

    def cells(self, point: Point) -> int:
        return self._most_records * self._nodes(point) * self._size_of(self._rules(point.x))

    def blocks(self, point: Point, kind: Kind, times: Array, gradient: bool) -> Iterator[Block]:
        rules, steps = self._rules(point.x), self.model.baseline.running_sums(point.jumps)
        widest = max((len(nodes) for nodes, _ in rules.values()), default=1)
        cells = self._nodes(point) * max(self._size_of(rules) * times.shape[1], widest // 8)
        records = max(1, BLOCK_CELLS // (cells * self._cells_per_node()))
        edges = np.append(np.unique(self.owner[::records]), self.size)
        for start, stop in zip(edges, edges[1:]):
            tape = Tape(point.x, steps, int(gradient))
            yield self._block(point, tape, slice(start, stop), rules, kind, times)

    def _predictors(
        self, point: Point, tape: Tape, arrays: Arrays, patients: slice, owner: Array
    ) -> Predictors:
        nodes = self.effects.nodes(point, patients, bool(tape.order))
        if self.completion is not None:
            nodes = nodes.take(owner)
        return Predictors(*self.model.predictors(tape, arrays, nodes.values), nodes.weights, nodes.edge)

    def _block(
        self, point: Point, tape: Tape, patients: slice, rules: dict[str, Rule], kind: Kind, times: Array
    ) -> Block:
        records = slice(self.starts[patients.start], self.starts[patients.stop])
        arrays, owner = take(self.arrays, records), self.owner[records] - patients.start
        known = self._predictors(point, tape, arrays, patients, owner)
        known.model = self.model.for_records(arrays)
        structure, linear = known.model.structure, {"incidence": known.xi, "latency": known.eta}
        spreads = {submodel: self._spread(tape, arrays, submodel) for submodel in rules}
        if isinstance(structure, Mixture) and "incidence" in rules:
            # A mixture is linear in the chance of being uncured, so that chance can be averaged first.
            nodes, log_weight = rules["incidence"]
            chances = LINKS[structure.link](known.xi + spreads.pop("incidence") * nodes)
            uncured, cured = (_log_mean(chance, log_weight) for chance in chances)
            structure, linear["incidence"] = replace(structure, link="logit"), uncured - cured
        grid, log_weight = product_rule([rules[submodel] for submodel in spreads])
        if spreads:
            linear = {submodel: on_grid(jet, len(grid)) for submodel, jet in linear.items()}
            _repeat_multipliers(tape, len(grid))
        for nodes, (submodel, spread) in zip(grid.T, spreads.items()):
            linear[submodel] = linear[submodel] + spread * np.tile(nodes, len(known.edge))[:, None]
        channels = TapeChannels(tape, len(tape.slots), known.effects)
        time = (times if len(times) == 1 else times[self.owner[records]])[:, None]
        log, log_hazard = self._curves(
            tape, structure, linear["incidence"], linear["latency"], kind, time, known
        )
        gaps = (
            ()
            if self.completion is None
            else (self.completion.weights(point, bool(tape.order)).take(records),)
        )
        return Block(
            patients=patients,
            owner=owner,
            times=times.shape[1],
            log=log,
            log_hazard=log_hazard,
            channels=channels,
            unseen=known.unseen,
            grid=log_weight,
            edge=np.logical_or.outer(known.edge, outermost(grid)).ravel(),
            by_record=gaps,
        )

    def _curves(
        self, tape: Tape, structure: Structure, xi: Jet, eta: Jet, kind: Kind, time: Array, known: Predictors
    ) -> tuple[Jet, Jet | None]:
        """The log curve at every node and, for a hazard, the log hazard beside the log survival."""
        if kind == "cured":
            return structure.log_cure(xi), None
        assert known.model is not None
        cumulative, log_hazard = known.model.baseline.curves(tape, time, eta)
        if kind == "waiting":
            return structure.log_waiting(xi, cumulative, time), None
        survival = structure.log_survival(xi, cumulative, time)
        if kind == "survival":
            return survival, None
        if (
            not self.model.baseline.has_density
        ):  # only its exponential tail has a hazard, and there H is proportional to time
            log_hazard = cumulative.log() - np.log(time)
        return survival, structure.log_hazard(xi, cumulative, log_hazard, time)


def _repeated(values: Array, times: int) -> Array:
    """Repeat each node, unless the values are the same at all of them."""
    return np.repeat(values, times, axis=1) if np.ndim(values) == 3 and values.shape[1] > 1 else values


def on_grid(jet: Jet, size: int) -> Jet:
    return Jet(
        _repeated(jet.value, size), {channel: _repeated(slope, size) for channel, slope in jet.first.items()}
    )


def _repeat_multipliers(tape: Tape, size: int) -> None:
    tape.slots = [
        [
            slot if slot.multiplier is None else replace(slot, multiplier=_repeated(slot.multiplier, size))
            for slot in slots
        ]
        for slots in tape.slots
    ]


class ClassPatients(RowPatients):
    """Patients of a latent-class model, whose nodes are the classes.

    With `risk_class`, counted from 0, they are members of that class. If `weighted` too, their curves are
    multiplied by the chance of that.
    """

    def __init__(
        self, model: RowModel, arrays: Arrays, risk_class: int | None = None, weighted: bool = False
    ) -> None:
        super().__init__(model, arrays)
        assert model.classes is not None
        self.classes, self.risk_class, self.weighted = model.classes, risk_class, weighted

    def _nodes(self, point: Point) -> int:
        return len(self.classes.log_theta)

    def _predictors(
        self, point: Point, tape: Tape, arrays: Arrays, patients: slice, owner: Array
    ) -> Predictors:
        number, own_tape = len(self.classes.log_theta), Tape(point.x, order=tape.order)
        log, scores = np.zeros((len(owner), number)), None
        if self.risk_class is None or self.weighted:
            logits = self.classes.logits(own_tape, arrays)
            membership = OverNodes(Term(logits, own_tape, len(owner)), 0.0, 1)
            log = (logits.value - membership.value)[..., 0]
            if tape.order:
                scores = membership.posterior_scores().dense.reshape(log.size, -1)
        if self.risk_class is not None:
            log = np.where(np.arange(number) == self.risk_class, log, -np.inf)
        return Predictors(
            *self.model.predictors(tape, arrays, {}), Weights(log, scores), np.zeros(number, bool)
        )


class BaselinePatient(RowPatients):
    """The latency distribution by itself, at covariates 0; with `strata`, that of each."""

    def __init__(self, model: RowModel, predictor: Predictor, strata: Array | None) -> None:
        latency, further = predictor.matrix, predictor.further
        origin = -latency.centre / latency.scale
        origin[: latency.intercept] = 1
        arrays = {"latency": np.tile(origin, (1 if strata is None else len(strata), 1))}
        for key, own in further.items():
            arrays[key] = -own.centre[None] / own.scale
        super().__init__(model, arrays if strata is None else arrays | {STRATUM: strata})

    def curve(
        self,
        point: Point,
        kind: Kind,
        times: Array | None = None,
        gradient: bool = False,
        edge_only: bool = False,
    ) -> Linearised:
        assert times is not None
        return super().curve(
            point, kind, np.minimum(times, self.model.baseline.unit * 1e100), gradient, edge_only
        )

    def _predictors(
        self, point: Point, tape: Tape, arrays: Arrays, patients: slice, owner: Array
    ) -> Predictors:
        eta = tape.linear([Slot(self.model.coefficients["latency"], arrays["latency"])])
        return Predictors(Jet(0.0), eta, Weights(np.zeros((len(owner), 1))), np.zeros(1, bool))

    def _curves(
        self, tape: Tape, structure: Structure, xi: Jet, eta: Jet, kind: Kind, time: Array, known: Predictors
    ) -> tuple[Jet, Jet | None]:
        assert known.model is not None
        baseline = known.model.baseline
        cumulative = baseline.curves(tape, time, eta)[0]
        if baseline.normalised:
            ended = np.append(False, baseline.steps.last)[baseline.steps.position(time, baseline.stratum)]
            return where(ended, Jet(-np.inf), (-cumulative).log1p()), None
        horizon = structure.horizon if isinstance(structure, Mixture) else np.inf
        return where(time >= horizon, Jet(-np.inf), -cumulative), None
