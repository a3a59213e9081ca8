"""Table 2 of Cho, Schenker, Taylor and Zhuang (2001): the joint model against complete cases."""

from __future__ import annotations

import warnings

import numpy as np
import pandas as pd
from scipy import stats

from sm_cure import CureMixture, GeneralLocation, priors, simulate, workers
from validation.report import Check, Section

TRUTH = pd.Series([2, 0.75, -0.2, 2, -1, -0.5, 2], ["β0", "β1", "β2", "α0", "α1", "α2", "τ"])
PUBLISHED = {
    "Complete cases": {
        "Mean": [2.038, 0.738, -0.199, 2.019, -1.014, -0.500, 2.000],
        "SD": [1.314, 0.704, 0.131, 0.410, 0.216, 0.041, 0.115],
        "Coverage": [96, 95, 96, 94, 97, 96, 95],
    },
    "Joint model": {
        "Mean": [2.062, 0.788, -0.208, 2.008, -1.007, -0.500, 1.993],
        "SD": [1.154, 0.621, 0.117, 0.371, 0.192, 0.037, 0.102],
        "Coverage": [95, 93, 94, 94, 94, 94, 95],
    },
}
PUBLISHED_RATIOS = [1.293, 1.282, 1.248, 1.223, 1.273, 1.240, 1.278]
PUBLISHED_REPLICATES, LEVEL = 100, 0.01


def _replicate(draws, seed):
    """For each analysis: the 2.5%, 50% and 97.5% points on the paper's scale, and the sampler's record."""
    rng = np.random.default_rng(seed)
    data, found = simulate.general_location(seed=rng), []
    for rows, covariates in [(data.dropna(), None), (data, GeneralLocation(["z"], ["x"]))]:
        given = priors.cho(incidence_variance=225, general_location=covariates is not None)
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            fit = CureMixture.from_formula(
                "Surv(time, event) ~ z + x", rows, baseline="weibull_aft", covariates=covariates
            ).fit_bayes(given, draws, 2, rng, n_jobs=1)
        parts = fit.draws.filter(like="incidence_"), -fit.draws.filter(like="latency_")
        values = np.column_stack([*parts, np.exp(fit.draws["baseline_log_shape"])])
        points = np.quantile(values, [0.025, 0.5, 0.975], axis=0)
        record = fit.converged, fit.divergences, fit.rhat.max(), fit.ess.min(), fit.sampler == "nuts"
        found.append((points, values.std(axis=0), *record))
    return found


def _checks(name: str, table: pd.DataFrame, replicates: int) -> list[Check]:
    """Each limit has a level of 1% over the seven parameters, and allows for both studies' sampling error."""
    tail = LEVEL / 2 / len(TRUTH)
    error = table["SD, paper"] * np.sqrt(1 / replicates + 1 / PUBLISHED_REPLICATES)
    largest, limit = ((table["Mean"] - table["Mean, paper"]) / error).abs().max(), stats.norm.isf(tail)
    ratio = table["SD"] / table["SD, paper"]
    low, high = np.sqrt(stats.f.ppf([tail, 1 - tail], replicates - 1, PUBLISHED_REPLICATES - 1))
    least, floor = table["Coverage"].min(), 100 * stats.binom.ppf(2 * tail, replicates, 0.95) / replicates
    return [
        Check(
            f"{name}: means against the paper's, in SEs", f"< {limit:.2f}", f"{largest:.2f}", largest < limit
        ),
        Check(
            f"{name}: SDs over the paper's",
            f"{low:.2f} to {high:.2f}",
            f"{ratio.min():.2f} to {ratio.max():.2f}",
            ratio.between(low, high).all(),
        ),
        Check(f"{name}: lowest coverage", f"≥ {floor:.0f}%", f"{least}%", least >= round(floor)),
    ]


def run(full: bool, n_jobs: int) -> Section:
    replicates, draws = (100, 500) if full else (8, 150)
    found = workers.run(_replicate, draws, workers.seeds(2001, replicates), n_jobs, "Cho", None)
    section, squared, spreads = Section("Cho et al. (2001), Table 2"), [], []
    section.parts.append(
        f"{replicates} data sets from section 4.1.1: 400 patients, each covariate missing for 20%, and the "
        f"paper's priors. Each fit is two chains of {draws} draws from the default sampler. The tables give "
        "the mean and SD of the posterior medians, and the percentage of equal-tailed 95% intervals that "
        "cover the truth. The paper's α is minus the `latency` coefficient. Every fit counts, warned or not."
    )
    for (name, published), fits in zip(PUBLISHED.items(), zip(*found)):
        points, spread, converged, divergences, rhat, ess, nuts = map(np.array, zip(*fits))
        (lower, median, upper), truth = np.moveaxis(points, 1, 0), TRUTH.to_numpy()
        measured = {
            "Mean": median.mean(axis=0),
            "SD": median.std(axis=0, ddof=1),
            "Coverage": np.round(100 * ((lower < truth) & (truth < upper)).mean(axis=0)).astype(int),
        }
        table = TRUTH.to_frame("True").rename_axis("Parameter")
        for column, values in measured.items():
            table[column], table[f"{column}, paper"] = values, published[column]
        table["Mean posterior SD"] = spread.mean(axis=0)
        section.parts += [
            f"**{name}.** {nuts.sum()} of {replicates} fits use NUTS, and the rest independence Metropolis. "
            f"{(~converged).sum()} have a sampler warning; the largest R-hat is {rhat.max():.3f} and the "
            f"smallest ESS {ess.min():.0f}, with {divergences.sum()} divergent draws.",
            table,
        ]
        section.checks += _checks(name, table, replicates)
        squared.append((median - truth) ** 2)
        spreads.append(spread.mean(axis=0))
    ratio = squared[0].mean(axis=0) / squared[1].mean(axis=0)
    error = (squared[0] - ratio * squared[1]).std(axis=0, ddof=1) / squared[1].mean(axis=0) / replicates**0.5
    gain = (spreads[0] / spreads[1]) ** 2
    columns = {
        "MSE ratio": ratio,
        "Its SE": error,
        "MSE ratio, paper": PUBLISHED_RATIOS,
        "Ratio of posterior variances": gain,
    }
    section.parts += [
        "**Efficiency**, complete cases over the joint model.",
        pd.DataFrame(columns, TRUTH.index).rename_axis("Parameter"),
    ]
    section.checks.append(
        Check("Smallest ratio of posterior variances", "> 1", f"{gain.min():.2f}", gain.min() > 1)
    )
    if full:
        section.checks.append(Check("Smallest MSE ratio", "> 1", f"{ratio.min():.2f}", ratio.min() > 1))
    return section
