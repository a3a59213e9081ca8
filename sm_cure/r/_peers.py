"""One function per R package: what it can fit, and what its answer means."""

from __future__ import annotations

from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from importlib import resources
from typing import Any

import numpy as np
import pandas as pd

from sm_cure.design.joint_study import MARKER, JointStudy
from sm_cure.likelihood.structures import Mixture, PromotionTime
from sm_cure.likelihood.transforms import HAZARDS
from sm_cure.r import _scales, _session
from sm_cure.r._rows import Rows
from sm_cure.r._scales import Values, delta

_FIXED_NODES = (
    "frailtypack integrates on 32 fixed nodes. That is good to about 0.005 in the log-likelihood for "
    "small clusters, and can be far off for large ones."
)


@dataclass
class Refit:
    """R's fit on sm_cure's names and scale. `trouble` is what R complained of."""

    function: str
    params: Values
    bse: Values
    llf: float = np.nan
    trouble: list[str] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)


def _features(rows: Rows) -> dict[str, tuple[bool, str]]:
    """Whether the model has each thing that some package lacks, and its name in words."""
    model, outcome, structure = rows.model, rows.outcome, rows.model.structure
    needs_intercept = [key for key, matrix in rows.matrices.items() if not matrix.absorbed]
    return {
        "classes": (model.classes is not None, "latent classes"),
        "marker": (model.marker is not None, "a joint model"),
        "covariates": (bool(model.covariates), "covariates= (a model for missing covariates)"),
        "mixture": (isinstance(structure, Mixture), "a mixture cure model"),
        "promotion": (isinstance(structure, PromotionTime), "a promotion-time model"),
        "no cure": (not model.has_cure, "cure=False"),
        "transform": (
            getattr(structure, "transform", HAZARDS) != HAZARDS,
            "a transform other than 'hazards'",
        ),
        "random": (bool(model.effects), "random terms"),
        "ar1": (any(effect.kind == "ar1" for effect in model.effects), "an ar1(...) term"),
        "slopes": (
            any(set(effect.names) - {"Intercept", "ar1"} for effect in model.effects),
            "random slopes",
        ),
        "threshold": (bool(np.isfinite(model.threshold)), "cure_threshold"),
        "tail": (model.baseline.beyond == "average", "tail='exponential'"),
        "entry": (outcome.entry is not None, "delayed entry"),
        "interval": (outcome.upper is not None, "interval censoring"),
        "background": (outcome.background is not None, "background_hazard"),
        "weights": (bool((outcome.weights != 1).any()), "weights"),
        "offset": (bool(rows.offsets), "an offset"),
        "timeline": (rows.sample.timeline is not None, "covariates or effects that change with time"),
        "no intercept": (
            not all(rows.matrices[key].intercept for key in needs_intercept),
            "a submodel without an intercept",
        ),
    }


def _refuse(condition: object, package: str, what: str) -> None:
    if condition:
        raise ValueError(f"Cannot compare {what} with {package}.")


def _accept(rows: Rows, package: str, baselines: Collection[str], *allowed: str) -> None:
    """Refuse whatever is not listed, so that R never fits some other model."""
    for name, (present, words) in _features(rows).items():
        _refuse(present and name not in allowed, package, words)
    if rows.baseline not in baselines:
        raise ValueError(
            f"Cannot compare baseline={rows.baseline!r} with {package}; for this model it has "
            f"{', '.join(map(repr, baselines))}."
        )


def _call(function: str, package: str, **arguments: object) -> tuple[dict[str, Any], list[str]]:
    source = (resources.files("sm_cure.r") / "peers.R").read_text(encoding="utf-8")
    packages = ["survival", package]
    fit, said = _session.run(f"{source}\ndo.call(chosen, given)", packages, chosen=function, given=arguments)
    if not fit.get("converged", True):
        said.append("its optimiser did not converge")
    return fit, said


def _within(key: str, coef: Values) -> Values:
    return {f"{key}_{name}": value for name, value in coef.items()}


def smcure(rows: Rows) -> Refit:
    _accept(rows, "smcure", ["cox"], "mixture")
    assert isinstance(rows.model.structure, Mixture)
    if rows.model.structure.link != "logit":
        raise ValueError(
            f"Cannot compare link={rows.model.structure.link!r} with smcure: its E-step always uses the "
            "logit, so its probit and cloglog fits are not at the maximum of the likelihood."
        )
    _refuse(not all(rows.columns.values()), "smcure", "a submodel without covariates")
    fit, trouble = _call("fit_smcure", "smcure", d=rows.frame, **rows.columns)
    # Its M-step is a binomial glm of fractional weights, which always draws this remark.
    trouble = [text for text in trouble if "non-integer" not in text]
    remark = (
        "smcure has no log-likelihood and only bootstrap standard errors, and does not report convergence."
    )
    return Refit("smcure", rows.restore(fit["coef"]), {}, trouble=trouble, remarks=[remark])


def flexsurvcure(rows: Rows) -> Refit:
    forms = "entry", "interval", "background", "weights"
    _accept(rows, "flexsurvcure", _scales.FLEXSURV, "mixture", "promotion", *forms)
    family, link = _scales.FLEXSURV[rows.baseline], getattr(rows.model.structure, "link", "cloglog")
    fit, trouble = _call(
        "fit_flexsurvcure",
        "flexsurvcure",
        d=rows.frame,
        form=rows.form,
        dist=family.dist,
        location=family.location,
        link=_scales.FLEXSURV_LINKS[link][0],
        mixture=isinstance(rows.model.structure, Mixture),
        start=family.start,
        **rows.columns,
    )
    params, bse = delta(
        lambda coef: rows.restore(_scales.from_flexsurvcure(coef, rows.baseline, link)),
        fit["coef"],
        fit["vcov"],
    )
    return Refit("flexsurvcure", params, bse, rows.restore_llf(fit["loglik"]), trouble)


def survival(rows: Rows) -> Refit:
    shared = "no cure", "weights", "offset"
    if rows.baseline == "cox":
        _accept(rows, "survival", ["cox"], "promotion", *shared)
    else:
        _refuse(rows.model.has_cure, "survival", "a cure model, other than the promotion-time Cox model,")
        _accept(rows, "survival", ["cox", *_scales.SURVREG], "interval", *shared)
    # With weights, only coxph's cluster sandwich equals the one from repeated rows.
    if rows.cov_type == "HC0" or (rows.cov_type == "cluster" and rows.baseline != "cox"):
        _refuse(
            _features(rows)["weights"][0], "survival", f"cov_type={rows.cov_type!r} and frequency weights"
        )
    refit = _coxph(rows) if rows.baseline == "cox" else _survreg(rows)
    refit.bse = {name: value * np.sqrt(rows.cluster_factor) for name, value in refit.bse.items()}
    return refit


def _coxph(rows: Rows) -> Refit:
    key, robust = "incidence" if rows.model.has_cure else "latency", rows.cov_type != "nonrobust"
    matrix, outcome, total = rows.matrices[key], rows.outcome, rows.model.has_cure
    _refuse(not rows.columns[key], "survival", "a Cox model without covariates")
    fit, trouble = _call(
        "fit_coxph",
        "survival",
        d=rows.frame,
        columns=rows.columns[key],
        robust=robust,
        total=total,
        total_at=(-matrix.centre / matrix.scale)[int(total) :],
    )
    params, bse = delta(
        lambda coef: rows.restore({"incidence_Intercept": 0.0} | _within(key, coef)), fit["coef"], fit["vcov"]
    )
    del params["incidence_Intercept"], bse["incidence_Intercept"]
    remarks = ["The log-likelihood is coxph's partial one plus the terms of the Breslow jumps."]
    if total:
        params["incidence_Intercept"] = np.log(fit["total"])
        bse["incidence_Intercept"] = np.nan if robust else fit["total_se"] / fit["total"]
        remarks.append("The intercept is the log of survfit's cumulative hazard at the last event.")
    llf = fit["loglik"] + _scales.breslow_constant(outcome.time, outcome.event, outcome.weights)
    return Refit("coxph", params, bse, llf, trouble, remarks)


def _survreg(rows: Rows) -> Refit:
    _refuse(rows.offsets and rows.baseline == "weibull", "survival", "an offset on the Weibull hazard")
    frame = rows.frame
    if rows.baseline == "exponential":
        frame["shift"] *= -1
    fit, trouble = _call(
        "fit_survreg",
        "survival",
        d=frame,
        form=rows.form,
        columns=rows.columns["latency"],
        dist=_scales.SURVREG[rows.baseline],
        robust=rows.cov_type != "nonrobust",
    )
    params, bse = delta(
        lambda coef: rows.restore(_scales.from_survreg(coef, rows.baseline)), fit["coef"], fit["vcov"]
    )
    return Refit("survreg", params, bse, rows.restore_llf(fit["loglik"]), trouble)


def coxme(rows: Rows) -> Refit:
    _accept(rows, "coxme", ["cox"], "no cure", "random", "slopes", "offset")
    _refuse(not rows.model.effects, "coxme", "a model without random terms")
    # Each set of correlated effects is one coxme term, with its own copy of the grouping column.
    terms: dict[str, Any] = {}
    frame, blocks = rows.frame, {}
    for effect in rows.model.effects:
        every = list(range(effect.size))
        for members in [every] if effect.kind == "correlated" else [[j] for j in every]:
            group = f"g{len(terms)}"
            slopes = {f"{group}r{j}": j for j in members if effect.names[j] != "Intercept"}
            frame[group] = rows.sample.groups[effect.factor.name] + 1
            frame[list(slopes)] = rows.sample.arrays[effect.key][:, list(slopes.values())]
            terms[group] = {"intercept": len(slopes) < len(members), "slopes": list(slopes)}
            blocks[group] = effect, members
    fit, trouble = _call("fit_coxme", "coxme", d=frame, columns=rows.columns["latency"], terms=terms)
    params, bse = delta(lambda coef: rows.restore(_within("latency", coef)), fit["coef"] or {}, fit["vcov"])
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
    _accept(rows, "frailtypack", ["weibull", "weibull_aft"], "no cure", "random", "marker")
    _refuse(len(rows.model.effects) != 1, "frailtypack", "a model without exactly one random intercept")
    _refuse(not rows.columns["latency"], "frailtypack", "a model without covariates")
    if rows.model.marker is not None:
        return _longi_penal(rows)
    (groups,) = rows.sample.groups.values()
    fit, trouble = _call(
        "fit_frailty", "frailtypack", d=rows.frame.assign(id=groups + 1), columns=rows.columns["latency"]
    )

    def ours(coef: Values) -> Values:
        hazard, factor = _weibull(rows, coef)
        return rows.restore(hazard) | {_sd_name(rows): abs(coef["sd"] * factor)}

    params, bse = delta(ours, fit["coef"], fit["vcov"])
    return Refit("frailtyPenal", params, bse, rows.restore_llf(fit["loglik"]), trouble, [_FIXED_NODES])


def _sd_name(rows: Rows) -> str:
    return rows.model.layout.names[rows.model.effects[0].index[0, 0]]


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
    _refuse(len(np.unique(owner)) < len(rows.outcome), "frailtypack", "subjects without visits")
    _refuse(not rows.columns[MARKER], "frailtypack", "a marker model without covariates")
    marker = visits[f"{MARKER}.y"] * study.spread + study.location
    fit, trouble = _call(
        "fit_longi",
        "frailtypack",
        d=rows.frame.assign(id=np.arange(len(rows.outcome)) + 1),
        visits=pd.DataFrame({"id": owner + 1, "y": marker, **rows.design(MARKER, visits)}),
        columns=rows.columns["latency"],
        marker=rows.columns[MARKER],
    )

    def ours(coef: Values) -> Values:
        hazard, factor = _weibull(rows, coef)
        fixed = _within(MARKER, {name: coef[name] for name in ["Intercept", *rows.columns[MARKER]]})
        return rows.restore(hazard | fixed) | {
            "association_Intercept": factor * coef["association"],
            _sd_name(rows): abs(coef["sd"]),
            "residual_log_sd": np.log(abs(coef["residual_sd"])),
        }

    params, bse = delta(ours, fit["coef"], fit["vcov"])
    return Refit("longiPenal", params, bse, rows.restore_llf(fit["loglik"]), trouble, [_FIXED_NODES])


PEERS: dict[str, Callable[[Rows], Refit]] = {
    peer.__name__: peer for peer in (smcure, flexsurvcure, survival, coxme, frailtypack)
}
