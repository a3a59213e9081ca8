"""The survival package's coxph and survreg: what each can fit, and what its answer means."""

from __future__ import annotations

import numpy as np
import pandas as pd

from sm_cure.r import _scales
from sm_cure.r._refit import Refit, accept, call, features, refuse, refuse_entry_with_effects, sd_name, within
from sm_cure.r._rows import Rows
from sm_cure.r._scales import delta


def survival(rows: Rows) -> Refit:
    shared = "no cure", "weights", "offset", "strata"
    if rows.baseline == "cox":
        accept(rows, "survival", ["cox"], "promotion", "efron", "entry", "start-stop", "gamma", *shared)
    else:
        refuse(rows.model.has_cure, "survival", "a cure model, other than the promotion-time Cox model,")
        accept(rows, "survival", ["cox", *_scales.SURVREG], "interval", *shared)
    # With weights, only coxph's cluster sandwich equals the one from repeated rows.
    if rows.cov_type == "HC0" or (rows.cov_type == "cluster" and rows.baseline != "cox"):
        refuse(features(rows)["weights"][0], "survival", f"cov_type={rows.cov_type!r} and frequency weights")
    if rows.model.effects:
        return _coxph_frailty(rows)
    refit = _coxph(rows) if rows.baseline == "cox" else _survreg(rows)
    refit.bse = {name: value * np.sqrt(rows.cluster_factor) for name, value in refit.bse.items()}
    return refit


def _coxph(rows: Rows) -> Refit:
    key, robust = "incidence" if rows.model.has_cure else "latency", rows.cov_type != "nonrobust"
    matrix, total = rows.matrices[key], rows.model.has_cure
    # Each stratum of coxph has a cure rate of its own, where sm_cure's share theta.
    refuse(total and rows.study.strata is not None, "survival", "strata(...) in a promotion-time model")
    refuse(not rows.columns[key], "survival", "a Cox model without covariates")
    fit, trouble = call(
        "fit_coxph",
        "survival",
        d=_cox_rows(rows),
        columns=rows.columns[key],
        ties=rows.ties,
        robust=robust,
        total=total,
        total_at=(-matrix.centre / matrix.scale)[int(total) :],
    )
    params, bse = delta(
        lambda coef: rows.restore({"incidence_Intercept": 0.0} | within(key, coef)), fit["coef"], fit["vcov"]
    )
    del params["incidence_Intercept"], bse["incidence_Intercept"]
    remarks = ["The log-likelihood is coxph's partial one plus the terms of the baseline's jumps."]
    if total:
        params["incidence_Intercept"] = np.log(fit["total"])
        bse["incidence_Intercept"] = np.nan if robust else fit["total_se"] / fit["total"]
        remarks.append("The intercept is the log of survfit's cumulative hazard at the last event.")
    return Refit("coxph", params, bse, rows.from_partial(fit["loglik"]), trouble, remarks)


def _cox_rows(rows: Rows) -> pd.DataFrame:
    """Under Efron's rule coxph takes a row as one event whatever its weight, so frequencies become repeated rows."""
    frame = rows.ranked
    if rows.ties != "efron" or (frame["w"][frame["event"] == 1] % 1).any():
        return frame
    copies = frame["w"].where(frame["event"] == 1, 1)
    return frame.assign(w=frame["w"] / copies).loc[frame.index.repeat(copies.astype(int))]


def _coxph_frailty(rows: Rows) -> Refit:
    refuse(rows.model.has_cure, "survival", "a gamma frailty in a promotion-time model")
    refuse(features(rows)["weights"][0], "survival", "a gamma frailty and weights")
    refuse(not rows.columns["latency"], "survival", "a Cox model without covariates")
    refuse_entry_with_effects(rows, "survival")
    fit, trouble = call(
        "fit_coxph_frailty", "survival", d=rows.ranked, columns=rows.columns["latency"], ties=rows.ties
    )
    params, bse = delta(lambda coef: rows.restore(within("latency", coef)), fit["coef"], fit["vcov"])
    params[sd_name(rows)] = np.sqrt(fit["variance"])
    remarks = ["coxph's standard errors treat the frailty's variance as known."]
    if rows.cov_type != "nonrobust":
        bse, remarks = {}, [f"With a frailty, coxph has no standard errors like cov_type={rows.cov_type!r}."]
    return Refit("coxph", params, bse, rows.from_partial(fit["loglik"]), trouble, remarks)


def _survreg(rows: Rows) -> Refit:
    refuse(rows.offsets and rows.baseline == "weibull", "survival", "an offset on the Weibull hazard")
    # Its strata share the ratios of times, which then are different ratios of hazards.
    refuse(
        rows.study.strata is not None and rows.baseline == "weibull",
        "survival",
        "strata(...) and baseline='weibull', as opposed to 'weibull_aft',",
    )
    frame = rows.frame
    if rows.baseline == "exponential":
        frame["shift"] *= -1
    fit, trouble = call(
        "fit_survreg",
        "survival",
        d=frame,
        form=rows.form,
        columns=rows.columns["latency"],
        dist=_scales.SURVREG[rows.baseline],
        robust=rows.cov_type != "nonrobust",
    )
    params, bse = delta(
        lambda coef: rows.restore_strata(coef, lambda own: _scales.from_survreg(own, rows.baseline)),
        fit["coef"],
        fit["vcov"],
    )
    return Refit("survreg", params, bse, rows.restore_llf(fit["loglik"]), trouble)
