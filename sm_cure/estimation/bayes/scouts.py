"""The warm-up for latent classes: many short chains, which look for the posterior's modes.

They start from the highest peaks that a wide search finds, and from scattered points. Their draws make an atlas,
with which they run again, this time with leaps. A scout soon leaps out of a mode that has little mass. It stays
in one that has more mass than the atlas allows for, and so adds to the atlas where that is weakest.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sm_cure._types import Array
from sm_cure.estimation import starts
from sm_cure.estimation.bayes import nuts
from sm_cure.estimation.bayes.classes import ClassLayout
from sm_cure.estimation.bayes.leaps import Atlas, Leaps
from sm_cure.estimation.bayes.posterior import Plan, Posterior

LEAST_TUNE = 100
"""A shorter warm-up has no room for scouts."""
_SCOUTS, _STAGES, _CLIMBS = 16, 3, 24
_NEGLIGIBLE = 25.0
"""A fall in the log density that no width can make up for."""


@dataclass(frozen=True)
class Survey:
    """The scouts' `draws` of z, and their `ends`, with those that the `atlas` covers worst first."""

    draws: Array
    ends: Array
    atlas: Atlas


def _stage(tune: int) -> nuts.Settings:
    return nuts.Settings(draws=tune // 20, tune=max(tune // 60, 10), target_accept=0.7, depth=5)


def iterations(tune: int) -> int:
    """Those of all the scouts together."""
    return _SCOUTS * _STAGES * (_stage(tune).draws + _stage(tune).tune)


def _first_points(posterior: Posterior, plan: Plan, rng: np.random.Generator) -> Array:
    model, layout, origin = (
        posterior.problem.model,
        ClassLayout(posterior),
        starts.start(posterior.likelihood),
    )
    scattered = np.array([starts.scattered(origin, model, rng).x for _ in range(_CLIMBS)])
    scattered[::2, layout.membership] *= 3  # sharply divided classes too
    found = [(posterior(plan.mode)[0], plan.mode), *map(posterior.climb, scattered)]
    for _, peak in sorted(found, key=lambda pair: -pair[0])[:2]:
        for k in range(len(layout.theta) - 1):
            classes = layout.split(peak[None])
            classes.log_theta[:, [k, k + 1]] = classes.log_theta[:, [k + 1, k]]
            found.append(posterior.climb(posterior.to_x(layout.join(classes))[0]))
    peaks, top = list[Array](), max(height for height, _ in found)
    for height, peak in sorted(found, key=lambda pair: -pair[0]):
        if height > top - _NEGLIGIBLE and all(abs(peak - other).max() > 0.5 for other in peaks):
            peaks.append(peak)
    others = [z for z in posterior.to_z(scattered) if np.isfinite(posterior(z)[0])]
    return np.array([*peaks[: _SCOUTS * 3 // 4], *others, *[plan.mode] * _SCOUTS][:_SCOUTS])


def survey(
    posterior: Posterior, plan: Plan, tune: int, rng: np.random.Generator, tick: Callable[[], None]
) -> Survey:
    ends, root, leaps, kept = _first_points(posterior, plan, rng), plan.root, None, []
    for _ in range(_STAGES):
        paths = np.array(
            [nuts.leaping_chain(posterior, root, leaps, end, _stage(tune), rng, tick)[0] for end in ends]
        )
        heights = np.array([posterior.values(path).mean() for path in paths])
        useful = paths[heights > heights.max() - _NEGLIGIBLE]
        kept.extend(useful)
        atlas = Atlas.of(posterior, np.concatenate(kept), rng)
        ends, root, leaps = paths[:, -1], atlas.root, Leaps(posterior, atlas)
    # Chains that start where leaps are least likely to leave give R-hat its best chance to see a fault.
    ends = useful[:, -1]
    excess = posterior.values(ends) - atlas.whole.log_density(ends)
    return Survey(np.concatenate(kept), ends[np.argsort(-excess)], atlas)
