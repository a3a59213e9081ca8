"""AIC between Cox-baseline fits of different structures, and the size of adjusted likelihood-ratio tests."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats

from sm_cure import (
    CureMixture,
    CurePromotionTime,
    compare_models,
    cure_test,
    likelihood_ratio_test,
    simulate,
)
from validation.report import Check, Section
from validation.studies import _replicates as sim

SEED, ROWS, PERIOD, MARGIN = 12, 250, 0.5, 0.1
CLUSTERS, CLUSTER_SIZE = 60, 6
STRONG = {"Intercept": 0.5, "trt": -1.0, "x": 0.8}
MODELS = {
    "mixture": (CureMixture, {}),
    "hazards": (CurePromotionTime, {}),
    "odds": (CurePromotionTime, {"transform": "odds"}),
}
CONTESTS = [("mixture", "hazards"), ("hazards", "mixture"), ("hazards", "odds"), ("odds", "hazards")]
OWN, TABLE, WEIBULL = "Cox, each fit's `aic`", "Cox, `compare_models`", "Weibull"


def _draw(truth: str, tied: bool, rng: np.random.Generator) -> pd.DataFrame:
    whole = {"follow_up": 100.0, "dropout": 0.0, "seed": rng}
    if truth == "mixture":
        data = simulate.mixture(ROWS, latency={"trt": -0.4, "x": 0.2}, **whole)
    else:
        data = simulate.promotion_time(ROWS, cure=STRONG, logarithmic=float(truth == "odds"), **whole)
    time, end = data["time"], rng.uniform(3, 8, ROWS)
    if tied:
        time, end = np.ceil(time / PERIOD) * PERIOD, np.ceil(end / PERIOD) * PERIOD
    event, time = time <= end, np.minimum(time, end)
    return data.assign(time=time, event=event, lower=time - PERIOD * event * tied, upper=time.where(event))


def choose(design: tuple[str, str, bool], seed: Any) -> sim.Replicate:
    truth, rival, tied = design
    data = _draw(truth, tied, np.random.default_rng(seed))

    def both(left: str, baseline: str) -> list[Any]:
        return [
            kind.from_formula(f"{left} ~ trt + x", data, baseline=baseline, **options).fit()
            for kind, options in (MODELS[truth], MODELS[rival])
        ]

    cox, weibull = both("Surv(time, event)", "cox"), both("Interval(lower, upper)", "weibull")
    table = compare_models(cox)
    criteria = {OWN: [fit.aic for fit in cox], TABLE: table["aic"], WEIBULL: [fit.aic for fit in weibull]}
    return sim.Replicate(
        {name: np.argmin(aic) == 0 for name, aic in criteria.items()}, table["converged"].all()
    )


def _clustered(rng: np.random.Generator) -> pd.DataFrame:
    """Unit exponential times, joined within clusters by a normal copula. No covariate has an effect."""
    site, rows = np.repeat(np.arange(CLUSTERS), CLUSTER_SIZE), CLUSTERS * CLUSTER_SIZE
    time = -special.log_ndtr((rng.normal(size=CLUSTERS)[site] + rng.normal(size=rows)) / np.sqrt(2))
    end = rng.uniform(1, 4, rows)
    columns = {"site": site, "trt": site % 2, "x": rng.normal(size=rows)}
    return pd.DataFrame({"time": np.minimum(time, end), "event": time <= end, **columns})


def size(name: str, seed: Any) -> sim.Replicate:
    """The p-value, and the one from the unadjusted reference distribution."""
    rng, robust = np.random.default_rng(seed), {"cov_type": "cluster", "cov_kwds": {"groups": "site"}}
    if name.startswith("Gompertz"):
        shape = float(name.split()[-1])
        time, end = rng.exponential(size=ROWS), rng.uniform(0.5, 3, ROWS)
        time = np.log1p(shape * time) / shape if shape else time
        data = pd.DataFrame({"time": np.minimum(time, end), "event": time <= end})
        test = cure_test(CureMixture.from_formula("Surv(time, event) ~ 1", data), "gompertz")
    elif name == "Clustered, cure":
        model = CureMixture.from_formula(
            "Surv(time, event) ~ 1", _clustered(rng), cure=False, baseline="weibull"
        )
        test = cure_test(model.fit(**robust))
    else:
        data = _clustered(rng)
        fits = [
            CureMixture.from_formula(f"Surv(time, event) ~ {right}", data, cure=False).fit(**robust)
            for right in ("1", "trt" if name == "Clustered, one term" else "trt + x")
        ]
        test = likelihood_ratio_test(*fits)
    plain = (
        stats.chi2.sf(test.statistic, 1) / 2 if test.n_boundary else stats.chi2.sf(test.statistic, test.df)
    )
    return sim.Replicate({"Unadjusted": plain < 0.05, "As reported": test.pvalue < 0.05})


def _shares(runs: dict[str, sim.Replicates]) -> pd.DataFrame:
    return pd.DataFrame({name: pd.DataFrame(run.converged).mean() for name, run in runs.items()}).T


def run(full: bool, n_jobs: int) -> Section:
    choices, tests = (150, 500) if full else (8, 20)
    contests = {
        f"True {truth} against {rival}, {'heavy' if tied else 'no'} ties": sim.replicate(
            choose, (truth, rival, tied), choices, SEED, n_jobs
        )
        for truth, rival in CONTESTS
        for tied in (False, True)
    }
    names = [
        "Clustered, one term",
        "Clustered, two terms",
        "Clustered, cure",
        "Gompertz shape 0",
        "Gompertz shape 0.5",
    ]
    sizes = {name: sim.replicate(size, name, tests, SEED, n_jobs) for name in names}
    chosen, rejected = _shares(contests), _shares(sizes)
    gap, allowed = (chosen[TABLE] - chosen[WEIBULL]).abs().max(), MARGIN if full else 0.4
    most, largest = sim.binomial_range(0.05, tests, len(names))[1], rejected["As reported"].max()
    return Section(
        "Comparisons and adjusted tests",
        [
            f"How often AIC prefers the true model, in {choices} samples of {ROWS} rows with two covariates and "
            "Weibull times. The models are a logistic mixture, and promotion-time models with proportional hazards "
            f"or odds. Heavy ties round times up to multiples of {PERIOD}; the Weibull fits then use the intervals, "
            "so they are the correct likelihood throughout.",
            sim.rounded(chosen),
            f"Rejections of a true null at the 5% level, in {tests} samples. The clustered rows are {CLUSTERS} "
            f"clusters of {CLUSTER_SIZE}, with exponential times joined by a normal copula of correlation 0.5, fitted "
            'with `cov_type="cluster"`. `likelihood_ratio_test` tests a Cox model\'s cluster-level term, alone or '
            "with a row-level one, and `cure_test` has a Weibull baseline. The Gompertz rows are `cure_test` on "
            f"{ROWS} independent rows. Unadjusted is the same statistic against χ², or for `cure_test` against the "
            "mixture of χ²(0) and χ²(1).",
            sim.rounded(rejected),
            *sim.accounting(contests | sizes),
        ],
        [
            Check(
                "Choice of the true model, Cox against Weibull",
                f"within {100 * allowed:.0f} points",
                f"within {100 * gap:.1f} points",
                gap <= allowed,
            ),
            Check(
                "Size of the adjusted tests",
                f"5%: at most {most:.1%} with Monte Carlo error",
                f"at most {largest:.1%}",
                largest <= most,
            ),
            sim.completion_check(contests | sizes),
        ],
    )
