"""The parity section of the validation page."""

from __future__ import annotations

from collections import Counter

import numpy as np
import pandas as pd

from validation.parity import CASES
from validation.parity.case import Case, Outcome, judge, misses_as_known
from validation.report import Section, Unavailable

METHOD = """\
Each case fits one model with sm_cure and compares it with a reference, on sm_cure's scale. A *live* \
reference is an R fit made while this page was generated, and a *recorded* one is the same call made \
earlier. A *stored* one is the maximum of a separately written likelihood, for models that no package \
fits exactly. Differences are absolute unless marked, and variances count among the estimates."""
REMARKS = """\
- **smcure** has no log-likelihood, and only bootstrap standard errors. Its E-step always uses the \
logit, so probit and cloglog fits are compared with stored values. In the separation case there is no \
finite maximum: sm_cure must say so, and the coefficients that have a limit are compared.
- **flexsurvcure** models the chance of being cured, so logit and probit signs are reversed. Its \
non-mixture model is the promotion-time model under the log-log link, and under any link when each group \
has its own cure rate, as here. Its numerical Hessian is taken with steps of 2e-4, where its rounding and \
truncation errors balance. Predictions are \
survival and hazard at five times. The entry times, intervals, weights and background hazards are \
constructed.
- **coxph** gives a partial log-likelihood, to which the terms of the Breslow jumps are added. \
`cox.zph` is compared in its statistics, for each term and overall, under all four transforms of time.
- **penPHcure** has no standard errors but a bootstrap's, and **curephEM** stops 0.47 short of the maximum \
log-likelihood. So the three `exact_..._mixture` cases hold their models' exact maxima, with survival curves.
- **frailtyEM**'s standard errors are its adjusted ones. **frailtypack**'s gamma fits of readmission are in \
years: in days, its numerical Hessian puts standard errors up to 18% too high.
- **coxme** maximises a Laplace approximation, so its coefficients are compared in its standard errors. \
On rhDNase, where most patients have one gap and the variance is large, the approximation understates the \
variance and shrinks the coefficients. `em_rhdnase_cox_frailty` fits the same model without it.
- **frailtypack** integrates on fixed nodes; the `exact` cases beside it are the tighter test. One \
colorectal visit is dated after follow-up ends, which `CureJoint` refuses; it is kept here, as \
frailtypack keeps it.
- **joineR** stops its EM early, so sm_cure's log-likelihood need only be no lower. With a random slope \
joineR ties the two associations together, and sm_cure's are held at \
that value.
- **riskRegression** and **concordance** score the same fixed risks as `sm_cure.metrics`, and nothing is fitted. \
The `monthly` cases have many tied times and tied risks.
- **glmer**, **polr** and **lme** fit models that equal sm_cure's in special cases: a \
piecewise-exponential frailty model, a covariate model with nothing missing, and a joint model with no \
association."""


def row(case: Case, outcome: Outcome) -> list[str]:
    """Kinds that share a tolerance share an entry."""
    groups: dict = {}
    for kind, tolerance in case.tolerance.items():
        groups.setdefault(tolerance, []).append(kind)
    largest = [t.show(np.max([outcome.largest[kind] for kind in kinds])) for t, kinds in groups.items()]
    return [
        f"{outcome.reference.package} {outcome.reference.version}".strip(),
        outcome.reference.source,
        "; ".join(", ".join(kinds) for kinds in groups.values()),
        "; ".join(largest),
        "; ".join(tolerance.show(tolerance.bound) for tolerance in groups),
        f"**no**: {' '.join([*outcome.faults, case.known_miss]).strip()}" if outcome.faults else "yes",
    ]


def section(mode: str) -> tuple[Section, list[str]]:
    """The section, and the names of the cases that fail."""
    rows, failed = {}, []
    for case in CASES:
        try:
            outcome = judge(case, mode)
        except Unavailable as reason:
            rows[case.name] = ["", "skipped", str(reason), "", "", ""]
            continue
        rows[case.name] = row(case, outcome)
        failed += [case.name] if bool(outcome.faults) and not misses_as_known(case, outcome) else []
    columns = ["Reference", "Source", "Compared", "Largest difference", "Tolerance", "Met"]
    table = pd.DataFrame.from_dict(rows, "index", columns=columns).rename("`{}`".format).rename_axis("Case")
    sources = ", ".join(f"{number} {source}" for source, number in Counter(table["Source"]).items())
    count = f"Of {len(rows)} cases ({sources}), {(table['Met'] == 'yes').sum()} meet their tolerance."
    return Section("Agreement with R and with exact values", [METHOD, count, REMARKS, table], []), failed
