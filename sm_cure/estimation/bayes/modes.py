"""The further modes that a prior can add, beyond any that the likelihood has."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

from sm_cure import priors
from sm_cure._types import Array
from sm_cure.estimation.bayes.log_prior import LogPrior
from sm_cure.estimation.bayes.student_modes import climb_to_each_side
from sm_cure.estimation.ml.climbs import CLOSE, SAME, Climbs, Settings
from sm_cure.estimation.ml.maximum import Fit
from sm_cure.integration.objective import Point


def _with_a_live_chain(climbs: Climbs) -> Iterator[Array]:
    """At an AR(1) variance of 0, only the prior acts on rho, so that is a mode whatever the data say."""
    for effect in climbs.likelihood.model.effects:
        if effect.angle is not None and abs(climbs.best.point.x[effect.index[0, 0]]) < 0.05:
            for angle in (-0.7, 0.7):
                x = climbs.best.point.x.copy()
                x[effect.index[0, 0]], x[effect.angle] = 0.8, angle
                yield x


def _refuse_a_cusp(fit: Fit, chosen: dict[int, priors.Prior]) -> None:
    layout = fit.likelihood.model.layout
    for at, prior in chosen.items():
        exponential = isinstance(prior, priors.Gamma) and prior.shape == 1
        if exponential and layout.kinds[at] == "sd" and not fit.converged and abs(fit.point.x[at]) < 0.01:
            raise ValueError(
                f"Under {prior}, the posterior peaks in a point where {layout.names[at]} is 0, which gives no Wald "
                "interval. Use HalfNormal, a Gamma with a shape over 1, or fit_bayes."
            )


def highest_mode(first: Fit, settings: Settings) -> Fit:
    """The highest of `first` and those modes. Its `details` list any rivals."""
    log_prior = first.likelihood.model.penalty
    assert isinstance(log_prior, LogPrior)
    climbs, chosen = Climbs(first, replace(settings, n_starts=None)), log_prior.prior.chosen
    climb_to_each_side(climbs, log_prior)
    for x in _with_a_live_chain(climbs):
        climbs.climb(Point(x, climbs.best.point.jumps))
    near = [end for end in climbs.ranked() if end.converged and end.local.value > climbs.top - CLOSE]
    fits = [first, *map(climbs.finish, near[:3])]
    best = max(fits, key=lambda fit: fit.value + SAME * (fit is first))
    if best is not first:
        best.details["start_loglikes"] = first.details.get("start_loglikes", []) + climbs.values[1:]
    rivals = [fit for fit in fits if fit is not best and fit.converged and fit.value > best.value - CLOSE]
    if rivals:
        found = [[fit.value - best.value, best.shift_to(fit)] for fit in rivals]
        best.details["rival_maxima"] = best.details.get("rival_maxima", []) + found
    _refuse_a_cusp(best, chosen)
    return best
