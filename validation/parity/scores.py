"""Scores of fixed risks, against riskRegression and survival's concordance."""

from __future__ import annotations

import functools

import numpy as np

from sm_cure import metrics
from validation.parity import data
from validation.parity.case import Case, RCall, Tables, within

RISKS = ["risk1", "risk2", "risk3"]


def colon(monthly: bool) -> Tables:
    """Risks at 1, 2 and 5 years from a made-up formula, so that no fit is involved."""
    d = data.colon()["d"]
    years, age = (np.ceil(d.years * 12) / 12, d.decades.round()) if monthly else (d.years, d.decades)
    rate = np.exp(0.9 * d.node4 - 0.5 * d.lev5fu + 0.2 * d.obstruct - 0.1 * age)
    risks = {name: (1 - np.exp(-base * rate)).round(8) for name, base in zip(RISKS, (0.23, 0.42, 0.6))}
    return {"d": d[["status"]].assign(time=years, **risks)}


def stored(name: str) -> Tables:
    return {"d": data.reference(f"data/score_{name}")}


def against_score(name, tables, times) -> Case:
    def scores(d):
        brier, auc, ipa = (
            f(d.time, d.status, d[RISKS], times) for f in (metrics.brier, metrics.auc, metrics.ipa)
        )
        return {
            "Brier": brier.estimate,
            "AUC": auc.estimate,
            "IPA": ipa.estimate,
            "Brier SEs": brier.std_err,
            "AUC SEs": auc.std_err,
        }

    code = f"""
    s <- Score(list(m = as.matrix(d[c("risk1", "risk2", "risk3")])), Surv(time, status) ~ 1, data = d,
               times = c{times}, metrics = c("auc", "brier"), summary = "ipa", cens.model = "km")
    b <- as.data.frame(s$Brier$score); b <- b[b$model == "m", ]; a <- as.data.frame(s$AUC$score)
    list(Brier = b$Brier, AUC = a$AUC, IPA = b$IPA, `Brier SEs` = b$se, `AUC SEs` = a$se)
    """
    tolerance = within(1e-8, "Brier", "AUC", "IPA") | within(1e-5, "Brier SEs", "AUC SEs")
    against = RCall("riskRegression", code, slow=True)
    return Case(f"riskregression_{name}", tables, scores, against, dict, tolerance, read=dict)


def against_concordance(name, tables, until=None) -> Case:
    def scores(d):
        found = metrics.concordance(d.time, d.status, d.risk2, until)
        return {"Harrell's and Uno's C": found.estimate, "SEs": found.std_err}

    code = f"""
    f <- lapply(c("n", "n/G2"), function(w)
      concordance(Surv(time, status) ~ risk2, d, reverse = TRUE, timewt = w{f", ymax = {until}" if until else ""}))
    list(C = sapply(f, function(x) x$concordance), se = sapply(f, function(x) sqrt(x$var)))
    """
    return Case(
        f"concordance_{name}",
        tables,
        scores,
        RCall("survival", code),
        lambda r: {"Harrell's and Uno's C": r["C"], "SEs": r["se"]},
        within(1e-8, "Harrell's and Uno's C", "SEs"),
        read=dict,
    )


EXACT, MONTHLY = (functools.partial(colon, monthly) for monthly in (False, True))
MGUS2 = functools.partial(stored, "mgus2_ties")
CASES = [
    against_score("colon", EXACT, (1, 2, 5)),
    against_score("colon_monthly", MONTHLY, (1, 2, 5)),
    against_score("mgus2", MGUS2, (2, 5, 10)),
    against_concordance("colon", EXACT),
    against_concordance("colon_monthly", MONTHLY),
    against_concordance("colon_monthly_until", MONTHLY, 3),
    against_concordance("mgus2", MGUS2),
]
