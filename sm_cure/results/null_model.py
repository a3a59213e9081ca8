"""The fit that `llnull` comes from: the same model and rows, with no effect of any covariate on survival."""

from __future__ import annotations

from sm_cure.design import formula
from sm_cure.estimation.fitting import Request, estimate
from sm_cure.estimation.problem import Problem
from sm_cure.exceptions import NotAvailableError, listing
from sm_cure.inference.state import CovarianceRequest, State, conclude
from sm_cure.results.interface import Model

_ARGUMENTS = {"incidence": "cure", "latency": "latency", "membership": "membership"}
"""The argument of `from_formula` that gives each submodel a formula of its own."""


def _with_intercepts(model: Model) -> Problem:
    """The same model, with an intercept wherever the levels of `0 + C(x)` stand in for one."""
    specification, changes = model.internals.specification, {}
    for key, predictor in model.internals.problem.study.predictors.items():
        if key in _ARGUMENTS and predictor.matrix.constant.any() and not predictor.matrix.intercept:
            own = getattr(specification, _ARGUMENTS[key])
            right = formula.sides(own if isinstance(own, str) else specification.formula)[1]
            changes[_ARGUMENTS[key]] = f"~ {right} + 1"
    return (model.internals.changed(**changes) if changes else model).internals.problem


def fit_null(model: Model, state: State) -> State:
    """Holding coefficients at 0 keeps the offsets, the random terms and every other part of the likelihood."""
    problem = _with_intercepts(model)
    layout = problem.model.layout
    if state.fixed and (layout.names != state.names):
        raise NotAvailableError(
            f"llnull is not available: with {listing(state.fixed)} held fixed, it needs a formula with an intercept."
        )
    zeros = {
        at: 0.0
        for at, (block, kind) in enumerate(zip(layout.blocks, layout.kinds))
        if kind == "coefficient" and (block in ("incidence", "latency") or block.startswith("class"))
    }
    held = {layout.position(name): value for name, value in state.fixed.items()}
    if zeros.keys() <= held.keys():
        return state
    request = Request("ml", fixed=zeros | held, seed=state.seed)
    return conclude(problem, request, CovarianceRequest("nonrobust"), estimate(problem, request))
