"""Bias and coverage of the scores, where every patient's event time and cure status are known."""

from __future__ import annotations

import warnings

import numpy as np
import pandas as pd
from scipy import special, stats

from sm_cure import FollowUpWarning, metrics, workers
from validation.report import Check, Section

SEED, ROWS, POPULATION, TIMES = 18, 400, 2_000_000, np.array([0.5, 1.0, 2.0])


def patients(n: int, rng: np.random.Generator) -> dict[str, np.ndarray]:
    """The uncured have their events by time 3. The scored model sees x with error, and is overconfident."""
    x, group = rng.standard_normal(n), rng.integers(0, 2, n)
    uncured = rng.random(n) < special.expit(0.4 + x)
    onset = np.where(uncured, 3 * rng.beta(1.2, 2.5 * np.exp(0.3 * x + 0.3 * group)), np.inf)
    predicted = special.expit(0.4 + 1.3 * (x + 0.5 * rng.standard_normal(n)))
    censoring = rng.uniform(0, 7, n)
    return {
        "onset": onset,
        "time": np.minimum(onset, censoring),
        "event": onset <= censoring,
        "uncured": predicted,
        "risk": predicted[:, None] * stats.beta.cdf(TIMES / 3, 1.2, 3),
    }


def _area(high: np.ndarray, score: np.ndarray) -> float:
    return stats.mannwhitneyu(score[high], score[~high]).statistic / high.sum() / (~high).sum()


def truths(size: int) -> dict[str, float]:
    """From uncensored times, with none of the package's code. Harrell's own limit depends on the censoring."""
    p = patients(size, np.random.default_rng(SEED))
    had, risk = p["onset"][:, None] <= TIMES, p["risk"]
    brier, share = ((had - risk) ** 2).mean(axis=0), had.mean(axis=0)
    found = {f"Brier at {t:g}": value for t, value in zip(TIMES, brier)}
    found |= {f"IPA at {t:g}": value for t, value in zip(TIMES, 1 - brier / share / (1 - share))}
    found |= {f"AUC at {t:g}": _area(had[:, at], risk[:, at]) for at, t in enumerate(TIMES)}
    found["Integrated Brier"] = np.diff(TIMES) @ (brier[1:] + brier[:-1]) / 2 / np.ptp(TIMES)
    for name, time, event in (("Harrell", p["time"], p["event"]), ("Uno", p["onset"], True)):
        pairs = [(event & (time <= 2) & (time < np.roll(time, lag)), lag) for lag in range(1, 6)]
        found[name] = np.mean([(risk[:, 2] > np.roll(risk[:, 2], lag))[own].mean() for own, lag in pairs])
    found["Cure AUC"] = _area(np.isfinite(p["onset"]), p["uncured"])
    fifth = (stats.rankdata(risk[:, 1]) - 1) * 5 // size
    return found | {f"Observed risk, fifth {at + 1}": had[fifth == at, 1].mean() for at in range(5)}


def imputed_auc(p: dict[str, np.ndarray]) -> float:
    """Mean score imputation, with the cutoff at 3: a row censored before it is uncured with its predicted chance."""
    y = np.where(p["event"], 1, np.where(p["time"] > 3, 0, p["uncured"]))[np.argsort(p["uncured"])]
    return y @ (np.cumsum(1 - y) - (1 - y) / 2) / y.sum() / (1 - y).sum()


def replicate(rows: int, seed: np.random.SeedSequence) -> tuple[np.ndarray, float]:
    p = patients(rows, np.random.default_rng(seed))
    outcome, risk = (p["time"], p["event"]), p["risk"]
    with warnings.catch_warnings():
        warnings.simplefilter("error", FollowUpWarning)
        tables = [
            *(score(*outcome, risk, TIMES) for score in (metrics.brier, metrics.ipa, metrics.auc)),
            metrics.integrated_brier(*outcome, risk, TIMES),
            metrics.concordance(*outcome, risk[:, 2], 2),
            metrics.cure_auc(*outcome, 1 - p["uncured"]),
            metrics.calibration(*outcome, risk[:, 1], 1, 5).iloc[:, 3:],
        ]
    return np.vstack(tables), imputed_auc(p)


def run(full: bool, n_jobs: int) -> Section:
    number, truth = 3000 if full else 150, pd.Series(truths(POPULATION if full else POPULATION // 10))
    found, imputed = zip(*workers.run(replicate, ROWS, workers.seeds(SEED, number), n_jobs, "Scores", False))
    estimate, std_err, lower, upper = np.transpose(found, (2, 0, 1))
    table = pd.DataFrame(
        {
            "Truth": truth,
            "Bias": estimate.mean(axis=0) - truth,
            "SD": estimate.std(axis=0, ddof=1),
            "Mean SE": std_err.mean(axis=0),
            "Coverage": ((lower <= truth.to_numpy()) & (truth.to_numpy() <= upper)).mean(axis=0),
        }
    ).rename_axis("Score")
    text = (
        f"{number:,} samples of {ROWS} rows from a mixture in which 42% are cured, with uniform censoring. The risks "
        "come from a fixed model that sees its covariate with error. True values are counted in a large uncensored "
        "population. The concordances stop at time 2, and the observed risks are at time 1."
    )
    remark = (
        "Filling in each censored row's cure status with its predicted chance, as mean score imputation does, gives "
        f"an average AUC of {np.mean(imputed):.3f}, against the true {truth['Cure AUC']:.3f}."
    )
    low, high = (0.93, 0.97) if full else (0.88, 1)
    coverage, bias, most = table["Coverage"], (table["Bias"] / table["SD"]).abs().max(), 0.1 if full else 0.3
    checks = [
        Check(
            "Coverage of the 95% intervals",
            f"{low:.0%} to {high:.0%}",
            f"{coverage.min():.1%} to {coverage.max():.1%}",
            bool(coverage.between(low, high).all()),
        ),
        Check("Largest bias", f"under {most} SD", f"{bias:.2f} SD", bool(bias < most)),
    ]
    return Section("Scores: bias and coverage", [text, table.round(4), remark], checks)
