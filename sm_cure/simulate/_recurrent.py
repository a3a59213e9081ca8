"""Recurrent events with a chance of cure after each, from Tawiah, McLachlan and Ng (2019)."""

# The default dicts are only read, and they show the design in each signature.
# ruff: noqa: B006

from __future__ import annotations

from math import log

import numpy as np
import pandas as pd

from sm_cure import limits
from sm_cure.exceptions import count
from sm_cure.simulate._inputs import (
    Coefficients,
    Seed,
    censoring_times,
    columns,
    generator,
    number,
    positive,
    predictor,
    random_effects,
    refuse_zero,
    row_count,
)

_LATENCY = {"Intercept": log(0.8), "trt": -0.5}
_MOST_GAPS = 10_000


def recurrent(
    n: int | None = None,
    *,
    cure: Coefficients = {"Intercept": 0.5, "trt": -0.8},
    latency: Coefficients = _LATENCY,
    shape: float = 0.5,
    cure_variance: float = 0.4,
    ar1_variance: float = 0.5,
    rho: float = 0.3,
    frailty_variance: float = 0.0,
    institutions: int | None = None,
    institution_cure: Coefficients | None = None,
    institution_latency: Coefficients | None = None,
    follow_up: float = 0.0,
    accrual: float = 2000.0,
    dropout: float = 0.0,
    latent: bool = False,
    seed: Seed = None,
) -> pd.DataFrame:
    """Draw gap times from section 3.1 or 3.2 of Tawiah, McLachlan and Ng (2019).

    Before each gap the patient is cured or not afresh. Gaps follow one another until a cure or
    the end of follow-up. The defaults are set 1 of Table 2, and with ``institutions=40`` set 1
    of Table 3.

    Parameters
    ----------
    n : int, optional
        Patients: 200 by default, or 25 for each institution.
    cure : dict
        Coefficients (``Intercept``, ``trt``) of the log odds of being *uncured*.
    latency : dict
        Coefficients of η in the Weibull cumulative hazard e^η·t^shape.
    shape : float
        The Weibull shape.
    cure_variance : float
        Variance of the patient's effect on the log odds, the paper's θ1².
    ar1_variance, rho : float
        *Innovation* variance (θ2²) and correlation of the stationary AR(1) effect on η. Its
        marginal variance is ``ar1_variance / (1 - rho**2)``.
    frailty_variance : float
        Variance of a further, constant patient effect on η, which the paper does not have.
    institutions : int, optional
        Share the patients equally among this many institutions, and treat half in each.
    institution_cure, institution_latency : dict, optional
        Variances of the institutions' independent effects. The defaults are
        ``{"Intercept": 0.4, "trt": 0.2}`` and ``{"Intercept": 0.5, "trt": 0.3}``.
    follow_up, accrual, dropout : float
        As in `mixture`, for the patient's whole follow-up: uniform up to 2000 days by default.
    latent : bool
        Add ``event_time`` (the uncensored gap, infinite after a cure), and ``cure_effect`` and
        ``latency_effect``, the sums of the random effects in each predictor.
    seed : int, SeedSequence or Generator, optional
        Makes the draw repeatable.

    Returns
    -------
    DataFrame
        ``id``, ``enum``, ``gap``, ``event`` and ``trt``, then ``inst`` if there are institutions.

    Notes
    -----
    The paper gives its Weibull as λ = 0.8 and τ = 0.5 with no formula. It is read here as a
    cumulative hazard of λ·t^τ, so the default latency intercept is log 0.8.
    """
    rng, shape = generator(seed), positive("shape", shape)
    if abs(number("rho", rho)) >= 1:
        raise ValueError(f"rho must lie strictly between -1 and 1, not {rho!r}.")
    if institutions is None:
        if institution_cure is not None or institution_latency is not None:
            raise ValueError("institution_cure and institution_latency need institutions.")
        n = 200 if n is None else row_count(n, 200)
        patients = pd.DataFrame({"trt": rng.integers(0, 2, n)})
        shared = np.zeros((2, n))
    else:
        n = row_count(25 * count("institutions", institutions) if n is None else n, 200)
        patients, shared = _institutions(n, institutions, institution_cure, institution_latency, rng)
    cure_effect = shared[0] + rng.normal(0, number("cure_variance", cure_variance, 0) ** 0.5, n)
    frailty = shared[1] + rng.normal(0, number("frailty_variance", frailty_variance, 0) ** 0.5, n)
    log_odds = predictor("cure", cure, patients) + cure_effect
    eta = predictor("latency", latency, patients)
    step = number("ar1_variance", ar1_variance, 0) ** 0.5
    left = censoring_times(n, follow_up, accrual, dropout, rng)

    who, chain = np.arange(n), rng.normal(0, step / np.sqrt(1 - rho**2), n)
    rounds: list[tuple[np.ndarray, ...]] = []
    gaps = 0
    while len(who):
        gaps += len(who)  # their number is random, so it is counted as they come
        limits.SIMULATED_GAPS.require(gaps, bytes_each=160)
        effect = frailty[who] + chain
        with np.errstate(over="ignore"):
            wait = (rng.standard_exponential(len(who)) * np.exp(-eta[who] - effect)) ** (1 / shape)
        wait[log_odds[who] + rng.logistic(size=len(who)) <= 0] = np.inf
        refuse_zero(wait)
        event = wait < left
        rounds.append((who, np.full(len(who), len(rounds) + 1), np.minimum(wait, left), event, wait, effect))
        if len(rounds) > _MOST_GAPS:
            raise ValueError(f"A patient has over {_MOST_GAPS} events. Lower the hazard or the follow-up.")
        who, left = who[event], (left - wait)[event]
        chain = rho * chain[event] + rng.normal(0, step, len(who))

    who, enum, gap, event, wait, effect = map(np.concatenate, zip(*rounds))
    rows = pd.DataFrame({"id": who + 1, "enum": enum, "gap": gap, "event": event.astype(int)})
    rows = rows.join(patients.iloc[who].reset_index(drop=True))
    if latent:
        rows = rows.assign(event_time=wait, cure_effect=cure_effect[who], latency_effect=effect)
    return rows.sort_values(["id", "enum"], ignore_index=True)


def _institutions(
    n: int,
    institutions: int,
    cure: Coefficients | None,
    latency: Coefficients | None,
    rng: np.random.Generator,
) -> tuple[pd.DataFrame, np.ndarray]:
    """The patients, and their institutions' effects on the two predictors."""
    if count("institutions", institutions) > n:
        raise ValueError(f"institutions={institutions} is more than the {n} patients.")
    codes = np.arange(n) * institutions // n
    arms = pd.DataFrame({"trt": (np.arange(n) + rng.integers(0, 2, institutions)[codes]) % 2})
    shared = [
        (columns(name, variances, arms) * random_effects(name, variances, 0.0, institutions, rng)[codes])
        for name, variances in (
            ("institution_cure", {"Intercept": 0.4, "trt": 0.2} if cure is None else cure),
            ("institution_latency", {"Intercept": 0.5, "trt": 0.3} if latency is None else latency),
        )
    ]
    return arms.assign(inst=codes + 1), np.array([terms.sum(axis=1) for terms in shared])
