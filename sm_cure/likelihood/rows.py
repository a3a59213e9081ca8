"""A model's row likelihood: predictors, baseline and cure structure put together."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from sm_cure._types import Array, Arrays
from sm_cure.design.joint_study import MARKER
from sm_cure.design.response import Outcome
from sm_cure.design.strata import STRATUM
from sm_cure.likelihood.baselines import Baseline
from sm_cure.likelihood.cox import CoxBaseline
from sm_cure.likelihood.effects import Effect
from sm_cure.likelihood.families import Family, normal_log_density
from sm_cure.likelihood.jet import Jet, where
from sm_cure.likelihood.layout import Layout
from sm_cure.likelihood.structures import Mixture, Structure
from sm_cure.likelihood.tape import Slot, Tape, column

Nodes = Mapping[str, Array]
"""Standard normal effects by axis, each of shape (records, outer, inner, dimensions)."""
Penalty = Callable[[Array, int], tuple[float, Array, Array]]
"""From the parameters and an order, to a term that is added to the log-likelihood, its gradient and its Hessian."""


@dataclass(frozen=True)
class Classes:
    """Latent classes, laid along the outer node axis. The last is the reference for `membership`."""

    membership: list[Array]
    log_theta: Array

    def _slots(self, indices: Any, design: Array | None) -> list[Slot]:
        chosen = np.eye(len(self.log_theta))[:, None, :, None]
        return [Slot(index, design, chosen[k]) for k, index in enumerate(indices)]

    # Both are stored class by class: NumPy is slow along a short innermost axis.
    def logits(self, tape: Tape, arrays: Arrays) -> Jet:
        design = arrays["membership"]
        values = np.zeros((len(design), len(self.log_theta), 1), order="F")
        for k, index in enumerate(self.membership):
            values[:, k, 0] = design @ tape.x[index]
        return tape.variable(values, self._slots(self.membership, design))

    def incidence(self, tape: Tape, arrays: Arrays) -> Jet:
        values = np.empty((len(arrays["membership"]), len(self.log_theta), 1), order="F")
        values[..., 0] = tape.x[self.log_theta]
        return tape.variable(values, self._slots(self.log_theta[:, None], None))

    def make_canonical(self, x: Array) -> None:
        """Relabel the classes by rising theta."""
        order = np.argsort(x[self.log_theta], kind="stable")
        x[self.log_theta] = x[self.log_theta][order]
        if self.membership:
            logits = np.vstack([x[np.array(self.membership)], np.zeros(len(self.membership[0]))])[order]
            x[np.array(self.membership)] = logits[:-1] - logits[-1]


@dataclass(frozen=True)
class Marker:
    """The joint model's marker, and the association of its random effects with the `target` submodel."""

    log_sd: int
    spread: float
    association: Array
    target: str
    trajectory: bool


@dataclass(frozen=True)
class RowModel:
    """Everything needed to evaluate one row, given values for what is unobserved.

    `coefficients` gives the parameter positions of each submodel's design columns. A mixture's patients who are
    event-free at `threshold` are cured. A `penalty` is part of what is maximised, but of no row or unit.
    """

    layout: Layout
    structure: Structure
    baseline: Baseline
    coefficients: dict[str, Array]
    effects: list[Effect] = field(default_factory=list)
    covariates: list[Family] = field(default_factory=list)
    missingness: list[Family] = field(default_factory=list)
    classes: Classes | None = None
    marker: Marker | None = None
    threshold: float = np.inf
    penalty: Penalty | None = None

    @property
    def has_cure(self) -> bool:
        return "incidence" in self.coefficients or self.classes is not None

    def bound_to(self, outcome: Outcome) -> RowModel:
        """The same model for other rows: a Cox baseline jumps at their event times."""
        model = replace(self, baseline=self.baseline.for_rows(outcome))
        return model._with_horizon(float(np.max(model.horizons(None))))

    def with_grouped_ties(self, outcome: Outcome, **changes: bool) -> RowModel:
        """The same Cox model with its exact likelihood, and any other `changes` to its `StepRules`."""
        assert isinstance(self.baseline, CoxBaseline)
        rules = replace(self.baseline.rules, ties="grouped", **changes)  # type: ignore[arg-type]
        return replace(self, baseline=CoxBaseline(outcome, rules)).bound_to(outcome)

    def horizons(self, stratum: Array | None) -> Array | float:
        """The time from which someone event-free in each `stratum` is cured; for None, that of every stratum."""
        horizon, baseline = self.threshold * (1 - 1e-12), self.baseline
        if not isinstance(self.structure, Mixture) or baseline.beyond != "flat":
            return horizon
        # The zero tail: anyone who outlasts the last event is cured. After an infinite jump, its own time is too late.
        steps = baseline.steps
        ends = steps.ends * np.where(
            np.bincount(steps.stratum, steps.closed, steps.n_strata), 1 - 1e-12, 1 + 1e-11
        )
        return np.minimum(horizon, ends if stratum is None else ends[stratum])

    def _with_horizon(self, horizon: Array | float) -> RowModel:
        if not isinstance(self.structure, Mixture):
            return self
        return replace(self, structure=replace(self.structure, horizon=horizon))

    def among(self, arrays: Arrays) -> RowModel:
        """The model with only the jumps and cuts of these records' strata, for grids of times."""
        if STRATUM not in arrays:
            return self
        return replace(self, baseline=self.baseline.among(np.unique(arrays[STRATUM])))

    def for_records(self, arrays: Arrays) -> RowModel:
        """The model for the records that have these designs, each with the baseline of its own stratum."""
        baseline = self.baseline.for_records(arrays)
        if baseline is self.baseline:
            return self
        model = replace(self, baseline=baseline)
        return model._with_horizon(self.horizons(column(arrays[STRATUM]))) if STRATUM in arrays else model

    def canonical(self, x: Array) -> Array:
        """The conventional one among equivalent parameter vectors."""
        x = x.copy()
        for part in [*self.effects, *([self.classes] if self.classes else [])]:
            part.make_canonical(x)  # type: ignore[attr-defined]
        return x

    def linear(self, tape: Tape, submodel: str, arrays: Arrays, nodes: Nodes) -> Jet:
        """One submodel's linear predictor. Effects whose axis is not in `nodes` are 0."""
        slots = [Slot(self.coefficients[submodel], arrays[submodel])]
        for effect in self.effects:
            if effect.submodel == submodel and effect.axis in nodes:
                slots += effect.slots(arrays, nodes[effect.axis])
        partners: list[Slot] = []
        if self.marker and self.marker.target == submodel and nodes:
            shared, partners = self._association(tape, arrays, nodes)
            slots += shared
        offset = arrays.get(f"{submodel}.offset")
        return tape.linear(slots, None if offset is None else column(offset), partners)

    def _association(self, tape: Tape, arrays: Arrays, nodes: Nodes) -> tuple[list[Slot], list[Slot]]:
        """The sum over j of psi_j z_j (L u)_j: its slots in L and, if derivatives are wanted, those in psi."""
        assert self.marker is not None
        in_root, in_psi, records = [], [], len(arrays[self.marker.target])
        for effect in self.effects:
            psi = self.marker.association[effect.first : effect.first + effect.size]
            z = arrays[effect.key] if self.marker.trajectory else np.ones((records, effect.size))
            u = nodes[effect.axis][..., effect.first : effect.first + effect.size]
            for d, free in enumerate(effect.index.T >= 0):
                own = z[:, free]
                in_root.append(
                    Slot(effect.index[free, d], own * tape.x[psi[free]], u[..., d], partners=(psi[free], own))
                )
            for j, row in enumerate(effect.root(tape.x) if tape.order else ()):
                in_psi.append(Slot(psi[j : j + 1], z[:, j : j + 1], np.einsum("rabd,d->rab", u, row)))
        return in_root, in_psi

    def association_loadings(self, tape: Tape, arrays: Arrays) -> list[Jet]:
        """What multiplies each standardised effect u_d in the association: the sum over j of psi_j z_j L_jd."""
        assert self.marker is not None
        loadings, records = [], len(arrays[self.marker.target])
        for effect in self.effects:
            psi = self.marker.association[effect.first : effect.first + effect.size]
            z = arrays[effect.key] if self.marker.trajectory else np.ones((records, effect.size))
            for d, free in enumerate(effect.index.T >= 0):
                own, root = z[:, free], effect.index[free, d]
                in_root = Slot(root, own * tape.x[psi[free]], partners=(psi[free], own))
                loadings.append(tape.linear([in_root], partners=[Slot(psi[free], own * tape.x[root])]))
        return loadings

    def predictors(self, tape: Tape, arrays: Arrays, nodes: Nodes) -> tuple[Jet, Jet]:
        """The incidence and latency predictors."""
        if self.classes:
            xi = self.classes.incidence(tape, arrays)
        else:
            xi = self.linear(tape, "incidence", arrays, nodes) if self.has_cure else Jet(0.0)
        return xi, self.linear(tape, "latency", arrays, nodes)

    def outcome(self, tape: Tape, xi: Jet, eta: Jet, outcome: Outcome) -> Jet:
        """Each row's log-likelihood, before any allowance for delayed entry."""
        time, event = column(outcome.time), column(outcome.event)
        end = self.baseline.at_exit(tape, time, event, eta)
        cumulative = end.cumulative
        if end.before is not None and end.log_jump is not None:
            # Every rule for ties adds the events' log jumps afterwards, so they are taken out here.
            within = self.structure.log_between(xi, end.before, cumulative, time) - end.log_jump
            return where(event, within, self.structure.log_survival(xi, cumulative, time))
        if outcome.background is not None:
            rate = column(outcome.background)
            log_rate = np.log(rate, out=np.full(rate.shape, -np.inf), where=rate > 0)
            return self.structure.with_background(xi, cumulative, end.log_hazard, time, event, log_rate)
        loglike = self.structure.loglike(xi, cumulative, end.log_hazard, time, event)
        if outcome.upper is not None:
            bounded = column(np.isfinite(outcome.upper))
            later = self.baseline.curves(
                tape, np.where(bounded, column(outcome.upper), time + self.baseline.unit), eta
            )
            loglike = where(bounded, self.structure.log_between(xi, cumulative, later[0], time), loglike)
        return loglike

    def log_survival(self, tape: Tape, xi: Jet, eta: Jet, time: Array) -> Jet:
        return self.structure.log_survival(xi, self.baseline.curves(tape, time, eta)[0], time)

    def log_entering(self, tape: Tape, xi: Jet, eta: Jet, outcome: Outcome) -> Jet:
        """Each row's log chance of being event-free at its entry."""
        if outcome.entry is None:
            return Jet(0.0)
        return self.log_survival(tape, xi, eta, column(self.baseline.entry_times(outcome.entry)))

    def marker_log_density(self, tape: Tape, visits: Arrays, nodes: Nodes) -> Jet:
        assert self.marker is not None
        residual = self.linear(tape, MARKER, visits, nodes) - column(visits[f"{MARKER}.y"])
        return normal_log_density(residual, tape.scalar(self.marker.log_sd)) - np.log(self.marker.spread)
