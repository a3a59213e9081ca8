"""Grouped times, the test of proportional hazards, delayed entry, start-stop rows and gamma frailty, by simulation."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from sm_cure import CureMixture, CurePromotionTime
from validation.report import Check, Section
from validation.studies import _replicates as sim

SEED = 1994
INCIDENCE = {"incidence_Intercept": 0.5, "incidence_trt": -0.7, "incidence_x": 0.4}
MIXTURE = INCIDENCE | {"latency_trt": 0.8, "latency_x": -0.4}
PROMOTION = {"incidence_Intercept": 0.0, "incidence_trt": -0.7, "incidence_x": 0.4}
SURV, ENTRY = "Surv(time, event) ~ trt + x", "Surv(entry, time, event) ~ trt + x"
Draw = Callable[[np.random.Generator], pd.DataFrame]


def _people(rng: np.random.Generator, n: int) -> pd.DataFrame:
    return pd.DataFrame({"trt": rng.integers(0, 2, n), "x": rng.normal(size=n), "site": np.arange(n) // 5})


def _followed(rng: np.random.Generator, data: pd.DataFrame, latent: Any, cured: bool = True) -> pd.DataFrame:
    """Censoring is at a whole month, from 6 to 60."""
    if cured:
        latent = np.where(
            rng.random(len(data)) < special.expit(0.5 - 0.7 * data.trt + 0.4 * data.x), latent, np.inf
        )
    end = rng.integers(6, 61, len(data))
    return data.assign(time=np.minimum(latent, end), event=1 * (latent <= end))


def _risk(data: pd.DataFrame) -> Any:
    return np.exp(0.8 * data.trt - 0.4 * data.x)


def mixture(
    rng: np.random.Generator, n: int = 500, frailty: Callable[[int], Any] | None = None
) -> pd.DataFrame:
    data = _people(rng, n)
    risk = _risk(data) * (1 if frailty is None else frailty(n // 5)[data.site])
    return _followed(rng, data, 4 * (rng.exponential(size=n) / risk) ** (1 / 1.3))


def promotion(rng: np.random.Generator, n: int = 500) -> pd.DataFrame:
    data = _people(rng, n)
    share = rng.exponential(size=n) / np.exp(-0.7 * data.trt + 0.4 * data.x)
    return _followed(
        rng, data, np.where(share < 1, -4 * np.log1p(-share.clip(upper=1 - 1e-12)), np.inf), False
    )


def monthly(draw: Callable[..., pd.DataFrame]) -> Draw:
    return lambda rng: draw(rng, 1000).assign(time=lambda data: np.ceil(data.time))


def late(rng: np.random.Generator, data: pd.DataFrame, together: bool = False) -> pd.DataFrame:
    """Two in three enter late, and are seen only if still followed; `together`, only if their whole site is."""
    data = data.assign(entry=rng.uniform(-1, 2, len(data)).clip(0))
    seen = data.entry < data.time
    return data[seen.groupby(data.site).transform("all") if together else seen]


def late_with_gaps(rng: np.random.Generator) -> pd.DataFrame:
    data = late(rng, mixture(rng, 600))
    return data.assign(x=data.x.mask(rng.random(len(data)) < 0.15 + 0.3 * data.trt))


def switching(rng: np.random.Generator, n: int = 500) -> pd.DataFrame:
    """`on` turns from 0 to 1 at a random time, and then raises the log hazard of the uncured by 0.6."""
    data, switch = _people(rng, n), rng.exponential(4, n)
    latent = 4 * rng.exponential(size=n) / _risk(data)
    data = _followed(rng, data, np.where(latent < switch, latent, switch + (latent - switch) / np.exp(0.6)))
    before = data.assign(id=data.index, entry=0.0, on=0)
    after = before.assign(entry=switch, on=1)[switch < data.time]
    return pd.concat(
        [before.assign(time=np.minimum(data.time, switch), event=data.event * (data.time <= switch)), after]
    )


def two_shapes(rng: np.random.Generator, n: int = 500) -> pd.DataFrame:
    """The Weibull shape is 1 in one stratum, and 2 in the other."""
    data = _people(rng, n).assign(stratum=rng.integers(0, 2, n))
    return _followed(rng, data, 4 * (rng.exponential(size=n) / _risk(data)) ** (1 / (1 + data.stratum)))


def crossing(rng: np.random.Generator, n: int = 500) -> pd.DataFrame:
    data = _people(rng, n)
    return _followed(rng, data, 4 * (rng.exponential(size=n) / _risk(data)) ** (1 / (1 + 0.5 * data.trt)))


@dataclass(frozen=True)
class Design:
    draw: Draw
    formula: str = SURV
    options: dict[str, Any] = field(default_factory=dict)
    truth: dict[str, float] = field(default_factory=lambda: MIXTURE)
    model: Any = CureMixture


GROUPED = {"ties": "grouped"}
TIES = {
    "Mixture, grouped": Design(monthly(mixture), options=GROUPED),
    "Mixture, Breslow": Design(monthly(mixture)),
    "Promotion time, grouped": Design(monthly(promotion), SURV, GROUPED, PROMOTION, CurePromotionTime),
    "Promotion time, Breslow": Design(monthly(promotion), SURV, {}, PROMOTION, CurePromotionTime),
}
TRUE_MODELS = {
    "Cox": Design(mixture),
    "Weibull": Design(mixture, options={"baseline": "weibull"}),
    "Strata": Design(two_shapes, SURV + " + strata(stratum)"),
    "Delayed entry": Design(lambda rng: late(rng, mixture(rng, 600)), ENTRY),
    "Start-stop rows": Design(
        switching, ENTRY + " + on", {"cure": "~ trt + x", "id": "id"}, MIXTURE | {"latency_on": 0.6}
    ),
}
UNOBSERVED = {
    "Gamma frailty": Design(
        lambda rng: mixture(rng, 600, lambda size: rng.gamma(4, 1 / 4, size)),
        SURV + " + frailty(site)",
        truth=MIXTURE | {"random_latency_site_gamma_sd": 0.5},
    ),
    "Entry and a normal frailty": Design(
        lambda rng: late(rng, mixture(rng, 1200, lambda size: rng.lognormal(0, 0.6, size)), together=True),
        ENTRY + " + (1 | site)",
        {"cure": "~ trt + x", "baseline": "weibull"},
        MIXTURE | {"random_latency_site_Intercept_sd": 0.6},
    ),
    "Entry and gaps": Design(
        late_with_gaps,
        ENTRY,
        {"covariates": ["x ~ trt"], "baseline": "weibull"},
        MIXTURE | {"covariate_x_Intercept": 0.0, "covariate_x_trt": 0.0},
    ),
}
FALSE_MODELS = {
    "A true mixture, fitted with cure=False": Design(mixture, options={"cure": False}),
    "A mixture whose Weibull shape is 1 or 1.5, by arm": Design(crossing),
}
DESIGNS = TIES | TRUE_MODELS | UNOBSERVED | FALSE_MODELS


def analyse(name: str, seed: Any) -> sim.Replicate:
    design = DESIGNS[name]
    data = design.draw(np.random.default_rng(seed))
    fit = design.model.from_formula(design.formula, data, **design.options).fit()
    rejects = {} if name in UNOBSERVED or "Breslow" in name else fit.ph_test()["pvalue"] < 0.05
    return sim.Replicate.of(fit, sim.coefficients(fit), **rejects)


def run(full: bool, n_jobs: int) -> Section:
    many, few = (1000, 300) if full else (12, 3)
    numbers = {name: few if name in UNOBSERVED | FALSE_MODELS else many for name in DESIGNS}
    runs = {name: sim.replicate(analyse, name, numbers[name], SEED, n_jobs) for name in DESIGNS}

    def summaries(names: Any) -> pd.DataFrame:
        return pd.concat({name: runs[name].summary(DESIGNS[name].truth) for name in names})

    def coverage(names: Any) -> pd.Series:
        table = summaries(names)
        return table["CP"].set_axis(table.index.map(", ".join))

    grouped = [name for name in TIES if "grouped" in name]
    sizes = pd.DataFrame({name: runs[name].facts() for name in [*TRUE_MODELS, *grouped, *FALSE_MODELS]}).T
    null = sizes.drop(index=list(FALSE_MODELS)).stack().dropna()
    low, high = (0.03, 0.07) if full else sim.binomial_range(0.05, many, len(null))
    parts = [
        "Each patient has a binary `trt` and a normal `x`, and is censored at a whole month from 6 to 60. The uncured "
        f"have a median time of about 2 months. {sim.LEGEND}",
        f"**Monthly times.** {many} replicates of 1,000 patients, whose times are rounded up to a month.",
        sim.rounded(summaries(TIES)),
        f"**Strata, entry and start-stop rows.** {many} mixtures of about 500 patients each, with exact times. With "
        f"something unobserved too, there are {few}.",
        sim.rounded(summaries([*TRUE_MODELS, *UNOBSERVED])),
        "**How often `ph_test` rejects at the 5% level.** The last two models are wrong. The first of them shows why "
        "a test that ignores cure cannot check a mixture.",
        sim.rounded(sizes[["trt", "x", "on", "overall"]]),
        *sim.accounting(runs),
    ]
    checks = [
        sim.coverage_check("grouped times", coverage(grouped), many, (0.93, 0.97) if full else None),
        sim.coverage_check("strata, entry and start-stop rows", coverage(TRUE_MODELS), many, None),
        sim.coverage_check("with something unobserved", coverage(UNOBSERVED), few, None),
        Check(
            "Size of `ph_test`",
            f"{low:.1%} to {high:.1%}",
            f"{null.min():.1%} to {null.max():.1%}",
            null.between(low, high).all(),
        ),
        sim.completion_check(runs),
    ]
    return Section("Ties, proportional hazards, entry and start-stop rows", parts, checks)
