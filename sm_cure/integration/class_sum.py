"""The plain latent-class likelihood with its derivatives written out, since a search needs them a thousand times.

With the membership logits m_k, a_k = log theta_k, and the latency's distribution F and density f, a row has

    log L = log(sum over k of exp(m_k + event * a_k - theta_k F)) - log(sum over k of exp(m_k)) + event * log f

Its Hessian follows from Louis's identity, E[H] + E[s s'] - E[s] E[s]', over the classes. `leaves.row_part` gives the
same numbers, for every form of the data, and holds the posterior weights that predictions need.
"""

from __future__ import annotations

import numpy as np

from sm_cure._types import Array, Arrays
from sm_cure.design.response import Outcome
from sm_cure.integration.derivatives import Derivatives
from sm_cure.integration.parts import Part, Term
from sm_cure.likelihood.jet import EXP_LIMIT, Jet, compose
from sm_cure.likelihood.rows import RowModel
from sm_cure.likelihood.structures import PromotionTime
from sm_cure.likelihood.tape import Tape, column
from sm_cure.likelihood.transforms import HAZARDS


def is_plain(model: RowModel, outcome: Outcome) -> bool:
    """Whether this is a latent-class model of proportional hazards, for right-censored data."""
    forms = outcome.entry, outcome.upper, outcome.background
    hazards = isinstance(model.structure, PromotionTime) and model.structure.transform == HAZARDS
    return model.classes is not None and hazards and all(form is None for form in forms)


def _normalised(logs: Array) -> tuple[Array, Array]:
    """The chances that are proportional to exp(logs) down each column, and the logs of the sums."""
    top = logs.max(axis=0)
    chances = np.exp(logs - top)
    total = chances.sum(axis=0)
    return chances / total, top + np.log(total)


class ClassSum(Part):
    """Each row's log-likelihood. Arrays have the rows on their last axis."""

    def __init__(self, model: RowModel, tape: Tape, arrays: Arrays, outcome: Outcome) -> None:
        assert model.classes is not None
        self.classes, self.tape, self.event = model.classes, tape, outcome.event * 1.0
        eta = model.linear(tape, "latency", arrays, {})
        self.cumulative, self.log_hazard = model.baseline.for_records(arrays).curves(
            tape, column(outcome.time), eta
        )
        self.design = np.ascontiguousarray(arrays["membership"].T)
        log_theta = tape.x[self.classes.log_theta][:, None]
        self.theta = np.exp(np.clip(log_theta, -EXP_LIMIT, EXP_LIMIT))
        logits = np.stack(
            [*(tape.x[index] @ self.design for index in self.classes.membership), 0 * self.event]
        )
        cumulative = self.cumulative.value.ravel()
        self.totals = self.theta * -np.expm1(-cumulative)
        self.prior, log_total = _normalised(logits)
        self.posterior, log_joint = _normalised(logits + self.event * log_theta - self.totals)
        log_density = self.log_hazard.value.ravel() - cumulative
        self.value = column(log_joint - log_total + self.event * log_density)

    def accumulate(self, weight: Array, out: Derivatives) -> None:
        weight, classes, size = weight.ravel(), self.classes, len(self.event)
        weighted, own_scores = self.posterior * weight, self.event - self.totals
        survival = np.exp(-self.cumulative.value.ravel())  # dF / dH
        mean_theta = self.theta[:, 0] @ self.posterior
        # The latency enters through H and log h alone, so the tape can carry its whole block.
        slope = mean_theta * survival
        spread = np.sum(self.posterior * (self.theta - mean_theta) ** 2, axis=0) * survival**2
        latency = compose(
            self.value,
            (self.cumulative, self.log_hazard),
            (column(-slope - self.event), column(self.event)),
            {(0, 0): column(slope + spread)},
        )
        Term(latency, self.tape, size).accumulate(column(weight), out)
        members = np.array(classes.membership, int).reshape(len(classes.membership), len(self.design))
        out.score[classes.log_theta] += np.einsum("kr,kr->k", weighted, own_scores)
        out.score[members] += (weighted - self.prior * weight)[:-1] @ self.design.T
        if out.order < 2:
            return

        def by_member(chances: Array) -> Array:
            return (chances[:-1, None] * self.design).reshape(-1, size)

        index = np.append(members, classes.log_theta)
        means, expected = (
            np.vstack([by_member(self.posterior), self.posterior * own_scores]),
            by_member(self.prior),
        )
        block, last = -(means * weight) @ means.T, members.size
        block[:last, :last] += (expected * weight) @ expected.T
        diagonal = last + np.arange(len(self.theta))
        block[diagonal, diagonal] += np.einsum("kr,kr->k", weighted, own_scores**2 - self.totals)
        for k, at in enumerate(np.arange(last).reshape(members.shape)):
            change = weighted[k] - self.prior[k] * weight
            block[at[:, None], at] += (self.design * change) @ self.design.T
            beside = self.design @ (weighted[k] * own_scores[k])
            block[at, last + k] += beside
            block[last + k, at] += beside
        out.add_block(index, index, block, mirror=False)
        # With H: each score's covariance with -theta, and the curvature in a_k and F.
        pull = (mean_theta - self.theta) * weighted * survival
        with_total = np.vstack([by_member(pull), pull * own_scores - self.theta * weighted * survival])
        slopes = Term(Jet(self.cumulative.value, self.cumulative.first), self.tape, size).scores().dense
        out.add_block(index, np.arange(len(out.score)), with_total @ slopes[:, 0, 0], mirror=True)
