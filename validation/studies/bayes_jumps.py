"""The jump sampler against its prior, and against marginal likelihoods from sequential Monte Carlo."""

from __future__ import annotations

import warnings

import numpy as np
import pandas as pd
from scipy import optimize, special, stats

from sm_cure import CureLatentClass, Piecewise, priors, simulate, workers
from validation.report import Check, Section

# Section 5 of Kim, Xi and Chen, restated so that the reference shares nothing with `priors.kim_xi_chen`.
CURE_RATES = [(0.5,), (0.9, 0.3), (0.9, 0.5, 0.1), (0.9, 0.6, 0.3, 0.1), (0.9, 0.7, 0.5, 0.3, 0.1)]
SHAPE, LATENCY_SD, MEMBERSHIP_SD, HAZARD_MEAN, POISSON_MEAN = 2.5**-2, 1000**0.5, 3**0.5, 100, 3


def _data() -> pd.DataFrame:
    """Two classes that the data barely tell apart. The covariate's scale is not 1, so Jacobians count."""
    rng = np.random.default_rng(2009)
    return simulate.latent_class(
        data=pd.DataFrame({"x": rng.normal(0.5, 2, 100)}),
        cure_rates=(0.75, 0.2),
        membership=({"Intercept": 0.0, "x": -0.6},),
        latency={"x": 0.1},
        baseline="piecewise",
        cuts=(),
        hazards=(0.7,),
        seed=rng,
    )


def _thetas(scores: np.ndarray) -> np.ndarray:
    """The untruncated gamma variables that have these normal scores."""
    return special.gammaincinv(SHAPE, special.ndtr(scores)) * -np.log(CURE_RATES[scores.shape[1] - 1]) / SHAPE


def _ordered(scores: np.ndarray) -> np.ndarray:
    return (np.diff(_thetas(scores)) > 0).all(axis=1)


def _loglike(scores: np.ndarray, classes: int, data: pd.DataFrame) -> np.ndarray:
    """Equation 10 with one interval, for parameters given by their normal scores under the prior."""
    time, event, x = (data[name].to_numpy(float) for name in ("time", "event", "x"))
    theta, (slope, level) = _thetas(scores[:, :classes]), scores[:, classes : classes + 2].T[..., None]
    phi = MEMBERSHIP_SD * np.pad(scores[:, classes + 2 :], ((0, 0), (0, 2))).reshape(len(scores), classes, 2)
    log_hazard = LATENCY_SD * slope * x + np.log(-HAZARD_MEAN * special.log_ndtr(-level))
    cumulative = np.exp(np.minimum(log_hazard, 200)) * time
    logits = phi[..., :1] + phi[..., 1:] * x
    weights = np.exp(logits - logits.max(axis=1, keepdims=True))
    given = np.where(event, theta[..., None], 1) * np.exp(theta[..., None] * np.expm1(-cumulative)[:, None])
    mixed = (weights * given).sum(axis=1) / weights.sum(axis=1)
    return (np.log(np.maximum(mixed, 1e-300)) + event * (log_hazard - cumulative)).sum(axis=1)


def _log_evidence(shared, item) -> float:
    """Tempered sequential Monte Carlo. The ordering is imposed by rejection, so needs no constant."""
    (data, size, moves), classes, rng = shared, item[0], np.random.default_rng(item[1])
    points = np.empty((0, 3 * classes))
    while len(points) < size:
        fresh = rng.standard_normal((size, 3 * classes))
        points = np.vstack([points, fresh[_ordered(fresh[:, :classes])]])[:size]
    values, power, evidence = _loglike(points, classes, data), 0.0, 0.0
    while power < 1:
        step = _next_step(values - values.max(), 1 - power)
        evidence += special.logsumexp(step * values) - np.log(size)
        kept, power = rng.choice(size, size, p=special.softmax(step * values)), power + step
        points, values = points[kept], values[kept]
        for _ in range(moves):
            # Differences of two particles have the target's shape; each move changes some coordinates.
            direction = np.subtract(*points[rng.integers(size, size=(2, size))])
            direction *= rng.random(points.shape) < rng.uniform(0.2, 1, (size, 1))
            new = points + direction * rng.uniform(0.1, 1, (size, 1))
            allowed, proposed = _ordered(new[:, :classes]), np.full(size, -np.inf)
            proposed[allowed] = _loglike(new[allowed], classes, data)
            ratio = power * (proposed - values) - (new**2 - points**2).sum(axis=1) / 2
            accepted = -rng.exponential(size=size) < ratio
            points[accepted], values[accepted] = new[accepted], proposed[accepted]
    return evidence


def _next_step(values: np.ndarray, most: float) -> float:
    """The rise in the likelihood's power that leaves 60% of the particles effective."""

    def excess(log_step: float) -> float:
        weights = np.exp(np.exp(log_step) * values)
        return weights.mean() ** 2 / (weights**2).mean() - 0.6

    return most if excess(np.log(most)) > 0 else np.exp(optimize.brentq(excess, -300, np.log(most)))


def _jumps(data: pd.DataFrame, counts: range, **options):
    model = CureLatentClass.from_formula(
        "Surv(time, event) ~ x", data, n_classes=counts, baseline=Piecewise(1)
    )
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        fit = model.fit_bayes(priors.kim_xi_chen(), seed=1, **options)
    fits, rates = fit.by_n_classes.values(), fit.acceptance_rates["rate"]
    table = fit.n_classes_probabilities[["posterior", "monte_carlo_error"]].rename_axis("G")
    table = table.set_axis(["Jump sampler", "Its stated error"], axis=1).assign(
        **{
            "Largest R-hat": [each.rhat.max() for each in fits],
            "Smallest ESS": [round(each.ess.min()) for each in fits],
            "Divergences": [each.divergences for each in fits],
        }
    )
    return table, f"Acceptance rates run from {rates.min():.2f} to {rates.max():.2f}."


def _prior(counts: range) -> np.ndarray:
    return special.softmax(stats.poisson.logpmf(counts, POISSON_MEAN))


def _close(what: str, first: pd.Series, second: pd.Series, limit: float) -> Check:
    gap = (first - second).abs().max()
    return Check(what, f"< {limit}", f"{gap:.3f}", gap < limit)


def run(full: bool, n_jobs: int) -> Section:
    data, section = _data(), Section("The number of classes")
    if full:
        sizes, (particles, moves, runs) = {"draws": 1500, "chains": 2, "jumps": 10_000}, (2000, 15, 6)
        prior_counts, counts, limits = range(1, 6), range(1, 5), (0.02, 0.05)
    else:
        sizes, (particles, moves, runs) = {"draws": 400, "chains": 1, "jumps": 3000, "tune": 150}, (500, 6, 3)
        prior_counts, counts, limits = range(1, 4), range(1, 3), (0.08, 0.15)
    section.parts.append(
        f"Both runs use `priors.kim_xi_chen()`, a Poisson prior with mean {POISSON_MEAN} on the number of "
        f"classes G, and {sizes['chains']} chains, each with {sizes['draws']:,} draws for every G and "
        f"{sizes['jumps']:,} proposed jumps."
    )

    table, rates = _jumps(data, prior_counts, prior_only=True, n_jobs=n_jobs, **sizes)
    rng, prior = np.random.default_rng(0), _prior(prior_counts)
    unnormalised = prior * [_ordered(rng.standard_normal((20_000, g))).mean() for g in prior_counts]
    table.insert(0, "Prior", prior)
    table.insert(1, "Without the constant", unnormalised / unnormalised.sum())
    section.parts += [
        "**Likelihood switched off.** The sampler must return the prior. The second column is what it would "
        f"return if the ordered prior on θ were not renormalised for each G. {rates}",
        table,
    ]
    section.checks.append(
        _close("Largest gap from the prior", table["Jump sampler"], table["Prior"], limits[0])
    )

    table, rates = _jumps(data, counts, n_jobs=n_jobs, **sizes)
    items = list(zip(np.repeat(counts, runs), workers.seeds(2, runs * len(counts))))
    logs = workers.run(_log_evidence, (data, particles, moves), items, n_jobs, "Marginal likelihoods", None)
    logs = np.reshape(logs, (len(counts), runs))
    evidence = special.logsumexp(logs, axis=1) - np.log(runs)
    table.insert(0, "Log marginal likelihood", evidence)
    table.insert(1, "Its SE", logs.std(axis=1, ddof=1) / np.sqrt(runs))
    table.insert(2, "P(G) from it", special.softmax(evidence + np.log(_prior(counts))))
    section.parts += [
        f"**With data.** {len(data)} patients with {data.event.sum()} events, from two classes that the data "
        "barely tell apart. The marginal likelihoods come from tempered sequential Monte Carlo "
        f"({runs} runs of {particles:,} particles for each G), with the likelihood and priors written anew "
        "from the paper. It imposes the ordering by rejection, and so needs no normalising constant. "
        + rates,
        table,
    ]
    second = np.sort(table["P(G) from it"])[-2]
    section.checks += [
        _close("Largest gap in P(G | data)", table["Jump sampler"], table["P(G) from it"], limits[1]),
        Check("Probability of the second likeliest G", "> 0.1", f"{second:.2f}", second > 0.1),
    ]
    return section
