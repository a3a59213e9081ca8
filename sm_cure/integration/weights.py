"""The weights of nodes, with their gradient: what a prediction needs to average over anything unobserved."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from sm_cure._types import Array


@dataclass(frozen=True)
class Weights:
    """Log weights, of shape (records, nodes), and their gradient if it is wanted.

    Many records share a score, as the patients of one cluster do. So the gradient of the flattened `log` is
    kept as a product: `loadings @ scores` in the parameters, and `loadings @ step_scores` in a Cox baseline's
    cumulative values. Without `loadings`, each record and node has a row of `scores` to itself.
    """

    log: Array
    scores: Array | None = None
    step_scores: sparse.csr_array | None = None
    loadings: sparse.csr_array | None = None

    def take(self, records: Array | slice) -> Weights:
        if self.scores is None:
            return Weights(self.log[records])
        size, width = self.log.shape
        chosen = np.arange(*records.indices(size)) if isinstance(records, slice) else records
        cells = (chosen[:, None] * width + np.arange(width)).ravel()
        if self.loadings is not None:
            return Weights(self.log[records], self.scores, self.step_scores, self.loadings[cells])
        steps = None if self.step_scores is None else self.step_scores[cells]
        return Weights(self.log[records], self.scores[cells], steps)

    def gradient(self, mix: sparse.csr_array) -> tuple[Array, sparse.csr_array | None]:
        """The gradient of `mix @ log.ravel()`, in the parameters and in the baseline."""
        assert self.scores is not None
        mix = mix if self.loadings is None else mix @ self.loadings
        return mix @ self.scores, None if self.step_scores is None else mix @ self.step_scores


def joined(parts: list[Weights]) -> Weights:
    """The weights of several sets of records, one after another."""
    log = np.concatenate([part.log for part in parts])
    scores = [part.scores for part in parts if part.scores is not None]
    if not scores:
        return Weights(log)
    steps = [part.step_scores for part in parts if part.step_scores is not None]
    loadings = [part.loadings for part in parts if part.loadings is not None]
    return Weights(
        log,
        np.concatenate(scores),
        sparse.csr_array(sparse.vstack(steps)) if steps else None,
        sparse.csr_array(sparse.block_diag(loadings)) if loadings else None,
    )
