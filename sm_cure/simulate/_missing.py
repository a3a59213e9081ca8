"""Published designs with missing covariates."""

# The default dicts are only read, and they show the design in each signature.
# ruff: noqa: B006

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import optimize, special

from sm_cure.exceptions import choose, count, proportion
from sm_cure.simulate._inputs import Coefficients, Seed, generator, number, numbers, positive, row_count
from sm_cure.simulate._models import mixture, promotion_time

_PILOT_ROWS = 20_000


def general_location(
    n: int = 400,
    *,
    cure: Coefficients = {"Intercept": 2.0, "z": 0.75, "x": -0.2},
    latency: Coefficients = {"Intercept": -2.0, "z": 1.0, "x": 0.5},
    shape: float = 2.0,
    z_probability: float = 0.4,
    means: Sequence[float] = (10.0, 5.0),
    variances: Sequence[float] = (1.0, 1.0),
    skewed: bool = False,
    missing: float = 0.2,
    follow_up: float = 200.0,
    dropout: float = 1 / 400,
    complete: bool = False,
    latent: bool = False,
    seed: Seed = None,
) -> pd.DataFrame:
    """Draw from section 4.1.1 of Cho, Schenker, Taylor and Zhuang (2001).

    The outcome is a logistic mixture with ``baseline="weibull_aft"``. Section 4.2's variants are
    ``missing=0.4``, ``n=100``, ``dropout=1/100`` and ``skewed=True``.

    Parameters
    ----------
    n : int
        Rows.
    cure : dict
        Coefficients of the log odds of being *uncured*, the paper's β.
    latency : dict
        Log time ratios, which are minus the paper's α.
    shape : float
        The Weibull shape τ.
    z_probability : float
        The chance that ``z`` is 1.
    means, variances : pair of float
        The moments of the normal ``x`` where ``z`` is 0, and where it is 1.
    skewed : bool
        Make ``x`` exponential with the same moments, skewed left where ``z`` is 0 and right elsewhere.
    missing : float
        The chance that each covariate is missing, completely at random.
    follow_up, dropout, latent, seed : optional
        As in `mixture`.
    complete : bool
        Return the data before any value is removed. The same seed gives the same patients.

    Returns
    -------
    DataFrame
        ``time``, ``event``, ``z`` and ``x``.
    """
    n, rng, missing = row_count(n, 100), generator(seed), number("missing", missing, 0, 1)
    spread = np.sqrt([positive("Each of variances", each) for each in numbers("variances", variances, 2)])
    z = rng.binomial(1, proportion("z_probability", z_probability), n)
    noise = (2 * z - 1) * (rng.standard_exponential(n) - 1) if skewed else rng.standard_normal(n)
    data = mixture(
        data=pd.DataFrame({"z": z.astype(float), "x": numbers("means", means, 2)[z] + spread[z] * noise}),
        cure=cure,
        latency=latency,
        baseline="weibull_aft",
        shape=shape,
        follow_up=follow_up,
        accrual=0.0,
        dropout=dropout,
        latent=latent,
        seed=rng,
    )
    hidden = {name: data[name].mask(rng.random(n) < missing) for name in ("z", "x")}
    return data if complete else data.assign(**hidden)


def cohorts(
    n: int = 700,
    *,
    n_cohorts: int = 57,
    cure: Coefficients = {
        "Intercept": 0.21,
        "trt": -0.28,
        "age": 0.09,
        "depth": 0.02,
        "area": 0.08,
        "spread": 0.06,
    },
    cohort_variance: float = 0.0121,
    cuts: Sequence[float] = (0.5, 1.0, 2.5, 5.0),
    hazards: Sequence[float] = (0.61, 0.63, 0.50, 0.49, 0.54),
    incomplete: float = 0.278,
    missing_in: Sequence[str] = ("depth", "area", "spread"),
    nonignorable: float = 0.0,
    time_effect: float = 0.3,
    interaction: float = 0.0,
    follow_up: float = 2.0,
    accrual: float = 8.0,
    dropout: float = 0.0,
    complete: bool = False,
    latent: bool = False,
    seed: Seed = None,
) -> pd.DataFrame:
    """Draw a stand-in for the melanoma data of Herring and Ibrahim (2002).

    The outcome follows a promotion-time model with a random intercept for each cohort. Its
    defaults, and the covariates' distribution, are the MAR column of the paper's Table 1.
    Each covariate x in `missing_in` is *observed*, independently, with log odds::

        intercept - nonignorable * x + time_effect * log(time) + interaction * x * log(time)

    Parameters
    ----------
    n, n_cohorts : int
        Patients, and the cohorts that they fall into at random. No cohort is empty.
    cure : dict
        Coefficients of log θ.
    cohort_variance : float
        Variance of the random intercept. The paper's 0.11² is so small that many fits put it at 0.
    cuts, hazards : list of float
        The piecewise baseline, in years.
    incomplete : float
        The expected share of rows with a missing value. It sets the intercept above.
    missing_in : list of str
        Which of ``depth``, ``area`` and ``spread`` may be missing.
    nonignorable, time_effect, interaction : float
        The coefficients above. Values are missing at random when the first and last are 0.
        A positive `nonignorable` hides large values.
    follow_up, accrual, dropout, latent, seed : optional
        As in `promotion_time`.
    complete : bool
        Return the data before any value is removed. The same seed gives the same patients.

    Returns
    -------
    DataFrame
        ``cohort``, ``time``, ``event``, ``trt``, ``age``, ``depth`` and ``area`` (the paper's
        standardised log Breslow thickness and size) and ``spread`` (its binary tumour type).
        ``attrs["observed_intercept"]`` is the intercept above, which does not depend on the seed.

    Notes
    -----
    The missingness coefficients and the censoring, uniform from 2 to 10 years, are choices and
    not the paper's. The covariates are a chain, ``depth ~ age``, ``area ~ age + depth`` and
    ``spread ~ age + depth + area``, with ``age`` standard normal.
    """
    n, rng = row_count(n, 200), generator(seed)
    if count("n_cohorts", n_cohorts) > n:
        raise ValueError(f"n_cohorts={n_cohorts} is more than the {n} patients.")
    if isinstance(missing_in, str) or not missing_in or len(set(missing_in)) < len(missing_in):
        raise ValueError(f"missing_in must be a list of distinct names, not {missing_in!r}.")
    names = [choose("missing_in", name, ("depth", "area", "spread")) for name in missing_in]
    own, of_time = -number("nonignorable", nonignorable), number("time_effect", time_effect)
    of_both, incomplete = number("interaction", interaction), proportion("incomplete", incomplete)

    def draw(cohort: np.ndarray, rng: np.random.Generator) -> tuple[pd.DataFrame, np.ndarray]:
        data = promotion_time(
            data=_tumours(len(cohort), rng).assign(cohort=cohort),
            cure=cure,
            clusters="cohort",
            random={"Intercept": number("cohort_variance", cohort_variance, 0)},
            baseline="piecewise",
            cuts=cuts,
            hazards=hazards,
            follow_up=follow_up,
            accrual=accrual,
            dropout=dropout,
            latent=latent,
            seed=rng,
        )
        x, log_time = data[names].to_numpy(), np.log(data[["time"]].to_numpy())
        return data, own * x + (of_time + of_both * x) * log_time

    # Tuning on a fixed pilot sample keeps the intercept one parameter across replicates.
    pilot = draw(np.arange(_PILOT_ROWS), generator(0))[1]
    reach = np.abs(pilot).max() + 50
    intercept = optimize.brentq(
        lambda a: 1 - special.expit(a + pilot).prod(axis=1).mean() - incomplete, -reach, reach, xtol=1e-6
    )
    cohort = np.sort(np.append(np.arange(n_cohorts), rng.integers(0, n_cohorts, n - n_cohorts))) + 1
    data, log_odds = draw(cohort, rng)
    hidden = intercept + log_odds + rng.logistic(size=log_odds.shape) < 0
    if not complete:
        data[names] = data[names].mask(hidden)
    data.insert(0, "cohort", data.pop("cohort"))
    data.attrs["observed_intercept"] = intercept
    return data


def _tumours(n: int, rng: np.random.Generator) -> pd.DataFrame:
    trt, age = rng.integers(0, 2, n), rng.standard_normal(n)
    depth = rng.normal(0.08 * age, 0.99)
    area = rng.normal(-0.01 + 0.12 * age + 0.19 * depth, 0.96)
    spread = rng.binomial(1, special.expit(-0.73 - 0.11 * age - 1.05 * depth + 0.28 * area))
    return pd.DataFrame({"trt": trt, "age": age, "depth": depth, "area": area, "spread": spread * 1.0})
