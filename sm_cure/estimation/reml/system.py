"""The penalised likelihood's information in (effects, coefficients, baseline), without a dense inverse.

The innermost factor's effects come first. Different groups share no rows, so their block D is block-diagonal. The few
other unknowns (outer effects, coefficients and the baseline's knots) make a border of order b:

    M = | D   S |     M^-1 = | D^-1  0 | + R (E - S' D^-1 S)^-1 R',    R = | -D^-1 S |
        | S'  E |            | 0     0 |                                   |  I      |

In `Bordered`, D^-1 is `local` (sparse), R is `reach` (sparse), and the inverse in the middle is `border`, (b, b).
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from sm_cure._types import Array


class BlockPattern:
    """Inverts block-diagonal matrices whose blocks are the runs of the sorted `group`."""

    def __init__(self, group: Array) -> None:
        self.size, lengths = len(group), np.bincount(group)
        self.within = np.arange(self.size) - (np.cumsum(lengths) - lengths)[group]
        self.pointers = np.append(0, np.cumsum(lengths[group]))
        row = np.repeat(np.arange(self.size), lengths[group])
        self.columns = row - self.within[row] + np.arange(len(row)) - self.pointers[row]
        starts = self.pointers[:-1][self.within == 0]
        self.batches = [
            starts[lengths == k, None, None] + np.arange(k * k).reshape(k, k) for k in np.unique(lengths)
        ]

    def inverse(self, matrix: sparse.csr_array) -> sparse.csr_array:
        """Raises LinAlgError unless the matrix is positive definite."""
        entries, data = matrix.tocoo(), np.zeros(self.pointers[-1])
        data[self.pointers[entries.row] + self.within[entries.col]] = entries.data
        for batch in self.batches:
            np.linalg.cholesky(data[batch])
            data[batch] = np.linalg.inv(data[batch])
        return sparse.csr_array((data, self.columns, self.pointers), (self.size, self.size))


class Bordered:
    """A block-diagonal matrix with a small dense border. Its inverse is `local` + reach @ border @ reach'."""

    def __init__(self, matrix: sparse.csr_array, pattern: BlockPattern) -> None:
        self.cut = cut = pattern.size
        self.local, side = pattern.inverse(matrix[:cut, :cut]), matrix[:cut, cut:]
        solved = self.local @ side
        self.factor = linalg.cho_factor((matrix[cut:, cut:] - side.T @ solved).toarray(), check_finite=False)
        self.reach = sparse.vstack([-solved, sparse.eye_array(side.shape[1], format="csr")], format="csr")

    @cached_property
    def border(self) -> Array:
        upper = np.triu(linalg.lapack.dpotri(self.factor[0])[0])
        return upper + np.triu(upper, 1).T

    def solve(self, right: Array) -> Array:
        solution = self.reach @ linalg.cho_solve(self.factor, self.reach.T @ right, check_finite=False)
        solution[: self.cut] += self.local @ right[: self.cut]
        return solution


@dataclass(frozen=True)
class Knots:
    """The baseline's jumps in runs that grow or shrink together; one jump per run is exact.

    `basis` interpolates a change at the runs' ends to every event time, after a row for time 0.
    """

    run: Array
    mass: Array
    basis: sparse.csr_array

    @classmethod
    def lay(cls, jumps: Array, most: int) -> Knots:
        run = np.arange(len(jumps))
        if most < len(jumps):  # late jumps are the least certain, so runs shorten toward the end
            run = np.unique(np.floor(most * (1 - np.sqrt(1 - run / len(jumps)))), return_inverse=True)[1]
        size = run[-1] + 1
        mass = np.bincount(run, jumps)
        share = 1 - (np.cumsum(mass)[run] - np.cumsum(jumps)) / mass[run]
        share[np.diff(run, append=size) != 0] = 1
        rows = np.tile(np.arange(1, len(jumps) + 1), 2)
        entries = (np.append(share, (1 - share) * (run > 0)), (rows, np.append(run, np.maximum(run - 1, 0))))
        basis = sparse.csr_array(entries, (len(jumps) + 1, size))
        basis.eliminate_zeros()
        return cls(run, mass, basis)


class Projection:
    """REML's projection P, in the space of the effects: the sparse `near`, less far @ border @ far'.

    With Z the `design`, W the rows' `weight` and J the `jacobian` of the predictors in all the unknowns,

        P = Z' W Z - Z' W J M^-1 J' W Z,    of shape (effects, effects).

    If G_j is the derivative of the effects' covariance in a variance parameter, and g the log-likelihood's gradient
    in the effects, that parameter's REML score is (g' G_j g - tr(P G_j)) / 2 (Harville 1977).
    """

    def __init__(
        self, design: sparse.csr_array, weight: sparse.sparray, jacobian: sparse.csr_array, system: Bordered
    ) -> None:
        weighted = sparse.csr_array(design.T @ weight)
        cross = weighted @ jacobian
        local = cross[:, : system.cut]
        self.near = weighted @ design - local @ system.local @ local.T
        self.far, self.border = cross @ system.reach, system.border

    def trace(self, matrix: sparse.csr_array) -> float:
        """tr(P matrix), for a symmetric matrix."""
        return float((self.near * matrix).sum() - self._against_border(self.far.T @ (matrix @ self.far)))

    def _against_border(self, matrix: sparse.sparray) -> float:
        entries = matrix.tocoo()
        return float(entries.data @ self.border[entries.row, entries.col])

    def information(self, slopes: list[sparse.csr_array]) -> Array:
        """Half of tr(P G_j P G_k)."""
        near, far = [self.near @ slope for slope in slopes], [slope @ self.far for slope in slopes]
        turned = [sparse.csr_array(part.T) for part in near]
        small = [(self.far.T @ part) @ self.border for part in far]
        matrix = np.zeros((len(slopes), len(slopes)))
        for j in range(len(slopes)):
            rows = np.flatnonzero(np.diff(far[j].indptr))
            through = far[j][rows] @ self.border
            for k in range(j + 1):
                mixed = (self.near[rows] @ far[k]).tocoo()
                matrix[j, k] = (near[j] * turned[k]).sum() + np.sum(small[j] * small[k].T)
                matrix[j, k] -= 2 * mixed.data @ through[mixed.row, mixed.col]
        return (matrix + np.tril(matrix, -1).T) / 2
