"""One model's random effects written as a case of another's. Everything here is on the internal scale."""

from __future__ import annotations

from collections import defaultdict

import numpy as np
import pandas as pd
from scipy import linalg

from sm_cure._types import Array
from sm_cure.exceptions import listing
from sm_cure.likelihood.effects import Effect
from sm_cure.studies.aligned import AT_EVENTS, Aligned

TOLERANCE = 1e-6
Grouping = tuple[str, bytes]
"""A submodel, and the groups that a factor forms, whatever they are called."""


class NotNestedError(ValueError):
    def __init__(self, reason: str) -> None:
        super().__init__(f"The alternative must contain the null, but {reason}. Use compare_models.")


def agree(found: Array | float, wanted: Array | float) -> bool:
    """Whether two sets of values of about unit size are the same."""
    return bool(np.max(np.abs(found - wanted), initial=0) <= TOLERANCE * np.max(np.abs(wanted), initial=1))


def _within(columns: Array, design: Array) -> bool:
    return agree(design @ np.linalg.lstsq(design, columns, rcond=None)[0], columns)


def _groups(side: Aligned, effect: Effect) -> Array:
    return pd.factorize(effect.factor.codes[side.rows])[0]


def _neighbours(side: Aligned, effect: Effect) -> Array:
    """The pairs of rows that are one step apart in an AR(1) chain."""
    assert side.study.position is not None
    groups = _groups(side, effect)
    order = np.lexsort([side.study.position[side.rows], groups])
    pairs = np.column_stack([order[:-1], order[1:]])[np.diff(groups[order]) == 0]
    return np.unique(np.sort(pairs, axis=1), axis=0)


def _chain_limits(side: Aligned, chain: Effect) -> dict[bytes, float]:
    """The groups whose random intercept is an AR(1) term, each with that term's rho."""
    return {_groups(side, chain).tobytes(): 1.0, np.arange(len(side.rows)).tobytes(): 0.0}


def _semidefinite_root(covariance: Array) -> Array:
    """The Cholesky root, with a column of zeros for each effect that the earlier ones determine."""
    rest, root = covariance.copy(), np.zeros_like(covariance)
    for j in range(len(rest)):
        if rest[j, j] > 1e-10 * np.max(covariance):
            root[j:, j] = rest[j:, j] / np.sqrt(rest[j, j])
            rest -= np.outer(root[:, j], root[:, j])
    return root


class NestedEffects:
    """Finds the alternative's Cholesky roots, AR(1) angle and association that mimic the null's.

    A term adds W u to a predictor, for standard normal u, where W = Z L. Two sets of terms on the same
    groups are one model if W W' is the same.
    """

    def __init__(self, null: Aligned, alternative: Aligned) -> None:
        self.null, self.alternative = null, alternative
        self.chain = next((effect for effect in alternative.model.effects if effect.angle is not None), None)
        self.terms: dict[Grouping, list[Effect]] = defaultdict(list)
        for effect in alternative.model.effects:
            if effect is not self.chain:
                self.terms[effect.submodel, _groups(alternative, effect).tobytes()].append(effect)

    def _design(self, grouping: Grouping) -> Array:
        return np.hstack([self.alternative.arrays[effect.key] for effect in self.terms[grouping]])

    def place(self, x: Array, latency_slope: float) -> Array:
        """The alternative's parameters, with 0 for all that have nothing to do with random effects."""
        found = np.zeros(len(self.alternative.model.layout))
        loadings: dict[Grouping, list[Array]] = defaultdict(list)
        for effect in self.null.model.effects:
            loading = self.null.arrays[effect.key] @ effect.root(x)
            loading *= latency_slope if effect.submodel == "latency" else 1
            if not loading.any():
                continue
            others = self.alternative.model.effects
            if others and (effect.kind == "gamma") != (others[0].kind == "gamma"):
                raise NotNestedError("one fit's frailty is gamma, and the other's is normal")
            groups: bytes | None = _groups(self.null, effect).tobytes()
            rho = None if effect.angle is None else float(np.sin(x[effect.angle]))
            if rho is not None:
                limits = _chain_limits(self.null, effect)
                groups = next((key for key, limit in limits.items() if abs(rho - limit) < 1e-12), None)
            grouping = effect.submodel, groups or b""
            if grouping in self.terms and _within(loading, self._design(grouping)):
                loadings[grouping].append(loading)
            else:
                self._place_in_chain(found, effect, loading, groups, rho)
        for grouping, parts in loadings.items():
            self._place_in_terms(found, grouping, np.hstack(parts))
        self._place_association(found, x, latency_slope)
        return found

    def _place_in_chain(
        self, found: Array, effect: Effect, loading: Array, groups: bytes | None, rho: float | None
    ) -> None:
        chain, placed = self.chain, None
        if chain is not None and chain.submodel == effect.submodel and not found[chain.index[0, 0]]:
            if groups is not None and agree(loading, loading[:1]):
                placed = _chain_limits(self.alternative, chain).get(groups)
            elif rho is not None and np.array_equal(
                _neighbours(self.null, effect), _neighbours(self.alternative, chain)
            ):
                placed = rho
        if chain is None or placed is None:
            what = "AR(1) term" if rho is not None else f"random {listing(effect.names)}"
            raise NotNestedError(f"its {effect.submodel} lacks the null's {what} by {effect.factor.name}")
        found[chain.index[0, 0]], found[chain.angle] = np.linalg.norm(loading[0]), np.arcsin(placed)

    def _place_in_terms(self, found: Array, grouping: Grouping, loading: Array) -> None:
        """Solve Z Sigma Z' = W W' for the entries of Sigma that the terms allow, in a basis of Z's columns."""
        effects = self.terms[grouping]
        basis, design = np.linalg.qr(self._design(grouping))
        design, loading = design / np.sqrt(len(basis)), basis.T @ loading / np.sqrt(len(basis))
        allowed = linalg.block_diag(*((effect.index >= 0) | (effect.index.T >= 0) for effect in effects))
        target, covariance = loading @ loading.T, np.zeros(allowed.shape)
        products = np.kron(design, design)[:, allowed.ravel()]
        covariance[allowed] = np.linalg.lstsq(products, target.ravel(), rcond=None)[0]
        root = _semidefinite_root(covariance)
        if not agree(design @ root @ root.T @ design.T, target):
            raise NotNestedError(
                f"its {grouping[0]} effects by {effects[0].factor.name} are independent where the null's are not"
            )
        first = 0
        for effect in effects:
            own = slice(first, first + effect.size)
            found[effect.index[effect.index >= 0]] = root[own, own][effect.index >= 0]
            first += effect.size

    def _place_association(self, found: Array, x: Array, latency_slope: float) -> None:
        """The survival part gains A diag(psi) b, where b = M u and A is 1 or, for a trajectory, z(t)."""
        null, alternative = self.null, self.alternative
        inner, outer = null.model.marker, alternative.model.marker
        if inner is None or outer is None:
            return

        def stacked(side: Aligned, ending: str) -> Array:
            return np.hstack([side.arrays[effect.key + ending] for effect in side.model.effects])

        root = linalg.block_diag(*(effect.root(x) for effect in null.model.effects))
        target = stacked(null, AT_EVENTS) * x[inner.association] @ root
        target = target.ravel() * (latency_slope if inner.target == "latency" else 1)
        effects = np.linalg.lstsq(stacked(alternative, ""), stacked(null, "") @ root, rcond=None)[0]
        effects[abs(effects) < 1e-9] = 0
        design = np.einsum("rj,jd->rdj", stacked(alternative, AT_EVENTS), effects).reshape(len(target), -1)
        index, scale = outer.association, alternative.model.layout.scale
        free = np.array([at not in alternative.fixed for at in index])
        found[index] = [alternative.fixed.get(at, 0.0) / scale[at] for at in index]
        found[index[free]] = np.linalg.lstsq(design[:, free], target - design @ found[index], rcond=None)[0]
        if not agree(design @ found[index], target):
            raise NotNestedError("its association cannot take the null's form or values")

    def undefined(self, found: Array) -> list[int]:
        """The position of the alternative's AR(1) angle, if its term has vanished."""
        chain = self.chain
        return [chain.angle] if chain and chain.angle is not None and not found[chain.index[0, 0]] else []

    def on_boundary(self, found: Array) -> int:
        """How many of the alternative's free parameters are at an end of their range: an SD of 0, a rho of 1 or -1."""
        ends = {"sd": found == 0, "rho": abs(np.sin(found)) > 1 - 1e-12}
        kinds = self.alternative.model.layout.kinds
        return sum(
            bool(ends[kind][at])
            for at, kind in enumerate(kinds)
            if kind in ends and at not in self.alternative.fixed
        )
