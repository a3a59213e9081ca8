"""Size and power of the warnings and tests that ask whether a cure model, or a random effect, is justified."""

from __future__ import annotations

import itertools
import warnings
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import pandas as pd

from sm_cure import (
    CureMixture,
    CurePromotionTime,
    Piecewise,
    cure_test,
    follow_up_test,
    likelihood_ratio_test,
    plateau,
    simulate,
)
from validation.report import Check, Section
from validation.studies import _replicates as sim
from validation.studies._follow_up_data import CENSORING, FLAWS, FORMS, LATENCIES, Trial

SEED, LEVEL = 1996, 0.05
MODELS = {"Mixture": CureMixture, "Promotion time": CurePromotionTime}
PARAMETRIC = [
    "exponential",
    "weibull",
    "gompertz",
    "weibull_aft",
    "lognormal",
    "loglogistic",
    "gamma",
    "gengamma",
]
BASELINES = {"cox": "cox", "Piecewise(4)": Piecewise(4), **{name: name for name in PARAMETRIC}}
SHORT, LONG, MEDIAN, SOUND = "Nobody cured, short", "Nobody cured, long", "Ends before the median", "Sound"
SETTINGS = {  # the choices of `cured` and of `outlast`, then `stretch`
    SHORT: ([0.0], [0.3, 0.5, 0.7], 1),
    LONG: ([0.0], [0.01, 0.1], 1.5),
    MEDIAN: ([0.2, 0.4, 0.6], [0.52, 0.6, 0.7], 1),
    SOUND: ([0.25, 0.4, 0.6], [0.01], 2.5),
}


@dataclass(frozen=True)
class Arm:
    """Fits of one kind. Each replicate picks the rest of its design at random."""

    setting: str
    model: str
    baseline: str
    form: str = "Right censoring"

    def trial(self, rng: np.random.Generator) -> Trial:
        cured, outlast, stretch = SETTINGS[self.setting]
        return Trial(
            latency=str(rng.choice(list(LATENCIES)[1:])),
            cured=float(rng.choice(cured)),
            outlast=float(rng.choice(outlast)),
            stretch=stretch,
            censoring=str(rng.choice(CENSORING)),
            n=int(rng.choice([100, 300, 1000, 3000], p=[0.35, 0.35, 0.2, 0.1])),
            covariates=bool(rng.integers(2)),
            form=self.form,
        )


def analyse_warning(arm: Arm, seed: Any) -> sim.Replicate:
    rng = np.random.default_rng(seed)
    trial = arm.trial(rng)
    fit = MODELS[arm.model].from_formula(**trial.draw(rng), baseline=BASELINES[arm.baseline]).fit()
    names = sim.warning_names(fit)
    warned = bool(names) if arm.setting == SOUND else "FollowUpWarning" in names
    # A fit that runs off is an answer here, so every replicate counts.
    return sim.Replicate({**asdict(arm), **asdict(trial), "warned": warned}, True, names)


def _weibull(trial: Trial, seed: Any) -> CureMixture:
    return CureMixture.from_formula(**trial.draw(np.random.default_rng(seed)), baseline="weibull")


def analyse_limit(trial: Trial, seed: Any) -> sim.Replicate:
    names = sim.warning_names(_weibull(trial, seed).fit())
    return sim.Replicate("FollowUpWarning" in names, True, names)


def analyse_test(trial: Trial, seed: Any) -> sim.Replicate:
    return sim.Replicate(follow_up_test(_weibull(trial, seed)).pvalue)


def analyse_plateau(trial: Trial, seed: Any) -> sim.Replicate:
    return sim.Replicate(plateau(_weibull(trial, seed)))


def analyse_unit(design: tuple[float, float, float], seed: Any) -> sim.Replicate:
    """A registry of 1,000 patients aged 40 to 85, whose other-cause hazard grows by a tenth a year."""
    (ill, years, factor), rng, n = design, np.random.default_rng(seed), 1000
    first = 0.01 * np.exp(0.1 * (rng.uniform(40, 85, n) - 60))
    disease = np.where(rng.random(n) < ill, rng.exponential(2, n), np.inf)
    death = np.minimum(disease, 10 * np.log1p(0.1 * rng.exponential(1 / first)))
    time = np.minimum(death, years * rng.uniform(0.3, 1, n))
    model = CureMixture.from_formula(
        "Surv(time, event) ~ 1",
        {"time": time, "event": time == death},
        baseline="weibull",
        background_hazard=factor * first * np.exp(0.1 * time),
    )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        plateau(model)  # gives the same warning as a fit, at less cost
    return sim.Replicate(any("background_hazard" in str(each.message) for each in caught))


def analyse_cure(trial: Trial, seed: Any) -> sim.Replicate:
    return sim.Replicate(cure_test(_weibull(trial, seed)).pvalue)


def analyse_variance(variance: float, seed: Any) -> sim.Replicate:
    data = simulate.promotion_time(300, clusters=30, random={"Intercept": variance}, seed=seed)
    null, alternative = (
        CurePromotionTime.from_formula(f"Surv(time, event) ~ trt + x{term}", data, baseline="weibull").fit()
        for term in ("", " + (1 | cluster)")
    )
    return sim.Replicate.of(alternative, likelihood_ratio_test(null, alternative).pvalue)


def _rejections(run: sim.Replicates) -> float:
    return float(np.mean(np.array(run.converged) < LEVEL))


def _pooled(runs: Any) -> sim.Replicates:
    return sim.Replicates([each for run in runs for each in run.every])


def _at_most(what: str, rates: pd.Series, number: int) -> Check:
    limit = sim.binomial_range(LEVEL, number, len(rates))[1]
    target = f"5%: at most {limit:.1%} with Monte Carlo error"
    return Check(what, target, f"at most {rates.max():.1%}", rates.max(skipna=False) <= limit)


def _at_least(what: str, rates: pd.Series, least: float) -> Check:
    return Check(
        what, f"{least:.0%} or more", f"at least {rates.min():.1%}", rates.min(skipna=False) >= least
    )


def _shares(fits: pd.DataFrame, by: str | list[str]) -> pd.DataFrame:
    table = fits.pivot_table("warned", by, "setting", sort=False)[list(SETTINGS)]
    return table.rename_axis(index=lambda name: name if name == "n" else name.capitalize(), columns=None)


def _warning(section: Section, full: bool, n_jobs: int) -> dict[str, sim.Replicates]:
    unsound, sound = (60, 150) if full else (10, 20)
    kinds = list(itertools.product(MODELS, BASELINES if full else ["cox", "weibull"]))
    arms = [Arm(setting, *kind) for kind in kinds for setting in SETTINGS]
    # On the scale of age, a Weibull hazard from birth cannot describe events that begin at 50.
    arms += [
        Arm(setting, "Mixture", "Piecewise(4)" if form == "Age as the time scale" else "weibull", form)
        for form in (FORMS + FLAWS if full else FLAWS[:1])
        for setting in SETTINGS
    ]
    runs = [
        sim.replicate(analyse_warning, arm, sound if arm.setting == SOUND else unsound, [SEED, 0, at], n_jobs)
        for at, arm in enumerate(arms)
    ]
    fits = pd.DataFrame(_pooled(runs).converged)
    plain = fits[fits["form"] == "Right censoring"]
    section.parts += [
        "### The follow-up warning",
        "The first three columns are the shares of fits that give `FollowUpWarning`. The last is the share "
        f"that give any warning at all. Each row of the first table has {unsound} fits in each of the first "
        f"three columns and {sound} in the last. Every fit picks at random its true latency, its censoring, "
        "its size, and whether it has two covariates in both submodels, so most baselines are misspecified.",
        f"- **{SHORT}:** the study ends while 30% to 70% are event-free.\n"
        f"- **{LONG}:** it lasts 1.5 times as long as it takes for 90% or 99% to have the event.\n"
        f"- **{MEDIAN}:** 20% to 60% are cured, and it ends while 52% to 70% of the others are event-free.\n"
        f"- **{SOUND}:** 25% to 60% are cured, and it lasts 2.5 times as long as it takes for 99% of the "
        "others to have the event.",
        _shares(plain, ["model", "baseline"]),
        "The same fits, by design. A latency's number is its shape, or its log-normal σ. Administrative "
        "censoring follows everyone to the end of the study. Staggered censoring is uniform on its second "
        "half, and uniform censoring on all of it. Exponential censoring has a mean of 0.7 of the study.",
        *(_shares(plain.sort_values(by), by) for by in ("latency", "censoring", "n", "covariates")),
        "Other forms of data, and flawed times, with as many mixture fits as a row of the first table. The "
        "baseline is Weibull, or piecewise on the scale of age. Intervals come from 12 visits. The background "
        "hazard kills about a quarter of the cured.",
        _shares(fits.drop(plain.index), "form"),
    ]
    for what, rows, by in [
        ("baseline", plain, ["model", "baseline"]),
        ("form", fits.drop(plain.index), "form"),
    ]:
        warned = rows[rows["setting"] != SOUND].groupby(by)["warned"].mean()
        alarms = rows[rows["setting"] == SOUND].groupby(by)["warned"].mean()
        section.checks += [
            _at_least(f"`FollowUpWarning` in unsound fits, each {what}", warned, 0.9 if full else 0.75),
            _at_most(f"Any warning in sound fits, each {what}", alarms, sound),
        ]
    if full:
        overall = plain.loc[plain["setting"] == SOUND, "warned"].mean()
        section.checks.append(
            Check("Any warning in sound fits, overall", "5% or less", f"{overall:.1%}", overall <= LEVEL)
        )
    return {"The follow-up warning": _pooled(runs)}


def _limits(section: Section, full: bool, n_jobs: int) -> dict[str, sim.Replicates]:
    number, sizes = (50, [100, 400, 1600]) if full else (4, [400])
    cells = list(itertools.product(["Exponential", "Weibull 2"], ["administrative", "uniform"], sizes))
    runs = [
        sim.replicate(analyse_limit, Trial(latency, 0.4, 0.001, 1, *rest), number, [SEED, 1, at], n_jobs)
        for at, (latency, *rest) in enumerate(cells)
    ]
    index = pd.MultiIndex.from_tuples(cells, names=["Latency", "Censoring", "n"])
    shares = pd.Series([np.mean(run.converged) for run in runs], index).unstack()
    section.parts += [
        "**A plateau that is only just reached.** 40% are cured, and the study ends when 99.9% of the others "
        f"have had the event. These are the shares of {number} Weibull fits that give `FollowUpWarning`. With "
        "100 patients and uniform censoring, only a handful are followed onto the plateau. Such data often "
        "cannot be told from a curve that is still falling.",
        shares.rename(columns="n = {}".format).rename_axis(columns=None),
    ]
    return {"A plateau that is only just reached": _pooled(runs)}


def _test(section: Section, full: bool, n_jobs: int) -> dict[str, sim.Replicates]:
    number, forms = (100, ["Right censoring", *FORMS]) if full else (8, ["Right censoring"])
    short, long, steep = ["Short, Weibull 0.5", "Short, exponential"], "Long plateau", "Short, Weibull 0.3"
    columns = {
        short[0]: ("Weibull 0.5", 0.0, 0.4, 1),
        short[1]: ("Exponential", 0.0, 0.4, 1),
        long: ("Weibull 2", 0.4, 0.001, 2),
        steep: ("Weibull 0.3", 0.0, 0.4, 1),
    }
    cells = list(itertools.product(forms, [150, 1000]))
    runs = {
        (name, form, n): sim.replicate(
            analyse_test, Trial(*design, "staggered", n, form=form), number, [SEED, 2, k, at], n_jobs
        )
        for k, (name, design) in enumerate(columns.items())
        for at, (form, n) in enumerate(cells)
    }
    table = pd.DataFrame(
        {name: [_rejections(runs[name, *cell]) for cell in cells] for name in columns},
        pd.MultiIndex.from_tuples(cells, names=["Form", "n"]),
    )
    section.parts += [
        "### The test of sufficient follow-up",
        f"The shares of {number} samples with staggered censoring in which `follow_up_test` has p < 0.05. In "
        "the short studies nobody is cured and 40% outlast the study, so it should not. For the long plateau "
        "40% are cured, and the study lasts twice as long as it takes for 99.9% of the others to have the "
        "event. The last column shows a limit of the test: a hazard that falls as steeply as a Weibull's of "
        "shape 0.3 ends under half of its average, which is the test's definition of a plateau.",
        table,
    ]
    section.checks += [
        _at_most("`follow_up_test` passes short follow-up", table[short].stack(), number),
        _at_least(
            "`follow_up_test` passes a long plateau, n = 1000", table[long][1::2], 0.8 if full else 0.5
        ),
    ]
    return {"`follow_up_test`": _pooled(runs.values())}


def _plateau(section: Section, full: bool, n_jobs: int) -> dict[str, sim.Replicates]:
    number = 400 if full else 20
    runs = {
        form: sim.replicate(
            analyse_plateau,
            Trial("Weibull 2", 0.4, 0.001, 2, "staggered", 500, form=form),
            number,
            [SEED, 3, at],
            n_jobs,
        )
        for at, form in enumerate(["Right censoring", *FORMS])
    }
    table = pd.DataFrame({form: run.summary({"all": 0.4}).loc["all"] for form, run in runs.items()}).T
    section.parts += [
        "### The plateau",
        f"`plateau` in {number} samples of 500 from the long plateau above. {sim.LEGEND}",
        sim.rounded(table.rename_axis("Form")),
    ]
    section.checks += [
        sim.bias_check("`plateau`", table, number),
        sim.coverage_check("`plateau`", table["CP"], number, None),
    ]
    return {"`plateau`": _pooled(runs.values())}


def _unit(section: Section, full: bool, n_jobs: int) -> dict[str, sim.Replicates]:
    number, factors = (
        100 if full else 5,
        {"Right unit": 1, "12 times too high": 12, "365 times too high": 365},
    )
    cells = list(itertools.product([0.0, 0.2, 0.6], [5, 15, 50]))
    runs = {
        name: [
            sim.replicate(analyse_unit, (*cell, factor), number, [SEED, 6, at], n_jobs)
            for at, cell in enumerate(cells)
        ]
        for name, factor in factors.items()
    }
    table = pd.DataFrame(
        {name: [np.mean(run.converged) for run in column] for name, column in runs.items()},
        pd.MultiIndex.from_tuples(cells, names=["Uncured", "Years"]),
    )
    section.parts += [
        "### A background hazard in the wrong unit",
        f"The shares of {number} registries that get the warning. Each has 1,000 patients aged 40 to 85, whose "
        "background hazard grows by a tenth a year, and the uncured have an excess hazard of 0.5 a year.",
        table,
    ]
    section.checks += [
        _at_most("The warning on a background hazard in the right unit", table["Right unit"], number),
        _at_least(
            "The same, with yearly rates and times in months",
            table["12 times too high"],
            0.9 if full else 0.5,
        ),
    ]
    return {"The unit of a background hazard": _pooled(run for column in runs.values() for run in column)}


def _cure(section: Section, full: bool, n_jobs: int) -> dict[str, sim.Replicates]:
    numbers, sizes = ({0.0: 400, 0.2: 100}, [100, 400]) if full else ({0.0: 30, 0.2: 8}, [400])
    cells = list(itertools.product([0.4, 0.01], sizes))
    runs = {
        cured: [
            sim.replicate(
                analyse_cure,
                Trial("Weibull 2", cured, outlast, 1, "uniform", n),
                number,
                [SEED, 5, k, at],
                n_jobs,
            )
            for at, (outlast, n) in enumerate(cells)
        ]
        for k, (cured, number) in enumerate(numbers.items())
    }
    index = pd.MultiIndex.from_tuples(cells, names=["Uncured who outlast the study", "n"])
    table = pd.DataFrame({"Size": map(_rejections, runs[0.0]), "Power": map(_rejections, runs[0.2])}, index)
    section.parts += [
        "### The test for a cure fraction",
        "`cure_test` at the 5% level, on Weibull times of shape 2 with uniform censoring. Size is from "
        f"{numbers[0.0]} replicates with nobody cured, and power from {numbers[0.2]} with 20% cured. "
        "With short follow-up the test has almost no power, and in small samples rejects a little too often.",
        table,
    ]
    section.checks += [
        _at_most("Size of `cure_test`", table["Size"], numbers[0.0]),
        _at_least("Power of `cure_test`, long follow-up, n = 400", table["Power"][-1:], 0.8 if full else 0.5),
    ]
    return {"`cure_test`": _pooled([*runs[0.0], *runs[0.2]])}


def _variance(section: Section, full: bool, n_jobs: int) -> dict[str, sim.Replicates]:
    numbers = {0.0: 500, 0.25: 50} if full else {0.0: 30, 0.25: 5}
    runs = {
        variance: sim.replicate(analyse_variance, variance, number, [SEED, 4, at], n_jobs)
        for at, (variance, number) in enumerate(numbers.items())
    }
    pvalues = {variance: np.array(run.converged) for variance, run in runs.items()}
    table = pd.DataFrame(
        {
            "Replicates": numbers,
            **{f"p < {a}": {v: np.mean(p < a) for v, p in pvalues.items()} for a in (0.01, 0.05, 0.1)},
            "Estimate at 0": {variance: np.mean(p == 1) for variance, p in pvalues.items()},
        }
    ).rename_axis("True variance")
    section.parts += [
        "### The test for one variance",
        "`likelihood_ratio_test` of `(1 | cluster)` in a Weibull promotion-time model, with 30 clusters of "
        "10. Its reference distribution supposes that a true variance of 0 is estimated at 0 half of the "
        "time. With few clusters that happens more often, which makes the test conservative.",
        table,
    ]
    low, high = sim.binomial_range(LEVEL, numbers[0.0])
    size = _rejections(runs[0.0])
    section.checks.append(
        Check("Size of the variance test", f"{low:.1%} to {high:.1%}", f"{size:.1%}", low <= size <= high)
    )
    return {"`likelihood_ratio_test`": _pooled(runs.values())}


def run(full: bool, n_jobs: int) -> Section:
    opening = "Each part below simulates data whose truth is known, and counts how often a warning or a test is right."
    section, runs = Section("Tests of follow-up, of cure and of a variance", [opening]), {}
    for part in (_warning, _limits, _test, _plateau, _unit, _cure, _variance):
        runs |= part(section, full, n_jobs)
    table, *errors = sim.accounting(runs)
    section.parts += [
        "### The replicates",
        "Every replicate without an error counts in the rates above. A fit that has no finite maximum is "
        "among the `SeparationWarning`s.",
        table.drop(columns="Converged"),
        *errors,
    ]
    section.checks.append(sim.completion_check(runs))
    return section
