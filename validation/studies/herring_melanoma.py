"""The ECOG melanoma analysis of Herring and Ibrahim (2002), as far as the public data allow."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from sm_cure import CurePromotionTime, Piecewise, sensitivity
from validation.report import Check, Section
from validation.studies import _reference
from validation.studies._replicates import quietly, rounded

FORMULA, BASELINE = "Surv(failtime, rfscens) ~ trt + age + breslow", Piecewise([0.5, 1, 2.5, 5])
TERMS = ["Intercept", "trt", "age", "breslow"]
COEFFICIENTS = [f"incidence_{term}" for term in TERMS]
ROWS = [*TERMS, *(f"hazard {span}" for span in ["0-0.5", "0.5-1", "1-2.5", "2.5-5", "5-"])]
# The maximum that a separate implementation finds.
EXACT_LLF = -1842.6569
EXACT = [0.2412, -0.2745, 0.0950, 0.0164, 0.6092, 0.6288, 0.4974, 0.4780, 0.5113]
EXACT_ERRORS = [0.0834, 0.0962, 0.0489, 0.0496]
TABLE_1 = [0.21, -0.28, 0.09, 0.02, 0.61, 0.63, 0.50, 0.49, 0.54]
TABLE_1_ERRORS = [0.06, 0.07, 0.04, 0.04, 0.05, 0.06, 0.05, 0.08, 0.24]
TABLES_2_AND_3 = {  # superficial spreading / other tumours, on interferon and then on observation
    "complete cases": ("Complete cases", ["40 / 42", "36 / 38"], ["0.82 / 0.84", "0.78 / 0.80"]),
    "CD3-MAR": ("Missing at random", ["37 / 39", "27 / 29"], ["0.78 / 0.80", "0.68 / 0.72"]),
    "CD3-NI": ("Nonignorable", ["39 / 38", "28 / 28"], ["0.79 / 0.79", "0.71 / 0.70"]),
}
PUBLISHED_TREATMENT = {
    "complete cases": "-0.12 (0.09)",
    "CD1-NI": "-0.29 (0.07)",
    "CD3-MAR": "-0.28 (0.07)",
    "CD3-NI": "-0.28 (0.07)",
    "CD4-NI": "-0.27 (0.07)",
}
MECHANISM = {"Intercept": "6.21 (1.17)", "breslow": "-2.90 (0.67)", "log_time": "-1.73 (0.65)"}
MECHANISM["breslow:log_time"] = "1.22 (0.35)"


def _data() -> pd.DataFrame:
    data = _reference.table("data/melanoma")
    logs = np.log(data[["age", "breslow"]])
    return data.assign(
        **(logs - logs.mean()) / logs.std(), log_time=np.log(data["failtime"].clip(1 / 365.25))
    )


def _natural(fit: Any) -> pd.DataFrame:
    own = pd.DataFrame({"estimate": fit.params, "std_err": fit.bse}).loc[COEFFICIENTS]
    return pd.concat([own, fit.baseline[own.columns]]).set_axis(ROWS)


def _errors_given_counts(fit: Any) -> np.ndarray:
    """Standard errors from the Poisson regression that a known count of tumour cells would give."""
    filled = fit.impute(1, seed=0)[0].assign(Intercept=1.0)[TERMS].to_numpy(float)
    theta = np.exp(filled @ fit.params[COEFFICIENTS].to_numpy())
    return np.sqrt(np.diag(np.linalg.inv(filled.T * theta @ filled)))


def _agreement(what: str, ours: Any, exact: Any) -> Check:
    worst = np.max(np.abs(np.asarray(ours) - exact))
    return Check(f"{what}, against a separate implementation", "within 1e-3", f"{worst:.1e}", worst <= 1e-3)


def _table_1(section: Section, data: pd.DataFrame, fit: Any) -> None:
    ours = _natural(fit)
    imputed = CurePromotionTime.from_formula(
        FORMULA, data, baseline=BASELINE, covariates=["breslow ~ age"]
    ).fit(cov_type="imputation", seed=0)
    estimates = {"Ours": ours["estimate"].map("{:.4f}".format), "Separate": [f"{v:.4f}" for v in EXACT]}
    errors = {
        "Observed information": ours["std_err"],
        "Separate": pd.Series(EXACT_ERRORS, TERMS),
        "Imputation": _natural(imputed)["std_err"],
        "Cell counts known": pd.Series(_errors_given_counts(fit), TERMS),
        "Paper": [f"{value:.2f}" for value in TABLE_1_ERRORS],
    }
    section.parts += [
        "### Table 1: missing at random",
        f"The log-likelihood is {fit.llf:.4f}. *Separate* is the maximum found by a separate implementation. "
        "The paper's intercept is for tumours that are not superficial spreading, and ours for all.",
        pd.DataFrame(estimates | {"Paper": [f"{value:.2f}" for value in TABLE_1]}, ROWS),
        "Standard errors:",
        rounded(pd.DataFrame(errors, ROWS)),
        "The paper's standard errors are smaller than the observed information allows, and imputation "
        'does not explain that. `cov_type="imputation"` follows its section 3.4 with 20 imputations, and '
        "takes each completed data set's variance from the likelihood of the times. *Cell counts known* "
        "takes it from the Poisson regression of the EM's M-step instead, as if each patient's latent "
        "number of tumour cells had been seen. That comes close to the published figures, which therefore "
        "appear to leave out the information lost by not seeing those counts.",
    ]
    section.checks += [
        _agreement("Log-likelihood", fit.llf, EXACT_LLF),
        _agreement("Coefficients and hazards", ours["estimate"], EXACT),
        _agreement("Standard errors", ours["std_err"][TERMS], EXACT_ERRORS),
    ]


def _median_by_formula(fit: Any, trt: int) -> float:
    """Solve the paper's S*(t) = 1/2, where the cumulative hazard is linear between the cuts."""
    theta = np.exp(fit.params["incidence_Intercept"] + trt * fit.params["incidence_trt"])
    distribution = -np.log((1 + np.exp(-theta)) / 2) / theta
    edges = np.array([0, 0.5, 1, 2.5, 5, 10])
    cumulative = np.append(0, np.cumsum(fit.baseline["estimate"] * np.diff(edges)))
    return float(np.interp(-np.log1p(-distribution), cumulative, edges))


def _tables_2_and_3(section: Section, fits: dict[str, Any]) -> None:
    arms = pd.DataFrame({"trt": [1, 0], "age": 0.0, "breslow": 0.0}, ["Interferon", "Observation"])
    tables, worst = {}, 0.0
    for key, (name, rates, medians) in TABLES_2_AND_3.items():
        cure, median = (fits[key].get_prediction(arms, w).summary_frame() for w in ("cure", "median_uncured"))
        tables[name] = pd.DataFrame(
            {
                "Cure rate, %": [f"{e:.0f} ({lo:.0f} to {up:.0f})" for e, _, lo, up in 100 * cure.to_numpy()],
                "Paper's Table 2": rates,
                "Median, years": [f"{e:.2f} ({lo:.2f} to {up:.2f})" for e, _, lo, up in median.to_numpy()],
                "Paper's Table 3": medians,
            },
            arms.index,
        )
        by_formula = [_median_by_formula(fits[key], trt) for trt in arms["trt"]]
        worst = np.maximum(worst, np.max(np.abs(median["estimate"].to_numpy() - by_formula)))
    lost = 1 - fits["complete cases"].nobs / fits["CD3-MAR"].nobs
    section.parts += [
        "### Tables 2 and 3: cure rates, and the median time of the uncured",
        "These are at average age and thickness, with 95% intervals. The paper gives two figures, for "
        "superficial spreading / other tumours. Its complete cases lose 27.8% of the patients, mostly for "
        f"the two covariates that are not public, and ours lose {lost:.1%}. "
        "So its optimistic complete-case figures do not appear here.",
        pd.concat(tables),
    ]
    section.checks.append(
        Check(
            "Medians, against the paper's formula at our estimates",
            "within 1e-6",
            f"{worst:.1e}",
            worst <= 1e-6,
        )
    )


def _tables_4_and_5(section: Section, grid: Any) -> None:
    table = grid.table.rename(columns=dict(zip(COEFFICIENTS, TERMS)))
    fit = grid.results["CD3-NI"]
    names = {term: f"missingness_breslow_{term}" for term in MECHANISM}
    ours = {term: f"{fit.params[name]:.2f} ({fit.bse[name]:.2f})" for term, name in names.items()}
    gaps = fit.nobs - grid.results["complete cases"].nobs
    section.parts += [
        "### Tables 4 and 5: sensitivity",
        "From `sensitivity`; a star marks p < 0.05. CD1, CD3 and CD4 model thickness on nothing, on age, "
        "and on age and treatment. NI is the paper's equation 4.8: the chance that thickness is observed "
        "depends on its value, on log time and on their product. Times of 0 count as one day in that "
        "logarithm only.",
        table.assign(**{"Paper's trt": pd.Series(PUBLISHED_TREATMENT)}).fillna(""),
        "The log odds that thickness is observed, in CD3-NI. They rest on the normality of log thickness "
        f"and on {gaps} missing values, and the "
        "paper's model has two more covariates with which to predict those. Both fits find that thick "
        "tumours go unrecorded more often. The terms in time have the opposite sign to the paper's, but "
        "ours are within two standard errors of 0, and lean on the eleven times of 0.",
        pd.DataFrame({"Ours": ours, "Paper": MECHANISM}),
    ]
    treatment = pd.Series({name: fit.params["incidence_trt"] for name, fit in grid.results.items()})[1:]
    section.checks += [
        Check(
            "Sensitivity fits that converge",
            "all",
            f"{table['converged'].sum()} of {len(table)}",
            table["converged"].all(),
        ),
        Check(
            "Treatment effect in every model of the gaps; the paper has -0.29 to -0.27",
            "the paper's -0.29 to -0.27, to its two decimals",
            f"{treatment.min():.3f} to {treatment.max():.3f}",
            treatment.round(2).between(-0.29, -0.27).all(),
        ),
    ]


def run(full: bool, n_jobs: int) -> Section:
    data = _data()
    section = Section("Missing covariates: the melanoma trials of Herring and Ibrahim (2002)")
    section.parts.append(
        f"The promotion-time model on the {len(data)} patients of ECOG E1684 and E1690, with the paper's "
        "five hazard intervals and with log age and log Breslow thickness standardised. Tumour size, tumour "
        "type and the date of entry are in no public file, so the model lacks those two covariates and "
        "the cohort effect."
    )
    chains = {"CD1": ["breslow ~ 1"], "CD3": ["breslow ~ age"], "CD4": ["breslow ~ age + trt"]}
    with quietly():
        grid = sensitivity(
            CurePromotionTime,
            FORMULA,
            data,
            baseline=BASELINE,
            covariates=chains if full else {"CD3": chains["CD3"]},
            missingness={"MAR": None, "NI": ["observed(breslow) ~ breslow * log_time"]},
            n_jobs=n_jobs,
        )
        _table_1(section, data, grid.results["CD3-MAR"])
        _tables_2_and_3(section, grid.results)
        _tables_4_and_5(section, grid)
    return section
