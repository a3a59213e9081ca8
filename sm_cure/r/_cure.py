"""The packages for Cox mixture models: what each can fit, and what its answer means."""

from __future__ import annotations

import numpy as np

from sm_cure.likelihood.structures import Mixture
from sm_cure.r._refit import Refit, accept, call, refuse
from sm_cure.r._rows import Rows
from sm_cure.r._scales import delta


def smcure(rows: Rows) -> Refit:
    accept(rows, "smcure", ["cox"], "mixture")
    assert isinstance(rows.model.structure, Mixture)
    if rows.model.structure.link != "logit":
        raise ValueError(
            f"Cannot compare link={rows.model.structure.link!r} with smcure: its E-step always uses the "
            "logit, so its probit and cloglog fits are not at the maximum of the likelihood."
        )
    refuse(not all(rows.columns.values()), "smcure", "a submodel without covariates")
    fit, trouble = call("fit_smcure", "smcure", d=rows.frame, **rows.columns)
    # Its M-step is a binomial glm of fractional weights, which always draws this remark.
    trouble = [text for text in trouble if "non-integer" not in text]
    remark = (
        "smcure has no log-likelihood and only bootstrap standard errors, and does not report convergence."
    )
    return Refit("smcure", rows.restore(fit["coef"]), {}, trouble=trouble, remarks=[remark])


def _accept_logit_cox(rows: Rows, package: str, *allowed: str) -> None:
    accept(rows, package, ["cox"], "mixture", *allowed)
    assert isinstance(rows.model.structure, Mixture)
    refuse(rows.model.structure.link != "logit", package, f"link={rows.model.structure.link!r}")
    refuse(not all(rows.columns.values()), package, "a submodel without covariates")


def penphcure(rows: Rows) -> Refit:
    _accept_logit_cox(rows, "penPHcure", "start-stop")
    frame = rows.ranked
    fit, trouble = call("fit_penphcure", "penPHcure", d=frame, **rows.columns)
    # Its hazard is each jump over the time since the one before.
    times, events = np.unique(frame["time"][frame["event"] == 1], return_counts=True)
    llf = fit["loglik"] + events @ np.log(np.diff(times, prepend=0))
    remark = "penPHcure has only bootstrap standard errors."
    return Refit("penPHcure", rows.restore(fit["coef"]), {}, llf, trouble, [remark])


def curephem(rows: Rows) -> Refit:
    _accept_logit_cox(rows, "curephEM", "entry", "threshold")
    frame = rows.ranked
    # Only from `end` on does it take the censored to be cured. Just after the last event, that is the zero tail.
    end = frame["time"][frame["event"] == 1].max() + 0.5
    cured = ~rows.outcome.event & (rows.outcome.time >= rows.model.horizons(None))
    frame.loc[cured[frame.index], "time"] = end + 1
    fit, trouble = call("fit_curephem", "curephEM", d=frame[frame["entry"] < end], end=end, **rows.columns)
    params, bse = delta(rows.restore, fit["coef"], fit["vcov"])
    remarks = [
        "curephEM's `end` is set just after the last event, which gives it sm_cure's zero tail.",
        "With delayed entry or ties it stops short of the maximum, often by half a standard error: see llf.",
    ]
    return Refit("cureph", params, bse, fit["loglik"], trouble, remarks)
