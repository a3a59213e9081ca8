"""What `Likelihood` asks of an integral.

The integrals of a model are nested, like brackets. Each is given a block of rows and the function that evaluates
everything inside it. It adds its nodes to the block, calls that function, and sums the result over its nodes.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from sm_cure._types import Array, Arrays
from sm_cure.design.response import Outcome
from sm_cure.integration.derivatives import Scores
from sm_cure.integration.parts import NodeSum, Part
from sm_cure.likelihood.tape import Tape


@dataclass(frozen=True)
class Block:
    """Some whole clusters' rows, on their way in through the integrals.

    Attributes
    ----------
    rows : slice
        Their positions in the sample.
    outcome, arrays, nodes
        The outcome, the designs and the random effects' nodes so far, with an entry for each record. A record is
        a row, until an integral over gaps gives each row several.
    new_tape : callable
        Gives a fresh tape at the point of evaluation.
    """

    rows: slice
    outcome: Outcome
    arrays: Arrays
    nodes: Arrays
    new_tape: Callable[[], Tape]

    def __len__(self) -> int:
        return len(self.outcome)

    def span(self, owner: Array) -> slice:
        """The entries of a long table that belong to these rows; `owner` has each entry's row, in rising order."""
        return slice(*np.searchsorted(owner, [self.rows.start, self.rows.stop]))


class Leaf(Protocol):
    """The outcomes' term: its incidence predictor, its log-likelihood from time 0, and the nodes' weights."""

    xi: Array
    outcome: Array
    weight: Array


@dataclass
class Tree:
    """A block's log-likelihood, on its way out.

    Attributes
    ----------
    top : Part
        The outermost part so far. Each of its records counts `weights` times.
    group : ndarray or None
        Each row's record in `top`; None while the rows are the records.
    sums : dict
        The sums over nodes within `top`, by axis. They hold the posterior weights.
    leaf, leaf_row
        The outcome's own term, and each of its records' row; None if the rows are its records.
    """

    rows: slice
    top: Part
    weights: Array
    group: Array | None = None
    sums: dict[str, NodeSum] = field(default_factory=dict)
    leaf: Leaf | None = None
    leaf_row: Array | None = None


Inside = Callable[[Block], Tree]


class Integral:
    """A sum over the nodes of something that is not observed.

    Attributes
    ----------
    axis : str
        Its name, under which a fit saves its `level`.
    level, n_levels : int
        How refined its rule is, counted from 0, and the number of choices: 0 if it has no rule.
    n_nodes : int
        How many times it repeats the work of the integrals inside it.
    block_factor : float
        How many times the usual number of records and nodes a block should have.
    adaptive : bool
        Its nodes follow the posterior.
    inherits_nodes : bool
        Made from a coarser rule, it has its nodes where that one's had settled.
    quasi_random : bool
        Its error falls slowly with the number of nodes.
    in_jumps : bool
        It reads a step baseline's jumps from the tape, and not their running sums.
    """

    axis: str
    level = n_levels = 0
    n_nodes = 1
    block_factor = 1.0
    inherits_nodes = True
    adaptive = quasi_random = in_jumps = False

    def _choose(self, ladder: Sequence[int], level: int, rough: int | None = None) -> int:
        """Take the rung of `ladder` at `level`, or its last. Level -1 is `rough`, for the start of a climb."""
        self.level, self.n_levels = min(level, len(ladder) - 1), len(ladder)
        return ladder[self.level] if level >= 0 else rough or ladder[0]

    def members(self) -> list[Integral]:
        """The integrals that hold its nodes: itself, unless it is made of several."""
        return [self]

    def follow(self, x: Array) -> None:
        """Move any nodes whose place the parameters give directly."""

    def records(self, inside: Array) -> Array:
        """About how many records each row needs, given how many it needs without this integral."""
        return inside

    def integrate(self, block: Block, inside: Inside) -> Tree:
        raise NotImplementedError

    def recentre(self, given: Array, joint: Array) -> float:
        """Move the nodes to the posterior, and return the largest move; see `Likelihood.posteriors`."""
        return 0.0


@dataclass(frozen=True)
class Conditional:
    """The posterior of some rows' effects, given the nodes of the integrals around them.

    Attributes
    ----------
    values : ndarray
        The standardised effects, which broadcast to (rows, outer nodes, inner nodes, dimensions).
    chances : ndarray
        Their weights, with the shape (rows, outer nodes, inner nodes).
    scores, records, loading
        If it is wanted, the gradient of log `chances` is `loading * scores[records]`.
    """

    values: Array
    chances: Array
    scores: Scores | None
    records: Array
    loading: Array


class EffectsIntegral(Integral):
    """An integral over random effects. `rule` has the standard nodes, one per row."""

    rule: Array

    def conditional(self, tree: Tree, rows: Array, lag: Array, gradient: bool) -> Conditional:
        """The posterior for some of the tree's `rows`, or for `lag` steps after them along a chain."""
        raise NotImplementedError

    def marginal(self, joint: Array) -> tuple[Array, Array]:
        """From the joint weights: each group's weights, (groups, nodes), and nodes, (groups, nodes, dimensions)."""
        raise NotImplementedError
