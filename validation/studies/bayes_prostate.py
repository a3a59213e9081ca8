"""Tables 2, 4 and 5 of Kim, Xi and Chen (2009), and P(G | data), on patients simulated from their Table 3."""

from __future__ import annotations

import inspect
import warnings

import numpy as np
import pandas as pd
from scipy import special

from sm_cure import CureLatentClass, CureMixture, CurePromotionTime, Piecewise, priors, simulate
from validation.report import Check, Section

COVARIATES = ["log_psa", "g7", "g8h", "cstage", "year"]
SIDE = "~ " + " + ".join(COVARIATES)
RIVALS = {
    "Cox": (CureMixture, {"cure": False}),
    "CIS": (CurePromotionTime, {}),
    "PHPH": (CurePromotionTime, {"latency": SIDE}),
    "LACR": (CureMixture, {"latency": "~ 1", "link": "cloglog"}),
}
PAPER_RATES, PAPER_C0 = (0.9, 0.5, 0.1), 2.5
PUBLISHED_CHANCES = [0.0, 0.224, 0.534, 0.242, 0.0]
PUBLISHED_CURE = [0.705, 0.234, 0.098, 0.781, 0.409, 0.117]
TIMES = {"0": 0.0, "5": 5.0, "∞": np.inf}


def fitted(family, data, intervals, options, given, sizes):
    model = family.from_formula(f"Surv(time, event) {SIDE}", data, baseline=Piecewise(intervals), **options)
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        return model.fit_bayes(given, **{"seed": 1} | sizes)


def _rival(name, data, intervals, sizes):
    (family, options), paper = RIVALS[name], priors.kim_xi_chen()
    given = {"baseline": paper["baseline"]}
    for block in {"Cox": ["latency"], "PHPH": ["incidence", "latency"]}.get(name, ["incidence"]):
        given[block] = paper["latency"]
    return fitted(family, data, intervals, options, given, sizes)


def _criteria(fits: dict, names: list[str]) -> pd.DataFrame:
    rows = [
        {
            "LPML": f"{fit.lpml:.1f}",
            "DIC": f"{fit.dic:.1f}",
            "pD": f"{fit.p_dic:.1f}",
            "Largest R-hat": f"{fit.rhat.max():.2f}",
            "Smallest ESS": round(fit.ess.min()),
            "Divergences": fit.divergences,
            "Warnings": ", ".join(sorted({kind.removesuffix("Warning") for kind, _ in fit.notes})),
        }
        for fit in fits.values()
    ]
    return pd.DataFrame(rows, pd.MultiIndex.from_tuples(fits, names=names))


def _patients(data: pd.DataFrame) -> pd.DataFrame:
    """Table 4's six patients, standardised as the simulated ones are."""

    def raw(table):
        columns = np.log(table.psa), table.gleason == "7", table.gleason == "8-10", table.stage == "T2"
        return np.column_stack([*columns, table.surgery_year]).T

    kinds = [(5, "<=6", "T1"), (5, "7", "T2"), (30, "8-10", "T2")]
    new = pd.DataFrame(
        [(year, *kind) for year in (1988, 2001) for kind in kinds],
        columns=["surgery_year", "psa", "gleason", "stage"],
    )
    for name, known, wanted in zip(COVARIATES, raw(data), raw(new)):
        new[name] = np.polyval(np.polyfit(known, data[name], 1), wanted)
    return new


def _truth(new: pd.DataFrame, time: float) -> tuple[np.ndarray, np.ndarray]:
    """Equation 17 and the overall cure rate, at the values that generate the data."""
    true = {name: each.default for name, each in inspect.signature(simulate.prostate).parameters.items()}

    def linear(coefficients):
        return new.assign(Intercept=1.0)[list(coefficients)].to_numpy() @ list(coefficients.values())

    logits = np.column_stack([*map(linear, true["membership"]), np.zeros(len(new))])
    grown = -np.expm1(-true["hazards"][0] * time * np.exp(linear(true["latency"])))
    chances = special.softmax(logits + np.outer(grown, np.log(true["cure_rates"])), axis=1)
    return chances, special.softmax(logits, axis=1) @ true["cure_rates"]


def _table_4(fit, data: pd.DataFrame) -> tuple[list[pd.DataFrame], list[Check]]:
    new = _patients(data)
    found = np.stack([fit.class_probabilities(new, time) for time in TIMES.values()], axis=1)
    true = np.stack([_truth(new, time)[0] for time in TIMES.values()], axis=1)
    labels, names = list(new.iloc[:, :4].itertuples(index=False)), ["Year", "PSA", "Gleason", "Stage"]
    chances = pd.DataFrame(
        np.concatenate([found, true], axis=2).reshape(-1, 6),
        pd.MultiIndex.from_tuples([(*label, t) for label in labels for t in TIMES], names=[*names, "t"]),
        [f"{kind}, k = {k}" for kind in ("Posterior", "True") for k in (1, 2, 3)],
    )
    cure = fit.get_prediction(new, "cure").summary_frame()[["estimate", "lower", "upper"]]
    cure = cure.set_axis(["Overall cure rate", "2.5%", "97.5%"], axis=1)
    cure = cure.assign(**{"True": _truth(new, 0)[1], "Paper": PUBLISHED_CURE})
    inside, steps = cure["True"].between(cure["2.5%"], cure["97.5%"]).sum(), np.diff(found, axis=1)
    monotone = ((steps[..., 0] > 0) & (steps[..., -1] < 0)).all(axis=1).sum()
    checks = [
        Check("True cure rates inside their 95% intervals", "≥ 5 of 6", f"{inside} of 6", inside >= 5),
        Check(
            "Theorem 2: class 1 rises with t and class 3 falls", "6 of 6", f"{monotone} of 6", monotone == 6
        ),
    ]
    return [chances, cure.set_axis(pd.MultiIndex.from_tuples(labels, names=names))], checks


def run(full: bool, n_jobs: int) -> Section:
    if full:
        n, counts, by_intervals, sizes, jumps = 1235, range(1, 6), (1, 5), {"n_jobs": n_jobs}, {}
        grid = [(c0, rates) for rates in (PAPER_RATES, (0.7, 0.5, 0.3)) for c0 in (0.5, PAPER_C0, 10.0)]
        lengths = "Every fit has the defaults of `fit_bayes`."
    else:
        n, counts, by_intervals, jumps = 300, range(1, 4), (1,), {"jumps": 200}
        sizes = {"chains": 1, "draws": 50, "tune": 30, "target_accept": 0.8, "n_jobs": n_jobs}
        grid = [(0.5, PAPER_RATES), (PAPER_C0, PAPER_RATES)]
        lengths = "Every fit has one chain of 50 draws."
    data, fits, ranges, main = simulate.prostate(n, seed=2009), {}, {}, max(by_intervals)
    for intervals in by_intervals:
        fits |= {(intervals, name): _rival(name, data, intervals, sizes) for name in RIVALS}
        ranges[intervals] = fitted(
            CureLatentClass,
            data,
            intervals,
            {"n_classes": counts},
            priors.kim_xi_chen(),
            sizes | jumps,
        )
        fits |= {(intervals, f"LCRM, G = {g}"): fit for g, fit in ranges[intervals].by_n_classes.items()}
    three = ranges[main].by_n_classes[3]
    by_prior = {
        (str(rates), f"{c0:g}"): three
        if (c0, rates) == (PAPER_C0, PAPER_RATES)
        else fitted(CureLatentClass, data, main, {"n_classes": 3}, priors.kim_xi_chen(rates, c0), sizes)
        for c0, rates in grid
    }
    chances = ranges[main].n_classes_probabilities[["prior"]].set_axis(["Prior"], axis=1).rename_axis("G")
    for intervals, fit in ranges.items():
        columns = [f"J = {intervals}", f"Stated error, J = {intervals}"]
        chances[columns] = fit.n_classes_probabilities[["posterior", "monte_carlo_error"]].to_numpy()
    chances["Paper, J = 5"] = PUBLISHED_CHANCES[: len(counts)]
    (classes, cure), checks = _table_4(three, data)
    parts = [
        f"The prostate data are not public. These {n:,} patients, with {data.event.sum()} events, are "
        "`simulate.prostate(seed=2009)`: three classes with the posterior means of the paper's Table 3, and a "
        "constant baseline hazard. So the tables have the paper's form, but not its values. The priors are "
        f"the paper's; the rival models' coefficients are N(0, 1000). LCRM is the latent-class model. {lengths}",
        "**Table 2.** LPML and DIC, by the number of baseline intervals J. With three or more classes the "
        "posterior has several modes, because classes with similar θ trade places. The posterior mean lies "
        "between the modes, which makes pD and DIC too small, so LPML is the criterion to read.",
        _criteria(fits, ["J", "Model"]),
        "**P(G | data)**, under a Poisson prior with mean 3. The stated error covers the draws and the jumps.",
        chances,
        "**Table 4.** The chance of each class for a patient who is free of recurrence at t years "
        f"(G = 3, J = {main}), and each patient's overall cure rate. The paper averages over its posterior, "
        "so its rates differ from the true ones here, which are taken at its posterior means.",
        classes,
        cure,
        f"**Table 5.** Sensitivity to the prior on θ (G = 3, J = {main}).",
        _criteria(by_prior, ["Prior cure rates", "c0"]),
    ]
    if full:
        gain = three.lpml - fits[main, "LCRM, G = 1"].lpml
        single, spread = chances.loc[1, f"J = {main}"], np.ptp([fit.lpml for fit in by_prior.values()])
        every = {*(each for (_, name), each in fits.items() if name != "LCRM, G = 5"), *by_prior.values()}
        warned = sum(not each.converged for each in every)
        checks += [
            Check("LPML of three classes less that of one", "> 0", f"{gain:.1f}", gain > 0),
            Check("P(G = 1 | data)", "< 0.05", f"{single:.3f}", single < 0.05),
            Check("Range of LPML in Table 5 (the paper's is 1.9)", "< 4", f"{spread:.1f}", spread < 4),
            Check("Fits with G ≤ 4 and a sampler warning", "0", f"{warned} of {len(every)}", warned == 0),
        ]
    return Section("Kim, Xi and Chen (2009), on simulated patients", parts, checks)
