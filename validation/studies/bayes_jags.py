"""The posterior of the Weibull mixture with missing covariates, against JAGS."""

from __future__ import annotations

from sm_cure import simulate, workers
from validation.report import Check, Section
from validation.studies import _jags


def _compare(sizes: tuple[int, int], design: dict):
    """JAGS against the default sampler, and against NUTS if that is another."""
    (draws, chains), data = sizes, simulate.general_location(**design, seed=2001)
    jags, (own, sampler) = (
        _jags.jags_draws(data, 2 * draws, chains, 300, 2),
        _jags.own_draws(data, draws, chains, 2),
    )
    found = {f"{sampler}, the default": own}
    if sampler != "nuts":
        found["nuts"] = _jags.own_draws(data, draws // 2, chains, 2, sampler="nuts")[0]
    return jags, found


def _described(who: str, draws) -> str:
    least = _jags.each("ess", draws).min()
    return f"{who}: {len(draws)} chains of {draws.shape[1]:,} draws, smallest ESS {least:,.0f}."


def run(full: bool, n_jobs: int) -> Section:
    _jags.driver()
    designs = {"100 patients, 40% missing": {"n": 100, "missing": 0.4}}
    if full:
        designs = {"400 patients, 20% missing": {}} | designs
    (draws, chains), most_rhat = ((1500, 4), 1.01) if full else ((400, 2), 1.05)
    section = Section("Posterior against JAGS")
    section.parts.append(
        "The logistic-Weibull mixture with a general location model for a binary `z` and a continuous `x`, "
        "both with gaps, on the simulation design and priors of Cho et al. (2001). sm_cure integrates the "
        f"gaps out; JAGS samples them. {_jags.HOW_WRITTEN} Each z is a difference divided by its Monte Carlo "
        "standard error, so the largest of a table's 24 should be about 2, and above 3.5 once in a hundred "
        "tables."
    )
    found = workers.run(_compare, (draws, chains), list(designs.values()), n_jobs, "JAGS", None)
    for design, (jags, samplers) in zip(designs, found):
        for sampler, own in samplers.items():
            name, (table, largest, limit) = f"{design}; {sampler}", _jags.comparison(own, jags)
            rhat = max(_jags.each("rhat", values).max() for values in (own, jags))
            sizes = [_described("sm_cure", own), _described("JAGS", jags)]
            section.parts += [" ".join([f"**{name}.**", *sizes]), table]
            section.checks += [
                Check(f"{name}: largest absolute z", f"< {limit:.2f}", f"{largest:.2f}", largest < limit),
                Check(f"{name}: largest R-hat of either", f"< {most_rhat}", f"{rhat:.3f}", rhat < most_rhat),
            ]
    return section
