"""Turn a study and a model's specification into a `Problem`. The order here is the order of `params`."""

from __future__ import annotations

import numpy as np

from sm_cure import combinations
from sm_cure._types import Array
from sm_cure.combinations import Feature
from sm_cure.design import frames
from sm_cure.design.joint_study import MARKER, JointStudy
from sm_cure.design.response import Outcome
from sm_cure.design.study import Study
from sm_cure.design.table import Table
from sm_cure.estimation.problem import Problem
from sm_cure.likelihood.baselines import Baseline, StepRules
from sm_cure.likelihood.effects import Effect
from sm_cure.likelihood.families import FAMILIES
from sm_cure.likelihood.layout import Layout
from sm_cure.likelihood.rows import Classes, Marker, RowModel
from sm_cure.likelihood.stratified import Stratified
from sm_cure.likelihood.structures import Mixture, PromotionTime, Structure
from sm_cure.models.refusals import refuse_misfits
from sm_cure.models.specification import Specification


def data_features(table: Table, outcome: Outcome) -> set[Feature]:
    present = {
        Feature.WEIGHTS: bool((outcome.weights != 1).any()),
        Feature.ENTRY: outcome.delays() is not None,
        Feature.START_STOP: outcome.continues is not None,
        Feature.INTERVAL: outcome.upper is not None,
        Feature.BACKGROUND: outcome.background is not None,
        Feature.TIME_VARYING: "time_varying" in table.others,
    }
    return {feature for feature, is_present in present.items() if is_present}


def _baseline(
    specification: Specification,
    study: Study,
    outcome: Outcome,
    structure: Structure,
    exponential_tail: bool,
    threshold: float,
) -> Baseline:
    kind, request = specification.baseline_class, specification.baseline
    if not kind.event_at_zero:
        frames.require(
            study.outcome.event & (study.outcome.time == 0),
            study.frame.index,
            f"baseline={request!r} cannot have an event at time 0, and {study.response[1][-2]!r} has one",
            "Use a Cox, Piecewise, exponential or Gompertz baseline, or give such events a small positive time.",
        )
    strata = study.strata
    rules = StepRules(
        normalised=isinstance(structure, PromotionTime) and structure.normalised,
        exponential_tail=exponential_tail,
        mixture=isinstance(structure, Mixture),
        ties=specification.tie_rule,
        threshold=threshold,
        n_strata=1 if strata is None else len(strata.levels),
    )
    if strata is None or not kind.has_density:
        return kind.build(outcome, request, rules)
    labels, parts = [strata.label(at) for at in range(rules.n_strata)], []
    for at, label in enumerate(labels):
        try:
            parts.append(kind.build(outcome.take(np.flatnonzero(outcome.stratum == at)), request, rules))
        except ValueError as error:
            raise ValueError(f"In the stratum {label}: {error}") from None
    return Stratified(outcome, parts, labels)


def _refuse_late_events(study: Study, threshold: float) -> None:
    outcome = study.outcome
    time, event = study.response[1][-2:]
    happened = (
        f"{event} == {1 + study.table.one_two}" if event.isidentifier() or study.table.one_two else event
    )
    frames.require(
        outcome.event & (outcome.time > threshold * (1 + 1e-12)),
        study.frame.index,
        f"cure_threshold={threshold:g} says that nobody has the event later, but there are later events",
        f"Raise the threshold, or censor them: Surv({time}, ({happened}) & ({time} <= {threshold:.12g})).",
    )


def _association(study: JointStudy, layout: Layout) -> Array:
    names = [name for part in study.random for name in part.predictor.matrix.names]
    scales = np.concatenate([part.predictor.matrix.scale for part in study.random])
    return layout.add("association", names, "coefficient", (1 if study.trajectory else scales) / study.spread)


def _classes(study: Study, layout: Layout, number: int) -> Classes:
    membership = [
        layout.regression(f"class{k}", study.predictors["membership"].matrix) for k in range(1, number)
    ]
    return Classes(membership, layout.add("theta", [f"log_{k + 1}" for k in range(number)], "log"))


def _effects(study: Study, layout: Layout, spread: float) -> list[Effect]:
    """The terms of one factor share its nodes, each taking the next of their dimensions."""
    effects: list[Effect] = []
    for part in study.random:
        shared = [effect for effect in effects if effect.axis == part.factor.name and part.term.kind != "ar1"]
        effects.append(Effect(part, layout, sum(effect.size for effect in shared), spread))
    return effects


def assemble(
    specification: Specification,
    study: Study,
    structure: Structure,
    *,
    exponential_tail: bool = False,
    threshold: float = np.inf,
    n_classes: int = 0,
) -> Problem:
    features = frozenset(specification.features() | data_features(study.table, study.outcome))
    if study.incomplete is not None:
        features |= {Feature.COVARIATES}
    combinations.require(features)
    _refuse_late_events(study, threshold)
    layout, matrices = Layout(), {key: predictor.matrix for key, predictor in study.predictors.items()}
    coefficients: dict[str, Array] = {
        key: layout.regression(key, matrices[key]) for key in ("incidence", "latency") if key in matrices
    }
    if isinstance(study, JointStudy):
        coefficients[MARKER] = layout.regression(MARKER, matrices[MARKER], study.spread, study.location)
        association = _association(study, layout)
    classes = _classes(study, layout, n_classes) if n_classes else None
    sample = study.sample()
    refuse_misfits(specification, study, structure, sample)
    baseline = _baseline(specification, study, sample.outcome, structure, exponential_tail, threshold)
    baseline.shape_varies = study.predictors["latency"].shape is not None
    baseline.declare(layout, coefficients["latency"], matrices["latency"])
    baseline.declare_regressions(layout, study.predictors["latency"])
    effects, marker = _effects(study, layout, study.spread if isinstance(study, JointStudy) else 1.0), None
    if isinstance(study, JointStudy):
        marker = Marker(
            log_sd=layout.add("residual", ["log_sd"], "log", shift=np.log(study.spread))[0],
            spread=study.spread,
            association=association,
            target="incidence" if "incidence" in matrices else "latency",
            trajectory=study.trajectory,
        )
    chains = (study.incomplete.covariates, study.incomplete.missingness) if study.incomplete else ([], [])
    covariates, missingness = ([FAMILIES[step.family](step, layout) for step in chain] for chain in chains)
    model = RowModel(
        layout=layout,
        structure=structure,
        baseline=baseline,
        coefficients=coefficients,
        effects=effects,
        covariates=covariates,
        missingness=missingness,
        classes=classes,
        marker=marker,
        threshold=threshold,
    )
    return Problem(study, model.bound_to(sample.outcome), sample, features)
