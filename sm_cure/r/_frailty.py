"""The packages for random effects without cure: what each can fit, and what its answer means."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from sm_cure.design.joint_study import MARKER, JointStudy
from sm_cure.r._refit import Refit, accept, call, refuse, refuse_entry_with_effects, sd_name, within
from sm_cure.r._rows import Rows
from sm_cure.r._scales import Values, delta

_FIXED_NODES = (
    "frailtypack integrates on 32 fixed nodes. That is good to about 0.005 in the log-likelihood for "
    "small clusters, and can be far off for large ones."
)


def coxme(rows: Rows) -> Refit:
    forms = "strata", "efron", "entry", "start-stop"
    accept(rows, "coxme", ["cox"], "no cure", "random", "slopes", "offset", *forms)
    refuse(not rows.model.effects, "coxme", "a model without random terms")
    refuse_entry_with_effects(rows, "coxme")
    # Each set of correlated effects is one coxme term, with its own copy of the grouping column.
    terms: dict[str, Any] = {}
    frame, blocks = rows.ranked, {}
    for effect in rows.model.effects:
        every = list(range(effect.size))
        for members in [every] if effect.kind == "correlated" else [[j] for j in every]:
            group = f"g{len(terms)}"
            slopes = {f"{group}r{j}": j for j in members if effect.names[j] != "Intercept"}
            frame[group] = rows.sample.groups[effect.factor.name][frame.index] + 1
            frame[list(slopes)] = rows.sample.arrays[effect.key][frame.index][:, list(slopes.values())]
            terms[group] = {"intercept": len(slopes) < len(members), "slopes": list(slopes)}
            blocks[group] = effect, members
    fit, trouble = call(
        "fit_coxme", "coxme", d=frame, columns=rows.columns["latency"], terms=terms, ties=rows.ties
    )
    params, bse = delta(lambda coef: rows.restore(within("latency", coef)), fit["coef"] or {}, fit["vcov"])
    for group, (effect, members) in blocks.items():
        root = np.linalg.cholesky(fit["covariances"][group]) * effect.scale[members, None]
        index = effect.index[np.ix_(members, members)]
        params |= {
            rows.model.layout.names[at]: value for at, value in zip(index[index >= 0], root[index >= 0])
        }
    remark = (
        "coxme maximises a Laplace approximation to a partial likelihood: expect agreement to a fraction "
        "of a standard error, or to one or more if clusters are small and variances large. Its standard "
        "errors treat the variances as known."
    )
    return Refit("coxme", params, bse, trouble=trouble, remarks=[remark])


def frailtypack(rows: Rows) -> Refit:
    forms = "gamma", "entry", "start-stop"
    accept(rows, "frailtypack", ["weibull", "weibull_aft"], "no cure", "random", "marker", *forms)
    refuse(len(rows.model.effects) != 1, "frailtypack", "a model without exactly one random intercept")
    refuse(not rows.columns["latency"], "frailtypack", "a model without covariates")
    if rows.model.marker is not None:
        return _longi_penal(rows)
    _refuse_late_start(rows, "frailtypack")
    gamma = rows.model.effects[0].kind == "gamma"
    if not gamma:
        refuse_entry_with_effects(rows, "frailtypack")
    fit, trouble = call(
        "fit_frailty",
        "frailtypack",
        d=rows.frame[rows.at_risk],
        form=rows.form,
        columns=rows.columns["latency"],
        distribution="Gamma" if gamma else "LogN",
        start_stop=rows.outcome.continues is not None,
    )

    def ours(coef: Values) -> Values:
        hazard, factor = _weibull(rows, coef)
        return rows.restore(hazard) | {sd_name(rows): abs(coef["sd"] * factor)}

    params, bse = delta(ours, fit["coef"], fit["vcov"])
    remarks = [] if gamma else [_FIXED_NODES]
    return Refit("frailtyPenal", params, bse, rows.restore_llf(fit["loglik"]), trouble, remarks)


def _refuse_late_start(rows: Rows, package: str) -> None:
    """These packages read a start either as an entry or as the end of an earlier row, but not as both."""
    both = rows.outcome.continues is not None and rows.outcome.delays() is not None
    refuse(both, package, "start-stop rows with delayed entry")


def frailtyem(rows: Rows) -> Refit:
    accept(rows, "frailtyEM", ["cox"], "no cure", "gamma", "strata", "entry", "start-stop")
    refuse(not rows.model.effects, "frailtyEM", "a model without frailty(...)")
    refuse(not rows.columns["latency"], "frailtyEM", "a model without covariates")
    _refuse_late_start(rows, "frailtyEM")
    fit, trouble = call(
        "fit_frailtyem",
        "frailtyEM",
        d=rows.ranked,
        columns=rows.columns["latency"],
        truncated=rows.outcome.delays() is not None,
    )
    params, bse = delta(lambda coef: rows.restore(within("latency", coef)), fit["coef"], fit["vcov"])
    # Its parameter is the log of 1 / variance.
    params[sd_name(rows)] = sd = np.exp(-fit["log_precision"] / 2)
    bse[sd_name(rows)] = sd * fit["log_precision_se"] / 2
    remarks = ["frailtyEM's standard errors are its adjusted ones, which allow for the estimated variance."]
    if rows.outcome.delays() is not None:
        remarks.append("With delayed entry it stops a little short of the maximum: see llf.")
    return Refit("emfrail", params, bse, rows.from_partial(fit["loglik"]), trouble, remarks)


def parfm(rows: Rows) -> Refit:
    accept(rows, "parfm", ["exponential", "weibull"], "no cure", "gamma", "entry")
    refuse(not rows.model.effects, "parfm", "a model without frailty(...)")
    fit, trouble = call(
        "fit_parfm",
        "parfm",
        d=rows.frame[rows.at_risk],
        form=rows.form,
        columns=rows.columns["latency"],
        dist=rows.baseline,
    )

    def hazard(coef: Values) -> Values:
        """From H = lambda * t**rho."""
        found = within("latency", {name: coef[name] for name in rows.columns["latency"]})
        found["latency_Intercept"] = np.log(coef["lambda"])
        return found | ({"baseline_log_shape": np.log(coef["rho"])} if "rho" in coef else {})

    params, bse = delta(
        lambda coef: rows.restore(hazard(coef)) | {sd_name(rows): np.sqrt(abs(coef["theta"]))},
        fit["coef"],
        fit["vcov"],
    )
    return Refit("parfm", params, bse, rows.restore_llf(fit["loglik"]), trouble)


def _weibull(rows: Rows, coef: Values) -> tuple[Values, float]:
    """frailtypack's hazard model, and the factor that takes a log hazard ratio to the latency's scale."""
    shape = coef["root_shape"] ** 2
    factor = 1.0 if rows.baseline == "weibull" else -1 / shape
    found = {f"latency_{name}": factor * coef[name] for name in rows.columns["latency"]}
    intercept = -shape * np.log(coef["root_scale"] ** 2)
    return found | {"latency_Intercept": factor * intercept, "baseline_log_shape": np.log(shape)}, factor


def _longi_penal(rows: Rows) -> Refit:
    visits, owner, study = rows.sample.visits, rows.sample.visit_owner, rows.study
    assert isinstance(study, JointStudy) and visits is not None and owner is not None
    refuse(len(np.unique(owner)) < len(rows.outcome), "frailtypack", "subjects without visits")
    refuse(not rows.columns[MARKER], "frailtypack", "a marker model without covariates")
    marker = visits[f"{MARKER}.y"] * study.spread + study.location
    fit, trouble = call(
        "fit_longi",
        "frailtypack",
        d=rows.frame.assign(id=np.arange(len(rows.outcome)) + 1),
        visits=pd.DataFrame({"id": owner + 1, "y": marker, **rows.design(MARKER, visits)}),
        columns=rows.columns["latency"],
        marker=rows.columns[MARKER],
    )

    def ours(coef: Values) -> Values:
        hazard, factor = _weibull(rows, coef)
        fixed = within(MARKER, {name: coef[name] for name in ["Intercept", *rows.columns[MARKER]]})
        return rows.restore(hazard | fixed) | {
            "association_Intercept": factor * coef["association"],
            sd_name(rows): abs(coef["sd"]),
            "residual_log_sd": np.log(abs(coef["residual_sd"])),
        }

    params, bse = delta(ours, fit["coef"], fit["vcov"])
    return Refit("longiPenal", params, bse, rows.restore_llf(fit["loglik"]), trouble, [_FIXED_NODES])
