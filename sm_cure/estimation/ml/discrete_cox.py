"""The maximum of a Cox-baseline model's exact discrete likelihood, which is the same measure for every structure."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

from sm_cure._types import Array
from sm_cure.estimation.fitting import Request, estimate
from sm_cure.estimation.problem import Problem
from sm_cure.likelihood.structures import Mixture

_GAIN = 1e-4
"""A rise in the log-likelihood of less than this is none."""


@dataclass(frozen=True)
class GroupedMaximum:
    """`extra_jumps` counts a mixture's last jumps that are finite, and so parameters that the others do not mimic."""

    llf: float
    converged: bool
    extra_jumps: int = 0


def grouped_maximum(problem: Problem, x: Array, fixed: Mapping[int, float], seed: int) -> GroupedMaximum:
    """Refit with `ties="grouped"`: from `x`, the usual fit, and from the default start. `fixed` values stay."""
    model, outcome = problem.model, problem.sample.outcome
    baseline, request = model.baseline, Request("ml", fixed=dict(fixed), seed=seed)

    def best(**changes: bool) -> GroupedMaximum:
        own = replace(problem, model=model.with_grouped_ties(outcome, **changes))
        fit = max((estimate(own, request, start) for start in (x, None)), key=lambda fit: fit.value)
        return GroupedMaximum(fit.value, fit.converged)

    if not isinstance(model.structure, Mixture):
        return best()
    # A mixture's intercept stands in for its last jump. That jump can do more only if someone who outlasts
    # it may still be uncured.
    closed, people = best(exponential_tail=False), problem.sample.by_person()[0]
    stratum = 0 * people.event if people.stratum is None else people.stratum
    outlasting = ~people.event & (people.time >= baseline.steps.ends[stratum])
    if open_strata := set(stratum[outlasting & (people.time < model.horizons(stratum))]):
        opened = best(mixture=False)
        if opened.llf > closed.llf + _GAIN:
            return replace(opened, extra_jumps=len(open_strata))
    return closed
