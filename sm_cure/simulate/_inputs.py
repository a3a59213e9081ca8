"""Check the simulators' arguments, and draw what they all need."""

from __future__ import annotations

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sm_cure import limits
from sm_cure.exceptions import count, listing, suggestion

Seed = int | np.random.SeedSequence | np.random.Generator | None
Coefficients = Mapping[str, float]

_STREAM = 0x63757265


def generator(seed: Seed) -> np.random.Generator:
    """A generator for `seed`."""
    if seed is None or isinstance(seed, (np.random.SeedSequence, np.random.Generator)):
        return np.random.default_rng(seed)
    # A stream of its own: covariates that the caller drew with the same seed must not predict the noise.
    return np.random.default_rng(np.random.SeedSequence(count("seed", seed, 0), spawn_key=(_STREAM,)))


def number(argument: str, value: object, least: float = -np.inf, most: float = np.inf) -> float:
    """Return `value` if it is a finite number from `least` to `most`."""
    if isinstance(value, bool) or not isinstance(value, Real) or not np.isfinite(float(value)):
        raise ValueError(f"{argument} must be a finite number, not {value!r}.")
    if not least <= float(value) <= most:
        limits = f"at least {least:g}" if most == np.inf else f"from {least:g} to {most:g}"
        raise ValueError(f"{argument} must be {limits}, not {value!r}.")
    return float(value)


def positive(argument: str, value: float) -> float:
    """Return `value` if it is a finite number above 0."""
    if number(argument, value) <= 0:
        raise ValueError(f"{argument} must be positive, not {value!r}.")
    return float(value)


def numbers(argument: str, values: Any, size: int | None = None) -> np.ndarray:
    """Return `values` as an array if they are a list of finite numbers."""
    if np.ndim(values) != 1 or size not in (None, len(values)):
        raise ValueError(f"{argument} must be a list of {f'{size} ' if size else ''}numbers, not {values!r}.")
    return np.array([number(f"Each of {argument}", value) for value in values])


def row_count(n: int, bytes_each: int = 80) -> int:
    """Return `n` if there is room for so many rows."""
    limits.SIMULATED_ROWS.require(count("n", n), bytes_each=bytes_each)
    return int(n)


def covariates(n: int | None, data: pd.DataFrame | None, rng: np.random.Generator) -> pd.DataFrame:
    """The caller's covariates, or a treatment and a normal covariate."""
    if data is None:
        n = 500 if n is None else row_count(n)
        return pd.DataFrame({"trt": rng.integers(0, 2, n), "x": rng.standard_normal(n)})
    if n is not None:
        raise ValueError("Give n or data, not both: one outcome is drawn for each row of data.")
    if not isinstance(data, pd.DataFrame) or len(data) == 0 or data.columns.has_duplicates:
        raise ValueError("data must be a pandas DataFrame with at least one row and distinct column names.")
    return data


def columns(argument: str, names: Coefficients, data: pd.DataFrame) -> np.ndarray:
    """The columns of `data` that a dict of coefficients names."""
    if not isinstance(names, Mapping):
        raise ValueError(f"{argument} must be a dict such as {{'Intercept': 0.5}}, not {names!r}.")
    limits.SIMULATED_CELLS.require(len(data), len(names), bytes_each=8)
    matrix = np.ones((len(data), len(names)))
    for position, name in enumerate(names):
        if name == "Intercept":
            continue
        if name not in data.columns:
            known = ["Intercept", *data.columns]
            raise ValueError(
                f"{argument}={dict(names)} names {name!r}, which is not one of "
                f"{listing(known, 10)}.{suggestion(name, known)}"
            )
        if not pd.api.types.is_numeric_dtype(data[name]):
            raise ValueError(f"{argument} uses {name!r}, which is not numeric. Code it with pd.get_dummies.")
        matrix[:, position] = data[name].to_numpy(dtype=float, na_value=np.nan)
        bad = ~np.isfinite(matrix[:, position])
        if bad.any():
            raise ValueError(f"{name!r} is missing or infinite in rows {listing(data.index[bad])}.")
    return matrix


def predictor(argument: str, coefficients: Coefficients, data: pd.DataFrame) -> np.ndarray:
    """The linear predictor of each row."""
    matrix = columns(argument, coefficients, data)
    return matrix @ np.array([number(f"{argument}[{name!r}]", value) for name, value in coefficients.items()])


def random_effects(
    argument: str, variances: Coefficients, correlation: ArrayLike, groups: int, rng: np.random.Generator
) -> np.ndarray:
    """Normal effects, with a row for each group and a column for each variance."""
    scale = np.sqrt([number(f"{argument}[{name!r}]", value, 0) for name, value in variances.items()])
    size = len(scale)
    if np.ndim(correlation) == 0:
        if number("correlation", correlation, -1, 1) != 0 and size < 2:
            raise ValueError(f"correlation needs at least two effects in {argument}.")
        matrix = np.where(np.eye(size), 1.0, correlation)
    else:
        matrix = np.asarray(correlation, dtype=float)
    if matrix.shape != (size, size) or not np.allclose(matrix, matrix.T) or np.any(np.diag(matrix) != 1):
        raise ValueError(f"correlation must be a number or a symmetric {size} x {size} correlation matrix.")
    try:
        root = np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        raise ValueError("correlation does not make a positive definite matrix.") from None
    return rng.standard_normal((groups, size)) @ root.T * scale


def censoring_times(
    n: int, follow_up: float, accrual: float, dropout: float, rng: np.random.Generator
) -> np.ndarray:
    """The earlier of the study's end, after uniform entry, and an exponential dropout time."""
    accrual, dropout = number("accrual", accrual, 0), number("dropout", dropout, 0)
    if follow_up == np.inf:
        if dropout == 0 or accrual > 0:
            raise ValueError("follow_up=inf needs a positive dropout, to censor the cured, and no accrual.")
    elif number("follow_up", follow_up, 0) + accrual == 0:
        raise ValueError("follow_up and accrual are both 0, so nobody is followed.")
    end, leaves = follow_up + accrual * (1 - rng.random(n)), rng.standard_exponential(n)
    return np.minimum(end, leaves / dropout) if dropout else end


def observe(
    data: pd.DataFrame,
    event_time: np.ndarray,
    censored_at: np.ndarray,
    latent: Mapping[str, np.ndarray] | None,
) -> pd.DataFrame:
    """The outcome, the covariates and, unless `latent` is None, what a study would not see."""
    refuse_zero(event_time)
    seen = {"time": np.minimum(event_time, censored_at), "event": (event_time <= censored_at).astype(int)}
    unseen = {} if latent is None else {"event_time": event_time, **latent}
    taken = [name for name in (*seen, *unseen) if name in data.columns]
    if taken:
        raise ValueError(f"The result would overwrite the columns {listing(taken)}. Drop or rename them.")
    return data.assign(**seen, **unseen)[[*seen, *data.columns, *unseen]]


def refuse_zero(times: np.ndarray) -> None:
    """Refuse parameters so extreme that times fall out of floating-point range."""
    if not np.all(times > 0):
        raise ValueError("Some event times round to 0. Check the scale of the coefficients and covariates.")
