"""The user's priors and the defaults, as one density on the internal scale."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from scipy import special, stats

from sm_cure import priors
from sm_cure._types import Array, Numbers
from sm_cure.estimation.bayes.propriety import refuse_improper
from sm_cure.estimation.bayes.standard import Standard
from sm_cure.estimation.problem import Problem
from sm_cure.exceptions import suggestion
from sm_cure.likelihood.families import Normal as NormalFamily
from sm_cure.priors import Prior, Priors

_POSITIVE_KINDS = ("log", "sd")
_GROUPS = {"membership": "class", "covariates": "covariate_", "missingness": "missingness_"}


def log_chance_ordered(gammas: list[priors.Gamma]) -> float:
    """log P(theta_1 < theta_2 < ...) for independent gammas, by nested integration over their quantiles."""
    shares, grid = special.expit(np.linspace(-25, 25, 6001)), []
    # Work in logs. Near 0 a gamma's distribution function is a power, which cannot underflow there.
    for gamma in gammas:
        quantiles = special.gammaincinv(gamma.shape, shares)
        tiny = (np.log(shares) + special.gammaln(gamma.shape + 1)) / gamma.shape
        grid.append(
            np.where(quantiles > 1e-100, np.log(np.maximum(quantiles, 1e-100)), tiny) - np.log(gamma.rate)
        )
    logs = np.unique(grid)
    below = np.ones(len(logs) + 2)
    for gamma in gammas:
        scaled = logs + np.log(gamma.rate)
        power = np.exp(gamma.shape * np.minimum(scaled, -200) - special.gammaln(gamma.shape + 1))
        mass = np.diff([0, *np.where(scaled > -200, special.gammainc(gamma.shape, np.exp(scaled)), power), 1])
        below = np.append(0, np.cumsum(mass * (below[1:] + below[:-1]) / 2))
    return float(np.log(below[-1]))


def _log_chance_in_range(prior: Prior) -> float:
    """The log of a prior's mass from -pi/2 to pi/2, the range of arcsin(rho). `Flat` is not normalised."""
    if isinstance(prior, priors.Normal):
        log_cdf, centre, scale = special.log_ndtr, prior.mean, prior.sd
    elif isinstance(prior, priors.StudentT):
        log_cdf, centre, scale = stats.t(prior.df).logcdf, prior.location, prior.scale
    else:
        return 0.0
    # By symmetry, the lower tail serves for either, and it keeps its digits.
    low, high = log_cdf((np.array([-np.pi, np.pi]) / 2 - abs(centre)) / scale)
    return float(high + np.log(-np.expm1(low - high))) if low < high else 0.0


def read_priors(given: object) -> dict[str, Prior]:
    """The user's own priors; the defaults apply to whatever these leave out."""
    if given is None or (isinstance(given, str) and given == "default"):
        return {}
    if not isinstance(given, Mapping):
        raise ValueError(
            f"priors must be 'default' or a dict, such as {{'incidence': priors.Normal(0, 2)}}, not {given!r}."
        )
    return dict(given)


class JointPrior:
    """Defaults apply on the standardised scale, so they do not depend on units; the user's apply on theirs.

    A posterior that is to be `sampled` must be proper. For its mode, any prior may be flat.
    """

    def __init__(self, problem: Problem, given: Priors | None, sampled: bool = True) -> None:
        self.problem, self.layout, self.sampled = problem, problem.model.layout, sampled
        self.chosen: dict[int, Prior] = {}
        self.constant, self.tilt = 0.0, np.zeros(len(self.layout))
        given = read_priors(given)
        keys = {"incidence" if key == "cure" else key: prior for key, prior in given.items()}
        if len(keys) < len(given):
            raise ValueError("priors has both 'cure' and 'incidence', which are the same block.")
        # The more specific key wins: groups of blocks come first, then blocks, then names.
        for key in sorted(
            keys, key=lambda key: (key not in (*_GROUPS, "cells"), key not in self.layout.blocks)
        ):
            self._assign(self._select(key, keys[key]), key, keys[key])
        if sampled:
            refuse_improper(problem, [at for at, own in self.chosen.items() if isinstance(own, priors.Flat)])
        self.proper = not any(
            isinstance(prior, priors.Flat | priors.Jeffreys) for prior in self.chosen.values()
        )
        self.standard = Standard(problem)
        self.defaults = {at: self._default(at) for at in range(len(self.layout)) if at not in self.chosen}
        own = dict(self.chosen)
        self._order_classes(own)
        for at, prior in (self.chosen | self.defaults).items():
            if self.layout.kinds[at] == "rho":
                self.constant -= _log_chance_in_range(prior)
        self.cells = np.array([at for at, prior in own.items() if isinstance(prior, priors.Dirichlet)], int)
        self._tilt_covariances()
        self.groups = [*self._grouped(own, True), *self._grouped(self.defaults, False)]
        self.constant += np.log(self.layout.scale[list(self.chosen)]).sum()
        self.constant -= self.standard.log_slopes[list(self.defaults)].sum()

    @property
    def informative(self) -> set[int]:
        """The positions that have a prior of the user's, other than a flat one."""
        return {at for at, prior in self.chosen.items() if not isinstance(prior, priors.Flat)}

    def _select(self, key: str, prior: Prior) -> Array:
        layout, model = self.layout, self.problem.model
        if not isinstance(prior, Prior) or isinstance(prior, priors.TruncatedPoisson):
            raise ValueError(
                f"priors[{key!r}] must be one of sm_cure.priors (TruncatedPoisson needs a range of n_classes)."
            )
        blocks = {name: layout.block(name) for name in [*layout.blocks, *model.coefficients]}
        for group, prefix in _GROUPS.items():
            members = np.flatnonzero([block.startswith(prefix) for block in layout.blocks])
            if len(members) or (group == "membership" and model.classes):
                blocks[group] = members
        if self.problem.study.incomplete and self.problem.study.incomplete.location:
            blocks["cells"] = layout.block("covariate_cell")
            blocks["covariates"] = np.setdiff1d(blocks["covariates"], blocks["cells"])
        elif isinstance(prior, priors.Dirichlet | priors.Jeffreys):
            raise ValueError(
                f"{prior} needs covariates=GeneralLocation(...). For complete cases, use cho(general_location=False)."
            )
        needs = {priors.Dirichlet: "cells", priors.Jeffreys: "covariates", priors.OrderedGamma: "theta"}
        if needs.get(type(prior), key) != key:
            raise ValueError(
                f"{type(prior).__name__} is a prior for the block {needs[type(prior)]!r}, not for {key!r}."
            )
        if key in blocks:
            return blocks[key]
        names = {name: at for at, name in enumerate(layout.names) if layout.blocks[at] != "theta"}
        if prior._positive:  # "baseline_shape" for "baseline_log_shape"
            names |= {
                "".join(name.rsplit("log_", 1)): at for name, at in names.items() if layout.kinds[at] == "log"
            }
        if key not in names:
            raise ValueError(
                f"priors has the key {key!r}, which is no parameter and no block.{suggestion(key, [*names, *blocks])} "
                f"The blocks are {', '.join(blocks)}; the thetas take a prior only as a block."
            )
        return np.array([names[key]])

    def _assign(self, index: Array, key: str, prior: Prior) -> None:
        kinds = np.array(self.layout.kinds)[index]
        if isinstance(prior, priors.Dirichlet | priors.Jeffreys | priors.OrderedGamma):
            suits = np.ones(len(index), bool)
        elif prior._positive:
            suits = np.isin(kinds, _POSITIVE_KINDS)
        else:  # in a block that has coefficients, it is for those
            coefficients = np.isin(kinds, ("coefficient", "intercept"))
            any_range = isinstance(prior, priors.Flat) and not self.sampled
            suits = coefficients if coefficients.any() else (kinds != "sd") | any_range
        if len(index) and not suits.any():
            advice = "Use Normal or StudentT." if prior._positive else "Use HalfNormal, Gamma or LogNormal."
            raise ValueError(
                f"{prior} does not suit {key!r}: its range is wrong, or the posterior improper. {advice}"
            )
        for at in index[suits]:
            if isinstance(self.chosen.get(at), priors.Dirichlet | priors.Jeffreys):
                raise ValueError(
                    f"{self.layout.names[at]} is already covered by the joint prior {self.chosen[at]}."
                )
            self.chosen[int(at)] = prior

    def _default(self, at: int) -> Prior:
        block, kind = self.layout.blocks[at], self.layout.kinds[at]
        of_covariates = block.startswith(("covariate_", "missingness_", "longitudinal", "residual"))
        if kind == "sd":
            return priors.HalfNormal(1)
        if at in self.standard.levels:
            return priors.Normal(self.standard.levels[at], 10 if of_covariates else 2.5)
        if of_covariates:
            return priors.Normal(0, 2.5 if kind == "log" else 5)
        if (block, kind) == ("baseline", "intercept"):
            return priors.Normal(0, 2.5)
        return priors.Normal(
            0, {"baseline": 1, "shape": 1, "tvc": 1, "random": 1, "theta": 1.5}.get(block, 2.5)
        )

    def _order_classes(self, own: dict[int, Prior]) -> None:
        """Truncating to the ordered set divides the density by that set's chance."""
        if self.problem.model.classes is None:
            return
        theta = self.problem.model.classes.log_theta
        prior = own.get(theta[0])
        if isinstance(prior, priors.OrderedGamma):
            gammas = prior._gammas(len(theta))
            own.update(zip(theta, gammas))
            self.constant -= log_chance_ordered(gammas)
        else:
            self.constant += special.gammaln(len(theta) + 1)

    def _tilt_covariances(self) -> None:
        """Jeffreys' |Sigma|**(-(p + 1) / 2), times the Jacobian from Sigma to the chain of regressions."""
        normals = [family for family in self.problem.model.covariates if isinstance(family, NormalFamily)]
        for j, family in enumerate(normals):
            if isinstance(self.chosen.get(family.log_sd[0]), priors.Jeffreys):
                self.tilt[family.log_sd] = len(normals) - 1 - 2 * j

    def _grouped(self, assigned: dict[int, Prior], user: bool) -> list[tuple[Array, Prior, bool, bool]]:
        groups: dict[tuple[Prior, bool], list[int]] = {}
        for at, prior in assigned.items():
            if not isinstance(prior, priors.Dirichlet | priors.Jeffreys):
                groups.setdefault((prior, prior._positive and self.layout.kinds[at] == "log"), []).append(at)
        return [(np.array(index), prior, logged, user) for (prior, logged), index in groups.items()]

    def log_density(self, x: Array) -> tuple[Numbers, Array]:
        """The log density of `x`, or of each of its rows, normalised if the prior is proper; and one's gradient."""
        # Each pair is for the standardised scale, then the user's.
        values = self.standard.from_internal(x), self.layout.to_user(x)
        slopes = self.tilt + np.zeros_like(x), np.zeros_like(x)
        total = self.constant + values[0] @ self.tilt
        for index, prior, logged, user in self.groups:
            log, slope = (prior._log_density_of_log if logged else prior._log_density)(
                values[user][..., index]
            )
            total = total + log.sum(axis=-1)
            slopes[user][..., index] += slope
        if len(self.cells):
            weight, logits = self.chosen[self.cells[0]].concentration, x[..., self.cells]  # type: ignore[attr-defined]
            norm = np.logaddexp.reduce(logits, axis=-1, initial=0)
            total = total + weight * (logits.sum(axis=-1) - (len(self.cells) + 1) * norm)
            slopes[0][..., self.cells] += weight * (
                1 - (len(self.cells) + 1) * np.exp(logits - norm[..., None])
            )
        if x.ndim > 1:
            return total, np.zeros(0)
        return total, self.standard.gradient_in_x(slopes[0], x) + slopes[1] @ self.layout.jacobian(x)

    def described(self) -> list[str]:
        """Each parameter's prior in words."""
        words = []
        for at, kind in enumerate(self.layout.kinds):
            if at in self.chosen:
                words.append(
                    str(self.chosen[at]) + (" on exp" if self.chosen[at]._positive and kind == "log" else "")
                )
            else:
                words.append(f"{self.defaults[at]}, standardised")
        return words
