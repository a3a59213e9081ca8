"""Weighted candidate values for missing covariates, built pattern by pattern.

Discrete gaps are enumerated. For each choice of them, up to three continuous gaps get adaptive
Gauss-Hermite nodes, and more get adaptive quasi-Monte Carlo nodes. With `sparse`, up to seven get symmetric rules
first, which need far fewer nodes where the integrand is smooth.

A row with gaps contributes the integral of its complete-data likelihood over them. That becomes a weighted sum over
candidates c, as in Ibrahim's (1990) method of weights:

    L = sum over c of w_c f(outcome | x_c) p(x_c) p(which values are missing | x_c)

A discrete choice has w_c = 1. A continuous gap is placed at m + S z_c on its working scale, where z_c is a standard
normal node of weight v_c, and m and S S' are the row's posterior mean and covariance (Naylor and Smith 1982). Then
w_c = v_c |S| J / phi(z_c), where J is the Jacobian from the working scale to the natural one.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from sm_cure._types import Array, Arrays
from sm_cure.design import frames
from sm_cure.design.incomplete import Column, Gaps
from sm_cure.exceptions import listing
from sm_cure.integration.nodes import (
    LADDERS,
    SOBOL_LADDER,
    SYMMETRIC_DIMENSIONS,
    AdaptiveNodes,
    gauss_hermite,
    sobol,
    symmetric_rule,
)

MAX_CANDIDATES = 3_000_000
GAUSS_DIMENSIONS = 3
_DEGREES = (5, 7)


class TooManyNodesError(ValueError):
    """An integral would need more nodes than the stated limit."""


def _choices(column: Column, level: int) -> int:
    return len(column.levels) or int(column.largest + (level + 1) * (4 * np.sqrt(column.largest) + 8))


def has_sparse_rule(gaps: Gaps) -> bool:
    """Whether some row lacks a number of continuous columns for which there is a symmetric rule."""
    lacking = gaps.missing[:, [column.continuous for column in gaps.columns]].sum(axis=1)
    return bool(np.isin(lacking, SYMMETRIC_DIMENSIONS).any())


@dataclass
class Pattern:
    """The rows that lack the same columns. `records` has shape (rows, discrete choices, nodes)."""

    rows: Array
    discrete: list[int]
    continuous: list[int]
    choices: Array
    nodes: AdaptiveNodes | None
    records: Array


class Candidates:
    """All rows' candidates, sorted by row. A complete row is its own single candidate.

    Attributes
    ----------
    row, log_weight : ndarray, (candidates,)
        Each candidate's row, and log w_c.
    working : ndarray, (candidates, modelled columns)
        Its values on the columns' working scales.
    possible : ndarray, (candidates,)
        False where a term is undefined or a cell is a structural zero. The weight is then 0.
    starts : ndarray, (rows + 1,)
        Where each row's candidates begin.
    arrays : dict
        The designs, with a record for each candidate.
    """

    def __init__(
        self,
        gaps: Gaps,
        level: int = 0,
        seed: int = 0,
        previous: Candidates | None = None,
        sparse: bool = False,
    ) -> None:
        self.gaps, self.sparse, self.quasi_random, self.most_levels = gaps, sparse, False, 1
        masks, which = np.unique(gaps.missing, axis=0, return_inverse=True)
        which = which.ravel()
        plans = [self._plan(mask, level, seed) for mask in masks]
        sizes = [math.prod(shape) * len(rule[0]) for _, _, shape, rule in plans]
        if sum(size * int(rows) for size, rows in zip(sizes, np.bincount(which))) > MAX_CANDIDATES:
            worst = int(np.argmax(sizes))
            names = listing(column.name for column, gap in zip(gaps.columns, masks[worst]) if gap)
            raise TooManyNodesError(
                f"The gaps need more candidate values than the limit of {MAX_CANDIDATES:,}: a row that lacks "
                f"{names} needs {sizes[worst]:,}. Model fewer columns, or drop the rows with most gaps."
            )
        counts = np.array(sizes)[which]
        self.row, self.starts = np.repeat(np.arange(len(which)), counts), np.append(0, np.cumsum(counts))
        self.patterns: list[Pattern] = []
        for at, (discrete, continuous, shape, rule) in enumerate(plans):
            rows, choices = (
                np.flatnonzero(which == at),
                np.indices(shape).reshape(len(shape), math.prod(shape)).T,
            )
            nodes = AdaptiveNodes(rule, (len(rows), len(choices))) if continuous else None
            settled = previous and previous.patterns[at].nodes
            if nodes and settled:
                nodes.copy_from(settled)
            records = (self.starts[rows, None] + np.arange(sizes[at])).reshape(len(rows), len(choices), -1)
            self.patterns.append(Pattern(rows, discrete, continuous, choices, nodes, records))
        self._place()
        complete = ~gaps.missing.any(axis=1)
        if previous is None and not self.possible[self.starts[:-1][complete]].all():
            gaps.build(gaps.frame[complete], True)  # raises, naming the term that is undefined
        stranded = np.bincount(self.row, self.possible) == 0
        frames.require(
            stranded,
            gaps.frame.index,
            "No value of the missing covariates is possible, or a term is undefined,",
        )

    def _plan(
        self, mask: Array, level: int, seed: int
    ) -> tuple[list[int], list[int], list[int], tuple[Array, Array]]:
        columns = self.gaps.columns
        continuous = [int(at) for at in np.flatnonzero(mask) if columns[at].continuous]
        discrete = [int(at) for at in np.flatnonzero(mask) if not columns[at].continuous]
        many = len(continuous) > GAUSS_DIMENSIONS
        ladder = SOBOL_LADDER if many else LADDERS.get(len(continuous), (1,))
        symmetric = self.sparse and len(continuous) in SYMMETRIC_DIMENSIONS
        if symmetric:
            ladder = (*_DEGREES, *SOBOL_LADDER[1:])
        size = ladder[min(level, len(ladder) - 1)]
        self.quasi_random |= many
        counted = any(columns[at].support == "count" for at in discrete)
        self.most_levels = max(self.most_levels, len(ladder), 4 * counted)
        if symmetric and level < len(_DEGREES):
            rule = symmetric_rule(size, len(continuous))
        else:
            rule = sobol(size, len(continuous), seed) if many else gauss_hermite(size, len(continuous))
        return discrete, continuous, [_choices(columns[at], level) for at in discrete], rule

    def log_jacobian(self, pattern: Pattern, points: Array) -> Array:
        """log |d natural / d working| at values of a pattern's continuous gaps."""
        total = np.zeros(points.shape[:-1])
        for dimension, at in enumerate(pattern.continuous):
            column = self.gaps.columns[at]
            total += np.log(column.spread)
            if column.support == "positive":
                total += np.minimum(column.location + column.spread * points[..., dimension], 100)
        return total

    def _place(self) -> None:
        self.working, self.log_weight = (
            np.zeros((len(self.row), len(self.gaps.columns))),
            np.zeros(len(self.row)),
        )
        for pattern in self.patterns:
            self.working[pattern.records[..., None], pattern.discrete] = pattern.choices[:, None]
            if pattern.nodes:
                points, log_volume = pattern.nodes.points()
                self.working[pattern.records[..., None], pattern.continuous] = points
                self.log_weight[pattern.records] = log_volume + self.log_jacobian(pattern, points)
        self.arrays: Arrays
        self.arrays, self.possible = self.gaps.arrays(self.row, self.working)
        self.log_weight[~self.possible] = -np.inf

    def recentre(self, posterior: Array) -> float:
        """Move the continuous nodes to each row's posterior, and return the largest move."""
        moves = []
        for pattern in self.patterns:
            if pattern.nodes:
                weights = posterior[pattern.records]
                share = weights.sum(axis=2)
                with np.errstate(invalid="ignore"):
                    moves.append(pattern.nodes.recentre(weights / share[..., None], np.sqrt(share)))
        if moves:
            self._place()
        return max(moves, default=0.0)
