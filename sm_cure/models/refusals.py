"""Features that combine in general, but not with this cure structure, baseline or data."""

from __future__ import annotations

import numpy as np

from sm_cure.combinations import EFRON_NEEDS
from sm_cure.design.people import People
from sm_cure.design.study import Sample, Study
from sm_cure.exceptions import listing
from sm_cure.likelihood.jumps import Steps
from sm_cure.likelihood.spline import FlatSpline
from sm_cure.likelihood.structures import Mixture, PromotionTime, Structure, Transformed
from sm_cure.likelihood.transforms import HAZARDS
from sm_cure.models.specification import Specification

_MOST_SMOOTH_STRATA = 200
_ACTS_ON = {"time": "time", "odds": "the odds", "probit": "the probit"}
_HAZARD_SCALE = "Use 'cox', Piecewise(...), Spline(...), 'exponential', 'weibull' or 'gompertz'."


def refuse_misfits(specification: Specification, study: Study, structure: Structure, sample: Sample) -> None:
    baseline = specification.baseline_class
    if specification.tie_rule == "efron" and getattr(structure, "transform", None) != HAZARDS:
        raise ValueError(EFRON_NEEDS)
    _refuse_flexible(specification, study)
    if baseline.effect != "hazard" and any(
        p.term.kind == "gamma" and p.submodel == "latency" for p in study.random
    ):
        raise ValueError(
            f"frailty(...) multiplies a hazard, and baseline={specification.baseline!r} acts on "
            f"{_ACTS_ON[baseline.effect]}. {_HAZARD_SCALE} Or write (1 | id)."
        )
    if specification.tie_rule == "grouped" and not isinstance(structure, Mixture):
        _refuse_emptied_risk_sets(study)
    if study.strata is not None:
        _refuse_strata(specification, study)
    if study.people is not None:
        if baseline.effect != "hazard":
            raise ValueError(
                f"Start-stop rows need proportional hazards, and baseline={specification.baseline!r} acts on "
                f"{_ACTS_ON[baseline.effect]}. {_HAZARD_SCALE}"
            )
        _refuse_people(specification, study, study.people, structure, sample)


def _refuse_flexible(specification: Specification, study: Study) -> None:
    kind, latency = specification.baseline_class, study.predictors["latency"]
    if specification.shape is not None and not kind.shapes:
        raise ValueError(f"shape= is given, but baseline={specification.baseline!r} has no shape parameter.")
    if latency.tvc and kind.effect == "time":
        raise ValueError("tvc(...) needs a Spline on the hazard, odds or normal scale, not on that of time.")
    if kind is FlatSpline and not {"incidence", "membership"} & {*study.predictors}:
        raise ValueError(
            "With flat_tail=True, everyone uncured has the event by the last knot. That needs a cure fraction."
        )


def _refuse_emptied_risk_sets(study: Study) -> None:
    outcome = study.outcome
    if outcome.entry is None:
        return
    steps = Steps(outcome, False, False, n_strata=1 if study.strata is None else len(study.strata.levels))
    emptied = steps.leave_nobody(outcome) & ~steps.last
    if emptied.any():
        time = steps.times[emptied].max()
        raise ValueError(
            f"ties='grouped' has no finite estimate: everyone at risk at time {time:.4g} has the event, so survival "
            f"falls to 0 before others enter. Start follow-up at {time:.4g}, by raising earlier entries to it and "
            "dropping the rows that end by then, or use ties='breslow'."
        )


def _refuse_strata(specification: Specification, study: Study) -> None:
    strata, baseline = study.strata, specification.baseline_class
    assert strata is not None
    if baseline.has_density and len(strata.levels) > _MOST_SMOOTH_STRATA:
        raise ValueError(
            f"{strata.name} has {len(strata.levels):,} levels, and the limit with parameters for each is "
            f"{_MOST_SMOOTH_STRATA}. Use baseline='cox'."
        )
    time, event = study.outcome.exact()
    pairs = np.unique(np.column_stack([strata.codes, time])[event], axis=0) if baseline.shapes else None
    seen = strata.codes[event] if pairs is None else pairs[:, 0].astype(int)
    # Without a cure fraction or parameters, a stratum that has no events says nothing, and does no harm.
    needed = 1 + len(baseline.shapes) if baseline.has_density or "incidence" in study.predictors else 0
    if len(few := np.flatnonzero(np.bincount(seen, minlength=len(strata.levels)) < needed)):
        lack = "no events" if needed == 1 else f"fewer than {needed} distinct event times"
        raise ValueError(
            f"A baseline cannot be estimated from {lack}, which is so in the stratum "
            f"{listing((strata.label(at) for at in few.tolist()), 3)}. Merge it with another."
        )
    _refuse_absorbed_terms(study)


def _refuse_absorbed_terms(study: Study) -> None:
    """Each stratum's baseline has a level of its own, which a term that is constant within strata would repeat."""
    matrix, strata = study.predictors["latency"].matrix, study.strata
    assert strata is not None
    if study.incomplete is not None or not matrix.names or matrix.needs_penalty:
        return
    # A term that varies within the strata of a few rows does so in all, which keeps this cheap on large data.
    for rows in (slice(None, None, len(strata.codes) // 2000 + 1), slice(None)):
        design, codes = matrix.build(study.frame.iloc[rows]), strata.codes[rows]
        sizes = np.maximum(np.bincount(codes), 1)
        within = design - np.column_stack([np.bincount(codes, column) / sizes for column in design.T])[codes]
        values, vectors = np.linalg.eigh(within.T @ within / len(within))
        if values[0] >= 1e-12:
            return
    names = [name for name, share in zip(matrix.names, vectors[:, values < 1e-12]) if abs(share).max() > 1e-3]
    raise ValueError(
        f"The latency's {listing(names)} cannot be estimated beside {strata.name}, whose baselines take up "
        "whatever is constant within a stratum. Leave it out of the latency; cure= can still have it."
    )


def _changing(study: Study, people: People, sample: Sample, key: str) -> tuple[list[str], np.ndarray]:
    """The terms of one submodel that change within a person, and the rows at which they do."""
    in_table, matrix = np.argsort(sample.order), study.predictors[key].matrix
    columns = {term: sample.arrays[key][:, own] for term, own in matrix.terms.items()}
    for name, values in sample.arrays.items():
        if name.startswith((f"{key}.", f"{key}|")):
            term = name.partition(".")[2] or "random slope"
            columns[term] = np.column_stack([columns.get(term, values), values])
    changes = {term: people.changes(values[in_table]) for term, values in columns.items() if values.size}
    return [term for term, rows in changes.items() if rows.any()], np.any(
        [people.continues & False, *changes.values()], axis=0
    )


def _refuse_people(
    specification: Specification, study: Study, people: People, structure: Structure, sample: Sample
) -> None:
    outcome, index = study.outcome, study.frame.index
    for factor in study.factors:
        people.require(people.changes(factor.codes), index, f"The grouping factor {factor.name!r} changes")
    if structure == Transformed(HAZARDS):  # Andersen and Gill's model, in which each row stands by itself
        return
    if specification.person is None:
        raise ValueError(
            f"The rows of each {people.name} follow one another in time, as one person's start-stop rows do. If they "
            f"are, pass id={people.name!r}. For recurrent events with a cure fraction, convert them with gap_times."
        )
    only = "Only cure=False with proportional hazards allows that."
    people.require(
        np.isin(np.arange(len(index)), people.last, invert=True) & outcome.event,
        index,
        "Follow-up goes on after an event",
        f"{only} Keep the rows up to each first event, or convert recurrent events with gap_times.",
    )
    people.require(
        people.gaps(outcome.starts(), outcome.time),
        index,
        "There is a gap between start-stop rows",
        f"{only} Here, having stayed event-free through it tells of cure: extend a row over it. A row that was "
        "dropped for a missing value leaves a gap too.",
    )
    if study.strata is not None:
        people.require(people.changes(study.strata.codes), index, f"{study.strata.name} changes", only)
    if "incidence" not in study.predictors:
        return
    terms, rows = _changing(study, people, sample, "incidence")
    if isinstance(structure, Mixture):
        people.require(
            rows,
            index,
            f"A person has one cure status, but the incidence's {listing(terms)} changes",
            "Keep it in the latency alone, by giving cure= a formula without it.",
        )
    elif isinstance(structure, PromotionTime) and _changing(study, people, sample, "latency")[0]:
        people.require(
            rows,
            index,
            f"Covariates of the latency change, and so does theta's {listing(terms)}",
            "Only one may.",
        )
