"""Which fitted clusters some new rows belong to."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from sm_cure._types import Array
from sm_cure.design import frames, grouping
from sm_cure.design.language import names
from sm_cure.design.language.expressions import evaluate
from sm_cure.design.matrices import level_codes
from sm_cure.estimation.problem import Problem
from sm_cure.likelihood.effects import CHAIN, Effect


@dataclass(frozen=True)
class Membership:
    """For each new row, a fitted row that has the same random effects.

    Attributes
    ----------
    rows : ndarray
        Positions in the fitted sample.
    lag : ndarray
        For an AR(1) term, how many steps the new row comes after that fitted row.
    known, unknown : list of Effect
        The terms of the named factors and of those around them; and the terms of factors within them.
    """

    rows: Array
    lag: Array
    known: list[Effect]
    unknown: list[Effect]

    def take(self, rows: Array) -> Membership:
        return replace(self, rows=self.rows[rows], lag=self.lag[rows])

    def axes(self, problem: Problem) -> list[str]:
        """The integrals that carry the known terms, from the outermost inward."""
        return [axis for axis in [*problem.sample.groups, CHAIN] if any(e.axis == axis for e in self.known)]


def _order_code(problem: Problem) -> str | None:
    return next((part.term.order for part in problem.study.random if part.term.order), None)


def chain_orders(problem: Problem, frame: pd.DataFrame) -> Array:
    """Each row's value of the AR(1) order."""
    return np.asarray(evaluate(_order_code(problem) or "", frame, problem.study.namespace), object)


def _groups(problem: Problem, factor: grouping.Factor, new: pd.DataFrame) -> Array | None:
    """Each new row's group in the fitted sample, if `new` has the factor's columns."""
    used = [name for code in factor.parts for name in names.columns_in(code, problem.study.frame.columns)]
    if not all(name in new for name in used):
        return None
    labels = grouping.labels([problem.study.on_new_rows(code, new) for code in factor.parts])
    return level_codes(labels, factor.levels[problem.sample.levels[factor.name]], factor.name, new.index)


def _steps_after(fitted: pd.Series, group: Array, wanted: pd.Series, last: Array) -> Array:
    """How many steps each wanted order lies after the fitted row `last`; 0 if it is not later.

    Evenly spaced numbers say how many. Any other later order is the next one.
    """
    if isinstance(fitted.dtype, pd.CategoricalDtype) and fitted.cat.ordered:
        # A fit keeps only the levels that it has seen, so the new rows' own order comes first.
        ordered = isinstance(wanted.dtype, pd.CategoricalDtype) and wanted.cat.ordered
        levels = fitted.cat.categories
        ranks = levels.get_indexer(wanted.astype(object))
        return 1 * ((ranks > fitted.cat.codes.to_numpy()[last]) | ((ranks < 0) & ordered))
    try:
        later = wanted.to_numpy() > fitted.to_numpy()[last]
    except TypeError:
        return np.zeros(len(wanted), int)
    if fitted.dtype.kind not in "iuf" or wanted.dtype.kind not in "iuf":
        return 1 * later
    spacings = np.diff(fitted.to_numpy(float))[np.diff(group) == 0]
    steps = (wanted.to_numpy(float) - fitted.to_numpy(float)[last]) / spacings[0]
    whole = np.isclose(steps, np.round(steps), atol=1e-3) & np.allclose(spacings, spacings[0])
    return np.where(whole, np.clip(np.nan_to_num(np.round(steps)), 1, 10**6), 1).astype(int) * later


def _snapped(values: Array, known: Array) -> pd.Series:
    """The values, with any that is a `known` one but for rounding error made equal to it."""
    above = np.clip(np.searchsorted(known, values), 1, len(known) - 1)
    nearest = np.where(values - known[above - 1] < known[above] - values, known[above - 1], known[above])
    # Single precision keeps about seven digits.
    slack = np.minimum(1e-6 * abs(nearest) + 1e-12 * np.ptp(known), np.diff(known).min() / 100)
    return pd.Series(np.where(abs(values - nearest) <= slack, nearest, values))


def _along_chains(problem: Problem, code: str, new: pd.DataFrame, last: Array) -> tuple[Array, Array]:
    """The fitted row of each new row's order, or else its chain's `last` row and the steps after that."""
    study, group = problem.study, problem.sample.groups[problem.study.factors[-1].name]
    columns = names.columns_in(code, study.frame.columns)
    if not set(columns) <= set(new):
        return last, np.ones(len(last), int)
    fitted = pd.Series(evaluate(code, study.frame, study.namespace)).iloc[problem.sample.order]
    wanted = study.on_new_rows(code, new)
    if fitted.dtype.kind in "iuf":
        wanted = _snapped(frames.numbers(wanted, code, new.index), np.unique(fitted))
    rows = {pair: row for row, pair in enumerate(zip(group, fitted))}
    seen = np.array([rows.get(pair, -1) for pair in zip(group[last], wanted)])
    named, lag = wanted.notna().to_numpy(), np.ones(len(last), int)
    lag[named] = _steps_after(fitted, group, wanted[named], last[named]) * (seen[named] < 0)
    frames.require(
        (seen < 0) & (lag == 0), new.index, "The AR(1) order is neither a fitted one nor later than them all"
    )
    return np.where(seen < 0, last, seen), lag


def look_up(problem: Problem, new: pd.DataFrame | None) -> Membership:
    """The clusters that `new` names, or those of the fitted rows. An inner factor implies the outer ones."""
    factors, sample, effects = problem.study.factors, problem.sample, problem.model.effects
    if new is None:
        return Membership(np.argsort(sample.order), np.zeros(len(sample.order), int), effects, [])
    found = {factor.name: _groups(problem, factor, new) for factor in factors}
    named = {name: groups for name, groups in found.items() if groups is not None}
    if not named:
        names = " or ".join(repr(factor.name) for factor in factors)
        raise ValueError(f"effects='cluster' needs the column {names} in the new data.")
    inner = list(named)[-1]
    rows, lag = np.searchsorted(sample.groups[inner], named[inner], "right") - 1, np.zeros(len(new), int)
    for name, groups in named.items():
        frames.require(
            sample.groups[name][rows] != groups,
            new.index,
            f"{inner} was fitted under another level of {name}",
            f"Leave out {name} for that cluster's own prediction, or {inner} for a new member of that {name}.",
        )
    code = _order_code(problem)
    if code is not None and inner == factors[-1].name:
        rows, lag = _along_chains(problem, code, new, rows)
    around = list(found)[: list(found).index(inner) + 1]
    known = [effect for effect in effects if effect.factor.name in around]
    return Membership(rows, lag, known, [effect for effect in effects if effect not in known])
