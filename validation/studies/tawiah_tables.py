"""Tables 4 and 5 of Tawiah, McLachlan and Ng (2019): the readmission and rhDNase data."""

from __future__ import annotations

from typing import Any

import pandas as pd

from sm_cure import CureMixture, datasets
from validation.report import Check, Section
from validation.studies import _reference
from validation.studies._replicates import coefficients, quietly, warning_names

START = {"method": "reml", "start_variance": 0.2, "start_rho": 0.8, "start_weight": 0.01}
LONGEST_GAP = 2175
VARIANCES = {
    "incidence_inst_Intercept_variance": "γ0²",
    "incidence_inst_trt_variance": "γ1²",
    "latency_inst_Intercept_variance": "σ0²",
    "latency_inst_trt_variance": "σ1²",
    "incidence_id_Intercept_variance": "θ1²",
    "latency_id_ar1_innovation_variance": "θ2²",
    "latency_id_ar1_rho": "ρ",
}
TABLE_4 = {
    "incidence_Intercept": (0.309, 0.223),
    "incidence_chemo[T.Treated]": (-0.058, 0.225),
    "incidence_sex[T.Female]": (-0.514, 0.208),
    "incidence_dukes[T.C]": (0.478, 0.226),
    "incidence_dukes[T.D]": (3.838, 1.021),
    "incidence_charlson[T.1-2]": (0.512, 0.449),
    "incidence_charlson[T.3]": (0.456, 0.283),
    "latency_chemo[T.Treated]": (-0.307, 0.180),
    "latency_sex[T.Female]": (-0.413, 0.171),
    "latency_dukes[T.C]": (0.183, 0.201),
    "latency_dukes[T.D]": (0.221, 0.193),
    "latency_charlson[T.1-2]": (0.274, 0.329),
    "latency_charlson[T.3]": (0.374, 0.153),
    "θ1²": (0.187, 0.170),
    "θ2²": (0.102, 0.094),
    "ρ": (0.907, 0.086),
}
TABLE_5 = {
    "incidence_Intercept": (1.750, 0.281),
    "incidence_trt": (-0.510, 0.187),
    "incidence_fev": (-0.030, 0.004),
    "latency_trt": (-0.131, 0.164),
    "latency_fev": (-0.004, 0.004),
    "γ0²": (0.378, 0.175),
    "γ1²": (0.034, 0.246),
    "σ0²": (0.254, 0.124),
    "σ1²": (0.039, 0.191),
    "θ1²": (0.996, 0.307),
    "θ2²": (0.137, 0.287),
    "ρ": (0.897, 0.225),
}
# The log-likelihood and rho that a separate implementation of exact maximum likelihood finds.
INDEPENDENT = {"readmission": (-2773.55, 0.91), "rhDNase": (-2216.9, 1.0)}


def _readmission(data: pd.DataFrame, tail: str, **options: Any) -> Any:
    terms = "chemo + sex + dukes + charlson"
    return CureMixture.from_formula(
        f"Surv(time, event) ~ {terms} + ar1(enum | id)", data, cure=f"~ {terms} + (1 | id)", tail=tail
    ).fit(**options)


def _rhdnase(tail: str, institutions: bool = True, **options: Any) -> Any:
    terms = "trt + fev" + (" + (1 + trt || inst)" if institutions else "")
    return CureMixture.from_formula(
        f"Surv(gap, infect) ~ {terms} + ar1(enum | id)",
        datasets.load_rhdnase(gaps=True),
        cure=f"~ {terms} + (1 | id)",
        tail=tail,
    ).fit(**options)


def _estimates(fit: Any) -> pd.DataFrame:
    return pd.concat([coefficients(fit), fit.variance_components.rename(VARIANCES)])


def _cell(estimate: float, std_err: float) -> str:
    return "not determined" if std_err > 100 else f"{estimate:.3f} ({std_err:.3f})".replace("-0.000", "0.000")


def _distances(published: dict[str, tuple[float, float]], fit: Any) -> pd.Series:
    ours = _estimates(fit)["estimate"]
    return pd.Series({name: (ours[name] - value) / error for name, (value, error) in published.items()})


def _table(published: dict[str, tuple[float, float]], fits: dict[str, Any]) -> pd.DataFrame:
    columns = {"Paper": [*(_cell(*entry) for entry in published.values()), "", ""]}
    for name, fit in fits.items():
        ours = _estimates(fit).loc[list(published)]
        status = ["yes" if fit.converged else "no", ", ".join(warning_names(fit)).replace("Warning", "")]
        columns[name] = [*map(_cell, ours["estimate"], ours["std_err"]), *status]
    return pd.DataFrame(columns, [*published, "Converged", "Warnings"])


def _within(what: str, distances: pd.Series, limit: float) -> Check:
    worst = distances.abs().max(skipna=False)
    return Check(what, f"within {limit:g} published SEs", f"within {worst:.2f} published SEs", worst <= limit)


def _said(fit: Any, category: str) -> str:
    return " ".join(text for name, text in fit.notes if name == category)


def _table_4(section: Section, data: pd.DataFrame) -> None:
    censored = data.assign(event=data["event"].where(data["time"] != LONGEST_GAP, 0))
    zero, exponential = (
        _readmission(data, tail, accelerate=False, maxiter=50, **START) for tail in ("zero", "exponential")
    )
    to_end = _readmission(data, "zero", **START)
    repaired = {tail: _readmission(censored, tail, **START) for tail in ("zero", "exponential")}
    fits = {"50 iterations": zero, "To the end": to_end}
    fits |= {f"Longest gap censored, {tail} tail": fit for tail, fit in repaired.items()}
    section.parts += [
        "### Table 4: readmissions after colorectal cancer",
        _table(TABLE_4, fits),
        "**50 iterations** is the paper's own iteration (`accelerate=False, maxiter=50`), shown with the "
        f"zero tail. The tail does not matter on these data: the longest gap, {LONGEST_GAP} days, is an "
        "event, so no row lies in it, and the exponential tail changes no estimate by more than "
        f"{abs(zero.params - exponential.params).max():.1g}. The published table is a point that "
        "the iteration passes through, where its steps are small but have not stopped.",
        "**To the end**, the incidence intercept runs to infinity. With no censored gap beyond the last "
        "event, nothing separates the cured from the slow. The latency column is then that of a frailty "
        f'model with nobody cured. The fit says: "{_said(to_end, "FollowUpWarning")}"',
        "**With that one event censored**, the iteration has a limit under either tail, and its "
        "coefficients are close to the paper's. θ1² is 0 there. The cure fraction then rests on one row, "
        "and the fit still warns that the curve is falling at the end of follow-up.",
    ]
    unpinned = "do not pin down the cure fraction" in _said(to_end, "FollowUpWarning")
    section.checks += [
        _within("Table 4, every entry after 50 iterations, zero tail", _distances(TABLE_4, zero), 0.5),
        _within("The same, exponential tail", _distances(TABLE_4, exponential), 0.5),
        Check(
            "Table 4, to the end",
            "not converged; says that the cure fraction is not pinned down",
            f"converged={to_end.converged}; {', '.join(warning_names(to_end))}",
            unpinned and not to_end.converged,
        ),
        Check(
            "Table 4, longest gap censored",
            "converges under both tails",
            ", ".join(f"{tail} tail: converged={fit.converged}" for tail, fit in repaired.items()),
            all(fit.converged for fit in repaired.values()),
        ),
    ]


def _table_5(section: Section) -> None:
    fits = {
        "Zero tail": _rhdnase("zero", **START),
        "Exponential tail": _rhdnase("exponential", **START),
        "Exponential tail, starting weight 0.5": _rhdnase("exponential", **START | {"start_weight": 0.5}),
    }
    distances, table = _distances(TABLE_5, fits["Zero tail"]), _table(TABLE_5, fits)
    table.insert(2, "Difference in published SEs", distances.map("{:.2f}".format))
    marginal = _estimates(fits["Zero tail"])["estimate"]["latency_id_ar1_marginal_variance"]
    section.parts += [
        "### Table 5: exacerbations in the rhDNase trial",
        table.fillna(""),
        "The data have 956 gaps in 645 patients; the paper counts 647, two of whom are never at risk. "
        "At convergence ρ is 1, so the frailty is constant and its innovation variance θ2² is 0; its "
        f"marginal variance is {marginal:.2f}, "
        "and the paper's values imply 0.70. The main disagreement is θ1², which converges to nearly 0. The "
        "paper's larger θ1² goes with larger incidence coefficients, since those are conditional on the "
        "patient's effect. Its stopping rule, a step under 0.001, can be met far from the limit of so slow "
        "an iteration, and it does not give its starting values.",
        "Follow-up ends at 189 days and the last event is at 170, so these data also say little about "
        "cure. Under the exponential tail the starting weights decide the answer: from 0.01 the baseline "
        "survival is all but 0 by day 170 and the tails agree, and from 0.5 the incidence runs off.",
    ]
    fixed = distances[[name for name in TABLE_5 if name not in VARIANCES.values()]]
    converged = fits["Zero tail"].converged
    section.checks += [
        Check("Table 5, zero tail", "converges", f"converged={converged}", converged),
        _within("Table 5, converged fixed effects", fixed, 2),
    ]


def _exact(section: Section, data: pd.DataFrame | None) -> None:
    fits = {"rhDNase": (TABLE_5, _rhdnase("zero", institutions=False, method="ml"))}
    if data is not None:
        fits = {"readmission": (TABLE_4, _readmission(data, "zero", method="ml")), **fits}
    section.parts += [
        "### Exact maximum likelihood",
        "These fits integrate the patient's two effects out, with a Cox baseline and the zero tail. They "
        "have no institution terms. They show the same weakness as REML: on readmission the Dukes D "
        "incidence coefficient is infinite, and on rhDNase ρ is 1. Their variances, θ1² above all, are "
        "larger than REML's, whose approximation shrinks the variance of a binary outcome seen once or "
        "twice per patient. The incidence coefficients grow with θ1², and have wide intervals.",
    ]
    for name, (published, fit) in fits.items():
        (llf, rho), ours = INDEPENDENT[name], _estimates(fit)["estimate"]["ρ"]
        shared = {row: entry for row, entry in published.items() if row in _estimates(fit).index}
        table = _table(shared, {"Exact ML": fit}).rename(columns={"Paper": "Paper (REML)"})
        section.parts += [f"**{name}**", table]
        section.checks.append(
            Check(
                f"Exact ML on {name}, against a separate implementation",
                f"log-likelihood {llf} ± 0.05, ρ {rho:g} ± 0.01",
                f"log-likelihood {fit.llf:.3f} against {llf}; ρ {ours:.3f} against {rho:g}",
                abs(fit.llf - llf) <= 0.05 and abs(ours - rho) <= 0.01,
            )
        )
    if data is not None:
        said = _said(fits["readmission"][1], "SeparationWarning")
        named = "incidence_dukes[T.D] to +inf" in said
        section.checks.append(
            Check("Exact ML on readmission names Dukes D as infinite", "True", str(named), named)
        )


def run(full: bool, n_jobs: int) -> Section:
    data = _reference.readmission()
    section = Section("Recurrent events: the applications of Tawiah, McLachlan and Ng (2019)")
    section.parts.append(
        "Cells are estimates with standard errors. The REML fits start from variances of 0.2, ρ = 0.8 and "
        "a chance of 0.01 that a censored gap is uncured. θ1² is the variance of the patient's effect on "
        "the incidence, and θ2² the innovation variance of the AR(1) frailty (the paper's Table 4 "
        "misprints it as θ1²). γ² and σ² are the institutions' variances in the incidence and the latency."
    )
    with quietly():
        _table_4(section, data)
        _table_5(section)
        _exact(section, data if full else None)
    return section
