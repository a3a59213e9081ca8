"""The elastic-net penalty: what a user asks for, and what that is on the internal scale."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real

import numpy as np

from sm_cure._types import Array
from sm_cure.estimation.problem import Problem
from sm_cure.exceptions import listing, suggestion

Alphas = dict[str, float]
"""The strength of the penalty in each submodel."""
_CONSTANT = 1e-9


@dataclass(frozen=True)
class Penalty:
    """sum(l1 * |x| + l2 * x**2 / 2), in units of the log-likelihood. An infinite `l1` keeps a coefficient at 0."""

    l1: Array
    l2: Array

    def __call__(self, x: Array) -> float:
        used = x != 0
        return float(self.l1[used] @ abs(x[used]) + self.l2 @ x**2 / 2)

    def at(self, index: Array) -> Penalty:
        return Penalty(self.l1[index], self.l2[index])

    def violations(self, x: Array, score: Array) -> Array:
        """How far each score is from the optimality conditions: the penalty's slope, or at 0 within its kink."""
        rest = score - self.l2 * x
        return np.where(x == 0, np.maximum(abs(rest) - self.l1, 0), abs(rest - np.copysign(self.l1, x)))


def slopes(problem: Problem) -> dict[str, Array]:
    """The positions of each submodel's coefficients, other than its intercept. One that has none is left out."""
    kinds = np.array(problem.model.layout.kinds, str)
    found = {key: index[kinds[index] == "coefficient"] for key, index in problem.model.coefficients.items()}
    return {key: index for key, index in found.items() if len(index)}


def n_people(problem: Problem) -> float:
    return float(problem.sample.by_person()[0].weights.sum())


def column_sds(problem: Problem) -> Array:
    """For each parameter, the SD of its internal column, with divisor n. It is NaN if the column says nothing.

    A person's start-stop rows share their weight by length, so that splitting a row changes nothing.
    """
    sample, sds = problem.sample, np.zeros(len(problem.model.layout))
    weights = sample.outcome.weights / n_people(problem)
    if sample.outcome.continues is not None:
        length, person = sample.outcome.time - sample.outcome.starts(), sample.people()
        total = np.bincount(person, length)[person]
        weights = weights * np.divide(length, total, out=np.ones(len(total)), where=total > 0)
    for key, index in problem.model.coefficients.items():
        mean = weights @ sample.arrays[key]
        sd = np.sqrt(weights @ (sample.arrays[key] - mean) ** 2)
        idle = (sd < _CONSTANT) & (problem.study.predictors[key].matrix.centred | (abs(mean) < _CONSTANT))
        sds[index] = np.where(idle, np.nan, sd)
    return sds


def _strength(value: object, argument: str) -> float:
    if isinstance(value, bool) or not (isinstance(value, Real) and 0 <= float(value) < np.inf):
        raise ValueError(
            f"{argument} must be a number of at least 0, or a dict with one for each submodel, not {value!r}."
        )
    return float(value)


def read_alpha(problem: Problem, alpha: object, argument: str = "alpha") -> Alphas:
    known = list(slopes(problem))
    if not known:
        raise ValueError("There is nothing to penalise: the model has no covariates.")
    if not isinstance(alpha, Mapping):
        return dict.fromkeys(known, _strength(alpha, argument))
    if {*alpha} != {*known}:
        raise ValueError(
            f"{argument} needs a value for each submodel that has covariates, {listing(map(repr, known))}, but has "
            f"{listing(map(repr, alpha)) or 'none'}. Give 0 for no penalty."
        )
    return {key: _strength(alpha[key], argument) for key in known}


def read_l1_share(value: object) -> float:
    if isinstance(value, bool) or not (isinstance(value, Real) and 0 <= float(value) <= 1):
        raise ValueError(f"L1_wt must be from 0 (ridge) to 1 (the lasso), not {value!r}.")
    return float(value)


def _named_slopes(problem: Problem) -> dict[str, list[int]]:
    """Every name for some slopes: a parameter's or a term's, with its submodel or, for all submodels, without."""
    layout, found = problem.model.layout, dict[str, list[int]]()
    for key, index in slopes(problem).items():
        own = {layout.names[at]: [at] for at in index.tolist()}
        for term, columns in problem.study.predictors[key].matrix.terms.items():
            if term != "Intercept":
                own[f"{key}_{term}"] = problem.model.coefficients[key][columns].tolist()
        for name, positions in own.items():
            for spelling in (name, name.removeprefix(f"{key}_")):
                found.setdefault(spelling, []).extend(positions)
    return found


def read_weights(problem: Problem, given: Mapping[str, float], unpenalized: str | Sequence[str]) -> Array:
    """What multiplies each parameter's penalty. Where several names cover a slope, the narrowest counts."""
    named, weights = _named_slopes(problem), np.ones(len(problem.model.layout))

    def positions(name: str, argument: str) -> list[int]:
        if name not in named:
            raise ValueError(
                f"{argument} has {name!r}, which is no term or slope of the incidence or latency."
                f"{suggestion(name, named)}"
            )
        return named[name]

    for name in sorted(given, key=lambda name: -len(positions(name, "penalty_weights"))):
        if not (isinstance(given[name], Real) and given[name] >= 0):
            raise ValueError(f"penalty_weights must be at least 0, but that of {name!r} is {given[name]!r}.")
        weights[named[name]] = given[name]
    for name in [unpenalized] if isinstance(unpenalized, str) else unpenalized:
        weights[positions(name, "unpenalized")] = 0
    return weights


def adaptive_weights(problem: Problem, params: Mapping[str, float]) -> dict[str, float]:
    """Zou's (2006) weights, 1 / |s b|, from an earlier fit's `params`."""
    layout, sds = problem.model.layout, column_sds(problem)
    index = np.concatenate([*slopes(problem).values()])
    names = [layout.names[at] for at in index]
    if absent := [name for name in names if name not in params]:
        raise ValueError(f"The fit in penalty_weights has no {listing(absent)}.")
    sizes = np.nan_to_num(abs(np.array([params[name] for name in names]) * (sds / layout.scale)[index]))
    return dict(zip(names, np.divide(1, sizes, out=np.full(len(sizes), np.inf), where=sizes > 0).tolist()))
