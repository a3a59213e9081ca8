"""Draw from the mixture, promotion-time and latent-class models."""

# The default dicts are only read, and they show the design in each signature.
# ruff: noqa: B006

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sm_cure import limits
from sm_cure.exceptions import choose, count, suggestion
from sm_cure.simulate._inputs import (
    Coefficients,
    Seed,
    censoring_times,
    columns,
    covariates,
    generator,
    numbers,
    observe,
    predictor,
    random_effects,
)
from sm_cure.simulate._times import Latency, promotion_times, thresholds


def mixture(
    n: int | None = None,
    *,
    data: pd.DataFrame | None = None,
    cure: Coefficients | Literal[False] = {"Intercept": 0.5, "trt": -0.8, "x": 0.5},
    latency: Coefficients = {"trt": -0.5, "x": 0.3},
    link: str = "logit",
    baseline: str = "weibull",
    shape: float | None = None,
    sigma: float | None = None,
    q: float | None = None,
    cuts: Sequence[float] | None = None,
    hazards: Sequence[float] | None = None,
    follow_up: float = 4.0,
    accrual: float = 4.0,
    dropout: float = 0.05,
    latent: bool = False,
    seed: Seed = None,
) -> pd.DataFrame:
    """Draw from the mixture cure model, S(t) = 1 − π + π·Su(t).

    Parameters
    ----------
    n : int, optional
        Draw this many rows (500 by default) with covariates ``trt``, 0 or 1 with equal chance,
        and ``x``, standard normal.
    data : DataFrame, optional
        Your own covariates, instead of `n`.
    cure : dict or False
        Coefficients of the chance π of being *uncured*. False cures nobody.
    latency : dict
        Log hazard ratios or log time ratios, according to the baseline.
    link : {"logit", "probit", "cloglog"}
        The link of π.
    baseline : str
        A parametric baseline or "piecewise"; `sm_cure.simulate` tabulates them.
    shape, sigma, q : float, optional
        A parametric baseline's own parameters.
    cuts, hazards : list of float, optional
        The interior cuts of a piecewise baseline, and its hazard in each interval.
    follow_up, accrual : float
        Patients enter uniformly over `accrual`, and the study ends `follow_up` after that.
    dropout : float
        The hazard of loss to follow-up.
    latent : bool
        Add ``event_time``, the uncensored time, which is infinite for the cured.
    seed : int, SeedSequence or Generator, optional
        Makes the draw repeatable.

    Returns
    -------
    DataFrame
        ``time``, ``event`` and the covariates.
    """
    rng = generator(seed)
    data = covariates(n, data, rng)
    times = Latency(baseline, latency, data, shape=shape, sigma=sigma, q=q, cuts=cuts, hazards=hazards)
    n = len(data)
    choose("link", link, ("logit", "probit", "cloglog"))
    if cure is False:
        if link != "logit":
            raise ValueError(f"link={link!r} has no use with cure=False.")
        uncured = np.ones(n, dtype=bool)
    else:
        # A link is the quantile function of a threshold that the predictor has to pass.
        noise = {"logit": rng.logistic, "probit": rng.normal, "cloglog": rng.gumbel}[link](size=n)
        uncured = predictor("cure", cure, data) + noise > 0
    event_time = np.where(uncured, times.time_at(rng.standard_exponential(n)), np.inf)
    censored_at = censoring_times(n, follow_up, accrual, dropout, rng)
    return observe(data, event_time, censored_at, {} if latent else None)


def promotion_time(
    n: int | None = None,
    *,
    data: pd.DataFrame | None = None,
    cure: Coefficients = {"Intercept": 0.2, "trt": -0.5, "x": 0.3},
    latency: Coefficients = {},
    logarithmic: float | None = None,
    box_cox: float | None = None,
    clusters: int | str | None = None,
    random: Coefficients | None = None,
    correlation: ArrayLike = 0.0,
    baseline: str = "weibull",
    shape: float | None = None,
    sigma: float | None = None,
    q: float | None = None,
    cuts: Sequence[float] | None = None,
    hazards: Sequence[float] | None = None,
    follow_up: float = 4.0,
    accrual: float = 4.0,
    dropout: float = 0.05,
    latent: bool = False,
    seed: Seed = None,
) -> pd.DataFrame:
    """Draw from the promotion-time model, S(t) = exp(−G(θ·F(t))).

    Parameters
    ----------
    n, data : optional
        As in `mixture`.
    cure : dict
        Coefficients of log θ; a positive one means fewer cures.
    latency : dict
        Coefficients of the distribution F, according to the baseline.
    logarithmic : float, optional
        η in G(x) = log(1 + ηx)/η. 0, the default, is proportional hazards; 1 is proportional odds.
    box_cox : float, optional
        γ in G(x) = ((1 + x)^γ − 1)/γ, instead. 1 is proportional hazards; 0 is proportional odds.
    clusters : int or str, optional
        The column of `data` that labels clusters, or a number of equal clusters to put in a new
        column ``cluster``.
    random : dict, optional
        Variances of the clusters' normal effects on log θ, such as ``{"Intercept": 0.25}``.
    correlation : float or array
        The correlation between every two effects, or their matrix in the order of `random`.
    baseline, shape, sigma, q, cuts, hazards, follow_up, accrual, dropout, seed : optional
        As in `mixture`.
    latent : bool
        Add ``event_time`` (infinite for the cured) and ``random_<name>`` for each effect.

    Returns
    -------
    DataFrame
        ``time``, ``event`` and the covariates.
    """
    rng = generator(seed)
    data = covariates(n, data, rng)
    times = Latency(baseline, latency, data, shape=shape, sigma=sigma, q=q, cuts=cuts, hazards=hazards)
    log_theta, unseen = predictor("cure", cure, data), {}
    if clusters is not None and random is not None:
        loadings = columns("random", random, data)
        data, codes = _cluster_codes(data, clusters)
        effects = random_effects("random", random, correlation, codes.max() + 1, rng)[codes]
        log_theta = log_theta + (loadings * effects).sum(axis=1)
        unseen = {f"random_{name}": effect for name, effect in zip(random, effects.T)}
    elif clusters is not None or random is not None or np.any(np.asarray(correlation) != 0):
        raise ValueError("Random effects need both clusters and random, as in random={'Intercept': 0.25}.")
    event_time = promotion_times(thresholds(len(data), logarithmic, box_cox, rng), log_theta, times)
    censored_at = censoring_times(len(data), follow_up, accrual, dropout, rng)
    return observe(data, event_time, censored_at, unseen if latent else None)


def _cluster_codes(data: pd.DataFrame, clusters: int | str) -> tuple[pd.DataFrame, np.ndarray]:
    if isinstance(clusters, str):
        if clusters not in data.columns:
            raise ValueError(f"clusters={clusters!r} is not a column.{suggestion(clusters, data.columns)}")
        if data[clusters].isna().any():
            raise ValueError(f"The cluster label {clusters!r} has missing values.")
        return data, pd.factorize(data[clusters])[0]
    if count("clusters", clusters) > len(data):
        raise ValueError(f"clusters={clusters} is more than the {len(data)} rows.")
    if "cluster" in data.columns:
        raise ValueError("data already has a column 'cluster'. Use it with clusters='cluster', or drop it.")
    codes = np.arange(len(data)) * clusters // len(data)
    return data.assign(cluster=codes + 1), codes


def latent_class(
    n: int | None = None,
    *,
    data: pd.DataFrame | None = None,
    cure_rates: Sequence[float] = (0.85, 0.1),
    membership: Sequence[Coefficients] = ({"Intercept": 0.0, "trt": 1.0, "x": -2.0},),
    latency: Coefficients = {"x": 0.3},
    baseline: str = "weibull",
    shape: float | None = None,
    sigma: float | None = None,
    q: float | None = None,
    cuts: Sequence[float] | None = None,
    hazards: Sequence[float] | None = None,
    follow_up: float = 4.0,
    accrual: float = 4.0,
    dropout: float = 0.05,
    latent: bool = False,
    seed: Seed = None,
) -> pd.DataFrame:
    """Draw from the latent cure rate marker model, S(t) = Σ p_k·exp(−θ_k·F(t)).

    Parameters
    ----------
    n, data : optional
        As in `mixture`.
    cure_rates : list of float
        Each class's cure rate exp(−θ_k), in falling order.
    membership : list of dict
        For each class but the last, coefficients of its log odds against the last.
    latency : dict
        Coefficients of the distribution F, according to the baseline.
    baseline, shape, sigma, q, cuts, hazards, follow_up, accrual, dropout, seed : optional
        As in `mixture`.
    latent : bool
        Add ``event_time`` (infinite for the cured) and ``latent_class`` (from 1).

    Returns
    -------
    DataFrame
        ``time``, ``event`` and the covariates.
    """
    rng = generator(seed)
    data = covariates(n, data, rng)
    times = Latency(baseline, latency, data, shape=shape, sigma=sigma, q=q, cuts=cuts, hazards=hazards)
    event_time, classes = class_times(data, cure_rates, membership, times, rng)
    censored_at = censoring_times(len(data), follow_up, accrual, dropout, rng)
    return observe(data, event_time, censored_at, {"latent_class": classes} if latent else None)


def class_times(
    data: pd.DataFrame,
    cure_rates: Sequence[float],
    membership: Sequence[Coefficients],
    latency: Latency,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's event time, and its class counted from 1."""
    rates = numbers("cure_rates", cure_rates)
    if len(rates) == 0 or np.any(np.diff([1, *rates, 0]) >= 0):
        raise ValueError(f"cure_rates must lie strictly between 0 and 1 and fall, not {cure_rates!r}.")
    if isinstance(membership, Mapping) or not np.iterable(membership) or len(membership) != len(rates) - 1:
        raise ValueError(f"membership must be a list of {len(rates) - 1} dicts: each class but the last.")
    limits.SIMULATED_CELLS.require(len(data), len(rates), bytes_each=16)
    log_odds = np.column_stack([predictor("membership", each, data) for each in (*membership, {})])
    classes = np.argmax(log_odds + rng.gumbel(size=log_odds.shape), axis=1)
    log_theta = np.log(-np.log(rates))[classes]
    return promotion_times(rng.standard_exponential(len(data)), log_theta, latency), classes + 1
