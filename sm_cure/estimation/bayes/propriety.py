"""Where a flat prior is known to give a proper posterior. Everywhere else it is refused."""

from __future__ import annotations

import numpy as np

from sm_cure.estimation.problem import Problem
from sm_cure.exceptions import listing
from sm_cure.likelihood.piecewise import PiecewiseBaseline
from sm_cure.likelihood.structures import Mixture, PromotionTime
from sm_cure.likelihood.transforms import HAZARDS


def _reason(problem: Problem, flat: list[int]) -> str | None:
    model, outcome, arrays = problem.model, problem.sample.outcome, problem.sample.arrays
    blocks = {model.layout.blocks[at] for at in flat}
    piecewise = isinstance(model.baseline, PiecewiseBaseline)
    if "incidence" in blocks and isinstance(model.structure, Mixture):
        return "the likelihood of a mixture stays positive as the incidence runs to infinity (Cho et al., section 2.3)"
    if any(block == "theta" or block.startswith("class") for block in blocks):
        return "the likelihood stays positive as a class empties or all in it are cured (Kim, Xi and Chen, Theorem 1)"
    if not blocks <= {"incidence", "latency", *(["baseline"] if piecewise else [])}:
        return "only outcome coefficients and piecewise log hazards may be flat"
    plain = not (model.covariates or model.effects) and outcome.entry is None and outcome.background is None
    if outcome.stratum is not None:
        return "no result shows it to be proper with strata"
    if not plain or getattr(model.structure, "transform", HAZARDS) != HAZARDS:
        return (
            "no result shows it to be proper with missing covariates, random effects, entry, "
            "background hazard or a transform"
        )
    if isinstance(model.structure, PromotionTime) and "incidence" in blocks and len(blocks) > 1:
        return "theta can grow as the latency hazard shrinks, so one of the two needs a proper prior"
    if (outcome.time[outcome.event] == 0).any():
        return "there is an event at time 0 (Kim, Xi and Chen, Theorem 1)"
    key = "incidence" if "incidence" in blocks else "latency"
    design, events = arrays[key], [outcome.event]
    if isinstance(model.baseline, PiecewiseBaseline) and key == "latency":
        design = np.column_stack([np.ones(len(design)), design])
        events = [
            outcome.event & (model.baseline.interval(outcome.time) == j)
            for j in range(len(model.baseline.index))
        ]
    ranks = [np.linalg.matrix_rank(design[rows]) if rows.any() else 0 for rows in events]
    if max(ranks) < design.shape[1] or not min(ranks):
        return (
            f"the {key} design does not have full rank among the events of any one interval (Kim, Xi "
            "and Chen, Theorem 1)"
        )
    return None


def refuse_improper(problem: Problem, flat: list[int]) -> None:
    reason = _reason(problem, flat) if flat else None
    if reason:
        names = listing(problem.model.layout.names[at] for at in flat)
        raise ValueError(
            f"A flat prior on {names} can make the posterior improper: {reason}. Use a wide Normal."
        )
