"""Each unit's score in a Cox baseline's running sums, as a sandwich needs it."""

from __future__ import annotations

from dataclasses import dataclass

from scipy import sparse

from sm_cure._types import Array
from sm_cure.design.response import Outcome
from sm_cure.likelihood.jumps import Steps


@dataclass(frozen=True)
class StepScores:
    """The matrix `left @ right`, (units, jumps). Multiplied out, a tie of d events would have d**2 entries."""

    left: sparse.csr_array
    right: sparse.csr_array

    def summed(self, totals: sparse.csr_array) -> StepScores:
        return StepScores(totals @ self.left, self.right)

    def __matmul__(self, vectors: Array) -> Array:
        return self.left @ (self.right @ vectors)


def unit_step_scores(
    steps: Steps, jumps: Array, in_values: sparse.csr_array, events: Outcome, unit: Array, in_jumps: bool
) -> StepScores:
    """Add the scores of the `events`' own log jumps, each in its `unit`, to the scores in the tape's values."""
    padded = sparse.eye_array(len(steps) + 1, len(steps), k=-1, format="csr")
    means, rises = padded if steps.means is None else steps.means @ padded, steps.rise_matrix()
    position = steps.exit_position(events.time, events.event, events.stratum)
    own = sparse.csr_array((events.weights, (unit, position)), (in_values.shape[0], means.shape[0]))
    right = [padded @ rises if in_jumps else means, means @ sparse.diags_array(1 / jumps) @ rises]
    return StepScores(sparse.hstack([in_values, own], format="csr"), sparse.vstack(right, format="csr"))
