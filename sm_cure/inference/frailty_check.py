"""Whether repeated events determine a frailty's variance, or only the shape of the baseline does.

Under proportional hazards, log H0(T) = -eta - b + e, where b is the frailty and e has the variance s = pi**2 / 6. An
unknown H0 can stretch that scale at will. So the ranks of the times show little but the coefficients over
sqrt(v + s), where v is the variance of b, and the correlations of two rows that are k apart:

    r_k = (shared variance + AR(1) variance * rho**k) / (v + s)

If other variances give the same correlations, a fit must choose among them by the curve of the hazard, and the
coefficients follow that choice. Barker and Henderson (2005) found the bias that results under a Cox baseline.

The check asks whether the pairs of events could reject a variance at which the coefficients would be `FACTOR` times as
large, or as small. With n_k such pairs, arctanh(r_k) has a variance of about 1 / n_k. A mixture's incidence is the
same, with the link's shape in place of the baseline's.
"""

from __future__ import annotations

import numpy as np

from sm_cure._types import Array
from sm_cure.estimation.starts import row_arrays
from sm_cure.exceptions import Note
from sm_cure.integration.likelihood import Likelihood
from sm_cure.likelihood.effects import CHAIN, Effect
from sm_cure.likelihood.jet import Jet
from sm_cure.likelihood.rows import RowModel
from sm_cure.likelihood.structures import Mixture
from sm_cure.likelihood.tape import Tape, column

FACTOR = 1.5
_CHI_SQUARE = 3.84
_LONGEST_LAG = 30
_LINK_VARIANCES = {"logit": np.pi**2 / 3, "probit": 1.0, "cloglog": np.pi**2 / 6}
_BINARY_WORTH = (2 / np.pi) ** 2
"""What a pair of binary outcomes says of a correlation, beside a pair of times."""


def _log_time_variance(model: RowModel, x: Array) -> float:
    """That of a normal with the same quartiles, for a baseline whose coefficients act on time."""
    logs = np.linspace(-40, 40, 8001)
    with np.errstate(all="ignore"):
        totals = model.baseline.parts[0].curves(
            Tape(x), column(model.baseline.unit * np.exp(logs)), Jet(0.0)
        )[0]
    lower, upper = np.interp(-np.log([0.75, 0.25]), np.fmax.accumulate(totals.value.ravel()), logs)
    return float((upper - lower) / 1.349) ** 2


def _pairs_by_lag(counts: Array, group: Array) -> Array:
    """The pairs in one group that are 1, 2, ... rows apart. The last entry has all that are further apart too."""
    totals = np.bincount(group, counts)
    near = [counts[k:] @ (counts[:-k] * (group[k:] == group[:-k])) for k in range(1, _LONGEST_LAG)]
    return np.append(near, max(np.sum(totals * (totals - 1).clip(0)) / 2 - sum(near), 0))


def _correlations(shared: Array, chained: Array, rho: Array, noise: float) -> Array:
    """Fisher's transform of r_k, with the lags on the last axis."""
    lags = np.arange(1, _LONGEST_LAG + 1)
    return np.arctanh(((shared + chained * rho**lags) / (shared + chained + noise)).clip(max=1 - 1e-12))


def _is_loose(effects: list[Effect], x: Array, variances: Array, pairs: Array, noise: float) -> bool:
    """Whether `pairs` fail to reject a much larger or smaller variance, however the terms may share it."""
    chained = np.array([effect.axis == CHAIN for effect in effects])
    angles = [x[effect.angle] for effect in effects if effect.angle is not None]
    fitted = _correlations(variances[~chained].sum(), variances[chained].sum(), np.sin(sum(angles)), noise)
    shares = np.linspace(chained.all(), chained.any(), 21)[:, None, None]
    rhos = np.linspace(-1, 1, 201)[:, None]
    for total in (variances.sum() + noise) * np.array([FACTOR**2, FACTOR**-2]) - noise:
        if total >= 0:
            others = _correlations(total * (1 - shares), total * shares, rhos, noise)
            if np.min((others - fitted) ** 2 @ pairs) < _CHI_SQUARE:
                return True
    return False


def _note(effects: list[Effect], pairs: float, binary: bool, on_time: bool) -> Note:
    name, chained = effects[0].factor.name, any(effect.axis == CHAIN for effect in effects)
    evidence = (
        f"The {pairs:,.0f} pairs of {'rows' if binary else 'events'} within a level of {name} are too few"
    )
    if chained:
        evidence += ", or too weakly correlated,"
    consequence = (
        "" if on_time else f"The {effects[0].submodel} coefficients grow with it, and may be well off. "
    )
    text = (
        f"The variance of the {effects[0].submodel}'s frailty is not identified. {evidence} to fix it, so it is read "
        f"off the shape of the {'link' if binary else 'baseline'}. {consequence}Report population averages, from "
        f"standardize or contrast, which are stable; or {'write (1 | ' + name + ') for' if chained else 'drop'} "
        "that term."
    )
    return "BoundaryWarning", text


def frailty_notes(likelihood: Likelihood, x: Array, held: set[int]) -> list[Note]:
    """A note for each submodel whose innermost random effects are not identified. A marker identifies its own."""
    model, sample, notes = likelihood.model, likelihood.sample, []
    for submodel in ("incidence", "latency") if model.effects and model.marker is None else ():
        own = [effect for effect in model.effects if effect.submodel == submodel]
        names = [name for name in sample.groups if any(effect.factor.name == name for effect in own)]
        effects = [effect for effect in own if effect.factor.name == names[-1]]
        if all(at in held for effect in effects for at in np.diag(effect.index)):
            continue
        arrays, weights = row_arrays(likelihood), sample.outcome.weights
        designs = [arrays[effect.key] for effect in effects]
        reached = np.hstack(designs).any(axis=1)  # a random slope leaves out the rows at 0
        squares = [np.sum((design @ effect.root(x)) ** 2, axis=1) for design, effect in zip(designs, effects)]
        variances = np.average(squares, axis=1, weights=weights * reached)
        binary = submodel == "incidence" and isinstance(model.structure, Mixture)
        on_time = submodel == "latency" and model.baseline.effect == "time"
        counts = weights * reached * (binary or sample.outcome.exact()[1])
        if binary and sample.outcome.continues is not None:
            counts = counts * ~sample.outcome.continues
        pairs = _pairs_by_lag(counts, sample.groups[names[-1]])
        if isinstance(model.structure, Mixture) and binary:
            noise, worth = _LINK_VARIANCES[model.structure.link], _BINARY_WORTH
        else:
            noise, worth = _log_time_variance(model, x) if on_time else np.pi**2 / 6, 1.0
        if _is_loose(effects, x, variances, worth * pairs, noise):
            notes.append(_note(effects, pairs.sum(), binary, on_time))
    return notes
