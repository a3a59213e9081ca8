"""The regressions of a fit that are reported, and which of their coefficients have no estimate."""

from __future__ import annotations

import re
from dataclasses import dataclass

import numpy as np

from sm_cure._types import Array
from sm_cure.design.joint_study import MARKER
from sm_cure.design.matrices import Matrix
from sm_cure.estimation.problem import Problem
from sm_cure.inference.estimate import Estimate
from sm_cure.prediction.fitted import Fitted

RESHAPING = ("shape", "tvc")
"""The submodels through which a variable changes the form of the latency's curve."""
_LEVEL = 5.0
"""A standardised coefficient with a larger standard error than this lies along a level stretch of the likelihood."""


@dataclass(frozen=True)
class Regression:
    """A `block` of `params`, at the positions `index`. The latent classes each have one in the same `submodel`.

    For a `tvc` term, `index` has a row of slopes for each column of the design.
    """

    block: str
    submodel: str
    matrix: Matrix
    index: Array

    def constant_in(self, columns: Array | list[int]) -> Array:
        """The weights with which these columns of the design stand in for an intercept; zeros if they do not."""
        constant = self.matrix.constant
        return constant[columns] * (not np.delete(constant, columns).any())


def regressions(problem: Problem) -> list[Regression]:
    """Those of the outcome and the marker, without any model of missing covariates."""
    layout, predictors, found = problem.model.layout, problem.study.predictors, []
    for block in dict.fromkeys(layout.blocks):
        submodel = "membership" if block.startswith("class") else block
        if submodel in predictors:
            found.append(Regression(block, submodel, predictors[submodel].matrix, layout.block(block)))
    found += _reshaping(problem)
    return sorted(found, key=lambda each: (each.submodel != "membership", each.submodel == MARKER))


def _reshaping(problem: Problem) -> list[Regression]:
    layout, latency = problem.model.layout, problem.study.predictors["latency"]
    if latency.shape is not None:
        return [Regression("shape", "shape", latency.shape, layout.block("shape"))]
    return [
        Regression("tvc", "tvc", matrix, layout.terms[f"tvc_{term.code}"].reshape(len(matrix.names), -1))
        for term, matrix in latency.tvc
    ]


def without_estimate(fit: Fitted) -> Array:
    """Marks the parameters that run off to infinity, or that the data leave undetermined.

    A saved fit records them only in its warnings. Their standard errors cannot tell: robust ones come out tiny.
    """
    names = fit.problem.model.layout.names
    found = np.zeros(len(names), bool)
    if not isinstance(fit, Estimate):
        return found
    if "runaway" in fit.state.details:
        found[fit.problem.model.layout.block("incidence")] = True
    for _, text in fit.notes:
        if "The estimates and the log-likelihood mean nothing" in text:
            found[:] = True
        if listed := re.search(r"(?:These run off:|the likelihood is flat in)( .*)", text, re.DOTALL):
            ending = r"(?: to [+-]inf|, |\. | undetermined| and \d+ more)"
            found |= [bool(re.search(f" {re.escape(name)}{ending}", listed[1])) for name in names]
            if re.search(r" and \d+ more", listed[1]):
                found |= np.diag(fit.local.covariance()) > _LEVEL**2
    found[list(fit.fixed)] = False
    return found
