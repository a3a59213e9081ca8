"""The posterior of the Weibull mixture with missing covariates, against JAGS."""

from __future__ import annotations

from sm_cure import simulate, workers
from validation.report import Check, Section
from validation.studies import _jags


def _compare(sizes: tuple[int, int], design: dict):
    (draws, chains), data = sizes, simulate.general_location(**design, seed=2001)
    found = _jags.own_draws(data, draws, chains, seed=2), _jags.jags_draws(data, 2 * draws, chains, 500, 2)
    rhat = max(_jags.each("rhat", each).max() for each in found)
    return *_jags.comparison(*found), rhat, [_jags.each("ess", each).min() for each in found]


def run(full: bool, n_jobs: int) -> Section:
    _jags.driver()
    designs = {"100 patients, 40% missing": {"n": 100, "missing": 0.4}}
    if full:
        designs = {"400 patients, 20% missing": {}} | designs
    (draws, chains), most_rhat = ((2000, 4), 1.01) if full else ((500, 2), 1.05)
    section = Section("Posterior against JAGS")
    section.parts.append(
        "The logistic-Weibull mixture with a general location model for a binary `z` and a continuous `x`, "
        "both with gaps, on the simulation design and priors of Cho et al. (2001). sm_cure integrates the "
        f"gaps out and runs NUTS ({chains} chains of {draws:,} draws); JAGS samples them ({chains} chains of "
        f"{2 * draws:,}). {_jags.HOW_WRITTEN} Each z is a difference divided by its Monte Carlo standard "
        "error, and the limit on them has a family-wise level of 1%."
    )
    found = workers.run(_compare, (draws, chains), list(designs.values()), n_jobs, "JAGS", None)
    for name, (table, largest, limit, rhat, (own, jags)) in zip(designs, found):
        section.parts += [f"**{name}.** Smallest bulk ESS: sm_cure {own:,.0f}, JAGS {jags:,.0f}.", table]
        section.checks += [
            Check(f"{name}: largest absolute z", f"< {limit:.2f}", f"{largest:.2f}", largest < limit),
            Check(f"{name}: largest R-hat of either", f"< {most_rhat}", f"{rhat:.3f}", rhat < most_rhat),
        ]
    return section
