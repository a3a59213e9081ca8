"""Does a fit find the highest maximum, stay above its submodels, and keep quiet when all is well?"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats

from sm_cure import CureLatentClass, CureMixture, CurePromotionTime, Piecewise, simulate
from validation.report import Check, Section
from validation.studies import _replicates as sim
from validation.studies._multistart import Rival

SEED, RIVAL_STARTS, MARGIN = 12, 24, 0.01
SMALL = {
    "weibull": 400,
    "cox": 250,
    "lognormal": 150,
    "loglogistic": 120,
    "gompertz": 120,
    "piecewise": 120,
    "exponential": 100,
    "gamma": 40,
    "gengamma": 40,
    "PHPH": 100,
}
"""The number of small data sets fitted with each baseline. PHPH is promotion time with a Weibull baseline."""
SOUND = {"cox": 150, "weibull": 150, "piecewise": 100, "lognormal": 100, "gengamma": 40}
SEARCH_WARNINGS = {"SeparationWarning", "BoundaryWarning", "ConvergenceWarning"}


def small_data(rng: np.random.Generator) -> pd.DataFrame:
    """60 to 200 rows from one of four designs, with random effects of the covariates and a random shape."""
    design, n = rng.integers(4), rng.choice([60, 100, 200])
    columns = [rng.normal(size=n), rng.integers(0, 2, n)]
    if design == 1:
        columns += [rng.exponential(size=n) - 1, rng.random(n) < 0.3]
    elif design == 2:
        columns = [columns[0], rng.uniform(-1.7, 1.7, n)][: rng.integers(1, 3)]
    x = np.column_stack(columns)
    uncured = rng.random(n) < special.expit(rng.uniform(-0.5, 1.5) + x @ rng.normal(0, 0.7, len(columns)))
    standard = rng.lognormal(-0.3, 1, n) if design == 2 else rng.exponential(size=n)
    latent = (standard / np.exp(x @ rng.normal(0, 0.6, len(columns)))) ** (1 / rng.uniform(0.7, 2))
    if design == 2:
        end = np.minimum(rng.exponential(8, n), rng.uniform(2, 8))
    else:
        end = rng.uniform(3, 10, n) if design == 3 else rng.uniform(0.2, rng.uniform(2, 6), n)
    event = uncured & (latent <= end)
    return pd.DataFrame(x).add_prefix("x").assign(time=np.where(event, latent, end), event=event)


def against_rival(baseline: str, seed: Any) -> sim.Replicate:
    rng = np.random.default_rng(seed)
    data = small_data(rng)
    columns = data.filter(like="x")
    right = " + ".join(columns)
    formula, law = f"Surv(time, event) ~ {right}", baseline
    if baseline == "PHPH":
        model, law = (
            CurePromotionTime.from_formula(formula, data, latency=f"~ {right}", baseline="weibull"),
            "weibull",
        )
    elif baseline == "piecewise":
        law = tuple(data.time[data.event].quantile([1 / 3, 2 / 3]) * 1.0001)
        model = CureMixture.from_formula(formula, data, baseline=Piecewise(law))
    else:
        model = CureMixture.from_formula(formula, data, baseline=baseline)
    fit, single = model.fit(), model.fit(n_starts=1)
    rival = Rival(data.time.to_numpy(), data.event.to_numpy(), columns.to_numpy(), law, baseline == "PHPH")
    highest = rival.highest(RIVAL_STARTS, rng)[0]
    quiet, single_quiet = (not SEARCH_WARNINGS & set(sim.warning_names(each)) for each in (fit, single))
    counts = {
        "Fits": 1,
        "Quiet": quiet,
        "Beaten": quiet and highest > fit.llf + MARGIN,
        "Rival agrees": quiet and abs(highest - fit.llf) <= MARGIN,
        "Higher limit": "higher_limit" in fit.mle_retvals,
        "Not converged": not fit.converged,
        "Quiet, one start": single_quiet,
        "Beaten, one start": single_quiet and highest > single.llf + MARGIN,
    }
    return sim.Replicate.of(fit, counts)


def sound(design: tuple[str, int], seed: Any) -> sim.Replicate:
    """The right model, with follow-up long enough for nearly all the uncured to have their event."""
    (baseline, n), rng = design, np.random.default_rng(seed)
    trt, x = rng.integers(0, 2, n), rng.normal(size=n)
    uncured = rng.random(n) < special.expit(0.5 - 0.8 * trt + 0.5 * x)
    standard = rng.lognormal(0, 0.6, n) if baseline == "lognormal" else rng.weibull(1.5, n)
    latent, end = (
        standard * np.exp(0.3 * trt - 0.2 * x),
        np.minimum(rng.uniform(6, 10, n), rng.exponential(40, n)),
    )
    event = uncured & (latent <= end)
    data = pd.DataFrame({"time": np.where(event, latent, end), "event": event, "trt": trt, "x": x})
    chosen = Piecewise(4) if baseline == "piecewise" else baseline
    fit = CureMixture.from_formula("Surv(time, event) ~ trt + x", data, baseline=chosen).fit()
    return sim.Replicate.of(fit, {"Fits": 1, "Warned": bool(fit.notes)})


def _terms(rng: np.random.Generator) -> list[Any]:
    data = small_data(rng)
    every, fewer = (" + ".join(["1", *data.filter(like="x").columns[first:]]) for first in (0, 1))
    baseline = rng.choice(["weibull", "lognormal", "gompertz"])
    parts = [(f"~ {every}", every), (f"~ {fewer}", every), (f"~ {every}", fewer), (False, every)]
    return [
        CureMixture.from_formula(
            f"Surv(time, event) ~ {latency}", data, cure=cure, latency=f"~ {latency}", baseline=baseline
        )
        for cure, latency in parts
    ]


def _shapes(rng: np.random.Generator) -> list[Any]:
    data, baselines = small_data(rng), ["gengamma", "weibull_aft", "lognormal", "gamma"]
    return [CureMixture.from_formula("Surv(time, event) ~ x0", data, baseline=each) for each in baselines]


def _frailty(rng: np.random.Generator) -> list[Any]:
    data = small_data(rng).assign(site=lambda rows: rng.integers(0, len(rows) // 4, len(rows)))
    options = {"cure": "~ x0", "baseline": rng.choice(["weibull", "cox"])}
    return [
        CureMixture.from_formula(f"Surv(time, event) ~ {right}", data, **options)
        for right in ("x0 + (1 | site)", "x0")
    ]


def _missingness(rng: np.random.Generator) -> list[Any]:
    data = small_data(rng)
    data["x0"] = data.x0.mask(rng.random(len(data)) < special.expit(-1.5 + 0.5 * data.x0))
    options = {"baseline": "weibull", "covariates": ["x0 ~ 1"]}
    return [
        CureMixture.from_formula(
            "Surv(time, event) ~ x0", data, missingness=[f"observed(x0) ~ {right}"], **options
        )
        for right in ("x0", "1")
    ]


def _classes(rng: np.random.Generator) -> list[Any]:
    data = simulate.latent_class(300, seed=rng)
    parts = [(2, "trt + x", "trt + x"), (1, "1", "trt + x"), (2, "trt + x", "x"), (2, "x", "trt + x")]
    return [
        CureLatentClass.from_formula(
            "Surv(time, event) ~ 1", data, n_classes=number, membership=f"~ {who}", latency=f"~ {when}"
        )
        for number, who, when in parts
    ]


NESTED = {
    "A mixture; without a term in either part, or without cure": (_terms, 100),
    "Generalised gamma; Weibull, log-normal and gamma": (_shapes, 30),
    "A frailty; none": (_frailty, 40),
    "Nonignorable; ignorable": (_missingness, 20),
    "Two classes; one, or without a term in either part": (_classes, 20),
}
"""Each gives a model and then some of its submodels; and the number of data sets."""


def nested(name: str, seed: Any) -> sim.Replicate:
    fit, *smaller = (model.fit() for model in NESTED[name][0](np.random.default_rng(seed)))
    below = sum(each.llf > fit.llf + MARGIN for each in smaller)
    counts = {
        "Pairs": len(smaller),
        "Below, converged": below * fit.converged,
        "Below, not converged": below * (not fit.converged),
    }
    return sim.Replicate.of(fit, counts)


def _totals(runs: dict[Any, sim.Replicates]) -> pd.DataFrame:
    rows = {name: pd.DataFrame([e.values for e in run.every if e.values]).sum() for name, run in runs.items()}
    return pd.DataFrame(rows).T.astype(int)


def _share_check(what: str, count: int, total: int, target: float, full: bool) -> Check:
    """The quick study allows the count that a true share of `target` could give."""
    most = target * total if full else stats.binom.isf(sim.FALSE_ALARM, total, target)
    return Check(what, f"at most {target:.1%}", f"{count} of {total:,} ({count / total:.1%})", count <= most)


def run(full: bool, n_jobs: int) -> Section:
    def replicate(analyse: Any, design: Any, number: int, stream: int) -> sim.Replicates:
        return sim.replicate(analyse, design, number if full else max(number // 40, 1), SEED + stream, n_jobs)

    small = {
        name: replicate(against_rival, name, number, at) for at, (name, number) in enumerate(SMALL.items())
    }
    good = {
        f"{name}, {n} rows": replicate(sound, (name, n), number, 100 + n + at)
        for at, (name, number) in enumerate(SOUND.items())
        for n in (100, 200)
    }
    pairs = {name: replicate(nested, name, number, 50) for name, (_, number) in NESTED.items()}
    beaten, warned, below = _totals(small), _totals(good), _totals(pairs)
    mixtures, shaped = beaten.drop("PHPH").sum(), warned.index.str.startswith("gengamma")
    errors = [
        e.error for run in [*small.values(), *good.values(), *pairs.values()] for e in run.every if e.error
    ]
    section = Section("The search for the highest maximum")
    section.parts += [
        "**Small fits against an independent search.** Each data set has 60, 100 or 200 rows, one to four "
        "covariates in both parts, Weibull or log-normal event times, and follow-up that is often short, so most "
        f"baselines are misspecified. The rival has its own likelihood and gradient, and runs SciPy's L-BFGS from "
        f"{RIVAL_STARTS} widely scattered starts. A fit is *quiet* if it has no warning, other than about follow-up. "
        f"It is *beaten* if it is quiet and the rival gets {MARGIN} higher, even at infinity. *Higher limit* counts "
        "the fits that report a finite maximum and warn of a higher limit. *One start* is `fit(n_starts=1)`.",
        beaten,
        "**Sound fits.** Two covariates in both parts, about half cured, and long follow-up. Any warning counts.",
        warned,
        f"**Submodels.** The pairs in which a model's log-likelihood is {MARGIN} or more below its submodel's, by "
        "whether the larger fit converged. The data are as in the first table; the classes have 300 rows.",
        below,
        *(f"Error: `{text}`" for text in sorted(set(errors))),
    ]
    section.checks += [
        _share_check("Quiet mixtures that are beaten", mixtures["Beaten"], mixtures["Quiet"], 0.005, full),
        _share_check("Sound fits that warn", *warned[~shaped].sum()[["Warned", "Fits"]], 0.05, full),
        _share_check(
            "Sound generalised gamma fits that warn", *warned[shaped].sum()[["Warned", "Fits"]], 0.05, full
        ),
        Check(
            "Converged fits below a submodel",
            "none",
            f"{below['Below, converged'].sum()} of {below['Pairs'].sum()} pairs",
            not below["Below, converged"].any(),
        ),
        Check("Errors", "none", str(len(errors)), not errors),
    ]
    return section
