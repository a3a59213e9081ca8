"""Size and power of the tests that ask whether a cure model, or a random effect, is justified."""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from sm_cure import CureMixture, CurePromotionTime, cure_test, follow_up_test, likelihood_ratio_test, simulate
from validation.report import Check, Section
from validation.studies import _replicates as sim

SEED, LEVEL = 1996, 0.05
LATENCIES = {
    "Weibull 0.3": stats.weibull_min(0.3),
    "Weibull 0.5": stats.weibull_min(0.5),
    "Exponential": stats.expon(),
    "Weibull 2": stats.weibull_min(2),
    "Log-normal 1": stats.lognorm(1),
    "Log-normal 2": stats.lognorm(2),
}
SHORT, STEEP = "Short follow-up, nobody cured", "A steeply falling hazard"
BRIEF, PLATEAU = "A plateau that is only just reached", "A long plateau"
SETTINGS = {  # latencies, then `cured`, `outlast` and `stretch`
    SHORT: (["Weibull 0.5", "Exponential", "Weibull 2", "Log-normal 1", "Log-normal 2"], 0.0, 0.4, 1),
    BRIEF: (["Exponential", "Weibull 2"], 0.4, 0.001, 1),
    STEEP: (["Weibull 0.3"], 0.0, 0.4, 1),
    PLATEAU: (["Exponential", "Weibull 2"], 0.4, 0.001, 2),
}


@dataclass(frozen=True)
class Design:
    """The study lasts `stretch` times as long as it takes for all but `outlast` of the uncured to fail."""

    latency: str
    cured: float
    outlast: float
    stretch: float
    censoring: str
    n: int

    def model(self, baseline: str, seed: Any) -> CureMixture:
        rng, latency = np.random.default_rng(seed), LATENCIES[self.latency]
        time = np.where(rng.random(self.n) < self.cured, np.inf, latency.rvs(self.n, random_state=rng))
        end = (
            self.stretch
            * latency.isf(self.outlast)
            * (rng.random(self.n) if self.censoring == "uniform" else 1)
        )
        data = {"time": np.minimum(time, end), "event": time <= end}
        return CureMixture.from_formula("Surv(time, event) ~ 1", data, baseline=baseline)


def analyse_follow_up(design: tuple[Design, str], seed: Any) -> sim.Replicate:
    model = design[0].model(design[1], seed)
    # The test needs no fit, and a fit that runs off is an answer here, so every replicate counts.
    fit = model.fit()
    return sim.Replicate(follow_up_test(model).pvalue, True, sim.warning_names(fit))


def analyse_cure(design: Design, seed: Any) -> sim.Replicate:
    return sim.Replicate(cure_test(design.model("weibull", seed)).pvalue)


def analyse_variance(variance: float, seed: Any) -> sim.Replicate:
    data = simulate.promotion_time(300, clusters=30, random={"Intercept": variance}, seed=seed)
    null, alternative = (
        CurePromotionTime.from_formula(f"Surv(time, event) ~ trt + x{term}", data, baseline="weibull").fit()
        for term in ("", " + (1 | cluster)")
    )
    return sim.Replicate.of(alternative, likelihood_ratio_test(null, alternative).pvalue)


def _rejections(run: sim.Replicates) -> float:
    return float(np.mean(np.array(run.converged) < LEVEL))


def _pooled(runs: Any) -> sim.Replicates:
    return sim.Replicates([each for run in runs for each in run.every])


def _warned(run: sim.Replicates) -> float:
    return float(np.mean(["FollowUpWarning" in each.warnings for each in run.every]))


def _at_most(what: str, rates: pd.Series, number: int) -> Check:
    limit = sim.binomial_range(LEVEL, number, len(rates))[1]
    target = f"5%: at most {limit:.1%} with Monte Carlo error"
    return Check(what, target, f"at most {rates.max():.1%}", rates.max(skipna=False) <= limit)


def _at_least(what: str, rates: pd.Series, least: float) -> Check:
    return Check(
        what, f"{least:.0%} or more", f"at least {rates.min():.1%}", rates.min(skipna=False) >= least
    )


def _follow_up(section: Section, full: bool, n_jobs: int) -> dict[str, sim.Replicates]:
    most, sizes = (200, [100, 400, 1600]) if full else (16, [400])
    tables, runs = {}, {}
    for at, (setting, (latencies, *study)) in enumerate(SETTINGS.items()):
        rows, own, half = {}, [], most // (2 if setting == SHORT else 4)
        for cell, key in enumerate(itertools.product(latencies, ["administrative", "uniform"], sizes)):
            design = Design(key[0], *study, *key[1:])
            cox, weibull = (
                sim.replicate(analyse_follow_up, (design, baseline), half, [SEED, at, cell, k], n_jobs)
                for k, baseline in enumerate(["cox", "weibull"])
            )
            rows[key] = _rejections(_pooled([cox, weibull])), _warned(cox), _warned(weibull)
            own += [cox, weibull]
        table = pd.DataFrame(rows, ["Test passes", "Cox fit warns", "Weibull fit warns"]).T
        tables[setting], runs[setting] = table.rename_axis(["Latency", "Censoring", "n"]), _pooled(own)
    section.parts += [
        "### Sufficient follow-up",
        f"Rows have {most} replicates in the first table and {most // 2} in the others, with no covariates. "
        "`follow_up_test` passes when p < 0.05. Half "
        "of the replicates are fitted with a Cox baseline and half with a Weibull, and the last two columns "
        "are the shares that raise `FollowUpWarning`. Administrative censoring follows everyone to the end "
        "of the study; uniform censoring stops at a time between 0 and that end. A latency's number is its "
        "Weibull shape or log-normal σ.",
        f"**{SHORT}.** The study ends while 40% are event-free. The test should not pass.",
        tables[SHORT],
        "The warning is weaker than the test, so its absence does not show that follow-up suffices. It "
        "misses many samples whose hazard falls (Weibull 0.5, log-normal 2), and a Weibull fit can take "
        "log-normal times for early events and a cure fraction, without warning.",
        f"**{BRIEF}.** 40% are cured, and the study ends when 99.9% of the others have had the event. Under "
        "uniform censoring few are followed onto the plateau, and the test has little power: a failure to "
        "pass does not show that follow-up is short.",
        tables[BRIEF],
        "For the same reason a Cox fit warns on most of the smaller Weibull 2 samples under uniform "
        "censoring, although the cure fraction is real.",
        f"**{PLATEAU}.** The same, with a study twice as long.",
        tables[PLATEAU],
        f"**{STEEP}.** Nobody is cured and follow-up is short, as in the first table, but the late hazard "
        "is under half of its average. That is the test's definition of a plateau, so it passes in large "
        "samples. This is a limit of the test.",
        tables[STEEP],
    ]
    large = tables[PLATEAU].query("n >= 400")["Test passes"]
    section.checks += [
        _at_most("`follow_up_test` passes short follow-up", tables[SHORT]["Test passes"], most),
        _at_least("`follow_up_test` passes a long plateau, n ≥ 400", large, 0.8 if full else 0.5),
    ]
    return runs


def _cure(section: Section, full: bool, n_jobs: int) -> dict[str, sim.Replicates]:
    numbers, sizes = ({0.0: 400, 0.2: 100}, [100, 400]) if full else ({0.0: 30, 0.2: 8}, [400])
    cells = list(itertools.product([0.4, 0.01], sizes))
    runs = {
        cured: [
            sim.replicate(
                analyse_cure,
                Design("Weibull 2", cured, outlast, 1, "uniform", n),
                number,
                [SEED, 5, k, at],
                n_jobs,
            )
            for at, (outlast, n) in enumerate(cells)
        ]
        for k, (cured, number) in enumerate(numbers.items())
    }
    index = pd.MultiIndex.from_tuples(cells, names=["Uncured who outlast the study", "n"])
    table = pd.DataFrame({"Size": map(_rejections, runs[0.0]), "Power": map(_rejections, runs[0.2])}, index)
    section.parts += [
        "### The test for a cure fraction",
        "`cure_test` at the 5% level, on Weibull times of shape 2 with uniform censoring. Size is from "
        f"{numbers[0.0]} replicates with nobody cured, and power from {numbers[0.2]} with 20% cured. "
        "With short follow-up the test has almost no power, and in small samples rejects a little too often.",
        table,
    ]
    section.checks += [
        _at_most("Size of `cure_test`", table["Size"], numbers[0.0]),
        _at_least("Power of `cure_test`, long follow-up, n = 400", table["Power"][-1:], 0.8 if full else 0.5),
    ]
    return {"`cure_test`": _pooled([*runs[0.0], *runs[0.2]])}


def _variance(section: Section, full: bool, n_jobs: int) -> dict[str, sim.Replicates]:
    numbers = {0.0: 500, 0.25: 50} if full else {0.0: 30, 0.25: 5}
    runs = {
        variance: sim.replicate(analyse_variance, variance, number, [SEED, 4, at], n_jobs)
        for at, (variance, number) in enumerate(numbers.items())
    }
    pvalues = {variance: np.array(run.converged) for variance, run in runs.items()}
    table = pd.DataFrame(
        {
            "Replicates": numbers,
            **{f"p < {a}": {v: np.mean(p < a) for v, p in pvalues.items()} for a in (0.01, 0.05, 0.1)},
            "Estimate at 0": {variance: np.mean(p == 1) for variance, p in pvalues.items()},
        }
    ).rename_axis("True variance")
    section.parts += [
        "### The test for one variance",
        "`likelihood_ratio_test` of `(1 | cluster)` in a Weibull promotion-time model, with 30 clusters of "
        "10. Its reference distribution supposes that a true variance of 0 is estimated at 0 half of the "
        "time. With few clusters that happens more often, which makes the test conservative.",
        table,
    ]
    low, high = sim.binomial_range(LEVEL, numbers[0.0])
    size = _rejections(runs[0.0])
    section.checks.append(
        Check("Size of the variance test", f"{low:.1%} to {high:.1%}", f"{size:.1%}", low <= size <= high)
    )
    return {"`likelihood_ratio_test`": _pooled(runs.values())}


def run(full: bool, n_jobs: int) -> Section:
    section, runs = Section("Tests of follow-up, of cure and of a variance"), {}
    for part in (_follow_up, _cure, _variance):
        runs |= part(section, full, n_jobs)
    table, *errors = sim.accounting(runs)
    section.parts += [
        "### The replicates",
        "Every replicate without an error counts in the rates above. A fit that has no finite maximum is "
        "among the `SeparationWarning`s.",
        table.drop(columns="Converged"),
        *errors,
    ]
    section.checks.append(sim.completion_check(runs))
    return section
