"""What a penalised fit found, as plain values, and what it warns of. These fields are the saved format."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sm_cure._types import Array
from sm_cure.estimation.regularized.climb import Solution
from sm_cure.estimation.regularized.penalty import Alphas
from sm_cure.estimation.regularized.solver import Solver
from sm_cure.exceptions import Note, listing
from sm_cure.inference.follow_up.notes import follow_up_notes
from sm_cure.inference.row_checks import start_stop_notes
from sm_cure.inference.unit_check import unit_notes

_FAR = 3
"""A value is outlying if it lies this many times the range of the middle 98% beyond that range."""
COLLAPSED = "Its incidence coefficients then mean nothing. Use a larger penalty in the latency, or fit with cure=False."


@dataclass(frozen=True)
class RegularizedState:
    """`params` is on the user's scale, and a Cox baseline's `jumps` are at the mean of each latency column.

    `weights` multiply each parameter's penalty. For the rest, see `RegularizedResults`.
    """

    names: list[str]
    params: Array
    jumps: Array | None
    llf: float
    objective: float
    df: float
    converged: bool
    iterations: int
    violation: float
    alpha: Alphas
    l1_share: float
    weights: Array
    notes: list[Note]


def _fit_notes(solver: Solver, found: Solution) -> list[Note]:
    if solver.has_collapsed(found.point):
        return [("FollowUpWarning", f"The penalised fit has collapsed: nobody is cured. {COLLAPSED}")]
    notes = []
    if not (found.converged or len(found.flat)):
        text = (
            f"The penalised fit did not converge in {found.iterations} steps: its optimality conditions are off by "
            f"{found.violation:.1e}. Raise maxiter or alpha."
        )
        notes.append(("ConvergenceWarning", text))
    if len(found.flat):
        names = listing(solver.problem.model.layout.names[at] for at in found.flat)
        text = f"These have no penalty, and run off or are undetermined: {names}. Penalise them, or leave them out."
        notes.append(("SeparationWarning", text))
    return notes


def conclude(solver: Solver, alphas: Alphas, found: Solution) -> RegularizedState:
    layout = solver.problem.model.layout
    with np.errstate(all="ignore"):
        notes = _fit_notes(solver, found) + follow_up_notes(solver.likelihood, found.point, penalised=True)
    notes += unit_notes(solver.likelihood, found.point.x, solver.penalised(alphas))
    return RegularizedState(
        names=layout.names,
        params=layout.to_user(found.point.x),
        jumps=found.point.jumps,
        llf=found.llf,
        objective=-found.value / solver.size,
        df=found.df,
        converged=found.converged,
        iterations=found.iterations,
        violation=found.violation,
        alpha=alphas,
        l1_share=solver.settings.l1_share,
        weights=solver.settings.weights,
        notes=notes + start_stop_notes(solver.problem),
    )


def outlier_notes(solver: Solver) -> list[Note]:
    """When a row with an outlying value is held out, its likelihood can outweigh that of all the others."""
    problem, names = solver.problem, []
    for key, index in problem.model.coefficients.items():
        design = problem.sample.arrays[key]
        low, high = np.quantile(design, [0.01, 0.99], axis=0) if design.size else np.zeros((2, 0))
        beyond = np.maximum(design.max(axis=0) - high, low - design.min(axis=0))
        names += [
            problem.model.layout.names[at] for at in index[(beyond > _FAR * (high - low)) & (high > low)]
        ]
    if not names:
        return []
    text = (
        f"The columns of {listing(names)} have values far from the rest. Such a row, when held out, can outweigh all "
        "the others in cv_deviance, and so choose the penalty by itself. Check those values, or transform the columns."
    )
    return [("DataWarning", text)]
