"""Set 1 of Table 3 of Tawiah, McLachlan and Ng (2019): patients within institutions, by REML."""

from __future__ import annotations

from validation.report import Section
from validation.studies import _replicates as sim
from validation.studies import _tawiah

TRUTH = _tawiah.TRUTH | {"ρ": 0.3, "γ0²": 0.4, "γ1²": 0.2, "σ0²": 0.5, "σ1²": 0.3}
PUBLISHED = [
    (-0.059, 0.111, 0.110, 0.931),
    (0.034, 0.120, 0.121, 0.937),
    (0.055, 0.120, 0.120, 0.930),
    (-0.029, 0.101, 0.042, 1.000),
    (-0.007, 0.121, 0.014, 1.000),
    (0.006, 0.119, 0.072, 0.997),
    (-0.082, 0.116, 0.115, 0.927),
    (-0.039, 0.100, 0.081, 1.000),
    (-0.055, 0.064, 0.109, 0.714),
    (-0.046, 0.100, 0.109, 0.934),
]


def run(full: bool, n_jobs: int) -> Section:
    number = 200 if full else 2
    design = {"institutions": 40}, "reml"
    replicates = sim.replicate(_tawiah.analyse, design, number, [_tawiah.SEED, 3, 0], n_jobs)
    table, runs = _tawiah.summary(replicates, TRUTH), {"Set 1, REML": replicates}
    parts = [
        f"{number} replicates of `simulate.recurrent` with 25 patients in each of 40 institutions; the paper "
        "has 500. REML runs to convergence with the exponential tail. The next section fits the same data by maximum "
        "likelihood. γ0² and γ1² are the variances of the institutions' intercepts and treatment effects in "
        f"the incidence, and σ0² and σ1² those in the latency. {_tawiah.LEGEND}",
        sim.beside(table, PUBLISHED, _tawiah.COLUMNS),
        "The published SE of θ2² is a ninth of its own SEE, the mark of an iteration that has hardly left "
        "its start; the section on Table 2 reproduces that. These rows are the iteration's limit.",
        *sim.accounting(runs),
    ]
    checks = [*_tawiah.agreement_checks("REML", table, PUBLISHED, number), sim.completion_check(runs)]
    return Section("Institutions: Table 3 of Tawiah, McLachlan and Ng (2019)", parts, checks)
