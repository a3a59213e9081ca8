"""Simulation-based calibration of `fit_bayes`. Parameters and data are drawn here, with NumPy alone."""

from __future__ import annotations

import warnings

import numpy as np
import pandas as pd
from scipy import special, stats

from sm_cure import CureLatentClass, CureMixture, GeneralLocation, Piecewise, priors, workers
from validation.report import Check, Section

SURV, THIN, LEVEL = "Surv(time, event) ~ z + x", 3, 0.01


def _draw(given: dict, rng) -> dict:
    """A value of each parameter, as `params` has it: a positive quantity as its log."""
    return {
        name: rng.normal(prior.mean, prior.sd)
        if isinstance(prior, priors.Normal)
        else np.log(rng.gamma(prior.shape, 1 / prior.rate))
        for name, prior in given.items()
    }


def _linear(truth: dict, block: str, data: pd.DataFrame):
    return truth[f"{block}_Intercept"] + truth[f"{block}_z"] * data.z + truth[f"{block}_x"] * data.x


def _censored(data: pd.DataFrame, onset, longest: float, rng) -> pd.DataFrame:
    end = rng.uniform(longest / 3, longest, len(data))
    return data.assign(time=np.minimum(onset, end), event=np.asarray(onset <= end, int))


def _mixture_priors(intercept: float) -> dict:
    return {
        "incidence_Intercept": priors.Normal(0.5, 0.7),
        "incidence_z": priors.Normal(0, 0.7),
        "incidence_x": priors.Normal(0, 0.2),
        "latency_Intercept": priors.Normal(intercept, 0.5),
        "latency_z": priors.Normal(0, 0.5),
        "latency_x": priors.Normal(0, 0.15),
        "baseline_log_shape": priors.Gamma(12, 8),
    }


def weibull_mixture(rng, n=50):
    given = _mixture_priors(-3)
    truth, data = _draw(given, rng), pd.DataFrame({"z": rng.binomial(1, 0.5, n), "x": rng.normal(2, 2, n)})
    power = rng.exponential(size=n) / np.exp(_linear(truth, "latency", data))
    uncured = rng.random(n) < special.expit(_linear(truth, "incidence", data))
    onset = np.where(uncured, power ** np.exp(-truth["baseline_log_shape"]), np.inf)
    return truth, given, CureMixture, _censored(data, onset, 40, rng), {"baseline": "weibull"}


def general_location(rng, n=50):
    given = _mixture_priors(2) | {
        "covariate_x_Intercept": priors.Normal(2, 0.7),
        "covariate_x_cell[T.z=1]": priors.Normal(-1, 1),
        "covariate_x_log_sd[z=0]": priors.Gamma(10, 5),
        "covariate_x_log_sd[z=1]": priors.Gamma(10, 7),
    }
    truth, share = _draw(given, rng), rng.beta(8, 8)
    truth["covariate_cell[z=1]_Intercept"], z = special.logit(share), rng.binomial(1, share, n)
    mean = truth["covariate_x_Intercept"] + truth["covariate_x_cell[T.z=1]"] * z
    spread = np.exp([truth["covariate_x_log_sd[z=0]"], truth["covariate_x_log_sd[z=1]"]])[z]
    data = pd.DataFrame({"z": z, "x": rng.normal(mean, spread)})
    onset = np.exp(_linear(truth, "latency", data)) * rng.weibull(np.exp(truth["baseline_log_shape"]), n)
    uncured = rng.random(n) < special.expit(_linear(truth, "incidence", data))
    data = _censored(data, np.where(uncured, onset, np.inf), 40, rng)
    for name in ("z", "x"):
        data[name] = data[name].mask(rng.random(n) < np.where(data.event, 0.35, 0.15))
    options = {"baseline": "weibull_aft", "covariates": GeneralLocation(["z"], ["x"])}
    return truth, given | {"cells": priors.Dirichlet(8)}, CureMixture, data, options


def two_classes(rng, n=100):
    given = {
        "latency_x": priors.Normal(0, 0.2),
        "class1_Intercept": priors.Normal(0, 1),
        "class1_z": priors.Normal(0, 1.5),
        "class1_x": priors.Normal(0, 0.7),
        "baseline_log_hazard_1": priors.Gamma(5, 50),
        "baseline_log_hazard_2": priors.Gamma(5, 50),
    }
    truth, data = _draw(given, rng), pd.DataFrame({"z": rng.binomial(1, 0.5, n), "x": rng.normal(1, 2, n)})
    theta = np.zeros(2)
    while theta[0] >= theta[1]:
        theta = rng.exponential(-np.log([0.7, 0.2]))
    truth["theta_log_1"], truth["theta_log_2"] = np.log(theta)
    cells = rng.poisson(np.where(rng.random(n) < special.expit(_linear(truth, "class1", data)), *theta))
    # The first of N cells to grow has N times the hazard of one.
    total = rng.exponential(size=n) / np.maximum(cells, 1) / np.exp(truth["latency_x"] * data.x)
    first, second = np.exp([truth["baseline_log_hazard_1"], truth["baseline_log_hazard_2"]])
    onset = np.where(total < 4 * first, total / first, 4 + (total - 4 * first) / second)
    data = _censored(data, np.where(cells > 0, onset, np.inf), 40, rng)
    options = {"latency": "~ x", "n_classes": 2, "baseline": Piecewise([4])}
    return truth, given | {"theta": priors.OrderedGamma((0.7, 0.2), c0=1)}, CureLatentClass, data, options


DESIGNS = {
    "Weibull mixture": weibull_mixture,
    "General location model": general_location,
    "Two classes": two_classes,
}


def _replicate(shared, seed):
    """The truth's rank among the thinned draws, scaled to (0, 1); or the reason for a refusal."""
    (design, draws, sampling), rng = shared, np.random.default_rng(seed)
    truth, given, family, data, options = DESIGNS[design](rng)
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        try:
            model = family.from_formula(SURV, data, **options)
            complete = family.from_formula(
                SURV, data.dropna(), **{k: v for k, v in options.items() if k != "covariates"}
            )
        except ValueError as error:
            return str(error)
        fit = model.fit_bayes(given, draws, 1, rng, n_jobs=1, **sampling)
    values = pd.concat([pd.DataFrame([truth])[fit.params.index], fit.draws[::THIN]], ignore_index=True)
    outcome = values.loc[:, ~values.columns.str.startswith("covariate_")]
    values["log-likelihood"] = [complete.loglike(row) for row in outcome.to_numpy()]
    ranks = ((values < values.iloc[0]).sum() + rng.random(values.shape[1])) / len(values)
    return ranks, fit.converged, fit.divergences, fit.ess.min(), fit.sampler


def _uniformity(ranks: pd.DataFrame) -> pd.DataFrame:
    """Ranks show a shifted posterior; ranks folded about 1/2 show one that is too wide or too narrow."""
    folded = (2 * ranks - 1).abs()
    columns = {"Mean rank": ranks.mean(), "In 90% interval": (folded < 0.9).mean()}
    for label, values in {"p, ranks": ranks, "p, folded": folded}.items():
        columns[label] = values.apply(lambda column: stats.kstest(column, "uniform").pvalue)
    return pd.DataFrame(columns).rename_axis("Quantity")


def run(full: bool, n_jobs: int) -> Section:
    replicates, draws, tune = (100, 300, 150) if full else (6, 60, 40)
    section = Section("Simulation-based calibration")
    section.parts.append(
        "Each replicate draws every parameter from a proper prior on the user's scale, draws data from those "
        f"parameters, and fits one chain of {draws} draws, of which one in {THIN} is kept. The mixtures have "
        f"the default sampler; the two-class model has NUTS, with {tune} iterations of warm-up and "
        "`target_accept=0.8`. If the "
        "sampler is right, the true value's rank among the draws is uniform. The log-likelihood of the "
        "complete rows' outcomes is ranked too, because a sampler that ignored the data would pass on the "
        "parameters. The mixtures have 50 patients and the two-class model 100, so the priors matter. "
        "Covariates and times are neither centred nor scaled, so the Jacobians do. In the general location "
        "model a binary and a continuous covariate are each missing for 35% of events and 15% of the rest."
    )
    section.parts.append(
        "The p-values are Kolmogorov-Smirnov tests of the ranks, and of the ranks folded about 1/2; each "
        f"model's limit is {LEVEL:.0%} divided by its number of tests. One short chain often misses the "
        "R-hat limit of 1.01, so sampler warnings are common here. Every fit counts, warned or not."
    )
    for number, design in enumerate(DESIGNS):
        streams = workers.seeds(2018 + number, replicates)
        sampling = {"tune": tune, "target_accept": 0.8} if DESIGNS[design] is two_classes else {}
        found = workers.run(_replicate, (design, draws, sampling), streams, n_jobs, design, None)
        refused = [each for each in found if isinstance(each, str)]
        ranks, converged, divergences, ess, samplers = zip(
            *(each for each in found if not isinstance(each, str))
        )
        table = _uniformity(pd.DataFrame(ranks))
        text = (
            f"**{design}.** {len(ranks)} of {replicates} data sets fitted, {samplers.count('nuts')} of them "
            f"by NUTS and the rest by independence Metropolis; {converged.count(False)} with a sampler "
            f"warning; {sum(divergences)} divergent draws in {np.count_nonzero(divergences)} fits. "
            f"The smallest ESS of a fit has median {np.median(ess):.0f} and minimum {min(ess):.0f}."
        )
        if refused:
            text += f" Leaving out data that the model refuses keeps ranks uniform. It says: {refused[0]}"
        section.parts += [text, table]
        chances = table[["p, ranks", "p, folded"]].to_numpy()
        least, limit = chances.min(), LEVEL / chances.size
        section.checks.append(
            Check(
                f"{design}: least of {chances.size} p-values", f"> {limit:.1e}", f"{least:.2g}", least > limit
            )
        )
    return section
