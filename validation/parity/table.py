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
- **smcure's AFT model** is a rank estimator with a zero tail, and `Spline(scale="time")` a likelihood, so they \
are compared in smcure's bootstrap standard errors. They agree where follow-up reaches a plateau. E1684 has \
relapses up to 8.3 of its 9.6 years, and smcure takes only those censored beyond the last, in rescaled time, as \
surely cured. Censoring the three relapses after five years moves its incidence intercept from 1.76 to 1.04, \
and sm_cure's from 1.22 to 1.05. The log time ratios then still differ, at 0.38 and 0.19, in data that have \
no single one: between the arms' relapse times it is 0.47 at the median and -0.14 at the 90th percentile. smcure 2.1 \
cannot fit this model as released, so the call mends one misnamed function, which gives the fits of 2.0.
- **flexsurvcure** models the chance of being cured, so logit and probit signs are reversed. Its \
non-mixture model is the promotion-time model under the log-log link, and under any link when each group \
has its own cure rate, as here. Its numerical Hessian is taken with steps of 2e-4, where its rounding and \
truncation errors balance. Predictions are \
survival and hazard at five times. The entry times, intervals, weights and background hazards are \
constructed.
- **flexsurv**, **rstpm2** and **cuRe** write splines in bases of their own, so the estimates compared are the \
covariates'. Predictions are survival and hazard at six times. cuRe's Nelder-Mead stops short, so BFGS \
goes on from there.
- **standsurv** finds its standard errors by forward differences, with a step of 1e-4. That is the whole of \
its difference from sm_cure: `standsurv_mgus2_central` runs the same function, on the same covariance, with \
central differences. Both cases cover two arms and their contrast.
- **cuRe**'s years lost and crude probabilities are given `survexp`'s daily curve and more nodes; its defaults \
are off by up to 0.03 years. Its chance of other deaths needs a smoothed life table, so the `exact_lifetimes` \
cases hold that.
- **coxph** gives a partial log-likelihood, to which the terms of the Breslow jumps are added. \
`cox.zph` is compared in its statistics, for each term and overall, under all four transforms of time.
- **penPHcure** has no standard errors but a bootstrap's, and **curephEM** stops 0.47 short of the maximum \
log-likelihood. So the three `exact_..._mixture` cases hold their models' exact maxima, with survival curves.
- **frailtyEM**'s standard errors are its adjusted ones. **frailtypack**'s gamma fits of readmission are in \
years: in days, its numerical Hessian puts standard errors up to 18% too high.
- **intsurv** stops a little short even at tight tolerances. So the `exact_lasso_...` cases hold the stationary \
points that a separately written objective reaches from its answers.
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
