"""Standard errors and intervals against a parametric bootstrap: data drawn from a fit's twin, and refitted."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from sm_cure import Piecewise
from tests import variants
from tests.net import simulation
from tests.net.twin import Twins
from tests.net.unseen import Draws
from tests.variants import ENTRY, SURV, Mixture, Promotion, Variant
from validation.report import Check, Section
from validation.studies import _replicates as sim

SEED, TIME, GIVEN = 1, 1.5, 0.5
PATIENT = pd.DataFrame({"trt": [1], "x": [0.5]})
QUESTIONS = {
    "cure": ("cure", None, {}),
    "survival": ("survival", [TIME], {}),
    "survival, given": ("survival", [TIME], {"given": GIVEN}),
    "rmst": ("rmst", [3.0], {}),
    "median_uncured": ("median_uncured", None, {}),
}
CLUSTERS_ASKED = 5
FRAILTY = SURV + " + (1 | cluster)"


@dataclass(frozen=True)
class Scenario:
    """Data are drawn from the fit of `source`, which has a smooth baseline, and refitted with these `changes`."""

    source: Variant
    changes: dict[str, Any]


def scenarios() -> dict[str, Scenario]:
    plain = variants.plain(600)
    both = Mixture(FRAILTY, variants.clustered(600, 40), baseline="weibull")
    few = Mixture(FRAILTY, variants.clustered(600, 12), cure="~ trt + x", baseline="weibull")
    return {
        "Mixture, Cox": Scenario(Mixture(SURV, plain, baseline="weibull"), {"baseline": "cox"}),
        "Mixture, delayed entry": Scenario(Mixture(ENTRY, plain, baseline="weibull"), {}),
        "Promotion time, piecewise": Scenario(Promotion(SURV, plain, baseline=Piecewise([0.5, 1, 2])), {}),
        "40 clusters, Weibull": Scenario(both, {}),
        "40 clusters, Cox": Scenario(both, {"baseline": "cox"}),
        "12 clusters, Weibull": Scenario(few, {}),
        "12 clusters, Cox": Scenario(few, {"baseline": "cox"}),
    }


def draw(twin: Any, rng: np.random.Generator) -> tuple[pd.DataFrame, dict[Any, np.ndarray]]:
    """New outcomes and effects for the fitted rows, followed for 4 to 8 units. Late entrants may never be seen."""
    rows = twin.design.data
    patients, effects = simulation.draw_unseen(twin, rows, rng)
    time, end = simulation.event_times(patients, len(rows), rng), rng.uniform(4, 8, len(rows))
    data = rows.assign(time=np.minimum(time, end), event=(time <= end).astype(int))
    if twin.design.entry is not None:
        data = data.assign(entry=rng.uniform(0, 1, len(rows))).query("time > entry")
    return data, effects


def true_values(twin: Any) -> dict[str, float]:
    """With delayed entry, the population is that of all the rows, whether or not they lived to enter."""
    options = {"effects": "population"} if twin.design.factors else {}
    rows = twin.design.data[["trt", "x"]]
    with np.errstate(all="ignore"):
        truth = {
            label: twin.predict(PATIENT, which, times, own | options).by_set.item()
            for label, (which, times, own) in QUESTIONS.items()
        }
        arms = [twin.standardize(rows, "survival", [TIME], {}, {"trt": trt}).by_set.item() for trt in (0, 1)]
    return truth | {"standardized survival": arms[0], "contrast in survival": arms[1] - arms[0]}


def _clusters(twin: Any, fit: Any, effects: dict[Any, np.ndarray]) -> pd.DataFrame:
    """Some clusters' predictions, each less its true value in this replicate."""
    new = PATIENT.iloc[[0] * CLUSTERS_ASKED].assign(cluster=np.arange(CLUSTERS_ASKED))
    own = {effect: values[None, :CLUSTERS_ASKED] for effect, values in effects.items()}
    patients = Draws({name: new[name].to_numpy() for name in new}, None, own).patients(twin.model)
    with np.errstate(all="ignore"):
        survival = patients.survival(np.full((1, 1, 1), TIME)).ravel()
    tables = {
        "cluster's survival": (
            fit.get_prediction(new, "survival", [TIME], effects="cluster").summary_frame(),
            survival,
        )
    }
    predicted = fit.random_effects
    for effect, values in own.items():
        table = predicted.xs(effect.submodel, level="submodel").iloc[:CLUSTERS_ASKED]
        tables[f"cluster's {effect.submodel} effect"] = table, values[0]
    parts = []
    for label, (table, truth) in tables.items():
        table = table.assign(**{name: table[name] - truth for name in ("estimate", "lower", "upper")})
        parts.append(table.set_axis([f"{label} {at}" for at in range(CLUSTERS_ASKED)]))
    return pd.concat(parts)


def analyse(design: tuple[Scenario, Any], seed: Any) -> sim.Replicate:
    scenario, twin = design
    data, effects = draw(twin, np.random.default_rng(seed))
    fit = scenario.source.but(data=data, **scenario.changes).fit()
    options = {"effects": "population"} if effects else {}
    tables = [
        fit.get_prediction(PATIENT, which, times, **own, **options)
        for which, times, own in QUESTIONS.values()
    ]
    tables += [
        fit.standardize(None, "survival", [TIME], at={"trt": [0]}),
        fit.contrast({"trt": [0, 1]}, None, "survival", [TIME]),
    ]
    table = pd.concat([each.summary_frame() for each in tables], ignore_index=True)
    table.index = [*QUESTIONS, "standardized survival", "contrast in survival"]
    return sim.Replicate.of(fit, pd.concat([table, _clusters(twin, fit, effects)]) if effects else table)


def _cluster_summary(run: sim.Replicates) -> pd.DataFrame:
    """Coverage pooled over the clusters of a replicate, whose own errors are not independent."""
    error, std_err, lower, upper = (
        run.column(name).filter(like="cluster's") for name in ("estimate", "std_err", "lower", "upper")
    )

    def pooled(table: pd.DataFrame) -> pd.DataFrame:
        return table.T.groupby(lambda label: label.rsplit(" ", 1)[0], sort=False).mean().T

    covered = pooled((lower <= 0) & (upper >= 0))
    columns = {
        "Bias": pooled(error).mean(),
        "RMS error": pooled(error**2).mean() ** 0.5,
        "RMS std_err": pooled(std_err**2).mean() ** 0.5,
        "CP": covered.mean(),
        "CP's Monte Carlo error": covered.sem(),
    }
    return pd.DataFrame(columns)


def run(full: bool, n_jobs: int) -> Section:
    number, runs = 300 if full else 20, {}
    chosen = {
        name: each
        for name, each in scenarios().items()
        if full or name in ("Mixture, Cox", "12 clusters, Cox")
    }
    section = Section("Standard errors against a parametric bootstrap")
    section.parts += [
        f"Each scenario fits a model to 600 rows, draws {number} data sets from that fit's twin, and refits. A Cox "
        "baseline is refitted to draws from a Weibull one. The patient has trt = 1 and x = 0.5; survival is at "
        f"{TIME}, given {GIVEN} where it says so, and is averaged over any random effects. With 40 clusters both "
        f"submodels have an intercept per cluster, and with 12 the latency alone. {sim.LEGEND} Rows for a cluster "
        f"compare {CLUSTERS_ASKED} clusters' predictions with their true values in each replicate."
    ]
    for name, scenario in chosen.items():
        twin = Twins(scenario.source, scenario.source.fit(), effort=0).first
        runs[name] = sim.replicate(analyse, (scenario, twin), number, SEED, n_jobs)
        summary = runs[name].summary(true_values(twin))
        section.parts += [f"**{name}**", sim.rounded(summary)]
        section.checks += [
            sim.std_err_check(name, summary, number),
            sim.coverage_check(name, summary["CP"], number, None),
        ]
        if twin.design.factors:
            clusters = _cluster_summary(runs[name])
            section.parts.append(sim.rounded(clusters))
            distance = (
                (clusters["CP"] - 0.95)
                / clusters["CP's Monte Carlo error"].clip(
                    lower=np.sqrt(0.95 * 0.05 / number / CLUSTERS_ASKED)
                )
            ).abs()
            section.checks.append(
                Check(
                    f"Coverage of a cluster's own values, {name}",
                    "within 3.3 Monte Carlo errors of 95%",
                    f"{clusters['CP'].min():.1%} to {clusters['CP'].max():.1%}",
                    bool(distance.max() < 3.3),
                )
            )
    section.parts += sim.accounting(runs)
    section.checks.append(sim.completion_check(runs))
    return section
