"""The random effects as one long vector, and their covariance as sparse matrices.

The variance parameters `psi` sit where the Cholesky entries sit in `x`: variances and covariances, and for an
AR(1) term its marginal variance and rho. All are on the internal scale.

The covariance G of the long vector is (effects, effects) and sparse. A plain term repeats its small matrix for each
group. An AR(1) term of marginal variance v has G[i, j] = v rho**|i - j| within a subject, and its Cholesky factor is
L[i, j] = sqrt(v) rho**(i - j) c_j, where c_j is 1 for a subject's first row and sqrt(1 - rho**2) after that.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import optimize, sparse

from sm_cure._types import Array
from sm_cure.design.study import Sample
from sm_cure.likelihood.effects import BLOCK, Effect
from sm_cure.likelihood.rows import RowModel

LEAST_VARIANCE, MOST_RHO = 1e-8, 1 - 1e-8


def _pairs(group: Array) -> tuple[Array, Array]:
    """All ordered pairs of positions that share a value of the sorted `group`."""
    size, first = np.bincount(group)[group], np.searchsorted(group, group)
    left = np.repeat(np.arange(len(group)), size)
    return left, first[left] + np.arange(len(left)) - (np.cumsum(size) - size)[left]


class Components:
    """`places[k]` gives the positions of term k's effects in the long vector, by group (by row for AR(1)).

    The innermost factor's effects come first, sorted by group: they are the `local` ones.
    """

    def __init__(self, model: RowModel, sample: Sample) -> None:
        self.effects, self.index = model.effects, model.layout.block(BLOCK)
        self.inner = list(sample.groups.values())[-1]
        rows, innermost = np.arange(len(self.inner)), list(sample.groups)[-1]
        self.owners = [rows if e.kind == "ar1" else sample.groups[e.factor.name] for e in self.effects]
        keys = []
        for effect, owner in zip(self.effects, self.owners):
            group = self.inner if effect.kind == "ar1" else np.arange(owner[-1] + 1)
            keys.append(
                np.repeat(group if effect.factor.name == innermost else group * 0 + len(rows), effect.size)
            )
        key = np.concatenate(keys)
        place = np.argsort(np.argsort(key, kind="stable"))
        pieces = np.split(place, np.cumsum([len(k) for k in keys])[:-1])
        self.places = [piece.reshape(-1, effect.size) for piece, effect in zip(pieces, self.effects)]
        self.size, self.local_group = len(key), np.sort(key[key < len(rows)])
        self.pairs = _pairs(self.inner) if any(e.kind == "ar1" for e in self.effects) else (rows, rows)
        self.designs = {name: sparse.csr_array((len(rows), self.size)) for name in ("incidence", "latency")}
        for effect, owner, places in zip(self.effects, self.owners, self.places):
            entries = (
                sample.arrays[effect.key].ravel(),
                (np.repeat(rows, effect.size), places[owner].ravel()),
            )
            self.designs[effect.submodel] += sparse.csr_array(entries, (len(rows), self.size))

    def _slots(self, effect: Effect) -> Array:
        return np.where(effect.index >= 0, effect.index - self.index[0], -1)

    def _rho(self, effect: Effect) -> int:
        assert effect.angle is not None
        return int(effect.angle - self.index[0])

    def _block(self, effect: Effect, psi: Array) -> Array:
        lower = np.where(effect.index >= 0, psi[self._slots(effect)], 0.0)
        return lower + np.tril(lower, -1).T

    def _put(self, effect: Effect, psi: Array, block: Array) -> None:
        psi[self._slots(effect)[effect.index >= 0]] = block[effect.index >= 0]

    def to_psi(self, values: Array) -> Array:
        """From Cholesky entries and angles."""
        psi = np.sin(values)
        for effect in self.effects:
            root = np.tril(self._block(effect, values))
            self._put(effect, psi, root @ root.T)
        return psi

    def from_psi(self, psi: Array) -> Array:
        values = np.arcsin(np.clip(psi, -1, 1))
        for effect in self.effects:
            self._put(effect, values, np.linalg.cholesky(self._definite(self._block(effect, psi))))
        return values

    @staticmethod
    def _definite(block: Array) -> Array:
        return block + np.eye(len(block)) * max(LEAST_VARIANCE / 2 - np.linalg.eigvalsh(block)[0], 0)

    def jacobian(self, values: Array) -> Array:
        """d psi / d (Cholesky entries and angles)."""
        matrix = np.diag(np.cos(values))
        for effect in self.effects:
            root, slots = np.tril(self._block(effect, values)), self._slots(effect)
            for j, d in zip(*np.nonzero(slots >= 0)):
                change = np.outer(np.eye(effect.size)[j], root[:, d])
                self._put(effect, matrix[:, slots[j, d]], change + change.T)
        return matrix

    def _spread(self, term: int, values: Array) -> sparse.csr_array:
        """A matrix that repeats a small block for each of a term's groups, or has one value per AR(1) pair."""
        places = self.places[term]
        if self.effects[term].kind == "ar1":
            rows, columns = (places[side, 0] for side in self.pairs)
        else:
            first, second = np.nonzero(values)
            rows, columns = places[:, first].ravel(), places[:, second].ravel()
            values = np.tile(values[first, second], len(places))
        kept = values != 0
        return sparse.csr_array((values[kept], (rows[kept], columns[kept])), (self.size, self.size))

    def root(self, psi: Array) -> sparse.csr_array:
        """L, with L L' the covariance of the long vector."""
        total, values = sparse.csr_array((self.size, self.size)), self.from_psi(psi)
        for term, effect in enumerate(self.effects):
            root = np.tril(self._block(effect, values))
            if effect.kind == "ar1":
                (left, right), rho = self.pairs, psi[self._rho(effect)]
                fresh = np.where(np.diff(self.inner, prepend=-1) != 0, 1, np.sqrt(1 - rho**2))
                root = root[0, 0] * rho ** abs(left - right) * fresh[right] * (left >= right)
            total += self._spread(term, root)
        return total

    def slopes(self, psi: Array) -> list[sparse.csr_array]:
        """The covariance's derivative in each of `psi`."""
        found = {}
        for term, effect in enumerate(self.effects):
            slots = self._slots(effect)
            if effect.kind == "ar1":
                lag, rho = abs(self.pairs[0] - self.pairs[1]), psi[self._rho(effect)]
                found[slots[0, 0]] = self._spread(term, rho**lag)
                found[self._rho(effect)] = self._spread(
                    term, psi[slots[0, 0]] * lag * rho ** np.maximum(lag - 1, 0)
                )
            else:
                for at in slots[slots >= 0]:
                    found[at] = self._spread(term, 1.0 * ((slots == at) | (at == slots.T)))
        return [found[at] for at in range(len(psi))]

    def em_update(self, psi: Array, expected: Callable[[sparse.csr_array], float]) -> Array:
        """Equations 13, 15 and 17, where `expected(Q)` is tr(Q (H + v v'))."""
        new, slopes = psi.copy(), self.slopes(psi)
        for term, effect in enumerate(self.effects):
            slots = self._slots(effect)
            if effect.kind != "ar1":
                for at in slots[slots >= 0]:
                    new[at] = expected(slopes[at]) / slopes[at].sum()
                continue
            (left, right), rho = self.pairs, psi[self._rho(effect)]
            n, m = len(self.inner), self.inner[-1] + 1
            ends = 1.0 * (np.diff(self.inner, prepend=-1) != 0) + (np.diff(self.inner, append=m) != 0)
            selectors = (1.0 * (left == right), 0.5 * (abs(left - right) == 1), (left == right) * ends[left])
            # An AR(1) precision is ((1 + rho**2) I - rho N - rho**2 E) / the innovation variance, where N marks
            # neighbours and E the ends of each chain. Then rho is one Newton step toward the root of a cubic.
            b1, b2, b3 = (expected(self._spread(term, selector)) for selector in selectors)
            innovation = ((1 + rho**2) * b1 - 2 * rho * b2 - rho**2 * b3) / n
            cubic = np.poly1d([(n - m) * (b1 - b3), (2 * m - n) * b2, n * b3 - (n + m) * b1, n * b2])
            rho = np.clip(rho - cubic(rho) / cubic.deriv()(rho), -MOST_RHO, MOST_RHO)
            new[slots[0, 0]], new[self._rho(effect)] = innovation / (1 - rho**2), rho
        return new

    def nearest(self, psi: Array, target: Array, metric: Array) -> Array:
        """The valid point nearest `target`, in the norm of the triangular `metric`, within a step of `psi`."""
        reach = np.maximum(abs(psi), 0.3)
        low, high = psi - reach, psi + reach
        for effect in self.effects:
            variances = np.diag(self._slots(effect))
            low[variances] = np.maximum(psi[variances] / 4 - 0.02, LEAST_VARIANCE)
            if effect.kind == "ar1":
                at = self._rho(effect)
                low[at], high[at] = max(psi[at] - 0.25, -MOST_RHO), min(psi[at] + 0.25, MOST_RHO)
        norms = np.linalg.norm(metric, axis=0)
        box = ((low - psi) * norms, (high - psi) * norms)
        step = optimize.lsq_linear(metric / norms, metric @ (target - psi), box, "bvls", tol=1e-14).x / norms
        found = np.clip(psi + step, low, high)
        if all(np.linalg.eigvalsh(self._block(effect, found))[0] > 0 for effect in self.effects):
            return found
        # A correlation has passed 1: search over Cholesky factors, which cannot.
        values = optimize.least_squares(
            lambda values: metric @ (self.to_psi(values) - target),
            self.from_psi(psi) * 0.99 + 1e-3,
            lambda values: metric @ self.jacobian(values),
            xtol=1e-14,
            ftol=1e-14,
            gtol=1e-14,
        ).x
        step = self.to_psi(values) - psi
        found = psi + step / max(1, np.max(abs(step) / reach))
        return self.to_psi(
            self.from_psi(np.where(high == MOST_RHO, np.clip(found, -MOST_RHO, MOST_RHO), found))
        )
