"""A stand-in for the prostatectomy cohort of Kim, Xi and Chen (2009)."""

# The default dicts are only read, and they show the design in each signature.
# ruff: noqa: B006

from __future__ import annotations

from collections.abc import Sequence
from math import exp

import numpy as np
import pandas as pd

from sm_cure.simulate._inputs import Coefficients, Seed, generator, number, observe, row_count
from sm_cure.simulate._models import class_times
from sm_cure.simulate._times import Latency

_GLEASON, _STAGE = np.array([866, 303, 66]) / 1235, np.array([1055, 180]) / 1235
_YEARS = np.arange(1988, 2002)
_CURE_RATES = (exp(-0.069), exp(-1.193), exp(-2.671))


def prostate(
    n: int = 1235,
    *,
    cure_rates: Sequence[float] = _CURE_RATES,
    membership: Sequence[Coefficients] = (
        {"Intercept": 0.842, "log_psa": -1.841, "g7": -1.162, "g8h": -1.801, "cstage": -0.694, "year": 0.840},
        {"Intercept": -0.385, "log_psa": -3.123, "g7": 1.118, "g8h": -0.178, "cstage": -0.741, "year": 1.144},
    ),
    latency: Coefficients = {"log_psa": 0.349, "g7": 0.117, "g8h": 0.090, "cstage": 0.042, "year": -0.269},
    cuts: Sequence[float] = (),
    hazards: Sequence[float] = (0.08,),
    follow_up: float = 1.0,
    latent: bool = False,
    seed: Seed = None,
) -> pd.DataFrame:
    """Draw years to PSA recurrence from Tables 1 and 3 of Kim, Xi and Chen (2009).

    Parameters
    ----------
    n : int
        Patients.
    cure_rates, membership, latency : optional
        As in `latent_class`, on the standardised covariates. The defaults are Table 3's posterior
        means; the cure rates are exp(−θ) for θ = 0.069, 1.193 and 2.671.
    cuts, hazards : list of float
        The piecewise baseline, in years.
    follow_up : float
        Years from the end of 2001, when surgery stops, to the end of the study.
    latent : bool
        Add ``event_time`` (infinite for the cured) and ``latent_class`` (from 1).
    seed : int, SeedSequence or Generator, optional
        Makes the draw repeatable.

    Returns
    -------
    DataFrame
        ``time`` and ``event``; the standardised ``log_psa``, ``g7``, ``g8h``, ``cstage`` and
        ``year``; and the ``psa``, ``gleason``, ``stage`` and ``surgery_year`` that they come from.

    Notes
    -----
    Gleason scores and stages have Table 1's frequencies, and log PSA its published mean of 1.95
    and SD of 0.72. The paper does not give the following, so they are choices:

    - Covariates are independent, log PSA is normal, and surgery is uniform over 1988 to 2001.
    - Covariates are standardised by those distributions' moments, not by each sample's.
    - The baseline hazard is a constant 0.08 a year, which is about what the change in Table 4's
      class probabilities over five years implies.
    - The end of the study is the only censoring.

    At that hazard many of the uncured outlast the study, so the cure rates are weakly identified.
    Raise `hazards` or `follow_up` for an easier problem.
    """
    n, rng = row_count(n, 200), generator(seed)
    log_psa, year = rng.standard_normal(n), rng.choice(_YEARS, n)
    gleason, stage = _allot(_GLEASON, n, rng), _allot(_STAGE, n, rng)
    data = pd.DataFrame(
        {
            "log_psa": log_psa,
            "g7": _standardise(gleason == 1, _GLEASON[1]),
            "g8h": _standardise(gleason == 2, _GLEASON[2]),
            "cstage": _standardise(stage == 1, _STAGE[1]),
            "year": (year - _YEARS.mean()) / _YEARS.std(),
            "psa": np.exp(1.95 + 0.72 * log_psa),
            "gleason": pd.Categorical.from_codes(gleason, ["<=6", "7", "8-10"]),
            "stage": pd.Categorical.from_codes(stage, ["T1", "T2"]),
            "surgery_year": year,
        }
    )
    times = Latency("piecewise", latency, data, cuts=cuts, hazards=hazards)
    event_time, classes = class_times(data, cure_rates, membership, times, rng)
    censored_at = _YEARS[-1] + 1 - year - rng.random(n) + number("follow_up", follow_up, 0)
    return observe(data, event_time, censored_at, {"latent_class": classes} if latent else None)


def _allot(shares: np.ndarray, n: int, rng: np.random.Generator) -> np.ndarray:
    """Category codes in random order, with counts as near to the shares as `n` allows."""
    return rng.permutation(np.searchsorted(np.cumsum(shares), (np.arange(n) + 0.5) / n))


def _standardise(indicator: np.ndarray, share: float) -> np.ndarray:
    return (indicator - share) / np.sqrt(share * (1 - share))
