"""Turn a study and a model's options into a `Problem`. The order here is the order of `params`."""

from __future__ import annotations

from typing import Any

import numpy as np

from sm_cure._types import Array
from sm_cure.design import frames
from sm_cure.design.response import Outcome
from sm_cure.design.study import Study
from sm_cure.design.visits import MARKER, JointStudy
from sm_cure.estimation.problem import Problem
from sm_cure.exceptions import choose
from sm_cure.likelihood.baselines import BASELINES, Baseline
from sm_cure.likelihood.effects import Effect
from sm_cure.likelihood.families import FAMILIES
from sm_cure.likelihood.layout import Layout
from sm_cure.likelihood.rows import Classes, Marker, RowModel
from sm_cure.likelihood.steps import CoxBaseline, Piecewise, PiecewiseBaseline
from sm_cure.likelihood.structures import Mixture, PromotionTime, Structure

SUPPORTS = {name: family.support for name, family in FAMILIES.items()}


def baseline_class(baseline: Any) -> type[Baseline]:
    if isinstance(baseline, Piecewise):
        return PiecewiseBaseline
    if isinstance(baseline, str) and baseline.lower() == "piecewise":
        raise ValueError(
            "Write a piecewise baseline as Piecewise(5) or Piecewise([cuts]), imported from sm_cure."
        )
    return BASELINES[choose("baseline", baseline, BASELINES)]


def _baseline(study: Study, outcome: Outcome, request: Any, structure: Structure, tail: str) -> Baseline:
    kind = baseline_class(request)
    if not kind.event_at_zero:
        frames.require(
            study.outcome.event & (study.outcome.time == 0),
            study.frame.index,
            f"baseline={request!r} cannot have an event at time 0, and {study.response[1][-2]!r} has one",
            "Use a Cox, Piecewise, exponential or Gompertz baseline, or give such events a small positive time.",
        )
    if kind is CoxBaseline:
        return CoxBaseline(outcome, isinstance(structure, PromotionTime), tail == "exponential")
    return PiecewiseBaseline(outcome, request) if kind is PiecewiseBaseline else kind(outcome)


def _refuse_combinations(study: Study, cox: bool, threshold: float) -> None:
    outcome = study.outcome
    forms = {
        "Delayed entry, Surv(entry, time, event),": outcome.entry is not None,
        "Interval(lower, upper)": outcome.upper is not None,
        "background_hazard": outcome.background is not None,
    }
    for form in (form for form, present in forms.items() if present):
        if cox:
            raise ValueError(
                f"{form} is not supported with baseline='cox'. Use Piecewise(...) or a parametric baseline."
            )
        if isinstance(study, JointStudy) or np.isfinite(threshold):
            raise ValueError(
                f"{form} is not supported {'with cure_threshold' if np.isfinite(threshold) else 'by CureJoint'}."
            )
    if outcome.entry is not None and (study.random or study.incomplete):
        raise ValueError(
            "Delayed entry, Surv(entry, time, event), is not supported with "
            f"{'random terms' if study.random else 'covariates='}: "
            "survival to entry changes the distribution of what is unobserved."
            + " For recurrent events, convert start-stop rows with gap_times."
            * bool(study.random)
        )
    if study.incomplete and (len(study.factors) > 1 or study.position is not None):
        raise ValueError(
            "covariates= supports one level of random effects, and neither nested factors nor ar1(...)."
        )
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


def assemble(
    study: Study,
    structure: Structure,
    baseline: Any,
    *,
    tail: str = "zero",
    threshold: float = np.inf,
    n_classes: int = 0,
) -> Problem:
    _refuse_combinations(study, baseline_class(baseline) is CoxBaseline, threshold)
    layout, matrices = Layout(), {key: predictor.matrix for key, predictor in study.predictors.items()}
    coefficients: dict[str, Array] = {
        key: layout.regression(key, matrices[key]) for key in ("incidence", "latency") if key in matrices
    }
    classes, marker, spread = None, None, 1.0
    if isinstance(study, JointStudy):
        spread = study.spread
        coefficients[MARKER] = layout.regression(MARKER, matrices[MARKER], spread, study.location)
        names = [name for part in study.random for name in part.predictor.matrix.names]
        scales = np.concatenate([part.predictor.matrix.scale for part in study.random])
        association = layout.add(
            "association", names, "coefficient", (1 if study.trajectory else scales) / spread
        )
    if n_classes:
        membership = [layout.regression(f"class{k}", matrices["membership"]) for k in range(1, n_classes)]
        classes = Classes(membership, layout.add("theta", [f"log_{k + 1}" for k in range(n_classes)], "log"))
    sample = study.sample()
    curve = _baseline(study, sample.outcome, baseline, structure, tail)
    curve.declare(layout, coefficients["latency"], matrices["latency"])
    effects: list[Effect] = []
    for part in study.random:
        shared = [effect for effect in effects if effect.axis == part.factor.name and part.term.kind != "ar1"]
        effects.append(Effect(part, layout, sum(effect.size for effect in shared), spread))
    if isinstance(study, JointStudy):
        log_sd = layout.add("residual", ["log_sd"], "log", shift=np.log(spread))[0]
        marker = Marker(
            log_sd,
            spread,
            association,
            "incidence" if "incidence" in matrices else "latency",
            study.trajectory,
        )
    chains = (study.incomplete.covariates, study.incomplete.missingness) if study.incomplete else ([], [])
    covariates, missingness = ([FAMILIES[step.family](step, layout) for step in chain] for chain in chains)
    zero_tail = isinstance(structure, Mixture) and tail == "zero"
    model = RowModel(
        layout,
        structure,
        curve,
        coefficients,
        effects,
        covariates,
        missingness,
        classes,
        marker,
        threshold,
        zero_tail,
    )
    return Problem(study, model.bound_to(sample.outcome), sample)
