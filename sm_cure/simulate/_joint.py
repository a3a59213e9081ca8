"""A longitudinal marker and a cure model that share effects, from Kim, Zeng, Li and Spiegelman (2013)."""

# The default dicts are only read, and they show the design in each signature.
# ruff: noqa: B006

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sm_cure import limits
from sm_cure.exceptions import choose, count
from sm_cure.simulate._inputs import (
    Coefficients,
    Seed,
    censoring_times,
    columns,
    generator,
    number,
    observe,
    positive,
    predictor,
    random_effects,
    row_count,
)
from sm_cure.simulate._times import thresholds


def joint(
    n: int = 200,
    *,
    cure: Coefficients = {"z1": 0.5, "z2": -1.0},
    longitudinal: Coefficients = {"Intercept": 0.7, "z1": 1.0, "z2": -0.5},
    random: Coefficients = {"Intercept": 0.5},
    correlation: ArrayLike = 0.0,
    residual_variance: float = 1.0,
    psi: float | Coefficients = -0.3,
    association: str = "effects",
    logarithmic: float | None = None,
    box_cox: float | None = None,
    rate: float = 1.0,
    visit_every: float = 0.2,
    max_visits: int | None = 5,
    follow_up: float = 0.0,
    accrual: float = 6.0,
    dropout: float = 0.0,
    latent: bool = False,
    seed: Seed = None,
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Draw from section 5 of Kim, Zeng, Li and Spiegelman (2013).

    Survival is exp(−G(∫ exp(β'z + shared effects) dF)), with F(t) = 1 − exp(−rate·t). ``z1`` is 0
    or 1 with equal chance, and ``z2`` is uniform on (−1, 1). Tables 1, 2 and 3 have `logarithmic`
    0, 0.5 and 1.

    Parameters
    ----------
    n : int
        Subjects.
    cure : dict
        The coefficients β. The paper has no ``Intercept``.
    longitudinal : dict
        The marker's fixed effects, on ``Intercept``, ``z1``, ``z2`` and the visit time ``t``.
    random : dict
        Variances of the subject's effects b, on ``Intercept`` and, for a random slope, ``t``.
    correlation : float
        The correlation of the two effects.
    residual_variance : float
        The variance of the marker's error.
    psi : float or dict
        The association of each effect in `random`. A number is that of the intercept alone.
    association : {"effects", "trajectory"}
        The shared term is ψ0·b0 + ψ1·b1, or ψ0·b0 + ψ1·b1·t. Under the second, a subject with
        ψ1·b1 of at least `rate` cannot be cured.
    logarithmic, box_cox : float, optional
        The transform G, as in `promotion_time`.
    rate : float
        The rate of F.
    visit_every : float
        The time between visits, which start at 0 and stop with follow-up.
    max_visits : int or None
        The most visits that a subject has.
    follow_up, accrual, dropout : float
        As in `mixture`: censoring is uniform on (0, 6) by default.
    latent : bool
        Add ``event_time`` (infinite for the cured) and ``random_<name>`` to the subjects.
    seed : int, SeedSequence or Generator, optional
        Makes the draw repeatable.

    Returns
    -------
    subjects : DataFrame
        ``id``, ``time``, ``event``, ``z1`` and ``z2``.
    visits : DataFrame
        ``id``, ``t`` and ``y``.

    Notes
    -----
    The paper describes its uniform censoring only by rates: 30% to 45% censored, 20% cured, and
    about 3 visits each. They cannot all be met, since its own coefficients cure more than that.
    The defaults give:

    | logarithmic | Cured | Censored, cured or not | Mean visits |
    | --- | --- | --- | --- |
    | 0 | 30% | 37% | 3.2 |
    | 0.5 | 38% | 44% | 3.4 |
    | 1 | 44% | 50% | 3.5 |

    A model with no intercept needs follow-up that lasts until F is nearly 1. So the number of
    visits is held down by `max_visits`, and not by earlier censoring.
    """
    n, rng, rate = row_count(n, 150), generator(seed), positive("rate", rate)
    choose("association", association, ("effects", "trajectory"))
    if not isinstance(random, Mapping) or not set(random) <= {"Intercept", "t"}:
        raise ValueError(f"random must be a dict of variances for 'Intercept' and 't', not {random!r}.")
    psi = psi if isinstance(psi, Mapping) else {"Intercept": number("psi", psi)}
    for name in psi:
        if name not in random:
            raise ValueError(f"psi has an association for {name!r}, which has no variance in random.")

    data = pd.DataFrame({"z1": rng.integers(0, 2, n), "z2": rng.uniform(-1, 1, n)})
    effects = random_effects("random", random, correlation, n, rng)
    by_name = dict(zip(random, effects.T))
    shared = {name: number(f"psi[{name!r}]", value) * by_name[name] for name, value in psi.items()}
    drift = shared.pop("t", np.zeros(n)) if association == "trajectory" else np.zeros(n)
    log_theta = predictor("cure", cure, data) + sum(shared.values())
    needed = thresholds(n, logarithmic, box_cox, rng) * np.exp(-log_theta) / rate
    subjects = observe(
        data,
        _reach(needed, rate - drift),
        censoring_times(n, follow_up, accrual, dropout, rng),
        {f"random_{name}": effect for name, effect in by_name.items()} if latent else None,
    )
    subjects.insert(0, "id", np.arange(1, n + 1))

    held = np.ceil(subjects["time"].to_numpy() / positive("visit_every", visit_every))
    if max_visits is not None:
        held = np.minimum(held, count("max_visits", max_visits))
    limits.SIMULATED_VISITS.require(held.sum(), bytes_each=88)
    held = held.astype(int)
    who = np.repeat(np.arange(n), held)
    t = (np.arange(len(who)) - (np.cumsum(held) - held)[who]) * float(visit_every)
    rows = data.iloc[who].assign(t=t)
    y = predictor("longitudinal", longitudinal, rows)
    y += (columns("random", random, rows) * effects[who]).sum(axis=1)
    y += rng.normal(0, number("residual_variance", residual_variance, 0) ** 0.5, len(who))
    # The minimum undoes rounding, which could put a last visit just past a fixed end of follow-up.
    t = np.minimum(t, subjects["time"].to_numpy()[who])
    return subjects, pd.DataFrame({"id": who + 1, "t": t, "y": y})


def _reach(area: np.ndarray, decay: np.ndarray) -> np.ndarray:
    """When the integral of exp(−decay·u) from 0 reaches `area`; infinite if it never does."""
    with np.errstate(divide="ignore", invalid="ignore"):
        time = np.where(decay == 0, area, -np.log1p(-decay * area) / decay)
    return np.where(decay * area >= 1, np.inf, time)
