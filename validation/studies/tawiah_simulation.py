"""Sets 1 and 2 of Table 2 of Tawiah, McLachlan and Ng (2019), by REML and by exact maximum likelihood."""

from __future__ import annotations

from validation.report import Section
from validation.studies import _replicates as sim
from validation.studies import _tawiah

RHO = {"Set 1": 0.3, "Set 2": 0.8}
PUBLISHED = {
    "Set 1": [
        (-0.064, 0.147, 0.148, 0.926),
        (0.057, 0.223, 0.218, 0.950),
        (0.030, 0.190, 0.189, 0.948),
        (-0.024, 0.211, 0.093, 1.000),
        (-0.010, 0.152, 0.020, 1.000),
        (-0.018, 0.237, 0.184, 0.974),
    ],
    "Set 2": [
        (-0.093, 0.147, 0.149, 0.910),
        (0.048, 0.224, 0.225, 0.940),
        (0.059, 0.255, 0.262, 0.952),
        (-0.023, 0.214, 0.087, 1.000),
        (-0.052, 0.185, 0.077, 0.992),
        (-0.052, 0.111, 0.073, 0.996),
    ],
}


def _explain(section: Section, n_jobs: int) -> dict[str, sim.Replicates]:
    """Two more estimators on the first replicates of set 1, which show where the disagreements come from."""
    weibull, stopped = (
        sim.replicate(_tawiah.analyse, ({"rho": 0.3}, estimator), number, [_tawiah.SEED, 2, 0], n_jobs)
        for estimator, number in [("weibull", 100), ("stopped", 20)]
    )
    truth = _tawiah.TRUTH | {"ρ": 0.3}
    section.parts += [
        "**Why the variance and β1 are off.** Each gap has a frailty of its own. At a low ρ the gaps of one "
        "patient say little about it, and a Cox baseline absorbs nearly all that one gap says. The likelihood "
        "is then almost flat in θ2², both estimators put it far too low, and β1 shrinks toward 0 as it does "
        "whenever a frailty is left out. That is why exact maximum likelihood covers β1 too seldom in "
        "set 1. With the true Weibull baseline, on the first 100 of the same data sets, the fixed "
        "effects are centred and covered, although θ2² is still very variable:",
        sim.rounded(_tawiah.summary(weibull, truth)),
        "**Why REML differs from the paper.** The published SE of θ2² in set 1 is a seventh of its own SEE, "
        "as happens when an estimate has hardly left its start. The paper's iteration, started at variances "
        "of 0.5 and ρ = 0.3 and stopped after 50 steps, shows the same pattern on the first 20 data sets. "
        "So the published rows appear to describe an unconverged iteration, and those above its limit, "
        "whose intervals for β1 and for the variances cover too seldom.",
        sim.beside(_tawiah.summary(stopped, truth), PUBLISHED["Set 1"], _tawiah.COLUMNS),
    ]
    return {"Set 1, exact ML, Weibull baseline": weibull}


def run(full: bool, n_jobs: int) -> Section:
    number, sets = (200, list(RHO)) if full else (6, ["Set 2"])
    section = Section("Recurrent events: Table 2 of Tawiah, McLachlan and Ng (2019)")
    section.parts.append(
        f"Each set has {number} replicates of `simulate.recurrent` with 200 patients; the paper has 500. "
        "Both estimators see the same data, use a Cox baseline and run to the end from their default starts. "
        "REML has the paper's exponential tail, and exact maximum likelihood the default zero tail. α is "
        "the incidence, β the latency, θ1² the variance of the patient's effect on the incidence, and θ2² "
        f"the innovation variance of the AR(1) frailty. {_tawiah.LEGEND} Their intervals "
        "are those of `variance_components`; the paper's are symmetric."
    )
    runs, fixed = {}, list(_tawiah.FIXED.values())
    for name in sets:
        for label, method in {"REML": "reml", "exact ML": "ml"}.items():
            design, seed = ({"rho": RHO[name]}, method), [_tawiah.SEED, 2, list(RHO).index(name)]
            own = runs[f"{name}, {label}"] = sim.replicate(_tawiah.analyse, design, number, seed, n_jobs)
            table = _tawiah.summary(own, _tawiah.TRUTH | {"ρ": RHO[name]})
            section.parts += [
                f"**{name}, {label}**: {own.facts()['gaps']:.1f} gaps per patient.",
                sim.beside(table, PUBLISHED[name], _tawiah.COLUMNS)
                if method == "reml"
                else sim.rounded(table),
            ]
            if method == "ml":
                target = (0.92, 0.98) if full else None
                what = f"{name.lower()}, exact ML, fixed effects"
                section.checks.append(sim.coverage_check(what, table["CP"][fixed], number, target))
            else:
                section.checks += _tawiah.agreement_checks(
                    f"{name.lower()}, REML", table, PUBLISHED[name], number
                )
    if full:
        runs |= _explain(section, n_jobs)
    section.parts += sim.accounting(runs)
    section.checks.append(sim.completion_check(runs))
    return section
