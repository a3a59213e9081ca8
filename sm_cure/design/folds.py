"""Folds for cross-validation: rows that depend on each other stay together, and events are spread evenly."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from sm_cure import workers
from sm_cure._types import Array, Column, Seed
from sm_cure.design import frames
from sm_cure.design.columns import categorical
from sm_cure.design.joint_study import JointStudy
from sm_cure.design.study import Study
from sm_cure.design.text import refuse_twin_levels
from sm_cure.exceptions import count


def group_codes(study: Study, groups: object) -> Array:
    """Each fitted row's cluster, from the `groups` of `cov_kwds`."""
    if np.ndim(groups) > 1:  # type: ignore[arg-type]
        raise ValueError("groups must be one column: two-way clustering is not available.")
    found = categorical(study.table.per_row(groups, "groups")).remove_unused_categories()
    refuse_twin_levels("groups", found, study.frame.index)
    frames.require(found.codes < 0, study.frame.index, "groups is missing")
    return found.codes


def independent_units(study: Study, groups: Array | None = None) -> Array:
    """Each fitted row's unit, from 0. Rows that share a person, a random effect, a cluster or a group are one."""
    groupings = [each.codes for each in (*study.factors[:1], study.people, study.cluster) if each is not None]
    return linked(groupings if groups is None else [*groupings, groups], len(study.frame))


def linked(groupings: list[Array], size: int) -> Array:
    """The finest groups of `size` rows that split no group of any of the `groupings`, which are codes from 0."""
    if not groupings:
        return np.arange(size)
    # Each row is joined to the first row of each of its groups.
    firsts = [np.unique(codes, return_index=True, return_inverse=True) for codes in groupings]
    targets = np.concatenate([first[group] for _, first, group in firsts])
    rows = np.tile(np.arange(size), len(groupings))
    joins = sparse.coo_array((np.ones(len(rows)), (rows, targets)), shape=(size, size))
    return connected_components(joins, directed=False)[1].astype(int)


@dataclass(frozen=True)
class Split:
    """Which rows each of `number` folds holds out.

    Each row has a label, unless the people that the weights count have been `dealt`: (folds, rows). The label of a
    row whose people are in several folds is then -1.
    """

    number: int
    labels: Array
    weights: Array
    dealt: Array | None = None

    def held(self, fold: int) -> Array:
        """How much of each row's weight is in this fold."""
        return self.weights * (self.labels == fold) if self.dealt is None else self.dealt[fold]


def _deal(sizes: Array, has_event: Array, number: int, rng: np.random.Generator) -> Array:
    """Draw each fold's people without replacement. Equal shares of every row would make the folds all alike."""
    dealt, extra = np.zeros((number, len(sizes))), 0
    for own in (has_event, ~has_event):
        left, total = sizes[own], int(sizes[own].sum())
        for fold in range(number if total else 0):
            taken = rng.multivariate_hypergeometric(
                left, total // number + ((fold - extra) % number < total % number)
            )
            dealt[fold, own], left = taken, left - taken
        extra = total % number
    return dealt


def split_rows(study: Study, folds: int | Column, seed: Seed, groups: Array | None = None) -> Split:
    """The folds of the fitted rows, numbered from 0.

    `folds` is their number; or each row's label, as a column's name or its values. Labels are numbered in sorted
    order, and need no seed. Counted rows are split as the people that they count would be: holding one out whole
    would bias the scores.
    """
    weights, units = study.outcome.weights, independent_units(study, groups)
    is_people = (
        study.cluster is None and groups is None and (not study.factors or isinstance(study, JointStudy))
    )
    if isinstance(folds, str) or np.ndim(folds):  # type: ignore[arg-type]
        labels = _from_labels(study, folds, units)
    elif is_people and (weights > 1).any() and not (weights % 1).any():
        return _split_people(study, count("folds", folds, least=2), units, seed)
    else:
        labels = _label_units(study, count("folds", folds, least=2), units, seed)
    return Split(int(labels.max()) + 1, labels, weights)


def _split_people(study: Study, number: int, units: Array, seed: Seed) -> Split:
    weights, sizes = study.outcome.weights, np.zeros(units.max() + 1, np.int64)
    sizes[units] = weights
    if study.people is not None and (sizes[units] != weights).any():
        raise ValueError(
            "A person's rows have different weights, so the folds cannot be dealt. Pass their labels."
        )
    if number > sizes.sum():
        raise ValueError(f"folds={number}, but the weights count only {sizes.sum()} people.")
    rng = np.random.default_rng(workers.seeds(seed, 1)[0])
    dealt = _deal(sizes, np.bincount(units, study.outcome.exact()[1]) > 0, number, rng)[:, units]
    return Split(number, np.where(dealt.max(axis=0) == weights, dealt.argmax(axis=0), -1), weights, dealt)


def _label_units(study: Study, number: int, units: Array, seed: Seed) -> Array:
    n_units = units.max() + 1
    if number > n_units:
        raise ValueError(
            f"folds={number}, but there are only {n_units} independent rows, subjects or clusters to share out."
        )
    rng, outcome = np.random.default_rng(workers.seeds(seed, 1)[0]), study.outcome
    events = np.bincount(units, outcome.weights * outcome.exact()[1])
    order = np.lexsort([rng.random(n_units), -np.bincount(units, outcome.weights), -events])
    # Deal the units in rounds, from those with most events down. Each round gives one to every fold.
    rounds = rng.permuted(np.tile(np.arange(number), (-(-n_units // number), 1)), axis=1)
    fold = np.empty(n_units, int)
    fold[order] = rounds.ravel()[:n_units]
    return fold[units]


def _from_labels(study: Study, labels: object, units: Array) -> Array:
    index = study.frame.index
    fold, names = pd.factorize(pd.Series(study.table.per_row(labels, "folds")), sort=True)
    frames.require(fold < 0, index, "The label in folds is missing")
    if len(names) < 2:
        raise ValueError("folds gives every row the same label, and there must be at least two.")
    first = np.unique(units, return_index=True)[1]
    frames.require(
        fold != fold[first][units],
        index,
        "folds splits a subject or a cluster, as",
        "Rows that share an id, a cluster or a random effect must share a fold.",
    )
    return fold
