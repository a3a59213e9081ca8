"""Wald tests that a term of the formula has no effect, in one submodel or in both."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import ContrastResults

from sm_cure._types import Array
from sm_cure.design.joint_study import MARKER, JointStudy
from sm_cure.design.language.names import FACTOR_FUNCTIONS
from sm_cure.design.matrices import Matrix
from sm_cure.exceptions import issue, listing
from sm_cure.prediction.fitted_estimate import FittedEstimate
from sm_cure.results.labels import subject
from sm_cure.results.submodels import RESHAPING, regressions, without_estimate

WaldTest = Callable[[Array], ContrastResults]
_REASONS = {
    "SeparationWarning": (
        "a coefficient runs off to infinity or is undetermined, so its standard error means nothing. Compare fits "
        "with and without the term by likelihood_ratio_test, or use fit(priors='default')"
    ),
    "BoundaryWarning": (
        "the coefficients' covariance is singular, as a robust one is when there are too few clusters"
    ),
}


@dataclass(frozen=True)
class Hypothesis:
    """`restriction @ params = 0`."""

    term: str
    submodel: str
    restriction: Array


def _no_effect(index: Array, constant: Array, fit: FittedEstimate) -> Array:
    """The restriction that the free coefficients at `index` are 0.

    If their columns stand in for the intercept, with the weights `constant`, it is that the levels are all alike.
    """
    rows, is_free = np.eye(len(fit.state.params))[index], ~np.isin(index, list(fit.fixed))
    if constant.any():
        levels = np.flatnonzero(constant)
        base = levels[np.argmin(is_free[levels])]
        rows = rows - np.outer(constant / constant[base], rows[base])
        is_free[base] = False
    return rows[is_free]


def _identity(matrix: Matrix, term: str) -> Hashable:
    """The same for `a:b` and `b:a`, and for a factor however it is coded."""
    return frozenset(
        (subject(code, matrix.frame.columns, FACTOR_FUNCTIONS), matrix.levels(code) is None)
        for code in matrix.term_codes[term]
    )


def hypotheses(fit: FittedEstimate) -> list[Hypothesis]:
    """Term by term: each submodel's, and then that of both survival submodels. Some may restrict nothing."""
    names: dict[Hashable, str] = {}
    parts: dict[Hashable, dict[str, list[Array]]] = {}
    for regression in regressions(fit.problem):
        matrix = regression.matrix
        for term, columns in matrix.terms.items():
            if matrix.term_codes[term]:
                key = _identity(matrix, term)
                names.setdefault(key, term)
                own = parts.setdefault(key, {}).setdefault(regression.submodel, [])
                own.append(
                    _no_effect(regression.index[columns].ravel(), regression.constant_in(columns), fit)
                )
    found = []
    for key, by_submodel in parts.items():
        rows = {submodel: np.vstack(own) for submodel, own in by_submodel.items()}
        # Beside a shape or tvc term, the latency's own coefficient depends on the unit of time.
        reshaping = [rows[name] for name in RESHAPING if name in rows]
        if "latency" in rows:
            rows["latency"] = np.vstack([rows["latency"], *reshaping])
        parts_of_latency = RESHAPING if "latency" in rows else ()
        survival = [own for submodel, own in rows.items() if submodel not in (MARKER, *parts_of_latency)]
        if len(survival) > 1:
            rows["both"] = np.vstack(survival)
        found += [Hypothesis(names[key], submodel, own) for submodel, own in rows.items()]
    if isinstance(study := fit.problem.study, JointStudy):
        index = fit.problem.model.layout.block("association")
        found.append(Hypothesis(study.marker, "association", _no_effect(index, 0 * index, fit)))
    return found


def _is_singular(restriction: Array, covariance: Array) -> bool:
    own = restriction @ covariance @ restriction.T
    if not (np.diag(own) > 0).all():
        return True
    std_err = np.sqrt(np.diag(own))
    return bool(np.linalg.eigvalsh(own / np.outer(std_err, std_err))[0] < 1e-13)


def _test(restriction: Array, covariance: Array, wald_test: WaldTest) -> ContrastResults:
    """Each row is in units of its standard error, so that no column's scale can lower the test's rank."""
    return wald_test(restriction / np.sqrt(np.diag(restriction @ covariance @ restriction.T))[:, None])


def joint_pvalue(fit: FittedEstimate, index: list[int], constant: Array, wald_test: WaldTest) -> float:
    """That of `_no_effect`. The caller has seen that each parameter has an estimate."""
    restriction, covariance = _no_effect(np.array(index), constant, fit), fit.state.covariance
    if not len(restriction) or _is_singular(restriction, covariance):
        return np.nan
    return float(_test(restriction, covariance, wald_test).pvalue)


def term_tests(fit: FittedEstimate, wald_test: WaldTest) -> pd.DataFrame:
    covariance, lacking = fit.state.covariance, without_estimate(fit)
    tests = [each for each in hypotheses(fit) if len(each.restriction)]
    values, untested = np.full((len(tests), 2), np.nan), {}
    for at, each in enumerate(tests):
        if each.restriction[:, lacking].any():
            untested[f"{each.term} in {each.submodel}"] = "SeparationWarning"
        elif _is_singular(each.restriction, covariance):
            untested[f"{each.term} in {each.submodel}"] = "BoundaryWarning"
        else:
            test = _test(each.restriction, covariance, wald_test)
            values[at] = test.statistic, test.pvalue
    for category, reason in _REASONS.items():
        if terms := [term for term, obstacle in untested.items() if obstacle == category]:
            issue([(category, f"There is no Wald test of {listing(terms, 10)}: {reason}.")])
    index = pd.MultiIndex.from_arrays(
        [[each.term for each in tests], [each.submodel for each in tests]], names=["term", "submodel"]
    )
    table = pd.DataFrame(values, index, ["statistic", "pvalue"])
    table.insert(1, "df", np.array([len(each.restriction) for each in tests], int))
    if fit.t_degrees is not None:
        table.insert(2, "df_denom", fit.t_degrees)
    return table
