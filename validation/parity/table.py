"""The parity cases as tables of the validation pages, with a row for each group of like cases."""

from __future__ import annotations

import re
from collections import defaultdict

import pandas as pd

from validation import pages
from validation.parity import CASES
from validation.parity.case import Case, Outcome, Tolerance, judge, misses_as_known
from validation.report import Section

SECTIONS = {
    "parity_colorectal": {
        "smcure_readmission_first_stable": "Cox mixture, first readmissions",
        "smcure_readmission_separation": "The same, with a term that has no finite estimate",
        "smcure_rhdnase_first": "Cox mixture, first exacerbations in rhDNase",
        "frailtypack_readmission": "Log-normal frailty, readmissions",
        "exact_readmission_frailty": "The same, on finer nodes",
        "frailtypack_rhdnase": "Log-normal frailty, rhDNase",
        "exact_rhdnase_frailty": "The same, on finer nodes",
        "frailtypack_readmission(_start_stop)?_gamma": "Gamma frailty, readmissions, in gap and calendar time",
        "frailtypack_rhdnase_gamma": "Gamma frailty, rhDNase",
        "longipenal_colorectal": "Joint model of tumour size and death, metastatic colorectal cancer",
        "exact_colorectal_joint": "The same, on finer nodes",
    },
    "parity_cure": {
        "smcure_(e1684|bmt|colon)": "Cox mixture; E1684, bone marrow and colon",
        "exact_e1684_.*": "Cox mixture with logit, probit and cloglog links; E1684",
        "flexsurvcure_(colon|bc)_.*": "Parametric mixture and promotion time, every family and form of data",
        "coxph_.*_promotion": "Cox promotion time; E1684 and colon",
    },
    "parity_trials": {
        "coxph_colon(_weights|_robust|_cluster)?": "Cox model, with weights and robust errors",
        "coxph_(colon_(efron|strata|entry).*|.*_start_stop)": "Efron's rule, strata, delayed entry and start-stop rows",
        "survreg_.*": "Parametric models without cure",
        "penphcure_heart": "Cox mixture with start-stop rows",
        "exact_(start_stop|colon_monthly|delayed_entry)_mixture": "Cox mixture; start-stop rows, ties, delayed entry",
    },
    "parity_lifetimes": {
        "flexsurv_.*": "Splines without cure, on three scales",
        "rstpm2_.*": "Splines, with and without a flat tail",
        "cure_(colon|e1684|registry)_.*": "Spline mixture and promotion time",
        "flexsurvcure_shape_.*": "Shape regressions",
        "smcure_aft_(bmt|simulated)": "Accelerated failure time mixture, with a plateau",
        "smcure_aft_e1684.*": "The same on E1684, where the two estimators differ",
        "survexp_.*": "Expected survival",
        "standsurv_mgus2_central": "Standardised all-cause curves, with central differences in R",
        "standsurv_mgus2": "The same, with `standsurv`'s own forward differences",
        "cure_lifetimes_.*": "Life-years lost and causes of death",
        "exact_lifetimes_.*": "The same, under an unsmoothed life table",
    },
    "parity_frailties": {
        "em_rhdnase_cox_frailty": "Cox model with a normal effect, rhDNase, by an exact EM around `coxph`",
        "glmer_.*": "Piecewise baseline with a normal effect, rhDNase",
        "coxme_readmission": "Cox model with a normal effect, readmissions",
        "coxme_rhdnase(_nested)?": "The same on rhDNase, where coxme's approximation is poor",
        "coxme_.*_reml": "The same three models by REML, which approximates as coxme does",
        "frailtyem_.*": "Cox model with a gamma frailty",
        "coxph_rhdnase_gamma_efron": "The same under Efron's rule",
        "parfm_.*": "Weibull model with a gamma frailty",
        "exact_recurrent_ar1": "Cure model with an AR(1) frailty",
    },
    "parity_missing": {
        "polr_.*": "The model for an ordinal covariate",
        "exact_general_location": "Mixture with a general location model",
        "exact_cohorts_.*": "Promotion time with cohorts; missing at random, and not",
    },
    "parity_joint": {
        "joiner_.*": "Joint model without cure; AIDS trial",
        "lme_.*": "The marker alone, with no association",
        "exact_joint_.*": "Joint cure model with proportional odds",
    },
    "parity_classes": {"exact_latent_class": "Latent classes"},
    "parity_prediction": {
        "glmnet_.*": "Lasso, ridge and elastic-net Cox models",
        "exact_lasso_.*": "Lasso Cox mixture",
        "riskregression_.*": "Brier score, AUC and IPA",
        "concordance_.*": "Harrell's and Uno's concordance",
    },
}
"""For each section, its rows: a pattern for the cases' names, and what they fit."""


def cases_in(pattern: str) -> list[Case]:
    return [case for case in CASES if re.fullmatch(pattern, case.name)]


def _row(what: str, outcomes: list[tuple[Case, Outcome]]) -> list[object]:
    """Differences that are on one scale share an entry."""
    largest: dict[str, float] = defaultdict(float)
    kinds: dict[str, dict[str, None]] = defaultdict(dict)
    for case, outcome in outcomes:
        for kind, tolerance in case.tolerance.items():
            largest[tolerance.scale] = max(largest[tolerance.scale], outcome.largest[kind])
            kinds[tolerance.scale][kind] = None
    references = dict.fromkeys(f"{o.reference.package} {o.reference.version}".strip() for _, o in outcomes)
    return [
        what,
        ", ".join(references),
        len(outcomes),
        "; ".join(", ".join(own) for own in kinds.values()),
        "; ".join(Tolerance(0, scale).show(value) for scale, value in largest.items()),
    ]


def section(name: str, mode: str) -> Section:
    """A case that fails in a way that is not known is an error, so that no page hides one."""
    rows = []
    for pattern, what in SECTIONS[name].items():
        outcomes = [(case, judge(case, mode)) for case in cases_in(pattern)]
        for case, outcome in outcomes:
            if outcome.faults and not misses_as_known(case, outcome):
                raise ValueError(f"{case.name} fails: {' '.join(outcome.faults)}")
        rows.append(_row(what, outcomes))
    table = pd.DataFrame(rows, columns=["Model", "Reference", "Cases", "Compared", "Largest difference"])
    return Section("Agreement with other software", [table.set_index("Model")])


def store(name: str, mode: str) -> Section:
    found = section(name, mode)
    pages.store(name, found.markdown(), pages.present_code())
    return found
