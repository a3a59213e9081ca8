"""Random effects by name: their table, and their look-up for new rows."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from sm_cure._types import Array
from sm_cure.design import formula, frames, grouping
from sm_cure.design.matrices import evaluate, level_codes
from sm_cure.estimation.empirical_bayes import Predicted
from sm_cure.estimation.problem import Problem
from sm_cure.likelihood.effects import Effect
from sm_cure.results.patients import Known


def _orders(problem: Problem, term: int, frame: pd.DataFrame) -> Any:
    return np.asarray(
        evaluate(problem.study.random[term].term.order or "", frame, problem.study.namespace), object
    )


def _later(order: Any, last: Any) -> bool:
    try:
        return bool(order > last)
    except TypeError:
        return False


def effect_index(problem: Problem) -> pd.MultiIndex:
    """Labels for all terms' effects, each term's in the order (effect, group)."""
    labels: list[tuple[Any, ...]] = []
    for term, effect in enumerate(problem.model.effects):
        factor, sample = effect.factor, problem.sample
        if effect.kind == "ar1":
            names = [f"ar1[{order}]" for order in _orders(problem, term, problem.study.frame)[sample.order]]
            pairs = list(zip(names, factor.levels[factor.codes[sample.order]]))
        else:
            pairs = [
                (name, level) for name in effect.names for level in factor.levels[sample.levels[factor.name]]
            ]
        labels += [(effect.submodel, factor.name, *pair) for pair in pairs]
    # Levels in order of appearance keep the index sorted, which pandas wants for look-ups.
    codes, levels = zip(*(pd.factorize(pd.Series(column, dtype=object)) for column in zip(*labels)))
    return pd.MultiIndex(
        [level.infer_objects() for level in levels], codes, names=["submodel", "factor", "term", "level"]
    )


def matching_fixed(problem: Problem, effect: Effect) -> Array:
    """A matrix that picks, from the parameters, the fixed coefficient of each of a term's effects."""
    names = problem.model.layout.names
    return np.array([[name == f"{effect.submodel}_{own}" for name in names] for own in effect.names], float)


def named_terms(problem: Problem, new: pd.DataFrame) -> list[int]:
    """The random terms whose grouping columns are in `new`."""
    fitted, terms = problem.study.frame.columns, []
    for term, effect in enumerate(problem.model.effects):
        if all(name in new for code in effect.factor.parts for name in formula.columns_in(code, fitted)):
            terms.append(term)
    if not terms:
        names = " or ".join(repr(factor.name) for factor in problem.study.factors)
        raise ValueError(f"effects='cluster' needs the column {names} in the new data.")
    return terms


def look_up(problem: Problem, new: pd.DataFrame, predicted: list[Predicted], x: Array) -> tuple[Known, ...]:
    """Each new row's effects. An AR(1) gap after those that the fit has seen is taken as that patient's next one."""
    found, study = [], problem.study
    for term in named_terms(problem, new):
        effect, known = problem.model.effects[term], predicted[term]
        factor, groups = effect.factor, problem.sample.groups[effect.factor.name]
        used = [name for code in factor.parts for name in formula.columns_in(code, new.columns)]
        labels = grouping.labels(factor.parts, frames.select(new, used), study.namespace)
        at = level_codes(labels, factor.levels[problem.sample.levels[factor.name]], factor.name, new.index)
        carry, innovation = np.ones((len(new), 1, 1)), 0.0
        if effect.angle is not None:
            fitted = zip(groups, _orders(problem, term, study.frame)[problem.sample.order])
            rows = {pair: row for row, pair in enumerate(fitted)}
            columns = formula.columns_in(study.random[term].term.order or "", study.frame.columns)
            orders = (
                _orders(problem, term, frames.select(new, columns))
                if set(columns) <= set(new)
                else [None] * len(at)
            )
            seen = np.array([rows.get(pair, -1) for pair in zip(at, orders)])
            at = np.where(seen >= 0, seen, np.searchsorted(groups, at, "right") - 1)
            last = _orders(problem, term, study.frame)[problem.sample.order][at]
            stray = [
                row < 0 and order is not None and not _later(order, end)
                for row, order, end in zip(seen, orders, last)
            ]
            frames.require(
                np.array(stray), new.index, "The AR(1) order is neither a fitted one nor later than them all"
            )
            carry[seen < 0] = np.sin(x[effect.angle])
            innovation = (1 - carry**2) * effect.root(x) ** 2
        effects = Predicted(
            known.mean[at] * carry[:, 0],
            known.covariance[at] * carry**2 + innovation,
            known.jacobian[at] * carry,
        )
        found.append(Known(term, effects, at))
    return tuple(found)
