"""A subject's accumulated intensity, when its log is linear in the random effects.

At the moment t and the node q, the intensity is E_tq = exp(sum over d of m_td u_qd), where u_q0 = 1 and only the
m_td depend on the parameters. So the total and its derivatives are matrix products with E:

    A_q = sum over t of E_tq
    dA_q = sum over d of u_qd (sum over t of E_tq dm_td)

and a weighted sum of the A_q's derivatives needs only the first two moments of u at each t, under the weights
w_q E_tq. No jet is formed at the nodes, where there would be one for every moment of every subject.

The nodes are a shifted and sheared grid: u_q = v_i + s_j, where i counts along the first dimension and j along the
others. So E_tq = F_ti G_tj, which takes far fewer exponentials, and E itself is formed only for the scores.
"""

from __future__ import annotations

from functools import reduce

import numpy as np

from sm_cure._types import Array
from sm_cure.integration.derivatives import Derivatives, Scores
from sm_cure.integration.parts import Part, Term
from sm_cure.likelihood.jet import EXP_LIMIT, Jet, compose
from sm_cure.likelihood.tape import Tape, column


class ExponentialSum(Part):
    """A_q for each subject.

    Parameters
    ----------
    loadings : list of Jet
        m_0, m_1 and so on, with a record for each moment. Only the first may hold a Cox baseline's step.
    nodes : ndarray, (subjects, nodes, dimensions)
        A product rule, with as many nodes in each dimension, and the first dimension changing slowest.
    owner : ndarray
        Each moment's subject, in rising order.
    """

    def __init__(self, loadings: list[Jet], tape: Tape, nodes: Array, owner: Array) -> None:
        self.loadings, self.tape, self.owner = loadings, tape, owner
        subjects, size, dimensions = nodes.shape
        self.u = np.concatenate([np.ones((subjects, 1, size)), nodes.swapaxes(1, 2)], axis=1)
        edges = np.searchsorted(owner, np.arange(subjects + 1)).tolist()
        self.spans = [*map(slice, edges, edges[1:])]
        m = np.hstack([np.broadcast_to(jet.value, (len(owner), 1, 1))[:, 0] for jet in loadings])
        grid = self.u.reshape(subjects, 1 + dimensions, round(size ** (1 / dimensions)), -1)
        rows, columns = grid.shape[2:]
        along, across = grid[..., columns // 2], grid[:, :, rows // 2]
        lines = np.concatenate([along, across - across[..., [columns // 2]]], axis=2)
        logs = np.empty((len(owner), rows + columns))
        for span, line in zip(self.spans, lines):
            np.matmul(m[span], line, out=logs[span])
        # With G <= 1, only F can overflow. The log of G is linear in the nodes, so it is largest at a corner.
        corners = np.unique(np.clip([0, rows - 1, columns - rows, columns - 1], 0, columns - 1))
        top = reduce(np.maximum, (logs[:, [rows + corner]] for corner in corners))
        self.f, self.g = logs[:, :rows] + top, logs[:, rows:] - top
        np.exp(np.minimum(self.f, EXP_LIMIT, out=self.f), out=self.f)
        np.exp(self.g, out=self.g)
        totals = [self.f[span].T @ self.g[span] for span in self.spans]
        self.value = np.reshape(totals, (subjects, size, 1))

    def accumulate(self, weight: Array, out: Derivatives) -> None:
        if not out.order:
            return
        size = len(self.loadings)
        first, second = np.triu_indices(size)  # the pairs with u_0 = 1 come first
        if out.order == 1:
            first, second = first[:size], second[:size]
        products = (
            self.u[:, first] * self.u[:, second] * np.broadcast_to(weight, self.value.shape)[:, None, :, 0]
        ).reshape(len(self.u), -1, self.g.shape[1])
        over_j = np.concatenate([self.g[span] @ own.T for span, own in zip(self.spans, products)])
        over_i = np.einsum("tki,ti->kt", over_j.reshape(len(self.f), len(first), -1), self.f)
        moments = [*map(column, over_i)]
        curvatures = dict(zip(zip(first.tolist(), second.tolist()), moments))
        jet = compose(moments[0], self.loadings, moments[:size], curvatures)
        Term(jet, self.tape, len(self.owner)).accumulate(np.ones((1, 1, 1)), out)

    def scores(self) -> Scores:
        shape = (len(self.owner), 1, 1)
        own = [
            Term(Jet(np.broadcast_to(jet.value, shape), jet.first), self.tape, shape[0]).scores()
            for jet in self.loadings
        ]
        # Each m_d depends on few of the parameters.
        pairs = [(d, p) for d, scores in enumerate(own) for p in np.flatnonzero(scores.dense.any(axis=0))]
        slopes = np.reshape([own[d].dense[:, 0, 0, p] for d, p in pairs], (len(pairs), len(self.owner)))
        intensity = (self.f[:, :, None] * self.g[:, None, :]).reshape(len(self.owner), -1)
        products = np.array([slopes[:, span] @ intensity[span] for span in self.spans])
        dense = np.zeros((self.tape.size, *self.value.shape))
        for at, (d, p) in enumerate(pairs):
            dense[p, :, :, 0] += products[:, at] * self.u[:, d]
        total = Scores(dense.transpose(1, 2, 3, 0))
        if own[0].steps is not None:
            intensity *= own[0].steps[:, 0]
            total.steps, total.owner, total.index = intensity[..., None], self.owner, own[0].index
        return total
