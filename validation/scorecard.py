"""docs/validation.md: one line for each topic, with figures read from that topic's page."""

from __future__ import annotations

from validation.pages import figure
from validation.report import ROOT

PAGE = ROOT / "docs" / "validation.md"
OPENING = """\
# Validation

How sm_cure compares with other software, with known truths and with the [published papers](papers.md). Each topic's
page has the methods, the tables and the limits. *Coverage* is how often a 95% interval holds the truth in simulation.
"""
CLOSING = """\
On those pages, differences from other software are absolute unless marked, and on sm_cure's scale. An *independent*
reference is a separately written likelihood, for a model that no package fits exactly. `python -m validation --rerun`
repeats each section that earlier code gave; `validation/README.md` in the repository has the other commands.
"""


def _gap(section: str, row: str) -> str:
    return figure(f"parity_{section}", row, "Largest difference").split(";")[0]


def _faster(row: str) -> str:
    return figure("benchmarks_peers", row, "Ratio")


def _rows() -> list[tuple[str, str, str]]:
    """The topic, what was measured, and what to watch for."""
    return [
        (
            "[Colorectal and rhDNase data](validation/colorectal-rhdnase.md)",
            f"On these two, smcure differs by {_gap('colorectal', 'Cox mixture, first read')} and "
            f"{_gap('colorectal', 'Cox mixture, first exa')}; frailtypack by "
            f"{_gap('colorectal', 'Log-normal frailty, read')} and {_gap('colorectal', 'Log-normal frailty, rh')}",
            "Neither pins down a cure fraction",
        ),
        (
            "[Mixture and promotion time](validation/cure-models.md)",
            f"flexsurvcure differs by {_gap('cure', 'Parametric')}. Cure rates have a coverage of "
            f"{figure('mixture_coverage', 'Coverage, Cox, cure rates')}",
            "The generalised gamma needs large samples",
        ),
        (
            "[Follow-up](validation/follow-up.md)",
            "Under each baseline, with right censoring, fits with short follow-up warn in "
            f"{figure('follow_up', '`FollowUpWarning` in unsound fits, each baseline')} of cases, and sound ones in "
            f"{figure('follow_up', 'Any warning in sound fits, each baseline')}",
            "Silence is no proof of cure",
        ),
        (
            "[Trials and cohorts](validation/trials.md)",
            f"`coxph` differs by {_gap('trials', 'Efron')}. With strata, entry and start-stop rows, coverage is "
            f"{figure('trials', 'Coverage, strata')}",
            'Coarse times need `ties="grouped"`',
        ),
        (
            "[Splines and lifetimes](validation/lifetimes.md)",
            f"rstpm2 differs by {_gap('lifetimes', 'Splines, with and')}, and cuRe by "
            f"{_gap('lifetimes', 'Spline mixture')}. Life-years have a coverage of "
            f"{figure('registry', 'Coverage, Weibull')}",
            "A flat tail needs a late knot",
        ),
        (
            "[Frailties](validation/frailties.md)",
            f"`glmer` differs by {_gap('frailties', 'Piecewise')}. By maximum likelihood, the multilevel cure "
            "model's coefficients have a coverage of "
            f"{figure('tawiah_likelihood', 'Coverage')}",
            "Few events per frailty; REML's intervals cover far less",
        ),
        (
            "[Missing covariates](validation/missing.md)",
            f"Coverage is {figure('cho_simulation', 'Coverage, joint')}. Dropping the rows has "
            f"{figure('cho_simulation', 'MSE ratio')} times the squared error",
            "A missingness model cannot be checked",
        ),
        (
            "[Joint model](validation/joint.md)",
            f"joineR differs by {_gap('joint', 'Joint model without')}. With cure and proportional hazards, "
            "coverage is "
            f"{figure('kim_joint', 'Coverage, every row of Table 1')}",
            "",
        ),
        (
            "[Latent classes](validation/latent-classes.md)",
            "The chances of each number of classes differ from another method's by "
            f"{figure('bayes_prostate_counts', 'Largest gap')}",
            "The likelihood often has no maximum",
        ),
        (
            "[Bayesian fits](validation/bayes.md)",
            f"The lowest coverage in a published design is {figure('bayes_cho', 'Joint model: lowest')}",
            "Short runs in small samples",
        ),
        (
            "[Penalties and scores](validation/prediction.md)",
            f"glmnet differs by {_gap('prediction', 'Lasso, ridge')}. Scores have a coverage of "
            f"{figure('scores', 'Coverage')}",
            "Cross-validated intervals are narrow",
        ),
        (
            "[Predictions and their errors](validation/outputs.md)",
            f"{figure('twin', 'Comparisons that agree with the twin')} agree with separate code",
            "A dozen clusters are too few",
        ),
        (
            "[Speed](validation/speed.md)",
            f"On 10,000 rows, {_faster('Cox mixture, 10,000 rows; the peer without')} than smcure and "
            f"{_faster('Weibull mixture, 10,000')} than flexsurvcure",
            "Multilevel and Bayesian fits take longer",
        ),
    ]


def text() -> str:
    rows = [("Topic", "Measured", "Watch for"), ("---",) * 3, *_rows()]
    return "\n".join([OPENING, *(f"| {' | '.join(row)} |" for row in rows), "", CLOSING])
