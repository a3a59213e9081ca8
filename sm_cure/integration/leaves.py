"""The leaves of the likelihood tree: rows' outcomes, and their covariates."""

from __future__ import annotations

from sm_cure._types import Array, Arrays
from sm_cure.design.response import Outcome
from sm_cure.integration.derivatives import Derivatives
from sm_cure.integration.parts import NodeSum, OverNodes, Part, Sum, Term
from sm_cure.likelihood.jet import Jet
from sm_cure.likelihood.rows import Nodes, RowModel
from sm_cure.likelihood.tape import Tape

CLASSES = "class"
"""The axis of the sum over latent classes."""


def take(arrays: Arrays, records: Array | slice) -> Arrays:
    return {key: values[records] for key, values in arrays.items()}


class RowTerm(Term):
    """The rows' own term, which remembers what the chance of cure at each node needs, and the nodes' weights."""

    def __init__(self, jet: Jet, tape: Tape, records: int, xi: Jet, outcome: Jet) -> None:
        super().__init__(jet, tape, records)
        self.xi, self.outcome = xi.value, outcome.value

    def accumulate(self, weight: Array, out: Derivatives) -> None:
        self.weight = self._fitted(weight)
        super().accumulate(weight, out)


def row_part(
    model: RowModel, tape: Tape, arrays: Arrays, outcome: Outcome, nodes: Nodes
) -> tuple[Part, RowTerm, dict[str, NodeSum]]:
    """The outcome's log-likelihood by row, given survival to entry; its leaf; and any sum over latent classes."""
    size, model = len(outcome), model.for_records(arrays)
    xi, eta = model.predictors(tape, arrays, nodes)
    loglike = model.outcome(tape, xi, eta, outcome)
    entered = model.log_entering(tape, xi, eta, outcome)
    if model.classes is None:
        leaf = RowTerm(loglike if outcome.entry is None else loglike - entered, tape, size, xi, loglike)
        return leaf, leaf, {}
    # The second integral normalises the class weights, among those who survive to entry.
    logits = model.classes.logits(tape, arrays)
    leaf = RowTerm(logits + loglike, tape, size, xi, loglike)
    seen, everyone = OverNodes(leaf, 0.0, 1), OverNodes(Term(logits + entered, tape, size), 0.0, 1)
    return Sum(size, [(seen, None, 1.0), (everyone, None, -1.0)]), leaf, {CLASSES: seen}


def covariate_term(model: RowModel, tape: Tape, arrays: Arrays, with_missingness: bool = True) -> Term:
    """The log density of the modelled covariates and of their missingness indicators."""
    total = Jet(0.0)
    for family in [*model.covariates, *(model.missingness if with_missingness else [])]:
        total = total + family.log_density(tape, arrays)
    return Term(total, tape, len(next(iter(arrays.values()))))
